"""When an ensemble takes its samples, and which of them are recorded. Sample 0 is the start.

The automatic times of an ensemble: how long it runs, and how often it samples and records.

How each case is run: the card's values, with every `auto` resolved.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.flow import REST, SHEAR, Flow
from hpcsim.model.protocol import Protocol
from hpcsim.model.study import MAX_RECORDED_TIMES, Case, Study
from hpcsim.model.timescales import (
    automatic_every,
    automatic_until,
    flow_rate,
    is_stretching,
    relaxation_time,
    turning_rates,
)
from hpcsim.walkers import accuracy
from hpcsim.walkers.brownian import indirect_stresslet
from hpcsim.walkers.kernel_data import (
    DEGREE,
    LONGEST_SEGMENT,
    MAX_QUANTITIES,
    QUANTITIES,
    WIDE,
    Integers,
    Segments,
    Variant,
    coefficients,
)

# MERGED walkers.timeline


class Timeline(ABC):
    """Records at `times`, which are the samples `recorded`. `lead_in` passes before time 0."""

    def __init__(self, times: Array, recorded: Integers, lead_in: float = 0.0) -> None:
        self.times, self.recorded, self.lead_in = times, recorded, lead_in

    def records_after(self, samples: int) -> int:
        return int(np.searchsorted(self.recorded, samples, side="right"))

    def records(self, samples: Integers) -> Integers:
        """The record that each sample is, or −1."""
        if not len(self.recorded):
            return np.full_like(samples, -1)
        index = np.searchsorted(self.recorded[:-1], samples)
        return np.where(self.recorded[index] == samples, index, -1)

    def slots(self, samples: Integers) -> Integers:
        """The point of the curve that each sample adds to, or −1."""
        return self.records(samples)

    @abstractmethod
    def time_after(self, samples: int) -> float:
        """Since the start, lead-in included."""


class EvenTimeline(Timeline):
    def __init__(self, interval: float, record_every: int, records: int) -> None:
        index = np.arange(records)
        super().__init__(index.astype(float) * (record_every * interval), index * record_every)
        self._interval = interval

    def time_after(self, samples: int) -> float:
        return samples * self._interval


@dataclass(frozen=True)
class Pace:
    """The lengths of a protocol's steps. 1/δt is linear in the turning rate of the moment."""

    fastest: float  # where that rate is highest
    at_rest: float
    lead_in: float  # the time in the steady flow before it, or that of the cycles left out
    lead_in_step: float


@lru_cache(maxsize=4)
def _spans(protocol: Protocol, every: float | None) -> tuple[Array, Array, Array]:
    """The output times, all times that steps must end on, and the relative rate between those."""
    times = protocol.output_times(every)
    edges, first, last = protocol.smooth_spans(times)
    # The rate is convex in the gradient, and so highest at one of the ends.
    rates = np.maximum(turning_rates(first), turning_rates(last))
    return times, edges, rates / (turning_rates(protocol.extremes).max() or 1.0)


def step_counts(case: Case, pace: Pace) -> tuple[Array, Array]:
    """The times that steps must end on, and the steps between them, as floats that may be huge."""
    assert case.protocol is not None
    _, edges, share = _spans(case.protocol, case.times.every)
    wanted = np.diff(edges) * ((1 - share) / pace.at_rest + share / pace.fastest)
    if pace.lead_in and not case.is_periodic:
        edges = np.append(-pace.lead_in, edges)
        wanted = np.append(pace.lead_in / pace.lead_in_step, wanted)
    return edges, np.maximum(np.ceil(wanted * (1 - 1e-9)), 1)


class Schedule(Timeline):
    """A protocol in segments of a few equal steps. Each counts as a sample, recorded or not.

    No step crosses a kink, a jump or an output time. An oscillation's segments repeat.
    """

    def __init__(self, case: Case, pace: Pace) -> None:
        assert case.protocol is not None
        self._protocol, self._flow_before = case.protocol, case.flow.gradient
        self._edges, steps = step_counts(case, pace)
        self._steps = steps.astype(np.int64)
        self._first_segments = np.append(0, np.cumsum(-(-self._steps // LONGEST_SEGMENT)))
        self.segments, self.steps = int(self._first_segments[-1]), int(self._steps.sum())
        times = _spans(case.protocol, case.times.every)[0]
        recorded = self._first_segments[np.searchsorted(self._edges, times)]
        if case.is_periodic:
            recorded += round(pace.lead_in / math.tau) * self.segments
        super().__init__(times, recorded, pace.lead_in)

    def slots(self, samples: Integers) -> Integers:
        """All cycles add to the records of the first, whose start alone is the record at t = 0."""
        later_cycles = np.maximum((samples - self.recorded[0] - 1) // self.segments, 0)
        return self.records(samples - later_cycles * self.segments)

    def time_after(self, samples: int) -> float:
        """The time at the end of the last whole span."""
        cycles, segments = divmod(samples, self.segments)
        edges = self._edges - self._edges[0]
        span = np.searchsorted(self._first_segments, segments, side="right") - 1
        return float(cycles * edges[-1] + edges[span])

    def after(self, sample: int, count: int) -> Segments:
        """The next segments."""
        # With the one before them, which may have left its last half kick to them.
        samples = sample + np.arange(count + 1)
        segments = (samples - 1) % self.segments
        span = np.searchsorted(self._first_segments, segments, side="right") - 1
        begin, limit, total = self._edges[span], self._edges[span + 1], self._steps[span]
        before = (segments - self._first_segments[span]) * LONGEST_SEGMENT
        steps, dt = np.minimum(total - before, LONGEST_SEGMENT), (limit - begin) / total
        end = np.where(before + steps == total, limit, begin + (before + steps) * dt)
        is_sampled = self.slots(samples) >= 0
        owed = np.where(is_sampled | (samples == 0), 0, dt / 2)[:-1]
        dt, steps, end = dt[1:], steps[1:], end[1:]
        at_end = self._protocol.gradient(np.maximum(end, 0))
        constant, change, polynomial = self._protocol.series(end, steps * dt, DEGREE)
        is_lead_in = end - steps * dt / 2 < 0
        constant[is_lead_in], change[is_lead_in] = self._flow_before, 0
        return Segments(dt, steps, constant, change, polynomial, is_sampled[1:], at_end, owed)


# MERGED walkers.durations

# In relaxation times. A curve must wait longer, since it does not average over later times.
BURN_IN, LEAD_IN = 5, 10
_MAX_STEPS_PER_SAMPLE = 4096
_PAPER_DURATION = 5e5
_FOLDED_CYCLES = 200


def relaxation_of(study: Study, case: Case) -> float:
    """The time in which the start is forgotten. In an oscillation it may be as long as at rest."""
    flow = REST if case.is_periodic else case.flow
    return relaxation_time(case.body, flow, case.peclet, not isinstance(study.initial, tuple))


def whole(ratio: float) -> int:
    """Round up, but not for a rounding error."""
    return math.ceil(ratio * (1 - 1e-12))


def _default_duration(study: Study, case: Case, relaxation: float) -> float:
    rate = flow_rate(case.flow) or 1.0
    if math.isinf(case.peclet):
        return 1e4 / rate
    duration = min(_PAPER_DURATION / min(rate, 1), 5000 * relaxation)
    if is_stretching(case.flow):  # the stress of an aligned particle hardly fluctuates
        duration = min(duration, max(1e4 / rate, 40 * relaxation))
    duration = float(f"{duration:.2g}")
    return 100 * duration if study.target_error else duration


def _record_span(study: Study, case: Case, relaxation: float) -> float:
    if case.times.until is not None:
        return case.times.until
    longest = math.inf
    if math.isinf(relaxation) or not study.startup:
        longest = max(200, 4 * math.pi * case.body.aspect_ratio) / (flow_rate(case.flow) or 1.0)
    return automatic_until(relaxation, case.times.every, case.times.duration, longest)


def planned_duration(study: Study, case: Case, relaxation: float) -> float:
    if case.times.duration is not None:
        return case.times.duration
    duration = _default_duration(study, case, relaxation)
    if study.is_recorded(case):
        span = _record_span(study, case, relaxation)
        only_startup = study.startup and not study.target_error
        duration = span if only_startup else max(span, duration)
    burn_in = case.times.burn_in or 0
    return duration + burn_in if burn_in > duration / 2 else duration


def _steps_per_sample(study: Study, case: Case, dt: float, relaxation: float) -> int:
    """A sample costs as much as a step, and samples close in time are nearly the same."""
    if study.steps_per_sample is not None:
        return study.steps_per_sample
    tumble = 1 / (flow_rate(case.flow) or 1e-300)
    interval = min(relaxation / 2, max(10 * tumble, min(relaxation / 50, 20 * tumble)))
    if math.isinf(case.peclet):
        interval = tumble / 2
    # Powers of two leave few different values, and only walkers with the same one share a tile.
    return int(np.clip(2.0 ** math.floor(math.log2(interval / dt)), 2, _MAX_STEPS_PER_SAMPLE))


def sampling(study: Study, case: Case, dt: float, relaxation: float) -> tuple[float, int, int, int]:
    """The step, fitted to the records; steps per sample; samples per record; and records."""
    steps = _steps_per_sample(study, case, dt, relaxation)
    if not study.is_recorded(case):
        return dt, steps, 1, 0
    span = _record_span(study, case, relaxation)
    every = case.times.every or automatic_every(span, case.flow)
    if case.times.dt is None:
        steps = study.steps_per_sample or min(steps, whole(every / dt))
        record_every = whole(every / (dt * steps))
        dt = every / (record_every * steps)
    else:
        between = max(1, round(every / dt))
        steps = study.steps_per_sample or max(n for n in range(1, steps + 1) if between % n == 0)
        record_every = max(1, round(between / steps))
    records = math.floor(span / (record_every * steps * dt) * (1 + 1e-9)) + 1
    if records - 1 > MAX_RECORDED_TIMES:
        raise InputError(
            f"every: {case} would be recorded {records:,} times, and the limit is "
            f"{MAX_RECORDED_TIMES:,}. Raise 'every' or lower 'until'."
        )
    return dt, steps, record_every, records


def lead_in_time(study: Study, case: Case, relaxation: float) -> float:
    """The time before a protocol's first record. `relaxation` is 0 if there is no need to wait."""
    if not case.is_periodic:
        return LEAD_IN * relaxation if study.initial == "steady" else 0.0
    time = LEAD_IN * relaxation if case.times.burn_in is None else case.times.burn_in
    return math.tau * _cycles(time)


def _cycles(time: float) -> int:
    # A typed multiple of 2π has only so many digits.
    return math.ceil(time / math.tau * (1 - 1e-4)) if time < 1e3 else math.ceil(time / math.tau)


def folded_cycles(case: Case, relaxation: float, lead_in: float) -> int:
    """How many cycles of an oscillation are averaged. Without noise, all are the same."""
    if case.times.duration is not None:
        return max(1, _cycles(case.times.duration) - round(lead_in / math.tau))
    if math.isinf(relaxation):
        return 1
    return _cycles(min(5000 * relaxation, max(_FOLDED_CYCLES * math.tau, 20 * relaxation)))


# MERGED walkers.plan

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
        diffusivity = accuracy.carried_diffusivity(case, self.defers_spin)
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
    relaxation = relaxation_of(study, case)
    plan = earlier or _new_plan(study, case, relaxation)
    if not case.protocol:
        duration = planned_duration(study, case, relaxation)
        samples = max(whole(duration / plan.interval), plan.skipped + 1)
    else:
        samples = Schedule(case, plan.pace).segments
    if case.is_periodic:
        folded = folded_cycles(case, relaxation, plan.lead_in)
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
    lead_in = lead_in_time(study, case, wait)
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
        dt, steps, record_every, records = sampling(study, case, dt, relaxation)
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
        defers_spin=accuracy.should_defer(study, case, max(dt, pace.at_rest, pace.lead_in_step)),
        longest_dt=pace.at_rest,
        lead_in=pace.lead_in,
        lead_in_dt=pace.lead_in_step,
    )
