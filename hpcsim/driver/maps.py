"""Shares the sites of a mesh among the ranks, and foresees what they will cost.

Every rank reads the mesh, and traces and solves its own blocks of sites. No path leaves the rank
that traced it: the root is sent only the moments at each site, for the checkpoint.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from hpcsim.driver.mpi import World
from hpcsim.driver.scheduling import Control, Pool
from hpcsim.meshes.files import BYTES_OF_A_NODE, file_of
from hpcsim.meshes.solving import SiteSolver, blank_map, blocks
from hpcsim.model.maps import WAITING, Sites
from hpcsim.runs import Run
from hpcsim.spectral.method import Size

# A forecast solves sites for about so many seconds, and at most this share of them.
_TRIAL_SECONDS, _TRIAL_SHARE = 0.25, 0.02
_LONGEST_TRIAL = 12  # times that, for sites that each take long
_POINT_SECONDS, _BEAM_SECONDS = 1e-3, 3e-2  # for a mesh with too few sites for a trial
_VTK_BYTES = 100e6  # on every rank
_BYTES_OF_A_POINT = 24  # its position
_BYTES_OF_FIELDS = 250  # at a point, of those that the table at the end of a run is made of


def _waiting_blocks(run: Run, cases: list[int]) -> list[tuple[int, int]]:
    """List the blocks that have a site to solve, each as its case and its number."""
    study = run.study
    assert study.mesh is not None
    for index in cases:
        if index not in run.maps:
            run.maps[index] = blank_map(study, study.cases[index])
    return [
        (index, number)
        for index in cases
        for number, block in enumerate(blocks(study.mesh))
        if (run.maps[index].sites.state[block] == WAITING).any()
    ]


def solve_maps(
    run: Run, cases: list[int], world: World, control: Control, save: Callable[[], None] | None
) -> tuple[bool, float]:
    """Solve these cases with all ranks.

    It returns whether all were finished before a stop and, on the root, the share of the run done.
    """
    study, mesh, pool = run.study, run.study.mesh, Pool(world, control)
    assert mesh is not None
    slices, done = blocks(mesh), []

    @lru_cache(maxsize=1)
    def solver(index: int) -> SiteSolver:
        return SiteSolver(study, study.cases[index], pool.poll)

    def solve(item: tuple[int, int]) -> Sites:
        return solver(item[0]).solve(mesh.sites[slices[item[1]]])

    def collect(item: tuple[int, int], sites: Sites) -> None:
        run.maps[item[0]].sites[slices[item[1]]] = sites
        done.append(item)

    items = world.on_root(lambda: _waiting_blocks(run, cases))
    is_finished = pool.run(solve, items, collect, save=save)
    return is_finished, len(done) / (len(slices) * len(study.cases))


class _TrialOver(Exception):
    """A forecast has had its time."""


def expected_seconds(run: Run, index: int, cases: int = 1) -> tuple[float, int]:
    """Estimate the seconds that a case still needs on this core, and count its blocks.

    The cost of a site depends on all of its path, so a random few are solved and timed. Of several
    `cases`, each gets its share of the time for that.
    """
    mesh = run.study.mesh
    assert mesh is not None
    left = len(mesh.sites)
    if index in run.maps:
        left = int(np.count_nonzero(run.maps[index].sites.state == WAITING))
    each = _BEAM_SECONDS if mesh.beam_has_depth else _POINT_SECONDS
    if most := int(_TRIAL_SHARE * left):
        each = _trial(run, index, most, _TRIAL_SECONDS / cases)
    return left * each, len(blocks(mesh))


def _trial(run: Run, index: int, most: int, seconds: float) -> float:
    """Return the CPU time that a site takes, from ever larger batches of at most so many."""
    study, mesh, deadline = run.study, run.study.mesh, math.inf
    assert mesh is not None

    def poll() -> None:
        if time.process_time() > deadline:
            raise _TrialOver

    solver, random = SiteSolver(study, study.cases[index], poll), np.random.default_rng(0)
    solver.prepare()

    def timed(count: int) -> float:
        began = time.process_time()
        solver.solve(mesh.sites[random.integers(len(mesh.sites), size=count)])
        return time.process_time() - began

    deadline = time.process_time() + _LONGEST_TRIAL * seconds
    spent, solved = _LONGEST_TRIAL * seconds, 1
    with suppress(_TrialOver):
        spent = timed(1)  # this also builds the matrices and the search trees
        spent = timed(1)
        while 2 * solved <= most and spent < seconds:
            spent += timed(solved)
            solved *= 2
    return spent / solved


def maps_size(run: Run) -> Size:
    """Estimate the size of all maps of a run, without allocating any."""
    study, mesh = run.study, run.study.mesh
    assert mesh is not None
    site = sum(blank_map(study, case, sites=1).sites.nbytes for case in study.cases)
    file = len(mesh.sites) * site + _BYTES_OF_A_POINT * len(mesh.points)
    # While a checkpoint is written, one array is held twice.
    memory = file + len(mesh.sites) * site / len(study.cases) + _BYTES_OF_FIELDS * len(mesh.points)
    nodes = len(file_of(mesh).nodes)
    working = _VTK_BYTES + BYTES_OF_A_NODE * nodes + 2 * _BYTES_OF_A_POINT * len(mesh.points)
    return Size(file=file, memory=memory, working=working)
