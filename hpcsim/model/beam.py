"""The mean along a beam, and the layers that stand for a slit or for the depth of a mesh.

A beam crosses layers of fluid in different states. Particles do not interact, so what it sees is
a weighted sum of the layers' answers, as a sample is of its particles'. `along_beam` joins them
into one list of parts, which everything that sums a sample then sums too. A mesh has too
many beams to keep their layers, so `summed` takes the same sum at once.

In a long slit the rate is f γ̇, where γ̇ is the wall's, and f runs from −1 to 1 across the gap.
Each layer is in its steady state. The halves are mirror images, so only f > 0 is solved for, and
`mirrored` adds the rest. The rule is the mean of a Gauss rule and its anti-Gauss rule, with the
Gauss rule as the coarse one. The wall is one more layer, which gives the stress.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.moments import BROWNIAN, Parts
from hpcsim.model.quadrature import GaussRules, components_of
from hpcsim.model.study import Case, Component, Layer

# The moments before this place are stresses. The rest, and all that follows them, are seen.
STRESSES = slice(BROWNIAN.stop)

_ONSET = 6.0  # the γ̇/D at which the flow begins to align particles
_RARE = 0.01  # a smaller share of a sample's volume does not set the rule
_MOST_ORDER = 40
_POINTS = np.polynomial.legendre.leggauss(4 * _MOST_ORDER)
# The share of the coarse rule's error that is counted against the full rule. A test holds the
# errors that follow from it to the true ones.
_DISCOUNT = 0.03
# The same for a mesh, where each sum is far better than the one with half as many layers.
_CHORD_DISCOUNT = 0.25
_OF_WALKERS = 3e-4  # the relative error of their sum, which is not refined


def along_beam(layers: Iterable[tuple[Layer, Parts]]) -> Parts:
    """Join the answers for a beam's layers into the parts of their mean."""
    return [
        (component.in_layer(replace(layer, number=number)), answer)
        for number, (layer, parts) in enumerate(layers)
        for component, answer in parts
    ]


def by_layer(parts: Parts) -> Iterator[tuple[Layer, Parts]]:
    """Undo `along_beam`. Parts that have no layers are the one layer of their beam."""
    for layer, own in itertools.groupby(parts, lambda part: part[0].layer):
        yield layer or Layer(), [(component.in_layer(None), answer) for component, answer in own]


def weights_by_moment(
    layer: Layer | None, count: int, shares: tuple[float, float] = (1.0, 1.0)
) -> Array:
    """Return a layer's weight in each of so many moments, as an array that fits (2, count).

    The first row is for the full sum, and the second for the coarse one. `shares` are those that
    a particle has within the layer.
    """
    within = np.array(shares)[:, None]
    if layer is None:
        return within
    weights = np.repeat([[layer.weight], [layer.coarse_weight]], count, axis=1)
    if layer.stress_weight is not None:
        weights[:, STRESSES] = layer.stress_weight
    return weights * within


def summed(layers: Sequence[Layer], moments: Array) -> tuple[Array, Array]:
    """Sum the layers' moments (layer, ..., moment). Return the mean and its quadrature's error."""
    weights = np.array([weights_by_moment(layer, moments.shape[-1]) for layer in layers])
    weights = np.broadcast_to(weights, (len(layers), 2, moments.shape[-1]))
    full, coarse = np.einsum("lsm,l...m->s...m", weights, moments)
    return full, full - coarse


def mirrored(moments: Array) -> Array:
    """Turn means over half of a slit into means over the whole. The stresses are left alone.

    The mirror y → −y changes the sign of the components yz and xy, which therefore cancel.
    """
    is_odd = np.isin(np.arange(moments.shape[-1]) % 6, (3, 5))
    is_odd[STRESSES] = False
    return np.where(is_odd, 0 * moments + 0.0, moments)


def layers_of(case: Case, tolerance: float) -> list[tuple[Layer, Case]]:
    """List a slit's layers, from the wall inwards, each with the case of its uniform flow.

    Their sum has a relative error of about `tolerance`.
    """
    uniform = replace(case, cell=None)
    return [
        (layer, replace(uniform, peclet=share * case.peclet))
        for layer, share in slit_rule(case.peclet * slowness(case), tolerance)
    ]


def components_across(case: Case) -> list[Component]:
    """List the particles that the walkers follow: those of `components_of`, in every layer."""
    if case.cell is None:
        return components_of(case)
    return [
        each.in_layer(replace(layer, number=number))
        for number, (layer, own) in enumerate(layers_of(case, _OF_WALKERS))
        for each in components_of(own)
    ]


def slowness(case: Case) -> float:
    """Return γ̇/D for each unit of the case's Pe, for the slowest particles that are not rare."""
    particles = components_of(replace(case, peclet=1.0))
    values = np.array([each.case.peclet * each.case.body.resistance[1] for each in particles])
    falling = np.argsort(-values)
    shares = np.cumsum([particles[index].weight for index in falling])
    return float(values[falling[np.argmax(shares >= _RARE)]])


def slit_rule(strength: float, tolerance: float) -> tuple[tuple[Layer, float], ...]:
    """Choose the layers for γ̇/D = `strength` at the wall, each with its share of that rate."""
    if strength == 0:
        return ((Layer(), 1.0),)
    # Rounding up lets like cases share a rule, and a fit keep it from step to step.
    doublings = math.ceil(math.log2(max(strength / _ONSET, 0.25)))
    return _rule(2.0**doublings, tolerance / _DISCOUNT)


def _responses(rates: Array, highest: float) -> Array:
    """Mimic how alignment grows with the rate, as an array (rate, response).

    One kind of response saturates and the other creeps on. Each is taken for the slowest particle,
    whose γ̇/D at the wall is `highest` times that of the onset, and for quicker ones.
    """
    squares = np.outer(rates, np.geomspace(min(highest, 0.25), highest, 12)) ** 2
    return np.hstack([squares / (1 + squares), 1 - (1 + squares) ** (-1 / 6)])


@lru_cache(maxsize=256)
def _rule(highest: float, accuracy: float) -> tuple[tuple[Layer, float], ...]:
    """Make the least rule whose coarse sum of the `_responses` has that relative accuracy.

    Its variable is asinh(highest × f), since a strong flow aligns all but the middle of the gap.
    """
    x = math.asinh(highest) * (1 + _POINTS[0]) / 2
    weights = _POINTS[1] * np.cosh(x)
    weights /= weights.sum()
    exact, rules = weights @ _responses(np.sinh(x) / highest, highest), GaussRules(x, weights)
    for order in range(2, _MOST_ORDER + 1):
        nodes, own = rules.gauss(order)
        if abs(own @ _responses(np.sinh(nodes) / highest, highest) / exact - 1).max() <= accuracy:
            break
    layers = []
    for (nodes, own), sign in ((rules.gauss(order), 1), (rules.anti_gauss(order), -1)):
        for rate, weight in zip((np.sinh(nodes) / highest).tolist(), own.tolist(), strict=True):
            layers.append((Layer(weight / 2, weight / 2 * (1 + sign * _DISCOUNT), 0.0), rate))
    return ((Layer(0.0, 0.0, 1.0), 1.0), *sorted(layers, key=lambda pair: -pair[1]))


@lru_cache
def chord_rule(parts: int) -> tuple[tuple[Layer, ...], Array]:
    """Return `parts` − 1 layers for a stretch of fluid, and their places between 0 and 1.

    The coarse sum has every second layer, so a rule with twice the parts reuses them all.
    """
    places, weights = _fejer_rule(parts)
    halved = np.zeros(parts - 1)
    halved[1::2] = _fejer_rule(parts // 2)[1]
    coarse = weights + _CHORD_DISCOUNT * (halved - weights)
    return tuple(map(Layer, weights.tolist(), coarse.tolist())), places


def _fejer_rule(parts: int) -> tuple[Array, Array]:
    """Return the `parts` − 1 points between 0 and 1 of Fejér's second rule, and their weights.

    The points crowd towards the walls, where the alignment changes fastest, and avoid them.
    """
    angles = np.arange(1, parts) * (np.pi / parts)
    odd = np.arange(1, parts, 2)
    weights = 2 / parts * np.sin(angles) * (np.sin(np.outer(angles, odd)) / odd).sum(axis=1)
    return (1 - np.cos(angles)) / 2, weights
