"""A sample's answer from those of its particles, by a quadrature that is refined to the tolerance."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hpcsim.components import components_by
from hpcsim.moments import Answer, Curve, Moments, Parts
from hpcsim.physics import Array
from hpcsim.physics.quadrature import Fineness, Rule, rule_for
from hpcsim.spectral.tolerance import relative_error
from hpcsim.study import Case, Component, SolverLimits

Solve = Callable[[Case, SolverLimits], Answer]

_GROWTHS = 1.0, 1.5, 2.25, 3.4, 5.0, 7.5
_LOOSEST = 1e-2
# Of the tolerance: what the particles that are left out may add up to.
_NEGLIGIBLE = 0.03
# The error of the full rule over that of the coarse one is taken as the root of the latter, within
# these bounds. A curve can swing with the size, as each size tumbles at its own rate.
_LEAST_DISCOUNT = 0.02
_CURVE_MARGIN = 5
# Up to this share of the result, particles that the solver fails on are only counted as an error.
_MOST_LOST = 0.01


def plan(case: Case, limits: SolverLimits, growth: float = 1.0) -> list[tuple[Component, float]]:
    """The particles that matter, the most important first, each with its share of the result.

    Their coarse weights are those of the plain coarse rule.
    """
    assert case.sample is not None
    tolerance = min(limits.tolerance, _LOOSEST)
    fineness = Fineness(tolerance ** (2 / 3), _NEGLIGIBLE * tolerance, growth)
    rule = rule_for(case.sample, fineness)
    shares = _shares(rule, case)
    falling = np.argsort(-shares, kind="stable")
    kept = falling[np.cumsum(shares[falling][::-1])[::-1] > _NEGLIGIBLE * tolerance]
    components = components_by(rule, case, discount=1.0)
    return list(zip(_normalised([components[n] for n in kept]), shares[kept].tolist(), strict=True))


def _shares(rule: Rule, case: Case) -> Array:
    """About the largest share that each particle has in the volume, the stress or the alignment."""
    short, middle, long = rule.semi_axes.T
    assert case.sample is not None
    drag = long**2 / (short * middle)
    # Diffusion is slower by the cube of the length, whatever the shape. Any rate will do at rest.
    rate = min(max(case.peclet, 1e-30), 1e30) * long**3 / math.prod(case.sample.reference)
    alignment = (1 - short / long + 1e-3) * np.minimum(rate / 30, 1)
    responses = rule.weights * np.array([drag**0, drag, alignment, drag * alignment])
    return (responses / responses.sum(axis=1, keepdims=True)).max(axis=0)


def _normalised(components: list[Component]) -> list[Component]:
    fine = sum(each.weight for each in components)
    coarse = sum(each.coarse_weight for each in components) or 1.0
    return [
        replace(each, weight=each.weight / fine, coarse_weight=each.coarse_weight / coarse)
        for each in components
    ]


def limits_for(share: float, count: int, limits: SolverLimits) -> SolverLimits:
    """A particle with less than an even share of the result may be the less exact."""
    loosest = max(limits.tolerance, _LOOSEST)
    return replace(limits, tolerance=min(limits.tolerance * max(1 / (count * share), 1), loosest))


def solve_sample(case: Case, limits: SolverLimits, solve: Solve) -> Parts:
    """`limits.max_time` is for all the particles together."""
    deadline, known = time.monotonic() + limits.max_time, dict[object, Answer]()
    parts: Parts = []
    error, limit = math.inf, "the finest quadrature"
    for growth in _GROWTHS:
        began, planned = time.monotonic(), plan(case, limits, growth)
        for component, share in planned:
            if component.semi_axes not in known:
                left = max(deadline - time.monotonic(), 1e-9)
                # No one particle may take the time of all the others.
                own = replace(limits_for(share, len(planned), limits), max_time=left * 0.7)
                known[component.semi_axes] = solve(component.case, own)
        finer = [(component, known[component.semi_axes]) for component, _ in planned]
        is_complete = all(answer.details["converged"] for _, answer in finer)
        if is_complete or not parts:
            parts = _without_failures(finer, [share for _, share in planned], limits.tolerance)
            parts, error = _discounted(parts)
        if error <= limits.tolerance or (not is_complete and growth == 1):
            break
        if not is_complete or 2.5 * time.monotonic() - 1.5 * began > deadline:
            limit = f"solver.max_time ({limits.max_time:g} s)"
            break
    if limits.tolerance < error < math.inf:
        warning = (
            f"Not converged: the sum over sizes has a relative error of about {error:.1g}, and "
            f"solver.tolerance ({limits.tolerance:g}) is out of reach within {limit}."
        )
        parts = _failed(parts, warning)
    return sorted(parts, key=lambda part: part[0].semi_axes or ())


def _all_moments(answer: Answer) -> Iterator[Moments]:
    if answer.steady is not None:
        yield answer.steady
    yield from (curve.moments for curve in answer.curves.values())


def _failed(parts: Parts, warning: str) -> Parts:
    return [
        (
            each,
            replace(a, details={**a.details, "converged": False}, warnings=(*a.warnings, warning)),
        )
        for each, a in parts
    ]


def _discounted(parts: Parts) -> tuple[Parts, float]:
    """With coarse weights that show the full rule's error; and that error."""
    weights = np.array([(each.weight, each.weight - each.coarse_weight) for each, _ in parts]).T
    error = 0.0
    for moments in zip(*(_all_moments(answer) for _, answer in parts), strict=True):
        sums = np.zeros((2, *moments[0].mean.shape))
        for pair, each in zip(weights.T, moments, strict=True):
            sums += np.multiply.outer(pair, each.mean)
        error = max(error, relative_error(*sums))
    first = parts[0]
    margin = _CURVE_MARGIN if first[1].curves and not first[0].case.is_linear else 1
    discount = min(max(margin * math.sqrt(error), _LEAST_DISCOUNT), 1)
    return [
        (replace(each, coarse_weight=each.weight - discount * step), answer)
        for (each, answer), step in zip(parts, weights[1].tolist(), strict=True)
    ], discount * error


def _without_failures(parts: Parts, shares: list[float], tolerance: float) -> Parts:
    """A far tail that holds no numbers is left out, and its share of the result is an error."""
    is_known = [all(np.isfinite(each.mean).all() for each in _all_moments(a)) for _, a in parts]
    lost = sum(share for share, known in zip(shares, is_known, strict=True) if not known)
    if not 0 < lost <= _MOST_LOST:
        return parts

    def widened(moments: Moments) -> Moments:
        return Moments(moments.mean, np.concatenate([[lost * moments.mean], moments.deviations]))

    components, answers = zip(*itertools.compress(parts, is_known), strict=True)
    kept = []
    for component, answer in zip(_normalised(list(components)), answers, strict=True):
        curves = {name: Curve(c.time, widened(c.moments)) for name, c in answer.curves.items()}
        steady = answer.steady and widened(answer.steady)
        kept.append((component, replace(answer, steady=steady, curves=curves)))
    warning = (
        f"Not converged: the solver gave up on the rarest particles, which may make up {lost:.1g} "
        "of the result. Raise solver.max_time, loosen solver.tolerance, or use the walkers."
    )
    return kept if lost <= tolerance else _failed(kept, warning)
