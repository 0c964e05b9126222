"""The prices of the solver's counted work, fitted to the processor time of varied cases.

It prints `PRICES` for hpcsim/spectral/refinement.py, and then each case's true time over its
count at the prices in use. Each case is solved once before it is timed, so that imports are left
out.
"""

import time
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from hpcsim.card import study_from_mapping
from hpcsim.spectral.method import answer, answer_within
from hpcsim.spectral.refinement import PRICES, Budget
from tools.markdown import header, row

MOST_WORK = 3.0  # seconds, after which a hard case is given up


def card(lam: float, kappa: float, peclet: float, **keys: object) -> dict:
    return {"particle": {"lambda": lam, "kappa": kappa}, "peclet": peclet} | keys


def cards() -> list[dict]:
    """Cards that between them use every method of the solver."""

    def cycle(strain: float) -> dict:
        return {"oscillation": {"strain": strain}}

    def startup(until: float) -> dict:
        return {"until": until, "every": until / 100}

    general = {"gradient": [[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]]}
    found = [card(10, 2, peclet) for peclet in (1, 10, 50, 200)]
    found += [card(5, 3, peclet, flow=general) for peclet in (0.3, 3)]
    found += [card(5, 2, 30, flow="uniaxial"), card(5, 2, 3, distribution=True)]
    found += [card(3, 2, 30, distribution=True)]
    for lam, peclet in (5, 1), (30, 1e3), (1000, 1e3):
        found += [card(lam, 1, peclet), card(lam, 1, peclet, flow=general)]
        found += [card(lam, 1, peclet, distribution=True)]
    found += [card(30, 30, 1e3, distribution=True), card(100, 100, 100, distribution=True)]
    for peclet in 0.1, 3, 100:
        found += [card(20, 1, peclet, startup=startup(until)) for until in (5, 100)]
        found += [card(4, 2, peclet, startup=startup(until)) for until in (2, 20)]
        found += [card(10, 1, peclet, protocol=cycle(strain)) for strain in (1, 8)]
        found += [card(4, 2, peclet, protocol=cycle(1))]
    found += [card(100, 1, 100, startup=startup(200)), card(30, 1, 1e3, startup=startup(50))]
    found += [card(30, 1, 100, startup=startup(6), flow=general)]
    return found


def measured(keys: dict) -> tuple[float, Budget]:
    """Solve a card, and return the processor time and the budget that counted its work."""
    study = study_from_mapping(keys | {"method": "solver"})
    answer(replace(study, solver=replace(study.solver, max_work=0.05)), study.cases[0])
    budget, start = Budget(replace(study.solver, max_work=MOST_WORK)), time.process_time()
    answer_within(budget, study, study.cases[0])
    return time.process_time() - start, budget


def main() -> None:
    runs = [(keys, *measured(keys)) for keys in cards()]
    seconds = np.array([seconds for _, seconds, _ in runs])
    work = np.array([[b.ledger.counts[kind] * PRICES[kind] for kind in PRICES] for *_, b in runs])
    # Relative errors count, but milliseconds never decide anything. A weak pull towards the prices
    # in use settles the kinds of work that these cases cannot tell apart.
    weights, pull = 1 / (seconds + 0.05), 0.1 * np.eye(len(PRICES))
    matrix = np.vstack([work * weights[:, None], pull])
    factors, _ = nnls(matrix, np.concatenate([seconds * weights, pull.diagonal()]))
    for (kind, price), factor in zip(PRICES.items(), factors, strict=True):
        print(f'    "{kind}": {price * factor:.2g},')
    print()
    header("Case", "Seconds", "Over the count", "At the new prices")
    for (keys, taken, budget), fitted in zip(runs, work @ factors, strict=True):
        ratios = taken / budget.work_spent, taken / fitted
        row(keys, f"{taken:.3f}", *(f"{ratio:.2f}" for ratio in ratios))
