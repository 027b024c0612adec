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
from mljax.firing import ensemble, train_residuals
from mljax.firing.match import Attempt, Comparison, Matched, Origin, attempt_match
from mljax.firing.measurement import Check, Detector, Firing, SpikeSums, of_paths
from mljax.firing.quick_paths import (
    ABOVE_THRESHOLD_MV,
    Drive,
    Gauge,
    Paths,
    Totals,
    path_bytes,
    run_paths,
    totals_at,
)
from mljax.firing.train_residuals import BLOCK_MS, Path, RunGoal
from mljax.numerics import strategy

_CHECKED = 24  # paths
_EARLY_COARSENESS, _EARLY_STRIDE = 2.2, 2
_TONIC_WEIGHT = 2.0
_AGREEMENT = (1.15, 3.0)  # of two costs, as a factor and a sum


class Goal(NamedTuple):
    runs: RunGoal  # side by side: the recorded sweeps come first
    firing: Firing  # (sweeps,)
    detector: Detector
    threshold: Array


def _path(path: Paths, goal: RunGoal) -> Path:
    ends = BLOCK_MS * jnp.arange(1, len(goal.level) + 1, dtype=goal.level.dtype)
    return Path(
        spikes=jnp.where(path.spikes <= goal.duration, path.spikes, jnp.inf),
        blocks=totals_at(path, jnp.minimum(ends, goal.duration)),
        step=totals_at(path, goal.step),
    )


def _firing(blocks: Totals, goal: Goal) -> tuple[Firing, Firing]:
    """Of one member: each sweep, and all together. The median is that of the blocks' mean levels."""
    blocks = jax.tree.map(lambda x: x[: len(goal.firing.spikes)], blocks)
    dt, level = (jnp.diff(x, prepend=0) for x in (blocks.time, blocks.level))
    voltage = goal.threshold + ABOVE_THRESHOLD_MV + level / jnp.maximum(dt, 1e-3)
    each, whole = of_paths(SpikeSums(*(x[:, -1] for x in blocks.sums)), voltage, dt, goal.detector)
    return jax.tree.map(partial(jnp.where, dt.any(1)), each, goal.firing), whole


@dataclass(frozen=True)
class Trains(Comparison[Goal, Totals]):
    timed: bool  # do the spike times count, or only how many have come so far?
    price: float  # of giving up log-likelihood, for each sample
    prior_weight: float
    level_weight: float
    tuning: ensemble.Tuning

    # The first leaves the model where it is, so that no worse one is ever kept. The rest differ by chance.
    attempts = (Attempt(0, 1.0), *(Attempt(20, 1.0),) * 4)

    @property
    def at_once(self) -> int:
        """Two searches are always made. An accelerator would rather make all than wait for those."""
        return len(self.attempts) - 1 if strategy.accelerated() else 2

    def working_bytes(self, aim: Goal) -> int:
        runs, bins = aim.runs.current.shape
        return ensemble.MEMBERS * runs * path_bytes(bins, aim.runs.spikes.shape[1])

    def is_settled(self, best: Matched, costs: np.ndarray) -> np.ndarray:
        """Once two searches agree, it was not luck that led there."""
        least, second = np.sort(costs, axis=1).T[:2]
        return np.isfinite(second) & (second <= _AGREEMENT[0] * least + _AGREEMENT[1])

    def spread(self, origin: Origin, space: Space, reach: Array) -> Array:
        prior = jnp.diag(self.prior_weight * space.prior(origin.position)[2])
        spread = ensemble.whitening(self.price / reach * origin.information + prior)
        # A conductance on its lower bound may be absent, and must then stay so.
        is_absent = space.with_role("conductance") & (origin.position <= space.lower)
        return jnp.where(is_absent[:, None], 0, spread)

    def _of_path(self, simulated: Paths, goal: RunGoal) -> tuple[Array, Totals]:
        path, of_spikes = (
            _path(simulated, goal),
            train_residuals.under_noise if self.timed else train_residuals.under_steps,
        )
        parts = of_spikes(path, goal) + train_residuals.of_voltage(path, goal, self.level_weight)
        return jnp.where(goal.duration > 0, jnp.concatenate([part.ravel() for part in parts]), 0), path.blocks

    def residuals(self, trial: ensemble.Trial, space: Space, aim: Goal) -> tuple[Array, Totals]:
        (positions, noises, key, is_late), count = trial, len(aim.runs.total)
        coarseness = jnp.where(is_late, 1, _EARLY_COARSENESS).astype(positions.dtype)
        stride = jnp.where(is_late | self.timed, 1, _EARLY_STRIDE).astype(jnp.int32)
        gauge = Gauge(aim.detector, aim.threshold, coarseness, stride)

        def run_together(numbers: Array) -> tuple[Array, Totals]:
            """(runs, members)."""
            goals, run = jax.tree.map(lambda x: x[numbers], aim.runs), jnp.repeat(numbers, len(positions))
            own_noises = jnp.tile(noises, len(numbers)) + len(positions) * run
            drive = Drive(
                aim.runs.current, run, aim.runs.first_voltage[run], aim.runs.duration[run], own_noises
            )
            cells = jax.vmap(space.cell)(jnp.tile(positions, (len(numbers), 1)))
            paths = run_paths(cells, drive, gauge, key, aim.runs.spikes.shape[1])
            paths = jax.tree.map(lambda x: x.reshape(len(x), len(numbers), -1) if x.ndim else x, paths)
            axes = jax.tree.map(lambda x: 1 if x.ndim else None, paths)
            return jax.vmap(jax.vmap(self._of_path, (axes, None)), (axes, 0))(paths, goals)

        # A CPU takes a run at a time, which stays in cache and stops when it is done.
        groups = jnp.arange(count, dtype=jnp.int32).reshape(1 if strategy.accelerated() else count, -1)
        found = lax.map(run_together, groups)
        residuals, blocks = jax.tree.map(lambda x: x.reshape(count, len(positions), -1).swapaxes(0, 1), found)
        tonic = _TONIC_WEIGHT * jax.vmap(space.violations)(positions)
        return jnp.hstack([residuals.reshape(len(positions), -1), tonic]), jax.tree.map(
            lambda x: x[:_CHECKED], blocks
        )

    def judge(self, position: Array, cost: Array, seen: Totals, aim: Goal) -> Matched:
        check = Check.of(*jax.vmap(_firing, (0, None))(seen, aim), aim.firing)
        return Matched(position, cost, check.mismatch, check)

    def check(self, positions: Array, spaces: Space, aims: Goal, keys: np.ndarray, run: Run) -> Check:
        """A match of no rounds, which spares compiling the simulation again."""
        count, size = positions.shape
        origins = Origin._make([positions, np.zeros((count, size, size), positions.dtype)])
        arrays = origins, spaces, aims, np.int32(0), positions.dtype.type(1), keys
        found, _ = run(attempt_match, *arrays, saying="Checking the firing", comparison=self)
        assert found.check is not None
        return found.check


STEPS = Trains(False, price=40.0, prior_weight=0.4, level_weight=1.0, tuning=ensemble.Tuning(0.7, 2.5, 0.25))
FLUCTUATING = Trains(
    True, price=3000.0, prior_weight=1.0, level_weight=1.5, tuning=ensemble.Tuning(0.45, 2.5, 0.25)
)
