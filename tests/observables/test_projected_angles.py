"""Directions with a density ∝ (n·C⁻¹n)^(−3/2) are those of Gaussian vectors of covariance C.

So their projections are Gaussian too, and the density of the angle is known in closed form.
"""

import csv
import io

import numpy as np
import pytest

from hpcsim import InputError, Particle, simulate, solve
from hpcsim.model.grid import Distribution, Grid
from hpcsim.model.jeffery import matrix_from_euler
from hpcsim.observables.case_result import projected

BROAD = np.array([[6.0, 1.2, -0.8], [1.2, 1.0, 0.1], [-0.8, 0.1, 2.0]])
# Seen along x, all of its peak lies in a few cells.
ALIGNED = np.diag([1, 0.004, 0.008])
GRID = Grid.for_shape(50, 96, 64, 64)
EXACT_MOMENTS = np.zeros((3, 3, 3))


@pytest.mark.parametrize(
    ("covariance", "axis", "tolerance"),
    [(BROAD, "long", 0.015), (BROAD, "short", 0.015), (ALIGNED, "long", 0.1)],
)
def test_projected_angles_of_gaussian_directions(covariance, axis, tolerance):
    angles = np.meshgrid(GRID.phi, np.arccos(GRID.cos_theta), GRID.psi, indexing="ij")
    n = matrix_from_euler(*angles)[..., 2 if axis == "long" else 0, :]
    density = ((n @ np.linalg.inv(covariance)) * n).sum(axis=-1) ** -1.5
    distribution = Distribution(GRID, density / (density * GRID.weights).sum())
    for plane, pair in {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2]}.items():
        degrees, found, error = projected(distribution, axis, plane, 90, EXACT_MOMENTS)
        block = covariance[np.ix_(pair, pair)]
        within = np.radians(degrees + np.linspace(-0.95, 0.95, 20)[:, None])
        u = np.stack([np.cos(within), np.sin(within)], axis=-1)
        form = (u @ np.linalg.inv(block) * u).sum(axis=-1)
        exact = (1 / (180 * np.linalg.det(block) ** 0.5 * form)).mean(axis=0)
        np.testing.assert_allclose(found, exact, rtol=tolerance)
        assert 0.1 < np.sqrt(np.mean(((found - exact) / error) ** 2)) < 2


@pytest.mark.validation
def test_the_error_of_the_walkers_covers_their_distance_to_the_solver():
    keys = {"peclet": 1, "distribution": {"phi": 48, "cos_theta": 32, "psi": 4}}
    (walked,) = simulate(Particle(10), **keys, realizations=32, duration=2000)
    (solved,) = solve(Particle(10), **keys)
    for plane in "xy", "xz", "yz":
        _, found, error = walked.projected_angles(plane)
        scores = (found - solved.projected_angles(plane)[1]) / error
        assert 0.1 < np.sqrt(np.mean(scores**2)) < 1


def test_an_unknown_plane_is_refused():
    (case,) = solve(Particle(2), peclet=0.1, distribution=True)
    with pytest.raises(InputError, match="xy, xz, yz"):
        case.projected_angles("xx")


def test_show_angles_gives_the_closed_form_of_slow_shear(tmp_path, command):
    """To first order in Pe the density is (1 + 15 a n_x n_y)/4π, where a = ⟨n_x n_y⟩."""
    path = tmp_path / "rod.h5"
    (case,) = solve(Particle(2), peclet=0.01, distribution=True, output=path)
    rows = list(csv.DictReader(io.StringIO(command("show", path, "--angles", "--csv").out)))
    assert {row["axis"] for row in rows} == {"long"}
    angle, xy, xz, yz = (
        np.array([float(row[name]) for row in rows])
        for name in ("angle", "density_xy", "density_xz", "density_yz")
    )
    np.testing.assert_allclose(angle, np.arange(-88, 91, 2))
    amplitude = 5 * case.value("n3n3_xy")
    assert amplitude > 0.005
    expected = 1 + amplitude * np.sin(np.radians(2 * angle))
    np.testing.assert_allclose(180 * xy, expected, atol=0.1 * amplitude)
    np.testing.assert_allclose(180 * np.array([xz, yz]), 1, atol=0.1 * amplitude)

    table = command("show", path, "--angles").out
    assert "density_xy" in table and table.count("[1/deg]") == 3


def test_show_angles_says_what_a_result_without_a_distribution_needs(tmp_path, command):
    solve(Particle(2), peclet=0.01, output=tmp_path / "rod.h5")
    printed = command("show", tmp_path / "rod.h5", "--angles", status=InputError.exit_status)
    assert "distribution: true" in printed.err
