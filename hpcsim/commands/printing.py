"""The standard output of a command, whose failure is an error message and not a traceback."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any, TextIO, cast

from hpcsim.errors import HpcsimError


class ClosedPipe(HpcsimError):
    """The reader has gone, as `head` does. That needs no message."""


class _Checked:
    """A stream that raises an `HpcsimError` when it cannot be written to."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            raise self._give_up(error) from None

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            raise self._give_up(error) from None

    def _give_up(self, error: OSError) -> HpcsimError:
        # What is still in the buffer would fail again as Python exits.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())
        kind = ClosedPipe if isinstance(error, BrokenPipeError) else HpcsimError
        return kind(f"cannot write the standard output: {error.strerror}. It is incomplete.")


@contextmanager
def checked_stdout() -> Iterator[None]:
    """Raise an `HpcsimError` unless all that the block prints arrives."""
    with ExitStack() as stack:
        stream = sys.stdout or stack.enter_context(open(os.devnull, "w"))
        if isinstance(getattr(stream, "buffer", None), io.FileIO):
            # Under `python -u`, the part of a text that did not fit on the disk is lost silently.
            stream = stack.enter_context(
                open(stream.fileno(), "w", 1, stream.encoding, stream.errors, closefd=False)
            )
        checked = _Checked(stream)
        stack.enter_context(redirect_stdout(cast(TextIO, checked)))
        stack.callback(checked.flush)
        yield
