"""Quick simulations: each path takes long steps between its spikes, and short ones within them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.batch.padding import working_dtype
from mljax.features.measurement import Detector, SpikeCounter, SpikeSums
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.numerics import noise
from mljax.numerics.recursions import anywhere
from mljax.numerics.sharing import kept
from mljax.simulation import simulator
from mljax.simulation.long_steps import long_step

BIN_MS = 1.0
STEPS_PER_ROW = 16  # fewer than any spike takes

# The steps that a path may take.
_STEPS_PER_BIN, _STEPS_PER_SPIKE = 3, 96
_LEAST_ROOM, _ROOM_PER_SPIKE = 256, 3
_BYTES_PER_ROW = 72  # nine columns, and their copies

# At a coarseness of 1, counts are right within about 2%. Near threshold the voltage must move less in a step.
_MOST_MV_A_STEP, _SHARE_AT_THRESHOLD, _NEAR_THRESHOLD_MV = 4.0, 0.2, 30.0
_MOST_DECAY_A_STEP = 0.5
_SHORTEST_STEP_MS = 0.004

ABOVE_THRESHOLD_MV = 5.0  # higher voltages belong to a spike


class Totals(NamedTuple):
    """Running sums along a path."""

    time: Array
    level: Array  # the integral of the voltage, cut off at the spikes' onset and measured from there
    area: Array  # the integral of what that cuts off
    onsets: Array  # the voltages at which the spikes began
    sums: SpikeSums


class Paths(NamedTuple):
    """The last axis runs over paths. The first row is their start."""

    totals: Totals  # (rows,). The time is infinite in the rows that were not needed
    voltage: Array  # (rows,)
    last_row: Array
    spikes: Array  # (room,): their times, and then infinity


class Drive(NamedTuple):
    """What each path is given. Arrays run over paths, but for `current`."""

    current: Array  # (sweeps, bins)
    sweep: Array
    first_voltage: Array
    duration: Array
    noise: Array  # paths with the same number meet the same noise


class Gauge(NamedTuple):
    """How the paths are stepped and measured."""

    detector: Detector
    threshold: Array  # where spikes begin, in mV
    rise: Array  # and how fast the voltage rises there, in mV/ms
    coarseness: Array
    stride: Array  # the bins that one step may span. They all get the current of the last

    @property
    def span(self) -> Array:
        return BIN_MS * self.stride.astype(self.coarseness.dtype)


def make_gauge(detector: Detector, threshold: float, rise: float) -> Gauge:
    """With the finest steps."""
    levels = np.array([*detector, threshold, rise, 1], working_dtype())
    return Gauge._make([Detector(*levels[:2]), *levels[2:], np.int32(1)])


class _Walk(NamedTuple):
    state: simulator.State
    bin: Array  # the last of this stride
    left: Array  # ms of this stride
    level: Array
    area: Array
    counter: SpikeCounter
    latest_spike: Array
    onset: Array  # the latest voltage that rose more slowly than a spike's
    onsets: Array

    @property
    def time(self) -> Array:
        return (self.bin + 1).astype(self.left.dtype) * BIN_MS - self.left


def _step_length(cell: Cell, state: simulator.State, injected: Array, gauge: Gauge) -> Array:
    pathways = equations.pathways(cell, state[0], state[1:])
    decay = sum(pathways[name][0] for name in cell.neuron.channels) / cell["C"]
    speed = jnp.abs(equations.voltage_drift(cell, state[0], state[1:], injected))
    share = jnp.minimum(_SHARE_AT_THRESHOLD + jnp.abs(state[0] - gauge.threshold) / _NEAR_THRESHOLD_MV, 1)
    haste = speed / (share * _MOST_MV_A_STEP) + decay / _MOST_DECAY_A_STEP
    return jnp.fmax(gauge.coarseness / haste, _SHORTEST_STEP_MS)


def _noise(cell: Cell, key: Array, bin: Array, number: Array, span: Array) -> tuple[Array, dict[str, Array]]:
    """Constant for `span` ms: a current, and a kick for each gate with noise of its own."""
    noisy = {name: gate.noise for name, gate in cell.neuron.gates.items() if gate.noise is not None}
    draw, signs = noise.normal_and_signs(key, bin, number, len(noisy), span.dtype)
    kicks = {
        name: cell.value(size) * lax.rsqrt(span) * sign
        for (name, size), sign in zip(noisy.items(), signs, strict=True)
    }
    return cell["C"] * cell["gamma"] * lax.rsqrt(span) * draw, kicks


def _step(cell: Cell, walk: _Walk, drive: Drive, gauge: Gauge, key: Array) -> _Walk:
    current = drive.current[drive.sweep, jnp.minimum(walk.bin, drive.current.shape[1] - 1)]
    random_current, kicks = _noise(cell, key, walk.bin, drive.noise, gauge.span)
    injected = kept(cell.rig.injected(current) + random_current)
    dt = kept(jnp.minimum(_step_length(cell, walk.state, injected, gauge), walk.left))
    state = long_step(cell, walk.state, dt, injected, kicks)
    voltage, done = cell.rig.recorded(state[0], current), dt >= walk.left
    below = (walk.counter.voltage + voltage) / 2 - (gauge.threshold + ABOVE_THRESHOLD_MV)
    counter = walk.counter.after(voltage, dt, gauge.detector)
    begins = counter.inside & ~walk.counter.inside
    return _Walk(
        state=state,
        bin=jnp.where(done, walk.bin + gauge.stride, walk.bin),
        left=jnp.where(done, gauge.span, walk.left - dt),
        level=walk.level + dt * jnp.minimum(below, 0),
        area=walk.area + dt * jnp.maximum(below, 0),
        counter=counter,
        latest_spike=jnp.where(begins, walk.time + dt, walk.latest_spike),
        onset=jnp.where(voltage - walk.counter.voltage < gauge.rise * dt, voltage, walk.onset),
        onsets=walk.onsets + jnp.where(begins, walk.onset, 0),
    )


def room_for(spikes: float) -> int:
    """The most spikes that a simulation can hold, where about this many are expected. Few sizes occur."""
    return _LEAST_ROOM * 2 ** max(0, math.ceil(math.log2(max(_ROOM_PER_SPIKE * spikes, 1) / _LEAST_ROOM)))


def most_rows(bins: int, room: int, steps_per_row: int = STEPS_PER_ROW) -> int:
    return (_STEPS_PER_BIN * bins + _STEPS_PER_SPIKE * room) // steps_per_row


def path_bytes(bins: int, room: int, steps_per_row: int = STEPS_PER_ROW) -> int:
    """The working memory for one path."""
    return _BYTES_PER_ROW * most_rows(bins, room, steps_per_row)


def _start(cells: Cell, drive: Drive, gauge: Gauge) -> _Walk:
    recorded = drive.first_voltage
    voltage, zero = cells.rig.membrane(recorded, drive.current[drive.sweep, 0]), 0 * recorded
    return _Walk(
        state=(voltage, *equations.first_states(cells, voltage)),
        bin=jnp.full_like(drive.sweep, gauge.stride - 1),
        left=zero + gauge.span,
        level=zero,
        area=zero,
        counter=SpikeCounter.at(recorded),
        latest_spike=zero,
        onset=recorded,
        onsets=zero,
    )


def _with_row(paths: Paths, walk: _Walk) -> Paths:
    row, sums = paths.last_row + 1, walk.counter.sums
    totals, voltage = jax.tree.map(
        lambda rows, values: lax.dynamic_update_index_in_dim(rows, values, row, 0),
        (paths.totals, paths.voltage),
        (Totals(walk.time, walk.level, walk.area, walk.onsets, sums), walk.counter.voltage),
    )
    has_come = jnp.arange(len(paths.spikes), dtype=sums.spikes.dtype)[:, None] < sums.spikes[None]
    spikes = jnp.minimum(paths.spikes, jnp.where(has_come, walk.latest_spike[None], jnp.inf))
    return Paths(totals, voltage, row, spikes)


def run_paths(
    cells: Cell, drive: Drive, gauge: Gauge, key: Array, room: int, steps_per_row: int = STEPS_PER_ROW
) -> Paths:
    """A path with more spikes than there is `room` for may not reach its end."""
    rows = most_rows(drive.current.shape[1], room, steps_per_row)

    def unfinished(state: tuple[_Walk, Paths]) -> Array:
        return anywhere((state[0].time < drive.duration).any()) & (state[1].last_row < rows)

    def add_row(state: tuple[_Walk, Paths]) -> tuple[_Walk, Paths]:
        walk = lax.fori_loop(
            0, steps_per_row, lambda _, walk: _step(cells, walk, drive, gauge, key), state[0]
        )
        return walk, _with_row(state[1], walk)

    first = _start(cells, drive, gauge)
    zero = jnp.zeros((rows + 1, len(first.left)), first.left.dtype)
    totals = Totals(zero + jnp.inf, zero, zero, zero, SpikeSums(zero, zero, zero, zero))
    blank = Paths(totals, zero, jnp.int32(-1), jnp.full((room, len(first.left)), jnp.inf, zero.dtype))
    return lax.while_loop(unfinished, add_row, (first, _with_row(blank, first)))[1]


def totals_at(path: Paths, times: Array) -> Totals:
    """Of one path, at the given times. Past its last row, it goes on at its mean rates."""
    time = path.totals.time
    after = jnp.minimum(jnp.maximum(jnp.searchsorted(time, times), 1), path.last_row)
    before = jnp.where(times > time[path.last_row], 0, jnp.maximum(after - 1, 0))
    share = (times - time[before]) / jnp.maximum(time[after] - time[before], 1e-6)
    return jax.tree.map(lambda x: x[before] + share * (x[after] - x[before]), path.totals)
