"""The state at the end of a history, to a tolerance in the alignment alone.

A mesh has a history for each of its points, and needs only the last instant of each. So this
drives the compiled integrator without what `transient.routes` does for a whole curve, and without
the higher degrees that the stress of a slender particle calls for. A particle that the integrator
cannot follow takes the usual routes.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hpcsim.model import Array
from hpcsim.model.flow import Flow
from hpcsim.model.moments import MOMENT_COUNT, SHORT_AXIS, Parts
from hpcsim.model.protocol import History
from hpcsim.model.study import Case, Study
from hpcsim.spectral.frames import UNIT_GRADIENTS, LabFrame
from hpcsim.spectral.method import answer_within
from hpcsim.spectral.refinement import Budget, BudgetExceeded
from hpcsim.spectral.transient import amounts_in, axis
from hpcsim.spectral.transient.system import TooSharp, moments_in

_MOST_PASSES, _MOST_UNKNOWNS = 4, 10_000
# At a degree that is far too low, the last block can be this small by accident.
_LOOSEST_CUT_OFF = 1e-2
# Spin about z, and the two strains within the plane xy.
_PLANE_UNITS = (2, 5, 6)


class End(NamedTuple):
    """The moments (24,) at the end of a history, and their change since the pass before."""

    moments: Array
    change: Array
    degree: int
    is_converged: bool


def alignment_error(change: Array) -> Array:
    """Return the largest change of any component of ⟨n¹n¹⟩ and ⟨n³n³⟩, from changes (..., 24)."""
    return abs(change[..., SHORT_AXIS.start :]).max(axis=-1)


@cache
def frame_for(plane_axis: int | None) -> LabFrame:
    """Return the frame for plane flows with that normal, or for any flow."""
    if plane_axis is None:
        return LabFrame(np.eye(3), tuple(range(len(UNIT_GRADIENTS))))
    return LabFrame(np.roll(np.eye(3), plane_axis + 1, axis=0), _PLANE_UNITS)


def solve_end(case: Case, lab: LabFrame, times: Array, gradients: Array, budget: Budget) -> End:
    """Follow a particle from the steady state of the first gradient to the last time.

    The gradient is linear between the times, which rise from 0. There may be only one.
    """
    if case.body.symmetry_axis is not None:
        with suppress(TooSharp, BudgetExceeded):
            return _compiled(case, lab, times, gradients, budget)
    return _by_any_route(case, times, gradients, budget)


def _compiled(case: Case, lab: LabFrame, times: Array, gradients: Array, budget: Budget) -> End:
    """Refine the passes of the compiled integrator until two agree in the alignment."""
    # An interval of no length comes first, and stands for the steady start.
    knots = np.arange(len(times))
    pairs = np.column_stack([np.maximum(knots - 1, 0), knots])
    pairs = pairs[np.append(True, np.diff(times) > 0)]
    drift = axis.drift_amounts(case, lab, gradients)
    intervals = axis.interval_table(lab, times[pairs], drift[pairs])
    amounts, tolerance, earlier = amounts_in(lab, gradients[-1:]), budget.limits.tolerance, None
    for number in range(_MOST_PASSES):
        integrator = axis.Integrator(
            axis.kernel(),
            intervals,
            times[-1:],
            diffusivity=case.body.diffusivity(case.peclet)[1],
            tolerance=max(tolerance / 5**number, 1e-13),
            cut_off_tolerance=min(tolerance, _LOOSEST_CUT_OFF) / 10**number,
            lowest=2 + number,
        )
        axis.follow(integrator, lab, number, budget, _MOST_UNKNOWNS)
        moments = moments_in(case, lab, amounts, integrator.lows)[0]
        if earlier is not None and alignment_error(moments - earlier) <= tolerance:
            return End(moments, moments - earlier, 2 * int(integrator.run["highest"]), True)
        earlier = moments
    raise TooSharp


def whole_answer(study: Study, case: Case, times: Array, gradients: Array, budget: Budget) -> Parts:
    """Solve as for a card with this history, or with this steady flow if there is one time."""
    case = replace(case, flow=Flow.from_gradient(gradients[0]))
    if len(times) > 1:
        case = replace(case, protocol=History(times, gradients, outputs=times[-1:]))
    return answer_within(budget, replace(study, cases=(case,), initial="steady", mesh=None), case)


def _by_any_route(case: Case, times: Array, gradients: Array, budget: Budget) -> End:
    study = Study((case,), method="solver", solver=budget.limits)
    ((_, answer),) = whole_answer(study, case, times, gradients, budget)
    found = answer.curves["transient"].last() if len(times) > 1 else answer.steady
    assert found is not None
    change = np.linalg.norm(found.deviations.reshape(-1, MOMENT_COUNT), axis=0)
    # The alignment may be good enough where the stress is not.
    is_converged = answer.details["converged"] or alignment_error(change) <= budget.limits.tolerance
    return End(found.mean, change, answer.details["degree"], bool(is_converged))
