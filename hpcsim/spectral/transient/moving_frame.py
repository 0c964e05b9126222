"""The route for a symmetry axis in stretched coordinates that move with its density.

It serves any protocol, at a cost that hardly depends on Pe. The axis is n = S m/|S m|, as in
`sphere`, but S changes: C = S Sᵀ is the covariance of a dumbbell in the drift K, with

    Ċ = K C + C Kᵀ + 2 tr(C) ν.

Without noise m then does not move at all, and with it the density of m stays broad. Of the S
with that C, we take Ṡ = Z S with a symmetric Z, which comes to rest when C does. Then

    dx/dt = [𝒢(S⁻¹ (K − Z) S) + D Σ_k 𝒢(S⁻¹ W_k S)²] x.

A state is the nine entries of S, followed by x. LSODA integrates both, with a banded Jacobian.
"""

import bisect
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import ODEintWarning, odeint
from scipy.spatial.transform import Rotation

from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT
from hpcsim.model.flow import Flow
from hpcsim.model.jeffery import pack, unpack
from hpcsim.model.protocol import History, Oscillation
from hpcsim.model.study import Case
from hpcsim.spectral.basis import Integers
from hpcsim.spectral.frames import UNIT_GRADIENTS, BodyFrame, amounts
from hpcsim.spectral.refinement import Budget, BudgetExceeded, relative_error
from hpcsim.spectral.sphere import NOISE_FACTOR, harmonics, spheroid_tensors, stretch_for, weights
from hpcsim.spectral.transient import Problem
from hpcsim.spectral.transient.end_state import StretchedState
from hpcsim.spectral.transient.system import (
    PRECISION,
    Pass,
    slowest_decay,
    steady_state,
    time_tolerance,
)

_STRETCH_ENTRIES = 9  # of S, with which a state begins
_IDENTITY = np.eye(3)
_PAIRS = np.triu_indices(8)
_PLANAR = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
_DEGREES = 16, 22, 28, 36, 46, 58, 72, 90, 112
_TIMES_AT_ONCE = 500
# What is left of a cusp makes the error fall as slowly as 1/L².
_MARGIN = 2.0
# The steps' errors are absolute here, so this share of their tolerance remains after a decay.
_LASTING_SHARE = 0.01


def _noise(drift: Array, diffusivity: float) -> Array:
    """Choose the dumbbell's noise ν, stronger than the particle's so that S stretches less.

    Shear leaves a thin sheet of particles near the axis of vorticity, which a full stretch would
    squeeze into a cusp. More noise along that axis shares the stretch between sheet and peak.
    """
    noise = NOISE_FACTOR * diffusivity * _IDENTITY
    vorticity = (drift - drift.T)[LAST, NEXT]
    if (square := float(vorticity @ vorticity)) > diffusivity**2:
        flipping = (diffusivity * square) ** (2 / 3)  # the squared rate at which noise ends a stay
        shear_like = flipping / math.hypot(flipping, float((drift * drift.T).sum()), 1e-300)
        noise += shear_like**2 * flipping * square**-1.5 * vorticity[:, None] * vorticity
    return noise


@lru_cache(maxsize=8)
def _basis_for(degree: int, planar: bool) -> "_MovingBasis":
    return _MovingBasis(degree, planar)


class _MovingBasis:
    """The moving frame's equations at one degree, which all particles share.

    With `planar`, every drift is unchanged by half a turn about z, and so is the density.
    """

    def __init__(self, degree: int, planar: bool) -> None:
        # Diffusion passes through two degrees more, and through harmonics without the symmetry.
        self._wider = wider = harmonics(degree + 2, False)
        is_kept = (wider.degrees <= degree) & ((wider.orders % 2 == 0) | (not planar))
        # With cos mφ beside sin mφ, no unknown is coupled to one more than `band` away.
        self.order = np.lexsort([abs(wider.orders[is_kept]), wider.degrees[is_kept]])
        self._kept = np.flatnonzero(is_kept)[self.order]
        order_step = 2 if planar else 1
        self.band = (4 * degree + 6) // order_step + _STRETCH_ENTRIES
        self.degree, self.degrees = degree, wider.degrees[self._kept]
        self._mask = _PLANAR if planar else np.ones((3, 3))
        self._first = sparse.vstack([unit[:, self._kept] for unit in wider.matrices[:8]], "csr")
        self._second = sparse.hstack([unit[self._kept] for unit in wider.matrices[:8]], "csr")

    def _motion(self, stretch: Array, drift: Array, diffusivity: float) -> tuple[Array, Array]:
        """Compute Ṡ, and the flows that act on m.

        Those are the drift of m and the three S⁻¹ W_k S, as amounts (4, 8) of the unit
        gradients.
        """
        left, factors, right = np.linalg.svd(stretch.reshape(3, 3))
        squares, turned = factors * factors, left.T @ drift @ left
        sums, ratios = squares + squares[:, None], factors / factors[:, None]
        spreading = 2 * squares.sum() * _noise(turned, diffusivity) / sums
        growth = turned * squares / sums
        growth = growth + growth.T + spreading
        # The size of S is free, and is held.
        growth -= growth.diagonal() @ squares / squares.sum() * _IDENTITY
        flows = np.empty((4, 3, 3))
        flows[0] = ((turned - turned.T) * squares[:, None] / sums - spreading) * ratios
        flows[1:] = UNIT_GRADIENTS[:3] * ratios
        change = left @ (growth * factors) @ right * self._mask
        return change.ravel(), amounts(right.T @ flows @ right)

    def slope(self, state: Array, drift: Array, diffusivity: float) -> Array:
        """Compute the rate of change of a state."""
        change, flows = self._motion(state[:_STRETCH_ENTRIES], drift, diffusivity)
        moved = flows @ (self._first @ state[_STRETCH_ENTRIES:]).reshape(8, -1)
        spread = self._second @ (diffusivity * flows[1:].T @ moved[1:]).ravel()
        return np.concatenate([change, moved[0, self._kept] + spread])

    @cached_property
    def _products(self) -> tuple[Integers, sparse.csc_array]:
        """The places in the band, and the entries there, of each 𝒢 and each product of two."""
        units, kept = self._wider.matrices[:8], self._kept
        rows, columns = [unit[kept] for unit in units], [unit[:, kept] for unit in units]
        matrices = [row[:, kept] for row in rows]
        for a, b in zip(*_PAIRS, strict=True):
            both_ways = rows[a] @ columns[b] + rows[b] @ columns[a]
            matrices.append(both_ways / 2 if a == b else both_ways)
        entries = sparse.vstack(matrices).tocoo()
        owner, row = np.divmod(entries.row, len(kept))
        places = (
            (self.band + row - entries.col) * (_STRETCH_ENTRIES + len(kept))
            + _STRETCH_ENTRIES
            + entries.col
        )
        places, place = np.unique(places, return_inverse=True)
        return places, sparse.csc_array(
            (entries.data, (place, owner)), (len(places), len(matrices))
        )

    def banded_jacobian(self, state: Array, drift: Array, diffusivity: float) -> Array:
        """Compute the Jacobian of `slope`, in LAPACK's banded form.

        It omits the effect of S on x, which only slows an iteration.
        """
        packed, stretch = np.zeros((2 * self.band + 1, len(state))), state[:_STRETCH_ENTRIES]
        change, flows = self._motion(stretch, drift, diffusivity)
        places, table = self._products
        spreading = diffusivity * flows[1:].T @ flows[1:]
        packed.ravel()[places] = table @ np.append(flows[0], spreading[_PAIRS])
        step = 1e-6 * np.linalg.svd(stretch.reshape(3, 3))[1][-1]
        for column, nudge in enumerate(step * np.eye(_STRETCH_ENTRIES)):
            nudged = self._motion(stretch + nudge, drift, diffusivity)[0]
            packed[self.band - column :][:_STRETCH_ENTRIES, column] = (nudged - change) / step
        return packed

    @cached_property
    def _spin_modes(self) -> list[tuple[slice, list[Any]]]:
        """Each degree's unknowns, and the frequencies and modes of its spin about z and x."""
        wider, found = self._wider, []
        for degree in range(2, wider.degree - 1, 2):
            part = slice(wider.size(degree - 2), wider.size(degree))
            spins = [wider.matrices[axis][part, part].toarray() for axis in (2, 0)]
            found.append((part, [np.linalg.eigh(-1j * spin) for spin in spins]))
        return found

    def _turned(self, unknowns: Array, rotations: Array) -> Array:
        """Rotate each density of m, and return its harmonics (time, wider unknown)."""
        x, y, z, w = Rotation.from_matrix(rotations).as_quat().T
        half_sum, half_difference = np.arctan2(z, w), np.arctan2(y, x)
        tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))
        angles = half_sum - half_difference, tilt, half_sum + half_difference
        turned = np.zeros((len(unknowns), len(self._wider.degrees)))
        turned[:, self._kept] = unknowns
        for part, (about_z, about_x) in self._spin_modes:
            for angle, (rates, modes) in zip(angles, (about_z, about_x, about_z), strict=True):
                waves = turned[:, part] @ modes.conj() * np.exp(1j * np.outer(angle, rates))
                turned[:, part] = (waves @ modes.T).real
        return turned

    def end_state(self, state: Array, pole: int, axes: Array) -> StretchedState:
        """Restate a state with a symmetric S, so that passes can be compared term by term."""
        left, factors, right = np.linalg.svd(state[:_STRETCH_ENTRIES].reshape(3, 3))
        turn = left @ right * np.sign(np.linalg.det(left @ right))
        (unknowns,) = self._turned(state[None, _STRETCH_ENTRIES:], turn[None])
        stretch = axes @ (left * factors) @ left.T
        return StretchedState(pole, stretch, self._wider, unknowns[: self._wider.size(self.degree)])

    def alignment(self, states: Array, slopes: Array) -> Array:
        """Compute ⟨nn⟩ and its rate of change, with the shape (2, time, 3, 3)."""
        left, factors, right = np.linalg.svd(states[:, :_STRETCH_ENTRIES].reshape(-1, 3, 3))
        sign = np.sign(np.linalg.det(right))[:, None, None]
        left, right = sign * left, sign * right
        pairs = np.stack(
            [self._turned(each[:, _STRETCH_ENTRIES:], right) for each in (states, slopes)], 1
        )
        # A change of S moves n as the flow S⁻¹ Ṡ of m would.
        change = (
            left.swapaxes(1, 2)
            @ slopes[:, :_STRETCH_ENTRIES].reshape(-1, 3, 3)
            @ right.swapaxes(1, 2)
        )
        flows = amounts(change / factors[:, :, None])
        for flow, unit in zip(flows.T, self._wider.matrices[:8], strict=True):
            pairs[:, 1] += flow[:, None] * (unit @ pairs[:, 0].T).T
        packed, mapped = np.empty((2, len(states), 6)), np.zeros(3)
        for row, pair in enumerate(pairs):
            if not abs(mapped / factors[row] - 1).max() < 1e-10:
                mapped, axis_map = factors[row], self._wider.axis_map(factors[row])
            packed[:, row] = pair @ axis_map.T
        return left @ unpack(packed) @ left.swapaxes(1, 2)


class MovingFrame:
    """The route that follows one particle through a protocol in the moving frame."""

    def __init__(self, case: Case, problem: Problem, budget: Budget) -> None:
        self._case, self._problem, self._budget = case, problem, budget
        self._axis = BodyFrame(case.body).polar_axis
        self._diffusivity = float(case.body.diffusivity(case.peclet)[1])
        has = problem.lab.symmetry
        self._planar = has.half_turn_y or has.half_turn_z
        self._axes = problem.lab.axes[:, [0, 1, 2] if has.half_turn_z else [2, 0, 1]]

    def passes(self) -> Iterator[Pass]:
        """Yield solutions of the whole protocol at rising degrees."""
        protocol, limits = self._problem.protocol, self._budget.limits
        # Lower degrees would not meet the tolerance, and every pass takes long.
        state, least = None, min(-2 - 2.4 * math.log(limits.tolerance), _DEGREES[-3])
        for number, degree in enumerate(each for each in _DEGREES if each >= least):
            self._budget.require(memory=100 * degree**3 + 40 * _TIMES_AT_ONCE * degree**2)
            basis = _basis_for(degree, self._planar)
            tolerance = time_tolerance(limits.tolerance, number)
            if isinstance(protocol, History):
                moments, state = self._history(basis, tolerance)
                end = basis.end_state(state, self._axis, self._axes)
                yield Pass(moments, degree, tolerance, end, _MARGIN, _LASTING_SHARE * tolerance)
            elif isinstance(protocol, Oscillation):
                state = self._first_state(basis, None) if state is None else state
                state = np.pad(state, (0, _STRETCH_ENTRIES + len(basis.degrees) - len(state)))
                state, moments, mismatch = self._cycle(basis, protocol, state, tolerance)
                floor = max(mismatch, tolerance)
                end = basis.end_state(state, self._axis, self._axes)
                yield Pass(moments, degree, floor, end, _MARGIN, floor_of_peak=floor)
        raise BudgetExceeded(f"degree {degree}, the highest in the moving frame")

    def _drift(self, gradients: Array) -> Array:
        """Turn gradients (..., 3, 3) into the drifts W + B E, in the solver's axes."""
        turned = (self._axes.T @ gradients @ self._axes).reshape(-1, 9)
        units = [self._case.body.drift(unit, self._axis) for unit in np.eye(9).reshape(9, 3, 3)]
        return (turned @ np.reshape(units, (9, 9))).reshape(gradients.shape)

    def _first_state(self, basis: _MovingBasis, flow: Flow | None) -> Array:
        """Return the steady state of a flow, or isotropy if there is none."""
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
        basis: _MovingBasis,
        state: Array,
        drift: Callable[[float], Array],
        times: Array,
        kinks: Array,
        tolerance: float,
    ) -> Array:
        """Integrate from `state` at the first of the `times`, and return the states at all.

        No step passes one of the `kinks`.
        """

        def slope(state: Array, time: float) -> Array:
            self._budget.spend("moving slope")
            self._budget.spend("moving unknown", len(state))
            return basis.slope(state, drift(time), self._diffusivity)

        def jacobian(state: Array, time: float) -> Array:
            self._budget.spend("band operation", len(state) * basis.band**2)
            return basis.banded_jacobian(state, drift(time), self._diffusivity)

        # Errors of the steps add up, and these are many.
        tolerance = max(tolerance / 8, 1e-13)
        scales = np.append(np.full(_STRETCH_ENTRIES, 0.01), 1 + (basis.degrees / 4) ** 2)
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

    def _moments(self, basis: _MovingBasis, states: Array, times: Array) -> Array:
        """Compute the moments (time, 24) of the states at these times.

        The fourth moments come from the equation for ⟨nn⟩, and converge as quickly as that does.
        """
        self._budget.spend("moving output", len(times) * basis.degree**2)
        gradients, axes = self._problem.protocol.gradient(times), self._axes
        strains, drifts = (gradients + gradients.swapaxes(1, 2)) / 2, self._drift(gradients)
        slopes = [
            basis.slope(*pair, self._diffusivity) for pair in zip(states, drifts, strict=True)
        ]
        second, change = basis.alignment(states, np.array(slopes))
        aligned, turning = second - _IDENTITY / 3, drifts @ second
        fourth = turning + turning.swapaxes(1, 2) - 6 * self._diffusivity * aligned - change
        is_strained = strains.any(axis=(1, 2), keepdims=True)
        fourth *= np.where(is_strained, 1 / self._case.body.brownian_weights[self._axis], 0)
        aligned, fourth = axes @ [aligned, fourth] @ axes.T
        tensors = spheroid_tensors(self._case, self._axis, strains, aligned, fourth)
        return pack(tensors).reshape(len(times), -1)

    def _history(self, basis: _MovingBasis, tolerance: float) -> tuple[Array, Array]:
        """Follow a history, restarting at each jump. Return its moments and its last state."""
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
        return np.concatenate(moments), state

    def _cycle(
        self, basis: _MovingBasis, oscillation: Oscillation, state: Array, tolerance: float
    ) -> tuple[Array, Array, float]:
        """Repeat an oscillation's period until its moments settle.

        Returns a state at t = 0, the moments of a period, and how far they may be from settled.
        """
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
            found = self._moments(basis, states, part)
            # A later chunk begins with the time at which the one before it ended.
            chunks.append(found[1:] if first else found)
        return state, np.concatenate(chunks), mismatch
