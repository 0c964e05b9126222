"""Named arrays as tables: those of an .npz or HDF5 file, or of a mapping in Python."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpcsim.tables.headers import name_and_unit
from hpcsim.tables.table import MAX_CELLS, MAX_TABLES, Column, Table, TableError, check_size, quoted

_MOST_COMPONENTS = 64  # a wider array is an image or a field, and no group of columns


def tables_of(
    arrays: Mapping[Any, Any], name: str = "", units: Mapping[str, str] | None = None
) -> list[Table]:
    """Arrays of one length make a table. Each component of one is a column, as `gradU[0,1]`."""
    by_length: dict[int, list[Column]] = {}
    cells = 0
    for header, array in _plain_arrays(arrays):
        if array.ndim == 0 or not 0 < math.prod(array.shape[1:]) <= _MOST_COMPONENTS:
            continue
        cells += array.size
        columns = by_length.setdefault(len(array), [])
        check_size(cells, len(columns))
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
            array = np.asarray(arrays[key])
        except (ValueError, TypeError):
            raise TableError(f"{quoted(key)} is not an array with rows of one length.") from None
        if array.dtype.names:
            yield from ((field, array[field]) for field in array.dtype.names)
        else:
            yield str(key), array


def _numbers_and_texts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    if values.dtype.kind in "iuf" and not np.isinf(values).any():
        return values.astype(float), None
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
            return tables_of({"array": np.load(path, mmap_mode="r")})
        with zipfile.ZipFile(path) as archive:
            check_size(
                sum(member.file_size for member in archive.infolist()) // 8 - MAX_CELLS // 100
            )
        with np.load(path) as arrays:
            return tables_of({key: arrays[key] for key in arrays})
    except TableError:
        raise
    except Exception:  # zipfile, zlib and numpy's parser each have their own
        raise TableError(
            "this NumPy file is damaged, or holds pickled objects, which are not read. "
            "Save plain arrays with numpy.savez."
        ) from None


def in_hdf5_file(path: str) -> list[Table]:
    """Each group is read apart. A dataset's unit is its attribute `units` or `unit`."""
    import h5py

    groups: dict[str, dict[str, Any]] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            group, _, own = name.rpartition("/")
            if math.prod(item.shape[1:]) <= _MOST_COMPONENTS:
                groups.setdefault(group, {})[own] = item
        if len(groups) > MAX_TABLES:
            raise TableError(f"a file may hold at most {MAX_TABLES:,} tables. Split it.")

    try:
        with h5py.File(path, "r") as file:
            file.visititems(note)
            check_size(sum(item.size for group in groups.values() for item in group.values()))
            tables = []
            for name, group in groups.items():
                units = {key: unit for key, item in group.items() if (unit := _unit(item.attrs))}
                tables += tables_of({key: item[()] for key, item in group.items()}, name, units)
            return tables
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise TableError(f"HDF5 cannot read it ({quoted(error, 200)}).") from None


def _unit(attributes: Mapping[str, Any]) -> str | None:
    for key in ("units", "unit", "Units", "Unit"):
        if key in attributes and np.size(attributes[key]) == 1:
            unit = np.ravel(attributes[key])[0]
            return unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return None
