"""Opens a data file by what it holds, whatever its name says, and returns its tables.

A large text file that ends in one long table is read in chunks, so that no cell stays a Python
string. The general reader (`text` and `layout`) finds the layout in the first chunk. NumPy
parses each later chunk whose rows are all regular. Any other chunk, and the last with its
footer, goes to the general reader too, between rows of the first.
"""

import os
import re
import stat
import sys
import zipfile
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, pairwise
from typing import BinaryIO, TextIO

import numpy as np

from hpcsim.model import Array
from hpcsim.tables import text, workbooks
from hpcsim.tables.arrays import in_numpy_file, in_vtk_file, is_vtk, tables_of
from hpcsim.tables.layout import COMMENT_SIGNS, INVALID, tables_in
from hpcsim.tables.table import (
    MAX_BYTES,
    Column,
    Needs,
    Source,
    Table,
    TableError,
    check_bytes,
    check_size,
)

_MAX_TEXT_BYTES = 2_000_000_000
_LONG_TEXT = 1_000_000  # bytes
_LONG_TABLE = 100_000  # rows; freeing 12 unneeded columns of 2.5 million took the peak down by 20 %


def read(source: Source, needs: Needs | None = None) -> tuple[Table, ...]:
    """Read every table of a file or of a mapping of arrays, or raise one `InputError`.

    Of a long table, only the columns that `needs` names are kept, and the rest are empty.
    """
    with source.blamed():
        try:
            if isinstance(source.data, str | os.PathLike):
                encoding = None if source.encoding is None else str(source.encoding)
                mark = text.stated_mark(source.decimal)
                path = os.path.abspath(os.path.expanduser(source.data))
                tables = _in_file(path, mark, encoding, needs)
            else:
                tables = tables_of(source.data)
        except OSError as error:
            raise TableError(f"cannot read the file ({error.strerror}). Check the path.") from None
        except MemoryError:
            raise TableError("there is too little memory to read it. Split the file.") from None
        if not tables:
            raise TableError(
                "found no table of numbers. Give rows of numbers under a row of names, separated "
                "by commas, semicolons, tabs or spaces, with the units in the header and not in "
                "the cells."
            )
    return tuple(replace(table, number=n) for n, table in enumerate(tables, 1))


def _in_file(path: str, mark: str | None, encoding: str | None, needs: Needs | None) -> list[Table]:
    """Read a file with the reader that suits its first bytes and its size."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise TableError("this is a directory or a stream. Give the path of a file.")
    with open(path, "rb") as file:
        start, is_hdf5 = file.read(1024), _is_hdf5(file, status.st_size)
    if is_hdf5:
        from hpcsim.tables.hdf5 import in_hdf5_file  # h5py is slow to import

        return _only_needed(in_hdf5_file(path), needs)
    if start.startswith(b"\x93NUMPY") or (start.startswith(b"PK") and _is_npz(path)):
        return _only_needed(in_numpy_file(path), needs)
    if is_vtk(start):
        return _only_needed(in_vtk_file(path), needs)
    if status.st_size <= _LONG_TEXT:
        version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return _in_small_file(path, version, mark, encoding)
    reason = "Save the sheet as CSV."
    if not workbooks.is_workbook(start):
        if status.st_size > _MAX_TEXT_BYTES:
            raise TableError(f"a text file may be at most {_MAX_TEXT_BYTES / 1e9:g} GB. Split it.")
        try:
            return _in_long_text(path, encoding, mark, needs)
        except _IrregularError as error:
            reason = f"In this one, {error}"
    if status.st_size > MAX_BYTES:
        raise TableError(
            f"a file of over {MAX_BYTES // 10**6} MB must be one regular table of text, or hold "
            f"arrays. {reason}"
        )
    return _in_cells(path, mark, encoding)


def _in_cells(path: str, mark: str | None, encoding: str | None) -> list[Table]:
    """Read a whole workbook or text file with the general reader."""
    with open(path, "rb") as file:
        data = file.read()
    is_workbook = workbooks.is_workbook(data)
    grids = workbooks.grids_of(data) if is_workbook else [text.grid_of(data, encoding, mark)]
    return [_stack_probes(table, grid.raw) for grid in grids for table in tables_in(grid, mark)]


@lru_cache(maxsize=4)  # a card may take several columns of one file, and a fit many times over
def _in_small_file(
    path: str, version: tuple[int, ...], mark: str | None, encoding: str | None
) -> list[Table]:
    """Read a small file through a cache. `version` changes when the file does."""
    return _in_cells(path, mark, encoding)


def _is_hdf5(file: BinaryIO, size: int) -> bool:
    """Whether the file has the signature of HDF5.

    That is at the start, or after a user block of 512 bytes times a power of two.
    """
    offset = 0
    while offset < size:
        file.seek(offset)
        if file.read(4) == b"\x89HDF":
            return True
        offset = max(512, 2 * offset)
    return False


def _is_npz(path: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return path.endswith(".npz")


def _only_needed(tables: list[Table], needs: Needs | None) -> list[Table]:
    """Empty the columns of long tables that the caller does not need, to free their memory."""

    def reduced(table: Table) -> Table:
        if needs is None or len(table.lines) < _LONG_TABLE:
            return table
        try:
            kept = {column.position for column in needs(table)}
        except TableError:  # the caller meets it again, and may want another table
            return table
        columns = (c if c.position in kept else c.emptied(len(table.lines)) for c in table.columns)
        return replace(table, columns=tuple(columns))

    return [*map(reduced, tables)]


_CHUNK = 2**17  # characters
_LONGEST_LINE = 100_000
_CONTEXT = 10  # rows of the first chunk, on either side of an irregular one

Values = tuple[Array, np.ndarray | None]  # a column's numbers and texts


class _IrregularError(TableError):
    """The file is not one long regular table. The general reader may still take it."""


def _in_long_text(
    path: str, encoding: str | None, mark: str | None, needs: Needs | None
) -> list[Table]:
    """Read a text file that ends in one long table, a chunk at a time."""
    remarks: tuple[str, ...] = ()
    if encoding is None:
        with open(path, "rb") as binary:
            encoding, remarks = text.encoding_of(binary.read(_CHUNK).rpartition(b"\n")[0])
    try:
        with open(path, encoding=encoding) as file:
            chunks = _chunks(file)
            head = next(chunks) + next(chunks, [])
            grid = replace(text.grid_of_text("\n".join(head), mark), remarks=remarks)
            reader = _ChunkReader(head, grid, mark, needs)
            for chunk, following in pairwise(chain(chunks, [[]])):
                reader.add(chunk, is_last=not following)
    except (LookupError, UnicodeError):
        raise _IrregularError(
            f"it is not all in {encoding}. Name another with `encoding`."
        ) from None
    return [*reader.earlier, _stack_probes(reader.table(), grid.raw)]


def _chunks(file: TextIO) -> Iterator[list[str]]:
    """Yield the file as lists of whole lines."""
    while start := file.read(_CHUNK):
        rest = file.readline(_LONGEST_LINE)
        if len(rest) == _LONGEST_LINE:
            raise _IrregularError(f"it has a line of over {_LONGEST_LINE:,} characters.")
        yield (start + rest).removesuffix("\n").split("\n")


class _ChunkReader:
    """Appends chunks of lines to the last table of the file's `head`."""

    def __init__(
        self, head: list[str], grid: text.Grid, mark: str | None, needs: Needs | None
    ) -> None:
        try:
            found = tables_in(grid, mark)
        except TableError as error:  # a later row may settle the decimal mark
            raise _IrregularError(str(error)) from None
        if not found or found[-1].lines[-1] < len(head) - _CONTEXT:
            raise _IrregularError("it does not begin with a long table.")
        *self.earlier, self._first = found
        first, self._separator = self._first, grid.separator
        sound = [n for n in first.lines[-100:].tolist() if n not in first.unusable][-_CONTEXT:]
        self._above, self._context = head[: first.lines[0] - 1], [head[n - 1] for n in sound]
        self._width = self._checked_width()
        self._mark = mark or _only_mark(grid, first)
        self._kept = self._needed(None if _has_several_probes(first, grid.raw) else needs)
        self._lines, self._unusable = array("q"), dict(first.unusable)
        self._numbers = {index: array("d") for index in self._kept}
        self._texts: dict[int, list[tuple[int, np.ndarray]]] = {index: [] for index in self._kept}
        self._remarks = list(first.remarks)
        self._labels = {n for n, c in enumerate(first.columns) if _has_labels(c)}
        self._dtype = np.dtype([("", self._type(index)) for index in range(self._width)])
        self._append(first.lines, self._values(first.columns))
        self._done = len(head)  # lines

    def _checked_width(self) -> int:
        """Count the cells in a row, which must be the table's columns and perhaps empty ones."""
        cells = text.split(self._context[-1], self._separator or "") if self._context else []
        count = len(self._first.columns)
        if len(cells) < count or any(cells[count:]):
            raise _IrregularError("its rows have other cells than its header names.")
        return len(cells)

    def _needed(self, needs: Needs | None) -> list[int]:
        """Return the indices of the columns to keep."""
        try:
            columns = needs(self._first) if needs else self._first.columns
            return sorted({column.position - 1 for column in columns})
        except TableError as error:  # another table may be the one that is wanted
            raise _IrregularError(str(error)) from None

    def _type(self, index: int) -> str:
        """Choose the dtype in which NumPy reads a column: strings, numbers, or a stub to drop."""
        if index in self._labels or (index in self._kept and self._mark == ","):
            return "O"
        return "f8" if index in self._kept else "U1"

    def _values(self, columns: Sequence[Column]) -> dict[int, Values]:
        return {index: (columns[index].numbers, columns[index].texts) for index in self._kept}

    def add(self, chunk: list[str], is_last: bool) -> None:
        """Append a chunk of lines, by NumPy if it can, and else by the general reader."""
        rows, lines = chunk, self._done + 1 + np.arange(len(chunk))
        if "" in chunk:
            rows, lines = [*filter(None, chunk)], lines[[*map(bool, chunk)]]
        if not is_last and rows and (values := self._regular(rows)) is not None:
            self._append(lines, values)
        else:
            self._add_irregular(chunk, is_last)
        self._done += len(chunk)

    def _regular(self, rows: list[str]) -> dict[int, Values] | None:
        """Parse rows with NumPy, or return None if any of them needs the general reader."""
        if {row.lstrip()[:1] for row in rows} & {sign[0] for sign in COMMENT_SIGNS}:
            return None
        is_spaced = self._separator == text.SPACES
        if is_spaced and "(" in rows[0]:
            rows = [row.replace("(", " ").replace(")", " ") for row in rows]
        try:
            delimiter = None if is_spaced else self._separator
            cells = np.loadtxt(
                rows, self._dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1
            )
        except (ValueError, TypeError):
            return None
        if len(cells) != len(rows):
            return None
        values: dict[int, Values] = {}
        for index in {*self._kept, *self._labels}:
            own = cells[f"f{index}"]
            if index in self._labels:
                if any(map(INVALID.search, set(own))):
                    return None
                if index in self._kept:
                    values[index] = self._parsed_labels(own)
                continue
            if own.dtype == object:
                own = text.parse([*map(str.strip, own)], self._mark, False)[0]
            if not np.isfinite(own).all():
                return None
            values[index] = own, None
        return values

    def _parsed_labels(self, cells: np.ndarray) -> Values:
        """Parse a column of labels, each distinct one only once."""
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        distinct = [sys.intern(cell.strip().strip('"')) for cell in places]
        numbers, texts = text.parse(distinct, self._mark, False)
        rows = [places[cell] for cell in cells]
        return numbers[rows], None if texts is None else texts[rows]

    def _add_irregular(self, chunk: list[str], is_last: bool) -> None:
        """Append a chunk by the general reader, set between the header and known good rows."""
        before = [*self._above, *self._context]
        after = [] if is_last else self._context
        lines = [*before, *chunk, *after]
        grid = text.grid_of_text("\n".join(lines), self._mark, self._separator)
        found = tables_in(grid, self._mark)[len(self.earlier) :]
        if [_headers(table) for table in found] != [_headers(self._first)]:
            raise _IrregularError(
                f"another table begins, or the columns change, between lines {self._done + 1} and "
                f"{self._done + len(chunk)}."
            )
        own = range(len(before) + 1, len(before) + len(chunk) + 1)
        table, shift = found[0].take(np.isin(found[0].lines, own)), self._done - len(before)
        self._unusable |= {n + shift: why for n, why in table.unusable.items() if n in own}
        known = {getattr(remark, "kind", remark) for remark in self._remarks}
        self._remarks += [
            each for each in table.remarks if getattr(each, "kind", each) not in known
        ]
        self._append(table.lines + shift, self._values(table.columns))

    def _append(self, lines: np.ndarray, values: dict[int, Values]) -> None:
        start = len(self._lines)
        check_size(rows=start + len(lines))
        check_bytes(8 * (start + len(lines)) * (len(values) + 1))
        self._lines.frombytes(lines.astype(np.int64).tobytes())
        for index, (numbers, texts) in values.items():
            self._numbers[index].frombytes(numbers.tobytes())
            if texts is not None:
                self._texts[index].append((start, texts))

    def table(self) -> Table:
        """Return the long table, with all the rows appended so far."""
        length = len(self._lines)
        columns = [column.emptied(length) for column in self._first.columns]
        for index, parts in self._texts.items():
            texts = np.full(length, None) if parts else None
            for start, part in parts:
                texts[start : start + len(part)] = part  # type: ignore[index]
            numbers = np.frombuffer(self._numbers[index])
            columns[index] = replace(columns[index], numbers=numbers, texts=texts)
        return replace(
            self._first,
            columns=tuple(columns),
            lines=np.frombuffer(self._lines, np.int64),
            unusable=self._unusable,
            remarks=tuple(self._remarks),
        )


def _has_labels(column: Column) -> bool:
    """Whether a column is mostly text or empty."""
    return bool(np.isnan(column.numbers).mean() > 0.5)


def _headers(table: Table) -> list[str]:
    return [column.header for column in table.columns]


def _only_mark(grid: text.Grid, table: Table) -> str:
    """Find the decimal mark from the first rows, which must settle it for the whole file."""
    shown = text.marks_shown([cell for row in grid.rows[-len(table.lines) :] for cell in row])
    if len(shown) == 1:
        return shown.pop()
    if grid.separator == ",":
        return "."
    raise _IrregularError("its first rows do not show the decimal mark. Give `decimal`.")


_PROBE_ROW = re.compile(r"\s*[^\s()]+(?:\s+\((?:\s*[^\s()]+(?![^\s()])){9}\s*\)){2,}\s*")
_PROBE_POSITION = re.compile(
    r"#\s*Probe\s+(\d+)\s+\(" + r"\s*(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)" * 3 + r"\)"
)


def _has_several_probes(table: Table, lines: Sequence[str] | None) -> bool:
    """Whether the table is OpenFOAM's output for several probes of a tensor.

    Its rows are a time and then nine components for each probe. `lines` are those of the file,
    at least up to the table's first row.
    """
    is_wide = len(table.columns) > 10 and len(table.columns) % 9 == 1
    return bool(is_wide and lines and _PROBE_ROW.fullmatch(lines[table.lines[0] - 1]))


def _stack_probes(table: Table, lines: Sequence[str] | None) -> Table:
    """Give a table of probes a row for each probe at each time. Any other stays as it is."""
    if not lines or not _has_several_probes(table, lines):
        return table
    time, *rest = table.columns
    count, length = len(rest) // 9, len(table.lines)
    arrays = {"probe": np.repeat(np.arange(count), length), "Time": np.tile(time.numbers, count)}
    above = map(_PROBE_POSITION.match, lines[: table.lines[0]])
    positions = np.array([match.groups() for match in above if match], float)
    if len(positions) == count:
        arrays |= dict(zip(("probe", *"xyz"), np.repeat(positions, length, axis=0).T, strict=True))
    # The file does not say which tensor it holds, so the name settles no order of the indices.
    arrays |= {f"tensor:{n}": np.concatenate([c.numbers for c in rest[n::9]]) for n in range(9)}
    columns = tuple(
        Column(position, name, None, numbers.astype(float, copy=False), header=name)
        for position, (name, numbers) in enumerate(arrays.items(), 1)
    )
    return Table("", columns, np.tile(table.lines, count), unusable=table.unusable)
