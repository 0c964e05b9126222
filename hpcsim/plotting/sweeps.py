"""Steady values against the parameters of a sweep."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from hpcsim.dynamics.spheroids import weak_noise_limit
from hpcsim.physics import Array
from hpcsim.plotting.curves import (
    UNCONVERGED,
    Curves,
    draw_values,
    is_geometric,
    use_log_scale,
)
from hpcsim.plotting.data import Data, Entry, Unsuited, columns, distinct, group, sweep_length
from hpcsim.plotting.style import (
    COLOURS,
    LABELS,
    MOST_PANELS,
    Figures,
    Look,
    Sheet,
    describe,
    key,
    label_log_axis,
    setting,
)

_LIMIT: Look = {"marker": "*", "color": "black", "linestyle": "none", "markersize": 6, "zorder": 4}
_SI_LABELS = {
    "suspension_viscosity": "suspension viscosity (Pa s)",
    "suspension_n1": r"$N_1$ (Pa)",
    "suspension_n2": r"$N_2$ (Pa)",
}


def kappa(data: Data) -> Figures:
    if sweep_length(data.entries, "kappa", "lambda") < 2:
        raise Unsuited("two or more values of `particle.kappa` at one lambda")
    data.require("eta")
    sheet = Sheet(data)
    curves = Curves(sheet, data.entries, ["peclet"])
    by_lambda = group(curves.entries, lambda entry: entry.case["lambda"])
    lambdas = sheet.thin([lam for lam in by_lambda if lam > 1], MOST_PANELS, "values of λ")
    for axes, lam in zip(sheet.panels(len(lambdas)), lambdas, strict=True):
        curves.draw(axes, by_lambda[lam], "kappa", "eta")
        if data.is_shear:
            axes.plot([1, lam], [weak_noise_limit(r).eta for r in (lam, 1 / lam)], **_LIMIT)
            sheet.explain(key(r"rod and disk, Pe $\to\infty$", **_LIMIT))
        if is_geometric(distinct(by_lambda[lam], "kappa")):
            use_log_scale(axes, "x")
        axes.set(xlabel=LABELS["kappa"], ylabel=r"intrinsic viscosity $\eta$")
        axes.set_title(setting("lambda", lam), size=10)
    return {"kappa": sheet.finish(curves.entries)}


def _rate_figure(data: Data, entries: list[Entry], x: str, labels: dict[str, str]) -> Figure:
    """`labels` names the abscissa `x` and every quantity to draw against it."""
    sheet = Sheet(data)
    if any(math.isinf(entry.case["peclet"]) for entry in data.entries):
        sheet.note("Pe = ∞ is not shown.")
    curves = Curves(sheet, entries, ["lambda", "kappa"])
    quantities = [q for q in labels if q != x and np.isfinite(columns(entries, q)[0]).any()]
    panels = sheet.panels(len(quantities))
    for axes, quantity in zip(panels, quantities, strict=True):
        curves.draw(axes, curves.entries, x, quantity)
        axes.set(xscale="log", xlabel=labels[x], ylabel=labels[quantity])
    return sheet.finish(curves.entries)


def flow_curve(data: Data) -> Figures:
    entries = [entry for entry in data.entries if math.isfinite(entry.case["peclet"])]
    if sweep_length(entries, "peclet", "lambda", "kappa") < 2:
        raise Unsuited("two or more finite values of `peclet` or `shear_rate` for one shape")
    replace(data, entries=tuple(entries)).require("n1")
    labels = {name: LABELS[name] for name in ("peclet", "eta_total", "eta", "n1", "n2")}
    figures = {"flow-curve": _rate_figure(data, entries, "peclet", labels)}
    in_lab = [entry for entry in entries if "suspension_viscosity" in entry.case]
    if np.isfinite(columns(in_lab, "suspension_viscosity")[0]).any():
        rate = {"shear_rate": "shear rate (1/s)" if data.is_shear else "rate of the flow (1/s)"}
        figures["flow-curve-si"] = _rate_figure(data, in_lab, "shear_rate", rate | _SI_LABELS)
    return figures


def _edges(centres: Array, logarithmic: bool) -> Array:
    """Cell edges half-way between sorted centres."""
    if logarithmic:
        return np.exp(_edges(np.log(centres), False))
    if len(centres) == 1:
        return centres + np.array([-0.1, 0.1])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def shape_map(data: Data) -> Figures:
    """Each case is a cell of one colour: interpolation would invent values."""
    maps = group(data.entries, lambda entry: (entry.case["peclet"], entry.layer))
    suited = [
        members
        for members in maps.values()
        if len(distinct(members, "lambda")) > 1 and sweep_length(members, "kappa", "lambda") > 1
    ]
    if not suited:
        raise Unsuited("a sweep over both `particle.lambda` and `particle.kappa` at one Pe")
    sheet = Sheet(data)
    suited = sheet.thin(suited, 6, "maps")
    shown = [entry for members in suited for entry in members]
    replace(data, entries=tuple(shown)).require("eta")
    estimated = [entry for entry in shown if entry.estimated]
    trusted = columns([entry for entry in estimated if entry.converged] or estimated, "eta")[0]
    wide = trusted.max() > 5 * trusted.min()
    norm = (LogNorm if wide else Normalize)(trusted.min(), trusted.max())

    panels = sheet.panels(len(suited), size=(4.0, 3.5))
    for axes, members in zip(panels, suited, strict=True):
        lambdas = distinct(members, "lambda")
        strips = group(members, lambda entry: entry.case["lambda"]).values()
        log_x = is_geometric(lambdas)
        log_y = any(is_geometric(distinct(strip, "kappa")) for strip in strips)
        x_edges = _edges(np.array(lambdas), log_x)
        for index, strip in enumerate(strips):
            kappas = columns(strip, "kappa")[0]
            converged = np.array([entry.converged for entry in strip])
            eta = np.ma.masked_invalid(np.where(converged, columns(strip, "eta")[0], np.nan))
            y_edges = _edges(kappas, log_y).clip(1, lambdas[index] if len(strip) > 1 else None)
            mesh = axes.pcolormesh(
                x_edges[index : index + 2], y_edges, eta[:, None], norm=norm, cmap="viridis"
            )
            if not converged.all():
                failed = kappas[~converged]
                axes.plot(
                    np.full_like(failed, lambdas[index]), failed, clip_on=False, **UNCONVERGED
                )
                sheet.explain(key("solver, not converged", **UNCONVERGED))
        for which in "x" * log_x + "y" * log_y:
            use_log_scale(axes, which)
        axes.set(xlabel=LABELS["lambda"], ylabel=LABELS["kappa"])
        axes.tick_params(which="both", direction="out", top=False, right=False)
        axes.set_title(f"{describe(members[0], ['peclet'])}, {members[0].layer}", size=10)
    bar = sheet.figure.colorbar(mesh, ax=panels, label=r"intrinsic viscosity $\eta$")
    if wide:
        label_log_axis(bar.ax.yaxis)
    return {"shape-map": sheet.finish(shown)}


def cases(data: Data) -> Figures:
    """A row for each case: the figure that every result can give."""
    sheet = Sheet(data)
    rows = sheet.thin(data.entries, 30, "cases")
    quantities = (
        ["eta_total", "n1", "n3n3_xx"] if data.flow.strain.any() else ["n3n3_xx", "n3n3_zz"]
    )
    panels = sheet.panels(len(quantities), 1, (max(5.0, 1.5 + 0.3 * len(rows)), 2.2), sharex=True)
    several_layers = len({entry.layer for entry in rows}) > 1
    look = {"marker": "o", "linestyle": "none", "color": COLOURS[0], "markersize": 4}
    for axes, quantity in zip(panels, quantities, strict=True):
        for position, entry in enumerate(rows):
            draw_values(sheet, axes, np.array([position]), [entry], quantity, look)
        axes.set(ylabel=LABELS[quantity], xlim=(-0.7, len(rows) - 0.3))
    labels = [describe(entry) + (f" ({entry.layer})" if several_layers else "") for entry in rows]
    panels[-1].set_xticks(range(len(rows)), labels, rotation=90 if len(rows) > 2 else 0, size=8)
    return {"cases": sheet.finish(rows)}
