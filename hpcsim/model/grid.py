"""Orientation distributions on a grid in (φ, cos θ, ψ).

Half a turn about any of its axes leaves an ellipsoid unchanged, so every orientation has a twin
with φ in a range of length π and −π/2 ≤ ψ < π/2. The grid covers that quarter of the rotation
group. Densities refer to the measure dφ dcosθ dψ on the whole group: uniform is 1/(8π²).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpcsim.model import Array
from hpcsim.model.jeffery import euler_from_quaternion

# The values of φ at which the paper cuts its distributions and orbits.
SECTION_ANGLES = np.pi / 2 + np.arange(4) * np.pi / 4
UNIFORM_DENSITY = 1 / (8 * np.pi**2)
_TWINS = 4
# A coarse cell is so many cells long in φ, cos θ and ψ.
COARSENESS = 2, 2, 4


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells on which a distribution is kept. `phi`, `cos_theta` and `psi` are their centres."""

    phi_edges: Array
    cos_theta_edges: Array
    psi_edges: Array

    @classmethod
    def for_shape(cls, lam: float, phi: int, cos_theta: int, psi: int) -> "Grid":
        """Make the grid for the aspect ratio λ, from the number of cells along each coordinate.

        Cells are centred on the four sections. More are added towards the peak at φ = π/2, which
        is 1/λ wide, so that the central cell is at most a tenth of that.
        """
        width = np.pi / phi
        outer = width * (np.arange(phi // 2) + 0.5)
        inner = [min(width, 0.1 / lam) / 2]
        for edge in outer:
            # No cell may be wider than a fifth of its distance from the peak, plus the first.
            allowed = 2 * inner[0] + 0.2 * inner[-1]
            if edge > inner[-1] + allowed and edge < np.pi / 4 - width:
                pieces = np.ceil(np.log((edge + 10 * inner[0]) / (inner[-1] + 10 * inner[0])) / 0.2)
                graded = np.geomspace(
                    inner[-1] + 10 * inner[0], edge + 10 * inner[0], int(pieces) + 1
                )
                inner.extend(graded[1:-1] - 10 * inner[0])
            if edge > inner[-1] * (1 + 1e-9):
                inner.append(edge)
        offsets = np.array(inner)
        edges = np.concatenate([[-np.pi + offsets[-1]], -offsets[::-1], offsets])
        return cls(
            np.pi / 2 + edges,
            np.linspace(-1, 1, cos_theta + 1),
            np.linspace(-np.pi / 2, np.pi / 2, psi + 1),
        )

    @property
    def edges(self) -> tuple[Array, Array, Array]:
        return self.phi_edges, self.cos_theta_edges, self.psi_edges

    @property
    def phi(self) -> Array:
        return _centres(self.phi_edges)

    @property
    def cos_theta(self) -> Array:
        return _centres(self.cos_theta_edges)

    @property
    def psi(self) -> Array:
        return _centres(self.psi_edges)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.phi), len(self.cos_theta), len(self.psi)

    @property
    def coarse_shape(self) -> tuple[int, ...]:
        """The shape of the coarser grid, on which groups of walkers are counted apart."""
        return tuple(-(-count // step) for count, step in zip(self.shape, COARSENESS, strict=True))

    @staticmethod
    def coarse_index(*index: NDArray[np.intp]) -> tuple[NDArray[np.intp], ...]:
        """Convert the three indices of cells to those of the coarse cells that hold them."""
        return tuple(each // step for each, step in zip(index, COARSENESS, strict=True))

    def normalised(self, density: Array | None) -> Array:
        """Make cell averages a probability density. It is NaN if there are none."""
        if density is None:
            return np.full(self.shape, np.nan)
        # Where the density is nearly zero, the ripples of a cut-off series can take it below.
        density = np.maximum(density, 0)
        return density / (density * self.weights).sum()

    @property
    def weights(self) -> Array:
        """The measure of each cell together with its twins, so that Σ density × weights = 1."""
        area = np.diff(self.cos_theta_edges)[:, None] * np.diff(self.psi_edges)
        return _TWINS * np.diff(self.phi_edges)[:, None, None] * area

    def cells(self, quaternions: Array) -> NDArray[np.intp]:
        """Return the flat index of the cell that holds each orientation or its twin."""
        phi, cos_theta, psi = euler_from_quaternion(quaternions)
        half_turns = np.floor((phi - self.phi_edges[0]) / np.pi)
        # Half a turn about n¹ is (φ, cos θ, ψ) → (φ + π, −cos θ, −ψ).
        is_odd = half_turns.astype(np.intp) & 1
        sign = np.where(is_odd, -1, 1)
        _, rows, columns = self.shape
        layer = np.searchsorted(self.phi_edges[1:-1], phi - np.pi * half_turns)
        row = np.minimum(((sign * cos_theta + 1) * (rows / 2)).astype(np.intp), rows - 1)
        # Of the 4.5, the half moves ψ = −π/2 to column 0, and the 4 keeps the number positive.
        column = ((sign * psi / np.pi + 4.5) * columns).astype(np.intp) % columns
        return (layer * rows + row) * columns + column


@dataclass(frozen=True, eq=False)
class Distribution:
    """A normalised probability density, `density[φ, cos θ, ψ]`, on the cells of `grid`."""

    grid: Grid
    density: Array

    def section(self, phi: float) -> Array:
        """Return the density over (cos θ, ψ) in the layer of cells that holds φ."""
        half_turns, offset = divmod(phi - self.grid.phi_edges[0], np.pi)
        layer = np.searchsorted(self.grid.phi_edges[1:-1], self.grid.phi_edges[0] + offset)
        return self.density[layer, ::-1, ::-1] if half_turns % 2 else self.density[layer]
