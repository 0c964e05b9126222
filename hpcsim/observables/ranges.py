"""The range of each field, which takes the place of a row for each of many cases."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hpcsim.errors import counted
from hpcsim.model import Array
from hpcsim.observables import captions, text
from hpcsim.observables.columns import NOT_CONVERGED, UNFINISHED, Column, mark
from hpcsim.observables.listings import Listing
from hpcsim.observables.result import ResultData

_ROUNDING = 1e-13


def _spread(values: Array) -> list[str]:
    found = np.array([np.nanmin(values), np.nanmedian(values), np.nanmax(values)], float)
    found[abs(found) < _ROUNDING * abs(found[np.isfinite(found)]).max(initial=0)] = 0
    return list(map(text.number, found))


def table(result: ResultData, listing: Listing, names: Sequence[str]) -> str:
    """Over all rows of the listing, with the case in which each field is highest."""
    keys = [name for name in listing.keys if name not in listing.within]
    varying = [name for name in keys if result._varies(name)]
    blocks: dict[str, list[list[float] | Array]] = {n: [] for n in names if n in listing.names}
    owners, counts = [], []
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
            place = ", ".join(f"{key} {text.cell(key, case[key])}" for key in varying)
            is_constant = np.nanmin(values) == np.nanmax(values)
            lines.append(
                [name + f" [{unit}]" * bool(unit), *_spread(values), place * (not is_constant)]
            )
            shown.append(Column(name, unit, []))
    constants = [
        Column(name, listing.unit(name), [text.cell(name, result.cases[0][name])])
        for name in keys
        if name not in varying
    ]
    heading = captions.heading(result, listing, constants, shown, is_brief=True)
    extent = f"Over {counted(len(result), 'case')}"
    if "time" in listing.within:
        extent += ", at all times"
    elif captions.has_steps(result):
        extent += ", each at its end (--series has the values along the way)"
    marks = Counter(map(mark, result))
    if faults := [f"{marks[each]:,} {each}" for each in (UNFINISHED, NOT_CONVERGED) if marks[each]]:
        extent += f", with {' and '.join(faults)}"
    return "\n".join([heading, f"{extent}:", text.aligned(lines), *captions.legend(result, shown)])
