"""Checks on what callers pass in."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from mljax import limits
from mljax.batch.padding import FirstGates
from mljax.choices import known_name
from mljax.errors import InputError, OptionError
from mljax.model.cell import Cell
from mljax.model.library.morris_lecar import Parameters
from mljax.model.names import AUXILIARY, HEAVIEST_TAIL, LIGHTEST_TAIL, ROLES, TRACKING
from mljax.model.neuron import Neuron
from mljax.model.series import UNKNOWN_GATE
from mljax.model.values import Values
from mljax.recordings import units
from mljax.recordings.trace import Trace, require_usable

Params = Parameters | Values | Mapping[str, float] | None
Gates = float | Mapping[str, float] | None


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


def first_gates(u0: Gates, neuron: Neuron) -> FirstGates:
    """One value for all dynamic gates, or some of them by name."""
    named = u0 if isinstance(u0, Mapping) else {} if u0 is None else dict.fromkeys(neuron.dynamic_gates, u0)
    for name, value in named.items():
        known_name(name, neuron.dynamic_gates, "dynamic gate")
        if not 0 < finite(value, "u0") < 1:
            raise OptionError(f"u0 is the share of a gate that is open, between 0 and 1, not {value:g}.")
    if isinstance(u0, Mapping):
        return tuple(float(named.get(name, UNKNOWN_GATE)) for name in neuron.dynamic_gates)
    return u0


def noise_level(value: Any) -> float:
    if not 0 <= finite(value, "The measurement noise") <= limits.MEASUREMENT_NOISE_MV:
        raise OptionError(
            f"The measurement noise is a standard deviation from 0 to {limits.MEASUREMENT_NOISE_MV} mV, "
            f"not {value:g}."
        )
    return float(value)


def named_values(params: Params, neuron: Neuron, *, electrode: bool = False) -> dict[str, Any]:
    """Only the names are checked, so the values may be traced."""
    if params is not None and not isinstance(params, Parameters | Values | Mapping):
        raise OptionError("Parameters are given as mljax.Parameters, or as a mapping from names to numbers.")
    others = [name for name in AUXILIARY if name not in TRACKING] + ["electrode"] * electrode
    names, values = (*neuron.parameters, *others), {} if params is None else dict(params)
    return {known_name(name, names, "parameter"): value for name, value in values.items()}


def given_values(
    params: Params, neuron: Neuron, *, noiseless: bool = False, electrode: bool = False
) -> dict[str, float]:
    """The values that `params` names, checked. Only a simulation can do without voltage noise."""
    values = {
        name: finite(value, name) for name, value in named_values(params, neuron, electrode=electrode).items()
    }
    for name, value in values.items():
        if name == "sigma":
            if not 0 <= value <= 1:
                raise OptionError(
                    f"sigma must lie from 0 to 1, or a gate would leave (0, 1); it is {value:g}."
                )
        elif name == "tail":
            # The slack lets in a bound as float32 reports it.
            if not 0.999 * LIGHTEST_TAIL <= value <= 1.001 * HEAVIEST_TAIL:
                raise OptionError(
                    f"tail is 1 / degrees of freedom, from {LIGHTEST_TAIL} to {HEAVIEST_TAIL}, "
                    f"not {value:g}. Leave it out for normal noise."
                )
        elif name == "measurement_noise":
            noise_level(value)
        elif ROLES[neuron.role(name)].logged and not (noiseless and name == "gamma" and value == 0):
            positive(value, name)
    return values


def with_known_noise(values: dict[str, Any], measurement_noise: Any) -> dict[str, Any]:
    """The option goes before a value among the parameters. Noise of 0 is none."""
    if isinstance(measurement_noise, str):
        raise OptionError("Only a fit or a study can estimate the measurement noise. Give its sd in mV.")
    level = values.get("measurement_noise") if measurement_noise is None else noise_level(measurement_noise)
    return values | {"measurement_noise": level or None}


def rho(value: float, scalar: bool) -> float:
    if finite(value, "rho") and not scalar:
        raise OptionError("Correlated noise (rho) needs one gate and no measurement noise. Leave it out.")
    return float(value)


def _from_neo(signal: Any) -> Trace:
    factor = units.to_millivolts(signal.dimensionality.string)
    if factor is None or signal.shape[1] != 1:
        raise InputError(
            f"The signal has {signal.shape[1]} channel(s) in {signal.dimensionality.string}. "
            "Pass the one that holds the membrane potential, as signal[:, k]."
        )
    dt = float(signal.sampling_period.rescale("ms"))
    return Trace(np.asarray(signal.magnitude[:, 0], float) * factor, dt, source=str(signal.name or "signal"))


def to_trace(data: Any, dt: Any, current: Any) -> Trace:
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
    return trace


def as_trace(data: Any, dt: Any, current: Any) -> Trace:
    """As `to_trace`, and fit for use."""
    require_usable(trace := to_trace(data, dt, current))
    return trace


def require_noise(cell: Cell) -> None:
    """Traced values cannot be checked."""
    if isinstance(cell["gamma"], numbers.Real) and cell["gamma"] == 0:
        raise OptionError(
            "With gamma = 0 the voltage has no noise, and so no likelihood. Such a model can be simulated "
            "and exported. For anything else, give gamma a positive value, or in a fit leave it free."
        )
