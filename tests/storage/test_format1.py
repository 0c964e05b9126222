"""Files of format 1 must open and resume in every later version.

Never regenerate tests/format1. Each .json is what `show --json` printed when its file was written.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from launching import HERE, samples_in, shown
from references import assert_contains, steady_row

from hpcsim import load

FOLDER = Path(__file__).parents[1] / "format1"


@pytest.mark.parametrize("name", ["result", "solver", "checkpoint"])
def test_file_opens_whole(name):
    assert_contains(shown(FOLDER / f"{name}.h5"), json.loads((FOLDER / f"{name}.json").read_text()))
    found = load(FOLDER / f"{name}.h5").cases[-1].distribution
    assert (found.density * found.grid.weights).sum() == pytest.approx(1)


@pytest.mark.validation
def test_checkpoint_resumes(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint.h5", tmp_path)
    before = load(path)
    assert not before.complete and samples_in(path).any()
    assert "Resuming" in HERE.run(FOLDER / "checkpoint.yaml", "--output", path, ranks=2).stderr
    after = load(path)
    assert after.complete
    for old, new in zip(before.cases, after.cases, strict=True):
        kept = old.trajectories["axes"]
        np.testing.assert_array_equal(new.trajectories["axes"][:, : kept.shape[1]], kept)
        assert abs(new["eta"] - steady_row(5, 2, new["peclet"])["eta"]) < 5 * new["eta_err"] < 0.03


@pytest.mark.validation
def test_finished_files_are_continued(tmp_path):
    result, solver = (shutil.copy(FOLDER / name, tmp_path) for name in ("result.h5", "solver.h5"))
    card, before = FOLDER / "result.yaml", samples_in(result)
    HERE.run(card, "--output", result, "--set", "duration=2000")
    assert (samples_in(result) > before).all()
    assert "Solving 0 of 1" in HERE.run("solve", card, "--output", solver).stderr


def test_a_migrated_start_up_keeps_its_curves_as_it_gains_realizations(tmp_path):
    path = shutil.copy(FOLDER / "result.h5", tmp_path)
    (before,) = load(path)
    HERE.run(FOLDER / "result.yaml", "--output", path, "--set", "realizations=40", ranks=2)
    (after,) = load(path)
    axes = after.trajectories["axes"]
    np.testing.assert_array_equal(axes[:8], before.trajectories["axes"])
    mean = np.einsum("rti,rtj->tij", axes[:, :, 2], axes[:, :, 2]) / 40
    np.testing.assert_allclose(after.startup["n3n3"], mean, atol=1e-13)
