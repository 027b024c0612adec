"""The SDE of any neuron, after equation (1) of Ditlevsen & Samson (2014). Units are ms and mV.

dV = voltage_drift dt + gamma dB'
dU = rate (steady - U) dt + gate_diffusion dB, for each dynamic gate; a load's potential has no noise.

`hidden` holds one array for each name of `Neuron.hidden`.
"""

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.model.cell import Cell

Hidden = Sequence[Array]


def kinetics(cell: Cell, voltage: Array) -> list[tuple[Array, Array]]:
    """Each hidden state's steady value, alpha / (alpha + beta), and its rate, alpha + beta."""
    neuron = cell.neuron
    gates = [neuron.gates[name].relaxation(cell.value, voltage) for name in neuron.dynamic_gates]
    return gates + [
        (voltage, jnp.ones_like(voltage) / cell.value(load.tau)) for load in neuron.loads.values()
    ]


def openings(cell: Cell, voltage: Array, hidden: Hidden) -> dict[str, Array]:
    """Every gate and load by name, the instant gates too."""
    instant = {
        name: gate.steady(cell.value, voltage) for name, gate in cell.neuron.gates.items() if gate.instant
    }
    return instant | dict(zip(cell.neuron.hidden, hidden, strict=True))


def pathways(cell: Cell, voltage: Array, hidden: Hidden) -> dict[str, tuple[Array, Array]]:
    """The present conductance of each channel, load and the leak, and the potential that it pulls towards."""
    state, found = openings(cell, voltage, hidden), {}
    for name, channel in {**cell.neuron.channels, "leak": cell.neuron.leak}.items():
        conductance = cell.value(channel.conductance)
        for gate, power in channel.gates.items():
            conductance = conductance * state[gate] ** power
        found[name] = conductance, cell.value(channel.reversal)
    return found | {
        name: (cell.value(load.conductance), state[name]) for name, load in cell.neuron.loads.items()
    }


def currents(cell: Cell, voltage: Array, hidden: Hidden) -> dict[str, Array]:
    """Outward, in uA/cm2."""
    return {name: g * (voltage - towards) for name, (g, towards) in pathways(cell, voltage, hidden).items()}


def currents_along(cell: Cell, voltage: np.ndarray, hidden: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """The same, along a finished path."""
    return cast(dict[str, np.ndarray], currents(cell, cast(Array, voltage), cast(Hidden, hidden)))


def net_drift(cell: Cell, outward: Sequence[Array], injected: Array | float) -> Array:
    inward = cell["I"] + injected
    for current in outward:
        inward = inward - current
    return inward / cell["C"]


def voltage_drift(cell: Cell, voltage: Array, hidden: Hidden, injected: Array | float = 0.0) -> Array:
    return net_drift(cell, list(currents(cell, voltage, hidden).values()), injected)


def voltage_drift_terms(cell: Cell, voltage: Array, injected: Array | float) -> tuple[Array, Array]:
    """Of a scalar neuron: the voltage drift is the first of these plus the second times the gate."""
    (gate,), when_open = cell.neuron.hidden, currents(cell, voltage, [cell.value(1.0)])
    gated = [when_open.pop(name) for name, channel in cell.neuron.channels.items() if gate in channel.gates]
    return net_drift(cell, list(when_open.values()), injected), -sum(gated[1:], gated[0]) / cell["C"]


def hidden_drift(cell: Cell, voltage: Array, hidden: Hidden) -> list[Array]:
    return [rate * (steady - x) for (steady, rate), x in zip(kinetics(cell, voltage), hidden, strict=True)]


def gate_diffusion(cell: Cell, voltage: Array, gates: Hidden) -> list[Array]:
    return [
        cell["sigma"] * jnp.sqrt(2 * rate * steady * (1 - steady) * gate * (1 - gate))
        for (steady, rate), gate in zip(kinetics(cell, voltage), gates, strict=False)
    ]
