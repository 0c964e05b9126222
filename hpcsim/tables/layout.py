"""Finding the tables among rows of cells, with the titles, names and units above each."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

from hpcsim.tables.cells import EMPTY, NUMBER, TEXT, Row, kinds
from hpcsim.tables.headers import as_unit
from hpcsim.tables.table import MAX_TABLES, TableError, check_size
from hpcsim.tables.text import SPACES, Grid, split

_COMMENT = re.compile(r"(?:#(?![a-zA-Z/0]+[!?]?$)|//|%(?= ?\w)|!)+ ?")
_INVALID = re.compile(r"\b(?:invalid[eoa]?|ungültig\w*|inválid[oa]|non valid[eo]?)\b", re.I)
_SUMMARY = re.compile(
    r"(?:mean|average|avg|median|sd|st(?:andar)?d\.? ?(?:dev\w*)?|stdev|min|max|minimum|maximum|"
    r"(?:grand )?total|sum|count|mittelwert|summe|moyenne)[.:]?",
    re.I,
)
_HEADER_DEPTH = 5


@dataclass
class Block:
    """The rows of one table, by their index in the grid."""

    rows: list[int]
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    title: str = ""
    unusable: dict[int, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


class Layout:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.rows = grid, grid.rows
        check_size(0, max(map(len, grid.rows), default=0))
        self.kinds = [kinds(row) for row in grid.rows]

    def blocks(self) -> list[Block]:
        blocks: list[Block] = []
        end = 0
        for run in self._runs():
            gap, end = list(range(end, run[0])), run[-1] + 1
            block = self._headed(gap, run)
            if blocks and self._is_more_of(blocks[-1], block, gap):
                self._join(blocks[-1], block, gap, blocks)
            else:
                blocks.append(block)
            if len(blocks) > MAX_TABLES:
                raise TableError(f"a file may hold at most {MAX_TABLES:,} tables. Split it.")
        if blocks:
            footer = [row for row in range(end, len(self.rows)) if self._is_damaged(row, blocks[-1])]
            blocks[-1].unusable |= dict.fromkeys(footer, "of text")
        longest = max((len(block.rows) for block in blocks), default=0)
        real = [block for block in blocks if not self._is_settings(block)]
        if not real or longest > 2 * max(len(block.rows) for block in real):
            real = [b for b in blocks if b in real or (len(b.rows) == longest and b.names)]
        for before, block in zip([None, *real], real, strict=False):
            block.title = block.title or (before.title if before else "")
            self._mark_unusable(block)
        return real

    def _first(self, index: int) -> str:
        row = self.rows[index]
        return row[0] if row and isinstance(row[0], str) else ""

    def _is_data(self, index: int) -> bool:
        kind = self.kinds[index]
        if NUMBER not in kind:
            return False
        if TEXT not in kind:
            return True
        if self.grid.separator == SPACES and kind.count(TEXT) > kind.count(NUMBER):
            return False  # a sentence with a number in it
        if self._first(index).endswith(":") or _COMMENT.match(self._first(index)):
            return False
        # A row of units may have a 1 for those without.
        return not (all(c in ("1", 1.0) or not kinds([c]) == NUMBER for c in self.rows[index])
                    and self._is_units(index) and kind.count(TEXT) >= kind.count(NUMBER)
                    and not (index and NUMBER in self.kinds[index - 1])
                    and kind[0] != NUMBER and kind.count(TEXT) > 1)

    def _runs(self) -> Iterator[list[int]]:
        """Adjacent rows with numbers, less any settings such as `Points 17` at either end."""
        for is_data, group in groupby(range(len(self.rows)), self._is_data):
            if not is_data:
                continue
            run = list(group)
            usual = Counter(self.kinds[index] for index in run).most_common(1)[0][0]
            odd = [self._is_setting(index, usual) for index in run]
            yield run[odd.index(False) : len(run) - odd[::-1].index(False)]

    def _is_setting(self, index: int, usual: str) -> bool:
        kind = self.kinds[index]
        if kind == usual or kind[0] != TEXT or _INVALID.search(self._first(index)):
            return False
        return usual[0] != TEXT or 2 * kind.count(NUMBER) < usual.count(NUMBER)

    def _is_blank(self, index: int) -> bool:
        return not self.kinds[index].strip(EMPTY) or not re.search(r"\w|[%°]", self._line(index))

    def _line(self, index: int) -> str:
        return " ".join(filter(None, map(_text, self.rows[index])))

    def _is_damaged(self, index: int, block: Block) -> bool:
        """Whether a line without data may once have been a row of the table."""
        return not self._is_blank(index) and not _COMMENT.match(self._first(index)) and (
            len(self.kinds[index].replace(EMPTY, "")) >= self.kinds[block.rows[0]].count(NUMBER)
            or NUMBER in self.kinds[index] or index == block.rows[-1] + 1
        )

    def _numeric_columns(self, run: list[int]) -> list[int]:
        patterns = {self.kinds[index] for index in run}
        return sorted({n for kind in patterns for n, letter in enumerate(kind) if letter == NUMBER})

    def _cells(self, index: int, width: int) -> list[str]:
        """A row of a header, without its comment sign."""
        cells = [" ".join(_text(cell).split()) for cell in self.rows[index]]
        if self.grid.raw is None:
            if cells and cells[0] not in ("#", "%"):
                cells[0] = _COMMENT.sub("", cells[0], 1) if _COMMENT.match(cells[0]) else cells[0]
            # A label in front, with no column under it.
            return cells[1:] if len(cells) > width and cells[0].endswith(":") else cells
        line = self.grid.raw[index].strip()
        line = line[match.end() :].strip() if (match := _COMMENT.match(line)) else line
        words = split(line, SPACES)
        glued: list[str] = []
        for word in words:
            is_open = glued and len(re.findall(r"[(\[]", glued[-1])) > len(re.findall(r"[)\]]", glued[-1]))
            if is_open or (glued and word[:1] in "([" and glued[-1][:1] not in "(["):
                glued[-1] += f" {word}"
            else:
                glued.append(word)
        after_brackets = re.split(r"(?<=[)\]])\s+", line)
        ways = (re.split(r"\s*\t\s*", line), re.split(r"\s{2,}", line), glued, after_brackets, words)
        return next((way for way in ways if len(way) == width), [])

    def _is_units(self, index: int, width: int = 0) -> bool:
        cells = self._cells(index, width or len(self.rows[index]))
        filled = [cell for cell in cells if cell]
        if len(filled) > 1 and cells[0] and as_unit(cells[0]) is None:
            filled = filled[1:]  # a label such as "Units"
        return 2 * sum(as_unit(cell) is not None for cell in filled) > len(filled)

    def _headed(self, gap: list[int], run: list[int]) -> Block:
        numeric = self._numeric_columns(run)
        width = Counter(len(self.rows[index]) for index in run).most_common(1)[0][0]
        above = [index for index in gap if not self._is_blank(index)]

        def names_columns(index: int) -> bool:
            cells = self._cells(index, width)
            names = [cells[n] for n in numeric if n < len(cells) and cells[n]]
            if len(names) < max(0.6 * len(numeric), min(2, len(numeric))) and not (
                len(numeric) == 2 == len(cells) and numeric[0] == 0 and not cells[0] and names
            ):
                return False
            worded = kinds([*names]).count(TEXT)
            # Numbers may be names, as of temperatures, but then each column has one.
            return 2 * worded > len(names) or (worded > 0 and len(names) == len(numeric))

        near = above[-_HEADER_DEPTH:]
        candidates = [index for index in near if names_columns(index)]
        block, top = Block(run), run[0]
        for units in reversed(near):
            over = [index for index in candidates if index < units]
            if over and self._is_units(units, width) and not self._is_units(over[-1], width):
                block.units, candidates = self._cells(units, width), over
                break
        if candidates:
            # A comment or a damaged row may lie between the header and the data.
            top = max(candidates, key=lambda i: (len(set(self._cells(i, width))) > 1, NUMBER not in self.kinds[i], i))
            block.names = self._cells(top, width)
            damaged = [i for i in above if i > top and NUMBER in self.kinds[i] and self._is_data(i)]
            block.unusable = dict.fromkeys(damaged, "of text")
            if len(block.names) <= numeric[-1] and len(block.names) < width:
                block.names, block.units = [], []
                block.remarks.append(
                    f"the header on line {self.grid.lines[top]} has fewer cells than the rows "
                    "under it, so the columns go by number."
                )
        block.title = self._title([index for index in above if index < top])
        return block

    def _title(self, above: list[int]) -> str:
        for index in reversed(above[-3:]):
            cells = [_text(cell) for cell in self.rows[index] if cell != ""]
            if self.grid.raw is not None:
                cells = [self.grid.raw[index].strip()]
            elif NUMBER in self.kinds[index] or len(cells) > 2:
                continue
            if not re.fullmatch(r"\[.*\]", cells[-1]):
                return _COMMENT.sub("", cells[-1], 1) if _COMMENT.match(cells[-1]) else cells[-1]
        return ""

    def _is_more_of(self, before: Block, block: Block, gap: list[int]) -> bool:
        """Whether the rows have the shape of the table before, and no header of their own."""
        columns = self._numeric_columns(before.rows[-200:])
        own = self._numeric_columns(block.rows)
        if not set(own) <= set(columns) and len(self.rows[block.rows[0]]) != len(self.rows[before.rows[-1]]):
            return False
        if self._is_settings(before) and len(own) > len(columns):
            return False
        if not block.names:
            return 2 * len(own) >= len(columns)
        # One word in the midst of a column is a bad cell, and no header.
        lone = len(set(filter(None, block.names))) == 1 and not block.units
        return lone and len(gap) == 1 and block.names != before.names and len(own) == len(columns)

    def _join(self, before: Block, block: Block, gap: list[int], blocks: list[Block]) -> None:
        """After a title the rows are a new table with the same header; else the same table."""
        text = [index for index in gap if not self._is_blank(index)]
        titled = any(
            self._first(index).endswith(":") or self._first(index).startswith("[")
            or (self._is_blank(index - 1) and self.kinds[index].replace(EMPTY, "") == TEXT)
            for index in text
        )
        if titled:
            block.names, block.units = before.names, before.units
            blocks.append(block)
            return
        before.rows += block.rows
        lost = [index for index in text if not _COMMENT.match(self._first(index))]
        before.unusable |= dict.fromkeys(lost, "of text")

    def _is_settings(self, block: Block) -> bool:
        """Whether it looks like the keys and values at the head of a file."""
        if block.units or len(block.rows) > 200:
            return False
        patterns = [self.kinds[index].strip(EMPTY) for index in block.rows]
        keys = {self._first(index) for index in block.rows}
        if len(patterns) == 1 and not block.names:
            return True
        keyed = all(kind[0] == TEXT for kind in patterns) and 2 * len(keys) > len(patterns)
        return keyed and (not block.names or all(kind.count(NUMBER) == 1 for kind in patterns))

    def _mark_unusable(self, block: Block) -> None:
        widths = Counter(len(self.rows[index]) for index in block.rows)
        width, usual = widths.most_common(1)[0]
        last = max(n for n in self._numeric_columns(block.rows) if n < width or len(widths) == 1) if any(n < width for n in self._numeric_columns(block.rows)) else 0
        strict = self.grid.separator == SPACES or usual >= 0.6 * len(block.rows)
        room = max(width, len(block.names))
        for index in block.rows:
            kind = self.kinds[index]
            if TEXT in kind and _INVALID.search(self._line(index)):
                block.unusable[index] = "marked invalid"
            elif NUMBER in kind[room:] or (strict and len(kind) <= last):
                block.unusable[index] = "with more or fewer cells than the rest"
        for index in reversed(block.rows[2:]):
            if not any(isinstance(c, str) and _SUMMARY.fullmatch(c) for c in self.rows[index]):
                break
            block.unusable[index] = "of statistics"


def _text(cell: str | float) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"
