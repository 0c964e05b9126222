"""A steady flow on a mesh: its gradient at any point, the paths that lead there, and its depth.

VTK differentiates the velocity at the nodes, interpolates within the cells, and traces. Its
tolerances suit lengths of about 1, and its tracer returns positions in single precision. So the
mesh is moved to the origin and scaled to a unit diagonal. Times are in units of 1/`rate`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from hpcsim.meshes.files import (
    MESHES_KEPT,
    MeshError,
    MeshFile,
    as_numpy,
    as_vtk,
    filtered,
    gradient_of,
    vtk,
    with_points,
)
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat

# The tracer's step, in diagonals of a cell. A path that leaves the fluid is tried again from its
# last point with the shorter one, since a long step may have cut through a curved wall.
_STEP, _SHORT_STEP = 0.4, 0.05
# A cell that is long across the stream has a diagonal of many cells along it. There the step is
# halved until it crosses no more than so many.
_MOST_CELLS_IN_A_STEP, _MOST_HALVINGS = 1.25, 20
# The tracer cannot stop at a time. So it is run in rounds, each with at most so many steps.
_ROUNDS = (4, 12, 16, 32, 32, 64, 96, 256, 512, *[1024] * 15)
_CELLS_AT_ONCE = 20_000
_OUT_OF_STEPS = 5  # the tracer's ReasonForTermination
_KEPT_BYTES = 200e6  # of the paths that a fit uses again
_ROUNDING = 1e-10  # of a gradient, over the highest speed
_NEGLIGIBLE = 1e-6  # of a velocity or an extent, as files in single precision have it
_THIN = 1e-3  # half the thickness that a plane mesh's layer of cells is given
_INWARDS = 1e-4  # the share of the way to its cell's centre that a point on a wall may be moved

# A beam is searched for fluid at so many places, and each wall is then found by bisection.
_PLACES_ON_A_BEAM, _BISECTIONS = 400, 12

_MOST_DIVERGENCE = 0.1
# With fewer cells across a channel, the shear rate at its walls is over 12 % too low.
_FEWEST_CELLS = 8
_GAPS_TRIED, _SHARE_OF_GAPS = 200, 0.1

LARGE_DIVERGENCE = Caveat(
    "large divergence",
    "The divergence of the mesh's velocity is {percent:.0f} % of its gradient, but the fluid is "
    "taken as incompressible, and that part is dropped. The mesh may be too coarse, the data "
    "noisy, or {cause}.",
)
FEW_CELLS = Caveat(
    "few cells across a gap",
    "The mesh is coarse: the gap at {place} has only {cells} cells across it, so the shear rate "
    "at its walls is some {percent:.0f} % off. Refine the mesh to 20 cells or more.",
)


class Path(NamedTuple):
    """The past of the fluid at a point. Both arrays go back in time, from the point itself."""

    ages: Array
    gradients: Array  # (age, 3, 3)
    is_cut_short: bool  # whether the tracer's steps ran out before the age that was asked for

    def since(self, age: float) -> tuple[Array, Array]:
        """Return the times from 0, and the gradients, of the last stretch of at most that age."""
        count = int(np.searchsorted(self.ages, age)) + 1
        ages, gradients = self.ages[:count], self.gradients[:count]
        if ages[-1] > age:
            share = (age - ages[-2]) / (ages[-1] - ages[-2])
            ages, gradients = ages.copy(), gradients.copy()
            ages[-1] = age
            gradients[-1] = gradients[-2] + share * (gradients[-1] - gradients[-2])
        return ages[-1] - ages[::-1], gradients[::-1]


class _Line(NamedTuple):
    """What one run of the tracer adds to a path."""

    seed: int  # the index of its start
    ages: Array  # since the seed, which is left out
    gradients: Array
    end: Array  # the last position
    has_ended: bool
    most_halvings: int  # of the step, that any place on it needs
    last_halvings: int


def _bytes_of(path: Path | None) -> int:
    return 0 if path is None else path.ages.nbytes + path.gradients.nbytes


class MeshFlow:
    """The flow of a `MeshFile`, in which a velocity over a length is `unit_rate` in 1/s.

    Its methods take positions (n, 3) in the file's unit.

    Attributes:
        rate: The largest entry of the gradient in 1/s, to three digits. Gradients are in this unit.
        flat_axis: In two dimensions, the axis along which nothing changes. Otherwise None.
    """

    def __init__(self, file: MeshFile, unit_rate: float) -> None:
        # Results must not depend on the number of threads, and every core has a rank already.
        vtk("CommonCore").vtkSMPTools.Initialize(1)
        low, high = file.nodes.min(axis=0), file.nodes.max(axis=0)
        self._centre, self._diagonal = (low + high) / 2, float(np.linalg.norm(high - low))
        self._nodes = (file.nodes - self._centre) / self._diagonal
        self._extent = (high - low) / self._diagonal
        self._nodes[:, self._extent < _NEGLIGIBLE] = 0
        self._grid = with_points(file.empty_copy(), self._nodes)
        velocities = file.velocities * (unit_rate / self._diagonal)
        data = self._grid.GetPointData()
        data.AddArray(as_vtk(velocities, "velocity"))
        gradients = gradient_of(self._grid, "velocity")
        gradients[abs(gradients) < _ROUNDING * abs(velocities).max()] = 0
        self.flat_axis = self._flat_axis(gradients)
        changing = np.arange(3) != self.flat_axis
        if (flat := self.flat_axis) is not None:
            gradients[:, :, flat] = 0
            if abs(velocities[:, flat]).max() <= _NEGLIGIBLE * abs(velocities).max():
                gradients[:, flat] = 0
            velocities[:, flat] = 0  # a path stays in the plane, as nothing changes along it
            velocities /= self._flatten(flat)
        divergence = np.trace(gradients, axis1=1, axis2=2)
        self._sizes = np.linalg.norm(gradients, axis=(1, 2))
        # A uniform flow has a gradient of rounding errors, whose divergence means nothing.
        scale = self._sizes.sum() + _NEGLIGIBLE * abs(velocities).sum()
        self._divergence = float(abs(divergence).sum() / (scale or 1))
        gradients -= divergence[:, None, None] * np.diag(changing / changing.sum())
        self.rate = float(f"{abs(gradients).max():.3g}") or 1.0
        self._velocities, self._gradients = velocities / self.rate, gradients / self.rate
        data.Initialize()
        data.AddArray(as_vtk(self._gradients.reshape(-1, 9), "gradient"))
        data.AddArray(as_vtk(self._halvings(), "halvings"))
        data.SetVectors(as_vtk(self._velocities, "velocity"))
        # By position: the age to which a path was traced, and that path.
        self._kept: dict[bytes, tuple[float, Path | None]] = {}
        self._kept_bytes = 0

    def _flat_axis(self, gradients: Array) -> int | None:
        """Find the axis that a plane mesh lacks, or along which a mesh is one idle cell thick."""
        for axis in (2, 1, 0):
            off_the_faces = abs(abs(self._nodes[:, axis]) - self._extent[axis] / 2).max()
            is_idle = abs(gradients[:, :, axis]).max() <= 1e-3 * abs(gradients).max()
            if self._extent[axis] < _NEGLIGIBLE or (off_the_faces < _NEGLIGIBLE and is_idle):
                return axis
        if self._grid.GetCell(0).GetCellDimension() < 3:
            raise MeshError(
                "this is a surface that lies in none of the planes xy, xz and yz. Save the "
                "volume, or turn a plane flow into one of them."
            )
        return None

    def _flatten(self, axis: int) -> float:
        """Make a plane mesh thin, and give its plane a unit diagonal. Return the former one.

        The thickness of its one layer of cells is arbitrary, and may dwarf the rest.
        """
        diagonal = float(np.linalg.norm(np.delete(self._extent, axis)))
        self._diagonal *= diagonal
        self._nodes /= diagonal
        self._nodes[:, axis] = _THIN * np.sign(self._nodes[:, axis])
        self._extent = np.ptp(self._nodes, axis=0)
        with_points(self._grid, self._nodes)
        return diagonal

    def _halvings(self) -> Array:
        """Say how often the tracer's step must be halved at each node, as a real number."""
        cells = self._grid.GetCells()
        corners, offsets = as_numpy(cells.GetConnectivityArray()), as_numpy(cells.GetOffsetsArray())
        counts, found = np.diff(offsets), np.zeros(len(self._nodes))
        for count in np.unique(counts[counts > 0]):
            starts = offsets[:-1][counts == count]
            for first in range(0, len(starts), _CELLS_AT_ONCE):
                nodes = corners[starts[first : first + _CELLS_AT_ONCE, None] + np.arange(count)]
                crossed = _STEP * _cells_in_a_diagonal(self._nodes[nodes], self._velocities[nodes])
                is_long = crossed > _MOST_CELLS_IN_A_STEP
                needed = np.log2(crossed[is_long] / _MOST_CELLS_IN_A_STEP)
                np.maximum.at(found, nodes[is_long], needed[:, None])
        return found.clip(max=_MOST_HALVINGS - 1)

    @property
    def plane_axis(self) -> int | None:
        """The normal of a flow whose velocity also stays in its plane, or else None."""
        flat = self.flat_axis
        return None if flat is None or self._gradients[:, flat].any() else flat

    def _scaled(self, positions: Array) -> Array:
        scaled = (positions - self._centre) / self._diagonal
        scaled[:, np.arange(3) == self.flat_axis] = 0
        return scaled

    @cached_property
    def _probe(self) -> Any:
        cells = np.arange(self._grid.GetNumberOfCells())
        source = self._grid.NewInstance()
        source.ShallowCopy(self._grid)
        source.GetCellData().AddArray(as_vtk(cells, "cell"))
        return probe_of(source)

    def _probed(self, scaled: Array, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Say whether each scaled position (..., 3) is in the fluid, and give an array there."""
        is_inside, values = probed(self._probe, scaled.reshape(-1, 3), name)
        return is_inside.reshape(scaled.shape[:-1]), values.reshape(*scaled.shape[:-1], -1)

    @cached_property
    def _locator(self) -> Any:
        return _locator_of(self._grid)

    def _within_cells(self, scaled: Array) -> Array:
        """Move into the fluid those scaled positions that miss it only by rounding.

        VTK would find many points on a wall, and even nodes, in none of the cells.
        """
        places, reference = scaled.copy(), vtk("CommonCore").reference
        nearest, cell = [0.0] * 3, vtk("CommonDataModel").vtkGenericCell()
        for row in np.flatnonzero(~self._probed(scaled, "cell")[0]):
            number, unused = reference(0), (reference(0), reference(0.0))
            search = self._locator.FindClosestPointWithinRadius
            if search(scaled[row], _NEGLIGIBLE, nearest, cell, number, *unused):
                corners = as_numpy(self._grid.GetCell(int(number)).GetPoints().GetData())
                places[row] = nearest + _INWARDS * (corners.mean(axis=0) - nearest)
        return places

    @cached_property
    def _tracer(self) -> Any:
        tracer = vtk("FiltersFlowPaths").vtkStreamTracer()
        tracer.SetInputData(self._grid)
        # The default search walks from cell to cell, and loses paths where cells differ in size.
        if hasattr(tracer, "SetCellLocatorToStaticCellLocator"):
            tracer.SetCellLocatorToStaticCellLocator()
        else:
            tracer.SetInterpolatorTypeToCellLocator()
        tracer.SetIntegratorTypeToRungeKutta4()
        tracer.SetIntegrationDirectionToBackward()
        tracer.SetComputeVorticity(False)
        tracer.SetMaximumPropagation(1e12)
        tracer.SetMinimumIntegrationStep(_SHORT_STEP / 10 / 2**_MOST_HALVINGS)
        tracer.SetTerminalSpeed(1e-12 * float(abs(self._velocities).max()))
        return tracer

    def paths(self, positions: Array, age: float, poll: Callable[[], None]) -> list[Path | None]:
        """Trace the fluid at each position back to that age, to an inlet, or to rest.

        A position outside the fluid has None.
        """
        places = self._within_cells(self._scaled(positions))
        is_inside, first = self._probed(places, "gradient")
        ages = [[np.zeros(1)] for _ in places]
        gradients = [[row[None]] for row in first]
        halvings = np.ceil(self._probed(places, "halvings")[1][:, 0]).astype(int)

        def extend(going: list[int], step: float, steps: int) -> tuple[list[int], list[int]]:
            """Lengthen some paths. Of those still too young, return the unended and the ended."""
            unended, ended = [], set(going)
            for line in self._fine_lines(places[going], halvings[going], step, steps):
                index = going[line.seed]
                ages[index].append(ages[index][-1][-1] + line.ages)
                gradients[index].append(line.gradients)
                places[index], halvings[index] = line.end, line.last_halvings
                if ages[index][-1][-1] >= age:
                    ended.remove(index)
                elif not line.has_ended:
                    ended.remove(index)
                    unended.append(index)
            return unended, sorted(ended)

        going = np.flatnonzero(is_inside).tolist()
        for steps in _ROUNDS:
            if going:
                poll()
                going, ended = extend(going, _STEP, steps)
                going = sorted(
                    going + extend(ended, _SHORT_STEP, round(2 * _STEP / _SHORT_STEP))[0]
                )
        found: list[Path | None] = [None] * len(places)
        for index in np.flatnonzero(is_inside).tolist():
            along = np.concatenate(gradients[index]).reshape(-1, 3, 3)
            found[index] = Path(np.concatenate(ages[index]), along, index in going)
        return found

    def kept_paths(
        self, positions: Array, age: float, poll: Callable[[], None]
    ) -> list[Path | None]:
        """Give the same as `paths`, but trace only those that are not yet known to that age.

        A fit asks for the same positions many times. An older path begins as a younger one does,
        so the answer does not depend on what was asked before.
        """
        if self._kept_bytes > _KEPT_BYTES:
            return self.paths(positions, age, poll)
        keys = [each.tobytes() for each in positions]
        new = [row for row, key in enumerate(keys) if self._kept.get(key, (0,))[0] < age]
        if new:
            older = 2 * age  # so that a slightly larger particle needs no tracing
            for row, path in zip(new, self.paths(positions[new], older, poll), strict=True):
                _, replaced = self._kept.get(keys[row], (0, None))
                self._kept_bytes += _bytes_of(path) - _bytes_of(replaced)
                self._kept[keys[row]] = older, path
        return [self._kept[key][1] for key in keys]

    def _fine_lines(
        self, seeds: Array, halvings: np.ndarray, step: float, steps: int
    ) -> Iterator[_Line]:
        """Trace from each seed with the step halved so often, and again if its line needs more."""
        waiting = dict(enumerate(halvings.tolist()))
        while waiting:
            fewest = min(waiting.values())
            group = [seed for seed, own in waiting.items() if own == fewest]
            waiting = {seed: own for seed, own in waiting.items() if own > fewest}
            for line in self._lines(seeds[group], step / 2**fewest, steps):
                if line.most_halvings > fewest:
                    waiting[group[line.seed]] = line.most_halvings
                else:
                    yield line._replace(seed=group[line.seed])

    def _lines(self, seeds: Array, step: float, steps: int) -> list[_Line]:
        """Run the tracer once, and return a line for each seed that moves."""
        tracer = self._tracer
        tracer.SetSourceData(with_points(vtk("CommonDataModel").vtkPolyData(), seeds))
        tracer.SetInitialIntegrationStep(step)
        tracer.SetMaximumNumberOfSteps(steps)
        tracer.Update()
        lines = tracer.GetOutput()
        if not lines.GetNumberOfLines():
            return []
        points, cells = lines.GetPointData(), lines.GetCellData()
        order = as_numpy(lines.GetLines().GetConnectivityArray())
        offsets = as_numpy(lines.GetLines().GetOffsetsArray()).tolist()
        ages = abs(as_numpy(points.GetArray("IntegrationTime"))[order])
        gradients = as_numpy(points.GetArray("gradient"))[order]
        places = as_numpy(lines.GetPoints().GetData())[order]
        halvings = np.ceil(as_numpy(points.GetArray("halvings"))[order]).astype(int)
        most = np.maximum.reduceat(halvings, offsets[:-1]).tolist()
        reasons = as_numpy(cells.GetArray("ReasonForTermination")).tolist()
        found = []
        for line, seed in enumerate(as_numpy(cells.GetArray("SeedIds")).tolist()):
            begin, end = offsets[line] + 1, offsets[line + 1]
            if end > begin and np.isfinite(ages[end - 1]):
                along = ages[begin:end], gradients[begin:end], places[end - 1]
                has_ended = reasons[line] != _OUT_OF_STEPS
                found.append(_Line(seed, *along, has_ended, most[line], int(halvings[end - 1])))
        return found

    def chords(self, positions: Array, axis: int) -> list[Array]:
        """Find where the line along an axis through each position is in the fluid.

        Each line gets its stretches (stretch, 2), as the first and the last coordinate.
        """
        half = self._extent[axis] / 2
        # The first and the last place are outside, so that every stretch has two ends.
        along = np.linspace(-1.005 * half, 1.005 * half, _PLACES_ON_A_BEAM)
        starts = self._scaled(positions)

        def is_fluid(lines: np.ndarray, coordinates: Array) -> np.ndarray:
            places = starts[lines]
            places[..., axis] = coordinates
            return self._probed(places, "cell")[0] & (abs(coordinates) <= half)

        every = np.repeat(np.arange(len(starts))[:, None], len(along), axis=1)
        inside = is_fluid(every, np.broadcast_to(along, every.shape))
        lines, before = np.nonzero(inside[:, 1:] != inside[:, :-1])
        enters = inside[lines, before + 1]
        wet, dry = along[before + enters], along[before + ~enters]
        for _ in range(_BISECTIONS if len(lines) else 0):
            middle = (wet + dry) / 2
            is_wet = is_fluid(lines, middle)
            wet, dry = np.where(is_wet, middle, wet), np.where(is_wet, dry, middle)
        walls = self._centre[axis] + self._diagonal * wet
        return [walls[lines == line].reshape(-1, 2) for line in range(len(starts))]

    @cached_property
    def warnings(self) -> list[Caveat]:
        """The reasons not to trust the mesh's gradient."""
        found = self._coarse_gaps()
        if self._divergence > _MOST_DIVERGENCE:
            cause = "the array not the velocity"
            if self.flat_axis is not None:
                cause = (
                    "the flow axisymmetric or a slice of one in three dimensions. In data from a "
                    "camera, check that a position and its velocity count in the same direction"
                )
            found.append(LARGE_DIVERGENCE(percent=100 * self._divergence, cause=cause))
        return found

    def _coarse_gaps(self) -> list[Caveat]:
        """Count the cells from wall to wall across the stream, and warn if they are often few.

        Half of the places tried are spread over the nodes, and half are those of high shear.
        """
        # The speed changes fastest across the stream.
        across = np.einsum("ni,nij->nj", self._velocities, self._gradients)
        speeds = np.linalg.norm(self._velocities, axis=1)
        stream = self._velocities / np.where(speeds > 0, speeds, 1)[:, None]
        across -= stream * (across * stream).sum(axis=1, keepdims=True)
        lengths = np.linalg.norm(across, axis=1)
        sheared = np.flatnonzero(lengths > 0.1 * speeds * self._sizes / self.rate)
        if not len(sheared):
            return []
        sheared = sheared[np.argsort(-self._sizes[sheared], kind="stable")]
        ranks = np.linspace(0, len(sheared) - 1, _GAPS_TRIED // 2)
        nodes = sheared[np.concatenate([ranks, ranks / 20]).astype(int)]
        steps = np.geomspace(1e-5, 1, 160)
        offsets = np.concatenate([-steps[::-1], steps])[:, None]
        starts = self._within_cells(self._nodes[nodes] * (np.arange(3) != self.flat_axis))
        directions = across[nodes] / lengths[nodes, None]
        is_inside, cells = self._probed(starts[:, None] + offsets * directions[:, None], "cell")
        counts = []
        for inside, row in zip(is_inside, cells[..., 0], strict=True):
            # Only the stretch of fluid that has the node counts.
            stretch = np.cumsum(~inside)
            is_near = inside & np.isin(stretch, stretch[len(steps) - 1 : len(steps) + 1])
            counts.append(len(np.unique(row[is_near])) or _FEWEST_CELLS)
        typical = np.argsort(counts, kind="stable")[int(_SHARE_OF_GAPS * len(counts))]
        if (cells_across := counts[typical]) >= _FEWEST_CELLS:
            return []
        position = self._centre + self._diagonal * self._nodes[nodes[typical]]
        place = "(" + ", ".join(f"{each:.3g}" for each in position) + ")"
        return [FEW_CELLS(place=place, cells=cells_across, percent=100 / cells_across)]


def _cells_in_a_diagonal(corners: Array, velocities: Array) -> Array:
    """Divide each cell's diagonal by its length along the stream, from arrays (cell, corner, 3).

    That length is the chord of the ellipsoid that has the covariance of the corners. For a box,
    the ellipsoid's axes are its sides.
    """
    diagonals = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    arms = corners - corners.mean(axis=1, keepdims=True)
    arms /= np.where(diagonals > 0, diagonals, 1)[:, None, None]
    # The small addition gives a thickness to the cells of a plane.
    shapes = 4 / corners.shape[1] * arms.swapaxes(1, 2) @ arms + 1e-13 * np.eye(3)
    stream = velocities.mean(axis=1)
    speeds = np.linalg.norm(stream, axis=1, keepdims=True)
    stream /= np.where(speeds > 0, speeds, 1)
    return np.sqrt(abs(np.sum(stream * np.linalg.solve(shapes, stream[..., None])[..., 0], axis=1)))


def _locator_of(grid: Any) -> Any:
    """Build the search tree of a grid's cells."""
    locator = vtk("CommonDataModel").vtkStaticCellLocator()
    locator.SetDataSet(grid)
    locator.BuildLocator()
    return locator


def probe_of(grid: Any) -> Any:
    """Make the filter that interpolates a grid's arrays, for `probed`."""
    probe = vtk("FiltersCore").vtkProbeFilter()
    probe.SetSourceData(grid)
    if hasattr(probe, "SetCellLocator"):
        probe.SetCellLocator(_locator_of(grid))
    else:
        probe.SetCellLocatorPrototype(vtk("CommonDataModel").vtkStaticCellLocator())
    # By default, the tolerance of the largest cell would reach far beyond a wall's thin ones.
    probe.ComputeToleranceOff()
    probe.SetTolerance(1e-7 * grid.GetLength())
    return probe


def probed(probe: Any, positions: Array, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Say whether each position (n, 3) is in a cell, and interpolate the named array there."""
    points = with_points(vtk("CommonDataModel").vtkPolyData(), positions)
    found = filtered(probe, points).GetPointData()
    is_inside = as_numpy(found.GetArray("vtkValidPointMask")) != 0
    return is_inside, as_numpy(found.GetArray(name)).copy()


@lru_cache(maxsize=MESHES_KEPT)
def flow_of(file: MeshFile, unit_rate: float) -> MeshFlow:
    """Return the flow of a file, which is differentiated only once."""
    return MeshFlow(file, unit_rate)
