"""Igor binary waves and packed experiments, through igor2, the library beneath neo's Igor reader.

neo itself rejects a wave whose time axis has no unit in some versions, and reads no long unit names.
"""

import contextlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mljax.errors import InputError, listed
from mljax.files import natural_order
from mljax.recordings import timing, units
from mljax.recordings.formats import pairing
from mljax.recordings.formats.decoding import label_of
from mljax.recordings.raw import RawChannel, RawFile, Signal


def _text(value: bytes | np.ndarray) -> str:
    return label_of(value if isinstance(value, bytes) else b"".join(np.ravel(value).tolist()))


def _channel(wave: dict[str, Any]) -> RawChannel:
    header = wave["wave_header"]
    if "sfA" in header:
        step, time_unit = (
            header["sfA"][0],
            _text(header["dimUnits"][0]) or _text(wave.get("dimension_units", b"")),
        )
    else:
        step, time_unit = header["hsA"], _text(header["xUnits"])
    unit = _text(header["dataUnits"]) or _text(wave.get("data_units", b""))
    return as_channel(_text(header["bname"]), np.asarray(wave["wData"], float), unit, step, time_unit)


def as_channel(name: str, data: np.ndarray, unit: str, step: float, time_unit: str) -> RawChannel:
    """A wave's columns are its sweeps."""
    factor = units.to_milliseconds(time_unit) or timing.guess_milliseconds(step)
    dt = timing.in_milliseconds(float(f"{step:.7g}"), factor) if factor else None
    columns = data.reshape(len(data), -1).T
    sweeps = [
        Signal(name if len(columns) == 1 else f"{name} {k}", values, dt) for k, values in enumerate(columns)
    ]
    return RawChannel(name, unit, sweeps)


def _is_current_of(voltage: RawChannel, other: RawChannel) -> bool:
    def span(channel: RawChannel) -> float:
        return float(len(channel.sweeps[0].values) * (channel.sweeps[0].dt or 1))

    named = units.to_picoamperes(other.unit) or (not other.unit and pairing.names_a_current(other.name))
    return bool(named) and abs(span(other) / span(voltage) - 1) < 0.02


def _load(path: Path) -> RawChannel:
    from igor2 import binarywave

    return _channel(binarywave.load(str(path))["wave"])


def current_file(path: Path, voltage: RawChannel | None = None) -> tuple[Path, RawChannel] | None:
    """The wave beside this one that holds its current."""
    files = {file.stem: file for file in path.parent.iterdir() if file.suffix == path.suffix}
    for stem in pairing.partners(path.stem, files):
        # A damaged neighbour must not cost this recording.
        with contextlib.suppress(Exception):
            voltage, other = voltage or _load(path), _load(files[stem])
            if not units.to_picoamperes(voltage.unit) and _is_current_of(voltage, replace(other, name=stem)):
                return files[stem], replace(other, name=files[stem].name)
    return None


def read_igor_wave(path: Path) -> RawFile:
    raw = RawFile([voltage := _load(path)])
    if found := current_file(path, voltage):
        voltage.monitor = found[1]
        raw.notes.append(f"Took the current from {found[0].name} (--current-file).")
    return raw


def _paired(waves: list[RawChannel]) -> list[RawChannel]:
    """In order, and each voltage with its current."""
    named = {wave.name: wave for wave in waves}
    currents = [
        name for name, c in named.items() if units.to_picoamperes(c.unit) or pairing.names_a_current(name)
    ]
    for wave in waves:
        names = currents if len(named) == 2 else pairing.partners(wave.name, currents)
        others = (named[name] for name in names if name != wave.name)
        wave.monitor = next((other for other in others if _is_current_of(wave, other)), None)
    return sorted(waves, key=lambda wave: natural_order(wave.name))


def _neuromatic(waves: list[RawChannel]) -> RawFile | None:
    """NeuroMatic records RecordA0, RecordA1 and so on, a letter for each channel. The rest is analysis."""
    channels: dict[str, RawChannel] = {}
    others = []
    for wave in waves:
        if match := re.fullmatch(r"(Record[A-Z])\d+", wave.name):
            channels.setdefault(match[1], RawChannel(match[1], wave.unit, [])).sweeps += wave.sweeps
        else:
            others.append(wave.name)
    if not channels or (len(channels) == 1 and not others):
        return None
    notes = [f"Left out {listed(others)}, which NeuroMatic did not record."] * bool(others)
    return RawFile(list(channels.values()), names_what_is_left_out=True, notes=notes)


def from_folders(folders: list[list[RawChannel]]) -> RawFile:
    """Each wave of a voltage is a sweep. Its current is sought in its own data folder."""
    waves = [
        wave
        for folder in folders
        for wave in _paired([one for one in folder if len(one.sweeps[0].values) > 2])
    ]
    if not waves:
        raise InputError("it holds no numeric wave. Save the trace from Igor as an .ibw file.")
    return _neuromatic(waves) or RawFile(waves, columns_are_sweeps=True, channels_are_simultaneous=False)


def read_igor_experiment(path: Path) -> RawFile:
    from igor2 import packed
    from igor2.record.folder import FolderEndRecord, FolderStartRecord
    from igor2.record.wave import WaveRecord

    folders: list[list[RawChannel]] = [[]]
    entered = [folders[0]]
    for record in packed.load(str(path))[0]:
        if isinstance(record, FolderStartRecord):
            folders.append([])
            entered.append(folders[-1])
        elif isinstance(record, FolderEndRecord):
            entered.pop()
        elif isinstance(record, WaveRecord):
            wave = record.wave["wave"]
            if wave["wData"].dtype.kind in "fiu" and wave["wData"].size > 2:
                entered[-1].append(_channel(wave))
    return from_folders(folders)
