"""One steady state from start to finish: the moments, and then any distribution."""

import math
from dataclasses import replace

import numpy as np

from hpcsim.model import Array
from hpcsim.model.grid import Grid
from hpcsim.model.moments import Answer, Moments
from hpcsim.model.study import Case
from hpcsim.spectral.refinement import Budget, Refinement, not_converged, refine
from hpcsim.spectral.steady.spheroid import Spheroid, suits_spheroid
from hpcsim.spectral.steady.wigner import Expansion, density_tolerance

STEADY_STATE, DISTRIBUTION = not_converged("steady state"), not_converged("distribution")

_DENSITY_SHARE = 0.2  # of the budget
# Below this the response is linear to the last digit, and D might overflow.
_LEAST_PECLET = 1e-100


def solve(case: Case, budget: Budget, grid: Grid | None) -> Answer:
    if not 0 < case.peclet < math.inf:
        raise ValueError("A steady state needs a finite, positive Péclet number.")
    scale = np.repeat([1, min(case.peclet / _LEAST_PECLET, 1)], 12)
    if case.peclet < _LEAST_PECLET:
        case = replace(case, peclet=_LEAST_PECLET)
    limits = budget.limits
    budget.reserve = _DENSITY_SHARE if grid else 0.0
    route = (
        Spheroid(case, budget) if suits_spheroid(case.body) else Expansion(case, budget, bool(grid))
    )
    state, moments = refine(route.moments(), limits.tolerance), Moments.unknown()
    if state.value is not None:
        moments = Moments(scale * state.value.mean, scale * state.value.deviations)
    details = {"degree": state.degree, "converged": state.converged}
    warnings = state.warnings(STEADY_STATE)
    if grid is None:
        return Answer("solver", moments, {}, details, warnings)

    budget.reserve = 0.0
    cells = Refinement[Array](density_tolerance(limits), limit=state.limit)
    if state.value is not None:
        cells = refine(route.densities(grid), cells.tolerance)
    details["distribution_converged"] = cells.converged
    warnings += cells.warnings(DISTRIBUTION)
    return Answer("solver", moments, {}, details, warnings, _normalised(cells.value, grid))


def _normalised(density: Array | None, grid: Grid) -> Array:
    if density is None:
        return np.full(grid.shape, np.nan)
    # Where the density is nearly zero, the ripples of the cut-off can take it below.
    density = np.maximum(density, 0)
    return density / (density * grid.weights).sum()
