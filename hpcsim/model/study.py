"""A study: what a card or a Python call asks for, validated and written out as cases.

Each setting is declared here once, as a field with a type, a default and a rule for resuming:

    seed: Annotated[int, Resume.SAME_FOR_WALKERS] = 1

The result file stores every field (storage/schema.py). A file from before a field existed reads
as its default, so the default must mean what the program did until then, and must never change.
A resumed run may change a field only if its `Resume` mark says so, or if it has `compare=False`
(driver/resume.py).

Where a card may say `auto`, the field is None.
"""

import math
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Body, Coefficients
from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.grid import Grid
from hpcsim.model.protocol import History, Oscillation, Protocol
from hpcsim.model.sample import Material, Sample
from hpcsim.model.shapes import DEFAULT_SHAPE, body_of, family

METHODS = ("walkers", "solver", "auto")
SCHEMES = ("rk4-split", "euler-maruyama")
PRECISIONS = ("single", "double")
SLIT_VIEW = "y"  # through the gap
MAX_RECORDED_TIMES = 100_000
# With fewer realizations, a standard error is too uncertain to rely on.
ENOUGH_REALIZATIONS = 8
# The fields of a `Case` in which the components of a sample differ.
PARTICLE_FIELDS = ("shape", "lam", "kappa", "peclet")

# How the particles start: at Euler angles, in the steady state of the case's flow, or isotropic.
Initial = tuple[float, float, float] | Literal["steady"] | None


class Resume(Enum):
    """Whether a run that continues an earlier one may change a field."""

    # It may not. A field without a mark has this rule. A section may neither come nor go, and
    # each of its own fields has its own rule.
    SAME = auto()
    # It may not, once the file holds walkers. The solver's steady states do not depend on it.
    SAME_FOR_WALKERS = auto()
    # It may. The stored numbers stay right, and at most are refined, as for a tighter tolerance.
    FREE = auto()
    # The section may come or go, and a missing one counts as its defaults. Its fields decide.
    BY_FIELD = auto()
    # Some changes are allowed, by a rule that is written for this field in driver/resume.py.
    OWN_RULE = auto()


@dataclass(frozen=True)
class CardKey:
    """The card's name for a field, for messages, where it is not the field's own dotted path.

    An empty name marks a section whose fields stand at the top of a card.
    """

    name: str


@dataclass(frozen=True)
class Times:
    """The card's times in units of a case's inverse rate. Typed in seconds, they differ by case."""

    duration: Annotated[float | None, Resume.OWN_RULE] = None
    burn_in: Annotated[float | None, Resume.OWN_RULE] = None
    dt: Annotated[float | None, Resume.OWN_RULE] = None
    # Curves and trajectories are kept at 0, every, 2 every, … until, or to a protocol's end.
    until: Annotated[float | None, Resume.OWN_RULE] = None
    every: Annotated[float | None, Resume.OWN_RULE] = None


class Identity(NamedTuple):
    """What tells a case from the others of a study.

    Cases are sorted by these fields, but paths keep the order of their table. Cases of equal
    identity count as one, so whatever a card can sweep must be here.
    """

    shape: str | Coefficients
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
    protocol: Annotated[Protocol | None, Resume.OWN_RULE] = None
    times: Annotated[Times, CardKey("")] = Times()
    # In 1/s, with its sign; the angular frequency of an oscillation.
    rate: Annotated[float | None, Resume.OWN_RULE] = None
    path: str | None = None  # the name of its part of a gradient table
    # With a sample, λ, κ and Pe are those of its reference particle.
    sample: Annotated[Sample | None, CardKey("particle")] = None
    # A sample's components share the distribution grid of its reference particle.
    grid_lam: float | None = None
    # With `Coefficients` in place of a name, λ and κ are only nominal.
    shape: str | Coefficients = DEFAULT_SHAPE
    # The diffusivities over their Stokes–Einstein values. `peclet` includes it, and so sets the
    # motion; `thermal_peclet` sets the Brownian stress.
    diffusivity_factor: Annotated[float, Resume.FREE] = 1.0
    # "slit" if the rate is that at the walls of a slit, and None if it is the same everywhere.
    cell: str | None = None

    @cached_property
    def body(self) -> Body:
        return body_of(self.shape, self.lam, self.kappa)

    @property
    def has_geometry(self) -> bool:
        """Whether the particle has a shape with sizes, and not only coefficients."""
        return isinstance(self.shape, str)

    @property
    def reported_ratios(self) -> tuple[float, float]:
        """The λ and κ that results report, which are NaN for a body given by its coefficients."""
        return (self.lam, self.kappa) if self.has_geometry else (math.nan, math.nan)

    @property
    def thermal_peclet(self) -> float:
        """The Péclet number μVγ̇/kT, which sets the Brownian stress and which results report."""
        if self.diffusivity_factor == 1:
            return self.peclet
        return float(f"{self.peclet * self.diffusivity_factor:.11g}")

    @property
    def identity(self) -> "Identity":
        """What tells the case from the others of a study, or of a file that is resumed."""
        rate, strain = self.rate or 0.0, self.strain or 0.0
        return Identity(self.shape, self.lam, self.kappa, rate, self.peclet, strain, self.path)

    @property
    def is_sum(self) -> bool:
        """Whether its answer is a sum over components, which are cases of their own."""
        return self.sample is not None or self.cell is not None

    @property
    def is_periodic(self) -> bool:
        """Whether the flow is an oscillation."""
        return bool(self.protocol and self.protocol.is_periodic)

    @property
    def history(self) -> History | None:
        """The protocol, if it is followed from a start to an end and not round a cycle."""
        return self.protocol if isinstance(self.protocol, History) else None

    @property
    def strain(self) -> float | None:
        """The strain amplitude of an oscillation, or None in any other flow."""
        return self.protocol.strain if isinstance(self.protocol, Oscillation) else None

    @property
    def is_linear(self) -> bool:
        """Whether the response is linear in the flow, and so known in closed form."""
        return self.peclet == 0 or self.strain == 0

    def flow_at(self, time: float) -> Flow:
        """The flow at a time. At a jump, it is the flow just before it."""
        return Flow.from_gradient(self.protocol.gradient(time)) if self.protocol else self.flow

    def component(self, shape: str | Coefficients, semi_axes: tuple[float, float, float]) -> "Case":
        """The case of one of the sample's particles, with its semi-axes in any order."""
        assert self.sample is not None
        short, middle, long = sorted(semi_axes)
        lam, kappa = long / short, middle / short
        if self.sample.is_thermal:
            peclet = self.peclet * math.prod(semi_axes) / math.prod(self.sample.reference)
            peclet *= family(shape).filling(lam) / family(self.shape).filling(self.lam)
        else:
            resistance = body_of(shape, lam, kappa).resistance[1]
            peclet = self.peclet * float(self.body.resistance[1] / resistance)
        return self.of_particle(shape=shape, lam=lam, kappa=kappa, peclet=peclet)

    def of_particle(self, **particle: Any) -> "Case":
        """The case of one particle of the sample, given by its `PARTICLE_FIELDS`."""
        return replace(self, **particle, sample=None, cell=None, grid_lam=self.lam)

    def __str__(self) -> str:
        sign = "-" if self.rate and self.rate < 0 else ""
        name = f"lambda={self.lam:g} kappa={self.kappa:g}" if self.has_geometry else "shape=custom"
        name += f" peclet={sign}{self.thermal_peclet:g}"
        if self.strain is not None:
            name += f" strain={self.strain:g}" if self.strain else " strain=linear"
        if self.path is not None:
            name += f" path={self.path}"
        return name


@dataclass(frozen=True)
class Layer:
    """One of the layers of fluid that a beam crosses, with its weights in the mean along it."""

    weight: float = 1.0  # its share of the beam's length
    coarse_weight: float = 1.0  # the same in a coarser quadrature
    stress_weight: float | None = None  # its share in the stresses, if that is not `weight`
    number: int = 0  # its place among the beam's layers


@dataclass(frozen=True)
class Component:
    """One particle of a case, in one layer if it has several. A plain case is its only one."""

    case: Case
    weight: float = 1.0  # its share of the volume; with layers, of that along the beam
    # Its share in a coarser quadrature. The difference between the two sums is an error.
    coarse_weight: float = 1.0
    semi_axes: tuple[float, float, float] | None = None  # in metres, ascending, within a sample
    material: Material = field(default_factory=Material)
    layer: Layer | None = None
    weights_in_layer: tuple[float, float] | None = None

    @property
    def shares(self) -> tuple[float, float]:
        """Its share of the volume of its own layer, in the full and in the coarse sum."""
        return self.weights_in_layer or (self.weight, self.coarse_weight)

    def in_layer(self, layer: Layer | None) -> "Component":
        """The same particle as a part of a beam's layer, or for None of no layer."""
        fine, coarse = self.shares
        factors = layer or Layer()
        return replace(
            self,
            weight=fine * factors.weight,
            coarse_weight=coarse * factors.coarse_weight,
            layer=layer,
            weights_in_layer=(fine, coarse) if layer else None,
        )

    def alone(self) -> "Component":
        """The same particle as the only component of its own case."""
        return Component(self.case, semi_axes=self.semi_axes, material=self.material)

    def within(self, case: Case) -> "Component":
        """The same particle in a case that differs only in its times or its units."""
        if case.is_sum:
            case = case.of_particle(**{name: getattr(self.case, name) for name in PARTICLE_FIELDS})
        return replace(self, case=case)


@dataclass(frozen=True)
class Lab:
    """What is known of the experiment behind the dimensionless cases, in SI units."""

    # Ascending; a sample's reference.
    semi_axes: Annotated[tuple[float, float, float] | None, Resume.FREE] = None
    viscosity: Annotated[float | None, Resume.FREE] = None
    temperature: Annotated[float | None, Resume.FREE] = None
    volume_fraction: Annotated[float | None, Resume.FREE] = None
    # That of the particle with those semi-axes. With `Coefficients`, only their volume counts.
    shape: Annotated[str | Coefficients, Resume.FREE] = DEFAULT_SHAPE


@dataclass(frozen=True)
class Optics:
    """The refractive indices of particle and solvent, and the light that is sent through them."""

    # Along the short, middle and long axis. None if each kind in a mixture has its own.
    particle: Annotated[tuple[float, float, float] | None, Resume.FREE]
    solvent: Annotated[float, Resume.FREE]
    wavelength: Annotated[float | None, Resume.FREE] = None  # in vacuum, in metres
    path_length: Annotated[float | None, Resume.FREE] = None  # through the suspension, in metres
    # The angle in degrees of the first of two crossed polarisers, or "circular".
    polariser: Annotated[float | str | None, Resume.FREE] = None
    # Whether the transmission is taken to the lowest order in the retardance. No card sets it: it
    # is for fits that do not know the concentration.
    is_weak: Annotated[bool, Resume.FREE] = False


@dataclass(frozen=True)
class Scattering:
    """The points of a detector at which a pattern of small-angle scattering is wanted."""

    q: Annotated[tuple[float, ...], Resume.FREE]  # in 1/m
    # In degrees, measured as the alignment's angle is.
    azimuth: Annotated[tuple[float, ...], Resume.FREE] = tuple(map(float, range(0, 360, 2)))
    contrast: Annotated[float | None, Resume.FREE] = None  # in 1/m²


@dataclass(frozen=True)
class Bins:
    """The numbers of cells in each Euler angle, for the distribution of orientations."""

    phi: int = 96  # over half a turn, a multiple of 4; more are added at the peak
    cos_theta: int = 64
    psi: int = 64


@dataclass(frozen=True)
class SolverLimits:
    """What the spectral solver aims for, and what it may spend on each case."""

    tolerance: Annotated[float, Resume.FREE] = 1e-5
    max_time: Annotated[float, Resume.FREE] = 120.0  # seconds
    max_memory: Annotated[float, Resume.FREE] = 2e9  # bytes
    # A further limit on the counted work, in seconds of a reference core. No card sets it: it is
    # for callers that have a second choice, and must make it without looking at the clock.
    max_work: Annotated[float, Resume.FREE] = math.inf


@dataclass(frozen=True, eq=False)
class Mesh:
    """A steady flow in a file, and the points at which results are wanted.

    The study's cases then have no flow of their own, and their rate is the mesh's largest.
    """

    file: Annotated[str, Resume.FREE]  # it may move, since the `digest` tells its content
    velocity: Annotated[tuple[str, ...], Resume.FREE]  # as on the card
    digest: Annotated[str, CardKey("mesh.file (a hash of its content)")]
    length_unit: Annotated[str, Resume.FREE]
    metres: Annotated[float, CardKey("mesh.length_unit")]  # the size of that unit
    metres_a_second: Annotated[float, CardKey("mesh.velocity_unit")]
    points: Array  # (point, 3), in `length_unit`
    # The counts along x, y and z, if the points are a grid. Then x changes fastest.
    grid: Annotated[tuple[int, ...] | None, Resume.FREE] = None
    is_at_nodes: Annotated[bool, Resume.FREE] = False
    flat_axis: str | None = None  # along which a flow in two dimensions does not change
    # The axis along which the results are means.
    beam: Annotated[str | None, CardKey("mesh.beam or view")] = None

    @property
    def unit_rate(self) -> float:
        """The file's unit of velocity over that of length, in 1/s."""
        return self.metres_a_second / self.metres

    @property
    def beam_has_depth(self) -> bool:
        """Whether results are means over a depth along which the flow changes."""
        return self.beam not in (None, self.flat_axis)

    @cached_property
    def _distinct(self) -> tuple[Array, np.ndarray]:
        is_ignored = [axis in (self.flat_axis, self.beam) for axis in "xyz"]
        if not np.ptp(self.points[:, is_ignored], axis=0).any():
            return self.points, np.arange(len(self.points))
        sites, index = np.unique(np.where(is_ignored, 0, self.points), axis=0, return_inverse=True)
        return sites, index.ravel()

    @property
    def sites(self) -> Array:
        """The places that are solved. Points that differ only along an ignored axis share one."""
        return self._distinct[0]

    @property
    def site_of_point(self) -> np.ndarray:
        return self._distinct[1]

    def _key(self) -> tuple[Any, ...]:
        others = (getattr(self, each.name) for each in fields(self) if each.name != "points")
        return *others, self.points.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self.digest)


@dataclass(frozen=True)
class Study:
    """The cases of a card, with the settings that they share."""

    # Ascending in λ, κ, signed rate and strain; paths as in their table.
    cases: Annotated[tuple[Case, ...], Resume.OWN_RULE]
    flow: Flow = SHEAR  # the card's. Each case has its own, with the sign of its rate.
    method: Annotated[str, Resume.OWN_RULE] = METHODS[0]
    realizations: Annotated[int, Resume.OWN_RULE] = 200
    scheme: Annotated[str, Resume.SAME_FOR_WALKERS] = SCHEMES[0]
    precision: Annotated[str | None, Resume.OWN_RULE] = None
    steps_per_sample: Annotated[int | None, Resume.OWN_RULE] = None
    seed: Annotated[int, Resume.SAME_FOR_WALKERS] = 1
    target_error: Annotated[float | None, Resume.FREE] = None  # relative standard error
    initial: Annotated[Initial, Resume.OWN_RULE] = None
    startup: Annotated[bool, Resume.SAME_FOR_WALKERS] = False
    trajectories: Annotated[int, Resume.OWN_RULE] = 0  # how many of the first realizations are kept
    distribution: Bins | None = None
    solver: SolverLimits = SolverLimits()
    lab: Annotated[Lab | None, Resume.BY_FIELD, CardKey("")] = None
    optics: Annotated[Optics | None, Resume.BY_FIELD] = None
    scattering: Scattering | None = None
    view: Annotated[str, Resume.FREE] = "z"  # the lab axis along which the light passes
    # Whether the times of curves were typed with units.
    in_seconds: Annotated[bool, Resume.FREE] = False
    output: Annotated[str | None, Resume.FREE] = None
    checkpoint_every: Annotated[float, Resume.FREE] = 600.0  # seconds
    stop_after: Annotated[float | None, Resume.FREE] = None  # seconds
    mesh: Mesh | None = None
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

    @property
    def keeps_orientations(self) -> bool:
        """Whether the answers are to hold the distribution of orientations."""
        return self.distribution is not None or self.scattering is not None

    def grid(self, case: Case) -> Grid | None:
        """The cells of a case's distribution of orientations, or None if none is asked for."""
        if (bins := self.distribution) is None:
            return None
        return Grid.for_shape(case.grid_lam or case.lam, bins.phi, bins.cos_theta, bins.psi)
