"""The keys at the top of a card, and those of its small sections.

Each key is declared with the reader that validates it, its meaning and its default. The Python
signatures and the manual's tables are generated from these. `Card`, at the end, joins the
groups, and resolve.py makes a study of it.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

from hpcsim.card import flows, values
from hpcsim.card.flows import Frequencies, ProtocolKeys, read_protocol
from hpcsim.card.mesh import DEFAULT_TOLERANCE, MeshKeys
from hpcsim.card.particles import ParticleKeys, PopulationKeys
from hpcsim.card.scattering import ScatteringKeys, read_scattering
from hpcsim.card.section import Key, Section, refractive_indices, several, sweep, switch
from hpcsim.card.tree import Mistake, shown
from hpcsim.card.values import (
    OFF,
    Reader,
    between,
    choice,
    count,
    fraction,
    number_and_unit,
    unless,
)
from hpcsim.model.study import METHODS, PRECISIONS, SCHEMES, Bins, Optics, SolverLimits, Study
from hpcsim.model.units import PERCENT, Basis, percentage_basis

MAX_PECLET = 1e12
MAX_REALIZATIONS = 10_000_000_000
FRACTION_RANGE = (1e-15, 0.74)


@dataclass(frozen=True)
class Concentration:
    """An amount of particles as it was typed: by volume, by mass, or as mass per volume."""

    amount: float  # a fraction, or kg/m³
    basis: Basis


def _read_concentration(value: Any) -> Concentration:
    amount, unit = number_and_unit(value, "a concentration such as '0.5 wt%' or '2 mg/mL'")
    basis = percentage_basis(unit)
    if basis == "mass per volume":
        return Concentration(values.mass_concentration(f"{10 * amount} g/L"), basis)
    if basis:
        return Concentration(fraction(FRACTION_RANGE[0], 0.999)(f"{amount}%"), basis)
    if unit in ("", *PERCENT):
        raise Mistake(f"{shown(value)} may be by mass or by volume. Write wt%, vol% or mg/mL.")
    return Concentration(values.mass_concentration(value), "mass per volume")


def _read_volume_fraction(value: Any) -> float:
    amount, unit = number_and_unit(value, "a percentage such as 0.1%, or a fraction such as 0.001")
    basis = percentage_basis(unit)
    if basis == "volume":
        return fraction(*FRACTION_RANGE)(f"{amount}%")
    if basis or (unit and values.mass_concentration.convert(1.0, unit)):
        raise Mistake(
            f"{shown(value)} is by mass, and mass is not volume: they differ by the ratio of the "
            "densities. Give this value under 'concentration', with particle_density and, for "
            "wt%, solvent_density."
        )
    return fraction(*FRACTION_RANGE, doubtful_from=1)(value)


def by_volume(found: Concentration, particle: float | None, solvent: float | None) -> float:
    """Convert a concentration to a volume fraction, given the densities of particle and solvent."""
    share = found.amount
    if found.basis != "volume":
        if particle is None:
            raise _needs("particle_density")
        share /= particle
    if found.basis == "mass":
        if solvent is None:
            raise _needs("solvent_density")
        share /= share + (1 - found.amount) / solvent
    if share > FRACTION_RANGE[1]:
        raise Mistake(
            f"this is a volume fraction of {share:.3g}, above {FRACTION_RANGE[1]}. Check the "
            "units, and those of the densities.",
            "concentration",
        )
    return share


def _needs(key: str) -> Mistake:
    """The mistake of a concentration by mass that lacks a density."""
    return Mistake(
        f"mass is not volume, and converting it takes {key}. Add that key, with a value like "
        f"{values.density.examples}.",
        "concentration",
    )


def _quantity(quantity: values.Quantity, meaning: str) -> Key:
    """A key that takes a number with a unit."""
    return Key(quantity, meaning, "Quantity", quantity.limits)


def _polariser(value: Any) -> float | str:
    """Read the word `circular`, or an angle as degrees."""
    if values.word(value) == "circular":
        return "circular"
    amount, unit = number_and_unit(value, "an angle such as '45 deg', or the word circular")
    if amount and not unit:
        raise Mistake(f"{shown(value)} may be in degrees or radians. Write it like '45 deg'.")
    return float(f"{math.degrees(values.angle(value)):.15g}")


_wavelength = replace(values.length, low=1e-8, high=1e-3, examples="'633 nm'")
_path_length = replace(values.length, low=1e-7, examples="'1 mm'")


class OpticsKeys(Section):
    """The keys under `optics`. All but the two indices go to the `Optics` field of their name."""

    home = "under 'optics'"
    particle_index: Annotated[
        Any,
        Key(
            refractive_indices,
            "One refractive index, or three: along the short, middle and long axis",
            default="required, unless each kind in a `mixture` has its own",
        ),
    ] = None
    solvent_index: Annotated[float, Key(values.refractive_index, "The solvent's refractive index")]
    wavelength: Annotated[
        float | None, _quantity(_wavelength, "The light's wavelength in vacuum")
    ] = None
    path_length: Annotated[
        float | None, _quantity(_path_length, "How far the light passes through the suspension")
    ] = None
    polariser: Annotated[
        Any,
        Key(
            _polariser,
            "The angle of the first of two crossed polarisers, measured as `alignment_angle` is, "
            "such as `45 deg`; or `circular`",
        ),
    ] = None


def _read_optics(value: Any) -> Optics:
    keys = dict(OpticsKeys.read(value))
    return Optics(keys.pop("particle_index"), keys.pop("solvent_index"), **keys)


def _strength(high: float) -> Reader[float]:
    """A reader of a number from 0 to `high`, or of `inf`."""

    def read(value: Any) -> float:
        if values.is_infinite(value):
            return math.inf
        number = values.real(value, "a number, such as 3000 or 1e-2, or inf")
        values.within(number, 0, high, value, ", or inf")
        return number

    return read


def _time(meaning: str, read: Reader[Any] = values.time_or_auto) -> Key:
    """A key that takes a time, with or without a unit, or `auto`."""
    return Key(read, meaning, "Time", values.TIME_UNIT, "`auto`")


def _section(keys: type[Section], meaning: str, read: Reader[Any] | None = None) -> Key:
    """A key that has further keys under it."""
    return Key(read or keys.read, meaning, "Keys", keys=keys)


def _switch(keys: type[Section], meaning: str) -> Key:
    """A key that takes true, false, or further keys."""
    return Key(switch(keys), meaning, "bool | Keys", default="`false`", keys=keys)


class Recorded(Section):
    """The keys that say at which times something is recorded."""

    until: Annotated[Any, _time("The time at which recording ends")] = None
    every: Annotated[Any, _time("Time between records")] = None


class Startup(Recorded):
    """The keys under `startup`."""

    home = "under 'startup'"


class Trajectories(Recorded):
    """The keys under `trajectories`."""

    home = "under 'trajectories'"
    count: Annotated[
        int,
        Key(values.count(1, MAX_REALIZATIONS), "How many walkers to keep, at most `realizations`"),
    ]


def _trajectories(value: Any) -> Trajectories:
    """Read the section, or a bare number as its `count`."""
    if isinstance(value, dict):
        return Trajectories.read(value)
    return Trajectories.model_construct(count=count(1, MAX_REALIZATIONS)(value))


def _phi_bins(value: Any) -> int:
    bins = count(8, 1024)(value)
    if bins % 4:
        raise Mistake(f"{bins} is not a multiple of 4. Use {bins + -bins % 4}.")
    return bins


class Distribution(Section):
    """The keys under `distribution`."""

    home = "under 'distribution'"
    phi: Annotated[int, Key(_phi_bins, "Number of cells in φ: a multiple of 4, from 8")] = Bins.phi
    cos_theta: Annotated[int, Key(count(2, 1024), "Number of cells in cos θ, from 2")] = (
        Bins.cos_theta
    )
    psi: Annotated[int, Key(count(1, 1024), "Number of cells in ψ, from 1")] = Bins.psi


class Checkpoint(Section):
    """The keys under `checkpoint`."""

    home = "under 'checkpoint'"
    every: Annotated[float, Key(values.wall_time, "Wall time between checkpoints", unit="s")] = (
        Study.checkpoint_every
    )
    stop_after: Annotated[
        float | None,
        Key(
            unless((*OFF, "never"), values.wall_time),
            "Wall time after which the run writes a checkpoint and stops",
            unit="s",
        ),
    ] = None


_relative_error = fraction(1e-14, 0.5, doubtful_from=0.1)


class Solver(Section):
    """The keys under `solver`."""

    home = "under 'solver'"
    tolerance: Annotated[
        float,
        Key(
            _relative_error,
            f"Relative error to aim for. On a mesh, that of ⟨nn⟩, by default {DEFAULT_TOLERANCE}",
            unit="1e-14 to 50%",
        ),
    ] = SolverLimits.tolerance
    max_time: Annotated[float, Key(values.wall_time, "Wall time for each case", unit="s")] = (
        SolverLimits.max_time
    )
    max_memory: Annotated[
        float, Key(values.memory, "Memory for each case, from 1 MB", unit="bytes")
    ] = SolverLimits.max_memory


class Suspended(Section):
    """The keys that say what is in the fluid, and how it is seen."""

    particle: Annotated[
        Any,
        Key(ParticleKeys.read, "The shape, with its sizes or their ratios", "Particle | Keys"),
    ] = None
    mixture: Annotated[
        Any,
        Key(
            several(PopulationKeys.read, "a list of particles, each with its sizes and a share"),
            "In place of `particle`: a list of shapes and sizes as under `particle`, each with its "
            "`share` of the volume; in Python also pairs like `(particle, 0.7)`",
            "Iterable[Keys | tuple[Particle, float]]",
        ),
    ] = None
    volume_fraction: Annotated[
        float | None,
        Key(
            _read_volume_fraction,
            "The particles' share φ of the volume, as `0.001`, `0.1%`, `0.1 vol%` or `0.1 % v/v`",
            "float | Quantity",
            "1e-15 to 74%",
        ),
    ] = None
    concentration: Annotated[
        Any,
        Key(
            _read_concentration,
            "In place of `volume_fraction`, by mass: `0.5 wt%` or `2 mg/mL`",
            "Quantity",
            "wt%, kg/m^3",
        ),
    ] = None
    particle_density: Annotated[
        float | None,
        _quantity(
            values.density,
            "The density of the particles, such as `1.6 g/mL`, for a `concentration`",
        ),
    ] = None
    solvent_density: Annotated[
        float | None,
        _quantity(values.density, "The density of the solvent, for a `concentration` in wt%"),
    ] = None
    optics: Annotated[
        Any,
        _section(OpticsKeys, "Refractive indices, and the light and polarisers", _read_optics),
    ] = None
    scattering: Annotated[
        Any,
        _section(ScatteringKeys, "A pattern of small-angle scattering", read_scattering),
    ] = None
    view: Annotated[
        str,
        Key(
            choice(flows.VIEWS),
            "The direction of the beam: `z`, `y` or `x`; or `vorticity`, `gradient` or `flow`",
            "str",
        ),
    ] = Study.view
    cell: Annotated[
        str | None,
        Key(
            unless((*OFF, "uniform"), choice(("slit",))),
            "`slit`: steady flow between two walls, seen through the gap. The rate is the wall's",
            "str",
            default="`uniform`",
        ),
    ] = None


class Strength(Section):
    """The keys that say how strong the flow is against the noise."""

    peclet: Annotated[
        Any,
        Key(
            sweep(_strength(MAX_PECLET)),
            "Pe = μVγ̇/kT, with V the particle's volume and γ̇ the rate of the flow",
            "Numbers",
            f"0 to {MAX_PECLET:g}, or `inf`",
        ),
    ] = None
    shear_over_diffusion: Annotated[
        Any,
        Key(
            sweep(_strength(1e24)),
            "In place of `peclet`: γ̇/D, with D the tumbling diffusivity",
            "Numbers",
            "from 0, or `inf`",
        ),
    ] = None
    interaction_coefficient: Annotated[
        Any,
        Key(
            sweep(between(0, 1e6)),
            "In place of `peclet`, in steady shear: Folgar and Tucker's C_I = D/γ̇",
            "Numbers",
            "0 to 1e+06",
        ),
    ] = None
    shear_rate: Annotated[
        Any,
        Key(
            sweep(values.rate, values.rate),
            "The rate γ̇ of any flow, as `100 1/s`; 0 is rest, and below 0 the flow is reversed",
            "Quantities",
            values.rate.limits,
        ),
    ] = None
    viscosity: Annotated[
        float | None,
        _quantity(values.viscosity, "The solvent's viscosity μ: `1.0 mPa s` or `1 cP`"),
    ] = None
    temperature: Annotated[
        float | None,
        _quantity(values.temperature, "The temperature T: `25 degC`, `25 C` or `298 K`"),
    ] = None
    rotational_diffusivity: Annotated[
        float | None,
        Key(
            values.diffusivity,
            "A measured D, in place of the one from sizes, `viscosity` and `temperature`",
            "Quantity",
            "1/s",
        ),
    ] = None
    diffusivity_factor: Annotated[
        float | None,
        Key(
            between(1e-12, 1e6),
            "Multiplies every rotational diffusivity and leaves kT alone: below 1 for crowding",
            "float",
            "1e-12 to 1e+06",
            "1",
        ),
    ] = None


class Motion(Section):
    """The keys that give the flow, and the particles' start."""

    flow: Annotated[
        Any,
        Key(
            flows.read_flow,
            "`shear`, `planar`, `uniaxial`, `biaxial`, `none`, or a matrix of ∂u_i/∂r_j",
            "str | ArrayLike | Keys",
            "the rate",
            "`shear`",
        ),
    ] = Study.flow
    initial: Annotated[
        Any,
        Key(
            flows.initial,
            "`isotropic`, `steady`, or the Euler angles `[phi, theta, psi]` of every realization",
            "Numbers | Quantities",
            "rad, or `deg`",
            "`isotropic`",
        ),
    ] = None
    protocol: Annotated[
        Any, _section(ProtocolKeys, "A flow that changes in time", read_protocol)
    ] = None
    mesh: Annotated[Any, _section(MeshKeys, "A steady flow on a mesh, in place of a rate")] = None


_method = choice(METHODS, {"simulate": "walkers", "solve": "solver", "spectral": "solver"})


class Method(Section):
    """The keys that say how the result is computed."""

    method: Annotated[
        str,
        Key(_method, "`walkers`, `solver`, or `auto` for the solver wherever it converges", "str"),
    ] = Study.method
    realizations: Annotated[
        int, Key(count(1, MAX_REALIZATIONS), "Walkers in each case", "int", "1 to 1e+10")
    ] = Study.realizations
    duration: Annotated[Any, _time("Time for each walker, burn-in included")] = None
    burn_in: Annotated[
        Any, _time("Time that the walkers leave out of their averages", values.burn_in)
    ] = None
    dt: Annotated[Any, _time("The walkers' time step")] = None
    scheme: Annotated[
        str, Key(choice(SCHEMES), "The walkers' step: `rk4-split` or `euler-maruyama`", "str")
    ] = Study.scheme
    precision: Annotated[
        str,
        Key(choice(("auto", *PRECISIONS)), "The walkers' arithmetic: `single` or `double`", "str"),
    ] = "auto"
    steps_per_sample: Annotated[
        int | None,
        Key(
            unless(("auto",), count(1, 4096)),
            "Time steps between the walkers' measurements. At weak noise, 1 with `dt: auto` "
            "lowers the errors of `n1` and `n2`",
            "int | str",
            "1 to 4096",
            "`auto`",
        ),
    ] = None
    seed: Annotated[
        int,
        Key(count(0, 2**64 - 1), "The seed of the walkers' random numbers", "int", "0 to 2⁶⁴ − 1"),
    ] = Study.seed
    target_error: Annotated[
        float | None,
        Key(
            unless(OFF, fraction(1e-8, 0.5, doubtful_from=0.1)),
            "Relative standard error at which the walkers stop, as `0.1%` or `0.001`",
            "float | str",
            "1e-08 to 50%",
        ),
    ] = None
    solver: Annotated[Any, _section(Solver, "The solver's tolerance, time and memory")] = None


class Kept(Section):
    """The keys that say what is kept, and where."""

    startup: Annotated[Any, _switch(Startup, "Stress and alignment against time")] = None
    trajectories: Annotated[
        Any,
        Key(
            unless((*OFF, "0"), _trajectories),
            "How many walkers' orientations to keep against time",
            "int | Keys",
            default="0",
            keys=Trajectories,
        ),
    ] = None
    distribution: Annotated[
        Any,
        _switch(
            Distribution, "The density of orientations, when steady or at the end of a protocol"
        ),
    ] = None
    output: Annotated[
        str | None,
        Key(
            values.file_path, "The result file, which is also the checkpoint", "str | PathLike[str]"
        ),
    ] = None
    checkpoint: Annotated[Any, _section(Checkpoint, "When `output` is written")] = None


class Card(Kept, Method, Motion, Frequencies, Strength, Suspended):
    """A whole card, each of whose keys is valid by itself."""

    home = "at the top level, without indent"
