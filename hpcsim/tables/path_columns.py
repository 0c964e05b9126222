"""Finds the columns of a flow's export: times, positions, velocities, names and the gradient.

The card's `columns` and `units` can settle each of them. The rest are recognised by their
headers. The order of the gradient's indices is never guessed. `PathColumns`, at the end, gathers
the columns of one table.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.units import factor, split
from hpcsim.tables import selection
from hpcsim.tables.selection import NoColumnError
from hpcsim.tables.table import Column, Table, TableError, listed, plain, quoted, scale_to

# What is followed. Its name may stand before that of any quantity, as in `Particle X Position`.
_CARRIER = "(?:path(?:line)?|streamline|trajectory|track|particle|tracer|line|probe)"
_PATH = f"(?:{_CARRIER}|seed)s?(?:ids?|no|name|number|index)?|id"
# Along a streamline, ParaView's `Time` is that of the snapshot.
_TIMES = (
    "integrationtime",
    "t|times?|timestamp",
    "(?:flow|physical|particle|residence)time|age",
    f"{_CARRIER}(?:(?:integration|flow|physical|residence)?time|age)",
)
# What stands before or after the axis in a name, the most certain first: `Points:0`, `x_point`.
_POSITION = ("points?", "pos(?:ition)?s?", "coord(?:inate)?s?", "", "xyz|[xrq]")
_VELOCITY = ("vel(?:ocity)?(?:field)?", "u", "v", "")
# The letters of x, y and z in a name. The radius takes the place of x beside z, and of y beside x.
_POSITION_AXES = ("xyz", "012", "123", "xy-", "x-z", "-yz", "r-z", "xr-", "01-", "12-")
_VELOCITY_AXES = ("uvw", "ijk", "uv-", "u-w", "-vw", *_POSITION_AXES)


@dataclass(frozen=True)
class Vector:
    """The columns that hold the components of a position or a velocity."""

    columns: dict[int, Column]  # by axis; a plane flow lacks one
    has_default_unit: bool = False  # whether the unit is from the preamble

    @property
    def unit(self) -> str | None:
        return next(iter(self.columns.values())).unit

    def with_default(self, unit: str | None) -> "Vector":
        """Give this unit to the components, unless they have their own."""
        if unit is None or any(column.unit for column in self.columns.values()):
            return self
        return Vector({axis: replace(c, unit=unit) for axis, c in self.columns.items()}, True)

    def values(self) -> Array:
        """Gather the components as an array (row, 3), with zeros for one that is lacking."""
        values = np.zeros((len(next(iter(self.columns.values())).numbers), 3))
        for axis, column in self.columns.items():
            values[:, axis] = column.numbers
        return values


def positions(table: Table, taken: Collection[Column] = ()) -> Vector | None:
    """Find the columns of the position, among those that are not `taken`."""
    found = _vector(table, taken, dict.fromkeys(_POSITION, _POSITION_AXES))
    if found and (empty := [each for each in found.columns.values() if not each.is_numeric]):
        return positions(table, [*taken, *empty])
    return found and found.with_default(table.length_unit)


def velocities(table: Table, taken: Collection[Column] = ()) -> Vector | None:
    """Find the columns of the velocity, among those that are not `taken`."""
    bare = tuple(axes for axes in _VELOCITY_AXES if set(axes) <= set("uvw-"))
    return _vector(table, taken, {stem: _VELOCITY_AXES if stem else bare for stem in _VELOCITY})


def _vector(
    table: Table, taken: Collection[Column], spellings: dict[str, tuple[str, ...]]
) -> Vector | None:
    """Find two or three columns with one stem, and the letters of the axes that go with it.

    `taken` are the gradient's columns, which may be called `ux` and `uy`.
    """
    for stem, all_axes in spellings.items():
        form = re.compile(rf"{_CARRIER}??(?:(?:{stem})(\w)|([a-z])(?:{stem}))")
        # Of two names for one axis, the shorter comes last and wins: `x` over `probe_x`.
        found = {
            match[1] or match[2]: column
            for column in sorted(table.columns, key=lambda column: -len(column.name))
            if column not in taken and (match := form.fullmatch(plain(column.name)))
        }
        for axes in all_axes:
            # Alone, 1, 2 and 3 are more likely the numbers of columns.
            if set(axes) - {"-"} <= set(found) and (stem or not axes[0].isdigit()):
                return Vector({n: found[letter] for n, letter in enumerate(axes) if letter != "-"})
    return None


def times(table: Table, name: str | None) -> Column | None:
    """Find the column of times: the one named, or else one with a usual header."""
    if name is not None:
        return None if _is_none(name) else selection.named(table, name, "time")
    for pattern in _TIMES:
        if found := selection.matching(table, pattern):
            return selection.only(found, "columns.time")
    return table.columns[0] if _is_unnamed_history(table) else None


def _is_none(name: object) -> bool:
    return name is not None and str(name).lower() == "none"


def _is_unnamed_history(table: Table) -> bool:
    """Whether a table has no header, and ten columns: the time and nine components."""
    return len(table.columns) == 10 and table.columns[0].name in ("", "array[0]")


def label_candidates(table: Table, name: str | None) -> list[Column]:
    """List the columns that may name each row's path. `name` is the card's `path`."""
    if name is None:
        return selection.matching(table, _PATH, numeric=False)
    return [] if _is_none(name) else [selection.named(table, name, "path")]


@dataclass(frozen=True, eq=False)
class Labels:
    """A column that names the path of each row."""

    column: Column
    names: list[str]  # in the order in which they first appear
    indices: np.ndarray  # of each row's name; a row without one has that of the row before
    lacking: np.ndarray  # whether each row is without one


def labels(table: Table, name: str | None) -> Labels | None:
    """Read the column that names each row's path, or return None if there is none."""
    found = [_labels(column) for column in label_candidates(table, name)]
    if name is None:  # an id that differs in every row counts rows
        found = [each for each in found if len(each.names) < len(table.lines)]
        found = [each for each in found if not each.lacking.all()]
    if not all(np.array_equal(each.indices, found[0].indices) for each in found[1:]):
        selection.only([each.column for each in found], "path")
    # Where a name and a number agree, the name says more.
    return min(found, key=lambda each: each.column.texts is None, default=None)


def _labels(column: Column) -> Labels:
    """Index the names in a column.

    Only the first cell of each run of equal ones is looked at, since tables are long.
    """
    cells = column.numbers
    if column.texts is not None:
        cells = np.where(np.isnan(cells), column.texts, cells)
    lacking = np.isnan(cells) if column.texts is None else np.equal(cells, np.array(None))
    rows = np.flatnonzero(~lacking)
    firsts = rows[np.append(True, cells[rows[1:]] != cells[rows[:-1]])[: len(rows)]]
    known: dict[float | str, int] = {}
    of_runs = [known.setdefault(cell, len(known)) for cell in cells[firsts].tolist()]
    indices = np.repeat([0, *of_runs], np.diff([0, *firsts, len(cells)]))
    return Labels(column, [_path_name(cell) for cell in known] or [""], indices, lacking)


def _path_name(cell: float | str) -> str:
    if isinstance(cell, str):
        return cell
    return f"{cell:.17g}" if cell % 1 == 0 else str(cell)


Index = tuple[int, int]
Columns = dict[Index, Column]

_TRANSPOSED = {"duidxj": False, "paraview": False, "dujdxi": True, "openfoam": True}
_AXES = {letter: axis for letters in ("xyz", "uvw", "123") for axis, letter in enumerate(letters)}
# Names that say what is differentiated along what, in their `plain` form.
_DERIVATIVES = [
    re.compile(form)
    for form in (
        r"d([uvw])d([xyzr])",
        r"d(?:u|v|vel|velocity)([xyzr])d([xyzr])",
        r"d[uv]([123])d[xr]([123])",
        r"d([xyz])velocityd([xyz])",
        r"(?:u|v|velocity)([xyz])grad(?:ient)?([xyz])",
        r"velocity([uvw])grad(?:ient)?([xyz])",
    )
]
_SUBSCRIPTED = re.compile(r"(?:spf)?([uvw])([xyzr])")  # alone, ux may also be a velocity
_INDEXED = re.compile(r"(.*?)[ _:.\[(]*([0-9]|[0-3][ _,]?[0-3]|[xyz][ _,]?[xyz])[\])]?", re.I)
_PARAVIEW = re.compile(r"Gradients?[:_][0-8]")
_GRADIENT_LIKE = re.compile(r".*grad.*|du.*dx.*|[agl]|nabla.*|∇.*")
# Names that are not understood, but show that the table has more to say about the flow.
_LIKE_A_DERIVATIVE = re.compile(
    r"d(?:[uvw]\w{0,5}|.*velocity\w?)d(?!t$)\w{1,5}|(?:spf)?[uvw][xyzr]{2,3}"
)
_ENDS_AS_A_DERIVATIVE = re.compile(r".+d[uvw]d[xyz]")
_LIKE_AN_EXTENSION = re.compile(r".*(?:extension|elongation).*")
_LIKE_A_COMPONENT = re.compile(r".*(?:grad|nabla|extension|elongation|stretch).*")

_ONLY_THE_SHEAR_RATE = Caveat(
    "only the shear rate",
    "{rate} was taken for ∂u/∂y of a simple shear, although {others} also given. If the flow is "
    "another, name its dudx, dudy, … dwdz under `columns`. If not, give `gradient: {name}`.",
)
_UNUSED_DERIVATIVES = Caveat(
    "unused derivatives",
    "{zeros} were taken to be zero, and {others} not understood. If that is a component of the "
    "gradient, name it under `columns`, as in {{dudz: HEADER}}.",
)
_ASSUMED_RADIAL = Caveat(
    "radial velocity assumed",
    "u was taken as the radial and w as the axial velocity, but the numbers may be the other way "
    "round. If u is radial give `columns: {{{taken}}}`, and if u is axial `columns: {{{other}}}`, "
    "with `geometry: axisymmetric`.",
)
_NOT_NAMED_A_GRADIENT = Caveat(
    "not named a gradient",
    "the symmetric tensor {stem} was taken for the velocity gradient. If it is the rate of strain, "
    "the vorticity is lacking. If it is the gradient, give `gradient: {name}`.",
)


@dataclass(frozen=True)
class Components:
    """The columns that hold a velocity gradient, and how its other components follow."""

    columns: Columns  # by (i, j) of ∂u_i/∂r_j
    plane: tuple[int, ...] = (0, 1, 2)  # the axes over which a trace is shared out
    implied: int | None = None  # the diagonal component that follows from the others
    remarks: tuple[Remark, ...] = ()
    has_radius: bool = False  # whether the headers are those of an axisymmetric flow
    doubt_of_axes: Caveat | None = None  # which the positions may yet dispel

    def values(self, scales: Array) -> Array:
        """Gather the gradient as an array (row, 3, 3), each component times its scale."""
        values = np.zeros((len(next(iter(self.columns.values())).numbers), 3, 3))
        for (i, j), column in self.columns.items():
            values[:, i, j] = column.numbers * scales[i, j]
        if self.implied is not None:
            values[:, self.implied, self.implied] = -np.trace(values, axis1=1, axis2=2)
        return values


def components(table: Table, stem: str | None, order: str | None) -> Components:
    """Find the gradient's columns. `stem` and `order` are the card's `gradient` and `order`.

    Named derivatives such as dudy come first, then an indexed tensor, and last a shear rate
    alone.
    """
    if order is not None and plain(str(order)) not in _TRANSPOSED:
        raise TableError(f"order: {quoted(order)} is not a choice. Choose dui/dxj or duj/dxi.")
    transposed = None if order is None else _TRANSPOSED[plain(str(order))]
    if stem is None and (named := _named_derivatives(table)):
        if transposed:
            raise TableError("its headers name each derivative, so remove `order`.")
        return named
    families = _families(table)
    if stem is not None:
        families = {name: own for name, own in families.items() if plain(name) == plain(str(stem))}
    elif likely := [name for name in families if _GRADIENT_LIKE.fullmatch(plain(name))]:
        families = {name: families[name] for name in likely}
    if len(families) > 1:
        names = listed(map(quoted, families))
        raise TableError(f"{names} may each be the gradient. Name it with `gradient`.")
    if not families:
        return _shear_rate(table, stem)
    name, columns = families.popitem()
    found = _completed(_ordered(name, columns, transposed))
    is_named = _GRADIENT_LIKE.fullmatch(plain(name)) or plain(name) in ("", *_TRANSPOSED)
    if is_named or stem or order:
        return found
    doubt = _NOT_NAMED_A_GRADIENT(stem=quoted(name), name=name)
    return replace(found, remarks=(*found.remarks, doubt))


def _is_rate(column: Column) -> bool:
    return factor(column.unit or "", "1/s") is not None


def _could_be_a_rate(column: Column) -> bool:
    """Whether its unit, if it has one, does not show it to be something else."""
    unit = column.unit or "-"
    return unit in ("-", "1") or _is_rate(column) or factor(unit, "Hz") is not None


def _like(form: re.Pattern[str], columns: Iterable[Column]) -> list[Column]:
    """Select the columns whose name has this form, and whose unit could be a rate's."""
    return [each for each in columns if form.fullmatch(plain(each.name)) and _could_be_a_rate(each)]


def _subject(columns: list[Column]) -> str:
    """Name columns as the subject of a sentence, with "was" or "were"."""
    return f"{listed(column.label for column in columns)} {'was' if len(columns) == 1 else 'were'}"


def _named_derivatives(table: Table) -> Components | None:
    """Find a gradient whose headers name each derivative, such as dudy, or return None."""
    columns, has_radius = _by_index(list(table.columns), _DERIVATIVES)
    is_certain = bool(columns)
    if not columns:
        columns, has_radius = _by_index(_like(_SUBSCRIPTED, table.columns), [_SUBSCRIPTED])
        is_certain = any(map(_is_rate, columns.values()))
    if not columns:
        return None
    unknown = _like(_LIKE_A_DERIVATIVE, (c for c in table.columns if c not in columns.values()))
    found = _completed(columns) if _is_complete(columns) else None
    if not is_certain and (found is None or len(columns) == 1):
        return None
    # A misspelt plane flow leaves three columns over. In r and z, one more is a swirl.
    if found is None or (len(unknown) > 1 and len(columns) == 1) or (unknown and has_radius):
        raise TableError(_incomplete(columns, unknown, has_radius))
    if has_radius:
        axes = "r is x, and the hoop direction is y" if (2, 2) in columns else "r is y"
        remark = f"its headers are those of an axisymmetric flow. In the result, {axes}."
        doubt = _doubt_of_axes(columns)
        return replace(found, remarks=(remark,), has_radius=True, doubt_of_axes=doubt)
    if len(columns) == 1:
        unknown += _like(_LIKE_AN_EXTENSION, table.columns)
    if unknown and len(columns) < 8:
        zeros = listed(map(_derivative_name, _missing(columns)))
        return replace(found, remarks=(_UNUSED_DERIVATIVES(zeros=zeros, others=_subject(unknown)),))
    return found


def _doubt_of_axes(columns: Columns) -> Caveat | None:
    """Doubt that u is radial and w axial, which the letters do not say, if that looks unusual.

    With the two swapped, the flow along a pipe has u vary more than w, and the shear of a flow
    between discs is taken for a hoop strain. On an axis, that strain is a third of the four's sum.
    """
    plane = list(product((0, 2), (0, 2)))
    if not set(plane) <= set(columns) or "w" not in plain(columns[2, 2].name):
        return None
    radial, axial = (sum(np.nansum(abs(columns[i, j].numbers)) for j in (0, 2)) for i in (0, 2))
    hoop = np.nansum(abs(columns[0, 0].numbers + columns[2, 2].numbers))
    if radial <= axial and 2 * hoop <= radial + axial:
        return None
    taken = listed(f"{_derivative_name((i, j))}: {columns[i, j].position}" for i, j in plane)
    other = listed(f"{_derivative_name((i, j))}: {columns[2 - i, j].position}" for i, j in plane)
    return _ASSUMED_RADIAL(taken=taken, other=other)


def _by_index(
    columns: list[Column], forms: list[re.Pattern[str]], settled: Collection[Index] = ()
) -> tuple[Columns, bool]:
    """Index the columns that have one of these forms by (i, j), and say if they have a radius.

    Several may fit an index that is `settled` by the card.
    """
    pairs = ((column, form.fullmatch(plain(column.name))) for column in columns for form in forms)
    letters = {column: match[1] + match[2] for column, match in pairs if match}
    along = {pair[1] for pair in letters.values()}
    if {"x", "y"} <= along:  # beside Cartesian derivatives, a radial one is an extra
        letters = {column: pair for column, pair in letters.items() if "r" not in pair}
    axes = _AXES | {"r": 1 if "x" in along else 0}
    found: dict[Index, list[Column]] = {}
    for column, (velocity, coordinate) in ((c, tuple(pair)) for c, pair in letters.items()):
        found.setdefault((axes[velocity], axes[coordinate]), []).append(column)
    if twice := next((own for n, own in found.items() if own[1:] and n not in settled), None):
        names = listed(column.label for column in twice)
        raise TableError(f"{names} are the same derivative. Choose one under `columns`.")
    has_radius = len(along) > 1 and any(pair[1] == "r" for pair in letters.values())
    return {index: own[0] for index, own in found.items()}, has_radius


def _shear_rate(table: Table, name: str | None) -> Components:
    """Take a column of shear rates for a simple shear, if nothing speaks of another flow."""
    rates = selection.matching(table, "shearrate|gammadot")
    if name is not None:
        named = [column for column in rates if plain(column.name) == plain(str(name))]
        if not named:
            raise NoColumnError(
                f"found no velocity gradient called {quoted(name)}, with all its 4 or 9 "
                f"components. {selection.choices(table)}"
            )
        return _completed({(0, 1): selection.only(named, "gradient")})
    known = [*rates, *selection.matching(table, "|".join(_TIMES)), *label_candidates(table, None)]
    others = [each for each in table.columns if each not in known and _could_be_a_rate(each)]
    others = [each for each in others if "shear" not in plain(each.name)]
    unknown = _like_a_gradient(others)
    if unknown or not rates:
        cause = f", and {_subject(unknown)} not understood as one" if unknown else ""
        advice = ""
        if rates:
            advice = f" To take the flow for a simple shear, give `gradient: {rates[0].name}`."
        raise NoColumnError(
            f"found no velocity gradient{cause}. Name its components dudx, dudy, … dwdz, as in "
            "`columns: {dudx: HEADER, dudy: HEADER, …}`, or give an array of shape (rows, 3, 3) as "
            f"long as the times.{advice}"
        )
    rate = selection.only(rates, "gradient")
    found = _completed({(0, 1): rate})
    # A rheometer writes neither positions nor velocities, and gives its columns their units.
    vectors = filter(None, [positions(table), velocities(table)])
    doubtful = [column for vector in vectors for column in vector.columns.values()]
    suspects = [each for each in others if _is_rate(each) or _like(_LIKE_A_COMPONENT, [each])]
    if not doubtful:
        doubtful = others if len(others) > 2 else suspects
    if doubtful:
        doubt = _ONLY_THE_SHEAR_RATE(rate=rate.label, others=_subject(doubtful), name=rate.name)
        return replace(found, remarks=(doubt,))
    return found


def _like_a_gradient(columns: list[Column]) -> list[Column]:
    """Select the columns that may be a gradient's, by their names or their number and unit."""
    found = {*_like(_LIKE_A_DERIVATIVE, columns), *_like(_LIKE_AN_EXTENSION, columns)}
    subscripted = _like(_SUBSCRIPTED, columns)
    if len({plain(column.name)[-2] for column in subscripted}) > 1:  # Ux, Uy, Uz are a velocity
        found.update(subscripted)
    # One or two may be a rheometer's speed or a gradient of temperature.
    for group in (_like(_LIKE_A_COMPONENT, columns), [*filter(_is_rate, columns)]):
        found.update(group if len(group) > 2 else ())
    stems: dict[str, list[Column]] = {}
    for column in columns:
        if match := _INDEXED.fullmatch(column.name[:200]):
            stems.setdefault(match[1], []).append(column)
    found.update(column for own in stems.values() if len(own) > 3 for column in own)
    return [column for column in columns if column in found]


def _families(table: Table) -> dict[str, Columns]:
    """Find the sets of columns with one stem and the indices of a 2 × 2 or 3 × 3 matrix.

    The indices are as written, and may yet have to be transposed.
    """
    stems: dict[str, dict[str, Column]] = {}
    for column in table.columns:
        if match := _INDEXED.fullmatch(column.name[:200]):
            stems.setdefault(match[1], {})[re.sub("[ _,]", "", match[2].lower())] = column
    families = {}
    for (stem, own), size in product(stems.items(), (3, 2)):
        indices = list(product(range(size), range(size)))
        spellings = [[a[i] + a[j] for i, j in indices] for a in ("xyz", "012", "123")]
        spellings += [[str(n + first) for n in range(size**2)] for first in (0, 1)]
        for names in spellings:
            if set(names) == set(own):
                families[stem] = {index: own[n] for index, n in zip(indices, names, strict=True)}
    if _is_unnamed_history(table):
        return {"": {divmod(n, 3): column for n, column in enumerate(table.columns[1:])}}
    return families


def _ordered(stem: str, columns: Columns, transposed: bool | None) -> Columns:
    """Index a tensor's columns as ∂u_i/∂r_j, or ask for `order` if that cannot be told."""
    is_symmetric = all(
        np.array_equal(column.numbers, columns[j, i].numbers, equal_nan=True)
        for (i, j), column in columns.items()
    )
    if transposed is None and _PARAVIEW.fullmatch(columns[0, 0].name) and len(columns) == 9:
        transposed = False
    if transposed is None:
        transposed = _TRANSPOSED.get(plain(stem))
    if transposed is None and not is_symmetric:
        raise TableError(
            f"the order of the indices cannot be told: {columns[0, 1].label} may be ∂u/∂y or "
            "∂v/∂x. Give `order: dui/dxj` for ∂u/∂y, as ParaView has it, or `order: duj/dxi` for "
            "∂v/∂x, as OpenFOAM's grad(U) has it."
        )
    return {(j, i) if transposed else (i, j): column for (i, j), column in columns.items()}


def _derivative_name(index: Index) -> str:
    return f"d{'uvw'[index[0]]}d{'xyz'[index[1]]}"


def _missing(columns: Columns) -> list[Index]:
    return [(i, j) for i in range(3) for j in range(3) if (i, j) not in columns]


def _plane(columns: Columns) -> tuple[int, ...] | None:
    """Return the axes of a plane flow if the columns are its four, and else None.

    The strain along the third axis may be there too.
    """
    for normal in range(3):
        plane = tuple(axis for axis in range(3) if axis != normal)
        if set(columns) - {(normal, normal)} == set(product(plane, plane)):
            return plane
    return None


def _is_complete(columns: Columns) -> bool:
    """Whether the columns make a whole gradient, a plane flow or a single shear.

    Only a pattern that people mean may lack components, so that one misspelt header does not
    pass.
    """
    missing = _missing(columns)
    is_whole = len(missing) < 2 and all(i == j for i, j in missing)
    is_one_shear = len(columns) == 1 and all(i != j for i, j in columns)
    return is_whole or is_one_shear or _plane(columns) is not None


def _incomplete(columns: Columns, unknown: list[Column], has_radius: bool) -> str:
    """Word the error for a gradient that lacks components."""
    if has_radius:
        return (
            "in r and z, the gradient must be the four derivatives of the radial and the axial "
            f"velocity, but there are {listed(c.label for c in [*columns.values(), *unknown])}. "
            "Name them under `columns` as dudx, dudz, dwdx and dwdz, with x and u radial, and give "
            "`geometry: axisymmetric`. For a flow with swirl, export all nine components."
        )
    used = {axis for index in columns for axis in index}
    lacking = [index for index in _missing(columns) if set(index) <= used] or _missing(columns)
    cause = f", and {_subject(unknown)} not understood" if unknown else ""
    return (
        f"the gradient lacks {listed(map(_derivative_name, lacking))}{cause}. "
        "It needs all nine components, or the four of a plane flow. Name each, or give 0 where it "
        f"vanishes, as in `columns: {{{_derivative_name(lacking[0])}: HEADER}}`."
    )


def _completed(columns: Columns) -> Components:
    """Fill in the components that are lacking: one diagonal from the trace, or else zeros."""
    missing = _missing(columns)
    if not missing:
        return Components(columns)
    if len(missing) == 1:
        remark = f"took {_derivative_name(missing[0])} from the other two diagonal components."
        return Components(columns, implied=missing[0][0], remarks=(remark,))
    plane = _plane(columns) if len(columns) == 4 else None
    zeros = f"took {listed(map(_derivative_name, missing))} to be zero."
    return Components(columns, plane or (0, 1, 2), remarks=(zeros,))


BARE = (None, "-", "1")  # the units of a column that has none
_DERIVATIVE_KEYS = {_derivative_name((i, j)): (i, j) for i in range(3) for j in range(3)}
_AXIS_KEYS = {"position": "xyz", "velocity": "uvw"}
_NO_TIMES = (
    "found no column of times, nor both positions and velocities to find them from. Name them, as "
    "in `columns: {time: HEADER}` or `columns: {x: HEADER, y: HEADER, u: HEADER, v: HEADER}`."
)


class PathColumns:
    """The columns of a table that describe its paths.

    `columns` and `units` are the card's, by quantity, and `order` is its key of that name.
    """

    def __init__(
        self, table: Table, columns: Mapping[str, str], units: Mapping[str, str], order: str | None
    ) -> None:
        self._names, self._units, self.path = columns, units, columns.get("path")
        clock = times(table, columns.get("time"))
        if not (clock or all(self._vector(table, each, []) for each in _AXIS_KEYS)):
            raise NoColumnError(_NO_TIMES)
        self.tensor = self._components(table, order)
        taken = [*self.tensor.columns.values(), *filter(None, [clock])]
        self.position = self._vector(table, "position", taken)
        self.velocity = self._vector(table, "velocity", taken)
        # A time that never changes is that of the snapshot.
        has_times = clock and ("time" in columns or np.diff(clock.numbers).any())
        if self.position and self.velocity and not has_times:
            clock = None  # the times follow from those two
        elif clock is None:
            raise NoColumnError(_NO_TIMES)
        self.clock = clock

    def _named(self, table: Table, keys: Iterable[str]) -> dict[str, Column]:
        """Find the columns that the card names for any of these quantities. 0 stands for zeros."""
        zeros = Column(0, "0", None, np.broadcast_to(0.0, len(table.lines)))
        names = {key: str(self._names[key]) for key in keys if key in self._names}
        found = {
            key: replace(zeros) if name == "0" else selection.named(table, name, f"columns.{key}")
            for key, name in names.items()
        }
        if len(set(found.values())) < len(found):
            raise TableError(f"`columns` gives one column to two of {listed(found)}. Mend that.")
        return found

    def _components(self, table: Table, order: str | None) -> Components:
        """Find the gradient. Headers such as dudy supply the components that the card does not."""
        named = self._named(table, _DERIVATIVE_KEYS)
        if not named:
            return components(table, self._names.get("gradient"), order)
        if order or "gradient" in self._names:
            key = "order" if order else "gradient"
            raise TableError(f"`columns` names single derivatives, so remove `{key}`.")
        columns = {_DERIVATIVE_KEYS[key]: column for key, column in named.items()}
        rest = [column for column in table.columns if column not in named.values()]
        columns = _by_index(rest, _DERIVATIVES, columns)[0] | columns
        rest = [column for column in rest if column not in columns.values()]
        unknown = [*dict.fromkeys(_like_a_gradient(rest) + _like(_ENDS_AS_A_DERIVATIVE, rest))]
        if not _is_complete(columns) or (unknown and len(columns) == 1):
            raise NoColumnError(_incomplete(columns, unknown, False))
        return _completed(columns)

    def _vector(self, table: Table, quantity: str, taken: list[Column]) -> Vector | None:
        """Find the position or the velocity, in the card's units where the file has none."""
        letters, stem = _AXIS_KEYS[quantity], self._names.get(quantity)
        if _is_none(stem):
            return None
        named = {letters.index(key): c for key, c in self._named(table, letters).items()}
        if stem is not None:
            found = _vector(table, taken, {re.escape(plain(stem)): _VELOCITY_AXES})
            if found is None:
                raise NoColumnError(
                    f"columns.{quantity}: found no components of {quoted(stem)}. Name each, as in "
                    f"`columns: {{{letters[0]}: HEADER, {letters[1]}: HEADER}}`."
                )
        else:
            bare = replace(table, length_unit=None)  # the card's unit comes before the preamble's
            found = (positions if quantity == "position" else velocities)(bare, taken)
        columns = dict(found.columns) if found else {}
        if named:
            # Detected columns complete those named, unless they are another vector altogether.
            if len(named) > 1 and stem is None:
                columns = {
                    letters.index(plain(column.name)): column
                    for column in selection.matching(table, f"[{letters}]")
                }
            used = {column.position for column in named.values()}
            columns = {n: c for n, c in columns.items() if c.position not in used} | named
        if not columns:
            return None
        columns = {
            n: self._in_stated_unit(columns[n], quantity, letters[n]) for n in sorted(columns)
        }
        vector = Vector(columns)
        return vector.with_default(table.length_unit) if quantity == "position" else vector

    def _in_stated_unit(self, column: Column, quantity: str, component: str) -> Column:
        """Give a component the unit that the card states for it, or for its whole vector."""
        key = component if component in self._units else quantity
        if key not in self._units:
            return column
        target = "m" if quantity == "position" else "m/s"
        size = scale_to(column, target, self._units[key], f"units: {{{{{key}: {{}}}}}}")
        amount, unit = split(self._units[key])
        if amount is None:
            return replace(column, unit=unit)
        return replace(column, numbers=size * column.numbers, unit=target)

    @property
    def required(self) -> list[Column]:
        """The columns that can have no gaps."""
        if self.clock:
            return [self.clock, *self.tensor.columns.values()]
        assert self.position and self.velocity
        parts = self.position, self.velocity, self.tensor
        return [column for part in parts for column in part.columns.values()]

    def used(self, table: Table) -> list[Column]:
        """List every column that is read, so that a long file's others can be dropped."""
        vectors = filter(None, [self.position, self.velocity])
        own = [column for vector in vectors for column in vector.columns.values()]
        return [
            c for c in [*self.required, *own, *label_candidates(table, self.path)] if c.position
        ]

    @property
    def is_dimensionless(self) -> bool:
        """Whether the header of the times says that they have no unit."""
        return bool(self.clock and self.clock.unit in BARE[1:])

    def scales(self, clock: Column) -> tuple[float, Array] | None:
        """Return the factors to s and to 1/s, or None if neither times nor gradient have units.

        Each unit implies the other, but 1/ms is never assumed.
        """
        time_unit = self._units.get("time")
        columns = {index: c for index, c in self.tensor.columns.items() if c.position}
        stated = {
            index: self._units.get(_derivative_name(index), self._units.get("gradient"))
            for index in columns
        }
        has_time = time_unit is not None or clock.unit not in BARE
        has_rates = any(stated.values()) or any(c.unit not in BARE for c in columns.values())
        if not (has_time or has_rates):
            return None
        seconds = scale_to(clock, "s", time_unit, "time_unit: {}") if has_time else None
        implied = "1/s" if seconds == 1 and not has_rates else None
        rates = np.ones((3, 3))
        for index, column in columns.items():
            rates[index] = scale_to(column, "1/s", stated[index] or implied, "gradient_unit: {}")
        if seconds is None:
            seconds = scale_to(clock, "s", "s" if (rates == 1).all() else None, "time_unit: {}")
        return seconds, rates
