"""How ranks work side by side without ever waiting for each other.

`Control` lets them agree to save, rebalance, stop or finish, and `Progress` shows how far they
are. `Pool` shares independent items among them, such as the solver's cases or the starts of a
fit. `Kernels` gives them machine code.
"""

import heapq
import logging
import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import Any, Generic, TypeVar

from hpcsim.compiled import Program
from hpcsim.compiled.cache import cached_code
from hpcsim.compiled.compilation import compiling, machine_code
from hpcsim.compiled.processor import Processor, host
from hpcsim.driver.launcher import StopSignals, ancestors
from hpcsim.driver.mpi import PendingSum, World, pause
from hpcsim.errors import HpcsimError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Decision:
    """The outcome of one vote. Every rank gets the same decisions, in the same order."""

    finished: bool = False
    signalled: bool = False
    overdue: bool = False  # checkpoint.stop_after has passed
    save: bool = False
    rebalance: bool = False  # one rank is idle while another has work to spare
    work_done: float = 0.0  # by all ranks

    @property
    def stop(self) -> bool:
        return self.signalled or self.overdue


class _StopWatcher:
    """Sees the requests to stop that no signal brings, as not every launcher passes them on.

    The job scripts create the file named by HPCSIM_STOP_FILE. Intel's mpirun is a shell script,
    which dies of a signal and leaves the ranks running.
    """

    _INTERVAL = 0.25  # seconds; the file may be on a shared disk

    def __init__(self) -> None:
        self._file = os.environ.get("HPCSIM_STOP_FILE")
        self._launchers = self._find_launchers() if "I_MPI_MPIRUN" in os.environ else set()
        self._next_look = 0.0
        self._reason = ""

    @staticmethod
    def _find_launchers() -> set[int]:
        return {process.pid for process in ancestors() if process.name == "mpirun"}

    def reason(self, now: float) -> str:
        """Say what has asked for a stop, or return "". It looks only four times a second."""
        if not self._reason and now >= self._next_look:
            self._next_look = now + self._INTERVAL
            self._reason = self._look()
        return self._reason

    def _look(self) -> str:
        if self._launchers and not self._launchers & self._find_launchers():
            return "the end of mpirun"
        if not self._file or not os.path.exists(self._file):
            return ""
        with suppress(OSError):
            # The job scripts write there which signal they were sent.
            if word := Path(self._file).read_text(errors="replace").strip()[:40]:
                return f"{word}, through the file {self._file}"
        return f"the file {self._file}"


class Control:
    """Lets the ranks agree on what to do next, by votes that run in the background.

    One vote is always in flight, and a rank looks at it between slices of its work.
    """

    def __init__(
        self, world: World, signals: StopSignals, stop_after: float | None, started: float
    ) -> None:
        self._world, self._signals = world, signals
        self._deadline = started + (stop_after or math.inf)
        self._watcher = _StopWatcher() if world.is_root else None
        self._vote: PendingSum | None = None
        self._last_busy = self._last_save = time.monotonic()
        self.stop_reason = "checkpoint.stop_after"

    def _request(self, now: float) -> str:
        """Say what has asked this rank to stop, or return ""."""
        if self._signals.received:
            return self._signals.received.name
        return self._watcher.reason(now) if self._watcher else ""

    def poll(
        self, busy: bool, wants_save: bool = False, work_done: float = 0.0, has_spare: bool = False
    ) -> Decision | None:
        """Cast this rank's vote if none is in flight, and return the decision once it is in.

        An idle rank sleeps here. `has_spare` says that this rank has work to give away.
        """
        now = time.monotonic()
        if busy:
            self._last_busy = now
        if self._vote is None:
            votes = [busy, bool(self._request(now)), now > self._deadline, wants_save, has_spare]
            self._vote = self._world.start_sum([*votes, work_done])
        if not self._vote.ready():
            if not busy:
                pause(self._last_busy)
            return None
        working, signalled, overdue, save, spare, work = self._vote.total
        self._vote = None
        if signalled:
            self.stop_reason = self._request(now) or "a signal at another rank"
        rebalance = bool(spare and working < self._world.size)
        return Decision(
            finished=not working,
            signalled=bool(signalled),
            overdue=bool(overdue),
            save=bool(save),
            rebalance=rebalance,
            work_done=work,
        )

    def wait_while(self, pending: Callable[[], bool]) -> bool:
        """Idle until nothing is pending on any rank or a signal comes, and say whether one did.

        The deadline does not count, or a short one would never let a job reach its work.
        """
        since = time.monotonic()
        while True:
            busy = pending()
            decision = self.poll(busy)
            if decision and (decision.finished or decision.signalled):
                return decision.signalled
            if busy:
                pause(since)

    @property
    def since_save(self) -> float:
        """The seconds since the last checkpoint, or since the job began."""
        return time.monotonic() - self._last_save

    def saved(self) -> None:
        """Note that a checkpoint has just been written."""
        self._last_save = time.monotonic()


_FIRST_LINE, _LONGEST_SILENCE, _REDRAW = 5.0, 600.0, 0.2  # seconds
_DAY = 86400


def _is_terminal() -> bool:
    """Say whether the log ends on a terminal, even if that is through a launcher."""
    if sys.stderr.isatty():
        return True
    # A launcher gives its ranks pipes. On Linux, its own stream tells where they end.
    with suppress(OSError):
        for process in takewhile(lambda process: process.is_launcher, ancestors()):
            if os.readlink(f"/proc/{process.pid}/fd/2").startswith(("/dev/pts/", "/dev/tty")):
                return True
    return False


def _clock(seconds: float) -> str:
    """Write a time as h:mm:ss, or in days or years if it is long."""
    if seconds < 2 * _DAY:
        return str(timedelta(seconds=round(seconds)))
    days = seconds / _DAY
    return f"{days:.0f} days" if days < 1000 else f"{days / 365.25:.3g} years"


class Pace:
    """Measures the rate of work, where the past is a guide to the future.

    Walkers advance evenly. The solver's work comes in lumps whose sizes are only guessed, and a
    time left worked out from those would grow and grow, and then vanish.
    """

    _FEWEST_MARKS, _MOST_MARKS = 8, 256
    _LONGEST_STALL = 0.2  # of the time so far
    _MOST_CHANGE = 1.5

    def __init__(self) -> None:
        self._marks: list[tuple[float, float]] = []  # (time, work done), when there was news
        self._spacing = 0.0

    def note(self, now: float, done: float) -> None:
        """Record the work done by the time `now`. The record is thinned as it grows."""
        then, before = self._marks[-1] if self._marks else (-math.inf, 0.0)
        if done > before and now > then + self._spacing:
            self._marks.append((now, done))
        if len(self._marks) > self._MOST_MARKS:
            self._marks = self._marks[::2]
            self._spacing = now / self._MOST_MARKS

    def rate(self, now: float) -> float | None:
        """Return the work per second, or None if it has stalled or been uneven.

        It judges by the last two thirds of the time.
        """
        marks = list(dropwhile(lambda mark: mark[0] < now / 3, self._marks))
        if len(marks) < self._FEWEST_MARKS or now - marks[-1][0] > self._LONGEST_STALL * now:
            return None
        (t0, w0), (t1, w1), (t2, w2) = marks[0], marks[len(marks) // 2], marks[-1]
        slower, faster = sorted([(w1 - w0) / (t1 - t0), (w2 - w1) / (t2 - t1)])
        return (w2 - w0) / (t2 - t0) if faster < self._MOST_CHANGE * slower else None


class Progress:
    """Shows the progress of work: a bar on a terminal, and ever rarer plain lines in a log.

    There are `total` units of work, of which `before` were done by earlier jobs. `until` names
    what ends the work, if that is not the end of the run.
    """

    def __init__(self, total: float, before: float, visible: bool, until: str = "") -> None:
        self._total, self._before, self._until = total, before, until
        self._visible = visible and total > 0 and log.isEnabledFor(logging.INFO)
        self._started = time.monotonic()
        self._pace = Pace()
        self._next_report = _FIRST_LINE
        self._bar: Any = None
        if self._visible and _is_terminal():
            from tqdm import tqdm

            # Whole percents: sums of huge floats overshoot their total, and tqdm warns of that.
            layout = "{n:3d}%|{bar}| {desc}"
            self._bar = tqdm(
                total=100, initial=self._percent(0), bar_format=layout, leave=False, ncols=79
            )
            self._next_report = 0.0

    def _percent(self, done: float) -> int:
        return min(int(100 * (self._before + done) / self._total), 100)

    def update(self, done: float) -> None:
        """Show the progress, if that is due. `done` counts the work of this job alone."""
        if not self._visible:
            return
        elapsed = time.monotonic() - self._started
        self._pace.note(elapsed, done)
        if elapsed < self._next_report:
            return
        times = f"{_clock(elapsed)} elapsed"
        if rate := self._pace.rate(elapsed):
            left = max(self._total - self._before - done, 0) / rate
            times = f"about {_clock(left)} left{self._until}"
        if self._bar is not None:
            self._next_report = elapsed + _REDRAW
            self._bar.n = self._percent(done)
            self._bar.set_description_str(times)
        elif done:
            self._next_report = elapsed + min(elapsed, _LONGEST_SILENCE)
            log.info("%d %% done, %s", self._percent(done), times)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# A finished item is saved soon, but quick ones share a write, and writes take little of the time.
_SAVE_SPACING = 1.0  # seconds
_WORK_PER_SAVING = 50


class Stopped(Exception):
    """The ranks have agreed to stop, for `Control.stop_reason`."""


def _partition(indices: Iterable[int], costs: Sequence[float], busy: list[bool]) -> list[list[int]]:
    """Divide items among the ranks so that their costs are about even.

    Each rank's are sorted cheapest first, so that an interruption leaves the most done.
    """
    costliest_first = sorted(indices, key=lambda index: (-costs[index], index))
    # A busy rank counts as half way through an item.
    started = sum(costs[index] for index in costliest_first) / max(2 * len(costliest_first), 1)
    loads = [(started if is_busy else 0.0, is_busy, rank) for rank, is_busy in enumerate(busy)]
    loads.sort()
    shares: list[list[int]] = [[] for _ in busy]
    for index in costliest_first:
        load, _, rank = loads[0]
        shares[rank].append(index)
        heapq.heapreplace(loads, (load + costs[index], True, rank))
    return [sorted(share, key=lambda index: (costs[index], index)) for share in shares]


class _Round(Generic[Outcome]):
    """One rank's part in working off one list of items, which it knows by their indices."""

    def __init__(
        self,
        world: World,
        control: Control,
        costs: Sequence[float],
        collect: Callable[[int, Outcome], None],
        save: Callable[[], None] | None = None,
        shows_progress: bool = False,
    ) -> None:
        self._world, self._control, self._costs = world, control, costs
        self._collect, self._save = collect, save
        self._progress = Progress(sum(costs), 0, shows_progress and world.is_root)
        self._queue = deque(_partition(range(len(costs)), costs, [False] * world.size)[world.rank])
        self._outcomes: dict[int, Outcome] = {}  # those that the root has not collected
        self._errors: dict[int, HpcsimError] = {}
        self._work_done, self._spacing = 0.0, _SAVE_SPACING
        self._is_working = False
        self._left = len(costs)  # known to the root

    def run(self, work: Callable[[int], Outcome]) -> bool:
        """Work off the items together with the other ranks, and say whether all were done."""
        try:
            while True:
                if self._queue:
                    self._do(work, self._queue.popleft())
                if self.poll():
                    break
        except Stopped:
            pass
        finally:
            self._progress.close()
        self._gather()
        errors = {i: e for each in self._world.gather(self._errors) for i, e in each.items()}

        def conclude() -> bool:
            if errors:
                raise errors[min(errors)]
            return not self._left

        return self._world.on_root(conclude)

    def _do(self, work: Callable[[int], Outcome], index: int) -> None:
        """Do one item, and keep its outcome or its error."""
        # After an error only earlier items matter, so that any number of ranks reports the same.
        if self._errors and index > min(self._errors):
            return
        self._is_working = True
        try:
            self._outcomes[index] = work(index)
        except HpcsimError as error:
            self._errors[index] = error
        self._is_working = False
        self._work_done += self._costs[index]

    def poll(self) -> bool:
        """Take part in the vote, and say whether all ranks have finished."""
        control, busy = self._control, self._is_working or bool(self._queue)
        due = self._outcomes and self._save and control.since_save > self._spacing
        decision = control.poll(busy, bool(due), self._work_done, bool(self._queue))
        if decision is None:
            return False
        self._progress.update(decision.work_done)
        if decision.finished:
            return True
        if decision.stop:
            raise Stopped
        if decision.save and self._save:
            began = time.monotonic()
            self._gather()
            self._save()
            self._spacing = max(_SAVE_SPACING, _WORK_PER_SAVING * (time.monotonic() - began))
        if decision.rebalance:
            self._rebalance()
        return False

    def _rebalance(self) -> None:
        """Divide the items that nobody has started among the ranks again."""
        reports = self._world.gather((list(self._queue), self._is_working))
        waiting = (index for queue, _ in reports for index in queue)
        shares = _partition(waiting, self._costs, [is_working for _, is_working in reports])
        self._queue = deque(self._world.scatter(shares))

    def _gather(self) -> None:
        """Bring the new outcomes of all ranks to the root, which collects them."""
        for outcomes in self._world.gather(self._outcomes):
            for index, outcome in outcomes.items():
                self._collect(index, outcome)
            self._left -= len(outcomes)
        self._outcomes = {}


class Pool:
    """Shares independent items of work among the ranks.

    Costs are only guessed and ranks differ in speed. So whenever a rank runs out of work, the
    items that nobody has started are partitioned again.

    Every rank makes one, and calls `map` and `run` with the same items and costs. An
    `HpcsimError` in any item is raised on all ranks.
    """

    def __init__(self, world: World, control: Control) -> None:
        self._world, self._control = world, control
        self._round: _Round[Any] | None = None

    def poll(self) -> None:
        """Take part in the ranks' vote from inside an item, and raise `Stopped` on a stop.

        An item's work should call this several times a second.
        """
        if self._round:
            self._round.poll()
        elif (decision := self._control.poll(busy=True)) and decision.stop:
            raise Stopped

    def map(self, work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Do all items and give every rank their outcomes, or raise `Stopped` on all.

        The root does the first item.
        """
        outcomes: dict[int, Outcome] = {}
        task = _Round(self._world, self._control, [1.0] * len(items), outcomes.__setitem__)
        if not self._work_off(task, work, items):
            raise Stopped
        return self._world.broadcast([outcomes[index] for index in sorted(outcomes)])

    def run(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        collect: Callable[[Item, Outcome], None],
        costs: Sequence[float] | None = None,
        save: Callable[[], None] | None = None,
    ) -> bool:
        """Work with a progress bar, and say whether all items were done before a stop.

        The root is given each outcome to `collect`. Now and then all ranks call `save`.
        """

        def take(index: int, outcome: Outcome) -> None:
            collect(items[index], outcome)

        costs = [1.0] * len(items) if costs is None else costs
        task = _Round(self._world, self._control, costs, take, save, shows_progress=True)
        return self._work_off(task, work, items)

    def _work_off(
        self, task: _Round[Outcome], work: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> bool:
        self._round = task
        try:
            return task.run(lambda index: work(items[index]))
        finally:
            self._round = None


P = TypeVar("P", bound=Program)


class Kernels(Generic[P]):
    """Gives the ranks machine code, which the root alone compiles for each CPU type in the job.

    Every rank makes one, and all call `fetch` together.
    """

    def __init__(self, world: World, control: Control) -> None:
        self._world, self._control = world, control
        self._code: dict[tuple[P, Processor], bytes] = {}  # the root's

    def fetch(
        self, programs: Iterable[P], will_do: Callable[[P, P], bool] | None = None
    ) -> dict[P, bytes] | None:
        """Return the code of this rank's programs, or None if a signal comes first.

        In place of one that would have to be compiled, it may give an earlier one that
        `will_do`.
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
