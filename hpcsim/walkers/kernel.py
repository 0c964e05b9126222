"""The compiled loop, which advances a tile of walkers, samples them and adds up the samples.

It solves the Langevin equation of `hpcsim.walkers` by one of the two schemes in `_make_advance`.
Only the process that compiles imports this file. `build_kernel`, at the end, puts the parts
together; each `_make_…` function picks the code for one `Variant`, so that the loop does not
branch on it.

Every number is a vector with a lane for each walker of the tile. Throughout,

- `q` is a quaternion and `generator` the state of an SFC64 generator, each a tuple of four vectors;
- `table` holds `kernel_data.coefficients`, with a column for each walker;
- `segment` is one of `Segments.rows`, and `gradients[step, stage]` is the turning part of its
  gradient at each instant. A steady flow ignores both.
"""

from collections.abc import Callable
from typing import Any, get_type_hints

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
    dyad,
    fma,
    lab_stresslet,
    project,
)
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
    Arguments,
    Doubles,
    Integers,
    Reals,
    Variant,
    Words,
    block_length,
    close_block,
    general_turn,
    samples_to_edge,
    shear_turn,
    strain_times,
)

for _function in (shear_turn, strain_times, general_turn):
    inlined(_function)
for _rule in (block_length, samples_to_edge, close_block):
    inlined(_rule)


@inlined
def _sfc64(state: Components) -> tuple[Number, Components]:
    """Return 64 random bits and the next state of Chris Doty-Humphrey's SFC64 generator.

    The state is ordered as in `numpy.random.SFC64`.
    """
    a, b, c, counter = state
    word = a + b + counter
    return word, (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1)


def _table_readers(width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Make the functions that load three and six consecutive rows of a table."""

    @inlined
    def three(table: Array, row: int) -> Components:
        return load(table, row, width), load(table, row + 1, width), load(table, row + 2, width)

    @inlined
    def six(table: Array, row: int) -> Components:
        return three(table, row) + three(table, row + 3)

    return three, six


def _current_reader(variant: Variant) -> Callable[..., Any]:
    """Make `current(table, segment, row)`, which loads three entries that depend on the time.

    They come from the segment if the flow changes, and otherwise from the table.
    """
    width, (three, _) = variant.width, _table_readers(variant.width)

    @inlined
    def from_table(table: Array, segment: Array, row: int) -> Components:
        return three(table, row)

    @inlined
    def from_segment(table: Array, segment: Array, row: int) -> Components:
        like = load(table, 0, width)
        first, second = constant_like(segment[row], like), constant_like(segment[row + 1], like)
        return first, second, constant_like(segment[row + 2], like)

    return from_segment if variant.changing else from_table


def _make_tabulate(variant: Variant) -> Callable[..., Any]:
    """Make `tabulate(gradients, segment, steps)`, which finds the gradient at every stage.

    Done ahead of the steps, this takes a fifth of the arithmetic: a gradient fills one vector,
    and a stage spreads each entry over its walkers as it loads it.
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


def _make_turn(variant: Variant) -> Callable[..., Any]:
    """Make `turn(q, table, gradients[step, stage], stage)`, which gives Jeffery's ω δt/2.

    In `rk4-split` the result includes the stage's factor from `SLOPE_SCALES`.
    """
    width, (_, six) = variant.width, _table_readers(variant.width)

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


@inlined
def _scaled_sum(factor: Any, a: Components, b: Components) -> Components:
    """Return factor × a + b, for quaternions a and b."""
    return (
        fma(factor, a[0], b[0]),
        fma(factor, a[1], b[1]),
        fma(factor, a[2], b[2]),
        fma(factor, a[3], b[3]),
    )


@inlined
def _squared_norm(q: Components) -> Any:
    w, x, y, z = q
    return fma(w, w, x * x) + fma(y, y, z * z)


@inlined
def _bell(bits: Any, amplitude: Any) -> Any:
    """A symmetric random number with a Gaussian's kurtosis, from the top 21 of 32 bits."""
    # Setting the next bit centres the 2²¹ values on zero exactly.
    u = signed_like((bits & 0xFFFFF800) | 0x400, amplitude)
    return fma(u * u, CUBIC * 2.0**-93, 2.0**-31) * (u * amplitude)


@inlined
def _noise(generator: Components, amplitudes: Components) -> tuple[Components, Components]:
    """Draw the three components of a kick from one 64-bit word, and advance the generator."""
    word, generator = _sfc64(generator)
    low, high = halves(word)
    spare = (low << 21) | ((high & 0x7FF) << 10)
    kick = _bell(low, amplitudes[0]), _bell(high, amplitudes[1]), _bell(spare, amplitudes[2])
    return kick, generator


def _make_advance(variant: Variant) -> Callable[..., Any]:
    """Make `advance(q, generator, table, segment, gradients, steps)`, which takes the steps.

    It returns the new `q` and `generator`.
    """
    current, turn = _current_reader(variant), _make_turn(variant)
    newton_norm, steady = variant.newton_norm, not variant.changing
    first_kick = HALF_KICK if steady else FIRST_KICK

    @inlined
    def normalised(q: Components) -> Components:
        norm = _squared_norm(q)
        factor = fma(-0.5, norm, 1.5) if newton_norm else inverse_sqrt(norm)
        return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor

    @inlined
    def stage(
        q: Components, slope: Components, table: Array, gradients: Array, index: int
    ) -> Components:
        """Take one stage of the Runge–Kutta method, and return the new `q` and `slope`."""
        slope = add_turn(slope, q, turn(q, table, gradients[index], index))
        return _scaled_sum(STRIDES[index], slope, q), slope

    @inlined
    def jeffery_step(q: Components, table: Array, gradients: Array) -> Components:
        """Follow Jeffery's equations, without noise, for one step."""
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
        """Turn `q` by the quaternion (1, v), and normalise it."""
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
        """Alternate kicks with steps of Jeffery's motion, in Strang's splitting.

        This is of weak order two, and of order four without noise. The half kicks that meet
        between two steps are drawn as one.
        """
        v, generator = _noise(generator, current(table, segment, first_kick))
        q = kicked(q, v)
        for left in range(steps, 0, -1):
            # Drawn before the step, the noise fills the time in which the step waits for results.
            v, advanced = _noise(
                generator, current(table, segment, KICK if left > 1 else HALF_KICK)
            )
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
        """Take the paper's steps, as `hpcsim.walkers.langevin_step` does. The weak order is one."""
        for step in range(steps):
            v, generator = _noise(generator, current(table, segment, KICK))
            drift = turn(q, table, gradients[step, 0], 0)
            q = kicked(q, (drift[0] + v[0], drift[1] + v[1], drift[2] + v[2]))
        return q, generator

    return rk4_split if variant.scheme == "rk4-split" else euler_maruyama


@inlined
def _store_four(array: Array, row: int, values: Components) -> None:
    for offset in range(4):
        store(array, row + offset, values[offset])


@inlined
def _store_six(array: Array, row: int, values: Components) -> None:
    for offset in range(6):
        store(array, row + offset, values[offset])


def build_kernel(variant: Variant) -> Any:
    """Compile the kernel, as a numba `cfunc` of `Arguments`. `runner.Tile` calls it."""
    width, changing = variant.width, variant.changing
    advance, current = _make_advance(variant), _current_reader(variant)
    tabulate, (three, _) = _make_tabulate(variant), _table_readers(width)

    @inlined
    def load_four(array: Array, row: int) -> Components:
        return three(array, row) + (load(array, row + 3, width),)  # noqa: RUF005

    @inlined
    def shear_strain(axes: Components, table: Array, segment: Array) -> Components:
        """Return the strain of a unit shear along x, in body components."""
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
        """Store the stresslet, n¹n¹, n³n³ and, if wanted, the indirect term in `values`."""
        axes = body_axes(q)
        strain = body_strain(axes, table, segment)
        normal, shear = three(table, NORMAL_STRESSLET), three(table, SHEAR_STRESSLET)
        _store_six(values, 0, lab_stresslet(axes, strain, normal, shear))
        _store_six(values, 6, dyad(axes[0]))
        _store_six(values, 12, dyad(axes[2]))
        if quantities > QUANTITIES:
            zero = constant_like(0.0, q[0])
            indirect = three(table, INDIRECT_STRESSLET)
            _store_six(
                values, QUANTITIES, lab_stresslet(axes, strain, (zero, zero, zero), indirect)
            )

    def kernel(given: Arguments) -> None:
        tiles, samples, steps, quantities = (
            given.tiles,
            given.samples,
            given.steps,
            given.quantities,
        )
        tracing, has_blocks, tallies = given.tracing, given.has_blocks, given.tallies
        # Bounds are not checked, so a first dimension that only the caller knows is given as 1.
        table = carray(given.table, (1, width))
        orientations = carray(given.orientations, (1, width))
        generators = carray(given.generators, (1, width))
        values = carray(given.values, (quantities, width))
        sums = carray(given.sums, (quantities, width))
        counts = carray(given.counts, (tiles, width))
        rows = carray(given.rows, (tiles, width))
        open_sums = carray(given.open_sums, (1, quantities))
        means = carray(given.block_means, (1, MAX_BLOCKS, quantities))
        trace = carray(given.trace, (1, width))
        occupied = carray(given.occupied, (tiles, width))
        scales = carray(given.scales, quantities)
        slots = carray(given.slots, (samples, TALLIES))
        scratch = carray(given.scratch, (1, width))
        segments = carray(given.segments, (1, SEGMENT_SIZE))
        gradients = carray(given.gradients, STAGE_GRADIENTS)

        for tile in range(tiles):
            q, generator = load_four(orientations, 4 * tile), load_four(generators, 4 * tile)
            blocked_lanes = width if has_blocks else 0
            for lane in range(blocked_lanes):
                for quantity in range(quantities):
                    sums[quantity, lane] = open_sums[max(rows[tile, lane], 0), quantity]
            done = 0
            while done < samples:
                # A batch of samples ends where the first of the lanes fills a time block.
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
                        _store_four(trace, 4 * (tile * samples + index), q)
                done += batch
                for lane in range(blocked_lanes):
                    at_edge = batch == samples_to_edge(counts[tile, lane])
                    counts[tile, lane] += batch
                    if at_edge and rows[tile, lane] >= 0:
                        close_block(means[rows[tile, lane]], sums[:, lane], counts[tile, lane])
            for lane in range(blocked_lanes):
                for quantity in range(quantities if rows[tile, lane] >= 0 else 0):
                    open_sums[rows[tile, lane], quantity] = sums[quantity, lane]
            _store_four(orientations, 4 * tile, q)
            _store_four(generators, 4 * tile, generator)

    return numba.cfunc(types.void(_arguments_type(variant)), error_model="numpy")(kernel)


def _arguments_type(variant: Variant) -> Any:
    """Return numba's type for `Arguments`. Its machine code takes a tuple member by member."""
    numba_types = {
        Reals: types.CPointer(numba.from_dtype(variant.real)),
        Doubles: types.CPointer(types.float64),
        Integers: types.CPointer(types.int64),
        Words: types.CPointer(types.uint64),
        int: types.int64,
    }
    members = [numba_types[hint] for hint in get_type_hints(Arguments).values()]
    return types.NamedTuple(members, Arguments)
