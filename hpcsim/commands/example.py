"""`example`."""

import os
import re
from argparse import Namespace
from difflib import get_close_matches
from pathlib import Path

from hpcsim import whole_files
from hpcsim.errors import HpcsimError, InputError, option

_PACKAGE = Path(__file__).parents[1]
_DATA_FILE = re.compile(r"^[^#\n]*\b(?:table|file): *([\w.-]+)", re.MULTILINE)


def _cards() -> dict[str, Path]:
    # Installing copies inputs/ into the package.
    for folder in (_PACKAGE / "examples", _PACKAGE.parent / "inputs"):
        if cards := sorted(folder.glob("*.yaml")):
            return dict(sorted((card.stem, card) for card in cards))
    raise HpcsimError(
        "this installation has no examples. Install again from a whole copy of the source, with "
        "its folder inputs/."
    )


def _summary(card: Path) -> str:
    """The first sentence of its opening comment."""
    return card.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ").partition(". ")[0]


def main(arguments: Namespace) -> None:
    cards = _cards()
    if arguments.name is None:
        width = max(map(len, cards))
        for name, card in cards.items():
            print(f"{name:{width}}  {_summary(card).rstrip('.')}")
        return
    name = Path(arguments.name).name.lower().removesuffix(".yaml")
    if name not in cards:
        hint = "".join(f"Did you mean '{guess}'? " for guess in get_close_matches(name, cards, 1))
        raise InputError(f"there is no example {name!r}. {hint}Choose from {', '.join(cards)}.")
    card, output = cards[name], os.path.expanduser(arguments.output or ".")
    is_folder = os.path.isdir(output) or output.endswith(("/", os.sep))
    target = Path(output) / card.name if is_folder else Path(output)
    if whole_files.is_stream(target):
        whole_files.write({target: card.read_bytes()})
        return
    copies = {target: card}
    for data in _DATA_FILE.findall(card.read_text(encoding="utf-8")):
        if data == target.name:
            raise InputError(f"{target} is the name of the example's data. Give the card another.")
        copies[target.with_name(data)] = card.with_name(data)
    try:
        _write(copies)
    except OSError as error:
        raise InputError(f"cannot write {error.filename} ({error.strerror}).") from None
    print(f"Wrote {' and '.join(map(str, copies))}.")


def _write(copies: dict[Path, Path]) -> None:
    for target, source in copies.items():
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise InputError(
                f"{target} exists already. Move it, or choose another folder with "
                f"{option('output')}."
            )
    whole_files.write({new: old.read_bytes() for new, old in copies.items() if not new.exists()})
