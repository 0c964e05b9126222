"""The particles that stand for a sample, against exact moments and direct sums."""

import math

import numpy as np
import pytest

from hpcsim.model.quadrature import Fineness, components_of, rule_for
from hpcsim.model.sample import LogNormal, Measured, Population, Sample, Schulz
from hpcsim.model.study import Case, Component

FINE = Fineness(accuracy=3e-4, negligible=1e-8)


def rods(length, diameter=1e-9):
    return Sample((Population((length, diameter), (0, 1, 1)),))


def moment(size, power):
    """⟨sizeᵖ⟩, by number."""
    variance = (size.std / size.mean) ** 2
    if isinstance(size, LogNormal):
        return size.mean**power * (1 + variance) ** (power * (power - 1) / 2)
    return (
        (size.mean * variance) ** power
        * math.gamma(1 / variance + power)
        / math.gamma(1 / variance)
    )


def mean(rule, function):
    return rule.weights @ function(*(2 * rule.semi_axes.T))


@pytest.mark.parametrize("family", [LogNormal, Schulz])
@pytest.mark.parametrize("spread", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("by_volume", [False, True])
def test_the_long_tail_keeps_its_weight(family, spread, by_volume):
    length = family(1e-3, spread * 1e-3, by_volume)
    rule, extra = rule_for(rods(length), FINE), 0 if by_volume else 1
    for power in 1, 2, 5:
        exact = moment(length, power + extra) / moment(length, extra)
        assert mean(rule, lambda a, b, c, p=power: c**p) == pytest.approx(exact, rel=1e-5)


def test_three_sizes_vary_independently():
    sizes = Schulz(2e-9, 4e-10), LogNormal(4e-8, 8e-9), LogNormal(2e-6, 6e-7)
    rule = rule_for(Sample((Population(sizes, (0, 1, 2)),)), Fineness(1e-2, 1e-5))
    exact = math.prod(
        moment(s, 1 + p) / moment(s, 1) for s, p in zip(sizes, (-1, -1, 2), strict=True)
    )
    assert len(rule.weights) < 200
    assert mean(rule, lambda a, b, c: c * c / (a * b)) == pytest.approx(exact, rel=1e-4)


def test_two_distributions_that_cross():
    """By volume, ln(length/diameter) is normal, and the mean of its size is known."""
    length, diameter = LogNormal(30e-9, 9e-9), LogNormal(25e-9, 5e-9)
    first, second = math.log1p(0.3**2), math.log1p(0.2**2)
    centre, width = math.log(30 / 25) + first / 2 - 1.5 * second, math.sqrt(2 * (first + second))
    exact = width / math.sqrt(math.pi) * math.exp(-((centre / width) ** 2))
    exact += centre * math.erf(centre / width)
    rule = rule_for(rods(length, diameter), Fineness(3e-3, 1e-6))
    assert mean(rule, lambda a, b, c: np.log(c / a)) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("thickness", "most"), [(8e-9, 120), pytest.param(3e-7, 600, marks=pytest.mark.validation)]
)
def test_columns_of_one_table_stay_paired(thickness, most):
    rng = np.random.default_rng(1)
    lengths = 4e-7 * rng.lognormal(0, 0.4, 3000)
    diameters = thickness * rng.lognormal(0, 0.15, 3000) * (lengths / 4e-7) ** 0.5
    heights = rng.integers(0, 4, 3000)
    columns = (Measured(tuple(each), tuple(heights), "table") for each in (lengths, diameters))
    rule = rule_for(rods(*columns), Fineness(3e-3, 1e-6))

    def response(short, middle, long):
        return long**2 / (short * middle) / (1 + (long / 5e-7) ** 6) ** 0.2

    axes = np.sort([lengths, diameters, diameters], axis=0)
    exact = np.average(response(*axes), weights=heights * axes.prod(axis=0))
    assert len(rule.weights) < most and (rule.weights > 0).all()
    assert mean(rule, response) == pytest.approx(exact, rel=1e-4)


def test_a_short_table_is_kept_as_it_is():
    rule = rule_for(rods(Measured((1e-7, 2e-7, 2e-7, 4e-7, 9e-7), (4, 1, 1, 1, 0))), FINE)
    assert 2 * rule.semi_axes[:, 2] == pytest.approx([1e-7, 2e-7, 4e-7])
    assert rule.weights == pytest.approx(np.full(3, 1 / 3))
    assert rule.coarse_weights == pytest.approx(rule.weights)


def test_the_walkers_rule_is_short_and_shows_its_error():
    plain = Case(80, 1, 0.1)
    assert components_of(plain) == [Component(plain)]
    sample = rods(LogNormal(480e-9, 240e-9), 6e-9)
    components = components_of(Case(80, 1, 0.1, sample=sample))
    weights = np.array([(each.weight, each.coarse_weight) for each in components]).T
    assert len(components) < 12 and weights.sum(axis=1) == pytest.approx([1, 1])
    for each in components:
        assert each.case.peclet / each.case.lam == pytest.approx(0.1 / 80)

    def viscosity(length):
        """At rates that make the thinning set in at many lengths."""
        return length[:, None] ** 2 / (1 + np.outer(length, np.geomspace(2e5, 2e7, 30)) ** 6) ** 0.2

    fine, coarse = weights @ viscosity(np.array([2 * each.semi_axes[2] for each in components]))
    exact = mean(rule_for(sample, FINE), lambda a, b, c: viscosity(c))
    wrong, shown = abs(fine / exact - 1), abs(fine - coarse) / exact
    assert wrong.max() < min(1e-3, shown.max()) and shown.max() < 3e-3
