"""Reads a mesh and its velocities: VTK's formats, an OpenFOAM case, EnSight, or a regular table.

Whatever the file, `read_mesh` gives one unstructured grid of the fluid's cells, with the velocity
at its nodes. Units are left as the file has them.
"""

import hashlib
import importlib
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.errors import InputError, counted
from hpcsim.machine import memory_limits, spoken_size
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.study import Mesh

_XML = (".vtu", ".vtp", ".vts", ".vtr", ".vti", ".vtm", ".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti")
# Vectors that CFD programs save beside the velocity.
_NO_VELOCITY = re.compile(r"vortic|normal|grad|force|stress|coord|displac|cent(er|re)|^C$", re.I)
_UNIT_IN_A_NAME = re.compile(r"[\[(]([^\])]+/[^\])]+)[\])]\s*$")
_POSITION = r"(?:points?|pos(?:ition)?|coord(?:inate)?s?)?{axis}(?:pos(?:ition)?|coord(?:inate)?)?"
_VELOCITY = r"{letter}|(?:u|v|vel|velocity)(?:{axis}|{index}|{letter})|{axis}vel(?:ocity)?"
# Of a grid's spacing. Tables print their positions to a few digits.
_SAME_LINE = 0.02

VELOCITY_ON_CELLS = (
    "The mesh has its velocities on cells, and none on its boundary. They are extrapolated to the "
    "walls, where the shear rate is therefore less exact than from velocities on nodes."
)

_TWO_OF_THREE = (
    "the mesh fills a volume, but its velocity ({names}) has two components. Name all three with "
    "this key, and save one of zeros if there is no flow along an axis."
)

TURBULENT = Caveat(
    "turbulent mesh",
    "The mesh has the array {name}, so its velocity seems to be the mean of a turbulent flow. The "
    "particles feel the far larger gradients of the eddies too, which are left out.",
)
_OF_TURBULENCE = re.compile(r"nut|epsilon|turb.*(?:energy|viscosity)", re.I)

HOLES = Caveat(
    "holes in a table of velocities",
    "The table has {holes} without velocities amid the fluid, as at {place}. A hole counts as "
    "solid, and particles that come out of one have lost their past, so the results downstream "
    "are wrong if these are only dropped vectors. Fill those in with the program that made it.",
)
# The columns in which PIV programs mark the vectors that they could not measure.
_OF_VALIDITY = re.compile(r"(?:is)?valid|mask(?:ed)?|flags?|status|chc|(?:vector)?type", re.I)

BYTES_OF_A_NODE = 1000  # with its cells, its gradient and the search trees
MESHES_KEPT = 4  # in memory, since each data set of a fit may have its own


class MeshError(InputError):
    """A fault in a mesh, or a question about it. `key` is the key under `mesh` to blame."""

    def __init__(self, message: str, key: str = "file") -> None:
        super().__init__(message)
        self.key = key


def vtk(module: str) -> Any:
    """Import one of VTK's modules, such as "CommonCore", or say how to install them."""
    name = "util.numpy_support" if module == "numpy" else f"vtk{module}"
    try:
        return importlib.import_module(f"vtkmodules.{name}")
    except ImportError:
        raise MeshError("a mesh needs the package vtk. Run `pip install vtk`.") from None


def as_numpy(array: Any) -> np.ndarray:
    """View one of VTK's arrays."""
    return vtk("numpy").vtk_to_numpy(array)


def as_vtk(values: np.ndarray, name: str = "") -> Any:
    """Copy values into one of VTK's arrays."""
    array = vtk("numpy").numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array


def with_points(dataset: Any, positions: Array) -> Any:
    """Give a dataset these positions (n, 3) as its points, and return it."""
    points = vtk("CommonCore").vtkPoints()
    points.SetData(as_vtk(positions))
    dataset.SetPoints(points)
    return dataset


def filtered(algorithm: Any, dataset: Any) -> Any:
    """Run one of VTK's filters on a dataset, and return its output."""
    algorithm.SetInputData(dataset)
    algorithm.Update()
    return algorithm.GetOutput()


def gradient_of(grid: Any, name: str) -> Array:
    """Return ∂v_i/∂r_j (node, 3, 3) of the named vector v at a grid's nodes."""
    # VTK's derivatives fail in very slender cells, so they are taken in a unit cube.
    nodes = as_numpy(grid.GetPoints().GetData()).astype(float)
    extent = np.ptp(nodes, axis=0)
    sides = np.where(extent > 1e-6 * extent.max(), extent, extent.max())
    cube = grid.NewInstance()
    cube.ShallowCopy(grid)
    with_points(cube, (nodes - nodes.min(axis=0)) / sides)
    derivative = vtk("FiltersGeneral").vtkGradientFilter()
    derivative.SetInputArrayToProcess(0, 0, 0, 0, name)
    derivative.SetResultArrayName("gradient")
    found = as_numpy(filtered(derivative, cube).GetPointData().GetArray("gradient"))
    # A cell without volume has no derivative.
    return np.nan_to_num(found.reshape(-1, 3, 3) / sides, posinf=0, neginf=0)


def rectilinear(lines: list[Array]) -> Any:
    """Make the unstructured grid whose nodes have these x, y and z, with x changing fastest."""
    grid = vtk("CommonDataModel").vtkStructuredGrid()
    grid.SetDimensions(*map(len, lines))
    z, y, x = np.meshgrid(*lines[::-1], indexing="ij")
    with_points(grid, np.column_stack([x.ravel(), y.ravel(), z.ravel()]))
    return filtered(vtk("FiltersCore").vtkAppendFilter(), grid)


@dataclass(frozen=True, eq=False)
class MeshFile:
    """The fluid's cells and the velocities at their nodes, in the file's own units."""

    grid: Any  # a vtkUnstructuredGrid without arrays
    velocities: Array  # (node, 3)
    velocity_name: str
    length_unit: str | None = None  # if the file states them
    velocity_unit: str | None = None
    remarks: tuple[Remark, ...] = ()

    @cached_property
    def nodes(self) -> Array:
        return as_numpy(self.grid.GetPoints().GetData()).astype(float)

    @cached_property
    def digest(self) -> str:
        """A hash of the nodes and their velocities, by which a changed file is noticed."""
        return hashlib.sha256(self.nodes.tobytes() + self.velocities.tobytes()).hexdigest()[:16]

    def empty_copy(self) -> Any:
        """Return a grid with the same cells, to which arrays may be added."""
        grid = vtk("CommonDataModel").vtkUnstructuredGrid()
        grid.CopyStructure(self.grid)
        return grid


def read_mesh(path: str, velocity: tuple[str, ...] = ()) -> MeshFile:
    """Read a mesh. `velocity` names its array, or one array or column for each component."""
    file = Path(path)
    if file.suffix.lower() in (".foam", ".openfoam") and file.is_file():
        file = file.parent
    try:
        # A case's folder does not change when its solver writes into a folder within.
        watched = [file, *file.glob("*/U*")] if file.is_dir() else [file]
        stamp = tuple((each.stat().st_mtime_ns, each.stat().st_size) for each in watched)
        return _read(file, velocity, stamp)
    except OSError as error:
        raise MeshError(f"cannot read {path}: {error.strerror}.") from None
    except MeshError as error:
        raise MeshError(f"{path}: {error}", error.key) from None


def file_of(mesh: Mesh) -> MeshFile:
    """Read a study's mesh, and refuse it if it has changed since the card was read.

    A result may have been copied from a cluster, so the working folder is searched too.
    """
    places = Path(mesh.file), Path(Path(mesh.file).name)
    if not (path := next(filter(Path.exists, places), None)):
        raise InputError(
            f"mesh.file: this needs the mesh {mesh.file}, which is no longer there. Put it back, "
            "or into the working folder."
        )
    file = read_mesh(str(path), mesh.velocity)
    if file.digest != mesh.digest:
        raise InputError(
            f"mesh.file: the nodes or the velocities in {path} have changed since the run "
            "began. Put the file back, or run the card afresh."
        )
    return file


@lru_cache(maxsize=MESHES_KEPT)
def _read(file: Path, velocity: tuple[str, ...], stamp: object) -> MeshFile:
    """Read a file, once for each `stamp` of its last change."""
    remarks: list[Remark] = []
    _require_memory(file.stat().st_size, "reading it")
    reader = _reader(file)
    if reader is None:
        return _from_table(file, velocity)
    with _complaints_refused():
        loaded = _last_time(reader, file, remarks)
    nodes = sum(piece.GetNumberOfPoints() for piece in _pieces(loaded))
    _require_memory(BYTES_OF_A_NODE * nodes, f"its {nodes:,} nodes")
    grid = _joined(loaded)
    arrays = _arrays(grid.GetCellData()) | _arrays(grid.GetPointData())
    if name := next(filter(_OF_TURBULENCE.fullmatch, arrays), None):
        remarks.append(TURBULENT(name=name))
    names = velocity or (_only_candidate(arrays),)
    grid = _with_velocity(grid, names, remarks)
    if file.is_dir():
        return _fluid(grid, names, ("m", "m/s"), remarks)
    unit = _UNIT_IN_A_NAME.search(names[0])
    return _fluid(grid, names, (None, unit[1] if unit else None), remarks)


def _require_memory(needed: float, purpose: str) -> None:
    """Refuse a mesh that even one rank could not hold, before the memory is taken."""
    # What libraries reserve is measured once, and that must wait until VTK is loaded.
    for limit in memory_limits(with_reserved=False):
        if needed > limit.bytes:
            raise MeshError(
                f"{purpose} would need about {spoken_size(needed)} of memory on every rank, and "
                f"{limit.name} allows {spoken_size(limit.bytes)}. Ask for more, or save only the "
                "velocity, in the region of interest and upstream of it."
            )


@contextmanager
def _complaints_refused() -> Iterator[None]:
    """Turn the errors that VTK would print during a block into one `MeshError`."""
    core = vtk("CommonCore")
    window, before = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(before)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if error := re.search(r"ERROR: .*\n(?:.*?\): )?(.*)", window.GetOutput()):
        raise MeshError(f"VTK cannot read it ({error[1].strip()[:150]}). Save it again.")


def _reader(file: Path) -> Any:
    """Choose VTK's reader for a file or a case's folder. A table has none."""
    suffix = file.suffix.lower()
    if file.is_dir():
        if not (control := file / "system" / "controlDict").is_file():
            raise MeshError("this folder has no system/controlDict, so it is no OpenFOAM case.")
        reader = vtk("IOGeometry").vtkOpenFOAMReader()
        reader.SetFileName(str(control))
        reader.CreateCellToPointOn()  # this takes the boundary conditions into account
        return reader
    if suffix in (".case", ".encas"):
        reader = vtk("IOEnSight").vtkGenericEnSightReader()
        reader.SetCaseFileName(str(file))
        return reader
    if suffix in _XML:
        reader = vtk("IOXML").vtkXMLGenericDataObjectReader()
    elif suffix == ".vtkhdf":
        reader = vtk("IOHDF").vtkHDFReader()
    elif suffix == ".vtk":
        reader = vtk("IOLegacy").vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "Fields"):  # by default only the first of each is read
            getattr(reader, f"SetReadAll{kind}")(True)
    elif suffix == ".pvd":
        raise MeshError("this lists the files of a series. Name the one that has the steady flow.")
    else:
        return None
    reader.SetFileName(str(file))
    return reader


def _last_time(reader: Any, file: Path, remarks: list[Remark]) -> Any:
    """Load a reader's data, at the last of its times if it has several."""
    reader.UpdateInformation()
    key = vtk("CommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    information = reader.GetOutputInformation(0)
    times = list(information.Get(key)) if information.Has(key) else []
    if file.is_dir() and not any(times):
        remedy = "Run reconstructPar" if (file / "processor0").exists() else "Run its solver"
        raise MeshError(f"the case has no solution after time 0. {remedy} first.")
    if len(times) > 1:
        remarks.append(f"The mesh's last time, {times[-1]:g}, is taken as a steady flow.")
    if times:
        reader.UpdateTimeStep(times[-1])
    else:
        reader.Update()
    return reader.GetOutputDataObject(0)


def _pieces(loaded: Any) -> Iterator[Any]:
    """Yield the datasets that have cells, from one dataset or from a tree of them."""
    if loaded is None:
        return
    if loaded.IsA("vtkCompositeDataSet"):
        walk = loaded.NewIterator()
        walk.InitTraversal()
        while not walk.IsDoneWithTraversal():
            yield from _pieces(walk.GetCurrentDataObject())
            walk.GoToNextItem()
    elif loaded.IsA("vtkDataSet") and loaded.GetNumberOfCells():
        yield loaded


def _cell_dimensions(grid: Any) -> np.ndarray:
    """Return the dimension of each cell of an unstructured grid."""
    types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), int)
    _, first, kind = np.unique(types, return_index=True, return_inverse=True)
    return np.array([grid.GetCell(int(cell)).GetCellDimension() for cell in first])[kind]


def _cells_where(grid: Any, is_kept: np.ndarray) -> Any:
    """Return a grid with only some of its cells, and the nodes that they use."""
    grid.GetCellData().AddArray(as_vtk(is_kept.astype(float), "kept"))
    threshold = vtk("FiltersCore").vtkThreshold()
    threshold.SetInputArrayToProcess(0, 0, 0, 1, "kept")  # the 1 stands for cells
    threshold.SetLowerThreshold(0.5)
    return filtered(threshold, grid)


def _joined(loaded: Any) -> Any:
    """Join the cells of the highest dimension into one grid. Those of lower ones are boundaries."""
    core = vtk("FiltersCore")
    grids = [filtered(core.vtkAppendFilter(), piece) for piece in _pieces(loaded)]
    dimensions = list(map(_cell_dimensions, grids))
    highest = max((each.max() for each in dimensions), default=0)
    if highest < 2:
        raise MeshError(
            "it has no cells with an area or a volume. Save the whole mesh or, for streamlines "
            "with their gradients, use protocol.table."
        )
    kept = [
        grid if each.min() == highest else _cells_where(grid, each == highest)
        for grid, each in zip(grids, dimensions, strict=True)
        if each.max() == highest
    ]
    append = core.vtkAppendFilter()
    # Without shared nodes, the gradient would be one-sided wherever two pieces meet.
    append.MergePointsOn()
    for grid in kept:
        append.AddInputData(grid)
    append.Update()
    if len(kept) == 1 and append.GetOutput().GetNumberOfPoints() > kept[0].GetNumberOfPoints() / 2:
        return kept[0]  # its few double nodes are the two sides of a thin wall
    return append.GetOutput()


def _arrays(data: Any) -> dict[str, Any]:
    """Return the numerical arrays of a grid's points or cells, by name."""
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    return {array.GetName(): array for array in arrays if array is not None}


def _only_candidate(arrays: dict[str, Any]) -> str:
    """Name the one array that may be the velocity, or ask which it is."""
    vectors = [name for name, array in arrays.items() if array.GetNumberOfComponents() in (2, 3)]
    candidates = [name for name in vectors if not _NO_VELOCITY.search(name)]
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        message = f"the velocity may be any of {', '.join(candidates)}. Name it with this key."
        raise MeshError(message, "velocity")
    raise MeshError(
        f"no array looks like a velocity. It has {', '.join(arrays) or 'none at all'}. Name the "
        "vector with this key, or list the arrays of its components, as in [u, v, w].",
        "velocity",
    )


def _with_velocity(grid: Any, names: tuple[str, ...], remarks: list[Remark]) -> Any:
    """Return a grid whose nodes have the named velocity, as the array "velocity"."""
    on_nodes, on_cells = _arrays(grid.GetPointData()), _arrays(grid.GetCellData())
    is_on_nodes = on_nodes.keys() >= set(names)
    arrays = on_nodes if is_on_nodes else on_cells
    if missing := [name for name in names if name not in arrays]:
        known = ", ".join(on_nodes | on_cells) or "none"
        raise MeshError(f"it has no array {missing[0]}. Its arrays are {known}.", "velocity")
    values = np.column_stack([as_numpy(arrays[name]) for name in names]).astype(float)
    if values.shape[1] not in (2, 3):
        message = f"a velocity has 2 or 3 components, and {', '.join(names)} has {values.shape[1]}."
        raise MeshError(message, "velocity")
    velocities = np.zeros((len(values), 3))
    normal = _normal_of(grid, names) if values.shape[1] == 2 else 3
    velocities[:, np.arange(3) != normal] = values
    bare = vtk("CommonDataModel").vtkUnstructuredGrid()
    bare.CopyStructure(grid)
    if is_on_nodes:
        bare.GetPointData().AddArray(as_vtk(velocities, "velocity"))
        return bare
    remarks.append(VELOCITY_ON_CELLS)
    bare.GetCellData().AddArray(as_vtk(velocities, "velocity"))
    if not (is_known := np.isfinite(velocities.sum(axis=1))).all():
        bare = _cells_where(bare, is_known)
    return _on_nodes(bare)


def _normal_of(grid: Any, names: tuple[str, ...]) -> int:
    """Find the axis that a velocity with two components lacks: the one across the mesh's plane."""
    nodes = as_numpy(grid.GetPoints().GetData())
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    off_the_faces = np.minimum(nodes - low, high - nodes).max(axis=0)
    for axis in (2, 1, 0):
        if off_the_faces[axis] <= 1e-6 * np.linalg.norm(high - low):
            return axis
    raise MeshError(_TWO_OF_THREE.format(names=", ".join(names)), "velocity")


def _on_nodes(grid: Any) -> Any:
    """Move the array "velocity" from a grid's cells to its nodes, exactly if the flow is linear.

    The mean over the cells round a node is the velocity at the mean of their centres. That is half
    a cell away at a wall, so the gradient carries it from there to the node.
    """
    centres = filtered(vtk("FiltersCore").vtkCellCenters(), grid).GetPoints().GetData()
    grid.GetCellData().AddArray(as_vtk(as_numpy(centres).astype(float), "place"))
    grid = filtered(vtk("FiltersCore").vtkCellDataToPointData(), grid)
    data = grid.GetPointData()
    offsets = as_numpy(grid.GetPoints().GetData()) - as_numpy(data.GetArray("place"))
    # A direction in which the centres do not move, as across a single cell, says nothing.
    steps = np.linalg.pinv(gradient_of(grid, "place"), 0.1) @ offsets[..., None]
    as_numpy(data.GetArray("velocity"))[:] += (gradient_of(grid, "velocity") @ steps)[..., 0]
    return grid


def _fluid(
    grid: Any, names: tuple[str, ...], units: tuple[str | None, str | None], remarks: list[Remark]
) -> MeshFile:
    """Keep the cells that have a velocity at every node. The others count as solid."""

    def velocities() -> Array:
        return as_numpy(grid.GetPointData().GetArray("velocity")).copy()

    if missing := np.count_nonzero(~np.isfinite(velocities()).all(axis=1)):
        means = filtered(vtk("FiltersCore").vtkPointDataToCellData(), grid).GetCellData()
        grid = _cells_where(grid, np.isfinite(as_numpy(means.GetArray("velocity")).sum(axis=1)))
        remarks.append(
            f"The mesh has no velocity at {missing:,} of its nodes. Their cells count as outside "
            "the fluid, and a path that comes from one starts there."
        )
    if not grid.GetNumberOfCells():
        raise MeshError("no cell has a velocity at all of its nodes.")
    found = velocities()
    grid.GetPointData().Initialize()
    grid.GetCellData().Initialize()
    return MeshFile(grid, found, ", ".join(names), *units, tuple(remarks))


def _from_table(file: Path, velocity: tuple[str, ...]) -> MeshFile:
    """Read positions and velocities on a regular grid, such as PIV gives, in any order of rows."""
    from hpcsim import tables

    source = tables.Source(file)
    try:
        table, *others = tables.read(source)
    except InputError as error:
        raise MeshError(str(error).removeprefix(f"{source.name}: ")) from None
    if others:
        raise MeshError(f"it has {len(others) + 1} tables. Keep only that of the steady flow.")
    positions, components = _columns(list(table.columns), velocity)
    is_placed = np.isfinite([column.numbers for column in positions.values()]).all(axis=0)
    lines, node, stride = [np.zeros(1)] * 3, np.zeros(is_placed.sum(), int), 1
    for axis, column in positions.items():
        lines[axis], index = _grid_lines(column.numbers[is_placed])
        node += stride * index
        stride *= len(lines[axis])
    counts = [len(each) for each in lines if len(each) > 1]
    if len(counts) < 2 or stride > 20 * len(node) or len(np.unique(node)) < len(node):
        raise MeshError(
            "its positions are not a regular grid in two or three dimensions, with one row for "
            "each node. Save the mesh with its cells, for example as .vtu."
        )
    _require_memory(BYTES_OF_A_NODE * stride, f"its {stride:,} nodes")
    velocities = np.full((math.prod(counts), 3), np.nan)
    velocities[node] = 0
    for axis, column in components.items():
        velocities[node, axis] = column.numbers[is_placed]
    is_zero = ~np.nan_to_num(velocities[node]).any(axis=1)
    for column in table.columns:
        if _OF_VALIDITY.fullmatch(_bare_name(column)):
            marks = np.nan_to_num(column.numbers[is_placed])
            if re.fullmatch(r"(?:is)?valid", _bare_name(column), re.I):
                is_missing = marks == 0
            else:
                # Programs differ in these marks. One that no measured vector has means "none".
                is_missing = ~np.isin(marks, marks[~is_zero])
            velocities[node[is_missing]] = np.nan
    grid = rectilinear(lines)
    grid.GetPointData().AddArray(as_vtk(velocities, "velocity"))
    names = tuple(column.name for column in components.values())
    if len(names) < len(counts):
        raise MeshError(_TWO_OF_THREE.format(names=", ".join(names)), "velocity")
    units = _common_unit(positions) or table.length_unit, _common_unit(components)
    remarks = [*source.signed(table.all_remarks), *_holes(grid, velocities, counts)]
    return _fluid(grid, names, units, remarks)


def _holes(grid: Any, velocities: Array, counts: list[int]) -> list[Caveat]:
    """Warn of regions without velocities that do not reach the edge of a regular grid."""
    is_known = np.isfinite(velocities.sum(axis=1)).reshape(counts[::-1])
    if is_known.all():
        return []
    from scipy import ndimage

    is_hole = ndimage.binary_fill_holes(is_known) & ~is_known
    if not is_hole.any():
        return []
    place = ", ".join(f"{each:.4g}" for each in grid.GetPoint(int(is_hole.argmax())))
    return [HOLES(holes=counted(ndimage.label(is_hole)[1], "hole"), place=f"({place})")]


def _bare_name(column: Any) -> str:
    """Return a column's name without its spaces and punctuation."""
    return re.sub(r"[\W_]", "", column.name)


def _columns(
    columns: list[Any], velocity: tuple[str, ...]
) -> tuple[dict[int, Any], dict[int, Any]]:
    """Find a table's columns of positions and of velocities, each by the index of its axis."""
    headers = ", ".join(column.label for column in columns)

    def matching(pattern: str, key: str) -> dict[int, Any]:
        found = {}
        for index, (axis, letter) in enumerate(zip("xyz", "uvw", strict=True)):
            wanted = pattern.format(axis=axis, letter=letter, index=index)
            fits = [c for c in columns if re.fullmatch(wanted, _bare_name(c), re.I)]
            if len(fits) > 1:
                names = " and ".join(column.label for column in fits)
                raise MeshError(f"both {names} may be the one along {axis}. Name or keep one.", key)
            if fits:
                found[index] = fits[0]
        return found

    positions = matching(_POSITION + "|points{index}", "file")
    if len(positions) < 2:
        raise MeshError(f"it has no columns x and y. Its headers are {headers}.")
    if len(velocity) == 1:  # ParaView's names for the components of a vector
        velocity = tuple(f"{velocity[0]}:{index}" for index in range(3))
    if velocity:
        by_name = {name: column for column in columns for name in (column.name, column.header)}
        pairs = zip(range(3), velocity, strict=False)
        components = {axis: by_name[name] for axis, name in pairs if name in by_name}
    else:
        components = matching(_VELOCITY, "velocity")
    plane = [axis for axis, column in positions.items() if len(set(column.cells) - {None}) > 1]
    if list(components) == [0, 1] and len(plane) == 2:  # u and v are along it, whichever it is
        components = dict(zip(plane, components.values(), strict=True))
    if len(components) < max(len(velocity), 2):
        raise MeshError(
            f"the columns of the velocity were not found among {headers}. List them with this "
            "key, as in [u, v].",
            "velocity",
        )
    return positions, components


def _grid_lines(values: Array) -> tuple[Array, np.ndarray]:
    """Find the grid's lines along one axis, and the line of each value."""
    distinct, place = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    # Rounding leaves gaps that are far smaller than all the true ones, even on a graded grid.
    ordered = np.sort(gaps)
    leaps = np.flatnonzero(ordered[:-1] < _SAME_LINE * ordered[1:])
    is_rounding = len(leaps) and ordered[leaps[-1]] < 1e-3 * np.ptp(distinct) / len(distinct)
    is_new = np.append(True, gaps > (ordered[leaps[-1]] if is_rounding else 0))
    return distinct[is_new[: len(distinct)]], (np.cumsum(is_new) - 1)[place]


def _common_unit(columns: dict[int, Any]) -> str | None:
    """Return the unit that the columns' headers give, if any."""
    units = {column.unit for column in columns.values()} - {None}
    if len(units) > 1:
        names = ", ".join(column.label for column in columns.values())
        raise MeshError(f"the columns {names} have different units. Convert them to one.")
    return units.pop() if units else None
