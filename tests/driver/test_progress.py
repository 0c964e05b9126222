"""The time left is stated only when it can be known."""

import io
import logging
import warnings

import numpy as np
import pytest

from hpcsim.driver import scheduling
from hpcsim.driver.scheduling import Pace, Progress


def rates(work_at, end, count=2000):
    pace, found = Pace(), []
    for now in np.linspace(0, end, count)[1:]:
        pace.note(now, work_at(now))
        found.append(pace.rate(now))
    return found


@pytest.mark.parametrize("end", [10, 1e6])
def test_even_work_has_a_rate_that_forgets_a_slow_start(end):
    found = rates(lambda now: 3 * max(now - end / 100, 0), end)
    assert found[100:] == pytest.approx([3] * len(found[100:]))


def test_a_few_lumps_of_work_give_no_rate():
    assert set(rates(lambda now: np.searchsorted([0.1, 0.3, 1, 4, 9], now), 60)) == {None}


def test_the_rate_is_withdrawn_when_work_stalls():
    found = rates(lambda now: min(now, 10), 100)
    assert found[190] == pytest.approx(1) and set(found[260:]) == {None}


def test_work_that_gets_ever_slower_has_no_rate():
    assert set(rates(np.log1p, 1000)[50:]) == {None}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("total", "said"), [(5.4e7, "625 days left"), (1e25, "years left")])
def test_a_very_long_run_has_a_plain_bar_to_its_end(monkeypatch, caplog, total, said):
    caplog.set_level(logging.INFO, "hpcsim")
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    now = 0.0
    monkeypatch.setattr(scheduling.time, "monotonic", lambda: now)
    with warnings.catch_warnings(action="error"):
        bar = Progress(total, 0, visible=True)
        for now in np.arange(1.0, 30):
            bar.update(now)
        assert said in screen.getvalue()
        now += 1
        bar.update(total * (1 + 1e-12))
        bar.close()
    assert "100%" in screen.getvalue()
