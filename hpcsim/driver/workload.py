"""Spreads a run's walkers over the ranks, and advances them so that all ranks finish together.

`partition` cuts the walkers into equal loads. A `Workload` holds one rank's share, which that
rank makes, restores and reduces itself. `Walking` is the loop that advances it, saves
checkpoints, and moves walkers from slow ranks to idle ones.
"""

import math
import time
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hpcsim.compiled import Program
from hpcsim.driver.memory import require_memory
from hpcsim.driver.mpi import World, merged
from hpcsim.driver.scheduling import Control, Decision, Kernels, Progress
from hpcsim.errors import InputError
from hpcsim.runs import Run
from hpcsim.walkers.ensemble import Key, LocalState, PartialSums, Span, Walkers
from hpcsim.walkers.kernel_data import NARROW
from hpcsim.walkers.runner import Runner, differ_in_width_at_most, kind_of
from hpcsim.walkers.statistics import next_stop

# A rank may hold this many bytes of walkers, or twice the mean if that is more.
_MODEST_BYTES = 64e6


@dataclass(frozen=True)
class WorkItem:
    """A span of walkers with the same cost and size. Only those of one `kind` share a tile."""

    span: Span
    cost: float  # of each
    bytes: int  # of each
    kind: Any  # anything that can be sorted
    grain: int = 1  # it is best cut at multiples of this

    @property
    def work(self) -> float:
        return self.cost * len(self.span)


def _load_of(items: Iterable[WorkItem]) -> float:
    """Return the time that a rank of unit speed takes over items, in the unit of their costs."""
    kinds: dict[Any, list[WorkItem]] = {}
    for item in items:
        kinds.setdefault(item.kind, []).append(item)
    # A tile takes as long as its costliest walker, however many lanes are empty.
    return sum(
        max(sum(item.work for item in alike) / NARROW, *(item.cost for item in alike))
        for alike in kinds.values()
    )


def _fill(
    items: list[WorkItem], allowed: float, space: float, speeds: Sequence[float]
) -> list[list[Span]] | None:
    """Give rank after rank what it can do in the time `allowed` and can hold in `space` bytes.

    It returns the spans of each rank that was needed, or None if the ranks run out.
    """
    limit = allowed * speeds[0]
    shares: list[list[Span]] = [[]]
    used = filled = 0.0  # the time and the bytes that the current rank has been given
    # Its latest kind, the time at which that begins, and the cost of its costliest walker.
    kind, began, longest = None, 0.0, 0.0
    for item in items:
        begin = item.span.begin
        while begin < item.span.end:
            if item.kind != kind:
                used = began = max(used, began + longest)
                kind, longest = item.kind, item.cost
            room = (space - filled) / item.bytes
            if item.cost:
                room = min(room, (limit - used) * NARROW / item.cost * (1 + 1e-9))
            end = begin + int(room)
            if end >= item.span.end:
                end = item.span.end
            else:
                end -= end % item.grain
            if end <= begin or began + longest > limit:
                if len(shares) == len(speeds):
                    return None
                limit = allowed * speeds[len(shares)]
                shares.append([])
                kind, used, filled, began, longest = None, 0.0, 0.0, 0.0, 0.0
                continue
            shares[-1].append(Span(item.span.key, begin, end))
            used += (end - begin) * item.cost / NARROW
            filled += (end - begin) * item.bytes
            begin = end
    return shares


def partition(items: list[WorkItem], speeds: Sequence[float]) -> list[list[Span]]:
    """Divide the items into spans for each rank, given the ranks' speeds in any unit."""
    ranks = len(speeds)
    if ranks == 1 or not items:
        return [[item.span for item in items], *([] for _ in range(ranks - 1))]
    items = sorted(items, key=lambda item: (item.kind, -item.cost, item.span))
    space = max(
        2 * sum(len(item.span) * item.bytes for item in items) / ranks,
        2 * max(item.grain * item.bytes for item in items),
        _MODEST_BYTES,
    )
    # Bisect for the shortest time in which the ranks can do it all.
    low = max(item.cost for item in items) / max(speeds)
    high = 2 * sum((len(item.span) + NARROW) * item.cost for item in items) / min(speeds)
    shares = _fill(items, high, space, speeds)
    while high > low * 1.0005:
        middle = math.sqrt(low * high)
        if (attempt := _fill(items, middle, space, speeds)) is None:
            low = middle
        else:
            high, shares = middle, attempt
    assert shares is not None
    return shares + [[] for _ in range(ranks - len(shares))]


# Walkers change ranks only if that shortens the work by this factor.
_WORTH_MOVING = 1.1


def contiguous(spans: Iterable[Span]) -> list[Span]:
    """Sort spans, and join those that follow each other."""
    joined: list[Span] = []
    for span in sorted(spans):
        if joined and (joined[-1].key, joined[-1].end) == (span.key, span.begin):
            span = replace(span, begin=joined.pop().begin)
        joined.append(span)
    return joined


def _condensed(items: list[WorkItem]) -> list[WorkItem]:
    """Join neighbouring items that are alike, or the root's work would grow with the run."""
    joined: list[WorkItem] = []
    for item in sorted(items, key=lambda item: item.span):
        if joined and replace(joined[-1], span=item.span) == item:
            spans = contiguous([joined[-1].span, item.span])
            if len(spans) == 1:
                item = replace(joined.pop(), span=spans[0])
        joined.append(item)
    return joined


class _Orders(NamedTuple):
    """One rank's part in a move."""

    sending: list[tuple[Span, int]]  # all its unfinished walkers, with their next ranks
    receiving: list[tuple[Span, int]]  # with their present ranks


def _orders(held: list[list[WorkItem]], speeds: list[float]) -> list[_Orders] | None:
    """Plan each rank's part in rebalancing, or return None if that would gain too little."""

    def longest_time(shares: list[list[WorkItem]]) -> float:
        return max(_load_of(items) / speed for items, speed in zip(shares, speeds, strict=True))

    if longest_time(held) < _WORTH_MOVING * sum(map(_load_of, held)) / sum(speeds):
        return None
    owned = [(item, rank) for rank, items in enumerate(held) for item in items]
    owned.sort(key=lambda pair: pair[0].span)
    starts = [(item.span.key, item.span.begin) for item, _ in owned]
    orders = [_Orders([], []) for _ in held]
    proposed: list[list[WorkItem]] = [[] for _ in held]
    for rank, share in enumerate(partition([item for item, _ in owned], speeds)):
        for span in share:
            item, owner = owned[bisect_right(starts, (span.key, span.begin)) - 1]
            orders[owner].sending.append((span, rank))
            if owner != rank:
                orders[rank].receiving.append((span, owner))
            proposed[rank].append(replace(item, span=span))
    return orders if longest_time(held) > _WORTH_MOVING * longest_time(proposed) else None


class Workload:
    """A run with this rank's share of its walkers, which is `local`.

    All ranks call each method together, except for `remaining`.
    """

    def __init__(self, run: Run, world: World) -> None:
        self.run, self._world = run, world
        self.local = LocalState()

    def _items(self, remaining: Iterable[tuple[Span, float]]) -> list[WorkItem]:
        """Make work items from spans, each given with the samples that it has left to take."""
        study, items = self.run.study, []
        for span, samples in remaining:
            ensemble = self.run.ensembles[span.key]
            kind = kind_of(study, ensemble, span.begin)
            cost = samples * ensemble.plan.cost_per_sample(study, ensemble.case)
            is_tallied = kind[-1]
            grain = NARROW if is_tallied else 1
            items.append(WorkItem(span, cost, ensemble.bytes_of(span.begin), kind, grain))
        return items

    def _chunks_of(self, spans: Iterable[Span]) -> list[Span]:
        """Cut spans into the chunks in which their walkers are held."""
        ensembles = self.run.ensembles
        return [chunk for span in contiguous(spans) for chunk in span.chunks(ensembles[span.key])]

    def _require_memory(self, more: list[Span]) -> None:
        """Refuse if a node could not hold its ranks' walkers, once each has `more` of them."""
        ensembles, spans = self.run.ensembles, [chunk.span for chunk in self.local.chunks] + more
        walkers = sum(len(span) * ensembles[span.key].bytes_of(span.begin) for span in spans)
        shared = [ensembles[key].shared_bytes for key in {span.key for span in spans}]
        require_memory(self._world, walkers, shared)

    def add(self, keys: Iterable[Key]) -> None:
        """Partition ensembles of the run among the ranks, as walkers that have not started."""
        ensembles, world = self.run.ensembles, self._world

        def shares() -> list[list[Span]]:
            remaining = [
                (Span(key, begin, end), ensembles[key].plan.samples)
                for key in sorted(keys)
                for begin, end in ensembles[key].ranges
            ]
            return list(map(contiguous, partition(self._items(remaining), [1.0] * world.size)))

        share = world.scatter(shares() if world.is_root else [])
        alike = [part for span in share for part in span.alike(ensembles[span.key])]
        self._require_memory(alike)
        self.local.chunks += [Walkers.blank(ensembles[s.key], s) for s in self._chunks_of(share)]

    def share_left(self) -> float:
        """Return the share of the walkers' work that is still to do. Only the root learns it."""
        whole = left = 0.0
        for chunk in self.local.chunks:
            ensemble = self.run.ensembles[chunk.span.key]
            cost = ensemble.plan.cost_per_sample(self.run.study, ensemble.case) * len(chunk.span)
            whole += cost * ensemble.plan.samples
            left += cost * (ensemble.plan.samples - chunk.samples.mean())
        shares = self._world.gather((whole, left))
        total = sum(whole for whole, _ in shares)
        return sum(left for _, left in shares) / total if total else 0.0

    def remaining(self, lengths: Mapping[Key, int]) -> list[WorkItem]:
        """Return this rank's walkers that have fewer samples than their ensemble's length."""
        left = [(c.span, (lengths[c.span.key] - c.samples).mean()) for c in self.local.chunks]
        return self._items((span, samples) for span, samples in left if samples > 0)

    def balance(self, lengths: Mapping[Key, int], speed: float | None) -> float:
        """Move unfinished walkers so that ranks finish together, and return the work left.

        `speed` is this rank's, in load a second, if it has been measured.
        """
        world = self._world
        reports = world.gather((_condensed(self.remaining(lengths)), speed))
        held = [items for items, _ in reports]
        work, orders = sum(item.work for items in held for item in items), None
        if work and world.size > 1:
            measured = sorted(speed for _, speed in reports if speed) or [1.0]
            usual = measured[len(measured) // 2]
            orders = _orders(held, [speed or usual for _, speed in reports])
        work, is_moving = world.broadcast((work, orders is not None))
        if is_moving:
            own = world.scatter(orders or [])
            try:
                self._require_memory([span for span, _ in own.receiving])
            except InputError:
                return work  # uneven is better than killed
            self._move(own)
        return work

    def _move(self, orders: _Orders) -> None:
        """Send and receive walkers as this rank's orders say."""
        if not any(orders):
            return
        chunks = sorted(self.local.chunks, key=lambda chunk: chunk.span)
        starts = [(chunk.span.key, chunk.span.begin) for chunk in chunks]
        ranks = {self._world.rank, *(rank for _, rank in orders.sending)}
        messages = {rank: LocalState() for rank in ranks}
        unfinished, totals = set(), self.local.totals
        for span, rank in orders.sending:
            first = bisect_right(starts, (span.key, span.begin)) - 1
            for position in range(first, bisect_right(starts, (span.key, span.end - 1))):
                unfinished.add(position)
                held = chunks[position].span
                shared = Span(span.key, max(span.begin, held.begin), min(span.end, held.end))
                messages[rank].chunks.append(chunks[position].part(shared))
        finished = [chunk for position, chunk in enumerate(chunks) if position not in unfinished]
        del chunks
        self.local = LocalState(finished)
        # Totals stay only where some of their walkers do.
        own = messages.pop(self._world.rank)
        for state in (self.local, own, *messages.values()):
            keys = {chunk.span.key for chunk in state.chunks} & totals.keys()
            state.totals = {key: totals.pop(key) for key in keys}
        senders = sorted({rank for _, rank in orders.receiving})
        for message in self._world.exchange(messages, senders):
            own.absorb(message)
        own.chunks = self._joined(own.chunks)
        self.local.absorb(own)

    def _joined(self, chunks: list[Walkers]) -> list[Walkers]:
        """Join neighbours, or many moves would leave ever smaller chunks. This empties `chunks`."""
        chunks.sort(key=lambda chunk: chunk.span, reverse=True)
        joined = []
        for span in self._chunks_of(chunk.span for chunk in chunks):
            inside = []
            while chunks and chunks[-1].span.key == span.key and chunks[-1].span.end <= span.end:
                inside.append(chunks.pop())
            joined.append(Walkers.joined(inside))
        return joined

    def all_partial_sums(
        self, wanted_below: Callable[[Key], int] = lambda key: 0, keys: set[Key] | None = None
    ) -> Iterator[tuple[Key, PartialSums]]:
        """Add up each ensemble's sums over the ranks, and yield them on one of those ranks.

        Every rank must draw all that it is given. `wanted_below` says for each ensemble how many
        walkers come with their own records, and `keys` selects some of the ensembles.
        """
        ensembles = self.run.ensembles
        shares = self.local.all_partial_sums(ensembles if keys is None else keys, wanted_below)
        return merged(
            self._world, shares, lambda key, sums: sums.walkers == ensembles[key].realizations
        )


# A speed is measured over no fewer seconds than this, and no shorter wait is worth a move.
_SHORTEST_TIME = 0.05
# Nor is a wait below this share of the time so far. Balancing may itself take no greater share.
_NEGLIGIBLE = 0.02
# After so many seconds of work, it pays to stop and compile a kernel of a better width.
_WORTH_COMPILING = 300.0


class Walking:
    """Advances the ensembles on all ranks, with checkpoints, until they finish or must stop.

    Every rank makes one and calls `run`. `save` is None if there is no file.

    The first partition takes the ranks to be equally fast. Each measures its speed as it works,
    and when one runs out of work while another has much left, the rest is partitioned by those
    speeds. So no rank waits for a slow one, and ranks that finish together move nothing.
    """

    def __init__(
        self, workload: Workload, world: World, control: Control, save: Callable[[], None] | None
    ) -> None:
        self._workload, self._world, self._control, self._save = workload, world, control, save
        self._study, self._ensembles = workload.run.study, workload.run.ensembles
        self._kernels = Kernels[Program](world, control)
        self._speed: float | None = None  # this rank's, in load a second
        self._balancing_time = 0.0  # of the latest attempt, in seconds
        self.share_done = 0.0  # of the whole run, by this job

    def run(self) -> bool:
        """Advance the ensembles, and say whether all are finished.

        With `target_error`, rounds of work alternate with checks of the error. Without it, there
        is one round.
        """
        study = self._study
        lengths = {key: ensemble.plan.samples for key, ensemble in self._ensembles.items()}
        # The ensembles whose lengths an error check may still raise.
        unsettled = set(lengths) if study.target_error else set()
        stop = False
        while True:
            if unsettled:
                later = self._next_lengths(unsettled)
                lengths |= {key: length for key, (length, _) in later.items()}
                unsettled = {key for key, (length, fewest) in later.items() if fewest < length}
            left = self._balance(lengths)
            if not left or stop:
                return not left
            decision = self._round(lengths, left)
            if not decision.finished:
                return False
            stop = decision.stop

    def _balance(self, lengths: Mapping[Key, int]) -> float:
        """Balance the ranks, note how long that took, and return the work that is left."""
        self._world.barrier()
        began = time.monotonic()
        left = self._workload.balance(lengths, self._speed)
        self._balancing_time = time.monotonic() - began
        return left

    def _next_lengths(self, keys: set[Key]) -> dict[Key, tuple[int, int]]:
        """Return each ensemble's next length in samples, and the fewest that a walker has."""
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
            busy = next(slices, "exhausted") is None
            if busy:
                seconds += time.monotonic() - now
            seconds_left = seconds * (work / runner.work_done - 1) if runner.work_done else 0.0
            has_spare = busy and self._is_worth_balancing(seconds, seconds_left, now - began)
            due = self._save and control.since_save > self._study.checkpoint_every
            decision = control.poll(busy, bool(due), runner.work_done, has_spare)
            if decision is None:
                continue
            yield decision
            if decision.finished or decision.stop:
                break
            if decision.save and self._save:
                self._save()
            if decision.rebalance:
                break
        load = _load_of(items) - _load_of(workload.remaining(lengths))
        if seconds > _SHORTEST_TIME and load > 0:
            self._speed = load / seconds

    def _is_worth_balancing(self, since_last: float, left: float, elapsed: float) -> bool:
        """Say whether this rank has enough work left to offer some to an idle one.

        All arguments are in seconds: this rank's work since the last attempt, its work ahead,
        and the time since the round began.
        """
        least = max(_SHORTEST_TIME, _NEGLIGIBLE * elapsed, 2 * self._balancing_time)
        return left > least and since_last > max(least, self._balancing_time / _NEGLIGIBLE)
