"""Directions with a density ∝ (n·C⁻¹n)^(−3/2) are those of Gaussian vectors of covariance C.

So their projections are Gaussian too, and the density of the angle is known in closed form.
"""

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
