"""Shares independent items of work, such as cases or the starts of a fit, among the ranks.

Costs are only guessed and ranks differ in speed. So whenever a rank runs out of work, the items
that nobody has started are partitioned again.
"""

import heapq
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

from hpcsim.driver.control import Control
from hpcsim.driver.progress import Progress
from hpcsim.driver.ranks import World
from hpcsim.errors import HpcsimError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# A finished item is saved soon, but quick ones share a write, and writes take little of the time.
_SAVE_SPACING = 1.0  # seconds
_WORK_PER_SAVING = 50


class Stopped(Exception):
    """The ranks have agreed to stop, for `Control.stop_reason`."""


def _partition(indices: Iterable[int], costs: Sequence[float], busy: list[bool]) -> list[list[int]]:
    """The items for each rank, cheapest first, so that an interruption leaves the most done."""
    costliest_first = sorted(indices, key=lambda index: (-costs[index], index))
    # A busy rank counts as half way through an item.
    started = sum(costs[index] for index in costliest_first) / (2 * len(costliest_first) or 1)
    loads = sorted((started * is_busy, is_busy, rank) for rank, is_busy in enumerate(busy))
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
        """Whether every item was done."""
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
        reports = self._world.gather((list(self._queue), self._is_working))
        waiting = (index for queue, _ in reports for index in queue)
        shares = _partition(waiting, self._costs, [is_working for _, is_working in reports])
        self._queue = deque(self._world.scatter(shares))

    def _gather(self) -> None:
        for outcomes in self._world.gather(self._outcomes):
            for index, outcome in outcomes.items():
                self._collect(index, outcome)
            self._left -= len(outcomes)
        self._outcomes = {}


class Pool:
    """Every rank makes one, and calls `map` and `run` with the same items and costs.

    An `HpcsimError` in any item is raised on all ranks.
    """

    def __init__(self, world: World, control: Control) -> None:
        self._world, self._control = world, control
        self._round: _Round[Any] | None = None

    def poll(self) -> None:
        """For an item's work to call several times a second. It may raise `Stopped`."""
        if self._round:
            self._round.poll()
        elif (decision := self._control.poll(busy=True)) and decision.stop:
            raise Stopped

    def map(self, work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Every outcome on every rank, or `Stopped` on all. The root does the first item."""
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
