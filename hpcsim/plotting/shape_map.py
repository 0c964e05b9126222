"""The map of a field over the particle's proportions λ and κ, in colour and with contours.

Each case is a cell of one colour, so that the colours show only what was computed. The contours
are interpolated between the cases.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from hpcsim.model import Array
from hpcsim.model.shapes import family
from hpcsim.observables.fields import find
from hpcsim.plotting.curves import (
    WRAP,
    is_noisy,
    mark_unreliable,
    most_kappas,
    rounding,
    viscosities,
)
from hpcsim.plotting.data import (
    SIZES,
    Data,
    Entry,
    Quantity,
    Unsuited,
    columns,
    distinct,
    group,
    label,
    plain,
)
from hpcsim.plotting.style import Drawn, Sheet, captions, is_geometric, use_log_scale

Strips = Sequence[Sequence[Entry]]  # the cases of each λ, in ascending λ and κ

# Colours are logarithmic if the largest value is this many times the median, since half of the
# map would otherwise look alike.
_WIDE = 4
_MOST_DECADES = 4  # of the colours, for a field that passes through zero
_MOST_LEVELS = 9


def _colour_scale(quantity: Quantity, entries: Sequence[Entry]) -> tuple[str, Normalize]:
    """Choose the colour map and its range: diverging for both signs, logarithmic if wide."""
    converged = [entry for entry in entries if entry.converged]
    if not np.isfinite(columns(converged, quantity)[0]).any():
        converged = list(entries)
    values, errors = columns(converged, quantity)
    values, errors = values[np.isfinite(values)], np.nan_to_num(errors[np.isfinite(values)])
    sure = values[abs(values) > np.maximum(2 * errors, rounding(quantity, values))]
    low, high = values.min(), values.max()
    if high - low <= rounding(quantity, values):  # do not magnify a constant's rounding
        margin = 0.1 * abs(high) if sure.size else 1
        return "viridis", Normalize(low - margin, high + margin)
    colours = "viridis"
    if (sure < 0).any() and (sure > 0).any():
        colours, low, high = "RdBu_r", -abs(values).max(), abs(values).max()
    is_bounded = find(quantity).is_always_linear or quantity.startswith("axis_")
    if is_bounded or not sure.size or abs(sure).max() <= _WIDE * np.median(abs(sure)):
        return colours, Normalize(low, high)
    if low > 0 and len(sure) == len(values):
        return colours, LogNorm(low, high)
    least = max(abs(sure).min(), abs(sure).max() / 10**_MOST_DECADES)
    return colours, SymLogNorm(10 ** np.floor(np.log10(least)), 0.3, low, high)


def _levels(norm: Normalize) -> Array:
    """Choose round values within the colours' range, for the contours and the colour bar."""
    assert norm.vmin is not None and norm.vmax is not None
    low, high = norm.vmin, norm.vmax
    if not isinstance(norm, LogNorm | SymLogNorm):
        even = np.asarray(MaxNLocator(_MOST_LEVELS, steps=[1, 2, 5, 10]).tick_values(low, high))
        return even[(low <= even) & (even <= high)]
    least = norm.linthresh if isinstance(norm, SymLogNorm) else low
    powers = 10 ** np.arange(np.floor(np.log10(least)), np.log10(max(-low, high)) + 1)
    for multiples in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]):
        sizes = np.outer(powers, multiples).ravel()
        levels = np.concatenate([-sizes[::-1], [0], sizes])
        levels = levels[(low <= levels) & (levels <= high)]
        if len(levels) <= _MOST_LEVELS:
            break
    return levels


def _tick(value: float) -> str:
    return f"{value + 0.0:.6g}".replace("-", "−")


def _edges(centres: Array, logarithmic: bool) -> Array:
    """Return the edges of cells, half-way between their sorted centres."""
    if logarithmic:
        return np.exp(_edges(np.log(centres), False))
    if len(centres) == 1:
        return centres + np.array([-0.1, 0.1])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _draw_cells(
    sheet: Sheet, axes: Axes, strips: Strips, quantity: Quantity, scale: tuple[str, Normalize]
) -> QuadMesh:
    """Draw a cell for each case and scale the axes. Returns some cells, for the colour bar."""
    lambdas = [strip[0].case["lambda"] for strip in strips]
    log_y = any(is_geometric(distinct(strip, "kappa")) for strip in strips)
    log_x = log_y or is_geometric(lambdas)
    x_edges = _edges(np.array(lambdas), log_x)
    for index, strip in enumerate(strips):
        kappas = columns(strip, "kappa")[0]
        converged = [entry.converged for entry in strip]
        values = np.ma.masked_invalid(np.where(converged, columns(strip, quantity)[0], np.nan))
        y_edges = _edges(kappas, log_y).clip(1, lambdas[index] if len(strip) > 1 else None)
        cells = axes.pcolormesh(
            x_edges[index : index + 2], y_edges, values[:, None], cmap=scale[0], norm=scale[1]
        )
        cells.set_rasterized(True)  # or a viewer shows seams between the cells
        mark_unreliable(sheet, axes, columns(strip, "lambda")[0], kappas, strip, quantity)
    if log_x:
        use_log_scale(axes, "x")
    if log_y:
        use_log_scale(axes, "y")
    return cells


def _common_grid(strips: Strips, values: dict[Entry, float], logarithmic: bool) -> list[Array]:
    """Interpolate each λ's values to equally many κ. Returns λ, κ and the value, as (λ, κ).

    The strips need not share any κ. A case that is missing from `values` leaves a hole of NaN.
    """
    stretch, shrink = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    rows = []
    for strip in strips:
        known = stretch(columns(strip, "kappa")[0])
        places = np.linspace(known[0], known[-1], 61)
        heights = np.interp(places, known, [values.get(entry, np.nan) for entry in strip])
        rows.append([np.full_like(places, strip[0].case["lambda"]), shrink(places), heights])
    return list(np.swapaxes(rows, 0, 1))


def _draw_contours(
    sheet: Sheet, axes: Axes, strips: Strips, quantity: Quantity, levels: Array
) -> None:
    """Draw labelled contours between the cases that have converged and are not mostly noise."""
    entries = [entry for strip in strips for entry in strip]
    if "triaxial" not in family(entries[0].asked.shape).forms:
        return  # there is nothing between its rod and its disk
    trusted = [entry for entry in entries if entry.converged and not is_noisy(entry, quantity)]
    # Alignment jumps where the particle's own axis changes from the long one to a disk's normal.
    by_axis = find(quantity).is_of_own_axis or quantity.startswith("axis_")
    for members in group(trusted, lambda entry: by_axis and entry.is_disk).values():
        values = dict(zip(members, columns(members, quantity)[0], strict=True))
        x, y, z = _common_grid(strips, values, axes.get_yscale() == "log")
        known = z[np.isfinite(z)]
        if not known.size or (find(quantity).is_angle and np.ptp(known) > 2 * WRAP):
            continue  # an angle that passes from 90° to −90° takes no value between them
        margin = rounding(quantity, known)
        inner = levels[(known.min() + margin < levels) & (levels < known.max() - margin)]
        if not inner.size:
            continue
        lines = axes.contour(x, y, z, inner, colors="black", linewidths=0.7, linestyles="solid")
        lines.set_path_effects([withStroke(linewidth=1.5, foreground="white")])
        # A line that touched its label would read as a minus sign.
        for text in axes.clabel(lines, fmt=_tick, fontsize=8, inline_spacing=9):
            text.set_path_effects([withStroke(linewidth=2.5, foreground="white")])
        sheet.note("Each cell is one case, and the contours are interpolated between them.")


def shape_map(
    data: Data, entries: Sequence[Entry] | None = None, quantity: Quantity | None = None
) -> Drawn:
    """Draw a quantity over λ and κ, with a panel for each rate.

    By default it is the viscosity of the particles in steady flow.
    """
    entries = data.steady_particles if entries is None else entries
    maps = group(entries, lambda entry: (entry.identity(*SIZES), entry.layer))
    suited = [
        members
        for members in maps.values()
        if len(distinct(members, "lambda")) > 1 and most_kappas(members) > 1
    ]
    if not suited:
        raise Unsuited("a sweep over both `particle.lambda` and `particle.kappa` at one Pe")
    sheet = Sheet(data)
    suited = sheet.thin(suited, sheet.room(6), "maps")
    shown = [entry for members in suited for entry in members]
    name = quantity or "shape-map"
    quantity = quantity or viscosities(shown)[0]
    data.require(shown, quantity)
    scale = _colour_scale(quantity, shown)
    levels = _levels(scale[1])

    panels = sheet.panels(len(suited), size=(4.0, 3.5))
    titles = captions(sheet, [members[0] for members in suited], SIZES)
    for axes, members, title in zip(panels, suited, titles, strict=True):
        members.sort(key=lambda entry: (entry.case["lambda"], entry.case["kappa"]))
        strips = list(group(members, lambda entry: entry.case["lambda"]).values())
        cells = _draw_cells(sheet, axes, strips, quantity, scale)
        limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
        _draw_contours(sheet, axes, strips, quantity, levels)
        axes.set(xlabel=label("lambda"), ylabel=label("kappa"), **limits)
        axes.tick_params(which="both", direction="out", top=False, right=False)
        axes.set_title(plain(title), size=10)
    bar = panels[0].figure.colorbar(cells, ax=panels, label=label(quantity))
    bar.set_ticks(levels.tolist(), labels=[_tick(level) for level in levels])
    bar.minorticks_off()
    sheet.define(quantity, shown)
    yield name, sheet.finish(shown)
