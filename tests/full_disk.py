"""A disk that fills up, for tests in this process."""

import resource
import sys
from contextlib import contextmanager


@contextmanager
def files_up_to(size):
    """The system refuses to write more bytes than this to any file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # Python would cut the bytecode of a late import short, and later tests would fail to load it.
    was_off, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        sys.dont_write_bytecode = was_off
