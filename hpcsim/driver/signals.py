"""Turns the signals of a scheduler or a keyboard into a request to stop."""

import signal
import threading
from types import FrameType
from typing import Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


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
