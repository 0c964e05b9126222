"""Spreads the cases of a study over the ranks for the spectral solver, and keeps what is done."""

import logging
import math

import numpy as np

from hpcsim import spectral
from hpcsim.driver import resume
from hpcsim.driver.checkpoints import Checkpoints
from hpcsim.driver.control import Control
from hpcsim.driver.progress import Progress
from hpcsim.driver.ranks import World
from hpcsim.errors import InputError
from hpcsim.observables.result import Result
from hpcsim.observables.summary import summarise
from hpcsim.runs import SolverRun
from hpcsim.study import Study
from hpcsim.walkers.plan import grid_of

log = logging.getLogger(__name__)

# A finished case is saved at once, but quick ones share a write.
_SAVE_SPACING = 1.0  # seconds


class _Over(Exception):
    pass


def _require_solvable(study: Study) -> None:
    if any(math.isinf(case.peclet) for case in study.cases):
        raise InputError(
            "peclet: without noise there is no steady state to solve for. Remove inf, or use the "
            "walkers."
        )


class Solving:
    """Every rank makes one and calls `run`."""

    def __init__(
        self, study: Study, world: World, checkpoints: Checkpoints, control: Control
    ) -> None:
        _require_solvable(study)
        self._study, self._world = study, world
        self._checkpoints, self._control = checkpoints, control
        self._costs = [spectral.estimated_cost(case, study.flow) for case in study.cases]
        self._unsaved: dict[int, spectral.Solution] = {}
        self._work_done = 0.0
        # These are the root's alone.
        self.share_done = 0.0  # of the whole run, by this job
        self.state: SolverRun
        self.result: Result | None = None

    def run(self, fresh: bool) -> bool:
        """Whether the run is complete."""
        study, world = self._study, self._world
        hands = world.on_root(lambda: self._begin(fresh))
        total = sum(self._costs)
        left = sum(self._costs[index] for hand in hands for index in hand)
        self._progress = Progress(total, total - left, world.is_root)
        try:
            for index in hands[world.rank]:
                case = study.cases[index]
                grid = grid_of(study, case) if study.distribution else None
                self._unsaved[index] = spectral.solve_case(
                    case, study.flow, study.solver, grid, self._poll
                )
                self._work_done += self._costs[index]
            while True:
                self._poll(busy=False)
        except _Over:
            pass
        finally:
            self._progress.close()
        return self._save()

    def _begin(self, fresh: bool) -> list[list[int]]:
        """The cases for each rank."""
        study, checkpoints = self._study, self._checkpoints
        self.state = resume.solver_run(study, checkpoints.earlier_run(fresh), checkpoints.path)
        todo = [index for index in range(len(study.cases)) if index not in self.state.solutions]
        log.info(
            "Solving %d of %d case(s) on %d rank(s).", len(todo), len(study.cases), self._world.size
        )
        if study.recording:
            log.warning(
                "The solver gives steady states: startup and trajectories need the walkers."
            )
        checkpoints.prepare(self.state)
        hands: list[list[int]] = [[] for _ in range(self._world.size)]
        loads = np.zeros(len(hands))
        for index in sorted(todo, key=lambda index: -self._costs[index]):
            rank = int(loads.argmin())
            hands[rank].append(index)
            loads[rank] += self._costs[index]
        # Cheap cases first: an interruption then leaves the most behind.
        return [hand[::-1] for hand in hands]

    def _poll(self, busy: bool = True) -> None:
        """Take part in the vote. Raises `_Over` when all ranks are to leave their work."""
        due = self._unsaved and self._checkpoints.path and self._control.since_save > _SAVE_SPACING
        verdict = self._control.poll(busy, bool(due), self._work_done)
        if verdict:
            self._progress.update(verdict.work_done)
            if verdict.finished or verdict.stop:
                raise _Over
            if verdict.save:
                self._save()

    def _save(self) -> bool:
        news = self._world.gather(self._unsaved)
        self._unsaved = {}

        def write() -> bool:
            for solutions in news:
                self.state.solutions.update(solutions)
                self.share_done += len(solutions) / len(self._costs)
            if self.state.complete:
                self.result = summarise(self.state, series=False)
            self._checkpoints.save_on_root(self.state, self.result)
            return self.state.complete

        complete = self._world.on_root(write)
        self._control.saved()
        return complete
