"""Warnings about a result, kept as values.

Code can ask for a warning's kind and its numbers. The sentence is made only when it is shown.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

_NUMBER = re.compile(r"[-(]*\d[\d.]*(\)?e[-+]?\d+)?")


@dataclass(frozen=True)
class Caveat:
    """A reason not to trust a number, with its remedy.

    Each kind is declared once, beside the code that finds it, and is called with its numbers:

        TOO_FEW = Caveat("too few realizations", "{count} are too few. Use {enough} or more.")
        warnings.append(TOO_FEW(count=3, enough=8))
    """

    kind: str
    template: str
    values: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __call__(self, **values: Any) -> "Caveat":
        """Return a copy with these values for the template's fields."""
        return replace(self, values={**self.values, **values})

    def __str__(self) -> str:
        return self.template.format(**self.values)

    @classmethod
    def stored(cls, text: str, kind: str | None = None) -> "Caveat":
        """Rebuild a warning that was read from a file.

        Format 2 stores no kinds, so there the sentence without its numbers serves as the kind.
        """
        return cls(kind or _NUMBER.sub("", text), "{text}", {"text": text})


# What the user is told about the reading of a card. A plain string is a note, which is shown once;
# a `Caveat` is a warning, which every result repeats.
Remark = str | Caveat
