"""The solver as a method: from a case to its answer."""

from collections.abc import Callable

import numpy as np

from hpcsim.moments import ISOTROPIC, Answer, Moments, Parts
from hpcsim.spectral.solver import estimated_cost, solve_case
from hpcsim.study import Case, Component, Study


def estimated_seconds(study: Study, case: Case) -> float:
    """Roughly the time that `answer` takes on one core; infinite if it would give up."""
    return 0.05 * estimated_cost(case, case.flow)


def answer(study: Study, case: Case, poll: Callable[[], None] = lambda: None) -> Parts:
    """`poll` is called several times a second, and may raise to interrupt."""
    solution = solve_case(case, case.flow, study.solver, study.grid(case), poll)
    stresslet, short, long = np.split(solution.averages, 3)
    short, long = short - ISOTROPIC, long - ISOTROPIC
    b1, b2, b3 = case.shape.brownian_weights / case.peclet
    mean = np.concatenate([stresslet, (b1 - b2) * short + (b3 - b2) * long, short, long])
    moments = Moments(mean, np.diag(mean * float(solution.errors["n3n3"].max())))
    details = {"degree": solution.degree, "converged": solution.converged}
    if study.distribution:
        details["distribution_converged"] = solution.density_converged
    found = Answer("solver", moments, {}, details, solution.warnings, solution.density)
    return [(Component(case), found)]
