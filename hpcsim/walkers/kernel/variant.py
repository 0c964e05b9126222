"""What a compiled kernel is specialised to."""

from dataclasses import dataclass

import numpy as np

ENTRY_POINT = "hpcsim_advance"

# Walkers in a tile. Every width gives a walker the same bits.
NARROW = 16
WIDE = 32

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
    changing: bool = False  # the step and the gradient come from legs
    width: int = NARROW

    @property
    def real(self) -> type[np.floating]:
        return np.float32 if self.precision == "single" else np.float64
