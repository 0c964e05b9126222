"""What a method answers: averages over the orientations, and their errors.

The averages are the two parts of the particle stress, Σ = ⟨S⟩ + Sᴮ, and the alignment of the
short and the long axis. `Moments` holds them, a `Curve` holds them against time, and an `Answer`
is all that was found for one particle. `observables` derives every reported field from these.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.orientations import Orientations
from hpcsim.model.study import Component

# An array of moments has four symmetric tensors on its last axis, each as xx, yy, zz, yz, zx, xy:
# the hydrodynamic and the Brownian stress, and ⟨n¹n¹⟩ and ⟨n³n³⟩ less their isotropic part, I/3.
# Near isotropy that part would swamp the digits that matter.
HYDRODYNAMIC, BROWNIAN, SHORT_AXIS, LONG_AXIS = (slice(6 * n, 6 * n + 6) for n in range(4))
MOMENT_COUNT = 24
ISOTROPIC = np.array([1, 1, 1, 0, 0, 0]) / 3
# The square of anything smaller would lose its digits.
DECAYED = 1e-120


def relative_deviations(mean: Array, share: float) -> Array:
    """Make two deviations that leave every moment uncertain by that share of itself.

    One scales the normal components and the other the shear components. A single common factor
    would leave the angles without an error.
    """
    is_normal = np.arange(mean.shape[-1]) % 6 < 3
    return share * np.array([mean * is_normal, mean * ~is_normal])


@dataclass(frozen=True, eq=False)
class Moments:
    """Averages over the orientations, with what is needed to find the error of any field.

    The `mean` is (..., 24), and the `deviations` (count, ..., 24) are ways in which it may be off.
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
        """Make moments that have no error."""
        return cls(mean, np.zeros((0, *mean.shape)))

    @classmethod
    def unknown(cls, *shape: int) -> "Moments":
        """Make moments (*shape, 24) that are all NaN, as are their errors."""
        mean = np.full((*shape, MOMENT_COUNT), np.nan)
        return cls(mean, mean[None])

    @classmethod
    def stacked(cls, several: Sequence["Moments"]) -> "Moments":
        """Stack moments that have equally many deviations, on a new axis before the last."""
        mean = np.stack([each.mean for each in several], axis=-2)
        deviations = np.stack([each.deviations for each in several], axis=-2)
        if all(each.bias is None for each in several):
            return cls(mean, deviations)
        return cls(mean, deviations, np.stack([each._bias_or_zero for each in several], axis=-2))

    @property
    def _bias_or_zero(self) -> Array:
        return np.zeros_like(self.mean) if self.bias is None else self.bias

    def __add__(self, other: "Moments") -> "Moments":
        """Add two sets of moments, and their deviations one by one.

        Group k of the walkers of a sum is group k of each term, and likewise for the solver's
        degrees.
        """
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
    """The moments (time, 24) against time, which is in units of the inverse rate."""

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
    # In the steady state or at the end of a protocol, if `Study.keeps_orientations`.
    orientations: Orientations | None = None
    # The time averages (realization, 24) of the walkers that keep their own.
    by_realization: Array | None = None


# A case's answer: one entry for each of its components.
Parts = list[tuple[Component, Answer]]


def tensor_sizes(moments: Array) -> Array:
    """Return the size of the largest component of each of the four tensors, as (..., 4)."""
    components = np.moveaxis(abs(moments).reshape(*moments.shape[:-1], 4, 6), -1, 0)
    return np.ascontiguousarray(components).max(axis=0)  # numpy is slow along a short last axis


def peaks(curve: Array) -> Array:
    """Return each moment of a curve (time, 24) at the time when it is furthest from zero."""
    return curve[abs(curve).argmax(axis=0), np.arange(curve.shape[1])]


def with_sample_errors(
    moments: Moments, relative: float, lasting: float, peak: Array | None = None
) -> Moments:
    """Add to a sample's moments the least errors that a sum over its sizes has.

    Each moment is uncertain by the share `relative` of itself. A curve is also uncertain by the
    share `lasting` of its peak, as the slowest particles stay aligned when the others no longer
    are.
    """
    mean = moments.mean
    floors = [*relative_deviations(mean, relative)]
    if mean.ndim > 1:
        kept = lasting * (peaks(mean) if peak is None else peak)
        kept[HYDRODYNAMIC] = 0
        floors.append(np.broadcast_to(kept, mean.shape))
    return Moments(mean, np.concatenate([floors, moments.deviations]), moments.bias)


@dataclass(frozen=True, eq=False)
class PackedCurve:
    """A curve of the solver, stored in about an eighth of the space, for thousands of paths.

    It reads as a `Curve`, but works out its `moments` each time that they are asked for.

    Attributes:
        values: (time, k). The moments are `values @ basis`.
        changes: The change of `values` since the solver's previous pass, in single precision.
        floors: Three pairs. The least error of a moment, as a share of itself and of its peak; the
            two arguments of `with_sample_errors`, which are NaN outside a sample; and the bias, as
            a share of its tensor's size and of that size's peak. Format 3 lacks the last pair.
        peak: The `peaks` of the moments, kept so that `last` need not go through all times.
    """

    time: Array
    values: Array
    changes: Array
    basis: Array
    floors: Array
    peak: Array = field(init=False)

    realizations = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "changes", np.asarray(self.changes, np.float32))
        object.__setattr__(self, "peak", peaks(self.mean))

    @property
    def mean(self) -> Array:
        return self.values @ self.basis

    @property
    def nbytes(self) -> int:
        return self.time.nbytes + self.values.nbytes + self.changes.nbytes + self.basis.nbytes

    @property
    def moments(self) -> Moments:
        return self._moments_at(slice(None))

    def last(self) -> Moments:
        return self._moments_at(slice(-1, None))[0]

    def _moments_at(self, times: slice) -> Moments:
        """Unpack the moments at these times, with their deviations and bias.

        The first deviation is the change since the previous pass. As one number may stay the same
        by accident, two floors follow. One is in proportion to each number, and the other also
        holds where that passes through zero.

        The passes may share an error as large as the tolerance of their steps, or as a cycle's
        distance from being settled. Those are measured against a tensor's largest component, and
        say nothing of how the error varies in time. So they are given as a bias, which holds for
        the small components too, and which does not cancel in the harmonics of a cycle.
        """
        least, least_of_peak, relative, lasting, *bias_shares = self.floors.tolist()
        mean = self.values[times] @ self.basis
        change = self.changes[times] @ self.basis
        peak = self.peak
        sizes = tensor_sizes(mean) + 1e-300
        share = np.maximum(np.minimum(tensor_sizes(change) / sizes, 1), least)
        peak_sizes = tensor_sizes(peak) + 1e-300
        of_peak = np.maximum(share * sizes / peak_sizes, least_of_peak)
        found = np.array([mean, change, share.repeat(6, -1) * mean, of_peak.repeat(6, -1) * peak])
        found[abs(found) < DECAYED] = 0
        bias = None
        if bias_shares:
            bias = np.maximum(bias_shares[0] * sizes, bias_shares[1] * peak_sizes).repeat(6, -1)
            # A component that never leaves zero is held there by symmetry.
            bias[(bias < DECAYED) | (peak == 0)] = 0
        moments = Moments(found[0], found[1:], bias)
        if math.isnan(relative):
            return moments
        return with_sample_errors(moments, relative, lasting, peak)
