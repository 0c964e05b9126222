"""Side-by-side timing, and the walkers' production path as something to time."""

import time
from collections.abc import Callable
from typing import Any

from hpcsim.driver.goals import goals

from hpcsim.card import study_from_mapping
from hpcsim.driver.resume import walker_run
from hpcsim.walkers.kernel.cache import machine_code
from hpcsim.walkers.kernel.processor import host
from hpcsim.walkers.plan import Plan
from hpcsim.walkers.runner import Runner

# Does some work, and returns its amount: simulated time, or operations.
Contestant = Callable[[], float]

LAMBDA, PECLET, KAPPAS = 10, 3000, (1, 2)


def race(contestants: dict[str, Contestant], rounds: int = 21) -> dict[str, float]:
    """Nanoseconds per unit of work, in each one's best round: interference only ever adds time.

    They take turns, so all see the same machine.
    """
    costs: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, contestant in contestants.items():
            start = time.perf_counter_ns()
            work = contestant()
            costs[name].append((time.perf_counter_ns() - start) / work)
    return {name: min(values) for name, values in costs.items()}


def production(kappa: float, **keys: Any) -> tuple[Contestant, Plan]:
    """One rank's work as in a real run: scheduling, all observables and time blocks."""
    card = {"particle": {"lambda": LAMBDA, "kappa": kappa}, "peclet": PECLET, "realizations": 192}
    study = study_from_mapping(card | {"duration": 2e5} | keys)
    run = walker_run(study, None, None)
    (plan,), wanted = run.plans, goals(run)

    def contestant() -> float:
        runner = Runner(study, run.plans, run.walkers.take(run.walkers.rows), wanted)
        for _ in runner.slices({v: machine_code(v, host()) for v in runner.variants}):
            pass
        return study.realizations * plan.samples * plan.interval

    return contestant, plan


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")
