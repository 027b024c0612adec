"""Which of a file's channels hold the current that goes with a voltage."""

from dataclasses import replace

from mljax.errors import InputError
from mljax.recordings import units
from mljax.recordings.channels import COMMAND_NAME, Choice, describe_channels, is_current, millivolt_factor
from mljax.recordings.raw import RawChannel, RawFile


def recorded_currents(raw: RawFile, choice: Choice) -> list[RawChannel]:
    """Those that were recorded along with the chosen channels."""
    currents = [c for k, c in enumerate(raw.channels) if is_current(c) and k not in choice.channels]
    return currents if raw.channels_are_simultaneous else []


def find_monitors(raw: RawFile, choice: Choice) -> list[RawChannel | None]:
    """For each chosen channel, the recorded current that goes with it."""
    if not (currents := recorded_currents(raw, choice)):
        return [raw.channels[k].monitor for k in choice.channels]
    if len(currents) == len(choice.channels):
        return list(currents)
    # Two amplifiers are wired in the same order.
    cells = [
        k for k, c in enumerate(raw.channels) if units.to_millivolts(c.unit) and millivolt_factor(c, None)
    ]
    if len(cells) == len(currents) and set(choice.channels) <= set(cells):
        return [currents[cells.index(k)] for k in choice.channels]
    return [next((c for c in currents if COMMAND_NAME.search(c.name)), currents[0])] * len(choice.channels)


def only_current(raw: RawFile) -> RawChannel:
    """Of a file that the user named as the current."""
    signals = [channel for channel in raw.channels if channel.is_signal]
    found = [channel for channel in signals if is_current(channel)] or signals
    if raw.columns_are_sweeps and len({channel.unit for channel in found}) == 1:
        return replace(found[0], sweeps=[sweep for channel in found for sweep in channel.sweeps])
    if len(found) != 1:
        raise InputError(
            f"which is the current (channels: {describe_channels(raw)})? Name it with --current-channel."
        )
    return found[0]
