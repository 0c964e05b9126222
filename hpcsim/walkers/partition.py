"""Deals walkers to ranks so that all finish together."""

import math
from dataclasses import dataclass
from typing import Any

from hpcsim.walkers.kernel.variant import NARROW
from hpcsim.walkers.state import Span

# A rank may hold this many bytes of walkers, or twice the mean if that is more.
_MODEST_BYTES = 64e6


@dataclass(frozen=True)
class Lot:
    """Walkers that are alike. Only those of one `kind` share a tile."""

    span: Span
    cost: float  # of each
    bytes: int  # of each
    kind: Any  # anything that can be sorted
    grain: int = 1  # it is best cut at multiples of this


def _deal(lots: list[Lot], limit: float, space: float, ranks: int) -> list[list[Span]] | None:
    """Fill rank after rank up to `limit` and `space`; None if the ranks run out."""
    shares: list[list[Span]] = [[]]
    used = filled = 0.0
    kind, began, longest = None, 0.0, 0.0
    for lot in lots:
        begin = lot.span.begin
        while begin < lot.span.end:
            if lot.kind != kind:
                # A tile takes as long as its costliest walker, however many lanes are empty.
                used = began = max(used, began + longest)
                kind, longest = lot.kind, lot.cost
            room = (space - filled) / lot.bytes
            if lot.cost:
                room = min(room, (limit - used) * NARROW / lot.cost * (1 + 1e-9))
            end = begin + int(room)
            end = lot.span.end if end >= lot.span.end else end - end % lot.grain
            if end <= begin or began + longest > limit:
                if len(shares) == ranks:
                    return None
                shares.append([])
                kind, used, filled, began, longest = None, 0.0, 0.0, 0.0, 0.0
                continue
            shares[-1].append(Span(lot.span.key, begin, end))
            used += (end - begin) * lot.cost / NARROW
            filled += (end - begin) * lot.bytes
            begin = end
    return shares


def partition(lots: list[Lot], ranks: int) -> list[list[Span]]:
    """The spans for each rank."""
    if ranks == 1 or not lots:
        return [[lot.span for lot in lots], *([] for _ in range(ranks - 1))]
    lots = sorted(lots, key=lambda lot: (lot.kind, -lot.cost, lot.span))
    space = max(
        2 * sum(len(lot.span) * lot.bytes for lot in lots) / ranks,
        2 * max(lot.grain * lot.bytes for lot in lots),
        _MODEST_BYTES,
    )
    low = max(lot.cost for lot in lots)
    high = 2 * sum((len(lot.span) + NARROW) * lot.cost for lot in lots)
    shares = _deal(lots, high, space, ranks)
    while high > low * 1.0005:
        middle = math.sqrt(low * high)
        if (attempt := _deal(lots, middle, space, ranks)) is None:
            low = middle
        else:
            high, shares = middle, attempt
    assert shares is not None
    return shares + [[] for _ in range(ranks - len(shares))]
