"""Checks on what callers pass in."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from mljax import limits
from mljax.choices import known_name
from mljax.errors import InputError, OptionError
from mljax.model.names import AUXILIARY_UNITS, HEAVIEST_TAIL, LIGHTEST_TAIL, PARAMETERS, SCALES
from mljax.model.parameters import PAPER, Cell, Parameters
from mljax.recordings import units
from mljax.recordings.trace import Trace, require_usable

Values = Parameters | Mapping[str, float] | None


def choice(value: str, literal: Any, what: str) -> str:
    return known_name(value, get_args(literal), what)


def whole_number(value: Any, what: str, least: int, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise OptionError(f"{what} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def seed(value: Any) -> int:
    return whole_number(value, "The seed", 0, 2**32 - 1)


def finite(value: Any, what: str) -> float:
    if not isinstance(value, str | bool) and np.ndim(value) == 0:
        try:
            if math.isfinite(value):
                return float(value)
        except (TypeError, OverflowError):
            pass
    raise OptionError(f"{what} must be a finite number, not {value!r}.")


def positive(value: Any, what: str) -> float:
    if finite(value, what) <= 0:
        raise OptionError(f"{what} must be positive, not {value:g}.")
    return float(value)


def memory_budget(mib: float | None) -> None:
    if mib is not None and not 0 <= finite(mib, "The memory budget") <= limits.MEMORY_MIB:
        raise OptionError(f"The memory budget must lie from 0 to {limits.MEMORY_MIB:,} MiB, not {mib:g}.")


def gate_value(u0: float | None) -> float | None:
    if u0 is not None and not 0 < finite(u0, "u0") < 1:
        raise OptionError(f"u0 is the share of open potassium channels, between 0 and 1, not {u0:g}.")
    return u0


def given_values(params: Values, *, noiseless: bool = False) -> dict[str, float]:
    """The values that `params` names, checked. Only a simulation can do without voltage noise."""
    if params is not None and not isinstance(params, Parameters | Mapping):
        raise OptionError("Parameters are given as mljax.Parameters, or as a mapping from names to numbers.")
    values = params.to_dict() if isinstance(params, Parameters) else dict(params or {})
    for name, value in values.items():
        values[name] = finite(value, known_name(name, (*PARAMETERS, *AUXILIARY_UNITS), "parameter"))
        if name == "sigma":
            if not 0 <= value <= 1:
                raise OptionError(
                    f"sigma must lie from 0 to 1, or the gate would leave (0, 1); it is {value:g}."
                )
        elif name == "tail":
            # The slack lets in a bound as float32 reports it.
            if not 0.999 * LIGHTEST_TAIL <= value <= 1.001 * HEAVIEST_TAIL:
                raise OptionError(
                    f"tail is 1 / degrees of freedom, from {LIGHTEST_TAIL} to {HEAVIEST_TAIL}, "
                    f"not {value:g}. Leave it out for normal noise."
                )
        elif name in (*SCALES, "C") and not (noiseless and name == "gamma" and value == 0):
            positive(value, name)
    return values


def cell_of(params: Values, *, noiseless: bool = False) -> Cell:
    """Parameters that are not named keep the paper's simulation values."""
    return Cell(PAPER).replace(**given_values(params, noiseless=noiseless))


def _from_neo(signal: Any) -> Trace:
    factor = units.to_millivolts(signal.dimensionality.string)
    if factor is None or signal.shape[1] != 1:
        raise InputError(
            f"The signal has {signal.shape[1]} channel(s) in {signal.dimensionality.string}. "
            "Pass the one that holds the membrane potential, as signal[:, k]."
        )
    dt = float(signal.sampling_period.rescale("ms"))
    return Trace(np.asarray(signal.magnitude[:, 0], float) * factor, dt, source=str(signal.name or "signal"))


def as_trace(data: Any, dt: Any, current: Any) -> Trace:
    """From a `Trace`, a neo `AnalogSignal`, or an array of mV with its step."""
    if isinstance(data, Trace) or hasattr(data, "sampling_period"):
        if dt is not None:
            raise OptionError("This trace carries its own time step. Leave out dt.")
        trace = data if isinstance(data, Trace) else _from_neo(data)
        if current is not None:
            trace = Trace(**{**vars(trace), "current": current})
    elif isinstance(data, str) or hasattr(data, "__fspath__"):
        raise OptionError(f"Read the file first: mljax.read({str(data)!r}).")
    elif dt is None:
        raise OptionError("An array of voltages needs its time step in ms, as in dt=0.1.")
    else:
        trace = Trace(data, dt, current)
    require_usable(trace)
    return trace
