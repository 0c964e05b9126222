"""Flows that change in time: a `History` from a start to an end, or an `Oscillation`.

Gradients are in units of the rate γ̇, and times in units of 1/γ̇.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.model import Array
from hpcsim.model.flow import Flow

_DEFAULT_OUTPUTS = 200
_POINTS_PER_CYCLE = (128, 16384)  # the least and the most


class Protocol(ABC):
    """A traceless gradient as a function of time, from 0 to `end`."""

    is_periodic: ClassVar[bool]  # if so, it is reported for one settled cycle
    viscosity_definition: ClassVar[str]
    origin: float = 0.0  # the first time on the user's own clock
    positions: Array | None = None  # (knots, 3), if the flow is that along a path through space
    position_unit: str | None = None  # as the table has it

    @property
    @abstractmethod
    def end(self) -> float:
        """The last time, which for an oscillation is the period."""

    @property
    @abstractmethod
    def extremes(self) -> Array:
        """The gradients (count, 3, 3) that bound the flow at all times."""

    @abstractmethod
    def gradient(self, time: ArrayLike) -> Array:
        """Return the gradients (..., 3, 3) at these times; at a jump, the one just before it."""

    @abstractmethod
    def smooth_spans(self, times: Array) -> tuple[Array, Array, Array]:
        """Cut the time into spans in which the gradient is smooth.

        Returns their edges, which are `times` with every kink and jump added, and the first and
        the last gradient of each span.
        """

    @abstractmethod
    def series(self, end: Array, length: Array, degree: int) -> tuple[Array, Array, Array]:
        """Expand the gradient in each smooth span as A + B Σ c[n] tⁿ, and return A, B and c.

        A span is given by its `end` and its `length`, and t is measured from its middle. A and B
        are (span, 3, 3), and c is (span, degree + 1).
        """

    @abstractmethod
    def output_times(self, every: float | None) -> Array:
        """Return the times at which curves are reported, with both ends."""

    def position(self, time: ArrayLike) -> Array | None:
        """Return the positions (..., 3) in `position_unit`, or None if the protocol has none."""
        return None

    def after(self, flow: Flow) -> "Protocol":
        """Return the protocol for particles that start from the steady state of `flow`."""
        return self

    def without_positions(self) -> "Protocol":
        """Return the protocol without positions and origin, which change no computed number."""
        return self


@dataclass(frozen=True, eq=False)
class History(Protocol):
    """A traceless gradient that is linear between knots. A time that repeats is a jump.

    Steps and tables are both of this kind. `times` start at 0 and never fall, and
    `gradients[n, i, j]` is ∂u_i/∂r_j. `origin` is the first time on the user's own clock.
    `outputs`, rising and within the history, take the place of evenly spaced output times; for
    results at a table's rows they are its `times`. `positions[n]` is x, y and z at each knot.
    """

    times: Array
    gradients: Array
    origin: float = 0.0
    outputs: Array | None = None
    positions: Array | None = None
    position_unit: str | None = None

    is_periodic = False
    viscosity_definition = (
        "eta_total = Σ:E / (2 E:E) with the E of that instant, and eta its hydrodynamic part"
    )

    @cached_property
    def digest(self) -> str:
        """A hash of every field, by which cases find the equal histories that they can share."""
        digest = hashlib.sha256(repr((float(self.origin) + 0.0, self.position_unit)).encode())
        for array in (self.times, self.gradients, self.outputs, self.positions):
            digest.update(b"none" if array is None else np.ascontiguousarray(array, float).data)
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, History) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @property
    def extremes(self) -> Array:
        return self.gradients

    def after(self, flow: Flow) -> "History":
        """Put a jump from `flow` at time 0, unless the history begins with that flow."""
        if (self.gradients[0] == flow.gradient).all():
            return self
        first_twice = np.append(0, np.arange(len(self.times)))
        return replace(
            self,
            times=self.times[first_twice],
            gradients=np.concatenate([flow.gradient[None], self.gradients]),
            positions=None if self.positions is None else self.positions[first_twice],
        )

    def without_positions(self) -> "History":
        return replace(self, origin=0.0, positions=None, position_unit=None)

    def gradient(self, time: ArrayLike) -> Array:
        after, share = self._interval(time)
        first = self.gradients[after - 1]
        return first + share[..., None, None] * (self.gradients[after] - first)

    def position(self, time: ArrayLike) -> Array | None:
        """Interpolate the positions linearly, keeping exactly the table's numbers on the knots."""
        if self.positions is None:
            return None
        after, share = self._interval(time)
        first, last = self.positions[after - 1], self.positions[after]
        return np.where(share[..., None] == 1, last, first + share[..., None] * (last - first))

    def _interval(self, time: ArrayLike) -> tuple[np.ndarray, Array]:
        """Find the knot that ends each time's interval, and the share of that which has passed."""
        after = np.clip(np.searchsorted(self.times, time), 1, len(self.times) - 1)
        begin, end = self.times[after - 1], self.times[after]
        length = np.where(end > begin, end - begin, 1)  # a jump has none
        return after, np.clip(np.subtract(time, begin) / length, 0, 1)

    def smooth_spans(self, times: Array) -> tuple[Array, Array, Array]:
        edges = np.union1d(times, self.times)
        last, middle = self.gradient(edges[1:]), self.gradient((edges[1:] + edges[:-1]) / 2)
        return edges, 2 * middle - last, last

    def series(self, end: Array, length: Array, degree: int) -> tuple[Array, Array, Array]:
        middle = self.gradient(end - length / 2)
        coefficients = np.zeros((len(length), degree + 1))
        coefficients[:, 1:2] = 1 / (length / 2)[:, None]
        return middle, self.gradient(end) - middle, coefficients

    def output_times(self, every: float | None) -> Array:
        """Return 0, the multiples of `every` or else the `outputs`, and the end.

        A time within rounding of a knot is put exactly on it.
        """
        every = every or self.end / _DEFAULT_OUTPUTS
        if self.outputs is None:
            inner = every * np.arange(1, math.ceil(self.end / every * (1 - 1e-9)))
        else:
            inner = np.clip(self.outputs, 0, self.end)
        times = np.concatenate([[0], inner, [self.end]])
        slack = 1e-9 * np.minimum(times, every) + 4 * np.spacing(times)
        nearest = self.times[np.searchsorted(self.times, times - slack)]
        return np.unique(np.where(nearest - times <= slack, nearest, times))


@dataclass(frozen=True)
class Oscillation(Protocol):
    """An oscillating flow, with the gradient `strain` × cos t × `flow`.

    The unit of rate is the angular frequency. A strain of 0 stands for the linear limit.
    """

    flow: Flow
    strain: float

    is_periodic = True
    viscosity_definition = (
        "eta_prime and eta_double_prime are the parts of the total intrinsic viscosity in "
        "phase with the rate and with the strain"
    )

    @property
    def extremes(self) -> Array:
        return self.gradient([0.0])

    @property
    def end(self) -> float:
        return math.tau

    @property
    def amplitude(self) -> float:
        """The strain, or 1 in the linear limit, where gradient and stress are per unit strain."""
        return self.strain or 1.0

    def gradient(self, time: ArrayLike) -> Array:
        """Return the gradients (..., 3, 3), which are exactly zero where the flow turns round."""
        wave = np.cos(time)
        wave = np.where(abs(wave) < 1e-12, 0.0, wave)
        return self.amplitude * wave[..., None, None] * self.flow.gradient

    def smooth_spans(self, times: Array) -> tuple[Array, Array, Array]:
        return times, self.gradient(times[:-1]), self.gradient(times[1:])

    def series(self, end: Array, length: Array, degree: int) -> tuple[Array, Array, Array]:
        """Expand the cosine in its Taylor series.

        At degree 5 it is good to 3·10⁻¹³ between output times.
        """
        powers, cos, sin = np.arange(degree + 1), np.cos(end - length / 2), np.sin(end - length / 2)
        derivatives = np.column_stack([cos, -sin, -cos, sin])[:, powers % 4]
        peak = np.tile(self.gradient(0.0), (len(end), 1, 1))
        return np.zeros_like(peak), peak, derivatives / np.cumprod(np.maximum(powers, 1))

    def output_times(self, every: float | None) -> Array:
        """Divide one cycle into equal parts, fine enough for its harmonics, with both ends."""
        least, most = _POINTS_PER_CYCLE
        turning = 16 * self.strain * np.linalg.norm(self.flow.gradient)
        wanted = max(least, turning, self.end / (every or self.end))
        return np.linspace(0, self.end, min(2 ** math.ceil(math.log2(wanted)), most) + 1)
