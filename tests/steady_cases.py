"""Flows and a way to solve for them, shared by the steady solver's tests."""

from dataclasses import replace

from scipy.spatial.transform import Rotation

from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.study import Component, SolverLimits, Study
from hpcsim.observables.results import case_result
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.steady import solve_steady

UNIAXIAL = Flow.named("uniaxial-extension")
TURN = Rotation.from_rotvec([0.4, -0.9, 1.3]).as_matrix()
# One flow for each kind of symmetry that the solver exploits, and one without any.
FLOWS = {
    "shear": SHEAR,
    "planar-extension": Flow.named("planar-extension"),
    "swirling-uniaxial": Flow.from_gradient([[-0.5, 0.7, 0], [-0.7, -0.5, 0], [0, 0, 1]]),
    "half-turn": Flow.from_gradient([[0.3, 1, 0], [-0.2, 0.1, 0], [0, 0, -0.4]]),
    "general": Flow.from_gradient([[0.3, 1, -0.4], [-0.2, 0.1, 0.5], [0.6, 0, -0.4]]),
}


def solve(case, flow=SHEAR, grid=None, **limits):
    """The answer, and the fields that are derived from it."""
    case = replace(case, flow=flow)
    # A busy machine must not end a case.
    answer = solve_steady(case, Budget(SolverLimits(**{"max_time": 1e4} | limits)), grid)
    parts = [(Component(case), replace(answer, density=None))]
    return answer, case_result(Study((case,), flow, "solver"), case, parts)


def turned(flow):
    return Flow.from_gradient(TURN @ flow.gradient @ TURN.T)
