"""One case from start to finish: when to stop, and what to tell the user."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.flow import Flow
from hpcsim.physics.grid import Grid
from hpcsim.physics.rheology import AVERAGED, rheology
from hpcsim.spectral.accuracy import COMPARED, DENSITY_SLACK, Accuracy, density_error
from hpcsim.spectral.ladder import BudgetExceeded, Ladder, cost_exponent, expected_degree
from hpcsim.spectral.old_frames import BodyFrame, LabFrame
from hpcsim.study import Case, SolverLimits

# Above this error the peak is unresolved, and the changes no longer bound the error.
_MEANINGLESS = 0.1
_MEANINGLESS_DENSITY = 0.5
# The share of the time after which a case that is still meaningless may be given up.
_PATIENCE = 0.03
_ADVICE = "Raise that limit, loosen solver.tolerance, or use the walkers."


@dataclass(frozen=True)
class Solution:
    """A steady state. Its numbers are NaN if not even their leading digits were found."""

    averages: Array  # in the order of `physics.rheology.AVERAGED`
    errors: dict[str, Array]  # of each quantity that `physics.rheology.rheology` returns
    degree: int
    converged: bool  # of the averages
    warnings: tuple[str, ...]
    density: Array | None  # cell averages on the grid, if one was given
    density_converged: bool


def estimated_cost(case: Case, flow: Flow) -> float:
    """A number that ranks cases by the time they take."""
    lab, body = LabFrame.for_flow(flow), BodyFrame(case.shape)
    degree = expected_degree(case, lab)
    return 1 + (degree / 20) ** cost_exponent(lab, body)


def solve_case(
    case: Case,
    flow: Flow,
    limits: SolverLimits,
    grid: Grid | None = None,
    poll: Callable[[], None] = lambda: None,
) -> Solution:
    """Raise the degree until the tolerance is met or a budget ends.

    `poll` is called several times a second, and may raise to interrupt.
    """
    if not 0 < case.peclet < math.inf:
        raise ValueError("A steady state needs a finite, positive Péclet number.")
    ladder = Ladder(case, flow, limits, grid, poll)
    accuracy, limit, density_limit = None, "", ""
    # Unresolved degrees may overflow. That shows as an infinite error.
    with np.errstate(all="ignore"):
        while True:
            with_density = grid is not None and not density_limit
            if accuracy and accuracy.is_settled(limits.tolerance):
                if not with_density or _density_error(ladder, grid) <= _density_target(limits):
                    break
            elif accuracy and _is_hopeless(ladder, accuracy, limits):
                limit = ladder.time_limit
                break
            try:
                ladder.climb(with_density)
            except BudgetExceeded as exceeded:
                if not with_density:
                    limit = str(exceeded)
                    break
                # The averages alone take less memory and time, and may still fit.
                density_limit = str(exceeded)
            if len(ladder.averages) > COMPARED:
                accuracy = Accuracy(case, flow, ladder.averages)
        converged = accuracy is not None and accuracy.meets(limits.tolerance)
        warnings: tuple[str, ...] = ()
        if not converged:
            warnings = (_shortfall(ladder.degree, accuracy, limits, limit),)
    if accuracy and (converged or accuracy.overall_error <= _MEANINGLESS):
        averages, errors = ladder.averages[-1], accuracy.errors
    else:
        averages = np.full(len(AVERAGED), np.nan)
        errors = rheology(case.shape, flow, case.peclet, averages)
        ladder.densities.clear()
    density, density_warnings = _final_density(ladder, grid, limits, density_limit or limit)
    resolved = density is not None and not density_warnings
    warnings += density_warnings
    return Solution(averages, errors, ladder.degree, converged, warnings, density, resolved)


def _is_hopeless(ladder: Ladder, accuracy: Accuracy, limits: SolverLimits) -> bool:
    """Whether the time is too short even if the error fell from now on as a Gaussian's spectrum."""
    error = accuracy.overall_error
    if ladder.spent < _PATIENCE or error <= _MEANINGLESS:
        return False
    # The error can stay large until the peak is resolved, and then drop at once.
    if ladder.degree * ladder.headroom > 2 * ladder.expected_degree:
        return False
    return min(error, 0.5) ** ladder.headroom**2 > limits.tolerance


def _shortfall(degree: int, accuracy: Accuracy | None, limits: SolverLimits, limit: str) -> str:
    goal = f"Not converged: solver.tolerance ({limits.tolerance:g}) is out of reach"
    if accuracy is None:
        return f"{goal} within {limit}, which allows too few degrees for a result. {_ADVICE}"
    reached = (
        f"At degree {degree} the error is about {accuracy.viscosity_error:.1g} in the viscosity "
        f"(relative) and {accuracy.moment_error:.1g} in the second moments"
    )
    if accuracy.overall_error > _MEANINGLESS:
        reached += ", too large to report any value"
    if not limit:
        return f"{goal} because of rounding errors. {reached}. Loosen it, or use the walkers."
    return f"{goal} within {limit}. {reached}. {_ADVICE}"


def _density_target(limits: SolverLimits) -> float:
    return max(DENSITY_SLACK * limits.tolerance, 1e-10)


def _density_error(ladder: Ladder, grid: Grid | None) -> float:
    if grid is None or len(ladder.densities) <= COMPARED:
        return math.inf
    return density_error(ladder.densities, grid.weights)


def _final_density(
    ladder: Ladder, grid: Grid | None, limits: SolverLimits, limit: str
) -> tuple[Array | None, tuple[str, ...]]:
    if grid is None:
        return None, ()
    error, limit = _density_error(ladder, grid), limit or "the precision of the arithmetic"
    if not error < _MEANINGLESS_DENSITY:
        warning = f"No distribution: it cannot be resolved within {limit}. {_ADVICE}"
        return np.full(grid.shape, np.nan), (warning,)
    # Where the density is nearly zero, the ripples of the cut-off can take it below.
    density = np.maximum(ladder.densities[-1], 0)
    density /= (density * grid.weights).sum()
    if error <= _density_target(limits):
        return density, ()
    return density, (
        f"The distribution is not converged within {limit}: at degree {ladder.density_degree} "
        f"its relative error is about {error:.1g}. {_ADVICE}",
    )
