"""From the harvest of a whole walk to its answer."""

from dataclasses import replace

import numpy as np

from hpcsim.moments import Answer, Curve, Moments
from hpcsim.physics import Array
from hpcsim.physics.orientation import matrix_from_quaternion
from hpcsim.physics.protocol import Oscillation
from hpcsim.study import Study
from hpcsim.walkers import cautions, spin
from hpcsim.walkers.averages import Blocks, TimeAverages, blocks_of, is_steady, spread
from hpcsim.walkers.brownian import cycle_moments, to_moments
from hpcsim.walkers.state import Walkers
from hpcsim.walkers.totals import Harvest
from hpcsim.walkers.walk import KEPT_REALIZATIONS, Walk


def _spun(walk: Walk, moments: Moments, begin: Array | float, end: Array | float) -> Moments:
    """`begin` and `end` are the times since the start between which the means were taken."""
    return spin.spun_moments(walk.case, moments, begin, end) if walk.plan.defers_spin else moments


def _convergence(walk: Walk, lengths: list[Blocks]) -> dict[str, Curve]:
    """The ensemble in each block, and the estimate from the burn-in to the end of each block."""
    if not lengths:
        return {}
    blocks = max(lengths, key=lambda blocks: blocks.realizations * blocks.edges[-1])
    edges, first = blocks.edges, blocks.first
    each = to_moments(walk.case, *spread(blocks.sums, blocks.counts), steady=False)
    summed = (np.cumsum(part[:, first:], axis=1) for part in (blocks.sums, blocks.counts))
    steady, ends = is_steady(walk, edges[first], edges[-1]), edges[first + 1 :]
    so_far = to_moments(walk.case, *spread(*summed), steady)
    return {
        "blocks": Curve((edges[1:] + edges[:-1]) / 2, _spun(walk, each, edges[:-1], edges[1:])),
        "running": Curve(ends, _spun(walk, so_far, edges[first], ends)),
    }


def _tallied(walk: Walk, harvest: Harvest) -> tuple[Array, Array, Array]:
    """Means, deviations and walkers, as far as all have come or, in a wide run, enough of them."""
    tally = harvest.totals.filled(walk).curve
    assert tally is not None
    enough = tally.counts.sum(axis=1) >= min(walk.realizations, KEPT_REALIZATIONS)
    reached = len(enough) if enough.all() else int(enough.argmin())
    sums, counts = tally.sums(walk.units)[:, :reached], tally.counts.T[:, :reached].astype(float)
    mean, deviations = spread(sums, counts)
    walkers = np.minimum(counts.sum(axis=0), walk.realizations)  # folded cycles count once
    return mean if harvest.is_finite else np.nan * mean, deviations, walkers


def _curve(walk: Walk, mean: Array, deviations: Array, walkers: Array) -> Curve:
    times = walk.timeline.times[: len(mean)]
    since_start = walk.timeline.lead_in + times
    moments = to_moments(walk.case, mean, deviations, steady=False)
    return Curve(times, _spun(walk, moments, since_start, since_start), walkers)


def _transient(walk: Walk, harvest: Harvest) -> tuple[Curve, Moments | None]:
    """The curve, and for a whole cycle how far its first start is from the mean of its ends."""
    mean, deviations, walkers = _tallied(walk, harvest)
    curve = _curve(walk, mean, deviations, walkers)
    if not isinstance(walk.case.protocol, Oscillation) or len(mean) < walk.plan.records:
        return curve, None
    cycle = cycle_moments(walk.case, curve.time[1:], mean[1:], deviations[:, 1:])
    begin = walk.timeline.lead_in + curve.time[1:]
    cycle = _spun(walk, cycle, begin, begin + walk.duration - begin[-1])
    closed = np.arange(-1, len(begin))
    moments = Moments(cycle.mean[closed], cycle.deviations[:, closed])
    return replace(curve, moments=moments), curve.moments[0] + -1.0 * cycle[-1]


def _trajectories(walk: Walk, harvest: Harvest) -> dict[str, Array]:
    walkers = Walkers.joined(harvest.pieces)
    reached = walk.timeline.records_after(int(walkers.samples[: walk.recorded].min()))
    reached *= bool(walkers.is_seeded[: walk.recorded].all())
    axes = matrix_from_quaternion(walkers.trajectory[:, :reached])
    return {"time": walk.timeline.times[:reached], "axes": axes}


def _density(study: Study, walk: Walk, harvest: Harvest) -> Array | None:
    grid, histogram = study.grid(walk.case), harvest.totals.histogram
    if grid is None or histogram is None or not histogram.any():
        return None
    counts: Array = histogram.reshape(grid.shape).astype(float)
    if walk.case.flow.has_half_turn_symmetry:
        # Half a turn about z and then about n¹ is (φ, cos θ, ψ) → (φ, −cos θ, −ψ).
        counts = counts + counts[:, ::-1, ::-1]
    if walk.plan.defers_spin:
        span = map(walk.timeline.time_after, (walk.plan.settled(walk.case), harvest.most))
        counts = spin.spun_counts(walk.case, counts, *span)
    return counts / (counts.sum() * grid.weights)


def wanted_below(walk: Walk, series: bool) -> int:
    """How many of the first walkers `answer` must see for itself."""
    return max(walk.kept, walk.recorded * series)


# What cannot be estimated comes out as NaN, and is explained in the warnings.
@np.errstate(all="ignore")
def answer(study: Study, walk: Walk, harvest: Harvest, finished: bool, series: bool) -> Answer:
    """`series` adds the distribution and the curves that no estimate needs."""
    plan, curves, averages, steady, gap = walk.plan, {}, None, None, None
    if walk.case.protocol:
        curves["transient"], gap = _transient(walk, harvest)
        extent = walk.realizations, walk.timeline.time_after(harvest.fewest), plan.lead_in
    else:
        lengths = blocks_of(walk, harvest)
        averages = TimeAverages.of(walk, lengths)
        extent = averages.realizations, averages.duration, averages.burn_in
        steady = _spun(walk, averages.moments, averages.burn_in, averages.duration)
        steady = steady if harvest.is_finite else Moments.unknown()
        if series:
            curves = _convergence(walk, lengths)
        if series and walk.has_curve:
            curves["startup"] = _curve(walk, *_tallied(walk, harvest))
    details = {"realizations": extent[0], "dt": plan.dt, "duration": extent[1]}
    warnings = cautions.before_running(study, walk.case, plan, length=False)
    warnings += cautions.about_estimates(study, walk, harvest, averages, finished)
    warnings += cautions.about_cycle(walk, gap) if gap else []
    return Answer(
        "walkers",
        steady,
        curves,
        details | {"burn_in": extent[2]},
        tuple(warnings),
        _density(study, walk, harvest) if series else None,
        _trajectories(walk, harvest) if series and walk.recorded else None,
    )
