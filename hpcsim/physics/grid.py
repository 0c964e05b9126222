"""Orientation distributions on a grid in (φ, cos θ, ψ).

Half a turn about any of its axes leaves an ellipsoid unchanged, so every orientation has a twin
with φ in a range of length π and −π/2 ≤ ψ < π/2. The grid covers that quarter of the rotation
group. Densities refer to the measure dφ dcosθ dψ on the whole group: uniform is 1/(8π²).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.physics import Array
from hpcsim.physics.orientation import euler_from_quaternion, matrix_from_euler

SECTION_ANGLES = np.pi / 2 + np.arange(4) * np.pi / 4
UNIFORM_DENSITY = 1 / (8 * np.pi**2)
_TWINS = 4
_AXES = ("short", "middle", "long")
_PLANES = ("xy", "xz", "yz", "yx", "zx", "zy")
_PROJECTED_POINTS = 400_000
_BANDS = 12
# Multiples of these, modulo 1, fill a cube evenly.
_STRIDES = np.array([2**0.5, (5**0.5 + 1) / 2, 3**0.5]) - 1


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


@dataclass(frozen=True, eq=False)
class Grid:
    phi_edges: Array
    cos_theta_edges: Array
    psi_edges: Array

    @classmethod
    def for_shape(cls, lam: float, phi: int, cos_theta: int, psi: int) -> "Grid":
        """Cells centred on the four sections, and narrower towards the peak at φ = π/2.

        That peak is 1/λ wide. Its central cell is at most a tenth of this.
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
    def weights(self) -> Array:
        """Measure of each cell with its twins: Σ density × weights = 1."""
        area = np.diff(self.cos_theta_edges)[:, None] * np.diff(self.psi_edges)
        return _TWINS * np.diff(self.phi_edges)[:, None, None] * area

    def cells(self, quaternions: Array) -> NDArray[np.intp]:
        """Flat index of the cell that holds each orientation or its twin."""
        phi, cos_theta, psi = euler_from_quaternion(quaternions)
        half_turns = np.floor((phi - self.phi_edges[0]) / np.pi)
        # Half a turn about n¹ is (φ, cos θ, ψ) → (φ + π, −cos θ, −ψ).
        sign = 1 - 2 * (half_turns.astype(np.intp) & 1)
        _, rows, columns = self.shape
        layer = np.searchsorted(self.phi_edges[1:-1], phi - np.pi * half_turns)
        row = np.minimum(((sign * cos_theta + 1) * (rows / 2)).astype(np.intp), rows - 1)
        column = ((sign * psi / np.pi + 4.5) * columns).astype(np.intp) % columns
        return (layer * rows + row) * columns + column


@lru_cache(maxsize=2)
def _points(edges: tuple[tuple[float, ...], ...], axis: int) -> tuple[Array, Array]:
    """Points spread over each cell: their offsets from its centre, and the axis at each.

    Both are (3, point, φ, cos θ, ψ). The cases of a sweep share them.
    """
    shape = [len(each) - 1 for each in edges]
    count = max(1, round(_PROJECTED_POINTS / np.prod(shape)))
    shares = np.outer(_STRIDES, np.arange(count * np.prod(shape))) % 1 - 0.5
    centres = np.meshgrid(*(_centres(np.array(each)) for each in edges), indexing="ij")
    widths = np.meshgrid(*map(np.diff, edges), indexing="ij")
    offsets = shares.reshape(3, count, *shape) * np.array(widths)[:, None]
    phi, cos_theta, psi = np.array(centres)[:, None] + offsets
    directions = matrix_from_euler(phi, np.arccos(cos_theta.clip(-1, 1)), psi)[..., axis, :]
    return offsets, np.moveaxis(directions, -1, 0).copy()


@dataclass(frozen=True, eq=False)
class Distribution:
    """A normalised probability density, `density[φ, cos θ, ψ]`, on the cells of `grid`."""

    grid: Grid
    density: Array

    def section(self, phi: float) -> Array:
        """The density over (cos θ, ψ) in the layer that holds φ."""
        half_turns, offset = divmod(phi - self.grid.phi_edges[0], np.pi)
        layer = np.searchsorted(self.grid.phi_edges[1:-1], self.grid.phi_edges[0] + offset)
        return self.density[layer, ::-1, ::-1] if half_turns % 2 else self.density[layer]

    def projected(self, axis: str, plane: str, bins: int = 90) -> tuple[Array, Array]:
        """The distribution of an axis's angle in a lab plane: bin centres, and density per degree.

        A twin has the same axes but for their signs, so angles are taken modulo 180°.
        """
        if axis not in _AXES or plane not in _PLANES or bins not in range(2, 361):
            raise InputError(
                f"give an axis ({', '.join(_AXES)}), a plane (xy, xz, yz) and 2 to 360 bins, "
                f"not {axis!r}, {plane!r} and {bins!r}."
            )
        grid, density, bins = self.grid, self.density, int(bins)
        if axis == "long":  # it does not depend on ψ
            density = np.broadcast_to(density.mean(axis=2, keepdims=True), density.shape)
        edges = (grid.phi_edges, grid.cos_theta_edges, grid.psi_edges)
        offsets, directions = _points(tuple(map(tuple, edges)), _AXES.index(axis))
        # A slope within each cell keeps the cells from beating against the bins.
        values = np.broadcast_to(density, offsets.shape[1:])
        for along, each in enumerate(edges):
            if len(each) > 2:
                values = values + offsets[along] * np.gradient(density, _centres(each), axis=along)
        letters = [*plane, *set("xyz") - set(plane)]
        first, second, height = (directions["xyz".index(letter)] for letter in letters)
        position = np.rint((np.arctan2(second, first) / np.pi - 0.5) * bins - 1).astype(np.intp)
        half_turns, index = np.divmod(position, bins)
        height = np.where(half_turns % 2, -height, height)
        band = np.minimum(((height + 1) * (_BANDS / 2)).astype(np.intp), _BANDS - 1)
        # Bins and bands cut the sphere into patches of equal area. Taking the mean density of the
        # points in each, and not their sum, removes most of the noise of where they fell.
        patch, weights = (index * _BANDS + band).ravel(), np.broadcast_to(grid.weights, band.shape)
        sums, sizes = (
            np.bincount(patch, each.ravel(), bins * _BANDS).reshape(bins, _BANDS)
            for each in (weights * values, weights)
        )
        mass = np.ma.divide(sums, sizes).mean(axis=1).filled(0).clip(0)
        return np.linspace(-90, 90, bins + 1)[1:], mass / mass.sum() * bins / 180
