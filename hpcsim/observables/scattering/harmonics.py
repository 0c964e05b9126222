"""The even spherical harmonics, and their means over the orientations along a detector's rings.

In the body, with θ from its polar axis, they are

    Y_ln = √ε_n N_l^n(cos θ) cos nψ,        ε_0 = 1, and ε_n = 2 otherwise,

where N_l^n is an associated Legendre function whose mean square is 1. A particle's mirror planes
leave only even l and n. For q̂ at the azimuth χ on the detector, the mean of one over the
orientations R is a Fourier series,

    ⟨Y_ln(Rᵀq̂)⟩ = Re Σ_k T_lnk exp(2ikχ),        k ≤ l/2.

`ring_harmonics` finds the T_lnk, which depend neither on |q| nor on the form factor. Arrays are
indexed by l/2, n/2 and k.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse

from hpcsim.model import Array
from hpcsim.model.orientations import Nodes, Orientations

Complex = NDArray[np.complex128]

# The lab axes from which and towards which the azimuth runs, and that of the beam.
DETECTOR_AXES = {"z": (0, 1, 2), "y": (0, 2, 1), "x": (1, 2, 0)}

# The degrees that are tried in turn. The work grows as the fourth power of the degree with a
# symmetry axis, and as the sixth without, so the latter end sooner.
_DEGREES = (24, 40, 64, 104, 168, 272, 440, 712)
_TRIAXIAL_DEGREES = (16, 24, 36, 52, 76, 112)
# The share of the density's peak that the last degrees may have, for a particle that matters.
_TOLERANCE, _LOOSEST = 1e-4, 1e-2
# Up to this many sums over the nodes, the direct way is quicker than the fast transform. It takes
# five times as long for the walkers' 18 rows of 53 × 53.
_MOST_DIRECT_WAVES = 7000
_SPREAD = 8  # cells of the grid, along each angle, over which a node is spread
_NODES_AT_ONCE, _SPREAD_AT_ONCE = 512, 32768


class Frame(NamedTuple):
    """How a form factor is expanded in the body."""

    polar_axis: int  # 0 for a disk, and otherwise 2
    is_spun: bool  # whether only n = 0 matters, since the shape or its motion is axisymmetric

    @property
    def axes(self) -> tuple[int, int, int]:
        """The body axes at ψ = 0, at ψ = 90° and at the pole."""
        return (1, 2, 0) if self.polar_axis == 0 else (0, 1, 2)


def bandwidth(phase: Any) -> Any:
    """Return the degree beyond which a plane wave of this phase across a body has no harmonics."""
    return phase + 4 * np.cbrt(phase) + 4


def midpoints(count: int) -> Array:
    """Return the middles of so many equal parts of a right angle."""
    return (np.arange(count) + 0.5) * (math.pi / 2 / count)


def legendre(degree: int, theta: Array, orders: int) -> Iterator[Array]:
    """Yield N_l^n(cos θ) for l = 0, 2, … `degree`, as (n/2, θ) for the first so many even n."""
    n = 2.0 * np.arange(orders)[:, None]
    cosine, sine = np.cos(theta), np.sin(theta)
    before, now = np.zeros((2, orders, len(theta)))
    diagonal, factor = np.ones(len(theta)), np.ones_like(n)
    for ell in range(degree + 1):
        if ell:
            previous = factor
            factor = np.sqrt((4 * ell**2 - 1) / np.maximum(ell**2 - n**2, 1))
            before, now = now, factor * (cosine * now - before / previous)
            diagonal = diagonal * sine * math.sqrt(1 + 0.5 / ell)
        if ell % 2 == 0:
            if ell // 2 < orders:
                now[ell // 2] = diagonal
            yield now


def _powers(x: Array, y: Array, count: int) -> Complex:
    """Return exp(2ikα) for k below `count`, as (k, point), where α is the angle of (x, y)."""
    powers = np.ones((count, len(x)), complex)
    # On the axis any angle will do.
    square = (x + 1e-100 + 1j * y) ** 2
    square /= abs(square)
    for k in range(1, count):
        np.multiply(powers[k - 1], square, out=powers[k])
    return powers


def _bell(x: Array) -> Array:
    """Return the kernel that spreads a node over a grid, at distances in units of its spacing."""
    return np.exp(2.3 * _SPREAD * (np.sqrt(np.maximum(1 - (2 * x / _SPREAD) ** 2, 0)) - 1))


def _waves_by_fft(directions: Array, weights: Array, count: int) -> Complex:
    """Sum cos 2pθ exp(−2ikφ) as `_waves` does, by a non-uniform fast Fourier transform.

    Each node is spread over a grid in 2θ and 2φ, and the grid's transform is divided by the
    kernel's (Barnett, Magland and af Klinteberg 2019). The error is about 10⁻⁷.
    """
    size, offsets = fft.next_fast_len(4 * count), np.arange(_SPREAD)
    x, y, z = directions
    places = np.array([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)]) * (size / math.pi)
    grid = np.zeros((size * size, len(weights)))
    for chunk in np.array_split(np.arange(len(x)), len(x) // _SPREAD_AT_ONCE + 1):
        near = np.ceil(places[:, chunk, None] - _SPREAD / 2).astype(int) + offsets
        (down, across), (row, column) = _bell(near - places[:, chunk, None]), near % size
        values = (down[:, :, None] * across[:, None]).ravel()
        cells = (size * row[:, :, None] + column[:, None]).ravel()
        starts = _SPREAD**2 * np.arange(len(chunk) + 1)
        spread = sparse.csc_array((values, cells, starts), shape=(len(grid), len(chunk)))
        grid += spread @ weights[:, chunk].T
    rings = fft.rfft(grid.T.reshape(-1, size, size), axis=1)[:, :count].real
    points, shares = np.polynomial.legendre.leggauss(4 * _SPREAD)
    points, shares = _SPREAD / 2 * points, _SPREAD / 2 * shares
    kernel = np.cos(np.outer(np.arange(count), math.tau / size * points)) @ (shares * _bell(points))
    return fft.rfft(rings)[..., :count] / np.outer(kernel, kernel)


def _waves(directions: Array, weights: Array, count: int, with_sines: bool) -> Array:
    """Sum cos 2pθ cos 2kφ over weighted directions (3, node), with p and k below `count`.

    The result is (row of `weights`, p, k). With sines, those of 2kφ follow along the last axis.
    """
    if count**2 * len(weights) > _MOST_DIRECT_WAVES:
        both = _waves_by_fft(directions, weights, count)
        return np.concatenate([both.real, -both.imag], axis=-1) if with_sines else both.real
    sums = np.zeros((len(weights), count, 2 * count if with_sines else count))
    for first in range(0, weights.shape[1], _NODES_AT_ONCE):
        chunk = slice(first, first + _NODES_AT_ONCE)
        x, y, z = directions[:, chunk]
        polar, turning = _powers(z, np.sqrt(x * x + y * y), count).real.copy(), _powers(x, y, count)
        around = np.vstack([turning.real, turning.imag]) if with_sines else turning.real.copy()
        weighted = (weights[:, None, chunk] * polar).reshape(-1, len(x))
        sums += (weighted @ around.T).reshape(sums.shape)
    return sums


def _legendre_means(waves: Any, degree: int) -> Any:
    """Turn sums of cos 2pθ, as (..., p, n/2), into those of N_l^n(cos θ), as (..., l/2, n/2).

    N_l^n is a series of these cosines, which is fixed by its values at as many angles.
    """
    count = degree // 2 + 1
    theta = midpoints(count)
    cosines = 2 * np.cos(2 * np.outer(theta, np.arange(count))) / count
    cosines[:, 0] /= 2
    on_grid = cosines @ waves
    rows = [np.einsum("...tn,nt->...n", on_grid, each) for each in legendre(degree, theta, count)]
    return np.stack(rows, axis=-2)


def _of_axis(directions: Array, weights: Array, degree: int) -> Complex:
    """Find T_l0k from the polar axis's directions (3, node), by the addition theorem."""
    count = degree // 2 + 1
    cosines, sines = np.split(_waves(directions, weights, count, True), 2, axis=-1)
    means = _legendre_means(cosines - 1j * sines, degree)
    equator = np.array([each[:, 0] for each in legendre(degree, np.array([math.pi / 2]), count)])
    equator[:, 1:] *= 2
    return (means * equator / np.sqrt(4 * np.arange(count) + 1)[:, None])[:, :, None]


def _of_frames(axes: Array, weights: Array, degree: int) -> Complex:
    """Find T_lnk from frames (body axis, lab axis, node), by the means at enough azimuths."""
    count = degree // 2 + 1
    azimuths = np.arange(degree + 1) * (math.pi / (degree + 1))
    in_body = (axes[:, 0] * math.cos(chi) + axes[:, 1] * math.sin(chi) for chi in azimuths)
    waves = np.array([_waves(each, weights, count, False) for each in in_body])
    series = np.fft.rfft(_legendre_means(waves, degree), axis=0, norm="forward")
    series[1:] *= 2
    series[..., 1:] *= math.sqrt(2)
    return np.moveaxis(series, 0, -1)


@dataclass(frozen=True, eq=False)
class Blend(Orientations):
    """A weighted sum of distributions, whose harmonics are the same sum of theirs.

    A fit interpolates between a few solved distributions, and so finds their harmonics only once.
    """

    terms: tuple[tuple[float, Orientations], ...]
    spin_axis: int | None
    most_degree: int  # higher harmonics are left out, which is quick and rough

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for _, each in self.terms)

    def nodes(self, degree: int, spin: bool = True) -> Nodes:
        found = [(weight, each.nodes(degree, spin)) for weight, each in self.terms]
        weights = np.concatenate([weight * each.weights for weight, each in found])
        axes = np.concatenate([each.axes for _, each in found])
        return Nodes(axes, weights, np.empty((0, len(weights))))


_KNOWN: WeakKeyDictionary[Orientations, dict[Any, Complex]] = WeakKeyDictionary()


def _up_to(
    orientations: Orientations, view: str, frame: Frame, with_errors: bool, degree: int
) -> Complex:
    """Find the T_lnk up to a degree. They are kept, since a fit asks for the same ones again."""
    if isinstance(orientations, Blend):
        degree = min(degree, orientations.most_degree)
    known, key = _KNOWN.setdefault(orientations, {}), (view, frame, with_errors, degree)
    if key not in known and isinstance(orientations, Blend) and not with_errors:
        terms = [w * _up_to(each, view, frame, False, degree) for w, each in orientations.terms]
        known[key] = sum(terms[1:], terms[0])
    if key not in known:
        needs_spin = not (frame.is_spun and orientations.spin_axis == frame.polar_axis)
        nodes = orientations.nodes(degree, spin=needs_spin)
        weights = nodes.weights[None]
        if with_errors:
            weights = np.vstack([weights, nodes.deviations])
        axes = nodes.axes.transpose(1, 2, 0)[np.ix_(frame.axes, DETECTOR_AXES[view])]
        axes, weights = np.ascontiguousarray(axes), np.ascontiguousarray(weights)
        if frame.is_spun:
            known[key] = _of_axis(axes[2], weights, degree)
        else:
            known[key] = _of_frames(axes, weights, degree)
    return known[key]


def last_degrees(count: int) -> slice:
    """Select the highest of so many even degrees, whose terms show what a series leaves out."""
    return slice(count - max(count // 8, 2), count)


def _has_died_out(series: Complex, tolerance: float) -> bool:
    """Whether the last degrees are negligible, or no larger than their own errors."""
    sizes = np.sqrt((abs(series) ** 2).sum(axis=(2, 3)))
    # A thin disk at high q sees the density itself, to which a degree adds at most this.
    sizes *= np.sqrt(4 * np.arange(sizes.shape[1]) + 1)
    tail = np.linalg.norm(sizes[:, last_degrees(sizes.shape[1])], axis=1)
    return not tail[0] > max(tolerance * sizes[0].sum(), 1.5 * np.linalg.norm(tail[1:]))


def ring_harmonics(
    orientations: Orientations,
    view: str,
    frame: Frame,
    phase: float,
    with_errors: bool,
    importance: float,
) -> Complex:
    """Find the T_lnk as far as they matter, as (the mean and then each deviation, l/2, n/2, k).

    The series ends where the distribution's harmonics do, or those of a form factor whose `phase`
    is q times the particle's greatest diameter. So a long rod at high q needs no more degrees
    than its distribution has. A particle of less than the usual `importance`, 1, gets fewer.
    """
    tolerance = _TOLERANCE / min(max(importance, _TOLERANCE / _LOOSEST), 1)
    for degree in _DEGREES if frame.is_spun else _TRIAXIAL_DEGREES:
        series = _up_to(orientations, view, frame, with_errors, degree)
        if 2 * last_degrees(degree // 2 + 1).start >= bandwidth(phase) or _has_died_out(
            series, tolerance
        ):
            break
    return series
