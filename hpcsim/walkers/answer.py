"""From the harvest of a whole walk to its answer."""

import numpy as np

from hpcsim.moments import Answer, Curve, Moments
from hpcsim.physics import Array
from hpcsim.physics.orientation import matrix_from_quaternion
from hpcsim.study import Study
from hpcsim.walkers import cautions
from hpcsim.walkers.averages import Blocks, TimeAverages, blocks_of, spread
from hpcsim.walkers.brownian import to_moments
from hpcsim.walkers.state import Walkers
from hpcsim.walkers.totals import Harvest
from hpcsim.walkers.walk import KEPT_REALIZATIONS, Walk


def _convergence(walk: Walk, lengths: list[Blocks]) -> dict[str, Curve]:
    """The ensemble in each block, and the estimate from the burn-in to the end of each block."""
    if not lengths:
        return {}
    blocks = max(lengths, key=lambda blocks: blocks.realizations * blocks.edges[-1])
    edges, first = blocks.edges, blocks.first
    each = spread(blocks.sums, blocks.counts)
    so_far = spread(*(np.cumsum(part[:, first:], axis=1) for part in (blocks.sums, blocks.counts)))
    return {
        "blocks": Curve((edges[1:] + edges[:-1]) / 2, to_moments(walk.case, *each, steady=False)),
        "running": Curve(edges[first + 1 :], to_moments(walk.case, *so_far, steady=True)),
    }


def _curve(walk: Walk, harvest: Harvest) -> Curve:
    """As far as all walkers have come or, in a wide run, enough of them."""
    tally = harvest.totals.filled(walk).curve
    assert tally is not None
    enough = tally.counts.sum(axis=1) >= min(walk.realizations, KEPT_REALIZATIONS)
    reached = len(enough) if enough.all() else int(enough.argmin())
    sums, counts = tally.sums(walk.units)[:, :reached], tally.counts.T[:, :reached]
    moments = to_moments(walk.case, *spread(sums, counts), steady=False)
    times = walk.plan.record_times(walk.case)[:reached]
    return Curve(times, moments if harvest.is_finite else Moments.unknown(reached))


def _trajectories(walk: Walk, harvest: Harvest) -> dict[str, Array]:
    walkers, plan = Walkers.joined(harvest.pieces), walk.plan
    reached = plan.records_after(int(walkers.samples[: walk.recorded].min()))
    reached *= bool(walkers.is_seeded[: walk.recorded].all())
    axes = matrix_from_quaternion(walkers.trajectory[:, :reached])
    return {"time": plan.record_times(walk.case)[:reached], "axes": axes}


def _density(study: Study, walk: Walk, harvest: Harvest) -> Array | None:
    grid, histogram = study.grid(walk.case), harvest.totals.histogram
    if grid is None or histogram is None or not histogram.any():
        return None
    counts = histogram.reshape(grid.shape)
    if walk.case.flow.has_half_turn_symmetry:
        # Half a turn about z and then about n¹ is (φ, cos θ, ψ) → (φ, −cos θ, −ψ).
        counts = counts + counts[:, ::-1, ::-1]
    return counts / (counts.sum() * grid.weights)


def wanted_below(walk: Walk, series: bool) -> int:
    """How many of the first walkers `answer` must see for itself."""
    return max(walk.kept, walk.recorded * series)


# What cannot be estimated comes out as NaN, and is explained in the warnings.
@np.errstate(all="ignore")
def answer(study: Study, walk: Walk, harvest: Harvest, finished: bool, series: bool) -> Answer:
    """`series` adds the distribution and the curves that no estimate needs."""
    plan, curves, averages = walk.plan, {}, None
    if walk.case.protocol:
        curves["transient"] = _curve(walk, harvest)
        span = curves["transient"].time
        extent = walk.realizations, float(span[-1]) if len(span) else 0.0, 0.0
    else:
        lengths = blocks_of(walk, harvest)
        averages = TimeAverages.of(walk, lengths)
        extent = averages.realizations, averages.duration, averages.burn_in
        if series:
            curves = _convergence(walk, lengths)
        if series and walk.has_curve:
            curves["startup"] = _curve(walk, harvest)
    steady = averages and (averages.moments if harvest.is_finite else Moments.unknown())
    details = {"realizations": extent[0], "dt": plan.dt, "duration": extent[1]}
    warnings = cautions.before_running(study, walk.case, plan, length=False)
    warnings += cautions.about_estimates(study, walk, harvest, averages, finished)
    return Answer(
        "walkers",
        steady,
        curves,
        details | {"burn_in": extent[2]},
        tuple(warnings),
        _density(study, walk, harvest) if series else None,
        _trajectories(walk, harvest) if series and walk.recorded else None,
    )
