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

# The nodes for a stretched axis over the fewest that could resolve its waves, and the degree that
# is allowed for the layers of the stretch itself. `tests/spectral/test_harmonics.py` checks both.
_MARGIN, _LAYER_DEGREE = 1.1, 6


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
    def nbytes(self) -> int:
        return self.coefficients.nbytes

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

    # Older versions of scipy refuse an array that is read-only, so they get a copy.
    x, y, z, w = Rotation.from_matrix(np.array(rotation)).as_quat()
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


def _phases(angles: np.ndarray, orders: np.ndarray) -> Complex:
    return np.exp(-1j * np.multiply.outer(angles, orders))


@cache
def _hemisphere(count: int) -> tuple[Array, Array]:
    """Return θ and the weights of Gauss's rule in cos θ, at its `count` nodes above the equator."""
    heights, shares = np.polynomial.legendre.leggauss(2 * count)
    return np.arccos(heights[count:]), shares[count:]


def _plain_weights(waves: Complex, degree: int, psi: Array) -> tuple[Array, Array, Array]:
    """Choose φ and θ for an exact quadrature, and weigh the nodes (row, φ, θ, ψ).

    The upper hemisphere is enough, since the lower one holds twins.
    """
    top = waves.shape[1] // 2
    orders, count = np.arange(-top, top + 1), degree + top + 1
    phi = math.tau * np.arange(count) / count
    theta, shares = _hemisphere(math.ceil(count / 4))
    rings = np.moveaxis(_phases(theta, orders) @ waves, 1, 2)
    values = _phases(phi, orders) @ rings @ _phases(2 * np.arange(waves.shape[-1]), psi)
    return phi, theta, values.real.swapaxes(1, 2) * shares[:, None]


class _EvenAngle:
    """An angle t from 0 to π/2, in which the waves of both n and m are about evenly spaced.

    An angle a of n is the angle b of m with tan b = tan a / r, for some r within the `ratios`.
    Then t is a weighted mean of such angles for several r, and so a smooth function of a. It
    takes `count` nodes to resolve waves of `degree` in a together with `own_degree` in b.
    """

    def __init__(self, degree: int, own_degree: int, ratios: list[float]) -> None:
        least, most = math.log(min(ratios)), math.log(max(ratios))
        low, high = min(least, 0), max(most, 0)
        between = np.linspace(low, high, math.ceil(high - low) + 1)
        is_own = (least < between) & (between < most)
        self._logs = np.concatenate([[0, least, most], between])
        degrees = np.concatenate(
            [[degree, own_degree / 2, own_degree / 2], _LAYER_DEGREE + is_own * own_degree / np.pi]
        )
        self._shares = degrees / degrees.sum()
        self.count = math.ceil(_MARGIN * degrees.sum() / 4)

    def _at(self, u: Array) -> tuple[Array, Array]:
        """Return t and dt/du, where u = log tan a."""
        shifted = u[:, None] - self._logs
        return np.arctan(np.exp(shifted)) @ self._shares, (0.5 / np.cosh(shifted)) @ self._shares

    def inverse(self, t: Array) -> tuple[Array, Array]:
        """Return a and da/dt, by Newton's method from a table."""
        table = np.linspace(self._logs.min() - 12, self._logs.max() + 12, 200)
        u = np.interp(t, self._at(table)[0], table)
        for _ in range(3):
            found, slope = self._at(u)
            u -= (found - t) / slope
        return np.arctan(np.exp(u)), 0.5 / np.cosh(u) / self._at(u)[1]


def _stretched_weights(waves: Complex, degree: int, factors: Array) -> tuple[Array, Array, Array]:
    """Choose φ and θ of a symmetry axis n, and weigh the nodes (row, φ, θ).

    The angles are in the principal axes of the stretch, and the `waves` are those of m.
    """
    top, (x, y, z) = waves.shape[1] // 2, factors
    around, down = _EvenAngle(degree, top, [x / y]), _EvenAngle(degree, top, [x / z, y / z])
    first, widths = around.inverse((np.arange(around.count) + 0.5) * np.pi / 2 / around.count)
    phi = np.concatenate([first, np.pi - first, np.pi + first, -first])
    even, shares = _hemisphere(down.count)
    theta, slopes = down.inverse(even)
    heights = shares * slopes * np.sin(theta) / np.sin(even)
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
    areas = np.outer(np.tile(widths, 4), heights) / lengths**3
    return phi, theta, total.real * areas
