"""A step that stays accurate up to about 1 ms between spikes.

The simulator's exponential rule treats each conductance as if it stood still. In a long step that slows a
gradual depolarisation, in which the channels' currents nearly cancel, and the cell then fires too late. This
rule is exact for a steady drift. It is also cheaper, since it works out the gates' rates only once.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from mljax.model import equations
from mljax.model.cell import Cell
from mljax.numerics.curves import at_least
from mljax.numerics.sharing import kept
from mljax.simulation.simulator import State


def _drift(cell: Cell, voltage: Array, frozen: State, injected: Array) -> tuple[Array, Array]:
    """With the conductances of `frozen`; and the membrane's rate."""
    drift, conductance = equations.frozen_drift(cell, voltage, frozen, injected)
    return drift, conductance / cell["C"]


def relax(gap: Array, exponent: Array) -> tuple[Array, Array]:
    """How far a state moves: on average over the step, and by its end. `gap` is its first slope times dt."""
    series = 6 + exponent * (3 + exponent)
    share = gap / (6 + exponent * series)
    return share * (series - 3 - exponent), share * series


def long_step(
    cell: Cell, state: State, dt: Array, injected: Array, kicks: Mapping[str, Array] | None = None
) -> State:
    """Crank-Nicolson for the voltage, short of overshooting where the open channels pull it.

    `kicks` stand for the noise of the gates that they name, in units of sigma / sqrt(ms).
    """
    (voltage, *hidden), half = state, dt / 2
    drift, rate = _drift(cell, voltage, state, injected)
    middle, moved = [kept(voltage + half * drift / at_least(half * rate, 1))], []
    kinetics = equations.kinetics(cell, middle[0], hidden)
    for name, x, (steady, rate) in zip(cell.neuron.hidden, hidden, kinetics, strict=True):
        slope = rate * (steady - x)
        if kicks and name in kicks:
            slope += kicks[name] * jnp.sqrt(at_least(2 * rate * steady * (1 - steady) * x * (1 - x), 0))
        mean, end = relax(dt * slope, dt * rate)
        middle.append(kept(x + mean))
        moved.append(at_least(x + end, 0) if name in cell.neuron.pools else x + end)
    drift, rate = _drift(cell, voltage, tuple(middle), injected)
    return (kept(voltage + dt * drift / (half * rate + at_least(half * rate, 1))), *moved)
