"""Data against position: where each row lies on a table's path, or on a mesh's line of points.

Both are polylines. A row gives one coordinate, or its distance along the line from the first
point, and the line must pass that value exactly once. The model is solved at that very place.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcsim.card.tree import Mistake
from hpcsim.errors import counted
from hpcsim.fitting.measurements import DataSet
from hpcsim.model import Array, units
from hpcsim.model.caveat import Caveat
from hpcsim.model.maps import OUTSIDE
from hpcsim.model.protocol import History
from hpcsim.model.study import Case, Mesh, Study
from hpcsim.observables.maps import map_fields, map_warnings
from hpcsim.tables.table import listed

_ROUNDING = 1e-6  # of a line's length. So far may a row lie beyond its end.


def times_on_path(history: History, data: DataSet) -> Array:
    """Find the times at which a table's path passes the data's positions."""
    if history.positions is None:
        raise Mistake(
            f"these data are against {data.axis}, but protocol.table has no positions. Add "
            "columns x, y and z to it, or name them with protocol.columns."
        )
    amount, unit = units.split(history.position_unit or "")
    if not (metres := units.convert(amount or 1.0, unit, "m")):
        raise Mistake(
            "the positions in protocol.table have no known unit. Give it under 'protocol', as in "
            "`units: {position: mm}`."
        )
    line = history.positions * metres
    return _passages(line, history.times, data, "the table's path")


def points_on_mesh(mesh: Mesh, data: DataSet) -> Array:
    """Find the data's positions on the line through a mesh's points, in its `length_unit`."""
    is_picture = mesh.grid is not None and sum(count > 1 for count in mesh.grid) > 1
    if mesh.is_at_nodes or is_picture or len(mesh.points) < 2:
        raise Mistake(
            f"data against {data.axis} need mesh.points to be a line. Give its ends, as in "
            "`points: [[-1, 0, 0], [2, 0, 0]]`, or a grid with a range along only one axis."
        )
    # Along a beam, or across a plane flow, all points are the same one.
    line = np.where([axis in (mesh.beam, mesh.flat_axis) for axis in "xyz"], 0, mesh.points)
    distances = _distances(line)
    found = _passages(line * mesh.metres, distances, data, "the line of mesh.points")
    return np.column_stack([np.interp(found, distances, each) for each in line.T])


def solved_on_mesh(
    study: Study, case: Case, data: DataSet, poll: Callable[[], None]
) -> tuple[dict[str, Any], list[Caveat]]:
    """Solve a case at the data's positions, and return its fields there with its warnings."""
    from hpcsim.meshes.solving import SiteSolver, blank_map

    assert study.mesh is not None
    mesh = replace(study.mesh, points=points_on_mesh(study.mesh, data), grid=None)
    study = replace(study, mesh=mesh)
    found = blank_map(study, case)
    found.sites[:] = SiteSolver(study, case, poll, keeps_paths=True).solve(mesh.sites)
    if (is_outside := found.sites.state[mesh.site_of_point] == OUTSIDE).any():
        raise Mistake(
            f"the line of mesh.points is outside the fluid at "
            f"{counted(int(is_outside.sum()), 'position')} of the data "
            f"({data.axis} = {_shown(data.points[is_outside])}). Move the line, move the data "
            "with `position_shift`, or leave these rows out."
        )
    return dict(map_fields(study, case, found, None)), map_warnings(study, case, found)


def _distances(line: Array) -> Array:
    """Measure the distance along a polyline to each of its points."""
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))


def _passages(line: Array, clock: Array, data: DataSet, name: str) -> Array:
    """Read the `clock` of a polyline in metres, where it passes each of the data's positions."""
    distances, axis = _distances(line), data.axis
    along = distances if axis == "distance" else line[:, "xyz".index(axis)]
    slack, low, high = _ROUNDING * distances[-1], along.min(), along.max()
    if high - low <= slack:
        changing = [
            each for each, own in zip("xyz", np.ptp(line, axis=0), strict=True) if own > slack
        ]
        remedy = "It must lead from one place to another, and across any beam."
        if changing:
            remedy = (
                f"It runs along {listed(changing)}. Say what the data's column is, as in "
                f"`columns: {{{changing[0]}: …}}` or `columns: {{distance: …}}`."
            )
        raise Mistake(f"the data are against {axis}, which does not change along {name}. {remedy}")
    if data.points[0] < low - slack or data.points[-1] > high + slack:
        raise Mistake(
            f"the data run from {axis} = {_shown(data.points[[0, -1]], ' to ')}, but {name} from "
            f"{_shown(np.array([low, high]), ' to ')}. Check their units, lengthen it, move the "
            "data with `position_shift`, or cut them with `range`."
        )
    values = np.clip(data.points, low, high)
    first = _first_passages(along, clock, values)
    last = _first_passages(along[::-1], clock[::-1], values)
    if (is_ambiguous := last - first > _ROUNDING * clock[-1]).any():
        remedy = "Cut those rows with `range`"
        if axis != "distance":
            remedy += ", or give the data against the `distance` along it"
        raise Mistake(
            f"{name} turns back or stands still in {axis}, and so has more than one place with "
            f"{axis} = {_shown(values[is_ambiguous])}. {remedy}."
        )
    return first


def _first_passages(along: Array, clock: Array, values: Array) -> Array:
    """Read the clock where a coordinate, which is linear between points, first has each value."""
    risen = np.searchsorted(np.maximum.accumulate(along), values)
    fallen = np.searchsorted(np.maximum.accumulate(-along), -values)
    after = np.where(values >= along[0], risen, fallen)
    before = np.maximum(after - 1, 0)
    share = (values - along[before]) / np.where(after > 0, along[after] - along[before], 1)
    return clock[before] + share * (clock[after] - clock[before])


def _shown(positions: Array, between: str = ", ") -> str:
    """Write the first few of some positions in metres, in a unit that suits them."""
    unit, size = units.length_unit_for(abs(positions).max())
    numbers = [f"{each / size:.6g}" for each in positions[:4]]
    if len(positions) > 4:
        numbers.append("…")
    return f"{between.join(numbers)} {unit}"
