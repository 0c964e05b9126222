"""A bar on a terminal, and ever rarer plain lines in a log."""

import logging
import os
import sys
import time
from datetime import timedelta
from typing import Any

log = logging.getLogger(__name__)

_FIRST_LINE, _LONGEST_SILENCE = 5.0, 600.0  # seconds


def _is_terminal() -> bool:
    if sys.stderr.isatty():
        return True
    # A launcher gives its ranks pipes. On Linux, its own stream tells where they end.
    pid = os.getppid()
    try:
        for _ in range(3):
            with open(f"/proc/{pid}/stat") as stat:
                name, rest = stat.read().rsplit(")", 1)
            if not any(launcher in name for launcher in ("mpi", "hydra", "orte", "prte")):
                break
            if os.readlink(f"/proc/{pid}/fd/2").startswith(("/dev/pts/", "/dev/tty")):
                return True
            pid = int(rest.split()[1])
    except OSError:
        pass
    return False


class Progress:
    """Follows `total` units of work, of which `before` were done by earlier jobs.

    `until` names what ends the work, if that is not the end of the run.
    """

    def __init__(self, total: float, before: float, visible: bool, until: str = "") -> None:
        self._total, self._before, self._until = total, before, until
        self._visible = visible and log.isEnabledFor(logging.INFO)
        self._started = time.monotonic()
        self._next_line = _FIRST_LINE
        self._bar: Any = None
        if self._visible and _is_terminal():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left" + until
            self._bar = tqdm(total=total, initial=before, bar_format=layout, leave=False, ncols=79)

    def update(self, done: float) -> None:
        """`done` counts the work of this job alone."""
        elapsed = time.monotonic() - self._started
        position = min(self._before + done, self._total)
        if self._bar is not None:
            self._bar.update(position - self._bar.n)
        elif self._visible and done and elapsed > self._next_line:
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE)
            left = timedelta(seconds=round(elapsed * (self._total - position) / done))
            log.info(
                "%.0f %% done, about %s left%s", 100 * position / self._total, left, self._until
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
