"""From the partial sums of a whole ensemble to its answer."""

from dataclasses import replace

import numpy as np

from hpcsim.model import Array
from hpcsim.model.jeffery import matrix_from_quaternion
from hpcsim.model.moments import Answer, Curve, Moments
from hpcsim.model.study import Study
from hpcsim.walkers import accuracy
from hpcsim.walkers.bias import with_bias
from hpcsim.walkers.brownian import cycle_moments, to_moments
from hpcsim.walkers.ensemble import KEPT_REALIZATIONS, Ensemble, PartialSums, Walkers
from hpcsim.walkers.statistics import Blocks, TimeAverages, blocks_of, is_steady, spread
from hpcsim.walkers.warnings import about_bias, about_cycle, about_estimates, plan_warnings


def _spun(
    ensemble: Ensemble, moments: Moments, begin: Array | float, end: Array | float
) -> Moments:
    """`begin` and `end` are the times since the start between which the means were taken."""
    return (
        accuracy.spun_moments(ensemble.case, moments, begin, end)
        if ensemble.plan.defers_spin
        else moments
    )


def _convergence(ensemble: Ensemble, lengths: list[Blocks]) -> dict[str, Curve]:
    """The ensemble in each block, and the estimate from the burn-in to the end of each block."""
    if not lengths:
        return {}
    blocks = max(lengths, key=lambda blocks: blocks.realizations * blocks.edges[-1])
    edges, first = blocks.edges, blocks.first
    each = to_moments(ensemble.case, *spread(blocks.sums, blocks.counts), steady=False)
    summed = (np.cumsum(part[:, first:], axis=1) for part in (blocks.sums, blocks.counts))
    steady, ends = is_steady(ensemble, edges[first], edges[-1]), edges[first + 1 :]
    so_far = to_moments(ensemble.case, *spread(*summed), steady)
    return {
        "blocks": Curve((edges[1:] + edges[:-1]) / 2, _spun(ensemble, each, edges[:-1], edges[1:])),
        "running": Curve(ends, _spun(ensemble, so_far, edges[first], ends)),
    }


def _tallied(ensemble: Ensemble, partial_sums: PartialSums) -> tuple[Array, Array, Array]:
    """Means, deviations and counts of walkers, at the times that enough walkers have reached."""
    tally = partial_sums.totals.filled(ensemble).curve
    assert tally is not None
    enough = tally.counts.sum(axis=1) >= min(ensemble.realizations, KEPT_REALIZATIONS)
    reached = len(enough) if enough.all() else int(enough.argmin())
    sums, counts = (
        tally.sums(ensemble.units)[:, :reached],
        tally.counts.T[:, :reached].astype(float),
    )
    mean, deviations = spread(sums, counts)
    walkers = np.minimum(counts.sum(axis=0), ensemble.realizations)  # folded cycles count once
    return mean if partial_sums.is_finite else np.nan * mean, deviations, walkers


def _curve(ensemble: Ensemble, mean: Array, deviations: Array, walkers: Array) -> Curve:
    times = ensemble.timeline.times[: len(mean)]
    since_start = ensemble.timeline.lead_in + times
    moments = to_moments(ensemble.case, mean, deviations, steady=False)
    return Curve(times, _spun(ensemble, moments, since_start, since_start), walkers)


def _transient(ensemble: Ensemble, partial_sums: PartialSums) -> tuple[Curve, Moments | None]:
    """The curve, and for an oscillation the difference between its start and its mean end."""
    mean, deviations, walkers = _tallied(ensemble, partial_sums)
    curve = _curve(ensemble, mean, deviations, walkers)
    if not ensemble.case.is_periodic or len(mean) < ensemble.plan.records:
        return curve, None
    cycle = cycle_moments(ensemble.case, curve.time[1:], mean[1:], deviations[:, 1:])
    begin = ensemble.timeline.lead_in + curve.time[1:]
    cycle = _spun(ensemble, cycle, begin, begin + ensemble.duration - begin[-1])
    closed = np.arange(-1, len(begin))
    moments = Moments(cycle.mean[closed], cycle.deviations[:, closed])
    return replace(curve, moments=moments), curve.moments[0] + -1.0 * cycle[-1]


def _trajectories(ensemble: Ensemble, partial_sums: PartialSums) -> dict[str, Array]:
    walkers = Walkers.joined(partial_sums.chunks)
    reached = ensemble.timeline.records_after(int(walkers.samples[: ensemble.recorded].min()))
    reached *= bool(walkers.is_seeded[: ensemble.recorded].all())
    axes = matrix_from_quaternion(walkers.trajectory[:, :reached])
    return {"time": ensemble.timeline.times[:reached], "axes": axes}


def _density(study: Study, ensemble: Ensemble, partial_sums: PartialSums) -> Array | None:
    grid, histogram = study.grid(ensemble.case), partial_sums.totals.histogram
    if grid is None or histogram is None or not histogram.any():
        return None
    counts: Array = histogram.reshape(grid.shape).astype(float)
    if ensemble.case.flow.has_half_turn_symmetry:
        # Half a turn about z and then about n¹ is (φ, cos θ, ψ) → (φ, −cos θ, −ψ).
        counts = counts + counts[:, ::-1, ::-1]
    if ensemble.plan.defers_spin:
        span = map(
            ensemble.timeline.time_after, (ensemble.plan.settled(ensemble.case), partial_sums.most)
        )
        counts = accuracy.spun_counts(ensemble.case, counts, *span)
    return counts / (counts.sum() * grid.weights)


def wanted_below(ensemble: Ensemble, series: bool) -> int:
    """The number of first walkers whose own arrays `answer` needs, beside the sums."""
    return max(ensemble.kept, ensemble.recorded * series)


# What cannot be estimated comes out as NaN, and is explained in the warnings.
@np.errstate(all="ignore")
def answer(
    study: Study, ensemble: Ensemble, partial_sums: PartialSums, finished: bool, series: bool
) -> Answer:
    """`series` adds the distribution and the curves that no estimate needs."""
    plan, curves, averages, steady, gap = ensemble.plan, {}, None, None, None
    if ensemble.case.protocol:
        curves["transient"], gap = _transient(ensemble, partial_sums)
        extent = (
            ensemble.realizations,
            ensemble.timeline.time_after(partial_sums.fewest),
            plan.lead_in,
        )
    else:
        lengths = blocks_of(ensemble, partial_sums)
        averages = TimeAverages.of(ensemble, lengths)
        extent = averages.realizations, averages.duration, averages.burn_in
        steady = _spun(ensemble, averages.moments, averages.burn_in, averages.duration)
        steady = steady if partial_sums.is_finite else Moments.unknown()
        if series:
            curves = _convergence(ensemble, lengths)
        if series and ensemble.has_curve:
            curves["startup"] = _curve(ensemble, *_tallied(ensemble, partial_sums))
    steady = steady and with_bias(study, ensemble.case, plan, steady)
    for name, curve in curves.items():
        times = curve.time if name in ("startup", "transient") else None
        moments = with_bias(study, ensemble.case, plan, curve.moments, times)
        curves[name] = replace(curve, moments=moments)
    details = {"realizations": extent[0], "dt": plan.dt, "duration": extent[1]}
    warnings = plan_warnings(study, ensemble.case, plan, length=False)
    warnings += about_estimates(study, ensemble, partial_sums, averages, finished)
    warnings += about_bias(study, ensemble, steady, warnings) if steady else []
    warnings += about_cycle(ensemble, gap) if gap else []
    return Answer(
        "walkers",
        steady,
        curves,
        details | {"burn_in": extent[2]},
        tuple(warnings),
        _density(study, ensemble, partial_sums) if series else None,
        _trajectories(ensemble, partial_sums) if series and ensemble.recorded else None,
    )
