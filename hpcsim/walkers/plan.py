"""Plans how a case is run: the card's values, with every `auto` resolved.

A walker takes a sample every few steps, and some of the samples are recorded for curves and
trajectories. Sample 0 is the start. A `Timeline` says when the samples are taken.

`make_plan` makes the `Plan`, with the step and the precision from `accuracy`. What differs
between a steady flow, a history and a cycle is in the three kinds of `RunKind`. The rules for
the automatic duration and sampling come last.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, NamedTuple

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

# In relaxation times. A curve must wait longer, since it does not average over later times.
BURN_IN, LEAD_IN = 5, 10
_MAX_STEPS_PER_SAMPLE = 4096
_PAPER_DURATION = 5e5
_FOLDED_CYCLES = 200
_MAX_STEPS = 1e15
# Up to this γ̇/D, the indirect form of the Brownian stress is worth its sums.
_INDIRECT_UP_TO = 100
# Nanoseconds for a walker in double precision, on the machine of driver/forecast.py. A step's is
# by scheme and by whether the flow is shear along x.
_STEP_COST = {
    ("rk4-split", True): 15.0,
    ("rk4-split", False): 26.0,
    ("euler-maruyama", True): 5.5,
    ("euler-maruyama", False): 7.5,
}
_SAMPLE_COST, _SLOT_COST, _BINNING_COST = 18.0, 700.0, 10.0


class Timeline(ABC):
    """The times at which an ensemble takes its samples, and which of them it records.

    The records are at `times`, and are the samples `recorded`. `lead_in` passes before time 0.
    """

    def __init__(self, times: Array, recorded: Integers, lead_in: float = 0.0) -> None:
        self.times, self.recorded, self.lead_in = times, recorded, lead_in

    def records_after(self, samples: int) -> int:
        """Return how many records have been taken after so many samples."""
        return int(np.searchsorted(self.recorded, samples, side="right"))

    def records(self, samples: Integers) -> Integers:
        """Return the index of the record that each sample is, or −1 if it is none."""
        if not len(self.recorded):
            return np.full_like(samples, -1)
        index = np.searchsorted(self.recorded[:-1], samples)
        return np.where(self.recorded[index] == samples, index, -1)

    def slots(self, samples: Integers) -> Integers:
        """Return the point of the curve that each sample adds to, or −1."""
        return self.records(samples)

    @abstractmethod
    def time_after(self, samples: int) -> float:
        """Return the time since the start after so many samples, with the lead-in."""


class _EvenTimeline(Timeline):
    """The timeline of a steady flow, in which samples are `interval` apart."""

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
    lead_in_step: float = 0.0
    steady_time: float = 0.0  # spent in a steady flow before a history
    settling_time: float = 0.0  # of the first cycles of an oscillation, which are left out

    @property
    def lead_in(self) -> float:
        """The time that passes before the first record."""
        return self.steady_time + self.settling_time


@lru_cache(maxsize=4)
def _spans(protocol: Protocol, every: float | None) -> tuple[Array, Array, Array]:
    """Cut a protocol into spans that no step may cross.

    The result is the output times, the edges of the spans, and the rate in each span over the
    highest of all.
    """
    times = protocol.output_times(every)
    edges, first, last = protocol.smooth_spans(times)
    # The rate is convex in the gradient, and so highest at one of the ends.
    rates = np.maximum(turning_rates(first), turning_rates(last))
    return times, edges, rates / (turning_rates(protocol.extremes).max() or 1.0)


def step_counts(case: Case, pace: Pace) -> tuple[Array, Array]:
    """Return the times that steps must end on, and the number of steps between each two.

    The numbers are floats, since they may be huge.
    """
    assert case.protocol is not None
    _, edges, share = _spans(case.protocol, case.times.every)
    wanted = np.diff(edges) * ((1 - share) / pace.at_rest + share / pace.fastest)
    if pace.steady_time:
        edges = np.append(-pace.steady_time, edges)
        wanted = np.append(pace.steady_time / pace.lead_in_step, wanted)
    return edges, np.maximum(np.ceil(wanted * (1 - 1e-9)), 1)


class Schedule(Timeline):
    """The timeline of a protocol, which is cut into segments of a few equal steps.

    Each segment counts as a sample, recorded or not. No step crosses a kink, a jump or an output
    time. An oscillation's segments repeat.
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
        recorded += round(pace.settling_time / math.tau) * self.segments
        super().__init__(times, recorded, pace.lead_in)

    def slots(self, samples: Integers) -> Integers:
        """Return the point of the curve that each sample adds to, or −1.

        All cycles add to the records of the first, whose start alone is the record at t = 0.
        """
        later_cycles = np.maximum((samples - self.recorded[0] - 1) // self.segments, 0)
        return self.records(samples - later_cycles * self.segments)

    def time_after(self, samples: int) -> float:
        """Return the time since the start, to the end of the last span that is complete."""
        cycles, segments = divmod(samples, self.segments)
        edges = self._edges - self._edges[0]
        span = np.searchsorted(self._first_segments, segments, side="right") - 1
        return float(cycles * edges[-1] + edges[span])

    def after(self, sample: int, count: int) -> Segments:
        """Return the `count` segments that follow a sample."""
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


@dataclass(frozen=True)
class Plan:
    """The step, precision, duration and sampling of one particle's walkers.

    It is stored with a run, so that a checkpoint goes on as it began under any later rules.
    """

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
    counts_groups: bool = False  # whether any histogram is also kept for groups of walkers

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
        """The number of quantities in a sample."""
        return MAX_QUANTITIES if self.indirect else QUANTITIES

    def timeline(self, case: Case) -> Timeline:
        return run_kind(case).timeline(self)

    def settled(self, case: Case) -> int:
        """Return the number of samples in the burn-in, if the run is long enough for all of it."""
        if case.times.burn_in is not None:
            return self.skipped
        return _round_up(BURN_IN * self.relaxation_time / self.interval)

    def burn_in(self, case: Case) -> float:
        """Return the time that the finished run leaves out, before rounding to whole blocks."""
        return run_kind(case).burn_in(self)

    def variant(self, study: Study, case: Case) -> Variant:
        """Return the variant of the kernel that the plan needs, at the default width."""
        precision, changing = "single" if self.single else "double", case.protocol is not None
        is_shear = run_kind(case).is_xy_shear(self)
        return Variant(study.scheme, precision, is_shear, self.newton_norm, changing)

    def table(self, study: Study, case: Case) -> Array:
        """Return the kernel's coefficients, which in a protocol are for a unit step and rate."""
        flow, dt = run_kind(case).table_flow_and_step(self)
        diffusivity = accuracy.carried_diffusivity(case, self.defers_spin)
        return coefficients(case.body, flow, diffusivity, dt, study.scheme)

    def cost_per_sample(self, study: Study, case: Case) -> float:
        """Estimate the nanoseconds that one walker takes for a sample and the steps before it.

        The figures are those that benchmarks/flows.py measures.
        """
        kind = run_kind(case)
        step = _STEP_COST[study.scheme, kind.is_xy_shear(self)] * kind.step_cost_factor
        cost = (self.steps_per_sample * step + _SAMPLE_COST) * (0.55 if self.single else 1)
        cost += kind.folding_cost
        # A curve has a sum for every record, and these do not stay in the cache.
        if study.startup or case.protocol:
            sharing = min(max(study.realizations / self.groups, 1), 8)
            cost += (_SAMPLE_COST + _SLOT_COST / sharing) * min(self.records / self.samples, 1)
        if study.keeps_orientations and not case.protocol:
            cost += _BINNING_COST
        return cost


def make_plan(study: Study, case: Case, earlier: Plan | None = None) -> Plan:
    """Choose the step, precision, burn-in and sampling for one particle's walkers.

    A resumed run passes its `earlier` plan, of which only the duration may change.
    """
    if study.initial == "steady" and study.is_recorded(case) and not case.protocol:
        raise InputError(
            "initial: the walkers' startup and trajectories begin from isotropy or from angles. To "
            "record from the steady state, add protocol: {steps: [{duration: 10, rate: 1}]}, with "
            "the time that you want, and leave out startup."
        )
    relaxation = relaxation_of(study, case)
    plan = earlier or _new_plan(study, case, relaxation)
    samples = run_kind(case).samples(study, plan, relaxation)
    _require_finite_work(case, samples * plan.steps_per_sample, plan.dt)
    if study.keeps_orientations and not case.protocol and plan.settled(case) >= samples:
        key = "distribution" if study.distribution else "scattering"
        raise InputError(
            f"{key}: it is collected after a burn-in of {BURN_IN * relaxation:.2g}, which "
            f"for {case} is the whole duration. Raise the duration, or give a shorter burn_in."
        )
    return replace(plan, samples=samples)


def _require_finite_work(case: Case, steps: float, dt: float) -> None:
    """Refuse a case with so many steps that it could never finish."""
    if steps > _MAX_STEPS:
        key, remedy = "duration", "Shorten the duration or raise dt."
        if case.protocol:
            key, remedy = "protocol", "Use method: solver, whose steps can be far longer."
        raise InputError(
            f"{key}: {case} would take {steps:.1e} steps of {dt:g} for each realization. {remedy}"
        )


def stress_bound(case: Case) -> float:
    """Return a power of two above every component of a stress that the case can sample."""
    body = case.body
    stresslets = [body.shear_stresslet, 4 * body.normal_stresslet, indirect_stresslet(body)]
    # No strain's norm is above its flow's turning rate.
    strain = flow_rate(accuracy.hardest_flow(case)) or 1.0
    return 2.0 ** math.ceil(math.log2(np.abs(stresslets).max() * strain))


def _new_plan(study: Study, case: Case, relaxation: float) -> Plan:
    """Make every choice of a plan but its number of samples."""
    kind = run_kind(case)
    is_aligning = case.body.is_aligned_by_flow and kind.aligning_flow.strain.any()
    starts_steady = not isinstance(study.initial, tuple) and not is_aligning
    wait = 0.0 if starts_steady or math.isinf(relaxation) else relaxation
    wanted_dt = case.times.dt or accuracy.automatic_step(study, case)
    timing = kind.timing(study, wanted_dt, relaxation, wait)
    pace, dt = timing.pace, timing.pace.fastest
    single = (study.precision or accuracy.automatic_precision(study, case, dt)) == "single"
    has_brownian_stress = (
        case.body.is_aligned_by_flow and math.isfinite(case.peclet) and case.flow_at(0).strain.any()
    )
    return Plan(
        dt=dt,
        steps_per_sample=timing.steps_per_sample,
        single=single,
        newton_norm=single and not case.protocol and accuracy.allows_newton_norm(study, case, dt),
        relaxation_time=wait,
        samples=0,
        skipped=timing.skipped,
        record_every=timing.record_every,
        records=timing.records,
        indirect=bool(has_brownian_stress) and kind.suits_indirect_stress(),
        groups=64 if timing.records <= 5000 else WIDE,
        stress_bound=stress_bound(case),
        defers_spin=accuracy.should_defer(study, case, max(dt, pace.at_rest, pace.lead_in_step)),
        longest_dt=pace.at_rest,
        lead_in=pace.lead_in,
        lead_in_dt=pace.lead_in_step,
        counts_groups=study.keeps_orientations,
    )


class _Timing(NamedTuple):
    """The steps and the sampling of a new run, with the meanings that they have in `Plan`."""

    pace: Pace
    steps_per_sample: int
    records: int
    record_every: int = 1
    skipped: int = 0


class RunKind(ABC):
    """What a plan does differently in a steady flow, along a history and round a cycle."""

    step_cost_factor: ClassVar[float] = 1.0  # over the cost of a step in a steady flow
    folding_cost: ClassVar[float] = 0.0  # nanoseconds to add a sample to those of earlier cycles

    def __init__(self, case: Case) -> None:
        self.case = case

    @property
    def aligning_flow(self) -> Flow:
        """The flow that takes the particles from their start to the state that is waited for."""
        return self.case.flow

    @property
    def relaxing_flow(self) -> Flow:
        """The flow in which the time to forget the start is estimated."""
        return self.case.flow

    @abstractmethod
    def timing(self, study: Study, dt: float, relaxation: float, wait: float) -> _Timing:
        """Fit the step `dt` to the output times, and choose the sampling and any lead-in.

        `wait` is `relaxation`, or 0 if the walkers start steady or never settle.
        """

    @abstractmethod
    def samples(self, study: Study, plan: Plan, relaxation: float) -> int:
        """Return the number of samples in the whole run."""

    @abstractmethod
    def timeline(self, plan: Plan) -> Timeline: ...

    @abstractmethod
    def burn_in(self, plan: Plan) -> float: ...

    @abstractmethod
    def is_xy_shear(self, plan: Plan) -> bool:
        """Whether the flow is simple shear along x from the first step to the last."""

    @abstractmethod
    def table_flow_and_step(self, plan: Plan) -> tuple[Flow, float]:
        """Return the flow and the step for which the kernel's table is made."""

    @abstractmethod
    def suits_indirect_stress(self) -> bool:
        """Whether the indirect form of the Brownian stress holds, and may be the quieter."""


class SteadyRun(RunKind):
    """A run in a constant flow, which is sampled evenly and averaged after a burn-in."""

    def timing(self, study: Study, dt: float, relaxation: float, wait: float) -> _Timing:
        dt, steps, record_every, records = _sampling(study, self.case, dt, relaxation)
        skipped = _round_up((self.case.times.burn_in or 0) / (dt * steps))
        return _Timing(Pace(dt, at_rest=0.0), steps, records, record_every, skipped)

    def samples(self, study: Study, plan: Plan, relaxation: float) -> int:
        duration = _planned_duration(study, self.case, relaxation)
        return max(_round_up(duration / plan.interval), plan.skipped + 1)

    def timeline(self, plan: Plan) -> Timeline:
        return _EvenTimeline(plan.interval, plan.record_every, plan.records)

    def burn_in(self, plan: Plan) -> float:
        most = plan.samples / 2 if self.case.times.burn_in is None else plan.skipped
        return min(plan.settled(self.case), most) * plan.interval

    def is_xy_shear(self, plan: Plan) -> bool:
        return bool(self.case.flow.xy_shear_rate)

    def table_flow_and_step(self, plan: Plan) -> tuple[Flow, float]:
        return self.case.flow, plan.dt

    def suits_indirect_stress(self) -> bool:
        case = self.case
        return bool(flow_rate(case.flow) * case.peclet * case.body.resistance[1] <= _INDIRECT_UP_TO)


class ProtocolRun(RunKind):
    """A run in a changing flow, which follows a `Schedule` after a lead-in."""

    step_cost_factor = 1.1

    @abstractmethod
    def _lead_in(self, study: Study, wait: float) -> float:
        """Choose the time that passes before the first record."""

    @abstractmethod
    def _with_lead_in(self, pace: Pace, time: float) -> Pace:
        """Return the pace with a lead-in of this time, spent as this kind of run spends it."""

    def pace(self, plan: Plan) -> Pace:
        return self._with_lead_in(Pace(plan.dt, plan.longest_dt, plan.lead_in_dt), plan.lead_in)

    def timing(self, study: Study, dt: float, relaxation: float, wait: float) -> _Timing:
        case = self.case
        assert case.protocol is not None

        def step_in(flow: Flow) -> float:
            return case.times.dt or accuracy.step_in(study, case, flow)

        # No step passes an output time, so a longer one would only mislead.
        spacing = float(np.diff(case.protocol.output_times(case.times.every)).max())
        dt = case.times.dt or min(dt, spacing)
        lead_in = self._lead_in(study, wait)
        pace = Pace(dt, max(dt, step_in(REST)), step_in(case.flow) if lead_in else 0.0)
        pace = self._with_lead_in(pace, lead_in)
        _require_finite_work(case, step_counts(case, pace)[1].sum(), dt)
        schedule = Schedule(case, pace)
        return _Timing(pace, round(schedule.steps / schedule.segments), len(schedule.times))

    def timeline(self, plan: Plan) -> Schedule:
        return Schedule(self.case, self.pace(plan))

    def burn_in(self, plan: Plan) -> float:
        return plan.lead_in

    def is_xy_shear(self, plan: Plan) -> bool:
        if self.pace(plan).steady_time and not self.case.flow.xy_shear_rate:
            return False
        return bool(accuracy.hardest_flow(self.case).xy_shear_rate)

    def table_flow_and_step(self, plan: Plan) -> tuple[Flow, float]:
        # The segments bring their own gradient and step, so the table is for a unit of each.
        return SHEAR if self.is_xy_shear(plan) else REST, 1.0


class HistoryRun(ProtocolRun):
    """A run that follows a history once, from the initial state or from that of a steady flow."""

    def _lead_in(self, study: Study, wait: float) -> float:
        return LEAD_IN * wait if study.initial == "steady" else 0.0

    def _with_lead_in(self, pace: Pace, time: float) -> Pace:
        return replace(pace, steady_time=time)

    def samples(self, study: Study, plan: Plan, relaxation: float) -> int:
        return self.timeline(plan).segments

    def suits_indirect_stress(self) -> bool:
        return False


class CycleRun(ProtocolRun):
    """A run in an oscillation, which leaves out the first cycles and averages the later ones."""

    # Samples go to a few hundred sums, which stay in the cache.
    folding_cost = 2 * _SAMPLE_COST

    @property
    def aligning_flow(self) -> Flow:
        return self.case.flow_at(0)

    @property
    def relaxing_flow(self) -> Flow:
        # An oscillation may take as long to settle as a fluid at rest.
        return REST

    def _lead_in(self, study: Study, wait: float) -> float:
        burn_in = self.case.times.burn_in
        return math.tau * _cycles(LEAD_IN * wait if burn_in is None else burn_in)

    def _with_lead_in(self, pace: Pace, time: float) -> Pace:
        return replace(pace, settling_time=time)

    def samples(self, study: Study, plan: Plan, relaxation: float) -> int:
        settling = round(plan.lead_in / math.tau)
        if self.case.times.duration is not None:
            folded = max(1, _cycles(self.case.times.duration) - settling)
        elif math.isinf(relaxation):
            folded = 1  # without noise all cycles are the same
        else:
            time = max(_FOLDED_CYCLES * math.tau, 20 * relaxation)
            folded = _cycles(min(5000 * relaxation, time))
        return self.timeline(plan).segments * (settling + folded)

    def suits_indirect_stress(self) -> bool:
        return True


def run_kind(case: Case) -> RunKind:
    """Decide whether a case is run in a steady flow, along a history or round a cycle."""
    if case.protocol is None:
        return SteadyRun(case)
    return HistoryRun(case) if case.history else CycleRun(case)


def relaxation_of(study: Study, case: Case) -> float:
    """Estimate the time in which the walkers forget their start."""
    flow = run_kind(case).relaxing_flow
    return relaxation_time(case.body, flow, case.peclet, not isinstance(study.initial, tuple))


def _round_up(ratio: float) -> int:
    """Round up, but not for a rounding error."""
    return math.ceil(ratio * (1 - 1e-12))


def _default_duration(study: Study, case: Case, relaxation: float) -> float:
    """Choose a duration for the time averages. With a target error it is only an upper limit."""
    rate = flow_rate(case.flow) or 1.0
    if math.isinf(case.peclet):
        return 1e4 / rate
    duration = min(_PAPER_DURATION / min(rate, 1), 5000 * relaxation)
    if is_stretching(case.flow):  # the stress of an aligned particle hardly fluctuates
        duration = min(duration, max(1e4 / rate, 40 * relaxation))
    duration = float(f"{duration:.2g}")
    return 100 * duration if study.target_error else duration


def _record_span(study: Study, case: Case, relaxation: float) -> float:
    """Return the time up to which curves and trajectories are recorded in a steady flow."""
    if case.times.until is not None:
        return case.times.until
    longest = math.inf
    if math.isinf(relaxation) or not study.startup:
        two_turns = 4 * math.pi * case.body.aspect_ratio if case.body.tumbles else 0
        longest = max(200, two_turns) / (flow_rate(case.flow) or 1.0)
    return automatic_until(relaxation, case.times.every, case.times.duration, longest)


def _planned_duration(study: Study, case: Case, relaxation: float) -> float:
    """Return the card's duration, or one that covers the averages, the records and the burn-in."""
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
    """Choose the number of steps between two samples in a steady flow.

    A sample costs as much as a step, and samples close in time are nearly the same.
    """
    if study.steps_per_sample is not None:
        return study.steps_per_sample
    tumble = 1 / (flow_rate(case.flow) or 1e-300)
    interval = min(relaxation / 2, max(10 * tumble, min(relaxation / 50, 20 * tumble)))
    if math.isinf(case.peclet):
        interval = tumble / 2
    # Powers of two leave few different values, and only walkers with the same one share a tile.
    return int(np.clip(2.0 ** math.floor(math.log2(interval / dt)), 2, _MAX_STEPS_PER_SAMPLE))


def _sampling(
    study: Study, case: Case, dt: float, relaxation: float
) -> tuple[float, int, int, int]:
    """Fit the step and the sampling of a steady flow to the times that are recorded.

    The result is the step, the steps per sample, the samples per record and the number of
    records.
    """
    steps = _steps_per_sample(study, case, dt, relaxation)
    if not study.is_recorded(case):
        return dt, steps, 1, 0
    span = _record_span(study, case, relaxation)
    every = case.times.every or automatic_every(span, case.flow)
    if case.times.dt is None:
        steps = study.steps_per_sample or min(steps, _round_up(every / dt))
        record_every = _round_up(every / (dt * steps))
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


def _cycles(time: float) -> int:
    """Return the number of whole cycles that cover a time."""
    # A typed multiple of 2π has only so many digits.
    return math.ceil(time / math.tau * (1 - 1e-4)) if time < 1e3 else math.ceil(time / math.tau)
