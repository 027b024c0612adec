"""The two ways in which a call can be refused. Messages name the cause and the remedy."""

from collections.abc import Sequence


class InputError(ValueError):
    """A file or a trace cannot be used."""


class OptionError(ValueError):
    """An option, or a combination of options, makes no sense."""


def listed(names: Sequence[str], most: int = 12) -> str:
    """For a message."""
    return ", ".join(map(repr, names[:most])) + ", ..." * (len(names) > most)
