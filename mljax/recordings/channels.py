"""Finding the membrane potential among a file's channels, by unit, name, clamp mode and range."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError, OptionError, listed
from mljax.recordings import monitors, response, units
from mljax.recordings.raw import RawChannel, RawFile, Signal
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import MIN_SAMPLES, RANGE_MV, Trace

MEMBRANE_NAME = re.compile(r"(?i)(?<![a-z])(v|vm|vmem|em|mv)(?![a-z])|^vm|memb|volt|potential|soma")
COMMAND_NAME = re.compile(r"(?i)cmd|command|stim|ttl|trig|sync|piez|laser|light|holding|temp(?!o|s)")
# Spike2 puts a channel's number before its name.
_CURRENT_NAME = re.compile(r"(?i)^(\d+\s+)?(i(?![a-z])|i(inj|stim|cmd|app|ext|m$))|curr|inject")
_OTHER_SIGNAL_NAME = re.compile(
    r"(?i)(?<![a-z])(emg|ecg|ekg|eeg|eog|eng|lfp|resp|resp(ir|_).*|breath.*|pleth.*|(air)?flow|force|pressure"
    r"|nerve|field|extracell.*)(?![a-z])"
)
_GATE_NAME = re.compile(r"(?i)^(u|w|gate)$")

_HIGHEST_REST_MV = -15.0
_FEWEST_EVOKED = 3  # spikes; fewer may fall within a stimulus by chance


class Choice(NamedTuple):
    channels: list[int]  # several where each is a sweep
    factors: list[float]  # to mV
    notes: list[str]
    other_cells: tuple[tuple[int, float], ...] = ()  # each one's channel and factor


class NoVoltageError(InputError):
    """The file is sound, but holds no membrane potential."""


class ClampedError(NoVoltageError):
    """It is in voltage clamp."""


def _evenly(sweep: Signal) -> np.ndarray:
    """Some thousands of values, evenly spread in time."""
    if not isinstance(sweep.dt, np.ndarray):
        return sweep.values[:: max(1, len(sweep.values) // 5000)]
    time = np.cumsum(np.append(0, np.asarray(sweep.dt)))[: len(sweep.values)]
    return sweep.values[np.searchsorted(time, np.linspace(0, time[-1], min(len(time), 5000)))]


def _sample(channel: RawChannel) -> np.ndarray:
    parts = [_evenly(sweep) for sweep in channel.sweeps if len(sweep.values)]
    values = np.concatenate([np.zeros(0), *parts])
    values = values[np.isfinite(values)]
    return values[values != 0] if values.any() else values  # zeros may be padding


def _is_plausible(millivolts: np.ndarray, *, labelled: bool) -> bool:
    """A labelled channel may have lost its offset. An unlabelled one must rest below zero, or spike."""
    low, median, high = np.percentile(millivolts, [0.5, 50, 99.5])
    if low < RANGE_MV[0] or high > RANGE_MV[1]:
        return False
    if labelled:
        return bool(np.abs(millivolts).max() > 1)
    return bool(-130 < median < -10 or (abs(median) <= 20 and low < -2 and np.ptp(millivolts) > 30))


def millivolt_factor(channel: RawChannel, unit: str | None) -> float | None:
    """To mV, if the channel can be a membrane potential: as a whole, or in half of its sweeps."""
    label, each = unit or channel.unit, [_sample(replace(channel, sweeps=[one])) for one in channel.sweeps]

    def fits(values: np.ndarray, factor: float) -> bool:
        return len(values) > 0 and _is_plausible(values * factor, labelled=bool(label))

    for factor in filter(None, [units.to_millivolts(label)] if label else [1.0, 1e3]):
        if fits(_sample(channel), factor) or 2 * sum(fits(one, factor) for one in each) >= max(len(each), 1):
            return factor
    return None


def rough_step(sweep: Signal) -> float:
    """For a first look, before the step is settled."""
    return 0.1 if sweep.dt is None else float(np.median(sweep.dt))


def _traces(channel: RawChannel, factor: float) -> Iterator[Trace]:
    return (Trace(sweep.values * factor, rough_step(sweep)) for sweep in channel.sweeps)


def fires(channel: RawChannel, factor: float) -> bool:
    return any(len(find_spikes(trace).peaks) for trace in _traces(channel, factor))


def _is_stimulated(channel: RawChannel) -> bool:
    return any(np.ptp(s.command) > 0 for s in channel.sweeps if s.command is not None and len(s.command))


def charges_under_steps(current: RawChannel, voltage: RawChannel, factor: float) -> bool:
    """An injected current steps cleanly, and the voltage takes its time. Under a clamp it is the reverse."""
    seen, picoamperes = False, units.to_picoamperes(current.unit) or 1
    for sweep, trace in zip(current.sweeps, _traces(voltage, factor), strict=False):
        if len(sweep.values) != len(trace.voltage) or not np.isfinite(sweep.values).all():
            continue
        found = monitors.recover(sweep.values * picoamperes, trace, in_picoamperes=True)
        each_ms = trace.voltage[:: max(1, round(1 / trace.dt))]
        if not found.stepped or np.abs(np.diff(each_ms)).max(initial=0) > max(2, np.ptp(each_ms) / 2):
            return False
        seen |= bool(np.ptp(found.current) > 0)
    return seen


def is_current(channel: RawChannel) -> bool:
    if units.to_picoamperes(channel.unit):
        return True
    return (
        channel.is_signal
        and not units.to_millivolts(channel.unit)
        and bool(_CURRENT_NAME.search(channel.name))
    )


def _is_staircase(channel: RawChannel, factor: float) -> bool:
    """Flat but for abrupt steps or straight ramps, as a command is and a free membrane is not."""
    for sweep in channel.sweeps:
        block = 10 if isinstance(sweep.dt, np.ndarray) else max(3, round(1 / (sweep.dt or 0.1)))
        values = sweep.values[: len(sweep.values) // block * block].reshape(-1, block) * factor
        bends = np.abs(np.diff(np.median(values, axis=1), 2)) > 0.5
        moving = np.ptp(values, axis=1)[1:-1] > 2
        # A step bends at most three blocks in a row, and moves within just one or two.
        if len(bends) < 8 or np.convolve(bends, np.ones(5), "valid").max() == 5:
            return False
        if np.convolve(moving, np.ones(3), "valid").max() == 3 and bends.any():
            return False
    return True


def _jumps(channel: RawChannel, factor: float) -> bool:
    """From one level straight to another, as a current does, or the voltage under a clamp."""
    values = _sample(channel) * factor
    levels = np.median(values[: len(values) // 5 * 5].reshape(-1, 5), axis=1)
    if len(levels) < 10 or np.ptp(levels) < 10:
        return False
    return bool(np.abs(levels[2:] - levels[:-2]).max() > 0.8 * np.ptp(levels)) and not fires(channel, factor)


def _is_imposed(channel: RawChannel, factor: float) -> bool:
    """Does a sweep cover most of its range within half a ms, which no membrane's charging does?"""

    def leaps(trace: Trace) -> bool:
        voltage, lag = trace.voltage, max(1, round(0.5 / trace.dt))
        if len(voltage) <= lag or not np.ptp(voltage) >= 4:
            return False
        return bool(np.abs(voltage[lag:] - voltage[:-lag]).max() > 0.9 * np.ptp(voltage))

    return any(map(leaps, _traces(channel, factor)))


def _steps_exactly(channel: RawChannel, factor: float) -> bool:
    """From one perfectly still level straight to another, as only a command does, whatever else it holds."""
    changes = np.abs(np.diff(channel.sweeps[0].values * factor))
    around = np.convolve(changes > 0, np.ones(41), "same") if len(changes) > 41 else changes * 0
    return bool(((changes > 20) & (around == 1)).any())


def describe_channels(raw: RawFile) -> str:
    def one(index: int, channel: RawChannel) -> str:
        values = _sample(channel)
        extent = f"{values.min():.4g} to {values.max():.4g}" if len(values) else "only NaN"
        return f"{index} {channel.name!r}, {extent} {channel.unit}".strip()

    described = [one(index, channel) for index, channel in enumerate(raw.channels) if channel.is_signal]
    return "; ".join(described[:6]) + ("; ..." if len(described) > 6 else "")


def _refusal(raw: RawFile, clamped: bool) -> InputError:
    raw = raw if raw.channels else raw.in_voltage_clamp()
    signals = [channel for channel in raw.channels if channel.is_signal]
    samples = [_sample(channel) for channel in signals]
    only_currents = bool(signals) and all(map(is_current, signals))
    if only_currents and raw.clamp == "current":
        cause = (
            f"it is a current-clamp recording, but mislabelled as {signals[0].unit}, so its scale is unknown"
        )
        remedy = "Correct the scaling in the acquisition software, or give --unit if only the label is wrong"
    elif clamped or only_currents or (raw.clamp == "voltage" and any(map(is_current, signals))):
        return ClampedError(
            f"no membrane potential: it is a voltage-clamp recording (channels: {describe_channels(raw)}). "
            "To fit it, add --clamp voltage, or --clamp both beside a current clamp. If a channel does hold "
            "the free potential, name it with --channel."
        )
    elif not signals:
        cause, remedy = "the file holds only times or labels", "Export the voltage column too"
    elif all(len(values) == 0 or np.ptp(values) == 0 for values in samples):
        cause, remedy = "the trace is constant or NaN throughout", "Check the export"
    else:
        cause = "no channel has the unit and range of one"
        remedy = "Name the channel with --channel, and its true unit with --unit"
    return NoVoltageError(
        f"no membrane potential: {cause} (channels: {describe_channels(raw) or 'none'}). {remedy}."
    )


def _other_cells(raw: RawFile, index: int) -> tuple[tuple[int, float], ...]:
    others = [
        (k, channel)
        for k, channel in enumerate(raw.channels)
        if k != index and units.to_millivolts(channel.unit) and not COMMAND_NAME.search(channel.name)
    ]
    found = (
        []
        if raw.columns_are_sweeps
        else [(k, channel, millivolt_factor(channel, None)) for k, channel in others]
    )
    return tuple((k, factor) for k, channel, factor in found if factor and not _jumps(channel, factor))


def _named_channel(raw: RawFile, index: int, unit: str | None) -> Choice:
    if not 0 <= index < len(raw.channels):
        raise InputError(
            f"channel {index} is out of range. Choose a --channel from 0 to {len(raw.channels) - 1}."
        )
    channel = raw.channels[index]
    factor = units.to_millivolts(unit) if unit else millivolt_factor(channel, None)
    if factor is None:
        raise InputError(
            f"channel {index} ({channel.name!r}, "
            f"in {channel.unit or 'no stated unit'}) does not have the unit and "
            "range of a membrane potential. Choose another --channel, or give its true unit with --unit."
        )
    return Choice([index], [factor], [], _other_cells(raw, index))


def _is_clamped(raw: RawFile, index: int, factor: float) -> bool:
    """In voltage clamp the current is the amplifier's first output, and a voltage only echoes the command."""
    currents = [k for k, channel in enumerate(raw.channels) if units.to_picoamperes(channel.unit)]
    if raw.clamp == "current" or not currents or not raw.channels_are_simultaneous:
        return False
    current_first, channel = currents[0] < index, raw.channels[index]
    if _steps_exactly(channel, factor):
        return not charges_under_steps(raw.channels[currents[0]], channel, factor)
    labelled = raw.clamp == "voltage"
    is_hinted = labelled or current_first or _is_imposed(channel, factor)
    if not ((labelled and current_first) or (is_hinted and _is_staircase(channel, factor))):
        return False
    # Outputs often keep their voltage-clamp labels after the amplifier has been switched.
    return not (fires(channel, factor) or charges_under_steps(raw.channels[currents[0]], channel, factor))


def _answers(raw: RawFile, index: int, factor: float) -> list[float]:
    """This voltage's response to its command, its monitor and each of the file's currents; 0 unless clear."""
    channel, traces = raw.channels[index], list(_traces(raw.channels[index], factor))

    def slope(currents: response.Waveforms) -> float:
        if len(currents) != len(traces):
            return 0.0
        pairs = zip(currents, traces, strict=True)
        fitting = [c if c is not None and c.shape == t.voltage.shape else None for c, t in pairs]
        found = response.response(fitting, traces)
        return found.slope if found.is_clear else 0.0

    recorded = (one.sweeps if one and is_current(one) else [] for one in (channel.monitor, *raw.channels))
    return [slope([s.command for s in channel.sweeps]), *(slope([s.values for s in x]) for x in recorded)]


def _are_sweeps(raw: RawFile, tied: list[int], factors: dict[int, float]) -> list[int]:
    """Beside its sweeps a file can hold their currents without a unit, and a few measurements of each."""

    def family(k: int) -> str:
        return re.sub(r"[\d\s]", "", raw.channels[k].name)

    def is_whole(k: int) -> bool:
        return any(len(s.values) >= MIN_SAMPLES and s.dt is not None for s in raw.channels[k].sweeps)

    whole = [
        k for k in tied if is_whole(k) and (raw.channels[k].unit or not _jumps(raw.channels[k], factors[k]))
    ]
    families = set(map(family, whole))
    return [k for k in tied if family(k) in families] or tied


def _fires_on_command(channel: RawChannel, factor: float) -> bool:
    """As under brief pulses, which leave too little between the spikes for a clear response."""
    traces, commands = list(_traces(channel, factor)), [sweep.command for sweep in channel.sweeps]
    if any(one is None or one.shape != t.voltage.shape for one, t in zip(commands, traces, strict=True)):
        return False
    spikes = sum(len(find_spikes(trace).peaks) for trace in traces)
    return spikes >= _FEWEST_EVOKED and response.drives_the_spikes(commands, traces)


def _liveliest(raw: RawFile, tied: list[int], factors: dict[int, float]) -> tuple[int, str]:
    """Of several cells, the one that follows a current; or else that fires, or has a command."""
    answers = np.array([_answers(raw, k, factors[k]) for k in tied])
    # A cell that is only coupled to the stimulated one answers far more weakly.
    follows = dict(zip(tied, (answers > answers.max(0) / 5).any(1).tolist(), strict=True))

    def merit(k: int) -> tuple[bool, ...]:
        channel = raw.channels[k]
        driven = follows[k] or _fires_on_command(channel, factors[k])
        return driven, fires(channel, factors[k]), _is_stimulated(channel)

    merits = {k: merit(k) for k in tied}
    best = max(tied, key=merits.__getitem__)
    others_fire = any(merits[k][1] for k in tied if k != best)
    reason = "which fires" if merits[best][1] and not others_fire else "which is stimulated"
    took = f"channel {best}, {reason}" if len(set(merits.values())) > 1 else "the first"
    return (
        best,
        f"Channels {', '.join(map(str, tied))} all look like a membrane potential; took {took} (--channel).",
    )


def _doubts(channel: RawChannel, factor: float) -> list[str]:
    values = _sample(channel) * factor
    if _OTHER_SIGNAL_NAME.search(channel.name):
        reason = "is named as another kind of signal"
    elif len(values) and np.quantile(values, 0.25) > _HIGHEST_REST_MV:
        reason = (
            f"rests near {np.median(values):.0f} mV, as EMG, breathing or a trace without its offset would"
        )
    else:
        return []
    return [f"{channel.name!r} {reason}. It may not be a membrane potential (--channel)."]


def command_channel(raw: RawFile) -> int | None:
    """A voltage that is named as a command, which `find_voltage` would pass over."""
    named = (k for k, c in enumerate(raw.channels) if COMMAND_NAME.search(c.name) and not is_current(c))
    return next((k for k in named if millivolt_factor(raw.channels[k], None)), None)


def find_voltage(raw: RawFile, channel: int | None, unit: str | None) -> Choice:
    if unit is not None and units.to_millivolts(unit) is None:
        raise OptionError(f"{unit!r} is not a unit of voltage. Use V, mV or uV.")
    if channel is not None:
        return _named_channel(raw, channel, unit)
    signals = {k: c for k, c in enumerate(raw.channels) if c.is_signal}
    signals = {k: c for k, c in signals.items() if not _GATE_NAME.match(c.name)} or signals
    if not signals or (unit is None or len(signals) > 1):
        signals = {k: c for k, c in signals.items() if not is_current(c)}
    factors = {k: factor for k, c in signals.items() if (factor := millivolt_factor(c, unit))}
    commands = [k for k in factors if COMMAND_NAME.search(signals[k].name)]
    free = [k for k in factors if not _is_clamped(raw, k, factors[k])]
    if len(free) < len(
        factors
    ):  # beside a clamp's steps, a flat voltage is the step to the holding potential
        free = [k for k in free if np.ptp(_sample(signals[k])) * factors[k] > 1]
    free = [
        k
        for k in free
        if k not in commands or (len(factors) == 1 and not _is_staircase(signals[k], factors[k]))
    ]
    if not free:
        raise _refusal(raw, clamped=bool(factors) and any(map(is_current, raw.channels)))

    def evidence(k: int) -> tuple[bool, ...]:
        values = _sample(signals[k]) * factors[k]
        lively = len(np.unique(values)) > min(8, len(values) // 4)
        stated = bool(signals[k].unit or MEMBRANE_NAME.search(signals[k].name))
        lively = lively and not _OTHER_SIGNAL_NAME.search(signals[k].name)
        if raw.columns_are_sweeps:
            return lively, stated
        return lively, bool(np.median(values) < -10), bool(MEMBRANE_NAME.search(signals[k].name)), stated

    best = max(map(evidence, free))
    tied = [k for k in free if evidence(k) == best]
    notes = []
    if len(tied) > 1 and not raw.columns_are_sweeps:
        chosen, note = _liveliest(raw, tied, factors)
        tied, notes = [chosen], [note]
    elif len(tied) > 1 and (sweeps := _are_sweeps(raw, tied, factors)) != tied:
        others = [signals[k].name for k in tied if k not in sweeps]
        tied, notes = sweeps, [f"Left out {listed(others)}: no sweep of a voltage (--channel)."]
    notes += _doubts(signals[tied[0]], factors[tied[0]])
    if unit is None and not signals[tied[0]].unit:
        notes.append(
            f"The voltage has no unit; its range suggests {'V' if factors[tied[0]] > 1 else 'mV'} (--unit)."
        )
    return Choice(tied, [factors[k] for k in tied], notes, _other_cells(raw, tied[0]))
