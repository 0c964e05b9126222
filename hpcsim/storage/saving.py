"""Writes a result that is in memory, or in another file, to a new file."""

import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from hpcsim.errors import InputError
from hpcsim.observables.result import ResultData
from hpcsim.runs import Run, Snapshot
from hpcsim.storage.output import Output, locate, writing
from hpcsim.storage.reader import Source
from hpcsim.storage.rows import Places
from hpcsim.storage.writer import filling, lay_out
from hpcsim.walkers.ensemble import Ensemble
from hpcsim.walkers.state import Span, Walkers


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
    """An earlier result under that name is moved aside."""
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
