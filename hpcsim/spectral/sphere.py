"""The Fokker–Planck equation of a body with a symmetry axis, in stretched coordinates.

Only the axis n matters, so the density lives on the sphere. At high Pe it is too sharp for a few
harmonics. So we write n = S m/|S m|, with a stretch S in which the density of m is broad,
whatever the shape, the flow and Pe.

The unknowns x are the means of the real harmonics of m of even degree, whose mean squares are 1.
Let 𝒢(M) be the generator of the motion that the linear flow M gives a material line, and W_k the
unit spin about axis k. In the drift W + B E,

    dx/dt = [𝒢(S⁻¹ (W + B E) S) + D Σ_k 𝒢(S⁻¹ W_k S)²] x.

For a diagonal S that is a combination of 15 fixed matrices, and couples l to l − 4 … l + 4. Any
other S is a diagonal one between two rotations, which only turn the axes.

`Harmonics` holds those matrices, `stretch_for` chooses S, and `spheroid_tensors` turns the
averages of n into stresses.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.special import sph_legendre_p_all

from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT
from hpcsim.model.jeffery import pack, unpack
from hpcsim.model.moments import ISOTROPIC
from hpcsim.model.study import Case
from hpcsim.spectral.basis import Basis, carry_on, clebsch_gordan
from hpcsim.spectral.frames import UNIT_GRADIENTS, Symmetry, amounts

_IDENTITY, _UNIT_TENSORS = np.eye(3), unpack(np.eye(6))
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(10)
_PANEL_RATIO = 3  # of the widths of neighbouring panels in `_graded_rule`


def _generator(unit: int, basis: Basis) -> sparse.csr_array:
    """Build 𝒢 of one unit gradient.

    Strain moves m up the slope of q = m·E·m/2, so its 𝒢 f is ∇q·∇f.
    """
    if unit < 3:
        return basis.generator(np.eye(3)[unit])
    entries = basis.bretherton(UNIT_GRADIENTS[unit]).tocoo()
    degree, other = basis.full_degree[entries.row], basis.full_degree[entries.col]
    product = np.sqrt((2 * degree + 1) / (2 * other + 1) / 6)
    for jump in -2, 0, 2:
        chosen = other == degree + jump
        product[chosen] *= clebsch_gordan(degree[chosen], 0 * degree[chosen], jump, 0)
    # 2 ∇q·∇f = Δ(qf) − q Δf − f Δq.
    slopes = (degree * (degree + 1) - other * (other + 1) + 6) / 2
    return sparse.csr_array((entries.data * product * slopes, entries.coords), entries.shape)


@lru_cache(maxsize=12)
def harmonics(degree: int, planar: bool) -> "Harmonics":
    """Return the `Harmonics` of this degree, which all cases share."""
    return Harmonics(degree, planar)


class Harmonics:
    """The real spherical harmonics up to an even degree, and the equation's matrices on them.

    They are sorted by degree, so a lower degree's matrices are corners of these. With `planar`,
    only those are kept that half a turn about z leaves unchanged. `orders` is m for cos mφ, and
    −m for −sin mφ.
    """

    def __init__(self, degree: int, planar: bool) -> None:
        self.degree, self.planar = degree, planar
        # Products pass through two degrees more.
        self._wider = Basis(np.arange(0, degree + 3, 2), degree + 2, Symmetry())
        degrees, orders = self._wider.degree, self._wider.full_order
        self._kept = np.flatnonzero((degrees <= degree) & ((orders % 2 == 0) | (not planar)))
        self.degrees, self.orders = degrees[self._kept], orders[self._kept]

    def size(self, degree: int) -> int:
        """Count the unknowns up to a degree."""
        return int(np.searchsorted(self.degrees, degree, side="right"))

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """The 15 fixed matrices: 𝒢 of the eight unit gradients, then seven of diffusion."""
        units = [self._wider.operator(partial(_generator, unit), carry_on) for unit in range(8)]
        # 𝒢(e_k e_jᵀ) and 𝒢(e_j e_kᵀ), whose difference is the spin about axis i.
        forward = [(units[3 + axis] + units[axis]) / 2 for axis in range(3)]
        backward = [(units[3 + axis] - units[axis]) / 2 for axis in range(3)]
        squares = [shear @ shear for shear in forward + backward]
        laplacian = sparse.diags_array(-self._wider.degree * (self._wider.degree + 1.0))
        matrices = [*units, *squares, sparse.csr_array(laplacian)]
        return [matrix[self._kept][:, self._kept] for matrix in matrices]

    def matrix(self, weights: Array) -> sparse.csr_array:
        """Add up the `matrices` with these `weights`."""
        terms = [w * matrix for w, matrix in zip(weights, self.matrices, strict=True) if w]
        return sum(terms, 0 * self.matrices[-1])

    def alignment_map(self, stretch: Array) -> Array:
        """Build the matrix (6, unknowns) that gives ⟨nn⟩ − I/3.

        Without a stretch it has no rounding errors from other degrees than 2, which would swamp
        a weak alignment.
        """
        if (stretch == 1).all():
            return self._plain_alignment
        matrix = self.axis_map(stretch)
        matrix[:, 0] -= ISOTROPIC
        return matrix

    @cached_property
    def _plain_alignment(self) -> Array:
        return self.axis_map(np.ones(3)) * (self.degrees == 2)

    def axis_map(self, stretch: Array) -> Array:
        """Build the matrix (6, unknowns) that gives ⟨nn⟩, as xx, yy, zz, yz, zx, xy.

        The integral over φ is a geometric series, since |S m|² = u² cos²φ + v² sin²φ.
        """
        depth = int(np.log(stretch.max() / stretch.min()) / np.log(_PANEL_RATIO))
        # Many stretches share a table.
        sine, cosine, table = _weighted_harmonics(self.degree, self.planar, depth + 4 - depth % 4)
        x, y, z = stretch[0] * sine, stretch[1] * sine, stretch[2] * cosine
        u, v = np.hypot(x, z), np.hypot(y, z)
        x, y, z = x / (u + v), y / (u + v), z / (u + v)
        u, v = u / (u + v), v / (u + v)
        powers = np.vander(v - u, self.degree // 2 + 1, increasing=True).T
        # The mean of each component times cos mφ, or times −sin mφ.
        waves = np.zeros((self.degree + 1, 6, len(sine)))
        waves[0, :3] = x * x / u, y * y / v, z * z / (u * v)
        first = np.array([x * x * v / u, -y * y * u / v, z * z * (v - u) / (u * v), -x * y])
        waves[2::2, [0, 1, 2, 5]] = powers[:-1, None] * first
        orders = abs(self.orders)
        if self.planar:
            waves, orders = waves[::2], orders // 2
        else:
            waves[1::2, 3:5] = powers[:-1, None] * np.array([-y * z / v, x * z / u])
        means = table @ waves.swapaxes(1, 2)
        rows = means[orders, self.degrees // 2].T
        # yz and xy are odd in φ, and so come from the sines. The rest come from the cosines.
        is_odd = np.array([False, False, False, True, False, True])
        rows[(self.orders < 0) != is_odd[:, None]] = 0
        return rows


def weights(drift: Array, diffusivity: float, stretch: Array) -> Array:
    """Return the multiple of each of `Harmonics.matrices` in the equation.

    `drift` is W + B E, and `stretch` is the diagonal of S.
    """
    ratios = (stretch[NEXT] / stretch[LAST]) ** 2
    diffusion = np.concatenate([ratios - 1, 1 / ratios - 1, [1]])
    return np.concatenate([amounts(drift * stretch / stretch[:, None]), diffusivity * diffusion])


@lru_cache(maxsize=10)
def _weighted_harmonics(degree: int, planar: bool, depth: int) -> tuple[Array, Array, Array]:
    """Return sin θ and cos θ of `_graded_rule`, and the weighted `legendre_table` there."""
    sine, cosine, shares = _graded_rule(degree, depth)
    return sine, cosine, legendre_table(degree, np.arctan2(sine, cosine), planar) * shares


def _graded_rule(degree: int, depth: int) -> tuple[Array, Array, Array]:
    """Build a quadrature for the mean over a hemisphere, as sin θ, cos θ and weights.

    It serves a function of that degree which may also have layers at the pole and the equator,
    down to a width of 3⁻ᵈᵉᵖᵗʰ.
    """
    edges = np.linspace(0, np.pi / 4, degree // 12 + 2)
    layers = float(_PANEL_RATIO) ** -np.arange(depth + 1, 0, -1)
    edges = np.concatenate([[0], layers[layers < 0.7 * edges[1]], edges[1:]])
    half = np.diff(edges)[:, None] / 2
    angles = (edges[:-1, None] + half * (1 + _PANEL_NODES)).ravel()
    sine = np.concatenate([np.sin(angles), np.cos(angles)])
    cosine = np.concatenate([np.cos(angles), np.sin(angles)])
    return sine, cosine, sine * np.tile((half * _PANEL_WEIGHTS).ravel(), 2)


def legendre_table(degree: int, theta: Array, planar: bool) -> Array:
    """Tabulate the harmonics without their factor cos mφ or −sin mφ.

    The indices are [m, l/2, point], or [m/2, l/2, point] with `planar`.
    """
    step = 2 if planar else 1
    table = np.empty((degree // step + 1, degree // 2 + 1, len(theta)))
    for start in range(0, len(theta), 32):
        values = sph_legendre_p_all(degree, degree, theta[start : start + 32])[0]
        table[:, :, start : start + 32] = values[::2, : degree + 1 : step].swapaxes(0, 1)
    table[1:] *= np.sqrt(2)
    return np.sqrt(4 * np.pi) * table


# The stretch is made for this many times the true noise. A full one would squeeze the density's
# tails into thin layers. `python -m benchmarks solver_stretch` shows the optimum.
NOISE_FACTOR = 14.0
# Without a stretch, a weak alignment keeps all its digits.
_LEAST_STRETCH = 1.02
# The noise is lowered in stages, each in the coordinates of the last, so that none loses digits.
_STAGE = 1e-6
# Beyond these, less noise changes the result less than rounding does.
_MOST_STRETCH = 1e8
_STIFFNESS_PER_TOLERANCE, _STIFFNESS_RANGE = 5e14, (1e8, 1e11)
# Orbits that drift less than this, per radian, are closed but for rounding.
_CLOSED = 1e-14
# For `Stretch.alternatives`: the factors on one axis, and the damping over the flow's rate.
_OTHER_FACTORS = 0.25, 2, 4, 16, 64, 256
_ABSORPTION = 100


@dataclass(frozen=True, eq=False)
class Stretch:
    """A choice of stretched coordinates, S = `axes` diag(`factors`), and how to solve in them."""

    axes: Array
    factors: Array
    # The true one, unless that is so small that the density has reached its limit.
    diffusivity: float
    # The flow's terms over those of diffusion, in these coordinates. It magnifies rounding errors.
    stiffness: float
    # The rate at which the highest degree is damped.
    absorption: float = 0.0

    def alternatives(self, drift: Array, planar: bool) -> Iterator["Stretch"]:
        """Yield this stretch and others, to try on a density with structure on many scales."""
        yield self
        thinnest, middle, _ = np.argsort(self.factors)
        for axis in (2,) if planar else (thinnest, middle):
            for factor in _OTHER_FACTORS:
                yield replace(
                    self, factors=self.factors * np.where(np.arange(3) == axis, factor, 1)
                )
        # A thin ring whose width varies can be left unresolved, if what the flow carries to high
        # degrees is absorbed there.
        factors = np.maximum(self.factors, self.factors[middle])
        rate = abs(self.axes.T @ drift @ self.axes * factors / factors[:, None]).max()
        yield replace(self, factors=factors, absorption=_ABSORPTION * rate)


def stretch_for(drift: Array, diffusivity: float, planar: bool, tolerance: float) -> Stretch:
    """Choose the stretch S in which the steady density in a drift K is broad.

    S Sᵀ is the covariance C of a dumbbell in that drift, whose spring holds its length:

        K C + C Kᵀ + 2 D tr(C) I = 2 μ C,  for the largest μ.

    In shear that gives the peak's width, ∛D or 1/λ, and near a stable orientation √D. With
    `planar`, z remains an axis.
    """
    axes, factors, stretched = _IDENTITY, np.ones(3), drift
    noise = speed = float(abs(drift).max())
    stiffest = np.clip(_STIFFNESS_PER_TOLERANCE * tolerance, *_STIFFNESS_RANGE)
    while True:
        noise = max(_STAGE * noise, diffusivity)
        spread = _spread(stretched, NOISE_FACTOR * noise, factors)
        axes, factors = _principal_axes(axes * factors @ spread, planar)
        stretched = axes.T @ drift @ axes * factors / factors[:, None]
        ratio, rate = factors.max() / factors.min(), float(abs(stretched).max())
        # In general axes, the stretched flow has the rounding errors of the whole flow.
        rough = rate if planar else speed
        # Diffusion in a plane is as quick as the stretch within it makes it.
        least = rate / (stiffest * ratio**2)
        if noise < least and np.ptp(np.linalg.eigvals(stretched).real) > _CLOSED * rough:
            # However slowly orbits drift, the density has no limit until that outweighs the noise.
            least = 0.0
        if noise <= max(diffusivity, least) or ratio > _MOST_STRETCH:
            break
    noise = max(noise, least)
    if ratio < _LEAST_STRETCH:
        axes, factors = _IDENTITY, np.ones(3)
    return Stretch(axes, factors, noise, rough / (noise * ratio**2))


def _spread(drift: Array, noise: float, factors: Array) -> Array:
    """Find the square root of the dumbbell's C, in coordinates already stretched by `factors`."""
    turning = drift @ _UNIT_TENSORS
    operator = pack(turning + turning.swapaxes(1, 2)).T
    operator[:3, :3] += 2 * noise * (factors / factors[:, None]) ** 2
    rates, phases, _, vectors, _ = lapack.dgeev(operator, compute_vl=False)
    variances, axes = np.linalg.eigh(
        unpack(vectors[:, np.argmax(np.where(phases, -np.inf, rates))])
    )
    # The eigenvector may have either sign, and rounding may spoil its smallest variance.
    variances = abs(variances)
    return axes * np.sqrt(variances / variances.max() + 1e-15) @ axes.T


def _principal_axes(matrix: Array, planar: bool) -> tuple[Array, Array]:
    """Return the axes and the semi-axes of the ellipsoid that a matrix makes of the sphere."""
    if not planar:
        axes, factors, _ = np.linalg.svd(matrix)
        return axes, factors
    plane, factors, _ = np.linalg.svd(matrix[:2, :2])
    # Exactly orthogonal: the least skew would turn closed orbits into spirals.
    cos, sin = plane[:, 0]
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]), np.append(factors, matrix[2, 2])


def spheroid_tensors(
    case: Case, axis: int, strain: Array, aligned: Array, fourth: Array, mass: Array | float = 1.0
) -> Array:
    """Compute the moments of a body with a symmetry axis n from the averages of that axis.

    `strain` is E, `aligned` is ⟨nn⟩ − I/3 and `fourth` is ⟨nnnn⟩:E, each (count, 3, 3). The
    result has the shape (count, 4, 3, 3): the hydrodynamic and the Brownian stress, and the
    alignments of the short and the long axis. With a `mass` of 0 in place of ⟨1⟩, it holds the
    changes that the other two averages cause.

    The spin about n must be uniform, as it is in a steady state, in isotropy and in all that
    follows from them. A square rod's stress is then that of a body of revolution.
    """
    body, second = case.body, strain @ (aligned + mass * _IDENTITY / 3)
    axial = 1.5 * fourth - np.trace(second, axis1=1, axis2=2)[:, None, None] * _IDENTITY / 2
    tilting = second + second.swapaxes(1, 2) - 2 * fourth
    zero, once, twice = body.spin_averaged_stresslet(axis)
    stress = zero * axial + once * tilting + twice * (mass * strain - axial - tilting)
    brownian = 1.5 * body.brownian_weights[axis] / case.peclet * aligned
    short, long = (aligned if axis == end else -aligned / 2 for end in (0, 2))
    return np.stack([stress, brownian, short, long], axis=1)
