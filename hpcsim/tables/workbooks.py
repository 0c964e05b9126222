"""The sheets of an Excel or OpenDocument workbook, as grids of cells.

The library calamine reads the cells of .xlsx, .xlsb and .ods files, and xlrd those of .xls
files. Calamine holds a sheet as a full rectangle, with a copy of each cell's text, and aborts
the process if that does not fit in memory. Nor does it tell which cells are percentages. So each
workbook is first surveyed here for both.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from itertools import product
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from hpcsim.tables.table import MAX_BYTES, MAX_CELLS, TableError, check_size, quoted
from hpcsim.tables.text import Cell, Grid, Percentage, Row

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


_SMALL = 500_000  # cells; a larger rectangle must not be nearly empty
_SPARSEST = 50  # cells of the rectangle for each that is filled
_PERCENT_FORMATS = {"9": "0%", "10": "0.00%"}  # those built into Excel
# The types of record in an .xlsb file, by [MS-XLSB].
_ROW, _SHARED_CELL, _SHARED_TEXT, _FORMAT, _STYLE, _SHEET, _CELL_STYLES = 0, 7, 19, 44, 47, 156, 617
_FILLED_CELLS, _NUMBER_CELLS = range(2, 12), (2, 5, 9)


def is_workbook(start: bytes) -> bool:
    """Whether a file that starts with these bytes may be a workbook."""
    return start.startswith((_ZIP, _XLS))


def grids_of(data: bytes) -> list[Grid]:
    """Read each sheet that has any cells as a grid."""
    try:
        return _in_archive(data) if data.startswith(_ZIP) else _in_xls(data)
    except (TableError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # calamine's panics are no Exception
        raise TableError(
            "this is no workbook that can be read: it is damaged, locked with a password, or "
            "of another kind than .xlsx, .xlsb, .xls and .ods. Save it again as .xlsx or CSV."
        ) from None


class _Survey:
    """The extent and the percent cells of each sheet. Rows and columns count from 0."""

    def __init__(self) -> None:
        self.extents: dict[str, tuple[int, int]] = {}
        self.percentages: dict[str, list[tuple[int, int]]] = {}
        self._filled = self._characters = 0

    def add(
        self,
        sheet: str,
        row: int,
        column: int,
        characters: int,
        is_percent: bool,
        repeats: tuple[int, int] = (1, 1),
    ) -> None:
        """Count a filled cell, or a rectangle of `repeats` equal ones."""
        height, width = self.extents.get(sheet, (0, 0))
        bottom, right = row + repeats[0], column + repeats[1]
        self.extents[sheet] = max(height, bottom), max(width, right)
        self._filled += repeats[0] * repeats[1]
        self._characters += repeats[0] * repeats[1] * characters
        if self._filled > MAX_CELLS:
            check_size(self._filled)
        if is_percent:
            cells = product(range(row, bottom), range(column, right))
            self.percentages.setdefault(sheet, []).extend(cells)

    def check(self) -> None:
        """Refuse a workbook that would take too much memory to load."""
        areas = {sheet: height * width for sheet, (height, width) in self.extents.items()}
        if sum(areas.values()) > max(_SMALL, _SPARSEST * self._filled):
            sheet = max(areas, key=areas.__getitem__)
            height, width = self.extents[sheet]
            raise TableError(
                f"sheet {quoted(sheet)} reaches row {height:,} and column {width:,}, but is nearly "
                "empty. Delete the cells that lie far from the table, or save the table as CSV."
            )
        widest = max((width for _, width in self.extents.values()), default=0)
        check_size(sum(areas.values()), widest)
        if self._characters > 2 * MAX_BYTES:
            raise TableError(
                f"its cells hold over {2 * MAX_BYTES // 10**6} MB of text. Keep only the table."
            )


def _shows_percent(number_format: str) -> bool:
    """Whether a number format shows its value times 100.

    A percent sign that is quoted or escaped is only printed, and does not multiply.
    """
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format)


def _survey_archive(archive: zipfile.ZipFile) -> _Survey:
    """Survey an .xlsx, .xlsb or .ods file, and refuse it if it is too large."""
    survey = _Survey()
    if _part(archive, "content.xml"):
        _survey_ods(archive, survey)
    elif _part(archive, "xl/workbook.xml"):
        _survey_xlsx(archive, survey)
    elif _part(archive, "xl/workbook.bin"):
        _survey_xlsb(archive, survey)
    else:
        raise ValueError("no workbook")
    survey.check()
    return survey


def _part(archive: zipfile.ZipFile, path: str) -> str | None:
    """Find a part's name in the archive, or None. Writers differ in case and slashes."""
    names = (name for name in archive.namelist() if name.replace("\\", "/").lower() == path.lower())
    return next(names, None)


def _elements(archive: zipfile.ZipFile, path: str, *tags: str) -> Iterator[tuple[str, Element]]:
    """Yield a part's XML elements with these tags, without namespaces. A missing part has none."""
    if not (name := _part(archive, path)):
        return
    with archive.open(name) as file:
        for _, element in iterparse(file):
            element.tag = element.tag.rpartition("}")[2]
            if element.tag in tags:
                yield element.tag, element
                element.clear()


def _attributes(element: Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _length(element: Element) -> int:
    """Count the characters of text in an element."""
    return sum(map(len, element.itertext()))


def _sheet_paths(archive: zipfile.ZipFile, workbook: str) -> dict[str | None, str]:
    """Map the id of each sheet to the path of its part in the archive."""
    links = _elements(archive, f"xl/_rels/{workbook}.rels", "Relationship")
    return {link.get("Id"): re.sub("^/?(xl/)?", "xl/", link.attrib["Target"]) for _, link in links}


def _survey_xlsx(archive: zipfile.ZipFile, survey: _Survey) -> None:
    codes, styles = dict(_PERCENT_FORMATS), []
    for tag, element in _elements(archive, "xl/styles.xml", "numFmts", "cellXfs"):
        if tag == "numFmts":
            codes |= {each.get("numFmtId", ""): each.get("formatCode", "") for each in element}
        else:
            styles = [codes.get(each.get("numFmtId", ""), "") for each in element]
    percent_styles = {str(n) for n, code in enumerate(styles) if _shows_percent(code)}
    shared = [_length(each) for _, each in _elements(archive, "xl/sharedStrings.xml", "si")]
    paths = _sheet_paths(archive, "workbook.xml")
    sheets = [_attributes(each) for _, each in _elements(archive, "xl/workbook.xml", "sheet")]
    for sheet in sheets:
        row, column = 0, -1
        # A cell or row that does not give its place follows the one before.
        for _, cells in _elements(archive, paths[sheet["id"]], "row"):
            row, column = int(cells.get("r", row + 1)), -1
            for cell in cells:
                place = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", "").upper())
                column = _column_number(place[1]) if place else column + 1
                row = int(place[2]) if place else row
                value = cell.findtext("v")
                if value or cell.find("is") is not None:
                    is_shared = cell.get("t") == "s"
                    length = shared[int(value)] if value and is_shared else _length(cell)
                    is_percent = bool(value) and cell.get("s", "0") in percent_styles
                    survey.add(sheet["name"], row - 1, column, length, is_percent)


def _column_number(letters: str) -> int:
    """Convert a column's letters, such as AB, to its index from 0."""
    return sum((ord(letter) - 64) * 26**n for n, letter in enumerate(reversed(letters))) - 1


def _records(archive: zipfile.ZipFile, path: str) -> Iterator[tuple[int, bytes]]:
    """Yield the type and content of each record in a part of an .xlsb file.

    A record's type and size are written in groups of seven bits.
    """
    name = _part(archive, path)
    data = archive.read(name) if name else b""
    place = 0

    def number() -> int:
        nonlocal place
        value = 0
        for shift in (0, 7, 14, 21):
            value, place = value | (data[place] & 127) << shift, place + 1
            if data[place - 1] < 128:
                break
        return value

    while place < len(data):
        kind, size = number(), number()
        yield kind, data[place : place + size]
        place += size


def _string(record: bytes, start: int) -> str:
    """Read a string of an .xlsb record, which is its length and then UTF-16."""
    (length,) = struct.unpack_from("<i", record, start)
    return record[start + 4 : start + 4 + 2 * length].decode("utf-16-le")


def _survey_xlsb(archive: zipfile.ZipFile, survey: _Survey) -> None:
    codes, styles = dict(_PERCENT_FORMATS), []
    for kind, record in _records(archive, "xl/styles.bin"):
        if kind == _FORMAT:
            codes[str(int.from_bytes(record[:2], "little"))] = _string(record, 2)
        elif kind == _STYLE:
            styles.append(codes.get(str(int.from_bytes(record[2:4], "little")), ""))
        elif kind == _CELL_STYLES:  # those before it are named styles, which no cell refers to
            styles = []
    percent_styles = {n for n, code in enumerate(styles) if _shows_percent(code)}
    texts = _records(archive, "xl/sharedStrings.bin")
    shared = [len(record) // 2 for kind, record in texts if kind == _SHARED_TEXT]
    paths = _sheet_paths(archive, "workbook.bin")
    for sheet in (each for kind, each in _records(archive, "xl/workbook.bin") if kind == _SHEET):
        link, row = _string(sheet, 8), 0
        name = _string(sheet, 12 + 2 * len(link))
        for kind, record in _records(archive, paths.get(link, "")):
            if kind == _ROW:
                (row,) = struct.unpack_from("<I", record)
            elif kind in _FILLED_CELLS:
                column, style = struct.unpack_from("<IH", record)
                index = int.from_bytes(record[8:12], "little")
                length = shared[index] if kind == _SHARED_CELL else len(record) // 2
                is_percent = kind in _NUMBER_CELLS and style in percent_styles
                survey.add(name, row, column, length, is_percent)


def _survey_ods(archive: zipfile.ZipFile, survey: _Survey) -> None:
    """Survey an .ods file, where equal rows, cells and spaces are written once with a count."""
    row = 0
    filled: list[tuple] = []
    for tag, element in _elements(archive, "content.xml", "table", "table-row"):
        if tag == "table":  # its name is known only here, at its end
            for entry in filled:
                survey.add(_attributes(element).get("name", ""), *entry)
            row, filled = 0, []
            continue
        column, rows = 0, int(_attributes(element).get("number-rows-repeated", 1))
        for cell in element:
            keys = _attributes(cell)
            columns = int(keys.get("number-columns-repeated", 1))
            if any(key.endswith(("value", "value-type")) for key in keys):
                spaces = sum(int(_attributes(each).get("c", 1)) for each in cell.iter("s"))
                length = _length(cell) + spaces + len(keys.get("string-value", ""))
                is_percent = keys.get("value-type") == "percentage"
                filled.append((row, column, length, is_percent, (rows, columns)))
            column += columns
        row += rows


def _in_archive(data: bytes) -> list[Grid]:
    """Read the sheets of an .xlsx, .xlsb or .ods file with calamine."""
    from python_calamine import CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > 2 * MAX_BYTES:
        raise TableError(
            f"a workbook may unpack to at most {2 * MAX_BYTES // 10**6} MB. Save the sheet as CSV."
        )
    survey = _survey_archive(archive)
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    grids = []
    for name in filter(survey.extents.__contains__, workbook.sheet_names):
        sheet = workbook.get_sheet_by_name(name)
        top, left = sheet.start or (0, 0)
        rows = [[_cell(value) for value in row] for row in sheet.to_python()]
        grids.append(_grid(name, rows, top, left, survey))
    return grids


def _in_xls(data: bytes) -> list[Grid]:
    """Read the sheets of an .xls file with xlrd.

    Calamine would allocate every sheet of this format as it opens the file.
    """
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data,
        logfile=io.StringIO(),
        formatting_info=True,
        on_demand=True,
        ragged_rows=True,
        ignore_workbook_corruption=True,
    )
    codes = {key: each.format_str for key, each in book.format_map.items()}
    is_percent = [_shows_percent(codes.get(style.format_key) or "") for style in book.xf_list]

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return "" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    survey, grids = _Survey(), []
    for name in book.sheet_names():
        sheet, filled = book.sheet_by_name(name), {}
        for i in range(sheet.nrows):
            for j, stored in enumerate(sheet.row_values(i)):
                if stored != "":
                    cell = sheet.cell(i, j)
                    filled[i, j] = _cell(value(cell))
                    survey.add(name, i, j, len(str(stored)), is_percent[cell.xf_index])
        book.unload_sheet(name)
        if filled:
            survey.check()
            (top, left), (height, width) = map(min, zip(*filled, strict=True)), survey.extents[name]
            rows = [
                [filled.get((i, j), "") for j in range(left, width)] for i in range(top, height)
            ]
            grids.append(_grid(name, rows, top, left, survey))
    return grids


def _grid(name: str, rows: list[Row], top: int, left: int, survey: _Survey) -> Grid:
    """Make a grid of rows that begin at the cell (top, left), and mark its percent cells."""
    for i, j in survey.percentages.get(name, ()):
        if isinstance(cell := rows[i - top][j - left], float):
            rows[i - top][j - left] = Percentage(cell)
    return Grid(rows, list(range(top + 1, top + 1 + len(rows))), name)


def _cell(value: Any) -> Cell:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if is_number else str(value).strip()
