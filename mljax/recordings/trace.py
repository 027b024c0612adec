"""One stretch of membrane potential."""

import dataclasses
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mljax.errors import InputError
from mljax.limits import STEP_MS

MIN_SAMPLES = 50
RANGE_MV = (-250.0, 200.0)

_STUCK_MS = 20.0
_RAIL_MV = 95.0


def _numbers(values: object, what: str) -> np.ndarray:
    try:
        if np.iscomplexobj(np.asarray(values)):
            raise TypeError
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The {what} must be real numbers, not {type(values).__name__}.") from None


@dataclass(frozen=True, eq=False)
class Trace:
    """One stretch of membrane potential, or one sweep in voltage clamp.

    Attributes:
        voltage: In mV, with shape (samples,). In voltage clamp it is the command.
        dt: The time step in ms. Unequal steps have the shape (samples - 1,).
        current: The injected current, with shape (samples,). Each value flows until the next sample.
            In voltage clamp it is the recorded current, and positive outwards.
        start: The time of the first sample, in ms into the sweep.
        source: The file that it came from.
        sweep: Its number in that file.
        channel: Its channel in that file.
        checksum: The file's SHA-256.
        notes: What was chosen or inferred in reading it.
        current_unit: "pA" if the current is known to be in pA.
        spike_threshold: A level in mV above which every excursion is a spike, whatever its shape.
        junction_potential: What has been subtracted from the recorded voltage, in mV.
        clamp: "current" or "voltage": which of the two the rig imposed.
    """

    voltage: np.ndarray
    dt: float | np.ndarray
    current: np.ndarray | None = None
    _: dataclasses.KW_ONLY
    start: float = 0.0
    source: str = "array"
    sweep: int | None = None
    channel: int | None = None
    checksum: str | None = None
    notes: tuple[str, ...] = ()
    current_unit: Literal["pA"] | None = None
    spike_threshold: float | None = None
    junction_potential: float = 0.0
    clamp: Literal["current", "voltage"] = "current"

    def __post_init__(self) -> None:
        voltage, dt = _numbers(self.voltage, "voltage"), _numbers(self.dt, "time step")
        if voltage.ndim != 1:
            raise InputError(
                f"A trace is one row of samples, not of shape {voltage.shape}. Pass a list of rows."
            )
        if dt.shape not in ((), (max(len(voltage) - 1, 0),)):
            raise InputError(
                f"Give one time step, or one for each of the {len(voltage) - 1} intervals, not {dt.size}."
            )
        if not (np.isfinite(dt) & (dt > 0)).all():
            raise InputError(f"The time step must be a positive number of ms, not {np.min(dt):g}.")
        object.__setattr__(self, "voltage", voltage)
        object.__setattr__(self, "dt", dt if dt.ndim else float(dt))
        if self.current_unit not in ("pA", None):
            raise InputError(f"current_unit is 'pA' or None, not {self.current_unit!r}. Convert the current.")
        if self.spike_threshold is not None:
            level = _numbers(self.spike_threshold, "spike threshold")
            if level.ndim or not np.isfinite(level):
                raise InputError(f"The spike threshold must be one finite number of mV, not {level}.")
            object.__setattr__(self, "spike_threshold", float(level))
        if self.clamp not in ("current", "voltage"):
            raise InputError(f"clamp is 'current' or 'voltage', not {self.clamp!r}.")
        if self.clamp == "voltage" and self.current is None:
            raise InputError(
                "A sweep in voltage clamp needs its recorded current: Trace(command, dt, recorded)."
            )
        if self.current is not None:
            current = _numbers(self.current, "current")
            if current.shape != voltage.shape or not np.isfinite(current).all():
                raise InputError(
                    f"The current needs one finite value for each of the {len(voltage)} samples."
                )
            object.__setattr__(self, "current", current)

    @property
    def time(self) -> np.ndarray:
        """In ms, for each sample."""
        if np.ndim(self.dt):
            return self.start + np.concatenate([[0], np.cumsum(self.dt)])
        return self.start + self.dt * np.arange(len(self.voltage))

    @property
    def recorded_current(self) -> np.ndarray:
        """Of a sweep in voltage clamp, which always has one."""
        assert self.current is not None
        return self.current

    def __repr__(self) -> str:
        mode = ", voltage clamp" * (self.clamp == "voltage")
        return f"Trace({label(self)!r}, {len(self.voltage)} samples, dt={typical_step(self):g} ms{mode})"


def by_mode(traces: Sequence[Trace]) -> tuple[list[Trace], list[Trace]]:
    """Those in current clamp, and those in voltage clamp."""
    return [x for x in traces if x.clamp == "current"], [x for x in traces if x.clamp == "voltage"]


def require_current_clamp(trace: Trace) -> None:
    if trace.clamp == "voltage":
        raise InputError(
            f"{label(trace)}: this needs the free membrane potential, but the sweep is in voltage clamp. "
            "Only `fit`, `predict`, `population` and a simulation's `command` take such sweeps."
        )


def label(trace: Trace) -> str:
    return trace.source if trace.sweep is None else f"{trace.source}, sweep {trace.sweep}"


def recorded_signal(trace: Trace) -> np.ndarray:
    return trace.voltage if trace.clamp == "current" else trace.recorded_current


def typical_step(trace: Trace) -> float:
    return float(np.median(trace.dt))


def current_at(trace: Trace, times: np.ndarray) -> np.ndarray | None:
    """Each value holds until the next sample. The slack lets in a time that rounding has made early."""
    samples = np.searchsorted(trace.time, times + 1e-9 * (1 + np.abs(times)), "right") - 1
    return None if trace.current is None else trace.current[samples]


def noted(trace: Trace, *notes: str) -> Trace:
    return dataclasses.replace(trace, notes=(*trace.notes, *notes))


def subsample(trace: Trace, first: int, stop: int, stride: int = 1) -> Trace:
    """Every `stride`-th sample of [first, stop). The current is averaged over each new interval."""
    index = np.arange(first, stop, stride)
    time, current = trace.time, trace.current
    if current is not None:
        steps = np.append(trace.dt, typical_step(trace))[:stop] if np.ndim(trace.dt) else np.ones(stop)
        current = np.add.reduceat(current[:stop] * steps, index) / np.add.reduceat(steps, index)
    dt = np.diff(time[index]) if np.ndim(trace.dt) else trace.dt * stride
    return dataclasses.replace(
        trace, voltage=trace.voltage[index], dt=dt, current=current, start=float(time[first])
    )


def railed(trace: Trace) -> str | None:
    """In words, if the amplifier left the range of any cell, or stuck at the end of its own."""
    voltage = trace.voltage[np.isfinite(trace.voltage)]
    if not len(voltage) or trace.clamp == "voltage":
        return None
    extreme = voltage[np.abs(voltage).argmax()]
    beyond = np.mean((voltage < RANGE_MV[0]) | (voltage > RANGE_MV[1])) > 0.005
    stuck = abs(extreme) > _RAIL_MV and np.sum(voltage == extreme) * typical_step(trace) > _STUCK_MS
    # A simulated cell can rest as still as a rail, but only at a negative voltage.
    stuck = stuck and (extreme > 0 or extreme < 2 * -_RAIL_MV)
    return f"railed, at {extreme:.0f} mV" if beyond or stuck else None


def _require_usable_clamp(trace: Trace) -> None:
    command, name = trace.voltage, label(trace)
    if not np.isfinite(command).all():
        raise InputError(
            f"{name}: the command is unknown from {trace.time[np.isfinite(command).argmin()]:g} ms on. "
            "Choose a --window before that, or give the --steps."
        )
    if trace.current_unit != "pA":
        raise InputError(
            f"{name}: voltage clamp needs the current in pA. Convert it, and set current_unit='pA'."
        )
    if not RANGE_MV[0] <= command.min() <= command.max() <= RANGE_MV[1] or 0 < np.abs(command).max() < 0.25:
        raise InputError(
            f"{name}: values from {command.min():g} to {command.max():g} are no command in mV. Convert them, "
            "and check the order in Trace(command, dt, recorded)."
        )


def require_usable(trace: Trace) -> None:
    """Raise unless the trace can be filtered or fitted."""
    voltage, name = trace.voltage, label(trace)
    if len(voltage) == 0:
        raise InputError(f"{name}: the trace is empty. Check the sweep and the window.")
    if len(voltage) < MIN_SAMPLES:
        raise InputError(
            f"{name}: the trace is too short, with {len(voltage)} samples. Give at least {MIN_SAMPLES}, "
            "and a whole spike."
        )
    if not STEP_MS[0] <= typical_step(trace) <= STEP_MS[1]:
        raise InputError(
            f"{name}: a time step of {typical_step(trace):g} ms is outside the limits, "
            f"{STEP_MS[0]:g} to {STEP_MS[1]:g} ms. Check its unit, or give it with --dt."
        )
    if trace.clamp == "voltage":
        return _require_usable_clamp(trace)
    bad = np.flatnonzero(~np.isfinite(voltage))
    if len(bad):
        raise InputError(
            f"{name}: the trace holds {len(bad)} NaN or infinite value(s), the first at "
            f"{trace.time[bad[0]]:g} ms. Choose a --window without them."
        )
    if trace.channel is not None and (fault := railed(trace)):
        raise InputError(f"{name}: the trace is {fault}. Choose another --sweep or --window, or its --unit.")
    if np.ptp(voltage) == 0:
        raise InputError(
            f"{name}: the trace is constant at {voltage[0]:g} mV. Check the --channel and the --sweep."
        )
    if np.abs(voltage).max() < 0.25 or np.abs(np.median(voltage)) > 1000:
        raise InputError(
            f"{name}: values from {voltage.min():g} to {voltage.max():g} are no membrane potential in mV. "
            "Convert them, or name their --unit."
        )


def is_dead(trace: Trace) -> bool:
    """A railed or constant sweep holds nothing to fit."""
    is_flat = len(trace.voltage) > 0 and trace.voltage.min() == trace.voltage.max()
    return bool(railed(trace)) or (is_flat and trace.clamp == "current")


def fault_of(trace: Trace) -> str | None:
    """Why one of a cell's sweeps must be left out, if it must."""
    try:
        require_usable(trace)
    except InputError as error:
        return str(error)
    return (fault := railed(trace)) and f"{label(trace)}: the trace is {fault}."


def checksum(trace: Trace) -> str:
    """Of the file, or of the samples if they came from no file."""
    return trace.checksum or hashlib.sha256(recorded_signal(trace).tobytes()).hexdigest()


def with_checksum(trace: Trace) -> Trace:
    """So that the sweep is still known once it has been cut or resampled."""
    return dataclasses.replace(trace, checksum=checksum(trace))
