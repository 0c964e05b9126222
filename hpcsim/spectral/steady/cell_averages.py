"""Cell averages of a spheroid's density, from the probabilities of its axis."""

import math
from itertools import pairwise

import numpy as np

from hpcsim.model import Array
from hpcsim.model.grid import Grid
from hpcsim.spectral.steady.axis import AxisDensity
from hpcsim.spectral.wigner import Integers

# Over a smaller range of azimuths, a difference of integrals is mostly rounding.
_LEAST_SWEEP = 1e-8
# The cells' edges are traced so many times more finely than the even bands are spaced.
_LATITUDES_PER_BAND = 8
_NEGLIGIBLE = 1e-14


def cells_memory(grid: Grid, fineness: int, is_rod: bool) -> float:
    """Bytes that `rod_cells` or `disk_cells` needs, with the result that it is compared with."""
    rows = grid.shape[1] if is_rod else fineness + 6 * grid.shape[0]
    return 8.0 * (16 * fineness * rows + 6 * math.prod(grid.shape))


def cells_work(grid: Grid, fineness: int, is_rod: bool, degree: int) -> tuple[str, float]:
    """Give the kind and the count of the work that `rod_cells` or `disk_cells` does."""
    if is_rod:
        return "rod quadrature", fineness * grid.shape[1] * degree
    pieces_in_a_band = fineness + grid.shape[1] + grid.shape[2]
    return "disk quadrature", fineness * pieces_in_a_band * grid.shape[0]


def rod_cells(axis: AxisDensity, grid: Grid, fineness: int) -> Array:
    """n³ has the azimuth φ − π/2, and ψ is uniform."""
    edges = grid.phi_edges - np.pi / 2
    azimuths = np.union1d(edges, axis.azimuths(edges[0], np.pi, 8 * fineness))
    totals = axis.cumulative(np.arccos(grid.cos_theta_edges[::-1]), azimuths)
    masses = np.diff(totals[::-1, np.searchsorted(azimuths, edges)]).T
    return 2 * masses[..., None] / grid.weights.sum(axis=2, keepdims=True) * np.ones(grid.shape)


def disk_cells(axis: AxisDensity, grid: Grid, fineness: int) -> Array:
    """Each band of latitudes of n¹ is swept through the cells by the disk's turn about n¹."""
    edges = axis.colatitudes(fineness)
    start = grid.phi_edges[0]
    azimuths = axis.azimuths(start, 2 * np.pi, 4 * fineness)
    masses = np.zeros((grid.shape[1] * grid.shape[2], grid.shape[0]))
    for (low, high), band in zip(pairwise(edges), axis.cumulative(edges, azimuths), strict=True):
        axis.poll()
        if abs(band[-1]) < _NEGLIGIBLE:
            continue
        cells, shares, shifts = _pieces(low, high, grid, fineness)
        means = _swept_means(azimuths - start, band, shifts[..., None] + (grid.phi_edges - start))
        firsts = np.flatnonzero(np.diff(cells, prepend=-1))
        masses[cells[firsts]] += np.diff(np.add.reduceat(shares[:, None] * means, firsts))
    # The other hemisphere and the other half of the azimuths hold twins.
    return 4 * masses.T.reshape(grid.shape) / grid.weights


def _pieces(low: float, high: float, grid: Grid, fineness: int) -> tuple[Integers, Array, Array]:
    """A band of colatitudes times a turn γ about n¹, in pieces that lie in one cell of (cos θ, ψ).

    Returns their flat cells, ascending; their shares of the band; and the ends of an even spread
    with their mean and variance of α, which is the azimuth of n¹ less φ.
    """
    count = math.ceil((high - low) * fineness * _LATITUDES_PER_BAND * 2 / np.pi) + 1
    colatitude = low + (high - low) * (np.arange(count)[:, None] + 0.5) / count
    radius, height = np.sin(colatitude), np.cos(colatitude)
    # Near the equator α changes as 1/γ.
    least = max(height.min() / 2, 1e-9)
    graded = np.geomspace(least, 1, math.ceil(-np.log(least) * math.sqrt(fineness) / 2) + 1)
    # The bend of α within a piece need be no smaller than the band's width.
    even = np.linspace(-np.pi / 2, np.pi / 2, math.ceil(min(fineness, 4 / math.sqrt(high - low))))
    fixed = np.concatenate([graded, -graded, even])
    fixed = np.unique(np.concatenate([fixed, fixed + np.pi]))
    polar = np.arccos(np.clip(grid.cos_theta_edges / radius, -1, 1))
    spin = np.arcsin(np.clip(height / radius / np.tan(grid.psi_edges), -1, 1))
    mirrored = np.where(polar < np.pi / 2, -polar, 2 * np.pi - polar)
    cuts = np.sort(np.hstack([polar, mirrored, spin, np.pi - spin, np.tile(fixed, (count, 1))]))
    row, piece = np.nonzero(np.diff(cuts))
    radius, height = radius[row, 0], height[row, 0]
    width, middle = (
        cuts[row, piece + 1] - cuts[row, piece],
        (cuts[:, 1:] + cuts[:, :-1])[row, piece] / 2,
    )

    psi = np.arctan2(height, radius * np.sin(middle))
    cell = np.searchsorted(grid.cos_theta_edges[1:-1], radius * np.cos(middle)) * grid.shape[2]
    cell += np.searchsorted(grid.psi_edges[1:-1], psi - np.pi * (psi > np.pi / 2))
    keys, firsts, group = np.unique(
        cell * len(fixed) + np.searchsorted(fixed[1:], middle),
        return_index=True,
        return_inverse=True,
    )
    nodes = middle + width * np.array([[-0.5], [0.5]]) / np.sqrt(3)
    shift = np.arctan2(height * np.cos(nodes), np.sin(nodes))
    origin = shift[0, firsts]
    shift = (shift - origin[group] + np.pi) % (2 * np.pi) - np.pi
    total, mean, square = (
        np.bincount(group, width * values)
        for values in (1, shift.mean(axis=0), (shift * shift).mean(axis=0))
    )
    centre = mean / total
    spread = np.sqrt(3 * np.maximum(square / total - centre**2, 0))
    shares = total / (2 * np.pi * count)
    return keys // len(fixed), shares, origin + centre + np.array([-spread, spread])


def _swept_means(knots: Array, totals: Array, ends: Array) -> Array:
    """The means of a cumulative probability between ends[0] and ends[1].

    It is linear between the knots, which span one turn from 0, and rises likewise in every turn.
    """
    turns = np.arange(-1, 2)[:, None]
    totals = np.append(totals[:-1] + totals[-1] * turns, 2 * totals[-1])
    knots = np.append(knots[:-1] + 2 * np.pi * turns, 4 * np.pi)
    widths = np.diff(knots)
    bends = np.diff(totals) / np.where(widths > 0, 2 * widths, np.inf)
    integrals = np.append(0, np.cumsum(widths * (totals[1:] + totals[:-1]) / 2))
    before = np.searchsorted(knots[1:], ends)
    beyond = ends - knots[before]
    areas = bends[before]
    areas *= beyond
    areas += totals[before]
    areas *= beyond
    areas += integrals[before]
    sweeps = ends[1, :, :1] - ends[0, :, :1]
    means = (areas[1] - areas[0]) * (1 / sweeps)
    narrow = sweeps[:, 0] < _LEAST_SWEEP
    means[narrow] = np.interp(ends[0, narrow], knots, totals)
    return means
