"""How each case is run: the card's values, with every `auto` resolved."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.errors import InputError
from hpcsim.physics import Array
from hpcsim.physics.timescales import flow_rate, is_stretching, relaxation_time
from hpcsim.study import MAX_RECORDED_TIMES, Case, Study
from hpcsim.walkers import accuracy
from hpcsim.walkers.brownian import indirect_stiffness
from hpcsim.walkers.kernel.variant import MAX_QUANTITIES, QUANTITIES, WIDE, Variant
from hpcsim.walkers.tally import Integers

BURN_IN = 5  # relaxation times
MAX_STEPS = 1e15
_MAX_STEPS_PER_SAMPLE = 4096
_PAPER_DURATION = 5e5
# Up to this s/D, the indirect form of the Brownian stress is worth its sums.
_INDIRECT_UP_TO = 100


@dataclass(frozen=True)
class Plan:
    """Stored with a run, so that a checkpoint goes on as it began under any later rules."""

    dt: float
    steps_per_sample: int
    single: bool
    newton_norm: bool
    relaxation_time: float  # 0 if there is nothing to wait for
    samples: int  # in the whole duration
    skipped: int  # samples in a typed burn-in
    record_every: int  # samples
    records: int  # including the one at t = 0
    indirect: bool  # whether the sums for the indirect Brownian stress are kept
    groups: int  # of walkers, in a curve; a power of two, and no less than the widest tile
    stress_bound: float  # a power of two above every component of a sampled stress
    defers_spin: bool = False
    longest_dt: float = 0.0
    lead_in: float = 0.0
    lead_in_dt: float = 0.0

    @property
    def interval(self) -> float:
        """Time between samples."""
        return self.dt * self.steps_per_sample

    @property
    def last_record(self) -> int:
        return self.record_every * (self.records - 1)

    @property
    def quantities(self) -> int:
        return MAX_QUANTITIES if self.indirect else QUANTITIES

    def slots(self, first: int, count: int) -> Integers:
        """The record that each sample from `first` on goes into, or −1. Sample 0 is the start."""
        record, rest = np.divmod(first + np.arange(count), self.record_every)
        return np.where((rest == 0) & (record < self.records), record, -1)

    def records_after(self, samples: int) -> int:
        return min(self.records, samples // self.record_every + 1)

    def record_times(self, case: Case) -> Array:
        return np.arange(self.records) * (self.record_every * self.interval)

    def settled(self, case: Case) -> int:
        """Samples in the burn-in of a run that is long enough."""
        if case.times.burn_in is not None:
            return self.skipped
        return _whole(BURN_IN * self.relaxation_time / self.interval)

    def burn_in(self, case: Case) -> float:
        """The time that the finished run will leave out, but for rounding to whole blocks."""
        most = self.samples / 2 if case.times.burn_in is None else self.skipped
        return min(self.settled(case), most) * self.interval

    def variant(self, study: Study, case: Case) -> Variant:
        precision = "single" if self.single else "double"
        return Variant(study.scheme, precision, case.flow.name == "shear", self.newton_norm)

    def cost_per_sample(self, study: Study, case: Case) -> float:
        """Rough nanoseconds for one walker, on one core with AVX-512."""
        step = (4.9 if study.scheme == "rk4-split" else 1.3) * (
            1 if case.flow.name == "shear" else 2
        )
        binning = 100 if study.distribution else 0
        return (self.steps_per_sample * step + 5) * (1 if self.single else 2) + binning


def _whole(ratio: float) -> int:
    """Round up, but not for a rounding error."""
    return math.ceil(ratio * (1 - 1e-12))


def _round_down(time: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(time) + 1e-9)
    return max(t for digit in (1, 2, 5) if (t := float(f"{digit}e{power}")) <= time * (1 + 1e-8))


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
    span = 12 * relaxation
    if math.isinf(span) or not study.startup:
        span = min(span, max(200, 4 * math.pi * case.lam) / (flow_rate(case.flow) or 1.0))
    return min(max(float(f"{span:.2g}"), case.times.every or 0), case.times.duration or math.inf)


def _duration(study: Study, case: Case, relaxation: float) -> float:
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
    """A sample costs as much as a step, and close samples tell nothing new about η."""
    if study.steps_per_sample is not None:
        return study.steps_per_sample
    tumble = 1 / (flow_rate(case.flow) or 1e-300)
    interval = min(relaxation / 2, max(10 * tumble, min(relaxation / 50, 20 * tumble)))
    if math.isinf(case.peclet):
        interval = tumble / 2
    # Powers of two leave few different values, and only walkers with the same one share a tile.
    return int(np.clip(2.0 ** math.floor(math.log2(interval / dt)), 2, _MAX_STEPS_PER_SAMPLE))


def make_plan(study: Study, case: Case, earlier: Plan | None = None) -> Plan:
    """An `earlier` plan changes only in its duration."""
    isotropic = not isinstance(study.initial, tuple)
    relaxation = relaxation_time(case.shape, case.flow, case.peclet, isotropic)
    plan = earlier or _new_plan(study, case, relaxation)
    samples = max(_whole(_duration(study, case, relaxation) / plan.interval), plan.skipped + 1)
    if samples * plan.steps_per_sample > MAX_STEPS:
        raise InputError(
            f"duration: {case} would take {samples * plan.steps_per_sample:.1e} steps of "
            f"{plan.dt:g} for each realization. Shorten the duration or raise dt."
        )
    if study.distribution and plan.settled(case) >= samples:
        raise InputError(
            f"distribution: it is collected after a burn-in of {BURN_IN * relaxation:.2g}, which "
            f"for {case} is the whole duration. Raise the duration, or give a shorter burn_in."
        )
    return replace(plan, samples=samples)


def _is_near_isotropy(case: Case) -> bool:
    """Whether there is a Brownian stress, and its direct form is noisy."""
    alignment = flow_rate(case.flow) * case.peclet * case.shape.resistance[1]
    return bool(case.lam > 1 and case.flow.strain.any() and alignment <= _INDIRECT_UP_TO)


def stress_bound(case: Case) -> float:
    shape = case.shape
    stiffness = [shape.shear_stiffness, 4 * shape.normal_stiffness, indirect_stiffness(shape)]
    strain = np.linalg.norm(case.flow.strain) or 1.0
    return 2.0 ** math.ceil(math.log2(np.abs(stiffness).max() * strain))


def _new_plan(study: Study, case: Case, relaxation: float) -> Plan:
    dt = case.times.dt or accuracy.automatic_step(study, case)
    steps = _steps_per_sample(study, case, dt, relaxation)
    record_every, records = 1, 0
    if study.is_recorded(case):
        span = _record_span(study, case, relaxation)
        half_radian = 0.5 / (flow_rate(case.flow) or 1e-300)
        every = case.times.every or _round_down(min(span / 200, max(half_radian, span / 2000)))
        if case.times.dt is None:
            steps = study.steps_per_sample or min(steps, _whole(every / dt))
            record_every = _whole(every / (dt * steps))
            dt = every / (record_every * steps)
        else:
            between = max(1, round(every / dt))
            steps = study.steps_per_sample or max(
                n for n in range(1, steps + 1) if between % n == 0
            )
            record_every = max(1, round(between / steps))
        records = math.floor(span / (record_every * steps * dt) * (1 + 1e-9)) + 1
        if records - 1 > MAX_RECORDED_TIMES:
            raise InputError(
                f"every: {case} would be recorded {records:,} times, and the limit is "
                f"{MAX_RECORDED_TIMES:,}. Raise 'every' or lower 'until'."
            )
    stationary = not isinstance(study.initial, tuple) and (
        case.lam == 1 or not case.flow.strain.any()
    )
    precision = study.precision or accuracy.automatic_precision(study, case, dt)
    return Plan(
        dt=dt,
        steps_per_sample=steps,
        single=precision == "single",
        newton_norm=precision == "single" and accuracy.is_gentle(study, case, dt),
        relaxation_time=0.0 if stationary or math.isinf(relaxation) else relaxation,
        samples=0,
        skipped=_whole((case.times.burn_in or 0) / (dt * steps)),
        record_every=record_every,
        records=records,
        indirect=_is_near_isotropy(case),
        groups=64 if records <= 5000 else WIDE,
        stress_bound=stress_bound(case),
    )
