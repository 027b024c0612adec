"""The comparison for a real cell under a known current: its spike trains, in quick simulations."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.batch.runs import Run
from mljax.estimation.space import Space
from mljax.firing import ensemble
from mljax.firing.match import Attempt, Comparison, Matched, Origin, attempt_match
from mljax.firing.measurement import Check, Detector, Firing, SpikeSums, of_paths
from mljax.firing.quick_paths import BIN_MS, Drive, Totals, run_paths, totals_at
from mljax.numerics import recursions

# Totals are read after every tick, and slow quantities compared over blocks of ticks.
TICK_MS = 4.0
TICKS_PER_BLOCK = 10

_PEAK_TOLERANCE_MV = 2.0
_WIDTH_TOLERANCE = 0.08
_WORST_LEVEL_MV = 15.0
_CHECKED = 24  # paths

# Under a fluctuating current: half the span in ticks over which spikes are counted, and its weight.
_SPANS = ((2, 1.0), (10, 1.0), (50, 0.5))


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
    return jax.vmap(totals_at, (1, 0))(run_paths(cells, drive, goal.detector, goal.onset, key), times)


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


def _residuals(totals: Totals, goal: Goal, style: "Trains") -> Array:
    """Of one member."""
    sweeps, used, recorded = len(goal.spikes), _blocks_used(goal), goal.firing
    lead = totals.sums.spikes[:sweeps] - goal.spikes
    parts = [ensemble.squash((totals.sums.spikes[:, -1] - goal.total) / goal.tolerance)]
    if style.timed:
        parts += _timing(lead)
    else:
        mean_lead = lead.reshape(sweeps, -1, TICKS_PER_BLOCK).mean(2)
        parts.append(ensemble.squash(mean_lead / goal.tolerance[:sweeps, None]) * used)
    level = totals.level[:sweeps, TICKS_PER_BLOCK - 1 :: TICKS_PER_BLOCK] - goal.level
    level = jnp.diff(level, prepend=0) / (TICK_MS * TICKS_PER_BLOCK)
    parts.append(style.level_weight * jnp.clip(level, -_WORST_LEVEL_MV, _WORST_LEVEL_MV) * used)
    end = jax.vmap(SpikeSums.firing)(_at_the_end(totals, goal), recorded.median)
    shape = (
        (end.peak - recorded.peak) / _PEAK_TOLERANCE_MV,
        jnp.log(end.width / recorded.width) / _WIDTH_TOLERANCE,
    )
    both_fire, share = (end.spikes >= 1) & (recorded.width > 0), recorded.spikes / recorded.spikes.sum()
    parts += [jnp.where(both_fire, error * jnp.sqrt(share), 0) for error in shape]
    return jnp.concatenate([part.ravel() for part in parts])


def _at_the_end(totals: Totals, goal: Goal) -> SpikeSums:
    return SpikeSums(*(x[: len(goal.spikes), -1] for x in totals.sums))


def _firing(totals: Totals, goal: Goal) -> tuple[Firing, Firing]:
    """Of one member: each sweep, and all together. The median is that of the ticks' mean levels."""
    dt, level = (jnp.diff(x[: len(goal.spikes)], prepend=0) for x in totals[:2])
    each, whole = of_paths(
        _at_the_end(totals, goal), goal.onset + level / jnp.maximum(dt, 1e-3), dt, goal.detector
    )
    return jax.tree.map(partial(jnp.where, dt.any(1)), each, goal.firing), whole


@dataclass(frozen=True)
class Trains(Comparison[Goal, Totals]):
    timed: bool  # do the spike times count, or only how many have come so far?
    price: float  # of giving up log-likelihood, for each sample
    prior_weight: float
    level_weight: float
    steadiness: float

    attempts = (Attempt(16, 1.0),) * 3  # they differ only in their random numbers
    good_enough = 1.0

    def spread(self, origin: Origin, space: Space, reach: Array) -> Array:
        prior = jnp.diag(self.prior_weight * space.prior(origin.position)[2])
        return ensemble.whitening(self.price / reach * origin.information + prior)

    def residuals(
        self, positions: Array, noises: Array, space: Space, aim: Goal, key: Array
    ) -> tuple[Array, Totals]:
        totals = _run(space, positions, noises, aim, key)
        checked = jax.tree.map(lambda x: x[:_CHECKED], totals)
        return jax.vmap(lambda one: _residuals(one, aim, self))(totals), checked

    def judge(self, position: Array, cost: Array, seen: Totals, aim: Goal) -> Matched:
        check = Check.of(*jax.vmap(_firing, (0, None))(seen, aim), aim.firing)
        return Matched(position, cost, check.mismatch, check)

    def check(self, positions: Array, spaces: Space, aims: Goal, keys: np.ndarray, run: Run) -> Check:
        """A match of no rounds, which spares compiling the simulation again."""
        count, size = positions.shape
        origins = Origin._make([positions, np.zeros((count, size, size), positions.dtype)])
        arrays = origins, spaces, aims, np.int32(0), positions.dtype.type(1), keys
        found = run(attempt_match, *arrays, saying="Checking the firing", comparison=self)
        assert found.check is not None
        return found.check


STEPS = Trains(timed=False, price=100.0, prior_weight=0.6, level_weight=1.0, steadiness=0.7)
FLUCTUATING = Trains(timed=True, price=3000.0, prior_weight=1.0, level_weight=2.0, steadiness=0.0)
