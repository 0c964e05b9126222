"""The compiled integrator for the harmonics of a symmetry axis.

With a_u(t) the amounts of the unit gradients in the drift W + B E, the unknowns obey

    dx/dt = A x = Σ_u a_u(t) U_u x − D l (l + 1) x.

The matrices U_u serve every path and every size. They are tridiagonal in blocks of one degree,
and block k has l = 2k. Each curve has its own steps and its own last block, and the vector lanes
run over the unknowns of that one curve, so its numbers depend on no other.

An explicit step sums the Taylor series of x, and an implicit one is Rodas5P (see `kernel_data`).
An explicit step costs in proportion to its length, and an implicit one does not. So an implicit
step is tried wherever the interval leaves room for one that would be the cheaper. If its error
is too large at that length, explicit steps go on for a while, and twice as long the next time.

Throughout, `a` is the `Arrays` and `run` the `RUN` of `kernel_data`. Vectors of unknowns are
known by where they begin in `a.work`.
"""

import math
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic, register_jitable

from hpcsim.compiled.lanes import Lanes
from hpcsim.model.formulas import fma
from hpcsim.spectral.transient import kernel_data
from hpcsim.spectral.transient.kernel_data import (
    AMOUNTS,
    DENSE_ORDER,
    END,
    GAMMA,
    MOST_TERMS,
    SLOPE,
    STACK,
    STAGE_COUNT,
    STAGES,
    START,
    STATE,
    TERMS,
    TRIAL,
    WAVE_TERMS,
    WIDTH,
)

# Arithmetic on parts of the working space, whose lengths are multiples of `WIDTH`.

_VECTOR = Lanes(types.float64, WIDTH)

_compiled = register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)


def _address(context: Any, builder: Any, pointer: Any, offset: Any) -> Any:
    """Emit the address of the `WIDTH` numbers at an offset from a pointer."""
    vector = context.get_value_type(_VECTOR)
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


@intrinsic
def _read(typing: Any, pointer: Any, offset: Any) -> Any:
    """Load `WIDTH` numbers into vector lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, *values), align=8)

    return _VECTOR(pointer, types.intp), emit


@intrinsic
def _write(typing: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """Store vector lanes as `WIDTH` numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, *values[:2]), align=8)

    return types.void(pointer, types.intp, vector), emit


@intrinsic
def _zeros(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_null(_VECTOR)

    return _VECTOR(), emit


@intrinsic
def _total(typing: Any, vector: Any) -> Any:
    """Add up the lanes of a vector, in an order that is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = [context.get_constant(types.int32, lane) for lane in range(WIDTH)]
        a, b, c, d = (builder.extract_element(values[0], lane) for lane in lanes)
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(vector), emit


@_compiled
def _assign(work: Any, target: int, factor: float, source: int, length: int) -> None:
    """Set the numbers at `target` to `factor` times those at `source`."""
    for i in range(0, length, WIDTH):
        _write(work, target + i, _read(work, source + i) * factor)


@_compiled
def _add(work: Any, target: int, factor: float, source: int, length: int) -> None:
    """Add `factor` times the numbers at `source` to those at `target`."""
    for i in range(0, length, WIDTH):
        _write(work, target + i, fma(_read(work, source + i), factor, _read(work, target + i)))


@_compiled
def _clear(work: Any, target: int, length: int) -> None:
    for i in range(0, length, WIDTH):
        _write(work, target + i, _zeros())


@_compiled
def _square(work: Any, begin: int, end: int) -> float:
    """Return the sum of the squares from `begin` to `end`."""
    found = _zeros()
    for i in range(begin, end, WIDTH):
        found = fma(_read(work, i), _read(work, i), found)
    return _total(found)


# The right-hand side A x, and the block elimination for (shift − A) x = r.

_BELOW, _OWN, _ABOVE = range(3)


@_compiled
def _interval_row(run: Any) -> int:
    """Return where the present interval's row begins in `a.intervals`."""
    return run.interval * (AMOUNTS + 2 * run.unit_count)


@_compiled
def _decay_rate(run: Any, block: int) -> float:
    """Return D l (l + 1), the rate at which diffusion damps a block."""
    return run.diffusivity * (2 * block * (2 * block + 1))


@_compiled
def _squared_norm(a: Any, run: Any, vector: int) -> float:
    """Return a vector's squared anisotropy. High degrees count less, as the moments feel less."""
    found = _zeros()
    for block in range(1, run.top + 1):
        part = _zeros()
        for i in range(vector + a.starts[block], vector + a.starts[block + 1], WIDTH):
            part = fma(_read(a.work, i), _read(a.work, i), part)
        weight = min(4 / (block * block), 1.0)
        found = fma(part, weight * weight, found)
    return _total(found)


@_compiled
def _expand_forcing(a: Any, run: Any, time: float, step: float) -> None:
    """Write the amounts at `time` + θ `step` as a series in θ."""
    row, count = _interval_row(run), run.unit_count
    for unit in range(count):
        first, slope = a.intervals[row + AMOUNTS + unit], a.intervals[row + AMOUNTS + count + unit]
        if run.is_wave:
            phase = a.intervals[row + START] + time
            value, change = first * math.cos(phase), -first * math.sin(phase)
            for term in range(WAVE_TERMS):
                a.forcing[term * count + unit] = value
                value, change = change * step / (term + 1), -value * step / (term + 1)
        else:
            a.forcing[unit], a.forcing[count + unit] = first + slope * time, slope * step


@_compiled
def _find_slope(a: Any, run: Any, order: int, kept: int) -> None:
    """Write to `SLOPE` the term of that order in the series of A x.

    `TERMS` is a ring of the last `kept` terms of x, a power of two. One before the first is zero.
    """
    work, stride, length = a.work, run.stride, a.starts[run.top + 1]
    latest = (TERMS + (order & (kept - 1))) * stride
    before = (TERMS + ((order - 1) & (kept - 1))) * stride
    for unit in range(run.unit_count):
        target, now = (STACK + unit) * stride, a.forcing[unit]
        slope = a.forcing[run.unit_count + unit] if order else 0.0
        for i in range(0, length, WIDTH):
            found = fma(_read(work, before + i), slope, _read(work, latest + i) * now)
            _write(work, target + i, found)
        for back in range(2, min(kept, order + 1)):
            source = (TERMS + ((order - back) & (kept - 1))) * stride
            _add(work, target, a.forcing[back * run.unit_count + unit], source, length)
    for block in range(run.top + 1):
        rate = -_decay_rate(run, block)
        reach = 2 if block == run.top else 3  # the last block has none above it
        for i in range(a.starts[block], a.starts[block + 1], WIDTH):
            found, bound = _read(work, latest + i) * rate, 3 * (i >> 2)
            for entry in range(a.bounds[bound], a.bounds[bound + reach]):
                found = fma(_read(a.values, WIDTH * entry), _read(work, a.sources[entry]), found)
            _write(work, SLOPE * stride + i, found)


@_compiled
def _couple(a: Any, run: Any, block: int, side: int, source: int, target: int) -> None:
    """Add to the block at `target` what A brings it from that side of the vector at `source`."""
    amounts, first = WAVE_TERMS * run.unit_count, a.starts[block]
    for i in range(first, a.starts[block + 1], WIDTH):
        found, bound = _read(a.work, target + i - first), 3 * (i >> 2) + side
        for entry in range(a.bounds[bound], a.bounds[bound + 1]):
            values = _read(a.values, WIDTH * entry) * a.forcing[amounts + a.units[entry]]
            found = fma(values, _read(a.work, source + a.columns[entry]), found)
        _write(a.work, target + i - first, found)


@_compiled
def _invert(work: Any, matrix: int, size: int, width: int) -> None:
    """Invert a block in place, by Gauss–Jordan elimination.

    Diffusion and the shift keep the diagonal so strong that no rows need be swapped.
    """
    for pivot in range(size):
        own = matrix + pivot * width
        inverse = 1 / work[own + pivot]
        _assign(work, own, inverse, own, width)
        for other in range(matrix, matrix + size * width, width):
            if other != own:
                factor = -work[other + pivot]
                _add(work, other, factor, own, width)
                work[other + pivot] = factor * inverse
        work[own + pivot] = inverse


@_compiled
def _write_own(a: Any, run: Any, block: int, shift: float) -> None:
    """Write the block's part of shift − A in the place of its inverse."""
    matrix, first, amounts = a.inverses[block], a.starts[block], WAVE_TERMS * run.unit_count
    width = a.starts[block + 1] - first
    _clear(a.work, matrix, width * width)
    for i in range(a.sizes[block]):
        a.work[matrix + i * width + i] = shift + _decay_rate(run, block)
    for i in range(0, width, WIDTH):
        bound = 3 * ((first + i) >> 2) + _OWN
        for entry in range(a.bounds[bound], a.bounds[bound + 1]):
            place = matrix + (a.columns[entry] - first) * width + i
            amount = a.forcing[amounts + a.units[entry]]
            for lane in range(WIDTH):
                value = a.values[WIDTH * entry + lane]
                if value:
                    a.work[place + lane * (width + 1)] -= amount * value


@_compiled
def _eliminate_above(a: Any, run: Any, block: int) -> None:
    """Subtract from a block's matrix what passes through the inverted block above it."""
    first, above, end = a.starts[block], a.starts[block + 1], a.starts[block + 2]
    width, amounts = above - first, WAVE_TERMS * run.unit_count
    product = a.inverses[run.top + 1]  # free, as it lies past the last block
    _clear(a.work, product, width * (end - above))
    for j in range(a.sizes[block + 1]):
        column = a.inverses[block + 1] + j * (end - above)
        _couple(a, run, block, _ABOVE, column - above, product + j * width)
    for i in range(above, end, WIDTH):
        bound, source = 3 * (i >> 2) + _BELOW, product + (i - above) * width
        for entry in range(a.bounds[bound], a.bounds[bound + 1]):
            target = a.inverses[block] + (a.columns[entry] - first) * width
            amount = a.forcing[amounts + a.units[entry]]
            for lane in range(WIDTH):
                value = a.values[WIDTH * entry + lane]
                if value:
                    _add(
                        a.work, target + lane * width, -amount * value, source + lane * width, width
                    )


@_compiled
def _factorise(a: Any, run: Any, shift: float) -> None:
    """Factorise shift − A, by inverting each block's Schur complement from the last down.

    Matrices are stored by column.
    """
    for unit in range(run.unit_count):
        a.forcing[WAVE_TERMS * run.unit_count + unit] = a.forcing[unit]
    for block in range(run.top, 0, -1):
        _write_own(a, run, block, shift)
        if block < run.top:
            _eliminate_above(a, run, block)
        _invert(a.work, a.inverses[block], a.sizes[block], a.starts[block + 1] - a.starts[block])


@_compiled
def _add_inverse(a: Any, block: int, source: int, target: int) -> None:
    """Add a block's inverse times the numbers at `source` to those at `target`."""
    work, width = a.work, a.starts[block + 1] - a.starts[block]
    for j in range(0, width, 4):
        column, at = a.inverses[block] + j * width, source + j
        x0, x1, x2, x3 = work[at], work[at + 1], work[at + 2], work[at + 3]
        for i in range(width // WIDTH):
            place = column + WIDTH * i
            found = fma(_read(work, place + width), x1, _read(work, place) * x0)
            found = fma(_read(work, place + 2 * width), x2, found)
            found = fma(_read(work, place + 3 * width), x3, found)
            _write(work, target + WIDTH * i, found + _read(work, target + WIDTH * i))


@_compiled
def _solve(a: Any, run: Any, target: int) -> None:
    """Solve for the right-hand side in `SLOPE`, which is overwritten. Block 0 stays 0."""
    slope = SLOPE * run.stride
    _clear(a.work, target, a.starts[run.top + 1])
    for block in range(run.top, 0, -1):
        first = a.starts[block]
        if block < run.top:
            _couple(a, run, block, _ABOVE, target, slope + first)
        _add_inverse(a, block, slope + first, target + first)
    _clear(a.work, slope, a.starts[run.top + 1])
    for block in range(2, run.top + 1):
        first = a.starts[block]
        _couple(a, run, block, _BELOW, target, slope + first)
        _add_inverse(a, block, slope + first, target + first)


# One step from `STATE` to `TRIAL`. It leaves its course in `series`, for the outputs.

# A squared norm below this has decayed beyond all use, and is followed no further.
_GONE = 1e-260
# The error of an output within an implicit step, over the term in θ⁴, on the high side.
_DENSE_ERROR = 1 / 8
_LEAST_SHARE = 1e-4  # of the larger squared norm at the ends of a step, that errors count against


@_compiled
def _keep(a: Any, term: int, vector: int) -> None:
    """Store a vector's unknowns up to degree 4 as one term of the step's `series`."""
    low = a.starts[3]
    for i in range(0, low, WIDTH):
        _write(a.series, term * low + i, _read(a.work, vector + i))


@_compiled
def _allowed(a: Any, run: Any, size: float) -> float:
    """Return the squared error that a step may have, in a state of squared norm `size`.

    It tightens with the degree, as the stress of a sharply aligned particle is a small
    difference of its unknowns.
    """
    tolerance = max(run.tolerance / (1 + run.top * run.top / 100), 1e-13)
    return tolerance * tolerance * max(size, _GONE)


@_compiled
def _cut_off_error(a: Any, run: Any, vector: int, top: int, with_higher: bool) -> float:
    """Estimate the error in the moments if the series ended at the block that `top` watches.

    They feel it by way of the blocks between, there and back, and so as the square of its size.
    The factor grows as a slender particle's stress becomes a small difference of its unknowns.
    It only saves passes: `python -m benchmarks routes` shows the error that it leaves in the
    first.
    """
    block = a.watched[top]
    end = a.starts[(top if with_higher else block) + 1]
    sharpness = block / 7
    factor = 1.5 + min(
        3 * sharpness * sharpness * sharpness * sharpness * sharpness, run.slenderness
    )
    return factor * _square(a.work, vector + a.starts[block], vector + end)


@_compiled
def _allowed_cut_off(run: Any, size: float) -> float:
    """Return the `_cut_off_error` that a state of squared norm `size` may have."""
    return run.cut_off_tolerance * max(size, _GONE)


@_compiled
def _is_negligible(a: Any, run: Any, term: int, size: float) -> bool:
    """Tell whether a term of the Taylor series is small enough to end it.

    Errors in degree 2 fade the most slowly, and so add up over the most steps. What is left out
    of the last degrees must not look like a density that calls for higher ones.
    """
    allowed = _allowed(a, run, size)
    return (
        100 * _square(a.work, term + a.starts[1], term + a.starts[2]) <= allowed
        and _squared_norm(a, run, term) <= allowed
        and 30 * _cut_off_error(a, run, term, run.top, True) <= _allowed_cut_off(run, size)
    )


@_compiled
def _explicit_step(a: Any, run: Any, step: float, size: float) -> int:
    """Sum Taylor's series until its terms are negligible, and return how many it has.

    In a changing flow a term follows from the two before it, so both must be negligible. One alone
    says nothing: where the flow passes through rest, only diffusion feeds the odd terms.
    Returns 0 if `MOST_TERMS` are too few, as they can be when the flow reverses within the step.
    """
    work, stride, length = a.work, run.stride, a.starts[run.top + 1]
    trial, kept = TRIAL * stride, WAVE_TERMS if run.is_wave else 2
    _expand_forcing(a, run, run.time, step)
    _assign(work, TERMS * stride, 1.0, STATE * stride, length)
    _assign(work, trial, 1.0, STATE * stride, length)
    _keep(a, 0, STATE * stride)
    for order in range(1, MOST_TERMS):
        _find_slope(a, run, order - 1, kept)
        term = (TERMS + (order & (kept - 1))) * stride
        factor = step / order
        for i in range(0, length, WIDTH):
            found = _read(work, SLOPE * stride + i) * factor
            _write(work, term + i, found)
            _write(work, trial + i, _read(work, trial + i) + found)
        _keep(a, order, term)
        if order >= 3:
            before = (TERMS + ((order - 1) & (kept - 1))) * stride
            scale = size or _squared_norm(a, run, trial)
            if _is_negligible(a, run, term, scale) and _is_negligible(a, run, before, scale):
                return order + 1
    return 0


@_compiled
def _add_stages(
    a: Any, run: Any, target: int, source: int, factor: float, row: int, count: int
) -> None:
    """Write to `target` the `source` plus `factor` times a row of the tableau times the stages."""
    for i in range(0, a.starts[run.top + 1], WIDTH):
        found = _zeros()
        for stage in range(count):
            weight = a.tableau[row + stage]
            found = fma(_read(a.work, (STAGES + stage) * run.stride + i), weight, found)
        _write(a.work, target + i, fma(found, factor, _read(a.work, source + i)))


@_compiled
def _implicit_step(a: Any, run: Any, step: float, size: float, has_outputs: bool) -> float:
    """Take one step of Rodas5P, and return its squared error over what is allowed.

    That includes the error of any outputs within the step.
    """
    work, stride, length = a.work, run.stride, a.starts[run.top + 1]
    _expand_forcing(a, run, run.time, step)
    if abs(step - run.factorised) > 1e-9 * step:
        _factorise(a, run, 1 / (GAMMA * step))
        run.factorised = step
    # `_find_slope` adds ∂f/∂t, given the state as the term before the stage's argument.
    argument, count, changes = (TERMS + 1) * stride, run.unit_count, MOST_TERMS * run.unit_count
    for unit in range(count):
        a.forcing[changes + unit] = a.forcing[count + unit]
    _assign(work, TERMS * stride, 1.0, STATE * stride, length)
    for stage in range(STAGE_COUNT + 1):
        row = kernel_data.ARGUMENTS + STAGE_COUNT * stage
        _add_stages(a, run, argument, STATE * stride, 1.0, row, stage)
        if stage == STAGE_COUNT:
            break
        _expand_forcing(a, run, run.time + a.tableau[kernel_data.TIMES + stage] * step, step)
        drift = a.tableau[kernel_data.DRIFTS + stage]
        for unit in range(count):
            a.forcing[count + unit] = drift * a.forcing[changes + unit]
        _find_slope(a, run, 1, 2)
        row = kernel_data.COUPLINGS + STAGE_COUNT * stage
        _add_stages(a, run, SLOPE * stride, SLOPE * stride, 1 / step, row, stage)
        _solve(a, run, (STAGES + stage) * stride)
    _assign(work, TRIAL * stride, 1.0, argument, length)
    error = _squared_norm(a, run, (STAGES + STAGE_COUNT - 1) * stride)
    _keep(a, 0, STATE * stride)
    for term in range(DENSE_ORDER):
        _clear(work, argument, length)
        row = kernel_data.DENSE + STAGE_COUNT * term
        _add_stages(a, run, argument, argument, 1.0, row, STAGE_COUNT)
        _keep(a, term + 1, argument)
    if has_outputs:
        error += _DENSE_ERROR * _DENSE_ERROR * _squared_norm(a, run, argument)
    # A stiff state follows the flow, and so may change its size many times over within a step.
    reached = _squared_norm(a, run, TRIAL * stride)
    smallest = min(size, reached) if has_outputs else reached
    return error / _allowed(a, run, max(smallest, _LEAST_SHARE * max(size, reached)))


@_compiled
def _steady_step(a: Any, run: Any) -> None:
    """Go to the steady state of the interval's flow. A second round removes rounding errors."""
    work, stride, length = a.work, run.stride, a.starts[run.top + 1]
    _expand_forcing(a, run, 0.0, 0.0)
    _factorise(a, run, 0.0)
    _assign(work, TRIAL * stride, 1.0, STATE * stride, length)
    for _ in range(2):
        _assign(work, TERMS * stride, 1.0, TRIAL * stride, length)
        _find_slope(a, run, 0, 1)
        _solve(a, run, STAGES * stride)
        _add(work, TRIAL * stride, 1.0, STAGES * stride, length)
    _keep(a, 0, TRIAL * stride)


# The control of the steps: their kind, their length and their degree.

# An explicit step × the spectral radius. Its series then loses four digits at most.
_REACH = 9.0
# A step whose series does not end is halved. If so many tries fail, the state is not finite.
_MOST_HALVINGS = 8
_LONGEST_IN_A_WAVE = 0.7  # radians, in which `WAVE_TERMS` give the cosine to rounding
_LEAST_PATIENCE, _MOST_PATIENCE = 2.0, 64.0
# The degree falls only where the error of the cut-off would then be this share of what is allowed.
_HYSTERESIS = 0.3
# Unknowns × terms between two returns to Python, which are a few hundredths of a second.
_WORK_AT_ONCE = 5e6


@_compiled
def _accept(a: Any, run: Any) -> bool:
    """Make the trial the state, unless it calls for a higher degree."""
    state, trial, top = STATE * run.stride, TRIAL * run.stride, run.top
    size = _squared_norm(a, run, trial)
    allowed = _allowed_cut_off(run, size)
    if not size < 1e100:
        run.status = kernel_data.OVERFLOWED
        return False
    if _cut_off_error(a, run, trial, top, False) > allowed:
        run.top, run.factorised = min(top + 1 + top // 16, run.limit), 0.0
        if top == run.limit:
            run.status = kernel_data.UNRESOLVED
        return False
    run.highest = max(run.highest, top)
    allowed *= _HYSTERESIS
    while run.top > run.lowest and _cut_off_error(a, run, trial, run.top - 1, False) < allowed:
        run.top, run.factorised = run.top - 1, 0.0
    _clear(a.work, state, a.starts[top + 1])
    _assign(a.work, state, 1.0, trial, a.starts[run.top + 1])
    return True


@_compiled
def _record(a: Any, run: Any, step: float, terms: int, last: float) -> None:
    """Write the outputs of a step, which ends at the time `last`."""
    low, start = a.starts[3], a.intervals[_interval_row(run) + START]
    while run.output < run.time_count and a.times[run.output] <= last:
        share = min(max((a.times[run.output] - start - run.time) / step, 0.0), 1.0) if step else 0.0
        for i in range(0, low, WIDTH):
            found = _zeros()
            for term in range(terms - 1, -1, -1):
                found = fma(found, share, _read(a.series, term * low + i))
            _write(a.outputs, run.output * low + i, found)
        run.output += 1


@_compiled
def _has_outputs(a: Any, run: Any, begin: float, step: float) -> bool:
    """Tell whether any output time lies within the step, away from its ends."""
    for output in range(run.output, run.time_count):
        since = a.times[output] - begin
        if since > 1e-6 * step:
            return bool(since < (1 - 1e-6) * step)
    return False


@_compiled
def _propose(run: Any, step: float, error: float, break_even: float, is_constant: bool) -> None:
    """Choose the length and the kind of step that follow an implicit one with this error.

    `error` is squared, and relative to what is allowed.
    """
    growth = min(max(0.85 * (error + 1e-30) ** -0.1, 0.2), 5.0) if error < 1e100 else 0.2
    if is_constant and error <= 1 and growth < 1.5:
        growth = 1.0  # the same factors then serve again
    if not is_constant:
        run.factorised = 0.0
    run.step = step * growth
    if growth < 1 and run.step < break_even:
        run.wait = run.patience * break_even
        run.patience = min(2 * run.patience, _MOST_PATIENCE)
    elif run.step > 2 * break_even:
        run.patience = _LEAST_PATIENCE


@_compiled
def _step(a: Any, run: Any) -> float:
    """Try one step, and return its cost as a number of terms of an explicit step."""
    row = _interval_row(run)
    start, end = a.intervals[row + START], a.intervals[row + END]
    remaining = end - start - run.time
    radius = 2 * run.top * a.intervals[row + kernel_data.SPEED] + _decay_rate(run, run.top)
    break_even, size = a.break_even[run.top] / radius, _squared_norm(a, run, STATE * run.stride)
    longest = _LONGEST_IN_A_WAVE if run.is_wave else math.inf
    is_explicit = min(remaining, longest) < break_even or run.wait > 0
    wanted = _REACH / radius if is_explicit else max(run.step, break_even)
    wanted = min(wanted, longest)
    step = remaining / max(int(min(remaining / wanted + 0.99, 1e18)), 1)
    cost = a.break_even[run.top]
    if start == end:
        _steady_step(a, run)
        terms = 1
    elif is_explicit:
        terms, cost = 0, 0.0
        for _ in range(_MOST_HALVINGS):
            terms = _explicit_step(a, run, step, size)
            cost += terms or MOST_TERMS
            if terms:
                break
            step /= 2
        if not terms:
            run.status = kernel_data.OVERFLOWED
            return cost
    else:
        error = _implicit_step(a, run, step, size, _has_outputs(a, run, start + run.time, step))
        is_constant = not run.is_wave
        for unit in range(run.unit_count):
            is_constant &= a.intervals[row + AMOUNTS + run.unit_count + unit] == 0
        _propose(run, step, error, break_even, is_constant)
        if not error <= 1:
            if not error < math.inf:
                run.status = kernel_data.OVERFLOWED
            return cost
        terms = DENSE_ORDER + 1
    if _accept(a, run):
        _record(a, run, step, terms, end if step == remaining else start + run.time + step)
        run.time, run.wait = run.time + step, run.wait - step
        if step == remaining:
            run.interval, run.time, run.factorised = run.interval + 1, 0.0, 0.0
            if run.interval == run.interval_count:
                run.status = kernel_data.FINISHED
            else:
                run.step = min(run.step, a.intervals[_interval_row(run) + kernel_data.FIRST_STEP])
    return cost


def build() -> Any:
    """Compile the kernel, which takes steps until it ends, fails or is due for a pause."""

    def kernel(arrays: Any, run: Any) -> None:
        a, work = arrays[0], 0.0
        run.status, run.patience = kernel_data.PAUSED, max(run.patience, _LEAST_PATIENCE)
        while run.status == kernel_data.PAUSED and work < _WORK_AT_ONCE:
            work += _step(a, run) * a.starts[run.top + 1]

    pointers = [
        types.CPointer(types.int64 if name in kernel_data.INTEGER_ARRAYS else types.float64)
        for name in kernel_data.Arrays._fields
    ]
    arrays = types.CPointer(types.NamedTuple(pointers, kernel_data.Arrays))
    signature = types.void(arrays, numba.from_dtype(kernel_data.RUN))
    return numba.cfunc(signature, error_model="numpy", _nrt=False)(kernel)
