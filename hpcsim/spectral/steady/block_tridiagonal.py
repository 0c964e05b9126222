"""A spheroid's steady state at every fourth degree, from one elimination.

In blocks of two even degrees the matrix is tridiagonal. Eliminating from the lowest block upward
solves each cut-off on the way to the next, so the error estimate costs nothing more.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from hpcsim.model import Array
from hpcsim.spectral.budget import Budget
from hpcsim.spectral.sphere import Harmonics, harmonics, weights
from hpcsim.spectral.steady.elimination import inverse
from hpcsim.spectral.steady.stretch import Stretch

DEGREE_STEP = 4
# Operators are built up to the first degree, and then to twice the last.
_FIRST_DEGREE, HIGHEST_DEGREE = 48, 192
_ABSORBER_POWER = 8
_BYTES_PER_UNKNOWN = 20_000


@lru_cache(maxsize=6)
def _block_tables(basis: Harmonics) -> list[sparse.csc_array]:
    """For each block, the matrix from the weights to its entries, which are dense and flat.

    Those are its rows, in the columns of the block before and its own, and then the rows of the
    block before in its columns.
    """
    ends = [0, *map(basis.size, range(0, basis.degree + 1, DEGREE_STEP))]
    count = len(basis.matrices)
    # Row `count` × i + k is row i of matrix k.
    stack = sparse.csr_array(sparse.hstack(basis.matrices).reshape(-1, ends[-1]))
    tables = []
    for before, start, stop in zip(ends, ends[1:], ends[2:], strict=False):
        entries = stack[count * before : count * stop].tocoo()
        row, owner = np.divmod(entries.row + count * before, count)
        column, size = entries.col, stop - start
        own = (row - start) * (stop - before) + column - before
        above = size * (stop - before) + (row - before) * size + column - start
        chosen = (np.maximum(row, column) >= start) & (column < stop)
        places = np.where(row >= start, own, above)[chosen], owner[chosen]
        shape = size * (size + 2 * (start - before)), count
        tables.append(sparse.csc_array((entries.data[chosen], places), shape))
    return tables


class BlockTridiagonal:
    """Solves for the steady state in a drift that is given in the axes of the stretch.

    Any absorption is full at the degree `top`.
    """

    def __init__(
        self, drift: Array, stretch: Stretch, planar: bool, budget: Budget, top: int = 0
    ) -> None:
        self._weights = weights(drift, stretch.diffusivity, stretch.factors)
        self._stretch, self._planar, self._budget, self._top = stretch, planar, budget, top
        self.degree, self._end = 0, 1
        self._load(_FIRST_DEGREE)
        # Each block is its shift less its response times the next block.
        self._shifts, self._responses = [np.ones(1)], list[Array]()
        # `_slope` is the alignment per unit of the last block, with its effect on those before.
        self._inverse, self._slope = np.zeros((1, 1)), self._to_alignment[:, :1]
        self._alignment = self._slope[:, 0]

    def _load(self, degree: int) -> None:
        self.basis = harmonics(degree, self._planar)
        self._budget.require(memory=_BYTES_PER_UNKNOWN * len(self.basis.degrees))
        self._tables = _block_tables(self.basis)
        self._budget.poll()
        self._to_alignment = self.basis.alignment_map(self._stretch.factors)

    def reach(self, degree: int) -> Array:
        """Eliminate up to a degree, and return ⟨nn⟩ − I/3 there, in the axes of the stretch."""
        while self.degree < degree:
            if self.degree == self.basis.degree:
                self._load(2 * self.degree)
            self._eliminate_block()
        return self._alignment

    def _eliminate_block(self) -> None:
        flat = self._tables[self.degree // DEGREE_STEP] @ self._weights
        self.degree += DEGREE_STEP
        start, self._end = self._end, self.basis.size(self.degree)
        before, size = len(self._inverse), self._end - start
        self._budget.spend("block")
        self._budget.spend("block operation", size**3)
        rows = flat[: size * (before + size)].reshape(size, -1)
        below, own = rows[:, :before], rows[:, before:]
        if self._top:
            profile = (self.basis.degrees[start : self._end] / self._top) ** _ABSORBER_POWER
            own -= np.diag(self._stretch.absorption * profile)
        response = self._inverse @ flat[rows.size :].reshape(before, size)
        self._inverse = inverse(own - below @ response)
        shift = -(self._inverse @ (below @ self._shifts[-1]))
        self._slope = self._to_alignment[:, start : self._end] - self._slope @ response
        self._alignment = self._alignment + self._slope @ shift
        self._shifts.append(shift)
        self._responses.append(response)

    def state(self) -> Array:
        blocks = [self._shifts[-1]]
        for shift, response in zip(self._shifts[-2::-1], self._responses[::-1], strict=True):
            blocks.append(shift - response @ blocks[-1])
        return np.concatenate(blocks[::-1])
