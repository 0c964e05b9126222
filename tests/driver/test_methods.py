"""Which method a case gets, what a run says of its cost, and runs that mix methods."""

import itertools
import logging
import re
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from launching import HERE, LONG, numbers_in, simulate_card, slow, write_card

from hpcsim import InputError, Particle, load, simulate, solve
from hpcsim.card import study_from_mapping
from hpcsim.driver.methods import for_solver
from hpcsim.spectral import refinement

WATER = {"viscosity": "1 mPa s", "temperature": "295 K"}
# The solver has the rod at once, and cannot have the lath within its limit.
BOTH = {
    "particle": {"lambda": 10, "kappa": [1, 5]},
    "peclet": 1000,
    "method": "auto",
    "solver": {"max_memory": "20 MB"},
    "realizations": 32,
    "duration": 1e5,
}
SAMPLE = WATER | {
    "particle": {"length": {"lognormal": {"mean": "60 nm", "std": "12 nm"}}, "diameter": "10 nm"},
    "shear_rate": ["0 1/s", "-2e5 1/s"],
    "realizations": 24,
    "duration": 300,
}
STEPS = {
    "particle": {"lambda": 5, "kappa": 2},
    "peclet": [0.5, 2],
    "protocol": {"steps": [{"duration": 4, "rate": 1}, {"duration": 2, "rate": 0}], "every": 1},
    "realizations": 50,
}


def test_auto_mixes_the_methods_and_each_case_says_which(tmp_path):
    rod, lath = simulate_card(path := tmp_path / "run.h5", BOTH).cases
    assert (rod["method"], lath["method"]) == ("solver", "walkers")
    assert rod["eta"] == solve(Particle(10), 1000).cases[0]["eta"]
    assert lath["eta"] == simulate(Particle(10, 5), 1000, realizations=32, duration=1e5)[0]["eta"]
    content = path.read_bytes()
    assert [case["eta"] for case in simulate_card(path, BOTH)] == [rod["eta"], lath["eta"]]
    assert path.read_bytes() == content
    with h5py.File(path) as file:
        assert list(file["estimates/eta"]) == [rod["eta"], lath["eta"]]
        assert "walkers" not in file and list(file["components/cases/case"]) == [1]


def test_auto_falls_back_on_the_walkers_where_the_solver_gives_up(caplog):
    caplog.set_level(logging.INFO, "hpcsim")
    keys = {"solver": {"tolerance": 1e-14}, "realizations": 16, "duration": 100}
    (case,) = simulate(Particle(3), 1000, method="auto", **keys)
    assert "The solver gave up on 1 case," in caplog.text
    assert (
        case["method"] == "walkers" and case["eta"] == simulate(Particle(3), 1000, **keys)[0]["eta"]
    )


def test_auto_tries_the_solver_whatever_its_estimated_cost(monkeypatch):
    monkeypatch.setattr("hpcsim.spectral.method.estimated_seconds", lambda study, case: np.inf)
    (case,) = simulate(Particle(5), 10, method="auto")
    assert case["method"] == "solver"


def test_auto_gives_the_solver_little_time_where_the_walkers_are_quick_or_it_is_hopeless():
    def limits(peclet, **keys):
        card = {"particle": {"lambda": 10, "kappa": 5}, "peclet": peclet, "method": "auto"}
        study = study_from_mapping(card | keys)
        return for_solver(study, study.cases[0]).solver

    loose = limits(10, target_error="1%")
    assert loose.tolerance == 0.01
    assert loose.max_work < limits(1e7).max_work < limits(10).max_work < loose.max_time == 120
    assert limits(3000, target_error="10%").max_work < 10 <= loose.max_work


def slow_machine(monkeypatch, seconds_a_reading):
    """Make the solver's clock jump whenever it is read, as it does on a busy node."""
    readings = itertools.count(step=seconds_a_reading)
    monkeypatch.setattr(refinement, "time", SimpleNamespace(monotonic=lambda: next(readings)))


@pytest.mark.parametrize(
    ("particle", "peclet", "keys", "method"),
    [
        (Particle(5, 2), 20, {"target_error": "1%"}, "solver"),
        slow(Particle(30, 10), 3000, {"target_error": "1%"}, "walkers"),
        (Particle(5), 1, {"target_error": "0.1%", "startup": {"until": 20, "every": 1}}, "solver"),
    ],
)
def test_auto_gives_the_same_bits_however_slow_the_machine(
    monkeypatch, particle, peclet, keys, method
):
    def run(seconds_a_reading):
        slow_machine(monkeypatch, seconds_a_reading)
        limits = {"max_time": "1e6 s"}
        return simulate(particle, peclet, method="auto", solver=limits, realizations=8, **keys)

    idle, busy = run(0), run(10)
    assert idle[0]["method"] == method
    np.testing.assert_equal(busy.table(), idle.table())


def test_a_result_says_when_the_clock_has_cut_the_solver_short(monkeypatch, tmp_path, caplog):
    caplog.set_level(logging.INFO, "hpcsim")
    slow_machine(monkeypatch, 100)
    (case,) = solve(Particle(5, 2), 1)
    assert not case["converged"] and "The clock reached solver.max_time" in case["warnings"][-1]

    card = {"particle": {"lambda": 5, "kappa": 2}, "peclet": 1, "method": "auto"}
    card |= {"realizations": 16, "duration": 100}
    simulate_card(path := tmp_path / "run.h5", card)
    assert "the walkers take. The clock reached solver.max_time in 1 case." in caplog.text
    monkeypatch.undo()
    for result in load(path), simulate_card(path, card, duration=200):
        (case,) = result
        assert case["method"] == "walkers"
        assert any("The clock reached solver.max_time" in each for each in case["warnings"])

    # The warning follows its case to another place in the card.
    simulate_card(path, card, duration=200, peclet=[0.5, 1])
    with h5py.File(path) as file:
        stored = file["estimates/warnings"].asstr()
        assert ["another machine may choose otherwise" in each for each in stored] == [False, True]


def test_auto_leaves_to_the_walkers_what_only_they_can_do():
    result = simulate(Particle(5), [1, "inf"], method="auto", realizations=8, duration=100)
    assert [case["method"] for case in result] == ["solver", "walkers"]


@pytest.mark.parametrize("card", [SAMPLE, STEPS], ids=["sample", "steps"])
@pytest.mark.validation
def test_samples_and_protocols_grow_and_are_the_same_on_any_ranks(tmp_path, card):
    simulate_card(tmp_path / "card.h5", card, realizations=9)
    HERE.run(write_card(tmp_path, card), ranks=3)
    straight = simulate_card(tmp_path / "straight.h5", card)
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "straight.h5")
    np.testing.assert_equal(load(tmp_path / "card.h5").table(), straight.table())


@pytest.mark.parametrize("method", ["walkers", "solver"])
@pytest.mark.validation
def test_a_changed_table_or_sample_is_noticed(tmp_path, method):
    table, path = tmp_path / "path.csv", tmp_path / "run.h5"
    card = STEPS | {"protocol": {"table": str(table)}, "method": method, "peclet": 0.5}
    header = "t,dudx,dudy,dudz,dvdx,dvdy,dvdz,dwdx,dwdy,dwdz\n0,0,1,0,0,0,0,0,0,0\n"
    table.write_text(header + "1,0,2,0,0,0,0,0,0,0\n")
    simulate_card(path, card)
    table.write_text(header + "1,0,2.001,0,0,0,0,0,0,0\n")
    with pytest.raises(InputError, match=r"^protocol: .*table's content"):
        simulate_card(path, card)
    assert load(path).cases[0].transient["gradient"][-1, 0, 1] == 2
    simulate_card(path, SAMPLE, fresh=True, method=method, duration=20)
    wider = SAMPLE["particle"] | {"length": {"lognormal": {"mean": "60 nm", "std": "13 nm"}}}
    with pytest.raises(InputError, match=r"^particle: the sample's sizes"):
        simulate_card(path, SAMPLE, particle=wider, method=method, duration=20)


def test_an_absurd_cost_is_told_before_the_work(caplog):
    caplog.set_level(logging.INFO, "hpcsim")
    keys = {"duration": 1e12, "realizations": 2000, "checkpoint": {"stop_after": 0.01}}
    assert not simulate(Particle(10, 2), 3000, **keys).complete
    (warning,) = [r.message for r in caplog.records if "will take about" in r.message]
    assert "days" in warning or "years" in warning
    assert "Estimated cost" in caplog.text


def test_the_walkers_point_to_the_solver_only_where_it_is_far_quicker(tmp_path):
    for kappa, is_hinted in ((1, True), (5, False)):
        card = {"particle": {"lambda": 10, "kappa": kappa}, "peclet": 3000, "duration": 5e6}
        assert ("far quicker" in HERE.run("check", write_card(tmp_path, card)).stdout) == is_hinted


def test_the_drift_warning_catches_a_start_that_outlasts_its_estimated_relaxation(monkeypatch):
    monkeypatch.setattr("hpcsim.walkers.plan.relaxation_of", lambda study, case: 20.0)
    keys = {"realizations": 400, "duration": 2e4, "initial": [0, 0.01, 0]}
    (case,) = simulate(Particle(10), 3000, **keys)
    assert any("still drifting" in warning for warning in case["warnings"])


def test_check_suggests_a_job_in_proportion_to_the_work(tmp_path):
    def suggested(**changes):
        printed = HERE.run("check", write_card(tmp_path, LONG, **changes)).stdout
        ranks, hours, minutes = re.search(r"--ntasks=(\d+) --time=(\d+):(\d+)", printed).groups()
        return int(ranks), 60 * int(hours) + int(minutes)

    assert suggested(duration=1e4) == (1, 15)
    # Two tiles of walkers are work for two ranks, however long they run.
    assert suggested(duration=1e12, realizations=32) == (2, 24 * 60)


def test_check_summarises_many_cases(tmp_path):
    card = write_card(tmp_path, method="solver", peclet={"from": 1, "to": 9, "points": 1000})
    lines = HERE.run("check", card).stdout.splitlines()
    assert lines[0].startswith("2,000 cases") and len(lines) < 10
    assert "  peclet: 1000 values, from 1 to 9" in lines


def test_a_cards_own_warning_is_told_once_and_before_the_work(tmp_path, caplog):
    (table := tmp_path / "path.csv").write_text("t,dudx,dudy,dvdx,dvdy\n0,0,1,0,0\n500,0,2,0,0\n")
    keys = {"protocol": {"table": table}, "shear_rate": "10 1/s", "realizations": 8} | WATER
    rod = Particle(length="400 nm", diameter="40 nm")
    for stop_after in (1e-3, None):
        caplog.clear()
        result = simulate(rod, checkpoint={"stop_after": stop_after}, **keys)
        assert result.complete == (stop_after is None)
        assert caplog.text.count("The table has no units") == 1
