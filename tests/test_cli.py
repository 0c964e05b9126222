"""The commands, as a user types them."""

import csv
import io
import json
import os
import pty
import re
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
from launching import HERE, LONG, ROOT, SMALL, finish, numbers_in, shown, wait_for, write_card
from references import steady_row

from hpcsim import InputError, load
from hpcsim.card import read_card
from hpcsim.cli import _parse
from hpcsim.driver import methods
from hpcsim.runs import Run

ESTIMATES = ("eta", "eta_brownian", "eta_total", "n1", "n2", "n3n3")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a folder with spaces")
    return folder / "card.h5", HERE.run(write_card(folder), ranks=2)


def test_results_go_to_stdout_and_the_rest_to_stderr_once(finished):
    path, run = finished
    assert run.stdout.count(" ± ") == 4 + 1 and len(run.stdout.splitlines()) == 6
    assert run.stderr.count("Starting") == 1 and "hpcsim show" in run.stderr
    everything = HERE.run("show", path).stdout
    assert everything.count(" ± ") == 4 * 6 + 1
    assert all(value in everything for value in re.findall(r"[\d.]+ ± [\d.]+", run.stdout))


def test_json_has_the_documented_fields_in_order_and_in_full(finished):
    document = shown(finished[0])
    assert document["complete"] is True
    keys = [(case["lambda"], case["kappa"], case["peclet"]) for case in document["cases"]]
    assert keys == [(5, 1, 3), (5, 1, 500), (5, 2, 3), (5, 2, 500)]
    for case, loaded in zip(document["cases"], load(finished[0]).cases, strict=True):
        assert case["realizations"] == 37 and case["dt"] > 0 and case["warnings"] == []
        assert case["eta_err"] == pytest.approx(case["eta_std"] / 37**0.5)
        for name in (*ESTIMATES, *(f"{name}_err" for name in ESTIMATES)):
            assert np.array_equal(case[name], loaded[name])


def test_csv_matches_json(finished):
    rows = list(csv.DictReader(io.StringIO(HERE.run("show", finished[0], "--csv").stdout)))
    for row, case in zip(rows, load(finished[0]).cases, strict=True):
        assert float(row["eta"]) == case["eta"]
        assert float(row["n3n3_xy_err"]) == case["n3n3_err"][0, 1]


def test_the_file_reads_with_plain_h5py(finished):
    path = finished[0]
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 4
        assert file["card/typed"][()].decode() == path.with_suffix(".yaml").read_text()
        assert json.loads(file["card/resolved"][()])["realizations"] == 37
        assert {"hpcsim", "numba", "h5py", "mpi"} <= set(json.loads(file["versions"][()])[0])
        column = list(file["quantities"]).index(b"stresslet_xy")
        eta = file["walkers/block_means"][0, :, 1:16, column].mean()
        assert eta == pytest.approx(file["estimates/eta"][0], rel=0.003)


@pytest.mark.validation
def test_plot_writes_pdf_and_png(finished, tmp_path):
    names = HERE.run("plot", finished[0], "--kind", "kappa", "--output", tmp_path / "f").stdout
    assert sorted(names.splitlines()) == [str(tmp_path / f"f-kappa.{x}") for x in ("pdf", "png")]
    assert (tmp_path / "f-kappa.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.validation
def test_plot_writes_the_svg_that_is_named_and_prints_a_bare_figures_caption(finished, tmp_path):
    done = HERE.run("plot", finished[0], "--kind", "eta", "--bare", "--output", tmp_path / "f.svg")
    assert [path.name for path in tmp_path.iterdir()] == ["f.svg"]
    drawing = (tmp_path / "f.svg").read_text(encoding="utf-8")
    assert "<svg" in drawing and "Bars are" not in drawing and "Bars are" in done.stderr


def test_check_computes_and_writes_nothing(tmp_path):
    card = write_card(tmp_path, LONG, duration=1e12)
    run = HERE.run("check", "--set", "dt=2", card, ranks=2)
    assert run.stdout.count("Estimated cost") == 1
    assert run.stderr.count("too large") == 1
    assert list(tmp_path.iterdir()) == [card]


@pytest.mark.parametrize(
    "card", sorted((ROOT / "inputs").glob("*.yaml")), ids=lambda card: card.stem
)
def test_shipped_cards_can_be_planned(card):
    study = read_card(card)
    run = Run(study)
    for_solver = methods.assign(run)
    assert study.cases
    assert {index for index, _ in run.ensembles} | set(for_solver) == set(range(len(study.cases)))


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["CARD", "--set", "pecelt=3"], "Did you mean 'peclet'"),
        (["CARD", "--set", "realizations=1e10"], "GB"),
        (["CARD", "--set", "dt=1e-12"], "steps"),
        (["CARD", "--frsh"], "unrecognized"),
        (["solve", "CARD", "--set", "peclet=inf"], "the solver needs noise"),
        (["missing.yaml"], "missing.yaml"),
        (["chek", "CARD"], "Try 'check'"),
        (["show", "CARD"], "not an HDF5 file"),
        (["plot", "missing.h5"], "No such file"),
    ],
)
def test_a_mistake_gets_one_message_and_status_two(tmp_path, words, said):
    card = write_card(tmp_path)
    ranks = 3 if words[0] == "CARD" and "--set" in words else None
    run = HERE.run(*(card if word == "CARD" else word for word in words), ranks=ranks, status=2)
    (line,) = run.stderr.splitlines()
    assert line.startswith("error: ") and said in line
    assert list(tmp_path.iterdir()) == [card]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--set a=1 b=2 card.yaml", {"command": "run", "card": "card.yaml", "set": ["a=1", "b=2"]}),
        ("fit --set a=b.yaml card.yaml", {"card": "card.yaml", "set": ["a=b.yaml"]}),
        ("plot --label A B a.h5 b.h5", {"results": ["a.h5", "b.h5"], "label": ["A", "B"]}),
        ("plot a.h5 b.h5 --label a.h5 b.h5", {"label": ["a.h5", "b.h5"]}),
        ("show --columns eta,n1 n2 a.h5", {"result": "a.h5", "columns": ["eta", "n1", "n2"]}),
    ],
)
def test_a_file_may_follow_a_list_of_values(line, expected):
    assert expected.items() <= vars(_parse(line.split())).items()


@pytest.mark.parametrize(("words", "said"), [([], "example"), (["show"], "--columns")])
def test_help_is_a_command(capsys, words, said):
    with pytest.raises(SystemExit) as end:
        _parse(["help", *words])
    assert end.value.code == 0 and said in capsys.readouterr().out
    with pytest.raises(InputError, match="Try 'solve'"):
        _parse(["help", "slove"])


@pytest.mark.validation
def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path):
    reader, terminal = pty.openpty()
    job = HERE.start(write_card(tmp_path, LONG, duration=1e10), ranks=2, stderr=terminal)
    os.close(terminal)
    seen = b""
    while seen.count(b" left") < 3:
        seen += os.read(reader, 1000)
    os.kill(job.pid, signal.SIGUSR1)
    finish(job, 75)
    os.close(reader)
    assert b"\r" in seen and b"%|" in seen


@pytest.mark.validation
def test_solve_gives_a_result_like_the_walkers_on_any_number_of_ranks(tmp_path):
    card = write_card(tmp_path, SMALL, peclet=[0.1, 1])
    HERE.run(card, "--set", "duration=100")
    HERE.run("solve", card, ranks=3)
    HERE.run("solve", card, "--output", tmp_path / "alone.h5")
    assert numbers_in(tmp_path / "card.solve.h5") == numbers_in(tmp_path / "alone.h5")
    solved, walked = (shown(tmp_path / name)["cases"][3] for name in ("card.solve.h5", "card.h5"))
    assert set(walked) <= set(solved) and solved["converged"]
    assert solved["eta_total"] == pytest.approx(steady_row(5, 2, 1)["eta_total"], rel=1e-5)


@pytest.mark.validation
def test_solved_cases_survive_an_interruption(tmp_path):
    card = write_card(tmp_path, LONG, peclet=[0.1, 1, 3000])
    job = HERE.start("solve", card)
    path = tmp_path / "card.h5"
    wait_for(lambda: path.exists() and load(path).cases[1]["converged"], every=0.1)
    job.send_signal(signal.SIGTERM)
    finish(job, 75)
    result = load(path)
    assert not result.complete and [case["converged"] for case in result.cases] == [1, 1, 0]
    again = HERE.run("solve", card, "--set", "solver.max_time=0.2")
    assert "Solving 1 of 3" in again.stderr and "NOT CONVERGED" in again.stdout


@pytest.mark.cluster
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_outside_the_checkout(tmp_path, source):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    requirement = f"git+file://{ROOT}"
    if source == "wheel":
        subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, tmp_path / "clone"], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    target = tmp_path / "site"
    subprocess.run([*pip, "install", "--no-deps", "--target", target, requirement], check=True)
    options = {"env": {"PYTHONPATH": str(target)}, "cwd": tmp_path}
    where = HERE.run("import hpcsim; print(hpcsim.__file__)", program="-c", **options).stdout
    assert where.startswith(str(target))
    HERE.run(ROOT / "inputs/quick.yaml", program=target / "bin/hpcsim", ranks=2, **options)
    assert "±" in HERE.run("hpcsim", "show", "results/quick.h5", program="-m", **options).stdout
