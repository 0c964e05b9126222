"""Any body, expanded in Wigner's functions up to rising degrees."""

import math
from collections import deque
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from hpcsim.model import Array
from hpcsim.model.grid import Grid
from hpcsim.model.moments import Moments
from hpcsim.model.study import Case
from hpcsim.spectral.budget import MAX_MEMORY, MAX_TIME, Budget, BudgetExceeded
from hpcsim.spectral.frames import BodyFrame, LabFrame
from hpcsim.spectral.layout import Pattern
from hpcsim.spectral.operators import STRESS_DEGREE, Operators
from hpcsim.spectral.refinement import COMPARED, MEANINGLESS, Estimate, windows
from hpcsim.spectral.steady.accuracy import ErrorModel, density_error
from hpcsim.spectral.steady.cost import BYTES_PER_UNKNOWN, alignment, expected_degree, strength
from hpcsim.spectral.steady.elimination import Elimination
from hpcsim.spectral.steady.series import cell_densities, density_memory, density_terms

# The share of the budget after which a case that is still unresolved may be given up.
_PATIENCE = 0.03

_plans: WeakKeyDictionary[Pattern, Elimination] = WeakKeyDictionary()


class Expansion:
    """With `keep`, the last degrees' whole states are kept for `densities`, while they fit."""

    def __init__(self, case: Case, budget: Budget, keep: bool) -> None:
        self._case, self._budget, self._keep = case, budget, keep
        self._lab, body = LabFrame.for_flow(case.flow), BodyFrame(case.body)
        # p in cost ∝ degreeᵖ. The unknowns fill a lattice of three, two or one dimensions.
        self._exponent = (5.5, 2.5, 1.0)[self._lab.symmetry.any_turn_z + body.is_spheroid]
        self._expected = expected_degree(case)
        self._states: deque[tuple[int, Array]] = deque(maxlen=COMPARED + 1)
        self._degree = 0

    def moments(self) -> Iterator[Estimate[Moments]]:
        """The moments at each degree in turn."""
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
        """The cell averages at the degrees that were kept, and then at higher ones."""

        def levels() -> Iterator[Array]:
            while self._states or self._keep:
                if not self._states:
                    self._solve_next()
                    continue
                degree, state = self._states.popleft()
                self._budget.require(memory=density_memory(degree, grid))
                operators = self._operators(degree)
                self._budget.spend("series term", density_terms(operators, grid))
                yield cell_densities(operators, state, grid, self._budget.poll)
            raise BudgetExceeded(MAX_MEMORY)

        for results in windows(levels()):
            yield Estimate(results[-1], density_error(results, grid.weights))

    def _following(self, degree: int) -> int:
        """All cases go through the same degrees, and so share their operators and plans."""
        return 2 * math.ceil(degree * (1.12 if self._exponent > 3 else 1.25) / 2)

    def _next_degree(self) -> int:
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
        """The state at the next degree, or at least its first unknowns."""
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
        return state

    def _is_hopeless(self, error: float) -> bool:
        """Whether the budget is too small even if the error now fell as a Gaussian's spectrum."""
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
    layout, pattern = operators.layout, operators.pattern
    if pattern not in _plans:
        reach, last = np.array([2, operators.lab.reach, 2]), layout.size(STRESS_DEGREE)
        _plans[pattern] = Elimination(pattern.places, layout.lattice, reach, last, budget.poll)
    return _plans[pattern]
