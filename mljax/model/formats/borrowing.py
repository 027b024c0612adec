"""A model file's channels that name a NeuroML file. Their gates are copied in, so results need no file."""

from dataclasses import replace
from pathlib import Path

from mljax.model.formats.nml.documents import Document
from mljax.model.formats.nml.fit_table import fit_table
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.lone_channel import channel_keys, choose_channel
from mljax.model.formats.plain_data import Data, refuse, table
from mljax.model.neuron import Neuron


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
    document = Document(folder / channel["file"])
    element = choose_channel(document, channel.get("id"), "with the key `id`")
    keys = channel_keys(element, document, name, next(iter(pools), None), into)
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
