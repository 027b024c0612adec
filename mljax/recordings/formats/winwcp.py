"""WinWCP, from the layout in its manual.

neo gives every record the last one's range and the median step, and stumbles on a date in another locale.
"""

import re
import struct
from pathlib import Path

import numpy as np

from mljax.errors import InputError
from mljax.recordings import timing
from mljax.recordings.raw import TRUNCATED, RawChannel, RawFile, Signal

_SECTOR = 512
_STEP_AT = 20  # in a record's header; each channel's range in volts follows


def _fields(content: bytes) -> dict[str, str]:
    return dict(re.findall(r"(\w+)=([^\r\n\0]*)", content.decode("cp1252", "replace")))


def read_winwcp(path: Path) -> RawFile:
    content = path.read_bytes()
    first = _fields(content[:1024])
    count, stated = int(first["NC"]), int(first.get("NBH", 0))
    # Some versions count the header in bytes, and others in sectors.
    start = (stated if stated >= _SECTOR else stated * _SECTOR) or 1024 * -(-count // 8)
    fields = _fields(content[:start])
    head, body = (int(fields[name]) * _SECTOR for name in ("NBA", "NBD"))
    samples, records = min(int(fields.get("NP", body)), body // (2 * count)), int(fields["NR"])
    if start + records * (head + body) > len(content):
        raise InputError(TRUNCATED)
    channels = [RawChannel(fields[f"YN{k}"].strip(), fields[f"YU{k}"].strip(), []) for k in range(count)]
    raw = RawFile(channels)
    for record, at in enumerate(range(start, start + records * (head + body), head + body)):
        step, *ranges = struct.unpack_from(f"<{1 + count}f", content, at + _STEP_AT)
        dt = timing.in_milliseconds(float(f"{step:.7g}"), 1e3)
        counts = np.frombuffer(content, "<i2", samples * count, at + head).reshape(samples, count)
        for k, channel in enumerate(channels):
            gain = ranges[k] / int(fields["ADCMAX"]) / float(fields[f"YG{k}"].replace(",", "."))
            channel.sweeps.append(Signal(str(record), gain * counts[:, int(fields.get(f"YO{k}", k))], dt))
        if content[at : at + 8] == b"REJECTED":
            raw.notes.append(f"Sweep {record} was marked as rejected in WinWCP.")
    return raw
