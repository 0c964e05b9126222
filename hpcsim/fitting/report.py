"""A fit as text, as JSON and as rows."""

import json
import math
import textwrap
from dataclasses import asdict
from itertools import combinations

import numpy as np

from hpcsim.card.numbers import Number
from hpcsim.fitting.outcome import FittedSize, Outcome, Parameter
from hpcsim.fitting.size_distributions import typed_centre
from hpcsim.observables.field_table import unit_of
from hpcsim.observables.text import aligned, number, with_error

_WIDTH = 100
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _signed(value: float, digits: int = 2) -> str:
    return "+" * (value > 0) + number(value, digits)


def _cells(name: str, typed: Number, parameter: Parameter) -> list[str]:
    """A parameter's cells, in the unit typed. A flagged value gets no error to be quoted with."""
    value, low, high = (
        (v - typed.offset) / typed.scale for v in (parameter.value, *parameter.interval)
    )
    error, unit = parameter.error / typed.scale, typed.typed_unit
    shifts = [f"{_signed(each / typed.scale)} {unit}".strip() for each in parameter.shifts.values()]
    if parameter.flag:
        return [name, f"({number(value, 3)} {unit}".strip() + ")", parameter.flag.upper(), *shifts]
    digits = min(
        5, 2 + max(0, math.floor(math.log10(abs(value) or 1)) - math.floor(math.log10(error)))
    )
    ends = ["a bound" if math.isnan(end) else number(end, digits) for end in (low, high)]
    return [name, f"{with_error(value, error)} {unit}".strip(), " to ".join(ends), *shifts]


def parameter_rows(fit: Outcome) -> list[list[str]]:
    keys = fit._problem.model.keys
    return [_cells(each.key, each.number, fit.parameters[each.key]) for each in keys]


def weighting(key: str, size: FittedSize) -> str:
    power = str(size.power).translate(_SUPERSCRIPTS) if size.power > 1 else ""
    return f"weighted by {key.rpartition('.')[2]}{power}"


def _constant_rows(fit: Outcome) -> list[list[str]]:
    """The scales and offsets that were free."""
    rows = {}
    for each in fit.data:
        if each.scale_error:
            rows[f"scale of {each.name}"] = with_error(each.scale, each.scale_error)
        if each.offset_error:
            unit = unit_of(each.field) if each.scale == each.power == 1 else ""
            amount = f"{with_error(each.offset, each.offset_error)} {unit}".strip()
            rows[f"offset of {each.field} in {each.name}"] = amount
    return [list(row) for row in rows.items()]


def _table(fit: Outcome) -> str:
    others = fit.alternatives.values()
    rows = [["key", "value", "95 % interval", *(each.label for each in others)]]
    rows += parameter_rows(fit)
    for key, size in fit.sizes.items():
        if size.power:
            name = f"mean {key.rpartition('.')[2]} {weighting(key, size)}"
            rows.append(
                _cells(name, typed_centre(fit._problem.model.root, key), size.weighted_mean)
            )
    rows += _constant_rows(fit)
    if others:
        rows.append(["change in χ²", "", "", *(f"{o.chi_squared_change:+z.1f}" for o in others)])
    return aligned([row + [""] * (len(rows[0]) - len(row)) for row in rows], str.ljust)


def text(fit: Outcome) -> str:
    lines = [_table(fit)]
    if fit.complete:
        lines.append(
            f"\nreduced χ² = {number(fit.reduced_chi_squared, 3)}, with {fit.degrees_of_freedom} "
            f"degrees of freedom in {sum((~series.left_out).sum() for series in fit.data)} points"
        )
        for (i, first), (j, second) in combinations(enumerate(fit.parameters), 2):
            lines.append(f"correlation of {first} and {second}: {fit.correlations[i, j]:+.3f}")
    for key, size in fit.sizes.items():
        best = f" The data determine its mean {weighting(key, size)} best."
        is_shown = bool(size.power) and not size.weighted_mean.flag
        lines.append(f"{key} is {size.family} by {size.by}.{best * is_shown}")
    remarks = [f"note: {note}" for note in fit.notes] + [f"warning: {w}" for w in fit.warnings]
    wrapped = [
        textwrap.fill(
            remark, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        for remark in remarks
    ]
    return "\n".join([*lines, *([""] if remarks else []), *wrapped])


def as_json(fit: Outcome) -> str:
    names = [*fit.parameters]
    plain = ("reduced_chi_squared", "degrees_of_freedom", "complete", "warnings", "notes")
    content = {
        "parameters": {key: asdict(each) for key, each in fit.parameters.items()},
        "correlations": {
            key: dict(zip(names, row, strict=True))
            for key, row in zip(names, fit.correlations, strict=True)
        },
        **{name: getattr(fit, name) for name in plain},
        "data": [asdict(series) for series in fit.data],
        "warning_kinds": fit.warning_kinds,
        "alternatives": {name: asdict(each) for name, each in fit.alternatives.items()},
        "sizes": {key: asdict(each) for key, each in fit.sizes.items()},
    }
    # Reading it back turns NaN and infinity, which JSON lacks, into null.
    loose = json.dumps(content, default=np.ndarray.tolist)
    return json.dumps(json.loads(loose, parse_constant=lambda _: None))


def rows_as_csv(fit: Outcome) -> str:
    """Data sets go by number, so that no text of the user's can pass for a formula."""
    names = [data.name for data in fit._problem.data]
    lines = ["data_set,axis,x,field,unit,measured,error,fitted,residual,left_out"]
    for each in fit.data:
        start = [names.index(each.name), each.axis]
        columns = np.column_stack([each.x, each.measured, each.error, each.fitted, each.residuals])
        for (x, *values), left_out in zip(columns.tolist(), each.left_out, strict=True):
            cells = [*start, x, each.field, unit_of(each.field), *values, int(left_out)]
            lines.append(",".join(map(str, cells)))
    return "\n".join(lines) + "\n"
