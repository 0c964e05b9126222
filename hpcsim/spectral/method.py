"""The solver as a method: from a case to its answer. Only `answer` imports scipy."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Answer, Parts
from hpcsim.model.study import Case, Component, SolverLimits, Study
from hpcsim.spectral import samples
from hpcsim.spectral.budget import Budget
from hpcsim.spectral.decay import after_stop, is_decay
from hpcsim.spectral.linear import solve_linear
from hpcsim.spectral.steady import solve_steady, steady_seconds
from hpcsim.spectral.transient.cost import curve_seconds
from hpcsim.spectral.transient.kernel import program
from hpcsim.spectral.transient.problem import Problem, problem_of

_LINEAR_SECONDS = 2e-4
NO_TRAJECTORIES = Caveat(
    "solver has no trajectories",
    "trajectories: the solver follows no single particles, so they need the walkers.",
)
NO_ANGLES = Caveat(
    "solver starts from no angles",
    "initial: the solver starts from isotropy or from 'initial: steady', so a curve from given "
    "angles needs the walkers.",
)

CUT_SHORT = Caveat(
    "cut short by the clock",
    "The clock reached solver.max_time before the solver had done the work that the card allows, "
    "so a quicker or less busy machine may give other numbers. Raise solver.max_time.",
)


def _omissions(study: Study, case: Case) -> tuple[Caveat, ...]:
    """What the card asks for that the solver's answer lacks."""
    has_history = case.protocol is not None and not case.is_periodic
    from_angles = isinstance(study.initial, tuple) and (study.startup or has_history)
    return (NO_ANGLES,) * from_angles + (NO_TRAJECTORIES,) * bool(study.trajectories)


def obstacle(study: Study, case: Case) -> str | None:
    """Why the solver cannot serve, as an error message that starts with the key; or None.

    If the solver itself was asked for, it gives what it can, and warns of the rest.
    """
    if case.is_linear:
        return None
    if math.isinf(case.peclet):
        return "peclet: the solver needs noise, and so a finite value. For inf, use the walkers."
    omissions = _omissions(study, case)
    if study.method == "solver":
        return str(NO_ANGLES) if case.protocol and NO_ANGLES in omissions else None
    return str(omissions[0]) if omissions else None


def estimated_seconds(study: Study, case: Case) -> float:
    """Roughly the time that `answer` takes on one core; infinite if it would give up."""
    if obstacle(study, case):
        return math.inf
    problem = problem_of(study, case)
    if case.sample is None:
        seconds = _seconds(study, problem, case, study.solver)
    else:
        tasks = samples.plan(case, study.solver, problem is not None)
        seconds = sum(_seconds(study, problem, task.component.case, task.limits) for task in tasks)
    return seconds if seconds <= study.solver.max_time or case.is_linear else math.inf


def _seconds(study: Study, problem: Problem | None, case: Case, limits: SolverLimits) -> float:
    if case.is_linear:
        return _LINEAR_SECONDS
    if is_decay(study, case):
        return steady_seconds(replace(case, protocol=None), limits, None)
    steady = 0.0 if case.protocol else steady_seconds(case, limits, study.grid(case))
    return steady + (curve_seconds(case, problem) if problem else 0.0)


def needs_kernel(study: Study, case: Case) -> bool:
    """Whether `answer` is likely to call the compiled integrator."""
    if case.is_linear or is_decay(study, case) or not (case.protocol or study.startup):
        return False
    return case.sample is not None or case.body.symmetry_axis is not None


def answer(study: Study, case: Case, poll: Callable[[], None] = lambda: None) -> Parts:
    """Solve a case. `poll` is called several times a second, and may raise to interrupt."""
    if needs_kernel(study, case):
        program.kernel()  # before the clock of solver.max_time starts
    return answer_within(Budget(study.solver, poll), study, case)


def answer_within(budget: Budget, study: Study, case: Case) -> Parts:
    """Solve a case, and count the work in the budget."""
    problem = problem_of(study, case)
    solve = partial(_solve, study, problem)
    if case.sample is None:
        parts = [(Component(case), solve(case, budget))]
    else:
        parts = samples.solve_sample(case, budget, problem is not None, solve)
    if budget.ledger.is_late:
        return [
            (component, replace(found, warnings=(*found.warnings, CUT_SHORT)))
            for component, found in parts
        ]
    return parts


def is_cut_short(parts: Parts) -> bool:
    """Whether the clock, and not the card, has ended some of the work on an answer."""
    return any(each.kind == CUT_SHORT.kind for _, found in parts for each in found.warnings)


def _solve(study: Study, problem: Problem | None, case: Case, budget: Budget) -> Answer:
    """Solve for one particle."""
    if case.is_linear:
        budget.let_interrupt()
        return solve_linear(case, study.grid(case))
    if problem is not None and is_decay(study, case):
        found = solve_steady(replace(case, protocol=None), budget)
        found = after_stop(found, case, problem.times)
        return replace(found, warnings=found.warnings + _omissions(study, case))
    found = Answer("solver", None)
    if case.protocol is None:
        found = solve_steady(case, budget, study.grid(case))
    if problem is not None:
        from hpcsim.spectral.transient.solver import add_curve

        found = add_curve(found, case, problem, budget)
    return replace(found, warnings=found.warnings + _omissions(study, case))
