"""A symmetry axis through any protocol in the moving frame, at a cost that hardly depends on Pe."""

import bisect
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from hpcsim.model import Array
from hpcsim.model.flow import Flow
from hpcsim.model.jeffery import pack
from hpcsim.model.protocol import History, Oscillation
from hpcsim.model.study import Case
from hpcsim.spectral.axisymmetric import spheroid_tensors
from hpcsim.spectral.budget import Budget, BudgetExceeded
from hpcsim.spectral.frames import BodyFrame
from hpcsim.spectral.sphere import harmonics, weights
from hpcsim.spectral.steady.stretch import stretch_for
from hpcsim.spectral.tolerance import relative_error
from hpcsim.spectral.transient.moving import STRETCH, MovingBasis, basis_for
from hpcsim.spectral.transient.passes import PRECISION, Pass, slowest_decay, time_tolerance
from hpcsim.spectral.transient.problem import Problem
from hpcsim.spectral.transient.system import steady_state

_DEGREES = 16, 22, 28, 36, 46, 58, 72, 90, 112
_TIMES_AT_ONCE = 500
# What is left of a cusp makes the error fall as slowly as 1/L².
_MARGIN = 2.0
# The steps' errors are absolute here, so this share of their tolerance remains after a decay.
_LASTING_SHARE = 0.01
_IDENTITY = np.eye(3)


class MovingFrame:
    def __init__(self, case: Case, problem: Problem, budget: Budget) -> None:
        self._case, self._problem, self._budget = case, problem, budget
        self._axis = BodyFrame(case.body).polar_axis
        self._diffusivity = float(case.body.diffusivity(case.peclet)[1])
        has = problem.lab.symmetry
        self._planar = has.half_turn_y or has.half_turn_z
        self._axes = problem.lab.axes[:, [0, 1, 2] if has.half_turn_z else [2, 0, 1]]

    def passes(self) -> Iterator[Pass]:
        protocol, limits = self._problem.protocol, self._budget.limits
        # Lower degrees would not meet the tolerance, and every pass takes long.
        state, least = None, min(-2 - 2.4 * math.log(limits.tolerance), _DEGREES[-3])
        for number, degree in enumerate(each for each in _DEGREES if each >= least):
            self._budget.require(memory=100 * degree**3 + 40 * _TIMES_AT_ONCE * degree**2)
            basis, tolerance = (
                basis_for(degree, self._planar),
                time_tolerance(limits.tolerance, number),
            )
            if isinstance(protocol, History):
                moments = self._history(basis, tolerance)
                yield Pass(moments, degree, tolerance, _MARGIN, _LASTING_SHARE * tolerance)
            elif isinstance(protocol, Oscillation):
                state = self._first_state(basis, None) if state is None else state
                state = np.pad(state, (0, STRETCH + len(basis.degrees) - len(state)))
                state, moments, mismatch = self._cycle(basis, protocol, state, tolerance)
                floor = max(mismatch, tolerance)
                yield Pass(moments, degree, floor, _MARGIN, floor_of_peak=floor)
        raise BudgetExceeded(f"degree {degree}, the highest in the moving frame")

    def _drift(self, gradients: Array) -> Array:
        """(..., 3, 3), in the solver's axes."""
        turned = (self._axes.T @ gradients @ self._axes).reshape(-1, 9)
        units = [self._case.body.drift(unit, self._axis) for unit in np.eye(9).reshape(9, 3, 3)]
        return (turned @ np.reshape(units, (9, 9))).reshape(gradients.shape)

    def _first_state(self, basis: MovingBasis, flow: Flow | None) -> Array:
        if flow is None or not flow.strain.any():
            return np.append(_IDENTITY, basis.degrees == 0)
        drift = self._drift(flow.gradient)
        found = stretch_for(drift, self._diffusivity, self._planar, self._budget.limits.tolerance)
        terms = weights(found.axes.T @ drift @ found.axes, found.diffusivity, found.factors)
        matrix = harmonics(basis.degree, self._planar).matrix(terms)
        stretch = found.axes * found.factors / found.factors.max()
        return np.append(stretch, steady_state(matrix)[basis.order])

    def _integrate(
        self,
        basis: MovingBasis,
        state: Array,
        drift: Callable[[float], Array],
        times: Array,
        kinks: Array,
        tolerance: float,
    ) -> Array:
        """The states at `times`, from `state` at the first. No step passes one of the `kinks`."""

        def slope(state: Array, time: float) -> Array:
            self._budget.spend("moving slope")
            self._budget.spend("moving unknown", len(state))
            return basis.slope(state, drift(time), self._diffusivity)

        def jacobian(state: Array, time: float) -> Array:
            self._budget.spend("band operation", len(state) * basis.band**2)
            return basis.banded_jacobian(state, drift(time), self._diffusivity)

        # Errors of the steps add up, and these are many.
        tolerance = max(tolerance / 8, 1e-13)
        scales = np.append(np.full(STRETCH, 0.01), 1 + (basis.degrees / 4) ** 2)
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                return odeint(
                    slope,
                    state,
                    times,
                    Dfun=jacobian,
                    ml=basis.band,
                    mu=basis.band,
                    rtol=tolerance,
                    atol=tolerance * scales,
                    tcrit=kinks,
                    mxstep=2**30,
                )
            except (ODEintWarning, np.linalg.LinAlgError):
                raise BudgetExceeded(PRECISION) from None

    def _moments(self, basis: MovingBasis, states: Array, times: Array) -> Array:
        """The fourth moments come from the equation for ⟨nn⟩, and converge as quickly as that."""
        self._budget.spend("moving output", len(times) * basis.degree**2)
        gradients, axes = self._problem.protocol.gradient(times), self._axes
        strains, drifts = (gradients + gradients.swapaxes(1, 2)) / 2, self._drift(gradients)
        slopes = [
            basis.slope(*pair, self._diffusivity) for pair in zip(states, drifts, strict=True)
        ]
        second, change = basis.alignment(states, np.array(slopes))
        aligned, turning = second - _IDENTITY / 3, drifts @ second
        fourth = turning + turning.swapaxes(1, 2) - 6 * self._diffusivity * aligned - change
        fourth *= (
            strains.any(axis=(1, 2), keepdims=True) / self._case.body.brownian_weights[self._axis]
        )
        aligned, fourth = axes @ [aligned, fourth] @ axes.T
        tensors = spheroid_tensors(self._case, self._axis, strains, aligned, fourth)
        return pack(tensors).reshape(len(times), -1)

    def _history(self, basis: MovingBasis, tolerance: float) -> Array:
        ends, gradients = self._problem.intervals
        drifts, outputs, starts = self._drift(gradients), self._problem.times, ends[:, 0].tolist()
        slopes = (drifts[:, 1] - drifts[:, 0]) / np.diff(ends)[..., None]
        is_jump = (gradients[1:, 0] != gradients[:-1, 1]).any(axis=(1, 2))
        times = np.union1d(outputs, ends)
        is_output, is_kink = np.isin(times, outputs), np.isin(times, ends)
        is_restart = np.isin(times, [*ends[1:, 0][is_jump], times[-1]])
        is_restart[::_TIMES_AT_ONCE] = True
        state = self._first_state(basis, self._problem.start)
        moments = [self._moments(basis, state[None], times[:1])]
        for first, last in itertools.pairwise(np.flatnonzero(is_restart).tolist()):
            origin, later = times[first], slice(first + 1, last + 1)
            least = bisect.bisect_right(starts, origin)
            most = bisect.bisect_left(starts, times[last])

            def drift(since: float, origin: float = origin, within: Any = (least, most)) -> Array:
                row = bisect.bisect_left(starts, origin + since, *within) - 1
                return drifts[row, 0] + slopes[row] * (origin - starts[row] + since)

            since = times[first : last + 1] - origin
            kinks = np.union1d(since[1:][is_kink[later]], since[-1])
            states = self._integrate(basis, state, drift, since, kinks, tolerance)[1:]
            state, kept = states[-1], is_output[later]
            if kept.any():
                moments.append(self._moments(basis, states[kept], times[later][kept]))
        return np.concatenate(moments)

    def _cycle(
        self, basis: MovingBasis, oscillation: Oscillation, state: Array, tolerance: float
    ) -> tuple[Array, Array, float]:
        """A state at t = 0 after the cycle has settled, its moments, and how far from settled."""
        peak = self._drift(oscillation.gradient(0.0))
        # No departure from the settled cycle fades more slowly than it would without flow.
        loss = -math.expm1(-math.tau * slowest_decay(self._case))

        def through(times: Array, state: Array) -> Array:
            kinks = times[-1:]
            return self._integrate(
                basis, state, lambda time: math.cos(time) * peak, times, kinks, tolerance * loss
            )

        times, phases = self._problem.times, np.linspace(0, math.tau, 9)
        moments, mismatch, earlier = np.zeros(0), math.inf, math.inf
        # The state need not repeat, as m may turn from one period to the next. The moments do.
        while mismatch > 2 * tolerance and not earlier <= mismatch < 1e-3:
            states, before = through(phases, state), moments
            state, moments = states[-1], self._moments(basis, states, phases)
            if len(before):
                earlier, mismatch = mismatch, relative_error(moments, moments - before) / loss
        chunks = []
        for first in range(0, len(times) - 1, _TIMES_AT_ONCE):
            part = times[first : first + _TIMES_AT_ONCE + 1]
            states = through(part, state)
            state = states[-1]
            chunks.append(self._moments(basis, states, part)[bool(first) :])
        return state, np.concatenate(chunks), mismatch
