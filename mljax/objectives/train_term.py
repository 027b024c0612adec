"""The firing's term for a real cell under a known current: its spike trains, in quick simulations."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.batch.runs import Run
from mljax.features import quick_paths
from mljax.features.measurement import Check, Firing, Seen, SpikeSums, of_paths
from mljax.features.quick_paths import Drive, Gauge, Paths, Totals
from mljax.numerics import strategy
from mljax.objectives.firing_term import MEMBERS, FiringTerm, Surroundings, Trial, squash
from mljax.objectives.resting_noise import Wander, fitted_gamma
from mljax.objectives.space import Space
from mljax.objectives.train_residuals import BLOCK_MS, Path, RunGoal, under_noise, under_steps
from mljax.objectives.tuning import Tuning

# The early rounds of a search take steps of up to about twice the length, which halves their time.
_EARLY_COARSENESS, _EARLY_STRIDE = 2.2, 2


class Goal(NamedTuple):
    runs: RunGoal  # side by side: the recorded sweeps come first
    firing: Firing  # (sweeps,)
    gauge: Gauge
    wander: Wander | None  # where it is known, each model gets the noise that makes it wander as much
    tuning: Array


def _seen(blocks: Totals, goal: Goal) -> Seen:
    """Of one model. The median is that of the blocks' mean levels."""
    blocks = jax.tree.map(lambda x: x[: len(goal.firing.spikes)], blocks)
    dt, level = (jnp.diff(x, prepend=0) for x in (blocks.time, blocks.level))
    voltage = goal.gauge.threshold + quick_paths.ABOVE_THRESHOLD_MV + level / jnp.maximum(dt, 1e-3)
    seen = of_paths(SpikeSums(*(x[:, -1] for x in blocks.sums)), voltage, dt, goal.gauge.detector)
    return seen._replace(sweeps=jax.tree.map(partial(jnp.where, dt.any(1)), seen.sweeps, goal.firing))


@dataclass(frozen=True)
class Trains(FiringTerm[Goal]):
    timed: bool  # do the spike times count, or only how many have come so far?

    def working_bytes(self, aim: Goal) -> int:
        runs, bins = aim.runs.current.shape
        return MEMBERS * runs * quick_paths.path_bytes(bins, aim.runs.spikes.shape[1])

    def _of_path(self, simulated: Paths, goal: RunGoal, tuning: Tuning) -> tuple[Array, Totals]:
        ends = BLOCK_MS * jnp.arange(1, len(goal.level) + 1, dtype=goal.level.dtype)
        spikes = jnp.where(simulated.spikes <= goal.duration, simulated.spikes, jnp.inf)
        path = Path(spikes, quick_paths.totals_at(simulated, jnp.minimum(ends, goal.duration)))
        parts = (under_noise if self.timed else under_steps)(path, goal, tuning)
        residuals = squash(jnp.concatenate([part.ravel() for part in parts]))
        return jnp.where(goal.duration > 0, residuals, 0), path.blocks

    def residuals(self, trial: Trial, space: Space, aim: Goal) -> tuple[Array, Seen]:
        """Those of each run follow one another."""
        cells, count = jax.vmap(space.cell)(trial.positions), len(aim.runs.total)
        if aim.wander:
            cells = cells.replace(gamma=jax.vmap(fitted_gamma, (0, None))(cells, aim.wander))
        gauge = aim.gauge._replace(
            coarseness=jnp.where(trial.is_late, aim.gauge.coarseness, _EARLY_COARSENESS),
            stride=jnp.where(trial.is_late | self.timed, aim.gauge.stride, _EARLY_STRIDE),
        )
        of_path = partial(self._of_path, tuning=Tuning._make(aim.tuning))

        def run_together(numbers: Array) -> tuple[Array, Totals]:
            """(runs, members)."""
            goals, run = jax.tree.map(lambda x: x[numbers], aim.runs), jnp.repeat(numbers, MEMBERS)
            models, noises = jax.tree.map(lambda x: jnp.tile(x, len(numbers)), (cells, trial.noises))
            ends = aim.runs.first_voltage[run], aim.runs.duration[run]
            drive = Drive(aim.runs.current, run, *ends, noises + MEMBERS * run)
            paths = quick_paths.run_paths(models, drive, gauge, trial.key, aim.runs.spikes.shape[1])
            paths = jax.tree.map(lambda x: x.reshape(len(x), len(numbers), -1) if x.ndim else x, paths)
            axes = jax.tree.map(lambda x: 1 if x.ndim else None, paths)
            return jax.vmap(jax.vmap(of_path, (axes, None)), (axes, 0))(paths, goals)

        # A CPU takes a run at a time, which stays in cache and stops when it is done.
        groups = jnp.arange(count, dtype=jnp.int32).reshape(1 if strategy.accelerated() else count, -1)
        found = lax.map(run_together, groups)
        residuals, blocks = jax.tree.map(lambda x: x.reshape(count, MEMBERS, -1).swapaxes(0, 1), found)
        seen = jax.vmap(_seen, (0, None))(blocks, aim)
        return residuals.reshape(MEMBERS, -1), seen._replace(gamma=cells["gamma"] if aim.wander else None)

    def check(self, positions: Array, spaces: Space, aims: Goal, keys: np.ndarray, run: Run) -> Check:
        around = Surroundings(self, positions, spaces, aims, keys, run, "Checking the firing")
        steps = np.zeros((len(positions), MEMBERS, positions.shape[1]))
        return Check.of(around(steps, np.arange(MEMBERS), 0, True)[1], aims.firing)
