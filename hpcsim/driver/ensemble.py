"""A run's walkers, spread over the ranks. Each rank makes, restores and reduces its own."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby

from hpcsim.driver.memory import require_memory
from hpcsim.driver.post import Post
from hpcsim.driver.ranks import World
from hpcsim.runs import Run
from hpcsim.walkers.holdings import Holdings
from hpcsim.walkers.kernel.variant import NARROW
from hpcsim.walkers.partition import Lot, partition
from hpcsim.walkers.runner import kind_of
from hpcsim.walkers.state import Span, Walkers
from hpcsim.walkers.totals import Harvest
from hpcsim.walkers.walk import Key

# Walkers change ranks only if that shortens the work by this factor.
_WORTH_MOVING = 1.1


def _stretches(spans: Iterable[Span]) -> list[Span]:
    """Spans that follow each other, as one."""
    joined: list[Span] = []
    for span in sorted(spans):
        if joined and (joined[-1].key, joined[-1].end) == (span.key, span.begin):
            span = replace(span, begin=joined.pop().begin)
        joined.append(span)
    return joined


def _load(lots: list[Lot]) -> float:
    """The time that one rank takes over these."""
    kinds = groupby(sorted(lots, key=lambda lot: lot.kind), lambda lot: lot.kind)
    return sum(
        max(sum(lot.cost * len(lot.span) for lot in alike) / NARROW, *(lot.cost for lot in alike))
        for alike in (list(group) for _, group in kinds)
    )


class Ensemble:
    """Every method is called on all ranks."""

    def __init__(self, run: Run, world: World, post: Post) -> None:
        self.run, self._world, self._post = run, world, post
        self.holdings = Holdings()

    def _lots(self, remaining: Iterable[tuple[Span, float]]) -> list[Lot]:
        """From spans, each with the samples that its walkers have left to take."""
        study, lots = self.run.study, []
        for span, samples in remaining:
            walk = self.run.walks[span.key]
            kind = kind_of(study, walk, span.begin)
            cost = samples * walk.plan.cost_per_sample(study, walk.case)
            lots.append(Lot(span, cost, walk.bytes_of(span.begin), kind, NARROW if kind[-1] else 1))
        return lots

    def _pieces_of(self, spans: Iterable[Span]) -> list[Span]:
        walks = self.run.walks
        return [piece for span in _stretches(spans) for piece in span.pieces(walks[span.key])]

    def _require_memory(self, spans: list[Span]) -> None:
        walks = self.run.walks
        walkers = sum(len(span) * walks[span.key].bytes_of(span.begin) for span in spans)
        shared = [walks[key].shared_bytes for key in {span.key for span in spans}]
        require_memory(self._world, walkers, shared)

    def add(self, keys: Iterable[Key]) -> None:
        """Deal out walks of the run, as walkers that have not started."""
        walks, world = self.run.walks, self._world

        def deal() -> list[list[Span]]:
            remaining = [
                (Span(key, begin, end), walks[key].plan.samples)
                for key in sorted(keys)
                for begin, end in walks[key].stretches
            ]
            return [_stretches(share) for share in partition(self._lots(remaining), world.size)]

        share = world.scatter(deal() if world.is_root else [])
        alike = [part for span in share for part in span.alike(walks[span.key])]
        self._require_memory([piece.span for piece in self.holdings.pieces] + alike)
        self.holdings.pieces += [Walkers.blank(walks[s.key], s) for s in self._pieces_of(share)]

    def share_left(self) -> float:
        """Of the work up to every walk's whole duration. Known to the root."""
        whole = left = 0.0
        for piece in self.holdings.pieces:
            walk = self.run.walks[piece.span.key]
            cost = walk.plan.cost_per_sample(self.run.study, walk.case) * len(piece.span)
            whole += cost * walk.plan.samples
            left += cost * (walk.plan.samples - piece.samples.mean())
        shares = self._world.gather((whole, left))
        return sum(left for _, left in shares) / (sum(whole for whole, _ in shares) or 1)

    def balance(self, goals: Mapping[Key, int]) -> float:
        """Move unfinished walkers so that ranks finish together. Gives the work that is left."""
        world = self._world
        left = [(p.span, (goals[p.span.key] - p.samples).mean()) for p in self.holdings.pieces]
        held = world.gather(self._lots((span, samples) for span, samples in left if samples > 0))
        work = world.broadcast(sum(lot.cost * len(lot.span) for lots in held for lot in lots))
        if work and world.size > 1:
            orders = world.scatter(self._orders(held) if world.is_root else [])
            self._move(*orders)
        return work

    @staticmethod
    def _orders(held: list[list[Lot]]) -> list[tuple[list[tuple[Span, int]], list[int]]]:
        """For each rank: its unfinished spans with their new ranks, and those that send to it."""
        loads = list(map(_load, held))
        stay: list[tuple[list[tuple[Span, int]], list[int]]] = [([], []) for _ in held]
        if max(loads) < _WORTH_MOVING * sum(loads) / len(loads):
            return stay
        owned = sorted(
            ((lot, rank) for rank, lots in enumerate(held) for lot in lots), key=lambda o: o[0].span
        )
        starts = [(lot.span.key, lot.span.begin) for lot, _ in owned]
        parts: list[list[tuple[Span, int]]] = [[] for _ in held]
        senders: list[set[int]] = [set() for _ in held]
        dealt: list[list[Lot]] = [[] for _ in held]
        for rank, share in enumerate(partition([lot for lot, _ in owned], len(held))):
            for span in share:
                lot, owner = owned[bisect_right(starts, (span.key, span.begin)) - 1]
                parts[owner].append((span, rank))
                senders[rank].add(owner)
                dealt[rank].append(replace(lot, span=span))
        if max(loads) < _WORTH_MOVING * max(map(_load, dealt)):
            return stay
        return [(parts[rank], sorted(senders[rank] - {rank})) for rank in range(len(held))]

    def _move(self, parts: list[tuple[Span, int]], senders: list[int]) -> None:
        if not (parts or senders):
            return
        pieces = sorted(self.holdings.pieces, key=lambda piece: piece.span)
        starts = [(piece.span.key, piece.span.begin) for piece in pieces]
        parcels = {rank: Holdings() for rank in {self._world.rank, *(rank for _, rank in parts)}}
        dealt, totals = set(), self.holdings.totals
        for span, rank in parts:
            dealt.add(position := bisect_right(starts, (span.key, span.begin)) - 1)
            parcels[rank].pieces.append(pieces[position].part(span))
        self.holdings = own = parcels.pop(self._world.rank)
        own.pieces += [piece for position, piece in enumerate(pieces) if position not in dealt]
        del pieces
        # Totals stay only where some of their walkers do.
        for parcel in (own, *parcels.values()):
            keys = {piece.span.key for piece in parcel.pieces} & totals.keys()
            parcel.totals = {key: totals.pop(key) for key in keys}
        for parcel in self._post.exchange(parcels, senders):
            own.absorb(parcel)
        # Join what has come together again, or many rounds would leave only crumbs.
        mine, own.pieces = own.pieces, []
        mine.sort(key=lambda piece: piece.span, reverse=True)
        for span in self._pieces_of(piece.span for piece in mine):
            inside = []
            while mine and mine[-1].span.key == span.key and mine[-1].span.end <= span.end:
                inside.append(mine.pop())
            self.holdings.pieces.append(Walkers.joined(inside))

    def harvests(
        self, wanted_below: Callable[[Key], int] = lambda key: 0, keys: set[Key] | None = None
    ) -> Iterator[tuple[Key, Harvest]]:
        """The whole harvest of each walk, on one of the ranks. Every rank must take all of its."""
        walks = self.run.walks
        shares = self.holdings.harvests(walks if keys is None else keys, wanted_below)
        return self._post.merged(
            shares, lambda key, harvest: harvest.walkers == walks[key].realizations
        )
