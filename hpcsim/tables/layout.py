"""Finds the tables in a grid of cells, with the title, names and units above each.

A table is a run of rows with numbers. Its header is the nearest row above that has a name for
most of those columns, helped by the rows beside it where names repeat or are lacking. Failing
that, the preamble may list the names. `tables_in` finds these blocks of rows, and converts each
to numbers with one decimal mark. Rows are referred to by their index in the grid.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise, product, zip_longest

import numpy as np

from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.units import factor
from hpcsim.tables.table import (
    BETWEEN_BLOCKS,
    OF_TEXT,
    Column,
    Table,
    TableError,
    as_unit,
    check_size,
    name_and_unit,
    quoted,
)
from hpcsim.tables.text import (
    EMPTY,
    NUMBER,
    SPACES,
    TEXT,
    Cell,
    Grid,
    Percentage,
    doubtful,
    is_number,
    kinds,
    marks_shown,
    parse,
    split,
)

COMMENT_SIGNS = ("#", "%", "//")
_COMMENT = re.compile(r"(?:#+|%+|//) ?(?=.)")
INVALID = re.compile(r"\b(?:invalid[eoa]?|ungültig\w*|inválid[oa]|non valid[eo]?)\b", re.I)


class _GridRows:
    """Tells what each row of a grid looks like: data, a comment, a setting, names or units."""

    def __init__(self, grid: Grid) -> None:
        check_size(columns=max(map(len, grid.rows), default=0))
        self.grid, self.cells = grid, list(grid.rows)
        self.kinds = [kinds(row) for row in grid.rows]

    def first(self, index: int) -> str:
        """The text of a row's first cell, or ""."""
        row = self.cells[index]
        return row[0] if row and isinstance(row[0], str) else ""

    def filled(self, index: int) -> list[str]:
        """The text of each cell in a row that is not empty."""
        return [_text(cell) for cell in self.cells[index] if cell != ""]

    def line(self, index: int) -> str:
        """The text of a whole row, without its comment sign."""
        whole = ", ".join(self.filled(index)) if self.grid.raw is None else self.grid.raw[index]
        return _uncommented(whole.strip()[:20_000])

    def first_word(self, index: int) -> str:
        """The letters with which a row begins, or ""."""
        return re.split(r"[\W\d_]", self.line(index), maxsplit=1)[0]

    def keep_only(self, index: int, columns: Sequence[int]) -> None:
        """Empty the other cells of a row."""
        self.cells[index] = [c if n in columns else "" for n, c in enumerate(self.cells[index])]
        self.kinds[index] = kinds(self.cells[index])

    def is_blank(self, index: int) -> bool:
        """Whether a row is empty, or only a rule of dashes."""
        kind = self.kinds[index]
        return not kind.strip(EMPTY) or not re.search(r"[^\W_]|[%°]", "".join(self.filled(index)))

    def is_comment(self, index: int) -> bool:
        """Whether a row is a comment. A spreadsheet's #N/A or a label such as #3 begins none."""
        first = self.first(index)
        is_label = self.kinds[index][:1] != TEXT or first[1:].isdigit()
        is_label |= first == "%" and self.grid.separator != SPACES
        return first.startswith(COMMENT_SIGNS) and not is_label

    def is_setting(self, index: int) -> bool:
        """Whether a row begins with a label such as `Temperature:`."""
        return self.first(index).endswith(":")

    def is_invalid(self, index: int) -> bool:
        """Whether an instrument has marked the row as invalid."""
        return TEXT in self.kinds[index] and any(map(INVALID.search, self.filled(index)))

    def is_data(self, index: int) -> bool:
        """Whether a row has numbers, and is no sentence, setting, comment or row of units."""
        kind = self.kinds[index]
        if TEXT not in kind or NUMBER not in kind:
            return NUMBER in kind
        if self.grid.separator == SPACES and kind.count(TEXT) > kind.count(NUMBER):
            return False  # a sentence with a number in it
        if self.is_setting(index) or self.is_comment(index):
            return False
        # In a row of units, 1 means dimensionless and is no datum.
        return not ("1" in self.filled(index) and all(map(as_unit, self.filled(index))))

    def numeric_columns(self, indices: Sequence[int]) -> list[int]:
        """List the columns in which any of these rows has a number."""
        patterns = {self.kinds[index] for index in indices}
        return sorted({n for kind in patterns for n, letter in enumerate(kind) if letter == NUMBER})

    def usual_width(self, indices: Sequence[int]) -> int:
        """The most common number of cells in these rows."""
        return Counter(len(self.cells[index]) for index in indices).most_common(1)[0][0]

    def header(self, index: int, width: int) -> list[str]:
        """Split a row as a header over `width` columns, without its comment sign."""
        if self.grid.raw is not None:
            return _split_header(_uncommented(self.grid.raw[index].strip()), width)
        cells = [" ".join(_text(cell).split()) for cell in self.cells[index]]
        if len(cells) > width and (self.is_setting(index) or cells[0] == "#"):
            return cells[1:]  # a label with no column under it
        return [_uncommented(cells[0]), *cells[1:]]

    def is_units(self, index: int, width: int, numeric: Sequence[int]) -> bool:
        """Whether a row holds mostly units.

        Only the `numeric` columns count, since a label such as `Units` may stand first.
        """
        cells = self.header(index, width)
        filled = [cells[n] for n in numeric if n < len(cells) and cells[n]]
        if filled and filled == cells[:1] and cells[0].startswith("["):
            return as_unit(cells[0][1:-1]) is not None  # and no section such as [step]
        return 2 * sum(as_unit(cell) is not None for cell in filled) > len(filled)


def _uncommented(text: str) -> str:
    return text[match.end() :].strip() if (match := _COMMENT.match(text)) else text


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _split_header(line: str, width: int) -> list[str]:
    """Split the header of a space-separated table into `width` names, or else give none.

    Names may contain spaces, so several ways of splitting are tried in turn.
    """
    line = line[:20_000]
    ways = (
        line.split("\t"),
        re.split(r"\s{2,}", line),
        re.findall(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^()\[\]]*[)\]])?|[(\[][^()\[\]]*[)\]]', line),
        re.split(r"(?<=[)\]])\s+", line),
        line.split(","),
        split(line, SPACES),
    )
    return next(([cell.strip('" ') for cell in way] for way in ways if len(way) == width), [])


_STATISTIC = re.compile(
    r"(?:mean|average|avg|median|sd|st(?:andar)?d\.? ?(?:dev\w*)?|stdev|min|max|minimum|maximum|"
    r"(?:grand )?total|sum|count|mittelwert|summe|moyenne)[.:]?",
    re.IGNORECASE,
)
_HEADER_DEPTH = 5
_LABEL_DEPTH = 20
_LIST_OF_NAMES = re.compile(r"(?:\w+ )?(?:variable|column|field|name|header)s ?[:=](.*)", re.I)
_NUMBERED_NAME = re.compile(r"col(?:umn|\.)? ?(\d{1,4})[ :=,]+(.+)", re.I)
_LENGTH_UNIT = re.compile(
    r"(?:(?:all )?(?:length|distance|position|coordinate|spatial)s?(?:[ _]?units?|(?: are)? in)"
    r"|units?(?: of length)?)[\s:=,]+[\"\[(]?(\w{1,12})[\"\])]?\.?",
    re.I,
)


@dataclass(eq=False)
class _Block:
    """The rows of a grid that make one table, with its header, before its cells are parsed."""

    rows: list[int]
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    title: str = ""
    length_unit: str | None = None
    is_listed: bool = False  # whether its names are from the preamble
    labels: list[int] = field(default_factory=list)  # the other lines of text just above it
    unusable: dict[int, str] = field(default_factory=dict)
    remarks: list[Remark] = field(default_factory=list)


def _blocks_in(grid: Grid) -> list[_Block]:
    """Find the blocks of a grid. A run of rows with no header of its own continues the last."""
    rows = _GridRows(grid)
    blocks: list[_Block] = []
    end = 0
    for run in _runs(rows):
        gap = [index for index in range(end, run[0]) if not rows.is_blank(index)]
        block, end = _headed(rows, gap, run), run[-1] + 1
        # Settings such as `I=41, J=1` may happen to be as many as the columns.
        if not block.names or "=" in "".join(block.names) or _LIST_OF_NAMES.match(block.names[0]):
            if listed := _listed_names(rows, gap, rows.usual_width(run)):
                block = _Block(run, listed, is_listed=True, labels=gap)
            elif blocks and blocks[-1].is_listed:
                block = _Block(run)
        block.length_unit = _length_unit(rows, gap) or (blocks[-1].length_unit if blocks else None)
        if not blocks or not _lacks_own_header(rows, blocks[-1], block, gap):
            blocks.append(block)
        elif any(_is_title(rows, index) for index in gap):
            block.names, block.units = blocks[-1].names, blocks[-1].units
            block.title, block.is_listed = _title(rows, gap), blocks[-1].is_listed
            blocks.append(block)
        else:
            texts = [index for index in gap if not rows.is_comment(index)]
            # A line that labels a block begins like one above the first block. A bad row does not.
            openings = {*map(rows.first_word, blocks[-1].labels[-_LABEL_DEPTH:])} - {""}
            is_label = not openings.isdisjoint(map(rows.first_word, texts))
            blocks[-1].rows += run
            blocks[-1].unusable |= dict.fromkeys(texts, BETWEEN_BLOCKS if is_label else OF_TEXT)
        check_size(tables=len(blocks))
    if blocks:
        blocks[-1].unusable |= dict.fromkeys(_broken_tail(rows, blocks[-1]), OF_TEXT)
    tables = _without_settings(rows, blocks)
    for before, block in pairwise(tables):
        block.title = block.title or before.title
    for block in tables:
        block.unusable |= _unusable(rows, block)
    return tables


def _runs(rows: _GridRows) -> Iterator[list[int]]:
    """Yield each run of adjacent rows with numbers, less any such as `Points 17`."""
    for is_data, group in groupby(range(len(rows.cells)), rows.is_data):
        if not is_data:
            continue
        run = list(group)
        counts = Counter(rows.kinds[index] for index in run)
        usual = max(counts, key=lambda kind: counts[kind] * kind.count(NUMBER))
        run = _below_header(rows, run, [n for n, kind in enumerate(usual) if kind == NUMBER])
        least = usual[1:].count(NUMBER) / (2 if usual[0] == TEXT else 1)
        labelled = [i for i in run if rows.kinds[i][0] == TEXT and not rows.is_invalid(i)]
        odd = {index for index in labelled if rows.kinds[index].count(NUMBER) < least}
        above = next((i for i in reversed(range(run[0])) if not rows.is_blank(i)), None)
        has_header = above is not None and len(rows.filled(above)) >= usual.count(NUMBER)
        if labelled == run[:1] and usual[0] != TEXT and not has_header:
            odd.add(run[0])  # a header with numbers for names
        kept = [index for index in run if index not in odd]
        labels = {index for index in odd if _is_short(rows, index, usual.count(NUMBER))}
        for is_label, part in groupby(range(kept[0], kept[-1] + 1), labels.__contains__):
            if not is_label:
                yield list(part)


def _is_short(rows: _GridRows, index: int, columns: int) -> bool:
    """Whether a row has too few cells to be a damaged one of the table, as `Track 2` has."""
    return 2 * len(rows.filled(index)) < columns


def _below_header(rows: _GridRows, run: list[int], columns: list[int]) -> list[int]:
    """Leave out the first rows of a run if they are a header with numbers only beside it.

    Such numbers belong to a panel of results, and are cleared from the header.
    """

    def has(kind: str, index: int) -> bool:
        return any(rows.kinds[index][n : n + 1] == kind for n in columns)

    first = next(n for n, index in enumerate(run) if has(NUMBER, index))
    if rows.grid.separator == SPACES or len(columns) < 2:
        return run
    if not first or not has(TEXT, run[first - 1]) or rows.is_invalid(run[first - 1]):
        return run
    for index in run[:first]:
        rows.keep_only(index, columns)
    return run[first:]


def _headed(rows: _GridRows, gap: list[int], run: list[int]) -> _Block:
    """Make a block of a run, with the names, units and title found in the `gap` above it."""
    numeric, width = rows.numeric_columns(run), rows.usual_width(run)

    def names_the_columns(index: int) -> bool:
        cells = rows.header(index, width)
        names = [cells[n] for n in numeric if n < len(cells) and cells[n]]
        needed = len(numeric)
        if numeric[0] == 0 and cells[:1] == [""]:
            needed -= 1  # an index has no name
        words = kinds([*names]).count(TEXT)
        # Numbers may be names, as of temperatures, but then each column has one.
        if 2 * words <= len(names):
            return words > 0 and len(names) >= needed
        return len(names) >= max(0.6 * needed, min(2, needed))

    def likeness(index: int) -> tuple[bool, ...]:
        """A comment or a damaged row may lie between the header and the data."""
        return NUMBER not in rows.kinds[index], len(set(rows.header(index, width))) > 1

    block, top = _Block(run, labels=gap), run[0]
    near = gap[-_HEADER_DEPTH:]
    candidates = [index for index in near if names_the_columns(index)]
    for index in reversed(near):
        over = [candidate for candidate in candidates if candidate < index]
        if over and rows.is_units(index, width, numeric):
            block.units, candidates = rows.header(index, width), over
            near = [each for each in near if each < index]
            break
    if candidates:
        top = max(reversed(candidates), key=likeness)
        block.names = _joined_names(rows, top, near, width, numeric)
        block.labels = [index for index in gap if index != top]
        below = [i for i in gap if i > top and not _is_short(rows, i, len(numeric))]
        block.unusable = dict.fromkeys(filter(rows.is_data, below), OF_TEXT)
        if len(block.names) < min(width, numeric[-1] + 1):
            block.names, block.units = [], []
            block.remarks.append(
                f"the header on line {rows.grid.lines[top]} has fewer cells than the rows under "
                "it, so the columns go by number."
            )
    elif gap and rows.is_data(gap[-1]) and len(rows.cells[gap[-1]]) == width:
        block.unusable = {gap[-1]: OF_TEXT}
    block.title = _title(rows, [index for index in gap if index < top])
    return block


def _joined_names(
    rows: _GridRows, top: int, near: list[int], width: int, numeric: list[int]
) -> list[str]:
    """Read the names in row `top`, and complete those that repeat or are lacking.

    They are joined to the cells of the `near` rows of text that adjoin it. In a row above the
    last, a cell stands for the empty ones to its right too, as a merged cell does.
    """
    names = rows.header(top, width)
    counts = Counter(names[n] for n in numeric if n < len(names))
    vague = [n for n in numeric if n < len(names) and (not names[n] or counts[names[n]] > 1)]
    if not vague:
        return names
    repeated = {n for n in vague if names[n]}
    levels, place = {top: names}, near.index(top)
    for outwards in (near[place::-1], near[place:]):
        for inner, index in pairwise(outwards):
            cells = rows.header(index, width)
            filled = {n for n, cell in enumerate(cells) if cell}
            is_title = len(filled) < 2
            if is_title or rows.is_data(index) or rows.is_setting(index):
                break
            # Beyond an empty row, only one that stands over the repeated names is no preamble.
            if abs(index - inner) > (2 if filled & repeated else 1):
                break
            levels[index] = cells
    parts: list[list[str]] = [[] for _ in names]
    for index, cells in sorted(levels.items()):
        cell = ""
        for n, own in enumerate((cells + [""] * len(names))[: len(names)]):
            cell = own or (cell if index < max(levels) and n in numeric else "")
            parts[n].append(cell)
    joined = [*names]
    for n in vague:
        joined[n] = " ".join(filter(None, parts[n]))
    return joined if len(set(joined) - {""}) > len(set(names) - {""}) else names


def _listed_names(rows: _GridRows, gap: list[int], width: int) -> list[str]:
    """Find `width` names in a preamble, or give none.

    They follow a key such as `Variables =` on one line or several, or each has its own line,
    such as `Column 2: time`.
    """
    lines = [rows.line(index) for index in gap]
    numbered = {int(m[1]): m[2] for m in map(_NUMBERED_NAME.fullmatch, lines) if m}
    if len(numbered) == width:
        return [name.strip('"') for _, name in sorted(numbered.items())]
    for start, match in enumerate(map(_LIST_OF_NAMES.fullmatch, lines)):
        if not match:
            continue
        names: list[str] = []
        for line in [match[1], *lines[start + 1 : start + 1 + width]]:
            parts = re.findall(r'"[^"]*"|[^\s,;"][^,;"\t]*', line)
            if len(parts) == 1 and not names and (whole := _split_header(parts[0], width)):
                parts = whole
            names += [part.strip('" ') for part in parts]
            if len(names) == len(set(names)) == width and "=" not in "".join(names):
                return names
    return []


def _length_unit(rows: _GridRows, gap: list[int]) -> str | None:
    """Find the unit in a line of the preamble such as `Length unit: mm`."""
    matches = filter(None, (_LENGTH_UNIT.fullmatch(rows.line(index)) for index in gap))
    return next((match[1] for match in matches if factor(match[1], "m")), None)


def _title(rows: _GridRows, above: list[int]) -> str:
    """Find a title: the nearest line of text, or the value in one like `Step name, Flow sweep`."""
    for index in reversed(above[-3:]):
        cells = rows.filled(index)
        if rows.grid.separator == SPACES:
            cells = [" ".join(cells)]
        elif NUMBER in rows.kinds[index] or len(cells) > 2:
            continue
        if not re.fullmatch(r"\[.*\]", cells[-1]):
            return _uncommented(cells[-1])
    return ""


def _is_title(rows: _GridRows, index: int) -> bool:
    """Whether a line between two runs opens another table, rather than being a bad row."""
    if rows.is_setting(index) or rows.first(index).startswith("["):
        return True
    is_short = len(rows.filled(index)) == 1 or rows.grid.separator == SPACES
    return is_short and rows.is_blank(index - 1) and not rows.is_invalid(index)


def _lacks_own_header(rows: _GridRows, before: _Block, block: _Block, gap: list[int]) -> bool:
    """Whether the run has the shape of the table before it, and shares that one's header."""
    last = before.rows[-50:]
    known, own = rows.numeric_columns(last), rows.numeric_columns(block.rows)
    if rows.usual_width(block.rows) != rows.usual_width(last) and not set(own) <= set(known):
        return False
    if _is_settings(rows, before) != _is_settings(rows, block) and own != known:
        return False
    if not block.names:
        return 2 * len(own) >= len(known)
    # One word in the midst of the rows, such as "error", is no header.
    is_one_word = len(set(block.names) - {""}) == 1 and not block.units
    is_amid = len(gap) == 1 and block.rows[0] - last[-1] == 2
    return is_one_word and is_amid and block.names != before.names and own == known


def _broken_tail(rows: _GridRows, block: _Block) -> Iterator[int]:
    """Yield the lines right under a table that may have been rows of it."""
    width = rows.usual_width(block.rows)
    for index in range(block.rows[-1] + 1, len(rows.cells)):
        if rows.is_blank(index) or rows.is_comment(index) or rows.is_setting(index):
            return
        if rows.is_data(index) or len(rows.filled(index)) == width:
            yield index


def _is_settings(rows: _GridRows, block: _Block) -> bool:
    """Whether a block looks like the keys and values at the head of a file."""
    if block.units or len(block.rows) > 200:
        return False
    patterns = [rows.kinds[index].strip(EMPTY) for index in block.rows]
    if len(patterns) == 1 and not block.names:
        return True
    keys = {rows.first(index) for index in block.rows}
    keyed = all(kind[0] == TEXT for kind in patterns) and 2 * len(keys) > len(patterns)
    return keyed and (not block.names or all(kind.count(NUMBER) == 1 for kind in patterns))


def _without_settings(rows: _GridRows, blocks: list[_Block]) -> list[_Block]:
    """Drop the blocks that are settings.

    A list of labels and sizes looks like settings, but has a header and is the longest table.
    """
    settings = {block for block in blocks if _is_settings(rows, block)}
    longest = max((len(block.rows) for block in blocks if block not in settings), default=0)

    def is_list(block: _Block) -> bool:
        is_last = block is blocks[-1] and len(block.rows) > longest
        return bool(block.names) and (is_last or (longest < 2 and len(block.rows) > 2))

    return [block for block in blocks if block not in settings or is_list(block)]


def _unusable(rows: _GridRows, block: _Block) -> dict[int, str]:
    """Find the rows of a block that are invalid, ragged or statistics, each with its reason."""
    width = rows.usual_width(block.rows)
    full = [index for index in block.rows if len(rows.cells[index]) == width]
    # Where most rows are short, their writer leaves out empty cells at the end.
    is_regular = rows.grid.separator == SPACES or len(full) >= 0.6 * len(block.rows)
    least = rows.numeric_columns(full)[-1] + 1 if is_regular else 0
    most = max(width, len(block.names))
    reasons = {}
    for index in block.rows:
        kind = rows.kinds[index]
        if rows.is_invalid(index):
            reasons[index] = "marked invalid"
        elif len(kind) < least or NUMBER in kind[most:]:
            reasons[index] = "with more or fewer cells than the rest"
    for index in reversed(block.rows[2:]):
        if not any(map(_STATISTIC.fullmatch, rows.filled(index))):
            break
        reasons[index] = "of statistics"
    return reasons


Cells = Sequence[Cell]

_ASSUMED_POINTS = Caveat(
    "decimal mark assumed", "took points for decimal marks. If they are not, give `decimal`."
)
_ASSUMED_THOUSANDS = Caveat(
    "thousands separator assumed", "took {cell} for {number:g}. If it is not, give `decimal`."
)


def tables_in(grid: Grid, stated_mark: str | None) -> list[Table]:
    """Find and parse every table in a grid. `stated_mark` is the card's decimal mark."""
    blocks = _blocks_in(grid)
    check_size(sum(len(b.rows) * max(len(grid.rows[n]) for n in b.rows) for b in blocks))
    contents = [
        list(zip_longest(*(grid.rows[index] for index in block.rows), fillvalue=""))
        for block in blocks
    ]
    shown = [[marks_shown(column) for column in columns] for columns in contents]
    alike: dict[tuple[str, ...], list[set[str]]] = {}
    for block, marks in zip(blocks, shown, strict=True):
        alike.setdefault(tuple(block.names), []).extend(marks)
    tables = []
    for block, columns, marks in zip(blocks, contents, shown, strict=True):
        # Where its own numbers do not tell, those of a table with the same header may.
        mark = (
            stated_mark or _usual_mark(marks, columns) or _usual_mark(alike[tuple(block.names)], [])
        )
        tables.append(
            _table(grid, block, columns, marks, mark or _assumed_mark(grid, block, columns))
        )
    return tables


def _usual_mark(shown: list[set[str]], columns: Sequence[Cells]) -> str | None:
    """Return the decimal mark of most columns, or failing that of most cells, or None."""
    votes = Counter(mark for marks in shown for mark in marks)
    if len(votes) == 2 and votes["."] == votes[","]:
        written = [cell for column in columns for cell in column if isinstance(cell, str)]
        votes = Counter({m: sum(m in c and is_number(c) for c in written) for m in ".,"})
    return votes.most_common(1)[0][0] if votes else None


def _assumed_mark(grid: Grid, block: _Block, columns: Sequence[Cells]) -> str:
    """Take the point for the decimal mark where nothing shows it, or ask if a cell is in doubt.

    Files with semicolons often group digits by points.
    """
    has_commas = grid.separator == "," and len(columns) > 1
    for column, mark in product(columns, "," if has_commas else ",."):
        if (row := doubtful(column, mark)) is None:
            continue
        cell = str(column[row])
        has_whole = any(re.fullmatch("[1-9][0-9]{0,2}", str(each)) for each in column)
        if mark == "," or grid.separator == ";" or has_whole:
            point, comma = cell.replace(",", ""), cell.replace(".", "").replace(",", ".")
            raise TableError(
                f"{_row_word(grid)} {grid.lines[block.rows[row]]}: {quoted(cell)} may be {comma} "
                f"or {point}, and no other number tells. Give `decimal: comma` for the first, or "
                "`decimal: point` for the second."
            )
        block.remarks.append(_ASSUMED_POINTS)
    return "."


def _row_word(grid: Grid) -> str:
    return "row" if grid.separator is None else "line"


def _table(
    grid: Grid, block: _Block, contents: Sequence[Cells], shown: list[set[str]], mark: str
) -> Table:
    """Parse a block's cells, which `contents` has by column, into a table with names and units."""
    columns: list[Column] = []
    percentages: dict[int, np.ndarray] = {}
    remarks = [*grid.remarks, *dict.fromkeys(block.remarks)]
    sound = [n for n, row in enumerate(block.rows) if row not in block.unusable] or [0]
    other = "," if mark == "." else "."
    for index in range(max(len(contents), len(block.names))):
        content = contents[index] if index < len(contents) else [""] * len(block.rows)
        header, under = (
            row[index] if index < len(row) else "" for row in (block.names, block.units)
        )
        is_empty = all(content[row] == "" for row in sound)
        if (is_empty and not header) or (index == 0 and _holds_labels(header, under, content)):
            continue
        mixed = index < len(shown) and other in shown[index]
        numbers, texts = parse(content, mark, mixed)
        name, unit = name_and_unit(header)
        below = under if as_unit(under) is None else as_unit(under)
        if under and not (unit and below in (unit, "-", "")):
            name, unit = header, below
        if not mixed and texts is None and (row := doubtful(content, other)) is not None:
            remarks.append(_ASSUMED_THOUSANDS(cell=quoted(content[row]), number=numbers[row]))
        if grid.separator is None and Percentage in map(type, content):
            percentages[len(columns)] = np.array([type(cell) is Percentage for cell in content])
        columns.append(Column(len(columns) + 1, name, unit or None, numbers, texts, header))
    # Under a header that says %, the fraction that such a cell stores would be divided again.
    if any(
        re.search("%|percent", f"{columns[n].header} {columns[n].unit}", re.I) for n in percentages
    ):
        for n, cells in percentages.items():
            columns[n] = _as_shown(columns[n], cells)
    lines = np.array([grid.lines[index] for index in block.rows])
    unusable = {grid.lines[index]: reason for index, reason in block.unusable.items()}
    name = grid.name or block.title
    table = Table(name, tuple(columns), lines, _row_word(grid), unusable, tuple(remarks))
    return replace(table, length_unit=block.length_unit)


def _as_shown(column: Column, is_percentage: np.ndarray) -> Column:
    """Convert a workbook's percent cells from the fractions stored to the percentages shown."""
    shown = [float(f"{100 * number:.15g}") for number in column.numbers]
    numbers = np.where(is_percentage, shown, column.numbers)
    return replace(column, numbers=numbers, unit=column.unit or "%")


def _holds_labels(header: str, under: str, content: Cells) -> bool:
    """Whether a first column only says what each row is: `Variables`, `Units`, `Data point`."""
    if kinds([content[0]]) == NUMBER or len(set(content)) > 1:
        return False
    return content[0] == "" or header.endswith(":") or (bool(under) and as_unit(under) is None)
