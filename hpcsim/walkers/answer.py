"""Turns the sums of a whole ensemble into its answer: moments, curves, errors and warnings.

It works on an unfinished run too, and then gives the estimates so far.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpcsim.model import Array
from hpcsim.model.grid import Distribution, Grid
from hpcsim.model.jeffery import matrix_from_quaternion
from hpcsim.model.moments import Answer, Curve, Moments
from hpcsim.model.orientations import Histogram
from hpcsim.model.study import Study
from hpcsim.walkers import accuracy
from hpcsim.walkers.bias import with_bias
from hpcsim.walkers.binning import GROUPS
from hpcsim.walkers.brownian import cycle_moments, to_moments
from hpcsim.walkers.ensemble import (
    KEPT_REALIZATIONS,
    Ensemble,
    PartialSums,
    Walkers,
    histogram_grid,
)
from hpcsim.walkers.plan import CycleRun, HistoryRun, RunKind, SteadyRun, run_kind
from hpcsim.walkers.statistics import (
    Blocks,
    TimeAverages,
    blocks_of,
    is_steady,
    own_averages,
    spread,
)
from hpcsim.walkers.warnings import about_bias, about_cycle, about_estimates, plan_warnings


def _spun(
    ensemble: Ensemble, moments: Moments, begin: Array | float, end: Array | float
) -> Moments:
    """Add any deferred spin to means that were taken from `begin` to `end`, since the start."""
    if not ensemble.plan.defers_spin:
        return moments
    return accuracy.spun_moments(ensemble.case, moments, begin, end)


def _convergence(ensemble: Ensemble, lengths: list[Blocks]) -> dict[str, Curve]:
    """Make the two curves that show how the time averages converge.

    "blocks" is the ensemble's mean in each time block, and "running" is the estimate from the
    burn-in to the end of each block.
    """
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
    sums = tally.sums(ensemble.units)[:, :reached]
    counts = tally.counts.T[:, :reached].astype(float)
    mean, deviations = spread(sums, counts)
    walkers = np.minimum(counts.sum(axis=0), ensemble.realizations)  # folded cycles count once
    return mean if partial_sums.is_finite else np.nan * mean, deviations, walkers


def _curve(ensemble: Ensemble, mean: Array, deviations: Array, walkers: Array) -> Curve:
    """Make the curve of moments against time from the result of `_tallied`."""
    times = ensemble.timeline.times[: len(mean)]
    since_start = ensemble.timeline.lead_in + times
    moments = to_moments(ensemble.case, mean, deviations, steady=False)
    return Curve(times, _spun(ensemble, moments, since_start, since_start), walkers)


@dataclass
class _Estimates:
    """What a kind of run has estimated, before the bias of the step is bounded."""

    realizations: int
    duration: float
    burn_in: float
    curves: dict[str, Curve] = field(default_factory=dict)
    # Only a steady flow has these two.
    steady: Moments | None = None
    averages: TimeAverages | None = None
    # In an oscillation, the start of the first averaged cycle less the mean end of all.
    gap: Moments | None = None


def _in_steady_flow(ensemble: Ensemble, partial_sums: PartialSums, series: bool) -> _Estimates:
    """Estimate the time averages, and with `series` their convergence and the start-up."""
    lengths = blocks_of(ensemble, partial_sums)
    averages = TimeAverages.of(ensemble, lengths)
    steady = _spun(ensemble, averages.moments, averages.burn_in, averages.duration)
    if not partial_sums.is_finite:
        steady = Moments.unknown()
    curves = _convergence(ensemble, lengths) if series else {}
    if series and ensemble.has_curve:
        curves["startup"] = _curve(ensemble, *_tallied(ensemble, partial_sums))
    return _Estimates(
        averages.realizations, averages.duration, averages.burn_in, curves, steady, averages
    )


def _of_protocol(
    ensemble: Ensemble, partial_sums: PartialSums, curve: Curve, gap: Moments | None = None
) -> _Estimates:
    duration = ensemble.timeline.time_after(partial_sums.fewest)
    curves = {"transient": curve}
    return _Estimates(ensemble.realizations, duration, ensemble.plan.lead_in, curves, gap=gap)


def _along_history(ensemble: Ensemble, partial_sums: PartialSums, series: bool) -> _Estimates:
    """Estimate the moments at each output time of a history."""
    return _of_protocol(ensemble, partial_sums, _curve(ensemble, *_tallied(ensemble, partial_sums)))


def _round_cycle(ensemble: Ensemble, partial_sums: PartialSums, series: bool) -> _Estimates:
    """Estimate the moments at each phase of an oscillation, as means over its settled cycles."""
    mean, deviations, walkers = _tallied(ensemble, partial_sums)
    curve = _curve(ensemble, mean, deviations, walkers)
    if len(mean) < ensemble.plan.records:  # no cycle is complete yet
        return _of_protocol(ensemble, partial_sums, curve)
    cycle = cycle_moments(ensemble.case, curve.time[1:], mean[1:], deviations[:, 1:])
    begin = ensemble.timeline.lead_in + curve.time[1:]
    cycle = _spun(ensemble, cycle, begin, begin + ensemble.duration - begin[-1])
    closed = np.arange(-1, len(begin))  # the end of the cycle is its start too
    moments = Moments(cycle.mean[closed], cycle.deviations[:, closed])
    gap = curve.moments[0] + -1.0 * cycle[-1]
    return _of_protocol(ensemble, partial_sums, replace(curve, moments=moments), gap)


_ESTIMATORS: dict[type[RunKind], Callable[[Ensemble, PartialSums, bool], _Estimates]] = {
    SteadyRun: _in_steady_flow,
    HistoryRun: _along_history,
    CycleRun: _round_cycle,
}


def _trajectories(ensemble: Ensemble, partial_sums: PartialSums) -> dict[str, Array]:
    """Return the times that all recorded walkers have reached, and their axes at those times."""
    walkers = Walkers.joined(partial_sums.chunks)
    reached = ensemble.timeline.records_after(int(walkers.samples[: ensemble.recorded].min()))
    if not walkers.is_seeded[: ensemble.recorded].all():
        reached = 0
    axes = matrix_from_quaternion(walkers.trajectory[:, :reached])
    return {"time": ensemble.timeline.times[:reached], "axes": axes}


def _normalised(ensemble: Ensemble, partial_sums: PartialSums, grid: Grid, counts: Array) -> Array:
    """Turn counts in the cells into a probability density, with any deferred spin added."""
    if ensemble.plan.defers_spin:
        first, _ = ensemble.counted
        # The samples of a steady flow stand for the time since the burn-in.
        begin = ensemble.timeline.time_after(first if ensemble.case.protocol else first - 1)
        end = ensemble.timeline.time_after(partial_sums.most)
        counts = accuracy.spun_counts(ensemble.case, counts, begin, end)
    return counts / (counts.sum() * grid.weights)


def _density(study: Study, ensemble: Ensemble, partial_sums: PartialSums) -> Array | None:
    """Return the probability density of orientations on the study's grid, if there is one."""
    case, histogram = ensemble.case, partial_sums.totals.histogram
    if (grid := study.grid(case)) is None or histogram is None or not histogram.any():
        return None
    counts: Array = histogram.reshape(grid.shape).astype(float)
    if case.flow.has_half_turn_symmetry and case.protocol is None:
        # Half a turn about z and then about n¹ is (φ, cos θ, ψ) → (φ, −cos θ, −ψ).
        counts = counts + counts[:, ::-1, ::-1]
    return _normalised(ensemble, partial_sums, grid, counts)


def _orientations(study: Study, ensemble: Ensemble, partial_sums: PartialSums) -> Histogram | None:
    """Return the distribution of orientations as it was counted, with its groups of walkers."""
    grid, totals = histogram_grid(study, ensemble.case), partial_sums.totals
    if grid is None or totals.histogram is None or not totals.histogram.any():
        return None
    if not partial_sums.is_finite:
        return None
    counts = totals.histogram.reshape(grid.shape).astype(float)
    cells = Distribution(grid, _normalised(ensemble, partial_sums, grid, counts))
    groups = None
    if totals.group_histogram is not None:
        groups = np.moveaxis(totals.group_histogram.reshape(*grid.coarse_shape, GROUPS), -1, 0)
        if ensemble.plan.defers_spin:  # which has spread each count over ψ
            groups = np.broadcast_to(groups.sum(axis=-1, keepdims=True), groups.shape)
    # A spin that starts uniform stays so.
    spin_axis = None if isinstance(study.initial, tuple) else ensemble.case.body.symmetry_axis
    return Histogram(cells, groups, spin_axis)


def _by_realization(
    ensemble: Ensemble, partial_sums: PartialSums, averages: TimeAverages | None
) -> Array | None:
    """Return each kept walker's time averages, if the flow is steady."""
    if averages is None:
        return None
    own = Moments.exact(own_averages(ensemble, partial_sums, averages))
    return _spun(ensemble, own, averages.burn_in, averages.duration).mean


def wanted_below(ensemble: Ensemble, series: bool) -> int:
    """Return the number of first walkers whose own arrays `answer` needs, beside the sums."""
    return max(ensemble.kept, ensemble.recorded) if series else ensemble.kept


# What cannot be estimated comes out as NaN, and is explained in the warnings.
@np.errstate(all="ignore")
def answer(
    study: Study, ensemble: Ensemble, partial_sums: PartialSums, finished: bool, series: bool
) -> Answer:
    """Estimate an ensemble's moments from the sums of all its walkers.

    `finished` says whether the whole run is. `series` adds the density on the grid, the
    trajectories, each walker's averages and the curves that no estimate needs.
    """
    case, plan = ensemble.case, ensemble.plan
    found = _ESTIMATORS[type(run_kind(case))](ensemble, partial_sums, series)
    warnings = plan_warnings(study, case, plan, length=False)
    warnings += about_estimates(study, ensemble, partial_sums, found.averages, finished)
    steady = None
    if found.steady is not None:
        steady = with_bias(study, case, plan, found.steady)
        warnings += about_bias(study, ensemble, steady, warnings)
    if found.gap is not None:
        warnings += about_cycle(ensemble, found.gap)
    curves = {}
    for name, curve in found.curves.items():
        times = curve.time if name in ("startup", "transient") else None
        curves[name] = replace(curve, moments=with_bias(study, case, plan, curve.moments, times))
    details = {
        "realizations": found.realizations,
        "dt": plan.dt,
        "duration": found.duration,
        "burn_in": found.burn_in,
    }
    return Answer(
        "walkers",
        steady,
        curves,
        details,
        tuple(warnings),
        _density(study, ensemble, partial_sums) if series else None,
        _trajectories(ensemble, partial_sums) if series and ensemble.recorded else None,
        orientations=_orientations(study, ensemble, partial_sums),
        by_realization=_by_realization(ensemble, partial_sums, found.averages) if series else None,
    )
