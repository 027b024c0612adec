"""From what a caller names as a model to a `Neuron`."""

import os
import re
import tomllib
import warnings
from dataclasses import replace
from pathlib import Path

from mljax.errors import InputError, OptionError
from mljax.model import library
from mljax.model.formats.plain_data import Data, celsius, known
from mljax.model.formula_checks import stray_gates
from mljax.model.neuron import Neuron
from mljax.model.validation import check_fit_names, check_prior

Model = Neuron | str | os.PathLike[str] | None


# What NEURON assumes, in degrees Celsius.
_USUAL_TEMPERATURE = 6.3


def _as_neuroml(path: Path) -> tuple[Path, str | None] | None:
    """The file, and the cell that a name such as cells.nml#fast chooses."""
    found = re.fullmatch(r"(?is)(.*\.(?:nml|xml))(?:#(\w+))?", path.name)
    return found and (path.with_name(found[1]), found[2])


def is_model_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml" or _as_neuroml(path) is not None


def _from_toml(path: Path, temperature: Data) -> Neuron:
    # The readers load late, so that a built-in starts sooner.
    from mljax.model.formats.borrowing import neuron_with_borrowed
    from mljax.recordings.formats.decoding import read_settings

    try:
        data = {"name": path.stem[:80]} | tomllib.loads(read_settings(path)) | temperature
        found = neuron_with_borrowed(data, path.parent)
        for name in found.parameters:
            if prior := found.parameter(name).prior:
                check_prior(name, prior, found.role(name), found.parameter(name).bounds)
        check_fit_names(found)
        return found
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. Mend that place.") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _from_neuroml(path: Path, cell: str | None, temperature: Data) -> Neuron:
    from mljax.model.formats.nml.cell_reader import read_cell

    try:
        data = read_cell(path, cell) | temperature
        found = Neuron.from_dict({"temperature": _USUAL_TEMPERATURE} | data)
    except OptionError as error:
        raise InputError(f"{path}: {error}") from None
    if "temperature" not in data and found.depends_on_temperature:
        warnings.warn(
            f"{path}: this cell depends on the temperature, but its file gives none. It runs at "
            f"{_USUAL_TEMPERATURE} degrees, as NEURON would run it. Give the paper's with --temperature.",
            stacklevel=4,
        )
    return found


def _load(model: Model, temperature: Data) -> Neuron:
    if model is None or isinstance(model, Neuron):
        return model or library.DEFAULT
    if not isinstance(model, str | os.PathLike):
        raise OptionError(f"A model is a built-in's name, a file or a Neuron, not {type(model).__name__}.")
    if model in library.BUILT_IN:
        return library.BUILT_IN[str(model)]
    if not ((path := Path(model)).suffix or path.is_file()):
        known(str(model), "A model is a .toml file, a .nml file or a built-in", library.BUILT_IN, "model")
    neuroml = _as_neuroml(path)
    found = _from_neuroml(*neuroml, temperature) if neuroml else _from_toml(path, temperature)
    if absurd := [one.words for one in stray_gates(found) if one.is_absurd]:
        raise InputError(f"{path}: {absurd[0]}")
    return found


def neuron(model: Model = None, *, temperature: float | None = None) -> Neuron:
    """Load a neuron. No code in its file is run.

    Args:
        model: "morris-lecar" (the default), "hodgkin-huxley", "adaptive", "passive", a `Neuron`, or the
            path of a TOML file or of a NeuroML 2 cell or channel. "cells.nml#fast" chooses one by its id.
        temperature: In degrees Celsius, in place of the model's own.
    """
    given = {} if temperature is None else {"temperature": celsius(temperature, "temperature")}
    found = _load(model, given)
    for stray in stray_gates(found):
        warnings.warn(f"{found.name}: {stray.words}", stacklevel=2)
    if found.depends_on_temperature:
        return found if temperature in (None, found.temperature) else replace(found, temperature=temperature)
    if given:
        warnings.warn(f"Nothing in {found.name} depends on the temperature, which is unused.", stacklevel=2)
    return library.up_to_date(found if found.temperature is None else replace(found, temperature=None))
