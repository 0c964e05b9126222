"""One curve from start to finish: which route it takes, and when to stop."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.moments import MOMENT_COUNT, Answer, Curve, Moments, PackedCurve
from hpcsim.model.study import Case
from hpcsim.spectral.refinement import (
    Budget,
    Estimate,
    not_converged,
    refine,
    relative_error,
    windows,
)
from hpcsim.spectral.transient import Problem, highest_degree
from hpcsim.spectral.transient.axis import axis_passes
from hpcsim.spectral.transient.system import Pass, TooSharp

NOT_CONVERGED = not_converged("curve")
# After so many passes that bring no gain, rounding has taken over.
_PATIENCE = 3
# The unknowns of a symmetry axis from which the next route is the quicker; see
# `python -m benchmarks routes`. In a few long steps, the matrix exponential soon wins.
_MOST_UNKNOWNS, _MOST_IN_A_CYCLE, _MOST_COMPILED_IN_STEPS = 10_000, 3500, 700
_FEW_STEPS = 20
# From this expected degree, trying the compiled route would only lose time.
_HOPELESS, _HOPELESS_IN_STEPS = 350, 80
# From this expected degree, and up to this D t, the moving frame beats the matrix exponential. It
# is nearly exact while noise hardly acts, whereas the exponential starts again at every tumble.
_SHARP, _WEAK_NOISE = 70, 0.015


def add_curve(found: Answer, case: Case, problem: Problem, budget: Budget) -> Answer:
    """The curve's numbers are NaN if not even their leading digits were found."""
    refined = refine(_estimates(case, problem, budget), budget.limits.tolerance, _PATIENCE)
    curve: Curve | PackedCurve
    if refined.value is None:
        curve = Curve(problem.times, Moments.unknown(len(problem.times)))
    else:
        curve = _packed(case, problem, *refined.value)
    details = {
        **found.details,
        "degree": max(refined.degree, found.details.get("degree", 0)),
        "converged": refined.converged and found.details.get("converged", True),
    }
    return replace(
        found,
        curves={"transient" if case.protocol else "startup": curve},
        details=details,
        warnings=found.warnings + refined.warnings(NOT_CONVERGED),
    )


def _estimates(
    case: Case, problem: Problem, budget: Budget
) -> Iterator[Estimate[tuple[Pass, Array]]]:
    """Each pass, with its change from the one before."""
    for route in _routes(case, problem, budget):
        with suppress(TooSharp):
            for earlier, last in windows(route, compared=1):
                change = last.margin * (last.moments - earlier.moments)
                error = max(relative_error(last.moments, change), last.floor)
                yield Estimate((last, change), error, last.degree)


def _routes(case: Case, problem: Problem, budget: Budget) -> Iterator[Iterator[Pass]]:
    """The cheapest first. Most are imported late, since scipy's solvers load slowly."""
    has_axis = case.body.symmetry_axis is not None
    if problem.protocol.is_periodic:
        from hpcsim.spectral.transient.sparse import cycle_passes

        yield cycle_passes(case, problem, budget, _MOST_IN_A_CYCLE if has_axis else math.inf)
    else:
        is_stepwise = len(problem.is_constant) <= _FEW_STEPS and problem.is_constant.all()
        degree = highest_degree(case, problem)
        if has_axis and degree < (_HOPELESS_IN_STEPS if is_stepwise else _HOPELESS):
            most = _MOST_COMPILED_IN_STEPS if is_stepwise else _MOST_UNKNOWNS
            yield axis_passes(case, problem, budget, most)
        noise = case.body.diffusivity(case.peclet)[1] * problem.protocol.end
        if not has_axis or (is_stepwise and (degree < _SHARP or noise > _WEAK_NOISE)):
            from hpcsim.spectral.transient.sparse import Stages

            yield Stages(case, problem, budget, _MOST_UNKNOWNS if has_axis else math.inf).passes()
    from hpcsim.spectral.transient.moving_frame import MovingFrame

    yield MovingFrame(case, problem, budget).passes()


@lru_cache(maxsize=1024)
def _basis(body: Body, peclet: float) -> Array:
    """The moments (24, 24) that go with each, if the stress and the axes' alignment are kept."""
    tensors, (b1, b2, b3) = np.diag([1.0, 0, 1, 1]), body.brownian_weights / peclet
    if body.symmetry_axis is not None:
        own, other = (2, 3) if body.symmetry_axis == 0 else (3, 2)
        tensors[own, other], tensors[other] = -0.5, 0
    tensors[:, 1] = tensors[:, 2:] @ [b1 - b2, b3 - b2]
    return (tensors[:, None, :, None] * np.eye(6)[:, None]).reshape(MOMENT_COUNT, MOMENT_COUNT)


def _packed(case: Case, problem: Problem, last: Pass, change: Array) -> PackedCurve:
    basis = _basis(case.body, case.peclet)
    kept = basis.any(axis=1) & (last.moments.any(axis=0) | change.any(axis=0))
    shared = last.floor, last.floor_of_peak
    floors = np.array([*shared, np.nan, np.nan, *shared])
    return PackedCurve(problem.times, last.moments[:, kept], change[:, kept], basis[kept], floors)
