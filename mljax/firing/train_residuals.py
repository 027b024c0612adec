"""How far one simulated run is from its goal. Each residual is in units of its tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.firing import rhythm
from mljax.firing.ensemble import squash
from mljax.firing.measurement import Firing, SpikeSums
from mljax.firing.quick_paths import Totals

BLOCK_MS = 40.0  # over which the voltage between spikes is averaged

_PEAK_TOLERANCE_MV, _WIDTH_TOLERANCE = 2.0, 0.08
_WORST_LEVEL_MV = 15.0

# Under steps.
_CHECKPOINTS = 16
_PHASE_TOLERANCE = (0.2, 0.01)  # in spikes, and as a share of them
_INTERVAL_TOLERANCE, _WORST_INTERVAL = 0.25, 1.5
_ROUGHNESS_MARGIN, _ROUGHNESS_TOLERANCE = 0.05, 0.1
_SWING_WEIGHT = 2.0
_SILENCE_TOLERANCE = 0.1
_LEAST_RISE = 0.08  # of the count, beyond the strongest step
_PEAK_MAY_FALL_MV, _FALL_TOLERANCE_MV = 12.0, 5.0

# Under a fluctuating current: half the span in ticks over which spikes are counted, and its weight.
_TICK_MS = 4.0
_SPANS = ((1, 1.5), (3, 1.5), (10, 1.0), (50, 0.5))


class RunGoal(NamedTuple):
    """A recorded sweep; or a further step, with an expected count and the manner of a recorded one."""

    current: Array  # (bins,)
    first_voltage: Array
    duration: Array  # 0 if the run is unused
    is_recorded: Array  # 1 or 0, like `must_last`
    must_last: Array
    total: Array  # of spikes: in the whole of a recorded sweep, and otherwise during the step
    tolerance: Array
    step: Array  # its start and stop
    share: Array  # of all recorded spikes
    level: Array  # (blocks,): see `Totals.level`
    # These are of the recorded sweep that it is like.
    spikes: Array  # their times
    swings: Array  # during the step
    firing: Firing


class Path(NamedTuple):
    """One simulation of a run."""

    spikes: Array  # their times
    blocks: Totals  # at the end of each
    step: Totals  # at its start and stop


def _at_the_end(path: Path, goal: RunGoal) -> Firing:
    return SpikeSums(*(x[-1] for x in path.blocks.sums)).firing(goal.firing.median)


def of_voltage(path: Path, goal: RunGoal, level_weight: float) -> list[Array]:
    """The voltage between spikes, and the spikes' peak and width."""
    used = (BLOCK_MS * jnp.arange(len(goal.level), dtype=goal.level.dtype) < goal.duration).astype(
        goal.level.dtype
    )
    level = jnp.clip(
        jnp.diff(path.blocks.level - goal.level, prepend=0) / BLOCK_MS, -_WORST_LEVEL_MV, _WORST_LEVEL_MV
    )
    end, recorded = _at_the_end(path, goal), goal.firing
    shape = jnp.stack(
        [
            (end.peak - recorded.peak) / _PEAK_TOLERANCE_MV,
            jnp.log(end.width / recorded.width) / _WIDTH_TOLERANCE,
        ]
    )
    return [
        goal.is_recorded * level_weight * level * used / jnp.sqrt(jnp.maximum(used.sum(), 1)),
        jnp.where((end.spikes >= 1) & (recorded.width > 0), shape * jnp.sqrt(goal.share), 0),
    ]


def under_noise(path: Path, goal: RunGoal) -> list[Array]:
    """The count, and the difference of the spike trains when it is smoothed over each span."""
    ticks = _TICK_MS * jnp.arange(len(goal.level) * round(BLOCK_MS / _TICK_MS) + 1, dtype=goal.level.dtype)
    model, cell = (
        rhythm.soft_count(times, jnp.minimum(ticks, goal.duration), _TICK_MS)
        for times in (path.spikes, goal.spikes)
    )
    parts = [squash((_at_the_end(path, goal).spikes - goal.total) / goal.tolerance)]
    for half, weight in _SPANS:
        padded, stride = jnp.pad(model - cell, half, "edge"), max(1, half // 2)
        within = padded[2 * half :] - padded[: -2 * half]
        parts.append((within[1:] + within[:-1])[::stride] / 2 * weight * (stride / (2 * half)) ** 0.5)
    return parts


def _pace_tolerance(spikes: Array) -> Array:
    return _PHASE_TOLERANCE[0] + _PHASE_TOLERANCE[1] * spikes


def _keeping_pace(path: Path, goal: RunGoal) -> Array:
    """The spikes so far: at some of the cell's own spikes, and at the end of the step."""
    start, stop = goal.step
    places = (
        jnp.linspace(0, jnp.maximum(goal.total - 1, 0), _CHECKPOINTS, dtype=start.dtype)
        .round()
        .astype(jnp.int32)
    )
    at = jnp.minimum(jnp.append(goal.spikes[places], stop), goal.duration)
    lead = rhythm.phase(path.spikes, at, start) - rhythm.phase(goal.spikes, at, start)
    weights = jnp.ones_like(at).at[:-1].set(_CHECKPOINTS**-0.5)
    return jnp.where(
        goal.total > 0, goal.is_recorded * weights * squash(lead / _pace_tolerance(goal.total)), 0
    )


def _first_intervals(model: rhythm.Rhythm, cell: rhythm.Rhythm) -> Array:
    """A delay, or an opening burst. The latency is the least repeatable of them."""
    error = jnp.clip(model.first_intervals - cell.first_intervals, -_WORST_INTERVAL, _WORST_INTERVAL)
    return jnp.where(
        jnp.arange(len(error), dtype=error.dtype) < cell.spikes,
        error.at[0].multiply(0.5) / _INTERVAL_TOLERANCE,
        0,
    )


def _unlike_the_cell(path: Path, goal: RunGoal, model: rhythm.Rhythm, cell: rhythm.Rhythm) -> Array:
    """Doublets and oscillations that the cell lacks; and the silence, slowing or shrinking before a block."""
    end = _at_the_end(path, goal)
    fallen = jnp.where(end.spikes >= 1, goal.firing.peak - _PEAK_MAY_FALL_MV - end.peak, 0)
    excess = [
        (model.roughness - cell.roughness - _ROUGHNESS_MARGIN) / _ROUGHNESS_TOLERANCE,
        _SWING_WEIGHT * jnp.sqrt(jnp.maximum(jnp.diff(path.step.swings)[0] - goal.swings, 0)),
        goal.must_last * (model.final_silence - 1.5 / jnp.maximum(cell.spikes, 2)) / _SILENCE_TOLERANCE,
        goal.must_last
        * (cell.spikes * (1 + _LEAST_RISE) - model.fractional)
        / _pace_tolerance(cell.spikes)
        / 2,
        goal.must_last * fallen / _FALL_TOLERANCE_MV,
    ]
    return jnp.maximum(jnp.stack(excess), 0)


def under_steps(path: Path, goal: RunGoal) -> list[Array]:
    """A cell repeats its rate and its manner, but not its spike times."""
    model, cell = (rhythm.rhythm(times, *goal.step) for times in (path.spikes, goal.spikes))
    count = jnp.where(goal.is_recorded > 0, _at_the_end(path, goal).spikes, model.fractional)
    return [
        squash((count - goal.total) / goal.tolerance),
        _keeping_pace(path, goal),
        goal.is_recorded * _first_intervals(model, cell),
        _unlike_the_cell(path, goal, model, cell),
    ]
