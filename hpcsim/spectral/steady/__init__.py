"""The steady state of one particle."""

import numpy as np

from hpcsim.moments import ISOTROPIC, Answer, Moments
from hpcsim.physics.grid import Grid
from hpcsim.spectral.basis import Poll, carry_on
from hpcsim.spectral.solver import estimated_cost, solve_case
from hpcsim.study import Case, SolverLimits


def steady_seconds(case: Case, limits: SolverLimits) -> float:
    """Roughly the time that `solve_steady` takes on one core; infinite if it would give up."""
    return 0.05 * estimated_cost(case, case.flow)


def solve_steady(
    case: Case, limits: SolverLimits, grid: Grid | None = None, poll: Poll = carry_on
) -> Answer:
    solution = solve_case(case, case.flow, limits, grid, poll)
    stresslet, short, long = np.split(solution.averages, 3)
    short, long = short - ISOTROPIC, long - ISOTROPIC
    b1, b2, b3 = case.shape.brownian_weights / case.peclet
    mean = np.concatenate([stresslet, (b1 - b2) * short + (b3 - b2) * long, short, long])
    moments = Moments(mean, np.diag(mean * float(solution.errors["n3n3"].max())))
    details = {"degree": solution.degree, "converged": solution.converged}
    if grid:
        details["distribution_converged"] = solution.density_converged
    return Answer("solver", moments, {}, details, solution.warnings, solution.density)
