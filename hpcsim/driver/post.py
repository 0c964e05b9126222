"""Messages between ranks that neither spin nor crawl.

A rank that waits inside MPI spins, and starves the others where cores are shared. So nothing here
blocks: a rank polls, and sleeps the longer the longer it has waited. But some libraries move only
about 100 kB of a message for each poll of its sender and receiver. So a large message is first
offered, and once the offer is taken, both ends poll quickly for as long as it should need.

Offers also bound the receiver's memory, since a large message stays with its sender until then.
"""

import pickle
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cache
from itertools import chain, cycle
from typing import Any

import numpy as np

# A message of up to so many bytes is sent without an offer.
_SMALL = 2**15
# A rank takes no further offer while so many bytes are on their way to it.
WINDOW = 2**24
# MPI counts in 32 bits, so a larger array goes in pieces.
_LARGEST_PIECE = 2**30
# A transfer is polled quickly for as long as it would take at this rate, in bytes a second.
_SLOW_RATE = 50e6
# The tags of a small message and of an offer. The body of each offer has a tag of its own.
_WHOLE, _OFFER, _BODY_TAGS = 0, 1, range(2, 2**15)


def pause(since: float) -> None:
    """Sleep for a small part of the time waited so far: brief waits stay brief, long ones idle."""
    time.sleep(min(0.02, 5e-5 + 0.1 * max(time.monotonic() - since, 0.0)))


def wait_until(ready: Callable[[], object]) -> None:
    since = time.monotonic()
    while not ready():
        pause(since)


def pack(value: Any) -> list[Any]:
    """The buffers of a message: the value's pickle, and then its large arrays, uncopied."""
    arrays = []

    def is_kept_inside(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes <= _SMALL:
            return True
        arrays.append(buffer.raw())
        return False

    return [pickle.dumps(value, protocol=5, buffer_callback=is_kept_inside), *arrays]


def unpack(buffers: list[Any]) -> Any:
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
        """`start` is the communicator's Isend or Irecv."""
        self.requests = [
            start(memoryview(buffer)[begin : begin + _LARGEST_PIECE], self.rank, tag)
            for buffer in self.buffers
            for begin in range(0, len(buffer), _LARGEST_PIECE)
        ]
        self.due = time.monotonic() + self.size / _SLOW_RATE


@cache
def _attribute_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def _private_duplicate(comm: Any) -> Any:
    """A communicator that keeps our messages apart from those of a user's program.

    MPI has room for few, so it is made once, and freed with the original.
    """
    if (duplicate := comm.Get_attr(_attribute_key())) is None:
        duplicate, request = comm.Idup()
        wait_until(request.Test)
        comm.Set_attr(_attribute_key(), duplicate)
    return duplicate


class Post:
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
                if size < WINDOW and rank not in arriving and (transfer := self._take(rank)):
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
        wait_until(request.Test)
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
        pause(max([since, *(transfer.due for transfer in chain(self._sending, arriving))]))
