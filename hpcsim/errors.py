"""Failures that are reported as one message, without a traceback."""


class HpcsimError(Exception):
    """A failure whose message names the cause and, where there is one, the remedy."""

    exit_status = 1


class InputError(HpcsimError, ValueError):
    """A mistake in a card, an argument or the choice of a file."""

    exit_status = 2


# Set by the command line, so that a remedy is worded for the way that the user came in.
on_command_line = False


def option(name: str) -> str:
    """Spell an option such as `fresh` as the user gives it: as a flag, or as an argument."""
    if on_command_line:
        return f"--{name}"
    return "fresh=True" if name == "fresh" else f"{name}="


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, as in "1 case" and "2,000 cases"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"
