"""From a file to traces in ms and mV."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from mljax import limits
from mljax.errors import InputError, OptionError
from mljax.recordings import averages, selection, units
from mljax.recordings.channels import find_currents, find_voltage
from mljax.recordings.formats import read_raw
from mljax.recordings.raw import Channel, RawFile, Signal
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, noted, typical_step

FilePath = str | os.PathLike[str]
Window = tuple[float | None, float | None] | Literal["auto"] | None
Sweeps = int | Sequence[int] | Literal["all"] | None

# A command may end this share of the sweep early; its last value then carries on.
_SHORT_COMMAND = 0.02

# An amplifier's current monitor that only jitters by less than this shows a constant current.
_MONITOR_NOISE_PA = 10.0


@dataclass(frozen=True)
class Recording:
    channels: list[tuple[str, str]]  # name and unit
    voltage_channel: int
    names: list[str]
    sweeps: list[Trace]


def _recorded_length(voltage: np.ndarray) -> int:
    """Without the NaN or zeros that fill up a sweep which was stopped early."""
    finite = np.flatnonzero(~np.isnan(voltage))
    end = finite[-1] + 1 if len(finite) else 0
    nonzero = np.flatnonzero(voltage[:end])
    if len(nonzero) and (abs(voltage[nonzero[-1]]) > 5 or end - nonzero[-1] > 200):
        return int(nonzero[-1]) + 1
    return int(end)


def _fitted_to(current: np.ndarray | None, samples: int) -> np.ndarray | None:
    if current is None:
        return None
    current = np.asarray(current[:samples], float)
    finite = np.isfinite(current)
    known = len(current) if finite.all() else int(np.argmin(finite))
    if known == 0 or samples - known > max(_SHORT_COMMAND * samples, 10):
        return None
    return np.pad(current[:known], (0, samples - known), "edge")


def _current(
    signal: Signal, monitor: Channel | None, number: int, samples: int, is_rig: bool
) -> tuple[np.ndarray | None, bool]:
    """The command, unless it is flat or missing and the current was recorded too; and whether it is in pA."""
    command = _fitted_to(signal.command, samples)
    if monitor is None or number >= len(monitor.sweeps) or (command is not None and command.any()):
        return command, command is not None
    measured, factor = monitor.sweeps[number], units.to_picoamperes(monitor.unit)
    values = _fitted_to(measured.values * (factor or 1.0), samples)
    if values is None or not np.array_equal(measured.dt, signal.dt):
        return command, command is not None
    if is_rig and samples > 2 and values.std() < min(_MONITOR_NOISE_PA, 5 * np.diff(values).std()):
        values = np.full(samples, np.median(values))
    return values, factor is not None


def _to_traces(
    raw: RawFile, path: Path, dt: float | None, channel: int | None, unit: str | None
) -> Recording:
    choice = find_voltage(raw, channel, unit)
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    names: list[str] = []
    sweeps: list[Trace] = []
    step: Any
    for index, factor, monitor in zip(
        choice.channels, choice.factors, find_currents(raw, choice), strict=True
    ):
        for number, signal in enumerate(raw.channels[index].sweeps):
            notes = [
                note for note in dict.fromkeys(raw.notes + choice.notes) if dt is None or "--dt" not in note
            ]
            voltage = np.asarray(signal.values, float) * factor
            samples, step = _recorded_length(voltage), dt or signal.dt
            if step is None:
                raise InputError(raw.missing_step)
            if np.ndim(step):
                if len(step) < samples - 1:
                    raise InputError(
                        f"sample {len(step) + 1} has no time. Fill it in, or give the step with --dt."
                    )
                step = step[: samples - 1] if samples > 1 else float(np.median(step))
                notes.append(
                    f"The samples are unequally spaced, from {np.min(step):g} to {np.max(step):g} ms apart."
                )
            if dt and signal.dt is not None and not np.allclose(signal.dt, dt, rtol=1e-3):
                notes.append(f"--dt {dt:g} overrides the file's step of {np.median(signal.dt):g} ms.")
            if samples < len(voltage):
                notes.append(
                    f"Left out {len(voltage) - samples} sample(s) of NaN or zeros at the end of the sweep."
                )
            current, in_pa = _current(signal, monitor, number, samples, is_rig=not raw.columns_are_sweeps)
            if current is None and signal.command is not None:
                notes.append("The command waveform is incomplete, so the current is taken as constant.")
            origin: dict[str, Any] = {
                "source": str(path),
                "sweep": len(sweeps),
                "channel": index,
                "checksum": checksum,
                "current_unit": "pA" if in_pa else None,
            }
            sweeps.append(Trace(voltage[:samples], step, current, notes=tuple(notes), **origin))
            names.append(signal.name)
    if raw.columns_are_sweeps and len(names) == 1:
        names = ["0"]  # the column's heading names the channel
    return Recording([(c.name, c.unit) for c in raw.channels], choice.channels[0], names, sweeps)


def open_recording(path: FilePath, channel: int | None, dt: float | None, unit: str | None) -> Recording:
    if dt is not None and not (np.isfinite(dt) and dt > 0):
        raise OptionError(f"The time step (--dt) must be a positive number of ms, not {dt:g}.")
    if dt is not None:
        limits.require_step(dt)
    try:
        # Absurd values overflow on their way to being refused.
        with np.errstate(all="ignore"):
            return _to_traces(read_raw(Path(path)), Path(path), dt, channel, unit)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def pick_sweeps(recording: Recording, sweep: Sweeps) -> list[Trace]:
    sweeps = recording.sweeps
    if sweep is None:
        if len(sweeps) == 1:
            return sweeps
        counts = [len(find_spikes(trace).peaks) for trace in sweeps]
        best = int(np.argmax(counts))
        reason = f"which has most spikes ({counts[best]})" if counts[best] else "since none has a spike"
        return [noted(sweeps[best], f"Chose sweep {best} of {len(sweeps)}, {reason} (--sweep).")]
    if isinstance(sweep, str):
        if sweep != "all":
            raise OptionError(f"A sweep is a number, a list of numbers or 'all', not {sweep!r}.")
        return sweeps
    numbers = np.atleast_1d(sweep).tolist()
    for number in numbers:
        if not (isinstance(number, int) and 0 <= number < len(sweeps)):
            raise InputError(
                f"{sweeps[0].source}: sweep {number} is out of range. "
                f"Choose a --sweep from 0 to {len(sweeps) - 1}."
            )
    return [sweeps[number] for number in numbers]


def apply_window(trace: Trace, window: Window) -> Trace:
    if window is None:
        return trace
    if window == "auto":
        return selection.spiking_window(trace)
    if isinstance(window, str) or len(window) != 2:
        raise OptionError(f"A window is (start, stop) in ms, 'auto' or None, not {window!r}.")
    return selection.crop(trace, *window)


class _How(TypedDict, total=False):
    window: Window
    channel: int | None
    dt: float | None
    unit: str | None


@overload
def read(path: FilePath, *, sweep: int | None = None, **how: Unpack[_How]) -> Trace: ...
@overload
def read(path: FilePath, *, sweep: Sequence[int] | Literal["all"], **how: Unpack[_How]) -> list[Trace]: ...
def read(
    path: FilePath,
    *,
    sweep: Sweeps = None,
    window: Window = None,
    channel: int | None = None,
    dt: float | None = None,
    unit: str | None = None,
) -> Trace | list[Trace]:
    """Read the membrane potential, with the injected current where the file has it.

    Returns a `Trace`, or a list of them if `sweep` is a list or "all". By default the sweep is the
    one with most spikes, and all of it is kept. `window` is (start, stop) in ms from the start of
    the sweep, or "auto" for the part in which the cell fires. `channel`, `dt` (ms) and `unit`
    supply or override what the file says.
    """
    traces = [
        apply_window(trace, window) for trace in pick_sweeps(open_recording(path, channel, dt, unit), sweep)
    ]
    return traces[0] if sweep is None or isinstance(sweep, int | np.integer) else traces


def _summary(name: str, trace: Trace) -> dict[str, Any]:
    known = np.isfinite(trace.voltage)
    finite = trace.voltage[known]
    average = partial(np.average, weights=averages.durations(trace)[known])
    # Rounded, so that the same trace saved in volts gives the same description.
    low, high, mean = (round(float(f(finite)), 6) if len(finite) else None for f in (np.min, np.max, average))
    return {
        "name": name,
        "samples": len(trace.voltage),
        "min_mV": low,
        "max_mV": high,
        "mean_mV": mean,
        "spikes": len(find_spikes(trace).peaks),
        "missing": len(trace.voltage) - len(finite),
        "dt_ms": float(f"{typical_step(trace):.10g}"),
        "has_current": trace.current is not None,
    }


def describe(recording: Recording, sweep: Sweeps, window: Window) -> tuple[dict[str, Any], list[str]]:
    """What `mljax info` prints, and the reader's notes."""
    traces = [
        apply_window(trace, window) for trace in pick_sweeps(recording, "all" if sweep is None else sweep)
    ]
    sweeps = [
        {"index": trace.sweep, **_summary(recording.names[trace.sweep or 0], trace)} for trace in traces
    ]
    notes = list(dict.fromkeys(note for trace in traces for note in trace.notes))
    notes += [
        f"Sweep {s['index']} holds {s['missing']} NaN or missing value(s)." for s in sweeps if s["missing"]
    ]
    return {
        "channels": [{"name": name, "unit": unit} for name, unit in recording.channels],
        "voltage_channel": recording.voltage_channel,
        "dt_ms": sweeps[0]["dt_ms"],
        "sweeps": sweeps,
    }, notes
