"""The density of a body with a symmetry axis, averaged over the cells of a grid of Euler angles.

The peak of the axis n may be far narrower than a cell. So all integrals are taken over the
stretched direction m of `sphere`, whose density is broad, between the images of the cell's
limits.

`AxisDensity` gives the probability of n in bands of latitude. A rod's axis is n³, so those bands
are rows of cells. A disk's axis is n¹, and its uniform spin carries each band through many
cells.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from hpcsim.model import Array
from hpcsim.model.grid import Grid
from hpcsim.spectral.basis import Complex, Integers, Poll
from hpcsim.spectral.refinement import Budget, Estimate, windows
from hpcsim.spectral.sphere import Harmonics, legendre_table
from hpcsim.spectral.steady.wigner import density_error

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # the two-point rule on [0, 1]
_VALUES_AT_ONCE = 2**15
_FIRST_FINENESS = 128
# Over a smaller range of azimuths, a difference of integrals is mostly rounding.
_LEAST_SWEEP = 1e-8
# The cells' edges are traced so many times more finely than the even bands are spaced.
_LATITUDES_PER_BAND = 8
_NEGLIGIBLE = 1e-14  # a band with less probability is skipped


def _directions(theta: Array, phi: Array) -> Array:
    """Return the unit vectors at these polar angles, with the shape (3, θ, φ)."""
    rings = np.array([np.cos(phi), np.sin(phi)])[:, None] * np.sin(theta)[:, None]
    return np.concatenate([rings, np.broadcast_to(np.cos(theta)[:, None], rings[:1].shape)])


def _turn(count: int) -> Array:
    """Return so many evenly spaced angles round a circle."""
    return np.linspace(0, 2 * np.pi, count, endpoint=False)


def _evaluate(basis: Harmonics, state: Array, points: Array, poll: Poll) -> Array:
    """Evaluate the density of m at points (3, count), from its Fourier series in both angles."""
    degrees, orders = basis.degrees[: len(state)], basis.orders[: len(state)]
    top = int(degrees[-1])
    amplitudes = np.zeros((top + 1, top // 2 + 1), complex)
    np.add.at(amplitudes, (abs(orders), degrees // 2), state * np.where(orders < 0, 1j, 1))
    # Even degrees hold only even waves in θ, so half a turn has a whole period.
    table = legendre_table(top, _turn(top + 1) / 2, planar=False)
    series = np.fft.fft(np.einsum("ml,mlt->tm", amplitudes, table), axis=0, norm="forward")
    polar_orders = 2 * np.fft.fftfreq(top + 1, 1 / (top + 1))
    values = []
    for x, y, z in np.array_split(points, len(points.T) * top // _VALUES_AT_ONCE + 1, axis=1):
        poll()
        rings = np.exp(1j * np.outer(np.arctan2(np.hypot(x, y), z), polar_orders)) @ series
        waves = np.exp(1j * np.outer(np.arctan2(y, x), np.arange(top + 1)))
        values.append((rings * waves).real.sum(axis=1))
    return np.concatenate(values) / (4 * np.pi)


class AxisDensity:
    """The distribution of n = S m/|S m|, for an S in the user's axes.

    m is turned so that S is lower triangular. A meridian of n is then a meridian of m.
    """

    def __init__(self, basis: Harmonics, state: Array, stretch: Array, poll: Poll) -> None:
        turn, upper = np.linalg.qr(stretch.T)
        signs = np.sign(upper.diagonal())
        self._lower, self.poll = (upper.T * signs), poll
        count = 2 * int(basis.degrees[len(state) - 1]) + 4
        theta, phi = _turn(count)[: count // 2], _turn(count)
        points = turn * signs @ _directions(theta, phi).reshape(3, -1)
        half = _evaluate(basis, state, points, poll).reshape(len(theta), -1)
        rings = np.vstack([half, half]) * np.sin(_turn(count))[:, None]
        # The probability per azimuth up to θ is a constant plus a series of odd waves in θ.
        odd = np.arange(1, count // 2, 2)[:, None]
        waves = 2 * np.fft.rfft(rings, axis=0, norm="forward")[1 : count // 2 : 2] / (1j * odd)
        self._series = np.fft.fft(waves, axis=1, norm="forward")
        self._orders = np.fft.fftfreq(count, 1 / count)

    def _waves(self, phi: Array) -> Complex:
        """Return the amplitudes of the odd waves in θ on these meridians of m."""
        return self._series @ np.exp(1j * np.outer(self._orders, phi))

    def _within(self, theta: Array, phi: Array, x: Array, z: Array) -> Array:
        """Evaluate the probability per azimuth up to colatitudes θ of n, but for a constant.

        The azimuths φ are those of m, and the result has the shape (θ, φ). At the colatitude θ′
        of m, n has the horizontal part x sin θ′ and the height z sin θ′ + S_zz cos θ′.
        """
        sine, cosine = np.sin(theta)[:, None], np.cos(theta)[:, None]
        wave = cosine * x - sine * z + 1j * self._lower[2, 2] * sine
        wave /= abs(wave)
        square, total = wave * wave, np.zeros_like(wave)
        for amplitude in self._waves(phi)[::-1]:
            total *= square
            total += amplitude
        return (total * wave).real

    def _own_azimuths(self, azimuths: Array) -> Array:
        """Convert azimuths of n to those of m, in the same turn."""
        (p, _), (q, r) = self._lower[:2, :2]
        own = np.arctan2(p * np.sin(azimuths) - q * np.cos(azimuths), r * np.cos(azimuths))
        return own + 2 * np.pi * np.round((azimuths - own) / (2 * np.pi))

    def azimuths(self, start: float, span: float, count: int) -> Array:
        """Choose azimuths of n in a range: `count` evenly spaced in n, and as many in m."""
        even = np.linspace(start, start + span, count + 1)
        first, last = self._own_azimuths(even[[0, -1]])
        own = np.linspace(first, last, count + 1)[1:-1]
        x, y = self._lower[:2, :2] @ [np.cos(own), np.sin(own)]
        return np.union1d(even, start + np.minimum((np.arctan2(y, x) - start) % (2 * np.pi), span))

    def colatitudes(self, count: int) -> Array:
        """Choose colatitudes of n in a hemisphere: `count` evenly spaced in n, as many in m."""
        m = _directions(np.arccos((np.arange(count) + 0.5) / count), _turn(257))
        x, y, z = self._lower @ m.reshape(3, -1)
        levels = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        quantiles = np.quantile(np.arctan2(np.hypot(x, y), abs(z)), levels)
        return np.union1d(np.linspace(0, np.pi / 2, count + 1), quantiles)

    def cumulative(self, colatitudes: Array, azimuths: Array) -> Array:
        """Integrate the probability between neighbouring colatitudes of n, up to each azimuth."""
        edges = self._own_azimuths(azimuths)
        widths = np.diff(edges)
        masses = np.zeros((len(colatitudes) - 1, len(edges)))
        step = max(_VALUES_AT_ONCE // len(colatitudes), 1)
        for first in range(0, len(widths), step):
            self.poll()
            part = slice(first, first + step)
            for share in _GAUSS:
                phi = edges[:-1][part] + share * widths[part]
                x, y, z = self._lower[:, :2] @ [np.cos(phi), np.sin(phi)]
                within = self._within(colatitudes, phi, np.hypot(x, y), z)
                masses[:, 1:][:, part] += np.diff(within, axis=0) * widths[part] / 2
        return np.cumsum(masses, axis=1, out=masses)


def axis_densities(
    states: Iterable[tuple[Harmonics, Array]],
    stretch: Array,
    is_rod: bool,
    grid: Grid,
    budget: Budget,
) -> Iterator[Estimate[Array]]:
    """Yield the cell averages of each state of m, by a quadrature twice as fine as the last."""

    def levels() -> Iterator[Array]:
        fineness = _FIRST_FINENESS
        for basis, state in states:
            budget.require(memory=cells_memory(grid, fineness, is_rod))
            budget.spend(*cells_work(grid, fineness, is_rod, int(basis.degrees[len(state) - 1])))
            axis = AxisDensity(basis, state, stretch, budget.poll)
            cell_averages = rod_cells if is_rod else disk_cells
            yield cell_averages(axis, grid, fineness)
            fineness *= 2

    for earlier, cells in windows(levels(), compared=1):
        if is_rod:
            yield Estimate(cells, density_error([earlier, cells], grid.weights))
        else:
            # A disk's density is a sheet or a thread, so a single cell is ill-conditioned.
            # The misplaced probability falls fourfold with each level.
            yield Estimate(cells, float((abs(cells - earlier) * grid.weights).sum()) / 2)


def cells_memory(grid: Grid, fineness: int, is_rod: bool) -> float:
    """Estimate the bytes of `rod_cells` or `disk_cells`, with the result it is compared with."""
    rows = grid.shape[1] if is_rod else fineness + 6 * grid.shape[0]
    return 8.0 * (16 * fineness * rows + 6 * math.prod(grid.shape))


def cells_work(grid: Grid, fineness: int, is_rod: bool, degree: int) -> tuple[str, float]:
    """Give the kind and the count of the work that `rod_cells` or `disk_cells` does."""
    if is_rod:
        return "rod quadrature", fineness * grid.shape[1] * degree
    pieces_in_a_band = fineness + grid.shape[1] + grid.shape[2]
    return "disk quadrature", fineness * pieces_in_a_band * grid.shape[0]


def rod_cells(axis: AxisDensity, grid: Grid, fineness: int) -> Array:
    """Average a rod's density over each cell. n³ has the azimuth φ − π/2, and ψ is uniform."""
    edges = grid.phi_edges - np.pi / 2
    azimuths = np.union1d(edges, axis.azimuths(edges[0], np.pi, 8 * fineness))
    totals = axis.cumulative(np.arccos(grid.cos_theta_edges[::-1]), azimuths)
    masses = np.diff(totals[::-1, np.searchsorted(azimuths, edges)]).T
    return 2 * masses[..., None] / grid.weights.sum(axis=2, keepdims=True) * np.ones(grid.shape)


def disk_cells(axis: AxisDensity, grid: Grid, fineness: int) -> Array:
    """Average a disk's density over each cell.

    Each band of latitudes of n¹ is swept through the cells by the disk's turn about n¹.
    """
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
    """Cut a band of colatitudes times a turn γ about n¹ into pieces that each lie in one cell.

    The cells are those of (cos θ, ψ). Returns the pieces' flat cells, ascending; their shares of
    the band; and the ends of an even spread with their mean and variance of α, which is the
    azimuth of n¹ less φ.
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
    """Average a cumulative probability between ends[0] and ends[1].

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
