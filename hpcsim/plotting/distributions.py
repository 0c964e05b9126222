"""Figures of distributions: over the projected angles, and over the sizes in a sample."""

import numpy as np

from hpcsim.observables.case_result import PLANES
from hpcsim.plotting.data import Data, Entry, Unsuited, density_converged, label, length_unit
from hpcsim.plotting.histories import Traces
from hpcsim.plotting.style import GREY, MOST_CURVES, Drawn, Look, Sheet, fit_scale, key

_REFERENCE: Look = {"color": GREY, "linestyle": ":", "linewidth": 1}


def _own_axis(sheet: Sheet, entry: Entry) -> str:
    """Name the axis whose angle is drawn: the long one, or the short one for disks."""
    axis = entry.case.get("alignment_axis", "long")
    if axis in ("long", "short"):
        return axis
    sheet.note("In a sample with both rods and disks, it is the long axis of all.")
    return "long"


def angles(data: Data) -> Drawn:
    """Draw the distribution of the angle of the particle's own axis in each lab plane."""
    entries, sheet = [entry for entry, _ in data.binned()], Sheet(data)
    traces = Traces(sheet, data, sheet.thin(entries, MOST_CURVES, "cases"))
    sheet.define("order_parameter", traces.entries)
    planes = PLANES[: sheet.room()]
    # Case by case, since the planes share most of the work.
    found = {
        (entry, plane): entry.case.projected_angles(plane, _own_axis(sheet, entry))
        for entry in traces.entries
        for plane in planes
    }
    for axes, plane in zip(sheet.panels(len(planes)), planes, strict=True):
        curves = {entry: found[entry, plane] for entry in traces.entries}
        traces.lines(axes, curves, "an upper estimate of the error")
        for entry in traces.coloured:
            if entry.converged and not density_converged(entry.case):
                traces.cross_out(axes, *curves[entry][:2])
        axes.axhline(1 / 180, **_REFERENCE)
        axes.set(xlim=(-90, 90), xticks=range(-90, 91, 45), ylabel="probability per degree")
        axes.set_xlabel(f"angle from ${plane[0]}$ towards ${plane[1]}$ (deg)")
        if max(density.max() for _, density, _ in curves.values()) > 10 / 180:
            axes.set_yscale("log", nonpositive="mask")
            axes.set_ylim(max(axes.get_ylim()[0], 1e-6), None)
        else:
            axes.set_ylim(0, None)
    sheet.explain(key("isotropic", **_REFERENCE))
    if any(entry.asked.protocol for entry in traces.entries):
        sheet.note("This is the end of the protocol.")
    yield "angles", sheet.finish(traces.entries)


def sample(data: Data) -> Drawn:
    """Draw which sizes of a sample carry the volume and the stress, and how each aligns."""
    entries = [entry for entry in data.steady if entry.case.components and entry.estimated]
    entries = [entry for entry in entries if "custom" not in entry.case["shape"]]
    if not entries:
        raise Unsuited("a size distribution or a `mixture` of particles with sizes, in steady flow")
    sheet = Sheet(data)
    traces = Traces(sheet, data, sheet.thin(entries, 7, "cases"))
    names = ("share", "eta_total", "order_parameter")
    tables = {
        entry: np.array(
            sorted(
                (2 * max(part["semi_axes"]), *(part[name] for name in names))
                for part in entry.case.components or ()
            )
        ).T
        for entry in traces.entries
    }
    unit, unit_name = length_unit(max(np.average(t[0], weights=t[1]) for t in tables.values()))
    lengths = {entry: table[0] / unit for entry, table in tables.items()}
    panels = sheet.panels(min(sheet.room(), 2), size=(4.2, 3.2))

    def running_share(entry: Entry, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = np.append(0, np.cumsum(amounts)) / amounts.sum()
        return np.repeat(lengths[entry], 2), np.repeat(shares, 2)[1:-1]

    stresses = {entry: running_share(entry, t[1] * t[2]) for entry, t in tables.items()}
    traces.lines(panels[0], stresses, marker="")
    for entry, table in tables.items():
        panels[0].plot(*running_share(entry, table[1]), **_REFERENCE)
    sheet.explain(key("share of the volume", **_REFERENCE))
    panels[0].set_ylabel(r"share of $\eta_\mathrm{total}$ up to this size")
    for axes in panels[1:]:
        orders = {entry: (lengths[entry], table[3]) for entry, table in tables.items()}
        traces.lines(axes, orders, linestyle="none", markevery=1, markersize=3.5)
        axes.set_ylabel(label("order_parameter"))
        sheet.define("order_parameter", traces.entries)
    for axes in panels:
        fit_scale(axes, "x", np.concatenate(list(lengths.values())))
        axes.set_xlabel(f"longest dimension ({unit_name})")
    sheet.note("Each step is one component: a shape of the mixture, or a node of the quadrature.")
    yield "sample", sheet.finish(traces.entries)
