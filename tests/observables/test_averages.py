"""A user's own averages: `case.orientations()` and `case.per_realization()`."""

from pathlib import Path

import numpy as np
import pytest

from hpcsim import InputError, Particle, load, simulate, solve
from hpcsim.model.orientations import Histogram

TESTS = Path(__file__).parents[1]
CELLS = {"phi": 48, "cos_theta": 32, "psi": 32}
SHEAR = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
STEPS = {"steps": [{"duration": 2, "rate": 1}, {"duration": 1, "rate": -0.5}]}
CYCLE = {"oscillation": {"strain": 1.5}}
DIRECTION = np.array([0.8, 0.48, 0.36])


def alignments(axes, weights):
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    return np.einsum("n,nij,nik->ijk", weights, axes, axes)


def reported(case):
    names = "n1n1", "n2n2", "n3n3"
    return np.array([case.transient[name][-1] if case.transient else case[name] for name in names])


def sharp(axes):
    """A quantity that the moments do not fix."""
    return (axes[:, 2] @ DIRECTION) ** 8 - (axes[:, 0] @ DIRECTION) ** 6


@pytest.mark.parametrize(("lam", "kappa", "peclet"), [(10, 1, 300), (3, 2, 2), (4, 4, 0)])
def test_the_axes_give_the_solvers_viscosity_and_alignment(lam, kappa, peclet):
    particle = Particle(lam, kappa)
    (case,) = solve(particle, peclet, distribution=CELLS)
    axes, weights = case.orientations()
    assert abs(alignments(axes, weights) - reported(case)).max() < 1e-8
    assert weights @ particle.stresslet(axes, SHEAR)[:, 0, 1] == pytest.approx(case["eta"], 1e-7)


def test_at_rest_the_axes_are_isotropic_to_the_degree_asked_for():
    (case,) = simulate(Particle(3, 2), 0, distribution=CELLS)
    axes, weights = case.orientations(degree=30)
    assert weights @ (axes @ DIRECTION) ** 30 == pytest.approx([1 / 31] * 3)


@pytest.mark.parametrize(
    ("lam", "kappa", "keys"),
    [
        (3, 2, {"realizations": 128, "duration": 600}),
        pytest.param(
            4, 4, {"realizations": 20_000, "protocol": STEPS}, marks=pytest.mark.validation
        ),
        pytest.param(
            30, 1, {"realizations": 20_000, "protocol": STEPS}, marks=pytest.mark.validation
        ),
        pytest.param(3, 2, {"realizations": 200, "protocol": CYCLE}, marks=pytest.mark.validation),
    ],
)
def test_the_walkers_agree_with_the_solver_within_their_errors(lam, kappa, keys):
    particle, protocol = Particle(lam, kappa), keys.get("protocol")
    (exact,) = solve(particle, 0.5, distribution=CELLS, protocol=protocol)
    (case,) = simulate(particle, 0.5, distribution=CELLS, **keys)
    assert abs(alignments(*case.orientations()) - reported(case)).max() < 1e-6

    # The counts as they are, before they are made to give the moments.
    axes, weights, deviations = case._averager.orientations.nodes(8)
    error = np.linalg.norm(deviations @ sharp(axes))
    nodes = exact.orientations()
    assert abs(weights @ sharp(axes) - nodes.weights @ sharp(nodes.axes)) < 4 * error < 0.015
    assert abs(alignments(axes, weights) - reported(case)).max() < 2e-3
    moments = case.transient or case
    stated = np.reshape(moments["n3n3_err"], (-1, 3, 3))[-1, 0, 1]
    assert 0.5 < np.linalg.norm(deviations @ (axes[:, 2, 0] * axes[:, 2, 1])) / stated < 2


def test_a_histogram_states_the_error_of_its_cells():
    (case,) = solve(Particle(3, 2), 2, distribution=CELLS)
    exact, cells = case.orientations(), Histogram(case.distribution).nodes(8)
    error = exact.weights @ sharp(exact.axes) - cells.weights @ sharp(cells.axes)
    assert cells.deviations[-1] @ sharp(cells.axes) == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("kappa", [1, 4])
def test_merging_the_spin_keeps_the_means_of_the_symmetry_axis(kappa):
    (case,) = simulate(Particle(4, kappa), 1, distribution=CELLS, realizations=32, duration=300)
    found = case._averager.orientations
    whole, merged = found.nodes(8), found.nodes(8, spin=False)
    assert len(merged.weights) < len(whole.weights)
    first, second = (
        np.vstack([weights, deviations]) @ (axes[:, found.spin_axis] @ DIRECTION) ** 8
        for axes, weights, deviations in (whole, merged)
    )
    assert first == pytest.approx(second, abs=1e-4)


@pytest.mark.validation
def test_a_sample_and_its_components_keep_their_axes_in_a_file(tmp_path):
    length = {"lognormal": {"median": "100 nm", "sigma": 0.2}}
    result = solve(
        Particle(length=length, diameter="20 nm"),
        shear_rate="5e4 1/s",
        viscosity="1 mPa s",
        temperature="295 K",
        protocol=STEPS,
        distribution=CELLS,
    )
    result.save(tmp_path / "sample.h5")
    (case,), (loaded,) = result, load(tmp_path / "sample.h5")
    for ours, theirs in ((case, loaded), (case.components[1], loaded.components[1])):
        np.testing.assert_equal(ours.orientations(), theirs.orientations())
        assert abs(alignments(*ours.orientations()) - reported(ours)).max() < 1e-8


@pytest.mark.filterwarnings("ignore:These axes give")
@pytest.mark.parametrize("name", ["format1/result.h5", "format1/solver.h5"])
def test_old_files_give_their_cells(name):
    case = load(TESTS / name)[-1]
    assert abs(alignments(*case.orientations()) - reported(case)).max() < 0.01


def test_cells_that_are_too_coarse_are_warned_of():
    cells = {"phi": 8, "cos_theta": 4, "psi": 4}
    keys = {"flow": "uniaxial", "realizations": 32, "duration": 100, "burn_in": 50}
    (case,) = simulate(Particle(5), 100, distribution=cells, **keys)
    with pytest.warns(UserWarning, match="more cells"):
        case.orientations()


@pytest.mark.parametrize("lam", [3, 30])
def test_the_walkers_own_means_give_the_result_and_its_error(lam):
    (case,) = simulate(Particle(lam), 0.1, realizations=40, duration=600)
    for field in ("eta", "eta_total", "n1", "n1n1", "stress_xy"):
        own = case.per_realization(field)
        assert len(own) == 40
        assert own.mean(axis=0) == pytest.approx(case.value(field), rel=1e-9, abs=1e-12)
    spread = case.per_realization("n3n3_xy").std(ddof=1)
    assert spread / 40**0.5 == pytest.approx(case.value("n3n3_xy_err"))


def test_mistakes_are_named():
    (solved,) = solve(Particle(3), 1)
    (walked,) = simulate(Particle(3), 0.1, realizations=8, duration=100)
    with pytest.raises(InputError, match="distribution: true"):
        solved.orientations()
    with pytest.raises(InputError, match="degree: "):
        solved.orientations(2.5)
    with pytest.raises(InputError, match="method: walkers"):
        solved.per_realization("eta")
    with pytest.raises(InputError, match="a single walker has no 'eta_err'"):
        walked.per_realization("eta_err")
    with pytest.raises(KeyError, match="Did you mean 'eta_total'"):
        walked.per_realization("eta_totl")
