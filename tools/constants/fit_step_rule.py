"""Measures the error of long steps against the solver, and fits the rule that estimates it.

The fit is the lowest weights whose estimate is above every error, less two standard errors.
"""

import numpy as np
from scipy.optimize import linprog

from hpcsim.walkers.accuracy import error_terms, error_weights, step_error
from tools.accuracy.default_accuracy import Problem
from tools.flows import ELLIPTIC, SKEW
from tools.markdown import header, row

_EULER = "euler-maruyama"
# Problems with a step, chosen so that each term leads somewhere.
POINTS = [
    (Problem(3, 1, 0.02), 0.08),
    (Problem(10, 10, 0.03), 0.2),
    (Problem(5, 2, 1), 1.2),
    (Problem(10, 1, 1), 1.2),
    (Problem(100, 1, 0.05), 1.2),
    (Problem(1000, 1, 0.1), 1.8),
    (Problem(10, 10, 3), 1.2),
    (Problem(10, 2, 30), 2.2),
    (Problem(5, 1, 300), 2.2),
    (Problem(10, 1, 3000), 1.8),
    (Problem(3, 1, 0.02, "uniaxial"), 0.05),
    (Problem(4, 2, 0.3, "planar"), 0.25),
    (Problem(4, 2, 2, "planar"), 0.6),
    (Problem(4, 2, 0.5, SKEW), 0.6),
    (Problem(10, 1, 3, SKEW), 1.0),
    (Problem(4, 2, 1, ELLIPTIC), 0.8),
    (Problem(5, 1, 300, ELLIPTIC), 1.4),
    (Problem(3, 1, 0.05, scheme=_EULER), 0.03),
    (Problem(2, 1, 2, scheme=_EULER), 0.1),
    (Problem(10, 1, 1, scheme=_EULER), 0.08),
    (Problem(100, 1, 0.3, scheme=_EULER), 0.04),
    (Problem(10, 1, 200, scheme=_EULER), 0.016),
    (Problem(3, 1, 0.05, "uniaxial", _EULER), 0.03),
    (Problem(4, 2, 0.5, SKEW, _EULER), 0.08),
    (Problem(5, 1, 30, ELLIPTIC, _EULER), 0.02),
]
# The shift of N1 by splitting, in units of δt²/Pe, which limits the step at moderate noise.
_NORMAL_STRESS = [(Problem(5, 2, 1), 0.8), (Problem(10, 1, 1), 0.8), (Problem(10, 10, 3), 1.2)]


def _fit_the_weights() -> None:
    """Print the error of each of `POINTS`, and then the weights that bound them all."""
    header("Scheme", "λ, κ, Pe", "Flow", "δt", "Error in η, %", "The rule's estimate")
    found: dict[tuple[str, bool], list[tuple[list[float], float]]] = {}
    for problem, dt in POINTS:
        if (exact := problem.solved()) is None:
            continue
        study = problem.study
        (case,) = study.cases
        estimate = step_error(study, case, dt)
        error, noise = problem.error(exact["eta"], dt, estimate / 15)
        causes = list(error_terms(study, case, dt).values())
        kind = study.scheme, case.flow.is_simple_shear
        found.setdefault(kind, []).append((causes, abs(error) - 2 * noise))
        where = f"{case.lam:g}, {case.kappa:g}, {case.peclet:g}", case.flow.name
        measured = f"{100 * error:+.3f} ± {100 * noise:.3f}"
        row(study.scheme, *where, dt, measured, f"{100 * estimate:.3f}")
    print()
    header("Scheme", "Simple shear", "Term", "Fitted weight", "In use")
    for kind, points in found.items():
        in_use = error_weights(*kind)
        terms, errors = (np.array(column) for column in zip(*points, strict=True))
        # Each point counts by its own size, and the unknowns are shares of the weights in use.
        terms *= list(in_use.values())
        shares = terms / terms.sum(axis=1, keepdims=True)
        fit = linprog(shares.sum(axis=0), -shares, -errors / terms.sum(axis=1))
        for (name, weight), share in zip(in_use.items(), fit.x, strict=True):
            row(*kind, name, f"{share * weight:.2g}", weight)


def _measure_the_shift_of_n1() -> None:
    header("λ, κ, Pe", "δt", "Shift of N1 over δt²/Pe")
    for problem, dt in _NORMAL_STRESS:
        exact = problem.solved()
        assert exact is not None
        # n1_err counts the shift itself, so the noise is taken from several seeds.
        n1 = np.array([problem.walked(dt=dt, duration=5e4, seed=s)["n1"] for s in range(8)])
        shifts = (n1 - exact["n1"]) * problem.peclet / dt**2
        shift, noise = shifts.mean(), shifts.std(ddof=1) / len(shifts) ** 0.5
        row(f"{problem.lam}, {problem.kappa}, {problem.peclet}", dt, f"{shift:+.3f} ± {noise:.3f}")


def main() -> None:
    _fit_the_weights()
    print()
    _measure_the_shift_of_n1()
