"""Finding the membrane potential among a file's channels, by unit, name, clamp mode and range."""

import re
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError, OptionError
from mljax.recordings import units
from mljax.recordings.raw import Channel, RawFile, Signal

_MEMBRANE_NAME = re.compile(r"(?i)(?<![a-z])(v|vm|vmem|em|mv)(?![a-z])|^vm|memb|volt|potential|soma")
_COMMAND_NAME = re.compile(r"(?i)cmd|command|stim|ttl|trig|sync|piez|laser|light|holding|temp(?!o|s)")
_CURRENT_NAME = re.compile(r"(?i)^i(?![a-z])|^i(inj|stim|cmd|app|ext|m$)|curr|inject")
_GATE_NAME = re.compile(r"(?i)^(u|w|gate)$")

_RANGE_MV = (-250.0, 200.0)


class Choice(NamedTuple):
    channels: list[int]  # several where each is a sweep
    factors: list[float]  # to mV
    notes: list[str]


def _evenly(sweep: Signal) -> np.ndarray:
    """Some thousands of values, evenly spread in time."""
    if not np.ndim(sweep.dt):
        return sweep.values[:: max(1, len(sweep.values) // 5000)]
    time = np.cumsum(np.append(0, np.asarray(sweep.dt)))[: len(sweep.values)]
    return sweep.values[np.searchsorted(time, np.linspace(0, time[-1], min(len(time), 5000)))]


def _sample(channel: Channel) -> np.ndarray:
    parts = [_evenly(sweep) for sweep in channel.sweeps if len(sweep.values)]
    values = np.concatenate([np.zeros(0), *parts])
    values = values[np.isfinite(values)]
    return values[values != 0] if values.any() else values  # zeros may be padding


def _is_plausible(millivolts: np.ndarray, *, labelled: bool) -> bool:
    """A labelled channel may have lost its offset. An unlabelled one must rest below zero, or spike."""
    low, median, high = np.percentile(millivolts, [0.5, 50, 99.5])
    if low < _RANGE_MV[0] or high > _RANGE_MV[1]:
        return False
    if labelled:
        return bool(np.abs(millivolts).max() > 1)
    return bool(-130 < median < -10 or (abs(median) <= 20 and low < -2 and np.ptp(millivolts) > 30))


def _factor(channel: Channel, unit: str | None) -> float | None:
    """To mV, if the channel can be a membrane potential."""
    values, label = _sample(channel), unit or channel.unit
    if not len(values):
        return None
    options = [units.to_millivolts(label)] if label else [1.0, 1e3]
    return next((f for f in options if f and _is_plausible(values * f, labelled=bool(label))), None)


def _is_current(channel: Channel) -> bool:
    if units.to_picoamperes(channel.unit):
        return True
    return (
        channel.is_signal
        and not units.to_millivolts(channel.unit)
        and bool(_CURRENT_NAME.search(channel.name))
    )


def _is_staircase(channel: Channel, factor: float) -> bool:
    """Flat but for abrupt steps or straight ramps, as a command is and a free membrane is not."""
    for sweep in channel.sweeps:
        block = max(3, round(1 / np.median(sweep.dt or 0.1))) if np.ndim(sweep.dt) == 0 else 10
        values = sweep.values[: len(sweep.values) // block * block].reshape(-1, block) * factor
        bends = np.abs(np.diff(np.median(values, axis=1), 2)) > 0.5
        moving = np.ptp(values, axis=1)[1:-1] > 2
        # A step bends at most three blocks in a row, and moves within just one or two.
        if len(bends) < 8 or np.convolve(bends, np.ones(5), "valid").max() == 5:
            return False
        if np.convolve(moving, np.ones(3), "valid").max() == 3 and bends.any():
            return False
    return True


def _describe(raw: RawFile) -> str:
    def one(index: int, channel: Channel) -> str:
        values = _sample(channel)
        extent = f"{values.min():.4g} to {values.max():.4g}" if len(values) else "only NaN"
        return f"{index} {channel.name!r}, {extent} {channel.unit}".strip()

    described = [one(index, channel) for index, channel in enumerate(raw.channels) if channel.is_signal]
    return "; ".join(described[:6]) + ("; ..." if len(described) > 6 else "")


def _refusal(raw: RawFile, clamped: bool) -> InputError:
    signals = [channel for channel in raw.channels if channel.is_signal]
    samples = [_sample(channel) for channel in signals]
    only_currents = bool(signals) and all(map(_is_current, signals))
    if only_currents and raw.clamp == "current":
        cause = (
            f"it is a current-clamp recording, but mislabelled as {signals[0].unit}, so its scale is unknown"
        )
        remedy = "Correct the scaling in the acquisition software, or give --unit if only the label is wrong"
    elif clamped or only_currents or (raw.clamp == "voltage" and any(map(_is_current, signals))):
        cause = "it is a voltage-clamp recording"
        remedy = (
            "mljax needs current clamp; if a channel does hold the free potential, name it with --channel"
        )
    elif not signals:
        cause, remedy = "the file holds only times or labels", "Export the voltage column too"
    elif all(len(values) == 0 or np.ptp(values) == 0 for values in samples):
        cause, remedy = "the trace is constant or NaN throughout", "Check the export"
    else:
        cause = "no channel has the unit and range of one"
        remedy = "Name the channel with --channel, and its true unit with --unit"
    return InputError(f"no membrane potential: {cause} (channels: {_describe(raw) or 'none'}). {remedy}.")


def _named_channel(raw: RawFile, index: int, unit: str | None) -> Choice:
    if not 0 <= index < len(raw.channels):
        raise InputError(
            f"channel {index} is out of range. Choose a --channel from 0 to {len(raw.channels) - 1}."
        )
    channel = raw.channels[index]
    factor = units.to_millivolts(unit) if unit else _factor(channel, None)
    if factor is None:
        raise InputError(
            f"channel {index} ({channel.name!r}, "
            f"in {channel.unit or 'no stated unit'}) does not have the unit and "
            "range of a membrane potential. Choose another --channel, or give its true unit with --unit."
        )
    return Choice([index], [factor], [])


def _is_clamped(raw: RawFile, index: int, factor: float) -> bool:
    """In voltage clamp the current is the amplifier's first output, and a voltage only echoes the command."""
    currents = [k for k, channel in enumerate(raw.channels) if units.to_picoamperes(channel.unit)]
    if raw.clamp == "current" or not currents or not raw.channels_are_simultaneous:
        return False
    current_first = currents[0] < index
    if raw.clamp == "voltage" and current_first:
        return True
    return (raw.clamp == "voltage" or current_first) and _is_staircase(raw.channels[index], factor)


def find_voltage(raw: RawFile, channel: int | None, unit: str | None) -> Choice:
    if unit is not None and units.to_millivolts(unit) is None:
        raise OptionError(f"{unit!r} is not a unit of voltage. Use V, mV or uV.")
    if channel is not None:
        return _named_channel(raw, channel, unit)
    signals = {k: c for k, c in enumerate(raw.channels) if c.is_signal and not _GATE_NAME.match(c.name)}
    if not signals or (unit is None or len(signals) > 1):
        signals = {k: c for k, c in signals.items() if not _is_current(c)}
    factors = {k: factor for k, c in signals.items() if (factor := _factor(c, unit))}
    commands = [k for k in factors if _COMMAND_NAME.search(signals[k].name)]
    free = [k for k in factors if not _is_clamped(raw, k, factors[k])]
    free = [
        k
        for k in free
        if k not in commands or (len(factors) == 1 and not _is_staircase(signals[k], factors[k]))
    ]
    if not free:
        raise _refusal(raw, clamped=bool(factors) and any(map(_is_current, raw.channels)))

    def evidence(k: int) -> tuple[bool, ...]:
        values = _sample(signals[k]) * factors[k]
        lively = len(np.unique(values)) > min(8, len(values) // 4)
        stated = bool(signals[k].unit or _MEMBRANE_NAME.search(signals[k].name))
        if raw.columns_are_sweeps:
            return lively, stated
        return lively, bool(np.median(values) < -10), bool(_MEMBRANE_NAME.search(signals[k].name)), stated

    best = max(map(evidence, free))
    tied = [k for k in free if evidence(k) == best]
    notes = []
    if len(tied) > 1 and not raw.columns_are_sweeps:
        notes.append(
            f"Channels {', '.join(map(str, tied))} all look like a membrane potential; "
            "took the first (--channel)."
        )
        tied = tied[:1]
    if unit is None and not signals[tied[0]].unit:
        notes.append(
            f"The voltage has no unit; its range suggests {'V' if factors[tied[0]] > 1 else 'mV'} (--unit)."
        )
    return Choice(tied, [factors[k] for k in tied], notes)


def find_currents(raw: RawFile, choice: Choice) -> list[Channel | None]:
    """For each chosen channel, the recorded current that goes with it."""
    currents = [c for k, c in enumerate(raw.channels) if _is_current(c) and k not in choice.channels]
    if not currents or not raw.channels_are_simultaneous:
        return [None] * len(choice.channels)
    if len(currents) == len(choice.channels):
        return list(currents)
    return [next((c for c in currents if _COMMAND_NAME.search(c.name)), currents[0])] * len(choice.channels)
