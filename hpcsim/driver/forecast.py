"""What `check` and the log say before the work: its cost, a job that suits it, and warnings."""

import logging
import math
from dataclasses import dataclass

from hpcsim import errors
from hpcsim.driver import batch
from hpcsim.driver.cost import Cost, python_seconds, spoken
from hpcsim.driver.methods import ensembles_of, expected_and_allowed, method_of
from hpcsim.errors import counted
from hpcsim.model.caveat import Caveat
from hpcsim.model.study import Case, Study
from hpcsim.observables import caveats
from hpcsim.runs import Run
from hpcsim.spectral import method as solver
from hpcsim.walkers import cautions
from hpcsim.walkers.ensemble import Ensemble, Key

log = logging.getLogger(__name__)

VERY_LONG = Caveat(
    "very long run",
    "This run {verb} about {time} on {ranks}. Check its duration, dt and realizations{or_else}.",
)
MOSTLY_START_UP = Caveat(
    "mostly start-up",
    "This job is nearly all start-up: {ranks} ranks share about {time} of work. Ask for fewer; "
    "`hpcsim check` suggests a number.",
)

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_VERY_LONG = 7 * _DAY  # longer than most clusters let a job run
_LEAST_WORK_PER_RANK = 2.0  # seconds; starting the ranks of a batch job takes longer
# A suggested job gives each rank this much work, if the run has it, on no more than so many ranks.
_WORK_PER_RANK, _MOST_RANKS = 10 * _MINUTE, 1024
# Its time limit allows for a slower node, and for the job scripts' warning before the end.
_SAFETY, _MARGIN = 2, 10 * _MINUTE
# The walkers point to the solver from this many seconds on, if it is so many times quicker.
_NOTICEABLE, _FAR_QUICKER = 1.0, 10


@dataclass(frozen=True)
class Forecast:
    run: Run
    cost: Cost
    # The ensembles of cases that the solver will try, and is expected to give up.
    fallbacks: dict[Key, Ensemble]

    @classmethod
    def of(cls, run: Run, waiting: list[int], share_left: float = 1.0) -> "Forecast":
        """The cost of the cases `waiting` for the solver, and of the ensembles' remaining work."""
        study, seconds, fallbacks = run.study, [], dict[Key, Ensemble]()
        for index in waiting:
            expected, allowed = expected_and_allowed(study, case := study.cases[index])
            seconds.append(min(expected, allowed))
            if expected > allowed and method_of(study).falls_back(case):
                fallbacks |= ensembles_of(run, index)
        cost = Cost.of_tasks(seconds) + Cost.of_ensembles(study, fallbacks.values())
        cost += Cost.of_ensembles(study, run.ensembles.values(), share_left)
        return cls(run, cost, fallbacks)

    @property
    def _may_end_sooner(self) -> bool:
        return bool(self.run.study.target_error and (self.run.ensembles or self.fallbacks))

    def time_on(self, ranks: int) -> str:
        return f"{'at most ' * self._may_end_sooner}about {spoken(self.cost.wall_seconds(ranks))}"

    @property
    def suggested_ranks(self) -> int:
        wanted = min(self.cost.shared / _WORK_PER_RANK, self.cost.useful_ranks, _MOST_RANKS)
        return 2 ** int(math.log2(max(wanted, 1)))

    def suggested_job(self) -> str:
        cost, ranks = self.cost, self.suggested_ranks
        seconds = _SAFETY * cost.wall_seconds(ranks) + _MARGIN
        step = 5 * _MINUTE if seconds < _HOUR else _HOUR
        hours, rest = divmod(min(math.ceil(seconds / step) * step, _DAY), _HOUR)
        requeues = ", and the job requeues itself until it is done" if seconds > _DAY else ""
        there = f"On {ranks} such cores it takes {self.time_on(ranks)}. " if ranks > 1 else ""
        return (
            f"On a cluster, ask for --ntasks={ranks} --time={hours}:{rest // _MINUTE:02d}:00"
            f"{requeues}. {there}"
            f"The work can keep at most {counted(cost.useful_ranks, 'rank')} busy."
        )

    def about_the_job(self, ranks: int) -> list[Caveat]:
        cost, found = self.cost, []
        if (seconds := cost.wall_seconds(ranks)) > _VERY_LONG:
            verb = (
                "may take, if target_error is never met," if self._may_end_sooner else "will take"
            )
            or_else = f", or use up to {cost.useful_ranks:,} ranks" * (cost.useful_ranks > ranks)
            on = counted(ranks, "rank")
            found.append(VERY_LONG(verb=verb, time=spoken(seconds), ranks=on, or_else=or_else))
        # Only a batch job is charged for its ranks, and a requeued one was sized for more work.
        is_new_job = batch.job_id() and not batch.is_requeued()
        if is_new_job and ranks > 1 and cost.shared < _LEAST_WORK_PER_RANK * ranks:
            found.append(MOSTLY_START_UP(ranks=ranks, time=spoken(cost.shared)))
        return found

    def hints(self) -> list[str]:
        """One, if the solver would do the walkers' cases in far less time."""
        study, seconds = self.run.study, 0.0
        if method_of(study).uses_solver or study.trajectories or self.cost.shared < _NOTICEABLE:
            return []
        for case in study.cases:
            if solver.obstacle(study, case):
                return []
            seconds += python_seconds(solver.estimated_seconds(study, case))
            if seconds * _FAR_QUICKER > self.cost.shared:
                return []
        return [
            f"The solver would be far quicker, about {spoken(max(seconds, 0.1))}, and free of "
            "noise. Use solve, or method: auto."
        ]


def tell_notes(study: Study) -> None:
    """A Python program sees only warnings, unless it asks for more."""
    for note in study.notes:
        log.log(logging.INFO if errors.on_command_line else logging.WARNING, "note: %s", note)


def foreseen(run: Run) -> list[tuple[Case, Caveat]]:
    """The warnings that the card and the plans alone show."""
    study = run.study
    found = [(case, each) for case in study.cases for each in caveats.before_running(study, case)]
    for (index, _), ensemble in run.ensembles.items():
        of_plan = cautions.before_running(study, ensemble.case, ensemble.plan)
        found += [(study.cases[index], each) for each in of_plan]
    return list(dict.fromkeys(found))
