"""The one form of every complaint about a card: `place: key: what is wrong. Remedy.`"""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from hpcsim.errors import InputError

KeyPath = tuple[str | int, ...]


class Mistake(ValueError):
    """What is wrong, and the keys and list positions that lead to it."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path: KeyPath = path

    def under(self, *path: str | int) -> "Mistake":
        return Mistake(str(self), *path, *self.path)

    def at(self, place: str) -> InputError:
        key = ".".join(printable(part) for part in self.path if isinstance(part, str))
        return InputError(": ".join(part for part in (place, key, str(self)) if part))


def printable(text: str, limit: int = 60) -> str:
    """The text on one short line, with invisible characters spelt out."""
    text = text if len(text) <= limit else text[:limit] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shown(value: Any) -> str:
    if isinstance(value, str):
        return f"'{printable(value)}'"
    return "a list" if isinstance(value, list) else "a set of keys"


def closest(word: str, candidates: Iterable[str], likeness: float = 0.6) -> str | None:
    return next(iter(get_close_matches(word[:60], list(candidates), 1, likeness)), None)
