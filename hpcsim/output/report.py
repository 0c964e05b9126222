"""Results as tables for people: the one that ends a run, those of `show`, and a notebook's.

The file goes from the parts to the whole. First come columns of text and their layout in a
terminal, then the sentences above and below a table, and then the table of ranges that stands in
for many cases. The ways in are last: `table`, `first_screen`, `html_table` and `summary`.
"""

import html
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.errors import counted
from hpcsim.model import Array
from hpcsim.model.study import Study
from hpcsim.model.timescales import round_down
from hpcsim.observables.case_result import CaseResult, identity
from hpcsim.observables.fields import FIELDS, REPORTING, find
from hpcsim.observables.results import ResultData
from hpcsim.observables.text import WIDTH, aligned, cell, number, wrapped
from hpcsim.observables.warnings import (
    NOT_SOLVED,
    is_mean_over_startup,
    is_mostly_noise,
    noise_remedy,
)
from hpcsim.output import export
from hpcsim.output.export import Listing, Rows
from hpcsim.walkers.warnings import NO_SAMPLES, UNFINISHED

_NOISE_MARK = " ?"
_NOT_CONVERGED, _UNFINISHED_MARK = "NOT CONVERGED", "unfinished"
_UNFINISHED_KINDS = {NOT_SOLVED.kind, NO_SAMPLES.kind, UNFINISHED.kind}
_STRESS = re.compile(r"(suspension_|)(n1|n2|stress_..)")


@dataclass(frozen=True)
class Column:
    """One column of a table, with its cells already formatted."""

    name: str
    unit: str
    cells: list[str]
    subheading: str = ""

    @property
    def width(self) -> int:
        return max(map(len, [self.name, self.subheading, f"[{self.unit}]", *self.cells]))

    @property
    def is_noisy(self) -> bool:
        """Whether any of its cells is marked as mostly noise."""
        return any(cell.endswith(_NOISE_MARK) for cell in self.cells)


def _stress_scale(name: str) -> list[str]:
    """Name the columns whose size says which values of a stress are only rounding.

    There are none for a field that is not a stress.
    """
    stress = _STRESS.fullmatch(name)
    return [f"{stress[1]}stress_{end}" for end in ("xx", "yy", "xy")] if stress else []


def _needed_for(names: Iterable[str]) -> tuple[str, ...]:
    """List the columns that `_column` reads in order to print the named ones."""
    return tuple(each for name in names for each in (name, f"{name}_err", *_stress_scale(name)))


def _values(rows: Rows, name: str) -> list[Any]:
    """Return a column's values, with zero for a stress that is only rounding."""
    values = rows.column(name)
    if name in rows.columns and (others := _stress_scale(name)):
        scale = np.abs([rows.columns[each] for each in others]).max(axis=0)
        return np.where(np.abs(values) < 1e-14 * scale, 0.0, values).tolist()
    return values


def _column(parts: Sequence[Rows], name: str, unit: str) -> Column:
    """Format the named column with its errors, and mark the values that are mostly noise."""
    cells = []
    for rows in parts:
        for value, error in zip(_values(rows, name), rows.column(f"{name}_err"), strict=True):
            is_noisy = rows.case._has_noise and not math.isnan(error)
            text = cell(name, value, error)
            if is_noisy and is_mostly_noise(name, value, error):
                text += _NOISE_MARK
            cells.append(text)
    if any(cell.endswith(_NOISE_MARK) for cell in cells):
        cells = [cell if cell.endswith(_NOISE_MARK) else f"{cell}  " for cell in cells]
    return Column(name, unit, cells)


def _mark(case: CaseResult) -> str:
    """Return what a table says beside a case: unfinished, not converged, "!" or nothing.

    A case that waits for its turn has not failed to converge.
    """
    if any(caveat.kind in _UNFINISHED_KINDS for caveat in case.caveats):
        return _UNFINISHED_MARK
    if case.get("converged") is False:
        return _NOT_CONVERGED
    return "!" if case["warnings"] else ""


def _mark_columns(parts: Sequence[Rows]) -> list[Column]:
    """Make the column that marks the cases with warnings, if there are any."""
    cells = []
    for rows in parts:
        cells += [_mark(rows.case)] * rows.count
    return [Column("", "", cells)] if any(cells) else []


def _total_width(columns: Iterable[Column]) -> int:
    return sum(each.width + 2 for each in columns) - 2


def _fit_into_blocks(groups: list[list[Column]], room: int) -> list[list[Column]]:
    """Deal columns into as many tables, one below the other, as their width calls for.

    A group stays in one table, unless it alone is wider than the `room`.
    """
    found: list[list[Column]] = [[]]
    for group in groups:
        for position, each in enumerate(group):
            coming = [each] if position or _total_width(group) > room else group
            if found[-1] and _total_width(found[-1] + coming) > room:
                found.append([])
            found[-1].append(each)
    return found


def _pivoted(down: Column, across: Column, others: Sequence[Column]) -> list[Column] | None:
    """Rearrange a table to have a column for each value of the key `across`.

    The result is None unless the two keys fill a grid.
    """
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


def _cell_rows(columns: Sequence[Column]) -> list[list[str]]:
    """Return the cells of these columns row by row, after the rows of headings."""
    headings = [
        [each.name for each in columns],
        [f"[{each.unit}]" if each.unit else "" for each in columns],
        [each.subheading for each in columns],
    ]
    body = map(list, zip(*(each.cells for each in columns), strict=True))
    return [*filter(any, headings), *body]


def _has_history(result: ResultData) -> bool:
    """Whether the flow that a particle feels changes in time, other than by oscillating."""
    case = result._study and result._study.cases[0]
    return bool(case and case.history) or export.has_maps(result)


def _follows_paths(result: ResultData) -> bool:
    """Whether the flow is that along streamlines, as opposed to that in a rheometer."""
    case = result._study and result._study.cases[0]
    protocol = case and case.protocol
    if export.has_maps(result):
        return True
    return "path" in result.cases[0] or bool(protocol and protocol.positions is not None)


def about_view(view: str) -> str:
    """Say along which axis the view is, and how angles are measured."""
    start, end = (axis for axis in "xyz" if axis != view)
    return f"The view is along {view}, and angles run from {start} towards {end}"


def _constant(result: ResultData, column: Column) -> str:
    """Describe a key that all rows share, for the heading."""
    amount = f"{column.cells[0]} {column.unit}".strip()
    if column.name == "shear_rate" and _has_history(result):
        return f"the unit of rate is {amount}"
    return f"{column.name} = {amount}"


def _errors(result: ResultData, listing: Listing) -> str:
    """Say what the ± in a table stands for."""
    noisy = [case._has_noise for case in result]
    if "angle" in listing.within:
        if any(noisy):
            return "± is the error of the cells, and an upper estimate of the noise"
        return "± is the error of the cells"
    if export.has_maps(result):
        return "± is the solver's error, and leaves out the mesh's own"
    if not any(noisy):
        return "± is the truncation error, left out where five digits hold"
    of_walkers = "± is the standard error, or a bound on step bias if larger"
    return of_walkers if all(noisy) else f"{of_walkers}; for the solver, the truncation error"


def _heading(
    result: ResultData,
    listing: Listing,
    constants: Sequence[Column],
    shown: Sequence[Column],
    is_brief: bool = False,
) -> str:
    """Write the lines above a table, which name the flow and say what the numbers are.

    `constants` are the keys that all rows share. A brief heading explains only what is `shown`.
    """
    first, names = result.cases[0], [each.name for each in shown]
    flow = result.flow
    mesh = result._study.mesh if result._study else None
    if mesh:
        flow = "on a mesh"
    elif _has_history(result):
        flow = "changes in time"
    elif "strain" in first:
        flow += ", oscillating"
    elif "cell" in first:
        flow += " in a slit"
    if is_brief and _has_history(result) and (listing.unit("time") or "time" not in listing.within):
        # The unit of rate scales only stresses and times, and a brief table has none in that unit.
        constants = [each for each in constants if each.name != "shear_rate"]
    title = "; ".join([f"Flow: {flow}", *(_constant(result, each) for each in constants)])
    sentences = []
    if (sizes_by := first.get("sizes_by")) and "component" not in listing.within:
        printed = [*names, *(each.name for each in constants)]
        ratios = "lambda, kappa and peclet" if "peclet" in printed else "lambda and kappa"
        if "lambda" in printed:
            sentences.append(f"{ratios} are those of the mean sizes by {sizes_by}")
        if not is_brief:
            sentences.append("The estimates are weighted by volume")
    if is_brief:
        sentences += [each.brief for each in FIELDS.values() if each.brief and each.name in names]
    elif any(name.startswith("eta") for name in names):
        sentences.append(result.viscosity_definition)
    if mesh:
        if mesh.beam_has_depth:
            sentences.append(f"Values are means through the fluid along {mesh.beam}")
    elif "time" in listing.within:
        if not listing.unit("time"):
            sentences.append("Time is in units of the inverse rate")
    elif _has_history(result) and any(each.cells for each in shown):
        sentences.append("Values are those at the end of the protocol")
    elif any(is_mean_over_startup(case) for case in result):
        sentences.append("The walkers' values are means over the start-up, and not steady")
    if "cell" in first:
        sentences.append("The rate and the stresses are the wall's, and the rest the gap's mean")
    view = first.get("view", "z")
    is_viewed = "azimuth" in names or any(find(name).is_viewed for name in names)
    if is_viewed and not (is_brief and view == "z"):
        sentences.append(about_view(view))
    if any("±" in cell for each in shown for cell in each.cells):
        sentences.append(_errors(result, listing))
    explanation = " ".join(f"{sentence}." for sentence in sentences)
    title = f"{title}." if result.complete else f"UNFINISHED. {title}."
    return f"{wrapped(title)}\n{wrapped(explanation)}".strip()


def _legend(result: ResultData, shown: Sequence[Column]) -> list[str]:
    """Write the lines below a table, which explain its marks and what could be misread."""
    lines = []
    if noisy := dict.fromkeys(each.name for each in shown if each.is_noisy):
        remedy = noise_remedy(result._study, noisy)
        lines.append(f"? marks values of {', '.join(noisy)} that are mostly noise. {remedy}")
    if _follows_paths(result) and any(each.name == "eta_total" for each in shown):
        lines.append("eta_total grows without bound where the strain rate vanishes.")
    has_disks = any("short" in case.get("alignment_axis", "") for case in result)
    if has_disks and any(find(each.name).is_of_own_axis for each in shown):
        lines.append("The alignment of a disk is that of its normal.")
    return list(map(wrapped, lines))


_ROUNDING = 1e-13


def _spread(values: Array) -> list[str]:
    """Format the lowest, median and highest of the values."""
    found = np.array([np.nanmin(values), np.nanmedian(values), np.nanmax(values)], float)
    found[abs(found) < _ROUNDING * abs(found[np.isfinite(found)]).max(initial=0)] = 0
    return list(map(number, found))


def _range_table(result: ResultData, listing: Listing, names: Sequence[str]) -> str:
    """Make a table of each field's range, in place of a row for each of many cases.

    The range is over all rows of the listing, and comes with the case in which the field is
    highest.
    """
    keys = [name for name in listing.keys if name not in listing.within]
    varying = [name for name in keys if result._varies(name)]
    blocks: dict[str, list[list[float] | Array]] = {n: [] for n in names if n in listing.names}
    owners, counts = [], []
    mesh = result._study.mesh if result._study else None
    for rows in listing.rows(tuple(blocks)):
        owners.append(rows.case)
        counts.append(rows.count)
        for name, each in blocks.items():
            # A copy, since a component would keep its whole tensor in memory.
            each.append(np.full(rows.count, rows.columns.get(name, np.nan)))
    lines, shown = [["", "lowest", "median", "highest", "highest at"]], []
    for name, each in blocks.items():
        values, unit = np.concatenate(each), listing.unit(name)
        if values.dtype.kind in "fi" and not np.isnan(values).all():
            case = owners[np.searchsorted(np.cumsum(counts), np.nanargmax(values), "right")]
            place = ", ".join(f"{key} {cell(key, case[key])}" for key in varying)
            if mesh:
                point = mesh.points[np.nanargmax(values) % len(mesh.points)]
                place = (
                    f"{place} ({', '.join(f'{x:.4g}' for x in point)}) {mesh.length_unit}".strip()
                )
            is_constant = np.nanmin(values) == np.nanmax(values)
            heading = f"{name} [{unit}]" if unit else name
            lines.append([heading, *_spread(values), "" if is_constant else place])
            shown.append(Column(name, unit, []))
    constants = [
        Column(name, listing.unit(name), [cell(name, result.cases[0][name])])
        for name in keys
        if name not in varying and cell(name, result.cases[0][name]) != "-"
    ]
    heading = _heading(result, listing, constants, shown, is_brief=True)
    extent = f"Over {counted(len(result), 'case')}"
    if listing.within == export.POSITION:
        extent = f"Over {counted(sum(counts), 'point')}"
        if missing := np.isnan(np.concatenate(blocks.get("order_parameter", [[]]))).sum():
            why = "outside the fluid" if result.complete else "outside the fluid or not solved"
            extent += f", of which {missing:,} are {why}"
    elif "time" in listing.within:
        extent += ", at all times"
    elif _has_history(result):
        extent += ", each at its end (--series has the values along the way)"
    marks = Counter(map(_mark, result))
    if faults := [
        f"{marks[each]:,} {each}" for each in (_UNFINISHED_MARK, _NOT_CONVERGED) if marks[each]
    ]:
        extent += f", with {' and '.join(faults)}"
    return "\n".join([heading, f"{extent}:", aligned(lines), *_legend(result, shown)])


# With more cases than these, a summary takes the place of a row for each.
_FIRST_SCREEN_ROWS, _SHOWN_CASES = 40, 500
_NOTEBOOK_ROWS = 60
_FIRST_SCREEN_CURVES, _FIRST_SCREEN_TIMES = 3, 6

# What a table shows unless told otherwise, as far as the result has it. A group stays together.
_STEADY = ("eta_total", "eta", "eta_extensional", "suspension_viscosity", "n1", "n2")
_CHANGING = ("eta_total", "eta_extensional", "stress_xy", "suspension_stress_xy", "n1", "n2")
_FIRST_HARMONIC = ("eta_prime", "eta_double_prime")
_MODULI = ("storage_modulus", "loss_modulus")
_THIRD_HARMONIC = ("eta_prime_3", "eta_double_prime_3")
_OF_COMPONENTS = ("share", "semi_axes_1", "semi_axes_2", "semi_axes_3")
_IF_THERE_IS_ROOM = ("degree", "eta_std", "dt")


def _alignment(result: ResultData) -> list[str]:
    """List the fields of alignment that a table shows by default."""
    # Along z in shear the anisotropy says little that the order parameter does not.
    seen = [] if result.cases[0].get("view", "z") == "z" else ["anisotropy"]
    optical = ("birefringence", "extinction_angle", "retardance", "transmission")
    return ["order_parameter", *seen, "alignment_angle", *optical]


def _usual_groups(result: ResultData, listing: Listing) -> list[Sequence[str]]:
    """Choose the columns that `show` prints by default, in groups that stay together."""
    known = listing.names
    if "angle" in listing.within:
        return [[name for name in known if name.startswith("density") and "_err" not in name]]
    if "azimuth" in listing.within:
        return [["intensity", "suspension_intensity"]]
    leading = _OF_COMPONENTS if "component" in listing.within else ()
    method = ("method",) if REPORTING[result.method].varies_by_case else ()
    if _follows_paths(result):
        return [[*leading, *_alignment(result)], _CHANGING + method]
    if "time" in listing.within:
        return [_CHANGING, _alignment(result)]
    if "eta_prime" in known:
        is_linear = not any(case["strain"] for case in result)
        third = () if is_linear else _THIRD_HARMONIC
        return [leading + _FIRST_HARMONIC + _MODULI + third + method]
    rheology = _CHANGING if _has_history(result) else _STEADY
    return [leading + rheology + method, ["peclet", "shear_over_diffusion", *_alignment(result)]]


def _headline(result: ResultData, listing: Listing, keys: int) -> list[str]:
    """Choose the few fields that the card is about, for a table with so many key columns."""
    known = listing.names
    if "eta_prime" in known:
        return list(_MODULI if "storage_modulus" in known else _FIRST_HARMONIC)
    is_extension = "eta_extensional" in known and not _has_history(result)
    viscosity = "eta_extensional" if is_extension else "eta_total"
    alignment = [name for name in _alignment(result) if name in known]
    if "extinction_angle" in known:
        alignment.remove("alignment_angle")
    if "retardance" in known:
        alignment.remove("birefringence")
    if "transmission" in known:
        alignment.remove("order_parameter")
    if _follows_paths(result):
        return alignment
    if "shear_rate" in known or _has_history(result):
        in_si_units = "suspension_extensional_viscosity" if is_extension else "suspension_viscosity"
        is_rheometry = in_si_units in known and not listing.within and "birefringence" not in known
        if is_rheometry:
            return [viscosity, in_si_units, *alignment]
        return [viscosity, *alignment]
    alignment = [name for name in alignment if name != "alignment_angle"]
    is_plain = alignment == ["order_parameter"] and np.any(result.gradient + result.gradient.T)
    return [viscosity] if keys > 1 and is_plain else [viscosity, *alignment]


class _Table:
    """A listing's rows, as far as they are needed to print the named columns."""

    def __init__(self, result: ResultData, listing: Listing, names: Sequence[str]) -> None:
        self.result, self.listing = result, listing
        self.parts = list(listing.rows(_needed_for([*listing.keys, *names])))
        # The columns that tell the rows apart, and those that are the same in all.
        self.keys: list[Column] = []
        self.constants: list[Column] = []
        rates = () if _has_history(result) else export.RATES
        for key in self.columns(listing.keys):
            if set(key.cells) == {"-"}:  # a body given by its coefficients has no λ or κ
                continue
            is_key = key.name in (listing.within or rates) or len(set(key.cells)) > 1
            (self.keys if is_key else self.constants).append(key)

    def columns(self, names: Sequence[str]) -> list[Column]:
        known = [name for name in names if name in self.listing.names]
        return [_column(self.parts, name, self.listing.unit(name)) for name in known]

    def usual_columns(self, names: Sequence[str]) -> list[Column]:
        """Return the named columns, less those that are empty, or are keys or constants already."""
        taken = [each.name for each in self.keys + self.constants]
        found = self.columns([name for name in names if name not in taken])
        return [each for each in found if set(each.cells) != {"-"}]

    def text(self, blocks: list[list[Column]], is_brief: bool = False) -> str:
        """Lay out the blocks of columns between their heading and their legend."""
        shown = [each for block in blocks for each in block]
        heading = _heading(self.result, self.listing, self.constants, shown, is_brief)
        tables = "\n\n".join(aligned(_cell_rows(block)) for block in blocks)
        legend = _legend(self.result, shown)
        return "\n".join([heading, tables, *legend])


def _row_groups(result: ResultData) -> int:
    """Count the cases or, on a mesh, the points of all cases."""
    mesh = result._study.mesh if result._study else None
    return len(result) * (len(mesh.points) if mesh else 1)


def table(result: ResultData, listing: Listing | None = None, names: Sequence[str] = ()) -> str:
    """Make the table of the cases, or of another listing, with the named or the usual columns."""
    listing = listing or export.usual_listing(result)
    groups = [listing.pick(names)] if names else _usual_groups(result, listing)
    wanted = [name for group in groups for name in group]
    if _row_groups(result) > _SHOWN_CASES and (listing.within or not names):
        return f"{_range_table(result, listing, wanted)}\n--csv prints every row."
    extras = () if names or listing.within else _IF_THERE_IS_ROOM
    found = _Table(result, listing, [*wanted, *extras])
    keys, marks = found.keys, _mark_columns(found.parts)
    room = WIDTH - _total_width(keys + marks) - 2
    if names:
        others = [name for name in wanted if name not in [key.name for key in keys]]
        blocks = _fit_into_blocks([found.columns(others)], room)
    else:
        blocks = _fit_into_blocks([found.usual_columns(group) for group in groups], room)
    for extra in found.columns(extras):
        block = next((each for each in blocks if _total_width([*each, extra]) <= room), None)
        if block is not None and set(extra.cells) - {"-", "0"}:
            block.append(extra)
    return found.text([keys + block + marks for block in blocks])


def leads_with_curves(study: Study) -> bool:
    """Whether `first_screen` needs the result's curves."""
    is_in_time = study.startup or study.cases[0].history
    return bool(is_in_time) and len(study.cases) <= _FIRST_SCREEN_CURVES


def _at_a_few_times(listing: Listing) -> Listing:
    """Thin a listing of curves to a few times, ending with the last.

    It keeps every second, fifth, tenth, … time, so that round times stay round.
    """

    def thinned(rows: Rows) -> Rows:
        stride = max(1, int(round_down(max(rows.count - 1, 1) / _FIRST_SCREEN_TIMES)))
        kept = np.unique([*range(0, rows.count, stride), rows.count - 1])
        found = {name: v[kept] if np.ndim(v) else v for name, v in rows.columns.items()}
        return Rows(rows.case, found, len(kept))

    return replace(listing, rows=lambda wanted: map(thinned, listing.rows(wanted)))


def _narrowest(found: _Table, values: list[Column]) -> list[Column]:
    """Arrange the keys and the values as one table that fits the terminal.

    With two keys, the one with fewer values goes across, if there is room.
    """
    # The warnings are printed beside this table, so a mark on every row would say nothing.
    marks = [each for each in _mark_columns(found.parts) if set(each.cells) != {"!"}]
    if len(found.keys) == 2 and not any(_NOT_CONVERGED in each.cells for each in marks):
        across, down = sorted(found.keys, key=lambda key: len(set(key.cells)))
        wide = _pivoted(down, across, values)
        if wide and _total_width(wide) <= WIDTH:
            return wide
    room = WIDTH - _total_width(found.keys + marks) - 2
    return found.keys + _fit_into_blocks([values], room)[0] + marks


def first_screen(result: ResultData) -> str:
    """Make the one short table that ends a run. The rest is left to `show`."""
    listing = export.usual_listing(result)
    has_curves = all(case._curve_name for case in result)
    if has_curves and result._study and leads_with_curves(result._study):
        listing = _at_a_few_times(export.list_series(result))
    varying = [name for name in listing.keys if name in listing.within or result._varies(name)]
    names = _headline(result, listing, len(varying))
    if _row_groups(result) <= (_FIRST_SCREEN_ROWS if export.has_maps(result) else _SHOWN_CASES):
        found = _Table(result, listing, names)
        if varying:
            found.constants += [key for key in found.keys if key.name not in varying]
            found.keys = [key for key in found.keys if key.name in varying]
        shown = _narrowest(found, found.usual_columns(names))
        if listing.within or not shown or len(shown[0].cells) <= _FIRST_SCREEN_ROWS:
            return found.text([shown], is_brief=True)
    return _range_table(result, listing, names)


def what_next(result: ResultData, path: Path) -> str:
    """Say where the result is, and which commands show more of it."""
    more = "`hpcsim show` prints more of it"
    if export.has_curves(result):
        more += " (its curves with --series)"
    if result._study and result._study.scattering:
        more += " (its patterns with --scattering)"
    return f"The result is in {path}. {more}, and `hpcsim plot` draws it."


def html_table(result: ResultData) -> str:
    """Make a notebook's table of the first cases, with their warnings."""
    if not result.cases:
        return html.escape(summary(result))
    first = result._subset(range(len(result))[:_NOTEBOOK_ROWS])
    listing = export.list_cases(first)
    names = [name for group in _usual_groups(first, listing) for name in group]
    found = _Table(first, listing, names)
    shown = found.keys + found.usual_columns(names) + _mark_columns(found.parts)
    heading = _heading(first, listing, found.constants, shown)
    notes = [*_legend(result, shown), *result.warnings()]
    if len(first) < len(result):
        notes.insert(0, f"These are the first {len(first)} of {len(result)} cases.")
    rows = []
    for index, row in enumerate(_cell_rows(shown)):
        tag = "td" if index else "th"
        rows.append("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    before, *after = (f"<p>{html.escape(line)}</p>" for line in [heading, *notes])
    return f'{before}<table style="white-space: nowrap">{body}</table>{"".join(after)}'


def summary(result: ResultData) -> str:
    """Describe a result in one line, for its `repr`."""
    facts = [f"{counted(len(result), 'case')} by {result.method}", f"flow {result.flow}"]
    for name in identity(result.cases[0]) if result.cases else ():
        values = sorted({case[name] for case in result})
        ends = dict.fromkeys(cell(name, values[end]) for end in (0, -1))
        if list(ends) != ["-"]:
            facts.append(f"{name} {' to '.join(ends)}")
    if not result.complete:
        facts.append("UNFINISHED")
    if result.warnings():
        facts.append("see warnings()")
    return f"<Result: {', '.join(facts)}>"
