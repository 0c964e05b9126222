"""A curve of the solver in an eighth of the space of its moments, for thousands of paths."""

import math
from dataclasses import dataclass, field

import numpy as np

from hpcsim.model import Array
from hpcsim.model.moments import HYDRODYNAMIC, Moments, relative_deviations

# The square of anything smaller would lose its digits.
DECAYED = 1e-120


def tensor_sizes(moments: Array) -> Array:
    """The largest component of each tensor, (..., 4)."""
    components = np.moveaxis(abs(moments).reshape(*moments.shape[:-1], 4, 6), -1, 0)
    return np.ascontiguousarray(components).max(axis=0)  # numpy is slow along a short last axis


def peaks(curve: Array) -> Array:
    """Each moment of a curve (time, 24) where it is furthest from zero."""
    return curve[abs(curve).argmax(axis=0), np.arange(curve.shape[1])]


def with_sample_errors(
    moments: Moments, relative: float, lasting: float, peak: Array | None = None
) -> Moments:
    """Add the least errors of a sum over sizes: a share of each moment, and one of its peak.

    The second is for curves, as the slowest particles stay aligned when the others no longer are.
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
    """Reads as a `Curve`, but works out its `moments` each time that they are asked for.

    Attributes:
        values: (time, k). The moments are `values @ basis`.
        changes: The like change since the pass before, in single precision.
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
        """Beside the change, the deviations have two floors, as one number may rest by accident.

        One is in proportion to each number. The other also holds where that passes through zero.

        The passes may share an error as large as the tolerance of their steps, or as a cycle's
        distance from being settled. Those are measured against a tensor's largest component, and
        say nothing of how the error varies in time. So they are given as a bias, which holds for
        the small components too, and which does not cancel in the harmonics of a cycle.
        """
        least, least_of_peak, relative, lasting, *bias_shares = self.floors.tolist()
        mean, change, peak = (
            self.values[times] @ self.basis,
            self.changes[times] @ self.basis,
            self.peak,
        )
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
        return (
            moments
            if math.isnan(relative)
            else with_sample_errors(moments, relative, lasting, peak)
        )
