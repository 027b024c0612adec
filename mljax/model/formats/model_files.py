"""From what a caller names as a model to a `Neuron`."""

import os
import tomllib
from pathlib import Path

from mljax.errors import InputError, OptionError
from mljax.model import library
from mljax.model.formats.plain_data import known
from mljax.model.neuron import Neuron
from mljax.model.validation import check_fit_names, check_prior
from mljax.recordings.formats.decoding import read_settings

Model = Neuron | str | os.PathLike[str] | None


def _read(path: Path) -> Neuron:
    try:
        found = Neuron.from_dict({"name": path.stem[:80]} | tomllib.loads(read_settings(path)))
        for name in found.parameters:
            if prior := found.parameter(name).prior:
                check_prior(name, prior, found.role(name), found.parameter(name).bounds)
        check_fit_names(found)
        return found
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. Mend that place.") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def neuron(model: Model = None) -> Neuron:
    """Load a neuron. No code in its file is run.

    Args:
        model: "morris-lecar" (the default), "hodgkin-huxley", "adaptive", the path of a TOML file, or a
            `Neuron`.
    """
    if model is None or isinstance(model, Neuron):
        return library.up_to_date(model or library.DEFAULT)
    if not isinstance(model, str | os.PathLike):
        raise OptionError(
            f"A model is a built-in's name, a TOML file or a Neuron, not {type(model).__name__}."
        )
    if model in library.BUILT_IN:
        return library.BUILT_IN[str(model)]
    if not (Path(model).suffix or Path(model).is_file()):
        known(str(model), "A model is a .toml file or a built-in", library.BUILT_IN, "model")
    return library.up_to_date(_read(Path(model)))
