"""One step from `STATE` to `TRIAL`, explicit or implicit. It leaves its course in `series`."""

from typing import Any

from hpcsim.model.formulas import fma
from hpcsim.spectral.transient.kernel import rosenbrock
from hpcsim.spectral.transient.kernel.equations import (
    expand_forcing,
    factorise,
    find_slope,
    solve,
    squared_norm,
)
from hpcsim.spectral.transient.kernel.memory import (
    MOST_TERMS,
    SLOPE,
    STAGES,
    STATE,
    TERMS,
    TRIAL,
    WAVE_TERMS,
    WIDTH,
)
from hpcsim.spectral.transient.kernel.rosenbrock import DENSE_ORDER, GAMMA, STAGE_COUNT
from hpcsim.spectral.transient.kernel.vectors import (
    add,
    assign,
    clear,
    compiled,
    read,
    square,
    write,
    zeros,
)

# A squared norm below this has decayed beyond all use, and is followed no further.
_GONE = 1e-260
# The error of an output within an implicit step, over the term in θ⁴, on the high side.
_DENSE_ERROR = 1 / 8
_LEAST_SHARE = 1e-4  # of the larger squared norm at the ends of a step, that errors count against


@compiled
def _keep(a: Any, term: int, vector: int) -> None:
    low = a.starts[3]
    for i in range(0, low, WIDTH):
        write(a.series, term * low + i, read(a.work, vector + i))


@compiled
def _allowed(a: Any, run: Any, size: float) -> float:
    """The squared error, for a state whose squared norm is `size`.

    The stress of a sharply aligned particle is a small difference of its unknowns.
    """
    tolerance = max(run.tolerance / (1 + run.top * run.top / 100), 1e-13)
    return tolerance * tolerance * max(size, _GONE)


@compiled
def cut_off_error(a: Any, run: Any, vector: int, top: int, with_higher: bool) -> float:
    """About the error in the moments if the series ended at the block that `top` watches.

    They feel it by way of the blocks between, there and back, and so as the square of its size.
    The factor grows as a slender particle's stress becomes a small difference of its unknowns.
    It only saves passes: `python -m benchmarks routes` shows the error that it leaves in the first.
    """
    block = a.watched[top]
    end = a.starts[(top if with_higher else block) + 1]
    sharpness = block / 7
    factor = 1.5 + min(
        3 * sharpness * sharpness * sharpness * sharpness * sharpness, run.slenderness
    )
    return factor * square(a.work, vector + a.starts[block], vector + end)


@compiled
def allowed_cut_off(run: Any, size: float) -> float:
    return run.cut_off_tolerance * max(size, _GONE)


@compiled
def _is_negligible(a: Any, run: Any, term: int, size: float) -> bool:
    """Errors in degree 2 fade the most slowly, and so add up over the most steps.

    What is left out of the last degrees must not look like a density that calls for higher ones.
    """
    allowed = _allowed(a, run, size)
    return (
        100 * square(a.work, term + a.starts[1], term + a.starts[2]) <= allowed
        and squared_norm(a, run, term) <= allowed
        and 30 * cut_off_error(a, run, term, run.top, True) <= allowed_cut_off(run, size)
    )


@compiled
def explicit_step(a: Any, run: Any, step: float, size: float) -> int:
    """Sum Taylor's series until its terms are negligible, and return how many it has.

    In a changing flow a term follows from the two before it, so both must be negligible. One alone
    says nothing: where the flow passes through rest, only diffusion feeds the odd terms.
    Returns 0 if `MOST_TERMS` are too few, as they can be when the flow reverses within the step.
    """
    work, stride, length = a.work, run.stride, a.starts[run.top + 1]
    trial, kept = TRIAL * stride, WAVE_TERMS if run.is_wave else 2
    expand_forcing(a, run, run.time, step)
    assign(work, TERMS * stride, 1.0, STATE * stride, length)
    assign(work, trial, 1.0, STATE * stride, length)
    _keep(a, 0, STATE * stride)
    for order in range(1, MOST_TERMS):
        find_slope(a, run, order - 1, kept)
        term = (TERMS + (order & (kept - 1))) * stride
        factor = step / order
        for i in range(0, length, WIDTH):
            found = read(work, SLOPE * stride + i) * factor
            write(work, term + i, found)
            write(work, trial + i, read(work, trial + i) + found)
        _keep(a, order, term)
        if order >= 3:
            before = (TERMS + ((order - 1) & (kept - 1))) * stride
            scale = size or squared_norm(a, run, trial)
            if _is_negligible(a, run, term, scale) and _is_negligible(a, run, before, scale):
                return order + 1
    return 0


@compiled
def _add_stages(
    a: Any, run: Any, target: int, source: int, factor: float, row: int, count: int
) -> None:
    """Write to `target` the `source` plus `factor` times a row of the tableau times the stages."""
    for i in range(0, a.starts[run.top + 1], WIDTH):
        found = zeros()
        for stage in range(count):
            weight = a.tableau[row + stage]
            found = fma(read(a.work, (STAGES + stage) * run.stride + i), weight, found)
        write(a.work, target + i, fma(found, factor, read(a.work, source + i)))


@compiled
def implicit_step(a: Any, run: Any, step: float, size: float, has_outputs: bool) -> float:
    """Return the squared error over what is allowed, with that of any outputs within the step."""
    work, stride, length = a.work, run.stride, a.starts[run.top + 1]
    expand_forcing(a, run, run.time, step)
    if abs(step - run.factorised) > 1e-9 * step:
        factorise(a, run, 1 / (GAMMA * step))
        run.factorised = step
    # `find_slope` adds ∂f/∂t, given the state as the term before the stage's argument.
    argument, count, changes = (TERMS + 1) * stride, run.unit_count, MOST_TERMS * run.unit_count
    for unit in range(count):
        a.forcing[changes + unit] = a.forcing[count + unit]
    assign(work, TERMS * stride, 1.0, STATE * stride, length)
    for stage in range(STAGE_COUNT + 1):
        row = rosenbrock.ARGUMENTS + STAGE_COUNT * stage
        _add_stages(a, run, argument, STATE * stride, 1.0, row, stage)
        if stage == STAGE_COUNT:
            break
        expand_forcing(a, run, run.time + a.tableau[rosenbrock.TIMES + stage] * step, step)
        drift = a.tableau[rosenbrock.DRIFTS + stage]
        for unit in range(count):
            a.forcing[count + unit] = drift * a.forcing[changes + unit]
        find_slope(a, run, 1, 2)
        row = rosenbrock.COUPLINGS + STAGE_COUNT * stage
        _add_stages(a, run, SLOPE * stride, SLOPE * stride, 1 / step, row, stage)
        solve(a, run, (STAGES + stage) * stride)
    assign(work, TRIAL * stride, 1.0, argument, length)
    error = squared_norm(a, run, (STAGES + STAGE_COUNT - 1) * stride)
    _keep(a, 0, STATE * stride)
    for term in range(DENSE_ORDER):
        clear(work, argument, length)
        row = rosenbrock.DENSE + STAGE_COUNT * term
        _add_stages(a, run, argument, argument, 1.0, row, STAGE_COUNT)
        _keep(a, term + 1, argument)
    if has_outputs:
        error += _DENSE_ERROR * _DENSE_ERROR * squared_norm(a, run, argument)
    # A stiff state follows the flow, and so may change its size many times over within a step.
    reached = squared_norm(a, run, TRIAL * stride)
    smallest = min(size, reached) if has_outputs else reached
    return error / _allowed(a, run, max(smallest, _LEAST_SHARE * max(size, reached)))


@compiled
def steady_step(a: Any, run: Any) -> None:
    """Go to the steady state of the interval's flow. A second round removes rounding errors."""
    work, stride, length = a.work, run.stride, a.starts[run.top + 1]
    expand_forcing(a, run, 0.0, 0.0)
    factorise(a, run, 0.0)
    assign(work, TRIAL * stride, 1.0, STATE * stride, length)
    for _ in range(2):
        assign(work, TERMS * stride, 1.0, TRIAL * stride, length)
        find_slope(a, run, 0, 1)
        solve(a, run, STAGES * stride)
        add(work, TRIAL * stride, 1.0, STAGES * stride, length)
    _keep(a, 0, TRIAL * stride)
