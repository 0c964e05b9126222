"""Work grows in proportion to a long list of sizes, and a run on one can be stopped."""

import signal

import numpy as np
import pytest
from launching import HERE, finish, write_card

from hpcsim import load
from hpcsim.card import read_card
from hpcsim.driver.job import run_study
from hpcsim.model.sample import Measured


def card_with_sizes(folder, count, rates):
    lengths = np.random.default_rng(0).lognormal(6, 0.3, count)
    np.savetxt(folder / "sizes.csv", lengths, header="length [nm]", comments="")
    keys = {"viscosity": "5 mPa s", "temperature": "295 K", "method": "solver"}
    keys["particle"] = {"length": {"table": "sizes.csv"}, "diameter": "20 nm"}
    keys["shear_rate"] = {"from": "1 1/s", "to": "100 1/s", "points": rates}
    return write_card(folder, keys)


def test_measured_sizes_are_not_summed_again_for_each_case_or_component(tmp_path, monkeypatch):
    mean, sums = Measured.mean.func, []
    monkeypatch.setattr(Measured.mean, "func", lambda sizes: sums.append(1) or mean(sizes))
    result = run_study(lambda: read_card(card_with_sizes(tmp_path, 1000, rates=4)))
    assert sum(len(list(case.components)) for case in result) > 20
    assert 1 <= len(sums) <= 2


@pytest.mark.validation
def test_a_run_on_very_many_sizes_heeds_sigterm(tmp_path):
    process = HERE.start(card_with_sizes(tmp_path, 100_000, rates=1000))
    assert any(line.startswith("Solving") for line in process.stderr)
    process.send_signal(signal.SIGTERM)
    assert "Stopped early by SIGTERM" in finish(process, status=None, timeout=60).stderr
    assert not load(tmp_path / "card.h5").complete
