"""Gets a program's machine code, from the cache or from a compiler in a child process.

The child is given none of the user's numba settings, which would change the code or forbid
compiling it. The rank that asks stays free to handle a signal, and never holds the compiler's
memory.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path

from hpcsim.compiled import Program, cache
from hpcsim.compiled.processor import CPU_VARIABLES, Processor
from hpcsim.errors import HpcsimError

Request = tuple[Program, Processor]

TESTED_VERSIONS = {"numba": "0.68.1", "llvmlite": "0.50.0"}
_LOG = "log"


def _environment() -> dict[str, str]:
    """Make the child's environment: this Python path, and of numba's settings only the CPU."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("NUMBA_") or name in CPU_VARIABLES
    }
    search_path = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
    return kept | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, search_path))}


def _failure(log: str, status: int) -> HpcsimError:
    """Make the error for a failed compilation, from the last line of the child's log."""
    cause = log.strip().rpartition("\n")[2] or f"the compiler ended with status {status}"
    found = " and ".join(f"{name} {version(name)}" for name in TESTED_VERSIONS)
    tested = " ".join(f"{name}=={number}" for name, number in TESTED_VERSIONS.items())
    remedy = f"This is {found}. The tested versions come with: pip install {tested}"
    if named := " and ".join(name for name in CPU_VARIABLES if name in os.environ):
        remedy = f"Check that this CPU can run what is asked for in {named}. {remedy}"
    return HpcsimError(f"The kernel could not be built ({cause}). {remedy}")


@contextlib.contextmanager
def _child(requests: list[Request]) -> Iterator[tuple[subprocess.Popen[bytes], Path]]:
    """Start a compiler process, and yield it with the path of its log.

    On leaving the block the process is ended, and what it has finished goes into the cache.
    """
    cache.prepare()
    with contextlib.ExitStack() as stack:
        try:
            # numba also reads settings from a file in the working folder, so that is an empty one.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hpcsim-")))
            child = subprocess.Popen(
                [sys.executable or "python3", "-m", __name__, pickle.dumps(requests).hex()],
                cwd=folder,
                env=_environment(),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=stack.enter_context(open(folder / _LOG, "wb")),
            )
        except OSError as error:
            raise HpcsimError(
                f"The compiler of the kernel could not start: {error}. It needs a "
                "Python process of its own, and a writable folder in TMPDIR."
            ) from None
        try:
            yield child, folder / _LOG
        finally:
            child.kill()
            child.wait()
            for index, request in enumerate(requests):
                with contextlib.suppress(FileNotFoundError):
                    cache.keep(*request, (folder / str(index)).read_bytes())


@contextlib.contextmanager
def compiling(requests: Iterable[Request]) -> Iterator[subprocess.Popen[bytes] | None]:
    """Compile what the cache lacks in the background, for a caller that must not block.

    Yields the child process, or None if nothing is missing or it could not start. Should it
    fail, `machine_code` tries again and shows the error.
    """
    missing = [request for request in requests if not cache.cached_code(*request)]
    with contextlib.ExitStack() as stack:
        child = None
        if missing:
            with contextlib.suppress(HpcsimError):
                child, _ = stack.enter_context(_child(missing))
        yield child


def machine_code(program: Program, processor: Processor) -> bytes:
    """Return the program's machine code from the cache, or compile and check it."""
    if code := cache.cached_code(program, processor):
        return code
    with _child([(program, processor)]) as (child, log):
        status = child.wait()
        complaints = log.read_text(errors="replace")
    if code := cache.cached_code(program, processor):
        return code
    raise _failure(complaints, status)


def _serve(requests: list[Request]) -> None:
    """Compile each request, as the child, into a file that is named by its index."""
    gc.disable()  # this process is short-lived, and numba makes a great many objects
    from hpcsim.compiled.codegen import checked_code

    for index, request in enumerate(requests):
        Path("draft").write_bytes(checked_code(*request))
        Path("draft").replace(str(index))


if __name__ == "__main__":
    _serve(pickle.loads(bytes.fromhex(sys.argv[1])))
