"""Solves a case at the sites of a mesh, a block at a time.

A block is the unit of work of a rank. Its sites are spread evenly over the mesh, so that all
blocks cost about the same. They depend on the card alone, and so do the bits of the answer.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcsim.meshes.files import file_of
from hpcsim.meshes.flow import MeshFlow, Path, flow_of
from hpcsim.model import Array
from hpcsim.model.beam import along_beam, chord_rule, summed
from hpcsim.model.maps import CONVERGED, LAYERS, NOT_CONVERGED, OUTSIDE, SEEN, Map, Sites
from hpcsim.model.moments import SHORT_AXIS, Answer, Parts
from hpcsim.model.quadrature import Fineness, components_by, rule_for
from hpcsim.model.study import Case, Component, Layer, Mesh, SolverLimits, Study
from hpcsim.spectral.alignment import alignment_error, frame_for, solve_end, whole_answer
from hpcsim.spectral.frames import LabFrame
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.transient import axis as compiled
from hpcsim.spectral.transient.system import slowest_decay

Poll = Callable[[], None]

_POINTS_IN_A_BLOCK, _BEAMS_IN_A_BLOCK = 128, 8
_FEWEST_BLOCKS = 16  # so that a few costly points are shared too
_POLL_EVERY = 0.02  # seconds

# The coarse sum over sizes may be off by so many tolerances, and this share of its difference
# from the full sum counts as the error of that.
_COARSE_SIZES, _DISCOUNT = 100, 0.1
_LOOSEST = 0.05  # the tolerance of a rare component

# A stretch of a beam is cut into so many parts at first, and at most.
_FEWEST_PARTS, _MOST_PARTS = 16, 256


def blocks(mesh: Mesh) -> list[slice]:
    """Divide a mesh's sites into blocks."""
    sites = len(mesh.sites)
    size = _BEAMS_IN_A_BLOCK if mesh.beam_has_depth else _POINTS_IN_A_BLOCK
    count = max(math.ceil(sites / size), min(sites, _FEWEST_BLOCKS))
    # A stride that shares a factor with a grid's rows would give a block only a few of its lines.
    while mesh.grid and count < sites and math.gcd(count, math.prod(mesh.grid)) > 1:
        count += 1
    return [slice(first, None, count) for first in range(count)]


def components_for(case: Case, tolerance: float) -> tuple[list[Component], list[float]]:
    """Choose the particles that stand for a case's alignment, and the tolerance of each."""
    if case.sample is None:
        return [Component(case)], [tolerance]
    fineness = Fineness(min(_COARSE_SIZES * tolerance, 0.1), tolerance / 10, for_stress=False)
    components = components_by(rule_for(case.sample, fineness), case, _DISCOUNT)
    # Each stays well within its tolerance, and their errors are independent.
    loosened = [tolerance / (math.sqrt(len(components)) * each.weight) for each in components]
    return components, [max(tolerance, min(each, _LOOSEST)) for each in loosened]


def blank_map(study: Study, case: Case, sites: int | None = None) -> Map:
    """Make a case's map with every site waiting, or with only so many sites."""
    assert study.mesh is not None
    components, tolerances = components_for(case, study.solver.tolerance)
    count = len(study.mesh.sites) if sites is None else sites
    waiting = Sites.waiting(count, len(components), study.mesh.beam_has_depth)
    return Map(tuple(components), tuple(tolerances), waiting)


def solve_map(study: Study, case: Case, poll: Poll = lambda: None) -> Map:
    """Solve a case at all the sites of the study's mesh, in this process."""
    assert study.mesh is not None
    found, solver = blank_map(study, case), SiteSolver(study, case, poll)
    for block in blocks(study.mesh):
        found.sites[block] = solver.solve(study.mesh.sites[block])
    return found


class SiteSolver:
    """Solves one case at any sites. `poll` is called many times a second, and may raise.

    With `keeps_paths`, a later solver at the same sites need not trace them again.
    """

    def __init__(self, study: Study, case: Case, poll: Poll, keeps_paths: bool = False) -> None:
        assert study.mesh is not None
        self._study, self._case = study, case
        self._mesh, self._tolerance = study.mesh, study.solver.tolerance
        self._flow: MeshFlow = flow_of(file_of(study.mesh), study.mesh.unit_rate)
        self._paths = self._flow.kept_paths if keeps_paths else self._flow.paths
        self._lab: LabFrame = frame_for(self._flow.plane_axis)
        self._components, tolerances = components_for(case, self._tolerance)
        self._limits = [replace(study.solver, tolerance=each) for each in tolerances]
        # The age at which a component's start has faded to its tolerance.
        self._memories = [
            -math.log(tolerance) / slowest_decay(component.case)
            for component, tolerance in zip(self._components, tolerances, strict=True)
        ]
        self._outer_poll, self._next_poll = poll, 0.0

    def prepare(self) -> None:
        """Load the compiled integrator now, if it is needed, and not with the first site."""
        if any(each.case.body.symmetry_axis is not None for each in self._components):
            compiled.kernel()

    def _poll(self) -> None:
        """Call the caller's `poll`, but not for every path, since the ranks' vote takes time."""
        if (now := time.monotonic()) > self._next_poll:
            self._next_poll = now + _POLL_EVERY
            self._outer_poll()

    def solve(self, positions: Array) -> Sites:
        """Solve at the positions (n, 3), or along the beams through them."""
        if self._mesh.beam_has_depth:
            return self._along_beams(positions)
        return self._at_points(positions)

    def _at_points(self, positions: Array) -> Sites:
        found = Sites.waiting(len(positions), len(self._components))
        found.state[:] = OUTSIDE
        for row, path in enumerate(self._paths(positions, max(self._memories), self._poll)):
            if path is None:
                continue
            found.state[row], found.gradient[row] = CONVERGED, path.gradients[0]
            for index, each in enumerate(self._components):
                moments, change, degree, is_converged = self._follow(
                    each.case, path, self._memories[index], self._limits[index]
                )
                found.moments[row, index], found.changes[row, index] = moments, change
                found.degree[row] = max(found.degree[row], degree)
                if not is_converged:
                    found.state[row] = NOT_CONVERGED
            if self._study.scattering:
                found.parts[row] = self._orientations(path)
        return found

    def _orientations(self, path: Path) -> Parts:
        """Solve for the whole distribution of orientations at the end of a path.

        A pattern weighs the large particles of a sample more, so it has the solver's usual sizes.
        """
        budget = Budget(self._study.solver, self._poll)
        parts = whole_answer(self._study, self._case, *path.since(max(self._memories)), budget)
        return [
            (each.within(self._case), Answer("solver", None, orientations=found.orientations))
            for each, found in parts
        ]

    def _follow(
        self, case: Case, path: Path, memory: float, limits: SolverLimits
    ) -> tuple[Array, Array, int, bool]:
        """Solve for one particle along the last stretch of a path, whose age is `memory`."""
        end = solve_end(case, self._lab, *path.since(memory), Budget(limits, self._poll))
        if not (path.is_cut_short and path.ages[-1] < memory):
            return end
        # In an eddy, a slow particle may remember more turns than were traced. A later start
        # shows how much the start still matters.
        half = path.since(path.ages[-1] / 2)
        later = solve_end(case, self._lab, *half, Budget(limits, self._poll))
        change = _larger(end.change, end.moments - later.moments)
        return end.moments, change, end.degree, bool(alignment_error(change) <= limits.tolerance)

    def _along_beams(self, positions: Array) -> Sites:
        """Average through the fluid along each beam, which may cross several stretches of it."""
        assert self._mesh.beam is not None
        axis = "xyz".index(self._mesh.beam)
        found = Sites.waiting(len(positions), len(self._components), are_beams=True)
        found.state[:] = OUTSIDE
        for row, chords in enumerate(self._flow.chords(positions, axis)):
            lengths = chords[:, 1] - chords[:, 0]
            if not (depth := lengths.sum()):
                continue
            layers, stretches = [], []
            for chord, share in zip(chords, (lengths / depth).tolist(), strict=True):
                own, points = self._along_chord(positions[row], axis, chord)
                layers += [Layer(share * each.weight, share * each.coarse_weight) for each in own]
                stretches.append(points)
            layers, points = _in_the_fluid(layers, Sites.joined(stretches))
            if not layers:
                continue
            found[row : row + 1] = _beam(layers, points, self._mesh.beam)
            found.depth[row] = depth * self._mesh.metres
            if not self._is_settled(layers, points):
                found.state[row] = NOT_CONVERGED
            if self._study.scattering:
                found.parts[row] = along_beam(zip(layers, points.parts, strict=True))
        return found

    def _along_chord(
        self, position: Array, axis: int, chord: Array
    ) -> tuple[Sequence[Layer], Sites]:
        """Solve along one stretch of a beam, at twice the points until their mean has settled."""

        def solved(shares: Array) -> Sites:
            places = np.tile(position, (len(shares), 1))
            places[:, axis] = chord[0] + shares * (chord[1] - chord[0])
            return self._at_points(places)

        parts = _FEWEST_PARTS
        layers, shares = chord_rule(parts)
        points = solved(shares)
        while parts < _MOST_PARTS and not self._is_settled(*_in_the_fluid(layers, points)):
            parts *= 2
            layers, shares = chord_rule(parts)
            finer = Sites.waiting(parts - 1, len(self._components))
            finer[1::2], finer[::2] = points, solved(shares[::2])
            points = finer
        return layers, points

    def _is_settled(self, layers: Sequence[Layer], points: Sites) -> bool:
        """Whether the sum over these layers meets the tolerance, or more of them would not help."""
        if not layers:
            return True
        volumes = np.array([each.weight for each in self._components])
        error = alignment_error(volumes @ summed(layers, points.moments)[1])
        return bool(error <= self._tolerance or np.isnan(error))


def _larger(first: Array, second: Array) -> Array:
    """Return whichever of two changes is further from zero, entry by entry."""
    return np.where(abs(first) > abs(second), first, second)


def _in_the_fluid(layers: Sequence[Layer], points: Sites) -> tuple[list[Layer], Sites]:
    """Drop the layers whose points have met a thin wall, and give their weight to the others."""
    rows = np.flatnonzero(points.state != OUTSIDE)
    weights = np.array([[each.weight, each.coarse_weight] for each in layers])[rows]
    return [Layer(*pair) for pair in (weights / weights.sum(axis=0)).tolist()], points[rows]


def _beam(layers: Sequence[Layer], points: Sites, view: str) -> Sites:
    """Make the one site of a beam from the points in its layers."""
    found = Sites.waiting(1, points.moments.shape[1], are_beams=True)
    found.state[0], found.degree[0] = points.state.max(), points.degree.max()
    found.moments[0], error = summed(layers, points.moments)
    found.changes[0] = _larger(summed(layers, points.changes)[0], error)
    shares = np.array([each.weight for each in layers])
    kept = (LAYERS * (np.cumsum(shares) - shares / 2)).astype(int)
    tensors = points.moments[..., SHORT_AXIS.start :].reshape(len(shares), -1, 2, 6)
    first, second, mixed = (tensors[..., index] for index in SEEN[view])
    np.add.at(found.layers[0], kept, shares[:, None, None] * (first - second + 2j * mixed))
    return found
