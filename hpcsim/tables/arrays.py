"""Named arrays as tables: those of a NumPy file, of a group in HDF5, or of a mapping in Python.

The data sets of an HDF5 file as tables, with the conventions of NetCDF-4 and MATLAB 7.3.

Lines in a VTK file as a table, read by the optional package `vtk`.
"""

import math
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from hpcsim.tables.table import (
    Column,
    Table,
    TableError,
    check_bytes,
    check_size,
    listed,
    name_and_unit,
    quoted,
)

# MERGED tables.arrays

_MOST_COMPONENTS = 64  # a wider array is an image or a field, and no group of columns
_TEXT_OVERHEAD = 64  # bytes, of a Python string


def is_columns(shape: tuple[int, ...]) -> bool:
    return bool(shape) and 0 < math.prod(shape[1:]) <= _MOST_COMPONENTS


def bytes_needed(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """The memory for such an array and for the columns that are made of it."""
    if dtype.names:
        return math.prod(shape) * sum(bytes_needed((), dtype[field]) for field in dtype.names)
    if dtype.subdtype:
        return math.prod(shape) * bytes_needed(dtype.shape, dtype.base)
    each = 8 if dtype.kind in "iuf" else 2 * dtype.itemsize + _TEXT_OVERHEAD
    return math.prod(shape) * each


def tables_of(
    arrays: Mapping[Any, Any], name: str = "", units: Mapping[str, str] | None = None
) -> list[Table]:
    """Arrays of one length make a table. Each component of one is a column, as `gradU[0,1]`."""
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


# MERGED tables.hdf5

_MOST_ENTRIES = 100_000  # links between groups can make a small file's tree endless
_MOST_LINKS = 16  # in a row, as in the HDF5 library
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|logical")
# What NetCDF leaves in unwritten elements of a variable that has no _FillValue.
_NETCDF_FILLS = (9.969209968386869e36, -32767, -2147483647, 65535, 4294967295)


def tables_in(path: str) -> list[Table]:
    """Each group is read apart. A data set's unit is its attribute `units` or `unit`."""
    try:
        with h5py.File(path, "r") as file:
            groups, left_out = _contents(file)
            items = [item for group in groups.values() for item in group.values()]
            # A compressed chunk is unpacked whole, however little of it is used.
            chunks = [math.prod(item.chunks or ()) * item.dtype.itemsize for item in items]
            size = sum(bytes_needed(item.shape, item.dtype) for item in items)
            check_bytes(max([size, *chunks]))
            tables = []
            for name, group in groups.items():
                units = {key: unit for key, item in group.items() if (unit := _unit(item))}
                tables += tables_of(
                    {key: _values(item) for key, item in group.items()}, name, units
                )
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise TableError(f"HDF5 cannot read it ({quoted(error, 200)}).") from None
    if not left_out:
        return tables
    remark = f"left out {listed(left_out, 6)}."
    if not tables:
        raise TableError(f"{remark} Nothing else is in it. Copy the data into this file.")
    return [replace(table, remarks=(remark,)) for table in tables]


def _contents(file: h5py.File) -> tuple[dict[str, dict[str, h5py.Dataset]], list[str]]:
    """The data sets that can be columns, by group; and what is left out, with the reason."""
    groups: dict[str, dict[str, h5py.Dataset]] = {}
    left_out = []
    for count, (path, item) in enumerate(_entries(file, "", ())):
        if count > _MOST_ENTRIES:
            raise TableError(f"it has over {_MOST_ENTRIES:,} entries. Keep only what is needed.")
        if item is None:
            left_out.append(f"{quoted(path)} (a link to another file or to nothing)")
        elif isinstance(item, h5py.Dataset) and _is_data(item):
            shape = item.shape
            if _is_matlab(item):
                if len(shape) > 1 and shape[0] == shape[-1] > 1:
                    left_out.append(f"{quoted(path)} (its rows may be its first or last index)")
                    continue
                shape = _from_matlab(np.broadcast_to(0, shape)).shape
            if is_columns(shape):
                _check_storage(item, path)
                group, _, name = path.rpartition("/")
                groups.setdefault(group, {})[name] = item
                check_size(rows=shape[0], tables=len(groups))
    return groups, left_out


def _entries(group: h5py.Group, prefix: str, parents: tuple) -> Iterator[tuple[str, Any]]:
    """Everything under the group, under each name that it has."""
    parents = (*parents, group.id)
    for name in sorted(group):
        item = _followed(group, name)
        yield prefix + name, item
        # MATLAB keeps the contents of its cell arrays and objects under these names.
        is_internal = name in ("#refs#", "#subsystem#")
        if isinstance(item, h5py.Group) and item.id not in parents and not is_internal:
            yield from _entries(item, f"{prefix}{name}/", parents)


def _followed(group: h5py.Group, path: str) -> Any:
    """What the path leads to inside this file, or None. h5py itself would open other files."""
    item, names, links = group["/"] if path.startswith("/") else group, path.split("/"), 0
    while names:
        if (name := names.pop(0)) in ("", "."):
            continue
        link = item.get(name, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            item = item[name]
        elif isinstance(link, h5py.SoftLink) and links < _MOST_LINKS:
            item = item["/"] if link.path.startswith("/") else item
            names, links = link.path.split("/") + names, links + 1
        else:
            return None
    return item


def _is_data(item: h5py.Dataset) -> bool:
    if _is_matlab(item):
        is_number = _MATLAB_NUMBERS.fullmatch(_text(item.attrs, "MATLAB_class"))
        return bool(is_number and item.shape) and "MATLAB_empty" not in item.attrs
    # NetCDF stores a dimension that has no values as a data set of zeros.
    return bool(item.shape) and "not a netCDF variable" not in _text(item.attrs, "NAME")


def _check_storage(item: h5py.Dataset, path: str, is_source: bool = False) -> None:
    """HDF5 silently gives a fill value, usually 0, for the missing parts of a virtual data set."""
    remedy = "Copy its values into this file as an ordinary data set."
    if item.external or (item.is_virtual and is_source):
        raise TableError(f"{quoted(path)} is in external storage, which is not read. {remedy}")
    if not item.is_virtual:
        return
    sources = item.virtual_sources()
    for name, inner in dict.fromkeys((each.file_name, each.dset_name) for each in sources):
        own = item.file.filename
        folder = os.path.dirname(own)
        places = [os.path.join(folder, name), os.path.join(folder, os.path.basename(name))]
        place = own if name == "." else next(filter(os.path.isfile, places), None)
        if place is not None:
            with h5py.File(place, "r") as file:
                if isinstance(source := _followed(file, inner), h5py.Dataset):
                    _check_storage(source, path, is_source=True)
                    continue
        raise TableError(
            f"{quoted(path)} is a virtual data set, and its source {quoted(inner)} in "
            f"{quoted(name)} is missing. Put that file beside this one."
        )
    mapped = sum(each.vspace.get_select_npoints() for each in sources)
    if mapped < item.size and item.fillvalue == item.fillvalue:
        raise TableError(f"{quoted(path)} is a virtual data set with parts of no source. {remedy}")


def _values(item: h5py.Dataset) -> np.ndarray:
    if _is_matlab(item):
        return _from_matlab(item[()])
    return _unpacked(item) if item.dtype.kind in "iuf" else item[()]


def _is_matlab(item: h5py.Dataset) -> bool:
    return "MATLAB_class" in item.attrs


def _from_matlab(stored: np.ndarray) -> np.ndarray:
    """MATLAB stores the dimensions in reverse. Rows run along the longer of the outer two."""
    array = np.atleast_1d(stored.T.squeeze())
    return np.moveaxis(array, -1, 0) if array.shape[-1] > array.shape[0] else array


def _unpacked(item: h5py.Dataset) -> np.ndarray:
    """The values by NetCDF's conventions. Fill values and the valid range are in stored units."""
    values, attributes = item[()], item.attrs
    is_unsigned = values.dtype.kind == "i" and _text(attributes, "_Unsigned").lower() == "true"
    dtype = np.dtype(values.dtype.str.replace("i", "u")) if is_unsigned else values.dtype

    def stored(key: str) -> list:
        found = np.ravel(attributes.get(key, []))
        is_alike = found.dtype.kind == item.dtype.kind
        return list(found.astype(dtype if is_alike else float))

    values = values.view(dtype)
    fills = stored("_FillValue") + stored("missing_value")
    if "_FillValue" not in attributes and float(item.fillvalue) in _NETCDF_FILLS:
        fills.append(item.fillvalue)
    low, high = stored("valid_range") or (
        *(stored("valid_min") or [-np.inf]),
        *(stored("valid_max") or [np.inf]),
    )
    missing = np.isin(values, fills) | (values < low) | (values > high)
    numbers = values.astype(float, copy=False)
    numbers[missing] = np.nan
    numbers *= np.ravel(attributes.get("scale_factor", 1)).astype(float).item()
    numbers += np.ravel(attributes.get("add_offset", 0)).astype(float).item()
    return numbers


def _unit(item: h5py.Dataset) -> str:
    """NetCDF writes that of a time as `seconds since 2020-01-01`."""
    units = (_text(item.attrs, key) for key in ("units", "unit", "Units", "Unit"))
    return next(filter(None, units), "").partition(" since ")[0]


def _text(attributes: Mapping[str, Any], key: str) -> str:
    if key not in attributes or np.size(attributes[key]) != 1:
        return ""
    value = np.ravel(attributes[key])[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


# MERGED tables.vtk

_XML = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)*<VTKFile\b", re.S)
_LEGACY = b"# vtk DataFile"
_EXPORT_LINES = "Save the output of a stream tracer as .vtp, after Extract Surface if need be."


def is_vtk(start: bytes) -> bool:
    return start.startswith(_LEGACY) or bool(_XML.match(start))


def in_vtk_file(path: str) -> list[Table]:
    """A row for each point of each line, with the columns that ParaView's CSV has, and `line`."""
    data = _polydata(path)
    from vtkmodules.util.numpy_support import vtk_to_numpy

    offsets = vtk_to_numpy(data.GetLines().GetOffsetsArray())
    points = vtk_to_numpy(data.GetLines().GetConnectivityArray())
    places = vtk_to_numpy(data.GetPoints().GetData())
    if (np.diff(offsets) < 1).any() or points.min() < 0 or points.max() >= len(places):
        raise TableError("its lines refer to points that it does not have. Save it again.")
    lines = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    of_lines = _arrays(data.GetCellData(), data.GetNumberOfCells())
    # Cells are numbered from the vertices on.
    of_lines = {name: values[data.GetNumberOfVerts() :] for name, values in of_lines.items()}
    numbers = _line_numbers(of_lines.pop("SeedIds", None), places[points[offsets[:-1]]])
    of_points = _arrays(data.GetPointData(), len(places)) | {"Points": places}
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
    try:
        from vtkmodules.vtkCommonCore import vtkObject
        from vtkmodules.vtkIOLegacy import vtkPolyDataReader
        from vtkmodules.vtkIOXML import vtkXMLPolyDataReader
    except ImportError:
        raise TableError(
            "reading a VTK file needs the package vtk. Run `pip install vtk`, or save the lines "
            "as CSV."
        ) from None

    with open(path, "rb") as file:
        start = file.read(4096)
    kind = re.search(rb'<VTKFile[^>]*?\stype=["\'](\w+)|\nDATASET\s+(\w+)', start)
    name = (kind[1] or kind[2]).decode() if kind else "unknown"
    if name.lower() != "polydata":
        raise TableError(f"this VTK file is of the type {quoted(name)}. {_EXPORT_LINES}")
    reader: Any = vtkPolyDataReader() if start.startswith(_LEGACY) else vtkXMLPolyDataReader()
    if start.startswith(_LEGACY):  # by default, only the first array of each kind is read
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
    data = reader.GetOutput()
    if errors or reader.GetErrorCode() or not data.GetNumberOfPoints():
        raise TableError("this VTK file is empty, damaged or cut short. Save it again.")
    if not data.GetNumberOfLines():
        raise TableError(f"this VTK file has no lines. {_EXPORT_LINES}")
    return data


def _arrays(fields: Any, count: int) -> dict[str, np.ndarray]:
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
    """The tracer's SeedIds, unless one stands for two places, as after two sets were merged."""
    if seeds is not None and seeds.ndim == 1:
        seeds = seeds[: len(first_points)]
        pairs = np.unique(np.column_stack([seeds, first_points]), axis=0)
        if len(pairs) == len(np.unique(seeds)):
            return seeds
    return np.arange(len(first_points))
