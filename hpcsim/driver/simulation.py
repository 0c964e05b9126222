"""Runs the walkers of a study over the ranks, with checkpoints, until done or told to stop."""

import logging
from dataclasses import dataclass

import numpy as np

from hpcsim.driver import resume
from hpcsim.driver.checkpoints import Checkpoints
from hpcsim.driver.control import Control, Verdict
from hpcsim.driver.goals import goals
from hpcsim.driver.progress import Progress
from hpcsim.driver.ranks import World
from hpcsim.observables.cautions import before_running
from hpcsim.observables.result import Result
from hpcsim.observables.summary import summarise
from hpcsim.runs import WalkerRun
from hpcsim.study import Study
from hpcsim.walkers.kernel.cache import machine_code
from hpcsim.walkers.kernel.compilation import Request, compiling
from hpcsim.walkers.kernel.processor import host
from hpcsim.walkers.kernel.variant import Variant
from hpcsim.walkers.partition import partition
from hpcsim.walkers.plan import Plan, grid_of
from hpcsim.walkers.runner import Runner, kinds
from hpcsim.walkers.state import Integers, Walkers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Round:
    """One deal of the unfinished walkers. Without `target_error` a job has only one."""

    plans: list[Plan]
    goals: Integers
    total_work: float
    work_before: float


class Simulation:
    """Every rank makes one and calls `run`. The root holds the whole run between rounds."""

    def __init__(
        self, study: Study, world: World, checkpoints: Checkpoints, control: Control
    ) -> None:
        self._study, self._world = study, world
        self._checkpoints, self._control = checkpoints, control
        self._code: dict[Request, bytes] = {}
        self.share_done = 0.0  # of the whole run, by this job
        # These are the root's alone.
        self.state: WalkerRun
        self.result: Result | None = None
        self.foreseen: set[str] = set()  # warnings given before the work
        self._hands: list[Integers] = []

    def run(self, fresh: bool) -> bool:
        """Whether the run is complete."""
        world = self._world
        up_to_date = world.on_root(lambda: self._begin(fresh))
        this_round = world.on_root(self._next_round)
        if this_round is None and not up_to_date:
            world.on_root(lambda: self._checkpoints.save_on_root(self.state, self.result))
        while this_round is not None:
            hand = world.scatter([self.state.walkers.take(rows) for rows in self._hands])
            runner = Runner(self._study, this_round.plans, hand, this_round.goals)
            verdict = self._work(runner, this_round)
            self.share_done += verdict.work_done / this_round.total_work
            self._collect(runner)
            hands = self._hands
            if verdict.finished:
                this_round = world.on_root(self._next_round)
            if this_round is None or verdict.stop:
                self._save(runner, hands)
                break
        return this_round is None

    def _begin(self, fresh: bool) -> bool:
        """Whether the file already holds all that the card asks for."""
        study, checkpoints = self._study, self._checkpoints
        earlier = checkpoints.earlier_run(fresh)
        self.state = resume.walker_run(study, earlier, checkpoints.path)
        log.info(
            "%s %d case(s) of %d realization(s) on %d rank(s).",
            "Resuming" if earlier else "Starting",
            *(len(study.cases), study.realizations, self._world.size),
        )
        checkpoints.prepare(self.state)
        for case, plan in zip(study.cases, self.state.plans, strict=True):
            for caution in before_running(study, case, plan):
                self.foreseen.add(warning := f"{case}: {caution}")
                log.warning("%s", warning)
        return earlier is not None and earlier.complete and earlier.study == study

    def _next_round(self) -> _Round | None:
        run, study = self.state, self._study
        wanted = goals(run)
        prices = np.array([plan.cost_per_sample(study) for plan in run.plans])
        done = run.walkers.samples.reshape(len(prices), -1)
        costs = ((wanted[:, None] - done) * prices[:, None]).ravel()
        if not costs.any():
            run.complete = True
            self.result = summarise(run, series=False)
            return None
        kind = np.repeat(kinds(study, run.plans), study.realizations)
        self._hands = partition(costs, kind, self._world.size)
        total = float((wanted * prices).sum()) * study.realizations
        return _Round(run.plans, wanted, total, total - costs.sum())

    def _fetch_code(self, variants: set[Variant]) -> dict[Variant, bytes] | None:
        """The root provides it for every CPU type in the job. None if a signal comes first."""
        requests = self._world.gather({(variant, host()) for variant in variants})
        needed = set().union(*requests) - self._code.keys()
        with compiling(needed) as child:
            if self._control.wait_while(lambda: child is not None and child.poll() is None):
                return None
        self._code |= {request: machine_code(*request) for request in needed}
        replies = [{key[0]: self._code[key] for key in request} for request in requests]
        return self._world.scatter(replies)

    def _work(self, runner: Runner, this_round: _Round) -> Verdict:
        if (code := self._fetch_code(runner.variants)) is None:
            return Verdict(finished=False, signalled=True, overdue=False, save=False, work_done=0)
        slices = runner.slices(code)
        control = self._control
        until = " until the next error check" if self._study.target_error else ""
        progress = Progress(
            this_round.total_work, this_round.work_before, self._world.is_root, until
        )
        try:
            while True:
                busy = next(slices, "exhausted") is None
                due = self._checkpoints.path and control.since_save > self._study.checkpoint_every
                verdict = control.poll(busy, bool(due), runner.work_done)
                if verdict is None:
                    continue
                progress.update(verdict.work_done)
                if verdict.finished or verdict.stop:
                    return verdict
                if verdict.save:
                    self._collect(runner, rows=not self._checkpoints.parallel)
                    self._save(runner, self._hands)
        finally:
            progress.close()

    def _collect(self, runner: Runner, rows: bool = True) -> None:
        """Bring the ranks' progress to the root. Counts are integers, so their sum is exact."""
        world, study = self._world, self._study
        for part in world.gather(runner.walkers) if rows else ():
            self.state.walkers.put(part)
        for index, case in enumerate(study.cases if study.distribution else ()):
            nothing = np.zeros(grid_of(study, case).shape, np.int64)
            total = world.sum_at_root(runner.counts.pop(index, nothing))
            if world.is_root:
                self.state.counts[index] += total

    def _save(self, runner: Runner, hands: list[Integers]) -> None:
        checkpoints = self._checkpoints
        if checkpoints.parallel:
            parts: list[Walkers] = [runner.walkers]
            run = self.state if self._world.is_root else None
            if run:
                undealt = np.setdiff1d(run.walkers.rows, np.concatenate(hands))
                parts.append(run.walkers.take(undealt))
            checkpoints.save_in_parallel(run, self.result, parts, self._study.realizations)
        else:
            self._world.on_root(lambda: checkpoints.save_on_root(self.state, self.result))
        self._control.saved()
