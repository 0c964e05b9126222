"""The keys under `mesh`, and the `Mesh` that they describe.

The file is read here once, for its units, its rate and its faults. The ranks read it again.
"""

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from hpcsim.card import values
from hpcsim.card.flows import Clock, Programme
from hpcsim.card.section import Key, RangeKeys, Section, Sources, several, three, under
from hpcsim.card.tree import Mistake, shown
from hpcsim.errors import counted
from hpcsim.model import Array, units
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.study import Mesh

if TYPE_CHECKING:
    from hpcsim.meshes.flow import MeshFlow

DEFAULT_TOLERANCE = 1e-3
MAX_POINTS, MAX_PATTERNS = 20_000_000, 1000
_UNITS = {"length_unit": ("m", "m, mm or um"), "velocity_unit": ("m/s", "m/s or mm/s")}

OWN_ERROR = (
    "On a mesh, _err is the solver's error alone. It leaves out the mesh's own, which is usually "
    "larger: compare with a finer mesh."
)
OTHER_UNIT = Caveat(
    "unit differs from the mesh's",
    "mesh.{key} is {typed}, but the file has {stated}. The card's is used.",
)

# A coordinate as it was typed: its number, and the size of its unit in metres if it has one.
Coordinate = tuple[float, float | None]


def _coordinate(value: Any) -> Coordinate:
    amount, unit = values.number_and_unit(value, "a position such as 0.5 or '20 um'")
    size = units.factor(unit, "m") if unit else None
    if unit and size is None:
        raise Mistake(f"{shown(unit)} is not a unit of length. Write it like '20 um'.")
    if not math.isfinite(amount):
        raise Mistake(f"{shown(value)} is too large for a position.")
    return float(amount), size


def _in_file_unit(coordinate: Coordinate, metres: float) -> float:
    amount, size = coordinate
    return amount if size is None else float(f"{amount * size / metres:.15g}")


def _line(value: Any, metres: float) -> Array:
    """Read the coordinates of a grid along one axis: one, a list or a range."""

    def read(typed: Any) -> float:
        return _in_file_unit(_coordinate(typed), metres)

    if isinstance(value, list):
        return np.array(several(read, "positions")(value))
    if not isinstance(value, dict):
        return np.array([read(value)])
    # A sweep's limit on its points is too low for a line of them.
    keys = RangeKeys.read({name: each for name, each in value.items() if name != "points"})
    start, stop = under("from", read, keys.start), under("to", read, keys.to)
    if ("points" in value) == (keys.step is not None):
        raise Mistake("a range takes either 'points' or 'step'. Give one of them.")
    if start == stop:
        raise Mistake("'from' and 'to' are equal. Change one, or give a single value.")
    if keys.step is None:
        count = under("points", values.count(2, MAX_POINTS), value["points"])
    else:
        steps = abs(stop - start) / (abs(under("step", read, keys.step)) or math.nan)
        if not (steps < MAX_POINTS and math.isclose(steps, round(steps), rel_tol=1e-9)):
            message = "such steps miss the range's end, or are too many. Give 'points' instead."
            raise Mistake(message, "step")
        count = round(steps) + 1
    if keys.spacing == "log" and (keys.step is not None or start * stop <= 0):
        raise Mistake("a logarithmic range takes 'points', and cannot reach or cross 0.")
    line = (np.geomspace if keys.spacing == "log" else np.linspace)(start, stop, count)
    if keys.spacing != "log":
        line[abs(line) < 1e-12 * abs(stop - start)] = 0  # a centre line must not be missed
    return line


def _as_typed(value: Any) -> Any:
    """Keep a value for later, when the mesh's unit is known."""
    return value


class GridKeys(Section):
    """The keys of a grid of points."""

    home = "under 'mesh.points'"
    x: Annotated[Any, Key(_as_typed, "One position, a list or a range")] = None
    y: Annotated[Any, Key(_as_typed, "Likewise")] = None
    z: Annotated[Any, Key(_as_typed, "Likewise. An axis that is ignored may be left out")] = None


def _points(value: Any) -> GridKeys | tuple[tuple[Coordinate, ...], ...] | None:
    """Read `points`. None stands for the mesh's nodes."""
    if values.word(value) == "nodes":
        return None
    if isinstance(value, dict):
        return GridKeys.read(value)
    wanted = "nodes, a list like [[0, 0, 0], [1, 0, 0]], or a grid like {x: RANGE, y: RANGE, z: 0}"
    if not isinstance(value, list) or not all(isinstance(each, list) for each in value):
        raise Mistake(f"{shown(value)} cannot be used here. Give {wanted}.")
    return several(several(_coordinate, "[x, y, z]"), wanted)(value)


def _names(value: Any) -> tuple[str, ...]:
    return (
        several(values.text, "names")(value) if isinstance(value, list) else (values.text(value),)
    )


def _is_on(value: Any) -> bool:
    if values.word(value) not in (*values.ON, *values.OFF):
        raise Mistake(
            f"{shown(value)} cannot be used here. Give true or false; `view` is the axis."
        )
    return values.word(value) in values.ON


class MeshKeys(Section):
    """The keys under `mesh`."""

    home = "under 'mesh'"
    file: Annotated[
        str,
        Key(
            values.file_path,
            "A VTK or EnSight file, an OpenFOAM case's folder, or a table on a regular grid",
        ),
    ]
    velocity: Annotated[
        Any,
        Key(_names, "The velocity's array, or a list with one for each axis", default="detected"),
    ] = ()
    length_unit: Annotated[
        str | None,
        Key(values.text, "The unit of the positions, as `mm` or `6.5 um`", default="from the file"),
    ] = None
    velocity_unit: Annotated[
        str | None,
        Key(values.text, "The unit of the velocities, as `m/s`", default="from the file"),
    ] = None
    points: Annotated[
        Any,
        Key(
            _points,
            "Where results are wanted: `nodes`, a list of `[x, y, z]`, or a grid",
            unit="`length_unit`, unless a unit is given",
            default="`nodes`",
            keys=GridKeys,
        ),
    ] = None
    beam: Annotated[
        bool,
        Key(_is_on, "Whether to give the mean through the fluid along `view`", default="`false`"),
    ] = False


@dataclass
class MeshProgramme(Programme):
    """The flow on a mesh, whose largest gradient, `rate` in 1/s, is the unit of its cases."""

    mesh: Mesh
    rate: float

    def own_clock(self) -> Clock:
        return Clock(self.rate, "seconds")


def mesh_programme(
    keys: MeshKeys, view: str, has_patterns: bool, sources: Sources, notes: list[Remark]
) -> MeshProgramme:
    """Read the mesh that the keys name, and find the points at which results are wanted."""
    from hpcsim.meshes.files import MeshError, read_mesh
    from hpcsim.meshes.flow import flow_of

    path = os.path.abspath(os.path.join(sources.folder, os.path.expanduser(keys.file)))
    try:
        file = read_mesh(path, keys.velocity)
        size = f"The mesh measures {' × '.join(f'{x:.3g}' for x in np.ptp(file.nodes, axis=0))}."
        length_unit, metres = _unit("length_unit", keys, file.length_unit, size, notes)
        speed = f"Its speed reaches {np.linalg.norm(file.velocities, axis=1).max():.3g}."
        _, metres_a_second = _unit("velocity_unit", keys, file.velocity_unit, speed, notes)
        if not file.velocities.any():
            raise MeshError(f"{file.velocity_name} is zero everywhere. Is this the solution?")
        flow = flow_of(file, metres_a_second / metres)
    except MeshError as error:
        raise Mistake(str(error), error.key) from None
    flat = None if flow.flat_axis is None else "xyz"[flow.flat_axis]
    beam = view if keys.beam else None
    points, grid = file.nodes, None
    if keys.points is not None:
        ignored = ["xyz".index(axis) for axis in (flat, beam) if axis]
        points, grid = under("points", lambda typed: _chosen(typed, metres, ignored), keys.points)
        _check_points(flow, points, beam, file.nodes)
    if has_patterns and len(points) > MAX_PATTERNS:
        raise Mistake(
            f"scattering would give {len(points):,} patterns, and the limit is {MAX_PATTERNS:,}. "
            "List the points at which the beam is put.",
            "points",
        )
    mesh = Mesh(
        file=path,
        velocity=keys.velocity,
        digest=file.digest,
        length_unit=length_unit,
        metres=metres,
        metres_a_second=metres_a_second,
        points=points,
        grid=grid,
        is_at_nodes=keys.points is None,
        flat_axis=flat,
        beam=beam,
    )
    extent = "" if flat is None else f" It is taken as a flow that does not change along {flat}."
    if flat not in (None, view):
        extent += f" The view along {view} sees its plane edge on: to face it, set view: {flat}."
    notes.append(
        f"The mesh has {counted(len(file.nodes), 'node')}, with the velocity "
        f"{file.velocity_name}.{extent}"
    )
    notes += [*file.remarks, *flow.warnings, OWN_ERROR]
    return MeshProgramme(mesh, flow.rate)


def _unit(
    key: str, keys: MeshKeys, stated: str | None, clue: str, notes: list[Remark]
) -> tuple[str, float]:
    """Return one of the mesh's two units with its size in SI, or ask for it."""
    si_unit, examples = _UNITS[key]

    def size(unit: str) -> float | None:
        amount, name = units.split(unit)
        factor = units.convert(1.0 if amount is None else amount, name, si_unit)
        return float(f"{factor:.15g}") if factor and 0 < factor < math.inf else None

    typed, own = getattr(keys, key), size(stated) if stated else None
    if typed is None:
        if stated and own:
            return stated, own
        lack = f"the file's unit, {shown(stated)}, has no known size" if stated else ""
        both = " and ".join(name for name in _UNITS if getattr(keys, name) is None)
        raise Mistake(
            f"{lack or 'the file does not state its units'}. {clue} Add {both} under 'mesh', "
            f"with a value like {examples}.",
            key,
        )
    if (found := size(typed)) is None:
        raise Mistake(f"{shown(typed)} cannot be used here. Give a unit like {examples}.", key)
    if own and not math.isclose(own, found):
        notes.append(OTHER_UNIT(key=key, typed=typed, stated=stated))
    return typed, found


def _chosen(
    typed: GridKeys | tuple[tuple[Coordinate, ...], ...], metres: float, ignored: list[int]
) -> tuple[Array, tuple[int, ...] | None]:
    """Write out the points (n, 3) in the file's unit, with their counts if they are a grid.

    The axes that are `ignored` may be left out.
    """
    if isinstance(typed, GridKeys):
        lines = []
        for index, axis in enumerate("xyz"):
            if (value := getattr(typed, axis)) is None and index not in ignored:
                raise Mistake("the key is missing. Give a position, or a range of them.", axis)
            lines.append(under(axis, lambda each: _line(each, metres), value or "0"))
        if (count := math.prod(map(len, lines))) > MAX_POINTS:
            raise Mistake(
                f"{count:,} points would not fit in memory, and the limit is {MAX_POINTS:,}. Use "
                "fewer, or a card for each part of the picture."
            )
        z, y, x = np.meshgrid(*lines[::-1], indexing="ij")
        return np.column_stack([x.ravel(), y.ravel(), z.ravel()]), tuple(map(len, lines))
    points = []
    for index, point in enumerate(typed):
        row = [_in_file_unit(each, metres) for each in point]
        if len(row) == 2 and ignored:
            row.insert(ignored[0], 0.0)
        points.append(under(index, three(float, "[x, y, z]"), row))
    return np.array(points), None


def _check_points(flow: "MeshFlow", points: Array, beam: str | None, nodes: Array) -> None:
    """Refuse points that all miss the box round the mesh, as they do in a wrong unit."""
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    slack = 1e-6 * np.linalg.norm(high - low)
    counts = [index != flow.flat_axis and axis != beam for index, axis in enumerate("xyz")]
    is_within = (low - slack <= points) & (points <= high + slack)
    if not is_within[:, counts].all(axis=1).any():
        box = ", ".join(f"{a} {b:.4g} to {c:.4g}" for a, b, c in zip("xyz", low, high, strict=True))
        raise Mistake(
            f"no point is within the mesh, which spans {box}. Bare numbers are in length_unit.",
            "points",
        )
