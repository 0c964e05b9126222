"""Maps of a field over the plane of many paths, with strokes for the directors.

The paths are drawn into pixels, and narrow gaps between them are filled from the nearest path.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from hpcsim.model import Array
from hpcsim.observables.case_result import Series
from hpcsim.observables.fields import find, flat_fields
from hpcsim.output.vtk import NEEDS_POSITIONS, along_path
from hpcsim.plotting.data import Data, Entry, Unsuited, group, label, plain
from hpcsim.plotting.style import Drawn, Sheet, captions

_MOST_PATHS = 1000  # about as many as there are pixels across the map
_MOST_PANELS = 6
_WIDTH, _MOST_HEIGHT = 8.0, 5.0  # of a panel, in inches
_MOST_SLENDER = 12  # a map that is longer than this many heights is stretched
_DPI = 170
_HALF_GAP = 9  # in pixels, half the widest gap between two paths that is filled
_SPACING = 26  # in pixels, between the directors
_FEW_PATHS = 20  # fewer than this are drawn as broad lines, so that the directors leave colour


@dataclass(frozen=True)
class _Frame:
    """The rectangle that is drawn, and its pixels. Pairs are horizontal, then vertical."""

    axes: tuple[int, int]
    low: Array
    size: Array
    inches: Array
    is_flat: bool  # whether the paths lie in its plane

    @classmethod
    def around(cls, positions: Array) -> "_Frame":
        """Frame the positions (n, 3), as seen along the axis in which they spread least."""
        low, size = positions.min(axis=0), np.ptp(positions, axis=0)
        if not size.any():
            raise Unsuited("paths that move")
        depth = 2 - int(np.argmin(size[::-1]))
        axes = [axis for axis in range(3) if axis != depth]
        if size[axes[1]] > 2 * size[axes[0]]:
            axes.reverse()
        shown = np.where(size[axes] > 1e-9 * size.max(), size[axes], size.max() / _MOST_SLENDER)
        inches = shown * min(_WIDTH / shown[0], _MOST_HEIGHT / shown[1])
        inches[1] = max(inches[1], inches[0] / _MOST_SLENDER)
        margin = 1 + 2 * (_HALF_GAP + 3) / (_DPI * inches)
        corner = low[axes] + (size[axes] - shown * margin) / 2
        is_flat = bool(size[depth] <= 0.01 * shown.min())
        return cls((axes[0], axes[1]), corner, shown * margin, inches * margin, is_flat)

    @property
    def depth(self) -> int:
        """The index of the lab axis that is normal to the map."""
        return 3 - sum(self.axes)

    @property
    def pixels(self) -> np.ndarray:
        return np.round(self.inches * _DPI).astype(int)

    @property
    def stretch(self) -> float:
        """How many times the vertical scale exceeds the horizontal one."""
        horizontal, vertical = self.inches / self.size
        return float(vertical / horizontal)


class _Picture:
    """Paths drawn into pixels. Each pixel holds a fractional index into their joined points."""

    def __init__(self, frame: _Frame, curves: Sequence[Series]) -> None:
        from scipy.ndimage import distance_transform_edt

        self._frame, self._curves = frame, curves
        positions = self._joined("position")
        places = (positions[:, frame.axes] - frame.low) / frame.size * frame.pixels
        counts = np.ceil(abs(np.diff(places, axis=0, append=places[-1:])).max(axis=1)).astype(int)
        counts[np.cumsum([len(curve["time"]) for curve in curves]) - 1] = 1  # the end of a path
        starts = np.append(0, np.cumsum(np.maximum(counts, 1)))
        indices = np.interp(np.arange(starts[-2] + 1), starts[:-1], np.arange(len(counts)))
        if not frame.is_flat:  # what is drawn last stays
            depths = positions[:, frame.depth]
            distances = _between(abs(depths - (depths.min() + depths.max()) / 2), indices)
            indices = indices[np.argsort(-distances)]
        image = np.full(frame.pixels[::-1], math.nan)
        columns, rows = (_between(each, indices).astype(int) for each in places.T)
        image[rows, columns] = indices
        # Widening the paths and narrowing them again closes small gaps, and leaves the walls.
        distance, nearest = distance_transform_edt(np.isnan(image), return_indices=True)
        inside = distance_transform_edt(distance <= _HALF_GAP) > _HALF_GAP
        self._is_drawn = inside | (distance <= (6 if len(curves) < _FEW_PATHS else 2))
        self._indices = image[tuple(nearest)]

    def _joined(self, name: str) -> Array:
        """Return a field at the points of all paths, end to end."""
        flat = (c if name in c else flat_fields(c, rows=1) for c in self._curves)
        return np.concatenate([c.get(name, np.full(len(c["time"]), math.nan)) for c in flat])

    def image(self, field: str) -> Array:
        """Return a field's value in each pixel, which is NaN where there is no path."""
        # An angle jumps from 90° to −90°, and cannot be interpolated.
        indices = self._indices.round() if find(field).is_angle else self._indices
        return np.where(self._is_drawn, _between(self._joined(field), indices), math.nan)

    def strokes(self) -> Array:
        """Return a stroke along the projected director for each cell of a grid that has a path.

        The shape is (stroke, end, coordinate).
        """
        frame = self._frame
        rows, columns = np.nonzero(self._is_drawn)
        # The grid is centred, so that a symmetric flow looks symmetric.
        offsets = (np.column_stack([columns, rows]) - frame.pixels // 2) / _SPACING
        cells = offsets.round()
        central = np.argsort(((offsets - cells) ** 2).sum(axis=1))
        chosen = central[np.unique(cells[central] @ [1, 10**4], return_index=True)[1]]
        chosen = chosen[abs(offsets - cells)[chosen].max(axis=1) < 0.4]
        rows, columns = rows[chosen], columns[chosen]
        points = self._indices[rows, columns].round().astype(int)
        order = np.nan_to_num(self._joined("order_parameter")).clip(0)
        lengths = 0.85 * _SPACING * np.sqrt(order[points] / (order.max() or 1))
        halves = lengths[:, None] / 2 * self._joined("director")[points][:, frame.axes]
        centres = np.column_stack([columns, rows]) + 0.5
        ends = np.stack([centres - halves, centres + halves], axis=1)[halves.any(axis=1)]
        return frame.low + ends / frame.pixels * frame.size


def _between(values: Array, indices: Array) -> Array:
    """Interpolate values linearly at fractional indices."""
    return np.interp(indices, np.arange(len(values)), values)


def _colours(field: str, images: Sequence[Array]) -> tuple[str, Normalize]:
    """Choose a field's colour map and range: cyclic for angles, diverging for both signs."""
    if find(field).is_angle:
        return "twilight", Normalize(-90, 90)
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if not len(values):
        raise Unsuited(f"a path with a value of {field}")
    low, high = values.min(), values.max()
    if min(-low, high) > 0.02 * (high - low):
        return "RdBu_r", Normalize(-max(-low, high), max(-low, high))
    return "viridis", Normalize(low, high)


def _draw(
    axes: Axes, frame: _Frame, image: Array, strokes: Array, look: tuple[str, Normalize]
) -> None:
    (left, bottom), (right, top) = frame.low, frame.low + frame.size
    axes.imshow(
        image,
        *look,
        aspect=frame.stretch,
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="nearest",
    )
    outline = [withStroke(linewidth=1.6, foreground="black")]
    lines = LineCollection(list(strokes), colors="white", linewidths=0.8, path_effects=outline)
    axes.add_collection(lines, autolim=False)
    axes.tick_params(direction="out", top=False, right=False)
    axes.ticklabel_format(scilimits=(-6, 6), useMathText=True)


def _explain(sheet: Sheet, frame: _Frame, fields: Sequence[str], entries: Sequence[Entry]) -> None:
    """Add the notes that say how to read the map."""
    normal, view = "xyz"[frame.depth], entries[0].case.get("view", "z")
    if not sheet.given:  # there the notes are in the legend, which would cover the map
        sheet.note("The strokes are the director in this plane, and are longer with more order.")
        sheet.note("Narrow gaps are filled from the nearest path, and white areas have no path.")
    for field in fields:
        sheet.define(field, entries)
        if find(field).is_viewed and view != normal:
            sheet.note(
                f"The {field} is for light along {view}: for this plane, set view: {normal}."
            )
    if not frame.is_flat:
        sheet.note(f"Where paths overlap, that nearest to the middle in {normal} is shown.")
    if frame.stretch > 1.01:
        vertical = "xyz"[frame.axes[1]]
        sheet.note(f"{vertical} is stretched {frame.stretch:.3g} times, but the angles are true.")


def _in_a_handy_unit(drawn: dict[Entry, list[Series]]) -> str:
    """Convert a small channel's positions from metres, in place; return the unit for a label."""
    units = {entry.asked.protocol.position_unit for entry in drawn if entry.asked.protocol}
    if len(units) > 1:
        raise Unsuited("positions in one unit. Draw these results one at a time")
    unit, curves = units.pop(), [curve for each in drawn.values() for curve in each]
    if unit == "m" and (reach := max(abs(curve["position"]).max() for curve in curves)) < 1:
        unit, scale = ("µm", 1e6) if reach < 2e-3 else ("mm", 1e3)
        for curve in curves:
            curve["position"] = scale * curve["position"]
    return f" ({plain('µm' if unit == 'um' else unit)})" if unit else ""


def alignment_map(data: Data, field: str | None = None) -> Drawn:
    """Draw a map for each field and particle.

    By default the fields are the order parameter and the birefringence.
    """
    entries = data.with_positions
    usual = ["order_parameter"]
    if any(entry.has("birefringence") for entry in entries):
        usual.append("birefringence")
    sheet = Sheet(data)
    room = sheet.room(_MOST_PANELS)
    fields = [field] if field else usual[:room]
    groups = list(group(entries, lambda entry: (entry.source, entry.identity("path"))).values())
    wanted = [*fields, "order_parameter"]
    drawn: dict[Entry, list[Series]] = {}
    for members in sheet.thin(groups, room // len(fields), "sets of paths"):
        curves = (
            along_path(entry.case, wanted) for entry in sheet.thin(members, _MOST_PATHS, "paths")
        )
        if found := [curve for curve in curves if curve]:
            drawn[members[0]] = found
    if not drawn:
        raise Unsuited(f"the curves of {NEEDS_POSITIONS}")
    unit = _in_a_handy_unit(drawn)
    frame = _Frame.around(np.concatenate([c["position"] for each in drawn.values() for c in each]))
    pictures = [_Picture(frame, curves) for curves in drawn.values()]
    strokes = [picture.strokes() for picture in pictures]
    titles = captions(sheet, list(drawn), spent=("path",))
    title_height = 0.25 if any(titles) else 0
    size = frame.inches[0] + 1.8, frame.inches[1] + 0.6 + title_height
    panels = iter(sheet.panels(len(fields) * len(drawn), 1, size))
    for name in fields:
        images = [picture.image(name) for picture in pictures]
        look = _colours(name, images)
        for image, directors, title, axes in zip(images, strokes, titles, panels, strict=False):
            _draw(axes, frame, image, directors, look)
            x, y = (f"${'xyz'[axis]}${unit}" for axis in frame.axes)
            axes.set(xlabel=x, ylabel=y)
            axes.set_title(plain(title), size=10)
            bar = axes.inset_axes((1 + 0.12 / frame.inches[0], 0, 0.14 / frame.inches[0], 1))
            sheet.figure.colorbar(axes.images[-1], cax=bar, label=label(name))
    _explain(sheet, frame, fields, entries)
    yield "map" if field is None else f"{field}-map", sheet.finish(entries)
