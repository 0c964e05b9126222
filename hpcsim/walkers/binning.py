"""Counts the walkers' orientations in the cells of a grid, with a small compiled kernel.

`Grid.cells` says in plain numpy which cell holds an orientation. The kernel finds the same cell
without an arctangent. For a quaternion (w, x, y, z),

    exp(iφ) ∝ (w + iz)(x + iy),    exp(iψ) ∝ (w + iz)(x − iy),

and an angle between 0 and π is told by its rank 1 − cos/(|cos| + sin), which rises from 0 to 2. A
table leads from a rank to its cell. Counts are integers, so their order cannot change a bit.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpcsim.compiled.native import Kernel
from hpcsim.model import Array
from hpcsim.model.grid import COARSENESS, Grid
from hpcsim.walkers.kernel_data import Integers

# Each group of walkers is also counted apart, in coarse cells, for the errors of averages.
GROUPS = 16
_STEPS_PER_RANK = 2048  # of the table
# An angle that lies on an edge, as ψ = 0 may without noise, belongs to the cell above.
_ROUNDING = 1e-14
_PHI_STEP, _COS_THETA_STEP, _PSI_STEP = COARSENESS


def _look_up(edges: Array) -> tuple[Array, np.ndarray]:
    """Return the rank at which each cell ends, and the first cell in each step of the ranks."""
    cos, sin = np.cos(edges[1:] - edges[0]), np.sin(edges[1:] - edges[0])
    ends = np.append(1 - cos / (abs(cos) + abs(sin)) - _ROUNDING, math.inf)
    steps = np.arange(2 * _STEPS_PER_RANK + 1) / _STEPS_PER_RANK
    return ends, np.searchsorted(ends, steps, side="right").astype(np.int16)


class Counter:
    """Adds orientations to one ensemble's histograms, which are flat arrays of integers."""

    def __init__(self, grid: Grid, counts: Integers, group_counts: Integers | None) -> None:
        self._turn = np.array([math.cos(grid.phi_edges[0]), math.sin(grid.phi_edges[0])])
        self._tables = [*_look_up(grid.phi_edges), *_look_up(grid.psi_edges)]
        self._shape, self._has_groups = grid.shape, group_counts is not None
        self._counts = [counts, counts if group_counts is None else group_counts]

    def add(
        self,
        kernel: Kernel,
        trace: np.ndarray,
        firsts: Integers,
        every: int,
        realizations: Integers,
    ) -> None:
        """Count the samples in `trace[tile, sample, 4, lane]`, which must be contiguous.

        A lane's are counted from its entry of `firsts[tile, lane]` on. Only the samples that are
        a multiple of `every` after the earliest of those are looked at.
        """
        tiles, samples, _, width = trace.shape
        if (begin := int(firsts.min())) < samples:
            lanes = [
                np.ascontiguousarray(each, np.int64) for each in (firsts, realizations % GROUPS)
            ]
            scratch = np.empty(3 * width), np.empty(2 * tiles * samples * width, np.int32)
            arrays = [trace, *lanes, self._turn, *self._tables, *scratch, *self._counts]
            kernel(arrays, tiles, samples, width, begin, every, *self._shape, self._has_groups)


@dataclass(frozen=True)
class CountProgram:
    """The kernel of `Counter`, as a `compiled.Program`, for samples of one precision."""

    precision: str

    sources: ClassVar[tuple[str, ...]] = ("walkers/binning.py", "model/grid.py")

    @property
    def _real(self) -> type:
        return np.float32 if self.precision == "single" else np.float64

    def build(self) -> Any:
        import numba

        from hpcsim.jit import inlined

        @inlined
        def rank(cos: float, sin: float) -> float:
            """Rank an angle after adding half a turn to it, if its sine is negative."""
            return 1 - (-cos if sin < 0 else cos) / (abs(cos) + abs(sin))

        @inlined
        def cell_of(value: float, ends: Array, table: Integers) -> Any:
            cell = np.int64(table[int(value * _STEPS_PER_RANK)])
            cell += value >= ends[cell]  # seldom true, but too often to be a branch
            while value >= ends[cell]:
                cell += 1
            return cell

        @inlined
        def rank_lanes(trace: Any, at: int, width: int, turn: Array, ranks: Array) -> None:
            """Find cos θ and the ranks of φ and ψ in every lane, for the twin on the grid."""
            start_cos, start_sin = turn[0], turn[1]
            for lane in range(width):
                w, x = np.float64(trace[at + lane]), np.float64(trace[at + width + lane])
                y = np.float64(trace[at + 2 * width + lane])
                z = np.float64(trace[at + 3 * width + lane])
                polar, equatorial = w * w + z * z, x * x + y * y
                # At a pole one of the two complex numbers vanishes, and its angle counts as 0.
                one = np.float64(1)
                w, x = (one if polar == 0 else w), (one if equatorial == 0 else x)
                cos, sin = w * x - z * y, w * y + z * x
                cos, sin = cos * start_cos + sin * start_sin, sin * start_cos - cos * start_sin
                # Half a turn about n¹ is (φ, cos θ, ψ) → (φ + π, −cos θ, −ψ).
                sign = -1.0 if sin < 0 else 1.0
                ranks[lane] = rank(cos, sin)
                ranks[width + lane] = sign * (polar - equatorial) / (polar + equatorial)
                ranks[2 * width + lane] = rank(sign * (w * y - z * x), w * x + z * y)

        def kernel(  # type: ignore[no-untyped-def]
            trace, firsts, groups, turn, phi_ends, phi_table, psi_ends, psi_table, ranks, places,
            counts, group_counts, tiles, samples, width, begin, every, layers, rows, columns,
            has_groups,
        ):  # fmt: skip
            coarse_rows, coarse_columns = -(-rows // _COS_THETA_STEP), -(-columns // _PSI_STEP)
            found = 0
            for tile in range(tiles):
                sample = begin
                while sample < samples:
                    rank_lanes(trace, (tile * samples + sample) * 4 * width, width, turn, ranks)
                    for lane in range(width):
                        phi, height, psi = ranks[lane], ranks[width + lane], ranks[2 * width + lane]
                        # A step that is far too large can overflow; the estimates report that.
                        is_finite = phi + height + psi < math.inf
                        if sample < firsts[tile * width + lane] or not is_finite:
                            continue
                        layer = min(cell_of(phi, phi_ends, phi_table), layers - 1)
                        row = min(int((height + 1) * (rows / 2)), rows - 1)
                        column = cell_of(psi, psi_ends, psi_table)
                        column = 0 if column == columns else column
                        coarse = layer // _PHI_STEP * coarse_rows + row // _COS_THETA_STEP
                        coarse = coarse * coarse_columns + column // _PSI_STEP
                        places[2 * found] = (layer * rows + row) * columns + column
                        places[2 * found + 1] = coarse * GROUPS + groups[tile * width + lane]
                        found += 1
                    sample += every
            # The counts do not fit in the cache. In loops this short, many are fetched at once.
            for index in range(found):
                counts[places[2 * index]] += 1
            for index in range(found if has_groups else 0):
                group_counts[places[2 * index + 1]] += 1

        real, double, whole, half, short = (
            numba.types.CPointer(numba.from_dtype(kind))
            for kind in (self._real, np.float64, np.int64, np.int32, np.int16)
        )
        arrays = (
            real,
            whole,
            whole,
            double,
            double,
            short,
            double,
            short,
            double,
            half,
            whole,
            whole,
        )
        signature = numba.void(*arrays, *[numba.int64] * 9)
        return numba.cfunc(signature, error_model="numpy")(kernel)

    def discrepancy(self, code: bytes) -> float:
        """Count random orientations, and return twice the number that numpy puts elsewhere."""
        grid = Grid.for_shape(30, 8, 5, 6)
        trace: np.ndarray = np.random.default_rng(1).normal(size=(2, 50, 4, 24)).astype(self._real)
        counts, lanes = np.zeros(math.prod(grid.shape), np.int64), np.zeros((2, 24), np.int64)
        Counter(grid, counts, None).add(Kernel(code), trace, lanes, 1, lanes)
        cells = grid.cells(np.moveaxis(trace, 2, 3).astype(float))
        return float(abs(counts - np.bincount(cells.ravel(), minlength=len(counts))).sum())
