"""Two flows in closed form, saved on meshes as a CFD program would, for the tests and the timings.

`python -m tools.meshes` writes the examples' mesh, inputs/contraction.vts. All is in SI units.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.meshes.files import as_vtk, filtered, vtk, with_points
from hpcsim.model import Array

# From positions (n, 3) to velocities (n, 3).
Velocity = Callable[[Array], Array]

_INLET, _THROAT, _NECK = 100e-6, 40e-6, 300e-6  # two half-widths, and the neck's length
_DEPTH, _FLUX = 200e-6, 1e-6
_BOX, _SPEED = np.array([200e-6, 100e-6, 0]), 5e-3


def _half_width(x: Array) -> Array:
    return _INLET - (_INLET - _THROAT) * np.exp(-((x / _NECK) ** 2))


def _through_the_neck(positions: Array) -> Array:
    """The velocity in a channel that narrows in y and widens again, between plates in z."""
    x, y, z = positions.T
    width = _half_width(x)
    slope = 2 * x / _NECK**2 * (_INLET - width)
    along = _FLUX / width * (1 - (y / width) ** 2) * (1 - (2 * z / _DEPTH) ** 2)
    return np.column_stack([along, along * slope * y / width, np.zeros_like(x)])


def _round_the_eddy(positions: Array) -> Array:
    """The velocity of the stream function sin²(πx/X) sin²(πy/Y), which is at rest on the walls."""
    phases = np.pi * positions[:, :2] / _BOX[:2]
    (across, up), (turn_x, turn_y) = np.sin(phases.T) ** 2, np.sin(2 * phases.T)
    return _SPEED * np.column_stack([across * turn_y, -_BOX[1] / _BOX[0] * turn_x * up, 0 * up])


def box(*lines: Any) -> Array:
    """Return the nodes (z, y, x, 3) of a grid with these x, y and z."""
    return np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1).astype(float)


def structured(nodes: Array, velocity: Velocity, kind: type = np.float64) -> Any:
    """Make a structured grid of the nodes (z, y, x, 3), with the velocity "U" at them."""
    positions = nodes.reshape(-1, 3)
    grid = with_points(vtk("CommonDataModel").vtkStructuredGrid(), positions.astype(kind))
    grid.SetDimensions(*nodes.shape[2::-1])
    grid.GetPointData().AddArray(as_vtk(velocity(positions).astype(kind), "U"))
    return grid


def contraction(cells: int, kind: type = np.float64) -> Any:
    """Make the narrowing channel, with so many cells across it and three times as many along."""
    across = np.linspace(-1, 1, cells + 1)
    nodes = box(np.linspace(-3, 3, 3 * cells + 1) * _NECK, across, across * _DEPTH / 2)
    nodes[..., 1] *= _half_width(nodes[..., 0])
    return structured(nodes, _through_the_neck, kind)


def vortex(cells: int) -> Any:
    """Make the plane box with one closed eddy, with so many cells along each side."""
    shares = np.linspace(0, 1, cells + 1)
    return structured(box(shares, shares, [0]) * _BOX, _round_the_eddy)


def save(grid: Any, path: Path) -> Path:
    """Write a structured grid as .vts, or any grid as .vtu or .vtk, and return the path."""
    if path.suffix == ".vts":
        writer = vtk("IOXML").vtkXMLStructuredGridWriter()
    else:
        grid = filtered(vtk("FiltersCore").vtkAppendFilter(), grid)
        writer = vtk("IOXML").vtkXMLUnstructuredGridWriter()
        if path.suffix == ".vtk":
            writer = vtk("IOLegacy").vtkUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    return path


if __name__ == "__main__":
    save(contraction(20, np.float32), Path(__file__).parents[1] / "inputs" / "contraction.vts")
