"""A rod's spin, which the walkers defer, and the Brownian stress near isotropy."""

import numpy as np
import pytest

from hpcsim import Particle, simulate, solve
from hpcsim.card import study_from_mapping
from hpcsim.model.jeffery import matrix_from_euler
from hpcsim.model.shapes import ellipsoid
from hpcsim.walkers.plan import make_plan

START = [0.7, 1.1, 0.4]


def steps_taken(lam, kappa, ratio, **keys):
    card = {"particle": {"lambda": lam, "kappa": kappa}, "shear_over_diffusion": ratio}
    study = study_from_mapping(card | keys)
    plan = make_plan(study, study.cases[0])
    return plan.samples * plan.steps_per_sample


@pytest.mark.parametrize("keys", [{}, {"initial": START, "trajectories": 2}])
@pytest.mark.parametrize("ratio", [0.01, 50, 1e4, 1e6])
@pytest.mark.parametrize(("lam", "kappa"), [(1000, 1), (1e5, 1), (1000, 1000)])
def test_a_slender_spheroid_takes_no_more_steps_than_a_plump_one(lam, kappa, ratio, keys):
    plump = steps_taken(10, min(kappa, 10), ratio, **keys)
    assert steps_taken(lam, kappa, ratio, **keys) < 1.3 * plump


@pytest.mark.parametrize("lam", [1000, 1e5])
def test_a_slender_rod_meets_the_solver(lam):
    keys = {"shear_over_diffusion": 50, "realizations": 64, "duration": 4000}
    exact, found = (run(Particle(lam), **keys).cases[0] for run in (solve, simulate))
    assert found["eta_total_err"] < 0.01 * found["eta_total"] and not found["warnings"]
    for name in ("eta", "eta_total", "n1", "n1n1", "n3n3"):
        assert np.all(abs(found[name] - exact[name]) < 4 * found[f"{name}_err"] + 1e-9), name


def test_the_deferred_spin_shows_in_curves_and_trajectories():
    count, d = 4000, ellipsoid(20, 1).diffusivity(1)
    keys = {"flow": "none", "initial": START, "realizations": count, "trajectories": count}
    (case,) = simulate(Particle(20), 1, startup={"until": 4, "every": 0.5}, **keys).cases
    time, axes = case.startup["time"][1:], case.trajectories["axes"][:, 1:]
    assert case["dt"] * d[2] > 0.1
    first = matrix_from_euler(*START)
    overlap = (axes * first).sum(axis=-1)
    expected = np.exp(-time[:, None] * (d.sum() - d))
    assert (abs(overlap.mean(axis=0) - expected) < 4 * overlap.std(axis=0) / count**0.5).all()
    across = first[0] @ (case.startup["n1n1"] - case.startup["n2n2"])[1:] @ first[0]
    np.testing.assert_allclose(across, np.exp(-(2 * d[0] + 4 * d[2]) * time), atol=2e-3)


def test_the_deferred_spin_evens_out_a_distribution():
    keys = {"initial": START, "burn_in": 0, "duration": 5, "shear_over_diffusion": 1e3}
    (case,) = simulate(Particle(1000), distribution={"psi": 8}, **keys).cases
    along_psi = (case.distribution.density * case.distribution.grid.weights).sum(axis=(0, 1))
    np.testing.assert_allclose(along_psi, 1 / 8, rtol=0.01)
    np.testing.assert_allclose(case["n1n1"], case["n2n2"], atol=1e-3)


@pytest.mark.parametrize(
    ("lam", "kappa", "flow"), [(10, 1, "shear"), (30, 30, "shear"), (5, 2, "uniaxial")]
)
def test_a_default_run_gives_the_zero_shear_viscosity(lam, kappa, flow):
    (case,) = simulate(Particle(lam, kappa), 1e-8, flow=flow).cases
    assert case["eta_total_err"] < 0.003 * case["eta_total"]
    exact = ellipsoid(lam, kappa).zero_shear_viscosity
    assert abs(case["eta_total"] - exact) < 4 * case["eta_total_err"]


@pytest.mark.parametrize("ratio", [1, 20, 90])
def test_the_blend_is_right_and_never_noisier_than_the_direct_form(ratio, monkeypatch):
    keys = {"shear_over_diffusion": ratio, "realizations": 64, "duration": 3000}
    exact, blend = (run(Particle(5, 2), **keys).cases[0] for run in (solve, simulate))
    monkeypatch.setattr("hpcsim.walkers.plan._INDIRECT_UP_TO", 0)
    (direct,) = simulate(Particle(5, 2), **keys).cases
    for name in ("eta_brownian", "eta_total", "n1", "n2"):
        assert abs(blend[name] - exact[name]) < 4 * blend[f"{name}_err"]
        assert blend[f"{name}_err"] <= direct[f"{name}_err"] * (1 + 1e-9)
    assert blend["n2_err"] < 0.95 * direct["n2_err"]


def test_an_unsettled_average_has_the_stress_of_its_own_times():
    keys = {"shear_over_diffusion": 5, "startup": {"until": 0.2, "every": 0.01}, "burn_in": 0}
    (case,) = simulate(Particle(5, 2), realizations=4000, steps_per_sample=1, **keys).cases
    assert case["eta_brownian"] == pytest.approx(case.startup["eta_brownian"][1:].mean())


@pytest.mark.parametrize("rate", [-1, 2.5])
def test_reversed_and_scaled_shear_take_the_shear_kernel(rate):
    flow = [[0, rate, 0], [0, 0, 0], [0, 0, 0]]
    study = study_from_mapping({"particle": {"lambda": 5}, "peclet": 1, "flow": flow})
    assert make_plan(study, study.cases[0]).variant(study, study.cases[0]).shear
    keys = {"flow": flow, "realizations": 64, "duration": 2000}
    exact, found = (run(Particle(5, 2), 0.2, **keys).cases[0] for run in (solve, simulate))
    assert (abs(found["stress"] - exact["stress"]) < 4 * found["stress_err"]).all()
