import numpy as np
import pytest

import hpcsim
from tools import meshes

pytest.importorskip("vtkmodules")

ROD = {"shape": "cylinder", "length": "400 nm", "diameter": "20 nm"}
LAB = {"viscosity": "5 mPa s", "temperature": "295 K"}


@pytest.fixture
def on_mesh():
    """Solves for rods on a mesh in SI units, and gives the only case."""

    def solve(file, points="nodes", *, particle=ROD, mesh=None, **keys):
        units = {"length_unit": "m", "velocity_unit": "m/s"}
        mesh = {"file": file, "points": points} | units | (mesh or {})
        (case,) = hpcsim.solve(particle, mesh=mesh, **LAB | keys)
        return case

    return solve


@pytest.fixture
def steady():
    """Solves for the same rods in a steady flow."""
    return lambda particle=ROD, **keys: hpcsim.solve(particle, **LAB | keys)[0]


@pytest.fixture(scope="session")
def eddy(tmp_path_factory):
    return meshes.save(meshes.vortex(24), tmp_path_factory.mktemp("eddy") / "eddy.vtu")


@pytest.fixture
def linear(tmp_path):
    """Saves the flow u = G·r in a cube from −1 to 1 mm, or in its middle plane."""

    def save(gradient, name="linear.vtu", z=(-1e-3, 0, 1e-3)):
        line = np.linspace(-1e-3, 1e-3, 11)
        grid = meshes.structured(meshes.box(line, line, z), lambda r: r @ np.transpose(gradient))
        return meshes.save(grid, tmp_path / name)

    return save
