"""The ensemble of one particle: its plan, its size, and what is kept of each walker."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from hpcsim.model import Array
from hpcsim.model.study import Case, Component, Study
from hpcsim.walkers.kernel.blocks import MAX_BLOCKS
from hpcsim.walkers.plan import Plan
from hpcsim.walkers.tally import RESOLUTION
from hpcsim.walkers.timeline import Timeline

# So many realizations keep time blocks of their own. The rest add theirs up in `POOLS` groups.
KEPT_REALIZATIONS = 2000
POOLS = 256
_STARTUP_TRAJECTORIES = 100
_STATE_BYTES = 76

# The index of a case, and of one of its components.
Key = tuple[int, int]


@dataclass(frozen=True)
class Ensemble:
    component: Component
    plan: Plan
    realizations: int
    kept: int  # the first so many have their own time blocks
    recorded: int  # the first so many have a trajectory
    has_curve: bool
    cells: int  # of the orientation histogram

    @classmethod
    def of(cls, study: Study, component: Component, plan: Plan, kept: int) -> "Ensemble":
        case, count = component.case, study.realizations
        recorded = max(study.trajectories, _STARTUP_TRAJECTORIES * study.startup)
        grid = study.grid(case)
        return cls(
            component,
            plan,
            count,
            0 if case.protocol else min(kept, count),
            min(recorded, count),
            study.startup or case.protocol is not None,
            int(np.prod(grid.shape)) if grid else 0,
        )

    @property
    def case(self) -> Case:
        return self.component.case

    @cached_property
    def timeline(self) -> Timeline:
        return self.plan.timeline(self.case)

    @property
    def duration(self) -> float:
        if (protocol := self.case.protocol) and not protocol.is_periodic:
            return self.plan.lead_in + protocol.end  # which spares working out the schedule
        return self.timeline.time_after(self.plan.samples)

    @property
    def has_pool(self) -> bool:
        return self.realizations > self.kept and self.case.protocol is None

    @property
    def curve_shape(self) -> tuple[int, int, int]:
        return self.plan.records, self.plan.quantities, min(self.plan.groups, self.realizations)

    @property
    def pool_shape(self) -> tuple[int, int, int]:
        return MAX_BLOCKS, self.plan.quantities, POOLS

    @property
    def units(self) -> Array:
        """The value of 1 in a tally, for each quantity."""
        stress = self.plan.stress_bound
        return RESOLUTION * np.repeat([stress, 1, 1, stress], 6)[: self.plan.quantities]

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """Ranges of realizations whose walkers all keep the same arrays."""
        return list(pairwise(sorted({0, self.kept, self.recorded, self.realizations})))

    def bytes_of(self, realization: int) -> int:
        blocks = 8 * (MAX_BLOCKS + 1) * self.plan.quantities * (realization < self.kept)
        return _STATE_BYTES + blocks + 32 * self.plan.records * (realization < self.recorded)

    @property
    def shared_bytes(self) -> int:
        """The size of the sums that every rank with some of the walkers holds."""
        tallied = self.has_curve * np.prod(self.curve_shape) + self.has_pool * np.prod(
            self.pool_shape
        )
        return int(17 * tallied) + 8 * self.cells

    @property
    def bytes(self) -> int:
        return self.shared_bytes + sum((end - at) * self.bytes_of(at) for at, end in self.ranges)
