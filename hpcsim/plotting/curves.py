"""One quantity against one parameter: walkers as points with error bars, the solver as lines."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hpcsim.physics import Array
from hpcsim.plotting.data import Entry, Layer, Quantity, columns, group
from hpcsim.plotting.style import (
    ALARM,
    COLOURS,
    DASHES,
    MARKERS,
    Look,
    Sheet,
    describe,
    key,
    label_log_axis,
)

UNCONVERGED: Look = {"marker": "x", "color": ALARM, "linestyle": "none", "zorder": 5}


class Curves:
    """Gives each value of the parameters `names` one colour and marker in all panels."""

    def __init__(self, sheet: Sheet, entries: Sequence[Entry], names: Sequence[str]) -> None:
        self._sheet, self._names = sheet, names
        families = group(entries, self._family)
        kept = sheet.thin(sorted(families), len(COLOURS), "series")
        self._index = {family: index for index, family in enumerate(kept)}
        self.entries = [entry for entry in entries if self._family(entry) in self._index]
        layers = list(group(self.entries, lambda entry: entry.layer))
        points = any(layer.method == "walkers" for layer in layers)
        for family, index in self._index.items():
            look = (
                {"marker": MARKERS[index], "fillstyle": "none"}
                if points
                else {"linestyle": "-", "marker": MARKERS[index], "markersize": 3}
            )
            sheet.explain(key(describe(families[family][0], names), color=COLOURS[index], **look))
        if len(layers) > 1:
            for layer in layers:
                sheet.explain(key(str(layer), **_look(layer)))
        self._marked_lines = not points

    def _family(self, entry: Entry) -> tuple[float, ...]:
        return tuple(entry.case[name] for name in self._names)

    def draw(self, axes: Axes, entries: Sequence[Entry], x: str, quantity: Quantity) -> None:
        series = group(entries, lambda entry: (self._family(entry), entry.layer))
        for (family, layer), members in series.items():
            index = self._index[family]
            members.sort(key=lambda entry: entry.case[x])
            look = _look(layer) | {"color": COLOURS[index], "marker": MARKERS[index]}
            if layer.method == "solver":
                # A line alone would hide a value that has no converged neighbour.
                look["markersize"] = 3 if self._marked_lines else 1.5
            draw_values(self._sheet, axes, columns(members, x)[0], members, quantity, look)


def _look(layer: Layer) -> Look:
    if layer.method == "solver":
        return {"linestyle": DASHES[layer.repeat % len(DASHES)], "linewidth": 1.2}
    fill = ("none", "full", "left", "right", "top", "bottom")[layer.repeat % 6]
    size = 3.5 if fill == "full" else 6
    return {"linestyle": "none", "marker": "o", "fillstyle": fill, "markersize": size}


def draw_values(
    sheet: Sheet,
    axes: Axes,
    x: Array,
    entries: Sequence[Entry],
    quantity: Quantity,
    look: Look,
) -> None:
    """Values of one layer. Those that did not converge are crosses, and break the line."""
    values, errors = columns(entries, quantity)
    converged = np.array([entry.converged for entry in entries])
    walkers = entries[0].layer.method == "walkers"
    bars = errors if walkers and np.isfinite(errors).any() else None
    axes.errorbar(x, np.where(converged, values, np.nan), bars, elinewidth=1, capsize=2, **look)
    if bars is not None:
        sheet.note("Bars are one standard error.")
    if walkers and (np.isfinite(values) & np.isnan(errors)).any():
        sheet.note("Points without a bar have no error estimate.")
    if not converged.all():
        axes.plot(x[~converged], values[~converged], **UNCONVERGED)
        sheet.explain(key("solver, not converged", **UNCONVERGED))


def is_geometric(values: Sequence[float]) -> bool:
    """Whether a logarithmic axis would spread these sorted values better than a linear one."""
    if values[-1] > 30 * values[0]:
        return True
    if len(values) < 3 or values[-1] <= 10 * values[0]:
        return False
    linear, logarithmic = np.diff(values), np.diff(np.log(values))
    return bool(logarithmic.max() / logarithmic.sum() < linear.max() / linear.sum())


def use_log_scale(axes: Axes, which: str) -> None:
    """Make the axis "x" or "y" logarithmic, once everything is drawn."""
    axes.set(**{f"{which}scale": "log"})
    label_log_axis(axes.xaxis if which == "x" else axes.yaxis)
