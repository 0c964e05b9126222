"""How ranks agree to save, stop or finish, without ever waiting for each other."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from hpcsim.driver.ranks import Tally, World, pause
from hpcsim.driver.signals import StopSignals


@dataclass(frozen=True)
class Verdict:
    """The same on every rank, and reached in the same order."""

    finished: bool
    signalled: bool
    overdue: bool
    save: bool
    work_done: float

    @property
    def stop(self) -> bool:
        return self.signalled or self.overdue


class Control:
    """Keeps one vote in flight. A rank looks at it between slices of its work."""

    def __init__(
        self, world: World, signals: StopSignals, stop_after: float | None, started: float
    ) -> None:
        self._world, self._signals = world, signals
        self._deadline = started + (stop_after or math.inf)
        self._vote: Tally | None = None
        self._last_busy = self._last_save = time.monotonic()
        self.stop_reason = "checkpoint.stop_after"

    def poll(self, busy: bool, wants_save: bool, work_done: float) -> Verdict | None:
        """The outcome of the current vote, once there is one. An idle rank sleeps here."""
        now = time.monotonic()
        if busy:
            self._last_busy = now
        if self._vote is None:
            received = self._signals.received
            votes = [busy, bool(received), now > self._deadline, wants_save]
            self._vote = self._world.tally([*votes, work_done])
        if not self._vote.ready():
            if not busy:
                pause(self._last_busy)
            return None
        working, signalled, overdue, save, work = self._vote.total
        self._vote = None
        if signalled:
            own = self._signals.received
            self.stop_reason = own.name if own else "a signal at another rank"
        return Verdict(not working, bool(signalled), bool(overdue), bool(save), work)

    def wait_while(self, pending: Callable[[], bool]) -> bool:
        """Idle until nothing is pending on any rank, or a signal comes. Says whether one did.

        The deadline does not count, or a short one would never let a job reach its work.
        """
        since = time.monotonic()
        while True:
            busy = pending()
            verdict = self.poll(busy, wants_save=False, work_done=0)
            if verdict and (verdict.finished or verdict.signalled):
                return verdict.signalled
            if busy:
                pause(since)

    @property
    def since_save(self) -> float:
        return time.monotonic() - self._last_save

    def saved(self) -> None:
        self._last_save = time.monotonic()
