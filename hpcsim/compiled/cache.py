"""The cache on disk that keeps machine code between runs.

numba's own cache is an index and data files that are written separately, beside the source. Here
an entry is one checksummed file, renamed into place, and named after everything that it depends
on. A cache that cannot be read or written only costs each process a compilation.
"""

import contextlib
import hashlib
import importlib.util
import os
import tempfile
from functools import cache
from pathlib import Path

import llvmlite

from hpcsim.compiled import Program
from hpcsim.compiled.processor import Processor

_PACKAGE = Path(__file__).parents[1]
_SOURCES = ("jit.py", "model/formulas.py", "compiled/lanes.py", "compiled/codegen.py")
_unwritten: dict[Path, bytes] = {}  # entries that the folder would not take


@cache
def _toolchain(sources: tuple[str, ...]) -> bytes:
    """Hash the versions of the compilers, and the source files that go into a kernel."""
    digest = hashlib.sha256(llvmlite.__version__.encode())
    for pattern in _SOURCES + sources:
        for source in sorted(_PACKAGE.glob(pattern)):
            digest.update(source.read_bytes())
    # Importing numba for its version would take longer than the rest of the start-up.
    numba = importlib.util.find_spec("numba")
    if numba and numba.origin:
        with contextlib.suppress(OSError):
            digest.update(Path(numba.origin).with_name("_version.py").read_bytes())
    return digest.digest()


def _folder() -> Path:
    if folder := os.environ.get("HPCSIM_CACHE_DIR"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hpcsim"


def prepare() -> None:
    """Create the cache's folder, if that is possible."""
    with contextlib.suppress(OSError):
        _folder().mkdir(parents=True, exist_ok=True)


def _entry(program: Program, processor: Processor) -> tuple[bytes, Path]:
    """Return the key of a program's entry, and the path of its file."""
    name = repr((program, processor)).encode()
    key = hashlib.sha256(_toolchain(program.sources) + name).digest()
    return key, _folder() / f"{key.hex()[:32]}.kernel"


def cached_code(program: Program, processor: Processor) -> bytes | None:
    """Return a program's machine code, or None if its entry is missing or damaged."""
    key, path = _entry(program, processor)
    try:
        content = path.read_bytes()
    except OSError:
        content = b""
    checksum, code = content[:32], content[32:]
    return code if checksum == hashlib.sha256(key + code).digest() else _unwritten.get(path)


def keep(program: Program, processor: Processor, code: bytes) -> None:
    """Store machine code in the cache, or in this process's memory if it cannot be written."""
    key, path = _entry(program, processor)
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        draft.write_bytes(hashlib.sha256(key + code).digest() + code)
        draft.replace(path)
    if not cached_code(program, processor):
        _unwritten[path] = code
