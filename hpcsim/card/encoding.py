"""The text of a card file, however it was saved."""

import os

from hpcsim.byte_order import marked_encoding
from hpcsim.card.mistake import printable
from hpcsim.errors import InputError

MAX_BYTES = 1_000_000
UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def read_text(path: str) -> str:
    """The decoded file. Bytes of a legacy code page become `UNREADABLE`, never a guess."""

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
