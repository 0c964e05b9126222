"""A validated request: what a card or an API call asks for. `None` stands for "auto"."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import SHEAR, Flow
from hpcsim.physics.grid import Grid
from hpcsim.physics.protocol import Oscillation, Protocol
from hpcsim.physics.sample import Sample

METHODS = ("walkers", "solver", "auto")
SCHEMES = ("rk4-split", "euler-maruyama")
PRECISIONS = ("single", "double")
MAX_RECORDED_TIMES = 100_000
# With fewer realizations, a standard error is too uncertain to rely on.
ENOUGH_REALIZATIONS = 8


@dataclass(frozen=True)
class Times:
    """The card's times in units of a case's inverse rate. Typed in seconds, they differ by case."""

    duration: float | None = None
    burn_in: float | None = None
    dt: float | None = None
    # Curves and trajectories are kept at 0, every, 2 every, … until, or to a protocol's end.
    until: float | None = None
    every: float | None = None


@dataclass(frozen=True)
class Case:
    """One particle, or one sample, in one flow. All but `rate` is in units of that rate's size.

    A negative rate is the reversed `flow` at a positive Pe. Pe = 0 is the limit of slow flow.
    """

    lam: float
    kappa: float
    peclet: float
    flow: Flow = SHEAR  # with a protocol, the flow whose steady state `initial: steady` means
    protocol: Protocol | None = None
    times: Times = Times()
    rate: float | None = None  # in 1/s, with its sign; the angular frequency of an oscillation
    path: str | None = None  # the name of its part of a gradient table
    sample: Sample | None = None  # λ, κ and Pe are then those of its reference particle
    # A sample's components share the distribution grid of its reference particle.
    grid_lam: float | None = None

    @cached_property
    def shape(self) -> Ellipsoid:
        return Ellipsoid(self.lam, self.kappa)

    @property
    def strain(self) -> float | None:
        return self.protocol.strain if isinstance(self.protocol, Oscillation) else None

    @property
    def is_linear(self) -> bool:
        """Whether the response is linear in the flow, and so known in closed form."""
        return self.peclet == 0 or self.strain == 0

    def flow_at(self, time: float) -> Flow:
        """At a jump, the flow just before it."""
        return Flow.from_gradient(self.protocol.gradient(time)) if self.protocol else self.flow

    def component(self, semi_axes: tuple[float, float, float]) -> "Case":
        """The case of one of the sample's particles, with its semi-axes in any order."""
        assert self.sample is not None
        short, middle, long = sorted(semi_axes)
        peclet = self.peclet * math.prod(semi_axes) / math.prod(self.sample.reference)
        return self.of_particle(long / short, middle / short, peclet)

    def of_particle(self, lam: float, kappa: float, peclet: float) -> "Case":
        return replace(self, lam=lam, kappa=kappa, peclet=peclet, sample=None, grid_lam=self.lam)

    def __str__(self) -> str:
        sign = "-" if self.rate and self.rate < 0 else ""
        name = f"lambda={self.lam:g} kappa={self.kappa:g} peclet={sign}{self.peclet:g}"
        if self.strain is not None:
            name += f" strain={self.strain:g}" if self.strain else " strain=linear"
        return name if self.path is None else f"{name} path={self.path}"


@dataclass(frozen=True)
class Component:
    """One particle of a case. A case without a sample is its own only component."""

    case: Case
    weight: float = 1.0  # its share of the volume
    # Its share in a coarser quadrature. The difference between the two sums is an error.
    coarse_weight: float = 1.0
    semi_axes: tuple[float, float, float] | None = None  # in metres, ascending, within a sample

    def within(self, case: Case) -> "Component":
        """The same particle in a case that differs only in its times or its units."""
        own = self.case
        particle = case.of_particle(own.lam, own.kappa, own.peclet) if case.sample else case
        return replace(self, case=particle)


@dataclass(frozen=True)
class Lab:
    """What is known of the experiment behind the dimensionless cases, in SI units."""

    semi_axes: tuple[float, float, float] | None = None  # ascending; a sample's reference
    viscosity: float | None = None
    temperature: float | None = None
    volume_fraction: float | None = None


@dataclass(frozen=True)
class Optics:
    """Refractive indices."""

    particle: tuple[float, float, float]  # along the short, middle and long axis
    solvent: float


@dataclass(frozen=True)
class Bins:
    """Resolution of the orientation distribution."""

    phi: int = 96  # over half a turn, a multiple of 4; more are added at the peak
    cos_theta: int = 64
    psi: int = 64


@dataclass(frozen=True)
class SolverLimits:
    """What the spectral solver aims for, and what it may spend on each case."""

    tolerance: float = 1e-5
    max_time: float = 120.0  # seconds
    max_memory: float = 2e9  # bytes


@dataclass(frozen=True)
class Study:
    cases: tuple[Case, ...]  # ascending in λ, κ, signed rate and strain; paths as in their table
    flow: Flow = SHEAR  # the card's. Each case has its own, with the sign of its rate.
    method: str = METHODS[0]
    realizations: int = 200
    scheme: str = SCHEMES[0]
    precision: str | None = None
    steps_per_sample: int | None = None
    seed: int = 1
    target_error: float | None = None  # relative standard error
    # Euler angles, the steady state of the case's flow, or None for isotropy.
    initial: tuple[float, float, float] | Literal["steady"] | None = None
    startup: bool = False
    trajectories: int = 0  # how many of the first realizations are kept
    distribution: Bins | None = None
    solver: SolverLimits = SolverLimits()
    lab: Lab | None = None
    optics: Optics | None = None
    in_seconds: bool = False  # whether the times of curves were typed with units
    output: str | None = None
    checkpoint_every: float = 600.0  # seconds
    stop_after: float | None = None  # seconds
    # Indices into `cases`, in the order in which they were typed. Empty if that is not known.
    typed_order: tuple[int, ...] = field(default=(), compare=False)
    # What was assumed or mended in reading the card and its tables, to be told to the user.
    notes: tuple[str, ...] = field(default=(), compare=False)
    card_text: str = field(default="", compare=False)
    overrides: tuple[str, ...] = field(default=(), compare=False)

    def is_recorded(self, case: Case) -> bool:
        """Whether anything is kept against time, so that the phase along an orbit matters."""
        return bool(self.startup or self.trajectories or case.protocol)

    def grid(self, case: Case) -> Grid | None:
        if (bins := self.distribution) is None:
            return None
        return Grid.for_shape(case.grid_lam or case.lam, bins.phi, bins.cos_theta, bins.psi)
