"""The noise-free motion against closed forms, reference values and a plain integration."""

import numpy as np
import pytest
from jeffery_1922 import log_rolling_viscosity, tumbling_viscosity
from references import SINGLE_PARTICLE, SPHEROID_ALIGNMENT, label, steady_row
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hpcsim import InputError, Particle
from hpcsim.dynamics import weak_noise
from hpcsim.dynamics.orbits import periodic_orbits as orbits_of_body
from hpcsim.dynamics.orbits import stability_ranges
from hpcsim.model.grid import SECTION_ANGLES, UNIFORM_DENSITY, Distribution, Grid
from hpcsim.model.jeffery import matrix_from_euler, matrix_from_quaternion
from hpcsim.model.shapes import ellipsoid
from hpcsim.noise_free import periodic_orbits, sections, weak_noise_limit

STARTS = [(np.pi / 2, 0.3, 0.2), (np.pi, 0.6, 1.0), (1.0, -0.999, 2.0)]


def plain_motion(lam, kappa, axes, duration):
    """Jeffery's equation for the matrix of axes, sharing no formula with the package."""
    a, b, c = 1, kappa**2, lam**2
    bretherton = np.array([(b - c) / (b + c), (c - a) / (c + a), (a - b) / (a + b)])

    def rate(_, flat):
        n = flat.reshape(3, 3)
        strain = n @ np.array([[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]]) @ n.T
        x, y, z = bretherton * strain[[1, 2, 0], [2, 0, 1]] - n[:, 2] / 2
        return (np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]]) @ n).ravel()

    solution = solve_ivp(rate, (0, duration), axes.ravel(), "DOP853", rtol=1e-12, atol=1e-13)
    return solution.y[:, -1].reshape(3, 3)


def test_crossings_lie_on_their_sections_and_on_the_true_orbit():
    angles = [0.3, np.pi / 2, 5.0]
    orbits = sections(Particle(10, 5), STARTS[:1], angles=angles, crossings=3)
    phi, cos_theta, psi = STARTS[0]
    start = matrix_from_euler(phi, np.arccos(cos_theta), psi)
    for index, angle in enumerate(angles):
        axes = plain_motion(10, 5, start, orbits.times[index, 0, -1])
        assert abs(axes[2] @ [np.cos(angle), np.sin(angle), 0]) < 1e-9
        assert orbits.cos_theta[index, 0, -1] == pytest.approx(axes[2, 2], abs=1e-9)
        assert orbits.psi[index, 0, -1] == pytest.approx(
            np.arctan(axes[0, 2] / axes[1, 2]), abs=1e-8
        )


@pytest.mark.parametrize("lam", [1, 10, 1000])
def test_no_crossing_is_missed_or_counted_twice(lam):
    times = sections(Particle(lam), STARTS, angles=[np.pi / 2], crossings=4).times[0]
    half_period = np.pi * (lam + 1 / lam)
    np.testing.assert_allclose(np.diff(times), half_period, rtol=1e-8)
    assert times[0, 0] == pytest.approx(half_period, rel=1e-8)


@pytest.mark.parametrize(
    ("ratio", "crossings"),
    [
        (10, 2000),
        (0.1, 2000),
        pytest.param(100, 2000, marks=pytest.mark.validation),
        pytest.param(0.01, 2000, marks=pytest.mark.validation),
        pytest.param(1000, 200, marks=pytest.mark.validation),
        pytest.param(0.001, 2000, marks=pytest.mark.validation),
    ],
)
def test_spheroids_keep_their_orbit_constant_and_are_regular(ratio, crossings):
    particle = Particle(ratio) if ratio > 1 else Particle(1 / ratio, 1 / ratio)
    orbits = sections(particle, STARTS, crossings=crossings)
    axis = matrix_from_quaternion(orbits.quaternions)[..., 2 if ratio > 1 else 0, :]
    constant = np.hypot(axis[..., 0] / ratio, axis[..., 1]) / abs(axis[..., 2])
    drift = np.ptp(constant, axis=(0, 2)) / constant[0, :, 0]
    # The constant is ill-conditioned for an axis that is all but in the flow plane.
    assert (drift < np.where(abs(axis[0, :, 0, 2]) > 5e-4, 1e-8, 1e-6)).all()
    assert not orbits.chaotic.any()


@pytest.mark.parametrize("pole", [1, -1])
def test_a_start_on_a_pole_stays_there_with_the_floquet_exponent(pole):
    particle = Particle(10, 5)
    orbits = sections(particle, [(0.4, pole, 0.3)], crossings=500)
    assert (orbits.cos_theta == pole).all() and np.isfinite(orbits.psi).all()
    assert orbits.lyapunov[0] == pytest.approx(periodic_orbits(particle).growth_rate[2], rel=0.02)


def test_the_exponent_tells_an_island_from_the_chaotic_sea():
    starts = [(np.pi / 2, 0.05, 0), (np.pi / 2, 0.65, 0)]
    orbits = sections(Particle(10, 5), starts, angles=[np.pi / 2], crossings=1500)
    assert [row["chaotic"] for row in orbits.table()] == [False, True]
    # A curve visits twice as many cells when they are halved; an area up to four times as many.
    for orbit, (low, high) in enumerate([(1.5, 2.4), (2.6, 4)]):
        points = np.column_stack([orbits.psi[0, orbit], orbits.cos_theta[0, orbit]])
        points = (points - points.min(axis=0)) / np.ptp(points, axis=0)
        coarse, fine = (len(np.unique(np.floor(points * cells), axis=0)) for cells in (12, 24))
        assert low < fine / coarse < high


@pytest.mark.parametrize(
    "arguments",
    [{"starts": [(0, 1.5, 0)]}, {"starts": [(0, 0)]}, {"angles": [np.nan]}, {"crossings": 0}],
)
def test_bad_requests_are_refused(arguments):
    with pytest.raises(InputError):
        sections(Particle(3, 2), **arguments)


@pytest.mark.parametrize("row", [row for row in SINGLE_PARTICLE if row["orbits"]], ids=label)
def test_periodic_orbits_match_the_reference(row):
    orbits = periodic_orbits(Particle(row["lambda"], row["kappa"]))
    for name, period, eta in zip(("P1", "P2", "P3"), orbits.period, orbits.eta, strict=True):
        assert {"period": period, "eta": eta} == pytest.approx(row["orbits"][name], rel=1e-9)


@pytest.mark.parametrize("kappa", [2, 5])
def test_multipliers_match_finite_differences_over_a_period(kappa):
    shape, step = ellipsoid(10, kappa), 1e-6
    turns = Rotation.from_rotvec(step * np.eye(3)).as_matrix()
    for orbit in orbits_of_body(shape):
        psi, cos_theta = orbit.crossings[0]
        start = matrix_from_euler(1.0, np.arccos(cos_theta), psi)
        assert abs(start[orbit.axis, 2]) == pytest.approx(1)
        ends = [plain_motion(10, kappa, turn @ start, orbit.period) for turn in turns]
        eigenvalues = np.linalg.eigvals(Rotation.from_matrix(ends @ start.T).as_rotvec() / step)
        expected = np.append(orbit.multipliers, 1)
        np.testing.assert_allclose(np.poly(eigenvalues), np.poly(expected), atol=2e-3)
        assert (orbit.stability == "unstable") == (abs(eigenvalues).max() > 1.01)


@pytest.mark.parametrize("lam", [1.5, 10, 1000])
def test_orbits_of_spheroids_have_jefferys_values(lam):
    for kappa, ratio, axis in ((1, lam, 2), (lam, 1 / lam, 0)):
        orbits, others = periodic_orbits(Particle(lam, kappa)), np.arange(3) != axis
        assert orbits.eta[axis] == pytest.approx(log_rolling_viscosity(ratio), rel=1e-9)
        assert orbits.eta[others] == pytest.approx([tumbling_viscosity(ratio)] * 2, rel=1e-9)
        assert orbits.stability[others].tolist() == ["marginal"] * 2
        # A tilt of the symmetry axis circles at Jeffery's frequency.
        phase = orbits.period[axis] / (lam + 1 / lam)
        assert orbits.multipliers[axis].real == pytest.approx([np.cos(phase)] * 2, abs=1e-10)
        assert orbits.stability[axis] == "stable"


def test_swapping_the_long_and_short_axes_mirrors_the_stability():
    """Inverting the semi-axes changes the sign of every B_i, as a quarter turn of the flow does."""
    short, long = (stability_ranges(10, axis, samples=30) for axis in (0, 2))
    assert [state for _, _, state in short] == ["unstable", "stable"]
    assert [state for _, _, state in long] == ["stable", "unstable"]
    assert short[0][1] * long[0][1] == pytest.approx(10, rel=1e-6)


@pytest.mark.parametrize("case", [(5, 1, 2000), (5, 5, 2000), (10, 1, 3000), (10, 10, 3000)])
def test_weak_noise_limit_matches_the_fokker_planck_equation(case):
    lam, kappa, _ = case
    limit = weak_noise_limit(Particle(lam, kappa))
    assert limit.eta == pytest.approx(steady_row(*case)["eta"], rel=3e-5)


@pytest.mark.parametrize("lam", [2, 5, 10])
def test_weak_noise_alignment_matches_the_published_curve(lam):
    published = SPHEROID_ALIGNMENT[-1][f"lambda_{lam}"]
    assert weak_noise_limit(Particle(lam)).sin_squared == pytest.approx(published, abs=2e-6)


@pytest.mark.parametrize("ratios", [(1 + 1e-8, 1 + 1e-8), (1, 1), (1 + 1e-8, 1)])
def test_weak_noise_limit_passes_through_the_sphere(ratios):
    assert weak_noise_limit(Particle(*ratios)) == pytest.approx((2.5, 2 / 3), rel=1e-8)


def test_a_uniform_distribution_has_the_isotropic_averages():
    shape, grid = ellipsoid(10, 5), Grid.for_shape(10, 16, 24, 16)
    uniform = Distribution(grid, np.full(grid.shape, UNIFORM_DENSITY))
    eta = weak_noise.viscosity_by_layer(shape, uniform).sum()
    assert eta == pytest.approx(shape.isotropic_viscosity, rel=1e-4)
    assert weak_noise.share_near_flow(grid, np.diff(grid.phi_edges), np.pi / 8) == pytest.approx(
        0.25
    )
    near = weak_noise.probabilities_near_orbits(uniform, 0.7)
    np.testing.assert_allclose(near, 1 - np.cos(0.7), rtol=0.02)


def test_peaks_are_found_where_they_were_put():
    grid = Grid.for_shape(10, 16, 32, 32)
    axes = matrix_from_euler(grid.phi[:, None, None], np.arccos(grid.cos_theta)[:, None], grid.psi)
    density = np.exp(20 * axes[..., 1, 2] ** 2)
    around_p2 = Distribution(grid, density / (density * grid.weights).sum())
    assert weak_noise.section_peak(around_p2, np.pi)[:2] == pytest.approx((0, 0), abs=0.05)
    assert weak_noise.probabilities_near_orbits(around_p2, 0.7) == pytest.approx(
        [0, 1, 0], abs=1e-3
    )
    # A rod is slowest in the flow plane, where it does not roll.
    assert weak_noise.slowest_place(ellipsoid(10, 1), grid, SECTION_ANGLES[0]).cos_theta < 0.05


def test_curvature_of_the_stress_along_a_tumbling_orbit():
    """On P2, S₁₂ = a + (b − a) sin² 2φ, where a and b are its values at 0° and 45°."""
    shape = ellipsoid(10, 5)
    aligned, diagonal = matrix_from_euler(np.array([0.5, 0.75]) * np.pi, np.pi / 2, 0)
    rise = weak_noise.shear_stress(shape, diagonal) - weak_noise.shear_stress(shape, aligned)
    assert weak_noise.stress_curvatures(shape, aligned)[1] == pytest.approx(8 * rise, rel=1e-5)
