"""Solving at rising degrees, within a budget of time and memory."""

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.flow import Flow
from hpcsim.physics.grid import Grid
from hpcsim.spectral.accuracy import COMPARED
from hpcsim.spectral.averages import STRESS_DEGREE, averages
from hpcsim.spectral.density import cell_densities, density_memory
from hpcsim.spectral.elimination import Elimination
from hpcsim.spectral.equations import Equations
from hpcsim.spectral.old_frames import BodyFrame, LabFrame
from hpcsim.study import Case, SolverLimits

_FIRST_DEGREE = 8
# Bytes that setting up a degree takes, before the elimination can tell its own needs.
_BYTES_PER_UNKNOWN = 2000
# Timings shorter than this, in seconds, say more about the machine than about the next degree.
_TELLING_TIME = 0.2


class BudgetExceeded(Exception):
    """The next degree does not fit. The argument names the limit, for the user."""


def expected_degree(case: Case, lab: LabFrame) -> float:
    """Roughly the degree that resolves the density's peak."""
    shape = case.shape
    alignment = lab.strain_rate * abs(shape.coupling).max() / shape.diffusivity(case.peclet).min()
    if not alignment:
        return _FIRST_DEGREE
    # Near a stable orientation the width goes as √D. In shear it is 1/λ or, if larger, ∛D.
    spin = np.linalg.norm(lab.spin)
    if spin < 0.49 * lab.strain_rate:
        return _FIRST_DEGREE + 2 * math.sqrt(alignment)
    return _FIRST_DEGREE + min(3 * alignment ** (1 / 3), 8 * case.lam)


def cost_exponent(lab: LabFrame, body: BodyFrame) -> float:
    """p in cost ∝ degreeᵖ. The unknowns fill a lattice of one, two or three dimensions."""
    return (5.5, 2.5, 1.0)[lab.symmetry.any_turn_z + body.is_spheroid]


class Ladder:
    """The results at the last few degrees of one case."""

    def __init__(
        self,
        case: Case,
        flow: Flow,
        limits: SolverLimits,
        grid: Grid | None,
        poll: Callable[[], None],
    ) -> None:
        self._case, self._flow, self._limits, self._grid = case, flow, limits, grid
        self._outer_poll = poll
        self._began = time.monotonic()
        self._lab, self._body = LabFrame.for_flow(flow), BodyFrame(case.shape)
        self._is_cheap = self._body.is_spheroid or self._lab.symmetry.any_turn_z
        self._seconds_per_work = self._density_seconds = 0.0
        self.expected_degree = expected_degree(case, self._lab)
        self.degree = self.density_degree = 0
        self.averages: deque[Array] = deque(maxlen=COMPARED + 1)
        self.densities: deque[Array] = deque(maxlen=COMPARED + 1)

    @property
    def time_limit(self) -> str:
        return f"solver.max_time ({self._limits.max_time:g} s)"

    @property
    def _memory_limit(self) -> str:
        return f"solver.max_memory ({self._limits.max_memory / 1e9:g} GB)"

    @property
    def spent(self) -> float:
        """The share of the time that has been used."""
        return (time.monotonic() - self._began) / self._limits.max_time

    @property
    def headroom(self) -> float:
        """The factor by which the remaining time could raise the degree."""
        return self.spent ** (-1 / cost_exponent(self._lab, self._body))

    def _poll(self) -> None:
        self._outer_poll()
        if self.spent > 1:
            raise BudgetExceeded(self.time_limit)

    def _next_degree(self) -> int:
        if self.degree:
            wanted = self.degree * (1.25 if self._is_cheap else 1.12)
        else:
            # Low degrees cost little but their overhead, which for a spheroid is most of the cost.
            wanted = min(self.expected_degree / 2, 40 if self._is_cheap else 16)
        return 2 * math.ceil(max(wanted, _FIRST_DEGREE) / 2)

    def _check_budget(self, plan: Elimination, degree: int, grid: Grid | None) -> None:
        memory, seconds = plan.memory(grid is not None), plan.work * self._seconds_per_work
        if grid is not None:
            memory += density_memory(degree, grid)
            if self._density_seconds > _TELLING_TIME:
                seconds += self._density_seconds * (degree / self.density_degree) ** 3
        if memory > self._limits.max_memory:
            raise BudgetExceeded(self._memory_limit)
        if self.spent + seconds / self._limits.max_time > 1:
            raise BudgetExceeded(self.time_limit)

    def climb(self, with_density: bool) -> None:
        """Solve at the next degree, or raise `BudgetExceeded` and leave the results as they are."""
        degree, grid = self._next_degree(), self._grid if with_density else None
        equations = Equations(self._lab, self._body, self._case.peclet, degree)
        if _BYTES_PER_UNKNOWN * equations.size(degree) > self._limits.max_memory:
            raise BudgetExceeded(self._memory_limit)
        plan = Elimination(
            equations.matrix(self._poll),
            *equations.lattice(),
            equations.size(STRESS_DEGREE),
            self._poll,
        )
        self._check_budget(plan, degree, grid)
        began = time.monotonic()
        solution = plan.solve(grid is not None, self._poll)
        solved = time.monotonic()
        if solved - began > _TELLING_TIME:
            self._seconds_per_work = (solved - began) / plan.work
        del plan
        if grid is not None:
            self.densities.append(cell_densities(equations, solution, grid, self._poll))
            self._density_seconds, self.density_degree = time.monotonic() - solved, degree
        self.averages.append(averages(equations, solution, self._flow))
        self.degree = degree
