"""Opens a run's file in whichever format it has, and tells damage from a failure to read.

Only a failed checksum or a broken structure is damage. A refusal by the system says nothing about
the file, so it must never make a job fall back on an older one or move anything.
"""

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py

from hpcsim.errors import InputError
from hpcsim.runs import Run
from hpcsim.storage import Damaged, Foreign, TooNew, previous
from hpcsim.storage.datasets import get, members, text
from hpcsim.storage.formats import Format1, Format2, Format3, Format4
from hpcsim.storage.locks import is_held_for_writing
from hpcsim.storage.schema import FORMAT, FORMAT_VERSION, UnknownKey
from hpcsim.walkers.ensemble import Key, PartialSums, Span, Walkers

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FORMATS = {1: Format1, 2: Format2, 3: Format3, 4: Format4}


class _Raw(io.FileIO):
    """A file that remembers the system's errors, which HDF5 would report as damage.

    Reading through it, HDF5 also takes no locks.
    """

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        try:
            while done < len(view) and (count := super().readinto(view[done:])):
                done += count
        except OSError as error:
            self.failure = error
            raise
        return done


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {error.strerror}. Nothing was changed.")


class Source:
    """A run's file, open for reading until the context ends."""

    def __init__(self, path: Path, run: Run | None = None) -> None:
        self.path = path
        with ExitStack() as stack:
            try:
                self._raw = stack.enter_context(_Raw(path))
                start = bytearray(len(_HDF5_SIGNATURE))
                self._raw.readinto(start)
            except OSError as error:
                raise _unreadable(path, error) from None
            # Beside an older checkpoint, even an unrecognisable file is most likely a ruined one.
            if start != _HDF5_SIGNATURE and not previous(path).exists():
                raise Foreign(f"{path} is not an HDF5 file, so it is not a result of hpcsim.")
            with self._judging():
                self._format = self._open(stack.enter_context(h5py.File(self._raw, "r")), run)
            self._stack = stack.pop_all()
        self.run = self._format.run

    def __enter__(self) -> "Source":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @contextmanager
    def _judging(self) -> Iterator[None]:
        """Turn an error in reading into its cause: the system, a writer, a later key or damage."""
        try:
            yield
        except InputError:
            raise
        except UnknownKey as key:
            raise TooNew(
                f"{self.path} has the setting '{key}', which is newer than this hpcsim. "
                "Upgrade hpcsim."
            ) from None
        except (OSError, RuntimeError, LookupError, ValueError, TypeError, OverflowError) as error:
            if self._raw.failure:
                raise _unreadable(self.path, self._raw.failure) from None
            if is_held_for_writing(self._raw.fileno()):
                raise InputError(
                    f"cannot read {self.path}: a program has it open for writing. Close it there."
                ) from None
            cause = str(error).strip("'")
            raise Damaged(f"{self.path} is damaged: {cause}.") from None

    def _open(self, file: h5py.File, run: Run | None) -> Format4:
        """Check that the file is ours, and return the reader of its format."""
        if "format" not in file.attrs or text(file.attrs["format"]) != FORMAT:
            raise Foreign(f"{self.path} is an HDF5 file, but not a result of hpcsim.")
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise TooNew(
                f"{self.path} has format version {version}, which is newer than this hpcsim reads "
                f"({FORMAT_VERSION}). Upgrade hpcsim."
            )
        # Other programs read these, so they must be sound too.
        if run is None:
            for group in ("cases", "estimates"):
                for name in members(file, group):
                    if "crc32" in file[group][name].attrs:
                        get(file[group], name)
        return _FORMATS[version](file, run)

    def walkers(self, span: Span) -> Walkers:
        with self._judging():
            return self._format.walkers(span)

    def totals(self, key: Key) -> PartialSums:
        with self._judging():
            return self._format.totals(key)

    @property
    def has_current_format(self) -> bool:
        return type(self._format) is _FORMATS[FORMAT_VERSION]

    @property
    def status(self) -> os.stat_result:
        return os.fstat(self._raw.fileno())


def holds_walkers(path: Path) -> bool:
    """Whether the file is from a run that may use walkers, which `solve` must leave alone."""
    try:
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            return text(file.attrs["method"]) != "solver"
    except (OSError, RuntimeError, KeyError):
        return False
