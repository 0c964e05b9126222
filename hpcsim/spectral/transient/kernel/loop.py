"""The control of the steps: their kind, their length and their degree.

An explicit step costs in proportion to its length, and an implicit one does not. So an implicit
step is tried wherever the interval leaves room for one that would be the cheaper. If its error is
too large at that length, explicit steps go on for a while, and twice as long the next time.
"""

import math
from typing import Any

import numba
from numba import types

from hpcsim.model.formulas import fma
from hpcsim.spectral.transient.kernel import memory
from hpcsim.spectral.transient.kernel.equations import decay_rate, interval_row, squared_norm
from hpcsim.spectral.transient.kernel.memory import AMOUNTS, END, START, STATE, TRIAL, WIDTH
from hpcsim.spectral.transient.kernel.rosenbrock import DENSE_ORDER
from hpcsim.spectral.transient.kernel.steps import (
    allowed_cut_off,
    cut_off_error,
    explicit_step,
    implicit_step,
    steady_step,
)
from hpcsim.spectral.transient.kernel.vectors import (
    assign,
    clear,
    compiled,
    read,
    write,
    zeros,
)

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


@compiled
def _accept(a: Any, run: Any) -> bool:
    """Make the trial the state, unless it calls for a higher degree."""
    state, trial, top = STATE * run.stride, TRIAL * run.stride, run.top
    size = squared_norm(a, run, trial)
    allowed = allowed_cut_off(run, size)
    if not size < 1e100:
        run.status = memory.OVERFLOWED
        return False
    if cut_off_error(a, run, trial, top, False) > allowed:
        run.top, run.factorised = min(top + 1 + top // 16, run.limit), 0.0
        run.status = memory.UNRESOLVED if top == run.limit else run.status
        return False
    run.highest = max(run.highest, top)
    allowed *= _HYSTERESIS
    while run.top > run.lowest and cut_off_error(a, run, trial, run.top - 1, False) < allowed:
        run.top, run.factorised = run.top - 1, 0.0
    clear(a.work, state, a.starts[top + 1])
    assign(a.work, state, 1.0, trial, a.starts[run.top + 1])
    return True


@compiled
def _record(a: Any, run: Any, step: float, terms: int, last: float) -> None:
    """Write the outputs of a step, which ends at the time `last`."""
    low, start = a.starts[3], a.intervals[interval_row(run) + START]
    while run.output < run.time_count and a.times[run.output] <= last:
        share = min(max((a.times[run.output] - start - run.time) / step, 0.0), 1.0) if step else 0.0
        for i in range(0, low, WIDTH):
            found = zeros()
            for term in range(terms - 1, -1, -1):
                found = fma(found, share, read(a.series, term * low + i))
            write(a.outputs, run.output * low + i, found)
        run.output += 1


@compiled
def _has_outputs(a: Any, run: Any, begin: float, step: float) -> bool:
    """Whether any lies within the step, away from its ends."""
    for output in range(run.output, run.time_count):
        since = a.times[output] - begin
        if since > 1e-6 * step:
            return bool(since < (1 - 1e-6) * step)
    return False


@compiled
def _propose(run: Any, step: float, error: float, break_even: float, is_constant: bool) -> None:
    """Choose what follows an implicit step with that squared error."""
    growth = min(max(0.85 * (error + 1e-30) ** -0.1, 0.2), 5.0) if error < 1e100 else 0.2
    if is_constant and error <= 1 and growth < 1.5:
        growth = 1.0  # the same factors then serve again
    run.factorised = run.factorised if is_constant else 0.0
    run.step = step * growth
    if growth < 1 and run.step < break_even:
        run.wait = run.patience * break_even
        run.patience = min(2 * run.patience, _MOST_PATIENCE)
    elif run.step > 2 * break_even:
        run.patience = _LEAST_PATIENCE


@compiled
def _step(a: Any, run: Any) -> float:
    """Try one step, and return its cost in terms of an explicit one."""
    row = interval_row(run)
    start, end = a.intervals[row + START], a.intervals[row + END]
    remaining = end - start - run.time
    radius = 2 * run.top * a.intervals[row + memory.SPEED] + decay_rate(run, run.top)
    break_even, size = a.break_even[run.top] / radius, squared_norm(a, run, STATE * run.stride)
    longest = _LONGEST_IN_A_WAVE if run.is_wave else math.inf
    is_explicit = min(remaining, longest) < break_even or run.wait > 0
    wanted = min(_REACH / radius if is_explicit else max(run.step, break_even), longest)
    step = remaining / max(int(min(remaining / wanted + 0.99, 1e18)), 1)
    cost = a.break_even[run.top]
    if start == end:
        steady_step(a, run)
        terms = 1
    elif is_explicit:
        terms, cost = 0, 0.0
        for _ in range(_MOST_HALVINGS):
            terms = explicit_step(a, run, step, size)
            cost += terms or memory.MOST_TERMS
            if terms:
                break
            step /= 2
        if not terms:
            run.status = memory.OVERFLOWED
            return cost
    else:
        error = implicit_step(a, run, step, size, _has_outputs(a, run, start + run.time, step))
        is_constant = not run.is_wave
        for unit in range(run.unit_count):
            is_constant &= a.intervals[row + AMOUNTS + run.unit_count + unit] == 0
        _propose(run, step, error, break_even, is_constant)
        if not error <= 1:
            run.status = run.status if error < math.inf else memory.OVERFLOWED
            return cost
        terms = DENSE_ORDER + 1
    if _accept(a, run):
        _record(a, run, step, terms, end if step == remaining else start + run.time + step)
        run.time, run.wait = run.time + step, run.wait - step
        if step == remaining:
            run.interval, run.time, run.factorised = run.interval + 1, 0.0, 0.0
            if run.interval == run.interval_count:
                run.status = memory.FINISHED
            else:
                run.step = min(run.step, a.intervals[interval_row(run) + memory.FIRST_STEP])
    return cost


def build() -> Any:
    def kernel(arrays: Any, run: Any) -> None:
        a, work = arrays[0], 0.0
        run.status, run.patience = memory.PAUSED, max(run.patience, _LEAST_PATIENCE)
        while run.status == memory.PAUSED and work < _WORK_AT_ONCE:
            work += _step(a, run) * a.starts[run.top + 1]

    pointers = [
        types.CPointer(types.int64 if name in memory.INTEGER_ARRAYS else types.float64)
        for name in memory.Arrays._fields
    ]
    arrays = types.CPointer(types.NamedTuple(pointers, memory.Arrays))
    signature = types.void(arrays, numba.from_dtype(memory.RUN))
    return numba.cfunc(signature, error_model="numpy", _nrt=False)(kernel)
