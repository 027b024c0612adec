"""How far one simulated run is from its goal. Each residual is in units of its tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.features import rhythm
from mljax.features.measurement import Firing, SpikeSums
from mljax.features.quick_paths import Totals
from mljax.objectives.tuning import Tuning

BLOCK_MS = 40.0  # over which the voltage between spikes is averaged

_CHECKPOINTS = 16  # of a train under a step

# Under a fluctuating current, spikes are counted within so many ticks to each side.
_TICK_MS, _HALF_SPANS = 4.0, (1, 3, 10, 50)


class RunGoal(NamedTuple):
    """A recorded sweep; or a further step, with an expected count and the manner of a recorded one."""

    current: Array  # (bins,)
    first_voltage: Array
    duration: Array  # 0 if the run is unused
    is_recorded: Array  # 1 or 0, like `must_last`
    must_last: Array
    total: Array  # of spikes: in the whole of a recorded sweep, and otherwise during the step
    tolerance: Array  # of the spikes so far
    step: Array  # its start and stop
    share: Array  # of the weight on the spikes' shape
    level: Array  # (blocks,): see `Totals.level`
    # These are of the recorded sweep that it is like.
    spikes: Array  # their times
    onset: Array  # their mean threshold
    area: Array  # their mean area above it, which also shows a plateau that is too low for the width
    firing: Firing


class Path(NamedTuple):
    """One simulation of a run."""

    spikes: Array  # their times
    blocks: Totals  # at the end of each

    @property
    def total(self) -> Array:
        return self.blocks.sums.spikes[-1]


def _within(totals: Array, half: int) -> Array:
    """What running `totals` gain from `half` places before each place to as many after it."""
    padded = jnp.pad(totals, half, "edge")
    return padded[2 * half :] - padded[: -2 * half]


def _of_voltage(path: Path, goal: RunGoal, tuning: Tuning, half: int) -> list[Array]:
    """The voltage between spikes, in means of 2 * `half` blocks; and the spikes' shape."""
    level = _within(jnp.pad(path.blocks.level - goal.level, (1, 0)), half) / (2 * half * BLOCK_MS)
    model, cell = SpikeSums(*(x[-1] for x in path.blocks.sums)).firing(goal.firing.median), goal.firing
    shape = [
        (model.peak - cell.peak) / tuning.peak_mV,
        jnp.log(model.width / cell.width) / tuning.width,
        jnp.log(path.blocks.area[-1] / path.total / goal.area) / tuning.width,
        (path.blocks.onsets[-1] / path.total - goal.onset) / tuning.threshold_mV,
    ]
    return [
        goal.is_recorded * level / tuning.level_mV,
        jnp.where(
            (path.total >= 1) & (cell.width * goal.area > 0), jnp.stack(shape) * jnp.sqrt(goal.share), 0
        ),
    ]


def under_noise(path: Path, goal: RunGoal, tuning: Tuning) -> list[Array]:
    """The count, and the difference of the spike trains when it is smoothed over each span."""
    ticks = _TICK_MS * jnp.arange(len(goal.level) * round(BLOCK_MS / _TICK_MS) + 1, dtype=goal.level.dtype)
    model, cell = (
        rhythm.soft_count(times, jnp.minimum(ticks, goal.duration), _TICK_MS)
        for times in (path.spikes, goal.spikes)
    )
    parts = [(path.total - goal.total) / jnp.sqrt(jnp.maximum(goal.total, 1))]
    for half in _HALF_SPANS:
        lead, stride = _within(model - cell, half), max(1, half // 2)
        # Long spans guide the search from afar, but they also hold the cell's drift, and so count less.
        weight = (stride / (2 * half)) ** 0.5 / half**0.25 / tuning.timing
        parts.append((lead[1:] + lead[:-1])[::stride] / 2 * weight)
    return parts + _of_voltage(path, goal, tuning, 1)


def _keeping_pace(path: Path, goal: RunGoal) -> Array:
    """The spikes so far: at some of the cell's own spikes, and at the end of the step."""
    start, stop = goal.step
    places = jnp.linspace(0, jnp.maximum(goal.total - 1, 0), _CHECKPOINTS, dtype=start.dtype)
    at = jnp.minimum(jnp.append(goal.spikes[places.round().astype(jnp.int32)], stop), goal.duration)
    lead = rhythm.phase(path.spikes, at, start) - rhythm.phase(goal.spikes, at, start)
    weights = jnp.ones_like(at).at[:-1].set(_CHECKPOINTS**-0.5)
    return jnp.where(goal.total > 0, weights * lead / goal.tolerance, 0)


def under_steps(path: Path, goal: RunGoal, tuning: Tuning) -> list[Array]:
    """A cell repeats its rate and its manner, but not its spike times."""
    model, cell = (rhythm.rhythm(times, *goal.step) for times in (path.spikes, goal.spikes))
    # A whole count is coarser than the pace, and the latency is less repeatable than the intervals.
    missed = jnp.where(goal.is_recorded > 0, (path.total - goal.total) / 2, model.fractional - goal.total)
    first = (model.first_intervals - cell.first_intervals).at[0].multiply(0.5) / tuning.interval
    unlike = [
        (model.roughness - cell.roughness) / tuning.roughness - 0.5,
        goal.must_last * (model.final_silence - 1.5 / jnp.maximum(cell.spikes, 2)) / tuning.silence,
    ]
    return [
        missed / goal.tolerance,
        goal.is_recorded * _keeping_pace(path, goal),
        goal.is_recorded * jnp.where(jnp.arange(len(first), dtype=first.dtype) < cell.spikes, first, 0),
        jnp.maximum(jnp.stack(unlike), 0),
        # Means over several intervals, or the spikes' times would count after all.
        *_of_voltage(path, goal, tuning, 3),
    ]
