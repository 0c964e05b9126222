"""Measured particle sizes, from a table with one row for each particle or from a histogram."""

from dataclasses import dataclass

import numpy as np

from hpcsim.model import Array, units
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.tables import histograms, selection
from hpcsim.tables.selection import NoColumnError
from hpcsim.tables.table import Column, Source, Table, TableError, listed, plain, scale_to, words

_ASSUMED_LIST = Caveat(
    "size list assumed",
    "each row is taken as one particle. If {columns} has the heights of a histogram, name it with "
    "`weights`; otherwise give `weights: none`.",
)
_OTHER_DIMENSION = Caveat(
    "size column has another name",
    "{column} is taken as the full {dimension}. If it is not, name another `column`, or give its "
    "numbers as {dimension}s.",
)

_SIZE = "|".join(["(?:particle)?size|bins?|(?:bin)?cent(?:er|re)", histograms.LOWER_EDGE])
_DIMENSIONS = {"length", "diameter", "width", "thickness", "radius"}
_SIZE_WORDS = {"size", "sizes", "class", "classes", "bin"}
_STATISTICS = {"error", "err", "sd", "std", "stdev", "deviation", "uncertainty", "sigma"}


@dataclass(frozen=True, eq=False)
class Sizes:
    """The sizes read from a table, each with its weight and its row in the file."""

    values: Array  # in metres
    weights: Array  # ones, or the shares of a histogram's bins
    # The table's number and the line of each. Two columns of a file with equal rows describe the
    # same particles.
    rows: tuple[tuple[int, int], ...]
    row_word: str
    is_histogram: bool
    by_volume: bool | None  # None if nothing tells
    remarks: tuple[Remark, ...]


def sizes(
    source: Source,
    column: str | None = None,
    unit: str | None = None,
    weights: str | None = None,
    heights: str | None = None,
    by: str | None = None,
    dimension: str = "length",
) -> Sizes:
    """Read the sizes in a table. Each argument but `dimension` is the card's key of that name."""

    def look(table: Table) -> tuple[Column, Column | None]:
        # A table that lacks the named weights is passed over before anything in it is in doubt.
        is_list = str(weights).lower() == "none"
        own = None if is_list else selection.named(table, weights, "weights")
        size = _size_column(table, column, dimension)
        if weights is None:
            own = _heights_column(table, size, heights, by)
        return size, own

    parts, rows, bases = [], [], set()
    remarks: list[Remark] = []
    with source.blamed():
        for table, (size, own) in selection.pick(source, look):
            numeric = histograms.as_numbers(size)
            keep, skipped = selection.usable(table, [numeric, *filter(None, [own])])
            remarks += [*skipped, *_about_column(size, column, dimension, own is None)]
            used, values, shares = table.take(keep), numeric.numbers[keep], np.ones(keep.sum())
            if own is not None:
                found = histograms.read(table, size, own, keep, heights, by)
                values, shares = found.middles, found.shares
                remarks += found.remarks
                bases.add(found.by_volume)
            elif heights is not None:
                raise TableError(
                    "`heights` describes a histogram. Name the column of its heights with "
                    f"`weights`, or remove the key. {selection.choices(table)}"
                )
            elif weights is None and (others := _possible_heights(table, size)):
                remarks.append(_ASSUMED_LIST(columns=listed(each.label for each in others)))
            if (wrong := np.flatnonzero((values <= 0) & (shares > 0))).size:
                raise TableError(
                    f"{used.place(wrong[0])}: {size.label} is {values[wrong[0]]:g}, but a size "
                    "must be positive. Remove the row, or leave it out with `where`."
                )
            values = values * scale_to(size, "m", unit, "unit: {}")
            parts.append(np.array([values, shares])[:, shares > 0])
            rows += [(table.number, line) for line in used.lines[shares > 0].tolist()]
        if len({bool(basis) for basis in bases}) > 1:
            raise TableError("some tables are by number and others by volume. Pick with `block`.")
    values, shares = np.concatenate(parts, axis=1)
    if bases:
        by_volume = next(iter(bases))
    elif by:
        by_volume = by == "volume"
    else:
        by_volume = None
    signed = source.signed(remarks)
    return Sizes(values, shares, tuple(rows), table.row_word, bool(bases), by_volume, signed)


def _numbers_the_rows(column: Column) -> bool:
    """Whether a column only counts the rows, from 0 or 1."""
    numbers = column.numbers[~np.isnan(column.numbers)]
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _is_length(column: Column) -> bool:
    """Whether a column has a unit of length."""
    return units.factor(column.unit or "", "m") is not None


def _size_column(table: Table, name: str | None, dimension: str) -> Column:
    """Find the column of sizes: the one named, or else the one that its header suggests."""
    if name is not None:
        return selection.named(table, name, "column")
    numeric = [column for column in table.columns if column.is_numeric]
    others = [c for c in numeric if not _numbers_the_rows(c) and not _are_heights(c, True)]
    found = (
        selection.matching(table, f"{dimension}s?", numeric=False)
        or selection.matching(table, _SIZE, numeric=False)
        or (others if len(others) == 1 and not others[0].name else [])
        or (numeric if len(table.columns) == 1 else [])
        or _described_as(table, dimension)
    )
    if not found:
        raise NoColumnError(
            f"found no column of {dimension}s. Name it with `column`. {selection.choices(table)}"
        )
    if len(found) == 2 and histograms.are_edges(*found):
        return found[0]
    return selection.only(found, "column")


def _described_as(table: Table, dimension: str) -> list[Column]:
    """Find the columns with the dimension or `size` among their words, and a unit of length.

    Beside the heights of a histogram, either sign will do for a column that is in order.
    """
    has_heights = any(_are_heights(column, True) for column in table.columns)

    def fits(column: Column) -> bool:
        own = set(words(column.name))
        signs = bool(own & {dimension, *_SIZE_WORDS}), _is_length(column)
        if own & (_STATISTICS | _DIMENSIONS - {dimension}) or _are_heights(column, True):
            return False
        is_axis = has_heights and histograms.is_sorted(histograms.as_numbers(column))
        return any(signs) if is_axis else all(signs)

    return [*filter(fits, table.columns)]


def _about_column(size: Column, name: str | None, dimension: str, is_list: bool) -> list[Remark]:
    """Say which column was taken, with a warning if it seems to hold another dimension."""
    named = _DIMENSIONS & set(words(size.name))
    is_logarithm = not {"log", "log10", "ln", "lg"}.isdisjoint(words(size.name))
    if is_logarithm or "radius" in named or (name is None and named and dimension not in named):
        return [_OTHER_DIMENSION(column=size.label, dimension=dimension)]
    if is_list and name is None and plain(size.name) not in ("", dimension, f"{dimension}s"):
        return [f"took the {dimension} from {size.label}."]
    return []


def _are_heights(column: Column, sizes_are_sorted: bool) -> bool:
    """Whether a column's header shows it to be the heights of a histogram.

    Beside sizes in no order, `Number` or `Density` may be properties of single particles.
    """
    header = histograms.height_header(column)
    if not header.is_understood or header.says("area") or _is_length(column):
        return False
    if header.says("intensity"):
        return sizes_are_sorted and header.says("share")
    if header.says("share", "frequency", "counts") or header.meanings == {"weight"}:
        return True
    if header.says("density") and header.says("number", "volume", "heights", "per length"):
        return True
    return sizes_are_sorted and header.says("density", "cumulative", "number", "heights")


def _possible_heights(table: Table, size: Column) -> list[Column]:
    """List the columns that could make a histogram, although their headers do not settle it."""
    if len(table.lines) < 2 or not histograms.is_sorted(histograms.as_numbers(size)):
        return [
            c for c in table.columns if histograms.height_header(c).says("heights", "cumulative")
        ]
    return [
        column
        for column in table.columns
        if column is not size and column.is_numeric and not _is_length(column)
        if not _numbers_the_rows(column) or _are_heights(column, False)
    ]


def _heights_column(table: Table, size: Column, kind: str | None, by: str | None) -> Column | None:
    """Find the column of a histogram's heights, or None if each row is one particle."""
    is_sorted = histograms.is_sorted(histograms.as_numbers(size))
    others = [c for c in table.columns if c is not size and (c.is_numeric or is_sorted)]
    found = [c for c in others if _are_heights(c, is_sorted) and not _numbers_the_rows(c)]

    def rank(column: Column) -> tuple[bool, ...]:
        """Order the forms in which an instrument lists one histogram, with the best first.

        Shares need the least work.
        """
        header = histograms.height_header(column)
        own = next((each for each in ("cumulative", "density") if header.says(each)), "share")
        is_other = header.basis == "intensity" or (by is not None and header.basis != by)
        return (
            not column.is_numeric,
            is_other,
            kind not in (None, own),
            own == "cumulative",
            own == "density",
        )

    if found:
        best = min(map(rank, found))
        return selection.only([column for column in found if rank(column) == best], "weights")
    possible = _possible_heights(table, size)
    if kind is not None and len(possible) == 1:
        return possible[0]
    if is_sorted and len(table.lines) > 3 and not all(map(_numbers_the_rows, possible)):
        raise TableError(
            f"{size.label} is in order, so this may be a histogram. Name the column of its heights "
            f"with `weights`, or give `weights: none` if each row is one particle. "
            + selection.choices(table)
        )
    return None
