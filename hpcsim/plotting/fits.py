"""The figure of a fit: the measurements with their fitted curves, and the residuals under them.

A scattering pattern has three images instead: the data, the model and the residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hpcsim.model import Array, units
from hpcsim.plotting import data
from hpcsim.plotting.style import ALARM, COLOURS, DASHES, GREY, MARKERS, Look, Sheet, fit_scale, key

Curve = tuple[Array, Array] | None

_MOST_COLUMNS = 4
_MOST_PATTERNS = 6
_MOST_RINGS = 7  # that are drawn as curves. More make an image.
_RASTER = 400  # points along each side of an image
_PER_NM = 1e9
_MOST_ERROR_BARS = 200
_MODULI = ("storage_modulus", "loss_modulus")
_LEFT_OUT: Look = {"color": ALARM, "marker": "x", "linestyle": "none"}


@dataclass(frozen=True, eq=False)
class SizePanel:
    """A fitted size distribution."""

    label: str  # of the size, with its unit
    title: str
    sizes: Array
    densities: dict[str, Array]  # by how they are weighted


def fit_figure(
    series: Sequence[Any],
    curves: Sequence[Curve],
    sizes: Sequence[SizePanel],
    summary: Sequence[str],
    alarm: str,
    bare: bool,
) -> Figure:
    """Draw each measured series with its fitted curve, and any fitted size distributions.

    Each of the `series` is a `FittedSeries`. Without a curve, its fitted rows are joined. Each
    quantity has a column, with its residuals at the bottom. A decay has a second, logarithmic
    panel between the two.
    """
    groups: dict[tuple[str, str], list[int]] = {}
    patterns = [
        pattern for each in series if each.azimuth is not None for pattern in _by_rate(each)
    ]
    for index, each in enumerate(series):
        if each.azimuth is not None:
            continue
        kind = "moduli" if each.field in _MODULI else each.field
        groups.setdefault((each.axis, kind), []).append(index)
    sheet = Sheet(bare=bare)
    shown = sheet.thin(list(groups.values()), _MOST_COLUMNS, "quantities")
    sizes = sheet.thin(sizes, _MOST_COLUMNS // 2, "size distributions")
    has_decay = [all(_is_decay(series[index]) for index in members) for members in shown]
    heights = (2.3, 2.3, 1.1) if any(has_decay) else (3, 1.1)  # of the rows, in inches
    patterns = sheet.thin(patterns, _MOST_PATTERNS, "patterns")
    width = 4.6
    if has_images := any(len(np.unique(each.x)) > _MOST_RINGS for each in patterns):
        heights, width = (2.4, 2.4, 2.4), 3.6
    count = len(shown) + len(patterns) + len(sizes)
    panels = sheet.panels(
        len(heights) * count,
        count,
        (width, sum(heights) / len(heights)),
        sharex="col",
        gridspec_kw={"height_ratios": heights},
    )
    columns = [panels[place::count] for place in range(count)]
    curves_drawn = list(dict.fromkeys(_name(each, series) for each in series))
    for members, is_decay, (*upper, bottom) in zip(shown, has_decay, columns, strict=False):
        top = upper[0] if is_decay else _merged(upper)
        for index in members:
            name = _name(series[index], series)
            order = curves_drawn.index(name)
            look: Look = {
                "color": COLOURS[order % len(COLOURS)],
                "marker": MARKERS[order % len(MARKERS)],
            }
            _draw(top, series[index], curves[index], look)
            _draw_residuals(bottom, series[index], look)
            if is_decay:
                _draw(upper[1], series[index], curves[index], look, series[index].offset)
            sheet.explain(key(name, markerfacecolor="none", **look))
        _finish_axes(top, bottom, [series[index] for index in members], is_decay)
        if is_decay:
            _finish_decay(upper[1], [series[index] for index in members])
    radii: list[float] = []
    for pattern, column in zip(patterns, columns[len(shown) :], strict=False):
        if len(np.unique(pattern.x)) > _MOST_RINGS:
            _draw_images(column, pattern)
            sheet.note("Pixels that were not fitted are grey.")
        else:
            _draw_rings(sheet, _merged(column[:-1]), column[-1], pattern, radii)
        title = data.plain(data.shortened(pattern.name))
        if np.isfinite(rate := pattern.shear_rate[0]):
            title += f", {data.number(rate)} 1/s"
        column[0].set_title(title, size=10)
    for size, column in zip(sizes, columns[count - len(sizes) :], strict=True):
        if has_images:  # a panel of their height would be too tall
            column.pop().remove()
        _draw_size(_merged(column), size)
    if shown:
        sheet.explain(key("fit", linestyle="-"))
    if any(each.left_out.any() for each in series if each.azimuth is None):
        sheet.explain(key("left out", **_LEFT_OUT))
    sheet.note(";  ".join(summary) + ".")
    return sheet.finish(alarm=alarm)


def _take(pattern: Any, rows: np.ndarray) -> Any:
    """Return a `FittedSeries` with only these rows."""
    arrays = {name: each for name, each in vars(pattern).items() if isinstance(each, np.ndarray)}
    return replace(pattern, **{name: each[rows] for name, each in arrays.items()})


def _by_rate(series: Any) -> list[Any]:
    """Split a data set's patterns by their rate, and drop the pixels that were left out."""
    series = _take(series, ~series.left_out)
    rates, image = np.unique(series.shear_rate, return_inverse=True)
    return [_take(series, image == index) for index in range(len(rates))]


def _in_usual_unit(pattern: Any) -> tuple[float, str]:
    """Return the factor by which a pattern's intensities are drawn, and their label."""
    if pattern.scale != 1:
        return 1.0, "intensity"
    return (1e27, "intensity (nm³)") if pattern.field == "intensity" else (0.01, "intensity (1/cm)")


def _raster(qx: Array, qy: Array) -> tuple[np.ma.MaskedArray, tuple[float, float, float, float]]:
    """Find the nearest pixel to each point of a grid, masked in gaps, and the grid's extent."""
    from scipy.spatial import KDTree

    places, rows = np.unique(np.column_stack([qx, qy]), axis=0, return_index=True)
    tree = KDTree(places)
    # A pixel reaches to the corners of its cell, whose size its third neighbour shows.
    reach = 0.75 * tree.query(places, [4])[0][:, 0]
    low, high = places.min(axis=0) - np.median(reach), places.max(axis=0) + np.median(reach)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _RASTER).T), axis=-1)
    distances, nearest = tree.query(grid)
    extent = low[0], high[0], low[1], high[1]
    return np.ma.masked_array(rows[nearest], distances > reach[nearest]), extent


def _draw_images(column: Sequence[Axes], pattern: Any) -> None:
    """Draw a pattern's data and model in one scale of colours, and its residuals under them."""
    q, angle = pattern.x / _PER_NM, np.radians(pattern.azimuth)
    nearest, extent = _raster(q * np.cos(angle), q * np.sin(angle))
    factor, label = _in_usual_unit(pattern)
    fitted = factor * pattern.fitted
    # The data of a bad fit may be far brighter than the model, but hot pixels do not count.
    highest = float(max(abs(fitted).max(), factor * np.quantile(pattern.measured, 0.99))) or 1.0
    lowest = min(max(float(fitted.min()), 1e-5 * highest), highest / 2)
    levels, reach = LogNorm(lowest, highest), max(3, np.quantile(abs(pattern.residuals), 0.99))
    images = (
        ((factor * pattern.measured).clip(lowest), "viridis", levels, f"measured {label}"),
        (fitted.clip(lowest), "viridis", levels, f"fitted {label}"),
        (pattern.residuals, "RdBu_r", Normalize(-reach, reach), "residual / error"),
    )
    for axes, (values, colours, norm, name) in zip(column, images, strict=True):
        image = np.ma.masked_array(values[nearest.data], nearest.mask)
        drawn = axes.imshow(
            image, colours, norm, origin="lower", extent=extent, interpolation="nearest"
        )
        axes.set(facecolor="#BBBBBB", ylabel="$q$ at 90° (1/nm)")
        axes.tick_params(direction="out", top=False, right=False)
        bar = axes.figure.colorbar(drawn, ax=axes, label=name, format="%g", shrink=0.85)
        if norm is levels:
            bar.locator = LogLocator(subs=(1, 2, 5) if highest < 100 * lowest else (1,))
            bar.minorticks_off()
    column[-1].set_xlabel("$q$ at 0° (1/nm)")


def _draw_rings(sheet: Sheet, top: Axes, bottom: Axes, pattern: Any, radii: list[float]) -> None:
    """Draw each of a pattern's few rings against the azimuth, with its fit and its residuals.

    `radii` gathers the rings of the whole figure, so that each keeps its look in every panel.
    """
    factor, label = _in_usual_unit(pattern)
    for q in np.unique(pattern.x).tolist():
        if q not in radii:
            radii.append(q)
        turn, order = divmod(radii.index(q), len(COLOURS))
        ring = _take(pattern, pattern.x == q)
        values = {name: factor * getattr(ring, name) for name in ("measured", "error", "fitted")}
        ring = replace(ring, x=ring.azimuth, **values)
        look: Look = {"color": COLOURS[order], "marker": MARKERS[(order + turn) % len(MARKERS)]}
        _draw(top, ring, None, look)
        _draw_residuals(bottom, ring, look)
        sheet.explain(key(f"q = {data.number(q / _PER_NM)} 1/nm", markerfacecolor="none", **look))
    top.set_ylabel(label)
    if (pattern.measured > 3 * pattern.error).all():
        fit_scale(top, "y", factor * pattern.measured)
    bottom.set(xlabel="azimuth (deg)", ylabel="residual / error")
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.axhspan(-2, 2, color=GREY, alpha=0.12, linewidth=0)


def _merged(column: Sequence[Axes]) -> Axes:
    """Grow the first of these panels to take the place of all, and return it."""
    first, last = (each.get_subplotspec() for each in (column[0], column[-1]))
    assert first and last
    for each in column[1:]:
        each.remove()
    rows = slice(first.rowspan.start, last.rowspan.stop)
    column[0].set_subplotspec(first.get_gridspec()[rows, first.colspan.start])
    return column[0]


def _is_decay(series: Any) -> bool:
    """Whether the fit falls steadily toward its baseline, to under half of where it began."""
    heights = ((series.fitted - series.offset) * np.sign(series.scale))[np.argsort(series.x)]
    is_falling = (np.diff(heights) <= 1e-3 * heights[0]).all() and heights.min() >= 0
    return bool(series.axis == "time" and is_falling and heights[-1] < heights[0] / 2)


def _name(own: Any, series: Sequence[Any]) -> str:
    """Name a series for the legend, adding G′ or G″ where one data set has both."""
    name = data.plain(data.shortened(own.name))
    has_both = sum(each.name == own.name and each.field in _MODULI for each in series) > 1
    return f"{name}, {data.symbol(own.field)}" if has_both and own.field in _MODULI else name


def _points(series: Any, look: Look) -> Look:
    """Return the look of a series' points, which are small if there are many."""
    size = 4 if len(series.x) <= _MOST_ERROR_BARS else 1
    return look | {"linestyle": "none", "markerfacecolor": "none", "markersize": size}


def _draw(axes: Axes, series: Any, curve: Curve, look: Look, baseline: float | None = None) -> None:
    """Draw the data and the fitted curve, as heights above the `baseline` if there is one."""
    order, is_few = np.argsort(series.x), len(series.x) <= _MOST_ERROR_BARS
    x, fitted = curve or (series.x[order], series.fitted[order])
    measured = series.measured
    if baseline is not None:
        measured, fitted = (
            (each - baseline) * np.sign(series.scale) for each in (measured, fitted)
        )
    errors = series.error if is_few else None
    axes.errorbar(series.x, measured, errors, elinewidth=0.8, **_points(series, look))
    axes.plot(series.x[series.left_out], measured[series.left_out], **_LEFT_OUT)
    axes.plot(x, fitted, color=look["color"] if is_few else "black", linewidth=1.2, zorder=3)


def _draw_residuals(axes: Axes, series: Any, look: Look) -> None:
    used = ~series.left_out
    axes.plot(series.x[used], series.residuals[used], **_points(series, look))


def _draw_size(axes: Axes, size: SizePanel) -> None:
    for (name, density), dashes in zip(size.densities.items(), DASHES, strict=False):
        axes.plot(size.sizes, density, color="black", linestyle=dashes, linewidth=1.2, label=name)
    axes.set(xlabel=data.plain(size.label), ylabel="probability density", ylim=(0, None))
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])  # leaves room for the legend
    axes.tick_params(labelbottom=True)
    axes.legend(title=data.plain(size.title), frameon=False, fontsize=8, title_fontsize=8)


def _finish_decay(axes: Axes, members: Sequence[Any]) -> None:
    """Scale and label a decay's logarithmic panel, down to where the data sink into noise."""
    heights = np.concatenate([abs(each.fitted - each.offset) for each in members])
    noise = min(each.error.min() for each in members)
    has_offset = any(each.offset for each in members)
    axes.set(yscale="log", ylim=(max(heights.min() / 3, noise / 2), 2 * heights.max()))
    axes.set_ylabel("the same, less the offset" if has_offset else "the same")


def _label(members: Sequence[Any]) -> str:
    """Return the label of the measured axis.

    It has no unit if a free scale or a power takes the data out of the field's.
    """
    fields, first = dict.fromkeys(each.field for each in members), members[0]
    if not any(
        each.scale_error or each.power != 1 or each.scale != first.scale for each in members
    ):
        label = data.label(*fields)
        return label if first.scale == 1 else f"{first.scale:g} × {label}"
    symbols = ", ".join(map(data.symbol, fields))
    power = "" if first.power == 1 else f"$^{{{first.power:g}}}$"
    return f"scale × {symbols}{power}"


def _finish_axes(top: Axes, bottom: Axes, members: Sequence[Any], is_decay: bool) -> None:
    """Scale and label a quantity's panel and that of its residuals."""
    first = members[0]
    axis = "time_seconds" if first.axis == "time" and first.axis_unit else first.axis
    top.set_ylabel(_label(members))
    bottom.set(xlabel=data.label(axis), ylabel="residual / error")
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.axhspan(-2, 2, color=GREY, alpha=0.12, linewidth=0)
    reach = 1.15 * max(3, *(abs(each.residuals[~each.left_out]).max() for each in members))
    bottom.set_ylim(-reach, reach)
    x = np.concatenate([each.x for each in members])
    if first.axis_unit == "m":
        unit, size = units.length_unit_for(abs(x).max())
        bottom.xaxis.set_major_formatter(lambda at, _: f"{at / size:z.6g}".replace("-", "−"))
        bottom.set_xlabel(f"{data.symbol(axis)} ({unit})")
    # Evenly spaced times span decades too, but say little on a logarithmic axis.
    elif first.axis != "time" or np.median(x) < 0.2 * x.max():
        fit_scale(top, "x", x)
    values = np.concatenate([each.measured for each in members])
    if not is_decay and all((each.measured > 3 * each.error).all() for each in members):
        fit_scale(top, "y", values)
