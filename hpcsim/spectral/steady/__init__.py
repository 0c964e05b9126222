"""The steady state of one particle: the solution of (flow + diffusion / Pe) x = 0 with x[0] = 1.

`solve_steady` chooses a route, and refines the moments and then any distribution.
`steady_seconds` forecasts its time. The routes are imported late, so that a forecast loads no
scipy.

- `spheroid` is the route for a body with a symmetry axis.
- `density` averages such a body's density over the cells of a grid.
- `wigner` is the route for any other body, and has the error estimates of both routes.
- `elimination` solves the large sparse systems of that route.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcsim.model.grid import Grid
from hpcsim.model.moments import Answer, Moments
from hpcsim.model.study import Case, SolverLimits
from hpcsim.spectral.frames import BodyFrame, LabFrame
from hpcsim.spectral.refinement import (
    Budget,
    Refinement,
    density_tolerance,
    not_converged,
    refine,
    with_distribution,
)

_STEADY_STATE = not_converged("steady state")

_DENSITY_SHARE = 0.2  # of the budget
# Below this the response is linear to the last digit, and D might overflow.
_LEAST_PECLET = 1e-100

# What setting up a degree takes, before the elimination can tell its own needs.
BYTES_PER_UNKNOWN = 2000
_LEAST_SECONDS = 0.004
_SECONDS_PER_CELL = 2e-6
_UNKNOWNS_IN_A_SECOND = 1.2e4


def solve_steady(
    case: Case, budget: Budget, grid: Grid | None = None, orientations: bool = False
) -> Answer:
    """Find the steady state, raising the degree until the tolerance is met or the budget ends.

    With `orientations` their distribution is found too, and with a `grid` also the density in its
    cells. The numbers are NaN if not even their leading digits were found.
    """
    from hpcsim.spectral.steady.spheroid import Spheroid, suits_spheroid
    from hpcsim.spectral.steady.wigner import Expansion

    if not 0 < case.peclet < math.inf:
        raise ValueError("A steady state needs a finite, positive Péclet number.")
    # Below the least Pe, the two stresses are constant and the two alignments are linear in Pe.
    scale = np.repeat([1, min(case.peclet / _LEAST_PECLET, 1)], 12)
    if case.peclet < _LEAST_PECLET:
        case = replace(case, peclet=_LEAST_PECLET)
    limits = budget.limits
    orientations = orientations or grid is not None
    budget.reserve = _DENSITY_SHARE if orientations else 0.0
    route: Spheroid | Expansion
    if suits_spheroid(case.body):
        route = Spheroid(case, budget)
    else:
        route = Expansion(case, budget, keep=orientations)
    state, moments = refine(route.moments(), limits.tolerance), Moments.unknown()
    if state.value is not None:
        moments = Moments(scale * state.value.mean, scale * state.value.deviations)
    details = {"degree": state.degree, "converged": state.converged}
    warnings = state.warnings(_STEADY_STATE)
    found = Answer("solver", moments, {}, details, warnings)
    if not orientations:
        return found

    budget.reserve = 0.0
    cells = series = Refinement[Any](density_tolerance(limits), limit=state.limit)
    if state.value is not None:
        if grid is not None:
            cells = refine(route.densities(grid), cells.tolerance)
        series = refine(route.orientations(), series.tolerance)
    return with_distribution(found, series, cells, grid)


def strength(case: Case) -> float:
    """Return Pe times the strain rate √(2 E:E), which is 1 in simple shear."""
    return case.peclet * math.sqrt(2) * float(np.linalg.norm(case.flow.strain))


def alignment(case: Case) -> float:
    """Return the rate at which the strain turns the particle, over its slowest diffusion."""
    return strength(case) * float(abs(case.body.bretherton).max() * case.body.resistance.max())


def expected_degree(case: Case) -> float:
    """Estimate the degree that resolves the steady density without a stretch."""
    aligning, flow = alignment(case), case.flow
    # The peak's width goes as √D near a stable orientation, and as ∛D in shear.
    if np.linalg.norm(flow.spin) < 0.49 * math.sqrt(2) * np.linalg.norm(flow.strain):
        return 8 + 2 * math.sqrt(aligning)
    # A spheroid's peak is never narrower than 1/λ, but chaos leaves layers that thin with Pe.
    layers = math.sqrt(BodyFrame(case.body).asymmetry * aligning) / 3
    return 8 + min(3 * aligning ** (1 / 3), 8 * case.body.aspect_ratio + layers)


def steady_seconds(case: Case, limits: SolverLimits, grid: Grid | None = None) -> float:
    """Estimate the time that `solve_steady` takes on one core; infinite if beyond its limit.

    It only informs the user and shares out work. `python -m benchmarks solver_errors` holds it
    against the true time.
    """
    body, symmetry = BodyFrame(case.body), LabFrame.for_flow(case.flow).symmetry
    seconds = _LEAST_SECONDS + (_SECONDS_PER_CELL * math.prod(grid.shape) if grid else 0)
    if body.is_spheroid:
        return seconds
    digits = math.log(min(limits.tolerance, 0.01)) / math.log(SolverLimits.tolerance)
    degree = min(expected_degree(case) * math.sqrt(digits), 1e6)
    lab_orders = 1 if symmetry.any_turn_z else degree
    body_orders = body.max_order(math.ceil(degree), strength(case)) + 2
    half_turns = sum([symmetry.half_turn_y, symmetry.half_turn_z])
    unknowns = degree * lab_orders * body_orders / 2 ** (1 + half_turns)
    seconds += (unknowns / _UNKNOWNS_IN_A_SECOND) ** 1.5
    return seconds if seconds <= limits.max_time else math.inf
