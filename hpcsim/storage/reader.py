"""Reads a run back, and believes nothing that does not match its checksum."""

import json
import logging
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.errors import InputError
from hpcsim.runs import Run, SolverRun, WalkerRun
from hpcsim.storage.format1 import study_from_json
from hpcsim.storage.layout import FORMAT, FORMAT_VERSION, checksum, previous, row_checksums
from hpcsim.study import Study
from hpcsim.walkers.plan import Plan
from hpcsim.walkers.state import FIELDS, Walkers

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

log = logging.getLogger(__name__)


class Foreign(InputError):
    """Somebody else's file."""


class Damaged(InputError):
    """A file that seems to be ours, but cannot be trusted."""


class TooNew(InputError):
    """A file from a later release."""


def _get(file: h5py.File, name: str) -> Any:
    dataset = file[name]
    array = dataset[...]
    if checksum(array) != dataset.attrs["crc32"]:
        raise ValueError(f"{name} does not match its checksum")
    return array.item().decode() if array.dtype.kind == "S" and not array.shape else array


def _text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _walker_run(file: h5py.File, study: Study) -> WalkerRun:
    columns = [_get(file, f"cases/{field.name}").tolist() for field in fields(Plan)]
    plans = [Plan(*values) for values in zip(*columns, strict=True)]
    walkers = Walkers.blank(len(plans) * study.realizations)
    for name in FIELDS:
        dataset = file[f"walkers/{name}"]
        dataset.read_direct(getattr(walkers, name).reshape(dataset.shape))
    for case in range(len(plans)) if study.recording else ():
        walkers.history.update(enumerate(file[f"history/{case}"][...], case * study.realizations))
    if wrong := np.count_nonzero(row_checksums(walkers) != file["walkers/crc32"][...].ravel()):
        raise ValueError(f"{wrong} of its realizations do not match their checksums")
    binned = range(len(plans)) if study.distribution else ()
    counts = {case: _get(file, f"distribution/{case}/counts") for case in binned}
    return WalkerRun(study, plans, walkers, counts, bool(file.attrs["complete"]))


def _solver_run(file: h5py.File, study: Study) -> SolverRun:
    from hpcsim.spectral import Solution

    run = SolverRun(study)
    for case in file.get("solutions", ()):
        errors = json.loads(_get(file, f"solutions/{case}/errors"))
        run.solutions[int(case)] = Solution(
            averages=_get(file, f"solutions/{case}/averages"),
            errors={name: np.array(error) for name, error in errors.items()},
            degree=int(_get(file, f"solutions/{case}/degree")),
            converged=bool(_get(file, f"solutions/{case}/converged")),
            warnings=tuple(json.loads(_get(file, f"solutions/{case}/warnings"))),
            density=_get(file, f"distribution/{case}/density") if study.distribution else None,
            density_converged=bool(_get(file, f"solutions/{case}/density_converged")),
        )
    return run


def _run(file: h5py.File, path: Path) -> Run:
    if "format" not in file.attrs or str(_text(file.attrs["format"])) != FORMAT:
        raise Foreign(f"{path} is an HDF5 file, but not a result of hpcsim.")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise TooNew(
            f"{path} has format version {version}, which is newer than this hpcsim reads "
            f"({FORMAT_VERSION}). Upgrade hpcsim."
        )

    def verify(name: str, item: Any) -> None:
        if "crc32" in item.attrs:
            _get(file, name)

    file.visititems(verify)
    study = study_from_json(_get(file, "card/resolved"), _get(file, "card/typed"))
    read_run = _walker_run if _text(file.attrs["method"]) == "walkers" else _solver_run
    run = read_run(file, study)
    run.writers = json.loads(_get(file, "versions"))
    return run


def read(path: Path) -> Run:
    try:
        with open(path, "rb") as raw:
            start = raw.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    # Beside an older checkpoint, even an unrecognisable file is most likely a ruined one of ours.
    if start != _HDF5_SIGNATURE and not previous(path).exists():
        raise Foreign(f"{path} is not an HDF5 file, so it is not a result of hpcsim.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _run(file, path)
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise Damaged(f"{path} is damaged: {str(error).strip(chr(39))}.") from None


def holds_walkers(path: Path) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(_text(file.attrs["method"]) == "walkers")
    except (OSError, RuntimeError, KeyError):
        return False


def read_newest(name: str | os.PathLike[str]) -> tuple[Run, Path]:
    """The run in a file, or if that is damaged the checkpoint before it; and which file it was."""
    path = Path(os.path.expanduser(name))
    try:
        return read(path), path
    except Damaged as damage:
        older = previous(path)
        try:
            run = read(older)
        except InputError:
            raise Damaged(f"{damage} There is no sound checkpoint before it.") from None
        log.warning("%s Using the checkpoint before it, %s.", damage, older)
        return run, older
