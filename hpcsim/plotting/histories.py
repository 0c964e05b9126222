"""Figures with a whole curve for each case, which for the walkers has a band for its error.

`Traces` draws such curves into a panel. The kinds of figure that follow it show the ensemble
against time in a start-up or a protocol, and the loops of an oscillation. The last two are for
the walkers alone: the convergence of their averages, and single trajectories.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from hpcsim.model import Array
from hpcsim.observables.case_result import Series
from hpcsim.observables.fields import find
from hpcsim.plotting.curves import (
    UNCONVERGED,
    WALKERS_ERROR,
    break_at_wraps,
    fit_ordinate,
    is_noisy,
    note_noise,
    viscosities,
)
from hpcsim.plotting.data import (
    Data,
    Entry,
    Quantity,
    Unsuited,
    absence,
    group,
    label,
    plain,
    sources,
    symbol,
)
from hpcsim.plotting.style import (
    ALARM,
    COLOURS,
    DASHES,
    GREY,
    Drawn,
    Look,
    Palette,
    Sheet,
    captions,
    fit_scale,
    key,
    names,
)

_DENSE = 2000  # points, beyond which a vector file would grow slow to open


def _band(axes: Axes, x: Array, values: Array, errors: Array, colour: str) -> None:
    """Shade one error to either side of a curve."""
    look: Look = {"color": colour, "alpha": 0.25, "linewidth": 0, "rasterized": len(x) > _DENSE}
    axes.fill_between(x, values - errors, values + errors, **look)


def _rate_time(entry: Entry, series: Series) -> Array:
    """Return a curve's times in units of 1/γ̇, however the card had them."""
    if "time_seconds" in series:
        return series["time_seconds"] * abs(entry.asked.rate or 1)
    return series["time"]


def _clock(curves: Mapping[Entry, Series]) -> tuple[dict[Entry, Array], str]:
    """Return the curves' times and the label of that axis: in seconds, if all are known so."""
    if all("time_seconds" in series for series in curves.values()):
        seconds = {entry: series["time_seconds"] for entry, series in curves.items()}
        return seconds, label("time_seconds")
    text = r"time $\omega t$" if all("strain" in entry.case for entry in curves) else label("time")
    return {entry: _rate_time(entry, series) for entry, series in curves.items()}, text


class Traces:
    """Draws a curve for each case, with each case alike in all panels.

    The cases beyond the palette's colours are drawn in grey, behind the others.
    """

    def __init__(self, sheet: Sheet, data: Data, entries: Sequence[Entry]) -> None:
        self._sheet = sheet
        self._palette = palette = Palette(sheet, data, entries)
        self.coloured = palette.entries
        chosen = set(self.coloured)
        self._behind = [entry for entry in entries if entry not in chosen]
        self.entries = self.coloured + self._behind
        if self._behind:
            sheet.note(f"{len(chosen)} cases are in colour, and {len(self._behind)} grey.")
        layers = sorted(
            group(self.coloured, lambda entry: entry.layer), key=lambda each: each.repeat
        )
        self._dashes = {layer: DASHES[index % len(DASHES)] for index, layer in enumerate(layers)}
        self._marked = palette.count > 1
        palette.explain(linestyle="-", markersize=3.5 if self._marked else 0)
        if len(layers) > 1:
            for layer in layers:
                sheet.explain(key(plain(str(layer)), linestyle=self._dashes[layer]))

    def colour(self, entry: Entry) -> str:
        return self._palette.look(entry)["color"]

    def label(self, quantity: Quantity) -> str:
        """Return a quantity's axis label, with ω in place of γ̇ if every case oscillates."""
        oscillating = all("strain" in entry.case for entry in self.entries)
        return label(quantity).replace(r"\dot\gamma", r"\omega") if oscillating else label(quantity)

    def lines(
        self,
        axes: Axes,
        curves: Mapping[Entry, Sequence[Array]],
        error: str = WALKERS_ERROR,
        **extra: Any,
    ) -> None:
        """Draw a line for each entry, with a band for the walkers.

        `curves` hold x and y, and the error of y if it has one. `error` says in the footnote
        what that is.
        """
        if behind := [np.column_stack(curves[entry][:2]) for entry in self._behind]:
            look: Look = {"colors": "0.8", "linewidths": 0.5, "zorder": 1, "rasterized": True}
            axes.add_collection(LineCollection(behind, **look))
        for index, entry in enumerate(self.coloured):
            x, y, *errors = curves[entry]
            look = self._palette.look(entry) | {"linestyle": self._dashes[entry.layer]}
            look |= {"markersize": 3.5 if self._marked or len(x) == 1 else 0, "linewidth": 1.2}
            # Each curve's five markers are shifted, so that curves which coincide all show.
            places = (np.linspace(0, 1, 5, False) + 0.029 * index) % 1 * len(x)
            look["markevery"] = places.astype(int).tolist()
            axes.plot(x, y, rasterized=len(x) > _DENSE, **(look | extra))
            if errors and entry.layer.has_noise:
                _band(axes, x, y, errors[0], look["color"])
                self._sheet.note(f"Bands are {error}.")
            if not entry.converged:
                self.cross_out(axes, x, y)

    def cross_out(self, axes: Axes, x: Array, y: Array) -> None:
        """Mark a curve as not converged."""
        axes.plot(x, y, markevery=max(1, len(x) // 8), **UNCONVERGED)
        self._sheet.explain(key("solver, not converged", **UNCONVERGED))

    def draw(
        self,
        axes: Axes,
        quantity: Quantity,
        curves: Mapping[Entry, Series],
        abscissae: Mapping[Entry, Array],
    ) -> None:
        """Draw one quantity of the entries' curves into a panel, and scale and label its y axis."""
        pairs = {entry: entry.read(quantity, curves[entry]) for entry in self.entries}
        self.lines(axes, {e: break_at_wraps(quantity, abscissae[e], *pairs[e]) for e in pairs})
        fit_ordinate(axes, quantity, list(pairs.values()), whole=False)
        axes.set_ylabel(self.label(quantity))
        self.qualify(axes, quantity, curves)

    def qualify(self, axes: Axes, quantity: Quantity, curves: Mapping[Entry, Series]) -> None:
        """Say what the quantity is, and whether a curve is noise nearly all along."""
        self._sheet.define(quantity, self.entries)
        noisy = sum(
            is_noisy(entry, quantity, curves[entry]).mean() > 0.9 for entry in self.coloured
        )
        if noisy:
            share = f" in {noisy} of {len(self.coloured)}" if len(self.coloured) > 1 else ""
            axes.set_title(f"mostly noise{share}", size=8, color=ALARM, loc="right")
            note_noise(self._sheet)


Recorded = Mapping[Entry, Series]

_MOST_COMPONENTS = 3


def _steady_line(
    sheet: Sheet, axes: Axes, data: Data, entry: Entry, quantity: Quantity, colour: str
) -> list[Entry]:
    """Draw the solver's steady value for the same case as a level line, if there is one.

    Returns the entries that were drawn.
    """
    # A viscosity in Pa s, or an angle, depends on more than the dimensionless case.
    exact = quantity.startswith(("suspension_", "particle_")) or find(quantity).is_viewed
    solved = [
        other
        for other in data.steady
        if not other.layer.has_noise
        and other.converged
        and other.key == entry.key
        and not (exact and other.identity("label") != entry.identity("label"))
    ]
    for other in solved:
        axes.axhline(other.read(quantity)[0], color=colour, linestyle=":", linewidth=1)
        sheet.explain(key("solver, steady", linestyle=":", linewidth=1))
    return solved


def _in_pascals(sheet: Sheet, curves: Recorded, quantities: Sequence[Quantity]) -> list[Quantity]:
    """Replace the intrinsic stresses by those in Pa, if that leaves out no result."""
    lacking = [entry for entry in curves if not entry.has("suspension_n1")]
    if not lacking:
        return [
            "suspension_viscosity" if name == "eta_total" else f"particle_{name}"
            for name in quantities
        ]
    if len(lacking) < len(curves):
        sheet.note(absence("suspension_n1", names(sources(lacking))))
        sheet.note("So all stresses are intrinsic.")
    return list(quantities)


def _stresses(curves: Recorded) -> list[Quantity]:
    """Choose the shear stress that the flow drives hardest, and the normal stress differences."""
    gradients = np.concatenate([series["gradient"] for series in curves.values()])
    strain = abs(gradients + gradients.swapaxes(1, 2)).sum(axis=0)
    drives = {"xy": strain[0, 1], "xz": strain[0, 2], "yz": strain[1, 2]}
    hardest = max(drives, key=lambda name: drives[name])
    if not drives[hardest]:
        return ["n1", "n2"]
    return [f"stress_{hardest}", "n1", "n2"]


def _alignment(curves: Recorded) -> list[Quantity]:
    optical = [n for n in ("transmission", "birefringence") if any(e.has(n) for e in curves)]
    return ["order_parameter", "alignment_angle", optical[0] if optical else "anisotropy"]


def _flow(entry: Entry, series: Series, time: Array, in_seconds: bool) -> tuple[Array, Array]:
    """Return the times and gradients of an entry's flow, with every jump.

    The curve's own samples would show a jump as a ramp.
    """
    rate = abs(entry.asked.rate or 1) if in_seconds else 1
    if history := entry.asked.history:
        edges, first, last = history.smooth_spans(np.array([0, history.end]))
        gradients = np.stack([first, last], axis=1).reshape(-1, 3, 3)
        return time[0] + np.repeat(edges, 2)[1:-1] / rate, rate * gradients
    return time, rate * series["gradient"]


def _flow_measures(gradients: Sequence[Array]) -> dict[str, list[Array]]:
    """Choose what shows the flow: the gradient's components, or the strain rate and vorticity.

    The components serve if few of them are used. Each name has an array for each of the
    `gradients`.
    """
    used = np.any([gradient.any(axis=0) for gradient in gradients], axis=0)
    # The trace is zero, so the last of the diagonal follows from the others.
    for last in np.flatnonzero(used.diagonal())[-1:]:
        used[last, last] = False
    if used.sum() <= _MOST_COMPONENTS:
        return {
            rf"$\partial u_{'xyz'[i]}/\partial {'xyz'[j]}$": [each[:, i, j] for each in gradients]
            for i, j in np.argwhere(used).tolist() or [[0, 1]]
        }
    return {
        name: [np.linalg.norm(g + sign * g.swapaxes(1, 2), axis=(1, 2)) / 2**0.5 for g in gradients]
        for name, sign in (("strain rate", 1), ("vorticity", -1))
    }


def _draw_protocol(
    sheet: Sheet, axes: Axes, traces: Traces, curves: Recorded, times: Mapping[Entry, Array]
) -> None:
    """Draw the flow against time."""
    in_seconds = all("time_seconds" in series for series in curves.values())
    flows = {
        entry: _flow(entry, curves[entry], times[entry], in_seconds) for entry in traces.entries
    }
    measures = _flow_measures([gradient for _, gradient in flows.values()])
    for dashes, (name, values) in zip(DASHES, measures.items(), strict=False):
        lines = {entry: (flows[entry][0], each) for entry, each in zip(flows, values, strict=True)}
        traces.lines(axes, lines, linestyle=dashes, marker="")
        if len(measures) > 1:
            sheet.explain(key(name, linestyle=dashes))
    every = [each for values in measures.values() for each in values]
    peaks = [abs(each).max() for each in next(iter(measures.values()))]
    fit_scale(axes, "y", np.concatenate(every), peaks)
    name = "flow" if len(measures) > 1 else next(iter(measures))
    axes.set_ylabel(name + (" (1/s)" if in_seconds else ""))


def against_time(
    sheet: Sheet, data: Data, curves: Recorded, columns: Sequence[Sequence[Quantity]]
) -> Figure:
    """Draw columns of quantities against time, each under the protocol if there is one."""
    traces = Traces(sheet, data, list(curves))
    times, time_label = _clock(curves)
    columns = [[name for name in each if any(e.has(name) for e in curves)] for each in columns]
    columns = [each for each in columns if each]
    depth = max(map(len, columns))
    cells: list[Quantity | None] = [
        each[row] if row < len(each) else None for row in range(depth) for each in columns
    ]
    heights, has_protocol = [3] * depth, any(entry.asked.protocol for entry in curves)
    if sheet.given:
        cells = [cell for cell in cells if cell]
        if has_protocol and sheet.room() > 1:
            cells.insert(0, "protocol")
        cells = cells[: sheet.room()]
    elif has_protocol:
        cells, heights = ["protocol"] * len(columns) + cells, [2, *heights]
    size = (3.5 if len(columns) > 2 else 4.6, 1.9 if len(heights) > 1 else 3)
    panels = sheet.panels(len(cells), len(columns), size, sharex=True, height_ratios=heights)
    shown = list(traces.entries)
    without_curves = data.only(entry for entry in data.entries if entry not in curves)
    for index, (axes, cell) in enumerate(zip(panels, cells, strict=True)):
        if cell is None:
            axes.set_visible(False)
            panels[index - len(columns)].tick_params(labelbottom=True)
            panels[index - len(columns)].set_xlabel(time_label)
            continue
        sheet.claim(axes, time_label)
        if cell == "protocol":
            _draw_protocol(sheet, axes, traces, curves, times)
        else:
            for entry in traces.coloured:
                shown += _steady_line(
                    sheet, axes, without_curves, entry, cell, traces.colour(entry)
                )
            traces.draw(axes, cell, curves, times)
        if axes.get_xscale() == "linear":
            axes.ticklabel_format(axis="x", scilimits=(-2, 5), useMathText=True)
        if sheet.given or index >= len(cells) - len(columns):
            axes.set_xlabel(time_label)
    spans = [time[-1] for time in times.values()]
    if max(spans) > 30 * min(spans) > 0 and not any(time[0] for time in times.values()):
        for axes in panels:
            axes.set_xscale("log", nonpositive="mask")
    return sheet.finish(list(dict.fromkeys(shown)))


def startup(data: Data) -> Drawn:
    """Draw the stresses, the alignment and ⟨nn⟩ from the start of a steady flow."""
    sheet = Sheet(data)
    curves = sheet.recorded(data.entries, "startup", "`startup` in the card")
    stresses = ["eta_total", "n1", "n2"] if data.flow.strain.any() else ["n1", "n2"]
    moments = ["axis_xx", "axis_xy", "axis_zz"]
    columns = [_in_pascals(sheet, curves, stresses), _alignment(curves), moments]
    yield "startup", against_time(sheet, data, curves, columns)


def transient(data: Data) -> Drawn:
    """Draw the stresses and the alignment along a protocol."""
    sheet = Sheet(data)
    # A settled cycle shares no clock with steps or a table.
    curves = sheet.recorded(
        data.changing or data.oscillating, "transient", "`protocol` in the card"
    )
    _note_linear(sheet, curves)
    columns = [_in_pascals(sheet, curves, _stresses(curves)), _alignment(curves)]
    yield "transient", against_time(sheet, data, curves, columns)


def _note_linear(sheet: Sheet, curves: Recorded) -> None:
    if any(entry.case.get("strain") == 0 for entry in curves):
        sheet.note("The linear limit is drawn per unit of strain.")


def lissajous(data: Data) -> Drawn:
    """Draw an oscillation's stress against strain and against rate, and N₁ against strain."""
    sheet = Sheet(data)
    curves = sheet.recorded(data.oscillating, "transient", "`protocol.oscillation` in the card")
    traces = Traces(sheet, data, list(curves))
    stress, normal = _in_pascals(sheet, curves, _stresses(curves)[:2])
    waves = {"strain": np.sin, "rate": np.cos}
    places = [("strain", stress), ("rate", stress)]
    if any(entry.case["strain"] for entry in curves):
        places.append(("strain", normal))
    places = places[: sheet.room()]
    amplitudes = {entry: entry.case["strain"] or 1.0 for entry in traces.entries}
    peaks = {e: np.nanmax(abs(e.read(stress, curves[e])[0]), initial=0) for e in traces.entries}
    if not all(peaks.values()):
        raise Unsuited("a `flow` with strain, and a finished cycle in every case")
    # Loops of very different sizes can be compared only in their shapes.
    scaled = any(max(each.values()) > 10 * min(each.values()) for each in (amplitudes, peaks))
    if scaled:
        sheet.note("Each loop is scaled by its amplitude and by the peak of its stress.")
    else:
        _note_linear(sheet, curves)
    for axes, (wave, quantity) in zip(sheet.panels(len(places)), places, strict=True):
        loops = {}
        for entry, amplitude in amplitudes.items():
            x = waves[wave](_rate_time(entry, curves[entry])) * (1 if scaled else amplitude)
            loops[entry] = x, *entry.read(quantity, curves[entry]) / (peaks[entry] if scaled else 1)
        traces.lines(axes, loops)
        traces.qualify(axes, quantity, curves)
        name = r"strain $\gamma$" if wave == "strain" else r"rate $\dot\gamma\,/\,\omega$"
        y_label = traces.label(quantity)
        if scaled:
            name += r"$\gamma_0$" if wave == "rate" else r"$\,/\,\gamma_0$"
            y_label = symbol(f"suspension_{quantity.removeprefix('particle_')}") + " / peak stress"
        axes.set(xlabel=name, ylabel=y_label)
    yield "lissajous", sheet.finish(traces.entries)


_REACH = (-1.08, 1.08)


def convergence(data: Data) -> Drawn:
    """Draw the walkers' block means and running mean against time, with a panel for each case."""
    sheet = Sheet(data)
    curves = sheet.recorded(
        data.entries, "blocks", "a run of the walkers that has finished a time block"
    )
    entries = sheet.thin(list(curves), sheet.room(), "cases")
    quantity = viscosities(entries)[0] if data.flow.strain.any() else "axis_xx"
    dots: Look = {"color": GREY, "marker": ".", "markersize": 3, "linestyle": "none"}
    sheet.explain(key("mean over a block", **dots))
    sheet.explain(key("running mean ± error", color="black", linestyle="-"))
    sheet.define(quantity, entries)
    palette, shown = Palette(sheet, data, entries, ["rate"]), list(entries)
    panels = sheet.panels(len(entries), size=(3.5, 2.5))
    for axes, entry, title in zip(panels, entries, captions(sheet, entries), strict=True):
        axes.plot(_rate_time(entry, curves[entry]), entry.read(quantity, curves[entry])[0], **dots)
        if running := entry.case.running:
            time, (values, errors) = _rate_time(entry, running), entry.read(quantity, running)
            colour = palette.look(entry)["color"]
            axes.plot(time, values, ".-" if len(time) == 1 else "-", color=colour, linewidth=1.2)
            _band(axes, time, values, errors, colour)
        if entry.case["burn_in"] > 0:
            sheet.explain(
                axes.axvspan(0, entry.case["burn_in"], color="0.9", zorder=0, label="burn-in")
            )
        shown += _steady_line(sheet, axes, data, entry, quantity, "black")
        axes.set(xlabel=label("time"), ylabel=label(quantity), xlim=(0, None))
        axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
        axes.ticklabel_format(axis="y", useOffset=False)
        if is_noisy(entry, quantity):
            axes.set_title(plain(f"{title}\nmostly noise".strip()), size=10, color=ALARM)
            note_noise(sheet)
        else:
            axes.set_title(plain(title), size=10)
    yield "convergence", sheet.finish(list(dict.fromkeys(shown)))


def _body_axes(entry: Entry) -> list[tuple[int, str]]:
    """List the index and name of each axis worth drawing, the particle's own first.

    Any other axis of a rod or a disk is arbitrary.
    """
    lam, kappa = entry.asked.lam, entry.asked.kappa
    if kappa == lam > 1:
        return [(0, "normal")]
    if kappa > 1:
        return [(2, "long axis"), (0, "short axis")]
    return [(2, "long axis")]


def _draw_on_sphere(sheet: Sheet, axes: Axes, paths: Array, body: int) -> None:
    """Draw the paths of one axis on the unit sphere, seen along z."""
    for index, path in enumerate(sheet.thin(list(paths[:, :, body]), 4, "realizations")):
        # Chords between distant samples would be paths that the particle never took.
        resolved = len(path) > 1 and (np.linalg.norm(np.diff(path, axis=0), axis=1) < 0.5).all()
        look: Look = {"color": COLOURS[-1 - index], "rasterized": len(path) > _DENSE}
        axes.plot(path[:, 0], path[:, 1], "-" if resolved else ".", lw=0.6, ms=1.5, **look)
    axes.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linewidth=0.6))
    axes.set(xlabel=f"$n^{body + 1}_x$", ylabel=f"$n^{body + 1}_y$", xlim=_REACH, ylim=_REACH)
    axes.set_aspect("equal")


def trajectories(data: Data) -> Drawn:
    """Draw the axes of single walkers, against time and on the unit sphere."""
    sheet = Sheet(data)
    curves = sheet.recorded(data.entries, "trajectories", "`trajectories` in the card")
    entries = sheet.thin(list(curves), 1 if sheet.given else 4, "cases")
    times, time_label = _clock({entry: curves[entry] for entry in entries})
    # A panel of width 3 for each axis against time, and then one of width 2 for the sphere.
    widths = ([3] * max(len(_body_axes(entry)) for entry in entries) + [2])[: sheet.room()]
    panels = iter(
        sheet.panels(len(widths) * len(entries), len(widths), (3.6, 2.6), width_ratios=widths)
    )
    for entry, title in zip(entries, captions(sheet, entries), strict=True):
        time, paths, bodies = times[entry], curves[entry]["axes"], _body_axes(entry)
        for column, width in enumerate(widths):
            axes = next(panels)
            if width == 2:
                _draw_on_sphere(sheet, axes, paths, bodies[0][0])
                sheet.note("In the circle: one colour for each realization.")
            elif column >= len(bodies):
                axes.set_visible(False)
            else:
                body, name = bodies[column]
                for index, component in enumerate("xyz"):
                    look: Look = {"color": COLOURS[index], "linestyle": DASHES[index], "lw": 1}
                    axes.plot(time, paths[0, :, body, index], rasterized=len(time) > _DENSE, **look)
                    sheet.explain(key(f"${component}$ component", **look))
                axes.set(xlabel=time_label, ylabel=f"{name} $n^{body + 1}$", ylim=_REACH)
                axes.set_title(plain(title) if column == 0 else "", size=10, loc="left")
                sheet.note("Against time: the first realization.")
    yield "trajectories", sheet.finish(entries)
