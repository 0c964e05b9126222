"""Writes a run into a new file.

One process lays out the whole file, with its space allocated. The walkers' rows are then filled
in, by that process or by every rank through MPI-IO. So ranks never change metadata, and need no
collective write, which would hang on a rank without rows.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, fields
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.observables.result import Result
from hpcsim.physics.rheology import AVERAGED
from hpcsim.runs import Run, SolverRun, WalkerRun
from hpcsim.storage.format1 import study_to_json
from hpcsim.storage.layout import FORMAT, FORMAT_VERSION, LIBVER, checksum, row_checksums
from hpcsim.walkers.plan import Plan, grid_of, recorded_realizations
from hpcsim.walkers.state import FIELDS, Integers, Walkers


def has_parallel_hdf5() -> bool:
    return bool(h5py.get_config().mpi)


def library_versions() -> dict[str, str]:
    return {"h5py": h5py.version.version, "hdf5": h5py.version.hdf5_version}


def _put(file: h5py.File, name: str, value: Any) -> None:
    # Fixed-length text: HDF5 keeps strings of variable length in a heap without checksums.
    array = np.array(value.encode(errors="replace")) if isinstance(value, str) else np.array(value)
    file.create_dataset(name, data=array).attrs["crc32"] = np.uint32(checksum(array))


def _reserve(file: h5py.File, name: str, shape: tuple[int, ...], kind: str) -> None:
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    file.create_dataset(name, shape, kind, dcpl=options)


def _lay_out_walkers(file: h5py.File, run: WalkerRun) -> None:
    study = run.study
    for field in fields(Plan):
        _put(file, f"cases/{field.name}", [getattr(plan, field.name) for plan in run.plans])
    leading = len(study.cases), study.realizations
    for name, (kind, shape) in (FIELDS | {"crc32": ("<u4", ())}).items():
        _reserve(file, f"walkers/{name}", leading + shape, kind)
    for case, plan in enumerate(run.plans if study.recording else ()):
        _reserve(file, f"history/{case}", (recorded_realizations(study), plan.records, 4), "<f8")
    for case, counts in run.counts.items():
        _put(file, f"distribution/{case}/counts", counts)


def _write_solutions(file: h5py.File, run: SolverRun) -> None:
    for case, solution in run.solutions.items():
        for name in ("averages", "degree", "converged", "density_converged"):
            _put(file, f"solutions/{case}/{name}", getattr(solution, name))
        errors = {name: np.asarray(error).tolist() for name, error in solution.errors.items()}
        _put(file, f"solutions/{case}/errors", json.dumps(errors))
        _put(file, f"solutions/{case}/warnings", json.dumps(solution.warnings))
        if solution.density is not None:
            _put(file, f"distribution/{case}/density", solution.density)


def lay_out(path: Path, run: Run, result: Result | None) -> None:
    """Write all but the walkers' rows. `result` is kept for readers that use plain h5py."""
    study = run.study
    with h5py.File(path, "w", libver=LIBVER, locking=False) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["method"] = np.bytes_("walkers" if isinstance(run, WalkerRun) else "solver")
        file.attrs["complete"] = run.complete
        _put(file, "card/typed", study.card_text)
        _put(file, "card/resolved", study_to_json(study))
        _put(file, "versions", json.dumps(run.writers))
        _put(file, "quantities", np.array(AVERAGED, "S"))
        for name, attribute in (("lambda", "lam"), ("kappa", "kappa"), ("peclet", "peclet")):
            _put(file, f"cases/{name}", [getattr(case, attribute) for case in study.cases])
        for index, case in enumerate(study.cases if study.distribution else ()):
            for name, edges in asdict(grid_of(study, case)).items():
                _put(file, f"distribution/{index}/{name}", edges)
        if isinstance(run, WalkerRun):
            _lay_out_walkers(file, run)
        else:
            _write_solutions(file, run)
        for name in result.cases[0] if result else ():
            if result and name != "warnings":
                _put(file, f"estimates/{name}", result.array(name))


def _stretches(rows: Integers, realizations: int) -> Iterator[tuple[int, int]]:
    """Ranges of positions whose rows are consecutive and of one case."""
    breaks = np.flatnonzero((np.diff(rows) != 1) | (rows[1:] % realizations == 0)) + 1
    return pairwise([0, *breaks.tolist(), len(rows)] if len(rows) else [])


def write_rows(path: Path, parts: list[Walkers], realizations: int, comm: Any = None) -> None:
    """Fill in rows. With `comm`, all of its ranks call this together, each with its own parts."""
    access = {"locking": False} if comm is None else {"driver": "mpio", "comm": comm}
    with h5py.File(path, "r+", libver=LIBVER, **access) as file:
        datasets = {name: file[f"walkers/{name}"] for name in (*FIELDS, "crc32")}
        for walkers in parts:
            arrays = {name: getattr(walkers, name) for name in FIELDS}
            arrays["crc32"] = row_checksums(walkers)
            for begin, end in _stretches(walkers.rows, realizations):
                rows = walkers.rows[begin:end].tolist()
                case, first = divmod(rows[0], realizations)
                for name, array in arrays.items():
                    datasets[name][case, first : first + len(rows)] = array[begin:end]
                if history := [walkers.history[row] for row in rows if row in walkers.history]:
                    file[f"history/{case}"][first : first + len(history)] = history
        # Under MPI-IO this makes every node hand its data to the file system.
        file.flush()
