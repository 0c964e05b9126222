"""Fills the cache from a child process.

The rank that asks stays free to hear a signal, and never holds the compiler's memory.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpcsim.walkers.kernel.cache import cached_code, is_writable, machine_code
from hpcsim.walkers.kernel.processor import Processor
from hpcsim.walkers.kernel.variant import Variant

Request = tuple[Variant, Processor]


@contextlib.contextmanager
def compiling(requests: Iterable[Request]) -> Iterator[subprocess.Popen[bytes] | None]:
    """The child that compiles what the cache lacks, if one is of use.

    Should it fail, `machine_code` compiles in this process, and shows the error if there is one.
    """
    missing = [request for request in requests if not cached_code(*request)]
    child = None
    if missing and sys.executable and is_writable():
        search_path = [str(Path(__file__).parents[3]), *filter(None, sys.path)]
        with contextlib.suppress(OSError):
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, pickle.dumps(missing).hex()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(search_path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield child
    finally:
        if child:
            child.kill()
            child.wait()


if __name__ == "__main__":
    for _request in pickle.loads(bytes.fromhex(sys.argv[1])):
        machine_code(*_request)
