"""A card as nested dicts and lists of strings, and the place where each part was typed."""

import re
import unicodedata
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import yaml

from hpcsim.card.encoding import UNREADABLE
from hpcsim.card.mistake import KeyPath, Mistake, printable, shown
from hpcsim.card.syntax import MAX_DEPTH, MAX_VALUES, TOO_DEEP, TOO_MANY, compose, plain_spaces

_SYNONYMS = {
    "pe": "peclet",
    "péclet": "peclet",
    "λ": "lambda",
    "lam": "lambda",
    "lambda_": "lambda",
    "κ": "kappa",
    "φ": "phi",
    "θ": "theta",
    "ψ": "psi",
    "realisations": "realizations",
    "burnin": "burn_in",
    "start_up": "startup",
}
_NO_VALUE = "no value is given. Give one, or indent the keys that belong to it, or remove it."


def canonical_key(key: str) -> str:
    key = re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", key).strip().casefold())
    return _SYNONYMS.get(key, key)


class Tree:
    def __init__(self, text: str, file: str | None) -> None:
        def place(line: int) -> str:
            return "" if file is None else f"{printable(file, 1000)}:{line + 1}"

        node = compose(text, place)
        if node is None or node.value == "":
            raise Mistake("the card is empty. Give at least 'particle' and 'peclet'.").at(place(0))
        if not isinstance(node, yaml.MappingNode):
            message = "this is not a card. Write 'key: value' lines, with a space after the colon."
            raise Mistake(message).at(place(node.start_mark.line))
        self._places: dict[KeyPath, str] = {(): place(node.start_mark.line)}
        self.root: dict[str, Any] = _Reader(text, place, self._places).read(node, ())

    def place(self, path: KeyPath) -> str:
        """Where that key was typed or, if it is missing, the section that lacks it."""
        return self._places[path] if path in self._places else self.place(path[:-1])

    def override(self, argument: str) -> None:
        """Apply one `key.path=value`."""
        place = f"--set {printable(argument, 200)}"
        keys, equals, text = argument.partition("=")
        path: KeyPath = tuple(map(canonical_key, keys.split(".")))
        if not equals or not all(path) or len(path) > MAX_DEPTH:
            message = "this does not set a key. Write it like --set particle.lambda=5."
            raise Mistake(message).at(place)
        text = text.strip()
        node = compose(text, lambda _: f"{place}: {printable('.'.join(map(str, path)))}")
        if node is None:
            raise Mistake(_NO_VALUE, *path).at(place)
        if "#" in text[node.end_mark.index :]:
            message = "'#' would cut the value short. Put the value in quotes."
            raise Mistake(message, *path).at(place)
        section: Any = self.root
        for depth in range(1, len(path)):
            key, inner = path[depth - 1 : depth + 1]
            old = section.get(key, "absent") if isinstance(section, dict) else section[key]
            # A word such as `true` gives way to keys. Numbers would be lost unnoticed.
            if isinstance(old, str) and old.isalpha():
                section[key], self._places[path[:depth]] = {}, place
            elif isinstance(old, list) and str(inner).isdecimal():
                if float(inner) >= len(old):
                    message = f"this list has {len(old)} items, counted from 0. Name one of them."
                    raise Mistake(message, *path[:depth]).at(place)
                path = (*path[:depth], int(inner), *path[depth + 1 :])
            elif not isinstance(old, dict):
                message = f"this is {shown(old)} in the card, with no keys. Set it as a whole."
                raise Mistake(message, *path[:depth]).at(place)
            section = section[key]
        self._places = {p: at for p, at in self._places.items() if p[: len(path)] != path}
        self._places[path] = place
        section[path[-1]] = _Reader(text, lambda _: place, self._places).read(node, path)


class _Reader:
    """Turns nodes into dicts, lists and strings, and notes their places."""

    def __init__(self, text: str, place: Callable[[int], str], places: dict[KeyPath, str]) -> None:
        self.text, self.parsed_text = text, plain_spaces(text)
        self.place, self.places = place, places
        self.count = 0

    def refuse(self, message: str, node: yaml.Node, path: KeyPath) -> Exception:
        return Mistake(message, *path).at(self.place(node.start_mark.line))

    def read(self, node: yaml.Node, path: KeyPath) -> Any:
        self.count += 1
        if len(path) > MAX_DEPTH:
            raise self.refuse(TOO_DEEP, node, path[:1])
        if self.count > MAX_VALUES:
            raise self.refuse(TOO_MANY, node, path[:1])
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, path)
        if isinstance(node, yaml.SequenceNode):
            return self.sequence(node, path)
        assert isinstance(node, yaml.ScalarNode)
        return self.scalar(node, path)

    def scalar(self, node: yaml.ScalarNode, path: KeyPath) -> str:
        value, start, end = node.value, node.start_mark, node.end_mark
        if len(value) > 4096:
            raise self.refuse("the value is over 4096 characters long. Shorten it.", node, path)
        if not value.strip() or (node.style is None and value.lower() in ("~", "null")):
            raise self.refuse(_NO_VALUE, node, path)
        if start.line != end.line:
            message = "the value runs on to the next line. Keep it on one, and check the indent."
            raise self.refuse(message, node, path)
        if UNREADABLE in value:
            message = (
                f"{shown(value)} has a character that is not in UTF-8. "
                "Save the card as UTF-8, or keep to ASCII (um, degC, lambda)."
            )
            raise self.refuse(message, node, path)
        # A file name must keep its no-break spaces.
        offset = self.parsed_text.find(value, start.index, min(end.index, start.index + 5000))
        return value if offset < 0 else self.text[offset : offset + len(value)]

    def sequence(self, node: yaml.SequenceNode, path: KeyPath) -> list[Any]:
        items = []
        for index, item in enumerate(node.value):
            self.places[(*path, index)] = self.place(item.start_mark.line)
            items.append(self.read(item, (*path, index)))
        pairs = list(pairwise(node.value))
        spaced = any(right.start_mark.index - left.end_mark.index > 1 for left, right in pairs)
        for left, right in pairs:
            # A list with no spaces at all, as typed after --set, is just a list.
            if self.may_be_one_number(left, right) and (spaced or re.match(r"0\d", right.value)):
                message = (
                    f"{shown(f'{left.value},{right.value}')} may be one number or two. Write a "
                    "decimal point and no thousands comma, and a space after each comma of a list."
                )
                raise self.refuse(message, left, path)
        return items

    def mapping(self, node: yaml.MappingNode, path: KeyPath) -> dict[str, Any]:
        for (key, value), (following, _) in pairwise(node.value):
            if self.may_be_one_number(value, following):
                message = (
                    f"{shown(f'{value.value},{following.value}')} has a comma. "
                    "Write a decimal point, and no thousands separator."
                )
                raise self.refuse(message, value, (*path, self.key(key, path)))
        section: dict[str, Any] = {}
        for key, value in node.value:
            name = self.key(key, path)
            inner = (*path, name)
            if name in section:
                first = self.places[inner]
                where = f", first at {first}" if first else ""
                raise self.refuse(f"the key is given twice{where}. Remove one.", key, inner)
            self.places[inner] = self.place(key.start_mark.line)
            section[name] = self.read(value, inner)
        return section

    def key(self, node: yaml.Node, path: KeyPath) -> str:
        if not isinstance(node, yaml.ScalarNode) or not node.value.strip():
            raise self.refuse("a key must be a word. Check the brackets and colons.", node, path)
        if path[-1:] == ("where",):  # these are the headers of a table
            return self.scalar(node, path)
        if re.search("[:=]", node.value):
            message = f"{shown(node.value)} is not a key. Write 'key: value', with the space."
            raise self.refuse(message, node, path)
        return canonical_key(self.scalar(node, path))

    @staticmethod
    def may_be_one_number(left: yaml.Node, right: yaml.Node) -> bool:
        """Whether only a comma parts the two, with digits that could be its decimals after it."""
        return bool(
            all(isinstance(node, yaml.ScalarNode) and not node.style for node in (left, right))
            and right.start_mark.index - left.end_mark.index == 1
            and re.fullmatch(r"[-+−]?[\d_]+", left.value)
            and re.match(r"\d+(?![\d.])", right.value)
        )
