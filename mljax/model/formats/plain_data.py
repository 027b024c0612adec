"""A neuron to and from plain data, as a model file or a saved result holds it. No code is ever run.

Each reader takes a value and the place where it stands, such as "gates.m.opening", for its error.
"""

import dataclasses
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NoReturn, TypeVar, cast, get_args

from mljax import choices, limits
from mljax.checks import known_name
from mljax.errors import OptionError
from mljax.model.formulas.parsing import require_names
from mljax.model.formulas.singularities import ready
from mljax.model.kinetics import (
    RATE_SHAPES,
    FormulaGate,
    Gate,
    Rate,
    number_of,
)
from mljax.model.parts import Channel, FitDefaults, Guess, Load, Parameter, Pool, Prior, Protocol, Synapse
from mljax.recordings import landmarks

Reader = Callable[[object, str], object]
Part = TypeVar("Part")

# What JSON or TOML holds. Its readers check each value's type for themselves.
Data = dict[str, Any]

_GATE_FORMS: dict[str, type[Gate]] = {kind.form: kind for kind in get_args(Gate)}
_NAME = r"[A-Za-z][A-Za-z0-9_]{0,31}"


def refuse(place: str, cause: str) -> NoReturn:
    raise OptionError(f"{place}: {cause}" if place else cause)


def refuse_missing(place: str, keys: list[str]) -> None:
    if keys:
        refuse(place, f"Missing: {', '.join(keys)}. Add {'it' if len(keys) == 1 else 'them'}.")


def known(name: object, place: str, names: Collection[str], what: str) -> str:
    try:
        return known_name(name if isinstance(name, str) else repr(name), names, what)
    except OptionError as error:
        refuse(place, str(error))


def as_data(value: object) -> Data:
    """Of a part, or of a table of parts."""
    return cast(Data, _plain(value))


def _plain(value: object) -> object:
    if dataclasses.is_dataclass(value):
        entries = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        value = ({"form": value.form} if hasattr(value, "form") else {}) | entries
        value = {key: inner for key, inner in value.items() if inner is not None}
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    return [_plain(inner) for inner in value] if isinstance(value, list | tuple) else value


def _number(value: object, place: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(str(value))) < 1e30:
        refuse(place, f"Give a finite number, not {value!r}.")
    return float(value)


def _positive(value: object, place: str) -> float:
    if (number := _number(value, place)) <= 0:
        refuse(place, f"Give a positive number, not {value!r}.")
    return number


def _quantity(value: object, place: str) -> float | str:
    return value if isinstance(value, str) else _number(value, place)


def _flag(value: object, place: str) -> bool:
    if not isinstance(value, bool):
        refuse(place, f"Give true or false, not {value!r}.")
    return value


def _power(value: object, place: str) -> int:
    if isinstance(value, bool) or value not in range(1, limits.GATE_POWER + 1):
        refuse(place, f"A gate's power is a whole number from 1 to {limits.GATE_POWER}, not {value!r}.")
    return int(_number(value, place))


def _title(value: object, place: str) -> str:
    if not (isinstance(value, str) and 0 < len(value) <= 80 and value.isprintable()):
        refuse(place, "Give one line of text, of up to 80 characters.")
    return value


def _kind(value: object, place: str) -> str:
    if (kind := _title(value, place)) in choices.NO_KINDS:
        refuse(place, f"{kind!r} is what a comparison says when no one kind has changed. Choose another.")
    return kind


def _names(value: object, place: str) -> tuple[str, ...]:
    if not (isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)):
        refuse(place, f'Give a list of names, such as ["g_K", "I"], not {value!r}.')
    return tuple(dict.fromkeys(value))


def _bounds(value: object, place: str) -> tuple[float, float]:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        refuse(place, f"Give a pair, [low, high], not {value!r}.")
    low, high = (_number(end, place) for end in value)
    if not low < high:
        refuse(place, f"The low end, {low:g}, must lie below the high one, {high:g}.")
    return low, high


def table(value: object, place: str) -> Mapping[str, object]:
    if not isinstance(value, Mapping):
        refuse(place, f"Give a table of keys and values, not {value!r}.")
    return value


def _named(read: Callable[[object, str], Part], entries: object, place: str) -> dict[str, Part]:
    """A table whose keys are the user's own names."""
    if len(value := table(entries, place)) > limits.MODEL_PARTS:
        refuse(place, f"There are {len(value)} entries, and the limit is {limits.MODEL_PARTS}.")
    for name in value:
        if not (isinstance(name, str) and re.fullmatch(_NAME, name)):
            refuse(place, f"{name!r} cannot be a name. Use a letter, then up to 31 letters, digits or _.")
    return {name: read(inner, f"{place}.{name}") for name, inner in value.items()}


def _fields(entries: object, place: str, readers: Mapping[str, Reader], required: list[str]) -> Data:
    for key in (value := table(entries, place)):
        known(key, place, readers, "key")
    refuse_missing(place, [key for key in required if key not in value])
    return {key: readers[key](inner, f"{place}.{key}".lstrip(".")) for key, inner in value.items()}


def _record(kind: type[Part], value: object, place: str) -> Part:
    """One of the dataclasses. A field means the same in each of them, but for `_OWN_READERS`."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    required = [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]
    readers = _READERS | _OWN_READERS.get(kind, {})
    return kind(**_fields(value, place, {f.name: readers.get(f.name, _quantity) for f in fields}, required))


def read_prior(value: object, place: str) -> Prior:
    prior = _record(Prior, value, place)
    if prior.log and prior.mean <= 0:
        refuse(f"{place}.mean", "With log, the mean is the parameter's median, and must be positive.")
    if prior.sd < 1e-12:
        refuse(f"{place}.sd", "This is too narrow for a prior. Hold the parameter instead.")
    return prior


def _parameter(value: object, place: str) -> Parameter:
    return (
        _record(Parameter, value, place) if isinstance(value, Mapping) else Parameter(_number(value, place))
    )


def _formula(value: object, place: str) -> float | str:
    formula = _quantity(value, place)
    try:
        ready(formula)
    except OptionError as error:
        refuse(place, str(error))
    return formula


def _start(value: object, place: str) -> float | str:
    formula, usual = _formula(value, place), landmarks.USUAL._asdict()
    usual |= {f"model_{name}": usual[name] for name in landmarks.OF_SPIKES}
    try:
        require_names(formula, usual, "landmark")
    except OptionError as error:
        refuse(place, str(error))
    if not math.isfinite(number_of(formula, usual)):
        refuse(place, f"Cannot work out {formula!r} for a usual cell. Check it for a division by 0.")
    return formula


def celsius(value: object, place: str) -> float:
    if not -20 <= (degrees := _number(value, place)) <= 60:
        refuse(place, f"Give a temperature in degrees Celsius, from -20 to 60, not {degrees:g}.")
    return degrees


def _rate(value: object, place: str) -> Rate:
    if isinstance(value, str):
        refuse(place, 'To give a rate as a formula, set the form of its gate to "formulas".')
    return _record(Rate, value, place)


def _gate(entries: object, place: str) -> Gate:
    if "form" not in (value := table(entries, place)):
        refuse(place, f"Missing: form. Choose from: {', '.join(_GATE_FORMS)}.")
    kind = _GATE_FORMS[known(value["form"], f"{place}.form", _GATE_FORMS, "form")]
    return _record(kind, {key: inner for key, inner in value.items() if key != "form"}, place)


def _first_gate(value: object, place: str) -> float | dict[str, float]:
    return _named(_number, value, place) if isinstance(value, Mapping) else _number(value, place)


_READERS: dict[str, Reader] = {
    "form": partial(known, names=RATE_SHAPES, what="form"),
    "opening": _rate,
    "closing": _rate,
    "factor": _formula,
    "change": _formula,
    "ion": _title,
    "kind": _kind,
    "measured_at": celsius,
    "gates": partial(_named, _power),
    "bounds": _bounds,
    "prior": read_prior,
    "method": partial(known, names=get_args(choices.Method), what="method"),
    "hold": _names,
    "optional": _names,
    "start": _start,
    **dict.fromkeys(("parameters", "fluctuating"), partial(_named, partial(_record, Guess))),
    **dict.fromkeys(("instant", "log", "move_held", "forbid_block"), _flag),
    **dict.fromkeys(("value", "mean", "first_voltage"), _number),
    "first_gate": _first_gate,
    **dict.fromkeys(("sd", "duration", "dt"), _positive),
}
_OWN_READERS: dict[type, dict[str, Reader]] = {
    FormulaGate: dict.fromkeys(("opening", "closing", "steady_state", "tau"), _formula),
    Synapse: dict.fromkeys(("mean", "sd"), _quantity),
}
_PARTS: dict[str, Reader] = {
    "name": _title,
    "parameters": partial(_named, _parameter),
    "leak": partial(_record, Channel),
    "gates": partial(_named, _gate),
    "channels": partial(_named, partial(_record, Channel)),
    "loads": partial(_named, partial(_record, Load)),
    "synapses": partial(_named, partial(_record, Synapse)),
    "pools": partial(_named, partial(_record, Pool)),
    "shift": _quantity,
    "temperature": celsius,
    "gain": _positive,
    "free": _names,
    "protocol": partial(_record, Protocol),
    "fit": partial(_record, FitDefaults),
}


def read_parts(data: object) -> Data:
    """The arguments of `Neuron`, each of the right type."""
    return _fields(data, "", _PARTS, ["leak"])
