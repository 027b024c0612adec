"""From a file's channels to traces in ms and mV, each with its current."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mljax import limits
from mljax.errors import InputError, OptionError
from mljax.recordings import channels, currents, quality, timing
from mljax.recordings.formats import read_raw
from mljax.recordings.raw import Channel, RawFile, Signal
from mljax.recordings.trace import Trace, noted

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Recording:
    channels: list[tuple[str, str]]  # name and unit
    voltage_channel: int
    names: list[str]
    sweeps: list[Trace]


@contextlib.contextmanager
def _naming(path: FilePath) -> Iterator[None]:
    try:
        # Absurd values overflow on their way to being refused.
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _recorded_length(voltage: np.ndarray) -> int:
    """Without the NaN or zeros that fill up a sweep which was stopped early."""
    finite = np.flatnonzero(~np.isnan(voltage))
    end = finite[-1] + 1 if len(finite) else 0
    nonzero = np.flatnonzero(voltage[:end])
    if len(nonzero) and (abs(voltage[nonzero[-1]]) > 5 or end - nonzero[-1] > 200):
        return int(nonzero[-1]) + 1
    return int(end)


def _step(signal: Signal, samples: int, raw: RawFile, dt: float | None) -> tuple[Any, list[str]]:
    """`dt` replaces a step that is even or nearly so. To replace any other would distort the trace."""
    own = signal.dt
    if own is None and (dt is None or raw.has_unequal_stamps):
        raise InputError(raw.missing_step)
    if own is None or (dt and not timing.is_far_from_even(own)):
        differs = own is not None and not np.allclose(own, dt or 0, rtol=1e-3)
        return dt, [f"--dt {dt:g} overrides the file's step of {np.median(own):g} ms."] if differs else []
    if not np.ndim(own):
        return own, []
    if len(own) < samples - 1:
        raise InputError(f"sample {len(own) + 1} has no time. Fill it in, or give the step with --dt.")
    own = own[: samples - 1] if samples > 1 else float(np.median(own))
    return own, [f"The samples are unequally spaced, from {np.min(own):g} to {np.max(own):g} ms apart."]


def _trace(signal: Signal, factor: float, raw: RawFile, dt: float | None) -> Trace:
    voltage = np.asarray(signal.values, float) * factor
    samples = _recorded_length(voltage)
    step, notes = _step(signal, samples, raw, dt)
    if samples < len(voltage):
        notes.append(f"Left out {len(voltage) - samples} sample(s) of NaN or zeros at the end of the sweep.")
    return Trace(voltage[:samples], step, notes=tuple(notes))


def _evenly(trace: Trace, dt: float) -> Trace:
    time = trace.time
    limits.require_within(time[-1] / dt, limits.SAMPLES, "samples", "Give a larger --dt, or none")
    even = np.arange(0, time[-1] + dt / 1000, dt)
    current = None if trace.current is None else trace.current[np.searchsorted(time, even, "right") - 1]
    trace = replace(trace, voltage=np.interp(even, time, trace.voltage), dt=dt, current=current)
    return noted(trace, f"Interpolated them to even steps of {dt:g} ms, in the same time (--dt).")


def _named_current(raw: RawFile, file: FilePath | None, index: int | None) -> Channel | None:
    if file is not None:
        with _naming(f"the current's file {file}"):
            raw = read_raw(Path(file))
            if index is None:
                return channels.only_current(raw)
    if index is not None and not (0 <= index < len(raw.channels) and raw.channels[index].is_signal):
        raise InputError(f"channel {index} holds no signal. `mljax info` lists those for --current-channel.")
    return None if index is None else raw.channels[index]


def _with_named_current(source: Channel, traces: list[Trace]) -> list[Trace]:
    current = currents.from_monitor(source, traces)[0]
    if len(source.sweeps) not in (1, len(traces)) or all(one is None for one in current.sweeps):
        raise InputError(
            f"the current {source.name!r} does not match the voltage. It must last as long, in one sweep "
            f"or in {len(traces)}; it has {len(source.sweeps)}."
        )
    return currents.applied(current.saying(f"Took the current from {source.name!r}."), traces)


def _with_own_current(raw: RawFile, choice: channels.Choice, groups: list[list[Trace]]) -> list[Trace]:
    """`groups` holds the sweeps of each chosen channel."""
    chosen, monitors = [raw.channels[k] for k in choice.channels], channels.find_monitors(raw, choice)
    left = [c for c in raw.channels if c.is_signal and not any(c is used for used in (*chosen, *monitors))]
    # One array can hold the currents of sweeps that are arrays of their own.
    if len(chosen) > 1 and monitors[0] and len(monitors[0].sweeps) == sum(map(len, groups)):
        chosen = [replace(chosen[0], sweeps=[sweep for channel in chosen for sweep in channel.sweeps])]
        groups = [[trace for group in groups for trace in group]]
    traces = [
        trace
        for channel, monitor, group in zip(chosen, monitors, groups, strict=False)
        for trace in currents.applied(currents.for_channel(channel, monitor, group), group)
    ]
    return _accounting_for(left, traces) if raw.names_what_is_left_out else traces


def _accounting_for(left: list[Channel], traces: list[Trace]) -> list[Trace]:
    """Each array that is not used so far either proves to be the current, or is named."""
    if all(trace.current is None for trace in traces) and (found := currents.unnamed(left, traces)):
        traces, left = currents.applied(found[1], traces), [one for one in left if one is not found[0]]
    if not left:
        return traces
    names = ", ".join(repr(channel.name) for channel in left[:12]) + ", ..." * (len(left) > 12)
    return [noted(trace, f"Left out {names} (--channel, --current-channel).") for trace in traces]


def _check_options(dt: float | None, spike_threshold: float | None) -> None:
    if dt is not None and not (np.isfinite(dt) and dt > 0):
        raise OptionError(f"The time step (--dt) must be a positive number of ms, not {dt:g}.")
    if dt is not None:
        limits.require_step(dt)
    if spike_threshold is not None and not abs(spike_threshold) <= 1000:
        raise OptionError(f"--spike-threshold is a level in mV, such as -20, not {spike_threshold:g}.")


def open_recording(
    path: FilePath,
    channel: int | None = None,
    dt: float | None = None,
    unit: str | None = None,
    current_file: FilePath | None = None,
    current_channel: int | None = None,
    spike_threshold: float | None = None,
) -> Recording:
    _check_options(dt, spike_threshold)
    with _naming(path):
        raw = read_raw(Path(path))
        source = _named_current(raw, current_file, current_channel)
        if source is not None and current_file is None and current_channel != channel:
            source.is_signal = False  # so that it is not taken for the voltage
        choice = channels.find_voltage(raw, channel, unit)
        notes = [note for note in dict.fromkeys(raw.notes + choice.notes) if dt is None or "--dt" not in note]
        if spike_threshold is not None:
            notes.append(f"A spike is any excursion above {spike_threshold:g} mV (--spike-threshold).")
        groups = [
            [
                replace(_trace(signal, factor, raw, dt), channel=index, spike_threshold=spike_threshold)
                for signal in raw.channels[index].sweeps
            ]
            for index, factor in zip(choice.channels, choice.factors, strict=True)
        ]
        if source is None:
            traces = _with_own_current(raw, choice, groups)
        else:
            traces = _with_named_current(source, [trace for group in groups for trace in group])
        traces = [_evenly(trace, dt) if dt and np.ndim(trace.dt) else trace for trace in traces]
        return _recording(Path(path), raw, choice, traces, notes)


def _recording(
    path: Path, raw: RawFile, choice: channels.Choice, traces: list[Trace], notes: list[str]
) -> Recording:
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    sweeps = [
        replace(trace, source=str(path), sweep=k, checksum=checksum, notes=(*notes, *trace.notes))
        for k, trace in enumerate(traces)
    ]
    names = [signal.name for index in choice.channels for signal in raw.channels[index].sweeps]
    if raw.columns_are_sweeps and len(names) == 1:
        names = ["0"]  # the column's heading names the channel
    sweeps = [noted(trace, *quality.remarks(trace)) for trace in sweeps]
    return Recording([(c.name, c.unit) for c in raw.channels], choice.channels[0], names, sweeps)
