"""What the walkers of a walk add up as they go, and what ranks merge to make estimates."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from hpcsim.walkers.state import Walkers
from hpcsim.walkers.tally import Integers, Tally
from hpcsim.walkers.walk import Walk

T = TypeVar("T", Tally, Integers)


def _sum(first: T | None, second: T | None) -> T | None:
    return second if first is None else first if second is None else first + second


@dataclass
class Totals:
    """Each part is None until something is added to it."""

    curve: Tally | None = None  # a slot for each recorded time
    pool: Tally | None = None  # a slot for each time block, of the walkers that keep none
    pool_length: int = 1  # samples in each of those blocks
    histogram: Integers | None = None  # samples in each cell of the grid, flattened

    def lengthen_pool(self, length: int) -> None:
        while self.pool_length < length:
            self.pool = self.pool and self.pool.halved()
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
        )

    def filled(self, walk: Walk) -> "Totals":
        """With every part that the walk has, at its size."""
        curve, pool, histogram = self.curve, self.pool, self.histogram
        if walk.has_curve:
            curve = curve or Tally.empty(*walk.curve_shape)
            if curve.low.shape != walk.curve_shape:
                curve = curve.widened(walk.curve_shape[2])
        if walk.has_pool:
            pool = pool or Tally.empty(*walk.pool_shape)
        if walk.cells and histogram is None:
            histogram = np.zeros(walk.cells, np.int64)
        return Totals(curve, pool, self.pool_length, histogram)


@dataclass(frozen=True)
class Harvest:
    """The outcome so far of some walkers of a walk. Those of all ranks add up to the whole."""

    totals: Totals
    walkers: int
    # The fewest and the most samples that any of them has taken.
    fewest: int
    most: int
    is_finite: bool
    # Those with time blocks or trajectories of their own, as far as they are wanted.
    pieces: list[Walkers] = field(default_factory=list)

    @classmethod
    def of(cls, pieces: list[Walkers], totals: Totals, wanted_below: int) -> "Harvest":
        return cls(
            totals,
            sum(len(piece.span) for piece in pieces),
            min((int(piece.samples.min()) for piece in pieces), default=2**62),
            max((int(piece.samples.max()) for piece in pieces), default=0),
            all(np.isfinite(piece.orientation).all() for piece in pieces),
            [piece for piece in pieces if piece.span.begin < wanted_below],
        )

    def __add__(self, other: "Harvest") -> "Harvest":
        return Harvest(
            self.totals + other.totals,
            self.walkers + other.walkers,
            min(self.fewest, other.fewest),
            max(self.most, other.most),
            self.is_finite and other.is_finite,
            sorted(self.pieces + other.pieces, key=lambda piece: piece.span),
        )
