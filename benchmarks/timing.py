"""Side-by-side timing, and the walkers' production path as something to time."""

import time
from collections.abc import Callable
from typing import Any

from hpcsim.card import study_from_mapping
from tools.production import Production

# Does some work, and returns its amount: simulated time, or operations.
Contestant = Callable[[], float]

LAMBDA, PECLET, KAPPAS = 10, 3000, (1, 2)
REALIZATIONS = 192  # which fill whole tiles of one to four registers


def race(contestants: dict[str, Contestant], rounds: int = 21) -> dict[str, float]:
    """Nanoseconds per unit of work, in each one's best round: interference only ever adds time.

    They take turns, so all see the same machine.
    """
    costs: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, contestant in contestants.items():
            start = time.process_time_ns()
            work = contestant()
            costs[name].append((time.process_time_ns() - start) / work)
    return {name: min(values) for name, values in costs.items()}


def production(kappa: float, **keys: Any) -> Production:
    card = {"particle": {"lambda": LAMBDA, "kappa": kappa}, "peclet": PECLET}
    return Production(study_from_mapping(card | {"realizations": REALIZATIONS} | keys))
