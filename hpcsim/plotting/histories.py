"""Figures against time: convergence of the averages, start-up, and single trajectories."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from hpcsim.observables.result import Series
from hpcsim.plotting.data import Data, Entry, Quantity, Unsuited, read
from hpcsim.plotting.style import (
    COLOURS,
    DASHES,
    GREY,
    LABELS,
    MARKERS,
    MOST_PANELS,
    Figures,
    Look,
    Sheet,
    describe,
    key,
)


def _recorded(data: Data, name: str, needs: str) -> list[tuple[Entry, Series]]:
    pairs = [(entry, getattr(entry.case, name)) for entry in data.entries]
    pairs = [(entry, series) for entry, series in pairs if series and len(series["time"])]
    if not pairs:
        raise Unsuited(needs)
    return pairs


def _label(entry: Entry) -> str:
    return describe(entry) + (f" (run {entry.layer.repeat + 1})" if entry.layer.repeat else "")


def _band(axes: Axes, series: Series, quantity: Quantity, **look: Any) -> None:
    time, (values, errors) = series["time"], read(series, quantity)
    look.setdefault("marker", "." if len(time) == 1 else "")
    axes.plot(time, values, linewidth=1.2, **look)
    axes.fill_between(
        time,
        values - errors,
        values + errors,
        color=look["color"],
        alpha=0.25,
        linewidth=0,
        rasterized=len(time) > 2000,
    )


def _steady_line(
    sheet: Sheet, axes: Axes, data: Data, entry: Entry, name: str, colour: str
) -> None:
    for other in data.entries:
        if other.layer.method == "solver" and other.key == entry.key and other.converged:
            axes.axhline(float(read(other.case, name)[0]), color=colour, linestyle=":", linewidth=1)
            sheet.explain(key("solver, steady", linestyle=":", linewidth=1))


def convergence(data: Data) -> Figures:
    sheet = Sheet(data)
    pairs = _recorded(data, "blocks", "a run of the walkers that has finished a time block")
    pairs = sheet.thin(pairs, MOST_PANELS, "cases")
    quantity = "eta" if data.flow.strain.any() else "n3n3_xx"
    dots: Look = {"color": GREY, "marker": ".", "markersize": 3, "linestyle": "none"}
    sheet.explain(key("mean over a block", **dots))
    sheet.explain(key("running mean ± error", color=COLOURS[0], linestyle="-"))
    for axes, (entry, blocks) in zip(sheet.panels(len(pairs), size=(3.5, 2.5)), pairs, strict=True):
        axes.plot(blocks["time"], read(blocks, quantity)[0], **dots)
        if entry.case.running:
            _band(axes, entry.case.running, quantity, color=COLOURS[0])
        if entry.case["burn_in"] > 0:
            sheet.explain(
                axes.axvspan(0, entry.case["burn_in"], color="0.9", zorder=0, label="burn-in")
            )
        _steady_line(sheet, axes, data, entry, quantity, "black")
        axes.set(xlabel=LABELS["time"], ylabel=LABELS[quantity], xlim=(0, None))
        axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_title(_label(entry), size=10)
    return {"convergence": sheet.finish([entry for entry, _ in pairs])}


def startup(data: Data) -> Figures:
    sheet = Sheet(data)
    pairs = _recorded(data, "startup", "`startup` in the card")
    pairs = sheet.thin(pairs, len(COLOURS), "cases")
    quantities = ["eta_total", "n1", "n2", "n3n3_xx", "n3n3_xy", "n3n3_zz"]
    if not data.flow.strain.any():
        quantities.remove("eta_total")
    spans = [series["time"][-1] for _, series in pairs]
    panels = sheet.panels(len(quantities), 3, (3.4, 2.6))
    for index, (entry, series) in enumerate(pairs):
        look: Look = {"color": COLOURS[index]}
        if len(pairs) > 1:
            look |= {"marker": MARKERS[index], "markersize": 3.5}
        sheet.explain(key(_label(entry), linestyle="-", **look))
        for axes, quantity in zip(panels, quantities, strict=True):
            _band(axes, series, quantity, markevery=(0.03 * index, 0.2), **look)
            _steady_line(sheet, axes, data, entry, quantity, COLOURS[index])
            axes.set(xlabel=LABELS["time"], ylabel=LABELS[quantity])
    if max(spans) > 30 * min(spans) > 0:
        for axes in panels:
            axes.set_xscale("log", nonpositive="mask")
    sheet.note("Bands are one standard error.")
    return {"startup": sheet.finish([entry for entry, _ in pairs])}


def trajectories(data: Data) -> Figures:
    sheet = Sheet(data)
    pairs = sheet.thin(_recorded(data, "trajectories", "`trajectories` in the card"), 4, "cases")
    panels = sheet.panels(3 * len(pairs), 3, (3.6, 2.6), width_ratios=[3, 3, 2])
    for row, (entry, series) in enumerate(pairs):
        long_axis, short_axis, sphere = panels[3 * row : 3 * row + 3]
        time, paths = series["time"], series["axes"]
        dense = len(time) > 2000
        for axes, body in ((long_axis, 2), (short_axis, 0)):
            for index, component in enumerate("xyz"):
                look: Look = {"color": COLOURS[index], "linestyle": DASHES[index]}
                axes.plot(time, paths[0, :, body, index], linewidth=1, rasterized=dense, **look)
                sheet.explain(key(f"${component}$ component", **look))
            axes.set(xlabel=LABELS["time"], ylabel=f"$n^{body + 1}$", ylim=(-1.08, 1.08))
        long_axis.set_title(_label(entry), size=10, loc="left")

        for index, path in enumerate(sheet.thin(list(paths), 4, "realizations")):
            x, y, _ = path[:, 2].T
            # Chords between distant samples would be paths that the particle never took.
            resolved = (np.linalg.norm(np.diff(path[:, 2], axis=0), axis=1) < 0.5).all()
            style = "-" if resolved and len(time) > 1 else "."
            sphere.plot(x, y, style, color=COLOURS[-1 - index], lw=0.6, ms=1.5, rasterized=dense)
        sphere.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linewidth=0.6))
        sphere.set(xlabel="$n^3_x$", ylabel="$n^3_y$", xlim=(-1.08, 1.08), ylim=(-1.08, 1.08))
        sphere.set_aspect("equal")
    sheet.note("Against time: the first realization. In the circle: one colour for each.")
    return {"trajectories": sheet.finish([entry for entry, _ in pairs])}
