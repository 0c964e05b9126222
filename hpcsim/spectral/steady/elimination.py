"""The null vector of a sparse matrix whose unknowns lie on a lattice, by nested dissection.

SuperLU cannot be interrupted, does not tell its cost in advance and must keep its factors. This
multifrontal elimination spends its time in dense products, and drops the factors of unknowns
that nobody asks for. Its plan depends only on where the entries are, so it serves many cases.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hpcsim.model import Array
from hpcsim.spectral.basis import Integers, Poll

_LEAF_SIZE = 128
_PANEL = 256
_CHUNK_ENTRIES, _CACHED_ENTRIES = 2**20, 2**14
_LONG_RUN = 40
# Moving one entry of a front, and handling one front, take as long as so many operations.
_WORK_PER_ENTRY = 150
_WORK_PER_FRONT = 1e7


@dataclass(frozen=True)
class _Front:
    """One dense step of the elimination, which follows those of its subtrees.

    The first `pivots` of its `unknowns` are eliminated onto the rest.
    """

    unknowns: Integers
    pivots: int
    # Where the unknowns that each subtree leaves lie in this front, the latest subtree first.
    children: list[Integers]
    # The entries of the matrix that are first needed here, and their flat positions.
    entries: NDArray[np.int32]
    positions: NDArray[np.int32]


def _best_cut(points: Integers, reach: Integers) -> tuple[int, int] | None:
    """Find the axis and the position of the slab that parts the most points for its size."""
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
    members: Integers, points: Integers, reach: Integers, poll: Poll
) -> list[tuple[Integers, int]]:
    """Split unknowns into groups in the order of elimination, each with its number of subtrees."""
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


def _add_update(front: Array, places: Integers, update: Array, poll: Poll) -> None:
    """Add `update` to front[places, places]. Long runs of places are faster as slices."""
    edges = [0, *(np.flatnonzero(places[1:] - places[:-1] != 1) + 1).tolist(), len(places)]
    if len(places) < _LONG_RUN * (len(edges) - 1):
        step = max(_CACHED_ENTRIES // len(places), 1)
        for top in range(0, len(places), step):
            flat = places[top : top + step, None] * len(front) + places
            np.add.at(front.reshape(-1), flat.ravel(), update[top : top + step].ravel())
        return
    runs = [(slice(a, b), slice(places[a], places[a] + b - a)) for a, b in pairwise(edges)]
    for source, rows in runs:
        poll()
        for part, columns in runs:
            front[rows, columns] += update[source, part]


def inverse(square: Array) -> Array:
    """Invert a dense matrix. The result is NaN if it is singular.

    Products with an inverse are several times faster than triangular solves.
    """
    factors, pivots, _ = lapack.dgetrf(square)
    inverted, singular = lapack.dgetri(factors, pivots, lwork=64 * len(pivots), overwrite_lu=True)
    if singular:
        inverted[:] = np.nan
    return inverted


def _eliminate_panel(front: Array, count: int, rest: Array, poll: Poll) -> Array:
    """Eliminate the first `count` unknowns of a front, and write what remains into `rest`.

    Returns X in x[:count] = −X x[count:].
    """
    solved = inverse(front[:count, :count]) @ front[:count, count:]
    step = max(_CHUNK_ENTRIES // len(front), 2 * _PANEL)
    for top in range(0, len(rest), step):
        poll()
        rows = front[count + top : count + top + step]
        np.subtract(rows[:, count:], rows[:, :count] @ solved, out=rest[top : top + step])
    return solved


class Elimination:
    """A plan to solve A x = 0, with x[0] = 1 in place of the first equation.

    `places` are the rows and columns of the entries, `points` (axes, unknowns) are lattice
    coordinates, and `reach` is how far the matrix couples along each axis. The first `last`
    unknowns are eliminated last, so that they alone can be had without keeping any factors.
    """

    def __init__(
        self,
        places: tuple[Integers, Integers],
        points: Integers,
        reach: Integers,
        last: int,
        poll: Poll,
    ) -> None:
        self._size, self._last = points.shape[1], last
        groups = _dissect(np.arange(last, self._size), points, reach, poll)
        groups.append((np.arange(1, last), 1))
        order = np.concatenate([*(members for members, _ in groups), [0]])
        turn = np.argsort(order).astype(np.int32)
        stops = np.cumsum([len(members) for members, _ in groups])
        owner = np.searchsorted(stops, turn, side="right").astype(np.min_scalar_type(len(stops)))
        owners = np.minimum(owner[places[0]], owner[places[1]])
        poll()
        ends = np.cumsum(np.bincount(owners, minlength=len(stops) + 1))
        shares = np.split(np.argsort(owners, kind="stable").astype(np.int32), ends[:-1])
        self._fronts: list[_Front] = []
        place = np.empty(self._size, np.int32)
        pending: list[Integers] = []
        for (members, children), stop, entries in zip(groups, stops, shares, strict=False):
            poll()
            rows, columns = (turn[index[entries]] for index in places)
            left = [pending.pop() for _ in range(children)]
            start = stop - len(members)
            touched = np.zeros(self._size, bool)
            touched[start:stop] = touched[-1] = True
            touched[np.concatenate([rows, columns, *left])] = True
            unknowns = np.flatnonzero(touched)
            place[unknowns] = np.arange(len(unknowns))
            positions = place[rows] * len(unknowns) + place[columns]
            below = [place[indices].astype(np.intp) for indices in left]
            self._fronts.append(_Front(order[unknowns], len(members), below, entries, positions))
            pending.append(unknowns[len(members) :])

    @property
    def work(self) -> float:
        """The floating-point operations of `solve`, with the overheads in the same unit."""
        total = 0.0
        for front in self._fronts:
            size = len(front.unknowns)
            rest = size - front.pivots
            total += 2 / 3 * (size**3 - rest**3) + _WORK_PER_ENTRY * size**2 + _WORK_PER_FRONT
        return total

    def memory(self, everything: bool) -> float:
        """Estimate the peak bytes of `solve`, with the plan and the matrix."""
        waiting: list[int] = []
        peak = kept = 0
        for front in self._fronts:
            pivots, size = front.pivots, len(front.unknowns)
            rest = size - pivots
            before = sum(waiting)
            del waiting[len(waiting) - len(front.children) :]
            waiting.append(rest**2)
            kept += pivots * (rest + pivots // 2) if everything else 0
            peak = max(peak, kept + size**2 + max(before, sum(waiting)) + 3 * _PANEL * size)
        # An entry has a value, a row and a column, and two indices here.
        plan = sum(2 * len(front.unknowns) + 3 * len(front.entries) for front in self._fronts)
        return 8.0 * (peak + plan)

    def solve(self, values: Array, everything: bool, poll: Poll) -> Array:
        """Solve for the matrix with these entries. Return all unknowns, or the first `last`."""
        updates: list[Array] = []
        factors: list[tuple[Integers, Integers, Array]] = []
        for front in self._fronts:
            unknowns, pivots = front.unknowns, front.pivots
            dense = np.zeros((len(unknowns),) * 2)
            dense.reshape(-1)[front.positions] = values[front.entries]
            for places in front.children:
                poll()
                _add_update(dense, places, updates.pop(), poll)
            panels = -(-pivots // _PANEL)
            for start, stop in pairwise(pivots * i // max(panels, 1) for i in range(panels + 1)):
                # The last panel leaves a compact update, so that the front can be freed.
                rest = dense[stop - start :, stop - start :]
                rest = np.empty(rest.shape) if stop == pivots else rest
                solved, dense = _eliminate_panel(dense, stop - start, rest, poll), rest
                if everything or front is self._fronts[-1]:
                    factors.append((unknowns[start:stop], unknowns[stop:], solved))
            updates.append(dense)
        solution = np.eye(1, self._size)[0]
        for eliminated, later, solved in reversed(factors):
            poll()
            solution[eliminated] = -solved @ solution[later]
        return solution if everything else solution[: self._last]
