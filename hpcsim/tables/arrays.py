"""Named arrays as tables: a mapping in Python, a NumPy file, or the lines of a VTK file.

VTK files need the optional package `vtk`, which is imported only for them.
"""

import math
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpcsim.tables.table import (
    Column,
    Table,
    TableError,
    check_bytes,
    check_size,
    name_and_unit,
    quoted,
)

_MOST_COMPONENTS = 64  # a wider array is an image or a field, and no group of columns
_TEXT_OVERHEAD = 64  # bytes, of a Python string


def is_columns(shape: tuple[int, ...]) -> bool:
    """Whether an array of this shape is a column or a small group of columns."""
    return bool(shape) and 0 < math.prod(shape[1:]) <= _MOST_COMPONENTS


def bytes_needed(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """Estimate the memory for such an array and for the columns that are made of it."""
    if dtype.names:
        return math.prod(shape) * sum(bytes_needed((), dtype[field]) for field in dtype.names)
    if dtype.subdtype:
        return math.prod(shape) * bytes_needed(dtype.shape, dtype.base)
    each = 8 if dtype.kind in "iuf" else 2 * dtype.itemsize + _TEXT_OVERHEAD
    return math.prod(shape) * each


def tables_of(
    arrays: Mapping[Any, Any], name: str = "", units: Mapping[str, str] | None = None
) -> list[Table]:
    """Group named arrays into tables, one for each length.

    Each component of an array is a column, such as `gradU[0,1]`.
    """
    by_length: dict[int, list[Column]] = {}
    size = 0
    for header, array in _plain_arrays(arrays):
        if not is_columns(array.shape):
            continue
        size += bytes_needed(array.shape, array.dtype)
        check_bytes(size)
        columns = by_length.setdefault(len(array), [])
        check_size(columns=len(columns), rows=len(array), tables=len(by_length))
        stem, unit = name_and_unit(header)
        for index in np.ndindex(array.shape[1:]):
            suffix = f"[{','.join(map(str, index))}]" if array[:1].size > 1 else ""
            numbers, texts = _numbers_and_texts(array[(slice(None), *index)])
            known = (units or {}).get(header, unit)
            whole = stem + suffix if suffix else header
            columns.append(Column(len(columns) + 1, stem + suffix, known, numbers, texts, whole))
    return [
        Table(name, tuple(columns), np.arange(1, length + 1), "row")
        for length, columns in by_length.items()
        if length
    ]


def _plain_arrays(arrays: Mapping[Any, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each array with its name, with masked values as NaN and records split by field."""
    for key in arrays:
        try:
            given = arrays[key]
            array = np.asarray(given)
            if isinstance(given, np.ma.MaskedArray) and array.dtype.kind in "iuf":
                array = np.ma.filled(given.astype(float), np.nan)
        except (ValueError, TypeError):
            raise TableError(f"{quoted(key)} is not an array with rows of one length.") from None
        if array.dtype.names:
            yield from ((field, array[field]) for field in array.dtype.names)
        else:
            yield str(key), array


def _numbers_and_texts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Split values into a column's finite numbers, and the text of all the others."""
    if values.dtype.kind in "iuf" and not np.isinf(values).any():
        return values.astype(float, copy=False), None
    numbers, texts = np.full(len(values), np.nan), np.full(len(values), None)
    for row, value in enumerate(values.tolist() if values.dtype.kind not in "mM" else values):
        is_real = isinstance(value, int | float | np.floating) and not isinstance(value, bool)
        if is_real and not math.isinf(value):
            numbers[row] = value
        elif value is not None:
            texts[row] = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return numbers, texts


def in_numpy_file(path: str) -> list[Table]:
    """Read the tables of an .npy or .npz file. Pickled objects are refused."""
    try:
        if not zipfile.is_zipfile(path):
            check_bytes(os.path.getsize(path))
            return tables_of({"array": np.load(path)})
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
        with np.load(path) as arrays:
            return tables_of({key: arrays[key] for key in arrays})
    except TableError:
        raise
    except Exception:  # zipfile, zlib and numpy's parser each have their own
        raise TableError(
            "this NumPy file is damaged, or holds pickled objects, which are not read. "
            "Save plain arrays with numpy.savez."
        ) from None


_VTK_XML = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)*<VTKFile\b", re.S
)
_VTK_LEGACY = b"# vtk DataFile"


def is_vtk(start: bytes) -> bool:
    """Whether a file that starts with these bytes is a VTK file, legacy or XML."""
    return start.startswith(_VTK_LEGACY) or bool(_VTK_XML.match(start))


def in_vtk_file(path: str) -> list[Table]:
    """Read the lines of a VTK file as a table, with a row for each point of each line.

    It has the columns of ParaView's CSV, and `line`.
    """
    data = _polydata(path)
    from vtkmodules.util.numpy_support import vtk_to_numpy

    offsets = vtk_to_numpy(data.GetLines().GetOffsetsArray())
    points = vtk_to_numpy(data.GetLines().GetConnectivityArray())
    places = vtk_to_numpy(data.GetPoints().GetData())
    if (np.diff(offsets) < 1).any() or points.min() < 0 or points.max() >= len(places):
        raise TableError("its lines refer to points that it does not have. Save it again.")
    lines = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    of_lines = _vtk_arrays(data.GetCellData(), data.GetNumberOfCells())
    # Cells are numbered from the vertices on.
    of_lines = {name: values[data.GetNumberOfVerts() :] for name, values in of_lines.items()}
    numbers = _line_numbers(of_lines.pop("SeedIds", None), places[points[offsets[:-1]]])
    of_points = _vtk_arrays(data.GetPointData(), len(places)) | {"Points": places}
    width = sum(values[0].size for values in [*of_lines.values(), *of_points.values()])
    check_bytes(8 * width * len(points))
    arrays = {"line": numbers[lines]} | {name: values[lines] for name, values in of_lines.items()}
    arrays |= {name: values[points] for name, values in of_points.items()}
    columns = {}
    for name, values in arrays.items():
        if values.ndim == 1:
            columns[name] = values
        else:
            columns |= {f"{name}:{n}": component for n, component in enumerate(values.T)}
    return tables_of(columns)


def _polydata(path: str) -> Any:
    """Load a VTK file of any type as vtkPolyData. Refuse it if it is damaged or has no lines."""
    try:
        from vtkmodules.vtkCommonCore import vtkObject
        from vtkmodules.vtkFiltersCore import vtkStripper
        from vtkmodules.vtkFiltersGeometry import vtkCompositeDataGeometryFilter, vtkGeometryFilter
        from vtkmodules.vtkIOLegacy import vtkDataSetReader
        from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader
    except ImportError:
        raise TableError(
            "reading a VTK file needs the package vtk. Run `pip install vtk`, or save the lines "
            "as CSV."
        ) from None

    with open(path, "rb") as file:
        is_legacy = file.read(len(_VTK_LEGACY)) == _VTK_LEGACY
    reader: Any = vtkDataSetReader() if is_legacy else vtkXMLGenericDataObjectReader()
    if is_legacy:  # by default, only the first array of each kind is read
        for each in ("Scalars", "Vectors", "Tensors", "Normals", "Fields"):
            getattr(reader, f"SetReadAll{each}")(True)
    errors = []
    for event in ("ErrorEvent", "WarningEvent"):
        reader.AddObserver(event, lambda *_: errors.append(True))
    reader.SetFileName(path)
    was_shown = vtkObject.GetGlobalWarningDisplay()
    vtkObject.GlobalWarningDisplayOff()
    try:
        reader.Update()
    finally:
        vtkObject.SetGlobalWarningDisplay(was_shown)
    data = reader.GetOutputDataObject(0)
    if errors or reader.GetErrorCode() or not data or not data.GetNumberOfPoints():
        raise TableError("this VTK file is empty, damaged or cut short. Save it again.")
    if not data.IsA("vtkPolyData"):
        is_whole = data.IsA("vtkDataSet")
        data = _through(vtkGeometryFilter() if is_whole else vtkCompositeDataGeometryFilter(), data)
    if not data.GetNumberOfLines():
        raise TableError(
            "this VTK file has no lines. Save the output of a stream tracer or, if it is a mesh "
            "of velocities, give it as `mesh: {file: …}`."
        )
    if data.GetLines().GetMaxCellSize() == 2 and not data.GetCellData().HasArray("SeedIds"):
        stripper = vtkStripper()  # each step is a cell of its own, so they are chained
        stripper.SetMaximumLength(stripper.GetMaximumLengthMaxValue())
        stripper.JoinContiguousSegmentsOn()
        chained = _through(stripper, data)
        if chained.GetNumberOfLines() < data.GetNumberOfLines():
            return chained
    return data


def _through(vtk_filter: Any, data: Any) -> Any:
    vtk_filter.SetInputDataObject(data)
    vtk_filter.Update()
    return vtk_filter.GetOutput()


def _vtk_arrays(fields: Any, count: int) -> dict[str, np.ndarray]:
    """Convert the point or cell arrays that have `count` entries, of at most nine components."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    found = {}
    for array in map(fields.GetAbstractArray, range(fields.GetNumberOfArrays())):
        if array.GetNumberOfTuples() != count or array.GetNumberOfComponents() > 9:
            continue
        if array.IsA("vtkStringArray"):
            found[str(array.GetName())] = np.array([array.GetValue(n) for n in range(count)])
        elif array.IsNumeric() and not array.IsA("vtkBitArray"):
            found[str(array.GetName())] = vtk_to_numpy(array)
    return found


def _line_numbers(seeds: np.ndarray | None, first_points: np.ndarray) -> np.ndarray:
    """Number the lines by the tracer's SeedIds, or else in their order.

    The ids are not used if one stands for two places, as after two sets were merged.
    """
    if seeds is not None and seeds.ndim == 1:
        seeds = seeds[: len(first_points)]
        pairs = np.unique(np.column_stack([seeds, first_points]), axis=0)
        if len(pairs) == len(np.unique(seeds)):
            return seeds
    return np.arange(len(first_points))
