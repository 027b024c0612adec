"""Quick simulations for the match: each path takes long steps between its spikes, and short ones within."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.firing.measurement import Detector, SpikeCounter, SpikeSums
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.numerics import noise
from mljax.simulation import simulator

BIN_MS = 0.5
_STEPS_PER_ROW = 16

_MOST_MV_A_STEP = 3.0
_MOST_DECAY_A_STEP = 0.4
_SHORTEST_STEP_MS = 0.004


class Totals(NamedTuple):
    """Running sums along a path."""

    time: Array
    level: Array  # the integral of the voltage, cut off at the spikes' onset and measured from there
    sums: SpikeSums


class Drive(NamedTuple):
    """What each path is given. Arrays run over paths, but for `current`."""

    current: Array  # (sweeps, bins)
    sweep: Array
    first_voltage: Array
    duration: Array
    noise: Array  # paths with the same number meet the same noise


class _Walk(NamedTuple):
    state: simulator.State
    bin: Array
    left: Array  # ms of this bin
    level: Array
    counter: SpikeCounter

    @property
    def time(self) -> Array:
        return (self.bin + 1).astype(self.left.dtype) * BIN_MS - self.left


def rows_for(bins: int) -> int:
    """Enough for three steps a bin, and for some 300 spikes besides."""
    return (3 * bins + 16_384) // _STEPS_PER_ROW


def _step_length(cell: Cell, state: simulator.State, injected: Array) -> Array:
    pathways = equations.pathways(cell, state[0], state[1:])
    decay = sum(pathways[name][0] for name in cell.neuron.channels) / cell["C"]
    speed = jnp.abs(equations.voltage_drift(cell, state[0], state[1:], injected))
    return jnp.maximum(1 / (speed / _MOST_MV_A_STEP + decay / _MOST_DECAY_A_STEP), _SHORTEST_STEP_MS)


def _step(cell: Cell, walk: _Walk, current: Array, kick: Array, detector: Detector, onset: Array) -> _Walk:
    injected = cell.gain * current + cell["C"] * cell["gamma"] * BIN_MS**-0.5 * kick
    dt = jnp.minimum(_step_length(cell, walk.state, injected), walk.left)
    state = simulator.quiet_substep(cell, walk.state, dt, injected)[0]
    before, after = (x[0] + cell["electrode"] * current for x in (walk.state, state))
    done = dt >= walk.left
    bin, left = walk.bin + done.astype(walk.bin.dtype), jnp.where(done, BIN_MS, walk.left - dt)
    level = walk.level + dt * jnp.minimum((before + after) / 2 - onset, 0)
    return _Walk(state, bin, left, level, walk.counter.after(after, dt, detector))


def run_paths(cells: Cell, drive: Drive, detector: Detector, onset: Array, key: Array) -> Totals:
    """(rows, paths): the totals after every few steps. A path that fires wildly may not reach its end."""

    def step(_: Array, walk: _Walk) -> _Walk:
        current = drive.current[drive.sweep, jnp.minimum(walk.bin, drive.current.shape[1] - 1)]
        kick = noise.normal(key, walk.bin, drive.noise, current.dtype)
        return _step(cells, walk, current, kick, detector, onset)

    def advance(walk: _Walk) -> _Walk:
        return lax.fori_loop(0, _STEPS_PER_ROW, step, walk)

    def row(walk: _Walk, _: None) -> tuple[_Walk, Totals]:
        walk = lax.cond((walk.time < drive.duration).any(), advance, lambda walk: walk, walk)
        return walk, Totals(walk.time, walk.level, walk.counter.sums)

    voltage = drive.first_voltage - cells["electrode"] * drive.current[drive.sweep, 0]
    state, zero = (voltage, *equations.first_states(cells, voltage)), 0 * voltage
    first = _Walk(
        state, jnp.zeros_like(drive.sweep), zero + BIN_MS, zero, SpikeCounter.at(drive.first_voltage)
    )
    return lax.scan(row, first, length=rows_for(drive.current.shape[1]))[1]


def totals_at(totals: Totals, times: Array) -> Totals:
    """Of one path, (rows,), at the given times. Past its last row, it goes on at its mean rates."""
    totals = jax.tree.map(lambda x: jnp.pad(x, (1, 0)), totals)
    after = jnp.clip(jnp.searchsorted(totals.time, times), 1, len(totals.time) - 1)
    before = jnp.where(times > totals.time[-1], 0, after - 1)
    share = (times - totals.time[before]) / jnp.maximum(totals.time[after] - totals.time[before], 1e-6)
    return jax.tree.map(lambda x: x[before] + share * (x[after] - x[before]), totals)
