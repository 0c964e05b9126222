"""Columns of text, and how they are laid out to fit a terminal."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsim.observables import caveats, text
from hpcsim.observables.case_result import CaseResult
from hpcsim.observables.listings import Rows
from hpcsim.walkers import cautions

NOISE_MARK = " ?"
NOT_CONVERGED, UNFINISHED = "NOT CONVERGED", "unfinished"
_UNFINISHED_KINDS = {caveats.NOT_SOLVED.kind, cautions.NO_SAMPLES.kind, cautions.UNFINISHED.kind}
_STRESS = re.compile(r"(suspension_|)(n1|n2|stress_..)")


@dataclass(frozen=True)
class Column:
    name: str
    unit: str
    cells: list[str]
    subheading: str = ""

    @property
    def width(self) -> int:
        return max(map(len, [self.name, self.subheading, f"[{self.unit}]", *self.cells]))

    @property
    def is_noisy(self) -> bool:
        return any(cell.endswith(NOISE_MARK) for cell in self.cells)


def _stress_scale(name: str) -> list[str]:
    """For a stress, the columns whose size says which of its values are only rounding."""
    stress = _STRESS.fullmatch(name)
    return [f"{stress[1]}stress_{end}" for end in ("xx", "yy", "xy")] if stress else []


def needed_for(names: Iterable[str]) -> tuple[str, ...]:
    """What `column` reads to print these."""
    return tuple(each for name in names for each in (name, f"{name}_err", *_stress_scale(name)))


def _values(rows: Rows, name: str) -> list[Any]:
    values = rows.column(name)
    if name in rows.columns and (others := _stress_scale(name)):
        scale = np.abs([rows.columns[each] for each in others]).max(axis=0)
        return np.where(np.abs(values) < 1e-14 * scale, 0.0, values).tolist()
    return values


def column(parts: Sequence[Rows], name: str, unit: str) -> Column:
    cells = []
    for rows in parts:
        for value, error in zip(_values(rows, name), rows.column(f"{name}_err"), strict=True):
            is_noisy = rows.case._has_noise and not math.isnan(error)
            is_noise = is_noisy and caveats.is_mostly_noise(name, value, error)
            cells.append(text.cell(name, value, error) + NOISE_MARK * bool(is_noise))
    if any(cell.endswith(NOISE_MARK) for cell in cells):
        cells = [cell if cell.endswith(NOISE_MARK) else f"{cell}  " for cell in cells]
    return Column(name, unit, cells)


def mark(case: CaseResult) -> str:
    """What a table says beside a case. One that waits for its turn has not failed."""
    if any(caveat.kind in _UNFINISHED_KINDS for caveat in case.caveats):
        return UNFINISHED
    if case.get("converged") is False:
        return NOT_CONVERGED
    return "!" if case["warnings"] else ""


def marks(parts: Sequence[Rows]) -> list[Column]:
    """A column that marks the cases with warnings, if there are any."""
    cells = []
    for rows in parts:
        cells += [mark(rows.case)] * rows.count
    return [Column("", "", cells)] if any(cells) else []


def width(columns: Iterable[Column]) -> int:
    return sum(each.width + 2 for each in columns) - 2


def blocks(groups: list[list[Column]], room: int) -> list[list[Column]]:
    """Columns in as many tables, one below the other, as their width calls for."""
    found: list[list[Column]] = [[]]
    for group in groups:
        for position, each in enumerate(group):
            coming = [each] if position or width(group) > room else group
            if found[-1] and width(found[-1] + coming) > room:
                found.append([])
            found[-1].append(each)
    return found


def pivoted(down: Column, across: Column, others: Sequence[Column]) -> list[Column] | None:
    """The table with a column for each value of `across`; None unless the keys fill a grid."""
    places = {pair: row for row, pair in enumerate(zip(down.cells, across.cells, strict=True))}
    lines, headings = (list(dict.fromkeys(key.cells)) for key in (down, across))
    if not len(down.cells) == len(places) == len(lines) * len(headings):
        return None
    return [replace(down, cells=lines)] + [
        replace(
            each,
            cells=[each.cells[places[line, heading]] for line in lines],
            subheading=f"{across.name} {heading} {across.unit}".strip(),
        )
        for each in others
        for heading in headings
    ]


def cells(columns: Sequence[Column]) -> list[list[str]]:
    """Row by row, with the headings."""
    headings = [
        [each.name for each in columns],
        [f"[{each.unit}]" if each.unit else "" for each in columns],
        [each.subheading for each in columns],
    ]
    body = map(list, zip(*(each.cells for each in columns), strict=True))
    return [*filter(any, headings), *body]
