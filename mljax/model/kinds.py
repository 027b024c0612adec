"""The kind of current that each channel carries: as its model says, or else as it behaves."""

import functools
from typing import cast

import numpy as np
from jax import Array

from mljax.model import equations, usage
from mljax.model.cell import Cell, make_cell
from mljax.model.neuron import Neuron

LEAK = "leak"

_VOLTAGES = np.array([-100.0, -30.0, 0.0])
_LOW, _MIDDLE, _HIGH = range(3)
_POTASSIUM_MV, _SODIUM_MV, _CALCIUM_MV = -60.0, 20.0, 75.0  # between the reversal potentials
_SLOW_MS = 12.0


def _behaviour(cell: Cell, name: str) -> str:
    neuron, channel, voltage = cell.neuron, cell.neuron.channels[name], cast(Array, _VOLTAGES)
    gates = [gate for gate in neuron.gates if gate in usage.states_used(channel)]
    if not gates:
        return LEAK
    if channel.ion or channel.follows_pool or (reversal := cell.value(channel.reversal or 0.0)) > _CALCIUM_MV:
        return "calcium"
    if reversal > _SODIUM_MV:
        return "sodium"
    if reversal < _POTASSIUM_MV and any(usage.names_used(neuron.gates[x]) & {*neuron.pools} for x in gates):
        return "slow potassium"
    hidden = equations.first_states(cell, voltage)
    steady = equations.openings(cell, voltage, hidden)
    opening = [x for x in gates if np.ptp(steady[x]) and steady[x][_HIGH] > steady[x][_LOW]]
    if reversal > _POTASSIUM_MV:
        return name if opening else "H"
    if len(opening) < len(gates):
        return "A" if opening else "inward rectifier"
    rates = {
        x: rate + 0 * voltage
        for x, (_, rate) in zip(neuron.hidden, equations.kinetics(cell, voltage, hidden), strict=True)
    }
    is_slow = any(rates[x][_MIDDLE] * _SLOW_MS < 1 for x in gates if x in rates)
    return "slow potassium" if is_slow else "fast potassium"


@functools.lru_cache(maxsize=16)
def kinds_of(neuron: Neuron) -> dict[str, str]:
    """By the channel's name, with the leak last. A channel like no usual one is a kind of its own."""
    cell = make_cell(neuron, {})
    return {name: one.kind or _behaviour(cell, name) for name, one in neuron.channels.items()} | {LEAK: LEAK}
