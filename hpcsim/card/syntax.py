"""YAML text to PyYAML's node tree, with syntax errors put in a user's terms."""

import re
from collections.abc import Callable
from typing import Any

import yaml

from hpcsim.card.encoding import UNREADABLE
from hpcsim.card.mistake import Mistake, printable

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
    """Stops at the first node that a card may not have, before the rest is parsed."""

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
    """Valid YAML that is no card. The arguments are a message and a mark."""


def plain_spaces(text: str) -> str:
    return _ODD_SPACE.sub(" ", text)


def compose(text: str, place: Callable[[int], str]) -> yaml.Node | None:
    """The node tree, or None if the text is empty. `place` names a line, counted from 0."""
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
    """A message, and the line to blame: YAML often notices a slip only on the next one."""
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
