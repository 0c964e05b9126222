"""The null vector of a sparse matrix whose unknowns lie on a lattice, by nested dissection.

SuperLU cannot be interrupted, does not tell its cost in advance and must keep its factors. This
multifrontal elimination spends its time in dense products, and drops the factors of unknowns
that nobody asks for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from hpcsim.physics import Array
from hpcsim.spectral.wigner import Integers

_LEAF_SIZE = 128
_PANEL = 256
_CHUNK_ENTRIES = 2**20
# Moving one entry of a front, and handling one front, take as long as so many operations.
_WORK_PER_ENTRY = 150
_WORK_PER_FRONT = 1e7


@dataclass(frozen=True)
class _Front:
    """Unknowns start … stop − 1, to be eliminated onto `boundary` after `children` subtrees."""

    start: int
    stop: int
    children: int
    boundary: Integers


def _best_cut(points: Integers, reach: Integers) -> tuple[int, int] | None:
    """Axis and position of the slab that parts the most points for its size."""
    best, cut = 0.0, None
    for axis, (coordinates, width) in enumerate(zip(points, reach, strict=True)):
        lowest = coordinates.min()
        below = np.concatenate([[0], np.bincount(coordinates - lowest).cumsum()])
        if len(below) <= width + 1:
            continue
        before, through = below[: len(below) - width], below[width:]
        merit = before * (len(coordinates) - through) / (through - before + 1)
        position = merit.argmax()
        if merit[position] > best:
            best, cut = merit[position], (axis, lowest + position)
    return cut


def _dissect(
    members: Integers, points: Integers, reach: Integers, poll: Callable[[], None]
) -> list[tuple[Integers, int]]:
    """Groups of unknowns in the order of elimination, each with its number of subtrees."""
    poll()
    cut = _best_cut(points[:, members], reach) if len(members) > _LEAF_SIZE else None
    if cut is None:
        return [(members, 0)]
    axis, position = cut
    offset = points[axis, members] - position
    return [
        *_dissect(members[offset < 0], points, reach, poll),
        *_dissect(members[offset >= reach[axis]], points, reach, poll),
        (members[(offset >= 0) & (offset < reach[axis])], 2),
    ]


def _copy(square: Array, poll: Callable[[], None]) -> Array:
    """A copy, made in pieces: just touching a gigabyte of fresh memory takes a second."""
    copy = np.empty(square.shape)
    step = max(_CHUNK_ENTRIES // len(square), 1)
    for top in range(0, len(square), step):
        poll()
        copy[top : top + step] = square[top : top + step]
    return copy


def _add_update(front: Array, places: Integers, update: Array, poll: Callable[[], None]) -> None:
    """front[places, places] += update, by runs of consecutive places: slices are much faster."""
    edges = [0, *(np.flatnonzero(np.diff(places) != 1) + 1).tolist(), len(places)]
    if len(places) < 12 * len(edges) and update.size < _CHUNK_ENTRIES:
        front.reshape(-1)[(places[:, None] * len(front) + places).ravel()] += update.ravel()
        return
    step = max(_CHUNK_ENTRIES // (4 * len(front)), 1)
    runs = [(a, b, int(places[a])) for a, b in pairwise(edges)]
    for top in range(0, len(places), step):
        poll()
        chosen, source = places[top : top + step], update[top : top + step]
        rows = front[chosen]
        for a, b, place in runs:
            rows[:, place : place + b - a] += source[:, a:b]
        front[chosen] = rows


def _eliminate_panel(front: Array, start: int, stop: int, poll: Callable[[], None]) -> Array:
    """Update the rest of the front in place; return X in x[start:stop] = −X x[stop:]."""
    factors, pivots, _ = lapack.dgetrf(front[start:stop, start:stop])
    inverse, singular = lapack.dgetri(factors, pivots, lwork=64 * len(pivots), overwrite_lu=True)
    if singular:
        inverse[:] = np.nan
    solved = inverse @ front[start:stop, stop:]
    step = max(_CHUNK_ENTRIES // len(front), 2 * _PANEL)
    for top in range(stop, len(front), step):
        poll()
        rows = front[top : top + step]
        rows[:, stop:] -= rows[:, start:stop] @ solved
    return solved


class Elimination:
    """A plan to solve A x = 0, with x[0] = 1 in place of the first equation.

    `points` (axes, unknowns) are lattice coordinates, and `reach` is how far the matrix couples
    along each axis. The first `last` unknowns are eliminated last, so that they alone can be had
    without keeping any factors.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        points: Integers,
        reach: Integers,
        last: int,
        poll: Callable[[], None],
    ) -> None:
        size = matrix.shape[0]
        groups = _dissect(np.arange(last, size), points, reach, poll)
        groups.append((np.arange(1, last), 1))
        self._last = last
        self._order = np.concatenate([*(members for members, _ in groups), [0]])
        position = np.argsort(self._order).astype(matrix.indices.dtype)
        poll()
        rows = matrix[self._order]
        self._rows = sparse.csr_array((rows.data, position[rows.indices], rows.indptr), rows.shape)
        poll()
        self._columns = self._rows.tocsc()
        self._fronts: list[_Front] = []
        pending: list[Integers] = []
        start = 0
        for members, children in groups:
            poll()
            stop = start + len(members)
            touched = np.concatenate(
                [
                    *(m.indices[m.indptr[start] : m.indptr[stop]] for m in self._both_ways),
                    *(pending.pop() for _ in range(children)),
                    [size - 1],
                ]
            )
            touched = np.sort(touched[touched >= stop])
            pending.append(touched[np.diff(touched, prepend=-1) > 0])
            self._fronts.append(_Front(start, stop, children, pending[-1]))
            start = stop

    @property
    def _both_ways(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        return self._rows, self._columns

    @property
    def work(self) -> float:
        """Floating-point operations, with the overheads counted in the same unit."""
        total = 0.0
        for front in self._fronts:
            rest = len(front.boundary)
            size = front.stop - front.start + rest
            total += 2 / 3 * (size**3 - rest**3) + _WORK_PER_ENTRY * size**2 + _WORK_PER_FRONT
        return total

    def memory(self, everything: bool) -> float:
        """Peak bytes of `solve`, with the plan itself."""
        waiting: list[int] = []
        peak = kept = 0
        for front in self._fronts:
            pivots, rest = front.stop - front.start, len(front.boundary)
            size = pivots + rest
            before = sum(waiting)
            del waiting[len(waiting) - front.children :]
            waiting.append(rest**2)
            kept += pivots * (rest + pivots // 2) if everything else 0
            peak = max(peak, kept + size**2 + max(before, sum(waiting)) + 3 * _PANEL * size)
        indices = sum(len(front.boundary) for front in self._fronts)
        plan = sum(m.data.nbytes + m.indices.nbytes for m in self._both_ways)
        return 8.0 * (peak + indices) + plan

    def _assemble(self, front: _Front, dense: Array, place: Integers) -> None:
        """Enter the entries of the matrix that are first needed in this front."""
        for matrix, target in zip(self._both_ways, (dense, dense.T), strict=True):
            pointers = matrix.indptr[front.start : front.stop + 1]
            own = np.repeat(np.arange(front.stop - front.start), np.diff(pointers))
            other = matrix.indices[pointers[0] : pointers[-1]]
            live = other >= front.start
            target[own[live], place[other[live]]] = matrix.data[pointers[0] : pointers[-1]][live]

    def solve(self, everything: bool, poll: Callable[[], None]) -> Array:
        """All the unknowns, or only the first `last`."""
        size = len(self._order)
        place = np.empty(size, np.intp)
        updates: list[tuple[Integers, Array]] = []
        factors: list[tuple[Integers, Integers, Array]] = []
        for front in self._fronts:
            pivots = front.stop - front.start
            unknowns = np.concatenate([np.arange(front.start, front.stop), front.boundary])
            place[unknowns] = np.arange(len(unknowns))
            dense = _copy(np.broadcast_to(0.0, (len(unknowns),) * 2), poll)
            self._assemble(front, dense, place)
            for _ in range(front.children):
                _add_update(dense, place[updates[-1][0]], updates.pop()[1], poll)
            panels = -(-pivots // _PANEL)
            for start, stop in pairwise(pivots * i // max(panels, 1) for i in range(panels + 1)):
                solved = _eliminate_panel(dense, start, stop, poll)
                if everything or front is self._fronts[-1]:
                    factors.append((unknowns[start:stop], unknowns[stop:], solved))
            updates.append((front.boundary, _copy(dense[pivots:, pivots:], poll)))
            del dense
        values = np.zeros(size)
        values[-1] = 1
        for eliminated, rest, solved in reversed(factors):
            poll()
            values[eliminated] = -solved @ values[rest]
        solution = np.empty(size)
        solution[self._order] = values
        return solution if everything else solution[: self._last]
