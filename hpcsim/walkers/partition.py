"""Deals walkers to ranks so that all finish together."""

import numpy as np

from hpcsim.physics import Array
from hpcsim.walkers.kernel.variant import NARROW
from hpcsim.walkers.state import Integers


def _deal(
    groups: list[tuple[Integers, Array, Array]], limit: float, ranks: int
) -> list[list[Integers]] | None:
    """Fill rank after rank up to `limit`; None if the ranks run out."""
    hands: list[list[Integers]] = [[]]
    room = limit
    for rows, costs, running in groups:
        first = 0
        while first < len(rows):
            # A tile takes as long as its costliest walker, however many of its lanes are empty.
            if costs[first] > room:
                if len(hands) == ranks:
                    return None
                hands.append([])
                room = limit
            end = int(np.searchsorted(running, running[first] + room * NARROW, side="right")) - 1
            hands[-1].append(rows[first:end])
            room -= max(costs[first], (running[end] - running[first]) / NARROW)
            first = end
    return hands


def partition(costs: Array, kinds: Integers, ranks: int) -> list[Integers]:
    """The rows for each rank. Only rows of one kind share a tile. Finished ones are left out."""
    groups = []
    for kind in sorted(set(kinds[costs > 0].tolist())):
        rows = np.flatnonzero((kinds == kind) & (costs > 0))
        rows = rows[np.argsort(-costs[rows], kind="stable")]
        groups.append((rows, costs[rows], np.concatenate([[0], np.cumsum(costs[rows])])))
    low, high = costs.max(), 2 * costs.sum()
    hands = _deal(groups, high, ranks)
    while high > low * 1.0005:
        middle = np.sqrt(low * high)
        if (attempt := _deal(groups, middle, ranks)) is None:
            low = middle
        else:
            high, hands = middle, attempt
    assert hands is not None
    hands += [[] for _ in range(ranks - len(hands))]
    return [np.sort(np.concatenate([np.empty(0, np.int64), *hand])) for hand in hands]
