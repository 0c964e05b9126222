"""Moves walkers into the lanes of a kernel and back."""

import math

import numpy as np
from numpy.typing import DTypeLike

from hpcsim.compiled.native import Kernel
from hpcsim.model import Array
from hpcsim.walkers.kernel.coefficients import ROWS, STAGE_GRADIENTS
from hpcsim.walkers.kernel.variant import MAX_QUANTITIES, TALLIES, WIDE, Variant
from hpcsim.walkers.state import Walkers
from hpcsim.walkers.tally import Integers, Tally

MAX_TRACE = 1024  # samples
_CACHE_LINE = 64


def aligned(shape: tuple[int, ...], kind: DTypeLike) -> np.ndarray:
    """A vector load that straddles two cache lines costs double."""
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    offset = -raw.ctypes.data % _CACHE_LINE
    return raw[offset : offset + size].view(kind).reshape(shape)


class Tallying:
    """Where the kernel is to add each of the next samples. It sums into scratch rows first."""

    def __init__(self, units: Array, samples: int) -> None:
        self.scales = 1 / units
        self.rows = np.full((samples, TALLIES), -1)
        # A tally, the slots of it that are hit, and how many samples hit each.
        self.targets: list[tuple[Tally, Integers, Integers]] = []

    def include(self, tally: Tally, slots: Integers) -> None:
        """`slots` has an entry for each sample, which is negative for those left out."""
        due = slots >= 0
        if due.any():
            used, rows, hits = np.unique(slots[due], return_inverse=True, return_counts=True)
            taken = sum(len(slots) for _, slots, _ in self.targets)
            self.rows[due, len(self.targets)] = taken + rows
            self.targets.append((tally, used, hits))


class Tile:
    def __init__(self, variant: Variant, kernel: Kernel) -> None:
        self.width = width = variant.width
        self._kernel, self._real = kernel, variant.real
        self._table = aligned((ROWS, width), variant.real)
        self._work = aligned((MAX_QUANTITIES, width), variant.real)
        self._sums = aligned((MAX_QUANTITIES, width), np.float64)
        self._trace = aligned((MAX_TRACE, 4, width), variant.real)
        self._scratch = aligned((TALLIES * MAX_TRACE * MAX_QUANTITIES * width,), np.int64)
        self._gradients = aligned(STAGE_GRADIENTS, np.float64)
        self._untallied = Tallying(np.ones(MAX_QUANTITIES), MAX_TRACE)

    def advance(
        self,
        walkers: Walkers,
        lanes: Integers,
        table: Array,
        skipped: Integers,
        steps: int | Array,
        samples: int,
        tracing: bool = False,
        tallying: Tallying | None = None,
    ) -> Array:
        """Take `samples` samples, `steps` steps apart, of the walkers at `lanes[tile, lane]`.

        A negative position is an empty lane. `table` has a row for each lane, and `skipped`, the
        samples of a typed burn-in, an entry for each of `walkers`. In a changing flow, `steps` is
        the segments, with a row for each sample. With `tracing`, the result holds the quaternions
        as [member, sample, 4].
        """
        if (tracing and len(lanes) * samples > MAX_TRACE) or (tallying and samples > MAX_TRACE):
            raise ValueError("the kernel's buffers are too short")
        self._table[:] = table.T
        tallying, occupied = tallying or self._untallied, lanes >= 0
        # Empty lanes repeat a walker, so that they hold harmless numbers.
        members, filled = lanes[occupied], np.where(occupied, lanes, lanes.max())
        orientation, generator = (
            np.ascontiguousarray(array[filled].swapaxes(1, 2), kind)
            for array, kind in ((walkers.orientation, self._real), (walkers.generator, np.uint64))
        )
        segments, count = (steps, 0) if isinstance(steps, np.ndarray) else (np.zeros(0), steps)
        arrays = [
            *(self._table, orientation, generator, self._work, self._sums),
            *(walkers.samples[filled] - skipped[filled], np.ascontiguousarray(lanes)),
            *(walkers.open_sums, walkers.block_means, self._trace),
            *(occupied.astype(float), tallying.scales, tallying.rows, self._scratch),
            *(np.ascontiguousarray(segments), self._gradients),
        ]
        flags = tracing, len(walkers.open_sums) > 0, len(tallying.targets)
        self._kernel(arrays, *flags, walkers.open_sums.shape[1], len(lanes), count, samples)
        walkers.orientation[members] = orientation.swapaxes(1, 2)[occupied]
        walkers.generator[members] = generator.swapaxes(1, 2)[occupied]
        walkers.samples[members] += samples
        trace = self._trace[: len(lanes) * samples * tracing].reshape(len(lanes), -1, 4, self.width)
        return np.moveaxis(trace, 3, 1)[occupied].astype(float)

    def collect(self, tallying: Tallying, realization: int, lanes: Integers) -> None:
        """Move the sums of the last `advance` into their tallies.

        `realization` is that of the first lane. In every tile, a lane must be of the same group.
        """
        occupants, begin = (lanes >= 0).sum(axis=0), 0
        # The groups may start again within a tile, but not within a piece of this many lanes.
        piece = math.gcd(self.width, WIDE)
        for tally, slots, hits in tallying.targets:
            shape = len(slots), len(tallying.scales), self.width
            sums = self._scratch[begin : (begin := begin + int(np.prod(shape)))].reshape(shape)
            counts = hits[:, None] * occupants
            for first in range(0, self.width, piece):
                group = (realization + first) % tally.counts.shape[1]
                own = slice(first, first + piece)
                tally.add(slots, group, sums[..., own], counts[:, own])
            sums[:] = 0
