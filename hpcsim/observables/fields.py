"""The table of result fields, with the name, unit and meaning of each.

Text, CSV, figures, fits and docs/reference/fields.md all read it. A new field needs an entry here,
and its formula in `estimates` or `results`. The functions after the table look up a name, and split
tensors and vectors into named components.
"""

import difflib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Field:
    """What a result calls a quantity, and what a reader must know of it.

    Attributes:
        description: Its entry in the manual, in Markdown.
        unit: Empty if it is dimensionless.
        label: In a figure, as matplotlib's mathtext; by default the name in words. In that of a
            tensor, `ij` stands for the component.
        caption: A sentence under a figure, where the label alone could mislead.
        aliases: Other names for it, in a fit's `columns` or as the axis of a figure.
        headers: Regular expressions for its column in an instrument's file, in lower case and
            without spaces or punctuation. Of several, the first that matches a column counts.
        needs: What the card must have, if only some results have the field.
        digits: How many a table prints, where no error decides that.
        is_viewed: Whether it depends on the `view`.
        is_of_own_axis: Whether it describes the particle's own axis: the long one, or a disk's
            normal.
        is_viscosity: Whether it is a stress over the rate, per volume fraction. In an oscillation
            such a field is the part in phase with the rate, and not the mean over a cycle.
        is_always_linear: Whether figures never give it a logarithmic axis, since it is bounded or
            has either sign.
        particles_share: For a field that includes the solvent, the field of the particles alone.
            Noise is judged by that one, since the solvent's exact share would hide it.
        brief: A sentence that defines it above the table that ends a run.
        revision: The revision of this table that added it. JSON and CSV put later ones last, so
            that the columns which programs already read stay in their places.
    """

    name: str
    description: str
    unit: str = ""
    label: str = ""
    caption: str = ""
    aliases: tuple[str, ...] = ()
    headers: tuple[str, ...] = ()
    needs: str = ""
    digits: int = 5
    is_viewed: bool = False
    is_of_own_axis: bool = False
    is_viscosity: bool = False
    is_always_linear: bool = False
    particles_share: str = ""
    brief: str = ""
    revision: int = 1

    @property
    def is_angle(self) -> bool:
        return self.unit == "deg"

    @property
    def needs_oscillation(self) -> bool:
        return _OSCILLATION in self.needs


_RATE = "lab units"
_CONCENTRATION = "lab units and a volume_fraction"
_OSCILLATION = "an oscillation"
_MODULI = "an oscillation, lab units and a volume_fraction"
_EXTENSION = "a named extensional flow"
_SOLVER = "the solver"
_SAMPLE = "a sample"
_WITH_SOLVENT = "These are the suspension's values, solvent included."
_PER_STRESS_UNIT = r"\,/\,\phi\mu\dot\gamma$"

_STRESS = (
    Field(
        "eta_total",
        "The intrinsic viscosity, Σ:E / (2 E:E), which is Σ_xy in shear and 5/2 for spheres. "
        "This is what a rheometer measures.",
        label=r"intrinsic viscosity $\eta_\mathrm{total}$",
        caption="η_total includes the Brownian stress: the viscosity is μ (1 + φ η_total).",
        is_viscosity=True,
        brief="eta_total is the intrinsic viscosity",
    ),
    Field(
        "eta",
        "The hydrodynamic part of `eta_total`, which the paper reports.",
        label=r"hydrodynamic $\eta$",
        caption="η is the paper's intrinsic viscosity, without the Brownian stress.",
        is_viscosity=True,
    ),
    Field(
        "eta_brownian",
        "The part from the direct Brownian stress.",
        label=r"Brownian $\eta$",
        is_viscosity=True,
    ),
    Field(
        "eta_extensional",
        "The usual stress difference over the rate. It is 4, 3 and 6 times `eta_total` in "
        "planar, uniaxial and biaxial extension.",
        needs=_EXTENSION,
        is_viscosity=True,
        brief="eta_extensional is the intrinsic extensional viscosity",
    ),
    Field("eta_zero_shear", "The limit of `eta_total` as Pe → 0, in closed form."),
    Field(
        "eta_std",
        "The spread of `eta` over the realizations. The paper's error bar may mean this or "
        "the standard error. In a sample, only the components have it.",
        digits=3,
    ),
    Field(
        "stress",
        "The tensor Σ, with the Brownian stress.",
        label=r"$\sigma_{ij}" + _PER_STRESS_UNIT,
    ),
    Field("n1", "Σ_xx − Σ_yy.", label="$N_1" + _PER_STRESS_UNIT),
    Field("n2", "Σ_yy − Σ_zz.", label="$N_2" + _PER_STRESS_UNIT),
)

_ALIGNMENT = (
    Field(
        "order_parameter",
        "(3a − 1)/2, where a is the largest eigenvalue of A.",
        headers=("(?:nematic|hermans?)?orderparameter(?:s2?)?", "s2?|p2"),
        is_of_own_axis=True,
        is_always_linear=True,
    ),
    *(
        Field(
            f"order_parameter_{i}",
            f"(3 A_{i}{i} − 1)/2, with its sign.",
            label=f"order parameter about ${i}$",
            is_of_own_axis=True,
            is_always_linear=True,
            revision=2,
        )
        for i in "xyz"
    ),
    Field(
        "path_length",
        "The depth of the fluid that a beam passes through.",
        unit="m",
        needs="a mesh in three dimensions with beam: true",
        revision=3,
    ),
    Field(
        "anisotropy",
        "The alignment seen along the view. Along z it is √((A_xx − A_yy)² + 4 A_xy²).",
        headers=("anisotropy",),
        is_viewed=True,
        is_of_own_axis=True,
        is_always_linear=True,
    ),
    Field(
        "alignment_angle",
        "The direction of that alignment, above −90° and up to 90°. Along z it is "
        "½ atan2(2 A_xy, A_xx − A_yy). It does not exist where the anisotropy is zero.",
        unit="deg",
        headers=("(?:alignment|orientation)angle",),
        is_viewed=True,
        is_of_own_axis=True,
        is_always_linear=True,
    ),
    *(
        Field(
            f"{name}_{axis}",
            f"`{name}` of the {axis} axis.",
            unit="deg" if name == "alignment_angle" else "",
            label=f"{name.replace('_', ' ')} of the {axis} axis",
            is_viewed=name != "order_parameter",
            is_always_linear=True,
        )
        for name in ("order_parameter", "anisotropy", "alignment_angle")
        for axis in ("short", "long")
    ),
    Field("n1n1", "The second moment ⟨nn⟩ of the short axis."),
    Field("n2n2", "The second moment of the middle axis."),
    Field("n3n3", "The second moment of the long axis."),
    Field(
        "birefringence",
        "Δn ≥ 0, for light along the view.",
        headers=("(?:flow)?birefringence|δn|deltan",),
        needs="optics and a volume_fraction",
        is_viewed=True,
    ),
    Field(
        "extinction_angle",
        "The direction of the larger refractive index, measured as `alignment_angle` is.",
        unit="deg",
        headers=("extinctionangle",),
        needs="optics",
        is_viewed=True,
        is_always_linear=True,
    ),
    Field(
        "retardance",
        "Δn d, where d is `optics.path_length`. The phase is δ = 2π Δn d / wavelength.",
        unit="m",
        headers=("(?:optical)?retard(?:ance|ation)",),
        needs="optics with a path_length, and a volume_fraction",
        is_viewed=True,
        revision=3,
    ),
    Field(
        "transmission",
        "The share of the light from the first polariser that passes the crossed one: "
        "sin²2(χ − α) sin²(δ/2), with χ the `extinction_angle` and α `optics.polariser`. "
        "Between circular ones it is sin²(δ/2).",
        headers=("transmi(?:ssion|ttance)|transmitted(?:light|intensity)", "intensity"),
        needs="optics with a polariser, a wavelength and a path_length, and a volume_fraction",
        is_viewed=True,
        revision=3,
    ),
)

_CYCLE = (
    Field(
        "eta_prime",
        "η′₁, the part in phase with the rate. `eta_total` equals it.",
        label="$η′$",
        caption="η′ and η″ are the particles' stress in phase with the rate and with the strain.",
        needs=_OSCILLATION,
        brief="eta_prime and eta_double_prime are the intrinsic viscosities in phase with the "
        "rate and with the strain",
    ),
    Field(
        "eta_double_prime",
        "η″₁, the part in phase with the strain.",
        label="$η″$",
        needs=_OSCILLATION,
    ),
    Field(
        "eta_prime_3",
        "η′₃, of the third harmonic.",
        label="$η′_3$",
        needs=_OSCILLATION,
        is_always_linear=True,
    ),
    Field("eta_double_prime_3", "η″₃, of the third harmonic.", label="$η″_3$", needs=_OSCILLATION),
    Field(
        "storage_modulus",
        "G′ = μωφ η″₁.",
        unit="Pa",
        label="$G$′",
        aliases=("g'",),
        headers=(
            "(?:storage|elastic)modulus(?:g')?|g'|gprime|speichermodul"
            "|shearmoduluselasticcomponent",
        ),
        needs=_MODULI,
    ),
    Field(
        "loss_modulus",
        "G″ = μω (1 + φ η′₁).",
        unit="Pa",
        label="$G$″",
        caption="G″ includes the solvent's μω.",
        aliases=("g''",),
        headers=(
            "(?:loss|viscous)modulus(?:g'')?|g''|gdoubleprime|verlustmodul"
            "|shearmodulusviscouscomponent",
        ),
        needs=_MODULI,
        particles_share="eta_prime",
    ),
    Field(
        "complex_modulus",
        "The size of G* = G′ + iG″.",
        unit="Pa",
        label="$|G^*|$",
        caption=_WITH_SOLVENT,
        aliases=("g*",),
        headers=(
            "complex(?:shear)?modulus(?:g[*]?)?|komplexer(?:schub)?modul|shearmoduluscomplexcomponent",
            r"g\*",
        ),
        needs=_MODULI,
        particles_share="eta_prime",
        revision=3,
    ),
    Field(
        "complex_viscosity",
        "`complex_modulus` over ω.",
        unit="Pa s",
        label=r"$|\eta^*|$",
        caption=_WITH_SOLVENT,
        aliases=("eta*",),
        headers=(
            "complex(?:shear)?viscosity(?:η[*]?|eta[*]?)?|komplexeviskositat|shearviscositycomplexcomponent",
            r"(?:η|eta)\*",
        ),
        needs=_MODULI,
        particles_share="eta_prime",
        revision=3,
    ),
    Field(
        "phase_angle",
        "atan2(G″, G′), by which the stress leads the strain. It is 90° for the solvent alone.",
        unit="deg",
        headers=(
            "phase(?:shift)?angle(?:δ|delta)?|phasen(?:verschiebungs)?winkel|lossangle",
            "δ|delta",
        ),
        needs=_MODULI,
        is_always_linear=True,
        revision=3,
    ),
)

_SUSPENSION = (
    Field(
        "suspension_viscosity",
        "μ (1 + φ `eta_total`).",
        unit="Pa s",
        caption=_WITH_SOLVENT,
        aliases=("viscosity", "shear_viscosity"),
        headers=(
            "(?:suspension|(?:steady)?shear|apparent)?viscosity|viskositat|viscosite|viscosidad"
            "|黏度|粘度",
            "eta|η",
        ),
        needs=_CONCENTRATION,
        particles_share="eta_total",
    ),
    Field(
        "suspension_extensional_viscosity",
        "μ (Tr + φ `eta_extensional`), where the Trouton ratio Tr is 4, 3 or 6.",
        unit="Pa s",
        caption=_WITH_SOLVENT,
        aliases=("extensional_viscosity",),
        needs=f"{_EXTENSION}, {_CONCENTRATION}",
    ),
    *(
        Field(f"suspension_{name}", description, "Pa", label, _WITH_SOLVENT, needs=_CONCENTRATION)
        for name, description, label in (
            ("stress", "The stress of solvent and particles, less the pressure.", r"$\sigma_{ij}$"),
            (
                "n1",
                "The xx − yy of `suspension_stress`. The solvent adds to it in extension, "
                "not in shear.",
                "$N_1$",
            ),
            ("n2", "The yy − zz of `suspension_stress`.", "$N_2$"),
        )
    ),
    Field(
        "suspension_stress_xy",
        "The shear stress, which is the xy of `suspension_stress`.",
        unit="Pa",
        label=r"$\sigma_{xy}$",
        caption=_WITH_SOLVENT,
        aliases=("stress", "shear_stress"),
        headers=(
            "shearstress|suspensionstressxy|schubspannung|contrainte(?:decisaillement)?|剪切应力",
            "stress|tau|τ",
        ),
        needs=_CONCENTRATION,
        particles_share="stress_xy",
    ),
)

_CASE = (
    Field(
        "shape",
        "The name of the shape. A mixture of shapes lists them, as in `cylinder and ellipsoid`.",
        revision=2,
    ),
    Field("lambda", "The longest size over the shortest.", label=r"$\lambda$", digits=6),
    Field("kappa", "The middle size over the shortest.", label=r"$\kappa$", digits=6),
    Field("peclet", "Pe = μV|γ̇|/kT.", label="Pe", aliases=("pe",), headers=("peclet|pe",)),
    Field(
        "shear_over_diffusion",
        "|γ̇|/D₂, where D₂ is the diffusivity by which a rod or a disk tumbles.",
        label=r"$\dot\gamma/D$",
        aliases=("s/d",),
        headers=("shearoverdiffusion|sd",),
    ),
    Field(
        "shear_rate",
        "The rate γ̇, with its sign.",
        unit="1/s",
        aliases=("rate",),
        headers=(
            "shearrate|schergeschwindigkeit|scherrate"
            "|(?:taux|vitesse|gradient)de(?:cisaillement|vitesse)|velocidadde(?:cizalla|corte)"
            "|剪切速率|せん断速度|γ|ɣ|gammadot|gdot",
            "(?:strain|extension)?rate",
        ),
        needs=f"{_RATE} and a flow that does not oscillate",
    ),
    Field(
        "angular_frequency",
        "ω, which takes the place of the rate.",
        unit="rad/s",
        aliases=("omega",),
        headers=("ang(?:ular)?freq(?:uency)?|kreisfrequenz|pulsation|角频率|omega|ω",),
        needs=f"{_OSCILLATION} and {_RATE}",
    ),
    Field(
        "frequency",
        "ω/2π.",
        unit="Hz",
        headers=("frequency|freq|frequenz|frequence|frecuencia|f",),
        needs=f"{_OSCILLATION} and {_RATE}",
    ),
    Field(
        "strain",
        "The amplitude γ₀, and 0 for `linear`.",
        label=r"strain amplitude $\gamma_0$",
        needs=_OSCILLATION,
    ),
    Field(
        "rotational_diffusivity",
        "D₁, D₂ and D₃, about the short, middle and long axis.",
        unit="1/s",
        needs=_RATE,
    ),
    Field("path", "The name of the path.", needs="a table of several paths"),
    Field("view", "The direction of the light: `x`, `y` or `z`.", revision=2),
    Field(
        "cell",
        "`slit`: the rate, Pe and the stresses are the wall's, and the alignment and optics are "
        "means across the gap.",
        needs="cell: slit",
        revision=3,
    ),
    Field(
        "alignment_axis",
        "The axis whose alignment is reported: `long`, `short`, or `long and short`.",
    ),
    Field("sizes_by", "Whether the sizes were given by `number` or by `volume`.", needs=_SAMPLE),
    Field("share", "A component's share of the volume.", needs="a sample's components", digits=3),
    Field("semi_axes", "A component's half sizes, ascending.", "m", needs="a sample's components"),
    Field("warnings", "The reasons not to trust the case, each with its remedy."),
)

_METHOD = (
    Field("method", "`walkers` or `solver`. Closed forms count as the solver."),
    Field("realizations", "The number of walkers behind the estimates."),
    Field("dt", "The walkers' time step, in units of 1/γ̇.", digits=3),
    Field("duration", "How long the walkers have run, in units of 1/γ̇."),
    Field("burn_in", "How much of `duration` is left out of the averages."),
    Field("degree", "The highest degree of the solver's harmonics.", needs=_SOLVER),
    Field("converged", "Whether the solver reached its tolerance.", needs=_SOLVER),
    Field(
        "distribution_converged",
        "Whether the distribution of orientations reached the solver's tolerance.",
        needs=f"{_SOLVER} and distribution: true",
    ),
)

_CURVE = (
    Field(
        "time",
        "In seconds if the card's times have units, and otherwise in units of 1/γ̇. A table keeps "
        "its own clock.",
        label=r"time $\dot\gamma t$",
        aliases=("time_seconds",),
        headers=(
            "timeseconds",
            "steptime|timeaction|intervaltime|abschnittszeit",
            "t|time|zeit|temps",
        ),
        digits=8,
    ),
    Field("time_seconds", "The time in seconds.", unit="s", label="time", needs=_RATE),
    Field("gradient", "The velocity gradient ∂u_i/∂r_j at that time, in units of γ̇."),
    *(
        Field(
            i,
            f"The position along {i}, in the table's unit or the mesh's `length_unit`.",
            label=f"${i}$",
            needs="a table with positions, or a mesh",
            digits=6,
            revision=2,
        )
        for i in "xyz"
    ),
)

SECTIONS = {
    "Stress": _STRESS,
    "Alignment and optics": _ALIGNMENT,
    "Oscillation": _CYCLE,
    "The suspension in SI units": _SUSPENSION,
    "The case": _CASE,
    "The method": _METHOD,
    "Curves": _CURVE,
}
FIELDS = {field.name: field for section in SECTIONS.values() for field in section}
# The estimates that a fit finds by their headers, in the order of the fit's result.
MEASURED = tuple(field.name for field in (*_SUSPENSION, *_CYCLE, *_ALIGNMENT) if field.headers)
_ALIASES = {alias: field.name for field in FIELDS.values() for alias in field.aliases}


@dataclass(frozen=True)
class Reporting:
    """How the results of one method are reported.

    Attributes:
        has_noise: Whether its errors are statistical.
        leads_with_convergence: Whether `degree` and `converged` stand before the estimates.
        varies_by_case: Whether each case may come from another method. Then tables show the field
            `method`, and `degree` and `converged` follow it.
    """

    has_noise: bool = False
    leads_with_convergence: bool = False
    varies_by_case: bool = False


REPORTING = {
    "walkers": Reporting(has_noise=True),
    "solver": Reporting(leads_with_convergence=True),
    "auto": Reporting(varies_by_case=True),
}


@cache
def find(name: str) -> Field:
    """Return the entry of a field, given its name or that of its error or of a component.

    An unknown name gets a blank entry.
    """
    stem = name.removesuffix("_err")
    whole = re.sub(r"_([xyz]{2}|[123])$", "", stem)
    return FIELDS.get(stem) or FIELDS.get(whole) or Field(name, "")


def canonical(name: str) -> str:
    """Return the field that an alias stands for, and any other name as it is."""
    return _ALIASES.get(name, name)


def unit_of(name: str) -> str:
    return find(name).unit


def in_export_order(names: Iterable[str]) -> list[str]:
    """Sort names into the order of JSON and CSV, where fields that were added later come last."""
    return sorted(names, key=lambda name: find(name).revision)


def for_export(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the same fields in the order of JSON and CSV."""
    return {name: fields[name] for name in in_export_order(fields)}


_SYMMETRIC = [(i, j) for i in range(3) for j in range(i, 3)]


class UnknownFieldError(KeyError):
    """A KeyError that prints its advice without quotes."""

    def __str__(self) -> str:
        return str(self.args[1])


def unknown_field(name: object, known: Iterable[str]) -> UnknownFieldError:
    """Make the error for a name that is not among the `known`, with advice on what was meant."""
    text, known = str(name), list(known)
    guesses = difflib.get_close_matches(text.lower(), known, n=1)
    guesses = guesses or [each for each in known if text.lower() in each]
    field = find(text)
    if text == "viscosity":
        advice = "It is 'eta_total' per volume fraction, and 'suspension_viscosity' in Pa s."
    elif field.needs and field not in map(find, known):
        advice = f"It needs {field.needs}."
    elif guesses:
        advice = f"Did you mean '{guesses[0]}'?"
    else:
        advice = f"There are: {', '.join(each for each in known if not each.endswith('_err'))}."
    return UnknownFieldError(name, f"there is no field {name!r}. {advice}")


@cache
def whole_field(name: str) -> str:
    """Name the tensor or vector of a component, such as `stress_err` for `stress_xy_err`."""
    return re.sub(r"_([xyz]{2}|[123])(?=(_err)?$)", "", name)


def _spread_out(name: str, value: Any, rows: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield a field's components by name: `stress_xy` for a tensor, `semi_axes_1` for a vector.

    `rows` is the number of leading axes that are not components, which is 1 for a curve.
    """
    stem = name.removesuffix("_err")
    suffix = name.removeprefix(stem)
    rank = value.ndim - rows if isinstance(value, np.ndarray) else 0
    if rank == 2:
        for i, j in np.ndindex(3, 3) if name == "gradient" else _SYMMETRIC:
            yield f"{stem}_{'xyz'[i]}{'xyz'[j]}{suffix}", value[..., i, j][()]
    elif rank == 1:
        for axis in range(3):
            yield f"{stem}_{axis + 1}{suffix}", value[..., axis][()]
    else:
        yield name, value


def only_fields(fields: Mapping[str, Any], wanted: Collection[str] | None) -> Mapping[str, Any]:
    """Select the fields that hold the wanted names or components, or all of them for None."""
    if wanted is None:
        return fields
    return {name: fields[name] for name in (*wanted, *map(whole_field, wanted)) if name in fields}


def flat_fields(fields: Mapping[str, Any], rows: int = 0) -> dict[str, Any]:
    """Replace each tensor and vector by its named components. For a curve, `rows` is 1."""
    return dict(pair for name, value in fields.items() for pair in _spread_out(name, value, rows))
