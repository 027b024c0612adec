"""AxoGraph and Spike2 files, through neo."""

from pathlib import Path
from typing import Any

import numpy as np

from mljax.errors import InputError
from mljax.recordings import timing
from mljax.recordings.raw import TRUNCATED, Channel, RawFile, Signal


def _read(reader: Any) -> RawFile:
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
            sweeps.append(
                Signal(str(segment), np.asarray(chunk[:, 0], float) * row["gain"] + row["offset"], dt)
            )
        channels.append(Channel(str(row["name"]), str(row["units"]), sweeps))
    return RawFile(channels)


def read_axograph(path: Path) -> RawFile:
    from neo.rawio import AxographRawIO

    return _read(AxographRawIO(str(path)))


def read_spike2(path: Path) -> RawFile:
    from neo.rawio import Spike2RawIO

    reader = Spike2RawIO(str(path), try_signal_grouping=False)
    raw = _read(reader)
    # neo fills in a cut-off last block without a word.
    for blocks in reader._all_data_blocks.values():
        if len(blocks) and int(blocks["pos"][-1]) + 2 * int(blocks["size"][-1]) > path.stat().st_size:
            raise InputError(TRUNCATED)
    return raw
