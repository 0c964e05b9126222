"""What a method answers. Every reported field is derived from this, in `observables`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.study import Component

if TYPE_CHECKING:
    from hpcsim.model.packed_curve import PackedCurve

# An array of moments has four symmetric tensors on its last axis, each as xx, yy, zz, yz, zx, xy:
# the hydrodynamic and the Brownian stress, and ⟨n¹n¹⟩ and ⟨n³n³⟩ less their isotropic part, I/3.
# Near isotropy that part would swamp the digits that matter.
HYDRODYNAMIC, BROWNIAN, SHORT_AXIS, LONG_AXIS = (slice(6 * n, 6 * n + 6) for n in range(4))
MOMENT_COUNT = 24
ISOTROPIC = np.array([1, 1, 1, 0, 0, 0]) / 3


def relative_deviations(mean: Array, share: float) -> Array:
    """Two that make every moment uncertain by that share of itself, and so the angles too."""
    is_normal = np.arange(mean.shape[-1]) % 6 < 3
    return share * np.array([mean * is_normal, mean * ~is_normal])


@dataclass(frozen=True, eq=False)
class Moments:
    """Means (..., 24), and ways in which they may be off (count, ..., 24).

    The error of anything linear in the moments is the root sum of its squares over the
    `deviations`. Those of the walkers are the scaled departures of independent groups from the
    mean, and give a standard error. Those of the solver are its changes over the last degrees, and
    its floors. With no deviations the moments are exact; with NaN their error is unknown.

    The `bias` (..., 24) bounds the error that the time steps cause in each mean, be they those of
    the walkers or of the solver. The deviations cannot show it, so a field's error is never
    reported as less than what it implies.
    """

    mean: Array
    deviations: Array
    bias: Array | None = None

    @classmethod
    def exact(cls, mean: Array) -> "Moments":
        return cls(mean, np.zeros((0, *mean.shape)))

    @classmethod
    def unknown(cls, *shape: int) -> "Moments":
        mean = np.full((*shape, MOMENT_COUNT), np.nan)
        return cls(mean, mean[None])

    @classmethod
    def stacked(cls, several: Sequence["Moments"]) -> "Moments":
        """Moments with equally many deviations, side by side on a new axis before the last."""
        mean = np.stack([each.mean for each in several], axis=-2)
        deviations = np.stack([each.deviations for each in several], axis=-2)
        if all(each.bias is None for each in several):
            return cls(mean, deviations)
        return cls(mean, deviations, np.stack([each._bias_or_zero for each in several], axis=-2))

    @property
    def _bias_or_zero(self) -> Array:
        return np.zeros_like(self.mean) if self.bias is None else self.bias

    def __add__(self, other: "Moments") -> "Moments":
        """Group k of a sum is group k of each term, and likewise for the solver's degrees."""
        fewer, more = sorted((self.deviations, other.deviations), key=len)
        deviations = more.copy()
        deviations[: len(fewer)] += fewer
        if self.bias is None and other.bias is None:
            return Moments(self.mean + other.mean, deviations)
        return Moments(self.mean + other.mean, deviations, self._bias_or_zero + other._bias_or_zero)

    def __rmul__(self, weight: float) -> "Moments":
        bias = None if self.bias is None else abs(weight) * self.bias
        return Moments(weight * self.mean, weight * self.deviations, bias)

    def __getitem__(self, times: int | slice) -> "Moments":
        bias = None if self.bias is None else self.bias[times]
        return Moments(self.mean[times], self.deviations[:, times], bias)


@dataclass(frozen=True, eq=False)
class Curve:
    """Moments (time, 24) at times in units of the inverse rate."""

    time: Array
    moments: Moments
    # The walkers behind each time, where that may differ from those behind the time averages.
    realizations: Array | None = None

    @property
    def mean(self) -> Array:
        return self.moments.mean

    @property
    def nbytes(self) -> int:
        return self.moments.mean.nbytes + self.moments.deviations.nbytes

    def last(self) -> Moments:
        return self.moments[-1]


@dataclass(frozen=True, eq=False)
class Answer:
    """What one method found for one particle."""

    method: str  # "walkers" or "solver"
    # The steady state or the time average. None with a protocol, whose curve says it all.
    steady: Moments | None
    # "startup"; "transient", at the protocol's output times, or as far as an unfinished run has
    # come; and the walkers' "blocks" and "running".
    curves: Mapping[str, "Curve | PackedCurve"] = field(default_factory=dict)
    # The walkers' realizations, dt, duration and burn_in. The solver's degree, converged and, with
    # a grid, distribution_converged.
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[Caveat, ...] = ()
    density: Array | None = None  # normalised, on the cells of `Study.grid`
    trajectories: Mapping[str, Array] | None = None  # "time", and "axes"[realization, time, i]
    # Errors by field name that an earlier format recorded. They take the place of derived ones.
    stated_errors: Mapping[str, Array] = field(default_factory=dict)


# A case's answer: one entry for each of its components.
Parts = list[tuple[Component, Answer]]
