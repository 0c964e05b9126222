"""Steps, a table or a start-up, at degrees that rise and fall with the sharpness of the density."""

import itertools
from collections.abc import Iterator

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.protocol import History
from hpcsim.spectral.transient.cost import level_for
from hpcsim.spectral.transient.extrapolation import Stepper
from hpcsim.spectral.transient.krylov import Exponential
from hpcsim.spectral.transient.levels import Levels, Rung
from hpcsim.spectral.transient.problem import intervals
from hpcsim.spectral.transient.system import System, Unresolved

_ROWS_IN_A_STAGE = 32


class HistoryLadder:
    """A stage is a step, or a few rows of a table, and has one degree.

    The first pass finds the degree at which each stage's density is resolved. Each later pass
    raises all of them, so that the difference between two passes shows the error of the first.
    """

    def __init__(self, levels: Levels, history: History) -> None:
        self._levels, self._problem = levels, levels.problem
        self._ends, self._gradients = intervals(history)
        self._amounts = self._problem.lab.amounts(self._gradients)
        self._is_constant = (self._gradients[:, 0] == self._gradients[:, 1]).all(axis=(1, 2))
        self._outputs = np.searchsorted(self._problem.times, self._ends, side="right")
        count = len(self._ends)
        is_first = self._is_constant | np.roll(self._is_constant, 1)
        is_first[::_ROWS_IN_A_STAGE] = True
        firsts = [*np.flatnonzero(is_first).tolist(), count]
        self._stages = [range(*pair) for pair in itertools.pairwise(firsts)]
        self._steppers: dict[int, Stepper] = {}

    def results(self) -> Iterator[Rung]:
        """Ever better ones, until `BudgetExceeded`."""
        plan: list[int] = []
        for rung in itertools.count():
            self._steppers.clear()
            lows = self._pass(plan, rung)
            yield self._levels.result(lows, max(plan) + rung, rung)

    def _pass(self, plan: list[int], rung: int) -> Array:
        """The low unknowns at all times. The first pass fills `plan` with a level for each stage."""
        system = self._levels.system(0, rung)
        state, lows = system.operators.isotropic(), []
        for index, stage in enumerate([None, *self._stages]):
            if not rung:
                plan.append(self._first_guess(stage, system, state, plan))
            before = system
            while True:
                system = self._levels.system(plan[index] + rung, rung)
                start = (
                    state if system is before else system.operators.resized(state, before.operators)
                )
                try:
                    found, state = (
                        self._begin(system)
                        if stage is None
                        else self._follow(stage, system, start, rung)
                    )
                except Unresolved:
                    plan[index] += 1
                else:
                    lows += found
                    break
        return np.concatenate(lows)

    def _first_guess(
        self, stage: range | None, system: System, state: Array, plan: list[int]
    ) -> int:
        if stage is None:
            flow = self._problem.start
            return 0 if flow is None else self._levels.guess(flow.gradient, np.inf)
        level = level_for(system.degree_needed(state, self._levels.most_tail / 2))
        if not self._is_constant[stage[0]]:
            return max(min(level, plan[-1]), plan[-1] - 1)
        duration = float(np.ptp(self._ends[stage[0]]))
        return max(min(level, plan[-1]), self._levels.guess(self._gradients[stage[0], 0], duration))

    def _begin(self, system: System) -> tuple[list[Array], Array]:
        flow, state = self._problem.start, system.operators.isotropic()
        if flow is not None:
            state = system.steady_state(flow.gradient)
            system.watch(state[system.tail], float(system.norm(state)))
        return [state[None, : system.low]], state

    def _follow(
        self, stage: range, system: System, state: Array, rung: int
    ) -> tuple[list[Array], Array]:
        lows = []
        for interval in stage:
            (start, end), (first, last) = self._ends[interval].tolist(), self._outputs[interval]
            times = self._problem.times[first:last] - start
            if first == last or times[-1] < end - start:
                times = np.append(times, end - start)
            found, state = self._cross(interval, system, state, times, rung)
            if last > first:
                lows.append(found[: last - first])
        return lows, state

    def _cross(
        self, interval: int, system: System, state: Array, times: Array, rung: int
    ) -> tuple[Array, Array]:
        """The low unknowns at times since the interval began, and the state at its end."""
        gradients, cost = self._gradients[interval], system.cost
        tolerance = self._levels.time_tolerance(system, rung)
        if self._is_constant[interval]:
            if not gradients.any():
                return system.rest(state, times)
            strain = float(np.linalg.norm(gradients[0]) * times[-1])
            if cost.prefers_exponential(strain, len(times), system.budget.limits.max_memory):
                return Exponential(system, gradients[0], tolerance).advance(state, times)
        if system.degree not in self._steppers:
            self._steppers[system.degree] = Stepper(system, tolerance)
        stepper, (first, last) = self._steppers[system.degree], self._amounts[interval]
        first, slope = first[:, None, None], ((last - first) / times[-1])[:, None, None]
        absorption = system.absorption(gradients)
        lows = np.empty((len(times), system.low))
        for row, span in enumerate(itertools.pairwise([0.0, *times.tolist()])):
            state = stepper.advance(state, *span, lambda time: first + slope * time, absorption)
            lows[row] = state[: system.low]
        return lows, state
