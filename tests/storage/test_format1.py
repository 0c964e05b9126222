"""Files of format 1 must open and resume in every later version.

Never regenerate tests/format1. Each .json is what `show --json` printed when its file was written.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from launching import HERE, samples_in, shown
from references import steady_row

from hpcsim import load

FOLDER = Path(__file__).parents[1] / "format1"


def assert_contains(found, expected):
    """Later versions may add fields, and word their warnings and definitions anew."""
    if isinstance(expected, dict):
        for key in expected.keys() - {"warnings", "viscosity_definition"}:
            assert_contains(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_contains(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-13)
    else:
        assert found == expected


@pytest.mark.parametrize("name", ["result", "solver", "checkpoint"])
def test_file_opens_whole(name):
    assert_contains(shown(FOLDER / f"{name}.h5"), json.loads((FOLDER / f"{name}.json").read_text()))
    found = load(FOLDER / f"{name}.h5").cases[-1].distribution
    assert (found.density * found.grid.weights).sum() == pytest.approx(1)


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


def test_finished_files_are_continued(tmp_path):
    result, solver = (shutil.copy(FOLDER / name, tmp_path) for name in ("result.h5", "solver.h5"))
    card, before = FOLDER / "result.yaml", samples_in(result)
    HERE.run(card, "--output", result, "--set", "duration=2000")
    assert (samples_in(result) > before).all()
    assert "Solving 0 of 1" in HERE.run("solve", card, "--output", solver).stderr
