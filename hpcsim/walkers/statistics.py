"""The time averages of an ensemble, their standard errors, and when a `target_error` is met.

Realizations are independent, so the spread of their time averages, or of those of groups of
them, gives a standard error that needs no estimate of a correlation time.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpcsim.model import Array
from hpcsim.model.jeffery import unpack
from hpcsim.model.moments import BROWNIAN, HYDRODYNAMIC, MOMENT_COUNT, Moments
from hpcsim.walkers.brownian import to_moments
from hpcsim.walkers.ensemble import POOLS, Ensemble, PartialSums, Walkers
from hpcsim.walkers.kernel_data import MAX_BLOCKS, block_length
from hpcsim.walkers.plan import BURN_IN


def spread(sums: Array, counts: Array) -> tuple[Array, Array]:
    """Return the mean of independent groups, and their scaled departures from it.

    `sums` has the shape (group, ..., quantity). The root sum of squares of the departures is the
    standard error, as the jackknife gives it.
    """
    if not len(sums):
        sums, counts = np.zeros((1, *sums.shape[1:])), np.zeros((1, *counts.shape[1:]))
    total, groups = counts.sum(axis=0)[..., None], np.count_nonzero(counts, axis=0)[..., None]
    mean = sums.sum(axis=0) / total
    scale = np.where(groups > 1, np.sqrt(groups / (groups - 1)) / total, math.nan)
    return mean, (sums - counts[..., None] * mean) * scale


@dataclass(frozen=True)
class Blocks:
    """The time blocks of realizations, or of groups of them, the open block included."""

    sums: Array  # [group, block, quantity]
    counts: Array  # [group, block], of samples
    edges: Array  # times
    first: int  # the first block after the burn-in
    realizations: int

    def between(self, begin: int, end: int | None = None) -> tuple[Array, Array]:
        """Return each group's sums and count of samples in the blocks begin … end − 1."""
        return self.sums[:, begin:end].sum(axis=1), self.counts[:, begin:end].sum(axis=1)

    def means(self, begin: int, end: int | None = None) -> Array:
        """Return each group's means over the blocks begin … end − 1."""
        sums, counts = self.between(begin, end)
        return sums / counts[:, None]


def _layout(ensemble: Ensemble, count: int) -> tuple[Array, int]:
    """Return the blocks' edges after `count` samples, and the first block after the burn-in."""
    plan, length = ensemble.plan, block_length(count)
    edges = np.minimum(np.arange(-(-count // length) + 1) * length, count)
    # An automatic burn-in is cut here, after the run, so that it can depend on the duration.
    wanted = math.ceil((plan.settled(ensemble.case) - plan.skipped) / length)
    return edges, min(wanted, count // length // 2)


def _own_blocks(
    ensemble: Ensemble, kept: Walkers, count: int
) -> tuple[NDArray[np.intp], Array, Array]:
    """Indices, sums and block sizes of the walkers that have taken `count` samples."""
    rows = np.flatnonzero(kept.samples[: ensemble.kept] - ensemble.plan.skipped == count)
    sizes = np.diff(_layout(ensemble, count)[0])
    sums = kept.block_means[rows, : len(sizes)] * sizes[:, None]
    if count % block_length(count):
        sums[:, -1] = kept.open_sums[rows]
    return rows, sums, sizes


def blocks_of(ensemble: Ensemble, partial_sums: PartialSums) -> list[Blocks]:
    """Gather an ensemble's time blocks, with an entry for each length that walkers have now.

    The longest is last. A finished ensemble has one entry, and so has one with a pool.
    """
    plan, kept = ensemble.plan, Walkers.joined(partial_sums.chunks)
    counts = sorted(set((kept.samples[: ensemble.kept] - plan.skipped).tolist()))
    own = [(count, *_own_blocks(ensemble, kept, count)) for count in counts if count > 0]

    def blocks(count: int, sums: Array, sizes: Array, realizations: int) -> Blocks:
        edges, first = _layout(ensemble, count)
        times, used = (plan.skipped + edges) * plan.interval, slice(len(edges) - 1)
        return Blocks(sums[:, used], sizes[:, used], times, first, realizations)

    if not ensemble.has_pool:
        return [
            blocks(count, sums, np.tile(sizes, (len(rows), 1)), len(rows))
            for count, rows, sums, sizes in own
        ]
    if (most := partial_sums.most - plan.skipped) <= 0:
        return []
    totals = partial_sums.totals.filled(ensemble)
    length = block_length(most)
    totals.lengthen_pool(length)
    assert totals.pool is not None
    pooled, pooled_sizes = totals.pool.sums(ensemble.units), totals.pool.counts.T.astype(float)
    for count, rows, sums, sizes in own:
        slots = np.arange(len(sizes)) * block_length(count) // length
        places = (rows[:, None] % POOLS * MAX_BLOCKS + slots).ravel()
        for quantity in range(plan.quantities):
            added = np.bincount(places, sums[:, :, quantity].ravel(), POOLS * MAX_BLOCKS)
            pooled[:, :, quantity] += added.reshape(POOLS, MAX_BLOCKS)
        np.add.at(pooled_sizes, (rows[:, None] % POOLS, slots), sizes)
    edges, first = _layout(ensemble, most)
    # In mid-run this is the number of whole realizations that the samples amount to.
    amount = round(pooled_sizes[:, first:].sum() / (most - edges[first]))
    return [blocks(most, pooled, pooled_sizes, amount)]


def is_steady(ensemble: Ensemble, begin: float, end: float) -> bool:
    """Whether a mean over these times may leave out the d⟨T⟩/dt of the indirect Brownian stress.

    That term is about exp(−begin/τ) τ/(end − begin) of the whole, for a relaxation time τ.
    """
    relaxation = ensemble.plan.relaxation_time
    return relaxation > 0 and math.exp(-begin / relaxation) < 2e-3 * (end - begin) / relaxation


@dataclass(frozen=True)
class TimeAverages:
    """An ensemble's moments, averaged over its walkers and over the time after the burn-in."""

    moments: Moments
    realizations: int
    # The least among the realizations.
    burn_in: float
    duration: float
    # For each group, η in the later half of the averaged time less that in the earlier half.
    trends: Array

    @classmethod
    def of(cls, ensemble: Ensemble, lengths: list[Blocks]) -> "TimeAverages":
        """Average the blocks that `blocks_of` has gathered."""
        # In mid-run, realizations that lag far behind would only add their transient and noise.
        lengths = [blocks for blocks in lengths if 2 * blocks.edges[-1] > lengths[-1].edges[-1]]
        empty = np.empty((0, ensemble.plan.quantities))
        if ensemble.has_pool and lengths:
            sums, counts = lengths[0].between(lengths[0].first)
        else:
            sums = np.concatenate([empty, *(blocks.means(blocks.first) for blocks in lengths)])
            counts = np.ones(len(sums))
        changes = [empty]
        for blocks in lengths:
            middle = (blocks.first + len(blocks.edges) - 1) // 2
            if middle > blocks.first:
                changes.append(blocks.means(middle) - blocks.means(blocks.first, middle))
        burn_in = min((float(blocks.edges[blocks.first]) for blocks in lengths), default=0.0)
        duration = min((float(blocks.edges[-1]) for blocks in lengths), default=0.0)
        return cls(
            to_moments(
                ensemble.case, *spread(sums, counts), is_steady(ensemble, burn_in, duration)
            ),
            sum(blocks.realizations for blocks in lengths),
            burn_in,
            duration,
            ensemble.case.flow.viscosity(unpack(np.concatenate(changes)[:, :6])),
        )

    def relative_error(self, ensemble: Ensemble) -> float:
        """Return the larger of the relative standard errors of `eta` and `eta_total`."""
        both = np.concatenate([self.moments.mean[None], self.moments.deviations])
        stresses = np.array([both[:, HYDRODYNAMIC], both[:, HYDRODYNAMIC] + both[:, BROWNIAN]])
        viscosities = ensemble.case.flow.viscosity(unpack(stresses))
        return float((np.linalg.norm(viscosities[:, 1:], axis=1) / abs(viscosities[:, 0])).max())


def own_averages(ensemble: Ensemble, partial_sums: PartialSums, averages: TimeAverages) -> Array:
    """Return the moments (realization, 24) of each walker that keeps its own time blocks.

    They have the burn-in of the `averages`. In mid-run, those that lag too far to count are NaN.
    """
    kept, skipped = Walkers.joined(partial_sums.chunks), ensemble.plan.skipped
    means = np.full((ensemble.kept, ensemble.plan.quantities), math.nan)
    for count in set((kept.samples[: ensemble.kept] - skipped).tolist()):
        if count > 0 and 2 * (skipped + count) > partial_sums.most:
            rows, sums, sizes = _own_blocks(ensemble, kept, count)
            first = _layout(ensemble, count)[1]
            means[rows] = sums[:, first:].sum(axis=1) / sizes[first:].sum()
    found, known = np.full((ensemble.kept, MOMENT_COUNT), math.nan), ~np.isnan(means).any(axis=1)
    if known.any():
        # As departures from their mean, they blend the Brownian stress as the result does.
        mean = means[known].mean(axis=0)
        steady = is_steady(ensemble, averages.burn_in, averages.duration)
        moments = to_moments(ensemble.case, mean, means[known] - mean, steady)
        found[known] = moments.mean + moments.deviations
    return found


# The ratio between the lengths at which a run with a target error looks at its error.
_GROWTH = 2**0.25


@np.errstate(all="ignore")
def next_stop(ensemble: Ensemble, partial_sums: PartialSums, target_error: float) -> int:
    """Return the number of samples at which the error is next looked at.

    Those numbers are a fixed geometric sequence. So where an ensemble ends does not depend on
    the ranks, on restarts, or on whether the target was tightened on the way.
    """
    plan = ensemble.plan
    # An error bar from before the start is forgotten could be small and wrong.
    stop = plan.skipped + max(64, math.ceil(4 * BURN_IN * plan.relaxation_time / plan.interval))
    while stop < max(partial_sums.most, plan.last_record):
        stop = math.ceil(stop * _GROWTH)
    # A step that blew up ends the ensemble too.
    if partial_sums.fewest == stop and partial_sums.is_finite:
        averages = TimeAverages.of(ensemble, blocks_of(ensemble, partial_sums))
        if averages.relative_error(ensemble) > target_error:
            stop = math.ceil(stop * _GROWTH)
    return min(stop, plan.samples)
