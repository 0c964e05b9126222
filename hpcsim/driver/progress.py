"""A bar on a terminal, and ever rarer plain lines in a log."""

import logging
import math
import os
import sys
import time
from contextlib import suppress
from datetime import timedelta
from itertools import dropwhile, takewhile
from typing import Any

from hpcsim.driver.launcher import ancestors

log = logging.getLogger(__name__)

_FIRST_LINE, _LONGEST_SILENCE, _REDRAW = 5.0, 600.0, 0.2  # seconds
_DAY = 86400


def _is_terminal() -> bool:
    if sys.stderr.isatty():
        return True
    # A launcher gives its ranks pipes. On Linux, its own stream tells where they end.
    with suppress(OSError):
        for process in takewhile(lambda process: process.is_launcher, ancestors()):
            if os.readlink(f"/proc/{process.pid}/fd/2").startswith(("/dev/pts/", "/dev/tty")):
                return True
    return False


def _clock(seconds: float) -> str:
    if seconds < 2 * _DAY:
        return str(timedelta(seconds=round(seconds)))
    days = seconds / _DAY
    return f"{days:.0f} days" if days < 1000 else f"{days / 365.25:.3g} years"


class Pace:
    """The rate of work, where the past is a guide to the future.

    Walkers advance evenly. The solver's work comes in lumps whose sizes are only guessed, and a
    time left worked out from those would grow and grow, and then vanish.
    """

    _FEWEST_MARKS, _MOST_MARKS = 8, 256
    _LONGEST_STALL = 0.2  # of the time so far
    _MOST_CHANGE = 1.5

    def __init__(self) -> None:
        self._marks: list[tuple[float, float]] = []  # (time, work done), when there was news
        self._spacing = 0.0

    def note(self, now: float, done: float) -> None:
        then, before = self._marks[-1] if self._marks else (-math.inf, 0.0)
        if done > before and now > then + self._spacing:
            self._marks.append((now, done))
        if len(self._marks) > self._MOST_MARKS:
            self._marks = self._marks[::2]
            self._spacing = now / self._MOST_MARKS

    def rate(self, now: float) -> float | None:
        """Work per second, if it was alike in the last two thirds of the time, and goes on."""
        marks = list(dropwhile(lambda mark: mark[0] < now / 3, self._marks))
        if len(marks) < self._FEWEST_MARKS or now - marks[-1][0] > self._LONGEST_STALL * now:
            return None
        (t0, w0), (t1, w1), (t2, w2) = marks[0], marks[len(marks) // 2], marks[-1]
        slower, faster = sorted([(w1 - w0) / (t1 - t0), (w2 - w1) / (t2 - t1)])
        return (w2 - w0) / (t2 - t0) if faster < self._MOST_CHANGE * slower else None


class Progress:
    """Follows `total` units of work, of which `before` were done by earlier jobs.

    `until` names what ends the work, if that is not the end of the run.
    """

    def __init__(self, total: float, before: float, visible: bool, until: str = "") -> None:
        self._total, self._before, self._until = total, before, until
        self._visible = visible and total > 0 and log.isEnabledFor(logging.INFO)
        self._started = time.monotonic()
        self._pace = Pace()
        self._next_report = _FIRST_LINE
        self._bar: Any = None
        if self._visible and _is_terminal():
            from tqdm import tqdm

            # Whole percents: sums of huge floats overshoot their total, and tqdm warns of that.
            layout = "{n:3d}%|{bar}| {desc}"
            self._bar = tqdm(
                total=100, initial=self._percent(0), bar_format=layout, leave=False, ncols=79
            )
            self._next_report = 0.0

    def _percent(self, done: float) -> int:
        return min(int(100 * (self._before + done) / self._total), 100)

    def update(self, done: float) -> None:
        """`done` counts the work of this job alone."""
        if not self._visible:
            return
        elapsed = time.monotonic() - self._started
        self._pace.note(elapsed, done)
        if elapsed < self._next_report:
            return
        times = f"{_clock(elapsed)} elapsed"
        if rate := self._pace.rate(elapsed):
            left = max(self._total - self._before - done, 0) / rate
            times = f"about {_clock(left)} left{self._until}"
        if self._bar is not None:
            self._next_report = elapsed + _REDRAW
            self._bar.n = self._percent(done)
            self._bar.set_description_str(times)
        elif done:
            self._next_report = elapsed + min(elapsed, _LONGEST_SILENCE)
            log.info("%d %% done, %s", self._percent(done), times)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
