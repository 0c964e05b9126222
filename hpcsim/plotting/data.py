"""The cases of several results as one list to be drawn, and the words that describe them.

`Data` holds an `Entry` for each case of each result in one flow. An entry's traits, such as its
λ, its rate or its temperature, are what may tell it from another: figures group entries by them,
and legends name those that differ. The file opens with the text of numbers and of axis labels.
"""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.axes import Axes

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.body import Coefficients, Triple
from hpcsim.model.flow import Flow
from hpcsim.model.grid import Distribution
from hpcsim.model.sample import LogNormal, Measured, Population, Sample, Size
from hpcsim.model.shapes import volume
from hpcsim.model.study import Case, Mesh, Optics, Study
from hpcsim.observables.case_result import CaseResult, curve_of
from hpcsim.observables.fields import REPORTING, find
from hpcsim.observables.maps import NAMES_ONLY
from hpcsim.observables.results import ResultData
from hpcsim.observables.warnings import is_mean_over_startup
from hpcsim.output.export import BARE_RATES, typed_rate

_LONGEST_TEXT = 60
COMPONENTS = ("xx", "yy", "zz", "xy", "xz", "yz")

PAPERS_ETA = r"intrinsic viscosity $\eta$"
# Figures also draw the particles' share of each `suspension_` stress, such as `particle_n1`.
_PARTICLES = "particle_"


def plain(text: str) -> str:
    """Escape a user's text, so that matplotlib prints it as it is."""
    printable = "".join(
        letter if letter.isprintable() or letter == "\n" else " " for letter in text
    )
    # A legend passes over a label that starts with an underscore.
    if text.startswith("_"):
        printable = f" {printable}"
    return printable.replace("$", r"\$")


def shortened(text: str) -> str:
    """Cut the middle out of a text that is too long for a legend."""
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]}…{text[-half:]}"


def number(value: float) -> str:
    """Format a number in full if it looks typed, and otherwise to four digits."""
    if math.isinf(value):
        return "∞"
    typed = math.isclose(float(f"{value:.6g}"), value, rel_tol=1e-10)
    text = f"{value if typed else float(f'{value:.4g}'):g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text)


def _field_of(quantity: str) -> str:
    """Name the field from which a quantity has its unit and its requirements."""
    return quantity.replace(_PARTICLES, "suspension_")


def symbol(quantity: str) -> str:
    """Return the symbol or the name of a quantity in mathtext, without its unit."""
    name, _, component = quantity.rpartition("_")
    if name == "axis":
        return rf"$\langle n_{component[0]} n_{component[1]}\rangle$"
    text = find(_field_of(quantity)).label.replace("{ij}", f"{{{component}}}")
    if quantity.startswith(_PARTICLES):
        return f"particles' {text}"
    return text or plain(quantity.replace("_", " "))


def label(*quantities: str) -> str:
    """Return the label of an axis that shows these quantities, which share a unit."""
    unit = find(_field_of(quantities[0])).unit
    return ", ".join(map(symbol, quantities)) + (f" ({unit})" if unit else "")


def meaning(quantity: str) -> str:
    """Return a sentence for the footnote where a quantity's label could mislead, or else ""."""
    if quantity.startswith(_PARTICLES):
        return "The solvent's stress, which would hide the particles', is left out."
    return find(quantity).caption


def absence(quantity: str, names: str) -> str:
    """Say that the named results lack a quantity, and why."""
    field = find(_field_of(quantity))
    what = "values in Pa" if field.unit.startswith("Pa") else quantity.replace("_", " ")
    return f"No {what} for {names}" + (f": that needs {field.needs}." if field.needs else ".")


SIZES = ("lambda", "kappa", "size")


class Trait(NamedTuple):
    """One property of a case or a result, as a value to compare and as text for a legend."""

    value: Hashable
    text: str  # empty if it has no short description


Traits = dict[str, Trait]


def _valued(name: str, value: float, unit: str = "") -> Trait:
    return Trait(value, f"{name} = {number(value)} {unit}".rstrip())


def length_unit(longest: float) -> tuple[float, str]:
    """Choose a unit for sizes up to `longest` metres. Returns it in metres, and its name."""
    if longest < 1e-5:
        return 1e-9, "nm"
    if longest < 1e-2:
        return 1e-6, "µm"
    return 1e-3, "mm"


def _size(size: Size, unit: float) -> str:
    """Describe one size, or its distribution, in that unit."""
    if isinstance(size, float | int):
        return number(size / unit)
    by = " by volume" if size.by_volume else ""
    if isinstance(size, Measured):
        return f"({size.mean / unit:.3g}, measured{by})"
    law = "log-normal" if isinstance(size, LogNormal) else "Schulz"
    return f"({number(size.mean / unit)} ± {number(size.std / unit)}, {law}{by})"


def _sizes(sizes: Sequence[Size], longest: float) -> str:
    unit, name = length_unit(longest)
    return f"{' × '.join(_size(size, unit) for size in sizes)} {name}"


def _own_body(coefficients: Coefficients, semi_axes: Triple | None) -> str:
    """Describe a body that has no sizes, by its Bretherton parameters and any volume."""
    text = f"B = ({', '.join(f'{value:.4g}' for value in coefficients.bretherton)})"
    if semi_axes is None:
        return text
    unit, name = length_unit(2 * semi_axes[0])
    return f"{text}, V = {volume(coefficients, semi_axes) / unit**3:.4g} {name}³"


def _population(population: Population) -> str:
    """Describe the sizes of one kind of particle in a sample."""
    if isinstance(population.shape, Coefficients):
        return _own_body(population.shape, population.mean_semi_axes)
    # A size that varies is named once, or it would seem to vary along each axis by itself.
    sizes: list[Size] = []
    for index, size in enumerate(population.sizes):
        repeats = population.axes.count(index) if isinstance(size, float | int) else 1
        sizes += [size] * repeats
    return _sizes(sizes, 2 * population.mean_semi_axes[2])


def _sample(sample: Sample) -> str:
    """Describe a sample by its sizes, or a mixture by its parts."""
    populations = sample.populations
    if len(populations) == 1:
        return _population(populations[0])
    if len(populations) > 2:
        return f"mixture of {len(populations)} kinds"
    is_mixed = len({each.shape for each in populations}) > 1
    texts = []
    for each in populations:
        shape = f"{each.shape}s " if is_mixed and isinstance(each.shape, str) else ""
        texts.append(f"{100 * each.share:.3g} % of {shape}{_population(each)}")
    return " + ".join(texts)


def _rate(case: CaseResult, asked: Case, measure: str) -> Trait:
    """Return a case's rate as a trait: in lab units if it has them, or else as `measure`."""
    if "angular_frequency" in case:
        return _valued("ω", case["angular_frequency"], "rad/s")
    if "shear_rate" in case:
        name = "reference rate γ̇" if asked.protocol or case._has("map") else "γ̇"
        return _valued(name, case["shear_rate"], "1/s")
    if measure == "peclet":
        return _valued("Pe", case[measure])
    return _valued("ω/D" if "strain" in case else "γ̇/D", case[measure])


def _case_traits(case: CaseResult, asked: Case, study: Study | None, measure: str) -> Traits:
    """Return the traits that may vary within one result.

    `measure` is the field that stands for a rate without units.
    """
    shape = case.get("shape", asked.shape)
    traits = {"shape": Trait(shape, shape)}
    if asked.sample:
        # Hashed once: a measured table may be long.
        traits["size"] = Trait(hash(asked.sample), _sample(asked.sample))
    elif isinstance(asked.shape, Coefficients):
        axes = study.lab.semi_axes if study and study.lab else None
        traits["size"] = Trait((hash(asked.shape), axes), _own_body(asked.shape, axes))
    elif study and study.lab and (axes := study.lab.semi_axes):
        traits["size"] = Trait(axes, _sizes([2 * axis for axis in axes[::-1]], 2 * axes[2]))
    else:
        traits |= {"lambda": _valued("λ", case["lambda"]), "kappa": _valued("κ", case["kappa"])}
    traits["rate"] = _rate(case, asked, measure)
    if "strain" in case:
        traits["strain"] = _valued("γ₀", case["strain"]) if case["strain"] else Trait(0, "linear")
    if "path" in case:
        traits["path"] = Trait(case["path"], f"path {shortened(case['path'])}")
    return traits


def _experiment_traits(study: Study | None, first: CaseResult) -> Traits:
    """Return the traits that all cases of a result share, other than the particle."""
    if study is None:
        return {}
    traits, lab = {}, study.lab
    if lab and lab.viscosity:
        traits["viscosity"] = _valued("μ", 1e3 * lab.viscosity, "mPa s")
    elif "rotational_diffusivity" in first:
        traits["diffusivity"] = _valued(
            "D", float(f"{first['rotational_diffusivity'][1]:.9g}"), "1/s"
        )
    if lab and lab.temperature:
        traits["temperature"] = _valued("T", lab.temperature, "K")
    if lab and lab.volume_fraction:
        traits["volume_fraction"] = _valued("φ", 100 * lab.volume_fraction, "%")
    if optics := study.optics:
        traits |= _optical_traits(optics, study.cases[0].sample)
    if (factor := study.cases[0].diffusivity_factor) != 1:
        traits["diffusivity_factor"] = _valued("diffusivity factor", factor)
    if "cell" in first:
        traits["cell"] = Trait(first["cell"], "slit (rate and stress at the wall)")
    elif study.view != Study.view:
        traits["view"] = Trait(study.view, f"view along {study.view}")
    if protocol := study.cases[0].protocol:
        # All oscillations are one experiment, in which the strain is a trait of each case.
        traits["protocol"] = Trait(study.cases[0].history or "cycle", "")
    if study.initial and (study.startup or protocol):
        start = "steady state" if study.initial == "steady" else "one orientation"
        traits["initial"] = Trait(study.initial, f"from {start}")
    return traits


def _optical_traits(optics: Optics, sample: Sample | None) -> Traits:
    """Return the refractive indices, and what is known of the light and the polarisers."""
    own = [each.material.particle_index for each in sample.populations] if sample else [None]
    kinds = [each or optics.particle or () for each in own]
    indices = " and ".join(dict.fromkeys("/".join(dict.fromkeys(map(number, n))) for n in kinds))
    solvent = optics.solvent
    traits = {"optics": Trait((*kinds, solvent), f"index {indices} in {number(solvent)}")}
    if optics.path_length:
        traits["path_length"] = _valued("d", 1e3 * optics.path_length, "mm")
    if optics.wavelength:
        traits["wavelength"] = Trait(optics.wavelength, f"{number(1e9 * optics.wavelength)} nm")
    if isinstance(angle := optics.polariser, float):
        traits["polariser"] = Trait(angle, f"polariser at {number(angle)}°")
    elif angle:
        traits["polariser"] = Trait(angle, f"{angle} polarisers")
    return traits


def _run_traits(study: Study | None) -> Traits:
    """Return the settings that change an estimate, but not what it is an estimate of."""
    if study is None:
        return {}
    times = study.cases[0].times
    settings = {
        "realizations": study.realizations,
        "dt": times.dt,
        "duration": times.duration,
        "burn_in": times.burn_in,
        "scheme": study.scheme,
        "precision": study.precision,
        "target_error": study.target_error,
        "seed": study.seed,
        "tolerance": study.solver.tolerance,
    }
    return {
        name: Trait(value, f"{name} = {number(value) if isinstance(value, float) else value}")
        for name, value in settings.items()
        if value is not None
    }


def differing(several: Iterable[Mapping[str, Trait]]) -> list[str]:
    """Name the traits that are not the same in all."""
    several = list(several)
    names = dict.fromkeys(name for traits in several for name in traits)
    return [name for name in names if len({traits.get(name) for traits in several}) > 1]


def describe(traits: Mapping[str, Trait], names: Iterable[str]) -> str:
    """Join the texts of the named traits."""
    return ", ".join(traits[name].text for name in names if name in traits and traits[name].text)


Key = TypeVar("Key")

# A field, or a tensor and its component: "eta", "n3n3_xy". The tensor "axis" is that of the
# particle's own axis: the long one, or a disk's normal. "particle_n1" and the like are the
# particles' share of the suspension's stress, in Pa.
Quantity = str


class Unsuited(InputError):
    """The results lack what a kind of figure needs."""


@dataclass(frozen=True, eq=False)
class Source:
    """One of the results to be drawn."""

    result: ResultData
    name: str  # for messages, and for the legend when nothing else tells it from another
    label: str | None = None  # the user's

    @cached_property
    def experiment(self) -> Traits:
        """The traits that all its cases share, with the user's label."""
        found = _experiment_traits(self.result._study, self.result.cases[0])
        return found | ({"label": Trait(self.label, self.label)} if self.label else {})


@dataclass(frozen=True)
class Layer:
    """Runs of one method that repeat no case, and so can be drawn as one."""

    method: str
    repeat: int = 0
    remark: str = ""  # what tells it from another run of the same cases

    @property
    def has_noise(self) -> bool:
        """Whether its errors are statistical, so that it is drawn with bars or bands."""
        return REPORTING[self.method].has_noise

    def __str__(self) -> str:
        return ", ".join(filter(None, (self.method, self.remark)))


@dataclass(frozen=True, eq=False)
class Entry:
    """One case of one result, with what a figure needs to place it and to name it."""

    case: CaseResult
    asked: Case  # what the study asked for
    source: Source
    traits: Traits  # those of the case; the rest are the source's
    layer: Layer

    @property
    def key(self) -> Hashable:
        """A key that is equal for two entries that answer the same dimensionless question."""
        asked = self.asked
        numbers = asked.lam, asked.kappa, asked.peclet, asked.diffusivity_factor
        return (
            tuple(f"{x:.9g}" for x in numbers),
            asked.shape,
            asked.flow,
            asked.protocol,
            asked.sample,
        )

    @property
    def all_traits(self) -> Traits:
        return self.traits | self.source.experiment

    @property
    def estimated(self) -> bool:
        """Whether the run has come far enough to have estimates for this case."""
        return self.case._has("map") or bool(np.isfinite(self.read("n3n3_xx")[0]))

    @property
    def mesh(self) -> Mesh | None:
        study = self.source.result._study
        return study.mesh if study else None

    @property
    def converged(self) -> bool:
        return self.case.get("converged") is not False

    @property
    def is_mean_over_startup(self) -> bool:
        return is_mean_over_startup(self.case)

    @property
    def is_disk(self) -> bool:
        return self.case.get("alignment_axis") == "short"

    def read(self, quantity: Quantity, curve: Mapping[str, Any] | None = None) -> Array:
        """Return a quantity's value and error, in the case or along one of its curves.

        They are stacked along the first axis, and are NaN if there is no such quantity.
        """
        if quantity.startswith("particle_"):
            return self._pascals * self.read(quantity.removeprefix("particle_"), curve)
        fields = self.case if curve is None else curve
        name, index = self._locate(quantity)
        if name not in fields:
            return np.full((2, *np.shape(fields.get("time", 0))), math.nan)
        pair = np.broadcast_arrays(fields[name], fields.get(f"{name}_err", math.nan))
        return np.array(pair, dtype=float)[index]

    def position(self, name: str) -> float:
        """Return the entry's place along an axis that shows the named field.

        Pe and γ̇/D are magnitudes, so there they take the sign of the rate.
        """
        is_reversed = name in BARE_RATES and (self.asked.rate or 0) < 0
        return -self.case[name] if is_reversed else self.case[name]

    def has(self, quantity: Quantity) -> bool:
        return self._locate(_field_of(quantity))[0] in estimates_of(self.case)

    @property
    def _pascals(self) -> float:
        """φμγ̇, the unit of the intrinsic stresses."""
        study = self.source.result._study
        if not (study and study.lab and study.lab.volume_fraction and study.lab.viscosity):
            return math.nan
        return study.lab.volume_fraction * study.lab.viscosity * abs(self.asked.rate or 0)

    def _locate(self, quantity: Quantity) -> tuple[str, tuple[Any, ...]]:
        """Return the field that holds a quantity, and the index of its component."""
        name, _, suffix = quantity.rpartition("_")
        if suffix not in COMPONENTS:
            return quantity, (...,)
        if name == "axis":
            name = "n1n1" if self.is_disk else "n3n3"
        return name, (..., *map("xyz".index, suffix))

    def identity(self, *ignored: str) -> Hashable:
        """Return a key shared by entries of one experiment that differ only in `ignored` traits."""
        return tuple(trait for name, trait in self.all_traits.items() if name not in ignored)


def estimates_of(case: CaseResult) -> Mapping[str, Any]:
    """Return what names a case's estimates: the case itself or, on a mesh, a map without rows."""
    return (curve_of(case, NAMES_ONLY) if case._has("map") else None) or case


def _entries(source: Source, against: str | None) -> list[Entry]:
    """Make an entry for each case of a result."""
    result, study = source.result, source.result._study
    measure = against if against in BARE_RATES else typed_rate(result.cases)
    flow, entries = Flow.from_gradient(result.gradient), []
    for index, case in enumerate(result.cases):
        plain = Case(case["lambda"], case["kappa"], case["peclet"], flow)
        asked = study.cases[index] if study else plain
        method = case["method"] if REPORTING[result.method].varies_by_case else result.method
        found = _case_traits(case, asked, study, measure)
        entries.append(Entry(case, asked, source, found, Layer(method)))
    return entries


def _in_layers(runs: Mapping[Source, list[Entry]]) -> list[Entry]:
    """Give every entry its layer, so that runs that repeat each other's cases are apart."""
    cases = {source: {(e.layer, e.identity()) for e in run} for source, run in runs.items()}
    settings = {source: _run_traits(source.result._study) for source in runs}
    repeats: dict[Source, int] = {}
    entries = []
    for source, run in runs.items():
        twins = [other for other in runs if cases[other] & cases[source]]
        taken = {repeats.get(other) for other in twins}
        repeats[source] = repeat = min(set(range(len(twins))) - taken)
        names = differing(settings[other] for other in twins)
        remarks = [describe(settings[other], names) for other in twins]
        remark = remarks[twins.index(source)]
        if len(twins) > 1 and (not remark or remarks.count(remark) > 1):
            remark = source.name
        entries += [replace(e, layer=Layer(e.layer.method, repeat, remark)) for e in run]
    return entries


@dataclass(frozen=True)
class Data:
    """Everything that was computed in one flow, and how the user wants it drawn."""

    flow: Flow
    entries: tuple[Entry, ...]
    against: str | None = None  # the field that stands for the rate
    axes: tuple[Axes, ...] = ()  # the user's own, to be drawn into
    is_bare: bool = False  # whether to leave out the title and the footnote
    drawn: set[Source] = field(default_factory=set)  # those that are in some figure so far

    @classmethod
    def of(
        cls, sources: Sequence[Source], against: str | None, axes: tuple[Axes, ...], is_bare: bool
    ) -> "Data":
        entries = _in_layers({source: _entries(source, against) for source in sources})
        flow = Flow.from_gradient(sources[0].result.gradient)
        return cls(flow, tuple(entries), against, axes, is_bare)

    def only(self, entries: Iterable[Entry]) -> "Data":
        return replace(self, entries=tuple(entries))

    @property
    def is_shear(self) -> bool:
        return self.flow.name == "shear"

    @property
    def steady(self) -> list[Entry]:
        """The entries in steady flow, less those whose averages include the start-up."""
        return [
            e for e in self.entries if not (e.asked.protocol or e.mesh or e.is_mean_over_startup)
        ]

    @property
    def steady_particles(self) -> list[Entry]:
        """The steady entries that are single particles with a shape.

        A sample's λ and κ are only those of its reference particle.
        """
        single = [entry for entry in self.steady if entry.asked.sample is None]
        return [entry for entry in single if entry.asked.has_geometry]

    @property
    def oscillating(self) -> list[Entry]:
        return [entry for entry in self.entries if "strain" in entry.case]

    @property
    def changing(self) -> list[Entry]:
        """The entries whose flow changes in steps or along a table."""
        return [e for e in self.entries if e.asked.history]

    @property
    def with_positions(self) -> list[Entry]:
        return [
            e
            for e in self.entries
            if e.mesh or (e.asked.protocol and e.asked.protocol.positions is not None)
        ]

    def binned(self) -> list[tuple[Entry, Distribution]]:
        """Return the entries that have a finite distribution, each with that distribution."""
        pairs = [(entry, entry.case.distribution) for entry in self.entries]
        found = [(entry, each) for entry, each in pairs if each and np.isfinite(each.density).all()]
        if not found:
            raise Unsuited("`distribution: true` in the card, and a case with a finite density")
        return found

    def subjects(self, by_size: bool) -> dict[Source, int]:
        """Number the results, so that parts or repeats of one experiment share a number.

        With `by_size`, particles of different sizes are different experiments.
        """
        ignored = ["rate", "strain", "path"]
        if not by_size:
            ignored += SIZES
        known: dict[Hashable, int] = {}
        numbers: dict[Source, int] = {}
        for source, entries in group(self.entries, lambda entry: entry.source).items():
            identities = [entry.identity(*ignored) for entry in entries]
            new = len(set(numbers.values()))
            numbers[source] = next((known[each] for each in identities if each in known), new)
            known = dict.fromkeys(identities, numbers[source]) | known
        return numbers

    def require(self, entries: Iterable[Entry], quantity: Quantity) -> None:
        """Raise `Unsuited` unless some entry has a value of this quantity.

        The other entries stay, to leave visible gaps.
        """
        if np.isfinite(columns(entries, quantity)[0]).any():
            return
        if quantity.startswith("eta") and not self.flow.strain.any():
            raise Unsuited("a `flow` with strain: without one there is no viscosity")
        raise Unsuited("a case with an estimate: let the run go on past its burn-in")


def density_converged(case: CaseResult) -> bool:
    """Whether a case's distribution can be trusted, as far as the solver's checks go."""
    return False not in (case.get("converged"), case.get("distribution_converged"))


def columns(entries: Iterable[Entry], quantity: Quantity) -> tuple[Array, Array]:
    """Return the values and the errors of a quantity, with one of each for each entry."""
    values, errors = np.array([entry.read(quantity) for entry in entries]).reshape(-1, 2).T
    return values, errors


def group(entries: Iterable[Entry], key: Callable[[Entry], Key]) -> dict[Key, list[Entry]]:
    groups: dict[Key, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(key(entry), []).append(entry)
    return groups


def sources(entries: Iterable[Entry]) -> list[Source]:
    """Return the results that the entries come from, each once."""
    return list(dict.fromkeys(entry.source for entry in entries))


def distinct(entries: Iterable[Entry], name: str) -> list[float]:
    """Return the different values of a field, in ascending order."""
    return sorted({entry.case[name] for entry in entries})


def sweep_length(entries: Iterable[Entry], trait: str, *free: str) -> int:
    """Count the most values that a trait takes while all others but the `free` are fixed."""
    groups = group(entries, lambda entry: entry.identity(trait, "label", *free))
    return max((len({e.traits.get(trait) for e in each}) for each in groups.values()), default=0)
