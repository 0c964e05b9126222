"""The shapes that a particle may have, and the Stokes coefficients of each.

A shape turns the ratios 1 : κ : λ of its sizes into a `Body`. An ellipsoid's coefficients are
exact (Jeffery 1922). Those of cylinders, spherocylinders and cuboids are interpolated from
numerical solutions of the Stokes equations.

`python -m tools.stokes tabulate` writes those to shapes.json, as the natural logarithms of the
coefficients at the `Nodes`. docs/numerics/shapes.md has the method and its accuracy.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT, Body, Coefficients

DEFAULT_SHAPE = "ellipsoid"
LARGEST_RATIO = 1e5  # the aspect ratio at which the tables end
DATA = Path(__file__).with_name("shapes.json")


def ellipsoid(lam: float, kappa: float) -> Body:
    """Compute the coefficients of the ellipsoid with semi-axes a_i = 1, κ, λ, where 1 ≤ κ ≤ λ.

    In terms of Jeffery's integrals α, β and γ they are

        B_i = (a_j² − a_k²) / (a_j² + a_k²),
        K_i = 4 (a_j² + a_k²) / (a_j² α_j + a_k² α_k),
        t_i = 4 / ((a_j² + a_k²) β_i),
        c_i = 4 γ_i / (3 (γ₁γ₂ + γ₂γ₃ + γ₃γ₁)),
        L_i = α_i / 2.
    """
    alpha, beta, gamma = _jeffery_integrals(lam, kappa)
    squares = np.array([1.0, kappa, lam]) ** 2
    pair_sums, weighted = squares[NEXT] + squares[LAST], squares * alpha
    return Body(
        resistance=4 * pair_sums / (weighted[NEXT] + weighted[LAST]),
        ellipses=np.column_stack([squares[NEXT], squares[LAST]]),
        shear_stresslet=4 / (beta * pair_sums),
        normal_stresslet=4 / 3 * gamma / (gamma * gamma[NEXT]).sum(),
        depolarisation=alpha / 2,
    )


def _jeffery_integrals(lam: float, kappa: float) -> Array:
    """Compute Jeffery's integrals α_i, β_i and γ_i, as the rows of a 3 × 3 array.

    With dm = a₁a₂a₃ dx / √((a₁² + x)(a₂² + x)(a₃² + x)), and x from 0 to ∞,

        α_i = ∫ dm / (a_i² + x),
        β_i = ∫ dm / ((a_j² + x)(a_k² + x)),
        γ_i = ∫ x dm / ((a_j² + x)(a_k² + x)).

    They are his α, α′ and α″, each times a₁a₂a₃. The trapezoidal rule in ln x is exact to
    rounding for these analytic integrands, and, unlike differences of elliptic integrals, loses
    nothing near a spheroid or at a large λ.
    """
    spacing = 0.25
    x = np.exp(np.arange(-42.0, 2 * np.log(lam) + 30.0, spacing))
    shifted = np.array([[1.0], [kappa], [lam]]) ** 2 + x
    weight = spacing * x * kappa * lam / np.sqrt(shifted.prod(axis=0))
    pair = weight / (shifted[NEXT] * shifted[LAST])
    return np.array([weight / shifted, pair, x * pair]).sum(axis=2)


def cylinder(lam: float, kappa: float) -> Body:
    """Interpolate the coefficients of a circular cylinder: a rod if κ = 1, or a disk if κ = λ.

    The cylinder that turns with the fluid is a disk of λ = 1.17, and thicker ones turn as rods.
    """
    if kappa == 1:
        return _of_revolution("rod", lam, axis=2)
    if kappa == lam:
        return _of_revolution("disk", lam, axis=0)
    raise ValueError(f"a cylinder has kappa = 1 or kappa = lambda, not {kappa} and {lam}")


def spherocylinder(lam: float, kappa: float) -> Body:
    """Interpolate the coefficients of a rod with hemispherical caps, λ diameters in all."""
    if kappa != 1:
        raise ValueError(f"a spherocylinder has kappa = 1, not {kappa}")
    return _of_revolution("spherocylinder", lam, axis=2) if lam > 1 else ellipsoid(1.0, 1.0)


def _of_revolution(table: str, lam: float, axis: int) -> Body:
    """Interpolate the coefficients of a body of revolution about `axis` from its table.

    A row has K along the axis and across it, the equivalent aspect ratio, t across, c along and
    across, and the ratio of L along to L across.
    """
    nodes, rows = _tables()[table]
    values = np.exp(nodes.interpolate(rows, lam)).tolist()
    spin, tumble, aspect, shear, stretch, squeeze, optical = values

    def spread(along: float, across: float) -> Array:
        return np.array([along if i == axis else across for i in range(3)])

    squares = spread(aspect**2, 1.0)
    return Body(
        resistance=spread(spin, tumble),
        ellipses=np.array([squares[NEXT], squares[LAST]]).T,
        shear_stresslet=spread(3 * squeeze, shear),
        normal_stresslet=spread(stretch, squeeze),
        depolarisation=spread(optical, 1.0) / (optical + 2),
    )


def cuboid(lam: float, kappa: float) -> Body:
    """Interpolate the coefficients of the box with sides 1 : κ : λ, where 1 ≤ κ ≤ λ.

    The table runs over κ and then λ/κ, so square rods and square plates lie on its edges, and
    keep their symmetry exactly. A row has K, the equivalent aspect ratio, t, c and L for each
    axis.
    """
    nodes, rows = _tables()["cuboid"]
    line = nodes.interpolate(rows.reshape(len(rows), -1), kappa).reshape(len(rows), -1)
    logarithms = nodes.interpolate(line, lam / kappa).reshape(5, 3)
    resistance, aspect, shear, normal, optical = np.exp(logarithms)
    return Body(
        resistance=resistance,
        ellipses=np.array([aspect, np.exp(-logarithms[1])]).T,
        shear_stresslet=shear,
        normal_stresslet=normal,
        depolarisation=optical / optical.sum(),
    )


# The nodes are in ln(1 + ln(ratio)/_KNEE). Coefficients change most below a ratio of e^_KNEE, and
# beyond it approach powers of the ratio and of its logarithm.
_KNEE = 3.0
_SPAN = math.log1p(math.log(LARGEST_RATIO) / _KNEE)


class Nodes:
    """The aspect ratios at which a table is kept, and the polynomial interpolation between them.

    They are `count` Chebyshev nodes from 1 to `LARGEST_RATIO`, both included.
    """

    def __init__(self, count: int) -> None:
        self._places = _SPAN * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        self._weights = (-1.0) ** np.arange(count)
        self._weights[[0, -1]] /= 2

    @property
    def ratios(self) -> Array:
        return np.exp(_KNEE * np.expm1(self._places))

    def interpolate(self, values: Array, ratio: float) -> Array:
        """Interpolate the rows of `values`, one for each node, by the barycentric formula.

        Columns that are equal or opposite stay exactly so, which a matrix product does not
        promise.
        """
        if ratio > LARGEST_RATIO:
            return self._extrapolate(values, ratio)
        distances = math.log1p(math.log(ratio) / _KNEE) - self._places
        if not distances.all():
            return values[np.argmin(abs(distances))]
        weights = self._weights / distances
        return (weights[:, None] * values).sum(axis=0) / weights.sum()

    def _extrapolate(self, values: Array, ratio: float) -> Array:
        """Continue each column as the logarithm of A ratio^p (ln ratio)^q, from the table's end.

        Slender and flat limits have this form, and the tail of a size distribution may need them.
        """
        anchors = [LARGEST_RATIO, LARGEST_RATIO / 2, LARGEST_RATIO / 4]
        x = np.log([*anchors, ratio])
        basis = np.array([np.ones_like(x), x, np.log(x)])
        weights = np.linalg.solve(basis[:, :-1], basis[:, -1])
        rows = np.array([self.interpolate(values, anchor) for anchor in anchors])
        return (weights[:, None] * rows).sum(axis=0)


@cache
def _tables() -> dict[str, tuple[Nodes, Array]]:
    """Read the nodes and the rows of each table in shapes.json."""
    tables = json.loads(DATA.read_text(encoding="utf-8"))
    return {name: (Nodes(len(rows)), np.array(rows)) for name, rows in tables.items()}


@dataclass(frozen=True)
class Shape:
    """A family of particles, whose sizes are in the ratio 1 : κ : λ.

    Attributes:
        body: The coefficients at (λ, κ).
        filling: The volume over that of the box round the particle, at λ or at an array of them.
        forms: Which of "rod" (κ = 1), "disk" (κ = λ) and "triaxial" it can be.
        most_slender: The largest λ for which the coefficients are known.
        is_round: Whether a rod or disk of it has a diameter.
    """

    body: Callable[[float, float], Body]
    filling: Callable[[Any], Any]
    forms: tuple[str, ...] = ("rod", "disk", "triaxial")
    most_slender: float = LARGEST_RATIO
    is_round: bool = True


SHAPES = {
    "ellipsoid": Shape(ellipsoid, lambda lam: math.pi / 6),
    "cylinder": Shape(cylinder, lambda lam: math.pi / 4, ("rod", "disk")),
    "spherocylinder": Shape(
        spherocylinder, lambda lam: math.pi / 4 * (1 - 1 / (3 * lam)), ("rod",)
    ),
    "cuboid": Shape(cuboid, lambda lam: 1.0, is_round=False),
}


def family(shape: str | Coefficients) -> Shape:
    """Return the named shape, or one that has the given coefficients whatever its sizes.

    The sizes of the second are nominal: those of an ellipsoid with the particle's volume.
    """
    if isinstance(shape, str):
        return SHAPES[shape]
    return Shape(lambda lam, kappa: shape.body, SHAPES["ellipsoid"].filling)


@lru_cache(maxsize=4096)
def body_of(shape: str | Coefficients, lam: float, kappa: float) -> Body:
    """Return the coefficients of a shape, with sizes in the ratio 1 : κ : λ."""
    return family(shape).body(lam, kappa)


def volume(shape: str | Coefficients, semi_axes: tuple[float, float, float]) -> float:
    return 8 * family(shape).filling(max(semi_axes) / min(semi_axes)) * math.prod(semi_axes)
