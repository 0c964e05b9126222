"""The walkers' reasons not to trust a number, each with its remedy.

`plan_warnings` needs only the plan, and so serves before a run too. The functions `about_…` look
at the estimates.
"""

import math
import re

import numpy as np

from hpcsim.model.caveat import Caveat
from hpcsim.model.jeffery import unpack
from hpcsim.model.moments import BROWNIAN, HYDRODYNAMIC, SHORT_AXIS, Moments
from hpcsim.model.study import ENOUGH_REALIZATIONS, Case, Study
from hpcsim.model.timescales import flow_rate, is_stretching
from hpcsim.walkers import accuracy
from hpcsim.walkers.ensemble import Ensemble, PartialSums
from hpcsim.walkers.plan import BURN_IN, LEAD_IN, Plan
from hpcsim.walkers.statistics import TimeAverages

# By chance, about one case in 100,000 with 200 realizations shows a trend this large.
_TREND_SIGMAS = 4.5
_TREND_REALIZATIONS = 30
# The same chance for the largest of a cycle's ten second moments, with 64 groups.
_GAP_SIGMAS = 5.5
# In default runs the bound on the bias of N1 is up to three times its noise.
_BIAS_OVER_NOISE = 5

LARGE_STEP = Caveat(
    "step too large",
    "The step dt = {dt:g} is too large: it may bias eta by {bias}. Use dt: {better:g}, or auto.",
)
LARGE_STEP_FOR_NORMAL_STRESS = Caveat(
    "step too large for normal stresses",
    "The step dt = {dt:g} is too large for n1, n2 and eta_total. Use dt: {better:g}, or auto.",
)
LARGE_STEP_FOR_TARGET = Caveat(
    "step too large for target",
    "The step may bias eta by more than target_error. Use dt: {better:g}.",
)
STEP_HIDES_NORMAL_STRESS = Caveat(
    "step hides normal stresses",
    "The errors of n1 and n2 are set by the step dt = {dt:g}, and more realizations will not "
    "lower them. Use dt: {better:.2g} and steps_per_sample: 1.",
)
UNTESTED_PRECISION = Caveat(
    "untested precision", "Single precision is untested for this case. Use precision: auto."
)
NO_NOISE = Caveat(
    "no noise",
    "Without noise the start is never forgotten: these averages depend on the initial "
    "orientations and on the duration.",
)
ONE_REALIZATION = Caveat(
    "one realization", "One realization has no ensemble error. Use more to get error bars."
)
FEW_REALIZATIONS = Caveat(
    "few realizations",
    "Error bars from {count} realizations are themselves uncertain. Use {enough} or more.",
)
SHORT_RUN = Caveat(
    "run too short",
    "The run is too short to have forgotten its start: orientations relax in about {relaxation} "
    "time units. Use duration: {duration} or more.",
)
SHORT_BURN_IN = Caveat(
    "burn-in too short",
    "The burn-in of {burn_in} is too short to forget the start: orientations relax in about "
    "{relaxation} time units. Use duration: {duration} or more, with burn_in: {better}.",
)
MEAN_OVER_STARTUP = Caveat(
    "mean over start-up",
    "The start-up curves hold, but eta_total and the other values of the case are means over the "
    "start-up, and not steady: orientations relax in about {relaxation} time units. For steady "
    "values use the solver, or duration: {duration} or more with burn_in: auto.",
)
DRIFTING = Caveat(
    "drifting",
    "eta is still drifting, so the time averages are not yet those of the steady state. "
    "Use burn_in: {burn_in} and duration: {duration}.",
)
UNSETTLED_CYCLE = Caveat(
    "oscillation not settled",
    "The oscillation has not settled: {reason}. Use burn_in: {burn_in} and duration: {duration}.",
)
TARGET_MISSED = Caveat(
    "target missed",
    "target_error was not reached within the duration: the error is {percent:.2g} %. "
    "Use duration: {duration}.",
)
BLOWN_UP = Caveat("blown up", "The integration blew up, so there are no estimates. Use dt: auto.")
NO_SAMPLES = Caveat("no samples", "Unfinished: no samples yet.")
UNFINISHED = Caveat("unfinished", "Unfinished: these are the estimates so far.")


def _card_time(value: float) -> str:
    """Round a time up to two digits, and write it as on a card."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value else 1
    rounded = math.ceil(value / unit - 1e-9) * unit
    return re.sub(r"e\+0?", "e", f"{rounded:.5g}")


def _about_step(study: Study, case: Case, plan: Plan) -> list[Caveat]:
    """Warn of a step that is too long for η, for the normal stresses or for the target error."""
    error = accuracy.step_error(study, case, plan.dt)
    if case.times.dt is not None:
        automatic = accuracy.automatic_step(study, case)
        if error > accuracy.STEP_ERROR_LIMIT:
            bias = f"about {100 * error:.2g} %" if error < 0.1 else "10 % or more"
            return [LARGE_STEP(dt=plan.dt, bias=bias, better=automatic)]
        steady = not study.is_recorded(case) and math.isfinite(case.peclet)
        if plan.dt > 6 * automatic and steady and not is_stretching(case.flow):
            return [LARGE_STEP_FOR_NORMAL_STRESS(dt=plan.dt, better=automatic)]
    if study.target_error and error > study.target_error:
        better = accuracy.automatic_step(study, case, study.target_error / 2)
        return [LARGE_STEP_FOR_TARGET(better=better)]
    return []


def _about_start(
    study: Study, case: Case, plan: Plan, burn_in: float, duration: float
) -> list[Caveat]:
    """Warn if a steady run or its burn-in is too short for the walkers to forget their start."""
    relaxation = plan.relaxation_time
    if not relaxation or duration <= burn_in or case.protocol:
        return []
    # What is left of the start, in standard errors, if it began one standard deviation away.
    window = (duration - burn_in) / relaxation
    left = math.exp(-burn_in / relaxation) * math.sqrt(study.realizations / (2 * max(window, 1)))
    wait = max(BURN_IN, math.log(study.realizations) / 2)
    if duration < 1.6 * BURN_IN * relaxation:
        kind = SHORT_RUN
    elif left > 0.5:
        kind = SHORT_BURN_IN(burn_in=_card_time(burn_in), better=_card_time(wait * relaxation))
    else:
        return []
    kind = MEAN_OVER_STARTUP if study.startup else kind
    return [kind(relaxation=_card_time(relaxation), duration=_card_time(4 * wait * relaxation))]


def plan_warnings(study: Study, case: Case, plan: Plan, length: bool = True) -> list[Caveat]:
    """Return the warnings that follow from the plan alone.

    With `length`, they include whether the planned run is long enough.
    """
    caveats = _about_step(study, case, plan)
    if plan.single and accuracy.automatic_precision(study, case, plan.dt) != "single":
        caveats.append(UNTESTED_PRECISION)
    if math.isinf(case.peclet) and case.protocol is None:
        caveats.append(NO_NOISE)
    if study.realizations == 1:
        caveats.append(ONE_REALIZATION)
    elif study.realizations < ENOUGH_REALIZATIONS:
        caveats.append(FEW_REALIZATIONS(count=study.realizations, enough=ENOUGH_REALIZATIONS))
    if length:
        duration = plan.samples * plan.interval
        caveats += _about_start(study, case, plan, plan.burn_in(case), duration)
    return caveats


def _is_drifting(averages: TimeAverages) -> bool:
    """Whether η differs between the two halves of the averaged time by more than chance allows.

    This checks the estimated relaxation time against the data.
    """
    trends = averages.trends
    if len(trends) < _TREND_REALIZATIONS:
        return False
    noise = trends.std(ddof=1) / math.sqrt(len(trends))
    return bool(abs(trends.mean()) > _TREND_SIGMAS * noise + 1e-9)


def _about_averages(study: Study, ensemble: Ensemble, averages: TimeAverages) -> list[Caveat]:
    """Warn if the time averages still remember the start, by the estimate or by the data."""
    case, plan, duration = ensemble.case, ensemble.plan, averages.duration
    caveats = _about_start(study, case, plan, averages.burn_in, duration)
    if plan.relaxation_time and not caveats and _is_drifting(averages):
        return [DRIFTING(burn_in=_card_time(duration), duration=_card_time(4 * duration))]
    return caveats


def about_estimates(
    study: Study,
    ensemble: Ensemble,
    partial_sums: PartialSums,
    averages: TimeAverages | None,
    finished: bool,
) -> list[Caveat]:
    """Warn of a run that blew up, is unfinished or too short, or has missed its target error.

    `finished` says whether the whole run is. A protocol has no `averages`.
    """
    if not partial_sums.is_finite:
        return [BLOWN_UP]
    if averages and not averages.realizations:
        return [NO_SAMPLES]
    caveats = _about_averages(study, ensemble, averages) if averages else []
    target = study.target_error
    if not finished and partial_sums.fewest < ensemble.plan.samples:
        caveats.append(UNFINISHED)
    elif averages and target and (error := averages.relative_error(ensemble)) > target:
        needed = averages.duration * (error / target) ** 2
        caveats.append(TARGET_MISSED(percent=100 * error, duration=_card_time(1.3 * needed)))
    return caveats


def about_bias(
    study: Study, ensemble: Ensemble, steady: Moments, others: list[Caveat]
) -> list[Caveat]:
    """Warns if the step keeps eta_total from its target, or leaves N1 in shear without a digit.

    There is no need if the `others` already blame the step.
    """
    case, dt = ensemble.case, ensemble.plan.dt
    about_step = LARGE_STEP.kind, LARGE_STEP_FOR_NORMAL_STRESS.kind, LARGE_STEP_FOR_TARGET.kind
    if steady.bias is None or any(other.kind in about_step for other in others):
        return []
    mean, deviations, bias = (
        each[..., HYDRODYNAMIC] + each[..., BROWNIAN]
        for each in (steady.mean, steady.deviations, steady.bias)
    )
    if study.target_error:
        strain = case.flow.strain
        allowed = study.target_error * abs((unpack(mean) * strain).sum())
        if (bound := (unpack(bias) * abs(strain)).sum()) > allowed:
            return [LARGE_STEP_FOR_TARGET(better=float(f"{dt * allowed / bound / 2:.2g}"))]
    noise = np.linalg.norm(deviations[:, 0] - deviations[:, 1])
    tolerated = np.maximum(_BIAS_OVER_NOISE * noise, abs(mean[0] - mean[1]) / 10)
    if case.flow.xy_shear_rate and bias[0] + bias[1] > tolerated:
        better = min(dt / 3, accuracy.QUIET_TURN / flow_rate(case.flow))
        return [STEP_HIDES_NORMAL_STRESS(dt=dt, better=better)]
    return []


def about_cycle(ensemble: Ensemble, gap: Moments) -> list[Caveat]:
    """Warn if an oscillation has not settled.

    `gap` is the start of the first averaged cycle less the mean of the ends of all.
    """
    plan, axes = ensemble.plan, slice(SHORT_AXIS.start, None)
    # Without noise every cycle retraces the first.
    if not plan.relaxation_time:
        return []
    noise = np.linalg.norm(gap.deviations[:, axes], axis=0)
    drifts = (abs(gap.mean[axes]) > _GAP_SIGMAS * noise + 1e-9).any()
    if plan.lead_in < BURN_IN * plan.relaxation_time:
        wait, reason = LEAD_IN * plan.relaxation_time, "its burn-in is too short"
    elif drifts and ensemble.realizations >= _TREND_REALIZATIONS:
        wait, reason = 4 * plan.lead_in, "the alignment still drifts from one cycle to the next"
    else:
        return []
    duration = _card_time(wait + ensemble.duration)
    return [UNSETTLED_CYCLE(reason=reason, burn_in=_card_time(wait), duration=duration)]
