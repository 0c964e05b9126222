"""Machine code for the ranks. The root alone compiles, for every CPU type in the job.

Shares the solver's cases among the ranks, and keeps what is done.

Runs the ensembles over the ranks, with checkpoints, until they are done or told to stop.

One job on a study. The command line and the Python API both come here.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from hpcsim.compiled import Program
from hpcsim.compiled.cache import cached_code
from hpcsim.compiled.compilation import compiling, machine_code
from hpcsim.compiled.processor import Processor, host
from hpcsim.driver import launcher, methods
from hpcsim.driver.checkpoints import Checkpoints, Earlier
from hpcsim.driver.forecast import Forecast, foreseen, require_room_for_answers, tell_notes
from hpcsim.driver.launcher import StopSignals, deferred_signals, one_blas_thread
from hpcsim.driver.methods import for_solver, solver_seconds
from hpcsim.driver.mpi import World
from hpcsim.driver.results import reduced
from hpcsim.driver.resume import Continuation
from hpcsim.driver.scheduling import Control, Decision, Pool, Progress
from hpcsim.driver.workload import Workload, load_of
from hpcsim.errors import InputError, counted, option
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Parts
from hpcsim.model.study import Case, Study
from hpcsim.observables.results import ResultData
from hpcsim.observables.warnings import once_each
from hpcsim.output.report import leads_with_curves
from hpcsim.runs import Run, Snapshot
from hpcsim.spectral import method as solver
from hpcsim.storage import Damaged, Foreign, read_newest
from hpcsim.walkers.ensemble import Ensemble, Key, LocalState
from hpcsim.walkers.runner import Runner, StepProgram, differ_in_width_at_most
from hpcsim.walkers.statistics import next_stop

# MERGED driver.kernels

P = TypeVar("P", bound=Program)


class Kernels(Generic[P]):
    """Every rank makes one, and all call `fetch` together."""

    def __init__(self, world: World, control: Control) -> None:
        self._world, self._control = world, control
        self._code: dict[tuple[P, Processor], bytes] = {}  # the root's

    def fetch(
        self, programs: Iterable[P], will_do: Callable[[P, P], bool] | None = None
    ) -> dict[P, bytes] | None:
        """The code of this rank's programs, or None if a signal comes first.

        In place of one that would have to be compiled, it may give an earlier one that `will_do`.
        """

        @cache  # many ranks want the same, and the answer may take a look at the disk
        def served(program: P, cpu: Processor) -> tuple[P, Processor]:
            if will_do and (program, cpu) not in self._code and not cached_code(program, cpu):
                for other, its_cpu in self._code:
                    if its_cpu == cpu and will_do(other, program):
                        return other, cpu
            return program, cpu

        wanted = self._world.gather((set(programs), host()))
        requests = [{served(program, cpu) for program in each} for each, cpu in wanted]
        needed = set().union(*requests) - self._code.keys()
        with compiling(needed) as child:
            if self._control.wait_while(lambda: child is not None and child.poll() is None):
                return None
        self._world.on_root(
            lambda: self._code.update({each: machine_code(*each) for each in needed})
        )
        replies = [{key[0]: self._code[key] for key in request} for request in requests]
        return self._world.scatter(replies)


# MERGED driver.solving


class Solving:
    """Every rank makes one and calls `run`. `save` is None if there is no file."""

    def __init__(
        self, run: Run, world: World, control: Control, save: Callable[[], None] | None
    ) -> None:
        self._run, self._world, self._control, self._save = run, world, control, save
        self.share_done = 0.0  # of the whole run, by this job; known to the root

    def run(self, waiting: list[int], curveless: dict[int, Parts]) -> bool:
        """Whether all are solved. `curveless` is the root's, and has steady states that stand."""
        study, world, pool = self._run.study, self._world, Pool(self._world, self._control)
        if any(solver.needs_kernel(study, study.cases[index]) for index in waiting):
            from hpcsim.spectral.transient import axis

            code = Kernels[axis.AxisProgram](world, self._control).fetch([axis.AxisProgram()])
            if code is None:
                return False
            axis.provide(*code.values())

        def solve(index: int) -> Parts:
            case = study.cases[index]
            parts = solver.answer(for_solver(study, case), case, pool.poll)
            # The root has the case's table already, and would keep a second copy of it.
            return [(replace(c, case=replace(c.case, protocol=None)), a) for c, a in parts]

        def collect(index: int, bare: Parts) -> None:
            parts = [(component.within(study.cases[index]), answer) for component, answer in bare]
            known = curveless.get(index, [])
            if len(known) == len(parts) == 1 and not parts[0][1].warnings:
                parts = [(known[0][0], replace(known[0][1], curves=parts[0][1].curves))]
            self._run.solved[index] = parts
            self.share_done += 1 / len(study.cases)

        mine = waiting[world.rank :: world.size]
        shares = world.all_gather({i: solver_seconds(study, study.cases[i]) for i in mine})
        costs = {index: seconds for share in shares for index, seconds in share.items()}
        return pool.run(solve, waiting, collect, [costs[index] for index in waiting], self._save)


# MERGED driver.walking

# A speed is measured over no fewer seconds than this, and no shorter wait is worth a move.
_SHORTEST_TIME = 0.05
# Nor is a wait below this share of the time so far. Balancing may itself take no greater share.
_NEGLIGIBLE = 0.02
# After so many seconds of work, it pays to stop and compile a kernel of a better width.
_WORTH_COMPILING = 300.0


class Walking:
    """Every rank makes one and calls `run`. `save` is None if there is no file.

    The first partition takes the ranks to be equally fast. Each measures its speed as it works,
    and when one runs out of work while another has much left, the rest is partitioned by those
    speeds. So no rank waits for a slow one, and ranks that finish together move nothing.
    """

    def __init__(
        self, workload: Workload, world: World, control: Control, save: Callable[[], None] | None
    ) -> None:
        self._workload, self._world, self._control, self._save = workload, world, control, save
        self._study, self._ensembles = workload.run.study, workload.run.ensembles
        self._kernels = Kernels[StepProgram](world, control)
        self._speed: float | None = None  # this rank's, in load a second
        self._balancing_time = 0.0  # of the latest attempt, in seconds
        self.share_done = 0.0  # of the whole run, by this job

    def run(self) -> bool:
        """Whether all ensembles are finished. Without `target_error` that takes one round."""
        study = self._study
        lengths = {key: ensemble.plan.samples for key, ensemble in self._ensembles.items()}
        unsettled, stop = set(lengths) if study.target_error else set(), False
        while True:
            if unsettled:
                later = self._next_lengths(unsettled)
                lengths |= {key: length for key, (length, _) in later.items()}
                unsettled = {key for key, (length, fewest) in later.items() if fewest < length}
            if not (left := self._balance(lengths)) or stop:
                return not left
            decision = self._round(lengths, left)
            if not decision.finished:
                return False
            stop = decision.stop

    def _balance(self, lengths: Mapping[Key, int]) -> float:
        self._world.barrier()
        began = time.monotonic()
        left = self._workload.balance(lengths, self._speed)
        self._balancing_time = time.monotonic() - began
        return left

    def _next_lengths(self, keys: set[Key]) -> dict[Key, tuple[int, int]]:
        """For each ensemble, its next length in samples, and the fewest that a walker has."""
        ensembles, target = self._ensembles, self._study.target_error
        assert target is not None
        mine = {
            key: (next_stop(ensembles[key], partial_sums, target), partial_sums.fewest)
            for key, partial_sums in self._workload.all_partial_sums(
                lambda key: ensembles[key].kept, keys
            )
        }
        return {key: value for each in self._world.all_gather(mine) for key, value in each.items()}

    def _round(self, lengths: Mapping[Key, int], left: float) -> Decision:
        """Take each ensemble to its length in samples, unless told to stop. `left` is that work."""
        study, began = self._study, time.monotonic()
        total = sum(
            lengths[key]
            * ensemble.realizations
            * ensemble.plan.cost_per_sample(study, ensemble.case)
            for key, ensemble in self._ensembles.items()
        )
        until = " until the next error check" if study.target_error else ""
        done, any_width, progress = 0.0, False, None
        with ExitStack() as stack:
            while True:
                for decision in self._work(lengths, began, any_width):
                    if progress is None:  # only now, so that it does not time the compiler
                        progress = Progress(total, total - left, self._world.is_root, until)
                        stack.callback(progress.close)
                    progress.update(done + decision.work_done)
                done += decision.work_done
                if decision.finished or decision.stop:
                    self.share_done += done / total
                    return decision
                self._balance(lengths)
                any_width = time.monotonic() - began < _WORTH_COMPILING

    def _work(
        self, lengths: Mapping[Key, int], began: float, any_width: bool
    ) -> Iterator[Decision]:
        """Advance this rank's walkers. The last decision is to finish, stop or rebalance."""
        workload, control = self._workload, self._control
        items = workload.remaining(lengths)
        runner = Runner(self._study, self._ensembles, workload.local, lengths)
        will_do = differ_in_width_at_most if any_width else None
        if (code := self._kernels.fetch(runner.programs, will_do)) is None:
            yield Decision(signalled=True)
            return
        slices, work, seconds = runner.slices(code), sum(item.work for item in items), 0.0
        while True:
            now = time.monotonic()
            if busy := next(slices, "exhausted") is None:
                seconds += time.monotonic() - now
            seconds_left = seconds * (work / runner.work_done - 1) if runner.work_done else 0.0
            has_spare = busy and self._is_worth_balancing(seconds, seconds_left, now - began)
            due = self._save and control.since_save > self._study.checkpoint_every
            if not (decision := control.poll(busy, bool(due), runner.work_done, has_spare)):
                continue
            yield decision
            if decision.finished or decision.stop:
                break
            if decision.save and self._save:
                self._save()
            if decision.rebalance:
                break
        load = load_of(items) - load_of(workload.remaining(lengths))
        if seconds > _SHORTEST_TIME and load > 0:
            self._speed = load / seconds

    def _is_worth_balancing(self, since_last: float, left: float, elapsed: float) -> bool:
        """All in seconds: this rank's work since the last attempt and ahead, and the round's."""
        least = max(_SHORTEST_TIME, _NEGLIGIBLE * elapsed, 2 * self._balancing_time)
        return left > least and since_last > max(least, self._balancing_time / _NEGLIGIBLE)


# MERGED driver.job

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
    complete: bool
    stop_reason: str
    # On the root only.
    share_done: float
    result: ResultData | None


class _Job:
    """Every rank makes one. All know the run, but only the root has the solver's answers."""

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
        # These two are the root's alone.
        self._curveless: dict[int, Parts] = {}
        self._foreseen: set[tuple[Case, str]] = set()

    def begin(self, fresh: bool, in_python: bool) -> None:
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
        require_room_for_answers(world, self._run, self._waiting, path, in_python)
        left = self._workload.share_left()
        world.on_root(lambda: self._announce(left))
        self._checkpoints.prepare(self._run)

    def _set_up(self, path: Path | None) -> None:
        """Plan the run, and share it among the ranks with what the file at `path` has of it."""
        whole = [Run(self._study)]

        def plan() -> tuple[dict[Key, Ensemble], int, list[int], Earlier | None]:
            earlier = None
            if path is not None:
                from hpcsim.storage.reader import Source

                with Source(path) as source:
                    continuation = Continuation(self._study, source.run, self._checkpoints.path)
                    shared = replace(source.run, solved={})
                    earlier = Earlier(path, source.status, shared, continuation.former)
                whole[0], self._curveless = continuation.run, continuation.curveless
            waiting = methods.assign(whole[0])
            # Every rank has the study already, and its tables may be large.
            return whole[0].ensembles, whole[0].kept, waiting, earlier

        ensembles, kept, self._waiting, earlier = self._world.on_root(plan)
        self._run = replace(whole[0], ensembles=ensembles, kept=kept)
        self._workload = Workload(self._run, self._world)
        if self._run.ensembles:
            self._workload.add(self._run.ensembles)
        if earlier:
            self._checkpoints.restore(earlier, self._workload)
            self._is_resumed = True
            unchanged = earlier.run.complete and earlier.run.study == self._study
            self._is_up_to_date = unchanged and not self._waiting

    def _announce(self, share_left: float) -> None:
        study, run, ranks = self._study, self._run, self._world.size
        on = counted(ranks, "rank")
        if with_walkers := len(run.cases_with_walkers):
            verb = "Resuming" if self._is_resumed else "Starting"
            each = counted(study.realizations, "realization")
            log.info("%s %s of %s on %s.", verb, counted(with_walkers, "case"), each, on)
        if self._waiting or not with_walkers:
            curves = len(self._curveless.keys() & self._waiting)
            new, cases = len(self._waiting) - curves, counted(len(study.cases), "case")
            log.info(
                "Solving %s on %s%s.",
                cases if new == len(study.cases) else f"{new} of {cases}",
                on,
                f", and the start-up curves of {curves} solved before" if curves else "",
            )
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

    def _fall_back(self) -> None:
        if ensembles := self._world.on_root(lambda: methods.fall_back(self._run)):
            if self._world.is_root:
                cases = {index for index, _ in ensembles}
                count = counted(len(cases), "case")
                line = f"The solver gave up on {count}, which the walkers take."
                if late := len(cases & self._run.cut_short):
                    line += f" The clock reached solver.max_time in {counted(late, 'case')}."
                log.info("%s", line)
            self._run.ensembles |= ensembles
            self._workload.add(ensembles)
            self._is_up_to_date = False

    def work(self) -> float:
        """The share of the run that this job did."""
        run, save = self._run, self._save if self._checkpoints.path else None
        solving = Solving(run, self._world, self._control, save)
        if self._waiting and not solving.run(self._waiting, self._curveless):
            return solving.share_done
        self._fall_back()
        walking = Walking(self._workload, self._world, self._control, save)
        run.complete = walking.run()
        return solving.share_done + walking.share_done

    def end(self, in_python: bool) -> tuple[bool, ResultData | None]:
        """The command line has no use for an unfinished result, and seldom for curves."""
        run, result = self._run, None
        if not run.complete:
            self._checkpoints.save(self._workload)
        if run.complete or in_python:
            series = in_python or leads_with_curves(run.study)
            result = reduced(self._workload, self._world, series)
        if run.complete and not self._is_up_to_date:
            self._checkpoints.save(self._workload, result)
        if result is not None and run.complete:
            named = zip(run.study.cases, result.cases, strict=True)
            pairs = [(case, each) for case, found in named for each in found.caveats]
            new = [(case, each) for case, each in pairs if (case, str(each)) not in self._foreseen]
            for line in once_each(new, len(result)):
                log.warning("%s", line)
        source = self._source() if in_python else None
        return run.complete, None if result is None else replace(result, _source=source)

    def _source(self) -> Any:
        """What `Result.save` will write from."""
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
    """Call on every rank. `checkpoint.stop_after` counts from `started`, a monotonic time."""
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
    """For Python programs. The root calls `read`, and every rank gets the result or the error."""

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
