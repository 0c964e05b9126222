"""The answer for a polydisperse sample, as a weighted sum over particles of chosen sizes.

The sizes are the nodes of a quadrature, and each is solved as a single particle. A coarser rule
on the same particles shows the error of the sum, and nodes are added until it meets the
tolerance. The sum over the layers of a slit is refined in the same way.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from hpcsim.model import Array
from hpcsim.model.beam import STRESSES, along_beam, layers_of, mirrored
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import MOMENT_COUNT, Answer, Curve, PackedCurve, Parts, with_sample_errors
from hpcsim.model.quadrature import Fineness, Rule, components_by, rule_for
from hpcsim.model.sample import Measured
from hpcsim.model.study import Case, Component, SolverLimits
from hpcsim.spectral.refinement import (
    MAX_TIME,
    MEANINGLESS,
    Budget,
    BudgetExceeded,
    Estimate,
    not_converged,
    refine,
    relative_error,
)

Solve = Callable[[Case, Budget], Answer]


class Task(NamedTuple):
    """One particle of a sample that is to be solved, with the tolerance that it needs."""

    component: Component
    share: float  # about the largest that it has in any result
    limits: SolverLimits


# The factors by which the number of nodes grows from the first rule to the later ones.
_GROWTHS = 1.0, 1.5, 2.25, 3.4, 5.0, 7.5
# The shares of the tolerance that successive rules across a slit aim at.
_MARGINS = 0.5, 1e-2, 1e-4, 1e-6
_LEAST_ERROR_ACROSS = 0.1  # of the tolerance, as the two rules can agree by accident
_LEAST_ALIGNMENT = 1e-10  # below this, rounding may be all that there is, as for spheres
_LOOSEST, _ROUGHEST = 1e-2, 2e-2  # of a tolerance, and of a coarse rule
# The rarest particles are the longest, and their curves take the most time by far.
_LOOSEST_CURVE = 5e-2
_NORMAL_STRESS_SLACK = 30
# Of the tolerance: what the particles that are left out may add up to; and the least error of any
# sum over sizes, as the two rules can agree by accident.
_NEGLIGIBLE, _LEAST_ERROR = 0.03, 0.4
# The full rule's error over its difference to the coarse rule, on the high side. It is least for
# one smooth distribution, and a curve can swing with the size, as each size tumbles at its own
# rate. A rule of low order adds the root of its accuracy.
# `python -m benchmarks sample_errors` and `transient_errors` test these.
_DISCOUNTS = {"smooth": 0.03, "rough": 0.12, "curve": 0.3}
# Up to this share of the result, particles that the solver fails on are only counted as an error.
_MOST_LOST = 0.01

NOT_CONVERGED = not_converged("sum over sizes")
GAP_NOT_CONVERGED = not_converged("sum across the gap")
RAREST_LOST = Caveat(
    "rarest particles not solved",
    "Not converged: the solver gave up on the rarest particles, which may make up {share:.1g} of "
    "the result. Raise solver.max_time, loosen solver.tolerance, or use the walkers.",
)


def _discount(case: Case, in_time: bool) -> float:
    """Return the ratio of the full rule's error to its difference from the coarse rule."""
    assert case.sample is not None
    if in_time and not case.is_linear:
        return _DISCOUNTS["curve"]
    varying = [[s for s in p.sizes if not isinstance(s, Real)] for p in case.sample.populations]
    is_smooth = all(len(s) < 2 and not any(isinstance(x, Measured) for x in s) for s in varying)
    return _DISCOUNTS["smooth" if is_smooth else "rough"]


def plan(case: Case, limits: SolverLimits, in_time: bool, growth: float = 1.0) -> list[Task]:
    """Choose the particles to solve and the tolerance of each, the most important first.

    One with less than an even share of the result may be solved less exactly. `in_time` says
    that a curve is wanted, and `growth` multiplies the number of nodes.
    """
    assert case.sample is not None
    tolerance = min(limits.tolerance, _LOOSEST)
    discount = _discount(case, in_time)
    accuracy = min(tolerance / discount, _ROUGHEST)
    rule = rule_for(case.sample, Fineness(accuracy, _NEGLIGIBLE * tolerance, growth))
    shares = _shares(rule, case)
    falling = np.argsort(-shares, kind="stable")
    share_from_here = np.cumsum(shares[falling][::-1])[::-1]
    kept = falling[share_from_here > _NEGLIGIBLE * tolerance]
    everyone = components_by(rule, case, discount + math.sqrt(accuracy))
    components, tasks = _normalised([everyone[n] for n in kept]), []
    loosest = _LOOSEST_CURVE if case.protocol else _LOOSEST
    for component, share in zip(components, shares[kept].tolist(), strict=True):
        own = max(limits.tolerance, min(limits.tolerance / (len(kept) * share), loosest))
        tasks.append(Task(component, share, replace(limits, tolerance=own)))
    return tasks


def _shares(rule: Rule, case: Case) -> Array:
    """Estimate each particle's largest share in the volume, the stress or the alignment."""
    short, middle, long = rule.semi_axes.T
    assert case.sample is not None
    drag = long**2 / (short * middle)
    # Thermal diffusion is slower by the cube of the length, whatever the shape.
    slowness = long**3 / math.prod(case.sample.reference)
    if not case.sample.is_thermal:
        slowness = np.full_like(long, case.body.resistance[1])
    rate = min(max(case.peclet, 1e-30), 1e30) * slowness  # any rate will do at rest
    alignment = (1 - short / long + 1e-3) * np.minimum(rate / 30, 1)
    # Each particle's part in the volume, the viscosity, the alignment and the normal stresses.
    responses = rule.weights * np.array([np.ones_like(drag), drag, alignment, drag * alignment])
    slack = np.array([1, 1, 1, _NORMAL_STRESS_SLACK])
    return (responses / (slack * responses.sum(axis=1))[:, None]).max(axis=0)


def _normalised(components: list[Component]) -> list[Component]:
    """Rescale the weights so that those of each rule add up to 1."""
    fine = sum(each.weight for each in components)
    coarse = sum(each.coarse_weight for each in components) or 1.0
    return [
        replace(each, weight=each.weight / fine, coarse_weight=each.coarse_weight / coarse)
        for each in components
    ]


def solve_sample(case: Case, budget: Budget, in_time: bool, solve: Solve) -> Parts:
    """Solve for a sample's particles, with ever finer sums over sizes, all from one budget."""
    limits, known = budget.limits, dict[object, Answer]()
    sums: list[Parts] = []

    def solved(task: Task) -> Answer:
        if (key := (task.component.case.shape, task.component.semi_axes)) not in known:
            # No one particle may take the budget of all the others.
            known[key] = solve(task.component.case, budget.part(0.7, task.limits.tolerance))
        return known[key]

    def finer_sums() -> Iterator[Estimate[Parts]]:
        for growth in _GROWTHS:
            before, tasks = budget.work_spent, plan(case, limits, in_time, growth)
            parts = [(task.component, solved(task)) for task in tasks]
            parts = _without_failures(parts, [task.share for task in tasks], limits.tolerance)
            is_complete = all(answer.details["converged"] for _, answer in parts)
            if sums and not is_complete:
                raise BudgetExceeded(MAX_TIME)
            sums.append(parts)
            # Particles that have failed say so themselves, and more of them would not help.
            yield Estimate(parts, min(_error(parts), MEANINGLESS) if is_complete else 0.0)
            if not budget.affords(1.5 * (budget.work_spent - before)):
                raise BudgetExceeded(MAX_TIME)
        raise BudgetExceeded("the finest quadrature")

    refined = refine(finer_sums(), limits.tolerance)
    assert refined.value is not None
    return _ascending(_failed(refined.value, refined.warnings(NOT_CONVERGED)))


def solve_slit(case: Case, budget: Budget, solve: Callable[[Case, Budget], Parts]) -> Parts:
    """Solve for a slit's layers, with ever finer sums across the gap, all from one budget."""
    tolerance = budget.limits.tolerance
    known: dict[float, Parts] = {}

    def finer_sums() -> Iterator[Estimate[Parts]]:
        for margin in _MARGINS:
            layers, is_first = layers_of(case, margin * min(tolerance, _LOOSEST)), not known
            for _, each in layers:
                if each.peclet not in known:
                    known[each.peclet] = solve(each, budget.part(0.7, tolerance))
            parts = along_beam((layer, known[each.peclet]) for layer, each in layers)
            is_complete = all(answer.details["converged"] for _, answer in parts)
            if not (is_first or is_complete):
                raise BudgetExceeded(MAX_TIME)
            yield Estimate(parts, min(_error_across(parts), MEANINGLESS) if is_complete else 0.0)
        raise BudgetExceeded("the finest quadrature")

    refined = refine(finer_sums(), tolerance)
    assert refined.value is not None
    parts = []
    for component, answer in refined.value:
        if answer.steady and component.layer and component.layer.stress_weight == 0:
            floor = _LEAST_ERROR_ACROSS * min(tolerance, _LOOSEST)
            answer = replace(answer, steady=with_sample_errors(answer.steady, floor, 0))
        parts.append((component, answer))
    return _failed(parts, refined.warnings(GAP_NOT_CONVERGED))


def _error_across(parts: Parts) -> float:
    """Estimate the relative error of the alignment that is due to the sum across a slit."""
    sums = np.zeros((2, MOMENT_COUNT))
    for component, answer in parts:
        assert component.layer and answer.steady
        weight, coarse_weight = component.layer.weight, component.layer.coarse_weight
        sums += np.outer([weight, weight - coarse_weight], component.shares[0] * answer.steady.mean)
    mean, change = abs(mirrored(sums)[:, STRESSES.stop :]).max(axis=1)
    return float(change / max(mean, _LEAST_ALIGNMENT))


def _ascending(parts: Parts) -> Parts:
    """Sort the particles by their long semi-axis, and then by the other two."""
    return sorted(parts, key=lambda part: (part[0].semi_axes or ())[::-1])


def _means(answer: Answer) -> Iterator[Array]:
    """Yield the moments of an answer's steady state and of each of its curves."""
    if answer.steady is not None:
        yield answer.steady.mean
    for curve in answer.curves.values():
        yield curve.mean if isinstance(curve, PackedCurve) else curve.moments.mean


def _failed(parts: Parts, warnings: tuple[Caveat, ...]) -> Parts:
    """Mark every particle as not converged and give it these warnings, if there are any."""

    def marked(answer: Answer) -> Answer:
        details = {**answer.details, "converged": False}
        return replace(answer, details=details, warnings=answer.warnings + warnings)

    return [(each, marked(answer)) for each, answer in parts] if warnings else parts


def _error(parts: Parts) -> float:
    """Estimate the relative error of the sum over sizes, from its fine and its coarse rule."""
    weights = np.array([(each.weight, each.weight - each.coarse_weight) for each, _ in parts]).T
    error = 0.0
    for means in zip(*(_means(answer) for _, answer in parts), strict=True):
        sums = np.zeros((2, *means[0].shape))
        for pair, mean in zip(weights.T, means, strict=True):
            sums += np.multiply.outer(pair, mean)
        error = max(error, relative_error(sums[0], sums[1], least_share=0.1))
    return error


def _without_failures(parts: Parts, shares: list[float], tolerance: float) -> Parts:
    """Leave out a far tail that holds no numbers, and count all that is left out as an error."""
    is_known = [all(np.isfinite(mean).all() for mean in _means(a)) for _, a in parts]
    lost = sum(share for share, known in zip(shares, is_known, strict=True) if not known)
    if lost > _MOST_LOST:
        return parts
    is_exact = all(each.weight == each.coarse_weight for each, _ in parts)
    unit = 0 if is_exact else min(tolerance, _LOOSEST)
    floors = lost + _LEAST_ERROR * unit, lost + 3 * _NEGLIGIBLE * unit

    def widened(curve: Curve | PackedCurve) -> Curve | PackedCurve:
        if isinstance(curve, PackedCurve):
            return replace(curve, floors=np.r_[curve.floors[:2], floors, curve.floors[4:]])
        return Curve(curve.time, with_sample_errors(curve.moments, *floors))

    components, answers = zip(*itertools.compress(parts, is_known), strict=True)
    kept = []
    for component, answer in zip(_normalised(list(components)), answers, strict=True):
        curves = {name: widened(curve) for name, curve in answer.curves.items()}
        steady = None if answer.steady is None else with_sample_errors(answer.steady, *floors)
        kept.append((component, replace(answer, steady=steady, curves=curves)))
    return kept if lost <= tolerance else _failed(kept, (RAREST_LOST(share=lost),))
