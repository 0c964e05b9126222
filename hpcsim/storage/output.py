"""The output file's life on disk: claimed by one job, replaced atomically, never overwritten.

A job writes its checkpoints through `Output`. `save` uses the same to write a finished result,
from memory or from another file.
"""

import contextlib
import errno
import itertools
import logging
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcsim.errors import HpcsimError, InputError, option
from hpcsim.observables.results import ResultData
from hpcsim.runs import Run, Snapshot
from hpcsim.storage import Damaged, TooNew, beside, previous
from hpcsim.storage.datasets import LIBVER, reserve
from hpcsim.storage.locks import Attempt, Lock
from hpcsim.storage.reader import Source
from hpcsim.storage.rows import Entry, Places, checksum
from hpcsim.storage.writer import filling, lay_out
from hpcsim.walkers.ensemble import Ensemble, Span, Walkers

log = logging.getLogger(__name__)

# A draft is read back in blocks of so many bytes.
_BLOCK_BYTES = 2**22
# The one dataset of a draft that only tries a way of writing.
_TRIAL = "trial"


def locate(name: str | os.PathLike[str]) -> Path:
    """Find the file behind a name. Through a link, it is the target that is locked and replaced."""
    path = Path(os.path.expanduser(name))
    if os.fspath(name).endswith("/") or path.name in ("", ".."):
        raise InputError(f"output: {name} is a folder. Name a file, like run.h5.")
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


def reason(error: Exception) -> str:
    """The cause of an error, in the system's words if it has a number."""
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else str(error)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write a checkpoint of `path` in a user's terms."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        kept = "The last good checkpoint is untouched" if path.exists() else "Nothing was saved"
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        remedy = "Free some space" if is_full else "Mend that"
        raise HpcsimError(
            f"cannot write {path}: {reason(error)}. {kept}. {remedy}, then run the same command."
        ) from None


def _allocate(path: Path, size: int) -> None:
    """Claim the disk space now, so that a full disk is an error here and not inside HDF5."""
    with open(path, "ab") as file:
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.EBADF):
                    raise


def _sync(path: Path) -> None:
    """Wait until a file or a folder has reached the disk."""
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def _move_aside(path: Path, label: str) -> Path:
    """Rename a file to the first free name with that label, and return the new name."""
    names = (beside(path, label if n == 1 else f"{label}{n}") for n in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


class _Rows(NamedTuple):
    """Consecutive rows of a dataset, as they were written."""

    first: int
    dtype: str
    per_block: int
    checksum: int


class Written:
    """What a draft must hold when it is read back.

    Rows that continue earlier ones extend their checksum, so this does not grow with the run.
    """

    def __init__(self) -> None:
        # By the dataset, the indices before the rows, and the end of the rows.
        self._rows: dict[tuple[str, tuple[Any, ...], int], _Rows] = {}
        self._others: list[tuple[str, Any, str, int]] = []

    def add(self, entry: Entry) -> None:
        name, place, array = entry
        *outer, rows = np.index_exp[place]
        if not isinstance(rows, slice):
            self._others.append((name, place, array.dtype.str, checksum(array)))
            return
        per_block = max(1, _BLOCK_BYTES // max(1, array[:1].nbytes))
        none_yet = _Rows(rows.start, array.dtype.str, per_block, 0)
        before = self._rows.pop((name, tuple(outer), rows.start), none_yet)
        longer = before._replace(checksum=checksum(array, before=before.checksum))
        self._rows[name, tuple(outer), rows.stop] = longer

    def is_in(self, file: h5py.File) -> bool:
        """Whether the file holds every entry that was added."""
        dataset = cache(file.__getitem__)
        for name, place, dtype, expected in self._others:
            if checksum(dataset(name)[place].astype(dtype, copy=False)) != expected:
                return False
        for (name, outer, end), rows in self._rows.items():
            found = 0
            for begin in range(rows.first, end, rows.per_block):
                block = dataset(name)[(*outer, slice(begin, min(begin + rows.per_block, end)))]
                found = checksum(block.astype(rows.dtype, copy=False), before=found)
            if found != rows.checksum:
                return False
        return True


def is_whole(draft: Path, written: Written) -> bool:
    """Whether the draft, as this node sees it, opens and holds what was written."""
    try:
        with h5py.File(draft, "r", locking=False) as file:
            return written.is_in(file)
    except (OSError, RuntimeError, KeyError):
        return False


def trial_entry(rank: int) -> Entry:
    """A rank's row in the draft that `Output.begin_trial` makes."""
    return _TRIAL, np.s_[rank : rank + 1], np.array([rank + 1], "<i8")


class Output:
    """The root rank's hold on an output file, from construction to `release`.

    A save is written to `draft`, and then committed. No name is used for two drafts: an NFS client
    can take a name that it has seen before for the old file, which is by then the checkpoint.
    """

    def __init__(self, path: Path, attempt: Attempt | None = None) -> None:
        self.path = path
        self.draft = self._unused_name()
        with self._preparing():
            if path.exists() and not path.is_file():
                raise InputError(f"output: {path} is not a regular file. Name a file, like run.h5.")
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(path, attempt)
        self._remove_old_drafts()

    def _unused_name(self) -> Path:
        return beside(self.path, f"{os.urandom(6).hex()}.tmp")

    def _remove_old_drafts(self) -> None:
        """Remove the drafts of jobs that were killed while saving, by any release."""
        pattern = re.compile(re.escape(self.path.name) + r"\.([0-9a-f]{12}\.|prev\.)?tmp")
        with contextlib.suppress(OSError):
            for name in filter(pattern.fullmatch, os.listdir(self.path.parent)):
                self.path.with_name(name).unlink(missing_ok=True)

    @contextlib.contextmanager
    def _preparing(self) -> Iterator[None]:
        """Report a failure to prepare the output as the user's to mend."""
        try:
            yield
        except OSError as error:
            raise InputError(
                f"output: cannot write {self.path}: {reason(error)}. Mend that, or choose another "
                f"place with {option('output')}."
            ) from None

    def require_held(self) -> None:
        self._lock.require_held()

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self.draft.unlink()
        self._lock.release()

    def has_earlier_run(self, fresh: bool) -> bool:
        """Whether there is a run to go on with. What is not to be used is moved aside."""
        with self._preparing():
            older = previous(self.path)
            if not self.path.exists() or not (self.path.stat().st_size or older.exists()):
                # Whoever removes a result wants a new one.
                if older.exists():
                    log.info("Moved the leftover %s to %s.", older, _move_aside(older, "old"))
                return False
            if fresh:
                self._start_afresh()
            return not fresh

    def _start_afresh(self) -> None:
        """Move the earlier run aside. Opening it first refuses a file that is not ours."""
        with contextlib.suppress(Damaged, TooNew), Source(self.path):
            pass
        moved = _move_aside(self.path, "old")
        if previous(self.path).exists() and not previous(moved).exists():
            previous(self.path).rename(previous(moved))
        log.info("Moved the earlier %s to %s.", self.path, moved)

    def replace_damaged(self) -> None:
        """Put the sound checkpoint in the damaged file's place, or the next would keep that one."""
        with self._preparing():
            shutil.copyfile(previous(self.path), self.draft)
            _sync(self.draft)
            log.warning("The damaged file is kept as %s.", _move_aside(self.path, "damaged"))
            self.draft.replace(self.path)

    def try_writing(self, size: int) -> None:
        """Find out before any work is done whether a checkpoint of `size` bytes can be written."""
        with self._preparing():
            self.begin_draft(size)

    def marker(self) -> Path:
        """Make a file beside the output for other nodes to look for. The next draft removes it."""
        with self._preparing():
            self.begin_draft(1).touch()
            _sync(self.path.parent)
        return self.draft

    def begin_trial(self, ranks: int) -> Path:
        """Make a small draft with a row for each rank, on which to try a way of writing."""
        with self._preparing():
            with h5py.File(self.begin_draft(8 * ranks), "w", libver=LIBVER, locking=False) as file:
                reserve(file, _TRIAL, (ranks,), "<i8")
            self.allocate_draft()
        return self.draft

    def begin_draft(self, size: int) -> Path:
        """Drop any draft, and name a new one, for which there is room."""
        self.require_held()
        self.draft.unlink(missing_ok=True)
        self.draft = self._unused_name()
        _allocate(self.draft, size)
        self.draft.unlink()
        return self.draft

    def allocate_draft(self) -> None:
        _allocate(self.draft, self.draft.stat().st_size)

    def commit(self) -> None:
        """Put the draft in place and keep the file before it. The output is never missing."""
        _sync(self.draft)
        self.require_held()
        if self.path.exists() and self.path.stat().st_size:
            keeping = self._unused_name()
            try:
                os.link(self.path, keeping)
            except OSError:  # no hard links here
                shutil.copyfile(self.path, keeping)
            keeping.replace(previous(self.path))
            # A rename between two links to one file does nothing.
            keeping.unlink(missing_ok=True)
        self.draft.replace(self.path)
        _sync(self.path.parent)


@dataclass(frozen=True)
class OnDisk:
    """The file that a result came from, as it then was."""

    path: Path
    identity: tuple[int, int, int]

    @classmethod
    def of(cls, path: Path, status: os.stat_result) -> "OnDisk":
        return cls(path.absolute(), (status.st_ino, status.st_size, status.st_mtime_ns))


def _laid_out(run: Run, result: ResultData, output: Output) -> Path:
    """Begin a draft, with its room claimed first: HDF5 does not fail cleanly on a full disk."""
    draft = output.begin_draft(run.bytes)
    lay_out(draft, run, result if run.complete else None)
    output.allocate_draft()
    return draft


def _write(snapshot: Snapshot, result: ResultData, output: Output) -> None:
    """Write a run that is in memory to the draft."""
    run, places = snapshot.run, Places(snapshot.run)
    with filling(_laid_out(run, result, output)) as write:
        for key, partial_sums in snapshot.local.all_partial_sums(run.ensembles):
            write(places.totals_entries(key, partial_sums))
        for chunk in snapshot.local.chunks:
            write(places.walker_entries(chunk))


def _migrate(source: Source, result: ResultData, output: Output) -> None:
    """Write a file of an earlier format anew, so that its copy has the warnings in plain sight."""
    stored = source.run
    ensembles = {
        key: Ensemble.of(stored.study, ensemble.component, ensemble.plan, stored.kept)
        for key, ensemble in stored.ensembles.items()
    }
    # The estimates are those of the view that the result was loaded with.
    run = replace(stored, study=result._study or stored.study, ensembles=ensembles)
    places = Places(run)
    with filling(_laid_out(run, result, output)) as write:
        for key, ensemble in ensembles.items():
            write(places.totals_entries(key, source.totals(key)))
            for span in Span(key, 0, ensemble.realizations).chunks(ensemble):
                chunk = Walkers.blank(ensemble, span)
                chunk.fill(source.walkers(span))
                write(places.walker_entries(chunk))


def _copy(origin: OnDisk, result: ResultData, output: Output) -> None:
    """Copy the file that a result came from to the draft, in the current format."""
    with Source(origin.path) as source:
        if OnDisk.of(origin.path, source.status) != origin:
            raise InputError(
                f"{origin.path} has changed since this result was read. Load it again."
            )
        if source.has_current_format:
            shutil.copyfile(origin.path, output.draft)
        else:
            _migrate(source, result, output)


def save(result: ResultData, name: str | os.PathLike[str]) -> None:
    """Write a whole result to a file. An earlier result under that name is moved aside."""
    origin, path = result._source, locate(name)
    if origin is None:
        raise InputError(
            "this result does not hold its whole run, as it is a selection or its walkers were "
            "spread over ranks. Save the whole result, or give output= when computing."
        )
    output = Output(path)
    try:
        with writing(path):
            if isinstance(origin, OnDisk):
                _copy(origin, result, output)
            else:
                _write(origin, result, output)
        if not (isinstance(origin, OnDisk) and path.exists() and path.samefile(origin.path)):
            output.has_earlier_run(fresh=True)
            with writing(path):
                output.commit()
    finally:
        output.release()
