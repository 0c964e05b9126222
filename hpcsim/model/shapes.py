"""Hydrodynamic coefficients of an ellipsoid in Stokes flow (Jeffery 1922).

Polynomials through Chebyshev nodes in the logarithm of an aspect ratio.

Cylinders, spherocylinders and cuboids, interpolated from solutions of the Stokes equations.

`python -m tools.stokes tabulate` writes the data, which are natural logarithms of coefficients at
the `Nodes`. docs/numerics/shapes.md has the method and its accuracy.

The shapes that a particle may have. Each turns the ratios of its sizes into a `Body`.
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
from hpcsim.model.body import LAST, NEXT, Body

# MERGED model.shapes.ellipsoid


def _jeffery_integrals(lam: float, kappa: float) -> Array:
    """Jeffery's α, α′ and α″ as rows, each times a₁a₂a₃.

    The trapezoidal rule in ln x is exact to rounding for these analytic integrands, and, unlike
    differences of elliptic integrals, loses nothing near a spheroid or at a large λ.
    """
    spacing = 0.25
    x = np.exp(np.arange(-42.0, 2 * np.log(lam) + 30.0, spacing))
    shifted = np.array([[1.0], [kappa], [lam]]) ** 2 + x
    weight = spacing * x * kappa * lam / np.sqrt(shifted.prod(axis=0))
    pair = weight / (shifted[NEXT] * shifted[LAST])
    return np.array([weight / shifted, pair, x * pair]).sum(axis=2)


def ellipsoid(lam: float, kappa: float) -> Body:
    """The body with semi-axes in the ratio 1 : kappa : lam, where 1 ≤ kappa ≤ lam."""
    alpha, prime, double_prime = _jeffery_integrals(lam, kappa)
    squares = np.array([1.0, kappa, lam]) ** 2
    pair_sums, weighted = squares[NEXT] + squares[LAST], squares * alpha
    return Body(
        resistance=4 * pair_sums / (weighted[NEXT] + weighted[LAST]),
        ellipses=np.column_stack([squares[NEXT], squares[LAST]]),
        shear_stresslet=4 / (prime * pair_sums),
        normal_stresslet=4 / 3 * double_prime / (double_prime * double_prime[NEXT]).sum(),
        depolarisation=alpha / 2,
    )


# MERGED model.shapes.interpolation

LARGEST_RATIO = 1e5
# The nodes are in ln(1 + ln(ratio)/KNEE). Coefficients change most below a ratio of e^KNEE, and
# beyond it approach powers of the ratio and of its logarithm.
KNEE = 3.0
_SPAN = math.log1p(math.log(LARGEST_RATIO) / KNEE)


class Nodes:
    """`count` aspect ratios from 1 to `LARGEST_RATIO`, both included."""

    def __init__(self, count: int) -> None:
        self._places = _SPAN * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        self._weights = (-1.0) ** np.arange(count)
        self._weights[[0, -1]] /= 2

    @property
    def ratios(self) -> Array:
        return np.exp(KNEE * np.expm1(self._places))

    def interpolate(self, values: Array, ratio: float) -> Array:
        """The rows of `values`, one for each node, interpolated by the barycentric formula.

        Columns that are equal or opposite stay exactly so, which a matrix product does not promise.
        """
        if ratio > LARGEST_RATIO:
            return self._extrapolate(values, ratio)
        distances = math.log1p(math.log(ratio) / KNEE) - self._places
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


# MERGED model.shapes.tabulated

DATA = Path(__file__).with_name("shapes.json")


@cache
def _tables() -> dict[str, tuple[Nodes, Array]]:
    tables = json.loads(DATA.read_text(encoding="utf-8"))
    return {name: (Nodes(len(rows)), np.array(rows)) for name, rows in tables.items()}


def _of_revolution(table: str, lam: float, axis: int) -> Body:
    """A row has K along the axis and across it, r, t across, c along and across, and L's ratio."""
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


def cylinder(lam: float, kappa: float) -> Body:
    """A rod along the long axis if kappa is 1, or a disk across the short axis if it is lam.

    The cylinder that turns with the fluid is a disk of λ = 1.17, and thicker ones turn as rods.
    """
    if kappa == 1:
        return _of_revolution("rod", lam, axis=2)
    if kappa == lam:
        return _of_revolution("disk", lam, axis=0)
    raise ValueError(f"a cylinder has kappa = 1 or kappa = lambda, not {kappa} and {lam}")


def spherocylinder(lam: float, kappa: float) -> Body:
    """A rod with hemispherical caps, lam diameters from tip to tip."""
    if kappa != 1:
        raise ValueError(f"a spherocylinder has kappa = 1, not {kappa}")
    return _of_revolution("spherocylinder", lam, axis=2) if lam > 1 else ellipsoid(1.0, 1.0)


def cuboid(lam: float, kappa: float) -> Body:
    """The box with sides in the ratio 1 : kappa : lam, where 1 ≤ kappa ≤ lam.

    The table runs over κ and then λ/κ, so square rods and square plates lie on its edges, and keep
    their symmetry exactly. A row has K, r, t, c and L for each axis.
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


# MERGED model.shapes

DEFAULT_SHAPE = "ellipsoid"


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


@lru_cache(maxsize=4096)
def body_of(shape: str, lam: float, kappa: float) -> Body:
    return SHAPES[shape].body(lam, kappa)


def volume(shape: str, semi_axes: tuple[float, float, float]) -> float:
    return 8 * SHAPES[shape].filling(max(semi_axes) / min(semi_axes)) * math.prod(semi_axes)
