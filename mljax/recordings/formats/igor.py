"""Igor binary waves and packed experiments, through igor2, the library beneath neo's Igor reader.

neo itself rejects a wave whose time axis has no unit in some versions, and reads no long unit names.
"""

from pathlib import Path
from typing import Any

import numpy as np

from mljax.errors import InputError
from mljax.files import natural_order
from mljax.recordings import timing, units
from mljax.recordings.raw import Channel, RawFile, Signal


def _text(value: Any) -> str:
    data = value if isinstance(value, bytes) else b"".join(np.ravel(value).tolist())
    try:
        return data.split(b"\0")[0].decode()
    except UnicodeDecodeError:
        return data.split(b"\0")[0].decode("cp1252", "replace")


def _channel(wave: dict[str, Any]) -> Channel:
    header = wave["wave_header"]
    if "sfA" in header:
        step, time_unit = (
            header["sfA"][0],
            _text(header["dimUnits"][0]) or _text(wave.get("dimension_units", b"")),
        )
    else:
        step, time_unit = header["hsA"], _text(header["xUnits"])
    factor = units.to_milliseconds(time_unit) or timing.guess_milliseconds(step)
    dt = timing.in_milliseconds(float(f"{step:.7g}"), factor) if factor else None
    name, data = _text(header["bname"]), np.asarray(wave["wData"], float)
    columns = data.reshape(len(data), -1).T
    sweeps = [
        Signal(name if len(columns) == 1 else f"{name} {k}", values, dt) for k, values in enumerate(columns)
    ]
    return Channel(name, _text(header["dataUnits"]) or _text(wave.get("data_units", b"")), sweeps)


def read_igor_wave(path: Path) -> RawFile:
    from igor2 import binarywave

    return RawFile([_channel(binarywave.load(str(path))["wave"])])


def read_igor_experiment(path: Path) -> RawFile:
    from igor2 import packed
    from igor2.record.wave import WaveRecord

    waves = [record.wave["wave"] for record in packed.load(str(path))[0] if isinstance(record, WaveRecord)]
    channels = [
        _channel(wave) for wave in waves if wave["wData"].dtype.kind in "fiu" and wave["wData"].size > 2
    ]
    if not channels:
        raise InputError("the experiment holds no numeric wave. Save the trace from Igor as an .ibw file.")
    channels.sort(key=lambda channel: natural_order(channel.name))
    return RawFile(channels, columns_are_sweeps=True, channels_are_simultaneous=False)
