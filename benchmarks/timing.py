"""Times several contestants side by side in one process, and sets up the walkers as one of them."""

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
    """Time each contestant, and return its nanoseconds per unit of work.

    They take turns, so all see the same machine. Each counts with its best round, since
    interference only ever adds time.
    """
    costs: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, contestant in contestants.items():
            start = time.process_time_ns()
            work = contestant()
            costs[name].append((time.process_time_ns() - start) / work)
    return {name: min(values) for name, values in costs.items()}


def production(kappa: float, **keys: Any) -> Production:
    """Set up the walkers for the standard particle with this κ. `keys` are more keys of its
    card.
    """
    card = {"particle": {"lambda": LAMBDA, "kappa": kappa}, "peclet": PECLET}
    return Production(study_from_mapping(card | {"realizations": REALIZATIONS} | keys))
