"""A Python mapping as the text of a card."""

import os
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import count
from typing import Any

import numpy as np
import yaml

from hpcsim.card.encoding import MAX_BYTES
from hpcsim.card.mistake import KeyPath, Mistake
from hpcsim.card.syntax import MAX_DEPTH, MAX_VALUES, TOO_DEEP, TOO_MANY


class _Dumper(yaml.SafeDumper):
    """Leaves numbers unquoted, though they are strings here."""

    def resolve(self, kind: type, value: Any, implicit: Any) -> Any:
        return super().resolve(kind, value, (False, False))


def render(card: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    values, characters = count(1), 0

    def plain(value: Any, path: KeyPath, unit: str = "") -> Any:
        nonlocal characters
        if len(path) > MAX_DEPTH:
            raise Mistake(TOO_DEEP, *path[:1])
        if next(values) > MAX_VALUES:
            raise Mistake(TOO_MANY, *path[:1])
        if hasattr(value, "magnitude") and hasattr(value, "units"):  # from any registry of pint
            value, unit = (
                value.magnitude,
                f" {value.units:D}".removesuffix("dimensionless").rstrip(),
            )
        # Other subclasses of arrays carry units or masks, which must not be dropped.
        is_array = type(value) in (np.ndarray, np.matrix)
        if is_array and value.ndim == 0:
            value, is_array = value[()], False
        if isinstance(value, Mapping):
            return {str(k): plain(v, (*path, str(k))) for k, v in value.items() if v is not None}
        if is_array or isinstance(value, list | tuple | range):
            items = np.asarray(value) if is_array else value
            return [plain(item, (*path, index), unit) for index, item in enumerate(items)]
        text = _scalar(value, path) + unit
        characters += len(text.encode(errors="replace"))
        if characters > MAX_BYTES / 2:
            raise Mistake("the card is too long. Write long lists as ranges.", *path[:1])
        return text

    try:
        if not isinstance(card, Mapping):
            raise Mistake(f"a card is a mapping, not a {type(card).__name__}. Pass a dict.")
        tree = plain(card, ())
    except Mistake as mistake:
        raise mistake.at("") from None
    return as_text(tree), {}


def as_text(tree: dict[str, Any]) -> str:
    """A tree of strings as a card."""
    return yaml.dump(
        tree,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=MAX_BYTES,
    )


def _scalar(value: Any, path: KeyPath) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, int | Fraction) and not -1e300 < value < 1e300:
        raise Mistake("the number is too large. Give a smaller one.", *path)
    if isinstance(value, Fraction):
        return repr(float(value))
    if isinstance(value, np.floating):  # `str` would follow numpy's print options
        short = np.format_float_scientific(value, unique=True)
        return repr(float(short))
    if isinstance(value, str | int | float | Decimal | np.integer):
        return str(value)
    kind = "None" if value is None else f"a {type(value).__name__}"
    raise Mistake(f"{kind} cannot be used here. Give a number, string, list or dict.", *path)
