"""Result files, as docs/reference/file-format.md specifies them. Only this imports h5py.

What can be wrong with a file, and the fall back from a damaged one.
"""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from hpcsim.errors import InputError

# MERGED storage.faults

T = TypeVar("T")

log = logging.getLogger(__name__)


class Foreign(InputError):
    """Somebody else's file."""


class Damaged(InputError):
    """A file that seems to be ours, but cannot be trusted."""


class TooNew(InputError):
    """A file from a later release."""


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")


def previous(path: Path) -> Path:
    return beside(path, "prev")


def read_newest(
    path: Path, read: Callable[[Path], T], exists: Callable[[Path], bool] = os.path.exists
) -> tuple[T, Path]:
    """`read` the file or, if that is damaged, the checkpoint before it; and say which it was."""
    try:
        return read(path), path
    except Damaged as damage:
        hopeless = Damaged(f"{damage} There is no sound checkpoint before it.")
        if not exists(older := previous(path)):
            raise hopeless from None
        try:
            found = read(older)
        except (Damaged, Foreign):
            raise hopeless from None
        log.warning("%s Using the checkpoint before it, %s.", damage, older)
        return found, older
