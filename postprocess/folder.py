"""The files of a script, whose figures are rendered side by side and then written together."""

import gc
import importlib
import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from matplotlib.figure import Figure

from hpcsim import Result, plotting, whole_files

# Only Linux can safely fork a process that has used numpy, and figures cannot be pickled.
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1


class _Rendering:
    """A figure that a child process renders, if there is a core for one."""

    def __init__(self, figure: Figure, stem: Path) -> None:
        self._figure, self._stem = figure, stem
        self._receiver, sender = multiprocessing.Pipe(duplex=False)
        with sender, suppress(OSError):
            if CORES > 1:
                fork = multiprocessing.get_context("fork")
                fork.Process(target=self._work, args=(sender,), daemon=True).start()

    def _work(self, sender: Connection) -> None:
        self._receiver.close()  # or else it would wait for ever if its parent is killed
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its children
        gc.disable()  # this process is short-lived, and matplotlib makes a great many objects
        with suppress(Exception):  # the parent tries again, and so shows the error
            sender.send(plotting.rendered(self._figure, self._stem))

    def files(self) -> dict[Path, bytes]:
        """Wait for the child's files, or render them here if it has failed or never began."""
        with self._receiver, suppress(EOFError, OSError):
            return self._receiver.recv()
        return plotting.rendered(self._figure, self._stem)


class Folder:
    """Gathers a script's files, to write all of them or none."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._files: dict[Path, bytes] = {}
        self._renderings: deque[_Rendering] = deque()
        for module in ("matplotlib.backends.backend_pdf", "fontTools.subset"):
            importlib.import_module(module)  # once, and not in every child

    def add_figures(self, results: Sequence[Result], kind: str) -> None:
        """Draw the figures of one kind, and start to render them."""
        for name, figure in plotting.draw(results, kind).items():
            # Some of these have ended already, so there may be more of them than cores.
            self._collect(leaving=2 * CORES - 1)
            self._renderings.append(_Rendering(figure, self._path / name))

    def add_text(self, name: str, text: str) -> None:
        self._files[self._path / name] = text.encode()

    def write(self) -> None:
        """Write the files, and print their names."""
        self._collect(leaving=0)
        whole_files.write(self._files)
        for path in self._files:
            print(path)

    def _collect(self, leaving: int) -> None:
        """Wait for the oldest renderings, until only so many are left."""
        while len(self._renderings) > leaving:
            self._files |= self._renderings.popleft().files()
