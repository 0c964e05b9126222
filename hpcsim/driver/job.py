"""One job on a study: plan or resume the run, let each method work on it, and save the result.

The command line and the Python API both come here. A run may take several jobs, each of which
goes on from the checkpoint of the last.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcsim.driver import launcher, methods
from hpcsim.driver.checkpoints import Checkpoints, Earlier
from hpcsim.driver.forecast import Forecast, answers_size, foreseen, tell_notes
from hpcsim.driver.launcher import StopSignals, deferred_signals, one_blas_thread
from hpcsim.driver.memory import require_room_for_answers
from hpcsim.driver.mpi import World
from hpcsim.driver.results import reduced
from hpcsim.driver.resume import Continuation
from hpcsim.driver.scheduling import Control
from hpcsim.driver.workload import Workload
from hpcsim.errors import InputError, counted, option
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Parts
from hpcsim.model.study import Case, Study
from hpcsim.observables.results import ResultData
from hpcsim.observables.warnings import once_each
from hpcsim.output.report import leads_with_curves
from hpcsim.runs import Run, Snapshot
from hpcsim.storage import Damaged, Foreign, read_newest
from hpcsim.walkers.ensemble import Ensemble, Key, LocalState

log = logging.getLogger(__name__)

# A result that Python is given holds its run, to be saved later, if that is no larger.
_HELD_BYTES = 64e6

NO_CHECKPOINT = Caveat(
    "no checkpoint",
    "This job was requeued but finds no checkpoint in {path}, so it starts from the beginning. "
    "Either the last job ended before its first checkpoint, or that folder is local to a node.",
)


@dataclass(frozen=True)
class Outcome:
    """How a job ended, and its result if it has one."""

    complete: bool
    stop_reason: str
    # Only the root knows these two.
    share_done: float  # of the whole run, by this job
    result: ResultData | None


class _Job:
    """The three stages of a job: `begin`, `work` and `end`.

    Every rank makes one and calls each stage. All know the run, but only the root has the
    solver's answers.
    """

    def __init__(
        self,
        study: Study,
        world: World,
        checkpoints: Checkpoints,
        control: Control,
    ) -> None:
        self._study, self._world = study, world
        self._checkpoints, self._control = checkpoints, control
        self._waiting: list[int] = []  # cases for the solver
        self._is_resumed = self._is_up_to_date = False
        # These two are the root's alone: answers that lack only curves, and warnings already told.
        self._curveless: dict[int, Parts] = {}
        self._foreseen: set[tuple[Case, str]] = set()

    def begin(self, fresh: bool, in_python: bool) -> None:
        """Plan or resume the run, check that it has room, and announce it."""
        world, output, path = self._world, self._checkpoints.output, self._checkpoints.path
        try:
            if path and world.on_root(lambda: output and output.has_earlier_run(fresh)):
                _, source = read_newest(path, self._set_up, lambda p: world.on_root(p.exists))
                if source != path:
                    world.on_root(lambda: output.replace_damaged() if output else None)
            else:
                if path and world.is_root and launcher.is_requeued() and not fresh:
                    log.warning("%s", NO_CHECKPOINT(path=path))
                self._set_up(None)
        except Damaged as damage:
            remedy = f"{option('fresh')} moves it aside and starts again."
            raise InputError(f"{damage} {remedy}") from None
        except Foreign as foreign:
            remedy = f"It is left as it is; choose another file with {option('output')}."
            raise InputError(f"output: {foreign} {remedy}") from None
        if self._waiting:
            size = world.on_root(lambda: answers_size(self._run, self._waiting))
            require_room_for_answers(world, self._run, size, len(self._waiting), path, in_python)
        left = self._workload.share_left()
        world.on_root(lambda: self._announce(left))
        self._checkpoints.prepare(self._run, has_work=not self._is_up_to_date)

    def _set_up(self, path: Path | None) -> None:
        """Plan the run, and share it among the ranks with what the file at `path` has of it."""
        run = Run(self._study)

        def plan() -> tuple[dict[Key, Ensemble], int, list[int], Earlier | None]:
            nonlocal run
            earlier = None
            if path is not None:
                from hpcsim.storage.reader import Source

                with Source(path) as source:
                    continuation = Continuation(self._study, source.run, self._checkpoints.path)
                    shared = replace(source.run, solved={}, maps={})
                    earlier = Earlier(path, source.status, shared, continuation.former)
                run, self._curveless = continuation.run, continuation.curveless
            waiting = methods.assign(run)
            # Every rank has the study already, and its tables may be large.
            return run.ensembles, run.kept, waiting, earlier

        ensembles, kept, self._waiting, earlier = self._world.on_root(plan)
        self._run = replace(run, ensembles=ensembles, kept=kept)
        self._workload = Workload(self._run, self._world)
        if self._run.ensembles:
            self._workload.add(self._run.ensembles)
        if earlier:
            self._checkpoints.restore(earlier, self._workload)
            self._is_resumed = True
            unchanged = earlier.run.complete and earlier.run.study == self._study
            self._is_up_to_date = unchanged and not self._waiting

    def _announce(self, share_left: float) -> None:
        """Log what the job will do, what that should cost, and the warnings known so far."""
        study, run, ranks = self._study, self._run, self._world.size
        on = counted(ranks, "rank")
        if with_walkers := len(run.cases_with_walkers):
            verb = "Resuming" if self._is_resumed else "Starting"
            each = counted(study.realizations, "realization")
            log.info("%s %s of %s on %s.", verb, counted(with_walkers, "case"), each, on)
        if self._waiting or not with_walkers:
            curves = len(self._curveless.keys() & self._waiting)
            new, cases = len(self._waiting) - curves, counted(len(study.cases), "case")
            which = cases if new == len(study.cases) else f"{new} of {cases}"
            also = f", and the start-up curves of {curves} solved before" if curves else ""
            log.info("Solving %s on %s%s.", which, on, also)
        tell_notes(study)
        if run.ensembles or log.isEnabledFor(logging.INFO):
            forecast = Forecast.of(run, self._waiting, share_left)
            log.info("Estimated cost: %s.", forecast.time_on(ranks))
            for warning in forecast.about_the_job(ranks):
                log.warning("%s", warning)
            for hint in forecast.hints():
                log.info("%s", hint)
        warnings = foreseen(run)
        self._foreseen = {(case, str(warning)) for case, warning in warnings}
        for line in once_each(warnings, len(study.cases)):
            log.warning("%s", line)

    def _save(self) -> None:
        self._checkpoints.save(self._workload)
        self._control.saved()

    def work(self) -> float:
        """Let each method answer its cases, and return the share of the run that this job did."""
        run, save = self._run, self._save if self._checkpoints.path else None
        work = methods.Work(
            self._workload, self._world, self._control, save, self._waiting, self._curveless
        )
        planned = len(run.ensembles)
        for method in methods.METHODS:
            if not method.run(work):
                return work.share_done
        run.complete = True
        if len(run.ensembles) > planned:  # the walkers took over from the solver
            self._is_up_to_date = False
        return work.share_done

    def end(self, in_python: bool) -> tuple[bool, ResultData | None]:
        """Save the run, and return whether it is complete and, on the root, its result.

        The command line has no use for an unfinished result, and seldom for curves, so it is
        spared them.
        """
        run, result = self._run, None
        if not run.complete:
            self._checkpoints.save(self._workload)
        if run.complete or in_python:
            series = in_python or leads_with_curves(run.study)
            result = reduced(self._workload, self._world, series)
        if run.complete and not self._is_up_to_date:
            self._checkpoints.save(self._workload, result)
        if result is not None and run.complete:
            self._tell_new_warnings(result)
        source = self._source() if in_python else None
        return run.complete, None if result is None else replace(result, _source=source)

    def _tell_new_warnings(self, result: ResultData) -> None:
        """Log the warnings of a result that were not told before the work."""
        new = [
            (case, caveat)
            for case, found in zip(self._run.study.cases, result.cases, strict=True)
            for caveat in found.caveats
            if (case, str(caveat)) not in self._foreseen
        ]
        for line in once_each(new, len(result)):
            log.warning("%s", line)

    def _source(self) -> Any:
        """Return what `Result.save` will write from: the run itself if it is small, or its file."""
        run, world, path = self._run, self._world, self._checkpoints.path
        walkers = sum(ensemble.bytes for ensemble in run.ensembles.values())
        if walkers < _HELD_BYTES or (path is None and world.size == 1):
            local = LocalState()
            for share in world.gather(self._workload.local):
                local.absorb(share)
            return Snapshot(run, local)
        if path is None or not world.is_root:
            return None
        from hpcsim.storage.output import OnDisk

        return OnDisk.of(path, path.stat())


def run_job(
    study: Study,
    path: Path | None,
    world: World,
    signals: StopSignals,
    started: float,
    fresh: bool = False,
    in_python: bool = False,
) -> Outcome:
    """Run a study until it is complete or told to stop, with checkpoints in the file at `path`.

    All ranks call this. `checkpoint.stop_after` counts from `started`, a monotonic time.
    """
    control = Control(world, signals, study.stop_after, started)
    with (
        one_blas_thread(world.size),
        Checkpoints(world, path).claimed() as checkpoints,
    ):
        job = _Job(study, world, checkpoints, control)
        job.begin(fresh, in_python)
        launcher.report_begun()
        share_done = job.work()
        complete, result = job.end(in_python)
    return Outcome(complete, control.stop_reason, share_done, result)


def run_study(read: Callable[[], Study], comm: Any = None, fresh: bool = False) -> ResultData:
    """Run the study that `read` returns, for a Python program.

    Only the root calls `read`. Every rank gets the result, or the same error.
    """

    def located() -> tuple[Study, Path | None]:
        if (study := read()).output is None:
            return study, None
        from hpcsim.storage.output import locate

        return study, locate(study.output)

    started, world = time.monotonic(), World(comm)
    with world.abort_on_crash(), deferred_signals(world) as signals:
        study, path = world.on_root(located)
        outcome = run_job(study, path, world, signals, started, fresh, in_python=True)
        result = world.broadcast(outcome.result)
    assert result is not None
    return result
