"""Run cards: from a YAML file or a Python mapping to a `Study`, or to one `InputError`.

file → text (`encoding`) → tree of strings (`tree`) → typed keys (`schema`) → Study (`resolve`).
A mapping is written out as YAML (`rendering`) and then takes the same road.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hpcsim.card.encoding import read_text
from hpcsim.card.mistake import Mistake
from hpcsim.card.rendering import render
from hpcsim.card.resolve import resolve, shapes
from hpcsim.card.schema import Card
from hpcsim.card.tree import Tree
from hpcsim.card.values import T
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.study import Study

__all__ = ["read_card", "shapes_from_mapping", "study_from_mapping"]


def read_card(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Study:
    """The study in a YAML file, after the `key.path=value` overrides."""
    name = os.fspath(path)
    return _study(read_text(name), name, tuple(overrides))


def study_from_mapping(card: Mapping[str, Any]) -> Study:
    """The study in a mapping with a card's keys. A value of None counts as absent."""
    return _study(render(card), None, ())


def shapes_from_mapping(particle: Mapping[str, Any]) -> list[Ellipsoid]:
    """The shapes that the keys under `particle` describe."""
    return _interpret(render({"particle": particle, "peclet": 1}), None, (), shapes)


def _study(text: str, file: str | None, overrides: tuple[str, ...]) -> Study:
    return replace(_interpret(text, file, overrides, resolve), card_text=text, overrides=overrides)


def _interpret(
    text: str, file: str | None, overrides: tuple[str, ...], rules: Callable[[Card], T]
) -> T:
    tree = Tree(text, file)
    for override in overrides:
        tree.override(override)
    try:
        return rules(Card.read(tree.root))
    except Mistake as mistake:
        raise mistake.at(tree.place(mistake.path)) from None
