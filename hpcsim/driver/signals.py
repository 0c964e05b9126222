"""Turns the signals of a scheduler or a keyboard into a request to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING, Self

from hpcsim.errors import HpcsimError

if TYPE_CHECKING:
    from hpcsim.driver.ranks import World

# Windows has no SIGUSR1.
_SIGNALS = [
    number for name in ("SIGINT", "SIGTERM", "SIGUSR1") if (number := getattr(signal, name, 0))
]


class StopSignals:
    """While this context is open, a signal only sets `received`."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._before = {number: signal.getsignal(number) for number in _SIGNALS if in_main_thread}

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or signal.Signals(number)

    def listen(self) -> None:
        for number in self._before:
            signal.signal(number, self._note)

    def ignore(self) -> None:
        """For a process about to exit: a repeated SIGTERM must not change its status."""
        for number in self._before:
            signal.signal(number, signal.SIG_IGN)

    def __enter__(self) -> Self:
        self.listen()
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def deferred_signals(world: "World") -> Iterator[StopSignals]:
    """Put off a signal until the block ends, and then let it act on every rank, wherever it came.

    All ranks enter, and leave either normally or by the same `HpcsimError`.
    """
    refusal = None
    with StopSignals() as signals:
        try:
            yield signals
        except HpcsimError as error:
            refusal = error
        first = world.broadcast(next(filter(None, world.gather(signals.received)), None))
    if number := first or signals.received:
        _deliver(number)
    if refusal:
        raise refusal


def _deliver(number: signal.Signals) -> None:
    """Do what the program meant the signal to do."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    # A launcher in the background hands down an ignored SIGINT. The work has stopped all the same.
    if number == signal.SIGINT and not (in_main_thread and callable(signal.getsignal(number))):
        raise KeyboardInterrupt
    signal.raise_signal(number)
