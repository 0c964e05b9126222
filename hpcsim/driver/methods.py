"""The two methods that answer a case, and the card's choice between them.

A `Method` says what stands in its way for a case and what the case would cost it, and it runs its
cases to their answers. The card's `method` names an ordered choice of them. A case goes to the
first that has no obstacle, and on to the next if that one gives up.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from hpcsim.driver.mpi import World
from hpcsim.driver.scheduling import Control, Kernels, Pool
from hpcsim.driver.workload import Walking, Workload
from hpcsim.errors import InputError, counted
from hpcsim.model.beam import components_across
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Parts
from hpcsim.model.study import Case, SolverLimits, Study
from hpcsim.runs import Run
from hpcsim.spectral import method as solver
from hpcsim.walkers.ensemble import KEPT_REALIZATIONS, Ensemble, Key
from hpcsim.walkers.plan import make_plan

log = logging.getLogger(__name__)

# Seconds here are counted work, as in the solver's `Budget`, so they are the same on every machine.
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


@dataclass
class Work:
    """What a job gives its methods to work on, and to work with. Every rank has one."""

    workload: Workload  # the run, with this rank's walkers
    world: World
    control: Control
    save: Callable[[], None] | None = None  # writes a checkpoint, if there is a file
    waiting: list[int] = field(default_factory=list)  # the cases that await the solver
    # The earlier answers of waiting cases that lack only their curves. Only the root has them.
    curveless: dict[int, Parts] = field(default_factory=dict)
    share_done: float = 0.0  # of the whole run, by this job; known to the root

    @property
    def run(self) -> Run:
        return self.workload.run


class Method(ABC):
    """A way to get from a case to its answer."""

    @abstractmethod
    def obstacle(self, study: Study, case: Case) -> str | None:
        """Say why the method cannot take the case, as an error message, or return None."""

    @abstractmethod
    def seconds(self, study: Study, case: Case) -> float:
        """Estimate the work that the case needs, in seconds of one reference core."""

    @abstractmethod
    def take(self, run: Run, index: int) -> None:
        """Prepare the run for this method's work on one of its cases."""

    @abstractmethod
    def run(self, work: Work) -> bool:
        """Work on the cases that the method has taken, and say whether it finished before a stop.

        All ranks call this together.
        """


class SolverMethod(Method):
    """The spectral solver of the Fokker–Planck equation.

    Each case is solved on one rank, but all ranks share the points of a mesh.
    """

    def obstacle(self, study: Study, case: Case) -> str | None:
        return solver.obstacle(study, case)

    def seconds(self, study: Study, case: Case) -> float:
        return solver.estimated_seconds(for_solver(study), case)

    def take(self, run: Run, index: int) -> None:
        """Prepare nothing, since the solver keeps no state before it has its answer."""

    def run(self, work: Work) -> bool:
        if work.waiting and not (self._load_kernel(work) and self._solve(work)):
            return False
        if ensembles := work.world.on_root(lambda: _fall_back(work.run)):
            work.run.ensembles |= ensembles
            work.workload.add(ensembles)
        return True

    def _load_kernel(self, work: Work) -> bool:
        """Give every rank the compiled integrator if a case needs it. False means a stop."""
        study = work.run.study
        cases = (study.cases[index] for index in work.waiting)
        if study.mesh or any(solver.needs_kernel(study, case) for case in cases):
            from hpcsim.spectral.transient import axis

            code = Kernels[axis.AxisProgram](work.world, work.control).fetch([axis.AxisProgram()])
            if code is None:
                return False
            axis.provide(*code.values())
        return True

    def _solve(self, work: Work) -> bool:
        """Share the waiting cases among the ranks, and say whether all were solved."""
        study, world, waiting = work.run.study, work.world, work.waiting
        if study.mesh:
            from hpcsim.driver.maps import solve_maps

            is_finished, share = solve_maps(work.run, waiting, world, work.control, work.save)
            work.share_done += share
            return is_finished
        pool = Pool(world, work.control)

        def solve(index: int) -> Parts:
            case = study.cases[index]
            parts = solver.answer(for_solver(study, case), case, pool.poll)
            # The root has the case's table already, and would keep a second copy of it.
            return [(replace(c, case=replace(c.case, protocol=None)), a) for c, a in parts]

        def collect(index: int, bare: Parts) -> None:
            parts = [(component.within(study.cases[index]), answer) for component, answer in bare]
            known = work.curveless.get(index, [])
            # A steady state that was solved before stands, and gains only its curves.
            if len(known) == len(parts) == 1 and not parts[0][1].warnings:
                parts = [(known[0][0], replace(known[0][1], curves=parts[0][1].curves))]
            work.run.solved[index] = parts
            work.share_done += 1 / len(study.cases)

        mine = waiting[world.rank :: world.size]
        shares = world.all_gather(
            {i: min(expected_and_allowed(study, study.cases[i])) for i in mine}
        )
        costs = {index: seconds for share in shares for index, seconds in share.items()}
        return pool.run(solve, waiting, collect, [costs[index] for index in waiting], work.save)


class WalkerMethod(Method):
    """Brownian dynamics of many realizations. The ranks share the walkers of all cases."""

    def obstacle(self, study: Study, case: Case) -> str | None:
        return None

    def seconds(self, study: Study, case: Case) -> float:
        """Estimate the work to the planned duration, or to `target_error` if that comes first."""
        nanoseconds = 0.0
        for ensemble in _ensembles(study, case, KEPT_REALIZATIONS):
            plan = ensemble.plan
            samples: float = plan.samples
            if study.target_error:
                # A time average gains an independent value in every two relaxation times.
                independent = (_RELATIVE_SPREAD / study.target_error) ** 2 / study.realizations
                needed = plan.relaxation_time * (20 + 2 * independent) / plan.interval
                samples = min(needed, samples)
            nanoseconds += samples * plan.cost_per_sample(study, ensemble.case)
        return 1e-9 * nanoseconds * study.realizations

    def take(self, run: Run, index: int) -> None:
        run.ensembles |= ensembles_of(run, index)

    def run(self, work: Work) -> bool:
        walking = Walking(work.workload, work.world, work.control, work.save)
        is_finished = walking.run()
        work.share_done += walking.share_done
        return is_finished


SOLVER, WALKERS = SolverMethod(), WalkerMethod()
# The order in which a job runs them. The solver comes first, since its cost is hard to foresee
# but it knows when to give up.
METHODS: tuple[Method, ...] = (SOLVER, WALKERS)
_CHOICES = {"walkers": (WALKERS,), "solver": (SOLVER,), "auto": METHODS}


def choice_of(study: Study) -> tuple[Method, ...]:
    """Return the methods that the card allows, in the order in which they are tried."""
    return _CHOICES[study.method]


def _choice_for(study: Study, case: Case) -> tuple[Method, ...]:
    """Return the methods for one case. Linear response always takes the solver's closed form."""
    return (SOLVER,) if case.is_linear else choice_of(study)


def falls_back(study: Study, case: Case) -> bool:
    """Say whether the walkers take the case if the solver gives up."""
    return len(_choice_for(study, case)) > 1


def _first_able(study: Study, case: Case) -> Method:
    """Return the first method that can take the case, or raise the obstacle of the last."""
    for method in _choice_for(study, case):
        obstacle = method.obstacle(study, case)
        if obstacle is None:
            return method
    raise InputError(obstacle)


def assign(run: Run) -> list[int]:
    """Give each new case to its method, and return the indices of those that await the solver."""
    for index in run.open_cases:
        _first_able(run.study, run.study.cases[index]).take(run, index)
    return run.open_cases


def for_solver(study: Study, case: Case | None = None) -> Study:
    """Return the study with the limits that the solver gets, in general or for one case.

    Where the walkers stand behind it, the solver need do no better than `target_error`, and its
    work on a case is capped.
    """
    limits = study.solver
    has_default_tolerance = limits.tolerance == SolverLimits.tolerance
    if len(choice_of(study)) > 1 and study.target_error and has_default_tolerance:
        limits = replace(limits, tolerance=study.target_error)
    if case is not None and falls_back(study, case):
        limits = replace(limits, max_work=expected_and_allowed(study, case)[1])
    return study if limits == study.solver else replace(study, solver=limits)


def expected_and_allowed(study: Study, case: Case) -> tuple[float, float]:
    """Return the seconds that the solver should need for a case, and the most that it may spend.

    If the first is more, it is likely to give up. With the walkers behind it and a `target_error`,
    it gets what they would need, or a few seconds if that is more.
    """
    expected, limit = SOLVER.seconds(study, case), study.solver.max_time
    if not falls_back(study, case):
        return expected, limit
    most = _BEFORE_THE_CLOCK * limit
    seconds = _LONG_SHOT * limit if expected > limit else most
    if study.target_error:
        seconds = min(seconds, WALKERS.seconds(study, case))
    least = _WORTH_WAITING if expected < _WORTH_WAITING else _BRIEF_TRY
    return expected, min(most, max(seconds, least))


def _ensembles(study: Study, case: Case, kept: int) -> list[Ensemble]:
    """Plan an ensemble of walkers for each component of a case."""
    return [
        Ensemble.of(study, component, make_plan(study, component.case), kept)
        for component in components_across(case)
    ]


def ensembles_of(run: Run, index: int) -> dict[Key, Ensemble]:
    """Plan the ensembles of one case of a run, under the keys (case, component)."""
    ensembles = _ensembles(run.study, run.study.cases[index], run.kept)
    return {(index, part): ensemble for part, ensemble in enumerate(ensembles)}


def is_converged(parts: Parts) -> bool:
    """Say whether the solver met its tolerance in every component of an answer."""
    checks = ("converged", "distribution_converged")
    return all(answer.details.get(check, True) for _, answer in parts for check in checks)


def _fall_back(run: Run) -> dict[Key, Ensemble]:
    """Drop the answers that the solver gave up on, and plan the walkers that replace them."""
    ensembles: dict[Key, Ensemble] = {}
    for index, parts in list(run.solved.items()):
        if falls_back(run.study, run.study.cases[index]) and not is_converged(parts):
            ensembles |= ensembles_of(run, index)
            del run.solved[index]
            if solver.is_cut_short(parts):
                run.cut_short.add(index)
    if cases := {index for index, _ in ensembles}:
        line = f"The solver gave up on {counted(len(cases), 'case')}, which the walkers take."
        if late := len(cases & run.cut_short):
            line += f" The clock reached solver.max_time in {counted(late, 'case')}."
        log.info("%s", line)
    return ensembles
