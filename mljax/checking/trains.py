"""Move from the tracking filter's maximum to a nearby model that, running free, repeats the spike trains."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.checking import ensemble
from mljax.checking.firing import Check, Detector, Firing, cautious_mismatch, median_voltage
from mljax.checking.sketch import BIN_MS, Drive, Totals, sketch, totals_at
from mljax.estimation.space import Space
from mljax.filters.tracking import SAMPLE_WEIGHT
from mljax.numerics import recursions
from mljax.numerics.linalg import dot

# Totals are read after every tick, and slow quantities compared over blocks of ticks.
TICK_MS = 4.0
TICKS_PER_BLOCK = 10

_PEAK_TOLERANCE_MV = 2.0
_WIDTH_TOLERANCE = 0.08
_WORST_LEVEL_MV = 15.0
_CHECKED = 24  # paths

# Under a fluctuating current: half the span in ticks over which spikes are counted, and its weight.
_SPANS = ((2, 1.0), (10, 1.0), (50, 0.5))


class Style(NamedTuple):
    """What suits one kind of current."""

    timed: bool  # do the spike times count, or only how many have come so far?
    gamma: float  # the model's noise, which stands for all that it cannot predict
    price: float  # of giving up log-likelihood, for each sample
    prior_weight: float
    level_weight: float
    steadiness: float


STEPS = Style(timed=False, gamma=0.1, price=10.0, prior_weight=0.6, level_weight=1.0, steadiness=0.7)
FLUCTUATING = Style(timed=True, gamma=0.4, price=300.0, prior_weight=1.0, level_weight=2.0, steadiness=0.0)


class Goal(NamedTuple):
    """Runs are the recorded sweeps, then imagined ones that have only a count. Unused ones last no time."""

    current: Array  # (runs, bins)
    first_voltage: Array  # (runs,)
    duration: Array
    total: Array  # of spikes
    tolerance: Array  # of the total; infinite for an unused run
    spikes: Array  # (sweeps, ticks): so far
    level: Array  # (sweeps, blocks): see `Totals.level`
    firing: Firing  # (sweeps,)
    detector: Detector
    onset: Array


class Repeated(NamedTuple):
    position: Array
    cost: Array
    before: Check
    after: Check


def _run_together(
    space: Space, positions: Array, noises: Array, goal: Goal, key: Array, runs: Array
) -> Totals:
    """(runs * members, ticks)."""
    members, bins = len(positions), goal.current.shape[1]
    run = jnp.repeat(runs, members)
    noises = jnp.tile(noises, len(runs)) + members * run
    drive = Drive(goal.current, run, goal.first_voltage[run], goal.duration[run], noises)
    cells = jax.vmap(space.cell)(jnp.tile(positions, (len(runs), 1)))
    ticks = TICK_MS * jnp.arange(1, round(bins * BIN_MS / TICK_MS) + 1, dtype=positions.dtype)
    times = jnp.minimum(ticks[None], drive.duration[:, None])
    return jax.vmap(totals_at, (1, 0))(sketch(cells, drive, goal.detector, goal.onset, key), times)


def _run(space: Space, positions: Array, noises: Array, goal: Goal, key: Array) -> Totals:
    """(members, runs, ticks). A CPU takes a run at a time, which stays in cache and stops when it is done."""
    runs = len(goal.current)
    groups = jnp.arange(runs, dtype=jnp.int32).reshape(1 if recursions.parallel_in_time() else runs, -1)
    totals = lax.map(partial(_run_together, space, positions, noises, goal, key), groups)
    return jax.tree.map(lambda x: x.reshape(runs, len(positions), -1).swapaxes(0, 1), totals)


def _blocks_used(goal: Goal) -> Array:
    """(sweeps, blocks): weights whose squares add up to 1 in each sweep."""
    sweeps, blocks = goal.level.shape
    starts = TICK_MS * TICKS_PER_BLOCK * jnp.arange(blocks, dtype=goal.level.dtype)
    used = (starts[None] < goal.duration[:sweeps, None]).astype(starts.dtype)
    return used / jnp.sqrt(jnp.maximum(used.sum(1, keepdims=True), 1))


def _timing(lead: Array) -> list[Array]:
    """The difference of the spike trains, smoothed over each span. `lead` is that of the counts so far."""
    parts = []
    for half, weight in _SPANS:
        padded, stride = jnp.pad(lead, ((0, 0), (half, half)), "edge"), max(1, half // 2)
        within = padded[:, 2 * half :] - padded[:, : -2 * half]
        parts.append(
            (within[:, 1:] + within[:, :-1])[:, ::stride] / 2 * weight * (stride / (2 * half)) ** 0.5
        )
    return parts


def _shape(peaks: Array, time_above: Array, spikes: Array) -> tuple[Array, Array]:
    return peaks / jnp.maximum(spikes, 1), time_above / jnp.maximum(spikes, 1)


def _residuals(totals: Totals, goal: Goal, style: Style) -> Array:
    """Of one member."""
    sweeps, used, recorded = len(goal.spikes), _blocks_used(goal), goal.firing
    lead = totals.spikes[:sweeps] - goal.spikes
    parts = [ensemble.squash((totals.spikes[:, -1] - goal.total) / goal.tolerance)]
    if style.timed:
        parts += _timing(lead)
    else:
        mean_lead = lead.reshape(sweeps, -1, TICKS_PER_BLOCK).mean(2)
        parts.append(ensemble.squash(mean_lead / goal.tolerance[:sweeps, None]) * used)
    level = totals.level[:sweeps, TICKS_PER_BLOCK - 1 :: TICKS_PER_BLOCK] - goal.level
    level = jnp.diff(level, prepend=0) / (TICK_MS * TICKS_PER_BLOCK)
    parts.append(style.level_weight * jnp.clip(level, -_WORST_LEVEL_MV, _WORST_LEVEL_MV) * used)
    end = jax.tree.map(lambda x: x[:sweeps, -1], totals)
    peak, width = _shape(end.peaks, end.time_above, end.spikes)
    shape = (peak - recorded.peak) / _PEAK_TOLERANCE_MV, jnp.log(width / recorded.width) / _WIDTH_TOLERANCE
    both_fire, share = (end.spikes >= 1) & (recorded.width > 0), recorded.spikes / recorded.spikes.sum()
    parts += [jnp.where(both_fire, error * jnp.sqrt(share), 0) for error in shape]
    return jnp.concatenate([part.ravel() for part in parts])


def _firing(totals: Totals, goal: Goal) -> tuple[Firing, Firing]:
    """Of one member: each sweep, and all together. The median is that of the ticks' mean levels."""
    time, spikes, level, peaks, above = (x[: len(goal.spikes)] for x in totals)
    dt = jnp.diff(time, prepend=0)
    voltage = goal.onset + jnp.diff(level, prepend=0) / jnp.maximum(dt, 1e-3)
    ends = peaks[:, -1], above[:, -1], spikes[:, -1]
    each = Firing(ends[2], *_shape(*ends), jax.vmap(median_voltage, (0, 0, None))(voltage, dt, goal.detector))
    whole = _shape(*(x.sum() for x in ends))
    return each, Firing(ends[2].sum(), *whole, median_voltage(voltage, dt, goal.detector))


def _check(totals: Totals, goal: Goal) -> Check:
    each, whole = jax.vmap(_firing, (0, None))(totals, goal)
    used = goal.duration[None, : len(goal.spikes)] > 0
    each = jax.tree.map(lambda model, true: jnp.where(used, model, true[None]), each, goal.firing)
    sweeps, whole = jax.tree.map(lambda x: jnp.median(x, axis=0), (each, whole))
    return Check(sweeps, whole, cautious_mismatch(each, goal.firing))


def match_trains(
    start: Array, information: Array, space: Space, goal: Goal, rounds: Array, key: Array, *, style: Style
) -> Repeated:
    """`information` is the data's alone, for one sample. With no `rounds` it only checks the start."""
    prior = jnp.diag(style.prior_weight * space.prior(start)[2])
    spread = ensemble.whitening(style.price / SAMPLE_WEIGHT * information + prior)

    def position(z: Array) -> Array:
        return space.clip(start + dot(spread, z))

    def evaluate(members: Array, noises: Array, key: Array) -> tuple[Array, Totals]:
        totals = _run(space, jax.vmap(position)(members), noises, goal, key)
        return jax.vmap(lambda one: _residuals(one, goal, style))(totals), jax.tree.map(
            lambda x: x[:_CHECKED], totals
        )

    found = ensemble.minimise(evaluate, jnp.zeros_like(start), rounds, key, steadiness=style.steadiness)
    both = jax.tree.map(lambda *x: jnp.stack(x), found.first, found.last)
    checks = jax.vmap(_check, (0, None))(both, goal)
    return Repeated(
        position(found.z), found.cost, *(jax.tree.map(lambda x, k=k: x[k], checks) for k in (0, 1))
    )
