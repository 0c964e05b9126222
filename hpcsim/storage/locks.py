"""Keeps two jobs from writing one file.

`flock` does that where it reaches every node. On some file systems it does not, and a node that
is cut off keeps its lock. So the lock file also names its holder, who touches it while alive and
checks before each save that no other job has taken its place.
"""

import contextlib
import errno
import logging
import os
import re
import socket
import threading
import time
from pathlib import Path
from typing import NamedTuple

from hpcsim.errors import InputError, option
from hpcsim.storage import beside

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]


log = logging.getLogger(__name__)

# Seconds between a holder's touches, and for which another job looks for one.
_HEARTBEAT, _WATCH = 2.0, 5.0


class Attempt(NamedTuple):
    """One start of a batch job: its id, and how often it has been requeued."""

    job: str
    restarts: int


class InUse(InputError):
    """Another job holds the file."""


def _flock(descriptor: int, shared: bool = False) -> bool:
    """Try to lock a file, and say whether that worked. Raises OSError if there are no locks."""
    if fcntl is None:
        raise OSError(errno.ENOSYS, "no file locks")
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def is_held_for_writing(descriptor: int) -> bool:
    """Whether HDF5 has the file open for writing, when it may not yet be whole on disk."""
    try:
        return not _flock(descriptor, shared=True)
    except OSError:
        return False


def _holder(descriptor: int) -> str:
    """The name that the holder of a lock file wrote into it."""
    os.lseek(descriptor, 0, os.SEEK_SET)
    return os.read(descriptor, 400).decode(errors="replace")


class Lock:
    """One job's claim to the file `output`, from construction to `release`."""

    def __init__(self, output: Path, attempt: Attempt | None) -> None:
        self._output, self._path, self._attempt = output, beside(output, "lock"), attempt
        self._name = f"process {os.getpid()} on {socket.gethostname()}"
        if attempt:
            self._name += f", SLURM job {attempt.job}, restart {attempt.restarts}"
        while True:
            with contextlib.ExitStack() as stack:
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
                stack.callback(os.close, self._descriptor)
                if self._try_taking():
                    stack.pop_all()
                    break
        self._released = threading.Event()
        threading.Thread(target=self._keep_touching, daemon=True).start()

    def _try_taking(self) -> bool:
        """Take the lock, or raise `InUse`. Returns False if the lock file must be opened anew."""
        try:
            is_free = _flock(self._descriptor)
        except OSError:
            log.warning("This file system has no locks: run one job at a time on %s.", self._output)
            is_free = True
        holder = _holder(self._descriptor)
        if not self._succeeds(holder) and (not is_free or self._is_alive(holder)):
            raise InUse(
                f"output: {self._output} is in use by another job ({holder}). Wait for it to "
                f"end, or choose another file with {option('output')}."
            )
        with contextlib.suppress(OSError):  # a full disk is reported where the output is tried
            os.ftruncate(self._descriptor, 0)
            os.lseek(self._descriptor, 0, os.SEEK_SET)
            os.write(self._descriptor, self._name.encode())
            os.fsync(self._descriptor)
        try:
            if not is_free:
                log.info("Taking %s over from before the requeue (%s).", self._output, holder)
                self._path.unlink()
            # The last holder may also have removed the file between our opening and locking it.
            return os.path.samestat(os.fstat(self._descriptor), self._path.stat())
        except FileNotFoundError:
            return False

    def _succeeds(self, holder: str) -> bool:
        """Whether the holder is this batch job before a requeue, which SLURM has given up."""
        found = re.search(r"SLURM job (\S+), restart (\d+)$", holder)
        if not (found and self._attempt):
            return False
        return found[1] == self._attempt.job and int(found[2]) < self._attempt.restarts

    def _is_alive(self, holder: str) -> bool:
        """Whether a holder that `flock` does not see still touches the file."""
        if not (found := re.match(r"process (\d+) on ([^,]+)", holder)):
            return False
        if found[2] == socket.gethostname() and not os.path.exists(f"/proc/{found[1]}"):
            return False
        deadline = time.monotonic() + _WATCH
        with contextlib.suppress(FileNotFoundError):
            before = self._last_touch()
            while time.monotonic() < deadline:
                time.sleep(0.2)
                if self._last_touch() != before:
                    return True
        return False

    def _last_touch(self) -> int:
        # NFS renews what it knows of a file when that is opened.
        with open(self._path, "rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns

    def _keep_touching(self) -> None:
        while not self._released.wait(_HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(self._path)

    def _successor(self) -> str:
        """The job that has taken this one's place, if any."""
        holder = ""
        with contextlib.suppress(OSError):
            # A successor writes its name into our file too, and that outlasts its own.
            holder = _holder(self._descriptor)
            if holder == self._name:
                holder = self._path.read_text(errors="replace")
        return "" if holder == self._name else holder

    def require_held(self) -> None:
        """Raise an error if another job has taken the file over."""
        if successor := self._successor():
            raise InputError(
                f"output: another job ({successor}) has taken over {self._output}, so this one "
                "ends without saving."
            )

    def release(self) -> None:
        self._released.set()
        if not self._successor():
            with contextlib.suppress(OSError):
                self._path.unlink()
        os.close(self._descriptor)
