"""Files of formats 2 to 4 must open and resume in every later version.

Never regenerate tests/format2, format3 or format4. Each .json is what `show --json` printed when
its file was written.
"""

import gzip
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from launching import HERE, samples_in
from references import assert_contains

from hpcsim import Particle, load, solve

FOLDER = Path(__file__).parents[1] / "format2"
THIRD = FOLDER.with_name("format3")
FOURTH = FOLDER.with_name("format4")


def unpacked(name, samples):
    return gzip.decompress((samples / f"{name}.gz").read_bytes())


def copy_of(name, folder, samples=FOLDER):
    (path := folder / f"{name}.h5").write_bytes(unpacked(path.name, samples))
    return path


@pytest.mark.parametrize(
    ("samples", "name"),
    [(FOLDER, name) for name in ("result", "wide", "solver", "checkpoint")]
    + [(THIRD, name) for name in ("mixture", "paths", "checkpoint")]
    + [(FOURTH, name) for name in ("slit", "mesh", "checkpoint")],
    ids=lambda value: getattr(value, "name", value),
)
def test_file_opens_whole(tmp_path, samples, name):
    found = json.loads(HERE.run("show", copy_of(name, tmp_path, samples), "--json").stdout)
    assert_contains(found, json.loads(unpacked(f"{name}.json", samples)))


def is_doubted(path):
    return [any("near zero" in text for text in case["warnings"]) for case in load(path)]


def test_curves_that_may_be_wrong_after_rest_open_with_a_warning(tmp_path):
    """The paths start at rest, reverse between two rows, and keep moving."""
    path = copy_of("rest", tmp_path, THIRD)
    assert load(path)[0]["eta_total"] == pytest.approx(5.928035)
    assert is_doubted(path) == [True, True, False]
    load(path).save(saved := tmp_path / "saved.h5")
    assert is_doubted(saved) == [True, True, False]
    with h5py.File(saved) as file:
        assert "near zero" in file["estimates/warnings"].asstr()[0]


@pytest.mark.validation
@pytest.mark.parametrize("is_saved_first", [False, True])
def test_curves_that_may_be_wrong_after_rest_are_solved_again(tmp_path, is_saved_first):
    path = copy_of("rest", tmp_path, THIRD)
    if is_saved_first:
        load(path).save(path := tmp_path / "saved.h5")
    assert "Solving 2 of 3" in HERE.run(THIRD / "rest.yaml", "--output", path).stderr
    assert load(path)[0]["eta_total"] == pytest.approx(8.5592, rel=1e-4)
    assert not any(is_doubted(path))


@pytest.mark.parametrize("version", [2, pytest.param(3, marks=pytest.mark.validation)])
def test_oscillations_with_too_small_errors_open_with_a_warning(tmp_path, version):
    def is_warned(path):
        return [any("understate" in text for text in case["warnings"]) for case in load(path)]

    if version == 2:
        path = copy_of("solver", tmp_path)
    else:
        # Format 3 is laid out as format 4.
        protocol = {"oscillation": {"strain": ["linear", 2]}}
        solve(Particle(5), 0.1, protocol=protocol).save(path := tmp_path / "cycles.h5")
        assert not any(is_warned(path))
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 3
    expected = [case["strain"] == 2 for case in load(path)]
    assert is_warned(path) == expected and 2 * sum(expected) == len(expected)
    load(path).save(saved := tmp_path / "saved.h5")
    assert is_warned(saved) == expected


@pytest.mark.validation
def test_checkpoint_resumes(tmp_path):
    path = copy_of("checkpoint", tmp_path)
    assert not load(path).complete and samples_in(path).any()
    assert "Resuming" in HERE.run(FOLDER / "checkpoint.yaml", "--output", path, ranks=2).stderr
    (case,), (steady,) = load(path), solve(Particle(5, 2), 1)
    curve = case.transient
    assert curve["time"][2] == 400
    assert abs(curve["eta_total"][2] - steady["eta_total"]) < 4 * curve["eta_total_err"][2] < 0.1


@pytest.mark.validation
def test_finished_files_are_continued(tmp_path):
    for name in ("result", "wide"):
        before = load(path := copy_of(name, tmp_path))[0]
        HERE.run(FOLDER / f"{name}.yaml", "--output", path, "--set", "duration=200")
        after = load(path)[0]
        assert after["duration"] > 1.9 * before["duration"]
        np.testing.assert_equal(after.startup, before.startup)
    path = copy_of("solver", tmp_path)
    assert "Solving 0 of 4" in HERE.run(FOLDER / "solver.yaml", "--output", path).stderr


@pytest.mark.validation
def test_files_of_format_3_resume(tmp_path):
    path = copy_of("checkpoint", tmp_path, THIRD)
    assert not load(path).complete and samples_in(path).any()
    assert "Resuming" in HERE.run(THIRD / "checkpoint.yaml", "--output", path).stderr
    (case,) = load(path)
    cuboid = Particle(5, 2, shape="cuboid")
    (steady,) = solve(cuboid, 100, diffusivity_factor=0.5, solver={"tolerance": 1e-3})
    assert case["eta_total"] == pytest.approx(steady["eta_total"], rel=2e-3)
    path = copy_of("paths", tmp_path, THIRD)
    assert "Solving 0 of 2" in HERE.run(THIRD / "paths.yaml", "--output", path).stderr


def test_a_pattern_of_format_4_keeps_its_intensity(tmp_path):
    """Intensities in m³ are too small for the tolerance of the test above."""
    (case,) = load(copy_of("slit", tmp_path, FOURTH))
    (stored,) = json.loads(unpacked("slit.json", FOURTH))["cases"]
    np.testing.assert_allclose(
        case.scattering["intensity"], stored["scattering"]["intensity"], 1e-4
    )


@pytest.mark.validation
def test_files_of_format_4_resume(tmp_path):
    path = copy_of("checkpoint", tmp_path, FOURTH)
    assert not load(path).complete and samples_in(path).any()
    assert "Resuming" in HERE.run(FOURTH / "checkpoint.yaml", "--output", path).stderr
    (case,) = load(path)
    card = yaml.safe_load((FOURTH / "checkpoint.yaml").read_text())
    (steady,) = solve(Particle(**card["particle"]), card["peclet"])
    assert case["eta_total"] == pytest.approx(steady["eta_total"], rel=1e-3)
    for name in ("slit", "mesh"):
        path = copy_of(name, tmp_path, FOURTH)
        assert "Solving 0 of 1" in HERE.run(FOURTH / f"{name}.yaml", "--output", path).stderr


def test_a_measured_diffusivity_in_format_2_no_longer_rescales_the_stress(tmp_path):
    """The file's diffusivity is about a seventh of the Stokes–Einstein value. It has rest too."""
    path = copy_of("diffusivity", tmp_path)
    rod = Particle(length="60 nm", diameter="10 nm")
    card = {
        "viscosity": "1 mPa s",
        "temperature": "300 K",
        "rotational_diffusivity": "5000 1/s",
        "shear_rate": ["0 1/s", "-2e3 1/s", "2e4 1/s"],
    }
    migrated, fresh = load(path), solve(rod, **card)
    for name in ("peclet", "eta", "eta_total", "n1"):
        found, expected = migrated.array(name, "sorted"), fresh.array(name, "sorted")
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9)
    # Pe is μVγ̇/kT, whatever the diffusivity.
    volume = np.pi / 6 * 60e-9 * 10e-9**2
    assert migrated[2]["peclet"] == pytest.approx(1e-3 * volume * 2e4 / (1.380649e-23 * 300))
    with h5py.File(path) as file:
        assert migrated[2]["eta_total"] > 1.5 * file["estimates/eta_total"][2]
    resumed = solve(rod, **card, output=path)
    assert resumed[2]["eta_total"] == pytest.approx(migrated[2]["eta_total"], rel=1e-9)
