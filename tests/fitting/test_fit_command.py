"""`fit` on cards and files: what it reads, what it refuses and what it writes."""

import json
import math
import os
import re
import signal
import sys

import numpy as np
import pytest
import yaml
from full_disk import files_up_to
from launching import HERE, ROOT, finish, rank_pids

import hpcsim
from hpcsim import cli

CARD = {
    "particle": {"length": "250 nm", "diameter": "7 nm"},
    "viscosity": "50 mPa s",
    "temperature": "295 K",
    "volume_fraction": 1e-5,
}
FLOW = "Shear rate [1/s];Viscosity [mPa·s];Shear stress [Pa];SD\n"
FLOW += "100;50,1;5,01;0,2\n10;50,3;0,503;0,3\n1;50,4;0,0504;0,4\n"
MODULI = "Frequency{},G' (Pa),G'' (Pa)\n1,0.001,0.3\n2,0.002,0.6\n4,0.003,1.2\n"


def write(folder, text, vary="particle.length", card=None, **item):
    (folder / "data.csv").write_text(text, encoding="utf-8")
    fit = {"vary": vary, "data": [{"file": "data.csv"} | item], "starts": 1}
    keys = {key: value for key, value in (CARD | {"fit": fit} | (card or {})).items() if value}
    (folder / "card.yaml").write_text(json.dumps(keys, indent=1))
    return folder / "card.yaml"


def fit(folder, text, **item):
    """The data are nonsense, so the search is held near its start."""
    (folder / "data.csv").write_text(text, encoding="utf-8")
    vary = {"particle.length": {"min": "249 nm", "max": "251 nm"}}
    data = {"file": folder / "data.csv"} | item
    return hpcsim.fit(data=data, vary=vary, starts=1, sensitivity=False, **CARD)


def series(folder, text, **item):
    return fit(folder, text, **item).data


def refit(card, capsys):
    """The data of a card that a fit has written."""
    assert cli.main(["fit", str(card), "--json", "--output", str(card.parent / "again")]) == 0
    return json.loads(capsys.readouterr().out)["data"]


def run(card):
    output = card.with_name("run.h5")
    assert cli.main(["solve", str(card), "--output", str(output)]) == 0
    return hpcsim.load(output)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (0.5, [5e-4] * 3),
        ("0.001 Pa s", [1e-3] * 3),
        ("10%", [5.01e-3, 5.03e-3, 5.04e-3]),
        ("SD", [2e-4, 3e-4, 4e-4]),
        ({"viscosity": ["SD", "0.4 cP"]}, np.hypot([2e-4, 3e-4, 4e-4], 4e-4)),
    ],
)
def test_usual_headers_and_each_kind_of_error(tmp_path, error, expected):
    (found,) = series(tmp_path, FLOW, error=error)
    assert (found.field, found.x.tolist()) == ("suspension_viscosity", [100, 10, 1])
    np.testing.assert_allclose(found.measured, [0.0501, 0.0503, 0.0504])
    np.testing.assert_allclose(found.error, expected)


def test_a_range_and_a_filter_select_rows(tmp_path):
    (found,) = series(tmp_path, FLOW, error="1%", range={"max": "600 1/min"})
    assert found.x.tolist() == [10, 1]
    stress = {"shear_stress": "Shear stress"}
    (found,) = series(tmp_path, FLOW, error="1%", where={"SD": {"max": 0.3}}, columns=stress)
    assert (found.field, found.measured.tolist()) == ("suspension_stress_xy", [5.01, 0.503])


@pytest.mark.parametrize(
    ("unit", "keys", "first"),
    [(" (Hz)", {}, math.tau), (" [rad/s]", {}, 1), ("", {"units": {"frequency": "Hz"}}, math.tau)],
)
def test_the_unit_tells_hertz_from_radians(tmp_path, unit, keys, first):
    storage, loss = series(tmp_path, MODULI.format(unit), error="1%", **keys)
    assert (storage.field, loss.field) == ("storage_modulus", "loss_modulus")
    assert storage.x[0] == pytest.approx(first)


def test_an_offset_is_in_the_columns_unit_unless_it_has_its_own(tmp_path):
    for offset in (2, "0.002 Pa s", {"viscosity": "2 cP"}):
        (found,) = series(tmp_path, FLOW, error="1%", offset=offset)
        assert found.offset == pytest.approx(0.002)


def test_an_error_and_an_offset_may_have_the_columns_arbitrary_unit(tmp_path):
    text = "Frequency (Hz),G' (mV)\n1,3\n2,4\n4,5\n"
    (found,) = series(tmp_path, text, scale="free", error="0.1 mV", offset="2 mV")
    assert (found.error.tolist(), found.offset) == ([0.1] * 3, 2)


def test_a_gamma_is_the_rate_by_its_unit_and_is_questioned_without_one(tmp_path):
    for header, kinds in (("ɣ̇ in 1/s", []), ("γ", ["column assumed"])):
        found = fit(tmp_path, f"{header};η in mPas\n1;52\n10;51\n100;50\n", error="5%")
        assert found.data[0].x.tolist() == [1, 10, 100]
        assert found.warning_kinds == ("not determined", "at a bound", *kinds)


BOTH = "Shear rate(1/s),Viscosity(Pa s),Frequency(Hz),G'(Pa)\n1,2,,\n2,1,,\n,,1,2\n,,2,3\n"
DECAY = "t (s),S\n0,0.3\n1,0.2\n2,0.1\n"
STEP = {"steps": [{"duration": "1 s", "rate": "5 1/s"}]}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (MODULI.format(""), {}, r"frequency: Hz\}` or `units: \{frequency: rad/s"),
        (MODULI.format(" (1/s)"), {}, "frequency: Hz"),
        (FLOW.replace(" [mPa·s]", ""), {}, r"'Viscosity' has no unit.*viscosity: mPa s"),
        (FLOW + "\n" + FLOW, {}, "2 tables fit.*`block`"),
        (BOTH, {}, "both a flow curve and a frequency sweep"),
        (FLOW, {"columns": {"viscosity": "Eta"}}, "no column is called 'Eta'.*'SD'"),
        (FLOW, {"columns": {"order_paramter": "SD"}}, "Did you mean 'order_parameter'"),
        (FLOW, {"columns": {"birefringence": "SD"}}, "needs optics"),
        (FLOW, {"columns": {"eta_total": "Viscosity"}}, "does not fit"),
        (FLOW, {"error": None}, "3 rows cannot give 2 values"),
        (FLOW, {"error": 0}, "error of suspension_viscosity is 0"),
        (FLOW, {"range": [500, 900]}, "no row is left"),
        (FLOW, {"vary": "particle.lenght"}, "Did you mean 'length'"),
        (FLOW, {"vary": {"particle.length": {"min": "1 um"}}}, "must lie between"),
        (FLOW, {"vary": {"particle.length": {"min": 100}}}, "needs a unit"),
        (FLOW, {"vary": "seed", "card": {"seed": 3}}, "no part of the model"),
        (FLOW, {"temprature": "300 K"}, "temperature"),
        (FLOW, {"offset": "1%"}, "does not say of what"),
        (FLOW, {"offset": "1 deg"}, "Give a number in Pa s"),
        (FLOW, {"offset": {"birefringence": 1}}, "'birefringence' is not among"),
        (FLOW, {"offset": 1, "vary": "fit.data.0.offset"}, "`offset: free`"),
        (FLOW, {"power": 0}, "too small"),
        (FLOW, {"loss": "robst"}, "Did you mean 'robust'"),
        (FLOW, {"scale": "free", "card": {"volume_fraction": None}}, "includes the solvent's"),
        (DECAY, {}, "For a curve in time, give a `protocol`"),
        (DECAY, {"protocol": STEP}, "data run from 0 to 2, but the protocol from 0 to 1 s"),
    ],
)
def test_what_is_ambiguous_or_wrong_gets_one_message(tmp_path, capsys, text, keys, message):
    keys = {"error": "1%", "vary": ["particle.length", "viscosity"]} | keys
    card = write(tmp_path, text, **{key: value for key, value in keys.items() if value is not None})
    assert cli.main(["fit", str(card), "--output", str(tmp_path)]) == 2
    refusal = capsys.readouterr().err
    assert re.search(message, refusal)
    assert "card.yaml:" in refusal


@pytest.fixture
def card(tmp_path, rods):
    """A storage modulus with a free scale, whose name could upset a figure or a card."""
    frequencies = np.geomspace(3, 300, 6)
    measured = rods.storage(frequencies) * (1 + 0.01 * rods.noise(6))
    text = "ω [rad/s],G′ [a.u.]\n" + "".join(map("{},{}\n".format, frequencies, measured))
    return write(tmp_path, text, error="1%", scale="free", name="=$\\bad{$\x01\n\x85.")


def test_the_report_and_a_card_that_runs_from_where_it_is_written(card, tmp_path, capsys, rods):
    output = tmp_path / "far" / "away" / "fitted.yaml"
    assert cli.main(["fit", str(card), "--json", "--output", str(output)]) == 0
    report = json.loads(capsys.readouterr().out)
    length = report["parameters"]["particle.length"]
    assert abs(length["value"] - rods.length) < 3 * length["error"] < 0.03 * rods.length
    assert report["reduced_chi_squared"] < 3
    assert report["warnings"] == []
    assert list(report)[5:8] == ["warnings", "notes", "data"]
    assert list(length) == ["value", "error", "unit", "interval", "flag", "shifts"]
    assert {path.suffix for path in output.parent.iterdir()} == {
        ".yaml",
        ".json",
        ".csv",
        ".png",
    }
    assert len(refit(output, capsys)[0]["x"]) == 6
    np.testing.assert_allclose(run(output).array("lambda"), [length["value"] / 7e-9] * 6, 1e-7)


def test_no_input_is_overwritten(card, tmp_path, capsys):
    for name in ("card.yaml", "data.csv"):
        assert cli.main(["fit", str(card), "--output", str(tmp_path / name)]) == 2
        assert "is an input" in capsys.readouterr().err


def test_a_stop_keeps_the_best_so_far(card, tmp_path, capsys):
    words = ["--set", "checkpoint.stop_after=1e-6", "--output", str(tmp_path), "--json"]
    assert cli.main(["fit", str(card), *words]) == 75
    report = json.loads(capsys.readouterr().out)
    assert (report["complete"], report["parameters"]["particle.length"]["error"]) == (False, None)
    assert report["warning_kinds"] == ["unfinished"]
    assert "checkpoint" not in yaml.safe_load((tmp_path / "card.fit.yaml").read_text())
    assert run(tmp_path / "card.fit.yaml").complete
    assert cli.main(["fit", str(card), *words]) == 75
    assert not list(tmp_path.glob("*unfinished*"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_neither_a_stop_nor_a_full_disk_harms_a_finished_fit(card, tmp_path, capsys, monkeypatch):
    folder = tmp_path / "out"
    output = ["--output", str(folder / "rods")]
    with monkeypatch.context() as patch, open("/dev/full", "w") as full:
        patch.setattr(sys, "stdout", full)
        assert cli.main(["fit", str(card), *output]) == 1
    assert len(finished := contents(folder)) == 4

    # The card and the report would fit on this disk, and the figure would not.
    with files_up_to(20_000):
        words = ["fit", str(folder / "rods.fit.yaml"), "--set", "temperature=350 K"]
        assert cli.main([*words, *output]) == 2
    printed = capsys.readouterr()
    assert re.search(r"particle.length +3\d\d.* nm", printed.out)
    assert "rods.fit.png: File too large" in printed.err
    assert contents(folder) == finished

    for _ in range(2):
        assert cli.main(["fit", str(card), "--set", "checkpoint.stop_after=1e-6", *output]) == 75
        now = contents(folder)
        assert {name: now.pop(name) for name in finished} == finished
        assert now.keys() == {"rods.unfinished.fit.yaml", "rods.unfinished.fit.json"}

    stopped, later = folder / "rods.unfinished.fit.yaml", tmp_path / "later"
    assert cli.main(["fit", str(stopped), "--output", f"{later}/"]) == 0
    assert len(contents(later)) == 4 and not list(later.glob("*unfinished*"))


def test_python_shows_a_fit_that_it_cannot_save(rods, tmp_path, monkeypatch):
    said = []
    monkeypatch.setattr(
        "hpcsim.api.compute.log.warning", lambda text, *rest: said.append(text % rest)
    )
    with files_up_to(100), pytest.raises(hpcsim.InputError, match="No file was changed"):
        rods.fit(rods.alignment(), output=tmp_path / "rods", sensitivity=False)
    assert "particle.length" in said[-1]
    assert not contents(tmp_path)


@pytest.mark.validation
def test_a_result_file_and_arrays_are_saved(rods, tmp_path, capsys):
    found = rods.fit(rods.alignment(), output=tmp_path / "rods.h5")
    solved = hpcsim.load(tmp_path / "rods.h5").array("order_parameter")
    np.testing.assert_allclose(solved, found.data[0].fitted, atol=2e-5)
    (again,) = refit(tmp_path / "rods.fit.yaml", capsys)
    np.testing.assert_array_equal(again["measured"], found.data[0].measured)


@pytest.mark.validation
def test_the_example_gives_the_same_on_one_rank_and_two(tmp_path):
    words = ("fit", ROOT / "inputs" / "fit.yaml", "--json", "--output", tmp_path)
    one, two = (json.loads(HERE.run(*words, ranks=ranks).stdout) for ranks in (None, 2))
    assert one == two
    length = one["parameters"]["particle.length"]
    assert abs(length["value"] - 350e-9) < 3 * length["error"]


@pytest.mark.validation
def test_a_signal_at_one_rank_stops_all_with_the_best_so_far(card, tmp_path):
    process = HERE.start("fit", card, "--set", "fit.starts=1000", "--output", tmp_path, ranks=2)
    assert process.stderr.readline().startswith("Fitting")
    os.kill(rank_pids(process)[1], signal.SIGTERM)
    assert "UNFINISHED" in finish(process, 75).stdout
    assert run(tmp_path / "card.fit.yaml").cases
