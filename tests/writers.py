"""Minimal writers for the binary formats, from their published layouts."""

import struct
from datetime import UTC, datetime

import numpy as np


def write_abf(
    path, channels, interval_us=50.0, output="pA", gap_free=False, step=None, fields=(), lengths=()
):
    """ABF 1. `channels` are (name, unit, (sweeps, samples) values, units per count, input number).

    `fields` are further (layout, offset, values...) of the header, and `lengths` those of unequal sweeps.
    """
    sweeps, samples = channels[0][2].shape
    header = bytearray(6144)

    def put(layout, offset, *values):
        struct.pack_into(f"<{layout}", header, offset, *values)

    put("4sfhihi", 0, b"ABF ", 1.83, 3 if gap_free else 5, sweeps * samples * len(channels), 0, sweeps)
    put("i", 40, len(header) // 512)
    put("hf", 120, len(channels), interval_us / len(channels))
    put("i", 138, samples * len(channels))
    put("ffi", 244, 10.0, 10.0, 32768)
    for offset in (730, 922, 1050):
        put("16f", offset, *[1.0] * 16)
    put("8s", 1346, output.encode())
    for k, (name, unit, _, resolution, number) in enumerate(channels):
        put("h", 410 + 2 * k, number)
        put("10s", 442 + 10 * number, name.encode().ljust(10))
        put("8s", 602 + 8 * number, unit.encode("cp1252").ljust(8))
        put("f", 922 + 4 * number, 10 / 32768 / resolution)
    if step:
        for layout, offset, value in (
            ("h", 2296, 1),
            ("h", 2300, 1),
            ("h", 2308, 1),
            ("f", 2348, step),
            ("i", 2508, 300),
        ):
            put(layout, offset, value)
    counts = np.stack([np.round(values / resolution) for _, _, values, resolution, _ in channels], axis=-1)
    data = counts.astype("<i2").tobytes()
    if lengths:
        data = data.ljust(-(-len(data) // 512) * 512, b"\0")
        put("h", 8, 1)
        put("i", 16, len(lengths))
        put("2i", 92, (len(header) + len(data)) // 512, len(lengths))
        data += np.c_[np.arange(len(lengths)), np.multiply(lengths, len(channels))].astype("<i4").tobytes()
    for field in fields:
        put(*field)
    path.write_bytes(header + data)
    return path


def abf_epochs(*epochs, output=0, unit="pA"):
    """Header fields for epochs of (type, level, samples), each perhaps with a train's period and width."""
    fields = [
        ("8s", 1346 + 8 * output, unit.encode()),
        ("h", 2296 + 2 * output, 1),
        ("h", 2300 + 2 * output, 1),
    ]
    for k, epoch in enumerate(epochs, 10 * output):
        places = ("h", 2308 + 2 * k), ("f", 2348 + 4 * k), *(("i", at + 4 * k) for at in (2508, 2136, 2216))
        fields += [(*place, value) for place, value in zip(places, epoch, strict=False)]
    return fields


def write_nwb(path, responses, stimuli=(), link=False, rows=({},)):
    """Each entry is (class name, keyword arguments). With `link`, each pair gets these table `rows`."""
    import pynwb

    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    electrode = file.create_icephys_electrode(
        name="pipette", description="", device=file.create_device(name="rig")
    )

    def make(entries):
        return [
            getattr(pynwb.icephys, kind)(electrode=electrode, gain=1.0, **given) for kind, given in entries
        ]

    if link:
        for response, stimulus in zip(make(responses), make(stimuli), strict=True):
            for row in rows:
                file.add_intracellular_recording(
                    electrode=electrode, response=response, stimulus=stimulus, **row
                )
    else:
        for series in make(responses):
            file.add_acquisition(series)
        for series in make(stimuli):
            file.add_stimulus(series)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def write_igor(path, values, unit, step, time_unit):
    """A version 2 binary wave."""
    wave = bytearray(110)
    struct.pack_into(
        "<h4x20s8x4s4si2xd",
        wave,
        0,
        2,
        b"wave0",
        unit.encode("cp1252"),
        time_unit.encode(),
        len(values),
        step,
    )
    data = np.asarray(values, "<f4").tobytes() + bytes(16)
    path.write_bytes(struct.pack("<hiiih", 2, len(wave) + len(data), 0, 0, 0) + wave + data)
    return path


def write_axograph(path, step_s, columns):
    def heading(points, kind, title):
        return struct.pack(">iii", points, kind, 2 * len(title)) + title.encode("utf-16-be")

    content = b"axgx" + struct.pack(">ii", 3, len(columns) + 1)
    content += heading(len(columns[0][1]), 9, "Time (s)") + struct.pack(">dd", 0, step_s)
    for title, values in columns:
        content += heading(len(values), 6, title) + np.asarray(values, ">f4").tobytes()
    path.write_bytes(content)
    return path


def write_winwcp(path, step_s, channels, ranges=10.0, order=None, **more):
    """`channels` are (name, unit, (sweeps, samples) values, volts per unit)."""
    (sweeps, samples), order = channels[0][2].shape, order or range(len(channels))
    fields = {"VER": 8, "NC": len(channels), "NR": sweeps, "NBA": 2, "ADCMAX": 32767}
    fields |= {"NBD": samples * len(channels) // 256, **more}
    for k, (name, unit, _, gain) in enumerate(channels):
        fields |= {f"YN{k}": name, f"YU{k}": unit, f"YG{k}": str(gain).replace(".", ","), f"YO{k}": order[k]}
    content = (
        "".join(f"{key}={value}\r\n" for key, value in fields.items()).encode("cp1252").ljust(1024, b"\0")
    )
    for sweep, (step, volts) in enumerate(np.broadcast(step_s, np.broadcast_to(ranges, sweeps))):
        content += struct.pack("<8s4sfff8f", b"ACCEPTED", b"TEST", 0, 0, step, *[volts] * 8).ljust(
            1024, b"\0"
        )
        counts = [values[sweep] * gain * 32767 / volts for _, _, values, gain in channels]
        content += np.round(np.stack(counts, axis=1))[:, np.argsort(order)].astype("<i2").tobytes()
    path.write_bytes(content)
    return path


def _record(size, *fields):
    record = bytearray(size)
    for offset, layout, value in fields:
        struct.pack_into(f"<{layout}", record, offset, value)
    return bytes(record)


def _tree(sizes, root):
    def node(record, children=()):
        return record + struct.pack("<i", len(children)) + b"".join(node(*child) for child in children)

    return b"eerT" + struct.pack(f"<{len(sizes) + 1}i", len(sizes), *sizes) + node(*root)


def write_heka(path, sweeps, step_s, segments, holding=0.0, relative=True, block=0, mode=4, numbers=None):
    """One series of voltages in mV. `segments` are (seconds, nA, nA more in each sweep).

    In `mode` 3, which is a whole-cell voltage clamp, the sweeps are in units of 10 pA and the segments in V.
    """
    data, nodes = b"", []
    label, scale, unit, imposed = (b"I-mon", 1e-13, b"A", b"V") if mode == 3 else (b"V-mon", 1e-5, b"V", b"A")
    for voltage, number in zip(sweeps, numbers or range(1, len(sweeps) + 1), strict=True):
        counts, at = np.round(voltage * 100).astype("<i2").tobytes(), 256 + len(data)
        data += (
            b"".join(counts[k : k + block] + bytes(block) for k in range(0, len(counts), block))
            if block
            else counts
        )
        fields = (4, "32s", label), (40, "i", at), (44, "i", len(voltage)), (64, "h", 1), (68, "b", mode)
        scales = (72, "d", scale), (96, "8s", unit), (104, "d", step_s), (216, "i", 1)
        trace = _record(300, *fields, *scales, (292, "i", block), (296, "i", 2 * block))
        nodes.append((_record(48, (40, "i", 1), (44, "i", number)), [(trace,)]))
    pulses = _tree([8, 8, 40, 48, 300], (bytes(8), [(bytes(8), [(_record(40, (4, "32s", b"IV")), nodes)])]))
    parts = [
        (_record(80, (5, "b", 1), (8, "d", level), (28, "d", more), (36, "d", seconds)),)
        for seconds, level, more in segments
    ]
    output = _record(80, (40, "8s", imposed), (48, "d", holding), (76, "h", 1 + 2 * relative))
    stimuli = _tree([8, 148, 80, 80], (bytes(8), [(_record(148, (144, "i", number)), [(output, parts)])]))
    items = (256, len(data), b".dat"), (256 + len(data), len(pulses), b".pul")
    items += ((256 + len(data) + len(pulses), len(stimuli), b".pgf"),)
    header = _record(64, (0, "8s", b"DAT2"), (52, "b", 1)) + b"".join(
        struct.pack("<ii8s", *one) for one in items
    )
    path.write_bytes(header.ljust(256, b"\0") + data + pulses + stimuli)
    return path


def write_spike2(path, channels):
    """`channels` are (name, unit, values, units per count, step in microseconds)."""
    header = bytearray(1024)
    struct.pack_into("<h18xh8xh12xd", header, 0, 6, 1, len(channels), 1e-6)
    blocks = b""
    for k, (name, unit, values, resolution, step) in enumerate(channels):
        at = len(header) + len(blocks)
        layout = "<6xiih86xi2x10pfBxff6p"
        struct.pack_into(
            layout,
            header,
            512 + 140 * k,
            at,
            at,
            1,
            step,
            name.encode(),
            1e6 / step,
            1,
            resolution * 6553.6,
            0,
            unit.encode("latin-1"),
        )
        blocks += struct.pack("<iiiihh", -1, -1, 0, step * (len(values) - 1), k, len(values))
        blocks += np.round(values / resolution).astype("<i2").tobytes()
    path.write_bytes(header + blocks)
    return path
