"""The state of a run: what a checkpoint holds, and what estimates are made from."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from hpcsim.study import Study
from hpcsim.walkers.plan import Plan
from hpcsim.walkers.state import Integers, Walkers

if TYPE_CHECKING:
    from hpcsim.spectral import Solution

# The versions of code and libraries of each job that has worked on a run.
Writers = list[dict[str, str]]


@dataclass
class WalkerRun:
    study: Study
    plans: list[Plan]
    walkers: Walkers
    # Orientation histograms, by case.
    counts: dict[int, Integers] = field(default_factory=dict)
    complete: bool = False
    writers: Writers = field(default_factory=list)

    def rows_of(self, case: int) -> slice:
        return slice(case * self.study.realizations, (case + 1) * self.study.realizations)


@dataclass
class SolverRun:
    study: Study
    solutions: dict[int, "Solution"] = field(default_factory=dict)
    writers: Writers = field(default_factory=list)

    @property
    def complete(self) -> bool:
        return len(self.solutions) == len(self.study.cases)


Run = WalkerRun | SolverRun
