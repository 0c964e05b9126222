"""Moves more data than one rank could hold: sums by key, and streams to and from the root.

All ranks call the same functions in the same order.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, Protocol, Self, TypeVar

from hpcsim.driver.post import WINDOW
from hpcsim.driver.ranks import World


class Addable(Protocol):
    def __add__(self, other: Any, /) -> Self: ...


K = TypeVar("K")
T = TypeVar("T")
R = TypeVar("R")
V = TypeVar("V", bound=Addable)


def merged(
    world: World, shares: Iterable[tuple[K, V]], is_whole: Callable[[K, V], bool]
) -> Iterator[tuple[K, V]]:
    """Add up the ranks' shares by key. Each sum is yielded on the rank where it becomes whole.

    What is not yet whole climbs a binary tree, in which the fewest additions follow each other.
    Neighbouring ranks hold the same ensembles, so little climbs far.
    """
    pending: dict[K, V] = {}

    def take(items: Iterable[tuple[K, V]]) -> Iterator[tuple[K, V]]:
        for key, value in items:
            pending[key] = pending[key] + value if key in pending else value
            if is_whole(key, pending[key]):
                yield key, pending.pop(key)

    yield from take(shares)
    rank, step = world.rank, 1
    while step < world.size:
        if rank % (2 * step):
            world.send([(rank - step, list(pending.items()))])
            return
        if rank + step < world.size:
            yield from take(*world.receive([rank + step]))
        step *= 2
    assert not pending, "some walkers are on no rank"


def _from_children(world: World) -> Iterator[Any]:
    """Yield the items of a rank's children as they come, until each has sent None."""
    sending = list(world.children)
    while sending:
        arrived = world.receive_any(sending)
        for child in sorted(arrived):
            if arrived[child] is None:
                sending.remove(child)
            else:
                yield arrived.pop(child)


def to_root(
    world: World,
    items: Iterable[T],
    bundled: Callable[[Iterable[T]], Iterator[T]],
    use: Callable[[Iterator[T]], R],
) -> R:
    """Give the root every rank's items to `use`, in any order. All get its value or its error.

    The items climb the tree of ranks, and each rank passes them through `bundled`, which makes
    few items out of many small ones. So the root's work depends on their size, and not on the
    number of ranks. No rank holds more than a few items of others at a time.
    """
    arriving = _from_children(world)
    stream = bundled(chain(items, arriving))
    if world.parent is not None:
        for item in chain(stream, [None]):
            world.send([(world.parent, item)])

    def collect() -> R:
        try:
            return use(stream)
        finally:
            deque(arriving, maxlen=0)  # after an error, the others still wait to send

    return world.on_root(collect)


def from_root(
    world: World, batches: Iterable[list[tuple[int, T]]], take: Callable[[T], None]
) -> None:
    """Give each item to its rank to `take`. If the root fails to make a batch, all get its error.

    Only the root draws from `batches`. It goes on to the next while earlier ones are on their way.
    """
    if not world.is_root:
        while (item := world.receive([0])[0]) is not None:
            take(item)

    def serve() -> None:
        try:
            for batch in batches:
                world.send(((rank, item) for rank, item in batch if rank), but_for=WINDOW)
                for rank, item in batch:
                    if rank == 0:
                        take(item)
        finally:
            world.send((rank, None) for rank in range(1, world.size))

    world.on_root(serve)
