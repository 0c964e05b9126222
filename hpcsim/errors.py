"""Failures that are reported as one message, without a traceback."""


class HpcsimError(Exception):
    """A failure whose message names the cause and, where there is one, the remedy."""

    exit_status = 1


class InputError(HpcsimError, ValueError):
    """A mistake in a card, an argument or the choice of a file."""

    exit_status = 2
