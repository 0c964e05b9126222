"""What a steady state will take, told without solving for it."""

import math

import numpy as np

from hpcsim.spectral.frames import BodyFrame, LabFrame
from hpcsim.study import Case, SolverLimits


def strength(case: Case) -> float:
    """Pe times the strain rate √(2 E:E), which is 1 in simple shear."""
    return case.peclet * math.sqrt(2) * float(np.linalg.norm(case.flow.strain))


def alignment(case: Case) -> float:
    """The rate at which the strain turns the particle, over its slowest diffusion."""
    return strength(case) * float(abs(case.shape.coupling).max() * case.shape.resistance.max())


def expected_degree(case: Case) -> float:
    """Roughly the degree that resolves the density's peak without a stretch."""
    aligning, flow = alignment(case), case.flow
    # Near a stable orientation the width goes as √D. In shear it is 1/λ or, if larger, ∛D.
    if np.linalg.norm(flow.spin) < 0.49 * math.sqrt(2) * np.linalg.norm(flow.strain):
        return 8 + 2 * math.sqrt(aligning)
    return 8 + min(3 * aligning ** (1 / 3), 8 * case.lam)


def cost_exponent(lab: LabFrame, body: BodyFrame) -> float:
    """p in cost ∝ degreeᵖ. The unknowns fill a lattice of one, two or three dimensions."""
    return (5.5, 2.5, 1.0)[lab.symmetry.any_turn_z + body.is_spheroid]


def steady_seconds(case: Case, limits: SolverLimits) -> float:
    """Roughly the time that `solve_steady` takes on one core; infinite if it would give up."""
    lab, body = LabFrame.for_flow(case.flow), BodyFrame(case.shape)
    if body.is_spheroid:
        return 0.003
    return 0.02 * (1 + (expected_degree(case) / 20) ** cost_exponent(lab, body))
