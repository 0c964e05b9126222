"""The keys of a card, and what each may hold. Rules that join several keys are in `resolve`."""

import math
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, model_validator

from hpcsim.card import units, values
from hpcsim.card.mistake import Mistake, closest, shown
from hpcsim.card.sweeps import MAX_CASES, TOO_MANY_CASES, Listed, Range, Sweep, Value
from hpcsim.card.values import OFF, ON, Reader, T, choice, count, fraction, real, unless, word
from hpcsim.physics.flow import NAMED_GRADIENTS, Flow
from hpcsim.study import PRECISIONS, SCHEMES, Bins, SolverLimits, Study

MAX_ASPECT_RATIO = 1000
PECLET_RANGE = (1e-8, 1e12)
MAX_REALIZATIONS = 10_000_000

_FLOW_SYNONYMS = {"simple-shear": "shear"} | {
    name.removesuffix("-extension"): name for name in NAMED_GRADIENTS
}


class Section(BaseModel):
    model_config = ConfigDict(defer_build=True, frozen=True)
    home: ClassVar[str]  # where its keys belong, for messages

    @classmethod
    def key_names(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def read(cls, value: Any) -> Self:
        try:
            return cls.model_validate(value)
        except ValidationError as failure:
            error = failure.errors()[0]
            if error["type"] == "missing":
                raise Mistake(f"the key is missing. Add it {cls.home}.", *error["loc"]) from None
            raise error["ctx"]["error"].under(*error["loc"]) from None

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, value: Any) -> Any:
        known = cls.key_names()
        if not isinstance(value, dict):
            raise Mistake(
                f"{shown(value)} cannot be used here. "
                f"Give 'key: value' lines, indented, from {', '.join(known)}."
            )
        for key in value:
            if key not in known:
                raise Mistake(f"unknown key. {cls._suggestion(key)}", key)
        return value

    @classmethod
    def _suggestion(cls, key: str) -> str:
        homes: dict[str, list[str]] = {}
        for section in Section.__subclasses__():
            for name in section.key_names():
                homes.setdefault(name, []).append(section.home)
        key = key.rpartition(".")[2]
        guess = key if key in homes else closest(key, cls.key_names()) or closest(key, homes)
        if guess is None:
            return f"The keys here are {', '.join(cls.key_names())}."
        if guess in cls.key_names():
            return f"Did you mean '{guess}'?"
        return f"Put '{guess}' {' or '.join(homes[guess])}."


def _under(key: str | int, read: Reader[T], value: Any) -> T:
    try:
        return read(value)
    except Mistake as mistake:
        raise mistake.under(key) from None


def _three(read: Reader[T], wanted: str) -> Reader[tuple[T, ...]]:
    def read_all(value: Any) -> tuple[T, ...]:
        if not isinstance(value, list) or len(value) != 3:
            raise Mistake(f"this is not a list of three. Give {wanted}.")
        return tuple(_under(index, read, item) for index, item in enumerate(value))

    return read_all


def _lambda(value: Any) -> float:
    lam = real(value)
    if 0 < lam < 1:
        raise Mistake(
            f"{shown(value)} is below 1, but lambda is the longest axis over the shortest. "
            f"For a disk of that aspect ratio write lambda: {1 / lam:.6g} and kappa: lambda."
        )
    values.within(lam, 1, MAX_ASPECT_RATIO, value)
    return lam


def _kappa(value: Any) -> Value:
    if word(value) in ("lambda", "λ"):
        return None
    kappa = real(value, "a number, or the word lambda")
    if 0 < kappa < 1:
        raise Mistake(
            f"{shown(value)} is below 1, but kappa is the middle axis over the shortest. "
            "Sort the three axes and divide by the shortest, to get 1 : kappa : lambda."
        )
    values.within(kappa, 1, MAX_ASPECT_RATIO, value)
    return kappa


def _peclet(value: Any) -> float:
    if (word(value) or "").removeprefix("+") in ("inf", ".inf", "infinity", "∞"):
        return math.inf
    peclet = real(value, "a number, such as 3000 or 1e-2, or inf")
    values.within(peclet, *PECLET_RANGE, value, ", or inf")
    return peclet


def _step(value: Any) -> float:
    step = real(value)
    values.within(step, 1e-12, 1e12, value)
    return step


class RangeKeys(Section):
    home = "in a range"
    start: Any = Field(alias="from")
    to: Any
    points: Annotated[int | None, PlainValidator(count(2, MAX_CASES))] = None
    step: Any = None
    spacing: Annotated[
        str, PlainValidator(choice(("linear", "log"), {"lin": "linear", "logarithmic": "log"}))
    ] = "linear"


def _range(value: Any, read: Reader[Value], read_step: Reader[float]) -> Range:
    keys = RangeKeys.read(value)
    start, stop = _under("from", read, keys.start), _under("to", read, keys.to)
    if (keys.points is None) == (keys.step is None):
        raise Mistake("a range takes either 'points' or 'step'. Give one of them.")
    if keys.step is not None and keys.spacing == "log":
        raise Mistake("a logarithmic range has no constant step. Give 'points'.", "step")
    if math.inf in (start, stop):
        raise Mistake("a range cannot reach inf. Write a list, with inf as an item.")
    if start == stop:
        raise Mistake("'from' and 'to' are equal. Change one, or give a single value.")
    step = None if keys.step is None else _under("step", read_step, keys.step)
    return Range(start, stop, keys.points, step, keys.spacing == "log")


def _sweep(read: Reader[Value], read_step: Reader[float] = _step) -> PlainValidator:
    def read_sweep(value: Any) -> Sweep:
        if isinstance(value, dict):
            return _range(value, read, read_step)
        if not isinstance(value, list):
            return Listed((read(value),))
        if not value:
            raise Mistake("the list is empty. Give at least one value.")
        if len(value) > MAX_CASES:
            raise Mistake(TOO_MANY_CASES)
        items: set[Value] = set()
        for index, typed in enumerate(value):
            item = _under(index, read, typed)
            if item in items:
                raise Mistake(f"{shown(typed)} repeats a value in the list. Remove it.", index)
            items.add(item)
        return Listed(tuple(items))

    return PlainValidator(read_sweep)


class Particle(Section):
    home = "under 'particle'"
    lam: Annotated[Any, _sweep(_lambda)] = Field(None, alias="lambda")
    kappa: Annotated[Any, _sweep(_kappa)] = None
    semi_axes: Annotated[
        tuple[float, float, float] | None,
        PlainValidator(_three(units.length, "three lengths, like [10 nm, 20 nm, 0.1 um]")),
    ] = None


def _gradient(value: Any) -> Flow:
    wanted = "three rows of three numbers, like [[0, 1, 0], [0, 0, 0], [0, 0, 0]]"
    rows = [list(row) for row in _three(_three(real, wanted), wanted)(value)]
    largest = max(abs(entry) for row in rows for entry in row)
    if largest and not 1e-6 <= largest <= 1e6:
        raise Mistake(
            f"the largest entry, {largest:g}, is outside 1e-6 to 1e6. The gradient is in units of "
            "the shear rate: scale it to about 1."
        )
    diagonal = [rows[i][i] for i in range(3)]
    trace = math.fsum(diagonal)
    if abs(trace) > 2e-6 * largest:
        raise Mistake(
            f"the trace is {trace:g}, but the fluid is incompressible. "
            "Make the diagonal add up to 0."
        )
    if abs(trace) > 1e-15 * largest:
        # In proportion, so that zeros stay zero and a planar flow stays planar.
        for i, entry in enumerate(diagonal):
            rows[i][i] -= trace * (abs(entry) / sum(map(abs, diagonal)))
    return Flow.from_gradient(rows)


class FlowKeys(Section):
    home = "under 'flow'"
    gradient: Annotated[Any, PlainValidator(_gradient)]


def _flow(value: Any) -> Flow:
    if isinstance(value, str):
        return Flow.named(choice(tuple(NAMED_GRADIENTS), _FLOW_SYNONYMS)(value))
    return _gradient(value) if isinstance(value, list) else FlowKeys.read(value).gradient


Angle = Annotated[float, PlainValidator(values.angle)]
Time = Annotated[float | None, PlainValidator(values.flow_time(1e-12))]
WallTime = Annotated[float, PlainValidator(values.wall_time)]
BinCount = Annotated[int, PlainValidator(count(2, 1024))]


class Angles(Section):
    home = "under 'initial'"
    phi: Angle
    theta: Angle
    psi: Angle = 0.0


def _initial(value: Any) -> tuple[float, ...] | None:
    if word(value) == "isotropic":
        return None
    if isinstance(value, dict):
        angles = Angles.read(value)
        return angles.phi, angles.theta, angles.psi
    wanted = "isotropic, or the Euler angles as [phi, theta, psi]"
    if isinstance(value, str):
        raise values.not_understood(value, wanted)
    return _three(values.angle, wanted)(value)


class Startup(Section):
    home = "under 'startup'"
    until: Time = None
    every: Time = None


class Trajectories(Section):
    home = "under 'trajectories'"
    count: Annotated[int, PlainValidator(values.count(1, MAX_REALIZATIONS))]
    until: Time = None
    every: Time = None


def _trajectories(value: Any) -> Trajectories:
    if isinstance(value, dict):
        return Trajectories.read(value)
    return Trajectories.model_construct(count=count(1, MAX_REALIZATIONS)(value))


def _phi_bins(value: Any) -> int:
    bins = count(8, 1024)(value)
    if bins % 4:
        raise Mistake(f"{bins} is not a multiple of 4. Use {bins + -bins % 4}.")
    return bins


class Distribution(Section):
    home = "under 'distribution'"
    phi: Annotated[int, PlainValidator(_phi_bins)] = Bins.phi
    cos_theta: BinCount = Bins.cos_theta
    psi: Annotated[int, PlainValidator(count(1, 1024))] = Bins.psi


def _switch(section: type[Section]) -> PlainValidator:
    """True for the section's defaults, false for None, or its keys."""

    def read(value: Any) -> Section:
        if word(value) in ON:
            return section.read({})
        if not isinstance(value, dict):
            keys = ", ".join(section.key_names())
            raise Mistake(f"{shown(value)} cannot be used here. Give true, false or keys: {keys}.")
        return section.read(value)

    return PlainValidator(unless(OFF, read))


class Checkpoint(Section):
    home = "under 'checkpoint'"
    every: WallTime = Study.checkpoint_every
    stop_after: Annotated[
        float | None, PlainValidator(unless((*OFF, "never"), values.wall_time))
    ] = None


class Solver(Section):
    home = "under 'solver'"
    tolerance: Annotated[float, PlainValidator(fraction(1e-14, 0.5, doubtful_from=0.1))] = (
        SolverLimits.tolerance
    )
    max_time: WallTime = SolverLimits.max_time
    max_memory: Annotated[float, PlainValidator(values.memory)] = SolverLimits.max_memory


class Card(Section):
    home = "at the top level, without indent"
    particle: Annotated[Any, PlainValidator(Particle.read)]
    peclet: Annotated[Any, _sweep(_peclet)] = None
    viscosity: Annotated[float | None, PlainValidator(units.viscosity)] = None
    temperature: Annotated[float | None, PlainValidator(units.temperature)] = None
    shear_rate: Annotated[Any, _sweep(units.rate, units.rate)] = None
    volume_fraction: Annotated[
        float | None, PlainValidator(fraction(1e-15, 0.74, doubtful_from=1))
    ] = None
    flow: Annotated[Any, PlainValidator(_flow)] = Study.flow
    realizations: Annotated[int, PlainValidator(count(1, MAX_REALIZATIONS))] = Study.realizations
    duration: Time = None
    burn_in: Annotated[float | None, PlainValidator(values.flow_time(0))] = None
    dt: Time = None
    scheme: Annotated[str, PlainValidator(choice(SCHEMES))] = Study.scheme
    precision: Annotated[str, PlainValidator(choice(("auto", *PRECISIONS)))] = "auto"
    steps_per_sample: Annotated[int | None, PlainValidator(unless(("auto",), count(1, 4096)))] = (
        None
    )
    seed: Annotated[int, PlainValidator(count(0, 2**64 - 1))] = Study.seed
    target_error: Annotated[
        float | None, PlainValidator(unless(OFF, fraction(1e-8, 0.5, doubtful_from=0.1)))
    ] = None
    initial: Annotated[tuple[float, float, float] | None, PlainValidator(_initial)] = None
    startup: Annotated[Any, _switch(Startup)] = None
    trajectories: Annotated[Any, PlainValidator(unless((*OFF, "0"), _trajectories))] = None
    distribution: Annotated[Any, _switch(Distribution)] = None
    solver: Annotated[Any, PlainValidator(Solver.read)] = None
    output: Annotated[str | None, PlainValidator(values.file_path)] = None
    checkpoint: Annotated[Any, PlainValidator(Checkpoint.read)] = None
