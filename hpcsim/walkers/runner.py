"""Advances one rank's walkers, a few milliseconds at a time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcsim.compiled import native
from hpcsim.compiled.processor import host
from hpcsim.model import Array
from hpcsim.model.orientation import matrix_from_quaternion
from hpcsim.model.rheology import observe
from hpcsim.model.study import Study
from hpcsim.walkers import spin
from hpcsim.walkers.ensemble import POOLS, Ensemble, Key
from hpcsim.walkers.kernel.blocks import block_length
from hpcsim.walkers.kernel.variant import NARROW, QUANTITIES, WIDE, Variant
from hpcsim.walkers.local_state import LocalState
from hpcsim.walkers.program import StepProgram
from hpcsim.walkers.state import Walkers, starts
from hpcsim.walkers.tally import MAX_TERMS, Integers
from hpcsim.walkers.tile import MAX_TRACE, Tallying, Tile
from hpcsim.walkers.timeline import Schedule
from hpcsim.walkers.totals import Totals

_SLICE_NANOSECONDS = 2e7
_SEEDED_AT_ONCE = 4096
_FEW_TO_SWEEP = 16 * WIDE
_SHARED_ARRAYS = ("orientation", "generator", "samples", "open_sums", "block_means")

# Walkers of one kind can follow each other in a tile. The last entry says whether they are tallied.
Kind = tuple[Variant, int, int, bool]


def kind_of(study: Study, ensemble: Ensemble, realization: int) -> Kind:
    plan, tallied = ensemble.plan, ensemble.has_curve or realization >= ensemble.kept
    steps = 0 if ensemble.case.protocol else plan.steps_per_sample
    return plan.variant(study, ensemble.case), steps, plan.quantities, tallied


def differ_in_width_at_most(first: StepProgram, second: StepProgram) -> bool:
    return replace(first.variant, width=second.variant.width) == second.variant


def _shared(chunks: list[Walkers]) -> Walkers:
    """One set of arrays for the chunks, whose own become views of it."""
    whole, size = replace(chunks[0]), sum(len(chunk.span) for chunk in chunks)
    for name in _SHARED_ARRAYS:
        example, begin = getattr(whole, name), 0
        setattr(whole, name, array := np.empty((size, *example.shape[1:]), example.dtype))
        for chunk in chunks:
            view = array[begin : (begin := begin + len(chunk.span))]
            view[:] = getattr(chunk, name)
            setattr(chunk, name, view)
    return whole


def _unseeded(chunk: Walkers) -> Iterator[slice]:
    """They may lie anywhere, since each rank of an earlier job began with its own part."""
    ends = np.flatnonzero(np.diff(chunk.is_seeded, prepend=True, append=True))
    for first, last in ends.reshape(-1, 2).tolist():
        for begin in range(first, last, _SEEDED_AT_ONCE):
            yield slice(begin, min(begin + _SEEDED_AT_ONCE, last))


def _record(ensemble: Ensemble, trajectory: Array, places: Any, orientations: Array) -> None:
    owed = ensemble.plan.defers_spin
    trajectory[places] = spin.turned(orientations, trajectory[places]) if owed else orientations


def _steps(study: Study, ensemble: Ensemble, done: int, samples: int) -> int | Array:
    """What `Tile.advance` needs for the next samples."""
    if not isinstance(ensemble.timeline, Schedule):
        return ensemble.plan.steps_per_sample
    diffusivity = spin.carried_diffusivity(ensemble.case, ensemble.plan.defers_spin)
    return ensemble.timeline.after(done, samples).rows(diffusivity, study.scheme)


class Runner:
    """Takes the `local` walkers up to `lengths`, the number of samples wanted of each ensemble."""

    def __init__(
        self,
        study: Study,
        ensembles: Mapping[Key, Ensemble],
        local: LocalState,
        lengths: Mapping[Key, int],
    ) -> None:
        self.work_done = 0.0
        self._study, self._ensembles = study, ensembles
        self._totals, self._lengths = local.totals, lengths
        kinds: dict[Kind, list[Walkers]] = {}
        for chunk in local.chunks:
            if self._left(chunk).any():
                kind = kind_of(study, ensembles[chunk.span.key], chunk.span.begin)
                kinds.setdefault(kind, []).append(chunk)
        self._groups = [
            (self._widened(kind, chunks), kind[-1], chunks) for kind, chunks in kinds.items()
        ]
        keys = {chunk.span.key for chunks in kinds.values() for chunk in chunks}
        self._rows = {key: ensembles[key].plan.table(study, ensembles[key].case) for key in keys}
        self._costs = {
            key: ensembles[key].plan.cost_per_sample(study, ensembles[key].case) for key in keys
        }
        self._grids = {key: study.grid(ensembles[key].case) for key in keys}
        for key in keys:
            self._totals[key] = self._totals.get(key, Totals()).filled(ensembles[key])

    def _left(self, chunk: Walkers) -> Integers:
        return self._lengths[chunk.span.key] - chunk.samples

    def _widened(self, kind: Kind, chunks: list[Walkers]) -> Variant:
        variant, *_, tallied = kind
        left = [self._left(chunk) for chunk in chunks]
        walkers = sum(part.sum(dtype=float) for part in left) / float(max(map(np.max, left)))
        # Tallied walkers keep to their lanes, so the last tile of each chunk is partly empty.
        if tallied and walkers < _FEW_TO_SWEEP * len(chunks):
            walkers = min(walkers, WIDE)
        return replace(variant, width=variant.best_width(host(), walkers))

    @property
    def programs(self) -> set[StepProgram]:
        return {StepProgram(variant) for variant, _, _ in self._groups}

    def slices(self, code: Mapping[StepProgram, bytes]) -> Iterator[None]:
        """Do the work, and yield after each slice of it.

        `code` holds each of the `programs`, or the same in another width.
        """
        for variant, tallied, chunks in self._groups:
            wanted = StepProgram(variant)
            alike = (program for program in code if differ_in_width_at_most(program, wanted))
            program = wanted if wanted in code else next(alike)
            tile = Tile(program.variant, native.load(code[program]))
            if not tallied:
                for chunk in chunks:
                    yield from self._seed(chunk)
                yield from self._run_together(tile, chunks)
            while tallied and chunks:
                for chunk in chunks:
                    yield from self._seed(chunk)
                    yield from self._sweep(tile, chunk)
                chunks = [chunk for chunk in chunks if self._left(chunk).any()]

    def _seed(self, chunk: Walkers) -> Iterator[None]:
        """Start the walkers that are new."""
        ensemble, initial = self._ensembles[chunk.span.key], self._study.initial
        angles = initial if isinstance(initial, tuple) else None
        for rows in _unseeded(chunk):
            indices = range(chunk.span.begin, chunk.span.end)[rows]
            first, generators = starts(self._study.seed, ensemble.case, indices, angles)
            chunk.orientation[rows], chunk.generator[rows] = first, generators
            recorded = chunk.trajectory[rows]
            if ensemble.plan.defers_spin and len(recorded):
                # Until a record is taken, it holds the spin that is to be added to it.
                times = ensemble.timeline.lead_in + ensemble.timeline.times
                recorded[:] = spin.deferred_turns(ensemble.case, generators[: len(recorded)], times)
            if ensemble.timeline.records_after(0):
                _record(ensemble, recorded, np.s_[:, 0], first[: len(recorded)])
                if curve := self._totals[chunk.span.key].curve:
                    axes = matrix_from_quaternion(first)
                    values = observe(ensemble.case.body, ensemble.case.flow_at(0), axes)
                    values /= ensemble.units[:QUANTITIES]
                    curve.add_walkers(np.array([0]), indices[0], values[:, None])
            if len(indices) > 256:
                yield

    def _slice_length(self, key: Key, width: int) -> int:
        # The costs are those of narrow tiles. A wider one is chosen where it takes little longer.
        return max(1, int(_SLICE_NANOSECONDS / (self._costs[key] * min(width, NARROW))))

    def _run_together(self, tile: Tile, chunks: list[Walkers]) -> Iterator[None]:
        """Walkers with nothing to tally share tiles, whichever ensembles they belong to."""
        walkers, keys = _shared(chunks), [chunk.span.key for chunk in chunks]
        sizes = [len(chunk.span) for chunk in chunks]
        owner, offsets = np.repeat(np.arange(len(chunks)), sizes), np.cumsum([0, *sizes])
        plans = [self._ensembles[key].plan for key in keys]
        last = np.repeat([self._lengths[key] for key in keys], sizes)
        skipped = np.repeat([plan.skipped for plan in plans], sizes)
        traced = np.repeat([self._traced_until(chunk) for chunk in chunks], sizes)
        rows = np.array([self._rows[key] for key in keys])
        length = self._slice_length(keys[0], tile.width)
        costs = np.array([self._costs[key] for key in keys])
        while (left := last - walkers.samples).any():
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
                    self._keep(chunks[owner[member]], position, trace[lane : lane + 1])
                yield

    def _sweep(self, tile: Tile, chunk: Walkers) -> Iterator[None]:
        """Advance those walkers of a chunk that lag most, each in the lane of its group."""
        key, width = chunk.span.key, tile.width
        ensemble, done = self._ensembles[key], int(chunk.samples.min())
        lagging, tracing = chunk.samples == done, done < self._traced_until(chunk)
        budget = min(self._slice_length(key, width), MAX_TRACE if tracing else MAX_TERMS)
        # Stop where others wait, to go on together.
        ahead = int(chunk.samples[~lagging].min(initial=self._lengths[key]))
        samples = min(budget, ahead - done, MAX_TRACE)
        before, period = (
            chunk.span.begin % width,
            max(POOLS * ensemble.has_pool, ensemble.plan.groups),
        )
        lanes = np.where(lagging, np.arange(len(lagging)), -1)
        lanes = np.pad(lanes, (before, -chunk.span.end % width), constant_values=-1)
        lanes, stride = lanes.reshape(-1, width), math.lcm(period, width) // width
        table = np.tile(self._rows[key], (width, 1))
        skipped = np.broadcast_to(ensemble.plan.skipped, len(lagging))
        tallying = self._tallying(chunk, done, samples)
        steps = _steps(self._study, ensemble, done, samples)
        for phase in range(min(stride, len(lanes))):
            # These tiles hold the same groups, so their sums can be added in the kernel.
            alike = lanes[phase::stride]
            alike = alike[(alike >= 0).any(axis=1)]
            for begin in range(0, len(alike), budget // samples):
                chosen = alike[begin : begin + budget // samples]
                trace = tile.advance(
                    chunk, chosen, table, skipped, steps, samples, tracing, tallying
                )
                tile.collect(tallying, chunk.span.begin - before + phase * width, chosen)
                members = chosen[chosen >= 0]
                self.work_done += samples * len(members) * self._costs[key]
                if tracing:
                    self._keep(chunk, members, trace)
                yield

    def _tallying(self, chunk: Walkers, done: int, samples: int) -> Tallying:
        ensemble, totals = self._ensembles[chunk.span.key], self._totals[chunk.span.key]
        tallying = Tallying(ensemble.units, samples)
        if totals.curve:
            tallying.include(totals.curve, ensemble.timeline.slots(done + 1 + np.arange(samples)))
        if totals.pool and chunk.span.begin >= ensemble.kept:
            counts = done - ensemble.plan.skipped + np.arange(samples)
            totals.lengthen_pool(block_length(int(counts[-1]) + 1))
            tallying.include(totals.pool, counts // totals.pool_length)
        return tallying

    def _traced_until(self, chunk: Walkers) -> int:
        """The sample up to which the chunk's orientations must be seen."""
        ensemble = self._ensembles[chunk.span.key]
        if ensemble.cells:
            return ensemble.plan.samples
        return int(ensemble.timeline.recorded[-1]) if len(chunk.trajectory) else 0

    def _keep(self, chunk: Walkers, members: Integers, trace: Array) -> None:
        """Record and bin `trace[member, sample, 4]`, the latest samples of walkers in step."""
        ensemble, samples = self._ensembles[chunk.span.key], trace.shape[1]
        before = int(chunk.samples[members[0]]) - samples
        if len(chunk.trajectory):
            records = ensemble.timeline.records(before + 1 + np.arange(samples))
            due = records >= 0
            _record(ensemble, chunk.trajectory, (members[:, None], records[due]), trace[:, due])
        grid, histogram = self._grids[chunk.span.key], self._totals[chunk.span.key].histogram
        if grid is not None and histogram is not None:
            settled = trace[:, max(0, ensemble.plan.settled(ensemble.case) - before) :].reshape(
                -1, 4
            )
            # A step that is far too large can overflow; the estimates report that.
            np.add.at(histogram, grid.cells(settled[np.isfinite(settled).all(axis=1)]), 1)
