"""Writes a run into a new file, in format 4.

One process lays out the whole file, with its space allocated. The walkers' rows and totals are
then filled in, by that process or by every rank through MPI-IO. So ranks never change metadata,
and need no collective write, which would hang on a rank without rows.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.model.jeffery import AVERAGED
from hpcsim.model.study import Case
from hpcsim.observables.results import ResultData
from hpcsim.runs import Run
from hpcsim.storage import schema
from hpcsim.storage.datasets import LIBVER, Values, put, put_json, put_texts, reserve
from hpcsim.storage.rows import Entry, Places
from hpcsim.storage.schema import FORMAT, FORMAT_VERSION, Encoder
from hpcsim.walkers.plan import Plan


def has_parallel_hdf5() -> bool:
    return bool(h5py.get_config().mpi)


def library_versions() -> dict[str, str]:
    return {"h5py": h5py.version.version, "hdf5": h5py.version.hdf5_version}


def density_name(case: Case, index: int, part: int) -> str:
    """The dataset that holds the solver's distribution for one component of a case."""
    return f"distribution/{index}/" + ("density" if case.sample is None else f"density_{part}")


def _put_cases(file: h5py.File, root: str, cases: Sequence[Case]) -> None:
    """Write the columns that name each case, for readers with plain h5py."""
    rows = [(*case.reported_ratios, case.thermal_peclet) for case in cases]
    for column, name in enumerate(("lambda", "kappa", "peclet")):
        put(file, f"{root}cases/{name}", [float(row[column]) for row in rows])
    put(file, f"{root}cases/shape", np.array([str(case.shape) for case in cases], "S"))


def _lay_out_ensembles(file: h5py.File, run: Run, encoder: Encoder) -> None:
    """Write the walkers' plans, and reserve the space for their state and sums."""
    places = Places(run)
    ensembles, root = [run.ensembles[key] for key in places.rows], places.root
    if root:
        _put_cases(file, root, [ensemble.case for ensemble in ensembles])
        put(file, f"{root}cases/case", [index for index, _ in places.rows])
        parts = [encoder.component(ensemble.component) for ensemble in ensembles]
        put_json(file, f"{root}parts", parts)
    for name, attribute in schema.stored_fields(Plan).items():
        column = [getattr(ensemble.plan, attribute) for ensemble in ensembles]
        put(file, f"{root}cases/{name}", column)
    for name, shape, kind in places.reserved():
        reserve(file, name, shape, kind)


def _put_solved(file: h5py.File, run: Run, encoder: Encoder) -> None:
    """Write the solver's answers."""
    values, index = Values(), {}
    for case, parts in sorted(run.solved.items()):
        index[case] = [
            encoder.component(component) | schema.answer_keys(answer, values)
            for component, answer in parts
        ]
        for part, (_, answer) in enumerate(parts):
            if answer.density is not None:
                put(file, density_name(run.study.cases[case], case, part), answer.density)
    put_json(file, "solver/index", index)
    values.write(file, "solver/values")


def _put_maps(file: h5py.File, run: Run, encoder: Encoder) -> None:
    """Write the answers so far at the sites of a mesh."""
    values, index = Values(), {}
    for case, found in sorted(run.maps.items()):
        arrays = found.sites.arrays
        by_site = {
            site: [encoder.component(each) | schema.answer_keys(a, values) for each, a in parts]
            for site, parts in enumerate(arrays.pop("parts").tolist())
            if parts
        }
        components = [encoder.component(each) for each in found.components]
        index[case] = {"components": components, "tolerances": found.tolerances, "parts": by_site}
        for name, array in arrays.items():
            put(file, f"map/{case}/{name}", array)
    put_json(file, "map/index", index)
    values.write(file, "map/values")


def _put_estimates(file: h5py.File, result: ResultData) -> None:
    """Write every field, with a row for each case. Where a case lacks one, it is NaN or empty."""
    # A walkers' run reports no `converged`, but a script should find the same names in any file.
    cases: list[dict[str, Any]] = [
        {"converged": None} | case.fields | {"warnings": "\n".join(case["warnings"])}
        for case in result.cases
    ]
    for name in dict.fromkeys(chain.from_iterable(cases)):
        rows = [row for row, fields in enumerate(cases) if fields.get(name) is not None]
        if rows and isinstance(cases[rows[0]][name], str):
            put_texts(file, f"estimates/{name}", [fields.get(name, "") for fields in cases])
        else:
            present = np.array([cases[row][name] for row in rows], float)
            column = np.full((len(cases), *present.shape[1:]), np.nan)
            column[rows] = present
            put(file, f"estimates/{name}", column)


def lay_out(path: Path, run: Run, result: ResultData | None) -> None:
    """Write all but the walkers and their totals. `result` is for readers with plain h5py."""
    study = run.study
    with h5py.File(path, "w", libver=LIBVER, locking=False) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["method"] = np.bytes_(study.method)
        file.attrs["complete"] = run.complete
        file.attrs["kept"] = run.kept
        values = Values()
        encoder = Encoder(values)
        put(file, "card/typed", study.card_text)
        put_json(file, "card/resolved", encoder.study(study))
        put_json(file, "versions", run.writers)
        put(file, "quantities", np.array(AVERAGED, "S"))
        _put_cases(file, "", study.cases)
        if run.cut_short:
            marks = [index in run.cut_short for index in range(len(study.cases))]
            put(file, "cases/cut_short", np.array(marks, np.uint8))
        for index, case in enumerate(study.cases):
            if grid := study.grid(case):
                for name in ("phi_edges", "cos_theta_edges", "psi_edges"):
                    put(file, f"distribution/{index}/{name}", getattr(grid, name))
        if run.ensembles:
            _lay_out_ensembles(file, run, encoder)
        if run.solved:
            _put_solved(file, run, encoder)
        if run.maps:
            _put_maps(file, run, encoder)
        values.write(file, "card/values")
        if result is not None:
            _put_estimates(file, result)


@contextmanager
def filling(path: Path, comm: Any = None) -> Iterator[Callable[[list[Entry]], None]]:
    """Give a function that writes entries.

    With `comm` it writes through MPI-IO, which changes no bytes but those of the entries, so that
    many processes can fill one file.
    """
    access = {"locking": False} if comm is None else {"driver": "mpio", "comm": comm}
    with h5py.File(path, "r+", libver=LIBVER, **access) as file:
        dataset = cache(file.__getitem__)  # a look-up takes longer than a small write

        def write(entries: list[Entry]) -> None:
            for name, place, array in entries:
                dataset(name)[place] = array

        try:
            yield write
        finally:
            # Under MPI-IO this makes the node hand over its data.
            file.flush()
