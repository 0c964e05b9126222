"""Runs the walks over the ranks, with checkpoints, until they are done or told to stop."""

from collections.abc import Callable

from hpcsim.driver.control import Control, Verdict
from hpcsim.driver.ensemble import Ensemble
from hpcsim.driver.progress import Progress
from hpcsim.driver.ranks import World
from hpcsim.walkers.goals import next_goal
from hpcsim.walkers.kernel.compilation import Request, compiling, machine_code
from hpcsim.walkers.kernel.processor import host
from hpcsim.walkers.kernel.variant import Variant
from hpcsim.walkers.runner import Runner
from hpcsim.walkers.walk import Key


class Walking:
    """Every rank makes one and calls `run`. `save` is None if there is no file."""

    def __init__(
        self, ensemble: Ensemble, world: World, control: Control, save: Callable[[], None] | None
    ) -> None:
        self._ensemble, self._world, self._control, self._save = ensemble, world, control, save
        self._study, self._walks = ensemble.run.study, ensemble.run.walks
        self._code: dict[Request, bytes] = {}
        self.share_done = 0.0  # of the whole run, by this job

    def run(self) -> bool:
        """Whether all walks are finished. Without `target_error` that takes one round."""
        study, ensemble = self._study, self._ensemble
        goals = {key: walk.plan.samples for key, walk in self._walks.items()}
        unsettled, stop = set(goals) if study.target_error else set(), False
        while True:
            if unsettled:
                later = self._next_goals(unsettled)
                goals |= {key: goal for key, (goal, _) in later.items()}
                unsettled = {key for key, (goal, fewest) in later.items() if fewest < goal}
            if not (left := ensemble.balance(goals)) or stop:
                return not left
            total = sum(
                goals[key] * walk.realizations * walk.plan.cost_per_sample(study, walk.case)
                for key, walk in self._walks.items()
            )
            verdict = self._work(Runner(study, self._walks, ensemble.holdings, goals), total, left)
            self.share_done += verdict.work_done / total
            if not verdict.finished:
                return False
            stop = verdict.stop

    def _next_goals(self, keys: set[Key]) -> dict[Key, tuple[int, int]]:
        """For each of these walks, its next goal and the fewest samples that a walker has."""
        walks, target = self._walks, self._study.target_error
        assert target is not None
        mine = {
            key: (next_goal(walks[key], harvest, target), harvest.fewest)
            for key, harvest in self._ensemble.harvests(lambda key: walks[key].kept, keys)
        }
        shares = self._world.gather(mine)
        return self._world.broadcast(
            {key: value for share in shares for key, value in share.items()}
        )

    def _fetch_code(self, variants: set[Variant]) -> dict[Variant, bytes] | None:
        """The root provides it for every CPU type in the job. None if a signal comes first."""
        requests = self._world.gather({(variant, host()) for variant in variants})
        needed = set().union(*requests) - self._code.keys()
        with compiling(needed) as child:
            if self._control.wait_while(lambda: child is not None and child.poll() is None):
                return None
        self._world.on_root(
            lambda: self._code.update({each: machine_code(*each) for each in needed})
        )
        replies = [{key[0]: self._code[key] for key in request} for request in requests]
        return self._world.scatter(replies)

    def _work(self, runner: Runner, total: float, left: float) -> Verdict:
        if (code := self._fetch_code(runner.variants)) is None:
            return Verdict(finished=False, signalled=True, overdue=False, save=False, work_done=0)
        slices, control = runner.slices(code), self._control
        until = " until the next error check" if self._study.target_error else ""
        progress = Progress(total, total - left, self._world.is_root, until)
        try:
            while True:
                busy = next(slices, "exhausted") is None
                due = self._save and control.since_save > self._study.checkpoint_every
                verdict = control.poll(busy, bool(due), runner.work_done)
                if verdict is None:
                    continue
                progress.update(verdict.work_done)
                if verdict.finished or verdict.stop:
                    return verdict
                if verdict.save and self._save:
                    self._save()
        finally:
            progress.close()
