"""How ranks agree to save, rebalance, stop or finish, without ever waiting for each other."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpcsim.driver.launcher import ancestors
from hpcsim.driver.post import pause
from hpcsim.driver.ranks import PendingSum, World
from hpcsim.driver.signals import StopSignals


@dataclass(frozen=True)
class Decision:
    """The same on every rank, and reached in the same order."""

    finished: bool = False
    signalled: bool = False
    overdue: bool = False
    save: bool = False
    rebalance: bool = False  # one rank is idle while another has work to spare
    work_done: float = 0.0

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
    """Keeps one vote in flight. A rank looks at it between slices of its work."""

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
        """What has asked this rank to stop, if anything."""
        if self._signals.received:
            return self._signals.received.name
        return self._watcher.reason(now) if self._watcher else ""

    def poll(
        self, busy: bool, wants_save: bool = False, work_done: float = 0.0, has_spare: bool = False
    ) -> Decision | None:
        """The outcome of the current vote, once there is one. An idle rank sleeps here."""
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
        return Decision(not working, bool(signalled), bool(overdue), bool(save), rebalance, work)

    def wait_while(self, pending: Callable[[], bool]) -> bool:
        """Idle until nothing is pending on any rank, or a signal comes. Says whether one did.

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
        return time.monotonic() - self._last_save

    def saved(self) -> None:
        self._last_save = time.monotonic()
