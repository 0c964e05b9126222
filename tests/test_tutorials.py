"""Each tutorial as it is written, from a wheel, in an empty folder."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from references import steady_row

import hpcsim

pytestmark = pytest.mark.validation

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    # Building leaves files beside the sources, so build from a copy.
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name in ("hpcsim", "inputs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run([sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source])
    shutil.rmtree(source)
    path = os.pathsep.join(
        map(str, (site / "bin", Path(sys.executable).parent, os.environ["PATH"]))
    )
    variables = os.environ | {"PYTHONPATH": str(site), "PATH": path}
    where = [sys.executable, "-c", "import hpcsim; print(hpcsim.__file__)"]
    assert Path(run(where, env=variables, cwd=site.parent).strip()).is_relative_to(site)
    return variables


def follow(name, folder, environment):
    """Run a tutorial, and return what it prints. A card's first line names its file."""
    page = (ROOT / "docs" / "tutorials" / f"{name}.md").read_text(encoding="utf-8")
    printed = ""
    for language, code in BLOCK.findall(page):
        if language == "yaml":
            (folder / code.split()[1]).write_text(code, encoding="utf-8")
        else:
            program = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}[language]
            printed += run([*program, code], cwd=folder, env=environment)
    return printed


def is_image(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_the_papers_result(tmp_path, environment):
    follow("paper", tmp_path, environment)
    assert is_image(tmp_path / "paper.png")
    cases = hpcsim.load(tmp_path / "results" / "lambda10.h5").cases
    walkers = {case["kappa"]: case for case in cases if case["peclet"] == 3000}
    for solved in hpcsim.load(tmp_path / "results" / "lambda10.solve.h5").cases:
        case = walkers[solved["kappa"]]
        assert solved["eta"] == pytest.approx(steady_row(10, case["kappa"], 3000)["eta"], rel=1e-5)
        assert abs(case["eta"] - solved["eta"]) < 4 * case["eta_err"]
    assert walkers[5]["eta"] == pytest.approx(2.7, abs=0.05)


def test_the_fit_finds_the_diameter(tmp_path, environment):
    follow("fit", tmp_path, environment)
    assert is_image(tmp_path / "results" / "rods.fit.png")
    report = json.loads((tmp_path / "results" / "rods.fit.json").read_text())
    diameter = report["parameters"]["particle.diameter"]
    assert abs(diameter["value"] - 8e-9) < 3 * diameter["error"] < 1e-9


def test_the_centre_line_goes_dark_where_the_channel_widens(tmp_path, environment):
    follow("mesh", tmp_path, environment)
    assert is_image(tmp_path / "contraction.png") and is_image(tmp_path / "circular.png")
    assert 'NumberOfPoints="26901"' in (tmp_path / "fields.vtu").read_text()
    assert len((tmp_path / "points.csv").read_text().splitlines()) == 1 + 26_901
    result = hpcsim.load(tmp_path / "results" / "contraction.solve.h5")
    assert not result.warnings()
    found = result[0].map
    is_central = abs(found["y"]) < 1e-9
    x, light = found["x"][is_central], found["transmission"][is_central]
    assert -150e-6 < x[light.argmax()] < 0 and 150e-6 < x[light.argmin()] < 400e-6
    assert found["path_length"] == pytest.approx(200e-6, rel=1e-4)


def test_a_dumbbell_tumbles_and_the_orbits_of_the_walkers_give_their_viscosity(
    tmp_path, environment
):
    printed = follow("theory", tmp_path, environment)
    assert is_image(tmp_path / "islands.png")
    still, _, sheared, strong, weak = (
        [float(number) for number in re.findall(r"= (\S+?)(?:,|$)", line.partition(":")[2])]
        for line in printed.splitlines()
    )
    # Two touching spheres in ZENO's validation, and the mean over an isotropic distribution.
    assert still == pytest.approx([3.450, 1 / 6 + 0.5941**2 / 10], rel=1e-3)
    assert sheared[1] == pytest.approx(0.133, abs=5e-4)
    # The values of the validation page, within three standard errors of 256 walkers.
    assert strong[0] == pytest.approx(2.80, abs=0.15) and weak[0] == pytest.approx(2.58, abs=0.12)
    assert strong[1] == pytest.approx(0.16, abs=0.07) and weak[1] == pytest.approx(0.26, abs=0.08)
    # Those ranges overlap, so they would also pass a viscosity that does not fall.
    assert weak[0] < strong[0] and weak[1] > strong[1]


def test_patterns_give_the_distribution_of_lengths(tmp_path, environment):
    follow("patterns", tmp_path, environment)
    assert is_image(tmp_path / "results" / "saxs.fit.png")
    report = json.loads((tmp_path / "results" / "saxs.fit.json").read_text())
    for found, true in zip(report["parameters"].values(), (180e-9, 54e-9), strict=True):
        assert abs(found["value"] - true) < 3 * found["error"] < 6e-9
    assert report["reduced_chi_squared"] == pytest.approx(1, abs=0.05)
    assert not report["warnings"]
