"""The state of the walkers, and the sums that they add up as they go.

An `Ensemble` describes all the walkers of one particle in one case. `Walkers` holds the state of
a `Span` of them, and `Totals` the sums that they share. A rank keeps what it has of both in a
`LocalState`, and ranks merge their `PartialSums` to make estimates.
"""

import hashlib
import math
import struct
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hpcsim.model import Array
from hpcsim.model.grid import Grid
from hpcsim.model.jeffery import quaternion_from_euler
from hpcsim.model.study import Bins, Case, Component, Study
from hpcsim.walkers.binning import GROUPS
from hpcsim.walkers.kernel_data import MAX_BLOCKS, RESOLUTION, Integers, Tally
from hpcsim.walkers.plan import Plan, Schedule, Timeline

# So many realizations keep time blocks of their own. The rest add theirs up in `POOLS` groups.
KEPT_REALIZATIONS = 2000
POOLS = 256
_STARTUP_TRAJECTORIES = 100
_STATE_BYTES = 76  # a walker's quaternion, generator, count of samples and checksum

# The index of a case, and of one of its components.
Key = tuple[int, int]


def histogram_grid(study: Study, case: Case) -> Grid | None:
    """Return the cells in which the walkers are counted, if their orientations are wanted."""
    if study.keeps_orientations and study.distribution is None:
        study = replace(study, distribution=Bins())
    return study.grid(case)


@dataclass(frozen=True)
class Ensemble:
    """All the walkers of one particle in one case: their plan, their number, and what they keep."""

    component: Component
    plan: Plan
    realizations: int
    kept: int  # the first so many have their own time blocks
    recorded: int  # the first so many have a trajectory
    has_curve: bool
    cells: int  # of the orientation histogram
    group_cells: int = 0  # of the coarse histograms of all groups of walkers

    @classmethod
    def of(cls, study: Study, component: Component, plan: Plan, kept: int) -> "Ensemble":
        """Make the ensemble that a study asks for. At most `kept` walkers get time blocks."""
        case, count = component.case, study.realizations
        recorded = study.trajectories
        if study.startup:
            recorded = max(recorded, _STARTUP_TRAJECTORIES)
        grid = histogram_grid(study, case)
        return cls(
            component,
            plan,
            count,
            0 if case.protocol else min(kept, count),
            min(recorded, count),
            study.startup or case.protocol is not None,
            int(np.prod(grid.shape)) if grid else 0,
            GROUPS * math.prod(grid.coarse_shape) if grid and plan.counts_groups else 0,
        )

    @property
    def case(self) -> Case:
        return self.component.case

    @cached_property
    def timeline(self) -> Timeline:
        return self.plan.timeline(self.case)

    @property
    def duration(self) -> float:
        """The time for which each walker runs, with the burn-in or lead-in."""
        if history := self.case.history:
            return self.plan.lead_in + history.end  # which spares working out the schedule
        return self.timeline.time_after(self.plan.samples)

    @property
    def counted(self) -> tuple[int, int]:
        """The first sample that goes into the histogram, and the spacing of the later ones.

        They are all those after a burn-in, or those at the end of a history or a settled cycle.
        """
        if isinstance(self.timeline, Schedule):
            return int(self.timeline.recorded[-1]), self.timeline.segments
        return self.plan.settled(self.case) + 1, 1

    @property
    def has_pool(self) -> bool:
        """Whether some walkers keep no time blocks of their own, and add theirs up in groups."""
        return self.realizations > self.kept and self.case.protocol is None

    @property
    def curve_shape(self) -> tuple[int, int, int]:
        """The shape of the curve's tally: (record, quantity, group)."""
        return self.plan.records, self.plan.quantities, min(self.plan.groups, self.realizations)

    @property
    def pool_shape(self) -> tuple[int, int, int]:
        """The shape of the pool's tally: (block, quantity, group)."""
        return MAX_BLOCKS, self.plan.quantities, POOLS

    @property
    def units(self) -> Array:
        """The value of 1 in a tally, for each quantity."""
        stress = self.plan.stress_bound
        return RESOLUTION * np.repeat([stress, 1, 1, stress], 6)[: self.plan.quantities]

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """Ranges of realizations whose walkers all keep the same arrays."""
        return list(pairwise(sorted({0, self.kept, self.recorded, self.realizations})))

    def bytes_of(self, realization: int) -> int:
        """Return the size of what one walker keeps."""
        size = _STATE_BYTES
        if realization < self.kept:
            size += 8 * (MAX_BLOCKS + 1) * self.plan.quantities
        if realization < self.recorded:
            size += 32 * self.plan.records
        return size

    @property
    def shared_bytes(self) -> int:
        """The size of the sums that every rank with some of the walkers holds."""
        sums = 0
        if self.has_curve:
            sums += math.prod(self.curve_shape)
        if self.has_pool:
            sums += math.prod(self.pool_shape)
        # A sum has two words, and a share of a count.
        return 17 * sums + 8 * (self.cells + self.group_cells)

    @property
    def bytes(self) -> int:
        """The size of all the walkers, and of one copy of their shared sums."""
        return self.shared_bytes + sum((end - at) * self.bytes_of(at) for at, end in self.ranges)


# A chunk is the unit in which walkers are scheduled, moved between ranks, read and written.
CHUNK_WALKERS = 2**14
CHUNK_BYTES = 2**24

_ARRAYS = ("orientation", "generator", "samples", "open_sums", "block_means", "trajectory")


@dataclass(frozen=True, order=True)
class Span:
    """The realizations begin … end − 1 of an ensemble."""

    key: Key
    begin: int
    end: int

    def __len__(self) -> int:
        return self.end - self.begin

    def alike(self, ensemble: Ensemble) -> list["Span"]:
        """Split the span into parts whose walkers all keep the same arrays."""
        ends = ((max(begin, self.begin), min(end, self.end)) for begin, end in ensemble.ranges)
        return [Span(self.key, begin, end) for begin, end in ends if begin < end]

    def chunks(self, ensemble: Ensemble) -> Iterator["Span"]:
        """Split the span into `alike` parts of bounded size."""
        for begin, end in ((part.begin, part.end) for part in self.alike(ensemble)):
            size = max(1, min(CHUNK_WALKERS, CHUNK_BYTES // ensemble.bytes_of(begin)))
            size = 2 ** (size.bit_length() - 1)
            cuts = range((begin // size + 1) * size, end, size)
            yield from (Span(self.key, *ends) for ends in pairwise([begin, *cuts, end]))


@dataclass
class Walkers:
    """The state of some consecutive walkers of one ensemble: all that they need to go on.

    Each array has a row for each walker. The last three cover only those of the first walkers
    that keep time blocks or a trajectory.
    """

    span: Span
    orientation: Array
    generator: NDArray[np.uint64]  # all zero until the walker is seeded
    samples: Integers
    open_sums: Array
    block_means: Array
    trajectory: Array  # quaternions [walker, record, 4]

    @classmethod
    def blank(cls, ensemble: Ensemble, span: Span) -> "Walkers":
        """Make walkers that have not started, with all their arrays zero."""
        kept, recorded = (
            min(max(count - span.begin, 0), len(span))
            for count in (ensemble.kept, ensemble.recorded)
        )
        return cls(
            span,
            np.zeros((len(span), 4)),
            np.zeros((len(span), 4), np.uint64),
            np.zeros(len(span), np.int64),
            np.zeros((kept, ensemble.plan.quantities)),
            np.zeros((kept, MAX_BLOCKS, ensemble.plan.quantities)),
            np.zeros((recorded, ensemble.plan.records, 4)),
        )

    @classmethod
    def joined(cls, chunks: Sequence["Walkers"]) -> "Walkers":
        """Join chunks that follow each other into one."""
        if len(chunks) == 1:
            return chunks[0]
        span = Span(chunks[0].span.key, chunks[0].span.begin, chunks[-1].span.end)
        arrays = [np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in _ARRAYS]
        return cls(span, *arrays)

    def part(self, span: Span) -> "Walkers":
        """Return a copy of the walkers in `span`, or these very ones if it spans them all."""
        if span == self.span:
            return self
        rows = slice(span.begin - self.span.begin, span.end - self.span.begin)
        return Walkers(span, *(getattr(self, name)[rows].copy() for name in _ARRAYS))

    def fill(self, first: "Walkers") -> None:
        """Take over the state of the first walkers."""
        for name in _ARRAYS:
            own, theirs = getattr(self, name), getattr(first, name)
            if rows := min(len(own), len(theirs)):
                own[:rows] = theirs[:rows]

    @property
    def is_seeded(self) -> NDArray[np.bool_]:
        """Whether each walker has started, which its generator's counter shows."""
        return self.generator[:, 3] > 0


def starts(
    seed: int, case: Case, realizations: range, angles: tuple[float, float, float] | None
) -> tuple[Array, NDArray[np.uint64]]:
    """Return the first orientations and generator states of some walkers.

    Both come from one BLAKE2b hash of the seed, the particle, Pe and the realization's index. So
    nothing else on the card can change a walker's noise, and neighbours are unrelated.
    """
    prefix = struct.pack("<Qddd", seed, case.lam, case.kappa, case.peclet)
    if not case.has_geometry:
        # Two bodies of a mixture may have the same nominal ratios, and must not share their noise.
        prefix += struct.pack("<6d", *case.body.resistance, *case.body.bretherton)
    digests = (
        hashlib.blake2b(prefix + index.to_bytes(8, "little"), digest_size=48).digest()
        for index in realizations
    )
    words = np.frombuffer(b"".join(digests), "<u8").reshape(-1, 6)
    generators = np.column_stack([words[:, 3:], np.ones(len(words), np.uint64)])
    if angles is not None:
        return np.tile(quaternion_from_euler(*angles), (len(words), 1)), generators
    # Shoemake's uniform rotation. numpy's own sine and cosine differ in the last bit between CPUs.
    share, first, second = (words[:, :3] / 2.0**64).T
    columns = [
        np.sqrt(weight) * np.fromiter(map(wave, (math.tau * phase).tolist()), float)
        for weight, phase in ((share, first), (1 - share, second))
        for wave in (math.cos, math.sin)
    ]
    return np.column_stack(columns), generators


_T = TypeVar("_T", Tally, Integers)


def _sum(first: _T | None, second: _T | None) -> _T | None:
    if first is None:
        return second
    if second is None:
        return first
    return first + second


@dataclass
class Totals:
    """The sums that the walkers of an ensemble share. Each is None until it is needed."""

    curve: Tally | None = None  # a slot for each recorded time
    pool: Tally | None = None  # a slot for each time block, of the walkers that keep none
    pool_length: int = 1  # samples in each of those blocks
    histogram: Integers | None = None  # samples in each cell of the grid, flattened
    group_histogram: Integers | None = None  # likewise, by coarse cell and group of walkers

    def lengthen_pool(self, length: int) -> None:
        """Merge the pool's blocks until each is `length` samples long."""
        while self.pool_length < length:
            if self.pool is not None:
                self.pool = self.pool.halved()
            self.pool_length *= 2

    def __add__(self, other: "Totals") -> "Totals":
        first, second = replace(self), replace(other)
        first.lengthen_pool(second.pool_length)
        second.lengthen_pool(first.pool_length)
        return Totals(
            _sum(first.curve, second.curve),
            _sum(first.pool, second.pool),
            first.pool_length,
            _sum(first.histogram, second.histogram),
            _sum(first.group_histogram, second.group_histogram),
        )

    def filled(self, ensemble: Ensemble) -> "Totals":
        """Return these totals with every part that the ensemble has, at its size."""
        curve, pool, histogram = self.curve, self.pool, self.histogram
        if ensemble.has_curve:
            curve = curve or Tally.empty(*ensemble.curve_shape)
            if curve.low.shape != ensemble.curve_shape:
                curve = curve.widened(ensemble.curve_shape[2])
        if ensemble.has_pool:
            pool = pool or Tally.empty(*ensemble.pool_shape)
        if ensemble.cells and histogram is None:
            histogram = np.zeros(ensemble.cells, np.int64)
        groups = self.group_histogram
        if ensemble.group_cells and groups is None:
            groups = np.zeros(ensemble.group_cells, np.int64)
        return Totals(curve, pool, self.pool_length, histogram, groups)


@dataclass(frozen=True)
class PartialSums:
    """The outcome so far of some walkers of an ensemble. Those of all ranks add up to the whole."""

    totals: Totals
    walkers: int
    # The fewest and the most samples that any of them has taken.
    fewest: int
    most: int
    is_finite: bool
    # Those with time blocks or trajectories of their own, as far as they are wanted.
    chunks: list[Walkers] = field(default_factory=list)

    @classmethod
    def of(cls, chunks: list[Walkers], totals: Totals, wanted_below: int) -> "PartialSums":
        """Sum up some chunks, and keep those that begin below the realization `wanted_below`."""
        return cls(
            totals,
            sum(len(chunk.span) for chunk in chunks),
            min((int(chunk.samples.min()) for chunk in chunks), default=2**62),
            max((int(chunk.samples.max()) for chunk in chunks), default=0),
            all(np.isfinite(chunk.orientation).all() for chunk in chunks),
            [chunk for chunk in chunks if chunk.span.begin < wanted_below],
        )

    def __add__(self, other: "PartialSums") -> "PartialSums":
        return PartialSums(
            self.totals + other.totals,
            self.walkers + other.walkers,
            min(self.fewest, other.fewest),
            max(self.most, other.most),
            self.is_finite and other.is_finite,
            sorted(self.chunks + other.chunks, key=lambda chunk: chunk.span),
        )


@dataclass
class LocalState:
    """The walkers that one rank has, and the totals that they have added to.

    A rank has totals only of ensembles of which it has walkers. So partial sums that account for
    all walkers account for all totals too.
    """

    chunks: list[Walkers] = field(default_factory=list)
    totals: dict[Key, Totals] = field(default_factory=dict)

    def absorb(self, other: "LocalState") -> None:
        """Take over the walkers of another state, and add its totals to these."""
        self.chunks += other.chunks
        for key, totals in other.totals.items():
            self.totals[key] = self.totals[key] + totals if key in self.totals else totals

    def all_partial_sums(
        self, keys: Container[Key], wanted_below: Callable[[Key], int] = lambda key: 0
    ) -> Iterator[tuple[Key, PartialSums]]:
        """Yield the partial sums of each ensemble in `keys` of which this rank has walkers."""
        by_ensemble: dict[Key, list[Walkers]] = {}
        for chunk in sorted(self.chunks, key=lambda chunk: chunk.span):
            if chunk.span.key in keys:
                by_ensemble.setdefault(chunk.span.key, []).append(chunk)
        for key, chunks in by_ensemble.items():
            yield key, PartialSums.of(chunks, self.totals.get(key, Totals()), wanted_below(key))
