"""The two ways in which a call can be refused. Messages name the cause and the remedy."""


class InputError(ValueError):
    """A file or a trace cannot be used."""


class OptionError(ValueError):
    """An option, or a combination of options, makes no sense."""
