"""Noise-free orbits in simple shear: Poincaré sections, Lyapunov exponents and periodic orbits.

The sections are at constant φ. On the periodic orbits P1, P2 and P3, the axis n¹, n² or n³ stays
along the vorticity. Both come from integrating Jeffery's equation for the quaternion,

    dq/dt = q ⊗ (0, ω/2),    ω_i = Ω_i + B_i E_jk,

together with a tangent vector δq. The state is the complex quaternion q + iε δq. The right-hand
side is a polynomial, so for tiny ε the imaginary part obeys the linearised equation to rounding.
The scheme is scipy's adaptive eighth-order DOP853, compiled because one figure takes some 10⁷
stages.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from numbers import Real
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import DOP853
from scipy.optimize import bisect

import hpcsim.jit  # noqa: F401
from hpcsim.dynamics.weak_noise import shear_stress
from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT, Body
from hpcsim.model.flow import SHEAR
from hpcsim.model.formulas import (
    Components,
    add_turn,
    body_axes,
    jeffery_rate,
    lab_stresslet,
    project,
)
from hpcsim.model.grid import SECTION_ANGLES
from hpcsim.model.jeffery import (
    euler_from_quaternion,
    matrix_from_quaternion,
    pack,
    quaternion_from_euler,
)
from hpcsim.model.shapes import DEFAULT_SHAPE, body_of

State = NDArray[np.complex128]

_TANGENT_SIZE = 1e-50  # the ε in the state q + iε δq
# Stands for θ = 0 or π: far below rounding in cos θ, yet φ and ψ are defined.
_POLE_TILT = 1e-20

_TOLERANCE = 1e-14
_ANGLE_TOLERANCE = 2e-15
_STAGES = DOP853.n_stages
_WEIGHTS = np.vstack([DOP853.A, DOP853.B])
_ERROR_WEIGHTS = np.array([DOP853.E5, DOP853.E3])
_STRAIN, _SPIN = tuple(pack(SHEAR.strain)), tuple(SHEAR.spin)


# The first tangent is along no symmetry axis, so it has a part that grows at the fastest rate.
_FIRST_TANGENT = np.array([2.0, 3.0, 6.0]) / 7
_MOST_POINTS = 2e7  # of 40 bytes each


class Geometry(NamedTuple):
    """A shape's name, and the ratios 1 : kappa : lam of its sizes."""

    name: str
    lam: float
    kappa: float

    def __str__(self) -> str:
        return f"{self.name} with lam={self.lam:g}, kappa={self.kappa:g}"


@dataclass(frozen=True, eq=False)
class Sections:
    """Where and when several orbits cross several sections.

    Half a turn about the vorticity leaves the flow as it is, so φ and φ + π are one section.

    Attributes:
        angles: [section] φ.
        starts: [orbit, 3] φ, cos θ and ψ at time 0.
        times: [section, orbit, crossing] In units of 1/γ̇.
        lyapunov: [orbit] ln(stretch of a tangent vector) / duration, in units of γ̇.
        eta: [orbit] The mean of the stresslet's S_xy over the duration, which is the intrinsic
            viscosity of particles that all stay on the orbit.
        shape: The particle's `name`, `lam` and `kappa`; None if it is given by coefficients.
    """

    body: Body
    angles: Array
    starts: Array
    quaternions: Array
    times: Array
    lyapunov: Array
    shape: Geometry | None = None
    eta: Array = field(kw_only=True)

    def __repr__(self) -> str:
        sections, orbits, crossings = self.times.shape
        return (
            f"<Sections of {self.shape or 'a body'}: {sections} section(s), {orbits} orbit(s), "
            f"{crossings} crossing(s); {self.chaotic.sum()} chaotic>"
        )

    @property
    def axes(self) -> Array:
        """The short, middle and long axis in the lab, as [section, orbit, crossing, axis, 3]."""
        return matrix_from_quaternion(self.quaternions)

    @property
    def cos_theta(self) -> Array:
        """The long axis's component along z, as [section, orbit, crossing]."""
        return euler_from_quaternion(self.quaternions)[1]

    @property
    def psi(self) -> Array:
        """The roll ψ about the long axis, as [section, orbit, crossing].

        It is in [−π/2, π/2), as half a roll changes nothing.
        """
        return (euler_from_quaternion(self.quaternions)[2] + np.pi / 2) % np.pi - np.pi / 2

    @property
    def duration(self) -> Array:
        """The time of each orbit's last crossing."""
        return self.times.max(axis=(0, 2))

    @property
    def threshold(self) -> Array:
        """The Lyapunov exponent above which each orbit counts as chaotic.

        It is that of a stretch by (λT)² in the duration T. Regular neighbours part only in
        proportion to T, and tumbling swings their distance by up to λ², where λ is the
        equivalent aspect ratio. Weaker chaos needs more crossings to be seen.
        """
        return 2 * np.log(self.body.aspect_ratio * self.duration) / self.duration

    @property
    def chaotic(self) -> NDArray[np.bool_]:
        """Whether each orbit's `lyapunov` exceeds its `threshold`."""
        return self.lyapunov > self.threshold

    def table(self) -> list[dict[str, float | bool]]:
        """List each orbit's start, its exponent, whether it is chaotic and its η, as a row."""
        columns = dict(zip(("phi", "cos_theta", "psi"), self.starts.T, strict=True))
        for name in ("duration", "lyapunov", "threshold", "chaotic", "eta"):
            columns[name] = getattr(self, name)
        return [
            {name: values[orbit].item() for name, values in columns.items()}
            for orbit in range(len(self.starts))
        ]


def _default_starts() -> Array:
    """Return the starts of the figures' orbits, as rows (φ, cos θ, ψ).

    They lie on the lines through P2 and P1, which the nested curves cut. Tumbling squeezes the
    section at φ = π into a strip of the one at π/2, so both get starts. All have cos θ > 0,
    since the mirror image (−cos θ, −ψ) of an orbit is an orbit too.
    """
    lines = ((np.pi / 2, 0.0, 10), (np.pi, 0.0, 12), (np.pi, np.pi / 2, 6))
    return np.array(
        [(phi, (index + 0.5) / count, psi) for phi, psi, count in lines for index in range(count)]
    )


def _numbers(given: ArrayLike) -> Array:
    """Copy the user's numbers into an array, or return NaN if they are not an array of numbers."""
    try:
        return np.array(list(given) if isinstance(given, Iterator) else given, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def surfaces_of_section(
    body: Body,
    angles: ArrayLike = SECTION_ANGLES,
    starts: ArrayLike | None = None,
    crossings: int = 1000,
) -> Sections:
    """Follow each start (φ, cos θ, ψ) until it has crossed every section `crossings` times."""
    phis = np.atleast_1d(_numbers(angles))
    rows = _default_starts() if starts is None else np.atleast_2d(_numbers(starts))
    if phis.ndim != 1 or not phis.size or not np.isfinite(phis).all():
        raise InputError("angles: give one or more finite values of φ, in radians.")
    is_table = rows.shape[1:] == (3,) and rows.size and np.isfinite(rows).all()
    if not is_table or (abs(rows[:, 1]) > 1).any():
        raise InputError("starts: give rows of three numbers (φ, cos θ, ψ), with |cos θ| ≤ 1.")
    if max(abs(phis).max(), abs(rows).max()) > 4 * np.pi:
        raise InputError("an angle is beyond ±4π. Give angles and starts in radians, not degrees.")
    if not (isinstance(crossings, Real) and crossings >= 1 and crossings % 1 == 0):
        raise InputError(f"crossings: give a whole number from 1, not {crossings!r}.")
    crossings = int(crossings)
    if len(phis) * len(rows) * crossings > _MOST_POINTS:
        raise InputError(
            f"{len(phis)} angle(s), {len(rows)} start(s) and {crossings} crossings make more than "
            f"{_MOST_POINTS:,.0f} points. Ask for fewer at a time."
        )

    records = np.empty((len(phis), len(rows), crossings, 5))
    growth, stress = np.empty((2, len(rows)))
    bretherton = tuple(body.bretherton)
    stresslet = tuple(body.normal_stresslet), tuple(body.shear_stresslet)
    for orbit, (phi, cos_theta, psi) in enumerate(rows):
        # A start on a section is not a crossing of it.
        ahead = np.pi - (phis - phi + 1e-12) % np.pi + 1e-12
        order = np.argsort(ahead)
        targets = phi - np.concatenate([ahead[order], ahead[order] + np.pi])
        theta = max(np.arccos(cos_theta), _POLE_TILT)
        state = _perturbed(quaternion_from_euler(phi, theta, psi), _FIRST_TANGENT)
        passed = np.empty((crossings * len(phis), 5))
        on_pole = bool(abs(cos_theta) == 1)
        growth[orbit], stress[orbit] = _cross(
            state, bretherton, stresslet, targets, on_pole, passed
        )
        records[order, orbit] = passed.reshape(crossings, len(phis), 5).swapaxes(0, 1)
    times = records[..., 4]
    duration = times.max(axis=(0, 2))
    lyapunov, eta = growth / duration, stress / duration
    return Sections(body, phis, rows, records[..., :4], times, lyapunov, eta=eta)


def usual_crossings(body: Body) -> int:
    """Choose the default number of crossings, from 100 to 1000.

    Rods roll some λ/κ times in each crossing, which takes more steps, so they get fewer.
    """
    return int(np.clip(2e4 * body.aspect_ratios[2] / body.aspect_ratio, 100, 1000))


@lru_cache(maxsize=8)
def standard_sections(body: Body) -> Sections:
    """Compute the sections that the figures show."""
    return surfaces_of_section(body, crossings=usual_crossings(body))


# (θ, ψ) of each orbit. At θ = 0 any ψ will do, since only φ + ψ counts.
_PLACES = ((np.pi / 2, np.pi / 2), (np.pi / 2, 0.0), (0.0, 0.0))
# An orbit is marginal if the trace of its map is within this, times λ², of ±2. That is ten times
# the rounding error of a spheroid's trace.
_MARGIN = 2e-12


@dataclass(frozen=True)
class PeriodicOrbit:
    """The orbit on which one axis stays along the vorticity, while the other two tumble."""

    body: Body
    axis: int  # 0, 1 or 2: the body axis along the vorticity

    @property
    def name(self) -> str:
        return f"P{self.axis + 1}"

    @property
    def _ratio(self) -> float:
        """The aspect ratio r of the cross-section that tumbles in the flow plane."""
        first, second = self.body.ellipses[self.axis]
        return float(np.sqrt(first / second))

    def _quaternion(self, phi: float | Array) -> Array:
        return quaternion_from_euler(phi, *_PLACES[self.axis])

    @property
    def period(self) -> float:
        """Jeffery's period of a whole turn, 2π (r + 1/r), in units of 1/γ̇."""
        return 2 * np.pi * (self._ratio + 1 / self._ratio)

    @property
    def eta(self) -> float:
        """The intrinsic viscosity on the orbit, which is the time average of S_xy.

        S_xy is linear in sin² 2φ, whose mean is 2r/(1 + r)².
        """
        orientations = matrix_from_quaternion(self._quaternion(np.array([0, np.pi / 4])))
        aligned, diagonal = shear_stress(self.body, orientations)
        return float(aligned + (diagonal - aligned) * 2 * self._ratio / (1 + self._ratio) ** 2)

    @property
    def crossings(self) -> Array:
        """The points where the orbit cuts any section, as rows (ψ, cos θ).

        P3 is the whole of the edges cos θ = ±1, of which these are the middles.
        """
        theta, psi = _PLACES[self.axis]
        height = np.round(np.cos(theta))
        return np.unique([[psi, height], [-psi, -height]], axis=0) + 0.0

    @cached_property
    def half_turn_map(self) -> Array:
        """The 2×2 map of small rotations about the other two body axes over half a period."""
        across = np.eye(3)[[NEXT[self.axis], LAST[self.axis]]]
        start = self._quaternion(np.pi / 4)
        columns = []
        for turn in across:
            state = _perturbed(start, turn)
            growth = _advance(state, tuple(self.body.bretherton), self.period / 2)
            basis = np.array([_perturbed(state.real, axis).imag for axis in across])
            columns.append(np.exp(growth) * basis @ state.imag / _TANGENT_SIZE**2)
        return np.array(columns).T

    @property
    def stability(self) -> str:
        """The linear stability: "stable", "unstable", or "marginal" for a double multiplier 1."""
        excess = abs(np.trace(self.half_turn_map)) - 2
        if abs(excess) < _MARGIN * self.body.aspect_ratio**2:
            return "marginal"
        return "unstable" if excess > 0 else "stable"

    @property
    def multipliers(self) -> NDArray[np.complex128]:
        """The two Floquet multipliers across the orbit over a whole period, the larger first.

        The motion is reversible, so their product is 1 and the trace fixes both.
        """
        half_trace = abs(np.trace(self.half_turn_map)) / 2
        larger = (half_trace + np.sqrt(complex(half_trace**2 - 1))) ** 2
        return np.array([larger, 1 / larger])

    @property
    def growth_rate(self) -> float:
        """The rate ln |multiplier| / period at which neighbours part; 0 unless it is unstable."""
        if self.stability != "unstable":
            return 0.0
        return float(np.log(abs(self.multipliers[0]))) / self.period


def periodic_orbits(body: Body) -> tuple[PeriodicOrbit, ...]:
    return tuple(PeriodicOrbit(body, axis) for axis in range(3))


def stability_ranges(
    lam: float, axis: int, samples: int = 120, shape: str = DEFAULT_SHAPE
) -> list[tuple[float, float, str]]:
    """Find the ranges of κ between 1 and λ in which a periodic orbit is stable or unstable.

    Each is (from κ, to κ, "stable" or "unstable"). Changes are looked for between `samples`
    values of κ, so a narrower window can be missed.
    """

    def unstable(kappa: float) -> bool:
        return PeriodicOrbit(body_of(shape, lam, kappa), axis).stability == "unstable"

    # The rod and the disk at the two ends are degenerate, and say nothing about their neighbours.
    kappas = np.geomspace(1, lam, samples + 2)[1:-1].tolist()
    states = [unstable(kappa) for kappa in kappas]
    edges, labels = [1.0], states[:1]
    for index in np.flatnonzero(np.diff(states)):
        change = bisect(lambda k: unstable(k) - 0.5, kappas[index], kappas[index + 1], rtol=1e-8)
        edges.append(change)
        labels.append(states[index + 1])
    return [
        (low, high, "unstable" if label else "stable")
        for (low, high), label in zip(pairwise([*edges, lam]), labels, strict=True)
    ]


# The integrator. Jeffery's orbit constant drifts by about 10⁻¹¹ in 2000 half turns at λ = 10, and
# by 10⁻⁹ at λ = 1000. Time is the independent variable: φ̇ falls to 1/λ² by cancellation, and
# dividing by it would make the error estimate noisy for long particles.

# These flags let the compiler drop products with the zeros of the flow; nothing is reordered.
_compiled = njit(nogil=True, error_model="numpy", fastmath={"nnan", "ninf", "nsz"})


@_compiled
def _rate(state: State, bretherton: Components) -> Components:
    """Return dq/dt by Jeffery's equation."""
    q = state[0], state[1], state[2], state[3]
    a, b, c = jeffery_rate(body_axes(q), bretherton, _STRAIN, _SPIN)
    return add_turn((0j, 0j, 0j, 0j), q, (0.5 * a, 0.5 * b, 0.5 * c))


@_compiled
def _try_step(state: State, bretherton: Components, step: float, rates: State, end: State) -> float:
    """Try one Runge–Kutta step, and return its error in units of the tolerance.

    The new state goes into `end`, and the rate at each stage into `rates`.
    """
    for stage in range(_STAGES + 1):
        for i in range(4):
            slope = 0j
            for earlier in range(stage):
                slope += _WEIGHTS[stage, earlier] * rates[earlier, i]
            end[i] = state[i] + step * slope
        rates[stage, 0], rates[stage, 1], rates[stage, 2], rates[stage, 3] = _rate(end, bretherton)

    # DOP853 blends the error estimates of its embedded fifth- and third-order schemes.
    fifth = third = 0.0
    for i in range(4):
        # (w, z) and (x, y) each shrink to nothing at one pole, where φ needs their direction.
        size = math.sqrt(state[i].real ** 2 + state[3 - i].real ** 2) + 1e-100
        high = low = 0j
        for stage in range(_STAGES + 1):
            high += _ERROR_WEIGHTS[0, stage] * rates[stage, i]
            low += _ERROR_WEIGHTS[1, stage] * rates[stage, i]
        fifth += (high.real / size) ** 2 + (high.imag / _TANGENT_SIZE) ** 2
        third += (low.real / size) ** 2 + (low.imag / _TANGENT_SIZE) ** 2
    return step * fifth / math.sqrt(8 * (fifth + 0.01 * third) + 1e-300) / _TOLERANCE


@_compiled
def _controlled_step(
    state: State, bretherton: Components, step: float, rates: State, end: State
) -> tuple[float, float]:
    """Take a step that meets the tolerance, of at most `step`.

    Returns the step taken and the one to try next.
    """
    for _ in range(100):
        error = _try_step(state, bretherton, step, rates, end)
        proposal = step * min(2.0, max(0.2, 0.8 * (error + 1e-30) ** -0.125))
        if error <= 1:
            return step, proposal
        step = proposal
    raise FloatingPointError("no step meets the tolerance")


@_compiled
def _accept(state: State, end: State) -> float:
    """Move to `end`, restore the lengths of q and δq, and return the log of δq's stretch."""
    length = tangent = 0.0
    for i in range(4):
        length += end[i].real ** 2
        tangent += (end[i].imag / _TANGENT_SIZE) ** 2
    length, tangent = math.sqrt(length), math.sqrt(tangent)
    # A change of |q| would act as a change of shape, so δq must stay at right angles to q.
    radial = 0.0
    for i in range(4):
        radial += end[i].real * end[i].imag
    for i in range(4):
        state[i] = complex(end[i].real / length, (end[i].imag - radial * end[i].real) / tangent)
    return math.log(tangent)


@_compiled
def _advance(state: State, bretherton: Components, duration: float) -> float:
    """Advance `state` in place; return the log of the tangent's stretch."""
    rates, end = np.empty((_STAGES + 1, 4), np.complex128), np.empty(4, np.complex128)
    step, growth = 0.1, 0.0
    while duration > 0:
        taken, step = _controlled_step(state, bretherton, min(step, duration), rates, end)
        growth += _accept(state, end)
        duration -= taken
    return growth


@_compiled
def _angle_left(state: State, target: float) -> float:
    """Return φ − target, in [−π/2, 3π/2). As φ only falls, a negative value is an overshoot."""
    x, y, _ = body_axes((state[0].real, state[1].real, state[2].real, state[3].real))[2]
    cos, sin = math.cos(target), math.sin(target)
    angle = math.atan2(x * cos + y * sin, x * sin - y * cos)
    return angle + 2 * math.pi if angle < -math.pi / 2 else angle


@_compiled
def _phi_rate(state: State, rate: State) -> float:
    """Return dφ/dt, given q and dq/dt."""
    total = 0.0
    for i in range(2):
        a, b = state[i].real, state[3 - i].real
        total += (a * rate[3 - i].real - b * rate[i].real) / (a * a + b * b)
    return total


@_compiled
def _land(
    state: State, bretherton: Components, step: float, rates: State, end: State, target: float
) -> float:
    """Shorten a step that overshot until it ends at φ = target, by Newton's method in a bracket."""
    short, long = 0.0, step
    for _ in range(60):
        left = _angle_left(end, target)
        if abs(left) < _ANGLE_TOLERANCE:
            break
        if left > 0:
            short = step
        else:
            long = step
        step -= left / _phi_rate(end, rates[_STAGES])
        if not short <= step <= long:
            step = (short + long) / 2
        _try_step(state, bretherton, step, rates, end)
    return step


@_compiled
def _stress_over_step(state: State, stresslet: Components, step: float, rates: State) -> float:
    """Integrate S_xy over the step from `state` that had these `rates`, by the same scheme.

    `stresslet` has the body's normal and shear coefficients.
    """
    total = 0.0
    for stage in range(_STAGES):
        weight = _WEIGHTS[_STAGES, stage]
        if weight == 0:
            continue
        w, x, y, z = state[0].real, state[1].real, state[2].real, state[3].real
        for earlier in range(stage):
            share = step * _WEIGHTS[stage, earlier]
            w, x = w + share * rates[earlier, 0].real, x + share * rates[earlier, 1].real
            y, z = y + share * rates[earlier, 2].real, z + share * rates[earlier, 3].real
        axes = body_axes((w, x, y, z))
        total += weight * lab_stresslet(axes, project(_STRAIN, axes), stresslet[0], stresslet[1])[5]
    return step * total


@_compiled
def _cross(
    state: State,
    bretherton: Components,
    stresslet: Components,
    targets: Array,
    on_pole: bool,
    crossings: Array,
) -> tuple[float, float]:
    """Pass φ = targets[0], targets[1], … cyclically, each at most π below the last.

    A row of `crossings` receives q and the time. Returns the log of the tangent's stretch, and
    the integral of S_xy over time.
    """
    rates, end = np.empty((_STAGES + 1, 4), np.complex128), np.empty(4, np.complex128)
    step, time, growth, stress = 0.1, 0.0, 0.0, 0.0
    for count in range(len(crossings)):
        target = targets[count % len(targets)]
        arrived = False
        while not arrived:
            taken, step = _controlled_step(state, bretherton, step, rates, end)
            arrived = _angle_left(end, target) <= 0
            if arrived:
                taken = _land(state, bretherton, taken, rates, end, target)
            stress += _stress_over_step(state, stresslet, taken, rates)
            growth += _accept(state, end)
            time += taken
        for i in range(4):
            crossings[count, i] = state[i].real
        crossings[count, 4] = time
        if on_pole:
            _hold_on_pole(state)
    return growth, stress


@_compiled
def _hold_on_pole(state: State) -> None:
    """Put the long axis back on the vorticity, so that an unstable P3 is not left."""
    for i in range(2):
        size = math.hypot(state[i].real, state[3 - i].real)
        if size < 0.5:
            for j in (i, 3 - i):
                state[j] = complex(state[j].real * _POLE_TILT / size, state[j].imag)


def _perturbed(q: Array, turn: Array) -> State:
    """Make the state at q whose tangent is a rotation about the body's unit vector `turn`."""
    tangent = add_turn((0, 0, 0, 0), tuple(q), tuple(turn))
    return q + 1j * _TANGENT_SIZE * np.array(tangent)
