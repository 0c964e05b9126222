"""The upper halves of the meridians of bodies of revolution, cut into panels.

A point is the complex number r + iz, measured from the place that needs the finest panels. So a
rim keeps its digits when it is 10⁵ radii from the centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tools.stokes.coefficients import Array

Points = NDArray[np.complex128]
# Each panel is at most this many times as far from a corner as the one before.
GROWTH = 3.0


class Arc(NamedTuple):
    """A smooth curve, and the values of its parameter at which panels meet."""

    point: Callable[[Array], Points]
    tangent: Callable[[Array], Points]
    """The derivative of `point`."""
    breaks: Array
    sense: int
    """1 if the parameter runs from the equator toward the pole, and −1 if it runs back."""


class Outline(NamedTuple):
    """The arcs between the equator and the pole, and the whole body's volume."""

    origin: complex
    arcs: list[Arc]
    volume: float


def _graded(finest: float, length: float) -> Array:
    """Place breaks from 0 to `length`, which grow geometrically from `finest` to a third of it."""
    third = length / 3
    finest = min(finest, third)
    count = int(np.ceil(np.log(third / finest) / np.log(GROWTH))) + 1
    return np.array([0.0, *np.geomspace(finest, third, count), 2 * third, length])


def _line(direction: complex, length: float, finest: float, sense: int) -> Arc:
    """Make a straight arc from the origin, with its finest panels there."""
    breaks = _graded(finest, length)
    return Arc(
        lambda s: direction * s + 0j, lambda s: np.full(s.shape, direction + 0j), breaks, sense
    )


def _ellipse(inward: complex, sideways: complex, breaks: Array, sense: int) -> Arc:
    """Make the ellipse that leaves the origin along one semi-axis, with its centre at `inward`."""
    return Arc(
        lambda s: 2 * inward * np.sin(s / 2) ** 2 + sideways * np.sin(s) + 0j,
        lambda s: inward * np.sin(s) + sideways * np.cos(s) + 0j,
        breaks,
        sense,
    )


def cylinder(aspect: float) -> Outline:
    """Outline a cylinder of unit radius, whose length is `aspect` times its diameter."""
    finest = 1e-5 * min(aspect, 1.0)
    arcs = [_line(-1j, aspect, finest, -1), _line(-1, 1.0, finest, 1)]
    return Outline(1 + 1j * aspect, arcs, 2 * np.pi * aspect)


def spherocylinder(aspect: float) -> Outline:
    """Outline a cylinder with hemispherical caps, `aspect` diameters from tip to tip."""
    straight = aspect - 1
    arcs = [_ellipse(-1, 1j, _graded(0.01, np.pi / 2), 1)]
    if straight > 0:
        arcs.append(_line(-1j, straight, 0.01, -1))
    return Outline(1 + 1j * straight, arcs, np.pi * (2 * straight + 4 / 3))


def spheroid(aspect: float) -> Outline:
    """Outline a spheroid of unit equatorial radius, whose coefficients Jeffery gives exactly."""
    breaks = _graded(0.3 * min(aspect, 1 / aspect), np.pi / 2)
    volume = 4 / 3 * np.pi * aspect
    if aspect > 1:
        return Outline(1j * aspect, [_ellipse(-1j * aspect, 1, breaks, -1)], volume)
    return Outline(1, [_ellipse(-1, 1j * aspect, breaks, 1)], volume)


def touching_spheres() -> Outline:
    """Outline two spheres of unit radius in contact."""
    return Outline(0, [_ellipse(1j, 1, np.linspace(0, np.pi, 13), 1)], 8 / 3 * np.pi)
