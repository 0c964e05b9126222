"""Text as cells and numbers.

The first half reads the numbers in cells, with either decimal mark and with grouped digits. The
second turns the bytes of a file into a `Grid` of cells, and detects its encoding and separator.
"""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.byte_order import marked_encoding
from hpcsim.model import Array
from hpcsim.tables.table import TableError, as_unit, check_size, quoted

Cell = str | float  # only a workbook has floats
Row = list[Cell]
# The kinds of cell are letters, so that those of a row make a string.
NUMBER, EMPTY, TEXT = "n", "e", "t"


class Percentage(float):
    """A workbook's cell that is shown as a percentage, and stored as a fraction."""


_MISSING = re.compile(
    r"|[-–—−?.*]+|[-+]?nan|n/?a|n\.a\.|n\.?d\.?|null|none|<na>|#[a-z/0]+[!?]?", re.IGNORECASE
)
_SPELLINGS = str.maketrans("−–‐dD", "---ee")
_GROUPING = " \u00a0\u202f\u2009'’"
_PLAIN = str.maketrans("", "", "0123456789+-eE.,\n")
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_EITHER = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _grammar(mark: str) -> re.Pattern[str]:
    """Build the pattern of a number with this decimal mark, whose digits may be grouped."""
    whole = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_GROUPING}][0-9]{{3}})+|[0-9]+"
    return re.compile(
        rf"[-+−–‐]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"
    )


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}
_TO_PLAIN = {
    mark: _SPELLINGS | str.maketrans(mark, ".", other + _GROUPING) for mark, other in _OTHER.items()
}


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(grammar.fullmatch(cell) for grammar in _GRAMMARS.values())


def _joined(cells: Sequence[Cell]) -> str:
    """Join cells into one string, since searching that is several times faster."""
    try:
        return "\n".join(cells)  # type: ignore[arg-type]
    except TypeError:
        return "\n".join(cell if isinstance(cell, str) else "?" for cell in cells)


def _plain_numbers(joined: str, count: int) -> list[float] | None:
    """Convert cells quickly if all are plain numbers, and else return None.

    A plain number has nothing but digits, signs, one mark and an exponent.
    """
    if joined.translate(_PLAIN):
        return None
    try:
        numbers = [*map(float, joined.replace(",", ".").split("\n"))]
    except ValueError:
        return None
    return numbers if len(numbers) == count else None


def kinds(row: Row) -> str:
    """Classify a row, as a string with `NUMBER`, `EMPTY` or `TEXT` for each cell."""
    if _plain_numbers(_joined(row), len(row)):
        return NUMBER * len(row)
    return "".join(map(_kind, row))


def _kind(cell: Cell) -> str:
    if isinstance(cell, float) or is_number(cell):
        return NUMBER
    return EMPTY if _MISSING.fullmatch(cell) else TEXT


def stated_mark(decimal: str | None) -> str | None:
    """Read the card's `decimal` as "." or ",", or None if it is not given."""
    if decimal is None:
        return None
    for mark, name in _MARK_NAMES.items():
        if str(decimal).strip().lower() in (mark, name):
            return mark
    raise TableError(f"decimal: {quoted(decimal)} is not a choice. Choose point or comma.")


def marks_shown(cells: Sequence[Cell]) -> set[str]:
    """Find the decimal marks that some cell can only be read with."""
    joined = _joined(cells)
    present = [mark for mark in _OTHER if mark in joined]
    return {
        mark
        for mark in present
        if any(
            isinstance(cell, str)
            and mark in cell
            and _GRAMMARS[mark].fullmatch(cell)
            and not _GRAMMARS[_OTHER[mark]].fullmatch(cell)
            for cell in cells
        )
    }


def doubtful(cells: Sequence[Cell], mark: str) -> int | None:
    """Find the first cell in which `mark` may be a decimal mark or group thousands, as in 1,234."""
    if mark not in _joined(cells):
        return None
    found = (
        index
        for index, cell in enumerate(cells)
        if isinstance(cell, str) and mark in cell and _EITHER.fullmatch(cell)
    )
    return next(found, None)


def parse(cells: Sequence[Cell], mark: str, mixed: bool) -> tuple[Array, np.ndarray | None]:
    """Convert a column's cells to the `numbers` and `texts` of a `Column`.

    If the column's marks are `mixed`, a cell such as 1,234 stays text.
    """
    joined = _joined(cells)
    plain = None if _OTHER[mark] in joined else _plain_numbers(joined, len(cells))
    if plain and np.isfinite(numbers := np.array(plain)).all():
        return numbers, None
    numbers, texts = np.full(len(cells), np.nan), np.full(len(cells), None)
    for index, cell in enumerate(cells):
        number = cell if isinstance(cell, float) else _value(cell, mark, mixed)
        if math.isfinite(number):
            numbers[index] = number
        elif not _MISSING.fullmatch(str(cell)):
            texts[index] = str(cell)
    return numbers, texts if texts.any() else None


def _value(cell: str, mark: str, mixed: bool) -> float:
    """Read a cell as a number with this decimal mark, or as NaN."""
    if not _GRAMMARS[mark].fullmatch(cell) or (mixed and doubtful([cell], _OTHER[mark]) == 0):
        return math.nan
    return float(cell.translate(_TO_PLAIN[mark]))


_WESTERN = ("cp1252", "mac_roman", "cp850")
_LIKELY = "µ°·²³¹±×Åäöüßéèàçñíóã\u00a0"
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+")
_SAMPLE = 400
_MAX_LINES = 3_000_000
SPACES = " "


@dataclass(frozen=True)
class Grid:
    """The cells of a sheet or of a whole text file, with the line on which each row begins."""

    rows: list[Row]
    lines: list[int]
    name: str = ""
    separator: str | None = None  # None in a workbook
    # The lines of a space-separated file, whose header may have to be split in another way.
    raw: list[str] | None = None
    remarks: tuple[str, ...] = ()


def grid_of(data: bytes, encoding: str | None, mark: str | None) -> Grid:
    """Decode a text file and split it into cells."""
    if encoding is None:
        encoding, remarks = encoding_of(data)
        text = data.decode(encoding, "replace")
    else:
        text, remarks = _decoded(data, encoding), ()
    return replace(grid_of_text(text, mark), remarks=remarks)


def grid_of_text(text: str, mark: str | None, separator: str | None = None) -> Grid:
    """Split text into cells, at the separator that is declared, given or detected."""
    if "\0" in text.rstrip("\0") or sum(c < "\t" for c in text[:1000]) > 5:
        raise TableError(
            "this is a binary file of an unknown kind. Export it as text, .xlsx, .npz or HDF5 "
            "(from MATLAB, save with -v7.3; as NetCDF, use version 4)."
        )
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if re.search("[０-９]", text):
        text = text.translate(_FULL_WIDTH)
    if text.count("\n") > _MAX_LINES:
        raise TableError(f"a file may have at most {_MAX_LINES:,} lines. Keep those needed.")
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0]):
        separator, lines[0] = declared[1], ""
    elif separator is None:
        separator = _separator(lines, mark)
    check_size(len(lines) + (text.count(separator) if separator != SPACES else 0))
    if separator == SPACES:
        check_size(sum(len(line.split()) for line in lines))
        rows: list[Row] = [[*split(line, SPACES)] for line in lines]
        return Grid(rows, list(range(1, len(rows) + 1)), "", SPACES, lines)
    numbers, rows = _records(lines, separator)
    return Grid(rows, numbers, "", separator)


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, ValueError, TypeError):
        raise TableError(
            f"it cannot be read with encoding: {quoted(encoding)}. Name the one it was saved "
            "in, such as utf-8, utf-16, cp1252 or shift-jis, or leave the key out."
        ) from None


def encoding_of(data: bytes) -> tuple[str, tuple[str, ...]]:
    """Detect the encoding, and return its name with a remark if it is not certain."""
    if marked := marked_encoding(data):
        return marked, ()
    try:
        data.decode()
    except UnicodeDecodeError:
        name = _code_page(data)
        remark = f"read as {name}. If its letters look wrong, name the right one with `encoding`."
        return name, (remark,)
    return "utf-8", ()


def _code_page(data: bytes) -> str:
    """Guess the encoding of text that is not valid UTF-8.

    Detection needs whole words. For a few symbols, the page that gives likely ones is taken.
    """
    sample = b"\n".join([line[:2000] for line in data.splitlines() if not line.isascii()][:200])
    text = sample.decode(errors="replace")
    if sum(not letter.isascii() for letter in text) > 2 * text.count("\ufffd"):
        return "utf-8"  # with a stray byte
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        if (best := from_bytes(sample, cp_exclusion=["utf_16_le", "utf_16_be"]).best()) is not None:
            return best.encoding
    return max(_WESTERN, key=lambda name: sum(map(sample.decode(name, "replace").count, _LIKELY)))


def split(line: str, separator: str) -> list[str]:
    """Split one line into its cells."""
    if separator == SPACES:
        if '"' not in line and "(" not in line:
            return line.split()
        words = re.findall(r'"[^"]*"(?!\S)|\S+', line)
        # OpenFOAM puts the components of a tensor in parentheses.
        bare = [word.strip("()") for word in words]
        if all(map(is_number, filter(None, bare))):
            return list(filter(None, bare))
        return [
            word[1:-1] if word.count('"') == 2 and word[0] == word[-1] else word for word in words
        ]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except (csv.Error, ValueError):
        cells = [cell.strip().strip('"') for cell in line.split(separator)]
    return [cell.strip() for cell in cells]


def _records(lines: list[str], separator: str) -> tuple[list[int], list[Row]]:
    """Split lines into rows of cells, and return the line numbers and the rows.

    A quoted cell may run over a few lines, but a stray quote must not swallow rows.
    """
    numbers: list[int] = []
    rows: list[Row] = []
    index = 0
    while index < len(lines):
        line, count = lines[index], 1
        if '"' not in line:
            rows.append([*map(str.strip, line.split(separator))])
        else:
            count = _span(lines[index : index + 60], separator) if line.count('"') % 2 else 1
            rows.append([*split(" ".join(lines[index : index + count]), separator)])
        numbers.append(index + 1)
        index += count
    return numbers, rows


def _span(lines: list[str], separator: str) -> int:
    """Count the lines that make up the first record, which has an open quote."""
    try:
        reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, strict=True)
        cells = next(reader)
    except (csv.Error, ValueError):
        return 1
    swallowed = [
        part for cell in cells if "\n" in cell for part in re.split(f"[\n{separator}]", cell)
    ]
    return 1 if any(is_number(part.strip()) for part in swallowed) else reader.line_num


def _separator(lines: list[str], mark: str | None) -> str:
    """Choose the separator that leaves the most digits in cells that are numbers.

    A single column is taken to have tabs.
    """
    spread = lines[_SAMPLE :: max(1, len(lines) // _SAMPLE)]
    sample = [line[:5000] for line in lines[:_SAMPLE] + spread]
    present = [sign for sign in ";|," if any(sign in line for line in sample)]
    digits = {s: sum(_digits(line, s) for line in sample) for s in ("\t", *present, SPACES)}
    whole = [line for line in sample if is_number(line.strip())]
    is_narrow = 2 * sum(_digits(line, "\t") for line in whole) > max(digits.values())
    if is_narrow and any("," in line for line in whole):
        return "," if _commas_separate_columns(sample, whole, mark) else "\t"
    return max(digits, key=digits.__getitem__)


def _digits(line: str, separator: str) -> float:
    """Score a separator on one line, by the digits in cells that are numbers.

    Those beside text count less, since the line may be a title.
    """
    cells = [cell for cell in split(line, separator) if cell]
    numbers = [cell for cell in cells if " " not in cell and is_number(cell)]
    digits = sum(map(str.isdigit, "".join(numbers)))
    if separator == SPACES and "\t" in line.strip() and not re.search(r"\d +[-+.\d]", line):
        return 0
    if len(numbers) == len(cells) or separator in "\t;|":
        return digits
    if separator == SPACES:
        return 0 if re.search("[\t;]", line) else 0.2 * digits
    return 0.9 * digits


def _commas_separate_columns(sample: list[str], whole: list[str], mark: str | None) -> bool:
    """Whether a line such as `1,5` is two numbers. The header tells."""
    above = [line for line in sample[: sample.index(whole[0])] if line.strip()]
    names = split(above[-1], ",") if above else []
    if len(names) == 2 and not (as_unit(names[1]) and not as_unit(names[0]) and ", " in above[-1]):
        return True
    if mark is None and not names and all("," in line for line in whole):
        raise TableError(
            f"{quoted(whole[0])} may be one number or two. Give `decimal: comma` for one, or "
            "`decimal: point` for two, or add a header."
        )
    return mark == "." and not names
