"""Measured particle sizes, from a table with one row for each particle or from a histogram."""

import re
from dataclasses import dataclass, replace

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

_BOUNDING_BOX = Caveat(
    "size may be of a bounding box",
    "{column} is taken as the particles' {dimension}, but with {other} it may be the box around "
    "each in an image. Name the right one with `column`. {choices}",
)
_UNEQUAL_TABLES = Caveat(
    "histograms of unequal weight",
    "the histograms of several tables are added up, and their totals differ by a factor of "
    "{factor:.3g}, so they do not count equally. If they are not parts of one sample, pick one "
    "with `block`.",
)

_SIZE = "|".join(["(?:particle)?size|bins?|(?:bin)?cent(?:er|re)", histograms.LOWER_EDGE])
_DIMENSIONS = {"length", "diameter", "width", "thickness", "radius"}
_SIZE_WORDS = {"size", "sizes", "class", "classes", "bin"}
_EQUAL_TOTALS = 1.05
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
    edge: str | None = None,
) -> Sizes:
    """Read the sizes in a table. Each argument but `dimension` is the card's key of that name."""

    def look(table: Table) -> tuple[Column, Column | None]:
        # A table that lacks the named weights is passed over before anything in it is in doubt.
        is_list = str(weights).lower() == "none"
        own = None if is_list else selection.named(table, weights, "weights")
        size = _size_column(table, column, dimension)
        if weights is None:
            own = _heights_column(table, size, heights, by, bool(heights or edge))
        return size, own

    def read(table: Table, size: Column, own: Column | None) -> Sizes:
        numeric = histograms.as_numbers(size)
        keep, remarks = selection.usable(table, [numeric, *filter(None, [own])])
        remarks += _about_column(size, column, dimension, own is None)
        used, values, shares = table.take(keep), numeric.numbers[keep], np.ones(keep.sum())
        by_volume = by == "volume" if by else None
        if own is not None:
            found = histograms.read(table, size, own, keep, heights, by, edge)
            values, shares, by_volume = found.middles, found.shares, found.by_volume
            remarks += found.remarks
        elif heights or edge:
            raise TableError(
                f"`{'heights' if heights else 'edge'}` describes a histogram. Name the column of "
                "its heights with `weights`, or remove the key."
            )
        elif weights is None and (others := _possible_heights(table, size)):
            remarks.append(_ASSUMED_LIST(columns=listed(each.label for each in others)))
        if column is None and (other := _other_side_of_box(table, size)):
            labels = {"column": size.label, "other": other.label}
            choices = selection.choices(table)
            remarks.append(_BOUNDING_BOX(**labels, dimension=dimension, choices=choices))
        if (wrong := np.flatnonzero((values <= 0) & (shares > 0))).size:
            raise TableError(
                f"{used.place(wrong[0])}: {size.label} is {values[wrong[0]]:g}, but a size "
                "must be positive. Remove the row, or leave it out with `where`."
            )
        stated = unit or (None if size.unit else table.length_unit)
        values, kept = values * scale_to(size, "m", stated, "unit: {}"), shares > 0
        rows = tuple((table.number, line) for line in used.lines[kept].tolist())
        signed = source.signed(remarks)
        return Sizes(values[kept], shares[kept], rows, table.row_word, bool(own), by_volume, signed)

    parts = []
    with source.blamed():
        for table, (size, own) in selection.pick(source, look):
            with selection.showing(table):
                parts.append(read(table, size, own))
        return _joined(source, parts)


def _joined(source: Source, parts: list[Sizes]) -> Sizes:
    """Put the sizes from several tables of a file together."""
    binned = [part for part in parts if part.is_histogram]
    if len({bool(part.by_volume) for part in binned}) > 1:
        raise TableError("some tables are by number and others by volume. Pick with `block`.")
    remarks = [remark for part in parts for remark in part.remarks]
    weights = np.concatenate([part.weights for part in parts])
    totals = [part.weights.sum() for part in parts]
    if (weights % 1).any() and max(totals) > _EQUAL_TOTALS * min(totals):  # counts do add up
        remarks += source.signed([_UNEQUAL_TABLES(factor=max(totals) / min(totals))])
    return replace(
        (binned or parts)[0],
        values=np.concatenate([part.values for part in parts]),
        weights=weights,
        rows=tuple(row for part in parts for row in part.rows),
        remarks=tuple({str(remark): remark for remark in remarks}.values()),
    )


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
        raise NoColumnError(f"found no column of {dimension}s. Name it with `column`.")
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
        is_axis = has_heights and _restarts(table, column) == []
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


def _other_side_of_box(table: Table, size: Column) -> Column | None:
    """Find the height that goes with a width, if the two may be the sides of a bounding box.

    They are the particle's own only beside a length that is not the box's diagonal.
    """
    name = plain(size.name)
    heights = selection.matching(table, re.escape(name.replace("width", "height")))
    if "width" not in name or not heights:
        return None
    width, height = size.numbers, heights[0].numbers
    lengths = [c for c in table.columns if "length" in words(c.name) and c.is_numeric]
    if not lengths:
        return heights[0]
    is_diagonal = abs(np.hypot(width, height) - lengths[0].numbers) < 0.15 * lengths[0].numbers
    return heights[0] if is_diagonal.mean() > 0.5 and (height > width).any() else None


def _restarts(table: Table, size: Column, beside: Column | None = None) -> list[int] | None:
    """Apply `histograms.restarts` to the usable rows that have a number `beside` the size."""
    sizes = histograms.as_numbers(size).numbers
    keep = ~np.isin(table.lines, list(table.unusable)) & ~np.isnan(sizes)
    if beside and beside.is_numeric:
        keep &= ~np.isnan(beside.numbers)
    return histograms.restarts(sizes[keep])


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

    def is_possible(column: Column) -> bool:
        if column.numbers.size < 2 or _restarts(table, size, column) is None:
            return histograms.height_header(column).says("heights", "cumulative")
        if column is size or not column.is_numeric or _is_length(column):
            return False
        is_filled = bool(np.count_nonzero(~np.isnan(column.numbers)) > 1)
        return is_filled and (not _numbers_the_rows(column) or _are_heights(column, False))

    return [*filter(is_possible, table.columns)]


def _heights_column(
    table: Table, size: Column, kind: str | None, by: str | None, is_histogram: bool
) -> Column | None:
    """Find the column of a histogram's heights, or None if each row is one particle.

    `is_histogram` is whether the card has keys that only a histogram can have.
    """
    is_sorted = _restarts(table, size) == []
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
    if is_histogram and len(possible) == 1:
        return possible[0]
    if is_sorted and len(table.lines) > 3 and not all(map(_numbers_the_rows, possible)):
        raise TableError(
            f"{size.label} is in order, so this may be a histogram. Name the column of its heights "
            f"with `weights`, or give `weights: none` if each row is one particle."
        )
    return None
