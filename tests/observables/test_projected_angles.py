"""Directions with a density ∝ (n·C⁻¹n)^(−3/2) are those of Gaussian vectors of covariance C.

So their projections are Gaussian too, and the density of the angle is known in closed form.
"""

import numpy as np
import pytest

from hpcsim import InputError
from hpcsim.physics.grid import Distribution, Grid
from hpcsim.physics.orientation import matrix_from_euler

COVARIANCE = np.array([[6.0, 1.2, -0.8], [1.2, 1.0, 0.1], [-0.8, 0.1, 2.0]])
GRID = Grid.for_shape(50, 96, 64, 64)


@pytest.mark.parametrize(("axis", "row"), [("long", 2), ("short", 0)])
def test_projected_angles_of_gaussian_directions(axis, row):
    angles = np.meshgrid(GRID.phi, np.arccos(GRID.cos_theta), GRID.psi, indexing="ij")
    n = matrix_from_euler(*angles)[..., row, :]
    density = ((n @ np.linalg.inv(COVARIANCE)) * n).sum(axis=-1) ** -1.5
    distribution = Distribution(GRID, density / (density * GRID.weights).sum())
    for plane, pair in {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2]}.items():
        degrees, found = distribution.projected(axis, plane)
        block = COVARIANCE[np.ix_(pair, pair)]
        u = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
        form = (u * np.linalg.solve(block, u)).sum(axis=0)
        np.testing.assert_allclose(
            found, 1 / (180 * np.linalg.det(block) ** 0.5 * form), rtol=0.015
        )


def test_an_unknown_plane_is_refused():
    with pytest.raises(InputError, match="xy, xz, yz"):
        Distribution(GRID, np.ones(GRID.shape)).projected("long", "xx")
