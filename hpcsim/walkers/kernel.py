"""The compiled loop: its lanes and schemes, and how it is compiled, cached and called.

Jeffery's angular velocity for a tile of walkers, and how the kernel reads its coefficients.

`q` is a quaternion, as a tuple of lanes. `table` holds the rows of `coefficients`, with a column
for each of the tile's walkers. `segment` is one of `Segments.rows`, and `gradients[step, stage]`
the turning part of its gradient at each instant. A steady flow ignores both.

The time steps, for a tile of walkers at once.

`generator` is an SFC64 state, as a tuple of lanes. The other arguments are as in `turning`.

The compiled loop: advance a tile of walkers, sample them, and add up the samples.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba import carray, types

from hpcsim.compiled.lanes import (
    accumulate,
    constant_like,
    halves,
    inverse_sqrt,
    load,
    signed_like,
    store,
    tally,
)
from hpcsim.jit import inlined
from hpcsim.model import Array
from hpcsim.model.formulas import (
    Components,
    Number,
    add_turn,
    body_axes,
    dot,
    dyad,
    fma,
    lab_stresslet,
    project,
)
from hpcsim.walkers import kernel_data
from hpcsim.walkers.kernel_data import (
    CHANGE,
    CUBIC,
    DEGREE,
    ENDS_IN_KICK,
    FIRST_KICK,
    GRADIENT,
    HALF_KICK,
    INDIRECT_STRESSLET,
    KICK,
    MAX_BLOCKS,
    NODES,
    NORMAL_STRESSLET,
    POLYNOMIAL,
    QUANTITIES,
    SEGMENT_SIZE,
    SHEAR_STRESSLET,
    STAGE_GRADIENTS,
    STEPS,
    STRAIN,
    STRIDES,
    TALLIES,
    TURN,
    Variant,
    close_block,
    samples_to_edge,
)

# MERGED walkers.kernel.sfc64


@inlined
def sfc64(state: Components) -> tuple[Number, Components]:
    """64 random bits and the next state. The state is ordered as in `numpy.random.SFC64`."""
    a, b, c, counter = state
    word = a + b + counter
    return word, (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1)


# MERGED walkers.kernel.turning


def table_readers(width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    @inlined
    def three(table: Array, row: int) -> Components:
        return load(table, row, width), load(table, row + 1, width), load(table, row + 2, width)

    @inlined
    def six(table: Array, row: int) -> Components:
        return three(table, row) + three(table, row + 3)

    return three, six


def current_reader(variant: Variant) -> Callable[..., Any]:
    """`current(table, segment, row)`: three entries, from the segment if the flow changes."""
    width, (three, _) = variant.width, table_readers(variant.width)

    @inlined
    def from_table(table: Array, segment: Array, row: int) -> Components:
        return three(table, row)

    @inlined
    def from_segment(table: Array, segment: Array, row: int) -> Components:
        like = load(table, 0, width)
        first, second = constant_like(segment[row], like), constant_like(segment[row + 1], like)
        return first, second, constant_like(segment[row + 2], like)

    return from_segment if variant.changing else from_table


@inlined
def shear_turn(q: Components, c: Components) -> Components:
    """ω δt/2 in simple shear, from the x and y components of the axes alone."""
    w, x, y, z = q
    ww_less_zz, xx_less_yy, xy = fma(w, w, -(z * z)), fma(x, x, -(y * y)), x * y
    x1, x2, x3 = ww_less_zz + xx_less_yy, fma(-w, z, xy), fma(w, y, x * z)
    y1, y2, y3 = fma(w, z, xy), ww_less_zz - xx_less_yy, fma(-w, x, y * z)
    return (
        fma(c[0] * x3, y2, c[1] * x2 * y3),
        fma(c[2] * x1, y3, c[3] * x3 * y1),
        fma(c[4] * x2, y1, c[5] * x1 * y2),
    )


@inlined
def stretched(strain: Components, n: Components) -> Components:
    xx, yy, yz, zx, xy = strain
    return dot((xx, xy, zx), n), dot((xy, yy, yz), n), fma(zx, n[0], yz * n[1])


@inlined
def general_turn(q: Components, c: Components, strain: Components, spin: Components) -> Components:
    """ω δt/2 in any flow: `formulas.jeffery_rate` in a sixth fewer operations."""
    w, x, y, z = q
    xy, xz, yz = x * y, x * z, y * z
    vector_part = fma(x, x, fma(y, y, z * z))
    norm = fma(w, w, vector_part)
    diagonal = fma(0.5, norm, -vector_part)
    # Half of each body axis.
    n1 = fma(x, x, diagonal), fma(w, z, xy), fma(-w, y, xz)
    n2 = fma(-w, z, xy), fma(y, y, diagonal), fma(w, x, yz)
    n3 = fma(w, y, xz), fma(-w, x, yz), fma(z, z, diagonal)
    along2, along3 = stretched(strain, n2), stretched(strain, n3)
    # The extra |q|² gives both terms degree four, as in `shear_turn`.
    weight = c[3] * norm
    return (
        fma(c[0], dot(n2, along3), weight * dot(spin, n1)),
        fma(c[1], dot(n1, along3), weight * dot(spin, n2)),
        fma(c[2], dot(n1, along2), weight * dot(spin, n3)),
    )


def make_tabulate(variant: Variant) -> Callable[..., Any]:
    """`tabulate(gradients, segment, steps)`.

    Done ahead of the steps, this takes a fifth of the arithmetic: a gradient fills one vector, and
    a stage spreads each entry over its walkers as it loads it.
    """
    _, stages, entries = STAGE_GRADIENTS
    # With the gradient of the middle of its step, the response of Euler's method does not lag.
    nodes = NODES if variant.scheme == "rk4-split" else (0.5,)

    @inlined
    def tabulate(gradients: Array, segment: Array, steps: int) -> None:
        constant, change = load(segment[GRADIENT:], 0, entries), load(segment[CHANGE:], 0, entries)
        for step in range(steps):
            for stage in range(len(nodes)):
                time = constant_like(step - steps / 2 + nodes[stage], change)
                progress = constant_like(segment[POLYNOMIAL + DEGREE], change)
                for power in range(DEGREE - 1, -1, -1):
                    progress = fma(progress, time, segment[POLYNOMIAL + power])
                store(gradients, step * stages + stage, fma(progress, change, constant))

    return tabulate


def make_turn(variant: Variant) -> Callable[..., Any]:
    """`turn(q, table, gradients[step, stage], stage)`."""
    width, (_, six) = variant.width, table_readers(variant.width)

    @inlined
    def steady_entry(table: Array, gradient: Array, index: int) -> Any:
        return load(table, GRADIENT + index, width)

    @inlined
    def changing_entry(table: Array, gradient: Array, index: int) -> Any:
        return constant_like(gradient[index], load(table, 0, width))

    entry = changing_entry if variant.changing else steady_entry

    @inlined
    def two(table: Array, gradient: Array, index: int) -> Components:
        return entry(table, gradient, index), entry(table, gradient, index + 1)

    @inlined
    def any_flow(q: Components, table: Array, gradient: Array, stage: int) -> Components:
        xx, yy = two(table, gradient, 0)
        yz, zx = two(table, gradient, 2)
        xy, spin_x = two(table, gradient, 4)
        spin_y, spin_z = two(table, gradient, 6)
        strain, spin = (xx, yy, yz, zx, xy), (spin_x, spin_y, spin_z)
        return general_turn(q, six(table, TURN + 6 * stage), strain, spin)

    @inlined
    def steady_shear(q: Components, table: Array, gradient: Array, stage: int) -> Components:
        return shear_turn(q, six(table, TURN + 6 * stage))

    @inlined
    def changing_shear(q: Components, table: Array, gradient: Array, stage: int) -> Components:
        a, b, c = steady_shear(q, table, gradient, stage)
        rate = 2 * gradient[4]
        return a * rate, b * rate, c * rate

    if not variant.shear:
        return any_flow
    return changing_shear if variant.changing else steady_shear


# MERGED walkers.kernel.schemes


@inlined
def scaled_sum(factor: Any, a: Components, b: Components) -> Components:
    return (
        fma(factor, a[0], b[0]),
        fma(factor, a[1], b[1]),
        fma(factor, a[2], b[2]),
        fma(factor, a[3], b[3]),
    )


@inlined
def squared_norm(q: Components) -> Any:
    w, x, y, z = q
    return fma(w, w, x * x) + fma(y, y, z * z)


@inlined
def bell(bits: Any, amplitude: Any) -> Any:
    """A symmetric random number with a Gaussian's kurtosis, from the top 21 of 32 bits."""
    # Setting the next bit centres the 2²¹ values on zero exactly.
    u = signed_like((bits & 0xFFFFF800) | 0x400, amplitude)
    return fma(u * u, CUBIC * 2.0**-93, 2.0**-31) * (u * amplitude)


@inlined
def noise(generator: Components, amplitudes: Components) -> tuple[Components, Components]:
    """The three components of a kick, from one 64-bit word."""
    word, generator = sfc64(generator)
    low, high = halves(word)
    spare = (low << 21) | ((high & 0x7FF) << 10)
    kick = bell(low, amplitudes[0]), bell(high, amplitudes[1]), bell(spare, amplitudes[2])
    return kick, generator


def make_advance(variant: Variant) -> Callable[..., Any]:
    """`advance(q, generator, table, segment, gradients, steps)` gives the first two anew."""
    current, turn = current_reader(variant), make_turn(variant)
    newton_norm, steady = variant.newton_norm, not variant.changing
    first_kick = HALF_KICK if steady else FIRST_KICK

    @inlined
    def normalised(q: Components) -> Components:
        norm = squared_norm(q)
        factor = fma(-0.5, norm, 1.5) if newton_norm else inverse_sqrt(norm)
        return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor

    @inlined
    def stage(
        q: Components, slope: Components, table: Array, gradients: Array, index: int
    ) -> Components:
        slope = add_turn(slope, q, turn(q, table, gradients[index], index))
        return scaled_sum(STRIDES[index], slope, q), slope

    @inlined
    def jeffery_step(q: Components, table: Array, gradients: Array) -> Components:
        # −0.0 is the one number whose addition the compiler may drop.
        zero = constant_like(-0.0, q[0])
        q, slope = stage(q, (zero, zero, zero, zero), table, gradients, 0)
        q, slope = stage(q, slope, table, gradients, 1)
        q, slope = stage(q, slope, table, gradients, 2)
        q, slope = stage(q, slope, table, gradients, 3)
        q, slope = stage(q, slope, table, gradients, 4)
        return stage(q, slope, table, gradients, 5)[0]

    @inlined
    def kicked(q: Components, v: Components) -> Components:
        return normalised(add_turn(q, q, v))

    @inlined
    def rk4_split(
        q: Components,
        generator: Components,
        table: Array,
        segment: Array,
        gradients: Array,
        steps: int,
    ) -> Components:
        """Strang splitting of Jeffery's motion and diffusion: weak order two, four without noise.

        The half kicks that meet between two steps are drawn as one.
        """
        v, generator = noise(generator, current(table, segment, first_kick))
        q = kicked(q, v)
        for left in range(steps, 0, -1):
            # Drawn before the step, the noise fills the time in which the step waits for results.
            v, advanced = noise(generator, current(table, segment, KICK if left > 1 else HALF_KICK))
            q = jeffery_step(q, table, gradients[steps - left])
            if steady or left > 1 or segment[ENDS_IN_KICK]:
                q, generator = kicked(q, v), advanced
        return q, generator

    @inlined
    def euler_maruyama(
        q: Components,
        generator: Components,
        table: Array,
        segment: Array,
        gradients: Array,
        steps: int,
    ) -> Components:
        """q ← q + q ⊗ (ω δt + ξ)/2, of weak order one. Normalising supplies the Itô drift."""
        for step in range(steps):
            v, generator = noise(generator, current(table, segment, KICK))
            drift = turn(q, table, gradients[step, 0], 0)
            q = kicked(q, (drift[0] + v[0], drift[1] + v[1], drift[2] + v[2]))
        return q, generator

    return rk4_split if variant.scheme == "rk4-split" else euler_maruyama


# MERGED walkers.kernel.loop

for _function in (kernel_data.block_length, samples_to_edge, close_block):
    inlined(_function)


@inlined
def store_four(array: Array, row: int, values: Components) -> None:
    for offset in range(4):
        store(array, row + offset, values[offset])


@inlined
def store_six(array: Array, row: int, values: Components) -> None:
    for offset in range(6):
        store(array, row + offset, values[offset])


def build(variant: Variant) -> Any:
    """The kernel as a numba `cfunc`. `tile.Tile` prepares its arguments."""
    width, changing = variant.width, variant.changing
    advance, current = make_advance(variant), current_reader(variant)
    tabulate, (three, _) = make_tabulate(variant), table_readers(width)

    @inlined
    def load_four(array: Array, row: int) -> Components:
        return three(array, row) + (load(array, row + 3, width),)  # noqa: RUF005

    @inlined
    def shear_strain(axes: Components, table: Array, segment: Array) -> Components:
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
    def general_strain(axes: Components, table: Array, segment: Array) -> Components:
        return project(current(table, segment, STRAIN) + current(table, segment, STRAIN + 3), axes)

    body_strain = shear_strain if variant.shear and not changing else general_strain

    @inlined
    def sample(q: Components, table: Array, segment: Array, quantities: int, values: Array) -> None:
        axes = body_axes(q)
        strain = body_strain(axes, table, segment)
        normal, shear = three(table, NORMAL_STRESSLET), three(table, SHEAR_STRESSLET)
        store_six(values, 0, lab_stresslet(axes, strain, normal, shear))
        store_six(values, 6, dyad(axes[0]))
        store_six(values, 12, dyad(axes[2]))
        if quantities > QUANTITIES:
            zero = constant_like(0.0, q[0])
            indirect = three(table, INDIRECT_STRESSLET)
            store_six(values, QUANTITIES, lab_stresslet(axes, strain, (zero, zero, zero), indirect))

    def kernel(
        table_at: Any,
        orientation_at: Any,
        generator_at: Any,
        values_at: Any,
        sums_at: Any,
        counts_at: Any,
        rows_at: Any,
        open_sums_at: Any,
        means_at: Any,
        trace_at: Any,
        occupied_at: Any,
        scales_at: Any,
        slots_at: Any,
        scratch_at: Any,
        segments_at: Any,
        gradients_at: Any,
        tracing: int,
        has_blocks: int,
        tallies: int,
        quantities: int,
        tiles: int,
        steps: int,
        samples: int,
    ) -> None:
        # Bounds are not checked, so a first dimension that only the caller knows is given as 1.
        table, values = carray(table_at, (1, width)), carray(values_at, (quantities, width))
        orientations = carray(orientation_at, (1, width))
        generators, segments = (
            carray(generator_at, (1, width)),
            carray(segments_at, (1, SEGMENT_SIZE)),
        )
        sums, trace = carray(sums_at, (quantities, width)), carray(trace_at, (1, width))
        counts, rows = carray(counts_at, (tiles, width)), carray(rows_at, (tiles, width))
        open_sums = carray(open_sums_at, (1, quantities))
        means = carray(means_at, (1, MAX_BLOCKS, quantities))
        occupied, scales = carray(occupied_at, (tiles, width)), carray(scales_at, quantities)
        slots, scratch = carray(slots_at, (samples, TALLIES)), carray(scratch_at, (1, width))
        gradients = carray(gradients_at, STAGE_GRADIENTS)

        for tile in range(tiles):
            q, generator = load_four(orientations, 4 * tile), load_four(generators, 4 * tile)
            blocked_lanes = width if has_blocks else 0
            for lane in range(blocked_lanes):
                for quantity in range(quantities):
                    sums[quantity, lane] = open_sums[max(rows[tile, lane], 0), quantity]
            done = 0
            while done < samples:
                batch = samples - done
                for lane in range(blocked_lanes):
                    batch = min(batch, samples_to_edge(counts[tile, lane]))
                for index in range(done, done + batch):
                    segment = segments[index if changing else 0]
                    count = int(segment[STEPS]) if changing else steps
                    if changing:
                        tabulate(gradients, segment, count)
                    q, generator = advance(q, generator, table, segment, gradients, count)
                    if not changing or slots[index, 0] >= 0:
                        sample(q, table, segment, quantities, values)
                    for quantity in range(quantities if has_blocks else 0):
                        accumulate(sums, quantity, load(values, quantity, width))
                    for target in range(tallies):
                        slot, present = slots[index, target], load(occupied, tile, width)
                        for quantity in range(quantities if slot >= 0 else 0):
                            value, row = load(values, quantity, width), slot * quantities + quantity
                            tally(scratch, row, value, present * scales[quantity])
                    if tracing:
                        store_four(trace, 4 * (tile * samples + index), q)
                done += batch
                for lane in range(blocked_lanes):
                    at_edge = batch == samples_to_edge(counts[tile, lane])
                    counts[tile, lane] += batch
                    if at_edge and rows[tile, lane] >= 0:
                        close_block(means[rows[tile, lane]], sums[:, lane], counts[tile, lane])
            for lane in range(blocked_lanes):
                for quantity in range(quantities if rows[tile, lane] >= 0 else 0):
                    open_sums[rows[tile, lane], quantity] = sums[quantity, lane]
            store_four(orientations, 4 * tile, q)
            store_four(generators, 4 * tile, generator)

    real, double, whole = numba.from_dtype(variant.real), types.float64, types.int64
    pointed = (
        *(real, real, types.uint64, real, double, whole, whole, double, double, real),
        *(double, double, whole, whole, double, double),
    )
    signature = types.void(*map(types.CPointer, pointed), *[whole] * 7)
    return numba.cfunc(signature, error_model="numpy")(kernel)
