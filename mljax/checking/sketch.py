"""Quick simulations for the match: each path takes long steps between its spikes, and short ones within."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.checking.firing import Detector
from mljax.model import equations, simulation
from mljax.model.cell import Cell
from mljax.numerics import noise

BIN_MS = 0.5
_STEPS_PER_ROW = 16

_MOST_MV_A_STEP = 3.0
_MOST_DECAY_A_STEP = 0.4
_SHORTEST_STEP_MS = 0.004


class Totals(NamedTuple):
    """Running sums along a path."""

    time: Array
    spikes: Array
    level: Array  # the integral of the voltage, cut off at the spikes' onset and measured from there
    peaks: Array
    time_above: Array  # the detector's threshold


class Drive(NamedTuple):
    """What each path is given. Arrays run over paths, but for `current`."""

    current: Array  # (sweeps, bins)
    sweep: Array
    first_voltage: Array
    duration: Array
    noise: Array  # paths with the same number meet the same noise


class _Walk(NamedTuple):
    state: simulation.State
    bin: Array
    left: Array  # ms of this bin
    inside: Array
    top: Array  # of the spike in progress
    totals: Totals


def rows_for(bins: int) -> int:
    """Enough for three steps a bin, and for some 300 spikes besides."""
    return (3 * bins + 16_384) // _STEPS_PER_ROW


def _step_length(cell: Cell, state: simulation.State, injected: Array) -> Array:
    pathways = equations.pathways(cell, state[0], state[1:])
    decay = sum(pathways[name][0] for name in cell.neuron.channels) / cell["C"]
    speed = jnp.abs(equations.voltage_drift(cell, state[0], state[1:], injected))
    return jnp.maximum(1 / (speed / _MOST_MV_A_STEP + decay / _MOST_DECAY_A_STEP), _SHORTEST_STEP_MS)


def _step(cell: Cell, walk: _Walk, current: Array, kick: Array, detector: Detector, onset: Array) -> _Walk:
    injected = cell.gain * current + cell["gamma"] * BIN_MS**-0.5 * kick
    dt = jnp.minimum(_step_length(cell, walk.state, injected), walk.left)
    state = simulation.quiet_substep(cell, walk.state, dt, injected)[0]
    before, after = (x[0] + cell.electrode * current for x in (walk.state, state))
    high, low = jnp.maximum(before, after), jnp.minimum(before, after)
    inside = (after > detector.threshold) | (walk.inside & (after > detector.reset))
    top = jnp.where(walk.inside, jnp.maximum(walk.top, after), after)
    done = dt >= walk.left
    bin, left = walk.bin + done.astype(walk.bin.dtype), jnp.where(done, BIN_MS, walk.left - dt)
    totals = Totals(
        (bin + 1).astype(dt.dtype) * BIN_MS - left,
        walk.totals.spikes + (inside & ~walk.inside).astype(dt.dtype),
        walk.totals.level + dt * jnp.minimum((before + after) / 2 - onset, 0),
        walk.totals.peaks + jnp.where(walk.inside & ~inside, top, 0),
        walk.totals.time_above + dt * jnp.clip((high - detector.threshold) / (high - low + 1e-6), 0, 1),
    )
    return _Walk(state, bin, left, inside, top, totals)


def sketch(cells: Cell, drive: Drive, detector: Detector, onset: Array, key: Array) -> Totals:
    """(rows, paths): the totals after every few steps. A path that fires wildly may not reach its end."""

    def step(_: Array, walk: _Walk) -> _Walk:
        current = drive.current[drive.sweep, jnp.minimum(walk.bin, drive.current.shape[1] - 1)]
        kick = noise.normal(key, walk.bin, drive.noise, current.dtype)
        return _step(cells, walk, current, kick, detector, onset)

    def advance(walk: _Walk) -> _Walk:
        return lax.fori_loop(0, _STEPS_PER_ROW, step, walk)

    def row(walk: _Walk, _: None) -> tuple[_Walk, Totals]:
        walk = lax.cond((walk.totals.time < drive.duration).any(), advance, lambda walk: walk, walk)
        return walk, walk.totals

    voltage = drive.first_voltage - cells.electrode * drive.current[drive.sweep, 0]
    state, zero = (voltage, *(steady for steady, _ in equations.kinetics(cells, voltage))), 0 * voltage
    first = _Walk(state, jnp.zeros_like(drive.sweep), zero + BIN_MS, zero > 0, zero, Totals(*[zero] * 5))
    return lax.scan(row, first, length=rows_for(drive.current.shape[1]))[1]


def totals_at(totals: Totals, times: Array) -> Totals:
    """Of one path, (rows,), at the given times. Past its last row, it goes on at its mean rates."""
    totals = jax.tree.map(lambda x: jnp.pad(x, (1, 0)), totals)
    after = jnp.clip(jnp.searchsorted(totals.time, times), 1, len(totals.time) - 1)
    before = jnp.where(times > totals.time[-1], 0, after - 1)
    share = (times - totals.time[before]) / jnp.maximum(totals.time[after] - totals.time[before], 1e-6)
    return jax.tree.map(lambda x: x[before] + share * (x[after] - x[before]), totals)
