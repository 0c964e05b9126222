"""From the text of a card to a tree of dicts, lists and strings, with the line of each part.

Every value stays a string, because YAML's own guesses are wrong for physics: it takes `1e5` for
text, `no` for false and `1:30` for 90. The reader of each key decides what its string means.

Every complaint about a card is a `Mistake`, and reaches the user in one form:

    file:line: key: what is wrong. Remedy.
"""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from itertools import pairwise
from typing import Any

import yaml

from hpcsim.byte_order import marked_encoding
from hpcsim.errors import InputError

KeyPath = tuple[str | int, ...]


class Mistake(ValueError):
    """A fault in a card: a message, and the keys and list positions that lead to it."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path: KeyPath = path

    def under(self, *path: str | int) -> "Mistake":
        """Return the same mistake, as seen from the keys that enclose it."""
        return Mistake(str(self), *path, *self.path)

    def at(self, place: str) -> InputError:
        """Make the error that the user sees, given the file and line."""
        key = ".".join(printable(part) for part in self.path if isinstance(part, str))
        return InputError(": ".join(part for part in (place, key, str(self)) if part))


def printable(text: str, limit: int = 60) -> str:
    """Shorten a text to one line, and spell out its invisible characters."""
    text = text if len(text) <= limit else text[:limit] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shown(value: Any) -> str:
    """Quote a value of the tree for a message."""
    if isinstance(value, str):
        return f"'{printable(value)}'"
    return "a list" if isinstance(value, list) else "a set of keys"


def closest(word: str, candidates: Iterable[str], likeness: float = 0.6) -> str | None:
    """Find the candidate that a misspelt word was probably meant to be, if any."""
    return next(iter(get_close_matches(word[:60], list(candidates), 1, likeness)), None)


# From a file to its text

MAX_BYTES = 1_000_000
UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def read_text(path: str) -> str:
    """Read a card's file. Bytes of a legacy code page become `UNREADABLE`, never a guess."""

    def refuse(message: str) -> InputError:
        return InputError(f"{printable(path, 1000)}: {message}")

    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except IsADirectoryError:
        raise refuse("this is a directory. Give the path of a YAML card.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise refuse(f"cannot read the card ({reason}). Check the path.") from None
    if data.startswith(b"\x89HDF"):
        raise refuse("this is an HDF5 file, not a card. Give a YAML card, or use `show` on it.")
    if len(data) > MAX_BYTES:
        raise refuse("a card may be at most 1 MB. Check the path, or write long lists as ranges.")
    text = data.decode(marked_encoding(data) or "utf-8", errors="replace").lstrip("\ufeff")
    if "\0" in text or sum(c < "\t" for c in text[:1000]) > 5:
        raise refuse("this is a binary file, not a card. Save the card as plain text in UTF-8.")
    return text


# From the text to PyYAML's nodes

MAX_DEPTH = 10
MAX_VALUES = 30_000
TOO_DEEP = f"nested more than {MAX_DEPTH} deep, or contains itself. Write the values out plainly."
TOO_MANY = f"the card has more than {MAX_VALUES:,} values. Use ranges, or split it."

# Spaces that YAML does not take for spaces. Each becomes one, so that positions stay as typed.
_ODD_SPACE = re.compile("[\t\f\x1a\xa0\u2000-\u200b\u2028\u2029\u202f\u205f\u3000\ufeff]")
# What a wrong code page leaves behind. It does no harm in a comment.
_DEBRIS = re.compile("[\x7f-\x9f\ud800-\udfff\ufffe\uffff]")

# Patterns of a line that failed to parse, and what to say about it.
_DIAGNOSES = {
    r"\s*```": "this is a Markdown fence. Remove the lines with backticks.",
    r"\s*[\w.-]+\s*=": "'=' does not set a key. Write 'key: value'.",
    r"\s*[^\W\d][\w-]*:[^\s]": "the colon has no space after it. Write 'key: value'.",
    r"[^#]*(?:\] *|\[[^\]]*\d *\[)(?:1?/|[^\W\d])": (
        "a unit is out of place. Give each item of a list its own, as in [1 1/s, 10 1/s]."
    ),
    r'[^#]*"[^"]*\\': "a backslash in double quotes is an escape. Use single quotes, or '/'.",
}


class _Composer(yaml.BaseLoader):
    """A YAML parser that stops at the first node that a card may not have."""

    depth = 0
    count = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        self.count += 1
        if getattr(event, "tag", None):
            raise _Unfit("YAML tags are not allowed. Remove the word with '!'.", event.start_mark)
        if self.depth > MAX_DEPTH:
            raise _Unfit(TOO_DEEP, event.start_mark)
        if self.count > MAX_VALUES:
            raise _Unfit(TOO_MANY, event.start_mark)
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


class _Unfit(Exception):
    """The text is valid YAML, but no card. The arguments are a message and PyYAML's mark."""


def plain_spaces(text: str) -> str:
    """Replace tabs, no-break spaces and the like by ordinary spaces."""
    return _ODD_SPACE.sub(" ", text)


def compose(text: str, place: Callable[[int], str]) -> yaml.Node | None:
    """Parse the text into PyYAML's nodes, or return None if it is empty.

    Errors of syntax are put in a user's terms. `place` names a line, counted from 0.
    """
    lines = re.split(r"\r\n|\r|\n", text)

    def refuse(message: str, line: int) -> Exception:
        line = min(line, len(lines) - 1)
        key = re.match(r"\s*([^\W\d][\w-]*)\s*[:=]", lines[line])
        return Mistake(message, *(key.groups() if key else ())).at(place(line))

    for number, line in enumerate(lines):
        content = line.lstrip()
        if content and content[0] != "#" and "\t" in line[: -len(content)]:
            raise refuse("the line is indented with a tab. Indent with spaces.", number)
    try:
        loader = _Composer(_DEBRIS.sub(UNREADABLE, plain_spaces(text)))
        node = loader.get_node() if loader.check_node() else None
        while loader.check_node():
            start = loader.peek_event().start_mark
            if loader.get_node().value:  # type: ignore[union-attr]
                raise _Unfit("a second YAML document starts here. Keep one card a file.", start)
        return node
    except _Unfit as unfit:
        raise refuse(unfit.args[0], unfit.args[1].line) from None
    except yaml.reader.ReaderError as error:
        number = len(re.findall(r"\r\n|\r|\n", text[: error.position]))
        raise refuse("the line has a control character. Type it again.", number) from None
    except yaml.MarkedYAMLError as error:
        raise refuse(*_diagnose(error, lines)) from None
    except (ValueError, OverflowError):  # PyYAML lets these out, for "\UFFFFFFFF" and the like
        message = "a backslash escape or '%' directive is not valid. Remove it."
        raise refuse(message, loader.line) from None


def _diagnose(error: yaml.MarkedYAMLError, lines: list[str]) -> tuple[str, int]:
    """Explain an error of syntax, and find the line to blame.

    YAML often notices a slip only on the line after it.
    """
    assert error.problem_mark is not None
    noticed = error.problem_mark.line
    in_block = error.context_mark is None or "block" in (error.context or "")
    line = noticed if in_block or error.context_mark is None else error.context_mark.line
    before = next((n for n in reversed(range(line)) if lines[n].split("#")[0].strip()), line)
    for suspect in (line, before) if in_block else (line,):
        for pattern, message in _DIAGNOSES.items():
            if suspect < len(lines) and re.match(pattern, lines[suspect][:200]):
                return message, suspect
    problem = printable(error.problem or "", 100)
    remedy = "Check the indentation, colons, brackets and quotes here and on the line before."
    return f"not valid YAML ({problem}). {remedy}", line


# From the nodes to the tree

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
    """Return the usual spelling of a key, so that `Burn-in` is `burn_in` and `λ` is `lambda`."""
    key = re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", key).strip().casefold())
    return _SYNONYMS.get(key, key)


class Tree:
    """A parsed card. `root` has its keys, and `place` says where each was typed."""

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
        """Name the line on which a key was typed or, if it is missing, that of its section."""
        return self._places[path] if path in self._places else self.place(path[:-1])

    def override(self, argument: str) -> None:
        """Apply one `key.path=value`, as given to --set."""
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
    """Turns PyYAML's nodes into dicts, lists and strings, and notes their lines in `places`."""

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
        """Whether two neighbouring values could be one number with a decimal comma, as in `1,5`."""
        return bool(
            all(isinstance(node, yaml.ScalarNode) and not node.style for node in (left, right))
            and right.start_mark.index - left.end_mark.index == 1
            and re.fullmatch(r"[-+−]?[\d_]+", left.value)
            and re.match(r"\d+(?![\d.])", right.value)
        )
