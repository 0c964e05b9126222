"""Any body through steps, a table or a start-up, with scipy's sparse matrices."""

import itertools
from collections.abc import Iterator

import numpy as np

from hpcsim.model import Array
from hpcsim.model.study import Case
from hpcsim.spectral.budget import Budget
from hpcsim.spectral.transient.extrapolation import Stepper
from hpcsim.spectral.transient.krylov import Exponential
from hpcsim.spectral.transient.levels import Levels, level_for
from hpcsim.spectral.transient.passes import Pass, Unresolved
from hpcsim.spectral.transient.problem import Problem
from hpcsim.spectral.transient.smoothing import Smoothed
from hpcsim.spectral.transient.system import System

_ROWS_IN_A_STAGE = 64
_FEW_ROWS = 8
# In a shorter step, rounding cannot tell the modes of the exponential apart.
_BRIEF = 1e-3


def _prefers_exponential(system: System, strain: float, stops: int) -> bool:
    """A factorisation and its use take about as long as 2 √n steps, with n unknowns."""
    steps = stops + strain * (2 + system.degree / 6)
    fits = system.factor_memory <= system.budget.limits.max_memory
    return fits and steps > 2 * system.size**0.5


class Stages:
    """A stage is a step, or a few rows of a table, and has one degree.

    The first pass finds the degree at which each stage's density is resolved. Each later pass
    raises all of them, so that the difference between two passes shows the error of the first.
    """

    def __init__(self, case: Case, problem: Problem, budget: Budget, most_unknowns: float) -> None:
        self._levels, self._problem = Levels(case, problem, budget, most_unknowns), problem
        self._ends, self._gradients = problem.intervals
        self._amounts = self._problem.lab.amounts(self._gradients)
        self._is_constant = problem.is_constant
        self._outputs = np.searchsorted(self._problem.times, self._ends, side="right")
        count = len(self._ends)
        is_first = self._is_constant | np.roll(self._is_constant, 1)
        is_first[::_ROWS_IN_A_STAGE] = True
        firsts = [*np.flatnonzero(is_first).tolist(), count]
        self._stages = [range(*pair) for pair in itertools.pairwise(firsts)]
        self._steppers: dict[int, Stepper] = {}

    def passes(self) -> Iterator[Pass]:
        plan: list[int] = []
        for number in itertools.count():
            self._steppers.clear()
            lows = self._pass(plan, number)
            yield self._levels.result(lows, max(plan) + number, number)

    def _pass(self, plan: list[int], number: int) -> Array:
        """The low unknowns at all times. The first pass fills `plan` with each stage's level."""
        before = self._levels.system(0, number)
        state, lows = before.operators.isotropic(), []
        # None stands for the time before the protocol.
        for index, stage in enumerate([None, *self._stages]):
            if not number:
                plan.append(self._first_level(stage, before, state, plan))
            while True:
                system = self._levels.system(plan[index] + number, number)
                start = system.adopt(state, before)
                try:
                    found, state = (
                        self._follow(stage, system, start) if stage else self._begin(system)
                    )
                    break
                except Unresolved:
                    plan[index] += 1
            lows += found
            before = system
        return np.concatenate(lows)

    def _first_level(
        self, stage: range | None, system: System, state: Array, plan: list[int]
    ) -> int:
        if stage is None:
            flow = self._problem.start
            return 0 if flow is None else self._levels.guess(flow.gradient, np.inf)
        level = min(level_for(system.degree_needed(state, self._levels.most_tail / 2)), plan[-1])
        if not self._is_constant[stage[0]]:
            return max(level, plan[-1] - 1)
        duration = float(np.ptp(self._ends[stage[0]]))
        return max(level, self._levels.guess(self._gradients[stage[0], 0], duration))

    def _begin(self, system: System) -> tuple[list[Array], Array]:
        flow, state = self._problem.start, system.operators.isotropic()
        if flow is not None:
            state = system.steady_state(flow.gradient)
            system.watch(state[system.tail], float(system.norm(state)))
        return [state[None, : system.low]], state

    def _follow(self, stage: range, system: System, state: Array) -> tuple[list[Array], Array]:
        tolerance, lows, waiting = self._levels.time_tolerance(system), [], [stage]
        while waiting:
            rows = waiting.pop()
            (first, _), (_, last) = self._outputs[rows[0]], self._outputs[rows[-1]]
            if len(rows) == 1:
                found, state = self._cross(rows[0], system, state, tolerance)
                lows += [found[: last - first]] if last > first else []
            elif last > first:
                row = int(np.searchsorted(self._outputs[rows.start : rows.stop, 1], first, "right"))
                waiting += filter(None, [rows[row + 1 :], rows[row : row + 1], rows[:row]])
            elif len(rows) < _FEW_ROWS:
                waiting += [range(row, row + 1) for row in reversed(rows)]
            elif (leapt := self._leap(rows, system, state, tolerance)) is not None:
                state = leapt
            else:
                waiting += rows[len(rows) // 2 :], rows[: len(rows) // 2]
        return lows, state

    def _stepper(self, system: System, tolerance: float) -> Stepper:
        if system.degree not in self._steppers:
            self._steppers[system.degree] = Stepper(system, tolerance)
        return self._steppers[system.degree]

    def _leap(self, rows: range, system: System, state: Array, tolerance: float) -> Array | None:
        """The state after rows with no output, if a polynomial can stand for them."""
        part = slice(rows.start, rows.stop)
        flow = Smoothed(self._ends[part], self._amounts[part])
        rate = 4 * (abs(self._amounts[part]).max() + system.slowest_decay)
        if flow.effect(rate) > tolerance * system.norm(state) * min(rate * flow.duration, 1):
            return None
        absorption = system.absorption(self._gradients[part, 0][:: len(rows) // 2])
        return self._stepper(system, tolerance).advance(state, 0, flow.duration, flow, absorption)

    def _cross(
        self, row: int, system: System, state: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """The low unknowns at a row's output times and at its end, and the state there."""
        (start, end), gradients = self._ends[row].tolist(), self._gradients[row]
        times = (self._problem.times[slice(*self._outputs[row])] - start).tolist()
        times += [] if times[-1:] == [end - start] else [end - start]
        if self._is_constant[row]:
            if not gradients.any():
                return system.rest(state, np.array(times))
            strain = float(np.linalg.norm(gradients[0])) * times[-1]
            is_brief = strain + system.slowest_decay * times[-1] < _BRIEF
            if not is_brief and _prefers_exponential(system, strain, len(times)):
                return Exponential(system, gradients[0], tolerance).advance(state, np.array(times))
        first, last = self._amounts[row, :, :, None, None]
        stepper, slope = self._stepper(system, tolerance), (last - first) / times[-1]
        absorption, lows = system.absorption(gradients), np.empty((len(times), system.low))
        for index, span in enumerate(itertools.pairwise([0.0, *times])):
            state = stepper.advance(state, *span, lambda time: first + slope * time, absorption)
            lows[index] = state[: system.low]
        return lows, state
