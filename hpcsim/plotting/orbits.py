"""The viscosity of the three periodic orbits against κ."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpcsim.dynamics import PeriodicOrbit, jeffery_viscosities
from hpcsim.dynamics.periodic import stability_ranges
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.plotting.curves import Curves, use_log_scale
from hpcsim.plotting.data import Data, Unsuited, group
from hpcsim.plotting.style import LABELS, Figures, Look, Sheet, key, setting

# Dashes as in the paper: P1 dot-dashed, P2 solid, P3 dashed.
_DASHES = ("-.", "-", "--")
_AXES = ("short", "middle", "long")
_UNSTABLE: Look = {"color": "#F0C987", "linewidth": 6, "solid_capstyle": "butt"}


def _draw_orbit(sheet: Sheet, axes: Axes, lam: float, axis: int) -> None:
    def trace(low: float, high: float, **look: Any) -> None:
        kappas = np.geomspace(low, high, 60)
        axes.plot(kappas, [PeriodicOrbit(Ellipsoid(lam, k), axis).eta for k in kappas], **look)

    for low, high, stability in stability_ranges(lam, axis):
        if stability == "unstable":
            trace(low, high, zorder=1, **_UNSTABLE)
    look: Look = {"color": "black", "linestyle": _DASHES[axis], "linewidth": 1.1}
    trace(1, lam, **look)
    sheet.explain(key(f"P{axis + 1} ({_AXES[axis]} axis)", **look))


def orbits(data: Data) -> Figures:
    by_lambda = group(data.entries, lambda entry: entry.case["lambda"])
    lambdas = [lam for lam in by_lambda if lam > 1]
    if not data.is_shear or not lambdas:
        raise Unsuited("`flow: shear` and a `particle.lambda` above 1")
    sheet = Sheet(data)
    lambdas = sheet.thin(lambdas, 6, "values of λ")
    panels = sheet.panels(len(lambdas), size=(5.2 if len(lambdas) == 1 else 4.0, 3.8))
    for axes, lam in zip(panels, lambdas, strict=True):
        for axis in range(3):
            _draw_orbit(sheet, axes, lam, axis)
        sheet.explain(key("unstable", linestyle="-", **_UNSTABLE))
        ends = np.transpose([jeffery_viscosities(lam), jeffery_viscosities(1 / lam)])
        for values, marker, name in zip(ends, "v^", ("tumbling", "log rolling"), strict=True):
            axes.plot([1, lam], values, marker, color="black")
            sheet.explain(key(f"Jeffery, {name}", marker=marker, color="black"))
        if lam > 20:
            use_log_scale(axes, "x")
            use_log_scale(axes, "y")
        axes.set(xlabel=LABELS["kappa"], ylabel=r"intrinsic viscosity $\eta$")
        axes.set_title(setting("lambda", lam), size=10)
    curves = Curves(sheet, [entry for lam in lambdas for entry in by_lambda[lam]], ["peclet"])
    for axes, lam in zip(panels, lambdas, strict=True):
        curves.draw(axes, [e for e in curves.entries if e.case["lambda"] == lam], "kappa", "eta")
    return {"orbits": sheet.finish(curves.entries)}
