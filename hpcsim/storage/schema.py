"""How a study, a plan and the solver's answers become the keys of a file, and back.

A study is stored as JSON, field by field, as its dataclasses declare it. So a new field needs no
change here, if it holds numbers, text, arrays of floats, or tuples or dataclasses of these.

- A field that a file lacks takes its default, since the file is older than the field.
- A key that no field takes is refused, since the file is newer and its physics may be other.
  So a field that is renamed must keep its name in the file, through `_NAMES_IN_FILE`.
"""

from collections.abc import Collection
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import Flow
from hpcsim.model.moments import Answer, Curve, Moments, PackedCurve
from hpcsim.model.orientations import Orientations
from hpcsim.model.protocol import History, Oscillation, Protocol
from hpcsim.model.sample import Measured, Sample
from hpcsim.model.study import PARTICLE_FIELDS, Case, Component, Optics, SolverLimits, Study
from hpcsim.storage.datasets import Values
from hpcsim.walkers.plan import Plan

FORMAT = "hpcsim"
FORMAT_VERSION = 4

Json = dict[str, Any]

# The fields that have another name in the file, or None if they are not among its keys.
_NAMES_IN_FILE: dict[type, dict[str, str | None]] = {
    Study: {"card_text": None},  # a dataset of its own
    Case: {"grid_lam": None},  # follows from the sample
    Component: {"case": None},  # follows from the `PARTICLE_FIELDS`
    SolverLimits: {"max_work": None},  # no card sets it
    Optics: {"particle": "particle_index", "solvent": "solvent_index", "is_weak": None},
    Plan: {"newton_norm": "gentle"},
}
# Where a field may hold one of several dataclasses, the file says which: by the name given here,
# or else by the class's own in lower case.
_TAGS: dict[type, str] = {Measured: "table"}
_SERIES_ARRAYS = "stretch", "coefficients"
_PACKED_ARRAYS = ("time", "values", "changes", "basis", "floors")
_PLAIN = (NoneType, bool, int, float, str)


class UnknownKey(Exception):
    """A file has a key that no field of this version takes."""


@cache
def stored_fields(kind: type) -> dict[str, str]:
    """The stored fields of a dataclass, by their names in the file."""
    renamed = _NAMES_IN_FILE.get(kind, {})
    pairs = [(renamed.get(field.name, field.name), field.name) for field in fields(kind)]
    return {name: own for name, own in pairs if name is not None}


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


class _Options(NamedTuple):
    """What a type annotation allows, beside plain values and arrays."""

    classes: dict[str, type]  # dataclasses, by their tags
    items: tuple[Any, ...]  # the arguments of a tuple

    def of_items(self, count: int) -> tuple[Any, ...]:
        """The annotation of each item in a tuple of that length."""
        return self.items[:1] * count if self.items[-1] is ... else self.items


@cache
def _options(hint: Any) -> _Options:
    classes: dict[str, type] = {}
    items = (Any, ...)
    for option in get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,):
        if isinstance(option, type) and is_dataclass(option):
            classes[_TAGS.get(option, option.__name__.lower())] = option
        elif get_origin(option) is tuple:
            items = get_args(option)
    return _Options(classes, items)


def _caveat_keys(caveat: Caveat) -> Json:
    return {"kind": caveat.kind, "text": str(caveat)}


def _caveat(keys: Json) -> Caveat:
    return Caveat.stored(keys["text"], keys["kind"])


class Encoder:
    """Turns a study or a component into JSON. Its arrays are put into `values`."""

    def __init__(self, values: Values) -> None:
        self._values = values

    def study(self, study: Study) -> Json:
        """The keys of a study. Cases name their protocol and sample by number, to share them."""
        protocols: dict[Protocol, int] = {}
        samples: dict[Sample, int] = {}
        cases = [
            self._fields(case, leave=("protocol", "sample"))
            | {"protocol": _number(case.protocol, protocols)}
            | {"sample": _number(case.sample, samples)}
            for case in study.cases
        ]
        return self._fields(study, leave=("cases",)) | {
            "cases": cases,
            "samples": [self._fields(sample) for sample in samples],
            "protocols": [self._fields(protocol) for protocol in protocols],
        }

    def component(self, component: Component) -> Json:
        """The keys of a component: its own fields, and those of its particle."""
        keys = self._fields(component)
        for name in PARTICLE_FIELDS:
            keys[name] = self._value(_hints(Case)[name], getattr(component.case, name))
        return keys

    def _fields(self, section: Any, leave: Collection[str] = ()) -> Json:
        kind: type = type(section)
        hints = _hints(kind)
        return {
            name: self._value(hints[own], getattr(section, own))
            for name, own in stored_fields(kind).items()
            if own not in leave
        }

    def _value(self, hint: Any, value: Any) -> Any:
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, Flow):
            return value.rows
        if isinstance(value, Caveat):
            return _caveat_keys(value)
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            return self._values.put(value)
        options = _options(hint)
        if isinstance(value, tuple | list):
            pairs = zip(options.of_items(len(value)), value, strict=True)
            return [self._value(*pair) for pair in pairs]
        for tag, kind in options.classes.items():
            if type(value) is kind:
                keys = self._fields(value)
                return {tag: keys} if len(options.classes) > 1 else keys
        raise TypeError(f"a {type(value).__name__} cannot be stored in a field of type {hint}")


def _number(item: Any, numbers: dict[Any, int]) -> int | None:
    """The number of an item among those seen so far, which it joins if it is new."""
    return None if item is None else numbers.setdefault(item, len(numbers))


class Decoder:
    """Turns what `Encoder` wrote back into a study or a component.

    `skips_unknown` is for formats 1 and 2, whose migrations leave their old keys in place.
    """

    def __init__(self, values: Values, skips_unknown: bool = False) -> None:
        self._values, self._skips_unknown = values, skips_unknown

    def study(self, keys: Json, card_text: str) -> Study:
        keys = dict(keys)
        samples = [self._build(Sample, each) for each in keys.pop("samples")]
        protocols = [
            self._build(Oscillation if "strain" in each else History, each)
            for each in keys.pop("protocols")
        ]
        cases = []
        for case in keys["cases"]:
            protocol = None if case["protocol"] is None else protocols[case["protocol"]]
            sample = None if case["sample"] is None else samples[case["sample"]]
            cases.append(self._build(Case, case, protocol=protocol, sample=sample))
        study: Study = self._build(Study, keys, cases=tuple(cases), card_text=card_text)
        return study

    def component(self, keys: Json, case: Case) -> Component:
        """A component of `case`. The keys may hold the solver's answer too."""
        if case.is_sum:
            names = [name for name in PARTICLE_FIELDS if name in keys]
            particle = {name: self._value(_hints(Case)[name], keys[name]) for name in names}
            case = case.of_particle(**particle)
        own = {name: keys[name] for name in stored_fields(Component) if name in keys}
        component: Component = self._build(Component, own, case=case)
        return component

    def _build(self, kind: type, keys: Json, **given: Any) -> Any:
        """An instance of a dataclass, from its keys and the fields that are `given` ready-made."""
        names, hints = stored_fields(kind), _hints(kind)
        for name, stored in keys.items():
            if name not in names:
                if not self._skips_unknown:
                    raise UnknownKey(name)
            elif (own := names[name]) not in given:
                given[own] = self._value(hints[own], stored)
        return kind(**given)

    def _value(self, hint: Any, stored: Any) -> Any:
        if isinstance(stored, _PLAIN):
            return stored
        options = _options(hint)
        kinds = list(options.classes.values())
        if kinds == [Flow]:
            return Flow.from_gradient(stored)
        if kinds == [Caveat]:
            return _caveat(stored)
        if isinstance(stored, list):
            pairs = zip(options.of_items(len(stored)), stored, strict=True)
            return tuple(self._value(*pair) for pair in pairs)
        if not kinds:
            return self._values.get(stored)
        if len(kinds) == 1:
            return self._build(kinds[0], stored)
        ((tag, keys),) = stored.items()
        if tag not in options.classes:
            raise UnknownKey(tag)
        return self._build(options.classes[tag], keys)


def answer_keys(answer: Answer, values: Values) -> Json:
    """The keys of a solver's answer. Its arrays are put into `values`, but for the density."""

    def moments(found: Moments) -> Json:
        return {"mean": values.put(found.mean), "deviations": values.put(found.deviations)}

    def curve(found: Curve | PackedCurve) -> Json:
        if isinstance(found, PackedCurve):
            return {name: values.put(getattr(found, name)) for name in _PACKED_ARRAYS}
        return {"time": values.put(found.time)} | moments(found.moments)

    def series(found: Any) -> Json:
        arrays = {name: values.put(getattr(found, name)) for name in _SERIES_ARRAYS}
        return {"pole": found.pole, "columns": found.columns} | arrays

    keys = {
        "steady": moments(answer.steady) if answer.steady else None,
        "curves": {name: curve(each) for name, each in answer.curves.items()},
        "details": {name: np.asarray(value).item() for name, value in answer.details.items()},
        "warnings": [_caveat_keys(each) for each in answer.warnings],
        "stated_errors": {name: values.put(error) for name, error in answer.stated_errors.items()},
    }
    if answer.orientations is not None:
        keys["orientations"] = series(answer.orientations)
    return keys


def answer_from(keys: Json, values: Values, density: Array | None) -> Answer:
    """The solver's answer that `answer_keys` stored."""

    def moments(keys: Json) -> Moments:
        return Moments(values.get(keys["mean"]), values.get(keys["deviations"]))

    def curve(keys: Json) -> Curve | PackedCurve:
        if "basis" in keys:
            return PackedCurve(**{name: values.get(keys[name]) for name in _PACKED_ARRAYS})
        return Curve(values.get(keys["time"]), moments(keys))

    def series(keys: Json) -> Orientations:
        from hpcsim.spectral.harmonics import Series  # which loads scipy

        arrays = {name: values.get(keys[name]) for name in _SERIES_ARRAYS}
        return Series(pole=keys["pole"], columns=tuple(keys["columns"]), **arrays)

    return Answer(
        "solver",
        moments(keys["steady"]) if keys["steady"] else None,
        {name: curve(each) for name, each in keys["curves"].items()},
        keys["details"],
        tuple(map(_caveat, keys["warnings"])),
        density,
        stated_errors={name: values.get(error) for name, error in keys["stated_errors"].items()},
        orientations=series(keys["orientations"]) if "orientations" in keys else None,
    )
