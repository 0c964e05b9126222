"""Puts results back on a mesh, as one of VTK's datasets, for a file or for a picture."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcsim.meshes.files import as_vtk, file_of, filtered, rectilinear, vtk, with_points
from hpcsim.meshes.flow import probe_of, probed
from hpcsim.model import Array
from hpcsim.model.study import Mesh


def dataset_of(mesh: Mesh, arrays: Mapping[str, np.ndarray]) -> Any:
    """Make a grid with these arrays at the mesh's points.

    Its cells are the mesh's own if the points are its nodes, those of a grid, or else vertices.
    """
    if mesh.is_at_nodes:
        file = file_of(mesh)
        grid = file.empty_copy()
        grid.GetPointData().AddArray(as_vtk(file.velocities, file.velocity_name))
    elif mesh.grid:
        points = mesh.points.reshape(*mesh.grid[::-1], 3)
        grid = rectilinear([points[0, 0, :, 0], points[0, :, 0, 1], points[:, 0, 0, 2]])
    else:
        cloud = with_points(vtk("CommonDataModel").vtkPolyData(), mesh.points)
        vertices = filtered(vtk("FiltersGeneral").vtkVertexGlyphFilter(), cloud)
        grid = filtered(vtk("FiltersCore").vtkAppendFilter(), vertices)
    data = grid.GetPointData()
    for name, values in arrays.items():
        data.AddArray(as_vtk(values, name))
    data.SetActiveScalars("order_parameter")
    data.SetActiveVectors("director")
    return grid


def as_vtu(grid: Any) -> bytes:
    """Return the contents of a grid's .vtu file."""
    writer = vtk("IOXML").vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetDataModeToBinary()  # in base64, and so a valid string
    writer.WriteToOutputStringOn()
    writer.Write()
    return str(writer.GetOutputString()).encode()


def interpolated(mesh: Mesh, values: Array, positions: Array) -> Array:
    """Interpolate values (node, k) to positions (n, 3) within the cells. Others get NaN."""
    grid = dataset_of(mesh, {"values": values})
    # VTK's tolerances suit lengths of about 1.
    low, size = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0).max()
    with_points(grid, (mesh.points - low) / size)
    is_inside, found = probed(probe_of(grid), (positions - low) / size, "values")
    return np.where(is_inside[:, None], found.reshape(len(positions), -1), np.nan)
