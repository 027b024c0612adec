"""Which current a cell was given: a command, a monitor's signal, or none that can be trusted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mljax.recordings import monitors, units
from mljax.recordings.raw import Channel, Output, Signal
from mljax.recordings.trace import Trace, noted, typical_step

# A command may end this share of the sweep early; its last value then carries on.
_SHORT_COMMAND = 0.02

# The correlation with a current at which a voltage is said to follow it.
_FOLLOWS = 0.3
_SURELY_FOLLOWS = 0.6
_MEMBRANE_TIMES_MS = (0.5, 10.0)

_GAIN_TOLERANCE = 0.1
_MONITOR_TOLERANCE_PA = 2.0

REMEDY = "Name its source with --current-channel or --current-file."

Waveforms = Sequence[np.ndarray | None]


class Current(NamedTuple):
    sweeps: Waveforms
    in_picoamperes: bool = True
    notes: tuple[str, ...] = ()

    @property
    def varies(self) -> bool:
        return any(np.ptp(one) > 0 for one in self.sweeps if one is not None and len(one))

    def saying(self, note: str) -> "Current":
        return self._replace(notes=(*self.notes, note))


def _unknown(traces: Sequence[Trace], reason: str) -> Current:
    return Current([None] * len(traces), notes=(f"{reason}, so the current is unknown. {REMEDY}",))


def _fitted_to(current: np.ndarray | None, samples: int) -> np.ndarray | None:
    if current is None:
        return None
    current = np.asarray(current[:samples], float)
    finite = np.isfinite(current)
    known = len(current) if finite.all() else int(np.argmin(finite))
    if known == 0 or samples - known > max(_SHORT_COMMAND * samples, 10):
        return None
    return np.pad(current[:known], (0, samples - known), "edge")


def _fitted(waveforms: Waveforms, traces: Sequence[Trace]) -> Waveforms:
    return [_fitted_to(one, len(trace.voltage)) for one, trace in zip(waveforms, traces, strict=True)]


def _at_times_of(trace: Trace, signal: Signal) -> np.ndarray | None:
    """A signal that began with the trace, perhaps at another rate. Each value holds until the next."""
    step: Any = signal.dt
    if step is None or np.ndim(step) or step == typical_step(trace):
        same = step is None or np.array_equal(np.ravel(step)[: np.size(trace.dt)], np.ravel(trace.dt))
        return signal.values if same else None
    samples = np.floor(trace.time / step + 1e-6).astype(int)
    return signal.values[samples[samples < len(signal.values)]]


def following(current: Current, traces: Sequence[Trace]) -> float:
    """The correlation of the voltage with the current, as a quick or a slow membrane would smooth it."""
    from scipy.signal import lfilter

    sums = np.zeros((len(_MEMBRANE_TIMES_MS), 3))
    for values, trace in zip(current.sweeps, traces, strict=True):
        if values is None or not np.isfinite(trace.voltage).all():
            continue
        voltage = trace.voltage - trace.voltage.mean()
        for k, decay in enumerate(np.exp(-typical_step(trace) / np.array(_MEMBRANE_TIMES_MS))):
            drive = lfilter([1 - decay], [1, -decay], values - values[0])
            drive -= drive.mean()
            sums[k] += drive @ voltage, drive @ drive, voltage @ voltage
    return float((sums[:, 0] / np.maximum(np.sqrt(sums[:, 1] * sums[:, 2]), 1e-300)).max())


def from_monitor(monitor: Channel, traces: Sequence[Trace]) -> tuple[Current, bool]:
    """And whether it is made of steps. A monitor with one sweep serves them all."""
    signals = monitor.sweeps * len(traces) if len(monitor.sweeps) == 1 else monitor.sweeps
    factor = units.to_picoamperes(monitor.unit)
    if len(signals) != len(traces):
        reason = f"{monitor.name!r} has {len(signals)} sweeps and the voltage has {len(traces)}"
        return _unknown(traces, reason), False
    measured = _fitted([_at_times_of(*pair) for pair in zip(traces, signals, strict=True)], traces)
    found = [
        None
        if values is None
        else monitors.recover(values * (factor or 1), trace, in_picoamperes=bool(factor))
        for values, trace in zip(measured, traces, strict=True)
    ]
    current = Current([None if one is None else one.current for one in found], bool(factor))
    if any(one is None for one in found):
        current = current.saying(f"{monitor.name!r} does not cover every sweep; those have no current.")
    if any(one.had_echo for one in found if one):
        current = current.saying(f"{monitor.name!r} picks up the spikes; their echoes were taken out.")
    return current, all(one.stepped for one in found if one)


def _from_outputs(own: Current, others: Sequence[Output], traces: Sequence[Trace]) -> Current:
    """A protocol may step another output than the one that goes with this input."""
    rivals = [(Current(_fitted(other.sweeps, traces), other.is_current), other.name) for other in others]
    scored = [(following(current, traces), current, name) for current, name in rivals if current.varies]
    if not scored:
        return own
    score, current, name = max(scored, key=lambda entry: entry[0])
    if score < (following(own, traces) + _FOLLOWS if own.varies else _FOLLOWS):
        return own.saying(f"The protocol also drives {name}, which this cell does not seem to follow.")
    if current.in_picoamperes:
        return current.saying(f"The cell follows {name}, so that is taken as its current.")
    return _unknown(traces, f"The cell follows {name}, which is not in a unit of current")


def _agree(command: Current, monitor: Current) -> bool:
    """But for a holding current, and for the amplifier's filter."""
    pairs = [
        (a, b) for a, b in zip(command.sweeps, monitor.sweeps, strict=True) if a is not None and b is not None
    ]
    if not pairs:
        return True
    # Averaging over a few samples forgives an edge that comes a sample late.
    sent, seen = (np.convolve(x, np.ones(9) / 9, "same") for x in np.concatenate(pairs, axis=1))
    error, size = seen - sent - np.median(seen - sent), np.abs(sent - np.median(sent))
    noise = 4 * np.median(np.abs(error - np.roll(error, 9))) + _MONITOR_TOLERANCE_PA
    wrong = np.abs(error) > _GAIN_TOLERANCE * size + 0.02 * size.max() + noise
    return bool(wrong.sum() <= 0.3 * min(np.sum(size > 0.02 * size.max()), 0.1 * len(size)))


def _checked(command: Current, monitor: Current, name: str, traces: Sequence[Trace]) -> Current:
    """Where the two disagree, the cell's own voltage decides."""
    if not command.varies:
        flat = any(one is None or not one.any() for one in command.sweeps)
        usable = any(one is not None for one in monitor.sweeps)
        return monitor if usable and (flat or monitor.varies) else command
    if not monitor.in_picoamperes or _agree(command, monitor):
        return command
    by_command, by_monitor = following(command, traces), following(monitor, traces)
    clash = f"The protocol's command and the monitor {name!r} disagree"
    if by_monitor >= max(_FOLLOWS, by_command - 0.1):
        return monitor.saying(f"{clash}; the monitor is used.")
    if by_command >= _FOLLOWS:
        return command.saying(f"{clash}. The cell follows the command, which is used.")
    return _unknown(traces, f"{clash}, and the cell follows neither")


def for_channel(channel: Channel, monitor: Channel | None, traces: Sequence[Trace]) -> Current:
    commands = [signal.command for signal in channel.sweeps]
    command = Current(_fitted(commands, traces))
    if channel.no_command:
        command = _unknown(traces, channel.no_command)
    elif any(a is not None and b is None for a, b in zip(commands, command.sweeps, strict=True)):
        command = command.saying("A command waveform is incomplete, so that sweep's current is unknown.")
    command = _from_outputs(command, channel.other_outputs, traces)
    if monitor is None:
        return command
    measured = from_monitor(monitor, traces)[0]
    if all(one is None for one in (*command.sweeps, *measured.sweeps)):
        return measured
    return _checked(command, measured, monitor.name, traces)


def unnamed(candidates: Sequence[Channel], traces: Sequence[Trace]) -> tuple[Channel, Current] | None:
    """An array without a telling name is the current if it holds steps that the voltage follows."""
    for channel in candidates:
        if len(channel.sweeps) == len(traces) and not channel.unit:
            current, stepped = from_monitor(channel, traces)
            if stepped and following(current, traces) >= _SURELY_FOLLOWS:
                note = f"Took {channel.name!r} as the current, in an unknown unit (--current-channel)."
                return channel, current.saying(note)
    return None


def applied(current: Current, traces: Sequence[Trace]) -> list[Trace]:
    found = []
    for values, trace in zip(current.sweeps, traces, strict=True):
        unit: Any = "pA" if current.in_picoamperes and values is not None else None
        found.append(noted(replace(trace, current=values, current_unit=unit), *current.notes))
    return found
