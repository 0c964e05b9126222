"""Moves walkers into the lanes of a kernel and back."""

import numpy as np
from numpy.typing import DTypeLike

from hpcsim.physics import Array
from hpcsim.physics.rheology import AVERAGED
from hpcsim.walkers.kernel.coefficients import ROWS
from hpcsim.walkers.kernel.native import Kernel
from hpcsim.walkers.kernel.variant import Variant
from hpcsim.walkers.state import Integers, Walkers

MAX_TRACE = 1024  # samples
_CACHE_LINE = 64


def aligned(shape: tuple[int, ...], kind: DTypeLike) -> np.ndarray:
    """A vector load that straddles two cache lines costs double."""
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    offset = -raw.ctypes.data % _CACHE_LINE
    return raw[offset : offset + size].view(kind).reshape(shape)


class Tile:
    def __init__(self, variant: Variant, kernel: Kernel) -> None:
        self.width = width = variant.width
        self._kernel = kernel
        self._table = aligned((ROWS, width), variant.real)
        self._orientation = aligned((4, width), variant.real)
        self._generator = aligned((4, width), np.uint64)
        self._sums = aligned((len(AVERAGED), width), np.float64)
        self._trace = aligned((MAX_TRACE, 4, width), variant.real)

    def advance(
        self,
        walkers: Walkers,
        members: Integers,
        coefficients: Array,
        skipped: Integers,
        steps: int,
        samples: int,
        tracing: bool = False,
    ) -> np.ndarray:
        """Take `samples` samples, `steps` steps apart, of the walkers at the positions `members`.

        `coefficients` and `skipped`, the samples of a typed burn-in, have an entry for each of
        them. With `tracing`, the result holds their quaternions as [sample, 4, member].
        """
        if tracing and samples > MAX_TRACE:
            raise ValueError("the trace buffer is too short")
        count = len(members)
        # Spare lanes repeat the first walkers, so that they hold harmless numbers.
        padding = np.arange(self.width) % count
        lanes = members[padding]
        self._table[:] = coefficients[padding].T
        self._orientation[:] = walkers.orientation[lanes].T
        self._generator[:] = walkers.generator[lanes].T
        self._sums[:] = walkers.open_sums[lanes].T
        arrays = [
            self._table,
            self._orientation,
            self._generator,
            self._sums,
            walkers.samples[members] - skipped,
            lanes,
            walkers.block_means,
            self._trace,
        ]
        self._kernel(arrays, tracing, count, steps, samples)
        walkers.orientation[members] = self._orientation.T[:count]
        walkers.generator[members] = self._generator.T[:count]
        walkers.open_sums[members] = self._sums.T[:count]
        walkers.samples[members] += samples
        return self._trace[: samples * tracing, :, :count]
