"""What a steady state will take, told without solving for it."""

import math

import numpy as np

from hpcsim.spectral.frames import BodyFrame, LabFrame
from hpcsim.study import Case, SolverLimits


def alignment(case: Case) -> float:
    """The rate at which the strain turns the particle, over its slowest diffusion."""
    shape, strain_rate = case.shape, math.sqrt(2) * np.linalg.norm(case.flow.strain)
    return float(strain_rate * abs(shape.coupling).max() * shape.resistance.max() * case.peclet)


def expected_degree(case: Case) -> float:
    """Roughly the degree that resolves the density's peak without a stretch."""
    strength, flow = alignment(case), case.flow
    # Near a stable orientation the width goes as √D. In shear it is 1/λ or, if larger, ∛D.
    if np.linalg.norm(flow.spin) < 0.49 * math.sqrt(2) * np.linalg.norm(flow.strain):
        return 8 + 2 * math.sqrt(strength)
    return 8 + min(3 * strength ** (1 / 3), 8 * case.lam)


def cost_exponent(lab: LabFrame, body: BodyFrame) -> float:
    """p in cost ∝ degreeᵖ. The unknowns fill a lattice of one, two or three dimensions."""
    return (5.5, 2.5, 1.0)[lab.symmetry.any_turn_z + body.is_spheroid]


def steady_seconds(case: Case, limits: SolverLimits) -> float:
    """Roughly the time that `solve_steady` takes on one core; infinite if it would give up."""
    lab, body = LabFrame.for_flow(case.flow), BodyFrame(case.shape)
    if body.is_spheroid:
        return 0.003
    return 0.02 * (1 + (expected_degree(case) / 20) ** cost_exponent(lab, body))
