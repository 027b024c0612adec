"""A neuron held at a steady voltage: the current that holds it, and its response to a disturbance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.model import equations
from mljax.model.cell import Cell

# The rates of growth at which a steady state is tried, in 1/ms.
_GROWTH_RATES = np.array([0.02, 0.06, 0.2, 0.6, 2.0])


class SteadyState(NamedTuple):
    """At each of several voltages. Conductances are divided by the capacitance, so they are rates in 1/ms."""

    current: Array  # that holds it, in the recording's unit
    chord: Array  # the conductance of the open channels and the leak
    instant: Array  # the slope conductance before any hidden state has moved
    delayed: Array  # (hidden, voltages): what each of those states adds once it has
    rate: Array  # (hidden, voltages): how fast it moves

    def damping(self, growth: Array) -> Array:
        """(growth, voltages): the admittance. Where it is negative, a disturbance grows faster than that."""
        share = self.rate[:, None] / (self.rate[:, None] + growth[None, :, None])
        return growth[:, None] + self.instant[None] + (self.delayed[:, None] * share).sum(0)

    def noise_spectrum(self, frequency: Array) -> Array:
        """(frequency, voltages): that of the voltage, if gamma is 1. Frequencies are in radians per ms."""
        rate, omega = self.rate[:, None], frequency[None, :, None]
        weight = self.delayed[:, None] * rate / (rate**2 + omega**2)
        real, imaginary = self.instant[None] + (weight * rate).sum(0), omega[0] - (weight * omega).sum(0)
        return 1 / (real**2 + imaginary**2)

    def stability(self) -> Array:
        """Negative where a disturbance grows without oscillating, as at the start of a spike."""
        growth = jnp.asarray(_GROWTH_RATES, self.chord.dtype)
        return (self.damping(growth) / (self.chord[None] + growth[:, None])).min(0)


def steady_state(cell: Cell, voltage: Array) -> SteadyState:
    """Pools are taken to stay at their first concentrations, and a gate not to move those that follow it."""
    hidden, ones = equations.first_states(cell, voltage), jnp.ones_like(voltage)
    drift, pull_back = jax.vjp(lambda *state: equations.voltage_drift(cell, *state), voltage, hidden)
    by_voltage, by_hidden = pull_back(ones)
    kinetics, slopes = jax.jvp(lambda v: equations.kinetics(cell, v, hidden), (voltage,), (ones,))
    delayed = [-pull * slope for pull, (slope, _) in zip(by_hidden, slopes, strict=True)]
    rates = [rate * ones for _, rate in kinetics]
    pathways = equations.pathways(cell, voltage, hidden)
    chord = (
        sum((g for name, (g, _) in pathways.items() if name not in cell.neuron.loads), 0 * ones) / cell["C"]
    )
    by_state = (jnp.array(rows, voltage.dtype).reshape(-1, len(voltage)) for rows in (delayed, rates))
    return SteadyState(-drift * cell["C"] / cell.gain, chord, -by_voltage, *by_state)
