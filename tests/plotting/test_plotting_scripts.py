"""The scripts of postprocess/, run as `make paper` runs them, on shapes other than its own."""

import csv
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from full_disk import files_up_to
from matplotlib.figure import Figure

import hpcsim
from hpcsim import plotting
from hpcsim.dynamics import orbits
from hpcsim.dynamics.weak_noise import viscosity_by_layer
from hpcsim.model.shapes import ellipsoid
from hpcsim.plotting.data import density_converged

SCRIPTS = Path(__file__).parents[2] / "postprocess"


def run(script, *arguments):
    command = [sys.executable, SCRIPTS / script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def solve_distribution(bins, **keys):
    cells = {"phi": 2 * bins, "cos_theta": bins, "psi": bins}
    return hpcsim.solve(hpcsim.Particle(3, 2), peclet=10, distribution=cells, **keys)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    hpcsim.solve(hpcsim.Particle(3, [1, 2, 3]), peclet=[5, 10], output=folder / "sweep.h5")
    solve_distribution(16, output=folder / "binned.h5")
    return folder / "sweep.h5", folder / "binned.h5"


@pytest.mark.validation
def test_the_integral_of_the_stress_tends_to_eta_at_second_order():
    cases = [solve_distribution(bins).cases[0] for bins in (16, 32)]
    coarse, fine = (
        viscosity_by_layer(ellipsoid(3, 2), case.distribution).sum() / case["eta"] - 1
        for case in cases
    )
    assert all(map(density_converged, cases))
    assert abs(fine) < 1e-3
    assert coarse / fine == pytest.approx(4, rel=0.25)


@pytest.mark.validation
def test_paper_draws_every_figure(files, tmp_path):
    done = run("paper.py", *files, "--statements", "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Lyapunov exponent" in done.stdout and "no case that bears" not in done.stdout
    stems = "kappa", "orbits", "sections-lambda3-kappa2-pe10", "torus-lambda3-kappa2"
    expected = {f"{stem}.{extension}" for stem in stems for extension in ("pdf", "png")}
    assert {path.name for path in tmp_path.iterdir()} == expected | {"lyapunov.csv"}
    # Dense scatter left as vectors would take several times this.
    assert max(path.stat().st_size for path in tmp_path.glob("*.pdf")) < 1.5e6
    lines = (tmp_path / "lyapunov.csv").read_text().splitlines()
    released = "lambda,kappa,phi,cos_theta,psi,duration,lyapunov,threshold,chaotic,shape"
    assert lines[0].startswith(released)
    for row in csv.DictReader(lines):
        assert row["chaotic"] == str(float(row["lyapunov"]) > float(row["threshold"]))


@pytest.mark.validation
def test_statements_quote_the_results(files):
    done = run("statements.py", *files)
    assert done.returncode == 0, done.stderr
    eta = {(case["kappa"], case["peclet"]): case["eta"] for case in hpcsim.load(files[0]).cases}
    assert f"{100 * (eta[2, 10] / eta[1, 10] - 1):+.2f} ±" in done.stdout
    assert f"{100 * (eta[3, 10] / eta[3, 5] - 1):+.2f} ±" in done.stdout
    assert "no case that bears" not in done.stdout


@pytest.mark.validation
def test_statements_do_not_follow_the_orbits_of_the_figures_again(files, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.setattr(orbits, "usual_crossings", lambda _: 10)
    result = hpcsim.load(files[1])
    result.plot("torus")
    before = orbits.standard_sections.cache_info()
    importlib.import_module("statements").print_statements([result])
    after = orbits.standard_sections.cache_info()
    orbits.standard_sections.cache_clear()  # no other test may meet these short orbits
    assert after.hits > before.hits and after.misses == before.misses


@pytest.mark.validation
def test_a_file_without_a_distribution_is_one_line_of_error(files, tmp_path):
    done = run("distributions.py", files[0], "--output", tmp_path)
    assert done.returncode == 2
    assert "distribution: true" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.validation
def test_statements_on_a_full_disk_are_one_line_of_error(files):
    with open("/dev/full", "w") as full:
        command = [sys.executable, SCRIPTS / "statements.py", files[0]]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("error: cannot write") and done.stderr.count("\n") == 1


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A script's folder on two cores, whose only figure is an empty one."""
    monkeypatch.syspath_prepend(SCRIPTS)
    module = importlib.import_module("folder")
    monkeypatch.setattr(module, "CORES", 2)
    monkeypatch.setattr(plotting, "draw", lambda _, kind: {kind: Figure(figsize=(1, 1))})
    return module.Folder(tmp_path)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("child_dies", [False, True])
def test_every_figure_arrives_even_if_its_process_dies(folder, tmp_path, monkeypatch, child_dies):
    parent = os.getpid()

    def rendered(_, stem):
        if child_dies and os.getpid() != parent:
            os._exit(1)
        return {stem: b"parent" if os.getpid() == parent else b"child"}

    monkeypatch.setattr(plotting, "rendered", rendered)
    for name in "abcde":
        folder.add_figures([], name)
    folder.write()
    found = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert found == dict.fromkeys("abcde", b"parent" if child_dies else b"child")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_script_writes_all_its_files_or_none(folder, tmp_path):
    (tmp_path / "table.csv").write_text("old")
    folder.add_text("table.csv", "new")
    folder.add_figures([], "empty")
    with files_up_to(200), pytest.raises(hpcsim.InputError, match="No file was changed"):
        folder.write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"table.csv": "old"}


def test_a_density_that_falls_short_of_converged_averages_is_recognised():
    cells = {"phi": 8, "cos_theta": 16, "psi": 16}
    (case,) = hpcsim.solve(
        hpcsim.Particle(5, 2), peclet=10, distribution=cells, solver={"max_memory": "20MB"}
    ).cases
    assert case["converged"] and not density_converged(case)


@pytest.mark.validation
def test_the_command_takes_labels_and_another_abscissa(files, tmp_path):
    options = ["--kind", "n1", "--against", "s/D", "--output", tmp_path / "both", "--label", "$a"]
    refused = run(SCRIPTS.parent / "main.py", "plot", *files, *options)
    assert refused.returncode == 2 and "--label needs one text for each" in refused.stderr
    done = run(SCRIPTS.parent / "main.py", "plot", *files, *options, "$b_$")
    assert done.stdout.split() == [str(tmp_path / f"both-n1.{each}") for each in ("pdf", "png")]
