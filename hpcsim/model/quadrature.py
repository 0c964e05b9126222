"""The few particles that stand for a sample, and their shares of its volume.

Particles do not interact, so a sample's stress is an integral over its sizes, weighted by
volume. A `Rule` replaces that by a weighted sum over a few particles. A second, coarser sum over
some of the same particles shows the error.

Each size that varies gets the mean of a Gauss rule and its anti-Gauss rule in the logarithm of
the size. The Gauss rule alone is the coarse rule. Its order is the least that integrates
`_responses`, which mimic how stress and alignment depend on size at any rate. Where a table
gives several sizes for each particle, some of its rows are kept instead, with weights that
preserve its low moments.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Coefficients
from hpcsim.model.sample import LogNormal, Material, Measured, Population, Sample, Schulz, Size
from hpcsim.model.shapes import family
from hpcsim.model.study import Case, Component
from hpcsim.model.timescales import automatic_every, automatic_until, relaxation_time

_NO_SPREAD = 1e-7  # a smaller relative spread is ignored; its effect is of the second order
_MOST_ORDER = 60
_MOST_TABLE_NODES = 400
_FEW_ROWS = 8  # a table with no more rows is kept as it is
_REACH = 25.0  # the largest |ln(size/mean)| that is looked at
# A smooth distribution is first replaced by panels of Gauss–Legendre points.
_PANEL = np.polynomial.legendre.leggauss(16)
_PANELS = 16
_RATES = 24  # how many rates of flow the `_responses` are tried at
# Normal stresses grow fastest with size, and are asked for with fewer digits.
_NORMAL_STRESS_SHARE = 0.03
# How far, relatively, a rule's variable reaches past a crossing. Less would crowd the nodes there.
_OVERLAP = 0.04


@dataclass(frozen=True, eq=False)
class Rule:
    """The particles that stand for a sample, with their weights in the full and the coarse sum."""

    semi_axes: Array  # (node, 3), ascending, in metres
    weights: Array  # shares of the volume
    coarse_weights: Array
    shapes: tuple[str | Coefficients, ...]
    materials: tuple[Material, ...]


@dataclass(frozen=True)
class Fineness:
    """How accurate a `Rule` is asked to be."""

    accuracy: float  # relative, of the coarse rule. The full rule's is some 30 times smaller.
    negligible: float  # the share of any result that far tails and corners may have
    growth: float = 1.0  # a factor on the orders, for a response that is rougher than expected
    # If not, only the alignment is summed, and the rare long particles need no nodes of their own.
    for_stress: bool = True


# The rule of `components_of`, and its `discount` in `components_by`.
_FIXED = Fineness(accuracy=3e-2, negligible=2e-4)
_FIXED_DISCOUNT = 0.15


def components_of(case: Case) -> list[Component]:
    """List the particles that a case is made of: itself, or a few that stand for its sample.

    The rule is good to about 10⁻³, and depends on the sample alone.
    """
    if case.sample is None:
        return [Component(case)]
    # Curves add up only if all components have the same times.
    timed = case if case.protocol or case.is_linear else with_startup_times(case)
    return components_by(rule_for(case.sample, _FIXED), timed, _FIXED_DISCOUNT)


def share_of_spheres(population: Population) -> float:
    """Estimate the share of a population's volume whose three sizes are all equal."""
    rule = rule_for(Sample((population,)), _FIXED)
    return float(rule.weights[rule.semi_axes[:, 0] == rule.semi_axes[:, 2]].sum())


def with_startup_times(case: Case) -> Case:
    """Return the case with any open `until` and `every` chosen for its own particle."""
    typed, relaxation = case.times, relaxation_time(case.body, case.flow, case.peclet, True)
    until = typed.until or automatic_until(relaxation, typed.every, typed.duration)
    every = typed.every or automatic_every(until, case.flow)
    return replace(case, times=replace(typed, until=until, every=every))


def components_by(rule: Rule, case: Case, discount: float) -> list[Component]:
    """Make a component of the case for each particle of the rule.

    `discount` is the share of the coarse rule's error that is counted against the full rule.
    """
    coarse_weights = rule.weights + discount * (rule.coarse_weights - rule.weights)
    nodes = zip(
        rule.shapes,
        rule.semi_axes.tolist(),
        rule.weights.tolist(),
        coarse_weights.tolist(),
        rule.materials,
        strict=True,
    )
    return [
        Component(case.component(shape, (a, b, c)), weight, coarse, (a, b, c), material)
        for shape, (a, b, c), weight, coarse, material in nodes
    ]


@lru_cache(maxsize=32)
def rule_for(sample: Sample, fineness: Fineness) -> Rule:
    """Choose the particles that stand for a sample. Those that populations share are merged."""
    total = sum(population.share for population in sample.populations)
    kinds = list(dict.fromkeys((each.shape, each.material) for each in sample.populations))
    parts = []
    for population in sample.populations:
        axes, weights = _Quadrature(population, fineness).nodes()
        kind = np.full(len(axes), kinds.index((population.shape, population.material)))
        parts.append((np.column_stack([np.sort(axes), kind]), population.share / total * weights))
    axes, weights = map(np.concatenate, zip(*parts, strict=True))
    axes, node = np.unique(axes, axis=0, return_inverse=True)
    fine, coarse = (np.bincount(node.ravel(), column).astype(float) for column in weights.T)
    axes, fine, coarse = axes[fine > 0], fine[fine > 0], coarse[fine > 0]
    shapes, materials = zip(*(kinds[int(n)] for n in axes[:, 3]), strict=True)
    return Rule(axes[:, :3], fine, coarse, shapes, materials)


def _responses(axes: Array, among: Array, fineness: Fineness) -> Array:
    """Mimic how the results depend on a particle's sizes, as an array (particle, response).

    The responses are a constant, a viscosity that thins, its plateau, an alignment and a normal
    stress. Each but the first is taken at `_RATES` rates, which span those at which the flow's
    effect saturates for the particles `among`.
    """
    short, middle, long = np.sort(axes, axis=1).T[..., None]
    drag = long**2 / (short * middle)

    def rates(size: Array, sizes: Array) -> Array:
        """Return the Péclet numbers in flows whose effect sets in across the range of `sizes`."""
        return (size / np.geomspace(sizes.min() / 2, 4 * sizes.max(), _RATES)) ** 3

    rate, tumbling = rates(long, among.max(axis=1)), rates(short, among.min(axis=1))
    thinning = (1 + rate**2) ** (-1 / 6)
    plateau = long / middle * (1 + tumbling**-2) ** (1 / 6)
    alignment = (1 - short / long + 1e-3) * rate * thinning**3
    if not fineness.for_stress:
        return np.hstack([short**0, alignment])
    return np.hstack([short**0, drag * thinning, plateau, alignment, drag * rate * thinning**4])


def _scales(responses: Array, weights: Array, fineness: Fineness) -> Array:
    """Return the scale against which an error in the sum of each response is measured."""
    if not fineness.for_stress:
        return np.ones(responses.shape[1])
    scales = weights @ responses
    scales[-_RATES:] /= _NORMAL_STRESS_SHARE
    return scales


def _importance(axes: Array, weights: Array, fineness: Fineness) -> Array:
    """Estimate the largest share that each particle has in any result, at any rate."""
    responses = _responses(axes, axes, fineness)
    return weights * (responses / _scales(responses, weights, fineness)).max(axis=1)


def _tilt(axes: Array, fineness: Fineness) -> Array:
    """Return a factor that grows with size as a typical response does.

    It is midway between the responses, and the rules are built to integrate it exactly.
    """
    short, middle, long = np.sort(axes, axis=1).T
    return long**2 / np.sqrt(short * middle) if fineness.for_stress else np.ones_like(long)


def log_density(size: LogNormal | Schulz, x: Array) -> Array:
    """Return the logarithm of the density of x = ln(size/mean), up to a constant."""
    variance = (size.std / size.mean) ** 2
    if isinstance(size, Schulz):
        return (x - np.expm1(x)) / variance
    variance = math.log1p(variance)
    return -((x + variance / 2) ** 2) / (2 * variance)


def _varies(size: Size) -> bool:
    if isinstance(size, Measured):
        return np.ptp(size.values) > _NO_SPREAD * size.mean
    return isinstance(size, LogNormal | Schulz) and size.std > _NO_SPREAD * size.mean


class _Quadrature:
    """The builder of one population's rule, which nests a rule for each size that varies.

    A node, or point, is a row of sizes, with a fine and a coarse weight. `outer` is a node of
    the sizes that have been treated so far, with the others at their means.
    """

    def __init__(self, population: Population, fineness: Fineness) -> None:
        self._sizes, self._axes = population.sizes, list(population.axes)
        self._fineness, self._shape = fineness, family(population.shape)
        self._means = np.array([getattr(size, "mean", size) for size in self._sizes], dtype=float)

    def _filling(self, points: Array, outer: Array) -> Array:
        """Return the volumes of `points` over that of `outer`, beyond the ratio of their boxes."""

        def filling(sizes: Array) -> Array:
            axes = sizes[..., self._axes]
            possible = self._possible(axes)
            lam = possible.max(axis=-1) / possible.min(axis=-1)
            return self._shape.filling(lam) * (possible / axes).prod(axis=-1)

        return filling(points) / filling(outer)

    def _possible(self, axes: Array) -> Array:
        """Replace sizes that the shape cannot have by the nearest that it can.

        A shape that is always a rod becomes a sphere where its length falls below its diameter.
        """
        if self._shape.forms != ("rod",):
            return axes
        return np.maximum(axes, np.median(axes, axis=-1, keepdims=True))

    def _groups(self) -> list[list[int]]:
        """Group the indices of the sizes that vary together.

        A table's columns come first, and then the other sizes one by one, the largest last.
        """
        groups: dict[str | int, list[int]] = {}
        for index in np.argsort(self._means, kind="stable").tolist():
            if _varies(size := self._sizes[index]):
                groups.setdefault(getattr(size, "source", "") or index, []).append(index)
        return sorted(groups.values(), key=len, reverse=True)

    def nodes(self) -> tuple[Array, Array]:
        """Return the semi-axes (node, 3), and the fine and coarse weights (node, 2).

        Each column of weights adds up to one.
        """
        sizes, weights = self._means[None], np.ones((1, 2))
        is_plain = True
        for group in self._groups():
            rules = [self._rule(group, outer) for outer in sizes]
            is_plain &= all(plain for _, _, plain in rules)
            sizes = np.concatenate([inner for inner, _, _ in rules])
            outer = np.repeat(weights, [len(inner) for inner, _, _ in rules], axis=0)
            inner = np.concatenate([inner for _, inner, _ in rules])
            weights = outer * inner
            if is_plain:
                # Gauss by Gauss and anti-Gauss by anti-Gauss have opposite errors too, so the
                # mixed products can be spared.
                # A fine weight is the mean of the two rules' weights, and a coarse one is Gauss's.
                anti = (outer @ [2, -1]) * (inner @ [2, -1])
                weights[:, 0] = (weights[:, 1] + anti) / 2
            sizes, weights = sizes[weights[:, 0] > 0], weights[weights[:, 0] > 0]
        axes = self._possible(sizes[:, self._axes]) / 2
        importance = _importance(axes, weights[:, 0], self._fineness)
        rising = np.argsort(importance, kind="stable")
        kept = rising[np.cumsum(importance[rising]) > self._fineness.negligible]
        return axes[kept], weights[kept] / weights[kept].sum(axis=0)

    def _rule(self, group: list[int], outer: Array) -> tuple[Array, Array, bool]:
        """Make the rule for one group of sizes, with the other sizes as in `outer`.

        Returns the nodes, their weights, and whether they are a single pair of Gauss and
        anti-Gauss rules. Which axis is the long one changes where two sizes cross, so each side
        of a crossing has its own rule.
        """
        size = self._sizes[group[0]]
        if isinstance(size, LogNormal | Schulz):
            points, weights = self._discretised(size, group[0], outer)
        else:
            points, weights = self._rows(group, outer)
        weights = weights / weights.sum()
        axes = points[:, self._axes]
        scales = _scales(_responses(axes, axes, self._fineness), weights, self._fineness)
        # One number for each order of the sizes, with the ranks as its digits in base 3.
        ranking = np.argsort(points, axis=1, kind="stable") @ 3 ** np.arange(len(outer))
        pieces = []
        for rank in np.unique(ranking):
            within = ranking == rank
            piece = points[within], weights[within]
            margins = [_Margin(*piece, index, self._axes, self._fineness) for index in group]
            orders = [margin.order(axes, scales) for margin in margins]
            if len(group) > 1:
                pieces.append(self._subset(*piece, group, orders))
            else:
                pieces.append(margins[0].nodes(orders[0]))
        points, weights = map(np.concatenate, zip(*pieces, strict=True))
        return points, weights, len(pieces) == len(group) == 1

    def _subset(
        self, points: Array, weights: Array, group: list[int], orders: list[int]
    ) -> tuple[Array, Array]:
        """Choose some of a table's rows, with weights that keep its low moments.

        The coarse rule has fewer of the same rows.
        """
        degrees = 3.0 * np.array(orders) - 1
        while len(_exponents(degrees.tolist())) > _MOST_TABLE_NODES:
            degrees *= 0.9
        if len(points) <= max(len(_exponents(degrees.tolist())), _FEW_ROWS):
            return points, np.column_stack([weights, weights])

        def thinned(points: Array, weights: Array, degrees: Array) -> Array:
            tilt = _tilt(points[:, self._axes], self._fineness)
            values = _polynomials(np.log(points[:, group]), _exponents(degrees.tolist()))
            return _recombine(np.column_stack([values, tilt.min() / tilt]), weights * tilt) / tilt

        weights = thinned(points, weights, degrees)
        points, weights = points[weights > 0], weights[weights > 0]
        return points, np.column_stack([weights, thinned(points, weights, degrees * 0.6)])

    def _rows(self, group: list[int], outer: Array) -> tuple[Array, Array]:
        """Return a table's distinct particles, and weights in proportion to their volumes."""
        columns = [size for index in group if isinstance(size := self._sizes[index], Measured)]
        values = np.transpose([column.values for column in columns])
        values, row = np.unique(values, axis=0, return_inverse=True)
        weights = np.bincount(row.ravel(), columns[0].weights).astype(float)
        points = np.tile(outer, (len(values), 1))
        points[:, group] = values
        if not any(column.by_volume for column in columns):
            weights = weights * (points / outer)[:, self._axes].prod(axis=1)
            weights = weights * self._filling(points, outer)
        return points[weights > 0], weights[weights > 0]

    def _discretised(
        self, size: LogNormal | Schulz, index: int, outer: Array
    ) -> tuple[Array, Array]:
        """Replace a smooth distribution by many points weighted by volume, wherever it matters."""
        power = 0 if size.by_volume else self._axes.count(index)

        def at(x: Array) -> tuple[Array, Array]:
            points = np.tile(outer, (len(x), 1))
            points[:, index] = size.mean * np.exp(x)
            exponent = log_density(size, x) + power * x
            weights = np.exp(exponent - exponent.max())
            return points, weights if size.by_volume else weights * self._filling(points, outer)

        spread = size.std / size.mean
        reach = min(spread * (10 + 20 * spread), _REACH)
        x = np.linspace(-reach, reach, 801)
        points, weights = at(x)
        importance = _importance(points[:, self._axes], weights, self._fineness)
        least = self._fineness.negligible / 2
        below, above = np.cumsum(importance), np.cumsum(importance[::-1])[::-1]
        low, high = np.interp(least, below, x), np.interp(-least, -above, x)
        crossings = np.log(np.delete(outer, index) / size.mean)
        ends = np.unique(np.clip([low, *crossings, high], low, high))
        edges = np.unique([np.linspace(*pair, _PANELS + 1) for pair in itertools.pairwise(ends)])
        graded = crossings[:, None, None] + np.outer([-1, 1], 5.0 ** -np.arange(2, 6))
        edges = np.union1d(edges, graded.clip(low, high))
        half = np.diff(edges)[:, None] / 2
        points, weights = at((edges[:-1, None] + half * (1 + _PANEL[0])).ravel())
        return points, weights * (half * _PANEL[1]).ravel()


class _Margin:
    """The distribution of one size among weighted particles, with the others at their means."""

    def __init__(
        self, points: Array, weights: Array, index: int, axes: list[int], fineness: Fineness
    ) -> None:
        self._index, self._axes, self._fineness = index, axes, fineness
        self._others = points[0] + np.average(points - points[0], axis=0, weights=weights)
        self._values, value = np.unique(points[:, index], return_inverse=True)
        self._weights = np.bincount(value, weights).astype(float)
        tilt = _tilt(self._particles(self._values)[:, axes], fineness)
        # The rules are in the logarithm of the distance from where sizes cross, since a strong flow
        # aligns all but the roundest particles, and since the other side obeys another law.
        others = np.delete(self._others, index)
        self._low = others[others <= self._values[0]].max(initial=0) * (1 - _OVERLAP)
        self._high = others[others >= self._values[-1]].min(initial=np.inf) * (1 + _OVERLAP)
        x = np.log((self._values - self._low) / (1 - self._values / self._high))
        self._rules = GaussRules(x, self._weights * tilt)

    def _particles(self, values: Array) -> Array:
        """Make the rows of sizes in which this size has these values."""
        points = np.tile(self._others, (len(values), 1))
        points[:, self._index] = values
        return points

    def _untilted(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """Turn a Gauss rule in x back into rows of sizes, and take the tilt out of its weights."""
        points = self._particles((self._low + np.exp(x)) / (1 + np.exp(x) / self._high))
        return points, weights / _tilt(points[:, self._axes], self._fineness)

    def order(self, among: Array, scales: Array) -> int:
        """Find the least order whose Gauss rule is accurate enough, as a part of the whole."""

        def integral(points: Array, weights: Array) -> Array:
            return weights @ _responses(points[:, self._axes], among, self._fineness) / scales

        exact, order = integral(self._particles(self._values), self._weights), 1
        while order < min(len(self._values) // 2, _MOST_ORDER):
            errors = integral(*self._untilted(*self._rules.gauss(order))) - exact
            if abs(errors).max() <= self._fineness.accuracy:
                break
            order += 1
        return min(math.ceil(order * self._fineness.growth), _MOST_ORDER)

    def nodes(self, order: int) -> tuple[Array, Array]:
        """Return the nodes of the Gauss and anti-Gauss rules, with fine and coarse weights."""
        if len(self._values) <= max(2 * order + 1, _FEW_ROWS):
            return self._particles(self._values), np.outer(self._weights, [1, 1])
        points, weights = self._untilted(*self._rules.gauss(order))
        more_points, more = self._untilted(*self._rules.anti_gauss(order))
        both = np.vstack([np.outer(weights, [0.5, 1]), np.outer(more, [0.5, 0])])
        return np.vstack([points, more_points]), both


class GaussRules:
    """The Gauss rules of points `x` with positive `weights`, up to half as many nodes as points."""

    def __init__(self, x: Array, weights: Array) -> None:
        self._mass = weights.sum()
        self._centre = weights @ x / self._mass
        self._x = x - self._centre
        self._polynomials = np.sqrt(weights / self._mass)[None]
        self._diagonal = [0.0]
        self._beside: list[float] = []

    def _extend(self, count: int) -> None:
        """Extend the Jacobi matrix to `count` rows, by Lanczos's recurrence.

        Orthogonalising twice keeps it exact for very uneven weights.
        """
        while len(self._diagonal) < count:
            vector = self._x * self._polynomials[-1]
            for _ in range(2):
                vector -= (self._polynomials @ vector) @ self._polynomials
            self._beside.append(float(np.linalg.norm(vector)))
            vector /= self._beside[-1]
            self._diagonal.append(float(self._x @ vector**2))
            self._polynomials = np.vstack([self._polynomials, vector])

    def _rule(self, count: int, last_factor: float) -> tuple[Array, Array]:
        """Find nodes and weights from the Jacobi matrix, with its last coupling scaled."""
        self._extend(count)
        beside = np.array(self._beside[: count - 1])
        beside[-1:] *= last_factor
        nodes, vectors = np.linalg.eigh(np.diag(self._diagonal[:count]) + np.diag(beside, -1))
        return self._centre + nodes, self._mass * vectors[0] ** 2

    def gauss(self, order: int) -> tuple[Array, Array]:
        """Return the `order` nodes of the Gauss rule, and their weights."""
        return self._rule(order, 1)

    def anti_gauss(self, order: int) -> tuple[Array, Array]:
        """Return the nodes and weights of Laurie's anti-Gauss rule.

        It has a node between any two of Gauss's, and the opposite leading error.
        """
        return self._rule(order + 1, np.sqrt(2))


def _exponents(degrees: Sequence[float]) -> list[tuple[int, ...]]:
    """List the exponents of the monomials in the simplex with these degrees along its axes."""
    box = itertools.product(*(range(int(degree) + 1) for degree in degrees))
    return [powers for powers in box if sum(np.divide(powers, degrees)) <= 1 + 1e-9]


def _polynomials(points: Array, powers: Sequence[tuple[int, ...]]) -> Array:
    """Evaluate products of Chebyshev polynomials at points (count, dimension), one to a column.

    The polynomials are those of the box round the points.
    """
    low, width = points.min(axis=0), np.ptp(points, axis=0)
    scaled = 2 * (points - low) / np.where(width > 0, width, 1) - 1
    values = np.ones((len(points), len(powers)))
    for x, degrees in zip(scaled.T, np.transpose(powers), strict=True):
        values *= np.polynomial.chebyshev.chebvander(x, degrees.max())[:, degrees]
    return values


def _recombine(values: Array, weights: Array) -> Array:
    """Find new weights, mostly zero and none negative, with the same `weights @ values`.

    No more of them are positive than there are columns (Carathéodory's theorem). Each round
    gathers the points in twice that many groups, and empties half of the groups.
    """
    weights, columns = weights.copy(), values.shape[1]
    while len(alive := np.flatnonzero(weights)) > columns:
        groups = np.array_split(alive, min(len(alive), 2 * columns))
        masses = np.array([weights[group].sum() for group in groups])
        means = np.array([weights[group] @ values[group] for group in groups]) / masses[:, None]
        for group, factor in zip(groups, _thinned(means, masses) / masses, strict=True):
            weights[group] *= factor
    return weights


def _thinned(values: Array, weights: Array) -> Array:
    """Move the weights along each direction that changes no sum, until one of them vanishes."""
    free = np.linalg.qr(values, mode="complete")[0].T[values.shape[1] :]
    while len(free):
        shares = np.divide(free[0], weights, out=np.zeros_like(weights), where=weights > 0)
        if shares.any():
            emptied = np.argmax(abs(shares))
            weights = np.maximum(weights - free[0] / shares[emptied], 0)
            weights[emptied] = 0
        else:
            emptied = np.argmax(abs(free[0]))
        # A reflection leaves one direction that would fill that point again, and it is dropped.
        normal = free[:, emptied].copy()
        normal[0] += np.copysign(np.linalg.norm(normal), normal[0])
        free = (free - np.outer(normal, 2 * (normal @ free) / (normal @ normal)))[1:]
        free[:, emptied] = 0
    return weights
