"""What an ABF file's protocol sent to each output, sweep by sweep.

pyabf's own `sweepC` passes over user lists, ABF 1 trains, a stimulus file's gain and offset, and every
output but the one with an input's number. The fields are those of Axon's header, which pyabf mostly reads.
"""

import re
import struct
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mljax.errors import InputError
from mljax.recordings.formats.decoding import label_of
from mljax.recordings.formats.epochs import Epoch, waveform

if TYPE_CHECKING:
    from pyabf import ABF

_EPISODIC = 5
_FROM_FILE = 2

# Offsets in the header of ABF 1.6 and later, for fields that pyabf skips or misreads.
_V1 = {"units": 1346, "holding": 1394, "period": 2136, "width": 2216, "lists": 3360, "repeat": 4400}
_V1_ALTERNATION_AT = 5876
V1_HEADER_BYTES = 6144
_V2_LIST_BYTES = "<4hi"

# A user list names what it varies by a number: this, plus the table's length for each field, plus the epoch.
_FIRST_LISTED = 11
_LISTED_FIELDS = {1: "level", 2: "duration", 3: "period", 4: "width"}
_LISTED_HOLDING = 8


class _Row(NamedTuple):
    number: int
    first: Epoch
    level_step: float
    duration_step: int


class _UserList(NamedTuple):
    target: int
    entries: str
    repeats: bool

    def entry(self, sweep: int) -> float:
        """Past its end a list starts again, or keeps its last value."""
        words = [word for word in re.split(r"[,\s]+", self.entries) if word]
        try:
            return float(words[sweep % len(words) if self.repeats else min(sweep, len(words) - 1)])
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(f"The protocol's user list, {self.entries[:40]!r}, cannot be read") from None


class Dac(NamedTuple):
    """One output's settings."""

    number: int
    unit: str
    holding: float
    source: int  # 0 if it only holds
    keeps_last_level: bool
    rows: list[_Row]
    table_length: int
    user_list: _UserList | None
    file: str
    alternates: bool = False  # outputs 0 and 1 can take turns, sweep by sweep


def _version_1(abf: "ABF", header: bytes) -> list[Dac]:
    fields, found = abf._headerV1, []
    holding = struct.unpack_from("<4f", header, _V1["holding"])
    for k in range(2):
        unit = label_of(header[_V1["units"] + 8 * k :][:8])
        if abf.dataByteStart < V1_HEADER_BYTES:
            found.append(Dac(k, unit, holding[k], -1, False, [], 10, None, ""))
            continue
        periods, widths = (struct.unpack_from("<20i", header, _V1[name]) for name in ("period", "width"))
        columns = fields.nEpochType, fields.fEpochInitLevel, fields.lEpochInitDuration, periods, widths
        rows = [
            _Row(
                j % 10, Epoch(*(c[j] for c in columns)), fields.fEpochLevelInc[j], fields.lEpochDurationInc[j]
            )
            for j in range(10 * k, 10 * k + 10)
        ]
        enabled, target = struct.unpack_from("<8h", header, _V1["lists"])[k::4]
        entries = label_of(header[_V1["lists"] + 16 + 256 * k :][:256])
        listed = _UserList(target, entries, bool(header[_V1["repeat"] + 2 * k])) if enabled else None
        source, file = (
            fields.nWaveformEnable[k] and fields.nWaveformSource[k],
            label_of(header[2736 + 256 * k :][:256]),
        )
        found.append(
            Dac(k, unit, holding[k], source, bool(fields.nInterEpisodeLevel[k]), rows, 10, listed, file)
        )
    return found


def _version_2(abf: "ABF", path: Path) -> list[Dac]:
    dacs, table, section = abf._dacSection, abf._epochPerDacSection, abf._userListSection
    strings, lists = abf._stringsSection._indexedStrings, {}
    with path.open("rb") as file:
        # Only lists that are in use are stored, whatever their own switch says.
        for k in range(section._entryCount):
            file.seek(section._byteStart + k * section._entrySize)
            number, _, target, repeats, string = struct.unpack(_V2_LIST_BYTES, file.read(12))
            lists[number] = _UserList(target, "".join(strings[string : string + 1]), bool(repeats))
    columns = (
        table.nEpochType,
        table.fEpochInitLevel,
        table.lEpochInitDuration,
        table.lEpochPulsePeriod,
        table.lEpochPulseWidth,
    )
    rows = [
        _Row(number, Epoch(*(c[j] for c in columns)), table.fEpochLevelInc[j], table.lEpochDurationInc[j])
        for j, number in enumerate(table.nEpochNum)
    ]
    return [
        Dac(
            number=k,
            unit=strings[dacs.lDACChannelUnitsIndex[k]],
            holding=abf.holdingCommand[k],
            source=dacs.nWaveformEnable[k] and dacs.nWaveformSource[k],
            keeps_last_level=bool(dacs.nInterEpisodeLevel[k]),
            rows=[row for row, owner in zip(rows, table.nDACNum, strict=True) if owner == k],
            # Clampex 10.3 raised the number of outputs from 4 to 8, and that of epochs from 10 to 50.
            table_length=50 if dacs._entryCount > 4 else 10,
            user_list=lists.get(k),
            file=strings[dacs.lDACFilePathIndex[k]],
        )
        for k in range(dacs._entryCount)
    ]


def _alternates(abf: "ABF", header: bytes) -> bool:
    if abf.abfVersion["major"] > 1:
        return bool(abf._protocolSection.nAlternateDACOutputState)
    return abf.dataByteStart >= V1_HEADER_BYTES and any(header[_V1_ALTERNATION_AT : _V1_ALTERNATION_AT + 2])


def read_dacs(abf: "ABF", path: Path, header: bytes) -> list[Dac]:
    found = _version_1(abf, header) if abf.abfVersion["major"] == 1 else _version_2(abf, path)
    # Only episodic stimulation plays the waveform. Other modes keep it in the header, and hold.
    if abf.nOperationMode != _EPISODIC:
        return [dac._replace(source=0) for dac in found]
    return [dac._replace(alternates=dac.number < 2 and _alternates(abf, header)) for dac in found]


def _epochs(dac: Dac, sweep: int) -> list[Epoch]:
    found = []
    for number, first, level_step, duration_step in (row for row in dac.rows if row.first.kind):
        epoch = first._replace(
            level=first.level + sweep * level_step, duration=first.duration + sweep * duration_step
        )
        if dac.user_list:
            field, place = divmod(dac.user_list.target - _FIRST_LISTED, dac.table_length)
            if place == number and field in _LISTED_FIELDS:
                entry = dac.user_list.entry(sweep)
                listed = {_LISTED_FIELDS[field]: entry if field == 1 else round(entry)}
                epoch = Epoch._make((epoch._asdict() | listed).values())
        found.append(epoch)
    # An epoch of no duration is skipped, and so leaves no level for the next to start from.
    return [epoch for epoch in found if epoch.duration > 0]


def _from_table(dac: Dac, lengths: list[int]) -> list[np.ndarray]:
    if dac.user_list and dac.user_list.target >= _FIRST_LISTED + 5 * dac.table_length:
        raise InputError("The protocol's user list varies something unknown")
    found, last = [], dac.holding
    for sweep, samples in enumerate(lengths):
        epochs, first = _epochs(dac, sweep), last
        last = epochs[-1].level if epochs and dac.keeps_last_level else dac.holding
        found.append(waveform(epochs, samples, first, last))
    return found


def _stimulus_sweeps(path: Path, input_number: int) -> np.ndarray:
    import pyabf

    if path.suffix.lower() == ".atf":
        stimulus = pyabf.ATF(path)
        return np.reshape(stimulus.data, (-1, stimulus.sweepPointCount))[:: stimulus.channelCount]
    stimulus = pyabf.ABF(path)
    numbers = (
        stimulus._headerV1.nADCSamplingSeq
        if stimulus.abfVersion["major"] == 1
        else stimulus._adcSection.nADCNum
    )
    channel = 0 if stimulus.channelCount == 1 else list(numbers).index(input_number)
    return stimulus.data[channel].reshape(stimulus.sweepCount, -1)


def _from_file(abf: "ABF", dac: Dac, lengths: list[int], folder: Path) -> list[np.ndarray]:
    """Played sample for sample, whatever its own rate. Only the recording's folder is searched."""
    name, k = PureWindowsPath(dac.file).name, dac.number
    fields = abf._headerV1 if abf.abfVersion["major"] == 1 else abf._dacSection
    try:
        stored = _stimulus_sweeps(folder / name, fields.nDACFileADCNum[k])
    except Exception:  # a missing or damaged file can make pyabf raise anything
        raise InputError(f"The stimulus file {name!r} is not beside the recording, or unreadable") from None
    # 0 means all of its sweeps in turn, -1 all but the first, and any other number that one.
    chosen = fields.lDACFileEpisodeNum[k]
    stored = stored[chosen - 1 : chosen] if chosen > 0 else stored[-chosen:]
    if not len(stored):
        raise InputError(f"The stimulus file {name!r} lacks the protocol's sweep")
    scaled = stored.astype(float) * fields.fDACFileScale[k] + fields.fDACFileOffset[k]
    played = (scaled[sweep % len(scaled)][:samples] for sweep, samples in enumerate(lengths))
    return [
        np.pad(one, (0, n - len(one)), constant_values=dac.holding)
        for one, n in zip(played, lengths, strict=True)
    ]


def sent(abf: "ABF", dac: Dac, lengths: list[int], folder: Path) -> list[np.ndarray]:
    """In the output's unit. Raises an `InputError` with the reason if that cannot be known."""
    if dac.source < 0:
        raise InputError("The protocol is from before pCLAMP 8, and cannot be rebuilt")
    if dac.source == 0:
        listed = dac.user_list if dac.user_list and dac.user_list.target == _LISTED_HOLDING else None
        return [np.full(n, listed.entry(sweep) if listed else dac.holding) for sweep, n in enumerate(lengths)]
    played = _from_file(abf, dac, lengths, folder) if dac.source == _FROM_FILE else _from_table(dac, lengths)
    return [
        np.full(len(values), dac.holding) if dac.alternates and sweep % 2 != dac.number else values
        for sweep, values in enumerate(played)
    ]
