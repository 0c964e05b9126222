"""Writes files whole or not at all, and files that belong together all or none.

Each is first written to a hidden draft in its folder. Only when all drafts are on the disk do they
take their names. A symbolic link stays a link, and a file keeps its permissions.
"""

import errno
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hpcsim.errors import InputError

# The bytes of each file, at once or in pieces.
Contents = Mapping[Path, bytes | Iterable[bytes]]

_MOST_LINKS = 40


def write(contents: Contents) -> None:
    """Write these files and any folders that they need, or raise an `InputError` and write none."""
    with drafted(contents):
        pass


@contextmanager
def drafted(contents: Contents) -> Iterator[None]:
    """Write drafts on entering the block, and give them their names if it ends without an error."""
    pieces = {path: [each] if isinstance(each, bytes) else each for path, each in contents.items()}
    for path in [path for path in pieces if is_stream(path)]:
        descriptor = _descriptor(path)
        # Opening /dev/stdout anew would empty the file that it is redirected to.
        with _blamed(path), open(path if descriptor is None else os.dup(descriptor), "wb") as file:
            file.writelines(pieces.pop(path))
    with _signals_deferred(), ExitStack() as cleanup:
        drafts = {}
        for path, content in pieces.items():
            target = Path(os.path.realpath(path))
            draft = target.with_name(f".hpcsim-{os.urandom(6).hex()}.tmp")
            for leftover in (draft, draft.with_suffix(".old")):
                cleanup.callback(_remove, leftover)
            with _blamed(path):
                _write_draft(draft, target, content)
            drafts[path] = draft, target
        yield
        with ExitStack() as undo:
            for path, (draft, target) in drafts.items():
                with _blamed(path):
                    _replace(draft, target, undo)
            undo.pop_all()


def is_stream(path: Path) -> bool:
    """Tell whether this is a device, a pipe or an open descriptor, which cannot be replaced."""
    is_special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return is_special or _descriptor(path) is not None


def _descriptor(path: Path) -> int | None:
    """Find the descriptor of this process that a name such as /dev/stdout stands for."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not os.path.islink(path):
            break
        path = path.parent / os.readlink(path)
    return None


def _write_draft(draft: Path, target: Path, content: Iterable[bytes]) -> None:
    """Check that the target may be replaced, and write its draft through to the disk."""
    # A rename ignores a file's write protection, and would fail only later on a folder.
    if target.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if os.path.lexists(target):
        os.close(os.open(target, os.O_WRONLY))
    if not target.parent.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
    with open(draft, "xb") as file:
        if target.exists():
            _copy_permissions(target, draft)
        file.writelines(content)
        file.flush()
        os.fsync(file.fileno())  # a network disk may say only now that it is full


def _copy_permissions(source: Path, draft: Path) -> None:
    """Copy the group, the owner and the mode, as far as this user and this disk allow."""
    status = source.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, status.st_gid)
            os.chown(draft, status.st_uid, -1)
    with suppress(OSError):
        shutil.copymode(source, draft)


def _replace(draft: Path, target: Path, undo: ExitStack) -> None:
    """Give the draft its name, and tell `undo` how to bring back what was there."""
    if target.exists():
        old = draft.with_suffix(".old")
        try:
            os.link(target, old)
        except OSError:  # some disks have no hard links
            os.rename(target, old)
        undo.callback(os.replace, old, target)
    else:
        undo.callback(_remove, target)
    os.replace(draft, target)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into an `InputError` that names this path."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "Free some space, or choose" if is_full else "Choose"
        raise InputError(
            f"cannot write {path}: {error.strerror}. No file was changed. {remedy} another place."
        ) from None


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back the signals that would end the process between one file and the next."""
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in signal.Signals:
            is_fatal = signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
            if is_fatal and number.name in ("SIGINT", "SIGTERM", "SIGHUP"):
                handlers[number] = signal.signal(number, lambda caught, _: received.append(caught))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in received:
            signal.raise_signal(caught)
