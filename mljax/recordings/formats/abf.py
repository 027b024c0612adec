"""Axon Binary Format, versions 1 and 2, through pyabf."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from mljax.errors import InputError
from mljax.recordings import units
from mljax.recordings.raw import TRUNCATED, Channel, RawFile, Signal

_ABF1_UNITS_AT = 602
_ABF1_HOLDING_AT = 1394


def _step(abf: Any) -> float:
    """From the header, because pyabf cuts the sampling rate to a whole number of Hz."""
    if abf.abfVersion["major"] == 1:
        return float(f"{abf._headerV1.fADCSampleInterval * abf.channelCount / 1000:.7g}")
    return float(f"{abf._protocolSection.fADCSequenceInterval / 1000:.7g}")


def _mend_version_1(abf: Any, path: Path) -> None:
    """pyabf drops micro signs, turning microvolts into volts, and takes an epoch for the holding level."""
    with path.open("rb") as file:
        header = file.read(2048)
    starts = [_ABF1_UNITS_AT + 8 * k for k in abf._headerV1.nADCSamplingSeq[: abf.channelCount]]
    abf.adcUnits = [header[start : start + 8].decode("cp1252", "replace") for start in starts]
    abf.holdingCommand = list(struct.unpack_from("<4f", header, _ABF1_HOLDING_AT))


def _commands(abf: Any, output: int, factor: float) -> list[np.ndarray | None]:
    """In pA. A protocol that pyabf cannot rebuild costs the command, not the recording."""
    try:
        if len(set(getattr(getattr(abf, "_synchArraySection", None), "lLength", [0]))) > 1:
            return [None] * abf.sweepCount
        stimulus = abf.stimulusByChannel[output]
        return [factor * np.asarray(stimulus.stimulusWaveform(sweep), float) for sweep in abf.sweepList]
    except Exception:
        return [None] * abf.sweepCount


def _sweep_edges(abf: Any) -> np.ndarray:
    lengths = getattr(getattr(abf, "_synchArraySection", None), "lLength", [])
    if abf.sweepCount > 1 and len(set(lengths)) > 1:
        return np.cumsum([0, *lengths]) // abf.channelCount
    return np.arange(abf.sweepCount + 1) * abf.sweepPointCount


def read_abf(path: Path) -> RawFile:
    import pyabf

    abf = pyabf.ABF(path, loadData=False)
    if abf.dataByteStart + abf.dataPointCount * abf.dataPointByteSize > path.stat().st_size:
        raise InputError(TRUNCATED)
    abf.setSweep(0)
    if abf.abfVersion["major"] == 1:
        _mend_version_1(abf, path)
    outputs = [unit.strip("\0 ") for unit in abf.dacUnits]
    currents = {
        k: factor
        for k, unit in enumerate(outputs[: abf.channelCount])
        if (factor := units.to_picoamperes(unit))
    }
    commands = {k: _commands(abf, k, factor) for k, factor in currents.items()}
    edges, dt, channels = _sweep_edges(abf), _step(abf), []
    for index, unit in enumerate(abf.adcUnits):
        # With two amplifiers, each input goes with the output of its own number or the one before.
        output = max((k for k in commands if k <= index), default=None)
        sweeps = [
            Signal(
                str(k),
                abf.data[index, edges[k] : edges[k + 1]],
                dt,
                None if output is None else commands[output][k],
            )
            for k in range(len(edges) - 1)
        ]
        channels.append(Channel(abf.adcNames[index].strip("\0 "), unit.strip("?\0 "), sweeps))
    # The telegraphed mode is unreliable, so the unit of the first output tells the clamp mode.
    if 0 in currents:
        return RawFile(channels, "current")
    return RawFile(
        channels, "voltage" if outputs and units.to_millivolts(outputs[0]) and not currents else None
    )
