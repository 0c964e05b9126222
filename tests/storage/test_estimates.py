"""What a reader without hpcsim finds beside the estimates."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
from launching import HERE, OPEN_MPI, require, slow, write_card

from hpcsim import Particle, load, simulate, solve

TESTS = Path(__file__).parents[1]
# The first case is long enough, and the second is not.
SHORT = {"particle": {"lambda": 5}, "peclet": [1, 3000], "realizations": 16, "duration": 500}


def plainly_read(path):
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 4
        estimates = file["estimates"]
        warnings = [text.splitlines() for text in estimates["warnings"].asstr()]
        return warnings, list(estimates["method"].asstr()), estimates["converged"][...]


@pytest.mark.parametrize(("install", "ranks"), [(HERE, None), slow(HERE, 2), slow(OPEN_MPI, 2)])
def test_a_run_that_was_too_short_says_so_in_its_file(tmp_path, install, ranks):
    require(install.python.exists(), "needs parallel HDF5")
    log = install.run(write_card(tmp_path, SHORT), ranks=ranks).stderr
    assert ("parallel HDF5" in log) == (install is OPEN_MPI)
    warnings, methods, converged = plainly_read(tmp_path / "card.h5")
    assert warnings == [case["warnings"] for case in load(tmp_path / "card.h5")]
    assert warnings[0] == [] and "duration" in warnings[1][0]
    assert methods == ["walkers"] * 2 and np.isnan(converged).all()


def test_a_saved_result_has_the_method_and_convergence_of_each_case(tmp_path):
    both = simulate(Particle(5), [1, np.inf], method="auto", realizations=4, duration=100)
    both.save(tmp_path / "both.h5")
    warnings, methods, converged = plainly_read(tmp_path / "both.h5")
    assert warnings == [[], both[1]["warnings"]] and len(warnings[1]) > 1
    assert methods == ["solver", "walkers"]
    np.testing.assert_equal(converged, [1, np.nan])
    solve(Particle(10, 5), [0, 200], solver={"max_memory": "1 MB"}).save(tmp_path / "failed.h5")
    warnings, _, converged = plainly_read(tmp_path / "failed.h5")
    assert list(converged) == [1, 0] and "solver.max_memory" in warnings[1][0]


@pytest.mark.parametrize(
    "sample",
    [
        *("format1/result.h5", "format2/checkpoint.h5.gz", "format3/mixture.h5.gz"),
        slow("driver/scaled_interaction.h5.gz"),
        *(slow(f"format1/{name}.h5") for name in ("checkpoint", "solver")),
        *(slow(f"format2/{name}.h5.gz") for name in ("result", "wide", "solver")),
        *(slow(f"format3/{name}.h5.gz") for name in ("paths", "checkpoint")),
    ],
)
def test_an_earlier_file_is_saved_whole_in_the_present_format(tmp_path, sample):
    old, new = tmp_path / "old.h5", tmp_path / "new.h5"
    with (gzip.open if sample.endswith(".gz") else open)(TESTS / sample, "rb") as stream:
        old.write_bytes(stream.read())
    (result := load(old)).save(new)
    np.testing.assert_equal(load(new).table(), result.table())
    for before, after in zip(result, load(new), strict=True):
        for curve in ("startup", "transient", "blocks", "trajectories"):
            np.testing.assert_equal(getattr(after, curve), getattr(before, curve))
    if result.complete:
        assert plainly_read(new)[0] == [case["warnings"] for case in result]
