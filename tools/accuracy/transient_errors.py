"""The solver's `_err` for curves against far finer answers, and its estimate of their time."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hpcsim.card import study_from_mapping
from hpcsim.observables.results import case_result
from hpcsim.spectral import method
from tools.markdown import header, row

CARDS = 6  # of each kind
TOLERANCE, FINE = 1e-4, 1e-7
_FIELDS = "stress", "n1n1", "n3n3"
_Card = dict[str, Any]


def between(rng: np.random.Generator, low: float, high: float) -> float:
    """A random number between `low` and `high`, uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _gradients(rng: np.random.Generator, count: int) -> np.ndarray:
    """Random traceless gradients, with shape (count, 3, 3)."""
    gradients = 0.4 * rng.normal(size=(count, 3, 3))
    return gradients - np.eye(3) * np.trace(gradients, axis1=1, axis2=2)[:, None, None] / 3


def _particle(rng: np.random.Generator) -> _Card:
    """The keys of a random rod, disk or triaxial particle, and of the strength of its flow."""
    lam, kind = between(rng, 2, 300), rng.integers(3)
    strength = between(rng, 0.01, 20 if kind == 2 else 300)
    kappa = (1, lam, lam ** rng.uniform())[kind]
    return {"particle": {"lambda": lam, "kappa": kappa}, "shear_over_diffusion": strength}


def _steps(rng: np.random.Generator) -> _Card:
    flows = ["shear", "shear", "planar-extension", "uniaxial-extension"]
    steps = [
        {"duration": between(rng, 0.3, 30), "rate": rate, "flow": flows[rng.integers(4)]}
        for rate in rng.choice([1, -1, 0, 0.1], 3).tolist()
    ]
    return _particle(rng) | {"protocol": {"steps": steps}, "initial": "steady"}


def _table(rng: np.random.Generator) -> _Card:
    """A card with a random table of gradients, whose rates span three decades."""
    rates = 10 ** rng.uniform(-3, 0, 12)
    gradients = (_gradients(rng, len(rates)) * rates[:, None, None]).reshape(-1, 9)
    columns = dict(zip((f"d{u}d{x}" for u in "uvw" for x in "xyz"), gradients.T, strict=True))
    times = np.cumsum(rng.uniform(0.1, 2, len(rates)))
    return _particle(rng) | {"protocol": {"table": {"t": times} | columns}}


def _oscillation(rng: np.random.Generator) -> _Card:
    return _particle(rng) | {"protocol": {"oscillation": {"strain": between(rng, 0.1, 3)}}}


def _sample_in_time(rng: np.random.Generator) -> _Card:
    family, mean = rng.choice(["lognormal", "schulz"]), between(rng, 10, 1000)
    spread = {str(family): {"mean": f"{mean} nm", "std": f"{mean * rng.uniform(0.1, 0.3)} nm"}}
    return {
        "particle": {"length": spread, "diameter": "8 nm"},
        "shear_rate": f"{between(rng, 1e8, 9e10) / mean**3} 1/s",
        "viscosity": "1 mPa s",
        "temperature": "295 K",
        "protocol": {"steps": [{"duration": 5}, {"duration": 20, "rate": 0}], "every": 1},
    }


def _trials(make: Any) -> Iterator[tuple[np.ndarray, float, float]]:
    """Solve random cards from `make` at two tolerances, and compare the answers.

    Yields for each card the errors over their `_err`, the largest relative error, and the time
    over its estimate.
    """
    for seed in range(CARDS):
        limits = {"tolerance": TOLERANCE, "max_time": "1 h"}
        card = make(np.random.default_rng(seed)) | {"method": "solver", "solver": limits}
        study = study_from_mapping(card)
        (case,), finer = study.cases, replace(study, solver=replace(study.solver, tolerance=FINE))
        found = []
        for each in finer, study:
            began = time.process_time()
            parts = method.answer(each, case)
            seconds = time.process_time() - began
            result = case_result(each, case, parts)
            assert result["converged"], card
            found.append(result.transient or result)
        fine, rough = found
        wrong = [abs(rough[name] - fine[name]) for name in _FIELDS]
        sizes = [abs(fine[name]).max() for name in _FIELDS]
        ratios = [
            (each / (rough[f"{name}_err"] + 1e-300))[each > 1e-10 * size]
            for name, each, size in zip(_FIELDS, wrong, sizes, strict=True)
        ]
        worst = max(each.max() / size for each, size in zip(wrong, sizes, strict=True))
        yield np.concatenate(ratios), worst, seconds / method.estimated_seconds(study, case)


KINDS = {
    "Steps": _steps,
    "Tables": _table,
    "Oscillations": _oscillation,
    "Distributions, steps": _sample_in_time,
}


def main() -> None:
    print(f"{CARDS} random cards of each kind, at tolerance {TOLERANCE:g} against {FINE:g}.\n")
    header(
        "Cards",
        "Largest error",
        "Numbers beyond `_err`",
        "Largest error over `_err`",
        "Time over its estimate",
    )
    for name, make in KINDS.items():
        each, worst, overruns = zip(*_trials(make), strict=True)
        ratios = np.concatenate(each)
        row(
            *(name, f"{max(worst):.0e}", f"{(ratios > 1).sum()} of {len(ratios)}"),
            *(f"{ratios.max(initial=0):.2g}", f"{min(overruns):.2g} to {max(overruns):.2g}"),
        )
