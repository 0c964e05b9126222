"""Writes a run to its file as a checkpoint, and restores its walkers from one.

With parallel HDF5 and a shared folder, each rank writes and reads its own rows. Otherwise, or as
soon as that fails, the rows pass through rank 0. Either way a checkpoint is a draft until it has
been read back, and only then takes the place of the last.
"""

import logging
import os
import platform
import socket
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsim.compiled.processor import host
from hpcsim.driver import launcher
from hpcsim.driver.mpi import World, from_root, to_root
from hpcsim.driver.resume import require_no_less
from hpcsim.driver.workload import Workload, contiguous
from hpcsim.errors import HpcsimError, InputError, option
from hpcsim.model.caveat import Caveat
from hpcsim.observables.results import ResultData
from hpcsim.runs import Run
from hpcsim.storage.rows import Entry, Places
from hpcsim.version import __version__, commit
from hpcsim.walkers.ensemble import Ensemble, Key, PartialSums, Span, Walkers

if TYPE_CHECKING:
    from hpcsim.storage.output import Output, Written

log = logging.getLogger(__name__)

NOT_SHARED = Caveat(
    "folder not shared",
    "The folder of {path} is not shared with {others}, so rank 0 writes alone, on {own}. A job "
    "that starts on another node will not find the checkpoint, and a node's scratch folder is "
    "deleted with the job. Choose a shared folder with {option}.",
)
NO_MPI_IO = Caveat(
    "MPI-IO failed",
    "MPI-IO cannot write {path}: {cause}. So rank 0 writes alone, and nothing is lost. {advice}",
)
# Entries are collected until they have so many bytes.
_BATCH_BYTES = 2**22
# A part of a file's walkers, or the totals of an ensemble, under its name in the continued run.
_Restored = tuple[Span, Walkers] | tuple[Key, PartialSums]


class _StillInUse(HpcsimError):
    """A requeued job has found its file locked, perhaps by what is left of its last attempt."""

    exit_status = launcher.TRY_AGAIN


def _versions(world: World, cpus: Iterable[str]) -> dict[str, str]:
    """Return the versions of the libraries, and the CPU types, for the file."""
    from importlib import metadata

    from hpcsim.storage.writer import library_versions

    versions = {"python": platform.python_version()}
    versions["cpu"] = ", ".join(sorted(set(cpus)))
    for name in ("numpy", "numba", "llvmlite", "scipy", "mpi4py"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions | library_versions() | {"mpi": world.library}


def _cpu_types(run: Run) -> list[str]:
    """List the CPU types that have worked on a run."""
    return sorted({cpu for each in run.writers if "cpu" in each for cpu in each["cpu"].split(", ")})


def _sign(run: Run, versions: dict[str, str]) -> None:
    """Make this job the last of the run's writers, in place of an earlier one that is the same."""
    job = {"hpcsim": __version__} | versions
    if known := commit():
        job["commit"] = known
    job["date"] = datetime.now(UTC).isoformat(timespec="seconds")
    others = [each for each in run.writers if each | {"date": job["date"]} != job]
    run.writers = [*others, job]


@dataclass(frozen=True)
class Earlier:
    """What all ranks need to know of the file that they restore from."""

    path: Path
    status: os.stat_result  # as the root found it
    run: Run
    former: dict[Key, Key]  # the name there of each ensemble that goes on


def _read(
    earlier: Earlier,
    ensembles: dict[Key, Ensemble],
    holders: dict[Span, int],
    must_be_the_roots: bool = False,
) -> Iterator[list[tuple[int, _Restored]]]:
    """Read the walkers of some spans, and yield their parts with the ranks that are to hold them.

    Neighbouring spans are read together, a chunk at a time. The totals of an ensemble go to the
    rank with its first walker.
    """
    from hpcsim.storage.reader import Source

    spans = sorted(holders)
    starts = [(span.key, span.begin) for span in spans]
    with Source(earlier.path, earlier.run) as source:
        # An NFS client may still take the name for the checkpoint before.
        seen, known = source.status, earlier.status
        is_same = seen.st_size == known.st_size and seen.st_mtime_ns == known.st_mtime_ns
        if must_be_the_roots and not is_same:
            raise InputError(f"{earlier.path} is another file on {socket.gethostname()}.")
        for whole in contiguous(spans):
            key, former = whole.key, earlier.former[whole.key]
            if whole.begin == 0:
                first = spans[bisect_right(starts, (key, 0)) - 1]
                yield [(holders[first], (key, source.totals(former)))]
            for chunk in whole.chunks(ensembles[key]):
                walkers = source.walkers(Span(former, chunk.begin, chunk.end))
                first_at = bisect_right(starts, (key, chunk.begin)) - 1
                parts: list[tuple[int, _Restored]] = []
                for span in spans[first_at : bisect_right(starts, (key, chunk.end - 1))]:
                    ends = max(span.begin, chunk.begin), min(span.end, chunk.end)
                    part = walkers.part(Span(former, *ends))
                    parts.append((holders[span], (Span(key, *ends), part)))
                yield parts


def _joined(entries: list[Entry]) -> list[Entry]:
    """Join the entries that follow each other in a dataset."""
    joined: list[Entry] = []
    pieces: dict[tuple[str, tuple[Any, ...]], list[tuple[slice, np.ndarray]]] = {}
    for name, place, array in entries:
        *outer, rows = np.index_exp[place]
        if isinstance(rows, slice):
            pieces.setdefault((name, tuple(outer)), []).append((rows, array))
        else:
            joined.append((name, place, array))
    for (name, indices), found in pieces.items():
        found.sort(key=lambda piece: piece[0].start)
        first = 0
        for last, (rows, _) in enumerate(found):
            if last + 1 == len(found) or found[last + 1][0].start != rows.stop:
                arrays = [array for _, array in found[first : last + 1]]
                array = np.concatenate(arrays) if len(arrays) > 1 else arrays[0]
                joined.append((name, (*indices, slice(found[first][0].start, rows.stop)), array))
                first = last + 1
    return joined


def bundled(batches: Iterable[list[Entry]]) -> Iterator[list[Entry]]:
    """Regroup entries into batches of some megabytes, each with as few entries as possible.

    HDF5 takes as long to write one row as to write thousands.
    """
    waiting: list[Entry] = []
    size = 0
    for entries in batches:
        waiting += entries
        size += sum(array.nbytes for _, _, array in entries)
        if size >= _BATCH_BYTES:
            yield _joined(waiting)
            waiting, size = [], 0
    if waiting:
        yield _joined(waiting)


def _fill(draft: Path, batches: Iterable[list[Entry]], comm: Any = None) -> "Written":
    """Write entries into a draft, through MPI-IO if there is a `comm`."""
    from hpcsim.storage.output import Written
    from hpcsim.storage.writer import filling

    written = Written()
    with filling(draft, comm) as write:
        for entries in batches:
            write(entries)
            for entry in entries:
                written.add(entry)
    return written


class Checkpoints:
    """Saves and restores a run for all ranks. Without a `path` it saves nothing.

    Every rank has one. Only the root touches files, unless `parallel` lets all at their rows.
    h5py is imported where it is used, so that other ranks never load it without need.
    """

    def __init__(self, world: World, path: Path | None) -> None:
        self._world, self.path = world, path
        self.parallel = False
        self.output: Output | None = None  # the root's

    @contextmanager
    def claimed(self) -> Iterator["Checkpoints"]:
        """Hold the lock on the output during a block, and decide whether to write in parallel."""
        try:
            if self.path:
                is_possible = self._world.on_root(self._claim)
                self.parallel = self._world.size > 1 and self._is_seen_by_all() and is_possible
            yield self
        finally:
            if self.output:
                self.output.release()

    def _claim(self) -> bool:
        """Lock the output, and say whether MPI-IO may be used."""
        from hpcsim.storage.locks import Attempt, InUse
        from hpcsim.storage.output import Output
        from hpcsim.storage.writer import has_parallel_hdf5

        assert self.path is not None
        job = launcher.job_id()
        try:
            self.output = Output(self.path, Attempt(job, launcher.restarts()) if job else None)
        except InUse as refusal:
            if launcher.is_requeued():
                raise _StillInUse(str(refusal)) from None
            raise
        return has_parallel_hdf5() and not os.environ.get("HPCSIM_SERIAL_IO")

    def _is_seen_by_all(self) -> bool:
        """Say whether every rank sees the output's folder, and warn if not.

        MPI-IO hangs, or leaves holes in the file, if each node has a folder of its own.
        """
        world = self._world
        marker = world.on_root(lambda: self.output.marker() if self.output else None)
        assert marker is not None
        blind = world.gather(None if os.path.exists(marker) else socket.gethostname())
        if nodes := sorted(set(filter(None, blind))):
            others = ", ".join(nodes) if len(nodes) < 4 else f"{len(nodes)} of the nodes"
            places = {"path": self.path, "others": others, "own": socket.gethostname()}
            log.warning("%s", NOT_SHARED(**places, option=option("output")))
        return world.broadcast(not nodes)

    def restore(self, earlier: Earlier, workload: Workload) -> None:
        """Fill each rank's blank walkers with what the file has of them."""
        if not earlier.former:
            return
        world, local, ensembles = self._world, workload.local, workload.run.ensembles
        blank = {(chunk.span.key, chunk.span.begin): chunk for chunk in local.chunks}
        wanted = []
        for span in contiguous(chunk.span for chunk in local.chunks):
            if span.key in earlier.former:
                stored = earlier.run.ensembles[earlier.former[span.key]].realizations
                if span.begin < stored:
                    wanted.append(Span(span.key, span.begin, min(span.end, stored)))
        reached: dict[Key, int] = {}

        def take(restored: Any) -> None:
            name, found = restored
            if isinstance(name, Span):
                blank[name.key, name.begin].fill(found)
            else:
                local.totals[name], reached[name] = found.totals, found.most

        def read_own() -> bool:
            """Read this rank's walkers, and say whether that worked.

            If not, the root reads, and judges what is wrong.
            """
            holders = dict.fromkeys(wanted, world.rank)
            try:
                for _, restored in chain.from_iterable(
                    _read(earlier, ensembles, holders, must_be_the_roots=True)
                ):
                    take(restored)
            except InputError:
                return False
            return True

        needs_the_root = True
        if self.parallel:
            needs_the_root = bool(world.first(None if read_own() else "failed"))
        if needs_the_root:
            wishes = enumerate(world.gather(wanted))
            holders = {span: rank for rank, spans in wishes for span in spans}
            from_root(world, _read(earlier, ensembles, holders), take)
        world.everywhere(lambda: require_no_less(workload.run, reached, self.path))

    def prepare(self, run: Run, has_work: bool) -> None:
        """Try the output and record who works on the run. All ranks call this before any work."""
        if self.path:
            if self.parallel and run.ensembles:
                self._try_mpi_io()
            cpus = self._world.gather(host().name)
            self._world.on_root(lambda: self._prepare(run, _versions(self._world, cpus), has_work))
        elif self._world.is_root:
            # Looking up the libraries would take longer than many a call of `solve`.
            _sign(run, {})

    def _try_mpi_io(self) -> None:
        """Let every rank write a row of a small trial file, so that a fault shows at once."""
        from hpcsim.storage.output import trial_entry

        world = self._world
        draft = world.on_root(lambda: self.output.begin_trial(world.size) if self.output else None)
        assert draft is not None
        self._fill_in_parallel(draft, [[trial_entry(world.rank)]])

    def _prepare(self, run: Run, versions: dict[str, str], has_work: bool) -> None:
        """Do the root's part of `prepare`."""
        assert self.output is not None
        self.output.try_writing(run.bytes)
        if has_work:
            before = _cpu_types(run)
            _sign(run, versions)
            if len(cpus := _cpu_types(run)) > max(1, len(before)):
                log.info(
                    "The run uses several CPU types (%s), so it may not repeat bit for bit.",
                    ", ".join(cpus),
                )
        # Which way the file is written matters on a cluster, and is noise on a laptop.
        if self.parallel and run.ensembles:
            log.info("Writing by parallel HDF5 (mpio): ranks write their own rows.")
        elif run.ensembles and self._world.size > 1 and launcher.job_id():
            log.info("Writing by serial HDF5: the ranks send their rows to rank 0.")

    def save(self, workload: Workload, result: ResultData | None = None) -> None:
        """Write a checkpoint. All ranks call this, and only the root has a `result`."""
        if self.path is None:
            return
        world, run = self._world, workload.run
        places, sums = Places(run), list(workload.all_partial_sums())
        # All ranks work out their checksums at once, before any waits for its turn to write.
        rows = list(map(places.walker_entries, workload.local.chunks))

        def batches() -> Iterator[list[Entry]]:
            return chain((places.totals_entries(*each) for each in sums), rows)

        if self.parallel and run.ensembles:
            draft = world.on_root(lambda: self._lay_out(run, result))
            if self._fill_in_parallel(draft, bundled(batches())):
                world.on_root(self._commit)
                return
        to_root(world, batches(), bundled, lambda every: self._write_alone(run, result, every))

    def _write_alone(
        self, run: Run, result: ResultData | None, batches: Iterable[list[Entry]]
    ) -> None:
        """Write, check and commit a checkpoint on the root, from the entries of all ranks."""
        from hpcsim.storage import output

        draft = self._lay_out(run, result)
        with self._writing():
            written = _fill(draft, batches) if run.ensembles else output.Written()
            if not output.is_whole(draft, written):
                raise OSError("the new checkpoint does not read back as it was written")
        self._commit()

    def _fill_in_parallel(self, draft: Path, batches: Iterable[list[Entry]]) -> bool:
        """Let each rank write its own rows, and say whether all did. If not, MPI-IO is given up.

        Each opens the file on its own. In a collective open, flush or close, a rank that fails
        would leave the others waiting for ever.
        """
        from hpcsim.storage import output

        world, fault, written = self._world, None, output.Written()
        who = f"rank {world.rank} on {socket.gethostname()}"
        try:
            written = _fill(draft, batches, world.own_comm)
        except Exception as error:  # the libraries raise errors of many types
            fault = f"{who} got the error '{output.reason(error)}'"
        if (fault := world.first(fault)) is None:
            # A node would read its own rows from its cache, so a distant rank checks them.
            half = world.size // 2
            checker, writer = (world.rank + half) % world.size, (world.rank - half) % world.size
            ((who, written),) = world.exchange({checker: (who, written)}, [writer])
            is_whole = output.is_whole(draft, written)
            fault = world.first(None if is_whole else f"what {who} wrote did not read back")
        if fault is not None:
            self.parallel = False
            world.on_root(lambda: self._warn_of_mpi_io(fault))
        return fault is None

    def _warn_of_mpi_io(self, cause: str) -> None:
        assert self.output is not None
        self.output.require_held()  # a job that takes the file over removes this one's draft
        advice = "HPCSIM_SERIAL_IO=1 avoids MPI-IO from the start."
        if ":" in str(self.path):
            advice = (
                "Some MPI libraries take what stands before a ':' for the name of a file system, "
                "so choose a path without one."
            )
        log.warning("%s", NO_MPI_IO(path=self.path, cause=cause, advice=advice))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a failure to write inside a block into an error that names its cause."""
        from hpcsim.storage.output import writing

        assert self.path is not None
        with writing(self.path):
            try:
                yield
            except (OSError, RuntimeError):
                if self.output:  # a job that takes the file over removes this one's draft
                    self.output.require_held()
                raise

    def _lay_out(self, run: Run, result: ResultData | None) -> Path:
        """Make a draft with all but the walkers' rows, reserve its space, and return its path."""
        from hpcsim.storage.writer import lay_out

        assert self.output is not None
        with self._writing():
            lay_out(draft := self.output.begin_draft(run.bytes), run, result)
            self.output.allocate_draft()
        return draft

    def _commit(self) -> None:
        """Put the finished draft in the place of the last checkpoint."""
        assert self.output is not None
        with self._writing():
            self.output.commit()
