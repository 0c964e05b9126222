"""The steady state of one particle. Asking for its cost imports no scipy."""

from hpcsim.model.grid import Grid
from hpcsim.model.moments import Answer
from hpcsim.model.study import Case
from hpcsim.spectral.budget import Budget
from hpcsim.spectral.steady.cost import steady_seconds

__all__ = ["solve_steady", "steady_seconds"]


def solve_steady(case: Case, budget: Budget, grid: Grid | None = None) -> Answer:
    """Find the steady state, raising the degree until the tolerance is met or the budget ends.

    The numbers are NaN if not even their leading digits were found.
    """
    from hpcsim.spectral.steady.solver import solve

    return solve(case, budget, grid)
