"""The distribution of orientations in a method's answer, and the means that follow from it.

A method keeps the distribution in the form in which it found it: the solver as harmonics
(`spectral.harmonics`), and the walkers as a `Histogram`. Either gives `Nodes`, which are weighted
orientations. The mean of any quantity is its weighted sum over them.

Half a turn about any of its axes leaves a particle unchanged, so a node stands for its three twins
too. The nodes suit every quantity that does not depend on the signs of the axes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcsim.model import Array
from hpcsim.model.grid import Distribution, Grid
from hpcsim.model.jeffery import matrix_from_euler


class Nodes(NamedTuple):
    """Weighted orientations that stand for a distribution.

    Attributes:
        axes: (node, 3, 3), where `axes[n, i]` is nⁱ⁺¹ in the lab.
        weights: (node,). They sum to 1. The ripples of a cut-off series may take some below 0.
        deviations: (count, node), the ways in which the weights may be off. As in `Moments`, the
            error of a mean is the root sum of its squares over them.
    """

    axes: Array
    weights: Array
    deviations: Array


class Orientations(ABC):
    """One particle's distribution of orientations, when steady or at the end of a protocol."""

    # The index of a body axis about which all turns are equally likely, if one is known.
    spin_axis: int | None

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @property
    def resolution(self) -> float:
        """The angle in radians over which the distribution has been blurred, if at all."""
        return 0.0

    @abstractmethod
    def nodes(self, degree: int, spin: bool = True) -> Nodes:
        """Make nodes for the mean of a polynomial of up to this degree in the axes.

        Without `spin`, there is only one node for each direction of any `spin_axis`. That is
        enough for a quantity which depends on that axis alone.
        """


@dataclass(frozen=True, eq=False)
class Histogram(Orientations):
    """A distribution that is known only by the probability of each cell of a grid.

    Its nodes are the centres of the cells, or of their pieces where they are too wide for the
    degree. Empty regions are left out.

    Attributes:
        cells: The density on the grid.
        groups: The samples of independent groups of walkers, (group, *grid.coarse_shape). Without
            them the errors are unknown.
    """

    cells: Distribution
    groups: np.ndarray | None = None
    spin_axis: int | None = None

    @property
    def nbytes(self) -> int:
        return self.cells.density.nbytes + (0 if self.groups is None else self.groups.nbytes)

    @property
    def resolution(self) -> float:
        """The width of the widest cell at the equator. A rod's axis does not depend on ψ."""
        edges = self.cells.grid.edges[: 2 if self.spin_axis == 2 else 3]
        return max(float(np.diff(each).max()) for each in edges)

    def nodes(self, degree: int, spin: bool = True) -> Nodes:
        grid = self.cells.grid
        masses, relative = self.cells.density * grid.weights, self._relative_deviations()
        coarse_phi, coarse_row, coarse_psi = grid.coarse_index(*np.indices(grid.shape, sparse=True))
        of_groups = relative[:, coarse_phi, coarse_row, coarse_psi]
        smearing, psi = _smearing(grid, masses), grid.psi
        is_rod = not spin and self.spin_axis == 2
        if is_rod:  # its axis does not depend on ψ
            of_groups = np.einsum("gijk,ijk->gij", of_groups, masses)[..., None]
            masses, smearing = (each.sum(axis=2, keepdims=True) for each in (masses, smearing))
            psi = np.zeros(1)
        else:
            of_groups *= masses
        layers, phi, phi_shares = _pieces(grid.phi_edges, degree if is_rod else 0, np.asarray)
        widest = degree if is_rod else min(degree, _MOST_SPLIT_DEGREE)
        rows, cos_theta, row_shares = _pieces(np.arccos(grid.cos_theta_edges), widest, np.cos)
        layer, row, column = np.nonzero((masses + abs(smearing))[np.ix_(layers, rows)])
        axes = matrix_from_euler(phi[layer], np.arccos(cos_theta)[row], psi[column])
        index, shares = (layers[layer], rows[row], column), phi_shares[layer] * row_shares[row]
        deviations = shares * np.vstack([of_groups[:, *index], smearing[index]])
        nodes = Nodes(axes, shares * masses[index], deviations)
        return _by_direction(nodes, 0) if not spin and self.spin_axis == 0 else nodes

    def _relative_deviations(self) -> Array:
        """Return each group's scaled departure from the mean, as a share of each coarse cell."""
        if self.groups is None or len(groups := self.groups[self.groups.any(axis=(1, 2, 3))]) < 2:
            return np.full((1, *self.cells.grid.coarse_shape), math.nan)
        total, sizes = groups.sum(axis=0), groups.sum(axis=(1, 2, 3), keepdims=True)
        departures = groups / np.where(total > 0, total, 1) - sizes / sizes.sum()
        return math.sqrt(len(groups) / (len(groups) - 1)) * departures


# A piece spans at most this phase of the shortest wave, which would otherwise pass for a long one.
_PIECE_PHASE = 2.0
# With all three angles, only the wide cells near the poles are split, to spare millions of nodes.
_MOST_SPLIT_DEGREE = 48


def _pieces(
    edges: Array, degree: int, coordinate: Callable[[Array], Array]
) -> tuple[np.ndarray, Array, Array]:
    """Split the cells between the edges of an angle into pieces that resolve a degree.

    The density is uniform in the `coordinate` of that angle. Returns each piece's cell, the
    coordinate of its centre, and its share of the cell.
    """
    counts = np.ceil(abs(np.diff(edges)) * degree / _PIECE_PHASE).astype(int).clip(1)
    cells = np.repeat(np.arange(len(counts)), counts)
    places = np.append(0, np.cumsum(1 / counts[cells]))
    ends = coordinate(np.interp(places, np.arange(len(edges)), edges))
    return cells, (ends[1:] + ends[:-1]) / 2, np.diff(ends) / np.diff(coordinate(edges))[cells]


def _smearing(grid: Grid, masses: Array) -> Array:
    """Estimate how the weights would change if no cell were taken at its centre.

    Along each angle, a cell of width h with the density p adds h³ (p′f′/12 + p f″/24) to the mean
    of f. Both derivatives of f are differences between the centres, and so changes of weights.
    """
    change = np.zeros_like(masses)
    for axis, centres in enumerate((grid.phi, grid.cos_theta, grid.psi)):
        if len(centres) < 3:
            continue
        widths = np.diff(grid.edges[axis])
        slope = np.asarray(np.gradient(np.eye(len(centres)), centres, axis=0, edge_order=2))
        density = np.moveaxis(masses, axis, -1) / widths
        terms = (density @ slope.T * widths**3 / 12 + density * widths**3 / 24 @ slope) @ slope
        change += np.moveaxis(terms, -1, axis)
    return change


# Directions are merged within squares of this side, on the faces of a cube round the unit sphere.
_PATCH = 1 / 48


def _by_direction(nodes: Nodes, axis: int) -> Nodes:
    """Merge the nodes in which one axis has nearly the same direction."""
    rows = np.arange(len(nodes.weights))
    directions = nodes.axes[:, axis]
    face = abs(directions).argmax(axis=1)
    on_cube = directions / directions[rows, face, None]
    side = round(2 / _PATCH) + 1
    places = np.floor((on_cube + 1) / _PATCH).astype(np.intp)
    patch = np.unique(np.ravel_multi_index(places.T, (side,) * 3), return_inverse=True)[1]
    rows_of_weights = nodes.weights, *nodes.deviations
    merged: Array = np.array([np.bincount(patch, each) for each in rows_of_weights], float)
    pulls = nodes.weights + 1e-30  # so that empty cells have a direction too
    sums = np.column_stack([np.bincount(patch, pulls * each) for each in on_cube.T])
    along = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    phi, theta = np.arctan2(along[:, 0], -along[:, 1]), np.arccos(along[:, 2].clip(-1, 1))
    axes = np.roll(matrix_from_euler(phi, theta, 0.0), axis + 1, axis=1)
    return Nodes(axes, merged[0], merged[1:])
