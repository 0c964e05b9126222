"""The many sizes over which a sample's form factor is summed, and their orientations.

The form factor oscillates with the sizes, far faster than the orientations change. So the few
components that a method has solved do not stand for the sample here. `many_sizes` gives as many
particles as the oscillation needs, and `interpolation` gives each the orientations of the
components round it.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcsim.model import Array
from hpcsim.model.quadrature import log_density
from hpcsim.model.sample import LogNormal, Measured, Population, Schulz
from hpcsim.model.shapes import SHAPES

_LOG_NEGLIGIBLE = math.log(1e-6)  # of a density, against its peak
_REACH = 12.0  # the largest |ln(size/mean)| that is looked at
_SAME = 1e-9  # sizes that differ by a smaller share are equal
# A polynomial may be so many times larger over the sample than at the components. Beyond that,
# it would magnify their errors.
_MOST_GROWTH = 4.0


class Sizes(NamedTuple):
    """Particles of one shape, with their shares of a population's volume."""

    semi_axes: Array  # (particle, 3), ascending
    weights: Array
    is_exact: bool  # whether these are the population itself, and not a quadrature


def volumes(shape: str, semi_axes: Array) -> Array:
    """Return the volumes of particles with these ascending semi-axes (particle, 3)."""
    return 8 * SHAPES[shape].filling(semi_axes[:, 2] / semi_axes[:, 0]) * semi_axes.prod(axis=1)


def _smooth(size: LogNormal | Schulz, power: int, count: int) -> tuple[Array, Array]:
    """Return sizes (count, 1), evenly spaced in the logarithm, and their densities.

    The volume goes as this `power` of the size. The range covers the distribution by number,
    which the intensity may follow at high q, and by the squared volume, which it follows at low q.
    """
    spread = size.std / size.mean
    reach = min(spread * (10 + 20 * spread), _REACH)
    x = np.linspace(-reach, reach, 2001)
    powers = np.array([-power, power] if size.by_volume else [0, 2 * power])
    exponents = log_density(size, x) + powers[:, None] * x
    exponents -= exponents.max(axis=1, keepdims=True)
    inside = x[exponents.max(axis=0) > _LOG_NEGLIGIBLE]
    x = np.linspace(inside[0], inside[-1], count)
    exponent = log_density(size, x) + (0 if size.by_volume else power * x)
    return size.mean * np.exp(x)[:, None], np.exp(exponent - exponent.max())


def _rows(columns: list[Measured], powers: list[int], count: int) -> tuple[Array, Array, bool]:
    """Return a table's distinct rows, weights in proportion to their boxes, and whether all are.

    A long table is gathered in `count` bins along each column. A bin counts as one row at its
    mean, which is an error of the second order in its width.
    """
    values, weights = np.transpose([each.values for each in columns]), np.array(columns[0].weights)
    values, weights = values[weights > 0], weights[weights > 0]
    if not any(each.by_volume for each in columns):
        weights = weights * ((values / values.max(axis=0)) ** powers).prod(axis=1)
    distinct, row = np.unique(values, axis=0, return_inverse=True)
    if len(distinct) <= 4 * count ** len(columns):
        return distinct, np.bincount(row.ravel(), weights).astype(float), True
    x = np.log(values / values.min(axis=0))
    cells = np.floor(4 * count * x / (x.max(axis=0) + _SAME))
    row = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(row, weights).astype(float)
    means = [np.bincount(row, weights * column) / totals for column in values.T]
    return np.transpose(means), totals, False


def many_sizes(population: Population, count: int) -> Sizes:
    """Make particles that stand for a population, with about `count` values of each size.

    Smooth distributions are summed by the trapezoidal rule. It converges fastest for a density
    that dies out at both ends, and resolves an oscillation with the fewest points.
    """
    sizes, shape = population.sizes, population.shape
    assert isinstance(shape, str), "a body of coefficients has no sizes"
    points = np.array([[getattr(size, "mean", size) for size in sizes]], float)
    weights, is_exact, is_by_number = np.ones(1), True, False
    groups: dict[str | int, list[int]] = {}
    for index, size in enumerate(sizes):
        if isinstance(size, Measured) or getattr(size, "std", 0) > _SAME * points[0, index]:
            groups.setdefault(getattr(size, "source", "") or index, []).append(index)
            is_by_number |= not getattr(size, "by_volume", False)
    for group in groups.values():
        first, powers = sizes[group[0]], [population.axes.count(index) for index in group]
        if isinstance(first, LogNormal | Schulz):
            values, own = _smooth(first, powers[0], count)
            is_exact = False
        else:
            columns = [size for index in group if isinstance(size := sizes[index], Measured)]
            values, own, is_whole = _rows(columns, powers, count)
            is_exact &= is_whole
        points, weights = np.repeat(points, len(own), axis=0), np.outer(weights, own).ravel()
        points[:, group] = np.tile(values, (len(points) // len(own), 1))

    typed = np.sort(points[:, population.axes], axis=1) / 2
    semi_axes = typed.copy()
    if SHAPES[shape].forms == ("rod",):
        # Such a particle is a sphere where its length falls below its diameter.
        semi_axes[:, 0] = semi_axes[:, 1]
    if is_by_number:
        weights = weights * volumes(shape, semi_axes) / typed.prod(axis=1)
    return Sizes(semi_axes, weights / weights.sum(), is_exact)


def among(solved: Array, semi_axes: Array) -> list[int]:
    """Select the solved particles that lie within the range of some sizes, or else the nearest."""
    low, high = np.log(semi_axes.min(axis=0)), np.log(semi_axes.max(axis=0))
    distances = np.maximum(low - np.log(solved), np.log(solved) - high).max(axis=1).clip(0)
    return np.flatnonzero(distances <= distances.min(initial=math.inf) + _SAME).tolist()


def interpolation(solved: Array, shares: Array, semi_axes: Array, weights: Array) -> Array:
    """Find the weights of the solved particles that interpolate to each of many.

    The interpolant is a polynomial in the logarithms of the semi-axes, fitted by least squares
    with the solved particles' `shares`. Its terms are made orthonormal over those, degree by
    degree, and it has all the terms that the solved particles fix well.

    Returns:
        An array (2, many, solved): the weights, and the part of them that is due to the highest
        degree, which shows the error.
    """
    count, shares, weights = len(solved), shares / shares.sum(), weights / weights.sum()
    x = np.log(np.vstack([solved, semi_axes]) / solved[shares.argmax()])
    varying = [column for column in np.unique(x, axis=1).T if np.ptp(column[count:]) > _SAME]
    terms = newest = np.ones((1, len(x)))
    while len(terms) < count:
        known = len(terms)
        for term in (column * each for each in newest for column in varying):
            before = math.sqrt(shares @ term[:count] ** 2)
            for _ in range(2):
                term = term - (terms[:, :count] @ (shares * term[:count])) @ terms
            size = math.sqrt(shares @ term[:count] ** 2)
            is_fixed = math.sqrt(weights @ term[count:] ** 2) < _MOST_GROWTH * size
            if is_fixed and size > 1e-8 * before:
                terms = np.vstack([terms, term / size])
        if len(terms) == known:
            break
        newest = terms[known:]
    found = np.array([each[:, count:].T @ (each[:, :count] * shares) for each in (terms, newest)])
    # A particle that was itself solved needs no interpolation.
    many, same = np.nonzero(abs(x[count:, None] - x[:count]).max(axis=2) < _SAME)
    found[:, many] = 0
    found[0, many, same] = 1
    return found
