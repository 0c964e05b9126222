"""Advisory locks, where the platform and the file system have them."""

import errno

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]


def lock(descriptor: int, shared: bool = False) -> bool:
    """Take the lock, or say that another holds it. Raises OSError if there are no locks here."""
    if fcntl is None:
        raise OSError(errno.ENOSYS, "no file locks")
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def is_held_for_writing(descriptor: int) -> bool:
    """Whether HDF5 has the file open for writing, when it may not yet be whole on disk."""
    try:
        return not lock(descriptor, shared=True)
    except OSError:
        return False
