"""A particle's stresslet and angular velocity, and the viscosity along its noise-free orbits."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hpcsim import InputError, Particle, noise_free
from hpcsim.model.jeffery import matrix_from_euler

SHEAR = np.array([[0.0, 1, 0], [0, 0, 0], [0, 0, 0]])
GRADIENT = np.array([[0.3, 1.0, -0.2], [0.1, -0.5, 0.4], [0.7, 0.0, 0.2]])
STRAIN = (GRADIENT + GRADIENT.T) / 2
AXES = Rotation.from_quat(np.random.default_rng(1).normal(size=(5, 4))).as_matrix()


def test_a_sphere_has_einsteins_stresslet_and_turns_with_the_fluid():
    sphere = Particle(1)
    assert sphere.stresslet(AXES, GRADIENT) == pytest.approx(np.tile(5 * STRAIN, (5, 1, 1)))
    assert sphere.angular_velocity(AXES, SHEAR) == pytest.approx(np.tile([0, 0, -0.5], (5, 1)))


def test_a_rod_follows_jefferys_equation_for_its_axis():
    n, drift = AXES[:, 2], GRADIENT - STRAIN + 24 / 26 * STRAIN
    expected = n @ drift.T - n * np.einsum("ni,ij,nj->n", n, drift, n)[:, None]
    assert np.cross(Particle(5).angular_velocity(AXES, GRADIENT), n) == pytest.approx(expected)


def test_the_sense_of_an_axis_does_not_matter():
    particle, mirrored = Particle(10, 5), AXES * np.array([1, -1, 1])[:, None]
    for method in particle.stresslet, particle.angular_velocity:
        assert method(mirrored, GRADIENT) == pytest.approx(method(AXES, GRADIENT))
        assert method(AXES[0], GRADIENT) == pytest.approx(method(AXES, GRADIENT)[0])


@pytest.mark.parametrize(
    ("axes", "gradient", "words"),
    [
        (AXES[:, 2], SHEAR, "a row for each"),
        (2 * AXES, SHEAR, "unit vectors"),
        (AXES, "shear", "3 × 3 matrix"),
        (AXES, np.eye(3), "incompressible"),
    ],
)
def test_bad_axes_and_gradients_are_refused(axes, gradient, words):
    with pytest.raises(InputError, match=words):
        Particle(10).stresslet(axes, gradient)


def test_the_viscosity_on_the_periodic_orbits_is_the_closed_form():
    particle = Particle(10, 5)
    starts = [(np.pi / 2, 0, np.pi / 2), (np.pi / 2, 0, 0), (np.pi / 2, 1, 0)]
    found = noise_free.sections(particle, starts, crossings=300)
    exact = noise_free.periodic_orbits(particle).eta
    assert found.eta[:2] == pytest.approx(exact[:2], rel=1e-9)
    # On P3 the crossings do not fall at whole turns of the body.
    assert found.eta[2] == pytest.approx(exact[2], rel=1e-3)


def test_the_viscosity_along_an_orbit_is_that_of_a_plain_integration():
    particle = Particle(3, 2)
    found = noise_free.sections(particle, [(1.0, 0.6, 0.4)], angles=2.0, crossings=1)

    def rates(_, state):
        axes = state[:9].reshape(3, 3)
        turning = np.cross(particle.angular_velocity(axes, SHEAR), axes)
        return [*turning.ravel(), particle.stresslet(axes, SHEAR)[0, 1]]

    start = [*matrix_from_euler(1.0, np.arccos(0.6), 0.4).ravel(), 0]
    path = solve_ivp(rates, (0, found.duration[0]), start, rtol=1e-7, atol=1e-7, max_step=0.1)
    assert found.eta[0] == pytest.approx(path.y[-1, -1] / found.duration[0], rel=1e-6)
