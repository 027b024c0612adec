"""From a file's channels to traces in ms and mV, each with its current."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mljax import limits
from mljax.errors import InputError, listed
from mljax.recordings import channels, current_channels, currents, given_steps, quality, timing, units
from mljax.recordings.clamp.clamped_sweeps import clamped_trace, find_clamped, with_command
from mljax.recordings.formats import read_raw
from mljax.recordings.raw import RawChannel, RawFile, Signal
from mljax.recordings.read_options import FilePath, ReadOptions
from mljax.recordings.trace import Trace, by_mode, current_at, noted


@dataclass(frozen=True)
class Recording:
    channels: list[tuple[str, str]]  # name and unit
    recorded_channel: int  # of the voltage; or in voltage clamp, of the current
    headings: list[str]  # what the file calls each sweep
    sweeps: list[Trace]
    columns_are_sweeps: bool = False

    @property
    def names(self) -> list[str]:
        """A lone column's heading names the channel, not the sweep."""
        return ["0"] if self.columns_are_sweeps and len(self.headings) == 1 else self.headings


@contextlib.contextmanager
def naming(path: FilePath) -> Iterator[None]:
    try:
        # Absurd values overflow on their way to being refused.
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error.__cause__


def _recorded_length(voltage: np.ndarray) -> int:
    """Without the NaN or zeros that fill up a sweep which was stopped early."""
    finite = np.flatnonzero(~np.isnan(voltage))
    end = finite[-1] + 1 if len(finite) else 0
    nonzero = np.flatnonzero(voltage[:end])
    if len(nonzero) and (abs(voltage[nonzero[-1]]) > 5 or end - nonzero[-1] > 200):
        return int(nonzero[-1]) + 1
    return int(end)


def _step(signal: Signal, samples: int, raw: RawFile, dt: float | None) -> tuple[timing.Step, list[str]]:
    """`dt` replaces a step that is even or nearly so. To replace any other would distort the trace."""
    own = signal.dt
    if own is None:
        if dt is None or raw.has_unequal_stamps:
            raise InputError(raw.missing_step)
        return dt, []
    if dt and not timing.is_far_from_even(own):
        note = f"--dt {dt:g} overrides the file's step of {np.median(own):g} ms."
        return dt, [] if np.allclose(own, dt, rtol=1e-3) else [note]
    if not isinstance(own, np.ndarray):
        return own, []
    if len(own) < samples - 1:
        raise InputError(f"sample {len(own) + 1} has no time. Fill it in, or give the step with --dt.")
    own = own[: samples - 1] if samples > 1 else float(np.median(own))
    return own, [f"The samples are unequally spaced, from {np.min(own):g} to {np.max(own):g} ms apart."]


def _trace(signal: Signal, factor: float, raw: RawFile, dt: float | None, *, is_padded: bool = True) -> Trace:
    """Zeros at its end are dropped only if it `is_padded` with them. A current can rightly be 0."""
    voltage = np.asarray(signal.values, float) * factor
    samples = _recorded_length(voltage if is_padded else 1 + 0 * voltage)
    step, notes = _step(signal, samples, raw, dt)
    if samples < len(voltage):
        notes.append(f"Left out {len(voltage) - samples} sample(s) of NaN or zeros at the end of the sweep.")
    return Trace(voltage[:samples], step, notes=tuple(notes))


def _evenly(trace: Trace, dt: float) -> Trace:
    time = trace.time
    limits.require_within(time[-1] / dt, limits.SAMPLES, "samples", "Give a larger --dt, or none")
    even = np.arange(0, time[-1] + dt / 1000, dt)
    trace = replace(
        trace, voltage=np.interp(even, time, trace.voltage), dt=dt, current=current_at(trace, even)
    )
    return noted(trace, f"Interpolated them to even steps of {dt:g} ms, in the same time (--dt).")


def _named_current(raw: RawFile, file: FilePath | None, index: int | None) -> RawChannel | None:
    if file is not None:
        with naming(f"the current's file {file}"):
            raw = read_raw(Path(file))
            _count_time_from(raw, index if index and 0 < index < len(raw.channels) else 0)
            if index is None:
                return current_channels.only_current(raw)
    if index is not None and not (0 <= index < len(raw.channels) and raw.channels[index].is_signal):
        raise InputError(f"channel {index} holds no signal. `mljax info` lists those for --current-channel.")
    return None if index is None else raw.channels[index]


def _with_named_current(source: RawChannel, traces: list[Trace]) -> list[Trace]:
    current = currents.from_monitor(source, traces)[0]
    if len(source.sweeps) not in (1, len(traces)) or all(one is None for one in current.sweeps):
        raise InputError(
            f"the current {source.name!r} does not match the voltage. It must last as long, in one sweep "
            f"or in {len(traces)}; it has {len(source.sweeps)}."
        )
    current = currents.doubted(current.saying(f"Took the current from {source.name!r}."), traces)
    return currents.applied(current, traces)


def _sweeps(raw: RawFile, index: int, factor: float, options: ReadOptions) -> list[Trace]:
    traces = (_trace(signal, factor, raw, options.dt) for signal in raw.channels[index].sweeps)
    level = options.spike_threshold
    level = None if level is None else level + (options.junction_potential or 0)  # until it is `_corrected`
    return [replace(trace, channel=index, spike_threshold=level) for trace in traces]


def _corrected(trace: Trace, options: ReadOptions) -> Trace:
    if not (shift := options.junction_potential):
        return trace
    trace = replace(trace, voltage=trace.voltage - shift, junction_potential=float(shift))
    note = f"Subtracted a junction potential of {shift:g} mV, so a recorded -60 mV is {-60 - shift:g} mV."
    note += " The usual pipette solutions need a positive value." * (shift < 0)
    return noted(replace(trace, spike_threshold=options.spike_threshold), note)


def _neighbours(raw: RawFile, choice: channels.Choice, options: ReadOptions) -> Iterator[currents.Neighbour]:
    for index, factor in choice.other_cells:
        with contextlib.suppress(InputError):  # another cell's faults must not cost this one
            traces = _sweeps(raw, index, factor, options)
            (monitor,) = current_channels.find_monitors(raw, channels.Choice([index], [factor], []))
            yield currents.Neighbour(traces, currents.for_channel(raw.channels[index], monitor, traces))


def _with_own_current(
    raw: RawFile, choice: channels.Choice, groups: list[list[Trace]], options: ReadOptions
) -> list[Trace]:
    """`groups` holds the sweeps of each chosen channel."""
    chosen, monitors = [raw.channels[k] for k in choice.channels], current_channels.find_monitors(raw, choice)
    left = [c for c in raw.channels if c.is_signal and not any(c is used for used in (*chosen, *monitors))]
    traces = [trace for group in groups for trace in group]
    # One array can hold the currents of sweeps that are arrays of their own.
    if len(chosen) > 1 and monitors[0] and len(monitors[0].sweeps) == len(traces):
        chosen = [replace(chosen[0], sweeps=[sweep for channel in chosen for sweep in channel.sweeps])]
        groups = [traces]
    each = [currents.for_channel(*one) for one in zip(chosen, monitors, groups, strict=False)]
    if chosen[0].command_may_be_measured:  # such a format pairs each stimulus with its electrode
        each = [currents.doubted(each[0], traces)]
    elif len(each) == 1:
        recorded = current_channels.recorded_currents(raw, choice)
        spare = [one for one in recorded if one is not monitors[0]]
        own = currents.own_input(each[0], traces, list(_neighbours(raw, choice, options)), spare)
        each = [own if raw.names_what_is_left_out else currents.naming_the_rest(own, recorded, traces)]
    else:
        each = currents.own_inputs(each, traces)
    traces = [trace for pair in zip(each, groups, strict=True) for trace in currents.applied(*pair)]
    return _accounting_for(left, traces) if raw.names_what_is_left_out else traces


def _accounting_for(left: list[RawChannel], traces: list[Trace]) -> list[Trace]:
    """Each array that is not used so far either proves to be the current, or is named."""
    if all(trace.current is None for trace in traces) and (found := currents.unnamed(left, traces)):
        traces, left = currents.applied(found[1], traces), [one for one in left if one is not found[0]]
    if not left:
        return traces
    names = listed([channel.name for channel in left])
    return [noted(trace, f"Left out {names} (--channel, --current-channel).") for trace in traces]


def _in_picoamperes(trace: Trace, unit: str | None) -> Trace:
    if unit is None or trace.current is None or trace.current_unit:
        return trace
    trace = replace(trace, current=trace.current * (units.to_picoamperes(unit) or 1), current_unit="pA")
    return noted(trace, f"The current has no unit of its own, and is taken to be in {unit} (--current-unit).")


def _count_time_from(raw: RawFile, index: int) -> None:
    """Make every signal's start relative to that of the same sweep of this channel."""
    starts = [signal.start for signal in raw.channels[index].sweeps]
    for channel in raw.channels:
        for signal, start in zip(channel.sweeps, starts, strict=False):
            signal.start -= start


def _follow_override(voltage: RawChannel, others: Iterable[RawChannel | None], dt: float) -> None:
    """What was sampled along with the voltage shares its wrong step, and so must share the right one."""
    stated = set(map(_even_step, voltage.sweeps))
    signals = {id(signal): signal for one in others if one and one is not voltage for signal in one.sweeps}
    for signal in signals.values():
        if (own := _even_step(signal)) and own in stated:
            signal.dt, signal.start = dt, signal.start * dt / own


def _even_step(signal: Signal) -> float | None:
    if signal.dt is None or not np.size(signal.dt) or timing.is_far_from_even(signal.dt):
        return None
    return float(np.median(signal.dt))


def _in_current_clamp(raw: RawFile, options: ReadOptions) -> Recording:
    """With the current that the file holds, or that another file does."""
    dt, threshold = options.dt, options.spike_threshold
    source = _named_current(raw, options.current_file, options.current_channel)
    if source is not None and options.current_file is None and options.current_channel != options.channel:
        source.is_signal = False  # so that it is not taken for the voltage
    choice = channels.find_voltage(raw, options.channel, options.unit)
    _count_time_from(raw, choice.channels[0])
    if dt is not None:
        monitors = [
            *current_channels.find_monitors(raw, choice),
            *current_channels.recorded_currents(raw, choice),
        ]
        _follow_override(raw.channels[choice.channels[0]], [source, *monitors], dt)
    notes = [note for note in dict.fromkeys(raw.notes + choice.notes) if dt is None or "--dt" not in note]
    if threshold is not None:
        notes.append(f"A spike is any excursion above {threshold:g} mV (--spike-threshold).")
    groups = [_sweeps(raw, *one, options) for one in zip(choice.channels, choice.factors, strict=True)]
    if source is None:
        traces = _with_own_current(raw, choice, groups, options)
    else:
        traces = _with_named_current(source, [trace for group in groups for trace in group])
    traces = [_in_picoamperes(trace, options.current_unit) for trace in traces]
    traces = [_evenly(trace, dt) if dt and np.ndim(trace.dt) else trace for trace in traces]
    names = [signal.name for index in choice.channels for signal in raw.channels[index].sweeps]
    traces = [noted(trace, *quality.remarks(replace(trace, sweep=k))) for k, trace in enumerate(traces)]
    return _recording(raw, choice.channels[0], names, traces, notes)


def _in_voltage_clamp(raw: RawFile, options: ReadOptions) -> Recording:
    found, notes = find_clamped(raw, options), raw.notes
    traces = [clamped_trace(x, _trace(x, 1.0, raw, options.dt, is_padded=False)) for x in found.sweeps]
    traces = [replace(trace, channel=found.channel) for trace in traces]
    notes = [note for note in dict.fromkeys(notes + found.notes) if options.dt is None or "--dt" not in note]
    return _recording(raw, found.channel, [sweep.name for sweep in found.sweeps], traces, notes)


def _in_both_modes(raw: RawFile, options: ReadOptions) -> Recording:
    """Whichever the file has. The sweeps in current clamp come first."""
    try:
        free = _in_current_clamp(raw, options)
    except channels.ClampedError:
        return _in_voltage_clamp(raw.in_voltage_clamp(), options)
    if not raw.clamped:
        return free
    clamped = _in_voltage_clamp(raw.in_voltage_clamp(), options)
    sweeps = [replace(x, notes=tuple(note for note in x.notes if "--clamp" not in note)) for x in free.sweeps]
    return replace(free, headings=free.headings + clamped.headings, sweeps=sweeps + clamped.sweeps)


def open_file(path: FilePath, options: ReadOptions) -> Recording:
    """The steps that the user gives are added by `with_steps`."""
    with naming(path):
        raw = read_raw(Path(path))
        if options.clamp == "voltage":
            found = _in_voltage_clamp(raw.in_voltage_clamp(), options)
        else:
            found = (_in_both_modes if options.clamp == "both" else _in_current_clamp)(raw, options)
    with open(path, "rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    sweeps = [
        replace(x, source=str(Path(path)), sweep=k, checksum=checksum) for k, x in enumerate(found.sweeps)
    ]
    return replace(found, sweeps=[_corrected(trace, options) for trace in sweeps])


def with_steps(recording: Recording, options: ReadOptions) -> Recording:
    (free, clamped), names = by_mode(recording.sweeps), recording.headings
    with naming(recording.sweeps[0].source):
        if free:
            free = given_steps.with_steps(free, names[: len(free)], options.levels, options.times)
        if clamped:
            clamped = with_command(clamped, names[len(free) :], options)
    return replace(recording, sweeps=free + clamped)


def _recording(
    raw: RawFile, channel: int, names: list[str], traces: list[Trace], notes: list[str]
) -> Recording:
    sweeps = [replace(trace, notes=(*notes, *trace.notes)) for trace in traces]
    return Recording([(c.name, c.unit) for c in raw.channels], channel, names, sweeps, raw.columns_are_sweeps)
