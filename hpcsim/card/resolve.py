"""Makes a study of a card whose keys are each valid.

`resolve` comes first, and writes the card's sweeps out as cases. The parts after it find each
case's Péclet number and rate, convert its times, refuse keys that have no meaning together, and
tell the user how the card was understood.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from hpcsim.card import schema
from hpcsim.card.flows import ROWS, Clock, Programme, Table, programme, view_axis
from hpcsim.card.mesh import DEFAULT_TOLERANCE, MeshProgramme, mesh_programme
from hpcsim.card.particles import Particles, of_mixture, of_particle
from hpcsim.card.scattering import check_scattering, on_the_scattering
from hpcsim.card.schema import MAX_PECLET, Card
from hpcsim.card.section import MAX_CASES, TOO_MANY_CASES, Sources, inside, rounded
from hpcsim.card.tree import KeyPath, Mistake
from hpcsim.card.values import Scalable, T
from hpcsim.model.body import Body
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.flow import REST, Flow
from hpcsim.model.protocol import Protocol
from hpcsim.model.shapes import DEFAULT_SHAPE, SHAPES, body_of
from hpcsim.model.study import (
    ENOUGH_REALIZATIONS,
    MAX_RECORDED_TIMES,
    SLIT_VIEW,
    Bins,
    Case,
    Lab,
    SolverLimits,
    Study,
    Times,
)
from hpcsim.model.timescales import peclet_number, tumbling_diffusivity

MAX_BINS = 2**24


def resolve(card: Card, sources: Sources) -> Study:
    """Make the study that a card asks for. Raises a `Mistake` if its keys do not fit together."""
    notes: list[Remark] = []
    if card.mesh:
        card = _on_a_mesh(card)
    _check_keys(card)
    _check_indices(card)
    _check_slit(card)
    particles = particles_of(card, sources, notes)
    _check_depolarisation(card)
    if card.scattering:
        check_scattering(card.scattering, particles)
    lab = _from_card(Lab, card, volume_fraction=_volume_fraction(card))
    if particles.semi_axes:
        lab = replace(lab, semi_axes=particles.semi_axes, shape=particles.shape)
    programme = _programme(card, sources, notes)
    rates = _rates_of(card, lab, programme.own_clock())
    _check_reference_rate(card, programme, rates)
    typed = _cases(card, particles, rates, programme)
    _check_cases(card, typed, *rates.path)
    unique = {case.identity: case for case in typed}
    cases = sorted(unique.values(), key=lambda case: case.identity._replace(path=""))
    places = {case.identity: place for place, case in enumerate(cases)}
    has_frequency = bool(card.protocol and card.protocol.oscillation and _typed_rates(card)[0])
    said = dict.fromkeys([*notes, *_remarks(card, particles, rates, programme)])
    return _from_card(
        Study,
        card,
        cases=tuple(cases),
        precision=None if card.precision == "auto" else card.precision,
        startup=bool(card.startup),
        trajectories=card.trajectories.count if card.trajectories else 0,
        distribution=_bins(card),
        solver=SolverLimits(**dict(card.solver or {})),
        lab=None if lab == Lab() else lab,
        view=SLIT_VIEW if card.cell else view_axis(card.view, card.flow),
        in_seconds=programme.in_seconds or has_frequency or _curves_have_units(card),
        checkpoint_every=card.checkpoint.every if card.checkpoint else Study.checkpoint_every,
        stop_after=card.checkpoint.stop_after if card.checkpoint else None,
        mesh=programme.mesh if isinstance(programme, MeshProgramme) else None,
        typed_order=tuple(places[case.identity] for case in typed),
        notes=tuple(each for each in said if isinstance(each, str)),
        warnings=tuple(each for each in said if isinstance(each, Caveat)),
    )


def _from_card(kind: type[T], card: Card, **converted: Any) -> T:
    """Build a dataclass. A field that is not `converted` takes the card's key of the same name."""
    dataclass_type: Any = kind
    names = [field.name for field in fields(dataclass_type) if field.name in Card.model_fields]
    return kind(**({name: getattr(card, name) for name in names} | converted))


def particles_of(card: Card, sources: Sources, notes: list[Remark]) -> Particles:
    """The shapes and sizes under the card's `particle` or `mixture`."""
    key = card.one_of("particle", "mixture")
    if key is None:
        raise Mistake(f"the key is missing. Add it {card.home}.", "particle")
    with inside(key):
        if card.mixture:
            return of_mixture(card.mixture, sources, notes)
        return of_particle(card.particle, sources, notes)


def _volume_fraction(card: Card) -> float | None:
    """The card's volume fraction, as typed or converted from its concentration."""
    if card.one_of("volume_fraction", "concentration") == "concentration":
        return schema.by_volume(card.concentration, card.particle_density, card.solvent_density)
    if stray := card.given("particle_density", "solvent_density"):
        message = "a density serves only to convert a concentration. Add that, or remove this."
        raise Mistake(message, stray[0])
    return card.volume_fraction


def _programme(card: Card, sources: Sources, notes: list[Remark]) -> Programme:
    """The card's protocol, before it is scaled to the rate of any case."""
    if card.mesh:
        view = view_axis(card.view, card.flow)
        with inside("mesh"):
            return mesh_programme(card.mesh, view, bool(card.scattering), sources, notes)
    if card.protocol is None:
        return Programme()
    has_rate = bool(card.given("shear_rate", *_DIMENSIONLESS))
    with inside("protocol"):
        return programme(card.protocol, card.flow, has_rate, sources, notes)


def _check_reference_rate(card: Card, programme: Programme, rates: Rates) -> None:
    """Refuse a protocol in seconds whose steady start lacks a rate, or a sweep that it ignores."""
    has_start = rates.clocks[0].bare == "inverse rates" or programme.has_own_start(rates.clocks[0])
    if card.initial == "steady" and not has_start:
        message = "the steady state needs a rate. Give shear_rate, for the flow before time 0."
        raise Mistake(message, "initial")
    if programme.is_absolute and len(rates.clocks) > 1 and card.initial != "steady":
        message = "the protocol is in s and 1/s, so these would all give the same. Remove this key."
        raise Mistake(message, *rates.path)


def _cases(card: Card, particles: Particles, rates: Rates, programme: Programme) -> list[Case]:
    """Write out every combination of particle, strength and flow, in the order typed."""
    if len(particles.ratios) * len(rates) > MAX_CASES:
        longest = rates.path if len(rates) >= len(particles.ratios) else ("particle",)
        raise Mistake(TOO_MANY_CASES, *longest)
    sample = particles.sample
    if sample and card.interaction_coefficient:
        sample = replace(sample, is_thermal=False)
    shared: dict[Protocol | None, Protocol | None] = {}
    flows: dict[Clock, list[dict[str, Any]]] = {}
    cases: list[Case] = []
    for lam, kappa in particles.ratios:
        body = body_of(particles.shape, lam, kappa)
        particle: dict[str, Any] = {"sample": sample, "shape": particles.shape}
        particle |= {"diffusivity_factor": rates.diffusivity_factor(body), "cell": card.cell}
        for peclet, clock in rates.of(body):
            if peclet == 0:
                _check_rest(card, *rates.path)
            if clock not in flows:
                flows[clock] = list(_flows(card, programme, clock, shared))
            cases.extend(Case(lam, kappa, peclet, **particle, **flow) for flow in flows[clock])
            if len(cases) > MAX_CASES:
                raise Mistake(TOO_MANY_CASES, "protocol")
    return cases


def _flows(
    card: Card, programme: Programme, clock: Clock, shared: dict[Protocol | None, Protocol | None]
) -> Iterator[dict[str, Any]]:
    """The fields of a `Case` that describe its flow. Equal protocols become one, in `shared`."""
    with inside("protocol"):
        found = programme.protocols(clock)
    times = _times_of(card, clock, [protocol for protocol, _ in found if protocol])
    flow = Flow.from_gradient(clock.sign * card.flow.gradient)
    for protocol, path in found:
        if protocol and card.initial == "steady":
            if programme.has_own_start(clock):
                flow = Flow.from_gradient(protocol.gradient(0.0))
            protocol = protocol.after(flow)
        protocol = shared.setdefault(protocol, protocol)
        yield {"rate": clock.rate, "flow": flow, "times": times, "protocol": protocol, "path": path}


def _bins(card: Card) -> Bins | None:
    """The cells of the distribution that the card asks for, if it asks for one."""
    if card.distribution is None:
        return None
    bins = Bins(**dict(card.distribution))
    if (cells := bins.phi * bins.cos_theta * bins.psi) > MAX_BINS:
        raise Mistake(f"{cells:,} bins are more than {MAX_BINS:,}. Use fewer.", "distribution")
    return bins


# The Péclet number and rate of each case.

_DIMENSIONLESS = ("peclet", "shear_over_diffusion", "interaction_coefficient")
_AS_GOOD_AS_REST = 1e-100  # below this Pe, products of diffusivities would overflow
_FREQUENCIES = ("angular_frequency", "frequency")
_FORMS = (
    "Give peclet or shear_over_diffusion; or a rate in lab units, with rotational_diffusivity or "
    "with the particle's sizes, viscosity and temperature."
)


@dataclass(frozen=True)
class Rates:
    """The strengths of a card's flow. Each of its `numbers` goes with each of its `clocks`."""

    key: str | None  # what the numbers are, or None if Pe follows from `lab`
    numbers: list[float]
    clocks: list[Clock]
    lab: Lab
    path: KeyPath  # the key to blame
    typed_factor: float = 1.0  # the card's `diffusivity_factor`

    def __len__(self) -> int:
        return len(self.numbers) * len(self.clocks)

    def diffusivity_factor(self, body: Body) -> float:
        """The body's diffusivity over its Stokes–Einstein value.

        A measured D implies one, if sizes, viscosity and temperature give another D.
        """
        computed = tumbling_diffusivity(self.lab, body)
        if self.key == "rotational_diffusivity" and math.isfinite(computed):
            return rounded(self.numbers[0] / computed)
        return self.typed_factor

    def of(self, body: Body) -> list[tuple[float, Clock]]:
        """The Pe that sets the motion, and the clock, of each case with that body."""
        found, resistance = [], body.resistance[1]
        for number in self.numbers:
            for clock in self.clocks:
                peclet = self._peclet(number, abs(clock.rate or 0), float(resistance))
                peclet = peclet if peclet >= _AS_GOOD_AS_REST else 0.0
                if MAX_PECLET < peclet < math.inf:
                    raise Mistake(
                        f"{clock.rate or number:g} gives Pe = {peclet:.3g}, above {MAX_PECLET:g}. "
                        "Check the units or, for no noise at all, write peclet: inf.",
                        *self.path,
                    )
                if clock.rate is None and self.lab.viscosity:
                    rate = peclet * self.typed_factor / peclet_number(self.lab, 1)
                    found.append((peclet, Clock(rounded(rate))))
                else:
                    found.append((peclet, clock))
        return found

    def _peclet(self, number: float, rate: float, resistance: float) -> float:
        """Convert one of the `numbers` to the Pe that sets the motion."""
        match self.key:
            case "peclet":
                return number / self.typed_factor
            case "shear_over_diffusion":
                return rounded(number / resistance)
            case "interaction_coefficient":
                return rounded(1 / (number * resistance)) if number else math.inf
            case "rotational_diffusivity":
                return rounded(rate / (number * resistance))
        return rounded(peclet_number(self.lab, rate) / self.typed_factor)


def _typed_rates(card: Card) -> tuple[list[float], KeyPath]:
    """The card's rates or angular frequencies in 1/s, and their key. Empty if it has none."""
    oscillation = card.protocol.oscillation if card.protocol else None
    key = card.one_of("shear_rate", *_FREQUENCIES)
    if not oscillation:
        if key in _FREQUENCIES:
            message = "only an oscillation has a frequency. Add protocol.oscillation, or remove it."
            raise Mistake(message, key)
        return card.shear_rate.values() if key else [], ("shear_rate",)
    if key == "shear_rate":
        raise Mistake("an oscillation takes angular_frequency or frequency in its place.", key)
    with inside("protocol", "oscillation"):
        own = oscillation.one_of(*_FREQUENCIES)
    if own and key:
        raise Mistake(f"protocol.oscillation has {own} too. Remove one.", key)
    if not (name := own or key):
        return [], ("angular_frequency",)
    found = getattr(oscillation if own else card, name).values()
    rates = [math.tau * value for value in found] if name == "frequency" else found
    return rates, ("protocol", "oscillation", name) if own else (name,)


def _rates_of(card: Card, lab: Lab, own_clock: Clock | None) -> Rates:
    """Find which of its possible forms the card uses for the strength of the flow.

    `own_clock` is that of a protocol which is written in seconds.
    """
    key = card.one_of(*_DIMENSIONLESS, "rotational_diffusivity")
    if card.diffusivity_factor and key not in (None, "peclet"):
        message = f"{key} states the diffusivity already. Put the factor into it, or remove one."
        raise Mistake(message, "diffusivity_factor")
    factor = card.diffusivity_factor or 1.0
    typed, path = _typed_rates(card)
    clocks = [Clock(rate) for rate in typed]
    if not typed and own_clock:
        clocks, path = [own_clock], ("mesh" if card.mesh else "protocol",)
    if key not in _DIMENSIONLESS:
        _check_lab_form(card, lab, bool(clocks), path)
        return Rates(key, [card.rotational_diffusivity or math.nan], clocks, lab, path, factor)

    numbers = getattr(card, key).values()
    is_unit_shear = card.flow.is_simple_shear and math.isclose((card.flow.gradient**2).sum(), 1)
    if key == "interaction_coefficient" and (card.protocol or not is_unit_shear or 0 in typed):
        raise Mistake("this holds in steady shear only. Give shear_over_diffusion instead.", key)
    # Where the rate does not set the noise, it may still set the units.
    if clocks and (key == "interaction_coefficient" or numbers == [math.inf]):
        if 0 in typed:
            raise Mistake("with no noise and no flow, nothing moves. Leave out the 0.", *path)
        return Rates(key, numbers, clocks, lab, (key,), factor)
    solvent = card.given("viscosity", "temperature")
    gives_rate = len(solvent) == 2 and lab.semi_axes and key != "interaction_coefficient"
    if typed or (solvent and (not gives_rate or math.inf in numbers)):
        if typed and len(solvent) == 2:
            raise Mistake(f"this cannot be mixed with {path[-1]}. {_FORMS}", key)
        stray = path if typed else solvent[:1]
        raise Mistake(f"this cannot be mixed with {key}. {_FORMS}", *stray)
    return Rates(key, numbers, [Clock(None)], lab, (key,), factor)


def _check_lab_form(card: Card, lab: Lab, has_rate: bool, path: KeyPath) -> None:
    """Refuse a card in lab units that lacks what Pe is computed from."""
    missing = f"the key is missing. {_FORMS}"
    if not has_rate:
        in_lab_units = card.given("viscosity", "temperature", "rotational_diffusivity")
        if in_lab_units and path == ("angular_frequency",):
            missing = "the key is missing. Give it in rad/s, or frequency in Hz."
        raise Mistake(missing, *(path if in_lab_units else ("peclet",)))
    if card.rotational_diffusivity:
        return
    if lab.semi_axes is None and card.particle.coefficients:
        message = "a rate in lab units needs the body's volume. Add it, or rotational_diffusivity."
        raise Mistake(message, "particle", "volume")
    if lab.semi_axes is None:
        message = f"a shape without a size cannot be mixed with a rate in lab units. {_FORMS}"
        raise Mistake(message, "particle")
    for key in ("viscosity", "temperature"):
        if getattr(card, key) is None:
            raise Mistake(missing, key)


# The times of each case.

_CURVE_TIMES = ("until", "every")
_SECTIONS_WITH_CURVES = ("protocol", "startup", "trajectories")


def _typed(card: Card, name: str) -> dict[KeyPath, Scalable]:
    """The time of that name, by the path of each key at which it is typed."""
    if name not in _CURVE_TIMES:
        found: dict[KeyPath, Scalable | None] = {(name,): getattr(card, name)}
    else:
        found = {
            (key, name): getattr(getattr(card, key), name, None) for key in _SECTIONS_WITH_CURVES
        }
    return {path: time for path, time in found.items() if isinstance(time, Scalable)}


def _curves_have_units(card: Card) -> bool:
    """Whether the times of curves were typed with units, and so are reported in seconds."""
    times = [time for name in _CURVE_TIMES for time in _typed(card, name).values()]
    return any(time.has_unit for time in times or _typed(card, "duration").values())


def _times_of(card: Card, clock: Clock, protocols: list[Protocol]) -> Times:
    """Convert the card's times to units of a case's inverse rate, and check their order."""
    times: dict[str, float] = {}
    paths: dict[str, KeyPath] = {}
    words: dict[str, Scalable] = {}
    for name in ("duration", "burn_in", "dt", *_CURVE_TIMES):
        for path, typed in _typed(card, name).items():
            if (time := clock.time(typed, *path)) is None:
                continue
            if times.setdefault(name, time) != time:
                other = ".".join(map(str, paths[name]))
                message = f"this differs from {other}, but one grid serves both. Remove one."
                raise Mistake(message, *path)
            paths[name], words[name] = path, typed

    for name, bound in (
        ("burn_in", "duration"),
        ("dt", "duration"),
        ("until", "duration"),
        ("every", "until"),
        ("every", "duration"),
    ):
        if name not in times or bound not in times:
            continue
        mixed = words[name].has_unit != words[bound].has_unit
        said = f"{words[name]} at {clock.rate:g} 1/s" if mixed else str(words[name])
        if name == "burn_in" and times[name] >= times[bound]:
            raise Mistake(
                f"{said} leaves nothing of the duration, {words[bound]}, which includes it. "
                "Shorten burn_in or lengthen duration.",
                name,
            )
        if times[name] > times[bound]:
            message = f"{said} exceeds {bound} = {words[bound]}. Lower it, or raise {bound}."
            raise Mistake(message, *paths[name])

    if "every" in times and card.protocol and card.protocol.every == ROWS:
        message = "protocol.every asks for the table's rows, and one grid serves both. Remove one."
        raise Mistake(message, *paths["every"])
    end = max((protocol.end for protocol in protocols), default=times.get("until"))
    if end and "every" in times:
        points = rounded(end / times["every"])
        if points > MAX_RECORDED_TIMES:
            message = (
                f"this gives {points:,.0f} points, more than {MAX_RECORDED_TIMES:,}. Raise it."
            )
            raise Mistake(message, *paths["every"])
        if points < 1 - 1e-9:
            message = f"{words['every']} is longer than the whole protocol. Check the unit."
            raise Mistake(message, *paths["every"])
    return Times(**times)


# Keys that are each valid, but have no meaning together.

_NOT_WITH_A_PROTOCOL = {
    "startup": "a protocol gives its own curves, at the times of protocol.every",
    "target_error": "this aims at a steady viscosity; for a protocol, raise realizations instead",
}
_NOT_WITH_A_HISTORY = _NOT_WITH_A_PROTOCOL | {
    "burn_in": "steps and tables leave nothing out; for a flow before them, write initial: steady",
    "duration": "steps and tables set their own length",
}


_NOT_WITH_A_MESH = {
    **dict.fromkeys(
        ("flow", "protocol", "cell", "shear_rate", *_FREQUENCIES), "the mesh gives the whole flow"
    ),
    **dict.fromkeys(
        _DIMENSIONLESS,
        "a mesh is in lab units, and takes sizes, viscosity and temperature, or "
        "rotational_diffusivity",
    ),
    "initial": "on a mesh the particles enter in the steady state of the inlet's flow",
    **dict.fromkeys(
        ("startup", "trajectories", "distribution"), "a mesh gives only means at its points"
    ),
    "target_error": "on a mesh, solver.tolerance sets the accuracy",
}


def _on_a_mesh(card: Card) -> Card:
    """Refuse the keys that have no meaning on a mesh, and fill in a mesh's own defaults."""
    typed = card.model_fields_set
    for key, reason in _NOT_WITH_A_MESH.items():
        if key in typed and getattr(card, key) not in (None, "steady"):
            raise Mistake(f"{reason}. Remove this key.", key)
    if "method" in typed and card.method == "walkers":
        raise Mistake("only the solver works on a mesh. Use solve, or remove this key.", "method")
    solver = card.solver or schema.Solver.read({})
    if "tolerance" not in solver.model_fields_set:
        solver = solver.model_copy(update={"tolerance": DEFAULT_TOLERANCE})
    own = {"flow": REST, "initial": None, "method": "solver", "solver": solver}
    return card.model_copy(update=own)


def _check_keys(card: Card) -> None:
    """Refuse keys that conflict with the number of realizations or with the protocol."""
    if card.trajectories and card.trajectories.count > card.realizations:
        raise Mistake(
            f"{card.trajectories.count} is more than the {card.realizations} realizations. "
            "Lower it, or raise realizations.",
            "trajectories",
        )
    if not card.protocol:
        return
    reasons = _NOT_WITH_A_PROTOCOL if card.protocol.oscillation else _NOT_WITH_A_HISTORY
    if stray := card.given(*reasons):
        raise Mistake(f"{reasons[stray[0]]}. Remove this key.", stray[0])
    if card.trajectories and card.trajectories.until:
        raise Mistake(
            "they last as long as the protocol. Remove this key.", "trajectories", "until"
        )


_NOT_IN_A_SLIT = {
    "protocol": "each layer of a slit is in its steady state, so there is no protocol",
    "startup": "each layer of a slit is in its steady state, so there is no start-up",
    "trajectories": "a slit is a mean over layers, and a trajectory belongs to one of them",
    "distribution": "each layer of a slit has a distribution of its own",
    "interaction_coefficient": "this aligns all layers of a slit alike, whatever their rates",
}


def _check_slit(card: Card) -> None:
    """Refuse keys that a slit cannot have."""
    if card.cell is None:
        return
    if stray := card.given(*_NOT_IN_A_SLIT):
        raise Mistake(f"{_NOT_IN_A_SLIT[stray[0]]}. Remove this key, or 'cell'.", stray[0])
    if not card.flow.xy_shear_rate:
        message = "a slit has simple shear, with the flow along x and the gap along y."
        raise Mistake(f"{message} Remove this key, or 'cell'.", "flow")
    if "view" in card.model_fields_set and view_axis(card.view, card.flow) != SLIT_VIEW:
        raise Mistake(
            "a slit is seen through its gap, which is view: gradient. A beam along another axis "
            "stays in one layer: for that, remove 'cell' and give the layer's own rate.",
            "view",
        )


def _check_indices(card: Card) -> None:
    """Refuse optics in which some particles have no refractive index."""
    if card.optics is None or card.optics.particle:
        return
    lacking = [str(n) for n, kind in enumerate(card.mixture or ()) if not kind.particle_index]
    if lacking or not card.mixture:
        other = f", or to mixture.{lacking[0]}" if lacking else ""
        raise Mistake(
            f"the key is missing. Add it under 'optics'{other}.", "optics", "particle_index"
        )


def _check_depolarisation(card: Card) -> None:
    """Refuse optics with a body whose coefficients do not say how it is polarised."""
    for index, keys in enumerate(card.mixture or [card.particle]):
        if card.optics and keys.coefficients and keys.coefficients.depolarisation is None:
            place: KeyPath = ("mixture", index) if card.mixture else ("particle",)
            message = "optics needs the body's depolarisation. Add it here, or remove optics."
            raise Mistake(message, *place, "coefficients")


def _check_rest(card: Card, *rate_path: str | int) -> None:
    """Refuse a rate of 0 where something is recorded against time."""
    if recorded := card.given("protocol", "startup", "trajectories"):
        raise Mistake(
            f"a rate of 0 gives '{recorded[0]}' no flow and no unit of time. Leave it out; for "
            "diffusion alone, write flow: none, or a step with rate: 0.",
            *rate_path,
        )


def _check_cases(card: Card, cases: Sequence[Case], *rate_path: str | int) -> None:
    """Refuse cases in which nothing moves, or which cannot have the start or error asked for."""
    noiseless = [case for case in cases if case.peclet == math.inf]
    if not all(map(_has_flow, noiseless)):
        raise Mistake("with inf and no flow, nothing moves. Give a finite value.", *rate_path)
    if noiseless and card.cell:
        message = "without noise the layers of a slit have no steady state. Give a finite value."
        raise Mistake(message, *rate_path)
    if noiseless and card.initial == "steady":
        raise Mistake("without noise there is no steady state. Give a finite Pe.", "initial")
    if card.target_error is None:
        return
    if card.realizations < ENOUGH_REALIZATIONS:
        problem = (
            f"{card.realizations} realizations are too few to judge the error. "
            f"Use at least {ENOUGH_REALIZATIONS}."
        )
    elif not card.flow.strain.any():
        problem = "a flow without strain has no viscosity to aim at. Give a duration instead."
    elif noiseless:
        problem = "with peclet: inf a longer run does not lower the error. Give a duration instead."
    else:
        return
    raise Mistake(problem, "target_error")


def _has_flow(case: Case) -> bool:
    return bool((case.protocol.extremes if case.protocol else case.flow.gradient).any())


# What the user is told about how the card was understood.

SCALED_TABLE = Caveat(
    "scaled table",
    "The table has no units, so its gradients were multiplied by shear_rate, and its times divided "
    "by it. If it is in s and 1/s, remove shear_rate. If this is meant, head its times `t [-]`.",
)
START_FROM_THE_CARD = Caveat(
    "start from the card's flow",
    "With {key}, `initial: steady` is the steady state of simple shear at that rate. To start "
    "each path from its own first row, {remedy}. If shear is meant, add `flow: shear`.",
)
TRACE_AT_THE_START = Caveat(
    "trace at the start",
    "`initial: steady` starts from a path's first row, and in {count} of {total} paths that row "
    "has a large trace, as on a boundary of the mesh. Distrust their beginning, or remove the row.",
)


def _remarks(
    card: Card, particles: Particles, rates: Rates, programme: Programme
) -> Iterator[Remark]:
    """The notes and warnings on how the card was understood."""
    yield from _on_the_suspension(card, particles, rates)
    if card.cell:
        yield (
            "In the slit, the rate and the stresses are the wall's. Alignment, optics and "
            "scattering are means across the gap, seen along the gradient."
        )
    yield from _on_the_protocol(card, programme, rates.clocks[0])
    if isinstance(programme, Table):
        yield from _on_the_table(card, programme, rates)
    if isinstance(programme, MeshProgramme) and programme.mesh.beam and card.optics:
        if programme.mesh.beam_has_depth and card.optics.path_length:
            yield "The mesh gives each beam's depth, so optics.path_length has no effect."
        if not (programme.mesh.beam_has_depth or card.optics.path_length):
            yield "A plane mesh has no depth, so a retardance needs optics.path_length."


def _on_the_shape(card: Card, particles: Particles) -> Iterator[str]:
    """A note on how far a cylinder would differ from the first rod or disk with no `shape`."""
    means = [particles.ratios[0]]
    if particles.sample:
        means = [each.mean_ratios for each in particles.sample.populations]
    for keys, (lam, kappa) in zip(card.mixture or [card.particle], means, strict=True):
        if keys.diameter and keys.shape is None and lam > 1:
            taken, other = (body_of(name, lam, kappa) for name in (DEFAULT_SHAPE, "cylinder"))
            volume = SHAPES["cylinder"].filling(lam) / SHAPES[DEFAULT_SHAPE].filling(lam)
            friction = volume * other.resistance[1] / taken.resistance[1]
            viscosity = other.zero_shear_viscosity / taken.zero_shear_viscosity
            yield (
                f"With no shape given, the {'rod' if kappa == 1 else 'disk'}s are ellipsoids. As "
                f"cylinders they would have {volume:.2g} times the volume, {friction:.2f} times "
                f"the relaxation time and {viscosity:.2f} times the zero-shear intrinsic "
                "viscosity. Choose with shape: cylinder or shape: ellipsoid."
            )
            return


def _on_the_suspension(card: Card, particles: Particles, rates: Rates) -> Iterator[str]:
    """Notes on the particles, their diffusivity, their concentration and their optics."""
    lab, (lam, kappa) = rates.lab, particles.ratios[0]
    yield from _on_the_shape(card, particles)
    if particles.sample and particles.semi_axes and rates.key:
        sizes = " × ".join(f"{2e9 * axis:.4g}" for axis in reversed(particles.semi_axes))
        which = f"{sizes} nm" if isinstance(particles.shape, str) else "which has the largest share"
        yield f"{rates.key} is that of the sample's reference particle, {which}."
    if card.rotational_diffusivity and lab.semi_axes and lab.viscosity and lab.temperature:
        computed = tumbling_diffusivity(lab, body_of(particles.shape, lam, kappa))
        yield (
            f"The given rotational_diffusivity, {card.rotational_diffusivity:.4g} 1/s, is used in "
            f"place of the {computed:.4g} 1/s that sizes, viscosity and temperature give. The "
            "stress keeps its kT."
        )
    if card.interaction_coefficient:
        yield (
            "interaction_coefficient stands for a rotary diffusion. The total stress includes its "
            "Brownian part, which colliding fibres need not have; eta leaves that out."
        )
    if card.concentration and card.concentration.basis != "volume":
        yield f"The concentration is a volume fraction of {lab.volume_fraction:.4g}."
    yield from _on_the_optics(card, particles, lab)
    yield from on_the_scattering(card.scattering, particles, lab)


def _on_the_optics(card: Card, particles: Particles, lab: Lab) -> Iterator[str]:
    """Notes on the optical fields that lack a key, and on indices that seem out of order."""
    optics = card.optics
    if optics is None:
        if any(kind.particle_index for kind in card.mixture or ()):
            yield "particle_index has no effect without optics.solvent_index."
        return
    if lab.volume_fraction is None:
        yield "There is no birefringence without a volume_fraction or a concentration."
    lacking = [key for key in ("wavelength", "polariser") if getattr(optics, key) is None]
    if len(lacking) == 1:
        yield f"There is no transmission without optics.{lacking[0]}."
    elif not lacking and optics.path_length is None and not (card.mesh and card.mesh.beam):
        yield "There is no retardance or transmission without optics.path_length."
    kinds = [(particles.ratios[0], optics.particle)]
    if particles.sample:
        kinds = [
            (each.mean_ratios, each.material.particle_index or optics.particle)
            for each in particles.sample.populations
        ]
    for (lam, kappa), (short, middle, long) in kinds:
        if (kappa == 1 and short != middle) or (kappa == lam and middle != long):
            yield (
                "particle_index differs between two axes of equal length. Its order is short, "
                "middle, long: a rod's own axis comes last, and a disk's first."
            )


def _on_the_protocol(card: Card, programme: Programme, clock: Clock) -> Iterator[str]:
    """A note on which rate a protocol in seconds refers to."""
    if clock.bare != "inverse rates":
        whose = "mesh's largest" if card.mesh else "protocol's"
        yield f"Pe and dimensionless stresses refer to the {whose} rate of {clock.rate:g} 1/s."
    elif programme.is_absolute and card.initial != "steady":
        yield "The protocol is in s and 1/s, so the card's own rate does not scale it."


def _on_the_table(card: Card, table: Table, rates: Rates) -> Iterator[Remark]:
    """Notes and warnings on the units of a gradient table, and on where its paths start."""
    clock, every = rates.clocks[0], card.protocol.every
    if clock.bare == "seconds" and isinstance(every, Scalable) and not every.has_unit:
        yield "protocol.every has no unit, and is taken in seconds, as the table is."
    if card.shear_rate and not (table.in_seconds or table.is_dimensionless):
        yield SCALED_TABLE
    has_flow = "flow" in card.model_fields_set
    if has_flow and (card.initial != "steady" or table.has_own_start(clock)):
        yield "The table gives the whole gradient, so 'flow' has no effect."
    if card.initial != "steady":
        return
    if table.has_own_start(clock):
        yield "Each path starts from the steady state of its own first row."
        if count := sum(path.starts_with_trace for path in table.paths):
            yield TRACE_AT_THE_START(count=count, total=len(table.paths))
    elif not has_flow and not all(table.begins_with(card.flow, each) for each in rates.clocks):
        key = "shear_rate" if card.shear_rate else rates.key
        remedy = "remove it" if card.shear_rate else "give lab units in its place"
        yield START_FROM_THE_CARD(key=key, remedy=remedy)
