"""From what a caller passes as a recording to `Trace`s."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from mljax.errors import InputError, OptionError
from mljax.recordings import units
from mljax.recordings.trace import Trace, require_current_clamp, require_usable

if TYPE_CHECKING:
    from neo import AnalogSignal

# One recording, or a list of them. An array of mV needs its time step too.
Data: TypeAlias = "Trace | AnalogSignal | ArrayLike | Sequence[Trace]"
Fault = Callable[[Trace], str | None]


def _from_neo(signal: "AnalogSignal") -> Trace:
    factor = units.to_millivolts(signal.dimensionality.string)
    if factor is None or signal.shape[1] != 1:
        raise InputError(
            f"The signal has {signal.shape[1]} channel(s) in {signal.dimensionality.string}. "
            "Pass the one that holds the membrane potential, as signal[:, k]."
        )
    dt = float(signal.sampling_period.rescale("ms"))
    return Trace(np.asarray(signal.magnitude[:, 0], float) * factor, dt, source=str(signal.name or "signal"))


def to_trace(data: Data, dt: ArrayLike | None, current: ArrayLike | None) -> Trace:
    """From a `Trace`, a neo `AnalogSignal`, or an array of mV with its step."""
    if isinstance(data, Trace) or hasattr(data, "sampling_period"):
        if dt is not None:
            raise OptionError("This trace carries its own time step. Leave out dt.")
        trace = data if isinstance(data, Trace) else _from_neo(data)
        if current is not None:
            trace = replace(trace, current=cast(np.ndarray, current))
    elif isinstance(data, str) or hasattr(data, "__fspath__"):
        raise OptionError(f"Read the file first: mljax.read({str(data)!r}).")
    elif dt is None:
        raise OptionError("An array of voltages needs its time step in ms, as in dt=0.1.")
    else:
        trace = Trace(*cast(tuple[np.ndarray, float, np.ndarray], (data, dt, current)))
    return trace


def as_trace(data: Data, dt: ArrayLike | None, current: ArrayLike | None) -> Trace:
    """As `to_trace`, in current clamp, and fit for use."""
    require_current_clamp(trace := to_trace(data, dt, current))
    require_usable(trace)
    return trace


def is_collection(data: object) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and (isinstance(data[0], Trace) or not np.isscalar(data[0]))
    return getattr(data, "ndim", 1) == 2 and not hasattr(data, "sampling_period")


def mode_of(data: object) -> str:
    """The clamp of the traces in any nested lists: "current", "voltage" or "both"."""
    if isinstance(data, list | tuple) and is_collection(data):
        modes = set(map(mode_of, data))
        return modes.pop() if len(modes) == 1 else "both"
    return data.clamp if isinstance(data, Trace) else "current"


def as_traces(
    data: Data, dt: ArrayLike | None, current: ArrayLike | None, leave_out: Fault = lambda _: None
) -> tuple[list[Trace], list[str]]:
    """The traces, and a warning for each sweep that has a fault of the kind to `leave_out`."""
    if isinstance(data, list | tuple) and not data:
        raise InputError("The list of traces is empty. Give at least one.")
    if not is_collection(data):
        require_usable(trace := to_trace(data, dt, current))
        return [trace], []
    data = cast(Sequence[Trace], data)
    currents = cast(Sequence[ArrayLike], current if is_collection(current) else [current] * len(data))
    if len(currents) != len(data):
        raise OptionError(
            f"There are {len(data)} traces but {len(currents)} currents. Give one each, or one for all."
        )
    traces, faults = [], []
    for k, (one, injected) in enumerate(zip(data, currents, strict=True)):
        try:
            trace = to_trace(one, dt, injected)
            if fault := leave_out(trace):
                faults.append(f"Left out trace {k} of {len(data)}. {fault}")
            else:
                require_usable(trace)
                traces.append(trace)
        except InputError as error:
            raise InputError(f"Trace {k} of {len(data)}: {error}") from None
    if not traces:
        raise InputError(f"No trace can be used. {faults[0]}")
    return traces, faults
