"""The current that a model misses along a recorded voltage, in either clamp, with its slopes.

In current clamp the gates follow the recorded voltage, as in an action-potential clamp. Their currents must
then balance the injected one and the membrane's charging. So no spike has to be predicted.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mljax.filters.interface import Filter, GaussianPass, State, Stretch, slopes_along
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.changes import OFFSET, Changes
from mljax.model.series import Series
from mljax.numerics import fused_loops, lanes, strategy
from mljax.numerics.linear_recursions import affine
from mljax.numerics.recursions import Pair
from mljax.numerics.sharing import kept
from mljax.objectives.space import Space

MOST_ROWS = 768  # of one recording in one clamp


class Grouped(NamedTuple):
    series: Series
    row: Array  # of each sample, or -1
    weight: Array  # of its innovation in that row's mean


def _gate_step(start: Pair, end: Pair, dt: Array) -> Pair:
    """The slope and the shift of a gate's step, in which its steady state moves in a straight line.

    However fast the gate is, it then ends at the steady state of the step's end, and not of its middle.
    """
    exponent = dt * (start[1] + end[1]) / 2
    series = 6 + exponent * (3 + exponent)
    share = 1 / (6 + exponent * series)
    return 6 * share, end[0] - (6 * start[0] + (end[0] - start[0]) * series) * share


def _all_at_once(cell: Cell, first: State, voltage: Array, series: Series) -> tuple[State, Array]:
    """The last hidden states, and the voltage's drift at each sample. `voltage` begins a sample earlier."""
    paths, is_first = [], jnp.arange(len(series.dt)) == 0
    for earlier, kinetics in zip(first, equations.kinetics(cell, voltage), strict=True):
        steady, rate = (jnp.broadcast_to(x, voltage.shape) for x in kinetics)
        slope, shift = _gate_step((steady[:-1], rate[:-1]), (steady[1:], rate[1:]), series.dt)
        slope, shift = jnp.where(series.linked, slope, 0), jnp.where(series.linked, shift, steady[1:])
        paths.append(affine(slope, shift + jnp.where(is_first, slope * earlier, 0)))
    return tuple(x[-1] for x in paths), equations.voltage_drift(cell, voltage[1:], paths)


def _in_turn(cell: Cell, first: State, voltage: Array, series: Series) -> tuple[State, Array]:
    """The same, for a CPU, or for states that act on each other."""

    def advance(carry: tuple[State, list[Pair]], sample: tuple[Array, ...]) -> tuple[tuple, Array]:
        (hidden, earlier), (voltage, dt, linked) = carry, sample
        moved, is_coupled = hidden, bool(cell.neuron.coupled)
        for _ in range(1 + is_coupled):  # the second time, with the others' new values
            later = equations.kinetics(cell, voltage, moved)
            steps = map(partial(_gate_step, dt=dt), earlier, later)
            stepped = [slope * x + shift for x, (slope, shift) in zip(hidden, steps, strict=True)]
            fresh = equations.first_states(cell, voltage) if is_coupled else [x for x, _ in later]
            moved = tuple(jnp.where(linked, x, new) for x, new in zip(stepped, fresh, strict=True))
        return (moved, later), equations.voltage_drift(cell, voltage, moved)

    start = first, equations.kinetics(cell, voltage[0], first)
    (last, _), drift = fused_loops.scan(advance, start, (voltage[1:], series.dt, series.linked))
    return last, drift


@dataclass(frozen=True)
class BalanceFilter(Filter):
    scheme: str = "trapezoid"
    innovations: str = "gaussian"

    def blank_state(self, cell: Cell, dtype: DTypeLike) -> State:
        """The membrane's voltage, its drift, and the hidden states."""
        return (jnp.zeros((), dtype),) * (2 + len(cell.neuron.hidden))

    def resume(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        """An innovation is the outward charge that the model misses in an interval, in mV."""
        series = stretch.series
        state = state or self.blank_state(cell, series.dt.dtype)
        voltage = kept(jnp.append(state[0], cell.rig.membrane(series.voltage, series.current)))
        follow = _all_at_once if strategy.accelerated() and not cell.neuron.coupled else _in_turn
        hidden, drift = follow(cell, state[2:], voltage, series)
        drift = jnp.append(state[1], drift)
        speed = (drift[:-1] + drift[1:]) / 2 + cell.rig.injected(series.current) / cell["C"]
        missed, ones = (
            jnp.where(series.linked, series.dt * speed - jnp.diff(voltage), 0),
            jnp.ones_like(speed),
        )
        last = voltage[-1], drift[-1], *hidden
        return GaussianPass(-(missed**2) / 2, missed, ones, series.voltage + missed, ones, last=last)


def missed_current(
    position: Array, change: Array, space: Space, grouped: Grouped, *, likelihood: Filter, changes: Changes
) -> Pair:
    """Each row's mean, outward; and its slopes in the `position` and then the `change`: (rows, both)."""
    point, size = jnp.append(position, change), len(position)
    directions = np.eye(lanes.filled(len(point)), len(point), dtype=point.dtype)

    def run_stretch(carry: tuple, stretch: Stretch) -> tuple[tuple, Pair]:
        def outputs(inputs: tuple) -> tuple[State | None, Array]:
            (point, state), series = inputs, stretch.series
            cell, offset = (
                changes.applied(space.cell(point[:size]), point[size:]),
                point[size + changes.of_rig(OFFSET)],
            )
            moved = Stretch(series._replace(voltage=series.voltage - offset), stretch.before - offset)
            run = likelihood.resume(cell, state, moved)
            assert stretch.weights is not None
            return run.last, run.innovation * stretch.weights

        (state, missed), (state_slopes, slopes) = slopes_along(
            outputs, (point, carry[0]), (directions, carry[1])
        )
        return (state, state_slopes), (missed, slopes.T)

    state = likelihood.blank_state(space.held, point.dtype)
    first = state, tuple(jnp.zeros(len(directions), point.dtype) for _ in state)
    missed, slopes = likelihood.over_stretches(run_stretch, first, grouped.series, grouped.weight)
    sums = (
        jax.ops.segment_sum(x, grouped.row, MOST_ROWS)
        for x in (missed.ravel(), slopes.reshape(missed.size, -1))
    )
    return next(sums), next(sums)[:, : len(point)]
