"""A run: a study, with the plans of its walkers and the answers that the solver has so far."""

import math
from dataclasses import dataclass, field

from hpcsim.model.maps import Map
from hpcsim.model.moments import Parts
from hpcsim.model.protocol import History
from hpcsim.model.study import Study
from hpcsim.walkers.ensemble import KEPT_REALIZATIONS, Ensemble, Key, LocalState


@dataclass
class Run:
    """The state of the work on a study, which a checkpoint stores.

    All ranks know it. The walkers themselves are not here, but with the ranks that hold them.
    """

    study: Study
    ensembles: dict[Key, Ensemble] = field(default_factory=dict)
    # The solver's answers by case. Only the root has them.
    solved: dict[int, Parts] = field(default_factory=dict)
    # On a mesh, the answers so far by case. Only the root has them.
    maps: dict[int, Map] = field(default_factory=dict)
    # The cases that the walkers took because the clock stopped the solver. Only the root has them.
    cut_short: set[int] = field(default_factory=set)
    # How many walkers of an ensemble keep their own time blocks. Format 1 may have kept more.
    kept: int = KEPT_REALIZATIONS
    complete: bool = False
    # The versions of code and libraries of each set-up that has worked on it, and the date of its
    # last job. The latest is last.
    writers: list[dict[str, str]] = field(default_factory=list)

    @property
    def cases_with_walkers(self) -> set[int]:
        return {index for index, _ in self.ensembles}

    @property
    def open_cases(self) -> list[int]:
        """The indices of the cases that have neither walkers nor an answer of the solver."""
        taken = self.cases_with_walkers | self.solved.keys()
        taken |= {index for index, found in self.maps.items() if found.is_finished}
        return [index for index in range(len(self.study.cases)) if index not in taken]

    @property
    def card_bytes(self) -> int:
        """The rough size of a file with no numbers yet. Most of it may be the card's tables."""
        tables = {case.protocol for case in self.study.cases if isinstance(case.protocol, History)}
        points = self.study.mesh.points.nbytes if self.study.mesh else 0
        return 50_000 + points + sum(each.times.nbytes + each.gradients.nbytes for each in tables)

    @property
    def bytes(self) -> int:
        """The rough size of the run's file."""
        study = self.study
        grids = [study.grid(case) for case in study.cases] if study.distribution else []
        densities = sum(8 * math.prod(grid.shape) for grid in grids if grid)
        answers = sum(
            curve.nbytes
            for parts in self.solved.values()
            for _, answer in parts
            for curve in answer.curves.values()
        )
        answers += sum(
            answer.orientations.nbytes
            for parts in self.solved.values()
            for _, answer in parts
            if answer.orientations is not None
        )
        answers += sum(found.sites.nbytes for found in self.maps.values())
        walkers = sum(ensemble.bytes for ensemble in self.ensembles.values())
        return self.card_bytes + 4000 * len(study.cases) + answers + (walkers or densities)


@dataclass(frozen=True)
class Snapshot:
    """A run together with all its walkers, in one process."""

    run: Run
    local: LocalState
