import csv
import io
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from observables.answers import WATER, curve_answer, moments, result_for, walked

from hpcsim import InputError, Particle, Result, solve
from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import SHEAR
from hpcsim.model.moments import Answer, Moments
from hpcsim.model.protocol import History
from hpcsim.model.study import Case, Component, Optics, Study
from hpcsim.observables.results import case_result, case_results, result_of
from hpcsim.observables.text import with_error
from hpcsim.output import export, report


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.470903, 0.00712, "3.4709 ± 0.0071"),
        (1662.4, 551.0, "1662 ± 551"),
        (137028.0, 105187.0, "(1.4 ± 1.1)e5"),
        (1.0501958e-7, 3.21e-9, "(1.050 ± 0.032)e-7"),
        (0.5, 0.0996, "0.50 ± 0.10"),
        (-0.00001, 0.02, "0.000 ± 0.020"),
        (8.573966, 7.7e-5, "8.57397 ± 0.00008"),
        (-0.12453077937, 4.7e-10, "-0.12453"),
        (2.5000000000000004, 0.0, "2.5000"),
        (1e-17, 2e-16, "0"),
        (3e-14, 1e-19, "3e-14"),
        (2.74227, math.nan, "2.7423"),
        (math.nan, math.nan, "-"),
    ],
)
def test_a_value_keeps_the_digits_that_matter(value, error, text):
    assert with_error(value, error) == text


def lab_result(noise=0.01):
    cases = [Case(10, 2, 0.0123456 * rate, rate=float(rate)) for rate in (1, 30, 100000)]
    optics = Optics((1.57,) * 3, 1.33)
    study = Study(tuple(cases), lab=replace(WATER, volume_fraction=1e-5), optics=optics)
    mean = moments(hydrodynamic=[1, -1, 0, 0, 0, 3], long=[0.2, -0.1, -0.1, 0, 0, 0.1])
    return result_for(study, lambda case: walked(mean, noise))


def paths(*names, in_seconds=False):
    history = History(np.array([0.0, 2.0]), np.array([SHEAR.gradient] * 2), origin=10.0)
    cases = tuple(Case(5, 1, 1.0, protocol=history, path=name, rate=4.0) for name in names)
    study = Study(cases, method="solver", lab=WATER, in_seconds=in_seconds)
    rising = lambda time: moments(hydrodynamic=[0, 0, 0, 0, 0, 1]) * time[:, None]  # noqa: E731
    return result_for(study, lambda case: curve_answer(history.output_times(1.0), rising))


def as_json(result):
    export.write_json(result, text := io.StringIO())
    return text.getvalue()


def csv_rows(view, **options):
    text = io.StringIO()
    export.write_csv(view, text, **options)
    return list(csv.DictReader(io.StringIO(text.getvalue())))


def test_a_table_fits_100_columns_has_units_and_leads_with_the_total():
    result = lab_result()
    every = [name for name in result[0] if name != "warnings"]
    for columns in ((), every):
        table = report.table(result, names=columns)
        assert max(map(len, table.splitlines())) <= 100
        assert all(word in table for word in ("[1/s]", "[Pa s]", "[deg]", "birefringence"))
    header = next(line for line in report.table(result).splitlines() if "shear_rate" in line)
    assert header.split().index("eta_total") < header.split().index("eta")


def test_noise_is_marked_with_its_remedy():
    quiet, noisy = lab_result(1e-4), lab_result(5.0)
    assert " ?" not in report.table(quiet, names=["eta_total"]) and not quiet.warnings()
    table = report.table(noisy, names=["eta_total"])
    assert table.count(" ?") == 3 and "more realizations" in table
    (warning,) = noisy.warnings()
    assert warning.startswith("all 3 cases: eta_total") and "mostly noise" in warning


def test_a_zero_from_the_solver_is_not_called_noise():
    study = Study((Case(1, 1, 1.0),), method="solver")
    result = result_for(study, lambda case: walked(moments(), 1e-9, "solver"))
    assert "?" not in report.table(result) and not result.warnings()


def test_rounding_in_a_stress_is_not_printed_as_data():
    study = Study((Case(5, 1, 1.0),), method="solver")
    stress = moments([3, -3, 0, 0, 0, -4e-21])
    result = result_for(study, lambda case: walked(stress, 0, "solver"))
    assert report.table(result, names=["stress_xy", "n1"]).split()[-2:] == ["0", "6.0000"]


def test_warnings_that_differ_in_their_numbers_are_not_repeated_either():
    study = Study(tuple(Case(5, 1, float(peclet)) for peclet in range(1, 12)))
    short, coarse = Caveat("short", "Use duration: {time:g}e3."), Caveat("coarse", "Too coarse.")

    def answer(case):
        warnings = (short(time=case.peclet), *[coarse] * (case.peclet == 4))
        return replace(walked(moments(hydrodynamic=[0, 0, 0, 0, 0, 3]), 0), warnings=warnings)

    first, second = result_for(study, answer).warnings()
    assert "Use duration: 1e3." in first and "10 more cases" in first
    assert second == "lambda=5 kappa=1 peclet=4: Too coarse."


def test_columns_are_picked_and_carry_units(tmp_path, command):
    path = tmp_path / "run.h5"
    solve(Particle(5), rotational_diffusivity="3 1/s", shear_rate="1 1/s", output=path)
    printed = command("show", path, "--csv", "--units", "--columns", "shear_rate,eta,n3n3_err")
    (row,) = csv.DictReader(io.StringIO(printed.out))
    assert list(row)[:3] == ["shear_rate [1/s]", "eta", "n3n3_xx_err"] and len(row) == 8
    for name, advice in (
        ("order_paramter", "Did you mean 'order_parameter'"),
        ("loss_modulus", "needs an oscillation"),
    ):
        assert advice in command("show", path, "--columns", name, status=2).err


def test_series_have_a_row_for_each_case_and_time():
    rows = csv_rows(export.list_series(paths("a", "b", in_seconds=True)), units=True)
    assert [(row["path"], float(row["time [s]"])) for row in rows] == [
        (path, time) for path in "ab" for time in (2.5, 2.75, 3.0)
    ]
    assert [float(row["stress_xy"]) for row in rows] == [0, 1, 2] * 2
    assert (rows[0]["gradient_xy"], rows[0]["gradient_yx"]) == ("1.0", "0.0")
    assert float(rows[2]["suspension_stress_xy [Pa]"]) == pytest.approx(4e-3 * (1 + 0.01 * 2))
    assert "time" in csv_rows(export.list_series(paths("a")), units=True)[0]
    with pytest.raises(InputError, match="no curves"):
        export.list_series(lab_result())


def test_text_stays_text():
    names = ["=1+1", "@SUM(A1)", " +cmd|x", "-2+3", "-0.5", 'a,"b"\nc', "<b>\x1b[2J"]
    result = paths(*names)
    found = [row["path"] for row in csv_rows(export.list_cases(result))]
    assert found == [f"'{name}" for name in names[:4]] + names[4:]
    assert "\x1b" not in report.table(result) and "<b>" not in result._repr_html_()
    assert [case["path"] for case in json.loads(as_json(result))["cases"]] == names


def test_cases_that_are_not_done_print_in_every_form():
    study = Study((Case(5, 1, 1.0), Case(5, 1, math.inf)), method="auto")
    done = [(Component(study.cases[1]), Answer("walkers", None))]
    cases = [case_result(study, study.cases[0], []), case_result(study, study.cases[1], done)]
    result = Result._of(result_of(study, "auto", False, cases))
    assert report.table(result).startswith("UNFINISHED") and "UNFINISHED" in repr(result)
    first, second = json.loads(as_json(result), parse_constant=pytest.fail)["cases"]
    assert first["order_parameter"] is None and second["peclet"] == "inf"
    assert first.keys() == second.keys()
    assert csv_rows(export.list_cases(result))[0]["eta"] == ""


def of_sweep(kappas, peclets, **options):
    """Its eta_total is 2 + κ/100 + Pe."""
    cases = tuple(Case(50, kappa, float(peclet)) for kappa in kappas for peclet in peclets)
    stress = lambda case: moments([0, 0, 0, 0, 0, 2 + case.kappa / 100 + case.peclet])  # noqa: E731
    return result_for(Study(cases, **options), lambda case: walked(stress(case), 0.01))


def test_the_first_screen_of_two_sweeps_is_the_viscosity_in_a_grid():
    *_, names, rates, first, second, third = report.first_screen(
        of_sweep((1, 20, 50), (1, 2))
    ).splitlines()
    assert names.split() == ["kappa", "eta_total", "eta_total"]
    assert rates.split() == ["peclet", "1", "peclet", "2"]
    cells = np.array([line.split() for line in (first, second, third)])
    assert cells[:, 0].tolist() == ["1", "20", "50"] and (cells[:, [2, 5]] == "±").all()
    np.testing.assert_allclose(
        cells[:, [1, 4]].astype(float), [[3.01, 4.01], [3.2, 4.2], [3.5, 4.5]]
    )


def test_the_first_screen_of_a_protocol_has_round_times_and_the_end():
    history = History(np.array([0.0, 13.1]), np.array([SHEAR.gradient] * 2))
    study = Study((Case(5, 1, 1.0, protocol=history),), method="solver")
    rising = lambda time: moments(hydrodynamic=[0, 0, 0, 0, 0, 2]) * time[:, None]  # noqa: E731
    result = result_for(study, lambda case: curve_answer(history.output_times(0.1), rising))
    rows = [line.split()[:2] for line in report.first_screen(result).splitlines()[-8:]]
    times = [0, 2, 4, 6, 8, 10, 12, 13.1]
    np.testing.assert_allclose(np.array(rows, float), [[time, 2 * time] for time in times])


def test_many_cases_get_their_range_in_place_of_their_rows(monkeypatch):
    monkeypatch.setattr(report, "_SHOWN_CASES", 50)
    result = of_sweep((10, 30), range(1, 31))
    for printed in (report.first_screen(result), report.table(result)):
        assert len(printed.splitlines()) < 15 and "60 cases" in printed
        (line,) = (
            each for each in printed.splitlines() if each.split()[:2] == ["eta_total", "3.1"]
        )
        assert line.split(maxsplit=4)[2:] == ["17.7", "32.3", "kappa 30, peclet 30"]
    assert len(report.table(result, names=["eta"]).splitlines()) > 60


def test_rows_are_named_by_the_rate_that_was_typed():
    result = solve(Particle(5), shear_over_diffusion=[1, 10])
    for printed in (report.first_screen(result), report.table(result)):
        keys = [line.split()[0] for line in printed.splitlines()[-2:]]
        assert keys == ["1", "10"] and "shear_over_diffusion  eta_total" in printed


@pytest.mark.parametrize("method", ["solver", "auto", "walkers"])
@pytest.mark.parametrize("count", [3, 501])
def test_a_case_that_waits_is_not_called_unconverged(method, count):
    ramp = History(np.array([0.0, 1]), np.array([0 * SHEAR.gradient, SHEAR.gradient]))
    paths = [Case(5, 1, 10, protocol=ramp, path=str(number)) for number in range(count)]
    for cases in (paths, [Case(5, 1, peclet) for peclet in range(count)]):
        study = Study(tuple(cases), method=method)
        waiting = case_results(study, [(case, []) for case in cases])
        shown = report.table(result_of(study, method, False, waiting))
        assert "NOT CONVERGED" not in shown
        assert "501 unfinished" in shown if count > 3 else shown.count("unfinished") >= 3
    failed = Answer("solver", Moments.unknown(), details={"degree": 8, "converged": False})
    study = replace(study, method="solver")
    answered = [(case, [(Component(case), failed)] * (case.peclet == 1)) for case in cases]
    shown = report.table(result_of(study, "solver", False, case_results(study, answered)))
    assert 0 < shown.count("NOT CONVERGED") < shown.count("unfinished") + (count > 3)


@pytest.mark.parametrize("odd", [1.0, np.nan, np.inf, -np.inf])
def test_long_curves_are_exported_to_the_last_bit(odd):
    generator = np.random.default_rng(0)
    values = generator.normal(size=500) * 10.0 ** generator.integers(-300, 300, 500)
    values[:6] = odd, 0.0, -0.0, 1e-5, 1e16, 5e-324
    result = paths('=é "null"')
    curve = {"time": np.arange(500.0), "eta": values, "stress": np.tile(values, (3, 3, 1)).T}
    result = replace(result, cases=(replace(result[0], transient=curve),))

    text = as_json(result)
    (case,) = json.loads(text, parse_constant=pytest.fail)["cases"]
    assert text.isascii() and case["path"] == '=é "null"'
    first = None if np.isnan(odd) else odd if np.isfinite(odd) else str(odd)
    assert repr(case["transient"]["eta"]) == repr([first, *values[1:].tolist()])
    assert case["transient"]["stress"][-1] == [[values[-1]] * 3] * 3

    rows = csv_rows(export.list_series(result))
    assert (rows[0]["eta"] == "") == np.isnan(odd) and rows[-1]["path"] == "'" + case["path"]
    np.testing.assert_array_equal([float(row["eta"] or "nan") for row in rows], values)
