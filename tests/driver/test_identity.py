"""Which cases of a card are those of the file that it resumes."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from hpcsim import InputError, Particle, load, simulate, solve

BRIEF = {"realizations": 8, "duration": 50}
ROD = Particle(5)


@pytest.fixture
def forbid_work(monkeypatch):
    def forbid():
        for name in ("hpcsim.walkers.runner.Runner.slices", "hpcsim.spectral.method.answer"):
            monkeypatch.setattr(name, lambda *_: pytest.fail("a case was computed again"))

    return forbid


@pytest.mark.parametrize(
    "keys",
    [
        {"interaction_coefficient": 0.01},
        {"interaction_coefficient": 0.01, "burn_in": "2 s"},
        {"peclet": "inf"},
    ],
    ids=["equal Pe", "times in seconds", "no noise"],
)
def test_cases_that_differ_only_in_their_rate_all_resume(tmp_path, forbid_work, keys):
    keys = BRIEF | keys | {"output": tmp_path / "run.h5"}
    simulate(ROD, shear_rate="10 1/s", **keys)
    first = simulate(ROD, shear_rate=["1 1/s", "10 1/s"], **keys)
    forbid_work()
    np.testing.assert_equal(
        simulate(ROD, shear_rate=["1 1/s", "10 1/s"], **keys).table(), first.table()
    )
    with pytest.raises(InputError, match=r"^shear_rate: the file has 1 1/s"):
        simulate(ROD, shear_rate="10 1/s", **keys)


def test_a_rate_that_only_sets_the_units_may_change_but_not_its_sign(tmp_path, forbid_work):
    keys = BRIEF | {"interaction_coefficient": 0.01, "output": tmp_path / "run.h5"}
    (first,) = simulate(ROD, **keys)
    forbid_work()
    for rate in (3, 40):
        (case,) = simulate(ROD, shear_rate=f"{rate} 1/s", **keys)
        assert (case["shear_rate"], case["eta"]) == (rate, first["eta"])
    with pytest.raises(InputError, match=r"^shear_rate: "):
        simulate(ROD, shear_rate="-40 1/s", **keys)


def test_another_shape_is_refused_by_its_key(tmp_path):
    solve(ROD, 1, output=tmp_path / "run.h5")
    with pytest.raises(InputError, match=r"^particle.shape: the file has the shape ellipsoid"):
        solve(Particle(5, shape="cylinder"), 1, output=tmp_path / "run.h5")


@pytest.mark.parametrize("method", ["walkers", "solver"])
def test_another_view_or_factor_at_equal_motion_computes_nothing(tmp_path, forbid_work, method):
    keys = BRIEF | {"method": method}
    changes = {"peclet": 5, "diffusivity_factor": 0.5, "view": "y"}
    (expected,) = simulate(ROD, **changes, **keys)
    (before,) = simulate(ROD, 10, output=(path := tmp_path / "run.h5"), **keys)
    forbid_work()
    (found,) = simulate(ROD, **changes, output=path, **keys)
    for name in ("peclet", "eta_total", "anisotropy"):
        assert found[name] == expected[name] != before[name]
    with pytest.raises(InputError, match=r"^diffusivity_factor"):
        simulate(ROD, 5, output=path, **keys)


def test_another_factor_at_a_given_rate_is_refused_by_its_key(tmp_path):
    rod = Particle(length="180 nm", diameter="20 nm")
    keys = {"shear_rate": "1e4 1/s", "viscosity": "1 mPa s", "temperature": "20 degC"}
    solve(rod, output=tmp_path / "run.h5", **keys)
    with pytest.raises(InputError, match=r"^diffusivity_factor"):
        solve(rod, diffusivity_factor=0.5, output=tmp_path / "run.h5", **keys)


def test_an_old_sample_with_a_scaled_interaction_coefficient_warns_and_cannot_go_on(tmp_path):
    """The file is of format 2, from these keys. Never regenerate it."""
    content = gzip.decompress(Path(__file__).with_name("scaled_interaction.h5.gz").read_bytes())
    (path := tmp_path / "run.h5").write_bytes(content)
    (case,) = load(path)
    assert any("scaled interaction_coefficient" in warning for warning in case["warnings"])
    rods = {"length": {"lognormal": {"mean": "180 nm", "std": "30 nm"}}, "diameter": "20 nm"}
    keys = {"interaction_coefficient": 0.01, "solver": {"tolerance": 0.01}, "output": path}
    with pytest.raises(InputError, match=r"^interaction_coefficient: the version that wrote"):
        solve(rods, **keys)
    assert path.read_bytes() == content
    (case,) = solve(rods, fresh=True, **keys)
    assert not any("scaled" in warning for warning in case["warnings"])
