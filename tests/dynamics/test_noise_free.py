"""The public noise-free tools, as a user calls them."""

import csv
import doctest

import numpy as np
import pytest
from references import FOLDER, SINGLE_PARTICLE

from hpcsim import InputError, Particle, noise_free, simulate, solve

with open(FOLDER / "author_sections.csv") as file:
    AUTHOR = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


@pytest.mark.parametrize("row", AUTHOR, ids=lambda row: f"{row['kappa']}-{row['psi']:.2f}")
def test_a_whole_turn_lands_on_the_points_of_the_papers_co_author(row):
    # His ψ has the opposite sign, and a whole turn is two crossings.
    start = (0, row["n_z"], -row["psi"])
    found = noise_free.sections(Particle(row["lambda"], row["kappa"]), start, angles=0, crossings=2)
    assert found.cos_theta[0, 0, 1] == pytest.approx(row["n_z_next"], abs=1e-6)
    assert found.psi[0, 0, 1] == pytest.approx(-row["psi_next"], abs=1e-6)
    assert found.times[0, 0, 1] == pytest.approx(row["time"], rel=1e-6)


def test_an_orbit_goes_on_from_its_axes_as_it_would_have():
    particle, starts = Particle(10, 5), [(1, 0.3, 0.2), (4, -0.8, 1.3)]
    whole = noise_free.sections(particle, starts, angles=[0.5, 0.2], crossings=1)
    rest = noise_free.sections(particle, whole.axes[0, :, 0], angles=0.2, crossings=1)
    np.testing.assert_allclose(rest.axes[0], whole.axes[1], atol=1e-9)


def test_the_long_axis_lies_in_each_section():
    found = noise_free.sections(Particle(10, 5), [(1, 0.3, 0.2)], crossings=3.0)
    normals = np.column_stack([np.cos(found.angles), np.sin(found.angles), np.zeros(4)])
    assert abs(np.einsum("socx,sx->soc", found.axes[..., 2, :], normals)).max() < 1e-12
    assert "lam=10, kappa=5: 4 section(s), 1 orbit(s), 3 crossing(s)" in repr(found)
    assert (found.shape.lam, found.shape.kappa) == (10, 5)


@pytest.mark.parametrize(("lam", "ratio"), [(1, 1.131), (10, 7.405)])
def test_a_cylinder_tumbles_as_its_equivalent_spheroid(lam, ratio):
    cylinder, period = Particle(lam, shape="cylinder"), 2 * np.pi * (ratio + 1 / ratio)
    found = noise_free.sections(cylinder, [(1, 0.3, 0.2)], angles=0, crossings=3)
    np.testing.assert_allclose(np.diff(found.times), period / 2, rtol=1e-4)
    assert "cylinder" in repr(found) and not found.chaotic.any()
    np.testing.assert_allclose(noise_free.periodic_orbits(cylinder).period[:2], period, rtol=1e-4)


def test_the_viscosity_on_a_cuboids_periodic_orbits_is_that_of_a_walker_on_them():
    cuboid = Particle(6, 2, shape="cuboid")
    orbits = noise_free.periodic_orbits(cuboid)
    starts = [0, np.pi / 2, np.pi / 2], [0, np.pi / 2, 0], [0, 0, 0]
    for start, period, eta in zip(starts, orbits.period, orbits.eta, strict=True):
        keys = {"initial": start, "realizations": 1, "duration": 2 * period, "dt": period / 500}
        (case,) = simulate(cuboid, "inf", steps_per_sample=1, burn_in=0, **keys).cases
        assert case["eta"] == pytest.approx(eta, rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "lam", "kappa"),
    [
        *[("cylinder", 1, 1), ("cylinder", 1.05, 1.05), ("cylinder", 8, 8)],
        *[("spherocylinder", 4, 1), ("cuboid", 8, 1), ("cuboid", 8, 8), ("cuboid", 1, 1)],
    ],
)
def test_the_weak_noise_limit_of_every_shape_is_what_the_solver_tends_to(shape, lam, kappa):
    particle = Particle(lam, kappa, shape=shape)
    (case,) = solve(particle, 1e6, solver={"tolerance": 1e-7}).cases
    limit = noise_free.weak_noise_limit(particle)
    assert limit.eta == pytest.approx(case["eta"], rel=1e-6)
    axis = case["n3n3" if kappa == 1 else "n1n1"]
    assert limit.sin_squared == pytest.approx(1 - axis[2, 2], abs=1e-6)


def test_the_exponent_on_an_unstable_orbit_is_its_growth_rate():
    particle = Particle(length="100 nm", width="50 nm", thickness="10 nm")
    on_p3, on_p2 = noise_free.lyapunov_exponents(particle, [(0.4, 1, 0.3), (1, 0, 0)])
    assert on_p3 == pytest.approx(noise_free.periodic_orbits(particle).growth_rate[2], rel=0.02)
    assert abs(on_p2) < on_p3 / 100


def test_periodic_orbits_come_as_arrays_from_p1_to_p3():
    row = next(row for row in SINGLE_PARTICLE if row["orbits"] and 1 < row["kappa"] < row["lambda"])
    orbits = noise_free.periodic_orbits(Particle(row["lambda"], row["kappa"]))
    for name in ("period", "eta"):
        expected = [row["orbits"][orbit][name] for orbit in ("P1", "P2", "P3")]
        np.testing.assert_allclose(getattr(orbits, name), expected, rtol=1e-9)
    np.testing.assert_allclose(orbits.multipliers.prod(axis=1), 1)


def test_the_weak_noise_limit_tells_a_disk_from_a_rod():
    disk = Particle(diameter="30 nm", thickness="3 nm")
    assert noise_free.weak_noise_limit(disk).eta == pytest.approx(2.9463, abs=1e-4)
    # The asymptote for a slender rod, with the logarithm of slender-body theory.
    slender = noise_free.weak_noise_limit(Particle(1e5)).eta
    assert slender == pytest.approx(0.315e5 / (np.log(2e5) - 1.5), rel=0.01)


@pytest.mark.parametrize(
    ("attempt", "said"),
    [
        (lambda: noise_free.sections(10), "must be a Particle"),
        (lambda: noise_free.periodic_orbits(Particle(10, [2, 5])), "several shapes"),
        (lambda: noise_free.lyapunov_exponents(Particle(1e4)), "up to 1000"),
        (lambda: noise_free.weak_noise_limit(Particle(10, 2)), "only for a rod"),
        (lambda: noise_free.sections(Particle(5), [(0, 0.5), (0, 0.5, 1)]), "starts: give rows"),
        (lambda: noise_free.sections(Particle(5), np.empty((0, 3))), "starts: give rows"),
        (lambda: noise_free.sections(Particle(5), angles="90 deg"), "angles: give"),
        (lambda: noise_free.sections(Particle(5), angles=90), "radians"),
        (lambda: noise_free.sections(Particle(5), crossings=2.5), "whole number"),
        (lambda: noise_free.sections(Particle(5), crossings=10**9), "fewer"),
    ],
)
def test_mistakes_name_their_cause(attempt, said):
    with pytest.raises(InputError, match=said):
        attempt()


def test_the_examples_in_the_docstrings_hold():
    failed, attempted = doctest.testmod(noise_free)
    assert attempted and not failed
