"""The steady state of a body with a symmetry axis: a rod, a disk or a square prism.

Where vorticity has no effect, the density is Boltzmann's, ∝ exp(B n·E·n / 2D). Elsewhere it is
expanded in the stretched coordinates of `sphere`. `python -m benchmarks solver_routes` shows
what each route is needed for.

In blocks of two even degrees the matrix is tridiagonal. Eliminating from the lowest block upward
solves each cut-off on the way to the next, so one elimination gives every fourth degree, and the
error estimate costs nothing more.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.special import i0e, i1e

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import Flow
from hpcsim.model.grid import Grid
from hpcsim.model.jeffery import pack, unpack
from hpcsim.model.moments import ISOTROPIC, Moments
from hpcsim.model.study import Case
from hpcsim.spectral.frames import BodyFrame, LabFrame
from hpcsim.spectral.harmonics import Series
from hpcsim.spectral.refinement import Budget, BudgetExceeded, Estimate, density_tolerance, windows
from hpcsim.spectral.sphere import (
    Harmonics,
    Stretch,
    harmonics,
    spheroid_tensors,
    stretch_for,
    weights,
)
from hpcsim.spectral.steady import expected_degree
from hpcsim.spectral.steady.density import axis_densities
from hpcsim.spectral.steady.elimination import inverse
from hpcsim.spectral.steady.wigner import ErrorModel, Expansion

_DEGREE_STEP = 4
# Operators are built up to the first degree, and then to twice the last.
_FIRST_DEGREE, _HIGHEST_DEGREE = 48, 192
_ABSORBER_POWER = 8
_BYTES_PER_UNKNOWN = 20_000


@lru_cache(maxsize=6)
def _block_tables(basis: Harmonics) -> list[sparse.csc_array]:
    """Build for each block the matrix from the equation's weights to the block's entries.

    The entries are dense and flat. They are the block's rows, in the columns of the block before
    and its own, and then the rows of the block before in its columns.
    """
    ends = [0, *map(basis.size, range(0, basis.degree + 1, _DEGREE_STEP))]
    count = len(basis.matrices)
    # Row `count` × i + k is row i of matrix k.
    stack = sparse.csr_array(sparse.hstack(basis.matrices).reshape(-1, ends[-1]))
    tables = []
    for before, start, stop in zip(ends, ends[1:], ends[2:], strict=False):
        entries = stack[count * before : count * stop].tocoo()
        row, owner = np.divmod(entries.row + count * before, count)
        column, size = entries.col, stop - start
        own = (row - start) * (stop - before) + column - before
        above = size * (stop - before) + (row - before) * size + column - start
        chosen = (np.maximum(row, column) >= start) & (column < stop)
        places = np.where(row >= start, own, above)[chosen], owner[chosen]
        shape = size * (size + 2 * (start - before)), count
        tables.append(sparse.csc_array((entries.data[chosen], places), shape))
    return tables


class _BlockTridiagonal:
    """An elimination of the steady equations that can be continued to higher degrees.

    The drift is given in the axes of the stretch. Any absorption is full at the degree `top`.
    """

    def __init__(
        self, drift: Array, stretch: Stretch, planar: bool, budget: Budget, top: int = 0
    ) -> None:
        self._weights = weights(drift, stretch.diffusivity, stretch.factors)
        self._stretch, self._planar, self._budget, self._top = stretch, planar, budget, top
        self.degree, self._end = 0, 1
        self._load(_FIRST_DEGREE)
        # Each block is its shift less its response times the next block.
        self._shifts, self._responses = [np.ones(1)], list[Array]()
        # `_slope` is the alignment per unit of the last block, with its effect on those before.
        self._inverse, self._slope = np.zeros((1, 1)), self._to_alignment[:, :1]
        self._alignment = self._slope[:, 0]

    def _load(self, degree: int) -> None:
        """Fetch the harmonics and their tables up to a degree."""
        self.basis = harmonics(degree, self._planar)
        self._budget.require(memory=_BYTES_PER_UNKNOWN * len(self.basis.degrees))
        self._tables = _block_tables(self.basis)
        self._budget.poll()
        self._to_alignment = self.basis.alignment_map(self._stretch.factors)

    def reach(self, degree: int) -> Array:
        """Eliminate up to a degree, and return ⟨nn⟩ − I/3 there, in the axes of the stretch."""
        while self.degree < degree:
            if self.degree == self.basis.degree:
                self._load(2 * self.degree)
            self._eliminate_block()
        return self._alignment

    def _eliminate_block(self) -> None:
        """Eliminate the next block, and update the alignment to the new cut-off."""
        flat = self._tables[self.degree // _DEGREE_STEP] @ self._weights
        self.degree += _DEGREE_STEP
        start, self._end = self._end, self.basis.size(self.degree)
        before, size = len(self._inverse), self._end - start
        self._budget.spend("block")
        self._budget.spend("block operation", size**3)
        rows = flat[: size * (before + size)].reshape(size, -1)
        below, own = rows[:, :before], rows[:, before:]
        if self._top:
            profile = (self.basis.degrees[start : self._end] / self._top) ** _ABSORBER_POWER
            own -= np.diag(self._stretch.absorption * profile)
        response = self._inverse @ flat[rows.size :].reshape(before, size)
        self._inverse = inverse(own - below @ response)
        shift = -(self._inverse @ (below @ self._shifts[-1]))
        self._slope = self._to_alignment[:, start : self._end] - self._slope @ response
        self._alignment = self._alignment + self._slope @ shift
        self._shifts.append(shift)
        self._responses.append(response)

    def state(self) -> Array:
        """Find all the unknowns at the present degree, by back substitution."""
        blocks = [self._shifts[-1]]
        for shift, response in zip(self._shifts[-2::-1], self._responses[::-1], strict=True):
            blocks.append(shift - response @ blocks[-1])
        return np.concatenate(blocks[::-1])


# Up to this degree, a disk's distribution is the exact cell averages of the plain expansion.
BROAD_DEGREE = 130
_WORST_CONDITION = 1e7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# exp(−x²) is below rounding from here on.
_GAUSSIAN_REACH = 6.5
# Below this exponent the closed form would lose the digits of a weak alignment.
_LEAST_EXPONENT = 0.03
# At the first of these degrees other stretches are tried, and are compared at the second.
_RETRY_DEGREE, _TRIAL_DEGREE = 96, 64
_HIGHEST = f"degree {_HIGHEST_DEGREE}, the highest for a spheroid"
# The six components of a tensor, and then none of them.
_UNIT_TENSORS = unpack(np.eye(7, 6))


def _condition(body: Body) -> float:
    """Estimate how much rounding errors grow when the stress is found by a division by B."""
    frame = BodyFrame(body)
    stresslet = body.spin_averaged_stresslet(frame.polar_axis)
    anisotropy = (max(stresslet) - min(stresslet)) / max(stresslet)
    return 16 * anisotropy / frame.largest_bretherton if body.is_aligned_by_flow else math.inf


def suits_spheroid(body: Body) -> bool:
    """Tell whether the body can take the `Spheroid` route.

    It needs a symmetry axis. A cube and the squat cylinder with B = 0 are left out, as their
    stress still depends on their axes and cannot be found by a division by B.
    """
    return body.symmetry_axis is not None and _condition(body) < _WORST_CONDITION


@lru_cache(maxsize=64)
def _frame(flow: Flow) -> tuple[Array, Array, bool, bool]:
    """Choose the lab axes for a flow, with any axis of a half turn along z.

    It returns the axes, the gradient in them, whether that half turn is a symmetry, and whether
    only the strain acts.
    """
    lab = LabFrame.for_flow(flow)
    has = lab.symmetry
    order = [0, 1, 2] if has.half_turn_z else [2, 0, 1]
    gradient = lab.turned(flow.gradient)[order][:, order]
    is_strain = has.any_turn_z or min(lab.present) > 2
    return lab.axes[:, order], gradient, has.half_turn_y or has.half_turn_z, is_strain


def _boltzmann_alignment(exponents: Array) -> Array:
    """Compute ⟨nn⟩ − I/3 for a density ∝ exp(Σ exponents_i n_i²), with ascending exponents."""
    steep, middle, _ = exponents[2] - exponents
    x = (_NODES + 1) / 2 * min(_GAUSSIAN_REACH / np.sqrt(steep), 1)
    # The mean over the angle about x is a Bessel function.
    ring, weights = 1 - x * x, _WEIGHTS * np.exp(-steep * x * x)
    mean, bias = i0e(middle * ring / 2), i1e(middle * ring / 2)
    squares = np.array([x * x * mean, ring * (mean - bias) / 2, ring * (mean + bias) / 2]) @ weights
    return np.append(squares / squares.sum(), np.zeros(3)) - ISOTROPIC


class Spheroid:
    """The route that solves for the steady state of a body with a symmetry axis."""

    def __init__(self, case: Case, budget: Budget) -> None:
        self._case, self._budget = case, budget
        self._axis = BodyFrame(case.body).polar_axis
        self._axes, self._gradient, self._planar, self._is_strain = _frame(case.flow)
        self._drift = case.body.drift(self._gradient, self._axis)
        self._diffusivity = 1 / (case.peclet * case.body.resistance[1])
        self._degree = 0  # the last at which the moments were solved for

    @cached_property
    def _stretch(self) -> Stretch:
        tolerance = self._budget.limits.tolerance
        return stretch_for(self._drift, self._diffusivity, self._planar, tolerance)

    def _system(self, stretch: Stretch, top: int = 0) -> _BlockTridiagonal:
        drift = stretch.axes.T @ self._drift @ stretch.axes
        return _BlockTridiagonal(drift, stretch, self._planar, self._budget, top)

    def _moment_map(self, axes: Array) -> tuple[Array, Array]:
        """Return the slope (24, 6) and the offset of the moments as a function of ⟨nn⟩ − I/3.

        That alignment is given in `axes`. The steady equation for ⟨nn⟩ gives the only fourth
        moments that the stress needs.
        """
        case, axis, strain = self._case, self._axis, (self._gradient + self._gradient.T) / 2
        aligned, mass = axes @ _UNIT_TENSORS @ axes.T, np.eye(7)[6, :, None, None]
        turning = self._drift @ aligned
        turning = turning + turning.swapaxes(1, 2) - 6 * self._diffusivity * aligned
        fourth = turning / case.body.brownian_weights[axis] + mass * strain / 3
        tensors = spheroid_tensors(case, axis, strain, aligned, fourth, mass)
        rows = pack(self._axes @ tensors @ self._axes.T).reshape(7, -1).T
        return rows[:, :6], rows[:, 6]

    def moments(self) -> Iterator[Estimate[Moments]]:
        """Yield the moments at each degree. If the first stretch fails, go on in a better one."""
        if self._is_strain:
            rates, axes = np.linalg.eigh(self._drift + self._drift.T)
            exponents = rates / (4 * self._diffusivity)
            if exponents[2] > _LEAST_EXPONENT:
                slope, offset = self._moment_map(axes)
                exact = slope @ _boltzmann_alignment(exponents) + offset
                yield self._errors(0).estimate([exact], 0)
                return
        for reached in self._estimates(self._stretch, _RETRY_DEGREE):
            yield reached
        best = min(self._stretch.alternatives(self._drift, self._planar), key=self._trial_error)
        if not best.absorption:
            self._stretch = best
        for estimate in self._estimates(best, _HIGHEST_DEGREE):
            # The best of many may look good by accident at a lower degree.
            if estimate.degree >= _TRIAL_DEGREE and estimate.error <= reached.error:
                yield estimate
        raise BudgetExceeded(_HIGHEST)

    def _errors(self, stiffness: float) -> ErrorModel:
        condition = stiffness + _condition(self._case.body)
        return ErrorModel(self._case, self._budget.limits.tolerance, condition)

    def _trial_error(self, stretch: Stretch) -> float:
        """Return the error that a stretch leaves at the degree where stretches are compared."""
        *_, last = self._estimates(stretch, _TRIAL_DEGREE)
        return last.error

    def _alignments(self, stretch: Stretch, highest: int) -> Iterator[tuple[int, Array]]:
        """Yield each degree with its ⟨nn⟩ − I/3.

        An absorber depends on the cut-off, so with one each degree needs its own elimination.
        """
        if stretch.absorption:
            for degree in range(2 * _DEGREE_STEP, highest + 1, 2 * _DEGREE_STEP):
                yield degree, self._system(stretch, degree).reach(degree)
        else:
            system = self._system(stretch)
            for degree in range(_DEGREE_STEP, highest + 1, _DEGREE_STEP):
                yield degree, system.reach(degree)

    def _levels(self, stretch: Stretch, highest: int) -> Iterator[tuple[int, Array, Array | None]]:
        """Yield each degree, its moments, and the part of them that is extrapolated, if any."""
        slope, offset = self._moment_map(stretch.axes)
        # Where the noise is too weak to be solved for, ⟨nn⟩ is linear in it.
        shortfall = 1 - self._diffusivity / stretch.diffusivity
        noisier = self._alignments(replace(stretch, diffusivity=2 * stretch.diffusivity), highest)
        for degree, alignment in self._alignments(stretch, highest):
            if shortfall:
                bias = shortfall * slope @ (alignment - next(noisier)[1])
                yield degree, slope @ alignment + offset + bias, bias
            else:
                yield degree, slope @ alignment + offset, None

    def _estimates(self, stretch: Stretch, highest: int) -> Iterator[Estimate[Moments]]:
        """Yield the moments with their errors in one stretch, up to the `highest` degree."""
        errors = self._errors(stretch.stiffness)
        for levels in windows(self._levels(stretch, highest)):
            degree, _, bias = levels[-1]
            self._degree = degree
            # Thin layers at the equator of S can leave an error that falls only as 1/L.
            tail = degree / _DEGREE_STEP
            yield errors.estimate([moments for _, moments, _ in levels], degree, bias, tail)

    def densities(self, grid: Grid) -> Iterator[Estimate[Array]]:
        """Yield the density's cell averages and their errors, at ever finer resolution."""
        if self._axis == 0 and expected_degree(self._case) < BROAD_DEGREE:
            yield from Expansion(self._case, self._budget, keep=True).densities(grid)
        system, target = self._system(self._stretch), density_tolerance(self._budget.limits) / 4
        states = ((system.basis, state) for state in _finer_states(system, target))
        yield from axis_densities(states, self._lab_stretch, self._axis == 2, grid, self._budget)
        raise BudgetExceeded(_HIGHEST)

    @property
    def _lab_stretch(self) -> Array:
        """The matrix S that takes m to n in the user's axes."""
        return self._axes @ self._stretch.axes * self._stretch.factors

    def orientations(self) -> Iterator[Estimate[Series]]:
        """Yield the distribution at rising degrees, from that which the moments needed."""
        system = self._system(self._stretch)

        def levels() -> Iterator[Series]:
            first = max(self._degree - 2 * _DEGREE_STEP, _DEGREE_STEP)
            for degree in range(first, _HIGHEST_DEGREE + 1, 2 * _DEGREE_STEP):
                system.reach(degree)
                yield Series.of_axis(self._axis, self._lab_stretch, system.basis, system.state())
            raise BudgetExceeded(_HIGHEST)

        for earlier, last in windows(levels(), compared=1):
            yield last.compared_with(earlier)


def _finer_states(system: _BlockTridiagonal, target: float) -> Iterator[Array]:
    """Yield the states for successive quadratures of the density.

    Each of the first three is at a higher degree than the one before, raised until its change is
    within the target or a ceiling is reached. The third is repeated if it has met the target.
    """
    state = system.state()
    for ceiling in _RETRY_DEGREE, (_RETRY_DEGREE + _HIGHEST_DEGREE) // 2, _HIGHEST_DEGREE:
        change = np.inf
        while change > target and system.degree < ceiling:
            system.reach(system.degree + _DEGREE_STEP)
            earlier, state = state, system.state()
            # The harmonics are orthonormal, so this bounds the probability that moves.
            change = float(np.linalg.norm(state - np.pad(earlier, (0, len(state) - len(earlier)))))
        yield state
    while change <= target:
        yield state
