"""How each case is run: the card's values, with every `auto` resolved."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.errors import InputError
from hpcsim.physics.grid import Grid
from hpcsim.physics.timescales import flow_rate, is_stretching, relaxation_time
from hpcsim.study import MAX_RECORDED_TIMES, Case, Study
from hpcsim.walkers import accuracy
from hpcsim.walkers.kernel.variant import Variant
from hpcsim.walkers.state import BYTES_PER_WALKER

BURN_IN = 5  # relaxation times
MAX_STATE_BYTES = 8e9
MAX_STEPS = 1e15
_MAX_STEPS_PER_SAMPLE = 4096
_PAPER_DURATION = 5e5


@dataclass(frozen=True)
class Plan:
    """Stored with a run, so that a checkpoint goes on as it began under any later rules."""

    dt: float
    steps_per_sample: int
    single: bool
    gentle: bool
    relaxation_time: float  # 0 if there is nothing to wait for
    samples: int  # in the whole duration
    skipped: int  # samples in a typed burn-in
    record_every: int  # samples
    records: int  # including the one at t = 0

    @property
    def interval(self) -> float:
        """Time between samples."""
        return self.dt * self.steps_per_sample

    @property
    def last_record(self) -> int:
        return self.record_every * (self.records - 1)

    def settled(self, study: Study) -> int:
        """Samples in the burn-in of a run that is long enough."""
        if study.burn_in is not None:
            return self.skipped
        return _whole(BURN_IN * self.relaxation_time / self.interval)

    def burn_in(self, study: Study) -> float:
        """The time that the finished run will leave out, but for rounding to whole blocks."""
        most = self.samples / 2 if study.burn_in is None else self.skipped
        return min(self.settled(study), most) * self.interval

    def variant(self, study: Study) -> Variant:
        precision = "single" if self.single else "double"
        return Variant(study.scheme, precision, study.flow.name == "shear", self.gentle)

    def cost_per_sample(self, study: Study) -> float:
        """Rough nanoseconds for one walker, on one core with AVX-512."""
        step = (4.9 if study.scheme == "rk4-split" else 1.3) * (
            1 if study.flow.name == "shear" else 2
        )
        binning = 100 if study.distribution else 0
        return (self.steps_per_sample * step + 5) * (1 if self.single else 2) + binning


def recorded_realizations(study: Study) -> int:
    return (study.recording.realizations or study.realizations) if study.recording else 0


def grid_of(study: Study, case: Case) -> Grid:
    bins = study.distribution
    assert bins is not None
    return Grid.for_shape(case.lam, bins.phi, bins.cos_theta, bins.psi)


def _whole(ratio: float) -> int:
    """Round up, but not for a rounding error."""
    return math.ceil(ratio * (1 - 1e-12))


def _round_down(time: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(time) + 1e-9)
    return max(t for digit in (1, 2, 5) if (t := float(f"{digit}e{power}")) <= time * (1 + 1e-8))


def _default_duration(study: Study, case: Case, memory: float) -> float:
    rate = flow_rate(study.flow) or 1.0
    if math.isinf(case.peclet):
        return 1e4 / rate
    duration = min(_PAPER_DURATION / min(rate, 1), 5000 * memory)
    if is_stretching(study.flow):  # the stress of an aligned particle hardly fluctuates
        duration = min(duration, max(1e4 / rate, 40 * memory))
    duration = float(f"{duration:.2g}")
    return 100 * duration if study.target_error else duration


def _record_span(study: Study, case: Case, memory: float) -> float:
    assert study.recording is not None
    if study.recording.until is not None:
        return study.recording.until
    span = 12 * memory
    if math.isinf(span) or study.recording.realizations is not None:
        span = min(span, max(200, 4 * math.pi * case.lam) / (flow_rate(study.flow) or 1.0))
    return min(max(float(f"{span:.2g}"), study.recording.every or 0), study.duration or math.inf)


def _duration(study: Study, case: Case, memory: float) -> float:
    if study.duration is not None:
        return study.duration
    duration = _default_duration(study, case, memory)
    if study.recording:
        span = _record_span(study, case, memory)
        only_startup = study.recording.realizations is None and not study.target_error
        duration = span if only_startup else max(span, duration)
    burn_in = study.burn_in or 0
    return duration + burn_in if burn_in > duration / 2 else duration


def _steps_per_sample(study: Study, case: Case, dt: float, memory: float) -> int:
    """A sample costs as much as a step, and close samples tell nothing new about η."""
    if study.steps_per_sample is not None:
        return study.steps_per_sample
    tumble = 1 / (flow_rate(study.flow) or 1e-300)
    interval = min(memory / 2, max(10 * tumble, min(memory / 50, 20 * tumble)))
    if math.isinf(case.peclet):
        interval = tumble / 2
    # Powers of two leave few different values, and only walkers with the same one share a tile.
    return int(np.clip(2.0 ** math.floor(math.log2(interval / dt)), 2, _MAX_STEPS_PER_SAMPLE))


def _plan(study: Study, case: Case, earlier: Plan | None) -> Plan:
    isotropic = study.initial is None
    memory = relaxation_time(case.shape, study.flow, case.peclet, isotropic)
    plan = earlier or _new_plan(study, case, memory)
    samples = max(_whole(_duration(study, case, memory) / plan.interval), plan.skipped + 1)
    if samples * plan.steps_per_sample > MAX_STEPS:
        raise InputError(
            f"duration: {case} would take {samples * plan.steps_per_sample:.1e} steps of "
            f"{plan.dt:g} for each realization. Shorten the duration or raise dt."
        )
    if study.distribution and plan.settled(study) >= samples:
        raise InputError(
            f"distribution: it is collected after a burn-in of {BURN_IN * memory:.2g}, which for "
            f"{case} is the whole duration. Raise the duration, or give a shorter burn_in."
        )
    return replace(plan, samples=samples)


def _new_plan(study: Study, case: Case, memory: float) -> Plan:
    dt = study.dt or accuracy.automatic_step(study, case)
    steps = _steps_per_sample(study, case, dt, memory)
    record_every, records = 1, 0
    if study.recording:
        span = _record_span(study, case, memory)
        half_radian = 0.5 / (flow_rate(study.flow) or 1e-300)
        every = study.recording.every or _round_down(min(span / 200, max(half_radian, span / 2000)))
        if study.dt is None:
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
    stationary = study.initial is None and (case.lam == 1 or not study.flow.strain.any())
    precision = study.precision or accuracy.automatic_precision(study, case, dt)
    return Plan(
        dt=dt,
        steps_per_sample=steps,
        single=precision == "single",
        gentle=precision == "single" and accuracy.is_gentle(study, case, dt),
        relaxation_time=0.0 if stationary or math.isinf(memory) else memory,
        samples=0,
        skipped=_whole((study.burn_in or 0) / (dt * steps)),
        record_every=record_every,
        records=records,
    )


def state_bytes(study: Study, plans: list[Plan]) -> int:
    size = len(plans) * study.realizations * BYTES_PER_WALKER
    size += recorded_realizations(study) * sum(32 * plan.records for plan in plans)
    if study.distribution:
        size += sum(8 * math.prod(grid_of(study, case).shape) for case in study.cases)
    return size


def make_plans(study: Study, earlier: dict[str, Plan] | None = None) -> list[Plan]:
    """A plan for each case. Those in `earlier` change only in their duration."""
    plans = [_plan(study, case, (earlier or {}).get(str(case))) for case in study.cases]
    if (size := state_bytes(study, plans)) > MAX_STATE_BYTES:
        raise InputError(
            f"realizations: the run would hold {size / 1e9:.3g} GB, and the limit is "
            f"{MAX_STATE_BYTES / 1e9:g} GB. Use fewer realizations with a longer duration, record "
            "less, or split the cases over several cards."
        )
    return plans
