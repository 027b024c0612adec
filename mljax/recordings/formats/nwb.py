"""Neurodata Without Borders, through pynwb."""

import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from mljax.errors import InputError
from mljax.files import natural_order
from mljax.recordings import timing, units
from mljax.recordings.raw import RawChannel, RawFile, Signal

if TYPE_CHECKING:
    from pynwb import NWBFile, TimeSeries

_LARGEST_BIAS_PA = 1e6


class _Part(NamedTuple):
    series: "TimeSeries"
    rows: slice

    def values(self) -> np.ndarray:
        data = np.asarray(self.series.data[self.rows], float).ravel()
        own = getattr(self.series, "channel_conversion", None)
        scale = float(self.series.conversion) * (1.0 if own is None else float(own[0]))
        return data * scale + float(self.series.offset or 0)

    def times(self) -> np.ndarray:
        """In seconds."""
        if not self.series.rate:
            return np.asarray(self.series.timestamps[self.rows], float)
        index = np.arange(*self.rows.indices(len(self.series.data)))
        return float(self.series.starting_time or 0) + index / float(self.series.rate)

    def step(self) -> timing.Step:
        step = 1 / float(self.series.rate) if self.series.rate else timing.step_from_stamps(self.times())
        return timing.in_milliseconds(step, 1e3)


def _electrode(series: "TimeSeries") -> str:
    return getattr(getattr(series, "electrode", None), "name", "")


def _is_clamped(response: "TimeSeries") -> bool:
    return type(response).__name__ == "VoltageClampSeries"


def _drives(stimulus: "TimeSeries", response: "TimeSeries") -> bool:
    """Has it the unit that this clamp imposes?"""
    convert = units.to_millivolts if _is_clamped(response) else units.to_picoamperes
    return bool(convert(getattr(stimulus, "unit", "")))


def _stimuli(file: "NWBFile", responses: list["TimeSeries"]) -> dict[str, "TimeSeries"]:
    """Each response's stimulus: by the sweep number, else the name's numbers."""

    def by_sweep(series: "TimeSeries") -> tuple | None:
        number = getattr(series, "sweep_number", None)
        return None if number is None else (_electrode(series), int(number))

    def by_name(series: "TimeSeries") -> tuple:
        return _electrode(series), *re.findall(r"[0-9]+", series.name)

    pairs: dict[str, TimeSeries] = {}
    for response in responses:
        stimuli = [series for series in file.stimulus.values() if _drives(series, response)]
        for key in (by_sweep, by_name):
            found = [
                series for series in stimuli if key(response) is not None and key(series) == key(response)
            ]
            if len(found) > 1:  # several protocols, each numbered from the start
                found = [s for s in found if s.name.partition("_")[2] == response.name.partition("_")[2]]
            if len(found) == 1:
                pairs.setdefault(response.name, found[0])
    return pairs


def _tabled(file: "NWBFile") -> dict[str, list[tuple[_Part, _Part | None]]]:
    """The recordings table can cut one series into several sweeps, each with its own part of a stimulus."""
    table, found = file.intracellular_recordings, defaultdict(list)
    if table is None or not len(table):
        return {}
    for row in zip(table["responses"]["response"][:], table["stimuli"]["stimulus"][:], strict=True):
        response, stimulus = (
            None
            if one.timeseries is None or one.idx_start < 0
            else _Part(one.timeseries, slice(one.idx_start, one.idx_start + one.count))
            for one in row
        )
        if response:
            drives = stimulus and _drives(stimulus.series, response.series)
            found[response.series.name].append((response, stimulus if drives else None))
    return found


def _stimulus_at(times: np.ndarray, stimulus: _Part) -> np.ndarray:
    """In pA or in mV, at `times` in seconds. NaN where it is unknown."""
    factor = units.to_picoamperes(stimulus.series.unit) or units.to_millivolts(stimulus.series.unit) or 1.0
    own, values = stimulus.times(), stimulus.values() * factor
    if not (len(own) and len(times)):
        return np.full(len(times), np.nan)
    slack = 1e-3 * (times[-1] - times[0]) / len(times)
    # A stimulus that was saved once for many sweeps keeps a clock of its own.
    if own[0] > times[-1] or own[-1] < times[0]:
        own = own - own[0] + times[0]
    index, late = np.searchsorted(own, times + slack, "right") - 1, own[0] > times[0] + 1e3 * slack
    found = np.where(index < 0, 0.0 if late else values[0], values[index])
    # One that is cut off in mid-step says nothing of the rest. Stamps alone may mark just the changes.
    over = times > own[-1] + (own[-1] - own[0]) / max(len(own) - 1, 1) - slack
    sparse = not stimulus.series.rate and 10 * len(own) < len(times)
    return np.where(over & ~np.bool_(sparse), 0.0 if late or values[-1] == 0 else np.nan, found)


def _command(response: _Part, stimulus: _Part | None, notes: list[str]) -> np.ndarray | None:
    if type(response.series).__name__ == "IZeroClampSeries":
        return np.zeros(len(response.times()))
    if stimulus is None:
        return None
    bias = 1e12 * np.nan_to_num(float(getattr(response.series, "bias_current", None) or 0))
    if abs(bias) > _LARGEST_BIAS_PA:
        notes.append("The bias current is far too large to be in amperes, and is left out of the current.")
        bias = 0
    return _stimulus_at(response.times(), stimulus) + bias


def read_nwb(path: Path) -> RawFile:
    """One channel for each electrode and clamp mode; its sweeps are the acquired series."""
    from pynwb import NWBHDF5IO, TimeSeries
    from pynwb.icephys import CurrentClampSeries, PatchClampSeries

    with NWBHDF5IO(str(path), "r", load_namespaces=True) as io:
        file = io.read()
        acquired = [series for series in file.acquisition.values() if isinstance(series, TimeSeries)]
        responses = [series for series in acquired if isinstance(series, PatchClampSeries)] or acquired
        responses = [series for series in responses if np.prod(series.data.shape[1:]) == 1]
        if not responses:
            raise InputError("no membrane potential: the file's acquisition holds no intracellular series.")
        responses.sort(key=lambda series: natural_order(series.name))
        responses.sort(key=lambda series: not isinstance(series, CurrentClampSeries))
        stimuli, tabled, notes = _stimuli(file, responses), _tabled(file), list[str]()
        channels: dict[tuple[str, str], RawChannel] = {}
        for series in responses:
            name = _electrode(series) or series.name
            channel = channels.setdefault((name, series.unit), RawChannel(name, series.unit, []))
            channel.command_may_be_measured = True
            paired = _Part(stimuli[series.name], slice(None)) if series.name in stimuli else None
            for part, stimulus in tabled.get(series.name) or [(_Part(series, slice(None)), None)]:
                channel.sweeps.append(signal := Signal(series.name, part.values(), part.step()))
                if not _is_clamped(series):
                    signal.command = _command(part, stimulus or paired, notes)
                elif own := stimulus or paired:
                    signal.potential = _stimulus_at(part.times(), own)
        if not isinstance(responses[0], PatchClampSeries):
            return RawFile(list(channels.values()))
        clamp: Literal["current", "voltage"] = (
            "current" if isinstance(responses[0], CurrentClampSeries) else "voltage"
        )
        clamped = [channel for channel in channels.values() if units.to_picoamperes(channel.unit)]
        return RawFile(
            list(channels.values()), clamp, channels_are_simultaneous=False, notes=notes, clamped=clamped
        )
