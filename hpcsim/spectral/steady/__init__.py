"""Rough estimates of the degree and the time that a steady state needs.

The steady state of one particle. Asking for its cost imports no scipy.
"""

import math

import numpy as np

from hpcsim.model.grid import Grid
from hpcsim.model.moments import Answer
from hpcsim.model.study import Case, SolverLimits
from hpcsim.spectral.frames import BodyFrame, LabFrame
from hpcsim.spectral.refinement import Budget

# MERGED spectral.steady.cost

# What setting up a degree takes, before the elimination can tell its own needs.
BYTES_PER_UNKNOWN = 2000
_LEAST_SECONDS = 0.004
_SECONDS_PER_CELL = 2e-6
_UNKNOWNS_IN_A_SECOND = 1.2e4


def strength(case: Case) -> float:
    """Pe times the strain rate √(2 E:E), which is 1 in simple shear."""
    return case.peclet * math.sqrt(2) * float(np.linalg.norm(case.flow.strain))


def alignment(case: Case) -> float:
    """The rate at which the strain turns the particle, over its slowest diffusion."""
    return strength(case) * float(abs(case.body.bretherton).max() * case.body.resistance.max())


def expected_degree(case: Case) -> float:
    """Roughly the degree that resolves the density without a stretch."""
    aligning, flow = alignment(case), case.flow
    # The peak's width goes as √D near a stable orientation, and as ∛D in shear.
    if np.linalg.norm(flow.spin) < 0.49 * math.sqrt(2) * np.linalg.norm(flow.strain):
        return 8 + 2 * math.sqrt(aligning)
    # A spheroid's peak is never narrower than 1/λ, but chaos leaves layers that thin with Pe.
    layers = math.sqrt(BodyFrame(case.body).asymmetry * aligning) / 3
    return 8 + min(3 * aligning ** (1 / 3), 8 * case.body.aspect_ratio + layers)


def steady_seconds(case: Case, limits: SolverLimits, grid: Grid | None = None) -> float:
    """Roughly the time that `solve_steady` takes on one core; infinite if that is beyond its limit.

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
    unknowns = (
        degree * lab_orders * body_orders / 2 ** (1 + symmetry.half_turn_y + symmetry.half_turn_z)
    )
    seconds += (unknowns / _UNKNOWNS_IN_A_SECOND) ** 1.5
    return seconds if seconds <= limits.max_time else math.inf


# MERGED spectral.steady

__all__ = ["solve_steady", "steady_seconds"]


def solve_steady(case: Case, budget: Budget, grid: Grid | None = None) -> Answer:
    """Find the steady state, raising the degree until the tolerance is met or the budget ends.

    The numbers are NaN if not even their leading digits were found.
    """
    from hpcsim.spectral.steady.solver import solve

    return solve(case, budget, grid)
