"""Axon Binary Format, versions 1 and 2, through pyabf."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mljax.errors import InputError
from mljax.recordings import units
from mljax.recordings.formats import abf_protocol
from mljax.recordings.raw import TRUNCATED, Output, RawChannel, RawFile, Signal

if TYPE_CHECKING:
    from pyabf import ABF

_ABF1_UNITS_AT = 602
_ABF1_FORMAT_AT = 100
_ABF1_CONDITIONER_AT = 1410
_VARIABLE_LENGTH = 1

_ALTERNATING = (
    "The protocol alternates between its outputs: output 0 plays in sweeps 0, 2, 4 and so on, and output 1 "
    "in the others. In between, each gives only its holding level."
)


def _step(abf: "ABF") -> float:
    """From the header, because pyabf cuts the sampling rate to a whole number of Hz."""
    if abf.abfVersion["major"] == 1:
        return float(f"{abf._headerV1.fADCSampleInterval * abf.channelCount / 1000:.7g}")
    return float(f"{abf._protocolSection.fADCSequenceInterval / 1000:.7g}")


def _input_units(abf: "ABF", header: bytes) -> list[str]:
    """In version 1 pyabf drops micro signs, turning microvolts into volts."""
    if abf.abfVersion["major"] > 1:
        return abf.adcUnits
    starts = [_ABF1_UNITS_AT + 8 * k for k in abf._headerV1.nADCSamplingSeq[: abf.channelCount]]
    return [header[start : start + 8].decode("cp1252", "replace") for start in starts]


def _drop_unused_conditioner(abf: "ABF", header: bytes) -> None:
    """A protocol keeps a signal conditioner's settings when there is none. pyabf applies them regardless."""
    if abf.abfVersion["major"] == 1:
        unused, settings = header[_ABF1_CONDITIONER_AT:][:2] == b"\0\0", abf._headerV1
        inputs = settings.nADCSamplingSeq[: abf.channelCount]
    else:
        unused, settings = abf._protocolSection.nSignalType == 0, abf._adcSection
        inputs = range(abf.channelCount)
    for channel, number in enumerate(inputs if unused else ()):
        abf._dataGain[channel] *= settings.fSignalGain[number]
        abf._dataOffset[channel] += settings.fSignalOffset[number]


def _sweep_lengths(abf: "ABF", path: Path) -> list[int]:
    """The file's table of sweeps has a start and a length for each."""
    if abf.abfVersion["major"] == 1:
        size, at = max(abf._headerV1.lSynchArraySize, 0), 512 * max(abf._headerV1.lSynchArrayPtr, 0)
        lengths = np.fromfile(path, "<i4", min(2 * size, path.stat().st_size), offset=at)[1::2]
    else:
        lengths = np.array(abf._synchArraySection.lLength, int)
    listed = abf.sweepCount > 1 or abf.nOperationMode == _VARIABLE_LENGTH
    if listed and len(lengths) and lengths.min() > 0 and lengths.sum() == abf.dataPointCount:
        return (lengths // abf.channelCount).tolist()
    if abf.nOperationMode == _VARIABLE_LENGTH and abf.sweepCount > 1:
        raise InputError(TRUNCATED)
    return [abf.sweepPointCount] * abf.sweepCount


def _output(abf: "ABF", dac: abf_protocol.Dac, lengths: list[int], path: Path) -> Output | str:
    """Or the reason why it is unknown. That costs the command, not the recording."""
    factor = units.to_picoamperes(dac.unit)
    try:
        sweeps = abf_protocol.sent(abf, dac, lengths, path.parent)
    except InputError as error:
        return str(error)
    return Output(f"output {dac.number} ({dac.unit})", [one * (factor or 1) for one in sweeps], bool(factor))


def _wire(channels: list[RawChannel], dacs: list[abf_protocol.Dac], outputs: dict[int, Output | str]) -> None:
    """Amplifiers are wired in order: the first input in volts goes with the first output of current."""
    cells = [channel for channel in channels if units.to_millivolts(channel.unit)]
    cells = [channel for channel in cells if channel.unit == "mV"] or cells
    sources = [dac.number for dac in dacs if units.to_picoamperes(dac.unit)]
    owned = sources[: len(cells)] if len(cells) > 1 and len(sources) > 1 else sources[:1]
    for channel in channels:
        place = next((k for k, cell in enumerate(cells) if cell is channel), 0)
        own = outputs[owned[min(place, len(owned) - 1)]] if owned else None
        if isinstance(own, Output):
            for signal, command in zip(channel.sweeps, own.sweeps, strict=True):
                signal.command = command
        others = [one for number, one in outputs.items() if number not in owned]
        channel.other_outputs = [one for one in others if isinstance(one, Output)]
        channel.no_command = own if isinstance(own, str) else None


def _wire_clamps(abf: "ABF", channels: list[RawChannel], dacs: list[abf_protocol.Dac], path: Path) -> None:
    """Likewise, the first input of current goes with the first output in volts."""
    currents = [channel for channel in channels if units.to_picoamperes(channel.unit)]
    for channel, dac in zip(currents, (dac for dac in dacs if units.to_millivolts(dac.unit)), strict=False):
        try:
            sweeps = abf_protocol.sent(abf, dac, [len(x.values) for x in channel.sweeps], path.parent)
        except InputError as error:
            channel.no_command = str(error)
            continue
        # An output that only holds may be idle, while another program gives the command.
        for signal, sent in zip(channel.sweeps, sweeps * (dac.source > 0), strict=False):
            signal.potential = sent * (units.to_millivolts(dac.unit) or 1)


def read_abf(path: Path) -> RawFile:
    import pyabf

    with path.open("rb") as file:
        header = file.read(abf_protocol.V1_HEADER_BYTES)
    if header.startswith(b"ABF ") and header[_ABF1_FORMAT_AT : _ABF1_FORMAT_AT + 2] == b"\1\0":
        raise InputError("ABF 1 with floating-point samples is not supported. Save it in Clampfit as ABF 2.")
    abf = pyabf.ABF(path, loadData=False)
    if abf.dataByteStart + abf.dataPointCount * abf.dataPointByteSize > path.stat().st_size:
        raise InputError(TRUNCATED)
    _drop_unused_conditioner(abf, header)
    with path.open("rb") as file:
        abf._loadAndScaleData(file)
    lengths, dt = _sweep_lengths(abf, path), _step(abf)
    channels = [
        RawChannel(
            name.strip("\0 "),
            unit.strip("?\0 "),
            [Signal(str(k), part, dt) for k, part in enumerate(np.split(values, np.cumsum(lengths))[:-1])],
        )
        for name, unit, values in zip(abf.adcNames, _input_units(abf, header), abf.data, strict=True)
    ]
    dacs = abf_protocol.read_dacs(abf, path, header)
    used = [dac for dac in dacs if dac.source > 0 or units.to_picoamperes(dac.unit)]
    _wire(channels, used, {dac.number: _output(abf, dac, lengths, path) for dac in used})
    notes = [_ALTERNATING] * any(dac.alternates and dac.source > 0 for dac in used)
    # The telegraphed mode is unreliable, so the unit of the first output tells the clamp mode.
    if dacs and units.to_picoamperes(dacs[0].unit):
        return RawFile(channels, "current", notes=notes)
    clamped = (
        dacs
        and units.to_millivolts(dacs[0].unit)
        and not any(units.to_picoamperes(d.unit) for d in dacs[: len(channels)])
    )
    _wire_clamps(abf, channels, dacs, path)
    return RawFile(channels, "voltage" if clamped else None, notes=notes)
