"""Galerkin boundary elements for a cuboid.

The Stokeslet is (δ_ij ∇² − ∂_i ∂_j) |x| / 8π, and |x| = ∫ (1 − exp(−t²x²)) dt / (√π t²). A
Gaussian is a product over the axes, and so is a basis function on a face. So every matrix element
is a sum over t of products of three one-dimensional integrals, and none of them is singular.

Along each axis the basis is a set of exponentials that decay away from the two edges. Two or
so for each decade resolve the edge's singularity, and every scale from there to the longest side.
"""

from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import erf, expit, exprel

from tools.stokes.coefficients import Array, Coefficients, turning

EVEN, ODD = 1, -1
# The step in ln t. The trapezoidal rule then errs by about exp(−π²/2 STEP).
STEP = 0.25
# Added to the unit diagonal, because a pressure inside the body moves nothing.
RIDGE = 1e-13

Parities = tuple[int, int, int]


class Axis:
    """The integrals of Gaussians between the basis functions of one axis.

    On |x| < a these are exp(−s(a − x)) ± exp(−s(a + x)), for each rate s. The last function is
    δ(x − a) ± δ(x + a), which stands for the two faces across this axis.
    """

    def __init__(self, half: float, rates: Array, t: Array) -> None:
        self.half, self.rates, self._t = half, rates, t[:, None]
        # The separation u runs over (0, 2a), on nodes that crowd geometrically toward both ends.
        reach = np.log(half * t[-1]) + 32
        logit = np.arange(-reach, np.log(half * rates[-1]) + 32, 0.15)
        self._u, self._rest = 2 * half * expit(logit), 2 * half * expit(-logit)
        self._du = 0.15 * self._u * self._rest / (2 * half)
        self._tables = {
            (order, parity): self._table(order, parity)
            for order, parity in product(range(3), (EVEN, ODD))
        }

    def integrals(self, order: int, parity: int, rows_face: bool, columns_face: bool) -> Array:
        """Return ∬ φ(x) g⁽ⁿ⁾(x − x′) ψ(x′) as [t, φ, ψ], for g = exp(−t²x²); φ has `parity`."""
        part = {False: slice(-1), True: slice(-1, None)}
        return self._tables[order, parity][:, part[rows_face], part[columns_face]]

    def moments(self, parity: int, face: bool) -> Array:
        """Return ∫ φ dx of the even functions, or ∫ x φ dx of the odd ones."""
        if face:
            return np.array([2.0 if parity == EVEN else 2 * self.half])
        values = self._inward(parity) * self._du
        return values.sum(axis=1) if parity == EVEN else values @ (self.half - self._u)

    def _inward(self, parity: int) -> Array:
        """Evaluate the basis functions φ(a − u), as [φ, u]."""
        s = self.rates[:, None]
        return np.exp(-s * self._u) + parity * np.exp(-s * self._rest)

    def _gaussian(self, order: int, parity: int, u: Array) -> Array:
        """Evaluate g⁽ⁿ⁾(u) as [t, u], less any constant that odd functions would have to cancel."""
        t = self._t
        square = (t * u) ** 2
        if order == 1:
            return -2 * t**2 * u * np.exp(-square)
        wide = (t * self.half < 1) & (parity == ODD)
        level = np.where(wide, np.expm1(-square), np.exp(-square))
        return level if order == 0 else t**2 * (4 * square * np.exp(-square) - 2 * level)

    def _overlap(self, left: int, right: int) -> tuple[Array, Array]:
        """Return ∫ φ(x) ψ(x − u) dx and its derivative by u, as [φ, ψ, u]."""
        s, z = self.rates[:, None, None], self.rates[None, :, None]
        u, rest = self._u, self._rest
        low, high = np.minimum(s, z), np.maximum(s, z)
        # Two exponentials start from the same edge, or from opposite ones.
        same, same_slope = -np.expm1(-(s + z) * rest) / (s + z), -np.exp(-(s + z) * rest)
        facing = rest * np.exp(-low * rest) * exprel((low - high) * rest)
        facing_slope = low * facing - np.exp(-high * rest)
        upper, lower = np.exp(-z * u), left * right * np.exp(-s * u)
        opposite = right + left * np.exp(-(s + z) * u)
        value = (upper + lower) * same + opposite * facing
        slope = (upper + lower) * same_slope - (z * upper + s * lower) * same
        slope += opposite * facing_slope - (s + z) * left * np.exp(-(s + z) * u) * facing
        return value, slope

    def _table(self, order: int, left: int) -> Array:
        """Compute the `integrals` of one order of derivative, for φ of the parity `left`."""
        right = -left if order == 1 else left
        kernel = self._gaussian(order, left, self._u) * self._du
        value, slope = self._overlap(left, right)
        table = np.empty((len(kernel), len(self.rates) + 1, len(self.rates) + 1))
        if order == 2:
            # By parts, since a narrow g″ would cancel itself.
            first = self._gaussian(1, left, self._u) * self._du
            table[:, :-1, :-1] = -2 * np.tensordot(first, slope, (1, 2))
        else:
            table[:, :-1, :-1] = 2 * np.tensordot(kernel, value, (1, 2))
        table[:, -1, :-1] = 2 * kernel @ self._inward(right).T
        table[:, :-1, -1] = 2 * (-1) ** order * kernel @ self._inward(left).T
        ends = self._gaussian(order, left, np.array([0.0, 2 * self.half]))
        table[:, -1, -1] = 2 * (ends[:, 0] + right * ends[:, 1])
        return table


def _rates(half: float, finest: float, ratio: float) -> Array:
    """Choose the decay rates of one axis's basis, from below 1/a to 1/finest.

    They are closer together where the functions are broad.
    """
    rates = [0.7 / half]
    while rates[-1] * finest < 1:
        rates.append(rates[-1] * (ratio if len(rates) > 2 else ratio**0.8))
    return np.array(rates)


class Layer:
    """The single layer on a cuboid. Its unknowns run over the components, and then the faces."""

    def __init__(self, halves: Array, finest: float, ratio: float) -> None:
        finest *= halves.min()
        self.t = np.exp(np.arange(np.log(1e-3 / halves.max()), np.log(1e4 / finest), STEP))
        self.axes = [Axis(half, _rates(half, finest, ratio), self.t) for half in halves]
        self.volume = 8 * halves.prod()

    def response(self, gradients: Array) -> Array:
        """Compute R/V between the flows u = G · x, which must share their mirror symmetries."""
        i, j = np.argwhere(gradients[0])[0]
        parities = [_flipped(i, j, component) for component in range(3)]
        unknowns = list(product(range(3), range(3)))
        loads = [self._load(gradients[:, c], parities[c], face) for c, face in unknowns]
        edges = np.cumsum([0, *map(len, loads)])
        matrix = np.zeros((edges[-1], edges[-1]))
        for m, (row, row_face) in enumerate(unknowns):
            for n, (column, column_face) in enumerate(unknowns[: m + 1]):
                block = self._block(row, column, parities[row], row_face, column_face)
                matrix[edges[m] : edges[m + 1], edges[n] : edges[n + 1]] = block
        scale = matrix.diagonal() ** -0.5
        matrix *= scale * scale[:, None]
        matrix[np.diag_indices_from(matrix)] += RIDGE
        load = scale[:, None] * np.concatenate(loads)
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return load.T @ cho_solve(factor, load) / self.volume

    def _load(self, rows: Array, parities: Parities, face: int) -> Array:
        """Return ∫ φ u dS as [φ, flow], for the component u = row · x of each flow."""
        x, y, z = (axis.moments(parities[m], m == face) for m, axis in enumerate(self.axes))
        # A linear flow is odd along one axis only, so it loads no other functions.
        slopes = rows[:, parities.index(ODD)]
        if parities.count(ODD) != 1:
            slopes = np.zeros_like(slopes)
        return np.outer(np.kron(np.kron(x, y), z), slopes)

    def _block(self, i: int, j: int, parities: Parities, face: int, other: int) -> Array:
        """Compute the velocity i on one pair of faces, from the force j on another."""
        unit = np.eye(3, dtype=int)
        # The terms of δ_ij ∇² − ∂_i ∂_j, each as its order of derivative along the three axes.
        if i == j:
            sign, derivatives = -1, [2 * unit[m] for m in range(3) if m != i]
        else:
            sign, derivatives = 1, [unit[i] + unit[j]]
        weight = sign * STEP / (8 * np.pi**1.5 * self.t)
        factors = [
            np.concatenate(
                [axis.integrals(d[m], parities[m], m == face, m == other) for d in derivatives]
            )
            for m, axis in enumerate(self.axes)
        ]
        factors[0] = factors[0] * np.tile(weight, len(derivatives))[:, None, None]
        block = np.einsum("tad,tbe,tcf->abcdef", *factors, optimize=_cheapest(factors))
        return block.reshape(np.prod(block.shape[:3]), -1)


def _cheapest(factors: list[Array]) -> list[object]:
    """Choose the order of contraction that leaves the largest factor to a matrix product."""
    smallest = np.argsort([factor.size for factor in factors])[:2]
    return ["einsum_path", tuple(smallest), (0, 1)]


def _flipped(*axes: int) -> Parities:
    """Return the parities of the product of these coordinates."""
    x, y, z = (ODD if axes.count(m) % 2 else EVEN for m in range(3))
    return x, y, z


def depolarisation(halves: Array) -> Array:
    """Compute L_i = ∬ n_i n′_i / |x − x′| dS dS′ / 4πV, by the same sum of Gaussians."""
    t = np.exp(np.arange(-np.log(halves.max()) - 14, 32 - np.log(halves.min()), STEP))
    width = 2 * halves[:, None] * t
    across = -np.expm1(-(width**2))
    along = (np.sqrt(np.pi) * width * erf(width) - across) / t**2
    factors = (across / along * along.prod(axis=0)) @ t
    return factors / factors.sum()


def solve(halves: Array, finest: float = 1e-4, ratio: float = 4.0) -> Coefficients:
    """Compute the coefficients of the cuboid with these half sides.

    The basis resolves `finest` times the shortest of them, with rates that grow by `ratio`.
    """
    layer = Layer(halves, finest, ratio)
    unit = np.eye(3)
    turns = []
    for j, k in ((1, 2), (2, 0), (0, 1)):
        shear = np.outer(unit[j], unit[k])
        turns.append(turning(layer.response(np.array([shear, shear.T]))))
    resistance, aspect, shear_stresslet = np.array(turns).T
    # R = 3V Σ c_i E_ii E′_ii. Only one strain stretches the last axis, whose c may dwarf the rest.
    strains = np.array([np.diag([1.0, -1.0, 0.0]), np.diag([1.0, 0.0, -1.0])])
    (first, shared), (_, second) = layer.response(strains) / 3
    normal_stresslet = np.array([shared, first - shared, second - shared])
    return Coefficients(
        resistance, aspect, shear_stresslet, normal_stresslet, depolarisation(halves)
    )
