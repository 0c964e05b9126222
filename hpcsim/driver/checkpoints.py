"""Saving a run, by whichever path the installed h5py allows."""

import logging
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hpcsim.driver.ranks import World
from hpcsim.observables.result import Result
from hpcsim.runs import Run, WalkerRun
from hpcsim.version import __version__
from hpcsim.walkers.plan import state_bytes
from hpcsim.walkers.state import Walkers

if TYPE_CHECKING:
    from hpcsim.storage.output import Output

log = logging.getLogger(__name__)


def _size(run: Run) -> int:
    """Roughly the bytes of the run's file."""
    metadata = 50_000 + 4000 * len(run.study.cases)
    return metadata + state_bytes(run.study, run.plans if isinstance(run, WalkerRun) else [])


def _versions(world: World) -> dict[str, str]:
    from importlib import metadata

    from hpcsim.storage.writer import library_versions
    from hpcsim.walkers.kernel.processor import host

    versions = {"hpcsim": __version__, "python": platform.python_version(), "cpu": host().name}
    for name in ("numpy", "numba", "llvmlite", "scipy", "mpi4py"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions | library_versions() | {"mpi": world.library}


class Checkpoints:
    """Every rank has one. Only the root touches files, unless `parallel` lets all write rows.

    h5py is imported where it is used, so that other ranks never load it.
    """

    def __init__(self, world: World, path: Path | None) -> None:
        self.world, self.path = world, path
        self.parallel = False
        self._output: Output | None = None

    @contextmanager
    def claimed(self) -> Iterator["Checkpoints"]:
        try:
            self.parallel = self.world.on_root(self._claim)
            yield self
        finally:
            if self._output:
                self._output.release()

    def _claim(self) -> bool:
        if self.path is None:
            return False
        from hpcsim.storage.output import Output
        from hpcsim.storage.writer import has_parallel_hdf5

        self._output = Output(self.path)
        wanted = self.world.comm is not None and not os.environ.get("HPCSIM_SERIAL_IO")
        return wanted and has_parallel_hdf5()

    def earlier_run(self, fresh: bool) -> Run | None:
        """On the root."""
        return self._output.earlier_run(fresh) if self._output else None

    def prepare(self, run: Run) -> None:
        """On the root, before any work."""
        if self._output:
            self._output.try_writing(_size(run))
            if (versions := _versions(self.world)) not in run.writers:
                if run.writers and run.writers[-1]["cpu"] != versions["cpu"]:
                    log.info("The run began on another CPU type, so it may not repeat bit for bit.")
                run.writers.append(versions)
            ranks_write = self.parallel and isinstance(run, WalkerRun)
            how = "parallel HDF5 (mpio): ranks write their own rows" if ranks_write else None
            log.info(
                "Writing %s by %s.", self.path, how or "serial HDF5: rank 0 gathers and writes"
            )

    def save_on_root(self, run: Run, result: Result | None = None) -> None:
        """The root holds the whole run, and writes it."""
        if self._output:
            from hpcsim.storage.writer import write_rows

            self._lay_out(run, result)
            if isinstance(run, WalkerRun):
                with self._writing():
                    write_rows(self._output.draft, [run.walkers], run.study.realizations)
            self._commit()

    def save_in_parallel(
        self, run: WalkerRun | None, result: Result | None, parts: list[Walkers], realizations: int
    ) -> None:
        """On all ranks. `run` and `result` are the root's, and `parts` are each rank's rows."""
        from hpcsim.storage.output import draft_of
        from hpcsim.storage.writer import write_rows

        def write_own_rows() -> None:
            assert self.path is not None
            with self._writing():
                write_rows(draft_of(self.path), parts, realizations, self.world.comm)

        self.world.on_root(lambda: self._lay_out(run, result) if run else None)
        self.world.everywhere(write_own_rows)
        self.world.on_root(self._commit)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        from hpcsim.storage.output import writing

        assert self.path is not None
        with writing(self.path):
            yield

    def _lay_out(self, run: Run, result: Result | None) -> None:
        from hpcsim.storage.writer import lay_out

        assert self._output is not None
        with self._writing():
            self._output.check_space(_size(run))
            lay_out(self._output.draft, run, result)
            self._output.allocate_draft()

    def _commit(self) -> None:
        assert self._output is not None
        with self._writing():
            self._output.commit()
