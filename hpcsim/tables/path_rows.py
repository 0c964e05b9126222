"""Sorts the rows of a table of gradients into paths, also where the export does not name them.

A stream tracer writes one line after the other, and each starts again at the time of its seed. A
line that is traced both ways comes as two halves, of which the backward one has falling times. A
database of turbulence writes all its probes for one time, and then for the next. Where a table
has no times, they follow from dt = ds/|u| along each streamline.

`PathRows`, at the end, puts these steps together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hpcsim.errors import counted
from hpcsim.model import Array, units
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.units import factor
from hpcsim.tables import selection
from hpcsim.tables.path_columns import (
    Vector,
    components,
    label_candidates,
    labels,
    positions,
    times,
    velocities,
)
from hpcsim.tables.selection import NoColumnError
from hpcsim.tables.table import Column, Table, TableError, scale_to

# A step this many times as long as both its neighbours leads to another line.
_JUMP_TO_NEXT_LINE = 3


@dataclass(eq=False)
class _Line:
    """The rows of one path, and whether they were reversed, or joined from two halves."""

    label: int  # the index of its name, or 0 in a table without names
    rows: np.ndarray  # in the order of rising time, if its times are in order at all
    is_reversed: bool = False
    is_joined: bool = False


def _probe_indices(times: Array, positions: Array) -> np.ndarray | None:
    """Number each row's probe if several fixed points are listed for each time, or give None."""
    if 2 * np.count_nonzero(np.diff(times) == 0) < len(times):
        return None
    _, firsts, indices, counts = np.unique(
        positions + 0.0, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if counts.min() < 2 or len(counts) < 2:
        return None
    return np.argsort(np.argsort(firsts))[indices.ravel()]


def _restarts(times: Array, positions: Array | None, starts: np.ndarray) -> np.ndarray:
    """Mark the rows that begin a line. `starts` marks those that begin another name."""
    if (np.diff(times) > 0)[~starts[1:]].all():
        return starts
    # The first time of each row's own name.
    seed_times = np.nan_to_num(times[starts])[np.cumsum(starts) - 1]
    at_seed = times == seed_times
    earlier, before, after = (_shifted(times, starts, shift) for shift in (-2, -1, 1))
    if (at_seed & (after < times)).any():  # only a tracer writes a backward half
        return starts | at_seed
    falls = (times < before) & ~(before < earlier)
    lengths = np.zeros(len(times)) if positions is None else _step_lengths(positions)
    jumps = lengths > _JUMP_TO_NEXT_LINE * _longest_beside(lengths)
    # One wrong time among good ones also falls, but the next row then goes on from before it.
    is_stray = (after > before) & (earlier > seed_times)
    found = falls & (((at_seed | (times <= 0)) & ~is_stray) | (jumps & (after > times)))
    if found.any():  # a seed from which the tracer made no step is a line of one row
        found |= at_seed & (before == times)
    return starts | found


def _jumps(times: Array, positions: Array) -> np.ndarray:
    """Find a line's rows that are reached by a step far longer and faster than those beside it."""
    lengths = _step_lengths(positions)[1:]
    speeds = lengths / np.diff(times)
    is_long = lengths > _JUMP_TO_NEXT_LINE * _longest_beside(lengths)
    is_fast = speeds > _JUMP_TO_NEXT_LINE * _longest_beside(speeds)
    steps = 1 + np.flatnonzero((is_long & is_fast)[1:-1])
    if not len(steps):
        return steps
    # Among steps as short as the export's digits, the speeds mean nothing.
    return 1 + steps[lengths[steps] > _JUMP_TO_NEXT_LINE * np.median(lengths)]


def _shifted(times: Array, starts: np.ndarray, shift: int) -> Array:
    """Return the time `shift` rows on, or NaN where that is beyond the rows of the same name."""
    names = np.pad(np.cumsum(starts), 2)
    window = slice(2 + shift, len(times) + 2 + shift)
    return np.where(names[window] == names[2:-2], np.pad(times, 2)[window], np.nan)


def _longest_beside(lengths: Array, reach: int = 1) -> Array:
    """Return, for each step, the longest of the `reach` steps on either side of it."""
    padded = np.pad(lengths, reach)
    shifts = (shift for shift in range(2 * reach + 1) if shift != reach)
    return reduce(np.maximum, (padded[shift : shift + len(lengths)] for shift in shifts))


def _step_lengths(positions: Array) -> Array:
    """Return the length of the step to each row, which is 0 for the first."""
    return np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1))


def _lines_of(
    pieces: list[np.ndarray], labels: np.ndarray, times: Array, seed_of: Callable[[int], bytes]
) -> list[_Line]:
    """Make lines of the pieces, with a backward one reversed and joined to its forward half.

    Each piece is the rows from one start to the next. `seed_of` tells seeds apart by their row.
    """
    seeds = [(seed_of(piece[0]), times[piece[0]]) for piece in pieces]
    traced = {
        (seed, labels[own[0]]) for seed, own in zip(seeds, pieces, strict=True) if own.size > 1
    }
    lines: list[_Line] = []
    # The halves that still lack the other, by their seed and by whether they run backwards.
    waiting: dict[tuple[object, bool], list[_Line]] = {}
    for seed, piece in zip(seeds, pieces, strict=True):
        label, steps = labels[piece[0]], np.diff(times[piece])
        is_backward = bool((steps < 0).any() and not (steps > 0).any())
        if len(piece) == 1:
            # From a seed on the boundary, one half leaves the domain at once, and nothing is lost.
            if (seed, label) not in traced:
                lines.append(_Line(label, piece))
        elif others := waiting.get((seed, not is_backward)):
            line = others.pop(next((n for n, half in enumerate(others) if half.label == label), 0))
            halves = (piece[:0:-1], line.rows) if is_backward else (line.rows[:-1], piece)
            line.rows, line.is_joined = np.concatenate(halves), True
        else:
            lines.append(_Line(label, piece[::-1] if is_backward else piece, is_backward))
            waiting.setdefault((seed, is_backward), []).append(lines[-1])
    return lines


def _one_for_each_name(lines: list[_Line]) -> list[_Line]:
    """Put lines that share a name together again, so that their times are found at fault."""
    by_label: dict[int, list[_Line]] = {}
    for line in lines:
        by_label.setdefault(line.label, []).append(line)
    return [
        own[0] if len(own) == 1 else _Line(label, np.concatenate([line.rows for line in own]))
        for label, own in by_label.items()
    ]


def _drop_repeats(rows: np.ndarray, times: Array, positions: Array, gradients: Array) -> np.ndarray:
    """Drop each row that has the time of the row before, and nearly its place and gradient.

    A tracer's last step, onto the boundary, can be shorter than the digits of its export.
    """
    repeats = 1 + np.flatnonzero(np.diff(times[rows]) == 0)
    if not len(repeats):
        return rows
    lengths = _step_lengths(positions[rows])
    own, before = gradients[rows[repeats]], gradients[rows[repeats - 1]]
    change, size = (np.linalg.norm(each, axis=(1, 2)) for each in (own - before, before))
    is_short = lengths <= 0.5 * _longest_beside(lengths)
    is_same = is_short[repeats] & (change <= 0.05 * size)
    return np.delete(rows, repeats[is_same])


# The cosine between a step and the mean of the directions at its ends. On a circle it is exactly
# 1 for any step, so this leaves room for rounding and for a coarse mesh.
_ALONG_THE_FLOW = 0.9
# A step this many times as long as the three on either side leads to another line. In pitzDaily,
# VTK's steps within a line reached 1.1 times their neighbours, and those between lines 7 or more.
_JUMP_WITHOUT_TIMES = 4


def _seconds_per_unit(position: Vector, velocity: Vector) -> float | None:
    """Return the position's unit over the velocity's in seconds, or None if neither has one."""
    if position.unit is None and velocity.unit is None:
        return None
    length = units.factor(position.unit or "", "m")
    speeds = {units.convert(1.0, column.unit or "", "m/s") for column in velocity.columns.values()}
    speed = speeds.pop()
    if length is None or speed is None or speeds:
        raise TableError(
            "it has no times, and they cannot be found from positions in "
            f"{position.unit or 'no unit'} and velocities in {velocity.unit or 'no unit'}. Put "
            "units such as [mm] and [mm/s] in all their headers, or add a column of times."
        )
    return length / speed


def _times_of_travel(
    positions: Array, velocities: Array, starts: np.ndarray, may_split: bool
) -> tuple[Array, np.ndarray, np.ndarray]:
    """Compute each row's time since its line began, negative on a line traced backwards.

    `starts` marks the rows at which a line is known to begin. Also returns all the starts, and
    the rows that are reached by a step across the flow. If `may_split`, such a step starts a
    line.
    """
    # These arrays describe the step to each row.
    steps, speeds = np.diff(positions, axis=0, prepend=0), np.linalg.norm(velocities, axis=1)
    lengths = np.where(starts, 0, np.linalg.norm(steps, axis=1))
    directions = velocities / np.where(speeds > 0, speeds, 1)[:, None]
    directions += np.roll(directions, 1, axis=0)
    along = np.nan_to_num(np.einsum("ij,ij->i", steps, directions))
    is_across = abs(along) <= _ALONG_THE_FLOW * lengths * np.linalg.norm(directions, axis=1)
    if 2 * np.count_nonzero(is_across & (lengths > 0)) > np.count_nonzero(lengths):
        raise TableError(
            "it has no times, and its rows do not follow the velocity, so they are no streamline. "
            "Export the lines of a stream tracer, or add a column of times."
        )
    # OpenFOAM's tracer makes runs of steps as short as its rounding, which may point anywhere.
    usual = np.median(lengths[lengths > 0]) if (lengths > 0).any() else 0.0
    if may_split:
        starts = starts | (
            lengths > _JUMP_WITHOUT_TIMES * np.maximum(_longest_beside(lengths, 3), usual / 2)
        )
        lengths[starts] = 0
    is_long = lengths > np.maximum(_longest_beside(lengths) / 2, usual / 20)
    is_across &= is_long
    senses = np.where(is_across | starts, 0, np.sign(along))
    starts = starts | _turns(senses, lengths, np.flatnonzero(is_long | starts))
    if may_split:
        starts, is_across = starts | is_across, np.zeros_like(starts)

    durations = np.nan_to_num(np.append(0, lengths[1:] / _mean_speeds(speeds)), posinf=0)
    durations[starts], along[starts] = 0, 0
    firsts = np.flatnonzero(starts)
    lines = zip(np.split(durations, firsts[1:]), np.add.reduceat(along, firsts) < 0, strict=True)
    times = [np.cumsum(-each if is_backward else each) + 0.0 for each, is_backward in lines]
    return np.concatenate(times), starts, is_across


def _against_the_flow(times: Array, positions: Array, velocities: Array) -> bool:
    """Whether a line moves upstream as its times rise, as a backward trace may be written."""
    steps = np.diff(positions, axis=0) * np.sign(np.diff(times))[:, None]
    means = velocities[1:] + velocities[:-1]
    most = np.linalg.norm(steps, axis=1) @ np.linalg.norm(means, axis=1)
    return bool(np.vdot(steps, means) < -_ALONG_THE_FLOW * most)


def _clock_error(times: Array, velocities: Array, gradients: Array, within: np.ndarray) -> float:
    """Estimate the factor by which the times are too long for du/dt = G·u.

    It is 1 if the rows do not tell. `within` marks the steps that stay on one line.
    """
    accelerations = np.einsum("nij,nj->ni", gradients, velocities)
    expected = ((accelerations[1:] + accelerations[:-1]) * np.diff(times)[:, None] / 2)[within]
    found = np.diff(velocities, axis=0)[within]
    product = np.vdot(expected, found)
    is_alike = product > _ALONG_THE_FLOW * np.linalg.norm(expected) * np.linalg.norm(found)
    return float(product / np.vdot(found, found)) if is_alike else 1.0


def _turns(senses: Array, lengths: Array, judged: np.ndarray) -> np.ndarray:
    """Mark the starts of lines where one step goes with the flow and the next against it.

    The longer of the two steps is the one that leads to the new line.
    """
    turns = np.flatnonzero(senses[judged[1:]] * senses[judged[:-1]] < 0)
    before, after = judged[turns], judged[turns + 1]
    found = np.zeros(len(senses), bool)
    found[np.where(lengths[before] > lengths[after], before, after)] = True
    return found


def _mean_speeds(speeds: Array) -> Array:
    """Return the logarithmic mean speed of each step, exact if the speed is linear in distance."""
    first, last = speeds[:-1], speeds[1:]
    is_plain = (first * last == 0) | (abs(last - first) <= 1e-6 * first)
    logarithmic = (last - first) / np.log(last / first)
    return np.where(is_plain, (first + last) / 2, logarithmic)


_BARE = (None, "-", "1")

_TRACED_BACKWARDS = Caveat(
    "traced backwards",
    "in {lines}, the positions move against the velocity as the time rises, so the times were "
    "taken to count backwards from the first row. If that is wrong, remove the velocities.",
)
_ASSUMED_AXES = Caveat(
    "positions' axes assumed",
    "the positions {columns} were taken as {axes}, the plane of the gradient. If they are the "
    "other way round, a map's directors are wrong: name the columns like those axes.",
)
_POSITION_JUMPS = Caveat(
    "position jumps",
    "{place}: the position jumps while the time goes on, and the rows were taken as one path. "
    "That is right in a periodic box. If another line begins there, add a column `path`.",
)
_MISMATCHED_UNITS = Caveat(
    "units do not match",
    "the velocities change as if the times found from them were {factor:.4g} times those of "
    "the gradient, so the positions, velocities and gradient may be in different units. Put the "
    "units in their headers, such as [mm], [m/s] and [1/s].",
)
_OTHER_UNIT = 5  # units of length differ by 10 or more


def _no_times(table: Table) -> NoColumnError:
    return NoColumnError(
        "found no column of times, nor both positions and velocities to find them from. Name it "
        f"with `time`. {selection.choices(table)}"
    )


class PathColumns:
    """The columns of a table that describe its paths.

    The arguments after `table` are the card's keys of those names.
    """

    def __init__(
        self,
        table: Table,
        order: str | None = None,
        path: str | None = None,
        time: str | None = None,
        gradient: str | None = None,
        time_unit: str | None = None,
        gradient_unit: str | None = None,
    ) -> None:
        self.path, self.time_unit, self.gradient_unit = path, time_unit, gradient_unit
        clock = times(table, time)
        if not (clock or (positions(table) and velocities(table))):
            raise _no_times(table)
        self.tensor = components(table, gradient, order)
        taken = [*self.tensor.columns.values(), *filter(None, [clock])]
        self.position = positions(table, taken)
        self.velocity = velocities(table, taken)
        # A time that never changes is that of the snapshot.
        has_times = time or (clock and np.diff(clock.numbers).any())
        if self.position and self.velocity and not has_times:
            clock = None  # the times follow from those two
        elif clock is None:
            raise _no_times(table)
        self.clock = clock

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
        return [*self.required, *own, *label_candidates(table, self.path)]

    @property
    def is_dimensionless(self) -> bool:
        """Whether the header of the times says that they have no unit."""
        return bool(self.clock and self.clock.unit in _BARE[1:])

    def scales(self, clock: Column) -> tuple[float, Array] | None:
        """Return the factors to s and to 1/s, or None if neither times nor gradient have units.

        Each unit implies the other, but 1/ms is never assumed.
        """
        time_unit, gradient_unit = self.time_unit, self.gradient_unit
        has_time = time_unit is not None or clock.unit not in _BARE
        with_unit = [column for column in self.tensor.columns.values() if column.unit not in _BARE]
        if not (has_time or with_unit or gradient_unit):
            return None
        seconds = scale_to(clock, "s", time_unit, "time_unit: {}") if has_time else None
        if gradient_unit is None and not with_unit and seconds == 1:
            gradient_unit = "1/s"
        rates = np.ones((3, 3))
        for index, column in self.tensor.columns.items():
            rates[index] = scale_to(column, "1/s", gradient_unit, "gradient_unit: {}")
        if seconds is None:
            seconds = scale_to(clock, "s", "s" if (rates == 1).all() else None, "time_unit: {}")
        return seconds, rates


class PathRows:
    """The times, gradients and positions of a table, and the rows that make each path.

    The arrays are in the table's order. `lines` has the rows of each path, in the order of time.
    """

    def __init__(self, table: Table, layout: PathColumns) -> None:
        self.table, self.layout = table, layout
        self.remarks: list[Remark] = [*table.remarks, *layout.tensor.remarks]
        self.positions, self.position_unit = self._positions(layout.position)
        self.labels = labels(table, layout.path)
        self.is_across = np.zeros(len(table.lines), bool)  # whether a step leaves the streamline
        may_split = self.labels is None and layout.path is None
        groups = self._groups(may_split)
        order = np.argsort(groups, kind="stable")
        starts = np.append(True, np.diff(groups[order]) != 0)
        if layout.clock:
            self.clock = layout.clock
            if may_split or self.labels:
                places = None if self.positions is None else self.positions[order]
                starts = _restarts(self.clock.numbers[order], places, starts)
        else:
            self.clock, starts = self._travel_times(layout, order, starts, may_split)
        pieces = np.split(order, np.flatnonzero(starts)[1:])
        if layout.clock and layout.velocity:
            self._count_backwards(pieces, layout.velocity)
        if layout.position and len(layout.position.columns) == len(layout.tensor.plane) == 2:
            self._turn_into_plane(layout.position, layout.tensor.plane)
        scales = layout.scales(self.clock)
        self.in_seconds = scales is not None
        seconds, rates = scales or (1.0, np.ones((3, 3)))
        self.times, self.gradients = self.clock.numbers * seconds, layout.tensor.values(rates)

        lines = _lines_of(pieces, groups, self.times, self._seed)
        if not may_split or groups.any():
            lines = _one_for_each_name(lines)
        self.names = self._names(lines, groups)
        self.lines = self._without_repeats([line.rows for line in lines])
        if not layout.clock and layout.velocity:
            self._check_travel_times(layout.velocity, order, starts)
        elif may_split and self.positions is not None:
            self._check_for_jumps(self.positions)
        if joined := sum(line.is_joined for line in lines):
            self.remarks.append(f"joined the two halves of {counted(joined, 'line')} at the seed.")
        if backward := sum(line.is_reversed and not line.is_joined for line in lines):
            self.remarks.append(f"reversed {counted(backward, 'line')} with falling times.")

    def _positions(self, vector: Vector | None) -> tuple[Array | None, str | None]:
        """Return the positions in the unit of the first coordinate, and that unit."""
        if vector is None:
            return None, None
        values = vector.values()
        for axis, column in vector.columns.items():
            if (scale := factor(column.unit or vector.unit or "", vector.unit or "")) is None:
                self.remarks.append(f"left out the positions: {column.label} has another unit.")
                return None, None
            values[:, axis] *= scale
        return values, None if vector.unit in _BARE else vector.unit

    def _count_backwards(self, pieces: list[np.ndarray], velocity: Vector) -> None:
        """Mirror the times of each piece that runs upstream."""
        if self.positions is None:
            return
        times, velocities, count = self.clock.numbers.copy(), velocity.values(), 0
        for rows in pieces:
            if _against_the_flow(times[rows], self.positions[rows], velocities[rows]):
                times[rows], count = 2 * times[rows[0]] - times[rows], count + 1
        if count:
            self.clock = replace(self.clock, numbers=times)
            self.remarks.append(_TRACED_BACKWARDS(lines=counted(count, "line")))

    def _turn_into_plane(self, position: Vector, plane: tuple[int, ...]) -> None:
        """Move two coordinates into the plane of the gradient.

        A 2 × 2 gradient lies in x and y, also beside positions in r and z.
        """
        if self.positions is None or set(position.columns) == set(plane):
            return
        axes = sorted(position.columns, key=lambda axis: position.columns[axis].position)
        values, self.positions = self.positions[:, axes], np.zeros_like(self.positions)
        self.positions[:, plane] = values
        labels = " and ".join(position.columns[axis].label for axis in axes)
        names = " and ".join("xyz"[axis] for axis in plane)
        self.remarks.append(_ASSUMED_AXES(columns=labels, axes=names))

    def _groups(self, may_split: bool) -> np.ndarray:
        """Return the index of each row's name, or of its probe."""
        if self.labels:
            return self.labels.indices
        if may_split and self.layout.clock and self.positions is not None:
            probes = _probe_indices(self.layout.clock.numbers, self.positions)
            if probes is not None:
                return probes
        return np.zeros(len(self.table.lines), int)

    def _travel_times(
        self, layout: PathColumns, order: np.ndarray, starts: np.ndarray, may_split: bool
    ) -> tuple[Column, np.ndarray]:
        """Make a column of times from positions and velocities, and mark where lines start."""
        assert layout.position and layout.velocity
        seconds = _seconds_per_unit(layout.position, layout.velocity)
        if self.positions is None:
            raise TableError("it has no times, and its positions have different units. Give one.")
        times = np.empty(len(order))
        times[order], starts, self.is_across[order] = _times_of_travel(
            self.positions[order], layout.velocity.values()[order], starts, may_split
        )
        self.remarks.append("found the times from positions and velocities, as in a steady flow.")
        clock = Column(0, "the time of travel", None, times)
        return replace(clock, unit="s", numbers=seconds * times) if seconds else clock, starts

    def _check_travel_times(self, velocity: Vector, order: np.ndarray, starts: np.ndarray) -> None:
        """Warn if the times of travel disagree with the gradient, as with mixed units."""
        arrays = self.times[order], velocity.values()[order], self.gradients[order]
        error = _clock_error(*arrays, ~starts[1:])
        if max(error, 1 / error) > _OTHER_UNIT:
            self.remarks.append(_MISMATCHED_UNITS(factor=float(f"{error:.2g}")))

    def _check_for_jumps(self, positions: Array) -> None:
        for rows in self.lines:
            if len(found := _jumps(self.times[rows], positions[rows])):
                self.remarks.append(_POSITION_JUMPS(place=self.table.place(rows[found[0]])))
                return

    def _seed(self, row: int) -> bytes:
        """Return what the two halves of a line share: a position, or else a gradient and name."""
        if self.positions is not None:
            return (self.positions[row] + 0.0).tobytes()
        label = self.labels.indices[row] if self.labels else 0
        return np.append(self.gradients[row] + 0.0, label).tobytes()

    def _names(self, lines: list[_Line], groups: np.ndarray) -> list[str | None]:
        """Name each path by its label or its number. A single unlabelled one has no name."""
        if self.labels:
            cause, names = self.labels.column.label, [self.labels.names[n.label] for n in lines]
        elif len(lines) == 1:
            return [None]
        else:
            cause = "their position" if groups.any() else "the start of each line"
            names = [str(number) for number in range(len(lines))]
        if len(lines) > 1:
            self.remarks.append(f"{cause} tells {len(lines)} paths apart.")
        return [*names]

    def _without_repeats(self, lines: list[np.ndarray]) -> list[np.ndarray]:
        if self.positions is None or np.diff(self.times[np.concatenate(lines)]).all():
            return lines
        arrays = self.times, self.positions, self.gradients
        kept = [_drop_repeats(rows, *arrays) for rows in lines]
        if count := sum(map(len, lines)) - sum(map(len, kept)):
            self.remarks.append(f"left out {counted(count, 'row')} that repeated the row before.")
        return kept
