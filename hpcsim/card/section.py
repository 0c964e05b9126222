"""What every section of a card is made of: keys that read and describe themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator

from hpcsim.card.mistake import Mistake, closest, shown
from hpcsim.card.values import OFF, ON, Reader, T, unless, word

# A key that is both misspelt and misplaced is guessed only from a slip of a letter or two.
_LIKENESS_ELSEWHERE = 0.8


@dataclass(frozen=True)
class Key:
    """The annotation of a key. Validation, the Python signatures and the manual come from it."""

    read: Reader[Any]
    meaning: str
    takes: str = ""  # its type in Python
    unit: str = ""
    default: str = ""  # in words, where the field's own default does not say it
    keys: "type[Section] | None" = None  # those under it

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return PlainValidator(self.read).__get_pydantic_core_schema__(Any, handler)


class Section(BaseModel):
    model_config = ConfigDict(defer_build=True, frozen=True)
    home: ClassVar[str] = ""  # where its keys belong, for messages; none if it only lends them

    @classmethod
    @cache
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

    def given(self, *names: str) -> list[str]:
        """Those of these keys that have a value."""
        return [name for name in names if getattr(self, name) is not None]

    def one_of(self, *names: str) -> str | None:
        """The one of these keys that has a value, if any."""
        given = self.given(*names)
        if len(given) > 1:
            raise Mistake(f"this cannot be mixed with {given[0]}. Remove one of them.", given[1])
        return given[0] if given else None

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
                raise cls.unknown(key)
        return value

    @classmethod
    def unknown(cls, key: str) -> Mistake:
        return Mistake(f"unknown key. {cls._suggestion(key)}", key)

    @classmethod
    def home_of(cls, key: str) -> str:
        """Where one of its own keys belongs."""
        return cls.home

    @classmethod
    def _suggestion(cls, key: str) -> str:
        key, own, homes = key.rpartition(".")[2], cls.key_names(), _homes()
        if key in homes and key not in own:
            return f"Put '{key}' {' or '.join(homes[key])}."
        if guess := closest(key, own):
            return f"Did you mean '{guess}'?"
        if guess := closest(key, homes, _LIKENESS_ELSEWHERE):
            return f"Did you mean '{guess}'? It belongs {' or '.join(homes[guess])}."
        return f"The keys here are {', '.join(own)}."


def sections(base: type[Section] = Section) -> list[type[Section]]:
    """Every kind of section once, though one may have several bases."""
    found = (each for section in base.__subclasses__() for each in (section, *sections(section)))
    return list(dict.fromkeys(found))


def _homes() -> dict[str, list[str]]:
    """The places in a card where each key may stand."""
    homes: dict[str, list[str]] = {}
    for section in sections():
        for name in section.key_names() if section.home else ():
            homes.setdefault(name, []).append(section.home_of(name))
    return {name: sorted(places) for name, places in homes.items()}


@contextmanager
def inside(*path: str | int) -> Iterator[None]:
    """Puts these keys before the path of a `Mistake`."""
    try:
        yield
    except Mistake as mistake:
        raise mistake.under(*path) from None


def under(key: str | int, read: Reader[T], value: Any) -> T:
    with inside(key):
        return read(value)


def several(read: Reader[T], wanted: str) -> Reader[tuple[T, ...]]:
    def read_all(value: Any) -> tuple[T, ...]:
        if not isinstance(value, list) or not value:
            raise Mistake(f"this is not a list with something in it. Give {wanted}.")
        return tuple(under(index, read, item) for index, item in enumerate(value))

    return read_all


def three(read: Reader[T], wanted: str) -> Reader[tuple[T, ...]]:
    def read_all(value: Any) -> tuple[T, ...]:
        if not isinstance(value, list) or len(value) != 3:
            raise Mistake(f"this is not a list of three. Give {wanted}.")
        return several(read, wanted)(value)

    return read_all


def switch(section: type[Section]) -> Reader[Section | None]:
    """True for the section's defaults, false for None, or its keys."""

    def read(value: Any) -> Section:
        if word(value) in ON:
            return section.read({})
        if not isinstance(value, dict):
            keys = ", ".join(section.key_names())
            raise Mistake(f"{shown(value)} cannot be used here. Give true, false or keys: {keys}.")
        return section.read(value)

    return unless(OFF, read)
