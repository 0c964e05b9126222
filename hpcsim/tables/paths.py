"""From the rows of a CFD export to paths.

`tensors` finds the columns of the gradient, and `columns` the times, names, positions and
velocities. `rows` reads them. `splitting` tells the paths apart, by `travel_time` where there are
no times. `faults` and `divergence` judge each, and `histories` returns those that are usable.

Why a path cannot be used. Each reason names its line in the file, and the remedy.

The trace of the gradient: an error of interpolation, a hoop strain, or a reason to refuse.

A path is judged as a whole, by ∫|tr G| dt / ∫|G| dt. On 32 streamlines through OpenFOAM's
pitzDaily tutorial that was at most 1.2 %, while single rows at the inlet had over 100 %.

Velocity gradients against time, along one path or many.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.tables import selection
from hpcsim.tables.path_rows import Layout, Rows
from hpcsim.tables.table import Source, Table, TableError, listed, quoted

# MERGED tables.paths.faults

_NO_GAPS = "A history can have no gaps: fill it in, or remove the row to interpolate across it."
_LARGEST = 1e100


def _broken_lines(table: Table) -> dict[int, int]:
    """Each unusable line by that of its row or, if it is no row, of the row before it."""
    broken = sorted(table.unusable, reverse=True)
    lines = np.unique(table.lines) if broken else table.lines
    owners = lines[np.maximum(np.searchsorted(lines, broken, side="right") - 1, 0)]
    return dict(zip(owners.tolist(), broken, strict=True))


def of(rows: Rows) -> dict[int, str]:
    """The first fault of each path that has any, by the index of the path."""
    broken = _broken_lines(rows.table)
    is_bad = rows.is_across | np.isin(rows.table.lines, list(broken))
    if rows.labels:
        is_bad |= rows.labels.lacking
    for column in rows.layout.required:
        is_bad |= ~(abs(column.numbers) <= _LARGEST)
    reasons = {}
    for index, own in enumerate(rows.lines):
        bad = own[is_bad[own]]
        if reason := _of_row(rows, bad.min(), broken) if len(bad) else _of_times(rows, own):
            reasons[index] = reason
    return reasons


def _of_row(rows: Rows, row: int, broken: dict[int, int]) -> str:
    table, place = rows.table, rows.table.place(row)
    if line := broken.get(table.lines[row]):
        return f"{table.row_word} {line} is a row {table.unusable[line]}. {_NO_GAPS}"
    if rows.labels and rows.labels.lacking[row]:
        return f"{place}: {rows.labels.column.label} names no path. Fill it in."
    for column in rows.layout.required:
        if np.isnan(column.numbers[row]):
            text = None if column.texts is None else column.texts[row]
            found = "no number" if text is None else f"{quoted(text)} in place of a number"
            return f"{place}: {column.label} has {found}. {_NO_GAPS}"
        if abs(column.numbers[row]) > _LARGEST:
            return f"{place}: {column.label} is above 1e100, and may mark a gap. {_NO_GAPS}"
    return (
        f"{place}: the step to this row does not follow the velocity, so its time cannot be "
        "found. Sort the rows along the streamline, or add a column of times."
    )


def _of_times(rows: Rows, line: np.ndarray) -> str | None:
    if len(line) < 2:
        return f"{rows.table.place(line[0])}: there is only one row. A history needs two."
    times = rows.clock.numbers[line]
    if not (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        return None
    before, row = wrong[0], wrong[0] + 1
    remedy = "Sort the rows" if times[row] < times[before] else "Write more digits, remove one"
    return (
        f"{rows.table.place(line[row])}: the time {times[row]:.12g} follows "
        f"{times[before]:.12g}, but times must increase. {remedy} or, if the rows are of "
        "several paths, name the column that tells them apart with `path`."
    )


# MERGED tables.paths.divergence

MAX_TRACE = 0.05
# Errors of interpolation have both signs, and seldom add up to this much of ∫ tr G dt.
_LARGE_DILATATION = 0.1
_GIVE_GEOMETRY = (
    "Give `geometry: axisymmetric` to take it for the hoop strain, or `geometry: planar` to take "
    "it for an error."
)

TAKEN_AS_PLANAR = Caveat(
    "taken as planar",
    "the flow was taken as planar, but its trace adds up to a change of area of {change:.0%} along "
    "a path, as in an axisymmetric flow. " + _GIVE_GEOMETRY,
)
DOUBTFUL_HOOP_STRAIN = Caveat(
    "doubtful hoop strain",
    "the hoop strain was found from the trace, but it is not the rate at which the paths leave an "
    "axis through the origin. Check `geometry`, and the gradient's columns.",
)


def too_large(share: float, limit: float) -> str:
    return (
        f"the gradient's trace is largest here, and along the path it is {100 * share:.3g} % of "
        f"the gradient, but the flow must be incompressible to {100 * limit:g} %. Check the "
        "columns, give `geometry` for a two-dimensional flow, or raise `max_trace`."
    )


@dataclass(frozen=True, eq=False)
class Divergence:
    """The traces of paths that lie end to end in the arrays, and begin at the rows `firsts`."""

    times: Array
    gradients: Array
    positions: Array | None
    firsts: np.ndarray
    place: Callable[[int], str]  # where a row is in the file

    @property
    def traces(self) -> Array:
        return self.gradients[:, 0, 0] + self.gradients[:, 1, 1] + self.gradients[:, 2, 2]

    @cached_property
    def norms(self) -> Array:
        """The norms of the gradients, but at least a tenth of the mean along a typical path.

        Where the flow is all but uniform, as on a centre line, the gradient is itself mostly error.
        """
        norms = np.sqrt(np.einsum("nij,nij->n", self.gradients, self.gradients))
        means = self._along_paths(norms) / self._along_paths(np.ones(len(norms)))
        return np.maximum(norms, max(0.1 * float(np.median(means)), 1e-300))

    def _integrals(self, values: Array) -> Array:
        """Over the step to each row, which is none for the first of a path."""
        steps = np.append(0, (values[1:] + values[:-1]) / 2 * np.diff(self.times))
        steps[self.firsts] = 0
        return steps

    def _along_paths(self, values: Array) -> Array:
        return np.add.reduceat(self._integrals(values), self.firsts)

    def shares(self) -> Array:
        """The trace over the size of the gradient, along each path."""
        return np.nan_to_num(self._along_paths(abs(self.traces)) / self._along_paths(self.norms))

    def _dilatations(self) -> Array:
        """The largest |∫ tr G dt| from the start of each path."""
        sums = np.cumsum(self._integrals(self.traces))
        ends = (extreme.reduceat(sums, self.firsts) for extreme in (np.maximum, np.minimum))
        return np.maximum(*(abs(end - sums[self.firsts]) for end in ends))

    def _follows_the_radius(self, plane: tuple[int, ...]) -> bool | None:
        """Whether tr G = −d(ln r)/dt for a coordinate r, or None if the positions cannot tell."""
        if self.positions is None:
            return None
        dilatations, verdict = self._integrals(self.traces), None
        for radii in (self.positions[:, axis] for axis in plane):
            growth = np.append(np.nan, np.log(radii[1:] / radii[:-1]))
            growth[self.firsts] = np.nan
            known = np.isfinite(growth)
            trace, left = (abs(each[known]).sum() for each in (dilatations, dilatations + growth))
            # In a planar flow the two are unrelated, and more is left than there was.
            if trace > 0.01 * len(self.firsts) and left < 0.7 * trace:
                return True
            if growth[known].any():
                verdict = False
        return verdict

    def _normal(self) -> tuple[int | None, bool]:
        """The axis across a two-dimensional flow, and whether there is a strain along it."""
        sizes = np.maximum(self.gradients.max(axis=0), -self.gradients.min(axis=0))
        is_used = sizes > 1e-6 * sizes.max()
        is_coupled = (is_used | is_used.T) & ~np.eye(3, dtype=bool)
        normals = [axis for axis in (2, 1, 0) if not is_coupled[axis].any()]
        if not normals:
            return None, False
        normal = min(normals, key=lambda axis: sizes[axis, axis])
        return normal, bool(is_used[normal, normal])

    def settle(
        self, geometry: str | None, limit: float, remarks: list[Remark]
    ) -> tuple[int, ...] | None:
        """Adds the hoop strain of an axisymmetric flow. For a planar one, returns its axes."""
        if geometry is None and not self.traces.any():
            return None
        normal, has_third_strain = self._normal()
        if normal is None or has_third_strain:
            if geometry == "planar" or (geometry and normal is None):
                raise TableError(
                    f"`geometry: {geometry}` is for a two-dimensional table, but this gradient "
                    "has components out of the plane. Remove that key."
                )
            return None
        plane = tuple(axis for axis in range(3) if axis != normal)
        if geometry is None:
            remarks += self._ask_if_axisymmetric(plane, limit)
        elif geometry == "axisymmetric":
            if self._follows_the_radius(plane) is False and np.median(self.shares()) > limit:
                remarks.append(DOUBTFUL_HOOP_STRAIN)
            self.gradients[:, normal, normal] -= self.traces
            remarks.append(f"found the hoop strain, along {'xyz'[normal]}, from the trace.")
        return plane if geometry == "planar" else None

    def _ask_if_axisymmetric(self, plane: tuple[int, ...], limit: float) -> list[Caveat]:
        follows = self._follows_the_radius(plane)
        if follows:
            raise TableError(
                "the gradient has a trace that follows the distance from an axis, as that of an "
                f"axisymmetric flow does without its third component. {_GIVE_GEOMETRY}"
            )
        dilatations = self._dilatations()
        if follows is False or np.median(dilatations) < _LARGE_DILATATION:
            return []
        if (share := self.shares().max()) > limit:
            raise TableError(
                f"{self.place(int(np.argmax(abs(self.traces))))}: the gradient's trace is "
                f"largest here, and up to {100 * share:.3g} % of the gradient along a path, as in "
                f"an axisymmetric flow without its third component. {_GIVE_GEOMETRY}"
            )
        return [TAKEN_AS_PLANAR(change=float(np.expm1(min(dilatations.max(), 10))))]


# MERGED tables.paths.histories

SKIPPED_PATHS = Caveat("skipped paths", "skipped {count} of {total} paths ({names}). {reasons}")
FIXED_PROBES = Caveat(
    "fixed probes",
    "the positions do not change with time. A particle that the flow carries sees other gradients "
    "than a fixed probe does, unless it relaxes before it has moved far. For that, give paths.",
)
_MOST_REASONS = 3


@dataclass(frozen=True, eq=False)
class Path:
    name: str | None
    times: Array  # strictly rising, on the user's clock
    gradients: Array  # [n, i, j] is ∂u_i/∂r_j, and traceless
    positions: Array | None = None  # [n, i], in `position_unit`
    position_unit: str | None = None
    starts_with_trace: bool = False  # whether its first row alone is beyond the limit


@dataclass(frozen=True, eq=False)
class Gradients:
    paths: tuple[Path, ...]
    in_seconds: bool  # whether the numbers are in s and 1/s, or bare
    remarks: tuple[Remark, ...]
    is_dimensionless: bool = False  # whether the headers say that they are bare


def gradients(
    source: Source, geometry: str | None = None, max_trace: float = MAX_TRACE, **keys: str
) -> Gradients:
    """The histories in a table. Each argument is the card's key of that name."""
    paths: list[Path] = []
    skipped: dict[str | None, str] = {}
    remarks: list[Remark] = []
    timed = set()

    def layout_of(table: Table) -> Layout:
        return Layout(table, **keys)

    with source.blamed(), np.errstate(all="ignore"):
        picked = selection.pick(source, layout_of, lambda table: layout_of(table).used(table))
        unique = len({table.name for table, _ in picked} - {""}) == len(picked)
        for table, layout in picked:
            rows = Rows(table, layout)
            timed.add(rows.in_seconds)
            stem = None if len(picked) == 1 else table.name if unique else str(table.number)
            names = ["/".join(filter(None, (stem, name))) or None for name in rows.names]
            found, reasons = _paths(rows, geometry, max_trace)
            remarks += rows.remarks
            paths += [replace(path, name=names[index]) for index, path in found.items()]
            skipped |= {names[index]: reason for index, reason in sorted(reasons.items())}
        if len(timed) > 1:
            raise TableError("some tables have units and others none. Give `time_unit`.")
        if not paths:
            count = f"none of its {len(skipped)} paths can be used. " * (len(skipped) > 1)
            raise TableError(count + _reasons(skipped))
    if skipped:
        total, shown = len(skipped) + len(paths), listed(map(quoted, skipped))
        why = _reasons(skipped)
        remarks.append(SKIPPED_PATHS(count=len(skipped), total=total, names=shown, reasons=why))
    if all(
        path.positions is not None and (path.positions == path.positions[0]).all() for path in paths
    ):
        remarks.append(FIXED_PROBES)
    is_dimensionless = all(layout.is_dimensionless for _, layout in picked)
    return Gradients(tuple(paths), timed.pop(), source.signed(remarks), is_dimensionless)


def _reasons(skipped: dict[str | None, str]) -> str:
    first = list(skipped.items())[:_MOST_REASONS]
    return " ".join(why if name is None else f"Path {quoted(name)}, {why}" for name, why in first)


def _paths(
    rows: Rows, geometry: str | None, limit: float
) -> tuple[dict[int, Path], dict[int, str]]:
    """By their index: the usable paths without their trace, and the faults of the others."""
    table, tensor, reasons = rows.table, rows.layout.tensor, of(rows)
    indices = [index for index in range(len(rows.lines)) if index not in reasons]
    if not indices:
        return {}, reasons
    order = np.concatenate([rows.lines[index] for index in indices])
    bounds = np.cumsum([0, *(len(rows.lines[index]) for index in indices)])
    # A plain slice spares a copy of a long table.
    is_in_order = np.array_equal(order, np.arange(len(table.lines)))
    taken = slice(None) if is_in_order else order
    times, values = rows.times[taken], rows.gradients[taken]
    positions = None if rows.positions is None else rows.positions[taken]
    flow = Divergence(times, values, positions, bounds[:-1], lambda row: table.place(order[row]))
    geometry = geometry or ("axisymmetric" if tensor.has_radius else None)
    plane = flow.settle(geometry, limit, rows.remarks) or tensor.plane

    shares, traces = flow.shares(), flow.traces
    is_beyond = abs(traces) > limit * flow.norms
    for axis in plane:
        values[:, axis, axis] -= traces / len(plane)
    values += 0.0  # turns −0.0 into 0.0, so that equal flows have equal bytes
    paths = {}
    for index, share, begin, end in zip(indices, shares, bounds, bounds[1:], strict=False):
        own = slice(begin, end)
        if share > limit:
            worst = flow.place(begin + np.argmax(abs(traces[own])))
            reasons[index] = f"{worst}: {too_large(share, limit)}"
            continue
        places = None if positions is None else positions[own]
        is_rough = bool(is_beyond[begin])
        paths[index] = Path(None, times[own], values[own], places, rows.position_unit, is_rough)
    if (largest := shares[shares <= limit].max(initial=0)) > 1e-6:
        rows.remarks.append(
            f"removed a trace of up to {100 * largest:.2g} % of the gradient along a path, taking "
            "it for an error of interpolation."
        )
    return paths, reasons
