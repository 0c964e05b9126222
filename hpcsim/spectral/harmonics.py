"""The solver's distribution of orientations, kept as the harmonics that it has solved for.

With Mˡ = ⟨Dˡ(R)⟩ and Dˡ_mn = Σ_k V_mk V_nk exp(−i (mφ + kθ + nψ)), the density

    P(R) = Σ_l (2l + 1) tr(Mˡ† Dˡ(R)) / 8π²

is a Fourier series in the Euler angles. A node's weight is that density times the weight of a
quadrature. For a symmetry axis n = S m/|S m|, as in `sphere`, the harmonics are those of m, and the
quadrature is made fine wherever either n or m turns quickly.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.orientations import Nodes, Orientations
from hpcsim.spectral.basis import Complex, rotate, x_eigenvectors
from hpcsim.spectral.operators import Operators
from hpcsim.spectral.refinement import Estimate
from hpcsim.spectral.sphere import Harmonics

_eigenvectors = lru_cache(maxsize=128)(x_eigenvectors)
_gauss = cache(np.polynomial.legendre.leggauss)

# A panel of so many Gauss points integrates a wave over so many radians to about 10⁻⁷.
_PANEL_POINTS, _PANEL_PHASE = 12, 20
# The last degrees of a converged series are too small to need that accuracy.
_RESOLVED_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Series(Orientations):
    """A distribution of orientations as a series of Wigner's functions, in the solver's axes.

    Attributes:
        pole: The index of the body axis that lies along the solver's z.
        stretch: The matrix S from the solver's lab axes to the user's. It is a rotation, unless
            the spin about the pole is uniform.
        columns: For each degree l from 0, how many of the body orders n = 0, 2, 4, … it has.
        coefficients: The Mˡ_mn by l, m = −l … l and n, each as a real and an imaginary part. A
            second row holds their change since the solver's level before.
    """

    pole: int
    stretch: Array
    columns: tuple[int, ...]
    coefficients: Array

    @classmethod
    def of_blocks(cls, pole: int, stretch: Array, blocks: list[Complex]) -> "Series":
        """Make a series from each degree's Mˡ, which is (m, n), or (2, m, n) with its change."""
        flat = np.hstack([block.reshape(*block.shape[:-2], -1) for block in blocks])
        columns = tuple(block.shape[-1] for block in blocks)
        return cls(pole, stretch, columns, np.atleast_2d(flat).view(float))

    @classmethod
    def isotropic(cls, pole: int) -> "Series":
        """Make the distribution in which all orientations are equally likely."""
        return cls(pole, np.eye(3), (1,), np.array([[1.0, 0.0]]))

    @classmethod
    def of_state(cls, operators: Operators, state: Array) -> "Series":
        """Convert the unknowns of `operators`."""
        layout, blocks = operators.layout, []
        for degree in range(operators.degree + 1):
            if layout.lab.counts[degree] and layout.body.counts[degree]:
                lab, body = layout.moments(state, degree)
                orders = layout.body.order[layout.body.degree == degree]
                blocks.append(lab @ body[degree : degree + orders.max() + 1 : 2].conj().T)
            else:
                blocks.append(np.zeros((2 * degree + 1, 0), complex))
        return cls.of_blocks(operators.frame.polar_axis, operators.lab.axes, blocks)

    @classmethod
    def of_axis(cls, pole: int, stretch: Array, basis: Harmonics, state: Array) -> "Series":
        """Convert the first unknowns of `basis`, which are those of the stretched direction m."""
        degrees, orders = basis.degrees[: len(state)], basis.orders[: len(state)]
        top = int(degrees[-1])
        # The basis has √2 cos mφ and −√2 sin mφ, each with a mean square of 1.
        terms = (
            np.where(orders < 0, 1j, 1) * state / np.sqrt((2 * degrees + 1) * (1 + (orders != 0)))
        )
        table = np.zeros((top + 1, 2 * top + 1), complex)
        np.add.at(table, (degrees, top + abs(orders)), terms)
        table[:, :top] = table[:, :top:-1].conj() * (-1.0) ** np.arange(top, 0, -1)
        blocks = [
            table[degree, top - degree : top + degree + 1, None][:, : 1 - degree % 2]
            for degree in range(top + 1)
        ]
        return cls.of_blocks(pole, stretch, blocks)

    @property
    def degree(self) -> int:
        return len(self.columns) - 1

    @property
    def spin_axis(self) -> int | None:  # type: ignore[override]
        return self.pole if max(self.columns) == 1 else None

    def _blocks(self) -> Iterator[Complex]:
        """Yield each degree's Mˡ and any change of it, as (row, m, n)."""
        flat, begin = np.ascontiguousarray(self.coefficients).view(complex), 0
        for degree, columns in enumerate(self.columns):
            shape = len(flat), 2 * degree + 1, columns
            yield flat[:, begin : begin + shape[1] * columns].reshape(shape)
            begin += shape[1] * columns

    def compared_with(self, earlier: "Series") -> Estimate["Series"]:
        """Record the change since an earlier level in the same axes, and take it for the error.

        The error is the root sum of squares of the changes in the Mˡ_mn. That is about the
        relative change in the probability of a thin band round a great circle, which is the
        sharpest thing that scattering sees of a rod.
        """
        blocks = [np.array([block[0], block[0]]) for block in self._blocks()]
        for block, (before, *_) in zip(blocks, earlier._blocks(), strict=False):
            shared = min(block.shape[-1], before.shape[-1])
            block[1, :, :shared] -= before[:, :shared]
        series = Series.of_blocks(self.pole, self.stretch, blocks)
        error = float(np.linalg.norm(series.coefficients[1]))
        return Estimate(series, math.inf if math.isnan(error) else error, self.degree)

    def _waves(self, turn: Array) -> Complex:
        """Find the Fourier series (row, m, k, n) of 8π² P, after a rotation of the lab axes.

        It has only the orders n ≥ 0, so the density is the real part of its sum.
        """
        top, angles = self.degree, euler_angles(turn)
        waves = np.zeros(
            (len(self.coefficients), 2 * top + 1, 2 * top + 1, max(self.columns)), complex
        )
        for degree, block in enumerate(self._blocks()):
            if not (columns := block.shape[-1]):
                continue
            vectors, window = _eigenvectors(degree), slice(top - degree, top + degree + 1)
            if any(angles):
                block = np.array([rotate(vectors, angles, each) for each in block])
            products = vectors[:, :, None] * vectors[degree::2][:columns].T
            waves[:, window, window, :columns] += (
                (2 * degree + 1) * block.conj()[:, :, None] * products
            )
        waves[..., 1:] *= 2
        return waves

    def nodes(self, degree: int, spin: bool = True) -> Nodes:
        frame, factors, turn = _decomposed(self.stretch)
        spins = degree // 2 + max(self.columns) if spin or self.spin_axis is None else 1
        psi = np.pi * np.arange(spins) / spins
        if np.ptp(factors) < 1e-12 * factors[0]:
            phi, theta, weights = _plain_weights(self._waves(turn), degree, psi)
        else:
            phi, theta, weights = _stretched_weights(self._waves(turn), degree, factors)
            weights = np.repeat(weights[..., None], spins, axis=-1)
        weights = weights.reshape(len(weights), -1) / weights[0].sum()
        return Nodes(_axes(frame, self.pole, phi, theta, psi), weights[0], weights[1:])


def euler_angles(rotation: Array) -> tuple[float, float, float]:
    """Return the Euler angles of the rotation whose columns are the turned axes."""
    if (rotation == np.eye(3)).all():
        return 0.0, 0.0, 0.0
    from scipy.spatial.transform import Rotation  # slow to load, and seldom needed

    x, y, z, w = Rotation.from_matrix(rotation).as_quat()
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(y, x)
    # The arccosine would lose half the digits of a small tilt.
    tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))
    return float(half_sum + half_difference), tilt, float(half_sum - half_difference)


def _decomposed(stretch: Array) -> tuple[Array, Array, Array]:
    """Split a stretch into a rotation, three factors along the axes, and a rotation before them.

    An axis has no head, so a reflection may be replaced by its opposite.
    """
    factors = np.linalg.norm(stretch, axis=0)
    frame, turn = stretch / factors, np.eye(3)
    if not np.allclose(frame.T @ frame, turn, 0, 1e-13):
        frame, factors, turn = np.linalg.svd(stretch)
    return frame * np.sign(np.linalg.det(frame)), factors, turn * np.sign(np.linalg.det(turn))


def _axes(frame: Array, pole: int, phi: Array, theta: Array, psi: Array) -> Array:
    """Return the axes (node, 3, 3) in the user's frames, at every combination of three angles."""
    ring = np.column_stack([np.cos(phi), np.sin(phi), np.zeros_like(phi)])
    line = (ring @ frame.T)[:, None, None]  # of the nodes, about which θ tilts
    across = np.cross(frame[:, 2], line)
    sine, cosine = np.sin(theta)[:, None, None], np.cos(theta)[:, None, None]
    tilted = cosine * across + sine * frame[:, 2]
    axes = np.empty((len(phi), len(theta), len(psi), 3, 3))
    axes[..., pole, :] = cosine * frame[:, 2] - sine * across
    sine, cosine = np.sin(psi)[:, None], np.cos(psi)[:, None]
    axes[..., pole - 2, :] = cosine * line + sine * tilted
    axes[..., pole - 1, :] = cosine * tilted - sine * line
    return axes.reshape(-1, 3, 3)


def _phases(angles: Array, orders: Array) -> Complex:
    return np.exp(-1j * np.multiply.outer(angles, orders))


def _plain_weights(waves: Complex, degree: int, psi: Array) -> tuple[Array, Array, Array]:
    """Choose φ and θ for an exact quadrature, and weigh the nodes (row, φ, θ, ψ).

    The upper hemisphere is enough, since the lower one holds twins.
    """
    top = waves.shape[1] // 2
    orders, count = np.arange(-top, top + 1), degree + top + 1
    phi = math.tau * np.arange(count) / count
    heights, shares = (each[len(each) // 2 :] for each in _gauss(2 * math.ceil(count / 4)))
    theta = np.arccos(heights)
    rings = np.moveaxis(_phases(theta, orders) @ waves, 1, 2)
    values = _phases(phi, orders) @ rings @ _phases(2 * np.arange(waves.shape[-1]), psi)
    return phi, theta, values.real.swapaxes(1, 2) * shares[:, None]


def _quadrant(degree: int, own_degree: int, ratios: Array) -> tuple[Array, Array]:
    """Build a quadrature over an angle a of n from 0 to π/2, as angles and weights.

    It resolves waves of `degree` in a, and of `own_degree` in the angle b of m, for every
    tan a / tan b within the range of the `ratios`.
    """
    logs = np.log(ratios)
    low, high = min(logs.min(), 0), max(logs.max(), 0)
    u = np.linspace(low - 6, high + 6, 200)  # log tan a

    def turning(least: float, most: float) -> Array:
        return 1 / (2 * np.cosh(u - u.clip(least, most)))

    phase = degree * turning(0, 0) + _RESOLVED_SHARE * own_degree * turning(logs.min(), logs.max())
    # No panel may span more than a few times its distance from 0 or π/2, between the two angles.
    panels = np.cumsum(phase / _PANEL_PHASE + turning(low, high)) * (u[1] - u[0])
    cuts = np.linspace(0, panels[-1], math.ceil(panels[-1]) + 1)[1:-1]
    edges = np.concatenate([[0], np.arctan(np.exp(np.interp(cuts, panels, u))), [np.pi / 2]])
    half, (points, shares) = np.diff(edges)[:, None] / 2, _gauss(_PANEL_POINTS)
    return (edges[:-1, None] + half * (1 + points)).ravel(), (half * shares).ravel()


def _stretched_weights(waves: Complex, degree: int, factors: Array) -> tuple[Array, Array, Array]:
    """Choose φ and θ of a symmetry axis n, and weigh the nodes (row, φ, θ).

    The angles are in the principal axes of the stretch, and the `waves` are those of m.
    """
    top, (x, y, z) = waves.shape[1] // 2, factors
    first, widths = _quadrant(degree, top, np.array([x / y]))
    phi = np.concatenate([first, np.pi - first, np.pi + first, -first])
    theta, heights = _quadrant(degree, top, np.array([x / z, y / z]))
    # m is along S⁻¹ n, with n = (sin θ sin φ, −sin θ cos φ, cos θ).
    along_x, along_y = np.sin(phi) / x, np.cos(phi) / y
    tilts = np.cos(theta) / z - 1j * np.outer(np.hypot(along_x, along_y), np.sin(theta))
    lengths = abs(tilts)
    # Even degrees have only even waves in θ, and those with k < 0 mirror those with k > 0.
    meridians = _phases(np.arctan2(along_x, along_y), np.arange(-top, top + 1))
    amplitudes = meridians @ waves[:, :, top::2, 0]
    amplitudes[..., 1:] *= 2
    wave, total = (tilts / lengths) ** 2, np.zeros((len(waves), *tilts.shape), complex)
    for amplitude in np.moveaxis(amplitudes, -1, 0)[::-1]:
        total *= wave
        total += amplitude[..., None]
    # An element of solid angle of m is that of n over det S |S⁻¹ n|³.
    areas = np.outer(np.tile(widths, 4), heights * np.sin(theta)) / lengths**3
    return phi, theta, total.real * areas
