"""Picks the table, the rows and the columns that a card asks for."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hpcsim.errors import counted
from hpcsim.model import Array, units
from hpcsim.model.caveat import Remark
from hpcsim.tables import files
from hpcsim.tables.table import Column, Needs, Source, Table, TableError, listed, plain, quoted

T = TypeVar("T")
_WORD_END = re.compile(r"[\W_]+(?=[^\W\d_])|(?<=[a-z])(?=[A-Z])")


class NoColumnError(TableError):
    """This table is not the one meant, but another in the file may be."""


def choices(table: Table) -> str:
    """List a table's columns in a sentence, for an error message."""
    return f"The columns are {listed((column.label for column in table.columns), 60)}."


@contextmanager
def showing(table: Table) -> Iterator[None]:
    """Make any `TableError` in the block list the table's columns."""
    try:
        yield
    except TableError as error:
        if choices(table) in str(error):
            raise
        raise type(error)(f"{error} {choices(table)}") from None


def named(table: Table, name: Any, key: str) -> Column:
    """Find the column with this name, with or without its unit, or with this number.

    `key` is the card's key that gave the name.
    """
    wanted = str(name).strip()
    for spelling in (str, str.casefold, plain):
        for names in (lambda c: [c.header], lambda c: [c.name, f"{c.name} {c.unit}"]):
            found = [c for c in table.columns if spelling(wanted) in map(spelling, names(c))]
            if found and spelling(wanted):
                return only(found, key)
    if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(table.columns):
        return table.columns[int(wanted) - 1]
    raise NoColumnError(f"{key}: no column is called {quoted(wanted)}. {choices(table)}")


def only(columns: Sequence[Column], key: str) -> Column:
    """Return the one column that fits, or ask the user to choose with the card's `key`."""
    if len(columns) > 1:
        options = listed(f"{column.position} for {column.label}" for column in columns)
        raise TableError(f"several columns fit. Give `{key}` the name or number of one: {options}.")
    return columns[0]


def matching(table: Table, pattern: str, numeric: bool = True) -> list[Column]:
    """Find the columns whose `plain` name has this form, by default only those with numbers."""
    found = [column for column in table.columns if re.fullmatch(pattern, plain(column.name))]
    return [column for column in found if column.is_numeric or not numeric]


def pick(
    source: Source,
    look: Callable[[Table], T],
    needs: Needs | None = None,
    may_join: Callable[[T], bool] | None = None,
) -> list[tuple[Table, T]]:
    """Read the tables that `block` names, or else the one in which `look` finds its columns.

    Each is returned with what `look` found, and has only the rows that `where` lets through. Of
    a long file, only the columns that `needs` names are read, and the rest are empty. Without
    `block`, tables of text with the same headers are read as one if `may_join` allows it.
    """
    where = source.where or {}
    if not isinstance(where, Mapping):
        raise TableError("where: give a column and its value, such as {Sample: A}.")

    def all_needs(table: Table) -> list[Column]:
        assert needs
        return [*_looked_at(table, needs)[1], *(_condition(table, name) for name in where)]

    tables = files.read(source, needs and all_needs)
    wanted = source.block if isinstance(source.block, list | tuple) else [source.block]
    everything = source.block is None or str(source.block).lower() == "all"
    groups = [tables] if everything else [_called(tables, name) for name in wanted]
    picked = []
    for group in groups:
        fitting, misses = [], []
        for table in group:
            try:
                fitting.append(_looked_at(_filtered(table, where), look))
            except NoColumnError as miss:
                misses.append((len(table.lines) * len(table.columns), table, miss))
        if not fitting:
            _, table, reason = max(misses, key=lambda miss: miss[0])
            which = f"none of its {len(group)} tables fits. In table {table.label}: "
            notes = "".join(f" Note: {remark}" for remark in table.remarks)
            raise TableError(f"{which if len(group) > 1 else ''}{reason}{notes}")
        is_joinable = may_join and source.block is None and may_join(fitting[0][1])
        if is_joinable and (whole := _joined([table for table, _ in fitting])):
            fitting = [_looked_at(whole, look)]
        if len(fitting) > 1 and not (everything and source.block):
            raise TableError(
                f"{len(fitting)} tables fit: {listed(_summary(table) for table, _ in fitting)}. "
                "Give `block` the number or name of one, a list of them, or `all`."
            )
        picked += fitting
    return picked


def _joined(tables: Sequence[Table]) -> Table | None:
    """Put several tables of a text file end to end, or give None if their headers differ."""
    first, *others = tables
    headers = {(t.length_unit, *((c.header, c.unit) for c in t.columns)) for t in tables}
    if not others or len(headers) > 1 or first.row_word != "line":
        return None
    columns = []
    for parts in zip(*(table.columns for table in tables), strict=True):
        texts = None
        if any(part.texts is not None for part in parts):
            own = [np.full(len(c.numbers), None) if c.texts is None else c.texts for c in parts]
            texts = np.concatenate(own)
        numbers = np.concatenate([part.numbers for part in parts])
        columns.append(replace(parts[0], numbers=numbers, texts=texts))
    remarks = {str(remark): remark for table in tables for remark in table.remarks}
    note = f"read its {len(tables)} tables as one. To pick among them, give `block`."
    return replace(
        first,
        columns=tuple(columns),
        lines=np.concatenate([table.lines for table in tables]),
        unusable={line: why for table in tables for line, why in table.unusable.items()},
        remarks=(*remarks.values(), note),
    )


def _looked_at(table: Table, look: Callable[[Table], T]) -> tuple[Table, T]:
    """Apply `look` to a table or, if that fails, to the table without its names' prefix."""
    with showing(table):
        try:
            return table, look(table)
        except TableError as error:
            if (bare := _without_prefix(table)) is None:
                raise
            try:
                return bare, look(bare)
            except TableError as second:
                raise (second if isinstance(error, NoColumnError) else error) from None


def _without_prefix(table: Table) -> Table | None:
    """Drop the words with which nearly all names begin, as in `Track: Time`, or give None.

    A plain word before a few names is part of them, as in `Extension rate` and `Extension stress`.
    """
    names = [column.name[:200] for column in table.columns if column.name]
    counts = Counter(name[: match.end()] for name in names for match in _WORD_END.finditer(name))
    shared = [
        prefix
        for prefix, count in counts.items()
        if count >= max(0.8 * len(names), 2 if prefix.strip().endswith((":", "|", "/")) else 5)
    ]
    if not shared:
        return None
    prefix = max(shared, key=len)
    columns = (replace(column, name=column.name.removeprefix(prefix)) for column in table.columns)
    remark = f"read the headers without their prefix {quoted(prefix)}."
    return replace(table, columns=tuple(columns), remarks=(*table.remarks, remark))


def _summary(table: Table) -> str:
    return f"{table.label} ({counted(len(table.lines), 'row')} from {table.place(0)})"


def _called(tables: Sequence[Table], name: Any) -> Sequence[Table]:
    """Find the tables with this number or name."""
    wanted = str(name).strip()
    found = (
        [table for table in tables if str(table.number) == wanted]
        or [table for table in tables if table.name == wanted]
        or [table for table in tables if plain(wanted) and plain(table.name) == plain(wanted)]
    )
    if not found:
        raise TableError(
            f"block: there is no table {quoted(wanted)}. "
            f"The tables are {listed(map(_summary, tables))}."
        )
    return found


def _condition(table: Table, name: str) -> Column:
    """Find the column that `where` names. Unless one is called so, `line` is each row's place."""
    if name in ("line", "row") and not matching(table, name, numeric=False):
        return Column(0, name, None, table.lines.astype(float))
    return named(table, name, "where")


def _filtered(table: Table, where: Mapping[str, Any]) -> Table:
    """Keep the rows that meet every condition of `where`."""
    keep = np.ones(len(table.lines), bool)
    for name, wanted in where.items():
        column = _condition(table, name)
        if isinstance(wanted, Mapping):
            keep &= _within(column, wanted)
        else:
            values = wanted if isinstance(wanted, list | tuple) else [wanted]
            keep &= np.any([_equal(column, value) for value in values], axis=0)
        if not keep.any():
            present = dict.fromkeys(cell for cell in column.cells if cell is not None)
            shown = (quoted(cell) if isinstance(cell, str) else f"{cell:g}" for cell in present)
            raise NoColumnError(f"where: no row is left. {column.label} holds {listed(shown)}.")
    if keep.all():
        return table
    remark = f"`where` keeps {keep.sum()} of {len(keep)} rows."
    lines = np.intersect1d(table.lines[keep], list(table.unusable)).astype(int).tolist()
    unusable = {line: table.unusable[line] for line in lines}
    return replace(table.take(keep), unusable=unusable, remarks=(*table.remarks, remark))


def _in_units_of(column: Column, value: Any) -> float:
    """Convert a typed value to the column's unit, or to NaN if it is no such amount.

    A bare number is in that unit already.
    """
    amount, unit = units.split(str(value))
    if amount is None or not unit:
        return math.nan if amount is None else amount
    return amount * (units.factor(unit, column.unit or "") or math.nan)


def _equal(column: Column, value: Any) -> np.ndarray:
    """Mark the rows whose cell equals this value, as a number or as text."""
    same = np.isclose(column.numbers, _in_units_of(column, value), rtol=1e-9, atol=0)
    if column.texts is not None:
        wanted = str(value).strip().casefold()
        # A label such as 2|1 is point 1 of segment 2, and is found by its segment too.
        texts = {
            text
            for text in filter(None, set(column.texts))
            if wanted in (text.casefold(), text.partition("|")[0].strip().casefold())
        }
        same |= np.array([text in texts for text in column.texts])
    return same


def _within(column: Column, ends: Mapping[str, Any]) -> np.ndarray:
    """Mark the rows whose number is within {min: …, max: …}."""
    bounds = {key: _in_units_of(column, value) for key, value in ends.items()}
    if not bounds or set(bounds) - {"min", "max"} or np.isnan([*bounds.values()]).any():
        raise TableError(
            f"where: give a range of {column.label} as {{min: 1, max: 100}}, in bare numbers"
            + (f" or in a unit like its own, {quoted(column.unit)}." if column.unit else ".")
        )
    return between(column.numbers, bounds.get("min", -math.inf), bounds.get("max", math.inf))


def between(values: Array, low: float, high: float) -> np.ndarray:
    """Mark the values in a range, with both ends, even after a change of unit has rounded them."""
    return (values >= low - 1e-9 * abs(low)) & (values <= high + 1e-9 * abs(high))


def usable(table: Table, columns: Sequence[Column]) -> tuple[np.ndarray, list[Remark]]:
    """Mark the rows that have a number in each of these columns, and remark on the rest."""
    keep = ~np.isin(table.lines, list(table.unusable))
    remarks = table.all_remarks
    for column in columns:
        lacking = keep & np.isnan(column.numbers)
        texts = [] if column.texts is None else [text for text in column.texts[lacking] if text]
        if texts and not column.is_numeric:
            raise TableError(
                f"{column.label} holds text, such as {quoted(texts[0])}, and no numbers. Choose "
                "another column, or give `decimal` if its mark differs from that of the rest."
            )
        if lacking.any():
            example = f", such as {quoted(texts[0])}" if texts else ""
            reason = f"with no number in {column.label}{example}"
            remarks.append(table.skipped(table.lines[lacking], reason))
        keep &= ~lacking
    if not keep.any():
        names = listed(column.label for column in columns)
        raise TableError(f"no usable row has a number in each of {names}.")
    return keep, remarks
