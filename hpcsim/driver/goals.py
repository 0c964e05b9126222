"""How far each case is to run next."""

import math

import numpy as np

from hpcsim.observables.ensemble import relative_error
from hpcsim.runs import WalkerRun
from hpcsim.walkers.plan import BURN_IN
from hpcsim.walkers.state import Integers

_RUNG_RATIO = 2**0.25


def _goal(run: WalkerRun, case: int) -> int:
    """With `target_error`, the error is looked at after a fixed ladder of durations.

    The ladder knows nothing of ranks, wall time or the target. So where a case stops does not
    depend on restarts, nor on whether the target was tightened on the way.
    """
    plan, study = run.plans[case], run.study
    if study.target_error is None:
        return plan.samples
    samples = run.walkers.samples[run.rows_of(case)]
    reached = int(samples.max())
    # An error bar from before the start is forgotten could be small and wrong.
    rung = plan.skipped + max(64, math.ceil(4 * BURN_IN * plan.relaxation_time / plan.interval))
    while rung < max(reached, plan.last_record):
        rung = math.ceil(rung * _RUNG_RATIO)
    # A NaN error, from a step that blew up, ends the case too.
    if samples.min() == rung and relative_error(run, case) > study.target_error:
        rung = math.ceil(rung * _RUNG_RATIO)
    return min(rung, plan.samples)


def goals(run: WalkerRun) -> Integers:
    """Samples wanted of each case. The run is complete when every walker has that many."""
    return np.array([_goal(run, case) for case in range(len(run.plans))])
