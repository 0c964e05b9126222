"""A body with a symmetry axis through a flow that changes, by the compiled integrator."""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import LAST
from hpcsim.model.study import Case
from hpcsim.spectral.budget import Budget
from hpcsim.spectral.frames import LabFrame
from hpcsim.spectral.transient.kernel import memory
from hpcsim.spectral.transient.kernel.integrator import Integrator, interval_table
from hpcsim.spectral.transient.kernel.operators import axis_operators
from hpcsim.spectral.transient.kernel.program import kernel
from hpcsim.spectral.transient.passes import Pass, TooSharp, Unresolved, moments_from
from hpcsim.spectral.transient.problem import Problem, amounts_in
from hpcsim.spectral.wigner import Integers

if TYPE_CHECKING:
    from hpcsim.spectral.transient.system import System

# Operators are built up to this degree, and then for half as much again as often as is needed.
_FIRST_DEGREE = 24
_DEGREE_PER_PASS = 1.07
# At a degree that is far too low, the last block can be this small by accident.
_LOOSEST_CUT_OFF = 4e-3


def _drift_amounts(case: Case, lab: LabFrame, gradients: Array) -> Array:
    """The amounts of the unit gradients in W + B E."""
    assert case.body.symmetry_axis is not None
    bretherton = case.body.bretherton[LAST[case.body.symmetry_axis]]
    return amounts_in(lab, gradients) * np.where(np.less(lab.present, 3), 1, bretherton)


@cache
def _watched(number: int, degree: int) -> Integers:
    """Each pass adds degrees to those that resolve the density, so its change shows their error."""
    tops = np.arange(degree // 2 + 1)
    return np.minimum(tops - number, np.round(tops / _DEGREE_PER_PASS**number)).clip(1).astype(int)


def axis_passes(
    case: Case, problem: Problem, budget: Budget, most_unknowns: float
) -> Iterator[Pass]:
    """Raises `TooSharp` if the first needs more unknowns, or a later one far more."""
    (ends, gradients), lab = problem.intervals, problem.lab
    if problem.start is not None:
        ends = np.concatenate([[[0, 0]], ends])
        gradients = np.concatenate([[[problem.start.gradient] * 2], gradients])
    intervals = interval_table(lab, ends, _drift_amounts(case, lab, gradients))
    tolerance = budget.limits.tolerance
    # The steps leave a tenth of their tolerance or less. A tight one gets a further margin.
    first_tolerance = tolerance * min(1e3 * tolerance, 1) ** (1 / 3)
    for number in itertools.count():
        floor = max(first_tolerance / 5**number, 1e-13)
        integrator = Integrator(
            kernel(),
            intervals,
            problem.times,
            diffusivity=case.body.diffusivity(case.peclet)[1],
            tolerance=floor,
            cut_off_tolerance=min(tolerance, _LOOSEST_CUT_OFF) / 10**number,
            slenderness=case.body.aspect_ratio**2 / 2,
            lowest=2 + number,
        )
        _follow(integrator, lab, number, budget, most_unknowns * 2**number)
        degree = 2 * int(integrator.run["highest"])
        yield Pass(moments_from(case, problem, integrator.lows), degree, floor)


def _follow(
    integrator: Integrator, lab: LabFrame, number: int, budget: Budget, most_unknowns: float
) -> None:
    degree, state = _FIRST_DEGREE + 2 * max(number - 10, 0), np.ones(1)
    while True:
        operators = axis_operators(lab, degree)
        budget.require(memory=8 * operators.work_size)
        integrator.use(operators, _watched(number, degree), state)
        status = integrator.advance(budget.spend)
        if status == memory.FINISHED:
            return
        state = integrator.state
        if status == memory.OVERFLOWED or len(state) > most_unknowns:
            raise TooSharp
        degree = degree * 3 // 4 * 2


def follow_wave(
    system: "System", peak: Array, state: Array, times: Array, tolerance: float
) -> tuple[Array, Array]:
    """The low unknowns at `times` and the last state, in one period of the gradient `peak` × cos t.

    The degree is the system's throughout, so that the result is linear in the state.
    """
    case, lab, top = system.case, system.lab, system.degree // 2
    amounts = _drift_amounts(case, lab, np.array([[peak, peak]]))
    integrator = Integrator(
        kernel(),
        interval_table(lab, np.array([[0, math.tau]]), amounts),
        times,
        is_wave=True,
        diffusivity=case.body.diffusivity(case.peclet)[1],
        tolerance=tolerance,
        cut_off_tolerance=system.most_tail**2,
        slenderness=case.body.aspect_ratio**2 / 2,
        lowest=top,
    )
    integrator.use(axis_operators(lab, system.degree), _watched(0, system.degree), state)
    status = integrator.advance(system.budget.spend)
    if status != memory.FINISHED:
        raise Unresolved if status == memory.UNRESOLVED else TooSharp
    return integrator.lows, integrator.state
