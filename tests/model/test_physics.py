import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import SINGLE_PARTICLE, STEADY_SHEAR, label
from scipy.spatial.transform import Rotation
from scipy.special import elliprd

from hpcsim.model.body import LAST, NEXT
from hpcsim.model.flow import NAMED_GRADIENTS, SHEAR, Flow
from hpcsim.model.grid import SECTION_ANGLES, Grid
from hpcsim.model.jeffery import (
    angular_velocity,
    euler_from_quaternion,
    matrix_from_euler,
    matrix_from_quaternion,
    quaternion_from_euler,
    stresslet,
)
from hpcsim.model.shapes import ellipsoid

shapes = st.builds(
    lambda size, share: ellipsoid(1000**size, 1000 ** (size * share)),
    st.floats(0, 1),
    st.floats(0, 1),
)
seeded = settings(derandomize=True, max_examples=50, deadline=None, database=None)


@pytest.mark.parametrize("row", SINGLE_PARTICLE, ids=label)
def test_single_particle_reference(row):
    shape = ellipsoid(row["lambda"], row["kappa"])
    axes = matrix_from_euler(*row["euler_phi_theta_psi"])
    close = {"rtol": 1e-11, "atol": 1e-11}
    np.testing.assert_allclose(shape.resistance, row["K"], **close)
    omega = angular_velocity(shape, SHEAR, axes) @ axes
    np.testing.assert_allclose(omega, row["omega_lab"], **close)
    np.testing.assert_allclose(stresslet(shape, SHEAR, axes), row["stresslet_lab"], **close)


@seeded
@given(shapes)
def test_resistance_agrees_with_carlsons_integral(shape):
    a2 = shape.ellipses[[2, 0, 1], 0]
    weighted = (
        a2 * 2 / 3 * shape.aspect_ratio * shape.aspect_ratios[2] * elliprd(a2[NEXT], a2[LAST], a2)
    )
    expected = 4 * (a2[NEXT] + a2[LAST]) / (weighted[NEXT] + weighted[LAST])
    np.testing.assert_allclose(shape.resistance, expected, rtol=1e-12)


@pytest.mark.parametrize("name", NAMED_GRADIENTS)
def test_sphere_has_einsteins_stresslet_in_every_flow(name):
    flow = Flow.named(name)
    stress = stresslet(ellipsoid(1, 1), flow, matrix_from_euler(0.3, 2.0, -1.0))
    np.testing.assert_allclose(stress, 5 * flow.strain, atol=1e-13)


@seeded
@given(shapes, st.integers(0, 1000))
def test_rotating_flow_and_particle_rotates_the_stress(shape, seed):
    rng = np.random.default_rng(seed)
    gradient = rng.normal(size=(3, 3))
    gradient -= np.trace(gradient) / 3 * np.eye(3)
    axes, turn = matrix_from_quaternion(rng.normal(size=(2, 4)))
    before = stresslet(shape, Flow.from_gradient(gradient), axes)
    after = stresslet(shape, Flow.from_gradient(turn @ gradient @ turn.T), axes @ turn.T)
    np.testing.assert_allclose(after, turn @ before @ turn.T, atol=1e-11 * abs(before).max())


def test_zero_shear_viscosity_of_spheroids_has_simhas_limits():
    # Simha, J. Phys. Chem. 44, 25 (1940): long rods and thin disks.
    p = 1000
    rod = p**2 / 15 / (np.log(2 * p) - 1.5) + p**2 / 5 / (np.log(2 * p) - 0.5) + 14 / 15
    assert ellipsoid(p, 1).zero_shear_viscosity == pytest.approx(rod, rel=1e-4)
    assert ellipsoid(p, p).zero_shear_viscosity == pytest.approx(16 / 15 * p / np.arctan(p), 2e-3)
    assert ellipsoid(1, 1).zero_shear_viscosity == pytest.approx(2.5, rel=1e-14)


@pytest.mark.parametrize("row", [row for row in STEADY_SHEAR if row["peclet"] < 1e-4], ids=label)
def test_zero_shear_limit_of_the_reference(row):
    shape = ellipsoid(row["lambda"], row["kappa"])
    assert shape.isotropic_viscosity == pytest.approx(row["eta"], rel=1e-6)
    assert shape.zero_shear_viscosity == pytest.approx(row["eta_total"], rel=1e-6)


def test_euler_angles_follow_goldstein():
    angles = (0.7, 1.1, -2.4)
    expected = Rotation.from_euler("ZXZ", angles).as_matrix().T
    np.testing.assert_allclose(matrix_from_euler(*angles), expected, atol=1e-14)
    recovered = euler_from_quaternion(quaternion_from_euler(*angles))
    np.testing.assert_allclose(recovered, (0.7, np.cos(1.1), -2.4))


@pytest.mark.parametrize("lam", [1, 3, 10, 1000])
@pytest.mark.parametrize("layers", [8, 96])
def test_grid_covers_the_group_and_is_centred_on_the_sections(lam, layers):
    grid = Grid.for_shape(lam, layers, 6, 5)
    assert (np.diff(grid.phi_edges) > 0).all()
    assert grid.weights.sum() == pytest.approx(8 * np.pi**2)
    for phi in SECTION_ANGLES % np.pi:
        assert abs(grid.phi - phi).min() < 1e-12
    assert np.diff(grid.phi_edges)[abs(grid.phi - np.pi / 2).argmin()] < 0.101 / lam


def test_symmetric_twins_share_a_cell():
    grid = Grid.for_shape(10, 16, 8, 8)
    turns = Rotation.from_quat(np.random.default_rng(1).normal(size=(500, 4)))
    cells = grid.cells(np.roll(turns.as_quat(), 1, axis=1))
    for axis in np.eye(3):
        twins = turns * Rotation.from_rotvec(np.pi * axis)
        assert (grid.cells(np.roll(twins.as_quat(), 1, axis=1)) == cells).all()
    centres = np.meshgrid(grid.phi, np.arccos(grid.cos_theta), grid.psi, indexing="ij")
    assert (grid.cells(quaternion_from_euler(*centres)).ravel() == range(grid.weights.size)).all()
