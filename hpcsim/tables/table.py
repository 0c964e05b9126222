"""A table of named columns, as every reader returns it, and the source that it is read from.

Here too are the limits on a file's size, the wording of errors, and the rules for headers: how a
name is told from its unit, and how names are compared however they are spelt.
"""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcsim.errors import InputError, counted
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.units import factor, split

MAX_MEMORY = 1_000_000_000  # bytes, of the arrays that are read from one file
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_TABLES = 2_000
# Workbooks and irregular text are held as a Python object for each cell, so their limits are lower.
MAX_BYTES = 100_000_000
MAX_CELLS = 10_000_000

# Why a line within a table is unusable. The second kind labels the block of rows under it.
OF_TEXT, BETWEEN_BLOCKS = "of text", "of text between blocks"


class TableError(Exception):
    """A fault in a table, with its remedy. `Source.blamed` puts the file's name in front."""


def quoted(text: object, limit: int = 50) -> str:
    """Quote text from a file on one short line, with invisible characters spelt out."""
    text = str(text)
    return f"'{visible(text if len(text) <= limit else text[:limit] + '...')}'"


def visible(text: str) -> str:
    """Replace the characters that cannot be printed by their escape codes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def listed(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, and only count those beyond the first `most`."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def check_size(cells: int = 0, columns: int = 0, rows: int = 0, tables: int = 0) -> None:
    """Refuse a file if any of these counts is over its limit."""
    for count, most, what in (
        (cells, MAX_CELLS, "cells, unless it is one regular table of text or holds arrays"),
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows in a table"),
        (tables, MAX_TABLES, "tables"),
    ):
        if count > most:
            raise TableError(f"a file may have at most {most:,} {what}. Keep only what is needed.")


def check_bytes(count: float) -> None:
    """Refuse too many bytes, before they are allocated."""
    if count > MAX_MEMORY:
        raise TableError(
            f"its contents would take over {MAX_MEMORY / 1e9:g} GB of memory, which is the limit. "
            "Keep only the rows and columns that are needed, or split the file."
        )


@dataclass(frozen=True, eq=False)
class Source:
    """A file, or a mapping of names to arrays, and the card's keys that say how to read it."""

    data: str | os.PathLike[str] | Mapping[str, Any]
    block: Any = None  # a table's number or name, a list of those, or "all"
    decimal: str | None = None
    encoding: str | None = None
    where: Mapping[str, Any] | None = None

    @property
    def name(self) -> str:
        is_file = isinstance(self.data, str | os.PathLike)
        return visible(str(self.data)) if is_file else "the arrays"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn a `TableError` in the block into an `InputError` that names this source."""
        try:
            yield
        except TableError as error:
            raise InputError(f"{self.name}: {error}") from None

    def signed(self, remarks: Iterable[Remark]) -> tuple[Remark, ...]:
        """Return each remark once, with the file's name in front."""
        return tuple(
            replace(remark, template="{file}: " + remark.template)(file=self.name)
            if isinstance(remark, Caveat)
            else f"{self.name}: {remark}"
            for remark in dict.fromkeys(remarks)
        )


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table, with its name, its unit if it has one, and its cells."""

    position: int  # from 1
    name: str
    unit: str | None
    numbers: Array  # NaN where a cell is empty or text
    texts: np.ndarray | None = None  # objects: the text of such cells, and None elsewhere
    header: str = ""  # the name as written, with any unit or prefix that was part of it

    @property
    def label(self) -> str:
        """What a message calls the column: its header, or else its position."""
        return quoted(self.header or self.name) if self.name else f"column {self.position}"

    @property
    def is_numeric(self) -> bool:
        """Whether any cell has a number."""
        return not np.isnan(self.numbers).all()

    @property
    def cells(self) -> list[float | str | None]:
        """Each cell as a number, as text, or as None if it is empty."""
        texts = [None] * len(self.numbers) if self.texts is None else self.texts
        pairs = zip(self.numbers.tolist(), texts, strict=True)
        return [number if number == number else text for number, text in pairs]

    def emptied(self, length: int) -> "Column":
        """Return a column of NaN that takes no memory, to stand for one that is not needed."""
        return replace(self, numbers=np.broadcast_to(np.nan, length), texts=None)

    def take(self, rows: np.ndarray) -> "Column":
        """Return the column with only these rows."""
        if self.texts is None and self.numbers.strides == (0,) and not self.is_numeric:
            return self.emptied(len(self.numbers[rows]))
        texts = None if self.texts is None else self.texts[rows]
        return replace(self, numbers=self.numbers[rows], texts=texts)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length, with the place of each row in the file."""

    name: str
    columns: tuple[Column, ...]
    lines: np.ndarray  # where each row is in the file, from 1
    row_word: str = "line"
    # Lines within the table that are not to be used, and why. Some are among its rows.
    unusable: Mapping[int, str] = field(default_factory=dict)
    remarks: tuple[Remark, ...] = ()
    number: int = 1  # within its file
    length_unit: str | None = None  # from the preamble, for lengths whose header gives none

    @property
    def label(self) -> str:
        """What a message calls the table: its number, and its name if it has one."""
        return f"{self.number} {quoted(self.name)}" if self.name else str(self.number)

    def place(self, row: int) -> str:
        """Say where a row is in the file, such as "line 12"."""
        return f"{self.row_word} {self.lines[row]}"

    def take(self, rows: np.ndarray) -> "Table":
        """Return the table with only these rows."""
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, columns=columns, lines=self.lines[rows])

    def skipped(self, lines: Iterable[int], reason: str) -> str:
        """Word the remark that the rows on these lines were skipped, and why."""
        lines = list(lines)
        where = f"{self.row_word}{'' if len(lines) == 1 else 's'} {listed(lines, 6)}"
        return f"skipped {counted(len(lines), 'row')} {reason} ({where})."

    @property
    def all_remarks(self) -> list[Remark]:
        """The table's remarks, and one for each kind of unusable line."""
        by_reason: dict[str, list[int]] = {}
        for line, reason in sorted(self.unusable.items()):
            by_reason.setdefault(reason, []).append(line)
        return [*self.remarks, *(self.skipped(lines, why) for why, lines in by_reason.items())]


# The columns of a table that a caller may use. It is shown only the first rows of a long file.
Needs = Callable[[Table], Iterable[Column]]


_PREFIXED = "[pnuµμmckMG]?(?:Pa|m|s|N|g|Hz|rad|[lL]|mol|K|J|W|V)|[mkM]?Pas|c?P|cps|cSt"
_WORDS = (
    "Å|min|h|secs?|seconds?|deg(?:rees?)?|degC|[°º][CF]?|℃|[%‰]|rpm|rev|dyne?|poise|px|pixels?|"
    r"microns?|(?:nano|micro|milli)met(?:er|re)s?|a\.u\.|(?:wt|vol)\.? ?%"
)
_FACTOR = rf"(?:{_PREFIXED}|{_WORDS})(?:(?:\^|\*\*)?[({{]?[-−⁻]?[123¹²³][)}}]?)?"
_UNIT = rf"(?:1 ?/ ?|per[ _])?{_FACTOR}(?:(?: ?[/*·⋅∙.×-] ?|[ _]){_FACTOR}){{0,3}}"
_IS_UNIT = re.compile(rf"/?{_UNIT}|[-1]")
_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)|\{([^{}]*)\}")
_LONGEST = 200
# After a space or underscore, these are more likely a subscript than a unit.
_SUBSCRIPT = re.compile(r"[a-zA-Z]\d?|min")
_TIME = re.compile(r"t|.*time", re.IGNORECASE)
_FORMS = (
    re.compile(r"(.+?) ?\[(?![\d, ]+\]|[xyzXYZijk]\])([^\[\]]*)\]"),
    re.compile(r"(.+?) \[(1)\]"),
    re.compile(rf"(.+?) ?\((/?{_UNIT}|-)\)"),
    re.compile(rf"([^a-z]+?) ?\((?=[^a-z]+$)(/?(?i:{_UNIT}))\)"),  # all in capitals
    re.compile(rf"(.+?)(?:, ?| (?:in|en|em) | ?(?<![ _]1)/ ?)({_UNIT})"),
)
_TRAILING = re.compile(rf"(.+?)[ _]({_UNIT})")
_WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_PRIMES = str.maketrans(dict.fromkeys("′’‘´`", "'") | dict.fromkeys('″”“"', "''") | {"∂": "d"})


def as_unit(cell: str) -> str | None:
    """Return the unit if the cell is nothing else, or None. Anything in brackets counts."""
    if match := _BRACKETED.fullmatch(cell.translate(_WIDE_BRACKETS)):
        return match[0][1:-1].strip()
    return cell if len(cell) < _LONGEST and _IS_UNIT.fullmatch(cell) else None


def name_and_unit(header: str) -> tuple[str, str | None]:
    """Split a header into its name and its unit, which may be None.

    The forms are `Rate [1/s]`, `Rate(s⁻¹)`, `Rate / s^-1`, `Rate in 1/s`, `f en Hz` and
    `length_nm`.
    """
    if len(header) > _LONGEST:
        return header, None
    for form in _FORMS:
        if match := form.fullmatch(header.translate(_WIDE_BRACKETS)):
            return match[1].strip(), match[2].strip() or None
    match = _TRAILING.fullmatch(header)
    if match and (not _SUBSCRIPT.fullmatch(match[2]) or _TIME.fullmatch(match[1])):
        return match[1].strip(), match[2]
    return header, None


def words(name: str) -> list[str]:
    """Split a name into its `plain` words, also where it is in CamelCase."""
    return [*map(plain, re.findall(r"[^\W_]+|%", re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))]


def plain(name: str) -> str:
    """Strip a name of case, accents and punctuation, but for primes and stars, as in G′ and G*."""
    name = unicodedata.normalize("NFKD", name.translate(_PRIMES)).casefold()
    return re.sub(r"[^\w'*%]|_", "", name)


_USUAL = {
    "m": ["nm", "um"],
    "s": ["s", "ms"],
    "m/s": ["m/s", "mm/s"],
    "Pa s": ["Pa s", "mPa s"],
    "rad/s": ["Hz", "rad/s"],
    "deg": ["deg", "rad"],
    "": ["1", "1e-6"],
}


def scale_to(column: Column, target: str, stated: str | None, key: str) -> float:
    """Return the factor that converts a column's numbers to the unit `target`.

    A unit `stated` on the card serves where the file has none that is known. It may have a
    factor, as `0.42 nm` for a pixel. `key` is how the card says it, with {} for the unit.
    """
    own = factor(column.unit or "", target)
    choices = " or ".join(f"`{key.format(unit)}`" for unit in _USUAL.get(target, [target]))
    if stated is None:
        if own is None:
            fault = f"has the unit {quoted(column.unit)}, which does not fit or is not known"
            raise TableError(
                f"{column.label} {fault if column.unit else 'has no unit'}. "
                f"Say what it is, such as {choices}."
            )
        return own
    amount, unit = split(str(stated))
    size = (factor(unit, target) or 0) * (1 if amount is None else amount)
    if not 0 < size < math.inf:
        raise TableError(f"the unit {quoted(stated)} does not fit. Give one such as {choices}.")
    if own and column.unit not in (None, "-", "1") and not math.isclose(own, size):
        raise TableError(
            f"{column.label} is in {quoted(column.unit)} by the file, but the card says "
            f"`{key.format(stated)}`. Remove that, or mend the file."
        )
    return size
