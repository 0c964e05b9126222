"""Result files, which are also the checkpoints. docs/reference/file-format.md describes them.

- `schema` turns a study, a plan and the solver's answers into keys, and back.
- `datasets` stores arrays and text with checksums.
- `rows` says where each walker and each sum lies in a file.
- `writer` writes a new file, and `output` puts it in place without losing the last one.
- `locks` keeps two jobs from writing one file.
- `reader` opens a file, and `formats` reads each version of the format.

This file has what can be wrong with a file, and the fall back from a damaged one. It and `rows`
need no h5py, so every rank may import them.
"""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from hpcsim.errors import InputError

T = TypeVar("T")

log = logging.getLogger(__name__)


class Foreign(InputError):
    """Somebody else's file."""


class Damaged(InputError):
    """A file that seems to be ours, but cannot be trusted."""


class TooNew(InputError):
    """A file from a later release."""


def beside(path: Path, suffix: str) -> Path:
    """The name of a companion file, such as `run.h5.lock` for `run.h5`."""
    return path.with_name(f"{path.name}.{suffix}")


def previous(path: Path) -> Path:
    """The name under which the checkpoint before this one is kept."""
    return beside(path, "prev")


def read_newest(
    path: Path, read: Callable[[Path], T], exists: Callable[[Path], bool] = os.path.exists
) -> tuple[T, Path]:
    """Read a file or, if it is damaged, the checkpoint before it. Also return which it was."""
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
