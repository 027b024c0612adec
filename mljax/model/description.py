"""A neuron to and from plain data, as a model file or a saved result holds it. No code is ever run.

Each reader takes a value and the place where it stands, such as "gates.m.opening", for its error.
"""

import dataclasses
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NoReturn

from mljax import limits
from mljax.choices import known_name
from mljax.errors import OptionError
from mljax.model.kinetics import RATE_SHAPES, MorrisLecarGate, Rate, RateGate, SigmoidGate
from mljax.model.parts import Channel, Load, Parameter, Prior, Protocol

Reader = Callable[[Any, str], Any]

_GATE_FORMS: dict[str, Any] = {kind.form: kind for kind in (RateGate, SigmoidGate, MorrisLecarGate)}
_NAME = r"[A-Za-z][A-Za-z0-9_]{0,31}"


def refuse(place: str, cause: str) -> NoReturn:
    raise OptionError(f"{place}: {cause}" if place else cause)


def known(name: Any, place: str, names: Collection[str], what: str) -> str:
    try:
        return known_name(name if isinstance(name, str) else repr(name), names, what)
    except OptionError as error:
        refuse(place, str(error))


def as_data(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        entries = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        value = ({"form": value.form} if hasattr(value, "form") else {}) | entries
        value = {key: inner for key, inner in value.items() if inner is not None}
    if isinstance(value, Mapping):
        return {key: as_data(inner) for key, inner in value.items()}
    return [as_data(inner) for inner in value] if isinstance(value, list | tuple) else value


def _number(value: Any, place: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(str(value))) < 1e30:
        refuse(place, f"Give a finite number, not {value!r}.")
    return float(value)


def _positive(value: Any, place: str) -> float:
    if _number(value, place) <= 0:
        refuse(place, f"Give a positive number, not {value!r}.")
    return float(value)


def _quantity(value: Any, place: str) -> float | str:
    return value if isinstance(value, str) else _number(value, place)


def _flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool):
        refuse(place, f"Give true or false, not {value!r}.")
    return value


def _power(value: Any, place: str) -> int:
    if isinstance(value, bool) or value not in range(1, limits.GATE_POWER + 1):
        refuse(place, f"A gate's power is a whole number from 1 to {limits.GATE_POWER}, not {value!r}.")
    return int(value)


def _title(value: Any, place: str) -> str:
    if not (isinstance(value, str) and 0 < len(value) <= 80 and value.isprintable()):
        refuse(place, "Give one line of text, of up to 80 characters.")
    return value


def _names(value: Any, place: str) -> tuple[str, ...]:
    if not (isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)):
        refuse(place, f'Give a list of names, such as ["g_K", "I"], not {value!r}.')
    return tuple(dict.fromkeys(value))


def _bounds(value: Any, place: str) -> tuple[float, float]:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        refuse(place, f"Give a pair, [low, high], not {value!r}.")
    low, high = (_number(end, place) for end in value)
    if not low < high:
        refuse(place, f"The low end, {low:g}, must lie below the high one, {high:g}.")
    return low, high


def _table(value: Any, place: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        refuse(place, f"Give a table of keys and values, not {value!r}.")
    return value


def _named(read: Reader, value: Any, place: str) -> dict[str, Any]:
    """A table whose keys are the user's own names."""
    if len(_table(value, place)) > limits.MODEL_PARTS:
        refuse(place, f"There are {len(value)} entries, and the limit is {limits.MODEL_PARTS}.")
    for name in value:
        if not (isinstance(name, str) and re.fullmatch(_NAME, name)):
            refuse(place, f"{name!r} cannot be a name. Use a letter, then up to 31 letters, digits or _.")
    return {name: read(inner, f"{place}.{name}") for name, inner in value.items()}


def _fields(value: Any, place: str, readers: Mapping[str, Reader], required: list[str]) -> dict[str, Any]:
    for key in _table(value, place):
        known(key, place, readers, "key")
    if missing := [key for key in required if key not in value]:
        refuse(place, f"Missing: {', '.join(missing)}. Add {'it' if len(missing) == 1 else 'them'}.")
    return {key: readers[key](inner, f"{place}.{key}".lstrip(".")) for key, inner in value.items()}


def _record(kind: Any, value: Any, place: str) -> Any:
    """One of the dataclasses. A field means the same in each of them."""
    fields = dataclasses.fields(kind)
    required = [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]
    return kind(**_fields(value, place, {f.name: _READERS.get(f.name, _quantity) for f in fields}, required))


def read_prior(value: Any, place: str) -> Prior:
    prior = _record(Prior, value, place)
    if prior.log and prior.mean <= 0:
        refuse(f"{place}.mean", "With log, the mean is the parameter's median, and must be positive.")
    if prior.sd < 1e-12:
        refuse(f"{place}.sd", "This is too narrow for a prior. Hold the parameter instead.")
    return prior


def _parameter(value: Any, place: str) -> Parameter:
    return (
        _record(Parameter, value, place) if isinstance(value, Mapping) else Parameter(_number(value, place))
    )


def _gate(value: Any, place: str) -> Any:
    if "form" not in _table(value, place):
        refuse(place, f"Missing: form. Choose from: {', '.join(_GATE_FORMS)}.")
    kind = _GATE_FORMS[known(value["form"], f"{place}.form", _GATE_FORMS, "form")]
    return _record(kind, {key: inner for key, inner in value.items() if key != "form"}, place)


_READERS: dict[str, Reader] = {
    "form": partial(known, names=RATE_SHAPES, what="form"),
    "opening": partial(_record, Rate),
    "closing": partial(_record, Rate),
    "gates": partial(_named, _power),
    "bounds": _bounds,
    "prior": read_prior,
    **dict.fromkeys(("instant", "log"), _flag),
    **dict.fromkeys(("value", "mean", "first_voltage", "first_gate"), _number),
    **dict.fromkeys(("sd", "duration", "dt"), _positive),
}
_PARTS: dict[str, Reader] = {
    "name": _title,
    "parameters": partial(_named, _parameter),
    "leak": partial(_record, Channel),
    "gates": partial(_named, _gate),
    "channels": partial(_named, partial(_record, Channel)),
    "loads": partial(_named, partial(_record, Load)),
    "free": _names,
    "protocol": partial(_record, Protocol),
}


def read_parts(data: Any) -> dict[str, Any]:
    """The arguments of `Neuron`, each of the right type."""
    return _fields(data, "", _PARTS, ["leak", "gates", "channels"])
