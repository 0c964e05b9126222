"""Weighted axes, from which users take averages of their own.

The nodes of a distribution give the reported moments only nearly: a series has ripples below zero,
which are cut off, and a histogram puts every sample at the centre of its cell. So the weights are
then changed by the least that makes them agree, as a survey's are calibrated to known totals.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import Flow
from hpcsim.model.grid import Distribution
from hpcsim.model.jeffery import observe
from hpcsim.model.moments import BROWNIAN, ISOTROPIC, Answer, Moments, Parts
from hpcsim.model.orientations import Histogram, Orientations
from hpcsim.model.study import Case

DEFAULT_DEGREE = 16
_ROUNDS = 3  # each makes up for the weights that the one before had to stop at zero
# A mean is moved by at most so many of its quantity's standard deviations. More would not mend
# the distribution, but replace it.
_LARGEST_SHIFT = 0.5
# A mismatch beyond this share of the tensor, and beyond three errors, is worth a warning.
_NOTICEABLE = 1e-3


class WeightedAxes(NamedTuple):
    """Orientations with their probabilities.

    Attributes:
        axes: (n, 3, 3), where `axes[n, i]` is the body axis nⁱ⁺¹ in the lab.
        weights: (n,). They are positive, and sum to 1.
    """

    axes: Array
    weights: Array


def _calibrated(weights: Array, values: Array, means: Array) -> Array:
    """Change the weights as little as possible, so that `values` (node, k) have these means."""
    for _ in range(_ROUNDS):
        centred = values - weights @ values
        variances, directions = np.linalg.eigh((centred.T * weights) @ centred)
        shifts = (means - weights @ values) @ directions
        # The traces, and whatever else is the same at all nodes, cannot be moved.
        is_free = (variances > 1e-12) & (shifts**2 < _LARGEST_SHIFT**2 * variances)
        slopes = directions[:, is_free] @ (shifts[is_free] / variances[is_free])
        weights = weights * np.maximum(1 + centred @ slopes, 0)
        weights /= weights.sum()
    return weights


@dataclass(frozen=True, eq=False)
class Averager:
    """A case's distribution, with the means that its weighted axes must reproduce.

    The `means` and `errors` are of the quantities of `jeffery.AVERAGED`. Only the last `matched`
    of them are held to, since a sum over several particles has no one stresslet.
    """

    orientations: Orientations
    body: Body
    flow: Flow
    means: Array
    errors: Array
    matched: int

    def weighted_axes(self, degree: int) -> WeightedAxes:
        axes, weights, _ = self.orientations.nodes(degree)
        axes, weights = axes[weights > 0], weights[weights > 0]
        sizes = np.repeat([abs(self.means[:6]).max() or 1.0, 1, 1], 6)
        values, means, errors = (
            (each / sizes)[..., -self.matched :]
            for each in (observe(self.body, self.flow, axes), self.means, self.errors)
        )
        weights = _calibrated(weights / weights.sum(), values, means)
        mismatch = abs(weights @ values - means)
        if (mismatch > np.fmax(_NOTICEABLE, 3 * errors)).any():
            warnings.warn(
                f"These axes give the reported moments only to {mismatch.max():.1g}, since the "
                "distribution is narrower than its cells. Give more cells under 'distribution'.",
                stacklevel=3,
            )
        return WeightedAxes(axes[weights > 0], weights[weights > 0])


def _last_moments(answer: Answer) -> Moments:
    """Return the moments that go with an answer's distribution."""
    return answer.steady or answer.curves["transient"].last()


def averager(case: Case, parts: Parts, cells: Distribution | None) -> Averager | None:
    """Gather what a case's weighted axes need, or return None if it has no distribution.

    `cells` is its density on the grid. That serves a sum over several particles, and a file from
    before the solver kept its harmonics.
    """
    own = parts[0][1].orientations if len(parts) == 1 else None
    if own is None and cells is not None:
        own = Histogram(cells)
    if own is None:
        return None
    time = 0.0
    if case.protocol is not None:
        time = case.protocol.end
        if any(each.curves["transient"].time[-1:].sum() < time * (1 - 1e-9) for _, each in parts):
            return None  # too few walkers have reached the end
    first, *others = (component.weight * _last_moments(answer) for component, answer in parts)
    moments = sum(others, first)
    means = np.delete(moments.mean, BROWNIAN)
    if not np.isfinite(means).all():
        return None
    means[6:] += np.tile(ISOTROPIC, 2)
    errors = np.delete(np.linalg.norm(moments.deviations, axis=0), BROWNIAN)
    body = parts[0][0].case.body
    return Averager(own, body, case.flow_at(time), means, errors, 12 if others else 18)
