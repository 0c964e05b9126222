"""A spheroid's steady state at every fourth degree, from one elimination.

In blocks of two even degrees the matrix is tridiagonal. Eliminating from the lowest block upward
solves each cut-off on the way to the next, so the error estimate costs nothing more.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from hpcsim.physics import Array
from hpcsim.spectral.sphere import Harmonics, harmonics
from hpcsim.spectral.steady.budget import Budget, BudgetExceeded
from hpcsim.spectral.steady.elimination import inverse

DEGREE_STEP = 4
# Operators are built up to the first degree, and then to twice the last.
_FIRST_DEGREE, _HIGHEST_DEGREE = 48, 192
_BYTES_PER_UNKNOWN = 20_000


@lru_cache(maxsize=6)
def _block_tables(basis: Harmonics) -> list[sparse.csc_array]:
    """For each block, the matrix from the weights to its couplings, which are dense and flat.

    Those are its rows, in the columns of the block before and its own, and then the rows of the
    block before in its columns.
    """
    ends = np.array([0, *map(basis.size, range(0, basis.degree + 1, DEGREE_STEP))])
    entries = [matrix.tocoo() for matrix in basis.matrices]
    rows, columns, values = (
        np.concatenate(x) for x in zip(*((e.row, e.col, e.data) for e in entries), strict=True)
    )
    owners = np.repeat(np.arange(len(entries)), [entry.nnz for entry in entries])
    latest = np.maximum(rows, columns)
    tables = []
    for (before, start), stop in zip(pairwise(ends), ends[2:], strict=False):
        chosen = np.flatnonzero((start <= latest) & (latest < stop))
        row, column, size = rows[chosen], columns[chosen], stop - start
        own = (row - start) * (stop - before) + column - before
        above = size * (stop - before) + (row - before) * size + column - start
        places = np.where(row >= start, own, above), owners[chosen]
        shape = size * (size + 2 * (start - before)), len(entries)
        tables.append(sparse.csc_array((values[chosen], places), shape))
    return tables


class Nested:
    """Solves Σ weights × `Harmonics.matrices` x = 0 with x[0] = 1.

    `alignment` is ⟨nn⟩ − I/3 in the axes of the stretch, at `degree`.
    """

    def __init__(self, weights: Array, stretch: Array, planar: bool, budget: Budget) -> None:
        self._weights, self._stretch, self._planar, self._budget = weights, stretch, planar, budget
        self.degree, self._end = 0, 1
        self._load(_FIRST_DEGREE)
        # Each block is `shift` − `response` × the next. `_reading` is ⟨nn⟩ per unit of the last.
        self._shifts, self._responses = [np.ones(1)], list[Array]()
        self._inverse, self._reading = np.zeros((1, 1)), self._axis_map[:, :1]
        self.alignment = self._reading[:, 0]

    def _load(self, degree: int) -> None:
        self.basis = harmonics(degree, self._planar)
        self._budget.require(memory=_BYTES_PER_UNKNOWN * self.basis.size(degree))
        self._tables = _block_tables(self.basis)
        self._axis_map = self.basis.alignment_map(self._stretch)

    @property
    def is_at_top(self) -> bool:
        return self.degree == _HIGHEST_DEGREE

    def climb(self) -> None:
        self._budget.poll()
        if self.is_at_top:
            raise BudgetExceeded(f"degree {self.degree}, the highest for a spheroid")
        if self.degree == self.basis.degree:
            self._load(2 * self.degree)
        flat = self._tables[self.degree // DEGREE_STEP] @ self._weights
        self.degree += DEGREE_STEP
        start, self._end = self._end, self.basis.size(self.degree)
        before, size = len(self._inverse), self._end - start
        rows = flat[: size * (before + size)].reshape(size, -1)
        response = self._inverse @ flat[rows.size :].reshape(before, size)
        self._inverse = inverse(rows[:, before:] - rows[:, :before] @ response)
        shift = -(self._inverse @ (rows[:, :before] @ self._shifts[-1]))
        self._reading = self._axis_map[:, start : self._end] - self._reading @ response
        self.alignment = self.alignment + self._reading @ shift
        self._shifts.append(shift)
        self._responses.append(response)

    def state(self) -> Array:
        blocks = [self._shifts[-1]]
        for shift, response in zip(self._shifts[-2::-1], self._responses[::-1], strict=True):
            blocks.append(shift - response @ blocks[-1])
        return np.concatenate(blocks[::-1])
