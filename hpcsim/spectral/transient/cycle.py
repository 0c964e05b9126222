"""The cycle into which an oscillation settles, by shooting for a state that a period returns."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from hpcsim.model import Array
from hpcsim.model.study import Case
from hpcsim.spectral.budget import Budget
from hpcsim.spectral.transient.axis import follow_wave
from hpcsim.spectral.transient.extrapolation import Stepper
from hpcsim.spectral.transient.levels import Levels
from hpcsim.spectral.transient.passes import Pass, Unresolved
from hpcsim.spectral.transient.problem import Problem
from hpcsim.spectral.transient.system import System

_MOST_DIRECTIONS = 150
_MOST_CORRECTIONS = 8
# The most by which one correction tries to lower the mismatch.
_GAIN = 1e-4


def cycle_passes(
    case: Case, problem: Problem, budget: Budget, most_unknowns: float
) -> Iterator[Pass]:
    """Each starts from the cycle of the last."""
    levels, peak = Levels(case, problem, budget, most_unknowns), problem.protocol.gradient(0.0)
    level, number = levels.guess(peak, 1.0), 0
    system = levels.system(level, number)
    state = system.operators.isotropic()
    while True:
        before, system = system, levels.system(level, number)
        state = system.adopt(state, before)
        cycle = _Cycle(system, peak, levels.time_tolerance(system))
        try:
            state, lows, mismatch = cycle.settle(state, problem.times)
        except Unresolved:
            level += 1
            continue
        result = levels.result(lows, level, number)
        floor = max(result.floor, mismatch)
        yield replace(result, floor=floor, floor_of_peak=floor)
        level, number = level + 1, number + 1


class _Cycle:
    def __init__(self, system: System, peak: Array, tolerance: float) -> None:
        self._system, self._peak, self._tolerance = system, peak, tolerance
        # Without diffusion every state would return. With it, each of its modes loses about so
        # much in a period, and a mismatch over that is the distance from the settled cycle.
        self._losses = np.append(1, -np.expm1(-math.tau * system.decay_rates[1:]))
        # Damping the last degrees any faster would outweigh a weak diffusion.
        self._absorption = min(system.absorption(peak[None]), system.decay_rates.max())

    def _around(self, state: Array, times: Array, tolerance: float) -> tuple[Array, Array, float]:
        """The low unknowns at these times, the distance from the settled cycle, and the size."""
        system, tolerance = self._system, max(tolerance * self._losses.min(), 1e-14)
        if system.case.body.symmetry_axis is None:
            lows, last = self._stepped(state, times, tolerance)
        else:
            lows, last = follow_wave(system, self._peak, state, times, tolerance)
        norm = max(float(abs(lows * system.weights[: system.low]).max()), float(system.norm(last)))
        return lows, system.damp(last - state, 1 / self._losses), norm

    def _stepped(self, state: Array, times: Array, tolerance: float) -> tuple[Array, Array]:
        system, stepper = self._system, Stepper(self._system, tolerance)
        peak, lows = system.lab.amounts(self._peak)[:, None, None], [state[: system.low]]
        for span in itertools.pairwise(times.tolist()):
            state = stepper.advance(state, *span, lambda t: peak * np.cos(t), self._absorption)
            lows.append(state[: system.low].copy())
        return np.array(lows), state

    def settle(self, state: Array, times: Array) -> tuple[Array, Array, float]:
        """The state at t = 0, the low unknowns at `times`, and how far they may be from settled."""
        system, quarters = self._system, np.linspace(0, math.tau, 5)
        # The first period is rarely the last, so it need not stop at every time.
        lows, distance, norm = self._around(state, quarters, self._tolerance)
        mismatch = math.inf
        for _ in range(_MOST_CORRECTIONS):
            gain = self._tolerance * norm / (3 * float(system.norm(distance)) + 1e-300)
            state = state + self._correction(distance, max(gain, _GAIN))
            lows, distance, norm = self._around(state, times, self._tolerance)
            earlier, mismatch = mismatch, float(system.norm(distance)) / (norm or 1)
            if not self._tolerance < mismatch < earlier / 2:
                break
        return state, lows, mismatch

    def _correction(self, distance: Array, gain: float) -> Array:
        """The change of the first state that lowers its distance by the factor `gain`."""
        system, period = self._system, np.array([0, math.tau])
        if gain >= 1 or self._losses.min() > 1 - gain:
            return distance
        weights = system.weights[1:]

        def response(change: Array) -> Array:
            moved = self._around(np.append(0, change / weights), period, gain / 10)[1]
            return -weights * moved[1:]

        # GMRES's directions are not densities, so their last degrees need not be small.
        most_tail, system.most_tail = system.most_tail, np.inf
        operator = LinearOperator((len(weights),) * 2, response, dtype=float)
        change, _ = gmres(
            operator, weights * distance[1:], rtol=gain, restart=_MOST_DIRECTIONS, maxiter=1
        )
        system.most_tail = most_tail
        return np.append(0, change / weights)
