"""Figures of scattering patterns: the detector's image, and the intensity round its rings."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from hpcsim.model import Array
from hpcsim.output.patterns import detector
from hpcsim.output.report import about_view
from hpcsim.plotting.data import Data, Entry, Unsuited, number, plain
from hpcsim.plotting.histories import Traces
from hpcsim.plotting.style import MOST_CURVES, Drawn, Sheet, captions

_MOST_IMAGES = 9
_MOST_RINGS = 4
_DECADES = 5  # that the colours span, since a form factor may pass through zero
_PER_NM = 1e9
# The factor from SI to the usual unit, and the label, of the two intensities.
_RELATIVE = 1e27, "intensity (nm³)"
_ABSOLUTE = 1e-2, "suspension intensity (1/cm)"


def _with_patterns(data: Data) -> tuple[list[Entry], bool]:
    """Select the entries that have a pattern, and say whether all have the suspension's."""
    patterns = {entry: found for entry in data.entries if (found := entry.case.scattering)}
    if not patterns:
        raise Unsuited("a pattern, from the key `scattering`")
    return list(patterns), all("suspension_intensity" in each for each in patterns.values())


def _image(entry: Entry, is_absolute: bool) -> Array:
    assert entry.case.scattering
    return entry.case.scattering.at(*detector(entry.case), absolute=is_absolute)[0]


def _draw_image(axes: Axes, entry: Entry, image: Array, colours: LogNorm) -> None:
    assert entry.case.scattering
    reach = entry.case.scattering["q"].max() / _PER_NM
    axes.imshow(image, "viridis", colours, origin="lower", extent=(-reach, reach, -reach, reach))
    first, second = (axis for axis in "xyz" if axis != entry.case["view"])
    axes.set(xlabel=f"$q_{first}$ (1/nm)", ylabel=f"$q_{second}$ (1/nm)")
    axes.tick_params(direction="out", top=False, right=False)


def image(data: Data) -> Drawn:
    """Draw the detector's image for each case, out to its highest q, in one scale of colours."""
    (entries, is_absolute), sheet = _with_patterns(data), Sheet(data)
    entries = sheet.thin(entries, sheet.room(_MOST_IMAGES), "cases")
    factor, label = _ABSOLUTE if is_absolute else _RELATIVE
    images = [factor * _image(entry, is_absolute) for entry in entries]
    highest = float(np.max(images)) or 1.0
    lowest = max(float(np.min(images)), highest / 10**_DECADES)
    colours = LogNorm(lowest, highest)
    panels = sheet.panels(len(entries), size=(3.6, 3.2))
    for axes, entry, own, title in zip(
        panels, entries, images, captions(sheet, entries), strict=True
    ):
        _draw_image(axes, entry, own.clip(lowest), colours)
        axes.set_title(plain(title), size=10)
    sheet.figure.colorbar(panels[0].images[-1], ax=panels, label=label, shrink=0.9)
    yield "pattern", sheet.finish(entries)


def _ring(entry: Entry, q: float, is_absolute: bool) -> tuple[Array, Array, Array]:
    """Return azimuths in degrees, and the intensity and its error there, on the ring of this q."""
    assert entry.case.scattering
    azimuth = np.linspace(0, 180, 361)
    qx, qy = q * np.cos(np.radians(azimuth)), q * np.sin(np.radians(azimuth))
    factor = (_ABSOLUTE if is_absolute else _RELATIVE)[0]
    intensity, error = entry.case.scattering.at(qx, qy, absolute=is_absolute)
    return azimuth, factor * intensity, factor * error


def rings(data: Data) -> Drawn:
    """Draw the intensity against the azimuth, with a panel for each of a few of the card's q."""
    (entries, is_absolute), sheet = _with_patterns(data), Sheet(data)
    traces = Traces(sheet, data, sheet.thin(entries, MOST_CURVES, "cases"))
    asked = [entry.case.scattering["q"] for entry in traces.entries if entry.case.scattering]
    every = np.unique(np.concatenate(asked))
    # Results of different cards are compared only as far as all of them reach.
    every = every[every <= min(map(max, asked))]
    chosen = sheet.thin(every.tolist(), sheet.room(_MOST_RINGS), "rings")
    for axes, q in zip(sheet.panels(len(chosen)), chosen, strict=True):
        traces.lines(axes, {entry: _ring(entry, q, is_absolute) for entry in traces.entries})
        axes.set(xlim=(0, 180), xticks=range(0, 181, 45), xlabel="azimuth (deg)")
        axes.set(ylim=(0, 1.05 * axes.get_ylim()[1]))
        axes.set_ylabel((_ABSOLUTE if is_absolute else _RELATIVE)[1])
        axes.set_title(f"q = {number(q / _PER_NM)} 1/nm", size=10)
    for entry in traces.entries:
        sheet.note(about_view(entry.case["view"]) + ".")
    sheet.note("A rod scatters most across its axis, and a disk along its normal.")
    yield "rings", sheet.finish(traces.entries)
