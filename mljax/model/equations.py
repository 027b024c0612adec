"""The SDE of any neuron, after equation (1) of Ditlevsen & Samson (2014). Units are ms and mV.

dV = voltage_drift dt + gamma dB'
dU = rate (steady - U) dt + gate_diffusion dB, for each dynamic gate. Loads and pools have no noise.
dG = (mean - G) / tau dt + sd sqrt(2 / tau) dB, for each synapse.

`hidden` holds one array for each name of `Neuron.hidden`.
"""

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.model import calcium
from mljax.model.cell import Cell
from mljax.model.kinetics import Lookup, Quantity, work_out
from mljax.model.parts import Channel, Load
from mljax.numerics.arrays import namespace

Hidden = Sequence[Array]


def _lookup(cell: Cell, hidden: Hidden) -> Lookup:
    """It knows the temperature too, and the coupled states. `hidden` is whole, or only the pools."""
    neuron = cell.neuron
    levels = zip(reversed(tuple(neuron.pools)), hidden[::-1], strict=False)
    known = {name: namespace(x).maximum(x, calcium.LEAST_CONCENTRATION) for name, x in levels}
    if len(hidden) == len(neuron.hidden):
        known |= {name: hidden[neuron.hidden.index(name)] for name in neuron.followed_gates}
    known |= {} if neuron.temperature is None else {"temperature": neuron.temperature}
    return lambda quantity: known[quantity] if quantity in known else cell.value(quantity)


def _shifted(cell: Cell, voltage: Array, own_shift: Quantity | None = None) -> Array:
    shifts = [cell.value(shift) for shift in (cell.neuron.shift, own_shift) if shift is not None]
    return voltage - sum(shifts[1:], shifts[0]) if shifts else voltage


def _gate_kinetics(cell: Cell, name: str, voltage: Array, value: Lookup) -> tuple[Array, Array]:
    gate = cell.neuron.gates[name]
    steady, rate = gate.relaxation(value, _shifted(cell, voltage, gate.shift))
    return steady, gate.paced(value, rate)


def kinetics(cell: Cell, voltage: Array, hidden: Hidden = ()) -> list[tuple[Array, Array]]:
    """Each hidden state's steady value, and the rate of its approach. Only coupled ones need `hidden`."""
    neuron, value = cell.neuron, _lookup(cell, hidden)
    found = [_gate_kinetics(cell, name, voltage, value) for name in neuron.dynamic_gates]
    found += [
        (voltage, namespace(voltage).ones_like(voltage) / value(load.tau)) for load in neuron.loads.values()
    ]
    for synapse in neuron.synapses.values():
        found.append(
            (value(synapse.mean) + 0 * voltage, namespace(voltage).ones_like(voltage) / value(synapse.tau))
        )
    outward = currents(cell, voltage, hidden) if neuron.pools else {}
    for name, pool in neuron.pools.items():
        feeding = (outward[key] for key, channel in neuron.channels.items() if channel.ion == name)
        inward, level = -sum(feeding, 0 * voltage), hidden[neuron.hidden.index(name)]
        found.append(calcium.pool_relaxation(value, name, pool, level, voltage, inward))
    return found


def first_states(cell: Cell, voltage: Array, given: Sequence[Array] = ()) -> list[Array]:
    """Pools start at their first concentrations, and all else at its steady state.

    A gate starts as `given` instead, unless that is negative.
    """
    neuron = cell.neuron
    levels = [cell.value(pool.at_first) + 0 * voltage for pool in neuron.pools.values()]
    means = [cell.value(synapse.mean) + 0 * voltage for synapse in neuron.synapses.values()]
    hidden = [*[voltage] * (len(neuron.dynamic_gates) + len(neuron.loads)), *means, *levels]
    for k, name in enumerate(neuron.dynamic_gates):  # each follows only those before it
        steady = _gate_kinetics(cell, name, voltage, _lookup(cell, hidden))[0]
        hidden[k] = jnp.where(given[k] >= 0, given[k], steady) if given else steady
    return hidden


def openings(cell: Cell, voltage: Array, hidden: Hidden) -> dict[str, Array]:
    """Every hidden state by name, and the instant gates too."""
    value, gates = _lookup(cell, hidden), cell.neuron.gates
    instant = {
        name: gate.steady(value, _shifted(cell, voltage, gate.shift))
        for name, gate in gates.items()
        if gate.instant
    }
    return instant | dict(zip(cell.neuron.hidden, hidden, strict=True))


def open_conductance(cell: Cell, part: Channel | Load) -> Array:
    """In mS/cm2, with every gate open."""
    if isinstance(part, Channel) and part.permeability is not None:
        pool = cell.neuron.pools[str(part.ion)]
        return calcium.ghk_conductance(_lookup(cell, ()), pool, cell.value(part.permeability))
    assert part.conductance is not None
    return cell.value(part.conductance)


def _pulls_towards(cell: Cell, channel: Channel, voltage: Array, value: Lookup) -> Array:
    if channel.reversal is not None and not channel.follows_pool:
        return value(channel.reversal)
    pool, inside = cell.neuron.pools[str(channel.ion)], value(str(channel.ion))
    if channel.reversal == "nernst":
        return calcium.nernst(value, pool, inside)
    return voltage - calcium.ghk_driving_force(
        value, pool, inside, voltage, rounded=channel.reversal == "ghk"
    )


def pathways(cell: Cell, voltage: Array, hidden: Hidden) -> dict[str, tuple[Array, Array]]:
    """The conductance of each channel, load, synapse and the leak, and the potential that it pulls to."""
    neuron, state, value, found = cell.neuron, openings(cell, voltage, hidden), _lookup(cell, hidden), {}
    for name, channel in {**neuron.channels, "leak": neuron.leak}.items():
        conductance = open_conductance(cell, channel)
        for gate, power in channel.gates.items():
            conductance = conductance * state[gate] ** power
        if channel.factor is not None:
            given = {gate: state[gate] for gate in neuron.gates} | {"V": _shifted(cell, voltage)}
            conductance = conductance * work_out(channel.factor, value, **given)
        found[name] = conductance, _pulls_towards(cell, channel, voltage, value)
    for name, synapse in neuron.synapses.items():
        if synapse.reversal is not None:
            found[name] = state[name], value(synapse.reversal)
    return found | {name: (cell.value(load.conductance), state[name]) for name, load in neuron.loads.items()}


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


def frozen_drift(
    cell: Cell, voltage: Array, frozen: Sequence[Array], injected: Array | float
) -> tuple[Array, Array]:
    """The drift at `voltage`, and the total conductance, of the state `frozen`, which is (V, *hidden)."""
    neuron, pairs = cell.neuron, pathways(cell, frozen[0], frozen[1:]).values()
    for name in [name for name, synapse in neuron.synapses.items() if synapse.reversal is None]:
        injected = injected + frozen[1 + neuron.hidden.index(name)]
    drift = net_drift(cell, [g * (voltage - towards) for g, towards in pairs], injected)
    return drift, cast(Array, sum(g for g, _ in pairs))


def voltage_drift(cell: Cell, voltage: Array, hidden: Hidden, injected: Array | float = 0.0) -> Array:
    return frozen_drift(cell, voltage, (voltage, *hidden), injected)[0]


def voltage_drift_terms(cell: Cell, voltage: Array, injected: Array | float) -> tuple[Array, Array]:
    """Of a scalar neuron: the voltage drift is the first of these plus the second times the gate."""
    (gate,), when_open = cell.neuron.hidden, currents(cell, voltage, [cell.value(1.0)])
    gated = [when_open.pop(name) for name, channel in cell.neuron.channels.items() if gate in channel.gates]
    return net_drift(cell, list(when_open.values()), injected), -sum(gated[1:], gated[0]) / cell["C"]


def hidden_drift(cell: Cell, voltage: Array, hidden: Hidden) -> list[Array]:
    return [
        rate * (steady - x) for (steady, rate), x in zip(kinetics(cell, voltage, hidden), hidden, strict=True)
    ]


def slack_variance(cell: Cell, voltage: Array, hidden: Hidden) -> Array:
    """Of the voltage in a ms, for a model's errors on a real cell. It grows with the channels' currents."""
    outward = currents(cell, voltage, hidden)
    return (cell["slack"] / cell["C"]) ** 2 * sum(outward[name] ** 2 for name in cell.neuron.channels)


def squared_sigmas(cell: Cell) -> list[Array]:
    """Of each dynamic gate: that of all gates, plus that of its own noise."""
    noises = (cell.neuron.gates[name].noise for name in cell.neuron.dynamic_gates)
    return [
        cell["sigma"] ** 2 if own is None else cell["sigma"] ** 2 + cell.value(own) ** 2 for own in noises
    ]


def synapse_variances(cell: Cell) -> dict[int, Array]:
    """By their places among the hidden states."""
    return {cell.neuron.hidden.index(name): cell.value(x.sd) ** 2 for name, x in cell.neuron.synapses.items()}


def gate_diffusion(cell: Cell, voltage: Array, gates: Hidden) -> list[Array]:
    """Of a neuron without loads or pools."""
    return [
        jnp.sqrt(2 * squared * rate * steady * (1 - steady) * gate * (1 - gate))
        for squared, (steady, rate), gate in zip(
            squared_sigmas(cell), kinetics(cell, voltage), gates, strict=False
        )
    ]
