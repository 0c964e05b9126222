"""The `System`s of one problem at rising degrees, for routes that keep a degree for a while."""

import bisect
import math

import numpy as np

from hpcsim.model import Array
from hpcsim.model.study import Case
from hpcsim.spectral.budget import Budget, BudgetExceeded
from hpcsim.spectral.transient.cost import expected_degree, seconds_at
from hpcsim.spectral.transient.passes import Pass, TooSharp, moments_from, time_tolerance
from hpcsim.spectral.transient.problem import Problem
from hpcsim.spectral.transient.system import System

# A degree's place in this list is its level.
DEGREES = [6, 8, 10, 12, 14, *(2 * round(8 * 1.2**level) for level in range(45))]


def level_for(degree: float) -> int:
    return bisect.bisect_left(DEGREES, degree)


class Levels:
    def __init__(self, case: Case, problem: Problem, budget: Budget, most_unknowns: float) -> None:
        self._most_unknowns = most_unknowns
        self._case, self._problem, self._budget = case, problem, budget
        self._tolerance = budget.limits.tolerance
        # A moment feels the cut-off by way of the degrees between, there and back.
        self.most_tail = min(self._tolerance, 1e-3) ** 0.5
        self._systems: dict[int, System] = {}

    def system(self, level: int, number: int) -> System:
        """The system at a level, for the pass of that number.

        Only the first watches for a density that is too sharp, and only while a higher degree
        would leave time for a second, so that a hard case still gets a rough answer.
        """
        if level + 1 >= len(DEGREES):
            raise BudgetExceeded(f"degree {DEGREES[-2]}, the highest")
        case, problem, budget = self._case, self._problem, self._budget
        if level not in self._systems:
            self._systems[level] = System(case, problem.lab, DEGREES[level], budget)
        system = self._systems[level]
        if system.size > self._most_unknowns * (2 if number else 1):
            raise TooSharp
        system.number = number
        system.most_tail = self.most_tail if self._has_room(level) and not number else np.inf
        return system

    def _has_room(self, level: int) -> bool:
        seconds = seconds_at(self._case, self._problem, DEGREES[level + 1])
        return seconds < self._budget.work_allowed

    def guess(self, gradient: Array, duration: float) -> int:
        """A level to start from, for a flow that lasts so long."""
        rate = float(np.linalg.norm(gradient + gradient.T)) / 2**0.5
        digits = 0.6 + 0.4 * math.log(min(self._tolerance, 1e-2)) / math.log(1e-5)
        degree = digits * expected_degree(self._case, rate, rate * min(duration, 1e100))
        level = min(level_for(degree), len(DEGREES) - 2)
        while level and not self._has_room(level - 1):
            level -= 1
        return level

    def time_tolerance(self, system: System) -> float:
        """The stress of a sharply aligned particle is a small difference of its unknowns."""
        sharpness = 1 + (system.degree / 20) ** 2
        return max(time_tolerance(self._tolerance, system.number) / sharpness, 1e-13)

    def result(self, lows: Array, level: int, number: int) -> Pass:
        moments = moments_from(self._case, self._problem, lows)
        return Pass(moments, DEGREES[level], time_tolerance(self._tolerance, number))
