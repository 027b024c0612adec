"""From a file's channels to sweeps in voltage clamp: the recorded current, under its command."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError
from mljax.numerics.masks import true_spans
from mljax.recordings import channels, given_steps, units
from mljax.recordings.raw import RawChannel, RawFile, Signal
from mljax.recordings.read_options import ReadOptions
from mljax.recordings.step_options import step_current
from mljax.recordings.trace import Trace, noted, typical_step

_NO_COMMAND = (
    "Give its steps in mV with their times and the holding potential, as in --steps=-110:10 "
    "--step-times 100:600 --holding -70."
)

_EDGE_MS = 0.3  # within which a monitored step has got most of the way
_LEAST_STEP_MV = 2.0


class FoundCurrent(NamedTuple):
    """A file's recorded current, before its time step is settled."""

    channel: int
    sweeps: list[Signal]  # in pA, each with its `potential` if the file has that
    notes: list[str]


def _is_monitor(channel: RawChannel) -> bool:
    """Of the command. Without a unit, its name must say so."""
    is_named = channels.COMMAND_NAME.search(channel.name) or channels.MEMBRANE_NAME.search(channel.name)
    if not (channel.is_signal and (channel.unit or is_named)) or channels.is_current(channel):
        return False
    return bool(channels.millivolt_factor(channel, None))


def _currents(raw: RawFile, options: ReadOptions) -> list[int]:
    """The places of the channels that hold the sweeps. Only in a table are there several."""
    signals = [k for k, channel in enumerate(raw.channels) if channel.is_signal]
    named = options.channel if options.current_channel is None else options.current_channel
    if named is not None:
        if named not in signals:
            raise InputError(f"channel {named} holds no signal. It has: {channels.describe_channels(raw)}.")
        return [named]
    found = [k for k in signals if channels.is_current(raw.channels[k])]
    if not found and options.current_unit:  # columns that are headed by their levels look like voltages
        levels = [units.level_in_heading(f"{raw.channels[k].name} {raw.channels[k].unit}") for k in signals]
        found = [
            k
            for k, x in zip(signals, levels, strict=True)
            if x is not None or not _is_monitor(raw.channels[k])
        ]
    if not found:
        raise InputError(
            f"no recorded current (channels: {channels.describe_channels(raw) or 'none'}). If it is there "
            "without a unit, give that with --current-unit. For current clamp, leave out --clamp."
        )
    alike = [k for k in found if raw.channels[k].unit == raw.channels[found[0]].unit or options.current_unit]
    return alike if raw.columns_are_sweeps else found[:1]


def _in_picoamperes(channel: RawChannel, unit: str | None) -> list[Signal]:
    if not (factor := units.to_picoamperes(channel.unit) or units.to_picoamperes(unit or "")):
        raise InputError(f"the current {channel.name!r} has no unit of current. Give it with --current-unit.")
    return [replace(sweep, values=np.asarray(sweep.values, float) * factor) for sweep in channel.sweeps]


def as_steps(monitored: np.ndarray, dt: float) -> np.ndarray:
    """A monitor's noisy and rounded steps, made clean. Any other command stays as it is."""
    noise, reach = float(np.median(np.abs(np.diff(monitored)))), max(1, round(_EDGE_MS / dt))
    if not (noise > 0 and len(monitored) > 2 * reach):
        return monitored
    least = max(_LEAST_STEP_MV, 8 * noise)
    edges = true_spans(np.abs(monitored[reach:] - monitored[:-reach]) > least) + np.array([reach, reach])
    flats = [monitored[a:b] for a, b in np.r_[0, edges.ravel(), len(monitored)].reshape(-1, 2)]
    is_slow = len(edges) and np.diff(edges).max() > 6 * reach
    if is_slow or any(len(x) < 2 or np.ptp(np.quantile(x, [0.02, 0.98])) > least for x in flats):
        return monitored
    return np.repeat([np.median(x) for x in flats], np.diff(np.r_[0, edges[:, 0], len(monitored)]))


def _with_monitored(raw: RawFile, places: list[int], sweeps: list[Signal], unit: str | None) -> FoundCurrent:
    """Where the protocol gives no command, a channel may: one for each sweep, or one for all."""
    others = [channel for k, channel in enumerate(raw.channels) if k not in places]
    monitors = sorted(filter(_is_monitor, others), key=lambda x: not channels.COMMAND_NAME.search(x.name))
    if len(places) == 1 or len(monitors) != len(places):
        monitors = monitors[:1] * (len(places) == 1 or len(monitors) == 1)
    if not (monitors and raw.channels_are_simultaneous):
        return FoundCurrent(places[0], sweeps, [])
    factor = units.to_millivolts(unit or "") or channels.millivolt_factor(monitors[0], None) or 1.0
    recorded, first = raw.channels[places[0]], monitors[0]
    if channels.charges_under_steps(recorded, first, factor):
        raise InputError(
            "it is a current-clamp recording: the current steps, and the voltage follows. Leave out --clamp."
        )
    if any(sweep.potential is not None for sweep in sweeps):
        return FoundCurrent(places[0], sweeps, [])
    commands = [sweep for monitor in monitors for sweep in monitor.sweeps]
    commands *= len(sweeps) if len(commands) == 1 else 1
    if [len(x.values) for x in commands] != [len(x.values) for x in sweeps]:
        return FoundCurrent(places[0], sweeps, [f"{first.name!r} does not have the current's samples."])
    sweeps = [
        replace(sweep, potential=as_steps(command.values * factor, channels.rough_step(sweep)))
        for sweep, command in zip(sweeps, commands, strict=True)
    ]
    note = f"Took the command from {first.name!r}."
    note += " It has spikes, so check that this is no current clamp." * channels.fires(first, factor)
    return FoundCurrent(places[0], sweeps, [note])


def find_clamped(raw: RawFile, options: ReadOptions) -> FoundCurrent:
    """`raw.channels` are those of the voltage clamp."""
    if raw.clamp == "current":
        raise InputError("it is a current-clamp recording. Leave out --clamp, or give --clamp both.")
    places = _currents(raw, options)
    sweeps = [x for k in places for x in _in_picoamperes(raw.channels[k], options.current_unit)]
    others = sum(map(channels.is_current, raw.channels)) > len(places) and options.channel is None
    notes = [f"Took channel {places[0]}, the first of several currents (--channel)."] * others
    found = _with_monitored(raw, places, sweeps, options.unit)
    why = raw.channels[places[0]].no_command
    if why and found.sweeps[0].potential is None and not options.levels:
        raise InputError(f"the voltage clamp's command is unknown. {why}. {_NO_COMMAND}")
    return found._replace(notes=notes + found.notes)


def clamped_trace(sweep: Signal, recorded: Trace) -> Trace:
    """`recorded` has the sweep's current in the place of a voltage. An unknown command is NaN."""
    current = recorded.voltage
    command = np.full(len(current), np.nan)
    if sweep.potential is not None:
        command[: len(sweep.potential)] = sweep.potential[: len(current)]
    if missing := int((~np.isfinite(current)).sum()):
        raise InputError(f"the current of {sweep.name!r} has {missing} missing value(s). Export it again.")
    return replace(recorded, voltage=command, current=current, current_unit="pA", clamp="voltage")


def _with_given_steps(traces: Sequence[Trace], names: Sequence[str], options: ReadOptions) -> list[Trace]:
    asked, holding = options.levels, options.holding
    levels = (
        given_steps.levels_for(asked, traces, names) if asked else list(map(units.level_in_heading, names))
    )
    if None in list(levels) or len(options.times) != 1 or holding is None:
        raise InputError(f"the voltage clamp's command is unknown. {_NO_COMMAND}")
    (start, stop), shift = options.times[0], options.junction_potential or 0.0
    if start >= (end := max(trace.time[-1] for trace in traces)) or stop - start < typical_step(traces[0]):
        raise InputError(f"the step does not lie within the sweeps, of {end:g} ms. Give --step-times in ms.")
    volts = np.array(levels, float)
    note = (
        f"The command steps from {holding:g} mV to levels from {volts[0]:g} to {volts[-1]:g} mV, between "
        f"{start:g} and {stop:g} ms (--steps)."
    )
    return [
        noted(
            replace(x, voltage=holding - shift + step_current(x.time, level - holding, (start, stop))), note
        )
        for x, level in zip(traces, volts.tolist(), strict=True)
    ]


def with_command(traces: Sequence[Trace], names: Sequence[str], options: ReadOptions) -> list[Trace]:
    """The steps that the user gives go before the file's command. A holding potential alone shifts it."""
    if options.levels or options.times or all(np.isnan(trace.voltage).all() for trace in traces):
        return _with_given_steps(traces, names, options)
    first, shift = (
        next(x[0] for x in (t.voltage for t in traces) if not np.isnan(x).all()),
        options.junction_potential or 0.0,
    )
    if options.holding is None:
        doubt = (
            "The command starts at 0 mV. If the amplifier held another potential, give that with --holding."
        )
        return [noted(trace, *[doubt] * bool(abs(first + shift) < 1)) for trace in traces]
    moved = options.holding - shift - first
    note = f"Moved the command by {moved:g} mV, so that it starts at {options.holding:g} mV (--holding)."
    return [noted(replace(trace, voltage=trace.voltage + moved), note) for trace in traces]
