"""AxoGraph and Spike2 files, through neo."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mljax.errors import InputError
from mljax.recordings import timing
from mljax.recordings.raw import TRUNCATED, RawChannel, RawFile, Signal

if TYPE_CHECKING:
    from neo.rawio.baserawio import BaseRawIO


def _read(reader: "BaseRawIO") -> RawFile:
    """neo's raw layer keeps the channels in the file's order, each with its own gain and unit."""
    reader.parse_header()
    table, streams = reader.header["signal_channels"], list(reader.header["signal_streams"]["id"])
    channels = []
    for index, row in enumerate(table):
        stream = streams.index(row["stream_id"])
        column = [int((table["stream_id"][:index] == row["stream_id"]).sum())]
        dt = timing.in_milliseconds(float(f"{1 / row['sampling_rate']:.7g}"), 1e3)
        sweeps = []
        for segment in range(reader.segment_count(0)):
            chunk = reader.get_analogsignal_chunk(0, segment, stream_index=stream, channel_indexes=column)
            values = np.asarray(chunk[:, 0], float) * row["gain"] + row["offset"]
            start = 1e3 * float(reader.get_signal_t_start(0, segment, stream))
            sweeps.append(Signal(str(segment), values, dt, start=start))
        channels.append(RawChannel(str(row["name"]), str(row["units"]), sweeps))
    return RawFile(channels)


def read_axograph(path: Path) -> RawFile:
    from neo.rawio import AxographRawIO

    raw = _read(AxographRawIO(str(path)))
    # Without trace groups neo takes every column for a channel. Those of one name are its episodes.
    channels: dict[tuple[str, str], RawChannel] = {}
    for column in raw.channels:
        episodes = channels.setdefault(
            (column.name, column.unit), RawChannel(column.name, column.unit, [])
        ).sweeps
        episodes += [replace(signal, name=str(k)) for k, signal in enumerate(column.sweeps, len(episodes))]
    ungrouped = all(len(column.sweeps) == 1 for column in raw.channels)
    return RawFile(list(channels.values())) if ungrouped else raw


def read_spike2(path: Path) -> RawFile:
    from neo.rawio import Spike2RawIO

    reader = Spike2RawIO(str(path), try_signal_grouping=False)
    raw = _read(reader)
    # neo fills in a cut-off last block without a word.
    for blocks in reader._all_data_blocks.values():
        if len(blocks) and int(blocks["pos"][-1]) + 2 * int(blocks["size"][-1]) > path.stat().st_size:
            raise InputError(TRUNCATED)
    return raw
