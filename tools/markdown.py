"""Prints Markdown tables a row at a time, so that a long measurement shows its progress."""

from typing import Any


def row(*cells: Any) -> None:
    """Print one row of a table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    """Print a table's header and the rule under it."""
    row(*cells)
    print("|---" * len(cells) + "|")
