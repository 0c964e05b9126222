"""The compiled loop: advance a tile of walkers, sample them, and keep their time blocks."""

from typing import Any

import numba
from numba import carray, types

from hpcsim.jit import inlined
from hpcsim.physics import Array
from hpcsim.physics.formulas import Components, body_axes, dyad, fma, lab_stresslet, project
from hpcsim.physics.rheology import AVERAGED
from hpcsim.walkers.kernel import blocks
from hpcsim.walkers.kernel.blocks import MAX_BLOCKS, close_block, samples_to_edge
from hpcsim.walkers.kernel.coefficients import NORMAL_STIFFNESS, ROWS, SHEAR_STIFFNESS, STRAIN
from hpcsim.walkers.kernel.lanes import accumulate, load, store
from hpcsim.walkers.kernel.schemes import make_advance, table_readers
from hpcsim.walkers.kernel.variant import Variant

QUANTITIES = len(AVERAGED)

for _function in (blocks.block_length, samples_to_edge, close_block):
    inlined(_function)


@inlined
def store_four(array: Array, row: int, values: Components) -> None:
    for offset in range(4):
        store(array, row + offset, values[offset])


@inlined
def accumulate_six(sums: Array, row: int, values: Components) -> None:
    for offset in range(6):
        accumulate(sums, row + offset, values[offset])


def build(variant: Variant) -> Any:
    """The kernel as a numba `cfunc`. `tile.Tile` prepares its arguments."""
    width = variant.width
    advance = make_advance(variant)
    three, six = table_readers(width)

    @inlined
    def load_four(array: Array) -> Components:
        return three(array, 0) + (load(array, 3, width),)  # noqa: RUF005

    @inlined
    def shear_strain(axes: Components, table: Array) -> Components:
        (x1, y1, _), (x2, y2, _), (x3, y3, _) = axes
        return (
            x1 * y1,
            x2 * y2,
            x3 * y3,
            0.5 * fma(x2, y3, x3 * y2),
            0.5 * fma(x3, y1, x1 * y3),
            0.5 * fma(x1, y2, x2 * y1),
        )

    @inlined
    def general_strain(axes: Components, table: Array) -> Components:
        return project(six(table, STRAIN), axes)

    body_strain = shear_strain if variant.shear else general_strain

    @inlined
    def sample(q: Components, table: Array, sums: Array) -> None:
        axes = body_axes(q)
        normal, shear = three(table, NORMAL_STIFFNESS), three(table, SHEAR_STIFFNESS)
        accumulate_six(sums, 0, lab_stresslet(axes, body_strain(axes, table), normal, shear))
        accumulate_six(sums, 6, dyad(axes[0]))
        accumulate_six(sums, 12, dyad(axes[2]))

    def kernel(
        table_at: Any,
        orientation_at: Any,
        generator_at: Any,
        sums_at: Any,
        counts_at: Any,
        rows_at: Any,
        means_at: Any,
        trace_at: Any,
        tracing: int,
        walkers: int,
        steps: int,
        samples: int,
    ) -> None:
        table = carray(table_at, (ROWS, width))
        orientation = carray(orientation_at, (4, width))
        generators = carray(generator_at, (4, width))
        sums = carray(sums_at, (QUANTITIES, width))
        counts, rows = carray(counts_at, walkers), carray(rows_at, walkers)
        trace = carray(trace_at, (4 * samples, width))

        q, generator = load_four(orientation), load_four(generators)
        done = 0
        while done < samples:
            leg = samples - done
            for lane in range(walkers):
                leg = min(leg, samples_to_edge(counts[lane]))
            for index in range(done, done + leg):
                q, generator = advance(q, generator, table, steps)
                sample(q, table, sums)
                if tracing:
                    store_four(trace, 4 * index, q)
            done += leg
            for lane in range(walkers):
                at_edge = leg == samples_to_edge(counts[lane])
                counts[lane] += leg
                if at_edge:
                    means = carray(means_at, (rows[lane] + 1, MAX_BLOCKS, QUANTITIES))
                    close_block(means[rows[lane]], sums[:, lane], counts[lane])
        store_four(orientation, 0, q)
        store_four(generators, 0, generator)

    real = numba.from_dtype(variant.real)
    pointed = real, real, types.uint64, types.float64, types.int64, types.int64, types.float64, real
    signature = types.void(*map(types.CPointer, pointed), *[types.int64] * 4)
    return numba.cfunc(signature, error_model="numpy")(kernel)
