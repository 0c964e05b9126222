"""The steady state of any body, expanded in Wigner's functions, and the errors of steady states.

`Expansion` solves the equations of `operators` at rising degrees, each by its own sparse
elimination. The moments follow from the unknowns up to degree 4. The density is

    P(R) = Σ_l (2l + 1) tr(Mˡ† Dˡ(R)) / 8π²,

and is averaged exactly over the cells of a grid.

`ErrorModel` gives the results of both steady routes their errors, from the changes over the last
degrees and from rounding. An `_err` is a cautious estimate, and neither a bound nor a standard
deviation.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from hpcsim.model import Array
from hpcsim.model.flow import Flow
from hpcsim.model.grid import UNIFORM_DENSITY, Grid
from hpcsim.model.jeffery import pack, unpack
from hpcsim.model.moments import (
    BROWNIAN,
    HYDRODYNAMIC,
    LONG_AXIS,
    MOMENT_COUNT,
    SHORT_AXIS,
    Moments,
)
from hpcsim.model.study import Case
from hpcsim.spectral.basis import Complex, Integers, real_product, rotate, x_eigenvectors
from hpcsim.spectral.frames import UNIT_GRADIENTS, BodyFrame, LabFrame
from hpcsim.spectral.harmonics import Series, euler_angles
from hpcsim.spectral.operators import STRESS_DEGREE, Operators, Pattern
from hpcsim.spectral.refinement import (
    COMPARED,
    MAX_MEMORY,
    MAX_TIME,
    MEANINGLESS,
    WEIGHTS,
    Budget,
    BudgetExceeded,
    Estimate,
    changes,
    windows,
)
from hpcsim.spectral.steady import BYTES_PER_UNKNOWN, alignment, expected_degree, strength
from hpcsim.spectral.steady.elimination import Elimination

# The share of the budget after which a case that is still unresolved may be given up.
_PATIENCE = 0.03

_plans: WeakKeyDictionary[Pattern, Elimination] = WeakKeyDictionary()


class Expansion:
    """The route that solves for any body's steady state at ever higher degrees.

    With `keep`, the last degrees' whole states are kept for `densities` and `orientations`, while
    they fit in memory.
    """

    def __init__(self, case: Case, budget: Budget, keep: bool) -> None:
        self._case, self._budget, self._keep = case, budget, keep
        self._lab, body = LabFrame.for_flow(case.flow), BodyFrame(case.body)
        # p in cost ∝ degreeᵖ. The unknowns fill a lattice of three, two or one dimensions.
        dimensions = 3 - sum([self._lab.symmetry.any_turn_z, body.is_spheroid])
        self._exponent = {3: 5.5, 2: 2.5, 1: 1.0}[dimensions]
        self._expected = expected_degree(case)
        self._states: deque[tuple[int, Array]] = deque(maxlen=COMPARED + 1)
        self._last_two: deque[tuple[int, Array]] = deque(maxlen=2)  # `densities` empties the other
        self._degree = 0

    def moments(self) -> Iterator[Estimate[Moments]]:
        """Yield the moments and their errors at each degree in turn."""
        case = self._case
        errors = ErrorModel(case, self._budget.limits.tolerance, alignment(case), is_spectral=True)
        to_moments = self._operators(STRESS_DEGREE).moment_map(case.flow.gradient, case.peclet)

        def levels() -> Iterator[Array]:
            while True:
                yield to_moments @ self._solve_next()[: to_moments.shape[1]]

        for results in windows(levels()):
            estimate = errors.estimate(results, self._degree)
            yield estimate
            if self._is_hopeless(estimate.error):
                raise BudgetExceeded(MAX_TIME)

    def densities(self, grid: Grid) -> Iterator[Estimate[Array]]:
        """Yield the density's cell averages at the kept degrees, and then at higher ones."""

        def levels() -> Iterator[Array]:
            while self._states or self._keep:
                if not self._states:
                    self._solve_next()
                    continue
                degree, state = self._states.popleft()
                yield cell_densities(self._operators(degree), state, grid, self._budget)
            raise BudgetExceeded(MAX_MEMORY)

        for results in windows(levels()):
            yield Estimate(results[-1], density_error(results, grid.weights))

    def orientations(self) -> Iterator[Estimate[Series]]:
        """Yield the distribution at the last degree that was solved, and then at higher ones."""

        def levels() -> Iterator[Series]:
            for degree, state in list(self._last_two):
                yield Series.of_state(self._operators(degree), state)
            while self._keep:
                self._solve_next()
                if self._keep:
                    yield Series.of_state(self._operators(self._degree), self._last_two[-1][1])
            raise BudgetExceeded(MAX_MEMORY)

        for earlier, last in windows(levels(), compared=1):
            yield last.compared_with(earlier)

    def _following(self, degree: int) -> int:
        """Return the degree that follows this one.

        All cases go through the same degrees, and so share their operators and plans.
        """
        return 2 * math.ceil(degree * (1.12 if self._exponent > 3 else 1.25) / 2)

    def _next_degree(self) -> int:
        """Return the degree to solve next. The first is at most about half the expected one."""
        if self._degree:
            return self._following(self._degree)
        degree, wanted = STRESS_DEGREE, min(self._expected / 2, 16 if self._exponent > 3 else 40)
        while self._following(degree) <= wanted:
            degree = self._following(degree)
        return degree

    def _operators(self, degree: int) -> Operators:
        return Operators(
            self._case.body, self._lab, degree, self._budget.poll, strength(self._case)
        )

    def _solve_next(self) -> Array:
        """Solve at the next degree, and return the state or at least its first unknowns."""
        case, budget = self._case, self._budget
        operators = self._operators(self._next_degree())
        budget.require(memory=BYTES_PER_UNKNOWN * operators.size)
        plan = _plan(operators, budget)
        budget.require(memory=plan.memory(False))
        budget.spend("matrix entry", len(operators.pattern.places[0]))
        budget.spend("elimination", plan.work)
        # The moments alone take less memory than the whole state.
        self._keep = self._keep and plan.memory(True) <= budget.limits.max_memory
        gradient = case.flow.gradient
        values = operators.entries(gradient, 1 / case.peclet, operators.absorption(gradient))
        state = plan.solve(values, self._keep, budget.poll)
        self._degree = operators.degree
        if self._keep:
            self._states.append((self._degree, state))
            self._last_two.append((self._degree, state))
        return state

    def _is_hopeless(self, error: float) -> bool:
        """Tell whether the budget is too small even if the error now fell like a Gaussian."""
        spent = self._budget.work_spent / self._budget.work_allowed
        if spent < _PATIENCE or error <= MEANINGLESS:
            return False
        # The factor by which the remaining work could raise the degree.
        headroom = spent ** (-1 / self._exponent)
        # The error can stay large until the peak is resolved, and then drop at once.
        if self._degree * headroom > 2 * self._expected:
            return False
        return min(error, 0.5) ** headroom**2 > self._budget.limits.tolerance


def _plan(operators: Operators, budget: Budget) -> Elimination:
    """Return the plan of the elimination, which all cases with this pattern share."""
    layout, pattern = operators.layout, operators.pattern
    if pattern not in _plans:
        reach, last = np.array([2, operators.lab.reach, 2]), layout.size(STRESS_DEGREE)
        _plans[pattern] = Elimination(pattern.places, layout.lattice, reach, last, budget.poll)
    return _plans[pattern]


_WAVES_AT_ONCE = 32


def _mean_waves(orders: Integers, edges: Array) -> Complex:
    """Average exp(−i order x) over each cell. The result has the shape (order, cell)."""
    phases = np.outer(orders, edges[1:] + edges[:-1]) / 2
    return np.exp(-1j * phases) * np.sinc(np.outer(orders, np.diff(edges)) / (2 * np.pi))


def _mean_polar_waves(orders: Integers, cos_edges: Array) -> Complex:
    """Average exp(−i order θ) over cos θ in each cell."""
    edges = np.arccos(cos_edges)
    times_sine = (_mean_waves(orders - 1, edges) - _mean_waves(orders + 1, edges)) / 2j
    return times_sine * -np.diff(edges) / np.diff(cos_edges)


def _density_memory(degree: int, grid: Grid) -> float:
    """Estimate the bytes that `cell_densities` needs, with the results it is compared with."""
    phi, cos_theta, psi = grid.shape
    return (
        16.0 * phi * psi * (degree + _WAVES_AT_ONCE + 4 * cos_theta) + 24.0 * (2 * degree + 1) ** 2
    )


def _density_terms(operators: Operators, grid: Grid) -> float:
    """Count the products that `cell_densities` sums."""
    phi, _, psi = grid.shape
    columns = operators.layout.body.counts
    degrees = np.arange(len(columns))
    return float((degrees * columns * (2 * degrees * (phi + psi) + phi * psi)).sum())


def cell_densities(operators: Operators, solution: Array, grid: Grid, budget: Budget) -> Array:
    """Average the density over each cell of a grid in the user's frames.

    Dˡ_mn = Σ_k V_mk V_nk exp(−i (mφ + kθ + nψ)), so the density is a Fourier series in all three
    angles. It is real, so the terms with k ≥ 0 suffice.
    """
    top, poll = operators.degree, budget.poll
    budget.require(memory=_density_memory(top, grid))
    budget.spend("series term", _density_terms(operators, grid))
    orders = np.arange(-top, top + 1)
    phi_waves, psi_waves = _mean_waves(orders, grid.phi_edges), _mean_waves(orders, grid.psi_edges)
    lab_angles, body_angles = euler_angles(operators.lab.axes), euler_angles(operators.frame.axes)
    series = np.zeros((top + 1, grid.shape[0], grid.shape[2]), complex)
    for degree in np.unique(operators.layout.lattice[0]).tolist():
        factors = operators.layout.moments(solution, degree)
        vectors = x_eigenvectors(degree)
        poll()
        lab = (2 * degree + 1) * rotate(vectors, lab_angles, factors[0]).conj()
        body = rotate(vectors, body_angles, factors[1])
        window = slice(top - degree, top + degree + 1)
        lab_waves = (phi_waves[window, :, None] * lab[:, None, :]).reshape(len(lab), -1)
        body_waves = (body[:, :, None] * psi_waves[window, None, :]).reshape(len(lab), -1)
        for k in range(0, degree + 1, _WAVES_AT_ONCE):
            poll()
            rows = vectors[:, degree + k : degree + k + _WAVES_AT_ONCE].T
            left = real_product(rows, lab_waves).reshape(len(rows), grid.shape[0], -1)
            right = real_product(rows, body_waves).reshape(len(rows), -1, grid.shape[2])
            series[k : k + len(rows)] += left @ right
    polar_waves = _mean_polar_waves(orders[top:], grid.cos_theta_edges)
    polar_waves[1:] *= 2
    return UNIFORM_DENSITY * np.array(
        [(polar_waves.T @ layer).real for layer in series.swapaxes(0, 1)]
    )


# `python -m benchmarks solver_errors` holds the following constants against the true errors.
# While the peak is barely resolved, results creep, and their changes understate the error. So
# changes of this size count twice, and larger ones up to three times.
_BARELY_RESOLVED = 2e-3
# The least relative error of each of the four tensors, per unit of the largest change in any
# quantity. One quantity can pass through an extremum in the degree while the others still change.
_SENSITIVITY = np.repeat([0.2, 3, 1, 1], 6)

# What converges more slowly than the viscosity may be off by these multiples of the tolerance.
_MOMENT_SLACK = 10
_NORMAL_STRESS_SLACK = 100

_EPSILON = float(np.finfo(float).eps)
_DIRECTIONS = pack(UNIT_GRADIENTS[3:])
# The rows of `_quantities`.
_VISCOSITIES, _NORMAL, _STRESS, _AXES = slice(0, 2), slice(2, 4), slice(4, 10), slice(10, 28)


@lru_cache(maxsize=64)
def _quantities(flow: Flow) -> Array:
    """Build the matrix from the moments to eta, eta_total, n1, n2, the stress and the ⟨nⁱnⁱ⟩."""
    unit = np.eye(MOMENT_COUNT)
    stress, short, long = unit[HYDRODYNAMIC] + unit[BROWNIAN], unit[SHORT_AXIS], unit[LONG_AXIS]
    viscosity = np.nan_to_num(flow.viscosity(unpack(np.eye(6))))
    viscosities = viscosity @ unit[HYDRODYNAMIC], viscosity @ stress
    return np.vstack(
        [*viscosities, -np.diff(stress[:3], axis=0), stress, short, long, short + long]
    )


def _scales(values: Array) -> Array:
    """Return the error that each of the `_quantities` may have, per unit of the tolerance."""
    stress = values[_STRESS].max()
    scales = np.full(len(values), float(_MOMENT_SLACK))
    scales[_VISCOSITIES] = values[_VISCOSITIES]
    # Symmetry can make both normal stress differences vanish.
    scales[_NORMAL] = _NORMAL_STRESS_SLACK * max(*values[_NORMAL], 1e-5 * stress)
    scales[_STRESS] *= stress
    return np.where(scales, scales, 1)


class ErrorModel:
    """The estimator of the truncation and rounding errors of one case's steady moments.

    `condition` is the factor by which the route magnifies rounding errors. With `is_spectral`,
    the older results count for less when all changes shrink quickly.
    """

    def __init__(
        self, case: Case, tolerance: float, condition: float, is_spectral: bool = False
    ) -> None:
        self._quantities, self._tolerance = _quantities(case.flow), tolerance
        self._is_spectral = is_spectral
        body, rate = case.body, float(np.linalg.norm(case.flow.strain))
        turning = rate * abs(body.bretherton).max()
        # A weak alignment keeps its digits, unless its cause is a small part of the flow.
        weakness = np.linalg.norm(case.flow.gradient) / turning if turning else 0.0
        # Rounding errors of the hydrodynamic stress, the Brownian stress and the two alignments.
        self._relative = _EPSILON * (1024 + condition + np.array([0, 4, 4, 4]) * weakness)
        self._absolute = np.array([32 * _EPSILON * rate * body.isotropic_viscosity, 0, 0, 0])

    def estimate(
        self, results: Sequence[Array], degree: int, bias: Array | None = None, tail: float = 0.0
    ) -> Estimate[Moments]:
        """Give errors to the last of some results at rising degrees.

        A lone result is exact but for rounding. `bias` is a further deviation that no degree
        removes. The error may be `tail` times the last change.
        """
        mean = results[-1]
        floors = self._rounding(mean) if bias is None else np.vstack([self._rounding(mean), bias])
        values, rounding = abs(self._quantities @ mean), self._norms(floors)
        results = results if len(results) > 1 else [mean] * (COMPARED + 1)
        moves = self._truncation(results, rounding, values[0] or 1, tail)
        truncation = self._norms(moves)
        errors, scales = np.hypot(truncation, rounding), _scales(values)
        relative = errors / scales
        at_rounding = (rounding > 0.9 * self._tolerance * scales) & (truncation <= rounding)
        is_final = bool(((relative <= self._tolerance) | at_rounding).all())
        # A stress component that is as good as rounding allows is no reason to call it a failure.
        stresses = slice(_NORMAL.start, _STRESS.stop)
        relative[stresses] *= np.where(at_rounding[stresses], 0, 1)
        if errors[_AXES].max() > MEANINGLESS:
            relative[_AXES] = errors[_AXES]
        moments = Moments(mean, np.concatenate([moves, floors]))
        error = float(relative.max())
        return Estimate(moments, math.inf if math.isnan(error) else error, degree, is_final)

    def _norms(self, deviations: Array) -> Array:
        """Add up deviations in quadrature, for each of the `_quantities`."""
        return np.sqrt(np.square(deviations @ self._quantities.T).sum(axis=0))

    def _rounding(self, mean: Array) -> Array:
        """Return the deviations from rounding, one in each direction of a tensor.

        They may be the same at every degree, so comparing degrees would not show them.
        """
        sizes = self._relative * abs(mean).reshape(4, 6).max(axis=1) + self._absolute
        return (sizes[:, None] * _DIRECTIONS[:, None, :]).reshape(-1, MOMENT_COUNT)

    def _truncation(
        self, results: Sequence[Array], rounding: Array, eta: float, tail: float
    ) -> Array:
        """Return the deviations that a higher degree would remove."""
        moved = abs((np.array(results[:-1]) - results[-1]) @ self._quantities.T)
        moved[moved <= rounding] = 0
        sizes = np.maximum(moved[:, 0] / eta, moved[:, _AXES].max(axis=1))
        weights = np.maximum(WEIGHTS, [0, tail / 4, tail])
        if self._is_spectral:
            shrinking = np.nan_to_num(sizes[1:] / sizes[:-1]).max()
            weights = weights * min(2 * shrinking, 1) ** np.arange(COMPARED - 1, -1, -1)
        largest = (weights * sizes).max()
        margin = 1 + min(largest / _BARELY_RESOLVED, 2)
        least = largest * _SENSITIVITY * results[-1]
        return margin * np.concatenate([changes(results, weights), least[None]])


def density_error(results: Sequence[Array], cells: Array) -> float:
    """Estimate the error of the last of some densities, given the sizes of the `cells`.

    It is the larger of the misplaced probability and the worst cell's error relative to the
    peak.
    """
    errors = abs(changes(results)).max(axis=0)
    return float(np.maximum((errors * cells).sum(), errors.max() / results[-1].max()))
