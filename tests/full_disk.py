"""A disk that fills up, for tests in this process."""

import resource
from contextlib import contextmanager


@contextmanager
def files_up_to(size):
    """The system refuses to write more bytes than this to any file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
