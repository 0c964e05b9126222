"""The paper's figures of orientation space, which need the orbits without noise.

`sections` is its 4 × 4 figure of four sections at fixed φ. `torus` stands those sections in a
ring, and `orbits` draws the viscosity of the three periodic orbits against κ.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from hpcsim.dynamics import MOST_SLENDER, PeriodicOrbit
from hpcsim.dynamics.orbits import periodic_orbits, stability_ranges, standard_sections
from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import SHEAR
from hpcsim.model.grid import SECTION_ANGLES, Distribution
from hpcsim.model.jeffery import matrix_from_euler, stresslet
from hpcsim.model.shapes import DEFAULT_SHAPE, SHAPES, body_of
from hpcsim.plotting.curves import Curves, rod_and_disk
from hpcsim.plotting.data import (
    PAPERS_ETA,
    SIZES,
    Data,
    Entry,
    Unsuited,
    density_converged,
    group,
    number,
)
from hpcsim.plotting.style import (
    COLOURS,
    GREY,
    Drawn,
    Look,
    Sheet,
    captions,
    key,
    label_log_axis,
    use_log_scale,
)

_ANGLE_LABELS = tuple(rf"$\varphi = {angle}$" for angle in (r"\pi/2", r"3\pi/4", r"\pi", r"5\pi/4"))
_DIRECTIONS = ("flow", "extension", "gradient", "compression")
_ORBIT_COLOURS = {"regular": COLOURS[0], "chaotic": "black"}
_EMPTY = "0.8"
_MOST_DECADES = 5


def _orbit_dots(sheet: Sheet, body: Body, section: int) -> list[tuple[Array, Array, str]]:
    """Return ψ, cos θ and a colour for the regular and for the chaotic crossings of a section.

    Their mirror images are included.
    """
    orbits = standard_sections(body)
    dots = []
    for chosen, (name, colour) in zip(
        (~orbits.chaotic, orbits.chaotic), _ORBIT_COLOURS.items(), strict=True
    ):
        if chosen.any():
            psi, cos_theta = orbits.psi[section, chosen], orbits.cos_theta[section, chosen]
            dots.append((np.append(psi, -psi), np.append(cos_theta, -cos_theta), colour))
            sheet.explain(key(f"{name} orbits", marker=".", color=colour))
    return dots


def _mark_periodic_orbits(axes: Axes, body: Body) -> None:
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for orbit in periodic_orbits(body):
        psi, cos_theta = orbit.crossings.T
        # A ring, so as not to hide the peak at P2.
        look: Look = {"color": COLOURS[1], "fillstyle": "none", "markeredgewidth": 1.3}
        axes.plot(psi, cos_theta, "o", clip_on=False, zorder=5, **look)
        axes.annotate(
            f"$P_{orbit.axis + 1}$",
            (psi[-1], cos_theta[-1]),
            ((-17, 7), (8, 6), (7, -13))[orbit.axis],
            textcoords="offset points",
            path_effects=halo,
        )


def _colour_scale(values: Array) -> Normalize:
    """Choose a colour scale, which is logarithmic if the values span over a factor of ten."""
    positive = values[values > 0]
    if positive.size and positive.max() > 10 * positive.min():
        return LogNorm(max(positive.min(), positive.max() / 10**_MOST_DECADES), positive.max())
    if np.ptp(values) < 1e-9 * abs(values).max():
        # Stretching the scale would show rounding as structure.
        return Normalize(0.9 * values.min(), 1.1 * values.max())
    return Normalize(values.min(), values.max())


def _draw_field(sheet: Sheet, axes: Axes, values: Array, colours: str) -> None:
    """Draw values over one section in colour, with their own colour bar."""
    norm = _colour_scale(values)
    # The grid is uniform in ψ and cos θ.
    image = axes.imshow(
        np.ma.masked_less_equal(values, 0),
        colours,
        norm,
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(-np.pi / 2, np.pi / 2, -1, 1),
    )
    axes.set_facecolor(_EMPTY)
    if (values <= 0).any():
        sheet.explain(key("not resolved: no positive density", marker="s", color=_EMPTY))
    clipped = ((values > 0) & (values < (norm.vmin or 0))).any()
    bar = axes.figure.colorbar(image, ax=axes, pad=0.02, extend="min" if clipped else "neither")
    if bar.solids is not None:
        # A PDF makes each rasterized part on a canvas of the whole page, which is slow.
        bar.solids.set(rasterized=False, edgecolor="face")
    bar.ax.tick_params(labelsize=8)
    bar.ax.yaxis.get_offset_text().set_fontsize(8)
    if isinstance(norm, LogNorm):
        label_log_axis(bar.ax.yaxis)


def _has_known_orbits(entry: Entry) -> bool:
    """Whether the orbits can be drawn: for one particle in shear that is not too slender."""
    asked = entry.asked
    return asked.flow == SHEAR and asked.sample is None and asked.lam <= MOST_SLENDER


def _sections_figure(data: Data, entry: Entry, distribution: Distribution) -> Figure:
    """Draw a row for each section: the orbits, the density, the stresslet and their product."""
    body, flow, grid = entry.asked.body, entry.asked.flow, distribution.grid
    protocol = entry.asked.protocol
    if protocol is not None:
        flow = entry.asked.flow_at(protocol.end)
    with_orbits = protocol is None and _has_known_orbits(entry)
    stress = "S_{12}" if flow == SHEAR else r"S{:}E\,/\,2E{:}E"
    titles = ["no noise", "density $P$"] if with_orbits else ["density $P$"]
    # The particles of a sample have no one stresslet.
    if flow.strain.any() and entry.asked.sample is None:
        titles += [f"stresslet ${stress}$", rf"$P\,{stress}$"]

    sheet = Sheet(data.only([entry]))
    panels = sheet.panels(4 * len(titles), len(titles), (2.75, 2.15), sharex=True, sharey=True)
    for row, phi in enumerate(SECTION_ANGLES):
        line = panels[row * len(titles) : (row + 1) * len(titles)]
        density = distribution.section(phi)
        orientations = matrix_from_euler(phi, np.arccos(grid.cos_theta)[:, None], grid.psi)
        viscosity = flow.viscosity(stresslet(body, flow, orientations))
        fields = ((density, "viridis"), (viscosity, "cividis"), (density * viscosity, "magma"))
        for_fields = line[1:] if with_orbits else line
        for axes, (values, colours) in zip(for_fields, fields, strict=False):
            _draw_field(sheet, axes, values, colours)
        label = _ANGLE_LABELS[row]
        if with_orbits:
            for psi, cos_theta, colour in _orbit_dots(sheet, body, row):
                line[0].plot(psi, cos_theta, ".", color=colour, ms=0.8, mew=0, rasterized=True)
            for axes in line[:2]:
                _mark_periodic_orbits(axes, body)
            label += f" ({_DIRECTIONS[row]})"
        line[0].set_ylabel(label + "\n" + r"$\cos\theta$")
    for axes in panels:
        axes.tick_params(direction="out", top=False, right=False)
    for top, bottom, title in zip(panels, panels[-len(titles) :], titles, strict=False):
        top.set_title(title, size=11)
        bottom.set_xlabel(r"$\psi$")
    ticks = [r"$-\pi/2$", r"$-\pi/4$", "0", r"$\pi/4$", r"$\pi/2$"]
    panels[0].set_xticks(np.linspace(-np.pi / 2, np.pi / 2, 5), ticks)
    panels[0].set(xlim=(-np.pi / 2, np.pi / 2), ylim=(-1, 1), yticks=np.linspace(-1, 1, 5))

    sheet.note("P is per unit of φ, cos θ and ψ; uniform is 0.0127. Each panel has its own scale.")
    if protocol is not None:
        sheet.note("This is the end of the protocol.")
    if with_orbits:
        sheet.note("P3 is the whole upper and lower edge.")
    captions(sheet, [entry])
    sheet.subtitle += f", {entry.source.label or entry.layer}"
    return sheet.finish([entry], alarm="" if density_converged(entry.case) else "NOT CONVERGED")


def _particle_suffix(entry: Entry) -> str:
    """Return the particle's part of a file name. An ellipsoid's has no shape, as scripts expect."""
    shape = entry.case.get("shape", DEFAULT_SHAPE).replace(" ", "-")
    if not entry.asked.has_geometry:
        return shape
    sizes = f"lambda{entry.asked.lam:.10g}-kappa{entry.asked.kappa:.10g}"
    return sizes if shape == DEFAULT_SHAPE else f"{shape}-{sizes}"


def sections(data: Data) -> Drawn:
    """Draw the figure of the four sections for each case that has a distribution."""
    binned = data.binned()
    several_layers = len({entry.layer for entry, _ in binned}) > 1
    for entry, distribution in binned:
        name = f"sections-{_particle_suffix(entry)}-pe{entry.position('peclet'):.10g}"
        if several_layers:
            name += f"-{entry.layer.method}{entry.layer.repeat + 1 if entry.layer.repeat else ''}"
        yield name, _sections_figure(data, entry, distribution)


_RADIUS = 4.1
_HALF_HEIGHT = 1.35
_ELEVATION = np.radians(41)
_EDGE = np.pi / 2
_MOST_PARTICLES = 4
_BLANK = {"facecolor": "white", "edgecolor": "none", "pad": 1}


def _project(phi: ArrayLike, psi: ArrayLike, cos_theta: ArrayLike) -> tuple[Array, Array]:
    """Return the place on the page of an orientation in the ring.

    The sections repeat after π, so once round the ring is half a turn.
    """
    azimuth = 2 * np.asarray(phi) + np.pi / 4
    radius = _RADIUS + np.asarray(psi)
    height = _HALF_HEIGHT * np.asarray(cos_theta) * np.cos(_ELEVATION)
    return radius * np.cos(azimuth), radius * np.sin(azimuth) * np.sin(_ELEVATION) + height


def _torus_figure(data: Data, entry: Entry) -> Figure:
    """Draw orientation space as a ring, with one particle's four sections standing in it."""
    body, sheet = entry.asked.body, Sheet(data)
    (axes,) = sheet.panels(1, size=(7.0, 5.6))
    axes.set_aspect("equal")
    axes.set_axis_off()
    around = np.linspace(0, np.pi, 241)
    corners = np.array([[-_EDGE, _EDGE, _EDGE, -_EDGE], [-1, -1, 1, 1]])
    for psi, cos_theta in corners.T:
        axes.plot(*_project(around, psi, cos_theta), color="0.75", linewidth=0.7, zorder=0)

    for index, phi in enumerate(SECTION_ANGLES):
        axes.fill(*_project(phi, *corners), facecolor="white", edgecolor="black", linewidth=0.8)
        for psi, cos_theta, colour in _orbit_dots(sheet, body, index):
            axes.plot(*_project(phi, psi, cos_theta), ".", c=colour, ms=0.6, mew=0, rasterized=True)
        near = _project(phi, 0, 0)[1] < 0
        x, y = _project(phi, _EDGE, -1 if near else 1)
        label = f"{_ANGLE_LABELS[index]} ({_DIRECTIONS[index]})"
        axes.text(float(x), float(y) + (-0.45 if near else 0.25), label, ha="center", bbox=_BLANK)

    first = SECTION_ANGLES[0]
    for text, place in ((r"$\psi$", (0, -1.4)), (r"$\cos\theta$", (1.45 * _EDGE, 0))):
        x, y = _project(first, *place)
        axes.text(float(x), float(y), text, ha="center", va="center", bbox=_BLANK)
    # φ falls with time.
    x, y = _project(first + np.pi / 8 + np.linspace(0.13, -0.13, 20), 0.9, 0)
    axes.plot(x[:-1], y[:-1], color=GREY)
    arrow = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", (x[-1], y[-1]), (x[-3], y[-3]), arrowprops=arrow)
    axes.text(0, y.min() + 0.15, "motion", ha="center", color=GREY)
    sheet.note("Once round the ring is half a turn in φ. ψ grows outwards and cos θ upwards.")
    asked = entry.asked
    if not asked.has_geometry:
        return sheet.finish(title=entry.traits["size"].text)
    return sheet.finish(title=f"{asked.shape}, λ = {number(asked.lam)}, κ = {number(asked.kappa)}")


def torus(data: Data) -> Drawn:
    """Draw the ring for each particle that has a distribution.

    If none has one, every particle is drawn, provided that there are few.
    """
    known = [entry for entry in data.entries if _has_known_orbits(entry)]
    if not known:
        raise Unsuited(
            f"`flow: shear` and one particle that tumbles, with lambda up to {MOST_SLENDER}"
        )
    chosen = [entry for entry in known if entry.case.distribution is not None]
    particles = group(chosen or known, _particle_suffix)
    if not chosen and len(particles) > _MOST_PARTICLES:
        raise Unsuited(f"at most {_MOST_PARTICLES} particles, or `distribution: true` to pick some")
    data.drawn.update(entry.source for entry in chosen or known)
    for suffix, members in particles.items():
        yield f"torus-{suffix}", _torus_figure(data, members[0])


# Dashes as in the paper: P1 dot-dashed, P2 solid, P3 dashed.
_DASHES = ("-.", "-", "--")
_AXES = ("short", "middle", "long")
_UNSTABLE: Look = {"color": "#F0C987", "linewidth": 6, "solid_capstyle": "butt"}


def _draw_orbit(sheet: Sheet, axes: Axes, shape: str, lam: float, axis: int) -> None:
    """Draw one periodic orbit's viscosity against κ, highlighted where the orbit is unstable."""

    def trace(low: float, high: float, **look: Any) -> None:
        kappas = np.geomspace(low, high, 60)
        bodies = [body_of(shape, lam, kappa) for kappa in kappas.tolist()]
        axes.plot(kappas, [PeriodicOrbit(body, axis).eta for body in bodies], **look)

    for low, high, stability in stability_ranges(lam, axis, shape=shape):
        if stability == "unstable":
            trace(low, high, zorder=1, **_UNSTABLE)
    look: Look = {"color": "black", "linestyle": _DASHES[axis], "linewidth": 1.1}
    trace(1, lam, **look)
    sheet.explain(key(f"P{axis + 1} ({_AXES[axis]} axis)", **look))


def _draw_theory(sheet: Sheet, axes: Axes, shape: str, lam: float) -> None:
    """Draw the viscosities of the periodic orbits, and Jeffery's for the rod and the disk."""
    if "triaxial" in SHAPES[shape].forms:
        for axis in range(3):
            _draw_orbit(sheet, axes, shape, lam, axis)
        sheet.explain(key("unstable", linestyle="-", **_UNSTABLE))
    bodies = rod_and_disk(shape, lam)
    # A rod or a disk tumbles about its middle axis, and rolls about its own.
    orbits = {
        ("v", "tumbling"): [PeriodicOrbit(body, 1) for body in bodies.values()],
        ("^", "log rolling"): [PeriodicOrbit(bodies[k], 2 if k == 1 else 0) for k in bodies],
    }
    for (marker, name), ends in orbits.items():
        axes.plot(list(bodies), [orbit.eta for orbit in ends], marker, color="black")
        sheet.explain(key(f"Jeffery, {name}", marker=marker, color="black"))


def orbits(data: Data) -> Drawn:
    """Draw the results' η among the viscosities of the periodic orbits, with a panel for each λ."""
    known = [entry for entry in data.steady_particles if 1 < entry.asked.lam <= MOST_SLENDER]
    if not data.is_shear or not known:
        raise Unsuited(f"steady `flow: shear` and a `particle.lambda` in (1, {MOST_SLENDER}]")
    sheet, groups = (
        Sheet(data),
        group(known, lambda entry: (str(entry.asked.shape), entry.asked.lam)),
    )
    families = sheet.thin(sorted(groups), sheet.room(6), "values of λ")
    panels = sheet.panels(len(families), size=(5.2 if len(families) == 1 else 4.0, 3.8))
    for axes, (shape, lam) in zip(panels, families, strict=True):
        _draw_theory(sheet, axes, shape, lam)
        is_named = len({each for each, _ in families}) > 1
        title = f"λ = {number(lam)}"
        axes.set_title(f"{shape}, {title}" if is_named else title, size=10)
    curves = Curves(sheet, data, [entry for each in families for entry in groups[each]], SIZES)
    for axes, (shape, lam) in zip(panels, families, strict=True):
        curves.draw(axes, [e for e in curves.entries if e in groups[shape, lam]], "kappa", "eta")
        axes.set_ylabel(PAPERS_ETA)
        if lam > 20:
            use_log_scale(axes, "x")
            use_log_scale(axes, "y")
    yield "orbits", sheet.finish(curves.entries)
