"""Which current a cell was given: a command, a monitor's signal, or none that can be trusted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from mljax.errors import listed
from mljax.recordings import monitors, response, units
from mljax.recordings.raw import Output, RawChannel, Signal
from mljax.recordings.response import FOLLOWS, Waveforms
from mljax.recordings.trace import Trace, noted, typical_step

# A command may end this share of the sweep early; its last value then carries on.
_SHORT_COMMAND = 0.02

# A monitor may begin this share of the sweep late; its first value then reaches back.
_LATE_MONITOR = 0.25

_SURELY_FOLLOWS = 0.6

# A cell that is only coupled to the stimulated one answers at least this many times more weakly.
_COUPLED = 5.0

_GAIN_TOLERANCE = 0.1
_MONITOR_TOLERANCE_PA = 2.0

REMEDY = "Name its source with --current-channel or --current-file, or give --steps."
_ECHOES = "picks up the spikes; their echoes were taken out."


class Current(NamedTuple):
    sweeps: Waveforms
    in_picoamperes: bool = True
    notes: tuple[str, ...] = ()
    name: str = "the protocol's command"

    @property
    def varies(self) -> bool:
        return any(np.ptp(one) > 0 for one in self.sweeps if one is not None and len(one))

    def saying(self, note: str) -> "Current":
        return self._replace(notes=(*self.notes, note))


class Neighbour(NamedTuple):
    """Another cell in the same file, with the current that seems to go with it."""

    traces: Sequence[Trace]
    current: Current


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
    """`signal.start` counts from the trace's first sample. Each value holds until the next."""
    step = signal.dt
    if signal.start > _LATE_MONITOR * typical_step(trace) * len(trace.voltage):
        return None
    if step is None or np.ndim(step) or (step == typical_step(trace) and not signal.start):
        same = step is None or np.array_equal(np.ravel(step)[: np.size(trace.dt)], np.ravel(trace.dt))
        return signal.values if same else None
    samples = np.floor(np.maximum(trace.time - signal.start, 0) / step + 1e-6).astype(int)
    return signal.values[samples[samples < len(signal.values)]]


def following(current: Current, traces: Sequence[Trace]) -> float:
    return response.correlation(current.sweeps, traces)


def from_monitor(monitor: RawChannel, traces: Sequence[Trace]) -> tuple[Current, bool]:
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
    current = Current(
        [None if one is None else one.current for one in found], bool(factor), name=repr(monitor.name)
    )
    if any(one is None for one in found):
        current = current.saying(f"{monitor.name!r} does not cover every sweep; those have no current.")
    if (late := max(signal.start for signal in signals)) > 1:
        current = current.saying(
            f"{monitor.name!r} begins {late:g} ms late; its first value stands in until then."
        )
    if any(one.had_echo for one in found if one):
        current = current.saying(f"{monitor.name!r} {_ECHOES}")
    return current, all(one.stepped for one in found if one)


def _from_stimulus(stimulus: Current, traces: Sequence[Trace]) -> Current:
    found = [
        None if values is None else monitors.recover_stimulus(values, trace)
        for values, trace in zip(stimulus.sweeps, traces, strict=True)
    ]
    current = stimulus._replace(sweeps=[None if one is None else one.current for one in found])
    return current.saying(f"The stimulus {_ECHOES}") if any(one.had_echo for one in found if one) else current


def _from_outputs(own: Current, others: Sequence[Output], traces: Sequence[Trace]) -> Current:
    """A protocol may step another output than the one that goes with this input."""
    rivals = [
        (Current(_fitted(other.sweeps, traces), other.is_current, name=other.name), other.name)
        for other in others
    ]
    scored = [(following(current, traces), current, name) for current, name in rivals if current.varies]
    if not scored:
        return own
    score, current, name = max(scored, key=lambda entry: entry[0])
    if score < (following(own, traces) + FOLLOWS if own.varies else FOLLOWS):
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
    if by_monitor >= max(FOLLOWS, by_command - 0.1):
        return monitor.saying(f"{clash}; the monitor is used.")
    if by_command >= FOLLOWS:
        return command.saying(f"{clash}. The cell follows the command, which is used.")
    return _unknown(traces, f"{clash}, and the cell follows neither")


def _is_surely_own(monitor: Current, stepped: bool, traces: Sequence[Trace]) -> bool:
    """Or so small that it does not matter whose it is."""
    size = max((np.abs(one).max() for one in monitor.sweeps if one is not None and len(one)), default=0)
    if size <= _MONITOR_TOLERANCE_PA * monitor.in_picoamperes:
        return True
    is_clear = response.response(monitor.sweeps, traces).is_clear
    return (is_clear and stepped) or following(monitor, traces) >= _SURELY_FOLLOWS


def for_channel(channel: RawChannel, monitor: RawChannel | None, traces: Sequence[Trace]) -> Current:
    commands = [signal.command for signal in channel.sweeps]
    command = Current(_fitted(commands, traces))
    if channel.no_command:
        command = _unknown(traces, channel.no_command)
    elif any(a is not None and b is None for a, b in zip(commands, command.sweeps, strict=True)):
        command = command.saying("A command waveform is incomplete, so that sweep's current is unknown.")
    if channel.command_may_be_measured:
        command = _from_stimulus(command, traces)
    command = _from_outputs(command, channel.other_outputs, traces)
    if monitor is None:
        return command
    measured, stepped = from_monitor(monitor, traces)
    if monitor is not channel.monitor and not _is_surely_own(measured, stepped, traces):
        measured = measured.saying(
            f"Took {monitor.name!r} as the cell's current, which the voltage does not confirm. If it is "
            f"another amplifier's, as under voltage clamp, it is the wrong one. {REMEDY}"
        )
    if all(one is None for one in (*command.sweeps, *measured.sweeps)):
        return measured
    return _checked(command, measured, monitor.name, traces)


def _is_the_same(first: Current, second: Current) -> bool:
    pairs = zip(first.sweeps, second.sweeps, strict=True)
    return all(a is None or b is None or (a.shape == b.shape and np.allclose(a, b)) for a, b in pairs)


def _reaches_another(current: Current, traces: Sequence[Trace], neighbours: Sequence[Neighbour]) -> bool:
    """Does a cell with no other input answer it far more strongly?"""
    lengths, own = [len(trace.voltage) for trace in traces], response.response(current.sweeps, traces)
    for other in neighbours:
        together = [len(trace.voltage) for trace in other.traces] == lengths
        if together and (not other.current.varies or _is_the_same(current, other.current)):
            theirs = response.response(current.sweeps, other.traces)
            if theirs.is_clear and theirs.slope > _COUPLED * (abs(own.slope) + own.error):
                return True
    return False


def own_input(
    current: Current, traces: Sequence[Trace], neighbours: Sequence[Neighbour], monitors: Sequence[RawChannel]
) -> Current:
    """On a rig with several amplifiers, the `current` that seems to go with a voltage can be another cell's.

    One of the file's other `monitors` may then be the right one.
    """

    def is_foreign(one: Current) -> bool:
        return response.is_unanswered(one.sweeps, traces) or _reaches_another(one, traces, neighbours)

    if current.varies and not is_foreign(current):
        return current
    for monitor in monitors:
        other = from_monitor(monitor, traces)[0]
        if (
            response.response(other.sweeps, traces).is_clear
            and following(other, traces) >= FOLLOWS
            and not is_foreign(other)
        ):
            return other.saying(f"The cell follows {monitor.name!r}, so that is taken as its current.")
    if not current.varies:
        return current
    return _unknown(traces, f"The voltage does not follow {current.name}, which may be another cell's")


def naming_the_rest(current: Current, recorded: Sequence[RawChannel], traces: Sequence[Trace]) -> Current:
    """Each recorded current is either this one, or named as left out."""

    def is_accounted_for(channel: RawChannel) -> bool:
        if any(repr(channel.name) in words for words in (current.name, *current.notes)):
            return True
        both = zip(current.sweeps, from_monitor(channel, traces)[0].sweeps, strict=True)
        pairs = [np.array([a, b]) for a, b in both if a is not None and b is not None]
        if not pairs:
            return False
        used, other = np.hstack(pairs)
        is_level = (
            np.abs(used - other).mean() <= _MONITOR_TOLERANCE_PA + _GAIN_TOLERANCE * np.abs(used).mean()
        )
        return bool(is_level or np.corrcoef(used, other)[0, 1] >= _SURELY_FOLLOWS)

    if not (left := [channel.name for channel in recorded if not is_accounted_for(channel)]):
        return current
    return current.saying(f"Left out {listed(left)}, which is not this cell's current (--current-channel).")


def own_inputs(each: Sequence[Current], traces: Sequence[Trace]) -> list[Current]:
    """For sweeps that are columns of their own, and are judged together."""
    joined = Current([one for current in each for one in current.sweeps], name=each[0].name)
    if (judged := own_input(joined, traces, [], [])) is joined:
        return list(each)
    return [judged._replace(sweeps=[None] * len(current.sweeps)) for current in each]


def doubted(current: Current, traces: Sequence[Trace]) -> Current:
    """For a current that the user or the format says is this cell's."""
    if current.varies and response.is_unanswered(current.sweeps, traces):
        return current.saying(
            "The voltage does not seem to follow the current. Check that it is this cell's."
        )
    return current


def unnamed(candidates: Sequence[RawChannel], traces: Sequence[Trace]) -> tuple[RawChannel, Current] | None:
    """An array without a telling name is the current if it holds steps that the voltage follows."""
    for channel in candidates:
        if len(channel.sweeps) == len(traces) and not channel.unit:
            current, stepped = from_monitor(channel, traces)
            follows = following(current, traces)
            answered = follows >= FOLLOWS and response.response(current.sweeps, traces).is_clear
            if stepped and (answered or follows >= _SURELY_FOLLOWS):
                note = f"Took {channel.name!r} as the current, in an unknown unit (--current-channel)."
                return channel, current.saying(note)
    return None


def applied(current: Current, traces: Sequence[Trace]) -> list[Trace]:
    found = []
    for values, trace in zip(current.sweeps, traces, strict=True):
        unit: Literal["pA"] | None = "pA" if current.in_picoamperes and values is not None else None
        found.append(noted(replace(trace, current=values, current_unit=unit), *current.notes))
    return found
