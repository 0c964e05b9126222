"""One particle's curve from start to finish: which routes it takes, and when to stop.

A triaxial body has one route for a history and one for a cycle. A body with a symmetry axis
starts with the cheapest route that suits it, and moves on when its density grows too sharp for
that. The moving frame comes last, as its cost hardly depends on Pe.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.grid import Grid
from hpcsim.model.moments import MOMENT_COUNT, Answer, Curve, Moments, PackedCurve
from hpcsim.model.study import Case, Study
from hpcsim.spectral.refinement import (
    Budget,
    Estimate,
    Refinement,
    density_tolerance,
    not_converged,
    refine,
    relative_error,
    windows,
    with_distribution,
)
from hpcsim.spectral.transient import CycleProblem, Problem, highest_degree
from hpcsim.spectral.transient.axis import axis_passes
from hpcsim.spectral.transient.system import Pass, TooSharp

NOT_CONVERGED = not_converged("curve")
# After so many passes that bring no gain, rounding has taken over.
_PATIENCE = 3
_DISTRIBUTION_SHARE = 0.1  # of the budget, which is kept for averaging over the cells
# The unknowns of a symmetry axis from which the next route is the quicker; see
# `python -m benchmarks routes`. In a few long steps, the matrix exponential soon wins.
_MOST_UNKNOWNS, _MOST_IN_A_CYCLE, _MOST_COMPILED_IN_STEPS = 10_000, 3500, 700
_FEW_STEPS = 20
# From this expected degree, trying the compiled route would only lose time.
_HOPELESS, _HOPELESS_IN_STEPS = 350, 80
# From this expected degree, and up to this D t, the moving frame beats the matrix exponential. It
# is nearly exact while noise hardly acts, whereas the exponential starts again at every tumble.
_SHARP, _WEAK_NOISE = 70, 0.015


class Route(NamedTuple):
    """A way to solve a problem, and the number of unknowns at which it hands over to the next."""

    name: Literal["compiled", "sparse", "cycle", "moving frame"]
    most_unknowns: float = math.inf

    def passes(self, case: Case, problem: Problem, budget: Budget) -> Iterator[Pass]:
        """Start the route. Most are imported late, since scipy's solvers load slowly."""
        if self.name == "compiled":
            return axis_passes(case, problem, budget, self.most_unknowns)
        if self.name == "moving frame":
            from hpcsim.spectral.transient.moving_frame import MovingFrame

            return MovingFrame(case, problem, budget).passes()
        from hpcsim.spectral.transient.sparse import Stages, cycle_passes

        if self.name == "cycle":
            return cycle_passes(case, problem, budget, self.most_unknowns)
        return Stages(case, problem, budget, self.most_unknowns).passes()


def add_curve(found: Answer, study: Study, case: Case, problem: Problem, budget: Budget) -> Answer:
    """Solve a problem to the tolerance, and add its curve to the answer `found` so far.

    The curve's numbers are NaN if not even their leading digits were found.
    """
    has_end = study.keeps_orientations and case.protocol is not None
    if has_end:
        budget.reserve = _DISTRIBUTION_SHARE
    estimates = _estimates(case, problem, budget)
    refined = refine(estimates, budget.limits.tolerance, _PATIENCE)
    curve: Curve | PackedCurve
    if refined.value is None:
        curve = Curve(problem.times, Moments.unknown(len(problem.times)))
    else:
        curve = _packed(case, problem, refined.value.last, refined.value.change)
    details = {
        **found.details,
        "degree": max(refined.degree, found.details.get("degree", 0)),
        "converged": refined.converged and found.details.get("converged", True),
    }
    found = replace(
        found,
        curves={"transient" if case.protocol else "startup": curve},
        details=details,
        warnings=found.warnings + refined.warnings(NOT_CONVERGED),
    )
    return _with_end(found, refined, estimates, study.grid(case), budget) if has_end else found


class _Comparison(NamedTuple):
    """Two passes in a row, and the change in the moments that is taken for their error."""

    earlier: Pass
    last: Pass
    change: Array


def _with_end(
    found: Answer,
    curve: Refinement[_Comparison],
    further: Iterator[Estimate[_Comparison]],
    grid: Grid | None,
    budget: Budget,
) -> Answer:
    """Add the distribution of orientations at the end of a protocol.

    It may need `further` passes than the curve did.
    """
    cells = series = Refinement[Any](density_tolerance(budget.limits), limit=curve.limit)
    if curve.value is None:
        return with_distribution(found, series, cells, grid)
    end = curve.value.last.end

    def levels(first: _Comparison) -> Iterator[Estimate[Any]]:
        nonlocal end
        for earlier, last, _ in itertools.chain([first], (each.value for each in further)):
            end = last.end
            yield end.series().compared_with(earlier.end.series())

    series = refine(levels(curve.value), series.tolerance, _PATIENCE)
    series.limit = series.limit or curve.limit
    budget.reserve = 0.0
    if grid is not None and series.value is not None:
        cells = refine(end.densities(grid, budget), series.tolerance)
    return with_distribution(found, series, cells, grid)


def _estimates(case: Case, problem: Problem, budget: Budget) -> Iterator[Estimate[_Comparison]]:
    """Yield each pass with its change from the one before, through the routes in turn."""
    for route in choose_routes(case, problem):
        with suppress(TooSharp):
            for earlier, last in windows(route.passes(case, problem, budget), compared=1):
                change = last.margin * (last.moments - earlier.moments)
                error = max(relative_error(last.moments, change), last.floor)
                yield Estimate(_Comparison(earlier, last, change), error, last.degree)


def choose_routes(case: Case, problem: Problem) -> list[Route]:
    """List the routes to try, the cheapest first. Each takes over if the one before gives up."""
    has_axis = case.body.symmetry_axis is not None
    if isinstance(problem, CycleProblem):
        return [Route("cycle", _MOST_IN_A_CYCLE if has_axis else math.inf), Route("moving frame")]
    if not has_axis:
        return [Route("sparse")]
    degree = highest_degree(case, problem)
    is_stepwise = len(problem.is_constant) <= _FEW_STEPS and problem.is_constant.all()
    routes = []
    if is_stepwise:
        if degree < _HOPELESS_IN_STEPS:
            routes.append(Route("compiled", _MOST_COMPILED_IN_STEPS))
        noise = case.body.diffusivity(case.peclet)[1] * problem.protocol.end
        if degree < _SHARP or noise > _WEAK_NOISE:
            routes.append(Route("sparse", _MOST_UNKNOWNS))
    elif degree < _HOPELESS:
        routes.append(Route("compiled", _MOST_UNKNOWNS))
    return [*routes, Route("moving frame")]


@lru_cache(maxsize=1024)
def _packing_basis(body: Body, peclet: float) -> Array:
    """Build the matrix (24, 24) whose rows are the moments that go with each stored one.

    The Brownian stress follows from the alignments, and a symmetry axis fixes the alignment of
    the other axis. Those are not stored, and their rows are zero.
    """
    b1, b2, b3 = body.brownian_weights / peclet
    # The tensors are the hydrodynamic stress, the Brownian stress, the short axis and the long one.
    tensors = np.diag([1.0, 0, 1, 1])
    if body.symmetry_axis is not None:
        own, other = (2, 3) if body.symmetry_axis == 0 else (3, 2)
        tensors[own, other], tensors[other] = -0.5, 0
    tensors[:, 1] = tensors[:, 2:] @ [b1 - b2, b3 - b2]
    return (tensors[:, None, :, None] * np.eye(6)[:, None]).reshape(MOMENT_COUNT, MOMENT_COUNT)


def _packed(case: Case, problem: Problem, last: Pass, change: Array) -> PackedCurve:
    """Store a pass and its change as a curve, without the moments that are zero or implied."""
    basis = _packing_basis(case.body, case.peclet)
    kept = basis.any(axis=1) & (last.moments.any(axis=0) | change.any(axis=0))
    shared = last.floor, last.floor_of_peak
    # The middle pair is for the sum over a sample's sizes to fill in.
    floors = np.array([*shared, np.nan, np.nan, *shared])
    return PackedCurve(problem.times, last.moments[:, kept], change[:, kept], basis[kept], floors)
