"""Neurodata Without Borders, through pynwb."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mljax.errors import InputError
from mljax.files import natural_order
from mljax.recordings import timing, units
from mljax.recordings.raw import Channel, RawFile, Signal


def _values(series: Any) -> np.ndarray:
    values = np.asarray(series.data[:], float) * float(series.conversion) + float(series.offset or 0)
    return values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values


def _step(series: Any) -> Any:
    if series.rate:
        return timing.in_milliseconds(1 / float(series.rate), 1e3)
    return timing.in_milliseconds(timing.step_from_stamps(np.asarray(series.timestamps[:], float)), 1e3)


def _electrode(series: Any) -> str:
    return getattr(getattr(series, "electrode", None), "name", "")


def _stimuli(file: Any, responses: list[Any]) -> dict[str, Any]:
    """Each response's stimulus: by the recordings table, else the sweep number, else the name's numbers."""

    def by_sweep(series: Any) -> tuple | None:
        number = getattr(series, "sweep_number", None)
        return None if number is None else (_electrode(series), int(number))

    def by_name(series: Any) -> tuple:
        return _electrode(series), *re.findall(r"[0-9]+", series.name)

    stimuli = [
        series for series in file.stimulus.values() if units.to_picoamperes(getattr(series, "unit", ""))
    ]
    pairs: dict[str, Any] = {}
    for response in responses:
        for key in (by_sweep, by_name):
            found = [
                series for series in stimuli if key(response) is not None and key(series) == key(response)
            ]
            if len(found) > 1:  # several protocols, each numbered from the start
                found = [s for s in found if s.name.partition("_")[2] == response.name.partition("_")[2]]
            if len(found) == 1:
                pairs.setdefault(response.name, found[0])
    table = file.intracellular_recordings
    if table is not None and len(table):
        rows = zip(table["responses"]["response"][:], table["stimuli"]["stimulus"][:], strict=True)
        for response, stimulus in rows:
            if response.timeseries is not None and any(stimulus.timeseries is series for series in stimuli):
                pairs[response.timeseries.name] = stimulus.timeseries
    return pairs


def _command(response: Any, stimulus: Any) -> np.ndarray | None:
    if type(response).__name__ == "IZeroClampSeries":
        return np.zeros(len(response.data))
    if stimulus is None or stimulus.rate != response.rate:
        return None
    return _values(stimulus) * (units.to_picoamperes(stimulus.unit) or 1.0)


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
        stimuli = _stimuli(file, responses)
        channels: dict[tuple[str, str], Channel] = {}
        for series in responses:
            name = _electrode(series) or series.name
            signal = Signal(
                series.name, _values(series), _step(series), _command(series, stimuli.get(series.name))
            )
            channels.setdefault((name, series.unit), Channel(name, series.unit, [])).sweeps.append(signal)
        if not isinstance(responses[0], PatchClampSeries):
            return RawFile(list(channels.values()))
        clamp: Any = "current" if isinstance(responses[0], CurrentClampSeries) else "voltage"
        return RawFile(list(channels.values()), clamp, channels_are_simultaneous=False)
