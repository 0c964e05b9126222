"""The keys that give the flow: `flow`, `initial`, `view`, and those under `protocol`.

The methods work in units of a case's rate γ̇, but a user may type seconds. So a protocol is first
kept as it was typed, in a `Programme`, and each case's `Clock` then scales it.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np

from hpcsim.card import values
from hpcsim.card.section import (
    Key,
    Section,
    Sources,
    TableKeys,
    rounded,
    several,
    sweep,
    three,
    under,
)
from hpcsim.card.tree import Mistake, shown
from hpcsim.card.values import (
    MAX_FACTOR,
    TIME_RANGE,
    Scalable,
    choice,
    fraction,
    number_and_unit,
    real,
    text,
    word,
)
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.flow import NAMED_GRADIENTS, Flow
from hpcsim.model.protocol import History, Oscillation, Protocol
from hpcsim.model.study import MAX_RECORDED_TIMES

if TYPE_CHECKING:
    from hpcsim.tables import Path


# Steady flows, the view, and the orientations at the start

_SYNONYMS = {"simple-shear": "shear"} | {
    name.removesuffix("-extension"): name for name in NAMED_GRADIENTS
}


_SHEAR_AXES = {"vorticity": "z", "gradient": "y", "flow": "x"}
VIEWS = (*_SHEAR_AXES.values(), *_SHEAR_AXES)


def view_axis(view: str, flow: Flow) -> str:
    """Return the lab axis, x, y or z, along which a view looks.

    The names flow, gradient and vorticity follow a simple shear along any of the lab axes.
    """
    if view not in _SHEAR_AXES or not flow.is_simple_shear:
        return _SHEAR_AXES.get(view, view)
    entries = np.argwhere(flow.gradient).tolist()
    if len(entries) > 1:
        raise Mistake(
            f"this shear is not along the lab axes, so {view} is none of them. Give x, y or z.",
            "view",
        )
    ((along, across),) = entries
    return "xyz"[{"flow": along, "gradient": across, "vorticity": 3 - along - across}[view]]


def _gradient(value: Any) -> Flow:
    """Read a velocity gradient, and remove a trace that is only due to rounding."""
    wanted = "three rows of three numbers, like [[0, 1, 0], [0, 0, 0], [0, 0, 0]]"
    rows = [list(row) for row in three(three(real, wanted), wanted)(value)]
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
    gradient: Annotated[Any, Key(_gradient, "The matrix")]


def read_flow(value: Any) -> Flow:
    """Read a steady flow, given by its name or by its gradient."""
    if isinstance(value, str):
        return Flow.named(choice(tuple(NAMED_GRADIENTS), _SYNONYMS)(value))
    return _gradient(value) if isinstance(value, list) else FlowKeys.read(value).gradient


Angle = Annotated[float, Key(values.angle, "An Euler angle")]


class Angles(Section):
    """The Euler angles under `initial`."""

    home = "under 'initial'"
    phi: Angle
    theta: Angle
    psi: Angle = 0.0


def initial(value: Any) -> tuple[float, ...] | Literal["steady"] | None:
    """Read how the particles start: at Euler angles, in the steady state, or isotropic (None)."""
    if word(value) == "isotropic":
        return None
    if word(value) in ("steady", "steady-state"):
        return "steady"
    if isinstance(value, dict):
        angles = Angles.read(value)
        return angles.phi, angles.theta, angles.psi
    wanted = "isotropic, steady, or the Euler angles as [phi, theta, psi]"
    if isinstance(value, str):
        raise values.not_understood(value, wanted)
    return three(values.angle, wanted)(value)


# Times and rates, with or without a unit

NEEDS_RATE = (
    "give the card a rate in 1/s: the particle's sizes with viscosity and temperature, or "
    "rotational_diffusivity, in place of a dimensionless rate"
)


@dataclass(frozen=True)
class Clock:
    """The rate of one case, which converts typed times and rates to the case's own units."""

    rate: float | None  # in 1/s, with its sign
    # The unit of a time that is typed without one. It is 1/rate only if the user typed the rate.
    bare: Literal["inverse rates", "seconds", "nothing"] = "inverse rates"

    @property
    def sign(self) -> float:
        return -1.0 if self.rate and self.rate < 0 else 1.0

    def time(self, typed: Scalable | None, *path: str | int) -> float | None:
        """Convert a typed time to units of 1/γ̇. `path` is its key, for messages.

        At rest, where nothing is stepped, a time in seconds gives None.
        """
        if typed is None:
            return None
        if not typed.has_unit and (self.bare == "inverse rates" or typed.amount == 0):
            return typed.amount
        if not typed.has_unit and self.bare == "nothing":
            raise Mistake(
                f"{shown(str(typed))} is in units of 1/shear_rate, but the card has none. "
                "Give it a unit, as in '0.5 s'.",
                *path,
            )
        time = rounded(typed.amount * self._size(typed, path))
        low, high = TIME_RANGE
        if self.rate and typed.amount and not low <= time <= high:
            raise Mistake(
                f"{typed} at {self.rate:g} 1/s is a strain of {time:g}, outside {low:g} to "
                f"{high:g}. Check the units.",
                *path,
            )
        return time if self.rate else None

    def factor(self, typed: Scalable, *path: str | int) -> float:
        """Convert a step's typed rate to the factor on its flow's gradient."""
        if typed.has_unit:
            self.check_rate(typed.amount, *path)
            return rounded(typed.amount / self._size(typed, path))
        if typed.amount and self.bare != "inverse rates":
            raise Mistake(
                f"{shown(str(typed))} multiplies shear_rate, but the card has none. Add that, or "
                "give every step's rate with a unit, as in '100 1/s'.",
                *path,
            )
        return self.sign * typed.amount

    def check_rate(self, rate: float, *path: str | int) -> None:
        """Refuse a protocol's own rate, in 1/s, that is far above the card's."""
        if self.rate and abs(rate) > MAX_FACTOR * abs(self.rate):
            raise Mistake(
                f"{rate:g} 1/s is over {MAX_FACTOR:g} times the card's rate, {self.rate:g} 1/s. "
                "Raise that, or check the units.",
                *path,
            )

    def _size(self, typed: Scalable, path: tuple[str | int, ...]) -> float:
        """Return |γ̇| in 1/s, which a value that is typed with a unit needs."""
        if self.rate is None:
            raise Mistake(
                f"{shown(str(typed))} has a unit, but this card is dimensionless. Give a bare "
                f"number, in units of the flow's rate, or {NEEDS_RATE}.",
                *path,
            )
        return abs(self.rate)


# Flows that change in time

STRAIN_RANGE = (1e-9, 1e4)
ROWS = "rows"  # as `every`
_UNIT_RATE = Scalable(1.0, False, "1")

DIMENSIONLESS_TABLE = Caveat(
    "dimensionless table",
    "The table's times are headed as dimensionless, but were taken in seconds. Give the "
    "shear_rate that is its unit or, if they are seconds, time_unit: s.",
)


class Step(Section):
    """The keys of one steady flow in a list of `steps`."""

    home = "in an item of 'protocol.steps'"
    duration: Annotated[Any, Key(values.time, "How long the step lasts", unit=values.TIME_UNIT)]
    rate: Annotated[
        Any,
        Key(
            values.step_rate,
            "A multiple of the card's rate, or a rate such as `100 1/s`; 0 stops, below 0 reverses",
            default="1",
        ),
    ] = _UNIT_RATE
    flow: Annotated[Any, Key(read_flow, "This step's own flow", default="the card's")] = None


def _strain(value: Any) -> float:
    """Read the amplitude of an oscillation. The word `linear` gives 0."""
    if word(value) == "linear":
        return 0.0
    if number_and_unit(value, "a number, a percentage, or the word linear")[0] == 0:
        raise Mistake(f"{shown(value)} is no oscillation. For the limit, write linear.")
    return fraction(*STRAIN_RANGE)(value)


def _frequencies(quantity: values.Quantity, meaning: str) -> Key:
    return Key(sweep(quantity, quantity), meaning, "Quantities", quantity.si_unit)


class Frequencies(Section):
    """The keys for an oscillation's frequency, at the top of a card or under `oscillation`."""

    angular_frequency: Annotated[
        Any,
        _frequencies(values.angular_frequency, "ω of an oscillation, in place of `shear_rate`"),
    ] = None
    frequency: Annotated[
        Any, _frequencies(values.frequency, "The frequency ω/2π, in place of ω")
    ] = None


class OscillationKeys(Frequencies):
    home = "under 'protocol.oscillation'"
    strain: Annotated[
        Any,
        Key(
            sweep(_strain, fraction(*STRAIN_RANGE)),
            "The amplitude, as `0.5` or `50%`, or `linear` for its limit 0; one, a list or a range",
        ),
    ]


def _column(meaning: str, default: str = "detected") -> Key:
    return Key(text, meaning, default=default)


def _every(value: Any) -> Scalable | str | None:
    return ROWS if word(value) == ROWS else values.time_or_auto(value)


class Kinds(Section):
    """The keys of the protocols that need no table, and the spacing of any protocol's output."""

    steps: Annotated[
        Any,
        Key(
            several(Step.read, "steps like [{duration: 8, rate: 1}, {duration: 4, rate: 0}]"),
            "A list of steady flows, one after the other",
            keys=Step,
        ),
    ] = None
    oscillation: Annotated[
        Any,
        Key(OscillationKeys.read, "The flow times `strain` × cos t", keys=OscillationKeys),
    ] = None
    every: Annotated[
        Any,
        Key(
            _every,
            "Time between the points of the curves, or `rows` for those of the table",
            unit=values.TIME_UNIT,
            default="`auto`",
        ),
    ] = None


_DERIVATIVES = tuple(f"d{velocity}d{axis}" for velocity in "uvw" for axis in "xyz")
_QUANTITIES = ("time", "gradient", "position", "velocity", *"xyzuvw", *_DERIVATIVES)


def _by_quantity(names: tuple[str, ...], example: str) -> values.Reader[dict[str, str]]:
    """Make a reader of {quantity: text} for the quantities of a table of gradients."""
    quantity = choice(names, {"t": "time", "shear_rate": "dudy"})

    def read(value: Any) -> dict[str, str]:
        if not isinstance(value, dict):
            raise Mistake(f"{shown(value)} cannot be used here. Write it like {example}.")
        return {under(key, quantity, key): under(key, text, item) for key, item in value.items()}

    return read


class GradientColumns(Section):
    """The keys that say which columns of a table hold the gradient, and what they mean."""

    columns: Annotated[
        Any,
        Key(
            _by_quantity(("path", *_QUANTITIES), "{time: Age, dudy: G12}"),
            "The header or number of any of `time`, `path`, `x`, `y`, `z`, `u`, `v`, `w` and "
            "`dudx` … `dwdz`, or the name that the columns of `position`, `velocity` or `gradient` "
            "share",
            default="detected",
        ),
    ] = None
    units: Annotated[
        Any,
        Key(
            _by_quantity(_QUANTITIES, "{position: mm, velocity: m/s}"),
            "The unit of any of these that has none, as `{position: mm, velocity: m/s}`",
            default="from the file",
        ),
    ] = None
    order: Annotated[
        str | None, _column("`dui/dxj` (`paraview`), or its transpose `duj/dxi` (`openfoam`)")
    ] = None
    path: Annotated[str | None, _column("The column that names each row's path")] = None
    time: Annotated[str | None, _column("The column or array of times")] = None
    gradient: Annotated[
        str | None,
        _column(
            "The array of gradients, the name that its columns share, or a column of shear rates"
        ),
    ] = None
    time_unit: Annotated[
        str | None, _column("The unit of the times, such as `ms`", "from the file")
    ] = None
    gradient_unit: Annotated[
        str | None, _column("The unit of the gradients, such as `1/s`", "from the file")
    ] = None
    direction: Annotated[
        str | None,
        Key(
            choice(("forward", "backward"), {"forwards": "forward", "backwards": "backward"}),
            "Whether rising times follow the flow `forward`, or count `backward` from the seed",
            default="detected",
        ),
    ] = None
    geometry: Annotated[
        str | None,
        Key(
            choice(("planar", "axisymmetric"), {"plane": "planar"}),
            "Whether a table in two dimensions is `planar`, or `axisymmetric` with a hoop strain",
            default="detected",
        ),
    ] = None
    max_trace: Annotated[
        float | None,
        Key(
            fraction(0, 2, doubtful_from=1.5),
            "A path is skipped if the gradient's trace along it is above this share of its norm",
            default="5%",
        ),
    ] = None


class ProtocolKeys(GradientColumns, TableKeys, Kinds):
    """All keys under `protocol`."""

    home = "under 'protocol'"


def read_protocol(value: Any) -> ProtocolKeys:
    """Read the keys under `protocol`, which must give exactly one kind of protocol."""
    keys = ProtocolKeys.read(value)
    if keys.one_of("steps", "oscillation", "table") is None:
        raise Mistake("a protocol needs one of steps, oscillation and table. Add it.")
    keys.check_has_table(*GradientColumns.key_names())
    for key in keys.given("time", "path", "gradient", "time_unit", "gradient_unit"):
        section = "units" if key.endswith("_unit") else "columns"
        if key.removesuffix("_unit") in (getattr(keys, section) or {}):
            raise Mistake(f"this is given under '{section}' too. Remove one of them.", key)
    if keys.every == ROWS and keys.table is None:
        raise Mistake("only a table has rows. Give a time, or remove this key.", "every")
    return keys


class Programme:
    """A protocol as it is typed, before a case's rate scales it.

    This base class stands for a steady flow, which has no protocol.
    """

    in_seconds = False  # whether its times have a unit
    is_absolute = False  # whether its rates have one too, so that the card's does not scale it

    def own_clock(self) -> Clock | None:
        """Return the protocol's own reference rate, if it has one and so needs no `shear_rate`."""
        return None

    def protocols(self, clock: Clock) -> list[tuple[Protocol | None, str | None]]:
        """Make the protocol of each case at that rate, with the name of its path, if any."""
        return [(None, None)]

    def has_own_start(self, clock: Clock) -> bool:
        """Whether `initial: steady` means each protocol's first flow, and not the card's."""
        return False


@dataclass
class Steps(Programme):
    """Steady flows, one after the other. `flow` is the card's, for steps without their own."""

    steps: tuple[Step, ...]
    flow: Flow

    def __post_init__(self) -> None:
        self.in_seconds = any(step.duration.has_unit for step in self.steps)
        self.is_absolute = all(
            step.duration.has_unit and (step.rate.has_unit or step.rate.amount == 0)
            for step in self.steps
        )

    def own_clock(self) -> Clock | None:
        rates = [abs(step.rate.amount) for step in self.steps if step.rate.has_unit]
        if not rates and any(step.rate.amount for step in self.steps):
            return None
        if not (self.in_seconds or rates):
            return None
        fastest = max(rates, default=0.0)
        return Clock(fastest or 1.0, "nothing")

    def protocols(self, clock: Clock) -> list[tuple[Protocol | None, str | None]]:
        ends, gradients = [0.0], []
        for index, step in enumerate(self.steps):
            factor = clock.factor(step.rate, "steps", index, "rate")
            gradients.append(factor * (step.flow or self.flow).gradient + 0.0)
            ends.append(ends[-1] + (clock.time(step.duration, "steps", index, "duration") or 0))
            if ends[-1] - ends[-2] < 1e-9 * ends[-1]:
                message = "this is under 1e-9 of the time before it. Check the units."
                raise Mistake(message, "steps", index, "duration")
        return [(History(np.repeat(ends, 2)[1:-1], np.repeat(gradients, 2, axis=0)), None)]


@dataclass
class Cycles(Programme):
    """An oscillation of the card's flow, at each of several strains."""

    strains: list[float]
    flow: Flow

    def protocols(self, clock: Clock) -> list[tuple[Protocol | None, str | None]]:
        return [(Oscillation(self.flow, strain), None) for strain in self.strains]


@dataclass
class Table(Programme):
    """The gradients of a table, along one path or many."""

    paths: "tuple[Path, ...]"
    in_seconds: bool
    at_rows: bool = False  # whether results are wanted at its rows
    is_dimensionless: bool = False  # whether its headers say that it has no units

    def __post_init__(self) -> None:
        self.is_absolute = self.in_seconds
        self.largest = max(float(abs(path.gradients).max()) for path in self.paths)

    def own_clock(self) -> Clock | None:
        return Clock(float(f"{self.largest:.3g}") or 1.0, "seconds") if self.in_seconds else None

    def protocols(self, clock: Clock) -> list[tuple[Protocol | None, str | None]]:
        if not self.in_seconds:
            scale, sign = 1.0, clock.sign
        elif clock.rate:
            clock.check_rate(self.largest, "table")
            scale, sign = abs(clock.rate), 1.0
        else:
            raise Mistake(f"this table is in seconds, so {NEEDS_RATE}.", "table")
        return [(self._history(path, scale, sign), path.name) for path in self.paths]

    def has_own_start(self, clock: Clock) -> bool:
        return clock.bare == "seconds"

    def begins_with(self, flow: Flow, clock: Clock) -> bool:
        """Whether every path's first row is that flow at the clock's rate."""
        rate = (clock.rate or 0.0) if self.in_seconds else 1.0
        return np.allclose([path.gradients[0] for path in self.paths], rate * flow.gradient, atol=0)

    def _history(self, path: "Path", scale: float, sign: float) -> History:
        """Scale one path to the units of a case whose rate has that size and sign."""
        if self.at_rows and len(path.times) > MAX_RECORDED_TIMES + 1:
            message = f"{len(path.times):,} rows are more than {MAX_RECORDED_TIMES:,}. Give a time."
            raise Mistake(message, "every")
        times = (path.times - path.times[0]) * scale
        return History(
            times,
            path.gradients / (sign * scale) + 0.0,
            origin=float(path.times[0]) * scale,
            outputs=times if self.at_rows else None,
            positions=path.positions,
            position_unit=path.position_unit,
        )


def programme(
    keys: ProtocolKeys, flow: Flow, has_rate: bool, sources: Sources, notes: list[Remark]
) -> Programme:
    """Make the programme that the keys under `protocol` describe, and read its table if it has one.

    Without a rate on the card, a table is in seconds even if it does not say so.
    """
    if keys.steps:
        return Steps(keys.steps, flow)
    if keys.oscillation:
        if not flow.gradient.any():
            raise Mistake("with no flow, nothing oscillates. Change 'flow'.", "oscillation")
        return Cycles(keys.oscillation.strain.values(), flow)
    from hpcsim import tables

    found = sources.read(tables.gradients, keys, GradientColumns.key_names())
    notes.extend(found.remarks)
    if not (found.in_seconds or has_rate):
        note = "The table has no units, and is taken to be in s and 1/s."
        notes.append(DIMENSIONLESS_TABLE if found.is_dimensionless else note)
    in_seconds = found.in_seconds or not has_rate
    return Table(found.paths, in_seconds, keys.every == ROWS, found.is_dimensionless)
