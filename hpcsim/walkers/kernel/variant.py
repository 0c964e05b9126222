"""What a compiled kernel is specialised to."""

import os
from dataclasses import dataclass

import numpy as np

from hpcsim.compiled.processor import Processor
from hpcsim.errors import InputError

# Walkers in a tile. Every width gives a walker the same bits.
NARROW = 16
WIDE = 32
# The user may choose how many vector registers a tile keeps for each variable.
REGISTERS_VARIABLE = "HPCSIM_TILE_REGISTERS"
MOST_REGISTERS = 8

# A sample has the stresslet, n¹n¹ and n³n³, and may have the indirect Brownian stress's first term.
QUANTITIES, MAX_QUANTITIES = 18, 24
# It may be added to a curve and to a pool.
TALLIES = 2


@dataclass(frozen=True, order=True)
class Variant:
    scheme: str
    precision: str
    shear: bool  # simple shear along x has a cheaper angular velocity than a general flow
    newton_norm: bool  # a step changes |q| so little that one Newton iteration restores it
    changing: bool = False  # the step and the gradient come from segments
    width: int = NARROW

    @property
    def real(self) -> type[np.floating]:
        return np.float32 if self.precision == "single" else np.float64

    def best_width(self, processor: Processor, walkers: float) -> int:
        """The width for a rank that has work for so many walkers side by side.

        Several registers' worth hide the latency of each other's instructions, until they spill to
        memory. benchmarks/kernel.py times each number, and `REGISTERS_VARIABLE` chooses one.
        """
        is_single = self.precision == "single"
        lanes = processor.register_bytes // np.dtype(self.real).itemsize
        if registers := _chosen_registers():
            width = registers * lanes
        elif processor.register_bytes == 64:
            # AVX-512 has 32 registers, twice as many as AVX2.
            width = lanes * (3 if is_single and self.shear else 2)
        else:
            width = NARROW if is_single or self.shear else NARROW // 2
        # An empty lane costs as much as a full one.
        return min(width, max(NARROW, int(walkers) // lanes * lanes))


def _chosen_registers() -> int | None:
    if not (text := os.environ.get(REGISTERS_VARIABLE, "").strip()):
        return None
    if text not in map(str, range(1, MOST_REGISTERS + 1)):
        raise InputError(
            f"{REGISTERS_VARIABLE} is {text!r}. Set it to a whole number from 1 to "
            f"{MOST_REGISTERS}, or unset it."
        )
    return int(text)
