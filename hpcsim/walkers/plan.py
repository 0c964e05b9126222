"""How each case is run: the card's values, with every `auto` resolved."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.flow import REST, SHEAR, Flow
from hpcsim.model.study import Case, Study
from hpcsim.model.timescales import flow_rate
from hpcsim.walkers import accuracy, durations, spin
from hpcsim.walkers.brownian import indirect_stresslet
from hpcsim.walkers.durations import BURN_IN, whole
from hpcsim.walkers.kernel.coefficients import coefficients
from hpcsim.walkers.kernel.variant import MAX_QUANTITIES, QUANTITIES, WIDE, Variant
from hpcsim.walkers.timeline import EvenTimeline, Pace, Schedule, Timeline, step_counts

MAX_STEPS = 1e15
# Up to this γ̇/D, the indirect form of the Brownian stress is worth its sums.
_INDIRECT_UP_TO = 100
# Nanoseconds for a walker in double precision, on the machine of driver/cost.py. A step's is
# by scheme and by whether the flow is shear along x.
_STEP_COST = {
    ("rk4-split", True): 15.0,
    ("rk4-split", False): 26.0,
    ("euler-maruyama", True): 5.5,
    ("euler-maruyama", False): 7.5,
}
_SAMPLE_COST, _SLOT_COST, _BINNING_COST = 18.0, 700.0, 350.0


@dataclass(frozen=True)
class Plan:
    """Stored with a run, so that a checkpoint goes on as it began under any later rules."""

    dt: float  # in a protocol, where the flow is fastest
    steps_per_sample: int  # in a protocol, on average
    single: bool
    newton_norm: bool
    relaxation_time: float  # 0 if there is nothing to wait for
    samples: int  # in the whole duration
    skipped: int  # samples in a typed burn-in
    record_every: int  # samples
    records: int  # including the one at t = 0
    indirect: bool  # whether the sums for the indirect Brownian stress are kept
    groups: int  # of walkers, in a curve; a power of two, and no less than `WIDE`
    stress_bound: float  # a power of two above every component of a sampled stress
    defers_spin: bool = False
    # The rest of a protocol's `Pace`.
    longest_dt: float = 0.0
    lead_in: float = 0.0
    lead_in_dt: float = 0.0

    @property
    def interval(self) -> float:
        """Time between samples, in a steady flow."""
        return self.dt * self.steps_per_sample

    @property
    def last_record(self) -> int:
        """The sample at which the last record is taken, in a steady flow."""
        return self.record_every * (self.records - 1)

    @property
    def quantities(self) -> int:
        return MAX_QUANTITIES if self.indirect else QUANTITIES

    @property
    def pace(self) -> Pace:
        return Pace(self.dt, self.longest_dt, self.lead_in, self.lead_in_dt)

    def timeline(self, case: Case) -> Timeline:
        if case.protocol:
            return Schedule(case, self.pace)
        return EvenTimeline(self.interval, self.record_every, self.records)

    def settled(self, case: Case) -> int:
        """Samples in the burn-in of a run that is long enough."""
        if case.times.burn_in is not None:
            return self.skipped
        return whole(BURN_IN * self.relaxation_time / self.interval)

    def burn_in(self, case: Case) -> float:
        """The time that the finished run will leave out, but for rounding to whole blocks."""
        if case.protocol:
            return self.lead_in
        most = self.samples / 2 if case.times.burn_in is None else self.skipped
        return min(self.settled(case), most) * self.interval

    def _is_xy_shear(self, case: Case) -> bool:
        if not case.protocol:
            return bool(case.flow.xy_shear_rate)
        has_flow_before = self.lead_in and not case.is_periodic
        before_fits = not has_flow_before or case.flow.xy_shear_rate
        return bool(before_fits and accuracy.hardest_flow(case).xy_shear_rate)

    def variant(self, study: Study, case: Case) -> Variant:
        precision, changing = "single" if self.single else "double", case.protocol is not None
        return Variant(study.scheme, precision, self._is_xy_shear(case), self.newton_norm, changing)

    def table(self, study: Study, case: Case) -> Array:
        """The kernel's coefficients. In a protocol they are for a unit step, and a unit rate."""
        flow, dt = case.flow, self.dt
        if case.protocol:
            flow, dt = SHEAR if self._is_xy_shear(case) else REST, 1.0
        diffusivity = spin.carried_diffusivity(case, self.defers_spin)
        return coefficients(case.body, flow, diffusivity, dt, study.scheme)

    def cost_per_sample(self, study: Study, case: Case) -> float:
        """Rough nanoseconds for one walker, as benchmarks/flows.py measures them."""
        step = _STEP_COST[study.scheme, self._is_xy_shear(case)] * (1.1 if case.protocol else 1)
        cost = (self.steps_per_sample * step + _SAMPLE_COST) * (0.55 if self.single else 1)
        # An oscillation adds most samples to a few hundred sums, which stay in the cache. A curve
        # has a sum for every record, and each of those costs far more.
        if case.is_periodic:
            cost += 2 * _SAMPLE_COST
        if study.startup or case.protocol:
            sharing = min(max(study.realizations / self.groups, 1), 8)
            cost += (_SAMPLE_COST + _SLOT_COST / sharing) * min(self.records / self.samples, 1)
        return cost + _BINNING_COST * bool(study.distribution)


def make_plan(study: Study, case: Case, earlier: Plan | None = None) -> Plan:
    """An `earlier` plan changes only in its duration."""
    if study.initial == "steady" and study.is_recorded(case) and not case.protocol:
        raise InputError(
            "initial: the walkers' startup and trajectories begin from isotropy or from angles. To "
            "record from the steady state, add protocol: {steps: [{duration: 10, rate: 1}]}, with "
            "the time that you want, and leave out startup."
        )
    relaxation = durations.relaxation_of(study, case)
    plan = earlier or _new_plan(study, case, relaxation)
    if not case.protocol:
        duration = durations.duration(study, case, relaxation)
        samples = max(whole(duration / plan.interval), plan.skipped + 1)
    else:
        samples = Schedule(case, plan.pace).segments
    if case.is_periodic:
        folded = durations.folded_cycles(case, relaxation, plan.lead_in)
        samples *= round(plan.lead_in / math.tau) + folded
    _require_finite_work(case, samples * plan.steps_per_sample, plan.dt)
    if study.distribution and plan.settled(case) >= samples:
        raise InputError(
            f"distribution: it is collected after a burn-in of {BURN_IN * relaxation:.2g}, which "
            f"for {case} is the whole duration. Raise the duration, or give a shorter burn_in."
        )
    return replace(plan, samples=samples)


def _require_finite_work(case: Case, steps: float, dt: float) -> None:
    if steps > MAX_STEPS:
        key, remedy = "duration", "Shorten the duration or raise dt."
        if case.protocol:
            key, remedy = "protocol", "Use method: solver, whose steps can be far longer."
        raise InputError(
            f"{key}: {case} would take {steps:.1e} steps of {dt:g} for each realization. {remedy}"
        )


def _wants_indirect(case: Case) -> bool:
    """Whether there is a Brownian stress whose indirect form holds, and may be the quieter."""
    flow = case.flow_at(0)
    if not case.body.is_aligned_by_flow or math.isinf(case.peclet) or not flow.strain.any():
        return False
    if case.protocol:
        return case.is_periodic
    return bool(flow_rate(flow) * case.peclet * case.body.resistance[1] <= _INDIRECT_UP_TO)


def stress_bound(case: Case) -> float:
    body = case.body
    stresslets = [body.shear_stresslet, 4 * body.normal_stresslet, indirect_stresslet(body)]
    # No strain's norm is above its flow's turning rate.
    strain = flow_rate(accuracy.hardest_flow(case)) or 1.0
    return 2.0 ** math.ceil(math.log2(np.abs(stresslets).max() * strain))


def _pace(study: Study, case: Case, dt: float, wait: float) -> Pace:
    def step_in(flow: Flow) -> float:
        return case.times.dt or accuracy.step_in(study, case, flow)

    assert case.protocol is not None
    # No step passes an output time, so a longer one would only mislead.
    spacing = float(np.diff(case.protocol.output_times(case.times.every)).max())
    dt = case.times.dt or min(dt, spacing)
    lead_in = durations.lead_in(study, case, wait)
    return Pace(dt, max(dt, step_in(REST)), lead_in, step_in(case.flow) if lead_in else 0.0)


def _new_plan(study: Study, case: Case, relaxation: float) -> Plan:
    dt = case.times.dt or accuracy.automatic_step(study, case)
    flow = case.flow_at(0) if case.is_periodic else case.flow
    stationary = not isinstance(study.initial, tuple) and not (
        case.body.is_aligned_by_flow and flow.strain.any()
    )
    wait = 0.0 if stationary or math.isinf(relaxation) else relaxation
    if case.protocol:
        dt = (pace := _pace(study, case, dt, wait)).fastest
        _require_finite_work(case, step_counts(case, pace)[1].sum(), dt)
        schedule = Schedule(case, pace)
        steps, record_every, records = (
            round(schedule.steps / schedule.segments),
            1,
            len(schedule.times),
        )
        skipped = 0
    else:
        dt, steps, record_every, records = durations.sampling(study, case, dt, relaxation)
        pace, skipped = Pace(dt, 0.0, 0.0, 0.0), whole((case.times.burn_in or 0) / (dt * steps))
    single = (study.precision or accuracy.automatic_precision(study, case, dt)) == "single"
    return Plan(
        dt=dt,
        steps_per_sample=steps,
        single=single,
        newton_norm=single and not case.protocol and accuracy.allows_newton_norm(study, case, dt),
        relaxation_time=wait,
        samples=0,
        skipped=skipped,
        record_every=record_every,
        records=records,
        indirect=_wants_indirect(case),
        groups=64 if records <= 5000 else WIDE,
        stress_bound=stress_bound(case),
        defers_spin=spin.should_defer(study, case, max(dt, pace.at_rest, pace.lead_in_step)),
        longest_dt=pace.at_rest,
        lead_in=pace.lead_in,
        lead_in_dt=pace.lead_in_step,
    )
