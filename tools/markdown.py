"""Prints Markdown tables a row at a time, so that a long measurement shows its progress."""

from typing import Any


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")
