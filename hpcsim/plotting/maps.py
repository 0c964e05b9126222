"""Maps of a field over the plane that the view sees, with strokes for the direction of alignment.

A `_Picture` holds the fields in pixels. Paths are drawn into it, and narrow gaps between them are
filled from the nearest path. A mesh's nodes are interpolated within its cells, and each point of
a grid fills the pixels that are nearest to it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from hpcsim.model import Array
from hpcsim.model.study import Mesh
from hpcsim.observables.case_result import Series
from hpcsim.observables.fields import find, flat_fields
from hpcsim.output.vtk import NEEDS_POSITIONS, along_path, at_points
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
_DOT = 7  # in pixels, the radius of a point that is in no grid
# Shares of a mesh's depth, at which the fluid is sought where its middle plane has none.
_OTHER_DEPTHS = (0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.02, 0.98)
# The strokes on a panel of these follow the slow axis, which for disks is across their director.
_OPTICAL = ("birefringence", "retardance", "extinction_angle")
_SLOW_AXIS = ("extinction_angle", "birefringence", "anisotropy")


@dataclass(frozen=True)
class _Frame:
    """The rectangle that is drawn, and its pixels. Pairs are horizontal, then vertical."""

    axes: tuple[int, int]
    low: Array
    size: Array
    inches: Array
    is_flat: bool  # whether the paths lie in its plane

    @classmethod
    def around(cls, positions: Array, view: str, is_kept: bool) -> "_Frame":
        """Frame the positions (n, 3), as seen along the view.

        Positions in a plane that the view sees edge on are shown face on, unless it `is_kept`.
        """
        low, size = positions.min(axis=0), np.ptp(positions, axis=0)
        depth, thinnest = "xyz".index(view), 2 - int(np.argmin(size[::-1]))
        if not size.any():
            raise Unsuited("paths that move, or more than one point")
        is_edge_on = size[thinnest] <= 0.01 * np.median(size) and size[depth] > size[thinnest]
        if is_edge_on and not is_kept:
            depth = thinnest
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


class _Picture(ABC):
    """The fields of one case, or of one particle's paths, in the pixels of a frame."""

    def __init__(self, frame: _Frame, curves: Sequence[Series]) -> None:
        self._frame, self._curves = frame, curves

    def _joined(self, name: str) -> Array:
        """Return a field at the points of all curves, end to end."""
        flat = (c if name in c else flat_fields(c, rows=1) for c in self._curves)
        return np.concatenate([c.get(name, np.full(len(c["position"]), math.nan)) for c in flat])

    @abstractmethod
    def _in_pixels(self, values: Array) -> Array:
        """Turn values (point, k) into an image (row, column, k), which is NaN where it is empty."""

    def _doubled_angles(self, angles: Array, lengths: Array | float = 1.0) -> Array:
        """Return an image of complex numbers with twice these angles, which are in radians.

        An angle jumps from 90° to −90°, and only in this form can it be interpolated.
        """
        values = lengths * np.exp(2j * angles)
        return self._in_pixels(np.column_stack([values.real, values.imag])) @ np.array([1, 1j])

    def image(self, field: str) -> Array:
        """Return a field's value in each pixel."""
        values = self._joined(field)
        if find(field).is_angle:
            return np.angle(self._doubled_angles(np.radians(values)), deg=True) / 2
        return self._in_pixels(values[:, None])[..., 0]

    def _directions(self, along_slow_axis: bool) -> tuple[Array, Array]:
        """Return each point's direction in the picture, in radians, and its squared length."""
        axes = self._frame.axes
        if along_slow_axis:
            angles, lengths, others = map(self._joined, _SLOW_AXIS)
            angles = np.radians(angles if axes[0] < axes[1] else 90 - angles)
            return angles, lengths if np.isfinite(lengths).any() else others
        first, second = self._joined("director")[:, axes].T
        order = self._joined("order_parameter").clip(0)
        return np.arctan2(second, first), order * (first**2 + second**2)

    def strokes(self, along_slow_axis: bool) -> Array:
        """Return a stroke for each cell of a grid that has a value, as (stroke, end, coordinate).

        It lies along the slow axis, or along the projected director.
        """
        frame, (angles, squares) = self._frame, self._directions(along_slow_axis)
        image = self._doubled_angles(np.nan_to_num(angles), squares)
        rows, columns = np.nonzero(np.isfinite(image))
        # The grid is centred, so that a symmetric flow looks symmetric.
        offsets = (np.column_stack([columns, rows]) - frame.pixels // 2) / _SPACING
        cells = offsets.round()
        central = np.argsort(((offsets - cells) ** 2).sum(axis=1))
        chosen = central[np.unique(cells[central] @ [1, 10**4], return_index=True)[1]]
        chosen = chosen[abs(offsets - cells)[chosen].max(axis=1) < 0.4]
        rows, columns = rows[chosen], columns[chosen]
        # The root halves the angle again.
        halves = np.sqrt(image[rows, columns] / (np.nan_to_num(squares).max() or 1))
        halves = 0.85 * _SPACING / 2 * np.column_stack([halves.real, halves.imag])
        centres = np.column_stack([columns, rows]) + 0.5
        ends = np.stack([centres - halves, centres + halves], axis=1)[halves.any(axis=1)]
        return frame.low + ends / frame.pixels * frame.size


class _PathPicture(_Picture):
    """Paths drawn into pixels. Each pixel holds a fractional index into their joined points."""

    def __init__(self, frame: _Frame, curves: Sequence[Series]) -> None:
        from scipy.ndimage import distance_transform_edt

        super().__init__(frame, curves)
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

    def _in_pixels(self, values: Array) -> Array:
        image = np.stack([_between(each, self._indices) for each in values.T], axis=-1)
        return np.where(self._is_drawn[..., None], image, math.nan)


class _MeshPicture(_Picture):
    """The points of a mesh in pixels. Of points that fill a volume, the middle plane is shown."""

    def __init__(self, frame: _Frame, found: Series, mesh: Mesh) -> None:
        super().__init__(frame, [found])
        self._mesh = mesh
        across, up = (
            low + size * (np.arange(count) + 0.5) / count
            for low, size, count in zip(frame.low, frame.size, frame.pixels, strict=True)
        )
        depths = found["position"][:, frame.depth]
        self._middle = (depths.min() + depths.max()) / 2
        self._centres = np.full((len(up), len(across), 3), self._middle)
        self._centres[..., frame.axes] = np.stack(np.meshgrid(across, up), axis=-1)
        if mesh.is_at_nodes and mesh.beam_has_depth and mesh.beam == "xyz"[frame.depth]:
            self._move_into_the_fluid(depths.min() + np.ptp(depths) * np.array(_OTHER_DEPTHS))

    def _move_into_the_fluid(self, depths: Array) -> None:
        """Give each pixel that misses the fluid one of these depths, at which it does not.

        A channel's depth may vary, and all nodes along a beam have the same mean.
        """
        zeros = np.zeros((len(self._mesh.points), 1))
        rows, columns = np.nonzero(np.isnan(self._in_pixels(zeros)[..., 0]))
        tried = np.repeat(self._centres[rows, columns, None], len(depths), axis=1)
        tried[..., self._frame.depth] = depths
        is_inside = np.isfinite(self._at(tried, zeros)[..., 0])
        self._centres[rows, columns, self._frame.depth] = depths[is_inside.argmax(axis=1)]

    def _in_pixels(self, values: Array) -> Array:
        if not self._mesh.is_at_nodes:
            return np.vstack([values, np.full(values.shape[1], math.nan)])[self._nearest]
        return self._at(self._centres, values)

    def _at(self, places: Array, values: Array) -> Array:
        """Interpolate values (node, k) to places (..., 3). Those outside the fluid get NaN."""
        from hpcsim.meshes.dataset import interpolated

        # The frame may be in a handier unit than the mesh.
        scale = np.ptp(self._mesh.points) / np.ptp(self._joined("position"))
        found = interpolated(self._mesh, values, scale * places.reshape(-1, 3))
        return found.reshape(*places.shape[:-1], -1)

    @cached_property
    def _nearest(self) -> np.ndarray:
        """The index of the point that each pixel shows, or −1."""
        from scipy.spatial import KDTree

        frame, positions = self._frame, self._joined("position")
        shown, reach = np.arange(len(positions)), float(_DOT)
        if self._mesh.grid:
            depths = positions[:, frame.depth]
            shown = shown[depths == depths[np.argmin(abs(depths - self._middle))]]
            reach = math.inf
        to_pixels = frame.pixels / frame.size
        tree = KDTree(positions[shown][:, frame.axes] * to_pixels)
        places = self._centres[..., frame.axes] * to_pixels
        nearest = np.append(shown, -1)[tree.query(places, distance_upper_bound=reach)[1]]
        if self._mesh.grid:
            nearest[((places < tree.mins - 1) | (places > tree.maxes + 1)).any(axis=-1)] = -1
        return nearest


def _between(values: Array, indices: Array) -> Array:
    """Interpolate values linearly at fractional indices."""
    return np.interp(indices, np.arange(len(values)), values)


def _colours(field: str, images: Sequence[Array]) -> tuple[str, Normalize]:
    """Choose a field's colour map and range: cyclic for angles, diverging for both signs."""
    if find(field).is_angle:
        return "twilight", Normalize(-90, 90)
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if not len(values):
        raise Unsuited(f"a place with a value of {field}")
    low, high = values.min(), values.max()
    if field == "transmission":  # as a camera sees it
        return "gray", Normalize(0, high or 1)
    if min(-low, high) > 0.02 * (high - low):
        return "RdBu_r", Normalize(-max(-low, high), max(-low, high))
    return "viridis", Normalize(low, high)


def _draw(
    axes: Axes, frame: _Frame, image: Array, strokes: Array, look: tuple[str, Normalize]
) -> None:
    (left, bottom), (right, top) = frame.low, frame.low + frame.size
    if look[0] == "gray":  # white would pass for light
        axes.set_facecolor("#c9d6e3")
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


def _has_slow_axis(field: str, frame: _Frame, entry: Entry) -> bool:
    """Whether a panel's strokes follow the slow axis, which is known only across the view."""
    return field in _OPTICAL and entry.case.get("view", "z") == "xyz"[frame.depth]


def _explain(sheet: Sheet, frame: _Frame, fields: Sequence[str], entries: Sequence[Entry]) -> None:
    """Add the notes that say how to read the map."""
    normal, view, mesh = "xyz"[frame.depth], entries[0].case.get("view", "z"), entries[0].mesh
    if not sheet.given:  # there the notes are in the legend, which would cover the map
        for field in fields:
            name = field.replace("_", " ")
            if _has_slow_axis(field, frame, entries[0]):
                sheet.note(f"The strokes on the {name} lie along the slow axis.")
            elif field != "transmission":
                sheet.note(f"The strokes on the {name} are the director in this plane.")
        if mesh:
            sheet.note("Blank areas are outside the fluid, or have no point.")
        else:
            sheet.note(
                "Narrow gaps are filled from the nearest path, and white areas have no path."
            )
    for field in fields:
        sheet.define(field, entries)
        if find(field).is_viewed and view != normal:
            sheet.note(
                f"The {field} is for light along {view}: for this plane, set view: {normal}."
            )
    if mesh and mesh.beam_has_depth:
        sheet.note(f"Values are means through the fluid along {mesh.beam}.")
    elif mesh and not frame.is_flat and mesh.flat_axis != normal:
        what = "The middle plane is shown" if mesh.is_at_nodes or mesh.grid else "Points differ"
        sheet.note(f"{what} in {normal}. For the mean through the depth, set mesh.beam: true.")
    elif not (mesh or frame.is_flat):
        sheet.note(f"Where paths overlap, that nearest to the middle in {normal} is shown.")
    if frame.stretch > 1.01:
        vertical = "xyz"[frame.axes[1]]
        sheet.note(f"{vertical} is stretched {frame.stretch:.3g} times, but the angles are true.")


def _in_a_handy_unit(drawn: dict[Entry, list[Series]]) -> str:
    """Convert a small channel's positions from metres, in place; return the unit for a label."""
    units = {entry.asked.protocol.position_unit for entry in drawn if entry.asked.protocol}
    units |= {entry.mesh.length_unit for entry in drawn if entry.mesh}
    if len(units) > 1:
        raise Unsuited("positions in one unit. Draw these results one at a time")
    unit, curves = units.pop(), [curve for each in drawn.values() for curve in each]
    if unit == "m" and (reach := max(abs(curve["position"]).max() for curve in curves)) < 1:
        unit, scale = ("µm", 1e6) if reach < 2e-3 else ("mm", 1e3)
        for curve in curves:
            curve["position"] = scale * curve["position"]
    return f" ({plain('µm' if unit == 'um' else unit)})" if unit else ""


def _gathered(sheet: Sheet, entries: list[Entry], fields: list[str]) -> dict[Entry, list[Series]]:
    """Collect the curves of each picture: all paths of one particle, or its points on a mesh."""
    groups = list(group(entries, lambda entry: (entry.source, entry.identity("path"))).values())
    wanted = [*fields, "order_parameter", *_SLOW_AXIS]
    drawn: dict[Entry, list[Series]] = {}
    for members in sheet.thin(groups, sheet.room(_MOST_PANELS) // len(fields), "maps"):
        fields_of = at_points if members[0].mesh else along_path
        curves = (fields_of(e.case, wanted) for e in sheet.thin(members, _MOST_PATHS, "paths"))
        if found := [curve for curve in curves if curve]:
            drawn[members[0]] = found
    if not drawn:
        raise Unsuited(f"a mesh, or the curves of {NEEDS_POSITIONS}")
    return drawn


def _distances(positions: Array, mesh: Mesh | None) -> tuple[str, Array] | None:
    """Name and measure the positions along a mesh's points, if these lie on one line."""
    if mesh is None or mesh.is_at_nodes:
        return None
    positions = positions * [axis != mesh.beam for axis in "xyz"]
    _, sizes, directions = np.linalg.svd(positions - positions[0], full_matrices=False)
    if sizes[1:].sum() > 1e-4 * sizes[0]:
        return None
    if abs(directions[0]).max() > 1 - 1e-9:
        axis = int(abs(directions[0]).argmax())
        return f"${'xyz'[axis]}$", positions[:, axis]
    return "distance", np.linalg.norm(positions - positions[0], axis=1)


def _profiles(sheet: Sheet, fields: list[str], drawn: dict[Entry, list[Series]], unit: str) -> None:
    """Draw each field against the position along a line of points."""
    titles = captions(sheet, list(drawn))
    for name, axes in zip(fields, sheet.panels(len(fields)), strict=True):
        for (entry, (found,)), title in zip(drawn.items(), titles, strict=True):
            along = _distances(found["position"], entry.mesh)
            assert along is not None
            order = np.argsort(along[1])
            values = (found if name in found else flat_fields(found, rows=1)).get(name)
            if values is not None:
                style = ".-" if len(order) < 50 else "-"
                (line,) = axes.plot(along[1][order], values[order], style, label=plain(title))
                if title:
                    sheet.explain(line)
            axes.set(xlabel=along[0] + unit, ylabel=label(name))
        sheet.define(name, list(drawn))


def alignment_map(data: Data, field: str | None = None) -> Drawn:
    """Draw a map for each field and particle, or a profile if a mesh's points lie on a line.

    By default the fields are the order parameter, the birefringence and the transmission.
    """
    entries, sheet = data.with_positions, Sheet(data)
    optical = ("birefringence", "transmission")
    usual = ["order_parameter", *(name for name in optical if any(e.has(name) for e in entries))]
    fields = [field] if field else usual[: sheet.room(_MOST_PANELS)]
    drawn = _gathered(sheet, entries, fields)
    unit = _in_a_handy_unit(drawn)
    stem, first = "map" if field is None else f"{field}-map", next(iter(drawn))
    if all(_distances(curves[0]["position"], entry.mesh) for entry, curves in drawn.items()):
        _profiles(sheet, fields, drawn, unit)
        yield stem, sheet.finish(entries)
        return
    positions = np.concatenate([curve["position"] for each in drawn.values() for curve in each])
    view = first.case.get("view", "z")
    # The default view says nothing about the plane of a table.
    frame = _Frame.around(positions, view, is_kept=view != "z" and not first.mesh)
    pictures = [
        _MeshPicture(frame, curves[0], entry.mesh) if entry.mesh else _PathPicture(frame, curves)
        for entry, curves in drawn.items()
    ]
    titles = captions(sheet, list(drawn), spent=("path",))
    title_height = 0.25 if any(titles) else 0
    size = frame.inches[0] + 1.8, frame.inches[1] + 0.6 + title_height
    panels = iter(sheet.panels(len(fields) * len(drawn), 1, size))
    for name in fields:
        images = [picture.image(name) for picture in pictures]
        look = _colours(name, images)
        for image, picture, title, axes in zip(images, pictures, titles, panels, strict=False):
            strokes = np.zeros((0, 2, 2))
            if name != "transmission":
                strokes = picture.strokes(_has_slow_axis(name, frame, first))
            _draw(axes, frame, image, strokes, look)
            x, y = (f"${'xyz'[axis]}${unit}" for axis in frame.axes)
            axes.set(xlabel=x, ylabel=y)
            axes.set_title(plain(title), size=10)
            bar = axes.inset_axes((1 + 0.12 / frame.inches[0], 0, 0.14 / frame.inches[0], 1))
            sheet.figure.colorbar(axes.images[-1], cax=bar, label=label(name))
    _explain(sheet, frame, fields, entries)
    yield stem, sheet.finish(entries)
