"""The ranks of a run, and the messages between them. This is the one module that starts MPI.

It has three layers. `_Post` carries messages between two ranks. `World` builds on it what all
ranks do together, which passes up or down a tree with rank 0 at its root. So a rank deals with
only a few others, and a step takes a time that grows as the logarithm of their number. `merged`,
`to_root` and `from_root` move more data than one rank could hold. All ranks call the functions
of the upper two layers in the same order.

A rank that waits inside MPI spins, and starves the others where cores are shared. So nothing
here blocks: a rank polls, and sleeps the longer the longer it has waited. But some libraries
move only about 100 kB of a message for each poll of its sender and receiver. So a large message
is first offered, and once the offer is taken, both ends poll quickly for as long as it should
need. Offers also bound the receiver's memory, since a large message stays with its sender until
then.
"""

import pickle
import sys
import time
import traceback
import zlib
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain, cycle, pairwise
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from hpcsim.driver.launcher import is_spent, launched, would_abort
from hpcsim.errors import HpcsimError, InputError

# A message of up to so many bytes is sent without an offer.
_SMALL = 2**15
# A rank takes no further offer while so many bytes are on their way to it.
_WINDOW = 2**24
# MPI counts in 32 bits, so a larger array goes in pieces.
_LARGEST_PIECE = 2**30
# A transfer is polled quickly for as long as it would take at this rate, in bytes a second.
_SLOW_RATE = 50e6
# The tags of a small message and of an offer. The body of each offer has a tag of its own.
_WHOLE, _OFFER, _BODY_TAGS = 0, 1, range(2, 2**15)


def pause(since: float) -> None:
    """Sleep for a small part of the time waited so far: brief waits stay brief, long ones idle."""
    time.sleep(min(0.02, 5e-5 + 0.1 * max(time.monotonic() - since, 0.0)))


def _wait_until(ready: Callable[[], object]) -> None:
    since = time.monotonic()
    while not ready():
        pause(since)


def _pack(value: Any) -> list[Any]:
    """Turn a value into the buffers of a message: its pickle, then its large arrays, uncopied."""
    arrays = []

    def is_kept_inside(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes <= _SMALL:
            return True
        arrays.append(buffer.raw())
        return False

    return [pickle.dumps(value, protocol=5, buffer_callback=is_kept_inside), *arrays]


def _unpack(buffers: list[Any]) -> Any:
    return pickle.loads(buffers[0], buffers=buffers[1:])


@dataclass
class _Transfer:
    """One end of a message that is on its way."""

    rank: int  # at the other end
    buffers: list[Any]
    requests: list[Any]
    offered_tag: int | None = None  # of the body, until the offer is taken
    due: float = 0.0  # the monotonic time up to which it is polled quickly

    @property
    def size(self) -> int:
        return sum(map(len, self.buffers))

    def start_body(self, start: Callable[[Any, int, int], Any], tag: int) -> None:
        """Start to move the buffers, with `start` being the communicator's Isend or Irecv."""
        self.requests = [
            start(memoryview(buffer)[begin : begin + _LARGEST_PIECE], self.rank, tag)
            for buffer in self.buffers
            for begin in range(0, len(buffer), _LARGEST_PIECE)
        ]
        self.due = time.monotonic() + self.size / _SLOW_RATE


@cache
def _attribute_key() -> int:
    """Return the key under which a communicator keeps its private duplicate."""
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def _private_duplicate(comm: Any) -> Any:
    """Return a communicator that keeps our messages apart from those of a user's program.

    MPI has room for few, so it is made once, and freed with the original.
    """
    if (duplicate := comm.Get_attr(_attribute_key())) is None:
        duplicate, request = comm.Idup()
        _wait_until(request.Test)
        comm.Set_attr(_attribute_key(), duplicate)
    return duplicate


class _Post:
    """Sends and receives packed messages, many at once. All ranks of `comm` make one together.

    Those from one rank to another arrive in the order of sending.
    """

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._comm, self._status = _private_duplicate(comm), MPI.Status()
        self._are_done = MPI.Request.Testall
        self._sending: list[_Transfer] = []
        self._tags = cycle(_BODY_TAGS)

    def send(self, buffers: list[Any], rank: int) -> None:
        """Start to send. The arrays in the message must not change before `finish_sending`."""
        transfer = _Transfer(rank, buffers, [])
        if transfer.size <= _SMALL:
            request = self._comm.Isend(buffers[0], rank, _WHOLE)
        else:
            transfer.offered_tag = next(self._tags)
            offer = np.array([transfer.offered_tag, *map(len, buffers)], np.int64)
            # A synchronous send completes only when the other rank has taken it.
            request = self._comm.Issend(offer.tobytes(), rank, _OFFER)
        transfer.requests.append(request)
        self._sending.append(transfer)

    def finish_sending(self, but_for: int = 0) -> None:
        """Wait until all messages have left, but for so many bytes."""
        since = time.monotonic()
        while True:
            if self._advance_sending():
                since = time.monotonic()
            if sum(max(transfer.size, _SMALL) for transfer in self._sending) <= but_for:
                return
            self._pause(since)

    def receive(self, ranks: Collection[int]) -> dict[int, list[Any]]:
        """Wait for a message from any of `ranks`, and give the next of each that has one ready."""
        since, size = time.monotonic(), 0
        arriving: dict[int, _Transfer] = {}
        while True:
            self._advance_sending()
            self._comm.Iprobe()  # a first probe may only fetch what has come, and not report it
            for rank in ranks:
                if size < _WINDOW and rank not in arriving and (transfer := self._take(rank)):
                    arriving[rank], since = transfer, time.monotonic()
                    size += transfer.size
            if arriving and all(self._are_done(each.requests) for each in arriving.values()):
                return {rank: transfer.buffers for rank, transfer in arriving.items()}
            self._pause(since, arriving.values())

    def _take(self, rank: int) -> _Transfer | None:
        """Start to receive the next message of `rank`, if there is one."""
        if (message := self._comm.Improbe(rank, status=self._status)) is None:
            return None
        content = bytearray(self._status.Get_count())
        request = message.Irecv(content)
        if self._status.Get_tag() == _WHOLE:
            return _Transfer(rank, [content], [request])
        _wait_until(request.Test)
        tag, *sizes = np.frombuffer(content, np.int64).tolist()
        transfer = _Transfer(rank, [np.empty(size, np.uint8) for size in sizes], [])
        transfer.start_body(self._comm.Irecv, tag)
        return transfer

    def _advance_sending(self) -> bool:
        """Send the bodies of offers that were taken, and say whether any message has left."""
        unfinished = []
        for transfer in self._sending:
            if transfer.offered_tag is not None and self._are_done(transfer.requests):
                transfer.start_body(self._comm.Isend, transfer.offered_tag)
                transfer.offered_tag = None
            if transfer.offered_tag is not None or not self._are_done(transfer.requests):
                unfinished.append(transfer)
        has_any_left = len(unfinished) < len(self._sending)
        self._sending = unfinished
        return has_any_left

    def _pause(self, since: float, arriving: Iterable[_Transfer] = ()) -> None:
        """Sleep between polls, but only briefly while the body of a message is under way."""
        pause(max([since, *(transfer.due for transfer in chain(self._sending, arriving))]))


T = TypeVar("T")

# The most children that a rank has in the tree. With 8, it has four levels on 4,096 ranks.
_BRANCHES = 8


def place_in_tree(rank: int, size: int) -> tuple[int | None, list[range]]:
    """Return a rank's parent in the tree of ranks, and its branches.

    A branch is a run of consecutive ranks, which its first one leads. The root has no parent.
    """
    parent, own = None, range(size)
    while True:
        below = own[1:]
        count = min(len(below), _BRANCHES)
        cuts = [len(below) * n // count for n in range(count + 1)] if below else []
        branches = [below[begin:end] for begin, end in pairwise(cuts)]
        if own[0] == rank:
            return parent, branches
        parent, own = own[0], next(branch for branch in branches if rank in branch)


def _have_same_value(comm: Any, value: int) -> bool:
    """Say whether all ranks have passed the same integer."""
    from mpi4py import MPI

    own, largest = np.array([value, -value]), np.zeros(2, int)
    _wait_until(comm.Iallreduce(own, largest, MPI.MAX).Test)
    return bool(largest[0] == -largest[1])


class PendingSum:
    """A sum over ranks that completes in the background."""

    def __init__(self, comm: Any, values: Sequence[float]) -> None:
        self._values = np.array(values, dtype=float)
        self.total = self._values.copy()
        self._request = None if comm is None else comm.Iallreduce(self._values, self.total)

    def ready(self) -> bool:
        return self._request is None or bool(self._request.Test())


class World:
    """The ranks that work on one run: those of an MPI communicator, or one process without MPI."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0
        self.parent, self._branches = place_in_tree(self.rank, self.size)
        self.children = [branch[0] for branch in self._branches]

    @classmethod
    def from_launcher(cls) -> "World":
        """Return the ranks of this launch, and start MPI if there are several.

        It refuses a launcher from another MPI, which would abort or leave every rank on its own.
        """
        launcher, expected, rank = launched()
        if expected == 1:
            return cls()
        if is_spent():
            raise InputError(
                "an earlier command has used up this launch, and MPI can start only once in it. "
                "Give each command an mpirun or srun of its own."
            )
        import mpi4py

        # With no sign of other ranks, the variables may be left over from some outer launch.
        maybe_alone = expected is None and rank == 0
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError):
            if maybe_alone:
                return cls()
            raise InputError(
                f"the launcher, {launcher}, started several ranks, but mpi4py finds no MPI "
                "library. Load the cluster's MPI module, or on a laptop 'pip install mpich'."
            ) from None
        library = MPI.get_vendor()[0]
        mismatch = InputError(
            f"the launcher, {launcher}, does not match the library that mpi4py loads, {library}. "
            "Use the mpirun that came with that library, or 'srun --mpi=pmi2' for MPICH and "
            "'srun --mpi=pmix' for Open MPI. On a cluster, 'pip uninstall mpich' lets mpi4py use "
            "the site's MPI."
        )
        if would_abort(library):
            if maybe_alone:
                return cls()
            raise mismatch
        if not MPI.Is_initialized():
            MPI.Init()
        if MPI.COMM_WORLD.Get_size() == 1 and not maybe_alone:
            raise mismatch
        # Ranks that were given different commands, as in a task farm, are separate runs.
        command = zlib.crc32(repr(sys.argv[1:]).encode()) >> 1
        if _have_same_value(MPI.COMM_WORLD, command):
            return cls(MPI.COMM_WORLD)  # ranks spin in a split, so it is not made without need
        return cls(MPI.COMM_WORLD.Split(command))

    @property
    def library(self) -> str:
        """The name and version of the MPI library."""
        if self.comm is None:
            return "none"
        from mpi4py import MPI

        vendor, version = MPI.get_vendor()
        return f"{vendor} {'.'.join(map(str, version))}"

    @property
    def own_comm(self) -> Any:
        """The communicator of this rank alone."""
        from mpi4py import MPI

        return MPI.COMM_SELF

    def start_sum(self, values: Sequence[float]) -> PendingSum:
        """Start to add up the ranks' values, element by element, without waiting for the sum."""
        return PendingSum(self.comm if self.size > 1 else None, values)

    @cached_property
    def _post(self) -> _Post:
        return _Post(self.comm)

    def send(self, messages: Iterable[tuple[int, Any]], but_for: int = 0) -> None:
        """Send each value to its rank, and wait until they have left, but for so many bytes."""
        if self.size > 1:
            for rank, value in messages:
                self._post.send(_pack(value), rank)
            self._post.finish_sending(but_for)

    def receive_any(self, ranks: Sequence[int]) -> dict[int, Any]:
        """Wait for a value from any of `ranks`, and give the next of each that has one ready."""
        return {rank: _unpack(buffers) for rank, buffers in self._post.receive(ranks).items()}

    def receive(self, ranks: Sequence[int]) -> list[Any]:
        """Wait for the next value of each of `ranks`, and return them in that order."""
        received: dict[int, Any] = {}
        while missing := [rank for rank in ranks if rank not in received]:
            received |= self.receive_any(missing)
        return [received[rank] for rank in ranks]

    def exchange(self, messages: dict[int, T], senders: Sequence[int]) -> list[T]:
        """Send each message to its rank, and receive one from each of `senders`."""
        for rank, value in messages.items():
            self._post.send(_pack(value), rank)
        received = self.receive(senders)
        self.send([])  # waits until the messages above have left
        return received

    def _reduced(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Combine the values of this rank and those below it, in the order of the ranks."""
        for other in self.receive(self.children):
            value = combine(value, other)
        self.send([] if self.parent is None else [(self.parent, value)])
        return value

    def broadcast(self, value: T) -> T:
        """Give every rank the root's value."""
        if self.size == 1:
            return value
        if self.parent is None:
            buffers = _pack(value)
        else:
            buffers = self._post.receive([self.parent])[self.parent]
        for child in self.children:
            self._post.send(buffers, child)
        self._post.finish_sending()
        return value if self.is_root else _unpack(buffers)

    def scatter(self, values: Sequence[T]) -> T:
        """Give each rank its entry of `values`, which the root has and is empty elsewhere."""
        if self.parent is not None:
            (values,) = self.receive([self.parent])
        self.send(
            (branch[0], values[branch.start - self.rank : branch.stop - self.rank])
            for branch in self._branches
        )
        return values[0]

    def gather(self, value: T) -> list[T]:
        """Return a list of every rank's value on the root, and an empty list elsewhere."""
        values = self._reduced([value], lambda first, second: first + second)
        return values if self.is_root else []

    def all_gather(self, value: T) -> list[T]:
        """Give every rank the list of every rank's value."""
        return self.broadcast(self.gather(value))

    def first(self, value: T | None) -> T | None:
        """Give every rank the value of the lowest rank that has one."""
        return self.broadcast(
            self._reduced(value, lambda first, second: second if first is None else first)
        )

    def barrier(self) -> None:
        """Wait until all ranks are here."""
        self.first(None)

    def everywhere(self, action: Callable[[], T]) -> T:
        """Run `action` on each rank. If it is refused on any, all raise that error."""
        error = None
        try:
            value = action()
        except HpcsimError as refusal:
            error = refusal
        if (error := self.first(error)) is not None:
            raise error
        return value

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on the root, and give every rank its value or its error."""
        outcome: Any = None
        if self.is_root:
            try:
                outcome = action()
            except HpcsimError as refusal:
                outcome = refusal
        outcome = self.broadcast(outcome)
        if isinstance(outcome, HpcsimError):
            raise outcome
        return outcome

    @contextmanager
    def abort_on_crash(self) -> Iterator[None]:
        """End all ranks if one fails unexpectedly: the rest would wait for it for ever."""
        try:
            yield
        except HpcsimError:
            raise
        except Exception:
            if self.size == 1:
                raise
            print(
                f"Rank {self.rank} failed:\n{traceback.format_exc()}", file=sys.stderr, flush=True
            )
            time.sleep(0.2)  # the launcher drops output that is still on its way
            from mpi4py import MPI

            # Aborting any other communicator may leave the launcher to pick the exit status.
            MPI.COMM_WORLD.Abort(1)


class _Addable(Protocol):
    """A value that can be added to another of its kind."""

    def __add__(self, other: Any, /) -> Self: ...


K = TypeVar("K")
R = TypeVar("R")
V = TypeVar("V", bound=_Addable)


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
                world.send(((rank, item) for rank, item in batch if rank), but_for=_WINDOW)
                for rank, item in batch:
                    if rank == 0:
                        take(item)
        finally:
            world.send((rank, None) for rank in range(1, world.size))

    world.on_root(serve)
