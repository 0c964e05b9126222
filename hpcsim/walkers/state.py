"""Everything that a set of walkers needs to go on."""

import hashlib
import math
import struct
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hpcsim.physics import Array
from hpcsim.physics.orientation import quaternion_from_euler
from hpcsim.physics.rheology import AVERAGED
from hpcsim.study import Case
from hpcsim.walkers.kernel.blocks import MAX_BLOCKS

Integers = NDArray[np.int64]

# Type and shape of one walker's entry in each array.
FIELDS: dict[str, tuple[str, tuple[int, ...]]] = {
    "orientation": ("<f8", (4,)),
    "generator": ("<u8", (4,)),
    "samples": ("<i8", ()),
    "open_sums": ("<f8", (len(AVERAGED),)),
    "block_means": ("<f8", (MAX_BLOCKS, len(AVERAGED))),
}
BYTES_PER_WALKER = sum(8 * math.prod(shape) for _, shape in FIELDS.values())


@dataclass
class Walkers:
    """Some of a run's walkers. Row = case × realizations + realization, in ascending order."""

    rows: Integers
    orientation: Array
    generator: NDArray[np.uint64]
    samples: Integers
    open_sums: Array
    block_means: Array
    # Quaternions [time, 4] by row, for the walkers that are recorded.
    history: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def blank(cls, count: int) -> "Walkers":
        arrays = {name: np.zeros((count, *shape), kind) for name, (kind, shape) in FIELDS.items()}
        return cls(np.arange(count), **arrays)  # type: ignore[arg-type]

    def take(self, rows: Integers) -> "Walkers":
        """A copy of some rows of a whole run."""
        history = {row: self.history[row] for row in rows.tolist() if row in self.history}
        return Walkers(
            rows, **{name: getattr(self, name)[rows] for name in FIELDS}, history=history
        )

    def put(self, part: "Walkers") -> None:
        """Write `part` back into a whole run."""
        for name in FIELDS:
            getattr(self, name)[part.rows] = getattr(part, name)
        self.history.update(part.history)


def start(
    seed: int, case: Case, realization: int, initial: tuple[float, float, float] | None
) -> tuple[Array | tuple[float, ...], tuple[int, ...]]:
    """A walker's first orientation and generator state.

    Both come from one BLAKE2b hash of the seed, the case and the realization's index. So nothing
    else on the card can change a walker's noise, and neighbours are unrelated.
    """
    key = struct.pack("<QdddQ", seed, case.lam, case.kappa, case.peclet, realization)
    *words, a, b, c = struct.unpack("<6Q", hashlib.blake2b(key, digest_size=48).digest())
    if initial is not None:
        return quaternion_from_euler(*initial), (a, b, c, 1)
    # Shoemake's uniform rotation.
    share, first, second = (word / 2**64 for word in words)
    orientation = tuple(
        math.sqrt(weight) * wave(math.tau * phase)
        for weight, phase in ((share, first), (1 - share, second))
        for wave in (math.cos, math.sin)
    )
    return orientation, (a, b, c, 1)
