"""Runs the compiled kernel on one rank's walkers, a few milliseconds at a time.

A `Tile` moves walkers into the lanes of a kernel and back. `StepProgram` is the kernel as
something to compile, and `discrepancy` is the trial that new machine code must pass. A `Runner`
decides which walkers share a tile, and keeps what they record.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from hpcsim.compiled import Program, native
from hpcsim.compiled.native import Kernel
from hpcsim.compiled.processor import host
from hpcsim.model import Array
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.jeffery import angular_velocity, matrix_from_quaternion, observe
from hpcsim.model.shapes import ellipsoid
from hpcsim.model.study import Case, Study
from hpcsim.walkers import accuracy, kernel_data, langevin_step, quaternion_change
from hpcsim.walkers.binning import Counter, CountProgram
from hpcsim.walkers.ensemble import (
    POOLS,
    Ensemble,
    Key,
    LocalState,
    Span,
    Totals,
    Walkers,
    histogram_grid,
    starts,
)
from hpcsim.walkers.kernel_data import (
    MAX_BLOCKS,
    MAX_QUANTITIES,
    MAX_TERMS,
    NARROW,
    QUANTITIES,
    ROWS,
    STAGE_GRADIENTS,
    TALLIES,
    WIDE,
    Arguments,
    Integers,
    Tally,
    Variant,
    block_length,
)
from hpcsim.walkers.plan import Schedule

MAX_TRACE = 1024  # samples
_CACHE_LINE = 64


def aligned(shape: tuple[int, ...], kind: DTypeLike) -> np.ndarray:
    """Return an array of zeros that begins on a cache line.

    A vector load that straddles two cache lines costs double.
    """
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    offset = -raw.ctypes.data % _CACHE_LINE
    return raw[offset : offset + size].view(kind).reshape(shape)


class _Tallying:
    """The places in the tallies to which each of the next samples is to be added.

    The kernel sums into rows of scratch memory, which `Tile.collect` then moves to the tallies.
    """

    def __init__(self, units: Array, samples: int) -> None:
        self.scales = 1 / units
        self.rows = np.full((samples, TALLIES), -1)
        # A tally, the slots of it that are hit, and how many samples hit each.
        self.targets: list[tuple[Tally, Integers, Integers]] = []

    def include(self, tally: Tally, slots: Integers) -> None:
        """Have each sample added to its entry of `slots` in `tally`, unless that is negative."""
        due = slots >= 0
        if due.any():
            used, rows, hits = np.unique(slots[due], return_inverse=True, return_counts=True)
            taken = sum(len(slots) for _, slots, _ in self.targets)
            self.rows[due, len(self.targets)] = taken + rows
            self.targets.append((tally, used, hits))


class Tile:
    """A loaded kernel with its working memory, which advances `width` walkers side by side."""

    def __init__(self, variant: Variant, kernel: Kernel) -> None:
        self.width = width = variant.width
        self._kernel, self._real = kernel, variant.real
        self._table = aligned((ROWS, width), variant.real)
        self._values = aligned((MAX_QUANTITIES, width), variant.real)
        self._sums = aligned((MAX_QUANTITIES, width), np.float64)
        self._trace = aligned((MAX_TRACE, 4, width), variant.real)
        self._scratch = aligned((TALLIES * MAX_TRACE * MAX_QUANTITIES * width,), np.int64)
        self._gradients = aligned(STAGE_GRADIENTS, np.float64)
        self._untallied = _Tallying(np.ones(MAX_QUANTITIES), MAX_TRACE)

    def advance(
        self,
        walkers: Walkers,
        lanes: Integers,
        table: Array,
        skipped: Integers,
        steps: int | Array,
        samples: int,
        tracing: bool = False,
        tallying: _Tallying | None = None,
    ) -> np.ndarray:
        """Take `samples` samples, `steps` steps apart, of the walkers at `lanes[tile, lane]`.

        A negative position is an empty lane. `table` has a row for each lane, and `skipped`, the
        samples of a typed burn-in, an entry for each of `walkers`. In a changing flow, `steps` is
        the segments, with a row for each sample. With `tracing`, the result holds the quaternions
        as [tile, sample, 4, lane], until the next call.
        """
        if (tracing and len(lanes) * samples > MAX_TRACE) or (tallying and samples > MAX_TRACE):
            raise ValueError("the kernel's buffers are too short")
        self._table[:] = table.T
        tallying, occupied = tallying or self._untallied, lanes >= 0
        # Empty lanes repeat a walker, so that they hold harmless numbers.
        members, filled = lanes[occupied], np.where(occupied, lanes, lanes.max())
        orientation = np.ascontiguousarray(walkers.orientation[filled].swapaxes(1, 2), self._real)
        generator = np.ascontiguousarray(walkers.generator[filled].swapaxes(1, 2), np.uint64)
        segments, count = (steps, 0) if isinstance(steps, np.ndarray) else (np.zeros(0), steps)
        arguments = Arguments(
            table=self._table,
            orientations=orientation,
            generators=generator,
            values=self._values,
            sums=self._sums,
            counts=walkers.samples[filled] - skipped[filled],
            rows=np.ascontiguousarray(lanes),
            open_sums=walkers.open_sums,
            block_means=walkers.block_means,
            trace=self._trace,
            occupied=occupied.astype(float),
            scales=tallying.scales,
            slots=tallying.rows,
            scratch=self._scratch,
            segments=np.ascontiguousarray(segments),
            gradients=self._gradients,
            tracing=tracing,
            has_blocks=len(walkers.open_sums) > 0,
            tallies=len(tallying.targets),
            quantities=walkers.open_sums.shape[1],
            tiles=len(lanes),
            steps=count,
            samples=samples,
        )
        arrays = [each for each in arguments if isinstance(each, np.ndarray)]
        numbers = [each for each in arguments if not isinstance(each, np.ndarray)]
        self._kernel(arrays, *numbers)
        walkers.orientation[members] = orientation.swapaxes(1, 2)[occupied]
        walkers.generator[members] = generator.swapaxes(1, 2)[occupied]
        walkers.samples[members] += samples
        traced = samples if tracing else 0
        return self._trace[: len(lanes) * traced].reshape(len(lanes), traced, 4, self.width)

    def collect(self, tallying: _Tallying, realization: int, lanes: Integers) -> None:
        """Move the sums of the last `advance` into their tallies.

        `realization` is that of the first lane. In every tile, a lane must be of the same group.
        """
        occupants, begin = (lanes >= 0).sum(axis=0), 0
        # The groups may start again within a tile, but not within a piece of this many lanes.
        piece = math.gcd(self.width, WIDE)
        for tally, slots, hits in tallying.targets:
            shape = len(slots), len(tallying.scales), self.width
            sums = self._scratch[begin : begin + math.prod(shape)].reshape(shape)
            begin += sums.size
            counts = hits[:, None] * occupants
            for first in range(0, self.width, piece):
                group = (realization + first) % tally.counts.shape[1]
                own = slice(first, first + piece)
                tally.add(slots, group, sums[..., own], counts[:, own])
            sums[:] = 0


def by_walker(trace: np.ndarray, lanes: Integers) -> Array:
    """Copy from the result of `Tile.advance` the quaternions [walker, sample, 4] of some lanes.

    Those that are negative in `lanes` are left out.
    """
    return np.moveaxis(trace, 3, 1)[lanes >= 0].astype(float)


# The trial of a new kernel: a triaxial particle, and a flow with no symmetry.
_BODY, _PECLET = ellipsoid(3, 2), 10
_SKEW = np.array([[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]])
# Steps so short that all methods of order four agree.
_DT, _STEPS = 0.01, 5
_UNITS = np.full(QUANTITIES, 2.0**-40)


def _trial_gradient(variant: Variant, time: float) -> Array:
    """Return the trial's gradient, at a time that is counted from its middle."""
    gradient = -0.8 * SHEAR.gradient if variant.shear else _SKEW
    return gradient * (1 + 9 * time) if variant.changing else gradient


def kernel_noise(generators: np.ndarray, count: int) -> Array:
    """Return the first `count` random numbers ξ that the kernel draws from these generators.

    They have mean 0 and variance 1, and the shape (kick, walker, axis).
    """
    words = []
    for state in generators:
        source = np.random.SFC64()
        source.state = source.state | {"state": {"state": state}}
        words.append(source.random_raw(count))
    low, high = np.moveaxis(np.array(words).T.copy()[..., None].view(np.uint32), -1, 0)
    bits = np.stack([low, high, (low << 21) | ((high & 0x7FF) << 10)], axis=-1)
    u = ((bits.view(np.int32) >> 11) + 0.5) / 2**20
    return u * (1 + kernel_data.CUBIC * u * u) / math.sqrt(kernel_data.KICK_VARIANCE)


def _trial_steps(variant: Variant, q: Array, generators: np.ndarray, table: Array) -> Array:
    """Take the trial's steps in numpy, with the classical Runge–Kutta method for `rk4-split`."""

    def flow(time: float) -> Flow:
        return Flow.from_gradient(_trial_gradient(variant, time))

    def drift(q: Array, time: float) -> Array:
        omega = angular_velocity(_BODY, flow(time), matrix_from_quaternion(q))
        return quaternion_change(q, omega * _DT)

    def kicked(q: Array, xi: Array, row: int) -> Array:
        deviations = 2 * table[row : row + 3] * math.sqrt(kernel_data.KICK_VARIANCE)
        q = q + quaternion_change(q, deviations * xi)
        return q / np.linalg.norm(q, axis=1, keepdims=True)

    noise = kernel_noise(generators, _STEPS + 1)
    middles = (np.arange(_STEPS) + (1 - _STEPS) / 2) * _DT
    if variant.scheme == "euler-maruyama":
        for step, time in enumerate(middles):
            q = langevin_step(_BODY, flow(time), _PECLET, q, _DT, noise[step])
        return q
    q = kicked(q, noise[0], kernel_data.HALF_KICK)
    for step, time in enumerate(middles, 1):
        a = drift(q, time - _DT / 2)
        b = drift(q + a / 2, time)
        c = drift(q + b / 2, time)
        q = q + (a + 2 * b + 2 * c + drift(q + c, time + _DT / 2)) / 6
        q = kicked(q, noise[step], kernel_data.KICK if step < _STEPS else kernel_data.HALF_KICK)
    return q


def _trial_table(variant: Variant, flow: Flow, dt: float) -> Array:
    return kernel_data.coefficients(_BODY, flow, _BODY.diffusivity(_PECLET), dt, variant.scheme)


def _trial_segment(variant: Variant, at_end: Array) -> Array:
    """Return the trial's changing flow as one segment."""
    middle = _trial_gradient(variant, 0)[None]
    segments = kernel_data.Segments(
        dt=np.array([_DT]),
        steps=np.array([_STEPS]),
        constant=middle,
        change=_trial_gradient(variant, 1) - middle,
        polynomial=np.eye(1, kernel_data.DEGREE + 1, 1),
        is_sampled=np.array([True]),
        gradient_at_end=at_end[None],
        owed=np.zeros(1),
    )
    return segments.rows(_BODY.diffusivity(_PECLET), variant.scheme)


def discrepancy(variant: Variant, code: bytes) -> float:
    """Try a kernel's machine code on a few steps and a sample, and return its largest error.

    The error is against numpy, in units of what rounding may cause. The trial is needed because
    the loader enters the code by a convention that is internal to numba, so another version
    could make it return wrong numbers without any error.
    """
    width, flow = variant.width, Flow.from_gradient(_trial_gradient(variant, _STEPS * _DT / 2))
    first, generators = starts(1, Case(3, 2, _PECLET), range(width), None)
    steady = _trial_table(variant, flow, _DT)
    q = _trial_steps(variant, first, generators, steady)
    sample = observe(_BODY, flow, matrix_from_quaternion(q))

    kept = 0 if variant.changing else width
    sums, means = np.zeros((kept, QUANTITIES)), np.zeros((kept, MAX_BLOCKS, QUANTITIES))
    zeros, lanes = np.zeros(width, np.int64), np.arange(width)[None]
    span = Span((0, 0), 0, width)
    walkers = Walkers(span, first, generators, zeros.copy(), sums, means, np.zeros((0, 0, 4)))
    tally, tallying = Tally.empty(1, QUANTITIES, width), _Tallying(_UNITS, 1)
    tallying.include(tally, np.array([0]))
    table = steady
    steps: int | Array = _STEPS
    if variant.changing:
        table = _trial_table(variant, SHEAR if variant.shear else flow, 1)
        steps = _trial_segment(variant, flow.gradient)
    tile = Tile(variant, Kernel(code))
    trace = tile.advance(
        walkers, lanes, np.tile(table, (width, 1)), zeros, steps, 1, True, tallying
    )
    tile.collect(tallying, 0, lanes)

    errors = [walkers.orientation - q, by_walker(trace, lanes)[:, 0] - q]
    errors += [tally.sums(_UNITS)[:, 0] - sample, means[:, 0] - sample[:kept]]
    worst = abs(np.concatenate([error.ravel() for error in errors])).max()
    return float(worst / (3e-5 if variant.precision == "single" else 3e-8))


@dataclass(frozen=True)
class StepProgram:
    """One variant of the walkers' kernel, as a `compiled.Program`.

    Only the process that compiles calls these methods, so only it imports numba.
    """

    variant: Variant

    # `compiled.cache` adds the files that all kernels share, such as model/formulas.py.
    sources: ClassVar[tuple[str, ...]] = ("walkers/kernel.py", "walkers/kernel_data.py")

    def build(self) -> Any:
        from hpcsim.walkers.kernel import build_kernel

        return build_kernel(self.variant)

    def discrepancy(self, code: bytes) -> float:
        return discrepancy(self.variant, code)


_SLICE_NANOSECONDS = 2e7
_SEEDED_AT_ONCE = 4096
_FEW_TO_SWEEP = 16 * WIDE
_SHARED_ARRAYS = ("orientation", "generator", "samples", "open_sums", "block_means")

# A variant, the steps per sample, the quantities in a sample, and whether samples are tallied.
Kind = tuple[Variant, int, int, bool]


def kind_of(study: Study, ensemble: Ensemble, realization: int) -> Kind:
    """Return what a walker must have in common with others to share a tile with them."""
    plan, tallied = ensemble.plan, ensemble.has_curve or realization >= ensemble.kept
    steps = 0 if ensemble.case.protocol else plan.steps_per_sample
    return plan.variant(study, ensemble.case), steps, plan.quantities, tallied


def differ_in_width_at_most(first: Program, second: Program) -> bool:
    if isinstance(first, StepProgram) and isinstance(second, StepProgram):
        return replace(first.variant, width=second.variant.width) == second.variant
    return first == second


def _share_arrays(chunks: list[Walkers]) -> Walkers:
    """Copy the chunks into one set of arrays, and make their own arrays views of it."""
    whole, size = replace(chunks[0]), sum(len(chunk.span) for chunk in chunks)
    for name in _SHARED_ARRAYS:
        example, begin = getattr(whole, name), 0
        array = np.empty((size, *example.shape[1:]), example.dtype)
        setattr(whole, name, array)
        for chunk in chunks:
            view = array[begin : begin + len(chunk.span)]
            begin += len(view)
            view[:] = getattr(chunk, name)
            setattr(chunk, name, view)
    return whole


def _unseeded(chunk: Walkers) -> Iterator[slice]:
    """Yield the rows of the walkers that have not started, a few thousand at a time.

    They may lie anywhere, since each rank of an earlier job began with its own part.
    """
    ends = np.flatnonzero(np.diff(chunk.is_seeded, prepend=True, append=True))
    for first, last in ends.reshape(-1, 2).tolist():
        for begin in range(first, last, _SEEDED_AT_ONCE):
            yield slice(begin, min(begin + _SEEDED_AT_ONCE, last))


def _record(ensemble: Ensemble, trajectory: Array, places: Any, orientations: Array) -> None:
    """Write orientations into `trajectory[places]`, with any deferred spin that waits there."""
    if ensemble.plan.defers_spin:
        orientations = accuracy.spun_orientations(orientations, trajectory[places])
    trajectory[places] = orientations


def _next_steps(study: Study, ensemble: Ensemble, done: int, samples: int) -> int | Array:
    """Return the `steps` of `Tile.advance` for the next samples: a number, or segments."""
    if not isinstance(ensemble.timeline, Schedule):
        return ensemble.plan.steps_per_sample
    diffusivity = accuracy.carried_diffusivity(ensemble.case, ensemble.plan.defers_spin)
    return ensemble.timeline.after(done, samples).rows(diffusivity, study.scheme)


class Runner:
    """Takes the `local` walkers up to `lengths`, the number of samples wanted of each ensemble.

    `work_done` counts the work so far, in the nanoseconds of `Plan.cost_per_sample`.
    """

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
        self._counters: dict[Key, Counter] = {}
        self._counting: Kernel | None = None  # for the precision of the walkers in hand
        for key in keys:
            totals = self._totals[key] = self._totals.get(key, Totals()).filled(ensembles[key])
            grid = histogram_grid(study, ensembles[key].case)
            if grid is not None and totals.histogram is not None:
                self._counters[key] = Counter(grid, totals.histogram, totals.group_histogram)

    def _left(self, chunk: Walkers) -> Integers:
        """Return the number of samples that each walker of the chunk has still to take."""
        return self._lengths[chunk.span.key] - chunk.samples

    def _widened(self, kind: Kind, chunks: list[Walkers]) -> Variant:
        """Return the kind's variant, in the width that suits the work left in these chunks."""
        variant, *_, tallied = kind
        left = [self._left(chunk) for chunk in chunks]
        walkers = sum(part.sum(dtype=float) for part in left) / float(max(map(np.max, left)))
        # Tallied walkers keep to their lanes, so the last tile of each chunk is partly empty.
        if tallied and walkers < _FEW_TO_SWEEP * len(chunks):
            walkers = min(walkers, WIDE)
        return replace(variant, width=variant.best_width(host(), walkers))

    @property
    def programs(self) -> set[Program]:
        """The kernels that this work needs."""
        programs: set[Program] = {StepProgram(variant) for variant, _, _ in self._groups}
        if self._counters:
            programs |= {CountProgram(variant.precision) for variant, _, _ in self._groups}
        return programs

    def slices(self, code: Mapping[Program, bytes]) -> Iterator[None]:
        """Do the work, and yield after each slice of it.

        `code` holds each of the `programs`, or the same in another width.
        """
        for variant, tallied, chunks in self._groups:
            wanted = StepProgram(variant)
            alike = (program for program in code if differ_in_width_at_most(program, wanted))
            program = wanted if wanted in code else next(alike)
            assert isinstance(program, StepProgram)
            tile = Tile(program.variant, native.load(code[program]))
            if self._counters:
                self._counting = native.load(code[CountProgram(variant.precision)])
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
                recorded[:] = accuracy.deferred_turns(
                    ensemble.case, generators[: len(recorded)], times
                )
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
        """Return the number of samples that one tile takes in a slice of the work."""
        # The costs are those of narrow tiles. A wider one is chosen where it takes little longer.
        return max(1, int(_SLICE_NANOSECONDS / (self._costs[key] * min(width, NARROW))))

    def _run_together(self, tile: Tile, chunks: list[Walkers]) -> Iterator[None]:
        """Advance walkers that have nothing to tally, in tiles that mix their ensembles."""
        walkers, keys = _share_arrays(chunks), [chunk.span.key for chunk in chunks]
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
                for index in np.unique(owner[members]).tolist() if tracing else ():
                    is_own = (lanes >= 0) & (owner[lanes] == index)
                    self._keep(chunks[index], np.where(is_own, lanes - offsets[index], -1), trace)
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
        before, period = chunk.span.begin % width, ensemble.plan.groups
        if ensemble.has_pool:
            period = max(POOLS, period)
        lanes = np.where(lagging, np.arange(len(lagging)), -1)
        lanes = np.pad(lanes, (before, -chunk.span.end % width), constant_values=-1)
        lanes, stride = lanes.reshape(-1, width), math.lcm(period, width) // width
        table = np.tile(self._rows[key], (width, 1))
        skipped = np.broadcast_to(ensemble.plan.skipped, len(lagging))
        tallying = self._tallying(chunk, done, samples)
        steps = _next_steps(self._study, ensemble, done, samples)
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
                self.work_done += samples * int((chosen >= 0).sum()) * self._costs[key]
                if tracing:
                    self._keep(chunk, chosen, trace)
                yield

    def _tallying(self, chunk: Walkers, done: int, samples: int) -> _Tallying:
        """Assign the chunk's next samples to the slots of its ensemble's curve and pool."""
        ensemble, totals = self._ensembles[chunk.span.key], self._totals[chunk.span.key]
        tallying = _Tallying(ensemble.units, samples)
        if totals.curve:
            tallying.include(totals.curve, ensemble.timeline.slots(done + 1 + np.arange(samples)))
        if totals.pool and chunk.span.begin >= ensemble.kept:
            counts = done - ensemble.plan.skipped + np.arange(samples)
            totals.lengthen_pool(block_length(int(counts[-1]) + 1))
            tallying.include(totals.pool, counts // totals.pool_length)
        return tallying

    def _traced_until(self, chunk: Walkers) -> int:
        """Return the sample up to which the chunk's orientations must be seen."""
        ensemble = self._ensembles[chunk.span.key]
        if ensemble.cells:
            return ensemble.plan.samples
        return int(ensemble.timeline.recorded[-1]) if len(chunk.trajectory) else 0

    def _keep(self, chunk: Walkers, lanes: Integers, trace: np.ndarray) -> None:
        """Record and count the latest samples of a chunk's walkers at `lanes[tile, lane]`."""
        ensemble, samples = self._ensembles[chunk.span.key], trace.shape[1]
        earliest = chunk.samples[lanes] - samples + 1  # the number of each lane's first sample
        if len(chunk.trajectory):
            members, quaternions = lanes[lanes >= 0], by_walker(trace, lanes)
            records = ensemble.timeline.records(earliest[lanes >= 0, None] + np.arange(samples))
            due = np.nonzero(records >= 0)
            _record(ensemble, chunk.trajectory, (members[due[0]], records[due]), quaternions[due])
        if counter := self._counters.get(chunk.span.key):
            assert self._counting is not None
            first, every = ensemble.counted
            waits = np.where(earliest < first, first - earliest, (first - earliest) % every)
            waits[lanes < 0] = samples
            counter.add(self._counting, trace, waits, every, chunk.span.begin + lanes)
