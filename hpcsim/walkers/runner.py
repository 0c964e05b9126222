"""Advances one rank's walkers, a few milliseconds at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.orientation import matrix_from_quaternion
from hpcsim.physics.rheology import observe
from hpcsim.study import Study
from hpcsim.walkers import spin
from hpcsim.walkers.holdings import Holdings
from hpcsim.walkers.kernel import native
from hpcsim.walkers.kernel.blocks import block_length
from hpcsim.walkers.kernel.processor import host
from hpcsim.walkers.kernel.tile import MAX_TRACE, Tallying, Tile
from hpcsim.walkers.kernel.variant import QUANTITIES, WIDE, Variant
from hpcsim.walkers.state import Walkers, starts
from hpcsim.walkers.tally import MAX_TERMS, Integers
from hpcsim.walkers.timeline import Schedule
from hpcsim.walkers.totals import Totals
from hpcsim.walkers.walk import POOLS, Key, Walk

_SLICE_NANOSECONDS = 2e7
_SEEDED_AT_ONCE = 4096
_SHARED_ARRAYS = ("orientation", "generator", "samples", "open_sums", "block_means")

# Walkers of one kind can follow each other in a tile. The last entry says whether they are tallied.
Kind = tuple[Variant, int, int, bool]


def kind_of(study: Study, walk: Walk, realization: int) -> Kind:
    plan, tallied = walk.plan, walk.has_curve or realization >= walk.kept
    steps = 0 if walk.case.protocol else plan.steps_per_sample
    return plan.variant(study, walk.case), steps, plan.quantities, tallied


def _shared(pieces: list[Walkers]) -> Walkers:
    """One set of arrays for the pieces, whose own become views of it."""
    whole, size = replace(pieces[0]), sum(len(piece.span) for piece in pieces)
    for name in _SHARED_ARRAYS:
        example, begin = getattr(whole, name), 0
        setattr(whole, name, array := np.empty((size, *example.shape[1:]), example.dtype))
        for piece in pieces:
            view = array[begin : (begin := begin + len(piece.span))]
            view[:] = getattr(piece, name)
            setattr(piece, name, view)
    return whole


def _unseeded(piece: Walkers) -> Iterator[slice]:
    """They may lie anywhere, since each rank of an earlier job began with its own part."""
    ends = np.flatnonzero(np.diff(piece.is_seeded, prepend=True, append=True))
    for first, last in ends.reshape(-1, 2).tolist():
        for begin in range(first, last, _SEEDED_AT_ONCE):
            yield slice(begin, min(begin + _SEEDED_AT_ONCE, last))


def _record(walk: Walk, trajectory: Array, places: Any, orientations: Array) -> None:
    owed = walk.plan.defers_spin
    trajectory[places] = spin.turned(orientations, trajectory[places]) if owed else orientations


def _steps(study: Study, walk: Walk, done: int, samples: int) -> int | Array:
    """What `Tile.advance` needs for the next samples."""
    if not isinstance(walk.timeline, Schedule):
        return walk.plan.steps_per_sample
    diffusivity = spin.carried_diffusivity(walk.case, walk.plan.defers_spin)
    return walk.timeline.after(done, samples).rows(diffusivity, study.scheme)


class Runner:
    """Takes the `holdings` up to `goals`, the number of samples wanted of each walk."""

    def __init__(
        self, study: Study, walks: Mapping[Key, Walk], holdings: Holdings, goals: Mapping[Key, int]
    ) -> None:
        self.work_done = 0.0
        self._study, self._walks, self._totals, self._goals = study, walks, holdings.totals, goals
        kinds: dict[Kind, list[Walkers]] = {}
        for piece in holdings.pieces:
            if self._left(piece).any():
                kind = kind_of(study, walks[piece.span.key], piece.span.begin)
                kinds.setdefault(kind, []).append(piece)
        self._groups = [
            (self._widened(kind[0], pieces), kind[-1], pieces) for kind, pieces in kinds.items()
        ]
        keys = {piece.span.key for pieces in kinds.values() for piece in pieces}
        self._rows = {key: walks[key].plan.table(study, walks[key].case) for key in keys}
        self._costs = {key: walks[key].plan.cost_per_sample(study, walks[key].case) for key in keys}
        self._grids = {key: study.grid(walks[key].case) for key in keys}
        for key in keys:
            self._totals[key] = self._totals.get(key, Totals()).filled(walks[key])

    def _left(self, piece: Walkers) -> Integers:
        return self._goals[piece.span.key] - piece.samples

    def _widened(self, variant: Variant, pieces: list[Walkers]) -> Variant:
        left = [self._left(piece) for piece in pieces]
        fills = sum(part.sum(dtype=float) for part in left) >= WIDE * float(max(map(np.max, left)))
        return replace(variant, width=host().best_width(variant, fills))

    @property
    def variants(self) -> set[Variant]:
        return {variant for variant, _, _ in self._groups}

    def slices(self, code: Mapping[Variant, bytes]) -> Iterator[None]:
        """Do the work, and yield after each slice of it. `code` holds the `variants`."""
        for variant, tallied, pieces in self._groups:
            tile = Tile(variant, native.load(code[variant]))
            if not tallied:
                for piece in pieces:
                    yield from self._seed(piece)
                yield from self._run_together(tile, pieces)
            while tallied and pieces:
                for piece in pieces:
                    yield from self._seed(piece)
                    yield from self._sweep(tile, piece)
                pieces = [piece for piece in pieces if self._left(piece).any()]

    def _seed(self, piece: Walkers) -> Iterator[None]:
        """Start the walkers that are new."""
        walk, initial = self._walks[piece.span.key], self._study.initial
        angles = initial if isinstance(initial, tuple) else None
        for rows in _unseeded(piece):
            indices = range(piece.span.begin, piece.span.end)[rows]
            first, generators = starts(self._study.seed, walk.case, indices, angles)
            piece.orientation[rows], piece.generator[rows] = first, generators
            recorded = piece.trajectory[rows]
            if walk.plan.defers_spin and len(recorded):
                # Until a record is taken, it holds the spin that is to be added to it.
                times = walk.timeline.lead_in + walk.timeline.times
                recorded[:] = spin.deferred_turns(walk.case, generators[: len(recorded)], times)
            if walk.timeline.records_after(0):
                _record(walk, recorded, np.s_[:, 0], first[: len(recorded)])
                if curve := self._totals[piece.span.key].curve:
                    axes = matrix_from_quaternion(first)
                    values = observe(walk.case.shape, walk.case.flow_at(0), axes)
                    values /= walk.units[:QUANTITIES]
                    curve.add_walkers(np.array([0]), indices[0], values[:, None])
            if len(indices) > 256:
                yield

    def _slice_length(self, key: Key, width: int) -> int:
        return max(1, int(_SLICE_NANOSECONDS / (self._costs[key] * width)))

    def _run_together(self, tile: Tile, pieces: list[Walkers]) -> Iterator[None]:
        """Walkers with nothing to tally share tiles, whichever walks they belong to."""
        walkers, keys = _shared(pieces), [piece.span.key for piece in pieces]
        sizes = [len(piece.span) for piece in pieces]
        owner, offsets = np.repeat(np.arange(len(pieces)), sizes), np.cumsum([0, *sizes])
        plans = [self._walks[key].plan for key in keys]
        goal = np.repeat([self._goals[key] for key in keys], sizes)
        skipped = np.repeat([plan.skipped for plan in plans], sizes)
        traced = np.repeat([self._traced_until(piece) for piece in pieces], sizes)
        rows = np.array([self._rows[key] for key in keys])
        length = self._slice_length(keys[0], tile.width)
        costs = np.array([self._costs[key] for key in keys])
        while (left := goal - walkers.samples).any():
            # Those with the most left go first, so that the lanes stay full to the end.
            order = np.argsort(-left, kind="stable")[: np.count_nonzero(left)]
            behind = int((left > max(left.max() - length, 0)).sum())
            for first in range(0, max(1, behind - tile.width + 1), tile.width):
                members = order[first : first + tile.width]
                tracing = bool((walkers.samples[members] < traced[members]).any())
                samples = min(length, int(left[members].min()), MAX_TRACE if tracing else length)
                lanes = np.full((1, tile.width), -1)
                lanes[0, : len(members)] = members
                table = rows[owner[np.resize(members, tile.width)]]
                steps = plans[0].steps_per_sample
                trace = tile.advance(walkers, lanes, table, skipped, steps, samples, tracing)
                self.work_done += samples * costs[owner[members]].sum()
                for lane, member in enumerate(members if tracing else ()):
                    position = np.array([member - offsets[owner[member]]])
                    self._keep(pieces[owner[member]], position, trace[lane : lane + 1])
                yield

    def _sweep(self, tile: Tile, piece: Walkers) -> Iterator[None]:
        """Advance those walkers of a piece that lag most, each in the lane of its group."""
        key, width = piece.span.key, tile.width
        walk, done = self._walks[key], int(piece.samples.min())
        lagging, tracing = piece.samples == done, done < self._traced_until(piece)
        budget = min(self._slice_length(key, width), MAX_TRACE if tracing else MAX_TERMS)
        # Stop where others wait, to go on together.
        ahead = int(piece.samples[~lagging].min(initial=self._goals[key]))
        samples = min(budget, ahead - done, MAX_TRACE)
        before, period = piece.span.begin % width, max(POOLS * walk.has_pool, walk.plan.groups)
        lanes = np.where(lagging, np.arange(len(lagging)), -1)
        lanes = np.pad(lanes, (before, -piece.span.end % width), constant_values=-1)
        lanes, stride = lanes.reshape(-1, width), period // width
        table = np.tile(self._rows[key], (width, 1))
        skipped = np.broadcast_to(walk.plan.skipped, len(lagging))
        tallying = self._tallying(piece, done, samples)
        steps = _steps(self._study, walk, done, samples)
        for phase in range(min(stride, len(lanes))):
            # These tiles hold the same groups, so their sums can be added in the kernel.
            alike = lanes[phase::stride]
            alike = alike[(alike >= 0).any(axis=1)]
            for begin in range(0, len(alike), budget // samples):
                chosen = alike[begin : begin + budget // samples]
                trace = tile.advance(
                    piece, chosen, table, skipped, steps, samples, tracing, tallying
                )
                tile.collect(tallying, piece.span.begin - before + phase * width, chosen)
                members = chosen[chosen >= 0]
                self.work_done += samples * len(members) * self._costs[key]
                if tracing:
                    self._keep(piece, members, trace)
                yield

    def _tallying(self, piece: Walkers, done: int, samples: int) -> Tallying:
        walk, totals = self._walks[piece.span.key], self._totals[piece.span.key]
        tallying = Tallying(walk.units, samples)
        if totals.curve:
            tallying.include(totals.curve, walk.timeline.slots(done + 1 + np.arange(samples)))
        if totals.pool and piece.span.begin >= walk.kept:
            counts = done - walk.plan.skipped + np.arange(samples)
            totals.lengthen_pool(block_length(int(counts[-1]) + 1))
            tallying.include(totals.pool, counts // totals.pool_length)
        return tallying

    def _traced_until(self, piece: Walkers) -> int:
        """The sample up to which the piece's orientations must be seen."""
        walk = self._walks[piece.span.key]
        if walk.cells:
            return walk.plan.samples
        return int(walk.timeline.recorded[-1]) if len(piece.trajectory) else 0

    def _keep(self, piece: Walkers, members: Integers, trace: Array) -> None:
        """Record and bin `trace[member, sample, 4]`, the latest samples of walkers in step."""
        walk, samples = self._walks[piece.span.key], trace.shape[1]
        before = int(piece.samples[members[0]]) - samples
        if len(piece.trajectory):
            records = walk.timeline.records(before + 1 + np.arange(samples))
            due = records >= 0
            _record(walk, piece.trajectory, (members[:, None], records[due]), trace[:, due])
        grid, histogram = self._grids[piece.span.key], self._totals[piece.span.key].histogram
        if grid is not None and histogram is not None:
            settled = trace[:, max(0, walk.plan.settled(walk.case) - before) :].reshape(-1, 4)
            # A step that is far too large can overflow; the estimates report that.
            np.add.at(histogram, grid.cells(settled[np.isfinite(settled).all(axis=1)]), 1)
