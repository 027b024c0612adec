"""HEKA PatchMaster bundles, from HEKA's published record layouts.

Of the libraries, Myokit takes a step that is relative to the holding current for an absolute one, and
pyHEKA's licence would bind our users.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mljax.errors import InputError
from mljax.recordings import timing
from mljax.recordings.formats.decoding import label_of
from mljax.recordings.raw import TRUNCATED, RawChannel, RawFile, Signal

_SAMPLE_TYPES = ("i2", "i4", "f4", "f8")
_CURRENT_CLAMP = 4
_IS_LEAK = 2
_SCALED, _RELATIVE, _FROM_FILE = 1, 2, 4
_CONSTANT, _RAMP, _CONTINUOUS = 0, 1, 2
_FROM_HOLDING = 1
_STORED = 1

# Each field's offset and type. PatchMaster Next 1.6 widened a trace's positions to 64 bits.
_TRACE = {
    **{"label": (4, "32s"), "at": (40, "i"), "samples": (44, "i"), "kind": (64, "h"), "mode": (68, "b")},
    **{"type": (70, "b"), "scale": (72, "d"), "unit": (96, "8s"), "step": (104, "d"), "output": (216, "i")},
    **{"block": (292, "i"), "stride": (296, "i")},
}
_WIDE_TRACE = {name: (at + 8 * (at > 44), kind) for name, (at, kind) in _TRACE.items()} | {
    **{"at": (40, "q"), "samples": (48, "q"), "block": (300, "q"), "stride": (308, "q")}
}
_STIMULUS = {"first_segment": (100, "i"), "delay": (104, "d"), "sweeps": (144, "i")}
_OUTPUT = {"unit": (40, "8s"), "holding": (48, "d"), "flags": (76, "h")}
_SEGMENT = {
    **{"kind": (4, "b"), "stored": (5, "b"), "level_order": (6, "b"), "duration_order": (7, "b")},
    **{"level": (8, "d"), "level_source": (16, "i"), "level_factor": (20, "d"), "level_step": (28, "d")},
    **{"duration": (36, "d"), "duration_source": (44, "i"), "duration_factor": (48, "d")},
    "duration_step": (56, "d"),
}

# As `struct` unpacks them: numbers or text, by the layout.
_Fields = dict[str, Any]


class _Node(NamedTuple):
    record: bytes
    order: str
    children: list["_Node"]

    def read(self, layout: dict[str, tuple[int, str]]) -> _Fields:
        """Older versions have shorter records, whose missing fields count as zero."""
        record = self.record.ljust(1024, b"\0")
        found = {
            name: struct.unpack_from(self.order + kind, record, at)[0] for name, (at, kind) in layout.items()
        }
        return {name: label_of(value) if isinstance(value, bytes) else value for name, value in found.items()}


def _tree(content: bytes) -> _Node:
    """A magic word, each level's record size, and then each record with its count of children."""
    order = "<" if content.startswith(b"eerT") else ">"
    (levels,) = struct.unpack_from(f"{order}i", content, 4)
    sizes, at = struct.unpack_from(f"{order}{levels}i", content, 8), 8 + 4 * levels

    def node(level: int) -> _Node:
        nonlocal at
        record, at = content[at : at + sizes[level]], at + max(sizes[level], 0) + 4
        (count,) = struct.unpack_from(f"{order}i", content, at - 4)
        return _Node(record, order, [node(level + 1) for _ in range(count)])

    return node(0)


def _parts(content: bytes, path: Path) -> tuple[dict[str, bytes], bool]:
    """The trees of recordings and of stimuli; and whether positions are wide."""
    if not content.startswith(b"DAT2"):
        beside = {end: path.with_suffix(end) for end in (".pul", ".pgf")}
        if not beside[".pul"].is_file():
            raise InputError(f"this PatchMaster file is not bundled. Put {beside['.pul'].name} beside it.")
        return {end: file.read_bytes() for end, file in beside.items() if file.is_file()}, False
    order = "<" if content[52] else ">"
    wide = struct.unpack_from(f"{order}i", content, 56)[0] == 2000
    layout = struct.Struct(order + ("qq8s" if wide else "ii8s"))
    items = list(layout.iter_unpack(content[64 : 64 + 12 * layout.size]))
    if any(start + length > len(content) for start, length, _ in items):
        raise InputError(TRUNCATED)
    return {
        name[:4].decode("latin-1"): content[start : start + length]
        for start, length, name in items
        if name[:4] in (b".pul", b".pgf")
    }, wide


def _samples(content: bytes, trace: _Fields) -> np.ndarray:
    """Long recordings alternate blocks of each trace."""
    dtype = np.dtype((">", "<")[trace["kind"] & 1] + _SAMPLE_TYPES[trace["type"]])
    size, at = min(trace["samples"] * dtype.itemsize, len(content)), trace["at"]
    block, stride = (trace["block"], trace["stride"]) if trace["block"] > 0 else (max(size, 1), size)
    data = b"".join(content[at + k * stride : at + k * stride + block] for k in range(-(-size // block)))
    return np.frombuffer(data, dtype, trace["samples"]) * trace["scale"]


def _in_sweep(segment: _Fields, what: str, sweep: int, sweeps: int) -> float:
    """A segment's level or duration. NaN where it is not a plain ladder."""
    base, order, step, factor = (segment[what + end] for end in ("", "_order", "_step", "_factor"))
    if segment[f"{what}_source"]:
        return np.nan
    if step == 0 and (factor == 1 or order < 5):
        return base
    if order and sweep >= sweeps:
        return np.nan
    alternating = sweep // 2 if sweep % 2 == 0 else sweeps - 1 - sweep // 2
    return base + step * {0: sweep, 1: sweeps - 1 - sweep, 4: alternating}.get(order, np.nan)


def _command(stimulus: _Node, trace: _Fields, sweep: int) -> np.ndarray | None:
    """In pA or in mV; the protocol counts in nA or in V."""
    if not 0 < trace["output"] <= len(stimulus.children):
        return None
    plan, node = stimulus.read(_STIMULUS), stimulus.children[trace["output"] - 1]
    output, segments = node.read(_OUTPUT), [one.read(_SEGMENT) for one in node.children]
    unit = "A" if trace["mode"] == _CURRENT_CLAMP else "V"
    if output["unit"] != unit or output["flags"] & (_SCALED | _FROM_FILE) != _SCALED or plan["delay"]:
        return None
    parts, before = [], output["holding"]
    for segment in segments[max(plan["first_segment"], 0) :]:
        level = _in_sweep(segment, "level", sweep, plan["sweeps"]) + output["holding"] * bool(
            output["flags"] & _RELATIVE
        )
        level = output["holding"] if segment["level_source"] == _FROM_HOLDING else level
        duration = _in_sweep(segment, "duration", sweep, plan["sweeps"])
        if segment["kind"] > _CONTINUOUS or not np.isfinite(level + duration):
            return None
        samples = int(np.clip(round(duration / trace["step"]), 0, trace["samples"])) * (
            segment["stored"] == _STORED
        )
        parts.append(np.linspace(before if segment["kind"] == _RAMP else level, level, samples))
        before = level
    return 1e3 * np.concatenate([np.zeros(0), *parts])


def _sweeps(root: _Node) -> Iterator[tuple[str, int, _Node]]:
    for g, group in enumerate(root.children, 1):
        for s, series in enumerate(group.children, 1):
            for place, sweep in enumerate(series.children):
                # A sweep keeps its own count, and with it its step, when earlier ones are deleted.
                number = (sweep.read({"count": (44, "i")})["count"] or place + 1) - 1
                yield f"{g}.{s}.{number + 1} {series.read({'label': (4, '32s')})['label']}", number, sweep


def _signal(content: bytes, name: str, trace: _Fields) -> Signal:
    return Signal(name, _samples(content, trace), timing.in_milliseconds(trace["step"], 1e3))


def read_heka(path: Path) -> RawFile:
    """A channel for each label of a recorded signal, in each mode. Its sweeps run through all series."""
    content = path.read_bytes()
    parts, wide = _parts(content, path)
    stimuli = _tree(parts[".pgf"]).children if parts.get(".pgf") else []
    channels, clamped, left_out = dict[str, RawChannel](), dict[str, RawChannel](), 0
    for name, number, sweep in _sweeps(_tree(parts[".pul"])):
        traces = [one.read(_WIDE_TRACE if wide else _TRACE) for one in sweep.children]
        traces = [one for one in traces if not one["kind"] & _IS_LEAK]
        free = [one for one in traces if one["mode"] == _CURRENT_CLAMP]
        voltages, monitors = ([one for one in free if one["unit"] == unit] for unit in "VA")
        stimulus, left_out = sweep.read({"stimulus": (40, "i")})["stimulus"], left_out + (not voltages)
        plan = stimuli[stimulus - 1] if 0 < stimulus <= len(stimuli) else None
        for k, trace in enumerate(voltages):
            channel = channels.setdefault(
                trace["label"], RawChannel(trace["label"], "V", [], monitor=RawChannel("I-mon", "A", []))
            )
            channel.sweeps.append(voltage := _signal(content, name, trace))
            voltage.command = _command(plan, trace, number) if plan else None
            assert channel.monitor
            is_paired = len(monitors) == len(voltages) and monitors[k]["samples"]
            monitor = (
                _signal(content, name, monitors[k]) if is_paired else Signal(name, np.zeros(0), voltage.dt)
            )
            channel.monitor.sweeps.append(monitor)
        for trace in (one for one in traces if one["mode"] != _CURRENT_CLAMP and one["unit"] == "A"):
            channel = clamped.setdefault(trace["label"], RawChannel(trace["label"], "A", []))
            channel.sweeps.append(current := _signal(content, name, trace))
            current.potential = _command(plan, trace, number) if plan else None
    for channel in channels.values():
        if channel.monitor and not any(len(signal.values) for signal in channel.monitor.sweeps):
            channel.monitor = None
    notes = [f"Left out {left_out} sweep(s) that are not in current clamp (--clamp)."] * bool(left_out)
    return RawFile(
        list(channels.values()),
        "current",
        channels_are_simultaneous=False,
        notes=notes,
        clamped=list(clamped.values()),
    )
