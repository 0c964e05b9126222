"""The reasons not to trust a number, each with its remedy."""

import math
import re

import numpy as np

from hpcsim.observables.ensemble import TimeAverages, relative_error
from hpcsim.observables.lab import dilution_warning
from hpcsim.physics import Array
from hpcsim.physics.jeffery import unpack
from hpcsim.physics.timescales import is_stretching
from hpcsim.runs import WalkerRun
from hpcsim.study import ENOUGH_REALIZATIONS, Case, Study
from hpcsim.walkers import accuracy
from hpcsim.walkers.plan import BURN_IN, Plan

# By chance, about one case in 100,000 with 200 realizations shows a trend this large.
_TREND_SIGMAS = 4.5
_TREND_REALIZATIONS = 30


def _time(value: float) -> str:
    """Rounded up to two digits, and written as on a card."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value else 1
    rounded = math.ceil(value / unit - 1e-9) * unit
    return re.sub(r"e\+0?", "e", f"{rounded:.5g}")


def _step(study: Study, case: Case, plan: Plan) -> list[str]:
    error = accuracy.step_error(study, case, plan.dt)
    if study.dt is not None:
        advice = f"Use dt: {(automatic := accuracy.automatic_step(study, case)):g}, or auto."
        if error > accuracy.STEP_ERROR_LIMIT:
            size = f"about {100 * error:.2g} %" if error < 0.1 else "10 % or more"
            return [f"The step dt = {plan.dt:g} is too large: it may bias eta by {size}. {advice}"]
        steady = not study.recording and math.isfinite(case.peclet)
        if plan.dt > 6 * automatic and steady and not is_stretching(study.flow):
            return [f"The step dt = {plan.dt:g} is too large for n1, n2 and eta_total. {advice}"]
    if study.target_error and error > study.target_error:
        step = accuracy.automatic_step(study, case, study.target_error / 2)
        return [f"The step may bias eta by more than target_error. Use dt: {step:g}."]
    return []


def _memory_of_start(study: Study, plan: Plan, burn_in: float, duration: float) -> list[str]:
    memory = plan.relaxation_time
    if not memory or duration <= burn_in:
        return []
    # What is left of the start, in standard errors, if it began one spread off the steady value.
    window = (duration - burn_in) / memory
    left = math.exp(-burn_in / memory) * math.sqrt(study.realizations / (2 * max(window, 1)))
    wait = max(BURN_IN, math.log(study.realizations) / 2)
    remedy = f"Use duration: {_time(4 * wait * memory)} or more"
    if duration < 1.6 * BURN_IN * memory:
        problem = "The run is too short to have forgotten its start"
    elif left > 0.5:
        problem = f"The burn-in of {_time(burn_in)} is too short to forget the start"
        remedy += f", with burn_in: {_time(wait * memory)}"
    else:
        return []
    return [f"{problem}: orientations relax in about {_time(memory)} time units. {remedy}."]


def about_the_model(study: Study) -> list[str]:
    """These hold for either method."""
    crowded = dilution_warning(study.lab) if study.lab else None
    return [crowded] if crowded else []


def before_running(study: Study, case: Case, plan: Plan, length: bool = True) -> list[str]:
    """What the plan alone shows. `length` includes whether the planned run is long enough."""
    cautions = about_the_model(study) + _step(study, case, plan)
    if plan.single and accuracy.automatic_precision(study, case, plan.dt) != "single":
        cautions.append("Single precision is untested for this case. Use precision: auto.")
    if math.isinf(case.peclet):
        cautions.append(
            "Without noise the start is never forgotten: these averages depend on the initial "
            "orientations and on the duration."
        )
    if study.realizations == 1:
        cautions.append("One realization has no ensemble error. Use more to get error bars.")
    elif study.realizations < ENOUGH_REALIZATIONS:
        cautions.append(
            f"Error bars from {study.realizations} realizations are themselves uncertain. "
            f"Use {ENOUGH_REALIZATIONS} or more."
        )
    if length:
        cautions += _memory_of_start(study, plan, plan.burn_in(study), plan.samples * plan.interval)
    return cautions


def _is_drifting(study: Study, averages: TimeAverages) -> bool:
    """A check on the estimated relaxation time, from the data."""
    trends = study.flow.viscosity(unpack(averages.trends[:, :6]))
    if len(trends) < _TREND_REALIZATIONS:
        return False
    noise = trends.std(ddof=1) / math.sqrt(len(trends))
    return bool(abs(trends.mean()) > _TREND_SIGMAS * noise + 1e-9)


def about_estimates(
    run: WalkerRun, index: int, averages: TimeAverages, estimates: dict[str, Array]
) -> list[str]:
    study, plan = run.study, run.plans[index]
    if not len(averages.means):
        return ["Unfinished: no samples yet."]
    if not np.isfinite(estimates["n3n3"]).all():
        return ["The integration blew up, so there are no estimates. Use dt: auto."]
    cautions = _memory_of_start(study, plan, averages.burn_in, averages.duration)
    if not cautions and plan.relaxation_time and _is_drifting(study, averages):
        cautions.append(
            "eta is still drifting, so the run is too short to have forgotten its start. "
            f"Use burn_in: {_time(averages.duration)} and duration: {_time(4 * averages.duration)}."
        )
    at_end = run.walkers.samples[run.rows_of(index)].min() == plan.samples
    if not run.complete and not at_end:
        cautions.append("Unfinished: these are the estimates so far.")
    elif study.target_error and (error := relative_error(run, index)) > study.target_error:
        needed = averages.duration * (error / study.target_error) ** 2
        cautions.append(
            f"target_error was not reached within the duration: the error is {100 * error:.2g} %. "
            f"Use duration: {_time(1.3 * needed)}."
        )
    return cautions
