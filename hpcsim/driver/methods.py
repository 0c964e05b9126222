"""The values of a card's `method`, and which of the solver and the walkers gets each case."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

from hpcsim.errors import InputError
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Parts
from hpcsim.model.quadrature import components_of
from hpcsim.model.study import Case, SolverLimits, Study
from hpcsim.runs import Run
from hpcsim.spectral import method as solver
from hpcsim.walkers.ensemble import KEPT_REALIZATIONS, Ensemble, Key
from hpcsim.walkers.plan import make_plan

# Seconds here are counted work, as in `spectral.budget`, so they are the same on every machine.
# The solver's answer has no noise, which is worth so many seconds however quick the walkers are.
# A case that is expected to take no longer gets all of them, and any other a brief try.
_WORTH_WAITING, _BRIEF_TRY = 10.0, 2.0
# The share of `solver.max_time` that the solver gets under `auto`. The rest is room for a machine
# that is slow or busy, so that the count ends the attempt before the clock does.
_BEFORE_THE_CLOCK = 1 / 3
# The share that it gets for a case that looks too hard. Most such cases would use all of it and
# still miss the tolerance.
_LONG_SHOT = 0.1
# The spread of a particle's stress over its mean, on the low side.
_RELATIVE_SPREAD = 0.3

CHOSEN_BY_THE_CLOCK = Caveat(
    "method chosen by the clock",
    "The clock reached solver.max_time before the solver had done the work that the card allows, "
    "so the walkers took this case. Their numbers are valid, but another machine may choose "
    "otherwise. For a run that repeats, start afresh on a less busy machine, or name the method.",
)


class Method(ABC):
    """A case in linear response has a closed form, which every method takes from the solver."""

    uses_solver: ClassVar[bool]
    uses_walkers: ClassVar[bool]

    @abstractmethod
    def tries_solver(self, study: Study, case: Case) -> bool:
        """If not, the case goes to the walkers."""

    def solver_limits(self, study: Study) -> SolverLimits:
        return study.solver

    def seconds_allowed(self, study: Study, case: Case, expected: float) -> float:
        """The most work that the solver may do on a case that is `expected` to need so much."""
        return study.solver.max_time

    def falls_back(self, case: Case) -> bool:
        """Whether the walkers take the case if the solver gives up."""
        return self.uses_walkers and not case.is_linear


class _Walkers(Method):
    uses_solver, uses_walkers = False, True

    def tries_solver(self, study: Study, case: Case) -> bool:
        return case.is_linear


class _Solver(Method):
    uses_solver, uses_walkers = True, False

    def tries_solver(self, study: Study, case: Case) -> bool:
        if obstacle := solver.obstacle(study, case):
            raise InputError(obstacle)
        return True


class _Auto(Method):
    """The solver first, since its cost is hard to foresee but it knows when to give up."""

    uses_solver, uses_walkers = True, True

    def tries_solver(self, study: Study, case: Case) -> bool:
        return case.is_linear or not (study.trajectories or solver.obstacle(study, case))

    def solver_limits(self, study: Study) -> SolverLimits:
        """The solver need do no better than `target_error`."""
        if study.target_error and study.solver.tolerance == SolverLimits.tolerance:
            return replace(study.solver, tolerance=study.target_error)
        return study.solver

    def seconds_allowed(self, study: Study, case: Case, expected: float) -> float:
        """With a `target_error`, the solver gets what the walkers would need, or a few seconds."""
        limit = study.solver.max_time
        if case.is_linear:
            return limit
        most = _BEFORE_THE_CLOCK * limit
        seconds = _LONG_SHOT * limit if expected > limit else most
        if study.target_error:
            seconds = min(seconds, _walkers_seconds(study, case, study.target_error))
        least = _WORTH_WAITING if expected < _WORTH_WAITING else _BRIEF_TRY
        return min(most, max(seconds, least))


_METHODS: dict[str, Method] = {"walkers": _Walkers(), "solver": _Solver(), "auto": _Auto()}


def method_of(study: Study) -> Method:
    return _METHODS[study.method]


def for_solver(study: Study, case: Case | None = None) -> Study:
    """The study with the limits that its method gives the solver, in general or for one case."""
    limits = method_of(study).solver_limits(study)
    if case is not None and method_of(study).falls_back(case):
        limits = replace(limits, max_work=expected_and_allowed(study, case)[1])
    return study if limits == study.solver else replace(study, solver=limits)


def expected_and_allowed(study: Study, case: Case) -> tuple[float, float]:
    """The solver's seconds for a case. If the first is more, it is likely to give up."""
    expected = solver.estimated_seconds(for_solver(study), case)
    return expected, method_of(study).seconds_allowed(study, case, expected)


def solver_seconds(study: Study, case: Case) -> float:
    """Roughly what the solver will spend, even on a case that it gives up."""
    return min(expected_and_allowed(study, case))


def _ensembles(study: Study, case: Case, kept: int) -> list[Ensemble]:
    return [
        Ensemble.of(study, component, make_plan(study, component.case), kept)
        for component in components_of(case)
    ]


def ensembles_of(run: Run, index: int) -> dict[Key, Ensemble]:
    ensembles = _ensembles(run.study, run.study.cases[index], run.kept)
    return {(index, part): ensemble for part, ensemble in enumerate(ensembles)}


def _walkers_seconds(study: Study, case: Case, target_error: float) -> float:
    """Roughly what they need to reach the target, by the variance of a time average."""
    independent = (_RELATIVE_SPREAD / target_error) ** 2 / study.realizations
    nanoseconds = 0.0
    for ensemble in _ensembles(study, case, KEPT_REALIZATIONS):
        plan = ensemble.plan
        samples = plan.relaxation_time * (20 + 2 * independent) / plan.interval
        nanoseconds += min(samples, plan.samples) * plan.cost_per_sample(study, ensemble.case)
    return 1e-9 * nanoseconds * study.realizations


def is_converged(parts: Parts) -> bool:
    checks = ("converged", "distribution_converged")
    return all(answer.details.get(check, True) for _, answer in parts for check in checks)


def assign(run: Run) -> list[int]:
    """Give ensembles to the cases that are for the walkers. Returns those that await the solver."""
    study, with_walkers, waiting = run.study, run.cases_with_walkers, []
    for index, case in enumerate(study.cases):
        if index in with_walkers or index in run.solved:
            continue
        if method_of(study).tries_solver(study, case):
            waiting.append(index)
        else:
            run.ensembles |= ensembles_of(run, index)
    return waiting


def fall_back(run: Run) -> dict[Key, Ensemble]:
    """Drop the answers that the solver gave up on, if the method allows. Returns new ensembles."""
    method, ensembles = method_of(run.study), dict[Key, Ensemble]()
    for index, parts in list(run.solved.items()):
        if method.falls_back(run.study.cases[index]) and not is_converged(parts):
            ensembles |= ensembles_of(run, index)
            del run.solved[index]
            if solver.is_cut_short(parts):
                run.cut_short.add(index)
    return ensembles
