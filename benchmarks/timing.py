"""Side-by-side timing, and the walkers' production path as something to time."""

import time
from collections.abc import Callable
from typing import Any

from hpcsim.card import study_from_mapping
from hpcsim.compiled.compilation import machine_code
from hpcsim.compiled.processor import host
from hpcsim.model.moments import Answer
from hpcsim.model.study import Component, Study
from hpcsim.walkers.answer import answer
from hpcsim.walkers.ensemble import (
    KEPT_REALIZATIONS,
    Ensemble,
    LocalState,
    PartialSums,
    Span,
    Walkers,
)
from hpcsim.walkers.plan import Schedule, make_plan
from hpcsim.walkers.runner import Runner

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


class Production:
    """One rank's work on a case as in a real run: scheduling, all observables and their sums."""

    def __init__(self, study: Study) -> None:
        (case,) = study.cases
        self._study, self.plan = study, make_plan(study, case)
        self._ensemble = Ensemble.of(study, Component(case), self.plan, KEPT_REALIZATIONS)
        timeline = self._ensemble.timeline
        changing = isinstance(timeline, Schedule)
        self._steps = timeline.steps / timeline.segments if changing else self.plan.steps_per_sample
        self.estimate = self.plan.cost_per_sample(study, case) / self._steps  # ns for a step

    def _run(self) -> LocalState:
        ensemble, key = self._ensemble, (0, 0)
        spans = Span(key, 0, ensemble.realizations).chunks(ensemble)
        local = LocalState([Walkers.blank(ensemble, span) for span in spans])
        runner = Runner(self._study, {key: ensemble}, local, {key: self.plan.samples})
        for _ in runner.slices({each: machine_code(each, host()) for each in runner.programs}):
            pass
        return local

    def answer(self) -> Answer:
        """Runs the case, and gives its moments and curves."""
        local, ensemble = self._run(), self._ensemble
        partial_sums = PartialSums.of(local.chunks, local.totals[0, 0], ensemble.realizations)
        return answer(self._study, ensemble, partial_sums, finished=True, series=True)

    def steps(self) -> float:
        """A contestant that counts steps."""
        self._run()
        return self._ensemble.realizations * self.plan.samples * self._steps

    def time(self) -> float:
        """A contestant that counts simulated time."""
        self._run()
        return self._ensemble.realizations * self._ensemble.duration


def production(kappa: float, **keys: Any) -> Production:
    card = {"particle": {"lambda": LAMBDA, "kappa": kappa}, "peclet": PECLET}
    return Production(study_from_mapping(card | {"realizations": REALIZATIONS} | keys))


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")
