"""The data sets of an HDF5 file as tables, with the conventions of NetCDF-4 and MATLAB 7.3.

This file is imported only when such a file is read, so that other tables do not load h5py.
"""

import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from hpcsim.tables.arrays import bytes_needed, is_columns, tables_of
from hpcsim.tables.table import (
    Table,
    TableError,
    check_bytes,
    check_size,
    listed,
    quoted,
)

_MOST_ENTRIES = 100_000  # links between groups can make a small file's tree endless
_MOST_LINKS = 16  # in a row, as in the HDF5 library
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|logical")
# What NetCDF leaves in unwritten elements of a variable that has no _FillValue.
_NETCDF_FILLS = (9.969209968386869e36, -32767, -2147483647, 65535, 4294967295)


def in_hdf5_file(path: str) -> list[Table]:
    """Read the tables of an HDF5 file, each group apart.

    A data set's unit is its attribute `units` or `unit`.
    """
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
    """List the data sets that can be columns, by group, and what is left out and why."""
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
    """Yield the path and object of everything under a group, under each name that it has."""
    parents = (*parents, group.id)
    for name in sorted(group):
        item = _followed(group, name)
        yield prefix + name, item
        # MATLAB keeps the contents of its cell arrays and objects under these names.
        is_internal = name in ("#refs#", "#subsystem#")
        if isinstance(item, h5py.Group) and item.id not in parents and not is_internal:
            yield from _entries(item, f"{prefix}{name}/", parents)


def _followed(group: h5py.Group, path: str) -> Any:
    """Follow a path within this file, or return None. h5py itself would open other files."""
    item = group["/"] if path.startswith("/") else group
    names, links = path.split("/"), 0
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
    """Whether a data set holds values, and is no scalar, placeholder or MATLAB object."""
    if _is_matlab(item):
        is_number = _MATLAB_NUMBERS.fullmatch(_text(item.attrs, "MATLAB_class"))
        return bool(is_number and item.shape) and "MATLAB_empty" not in item.attrs
    # NetCDF stores a dimension that has no values as a data set of zeros.
    return bool(item.shape) and "not a netCDF variable" not in _text(item.attrs, "NAME")


def _check_storage(item: h5py.Dataset, path: str, is_source: bool = False) -> None:
    """Refuse a data set whose values are external, or virtual and partly missing.

    HDF5 would silently give a fill value, usually 0, for the missing parts.
    """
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
    if mapped < item.size and item.fillvalue == item.fillvalue:  # NaN would show the gaps
        raise TableError(f"{quoted(path)} is a virtual data set with parts of no source. {remedy}")


def _values(item: h5py.Dataset) -> np.ndarray:
    """Read a data set by the conventions of the program that wrote it."""
    if _is_matlab(item):
        return _from_matlab(item[()])
    return _unpacked(item) if item.dtype.kind in "iuf" else item[()]


def _is_matlab(item: h5py.Dataset) -> bool:
    return "MATLAB_class" in item.attrs


def _from_matlab(stored: np.ndarray) -> np.ndarray:
    """Turn a MATLAB array so that its rows run along the longer of its outer dimensions.

    MATLAB stores the dimensions in reverse.
    """
    array = np.atleast_1d(stored.T.squeeze())
    return np.moveaxis(array, -1, 0) if array.shape[-1] > array.shape[0] else array


def _unpacked(item: h5py.Dataset) -> np.ndarray:
    """Read numbers by NetCDF's conventions: scaled, offset, and NaN where they are missing.

    Fill values and the valid range are in stored units.
    """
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
    """Read a data set's unit. Of NetCDF's `seconds since 2020-01-01`, only `seconds` is kept."""
    units = (_text(item.attrs, key) for key in ("units", "unit", "Units", "Unit"))
    return next(filter(None, units), "").partition(" since ")[0]


def _text(attributes: Mapping[str, Any], key: str) -> str:
    """Read an attribute as text, which is empty unless it has a single value."""
    if key not in attributes or np.size(attributes[key]) != 1:
        return ""
    value = np.ravel(attributes[key])[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
