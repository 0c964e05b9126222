"""Advances one rank's walkers, a few milliseconds at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.physics import Array
from hpcsim.study import Study
from hpcsim.walkers.kernel import native
from hpcsim.walkers.kernel.coefficients import ROWS, coefficients
from hpcsim.walkers.kernel.tile import MAX_TRACE, Tile
from hpcsim.walkers.kernel.variant import NARROW, WIDE, Variant
from hpcsim.walkers.plan import Plan, grid_of
from hpcsim.walkers.state import Integers, Walkers

_SLICE_NANOSECONDS = 2e7


def kinds(study: Study, plans: list[Plan]) -> Integers:
    """A number for each case, equal for those whose walkers can share a tile."""
    numbers: dict[tuple[Variant, int], int] = {}
    keys = [(plan.variant(study), plan.steps_per_sample) for plan in plans]
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


@dataclass(frozen=True)
class _Group:
    members: Integers
    variant: Variant
    steps_per_sample: int
    cost_per_sample: float


class Runner:
    """Takes `walkers` up to `goals`, the number of samples wanted of each case."""

    def __init__(self, study: Study, plans: list[Plan], walkers: Walkers, goals: Integers) -> None:
        self.walkers = walkers
        self.work_done = 0.0
        # New entries of the orientation histograms, by case.
        self.counts: dict[int, Integers] = {}
        self._study, self._plans = study, plans
        self._case = walkers.rows // study.realizations
        self._goal = goals[self._case]
        self._skipped = np.array([plan.skipped for plan in plans])[self._case]
        self._coefficients = np.zeros((len(plans), ROWS))
        self._grids = {}
        for index in set(self._case.tolist()):
            case = study.cases[index]
            self._coefficients[index] = coefficients(
                case.shape, study.flow, case.peclet, plans[index].dt, study.scheme
            )
            if study.distribution:
                self._grids[index] = grid_of(study, case)
        kind = kinds(study, plans)[self._case]
        self._groups = [
            self._group(np.flatnonzero(kind == number)) for number in set(kind.tolist())
        ]

    def _group(self, members: Integers) -> _Group:
        plan = self._plans[self._case[members[0]]]
        left = self._left(members)
        # Double precision fills two registers with a narrow tile already.
        width = WIDE if plan.single and left.sum() >= WIDE * left.max() else NARROW
        variant = replace(plan.variant(self._study), width=width)
        return _Group(members, variant, plan.steps_per_sample, plan.cost_per_sample(self._study))

    def _left(self, members: Integers) -> Integers:
        return self._goal[members] - self.walkers.samples[members]

    @property
    def variants(self) -> set[Variant]:
        return {group.variant for group in self._groups}

    def slices(self, code: Mapping[Variant, bytes]) -> Iterator[None]:
        """Do the work, and yield after each slice of it. `code` holds the `variants`."""
        for group in self._groups:
            tile = Tile(group.variant, native.load(code[group.variant]))
            length = max(1, int(_SLICE_NANOSECONDS / (group.cost_per_sample * tile.width)))
            while (left := self._left(group.members)).any():
                # Those with the most left go first, so that the lanes stay full to the end.
                order = np.argsort(-left, kind="stable")[: np.count_nonzero(left)]
                behind = int((left > max(left.max() - length, 0)).sum())
                for first in range(0, max(1, behind - tile.width + 1), tile.width):
                    chosen = order[first : first + tile.width]
                    samples = min(length, int(left[chosen].min()))
                    self._advance(tile, group, group.members[chosen], samples)
                    yield

    def _advance(self, tile: Tile, group: _Group, members: Integers, samples: int) -> None:
        tracing = bool(self._grids) or any(map(self._is_recording, members.tolist()))
        if tracing:
            samples = min(samples, MAX_TRACE)
        trace = tile.advance(
            self.walkers,
            members,
            self._coefficients[self._case[members]],
            self._skipped[members],
            group.steps_per_sample,
            samples,
            tracing,
        )
        self.work_done += samples * len(members) * group.cost_per_sample
        if tracing:
            for lane, member in enumerate(members.tolist()):
                self._keep(member, trace[:, :, lane].astype(float))

    def _is_recording(self, member: int) -> bool:
        return (
            bool(self.walkers.history)
            and self.walkers.rows[member] in self.walkers.history
            and self.walkers.samples[member] < self._plans[self._case[member]].last_record
        )

    def _keep(self, member: int, quaternions: Array) -> None:
        """Record and bin a walker's latest samples."""
        case = int(self._case[member])
        plan = self._plans[case]
        before = self.walkers.samples[member] - len(quaternions)
        if (history := self.walkers.history.get(self.walkers.rows[member])) is not None:
            first = before // plan.record_every + 1
            due = quaternions[first * plan.record_every - before - 1 :: plan.record_every]
            slots = history[first : first + len(due)]
            slots[:] = due[: len(slots)]
        if grid := self._grids.get(case):
            if case not in self.counts:
                self.counts[case] = np.zeros(grid.shape, np.int64)
            settled = quaternions[max(0, plan.settled(self._study) - before) :]
            # A step that is far too large can overflow; the estimates report that.
            if np.isfinite(settled).all():
                np.add.at(self.counts[case].reshape(-1), grid.cells(settled), 1)
