"""How one cell can differ from one recording to the next, as a vector."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.model import usage
from mljax.model.cell import Cell, make_cell
from mljax.model.kinds import LEAK, kinds_of
from mljax.model.neuron import Neuron
from mljax.model.parts import Channel

Group = tuple[str, tuple[str, ...]]  # a name, and the parameters that move with it

# A steady current, in uA/cm2; the bridge, as `electrode`; the logarithm of the access resistance; and an
# offset of the recorded voltage, in mV.
OF_THE_RIG = CURRENT, BRIDGE, ACCESS, OFFSET = "seal", "bridge", "access", "offset"


class Changes(NamedTuple):
    """The vector has the logarithm of each channel's factor, each kind's shift in mV, and the rig's drift."""

    channels: tuple[Group, ...]
    shifts: tuple[Group, ...]

    @property
    def size(self) -> int:
        return len(self.channels) + len(self.shifts) + len(OF_THE_RIG)

    def of_channel(self, name: str) -> int:
        return list(dict(self.channels)).index(name)

    def of_shift(self, kind: str) -> int:
        return len(self.channels) + list(dict(self.shifts)).index(kind)

    def of_rig(self, name: str) -> int:
        return self.size - len(OF_THE_RIG) + OF_THE_RIG.index(name)

    def applied(self, cell: Cell, change: Array) -> Cell:
        """All but the offset, which belongs to the recording."""
        factors = {x: jnp.exp(change[k]) for k, (_, names) in enumerate(self.channels) for x in names}
        factors["access_MOhm"] = jnp.exp(change[self.of_rig(ACCESS)])
        terms = {x: change[self.of_shift(kind)] for kind, names in self.shifts for x in names}
        terms |= {"I": change[self.of_rig(CURRENT)], "electrode": change[self.of_rig(BRIDGE)]}
        return cell.replace(
            **{name: cell[name] * x for name, x in factors.items() if cell[name] is not None},
            **{name: cell[name] + x for name, x in terms.items() if cell[name] is not None},
        )


def _size_field(channel: Channel) -> str:
    return "conductance" if channel.permeability is None else "permeability"


def sizes_of(neuron: Neuron) -> dict[str, str]:
    """By channel, with the leak last: the parameter that is its conductance or permeability, if one is."""
    parts = {**neuron.channels, LEAK: neuron.leak}
    return {
        name: size
        for name, part in parts.items()
        if isinstance(size := getattr(part, _size_field(part)), str)
    }


def _gates_by_kind(neuron: Neuron, kinds: Mapping[str, str]) -> dict[str, list[str]]:
    """A gate that serves two kinds cannot shift for one alone."""
    found = dict[str, list[str]]()
    for gate in neuron.gates:
        users = {kinds[x] for x, one in neuron.channels.items() if gate in usage.states_used(one)}
        if len(users) == 1:
            found.setdefault(users.pop(), []).append(gate)
    return found


def changeable(cell: Cell) -> tuple[Cell, Changes]:
    """The same cell, in which every conductance and every gate's shift is a parameter."""
    neuron, added = cell.neuron, dict[str, float]()

    def named(quantity: float | str | None, role: str) -> str:
        if isinstance(quantity, str):
            return quantity
        added[name := f"unnamed_{role}_{len(added)}"] = quantity or 0.0
        return name

    parts, sizes = {**neuron.channels, LEAK: neuron.leak}, dict[str, str]()
    for name, part in parts.items():
        size = named(getattr(part, _size_field(part)), "size")
        parts[name] = replace(part, **{_size_field(part): size})  # type: ignore[arg-type]
        sizes.setdefault(size, name)  # channels that share a conductance change as one
    gates, shifts = dict(neuron.gates), list[Group]()
    for kind, own in _gates_by_kind(neuron, kinds_of(neuron)).items():
        gates |= {name: replace(gates[name], shift=named(gates[name].shift, "shift")) for name in own}
        shifts.append((kind, tuple(dict.fromkeys(str(gates[name].shift) for name in own))))
    leak, parameters = parts.pop(LEAK), {**neuron.parameters, **added}
    wider = replace(neuron, leak=leak, channels=parts, gates=gates, parameters=parameters)
    params = make_cell(wider, {name: cell[name] for name in neuron.parameters}).params
    channels = tuple((name, (size,)) for size, name in sizes.items())
    return replace(cell, params=params, neuron=wider), Changes(channels, tuple(shifts))
