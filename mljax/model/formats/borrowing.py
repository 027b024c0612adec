"""A model file's channels that name a NeuroML file. Their gates are copied in, so results need no file."""

from dataclasses import replace
from pathlib import Path

from mljax.errors import listed
from mljax.model.formats.nml import conventions
from mljax.model.formats.nml.channel_reader import read_channel
from mljax.model.formats.nml.components import OF_ANY_CELL, within
from mljax.model.formats.nml.documents import Document
from mljax.model.formats.nml.fit_table import fit_table
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.scaled import Scaled
from mljax.model.formats.plain_data import Data, refuse, table
from mljax.model.neuron import Neuron


def _from_file(path: Path, wanted: str | None, name: str, pool: str | None, into: Imported) -> Data:
    """As `read_channel`. What the file calls caConc is the concentration in `pool`."""
    document = Document(path)
    channels = [one for one in document.elements if one.tag.startswith("ionChannel")]
    found = [one for one in channels if wanted in (None, one["id"], conventions.channel_name(one["id"]))]
    if len(found) != 1:
        ids = listed([one["id"] for one in channels], 12) or "none"
        document.root.refuse(f"Choose one of its ion channels with the key `id`. It has: {ids}.")
    offered = {"vShift": Scaled(0.0)} | ({"caConc": Scaled(pool)} if pool else {})
    return read_channel(found[0], document, within(offered, OF_ANY_CELL.get), name, into)


def _with_named_strength(name: str, channel: Data, into: Imported) -> Data:
    for key, letter in (("conductance", "g"), ("permeability", "p")):
        if isinstance(channel.get(key), int | float):
            channel = channel | {key: into.parameter(f"{letter}_{name}", channel[key])}
    return channel


def _borrowed(name: str, channel: Data, folder: Path, pools: list[str], into: Imported) -> Data:
    for key in ("file", "id"):
        if not isinstance(channel.get(key, ""), str):
            refuse(f"channels.{name}.{key}", f"Give text in quotes, not {channel[key]!r}.")
    for key in channel.keys() & {"gates", "factor"}:
        refuse(f"channels.{name}.{key}", "The channel's file gives this. Remove it.")
    keys = _from_file(folder / channel["file"], channel.get("id"), name, next(iter(pools), None), into)
    own = {key: value for key, value in channel.items() if key not in ("file", "id")}
    return _with_named_strength(name, own, into) | keys


def _as_a_published_cell(data: Data, into: Imported) -> Data:
    """With a name for whatever a fit moves, and the starts that suit a recording."""
    leak = dict(table(data.get("leak", {}), "leak"))
    for key, wish in (("conductance", "g_L"), ("reversal", "V_L")):
        if isinstance(value := leak.get(key), int | float):
            leak[key] = into.parameter(wish, value)
    shift = data.get("shift", 0.0)
    named = data | {
        "leak": leak,
        "shift": shift if isinstance(shift, str) else into.parameter("V_shift", shift),
    }
    neuron = Neuron.from_dict(named)
    return named | {"fit": fit_table(neuron.to_dict() | {"parameters": neuron.params.to_dict()})}


def neuron_with_borrowed(data: Data, folder: Path) -> Neuron:
    channels = dict(table(data.get("channels", {}), "channels"))
    borrowing = {name: one for name, one in channels.items() if isinstance(one, dict) and "file" in one}
    if not borrowing:
        return Neuron.from_dict(data)
    parameters, gates, pools = (
        dict(table(data.get(key, {}), key)) for key in ("parameters", "gates", "pools")
    )
    into = Imported(parameters, gates, set(pools))
    for name, channel in borrowing.items():
        channels[name] = _borrowed(name, channel, folder, list(pools), into)
    data = data | {"protocol": {**into.first_gate, **table(data.get("protocol", {}), "protocol")}}
    data |= {"parameters": parameters, "gates": gates, "channels": channels}
    if data.get("fit") == {"method": "tracking"} and "free" not in data:
        data = _as_a_published_cell(data, into)
    found = Neuron.from_dict(data)
    if "free" in data:
        return found
    return replace(found, free=tuple(name for name in found.free if name not in into.adjustments))
