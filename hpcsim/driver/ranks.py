"""The ranks of a run. This is the one module that starts MPI.

Whatever all ranks do together passes up or down a tree with rank 0 at its root. So a rank deals
with only a few others, and a step takes a time that grows as the logarithm of their number.
"""

import sys
import time
import traceback
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from hpcsim.driver.launcher import is_spent, launched, would_abort
from hpcsim.driver.post import Post, pack, unpack, wait_until
from hpcsim.errors import HpcsimError, InputError

T = TypeVar("T")

# The most children that a rank has in the tree. With 8, it has four levels on 4,096 ranks.
_BRANCHES = 8


def place_in_tree(rank: int, size: int) -> tuple[int | None, list[range]]:
    """A rank's parent, and its branches: runs of consecutive ranks, each led by its first."""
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
    from mpi4py import MPI

    own, largest = np.array([value, -value]), np.zeros(2, int)
    wait_until(comm.Iallreduce(own, largest, MPI.MAX).Test)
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
    """A communicator, or one process without MPI."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0
        self.parent, self._branches = place_in_tree(self.rank, self.size)
        self.children = [branch[0] for branch in self._branches]

    @classmethod
    def from_launcher(cls) -> "World":
        """Start MPI, if there are several ranks.

        A launcher from another MPI would abort, or leave every rank on its own.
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
        return PendingSum(self.comm if self.size > 1 else None, values)

    @cached_property
    def _post(self) -> Post:
        return Post(self.comm)

    def send(self, messages: Iterable[tuple[int, Any]], but_for: int = 0) -> None:
        """Send each value to its rank, and wait until they have left, but for so many bytes."""
        if self.size > 1:
            for rank, value in messages:
                self._post.send(pack(value), rank)
            self._post.finish_sending(but_for)

    def receive_any(self, ranks: Sequence[int]) -> dict[int, Any]:
        """Wait for a value from any of `ranks`, and give the next of each that has one ready."""
        return {rank: unpack(buffers) for rank, buffers in self._post.receive(ranks).items()}

    def receive(self, ranks: Sequence[int]) -> list[Any]:
        """The next value from each of `ranks`, in their order, whichever sends first."""
        received: dict[int, Any] = {}
        while missing := [rank for rank in ranks if rank not in received]:
            received |= self.receive_any(missing)
        return [received[rank] for rank in ranks]

    def exchange(self, messages: dict[int, T], senders: Sequence[int]) -> list[T]:
        """Send each message to its rank, and receive one from each of `senders`."""
        for rank, value in messages.items():
            self._post.send(pack(value), rank)
        received = self.receive(senders)
        self.send([])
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
            buffers = pack(value)
        else:
            buffers = self._post.receive([self.parent])[self.parent]
        for child in self.children:
            self._post.send(buffers, child)
        self._post.finish_sending()
        return value if self.is_root else unpack(buffers)

    def scatter(self, values: Sequence[T]) -> T:
        """`values` has an entry for each rank on the root, and is empty elsewhere."""
        if self.parent is not None:
            (values,) = self.receive([self.parent])
        self.send(
            (branch[0], values[branch.start - self.rank : branch.stop - self.rank])
            for branch in self._branches
        )
        return values[0]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root, and an empty list elsewhere."""
        values = self._reduced([value], lambda first, second: first + second)
        return values if self.is_root else []

    def all_gather(self, value: T) -> list[T]:
        return self.broadcast(self.gather(value))

    def first(self, value: T | None) -> T | None:
        """Give every rank the value of the lowest rank that has one."""
        return self.broadcast(
            self._reduced(value, lambda first, second: second if first is None else first)
        )

    def barrier(self) -> None:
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
