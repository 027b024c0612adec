"""A neuron in voltage clamp, without noise. Currents are in pA, and positive outwards.

Under an ideal clamp the voltage is known, so each gate is a linear recursion. Behind an access resistance
the voltage is a state too, and the samples are taken in turn.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import fused_loops
from mljax.numerics.curves import at_least
from mljax.numerics.linear_recursions import affine
from mljax.numerics.recursions import either
from mljax.numerics.sharing import kept
from mljax.simulation import amplifier
from mljax.simulation.long_steps import relax
from mljax.simulation.simulator import State


class Clamped(NamedTuple):
    """At each sample."""

    current: Array  # as the amplifier gives it
    voltage: Array  # of the membrane
    hidden: Sequence[Array]
    last: State  # from which a later stretch would go on


class _Ramp(NamedTuple):
    """An interval: the command moves in a straight line to its `end`, and then jumps to the sample's."""

    start: Array
    end: Array
    sample: Array
    dt: Array
    linked: Array


def blank_state(cell: Cell, dtype: DTypeLike) -> State:
    """The membrane's distance from the command, the hidden states, and the amplifier's."""
    return (jnp.zeros((), dtype),) * (1 + len(cell.neuron.hidden) + amplifier.STATES)


def _drift_current(cell: Cell, voltage: Array) -> Array | float:
    """What the leak has gained since the cell was in current clamp."""
    conductance, current = (0.0 if x is None else x for x in (cell.drift_nS, cell.drift_pA))
    if cell.drift_nS is None:
        return current
    return conductance * (voltage - cell.value(cell.neuron.leak.reversal or 0.0)) + current


def channel_currents(cell: Cell, voltage: Array, hidden: Sequence[Array]) -> dict[str, Array]:
    """Of each channel, load and synapse, and of the leak."""
    return {name: x / cell.gain for name, x in equations.currents(cell, voltage, hidden).items()}


def ionic_current(cell: Cell, voltage: Array, hidden: Sequence[Array], *, subtracted: bool) -> Array:
    if subtracted:
        found = channel_currents(cell, voltage, hidden)
        return sum((found[name] for name in cell.neuron.channels), 0 * voltage)
    drift = equations.voltage_drift(cell, voltage, hidden)
    return _drift_current(cell, voltage) - drift * cell["C"] / cell.gain


def _moved(
    cell: Cell, hidden: Sequence[Array], held: Sequence[Array], voltage: Array, dt: Array
) -> list[Array]:
    """At the rates of this `voltage` and the `held` states."""
    kinetics = equations.kinetics(cell, voltage, held)
    moved = [
        x + relax(dt * rate * (steady - x), dt * rate)[1]
        for x, (steady, rate) in zip(hidden, kinetics, strict=True)
    ]
    names = cell.neuron.hidden
    return [at_least(x, 0) if name in cell.neuron.pools else x for name, x in zip(names, moved, strict=True)]


def _later_hidden(cell: Cell, hidden: Sequence[Array], voltage: Array, dt: Array) -> list[Array]:
    """States that act on each other take the midpoint rule."""
    held = _moved(cell, hidden, hidden, voltage, dt / 2) if cell.neuron.coupled else hidden
    return list(map(kept, _moved(cell, hidden, held, voltage, dt)))


def _step(cell: Cell, state: State, ramp: _Ramp) -> tuple[State, tuple[Array, Array]]:
    """Also the membrane's distance from the command: on average over the interval, and at its end.

    It is the exponential rule of second order, which stays exact however fast the clamp is.
    """
    (lag, *hidden), dt, middle = state, ramp.dt, (ramp.start + ramp.end) / 2
    if cell.rig.access is None:
        return (lag, *_later_hidden(cell, hidden, middle, dt)), (lag, lag)
    pull, slope = cell.rig.through_access(1.0) * cell.gain / cell["C"], (ramp.end - ramp.start) / dt

    def speed(lag: Array, command: Array, hidden: Sequence[Array]) -> tuple[Array, Array]:
        voltage = command + lag
        injected = -cell.gain * _drift_current(cell, voltage)
        drift, conductance = equations.frozen_drift(cell, voltage, (voltage, *hidden), injected)
        return drift - pull * lag - slope, pull + conductance / cell["C"]

    first, rate = speed(lag, ramp.start, hidden)
    mean, change = map(kept, relax(dt * first, dt * rate))
    hidden = _later_hidden(cell, hidden, middle + lag + mean, dt)
    missed = speed(lag + change, ramp.end, hidden)[0] + rate * change - first
    correction = relax(dt * missed, dt * rate)[0]
    end = kept(lag + change + correction)
    return (end + ramp.end - ramp.sample, *hidden), (lag + mean + correction / 2, end)


def _in_turn(cell: Cell, state: State, ramps: _Ramp) -> tuple[State, tuple[Array, Array]]:
    """What `_step` gives, at each sample."""

    def restart(_: State, ramp: _Ramp) -> tuple[State, tuple[Array, Array]]:
        zero = jnp.zeros_like(ramp.sample)
        return (zero, *equations.first_states(cell, ramp.sample)), (zero, zero)

    def advance(state: State, ramp: _Ramp) -> tuple[State, tuple[State, tuple[Array, Array]]]:
        found = either(ramp.linked, partial(_step, cell), restart, state, ramp)
        return found[0], found

    return fused_loops.scan(advance, state, ramps)[1]


def _all_at_once(cell: Cell, hidden: Sequence[Array], ramps: _Ramp) -> list[Array]:
    """Under an ideal clamp, for states that do not act on each other."""
    # A sweep's first sample has no ramp, and takes the steady state of its own command.
    kinetics = equations.kinetics(cell, jnp.where(ramps.linked, (ramps.start + ramps.end) / 2, ramps.sample))
    is_first, paths = jnp.arange(len(ramps.dt)) == 0, []
    for earlier, (steady, rate) in zip(hidden, kinetics, strict=True):
        closed = kept(jnp.where(ramps.linked, -jnp.expm1(-ramps.dt * rate), 1))
        paths.append(affine(1 - closed, closed * steady + jnp.where(is_first, (1 - closed) * earlier, 0)))
    return paths


@jax.jit(static_argnames="subtracted")
def clamp(cell: Cell, series: Series, before: Array, state: State, *, subtracted: bool = False) -> Clamped:
    """`before` is the command one sample earlier. `subtracted` leaves the channels' current alone."""
    assert series.clamp is not None
    offset, rig, size = (
        0.0 if cell.drift_mV is None else cell["drift_mV"],
        cell.rig,
        1 + len(cell.neuron.hidden),
    )
    commands = before, series.voltage - series.clamp.jump, series.voltage
    ramps = _Ramp._make([*(x + offset for x in commands), series.dt, series.linked])
    if rig.access is None and not cell.neuron.coupled:
        lag, hidden = jnp.zeros_like(series.dt), _all_at_once(cell, state[1:size], ramps)
    else:
        (lag, *hidden), (mean_lag, last_lag) = _in_turn(cell, state[:size], ramps)
    if rig.access is None:
        current, arriving = (
            ionic_current(cell, x, hidden, subtracted=subtracted) for x in (ramps.sample, ramps.end)
        )
        flow = amplifier.Flow(None, arriving, current)
    else:
        flow = amplifier.Flow(*(rig.through_access(-x) for x in (mean_lag, last_lag, lag)))
    current, last = amplifier.record(rig, flow, series, before, state[size:])
    return Clamped(current, ramps.sample + lag, hidden, (lag[-1], *(x[-1] for x in hidden), *last))
