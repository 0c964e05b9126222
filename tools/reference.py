"""Generates the Python signatures and the manual's tables of keys from the card's keys.

After changing a key, run `python -m tools.reference` in a checkout.
"""

import json
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcsim.card.particles import ParticleKeys, SizeKeys
from hpcsim.card.schema import Card
from hpcsim.card.section import Key, Section, sections
from hpcsim.fitting.keys import FitKeys

_WIDTH = 100
_POSITIONAL = ("particle", "peclet")
_TABLE = re.compile(r"(<!-- keys: (\w+) ?(\S*) -->\n)(?:\n(?:\|.*\n)+)?")

_HEAD = '''\
"""`simulate` and `solve`. Generated from the card's keys by `python -m tools.reference`."""

from __future__ import annotations

from collections.abc import Iterable
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from hpcsim.api.compute import compute, takes_any_spelling
from hpcsim.api.particle import Keys, Numbers, Particle, Quantities, Quantity, Time
from hpcsim.api.result import Result
'''
_FUNCTION = '''

@takes_any_spelling
def {name}(
{parameters}
    comm: Any = None,
    fresh: bool = False,
) -> Result:
    """{summary}

    The arguments are the keys of a card, and None leaves one out. `Numbers` are one number, any
    iterable, or a range like `{{"from": 1, "to": 9, "points": 5, "spacing": "log"}}`. A `Quantity`
    is a string like `"1 mPa s"` or a pint quantity, and `Quantities` are one, an iterable or a
    range of them. A `Time` is a quantity, or a number in units of 1/rate. `Keys` are a dict.

    Examples:
        >>> result = {name}(Particle(lam=10, kappa=2), peclet=[1, 10])

    Args:
{arguments}
        comm: An mpi4py communicator. All of its ranks make the call, share the work and get the
            result.
        fresh: Start again, instead of continuing the run in `output`.

    Returns:
        A case for each combination of the values given, sorted by λ, κ, rate and strain.

    Raises:
        InputError: For bad input, with the cause and the remedy.
    """
    return compute({name}, locals())
'''
_CALLS = {
    "simulate": ("walkers", "Follow Brownian particles in the flow, and average over them."),
    "solve": ("solver", "Solve the Fokker–Planck equation for the orientations, free of noise."),
}


@dataclass(frozen=True)
class Entry:
    """One key of a card, with all that the manual says of it."""

    name: str
    key: Key
    default: Any  # in Python
    required: bool

    @property
    def default_in_words(self) -> str:
        if self.required:
            return "required"
        if self.key.default or self.default is None:
            return self.key.default
        if isinstance(self.default, bool):
            return f"`{str(self.default).lower()}`"
        return f"`{self.default}`" if isinstance(self.default, str) else f"{self.default:g}"

    @property
    def sentence(self) -> str:
        """The key's meaning, with its unit and default in brackets."""
        facts = [self.key.unit] if self.key.unit else []
        if self.default_in_words.startswith("required"):
            facts.append(self.default_in_words)
        elif self.default_in_words:
            facts.append(f"default {self.default_in_words}")
        if not facts:
            return f"{self.key.meaning}."
        return f"{self.key.meaning} ({'; '.join(facts)})."


def entries(section: type[Section]) -> Iterator[Entry]:
    """The keys of a section, without those under them."""
    for name, field in section.model_fields.items():
        (key,) = (item for item in field.metadata if isinstance(item, Key))
        yield Entry(field.alias or name, key, field.default, field.is_required())


def _nested(section: type[Section] | None, prefix: str) -> Iterator[tuple[str, Entry]]:
    """The keys of a section and those under them, with their dotted paths."""
    if section is None:
        return
    for entry in entries(section):
        yield prefix + entry.name, entry
        yield from _nested(entry.key.keys, f"{prefix}{entry.name}.")


def table(section: type[Section], prefix: str) -> str:
    """The keys of a section as a Markdown table, less the columns that would be empty."""
    rows = [("Key", "Default", "Unit or range", "Meaning"), ("---",) * 4]
    rows += [
        (f"`{path}`", entry.default_in_words, entry.key.unit, entry.key.meaning)
        for path, entry in _nested(section, prefix)
    ]
    filled = [column for column in zip(*rows, strict=True) if any(column[2:])]
    return "".join(f"| {' | '.join(row)} |\n" for row in zip(*filled, strict=True))


def _wrapped(text: str, indent: int) -> str:
    first, rest = " " * indent, " " * (indent + 4)
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=rest)


def _bullets(section: type[Section] | None) -> list[str]:
    return [_wrapped(f"- `{path}`: {item.sentence}", 12) for path, item in _nested(section, "")]


def _argument(entry: Entry, name: str) -> str:
    """A key's lines under `Args:` in a docstring, with a list of the keys under it."""
    lines = [_wrapped(f"{name}: {entry.sentence}", 8)]
    if bullets := _bullets(entry.key.keys):
        lines += ["", *bullets]
    return "\n".join(lines)


def _parameter(entry: Entry) -> str:
    """A key's line in the signature of a function."""
    default = entry.default if isinstance(entry.default, str | int) else None
    if default is None and re.fullmatch("`[a-z]+`", entry.key.default):
        default = {"false": False}.get(word := entry.key.default.strip("`"), word)
    if default is None:
        return f"    {entry.name}: {entry.key.takes} | None = None,"
    literal = json.dumps(default) if isinstance(default, str) else default
    return f"    {entry.name}: {entry.key.takes} = {literal},"


def _function(name: str, method: str, summary: str) -> str:
    """The source of `simulate` or `solve`."""
    found = {entry.name: entry for entry in entries(Card)}
    found["method"] = Entry("method", found["method"].key, method, False)
    ordered = [found.pop(name) for name in _POSITIONAL] + list(found.values())
    parameters = [_parameter(entry) for entry in ordered]
    parameters.insert(len(_POSITIONAL), "    *,")
    arguments = [_argument(entry, entry.name) for entry in ordered]
    return _FUNCTION.format(
        name=name, summary=summary, parameters="\n".join(parameters), arguments="\n".join(arguments)
    )


def _with_arguments(source: str) -> str:
    """The source of `Particle`, with its docstring's arguments written anew."""
    lines = [_argument(item, item.name.replace("lambda", "lam")) for item in entries(ParticleKeys)]
    lines.append(_wrapped("Any of the last four may be a dict with these keys:", 12))
    lines += ["", *_bullets(SizeKeys)]
    block = "    Args:\n" + "\n".join(lines) + '\n    """'
    return re.sub(r'    Args:\n.*?    """', lambda _: block, source, count=1, flags=re.DOTALL)


def _with_tables(page: str) -> str:
    """A page of the manual, with each table under a `<!-- keys: … -->` written anew."""
    named: dict[str, type[Section]] = {section.__name__: section for section in sections()}
    named["FitKeys"] = FitKeys
    return _TABLE.sub(lambda found: f"{found[1]}\n{table(named[found[2]], found[3])}", page)


def generated(root: Path) -> dict[Path, str]:
    """What each generated file of a checkout should contain, by its path."""
    calls = _HEAD + "".join(_function(name, *call) for name, call in _CALLS.items())
    particle, manual = root / "hpcsim/api/particle.py", root / "docs/reference/card.md"
    return {
        root / "hpcsim/api/calls.py": calls,
        particle: _with_arguments(particle.read_text(encoding="utf-8")),
        manual: _with_tables(manual.read_text(encoding="utf-8")),
    }


if __name__ == "__main__":
    for path, text in generated(Path(__file__).parents[1]).items():
        path.write_text(text, encoding="utf-8")
