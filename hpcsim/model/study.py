"""A validated request: what a card or an API call asks for. `None` stands for "auto"."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from hpcsim.model.body import Body
from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.grid import Grid
from hpcsim.model.protocol import History, Oscillation, Protocol
from hpcsim.model.sample import Sample
from hpcsim.model.shapes import DEFAULT_SHAPE, SHAPES, body_of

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


class Identity(NamedTuple):
    """Cases are sorted by these, but paths keep the order of their table."""

    shape: str
    lam: float
    kappa: float
    rate: float
    peclet: float
    strain: float
    path: str | None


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
    shape: str = DEFAULT_SHAPE
    # The diffusivities over their Stokes–Einstein values. `peclet` includes it, and so sets the
    # motion; `thermal_peclet` sets the Brownian stress.
    diffusivity_factor: float = 1.0

    @cached_property
    def body(self) -> Body:
        return body_of(self.shape, self.lam, self.kappa)

    @property
    def thermal_peclet(self) -> float:
        """μVγ̇/kT, which results report."""
        if self.diffusivity_factor == 1:
            return self.peclet
        return float(f"{self.peclet * self.diffusivity_factor:.11g}")

    @property
    def identity(self) -> "Identity":
        """What tells the case from the others of a study, or of a file that is resumed."""
        rate, strain = self.rate or 0.0, self.strain or 0.0
        return Identity(self.shape, self.lam, self.kappa, rate, self.peclet, strain, self.path)

    @property
    def is_periodic(self) -> bool:
        return bool(self.protocol and self.protocol.is_periodic)

    @property
    def history(self) -> History | None:
        """The protocol, if it is followed from a start to an end and not round a cycle."""
        return self.protocol if isinstance(self.protocol, History) else None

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

    def component(self, shape: str, semi_axes: tuple[float, float, float]) -> "Case":
        """The case of one of the sample's particles, with its semi-axes in any order."""
        assert self.sample is not None
        short, middle, long = sorted(semi_axes)
        lam, kappa = long / short, middle / short
        if self.sample.is_thermal:
            peclet = self.peclet * math.prod(semi_axes) / math.prod(self.sample.reference)
            peclet *= SHAPES[shape].filling(lam) / SHAPES[self.shape].filling(self.lam)
        else:
            resistance = body_of(shape, lam, kappa).resistance[1]
            peclet = self.peclet * float(self.body.resistance[1] / resistance)
        return self.of_particle(shape, lam, kappa, peclet)

    def of_particle(self, shape: str, lam: float, kappa: float, peclet: float) -> "Case":
        own: dict[str, Any] = {"shape": shape, "lam": lam, "kappa": kappa, "peclet": peclet}
        return replace(self, **own, sample=None, grid_lam=self.lam)

    def __str__(self) -> str:
        sign = "-" if self.rate and self.rate < 0 else ""
        name = f"lambda={self.lam:g} kappa={self.kappa:g} peclet={sign}{self.thermal_peclet:g}"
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
        particle = (
            case.of_particle(own.shape, own.lam, own.kappa, own.peclet) if case.sample else case
        )
        return replace(self, case=particle)


@dataclass(frozen=True)
class Lab:
    """What is known of the experiment behind the dimensionless cases, in SI units."""

    semi_axes: tuple[float, float, float] | None = None  # ascending; a sample's reference
    viscosity: float | None = None
    temperature: float | None = None
    volume_fraction: float | None = None
    shape: str = DEFAULT_SHAPE  # of the particle with those semi-axes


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
    # A further limit on the counted work, in seconds of a reference core. No card sets it: it is
    # for callers that have a second choice, and must make it without looking at the clock.
    max_work: float = math.inf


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
    view: str = "z"  # the lab axis along which the light passes
    in_seconds: bool = False  # whether the times of curves were typed with units
    output: str | None = None
    checkpoint_every: float = 600.0  # seconds
    stop_after: float | None = None  # seconds
    # Indices into `cases`, in the order in which they were typed. Empty if that is not known.
    typed_order: tuple[int, ...] = field(default=(), compare=False)
    # What was assumed or mended in reading the card and its tables, to be told to the user.
    notes: tuple[str, ...] = field(default=(), compare=False)
    # Assumptions that may make the numbers wrong. Every case's result repeats them.
    warnings: tuple[Caveat, ...] = field(default=(), compare=False)
    card_text: str = field(default="", compare=False)
    overrides: tuple[str, ...] = field(default=(), compare=False)

    def is_recorded(self, case: Case) -> bool:
        """Whether anything is kept against time, so that the phase along an orbit matters."""
        return bool(self.startup or self.trajectories or case.protocol)

    def grid(self, case: Case) -> Grid | None:
        if (bins := self.distribution) is None:
            return None
        return Grid.for_shape(case.grid_lam or case.lam, bins.phi, bins.cos_theta, bins.psi)
