"""The comparison for a likelihood fit: each sweep's four features, in simulations of the exact SDE."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.batch.padding import roomy
from mljax.batch.runs import Run
from mljax.estimation.space import Space
from mljax.firing import ensemble
from mljax.firing.match import Attempt, Comparison, Matched, Origin
from mljax.firing.measurement import (
    Check,
    Detector,
    Firing,
    SpikeCounter,
    SpikeSums,
    cautious_mismatch,
    distances,
    of_paths,
)
from mljax.model.cell import Cell
from mljax.model.roles import LIGHTEST_TAIL
from mljax.model.series import Series
from mljax.numerics.recursions import each
from mljax.simulation import simulator

PATHS = 48

# The residual for a feature that is one tolerance off.
_WEIGHT = 6.0

# Another simulation of the same model will not push this mismatch past 1.
_GOOD_ENOUGH = 0.8
_BYTES_PER_SAMPLE = 32  # of a path


class Recorded(NamedTuple):
    """A recording's sweeps, side by side on the first axis, and how each of them fires."""

    sweeps: Series
    detector: Detector
    firing: Firing


def simulated_firing(
    cell: Cell, tail: Array | None, aim: Recorded, key: Array, substeps: int
) -> tuple[Firing, Firing]:
    """Of one path for each sweep, and of them together. Peaks and widths use every substep."""

    def watch(counter: SpikeCounter, voltage: Array, dt: Array) -> SpikeCounter:
        return counter.after(voltage, dt, aim.detector)

    def run(inputs: tuple[Series, Array]) -> tuple[SpikeSums, Array]:
        sweep, key = inputs
        counter, path = simulator.observe(
            cell, sweep, key, substeps, watch, SpikeCounter.at(sweep.voltage[0]), tail=tail
        )
        return counter.sums, path[0]

    # A CPU vectorises over the innermost axis, which should be the paths'.
    sums, voltage = each(run, (aim.sweeps, jax.random.split(key, len(aim.sweeps.dt))))
    # Each sample stands for half of the time to either neighbour.
    dt = jnp.where(aim.sweeps.linked, aim.sweeps.dt, 0)
    return of_paths(sums, voltage, dt + jnp.roll(dt, -1, axis=1), aim.detector)


def check_firing(cell: Cell, aim: Recorded, key: Array, *, comparison: "Features") -> Check:
    """It takes a cell and no space, so that fits with different free parameters share its compile."""
    tail, keys = cell["tail"] if comparison.heavy_tails else None, jax.random.split(key, PATHS)
    return Check.of(
        *jax.vmap(lambda key: simulated_firing(cell, tail, aim, key, comparison.substeps))(keys), aim.firing
    )


@dataclass(frozen=True)
class Features(Comparison[Recorded, Firing]):
    heavy_tails: bool
    substeps: int

    # An attempt of no rounds comes first, and leaves a model that matches where it is.
    attempts = (
        Attempt(0, 0.03),
        Attempt(12, 0.03),
        Attempt(12, 0.15),
        Attempt(12, 0.15, True),
        Attempt(12, 0.5),
    )
    tuning = ensemble.Tuning(steadiness=0.3)

    def working_bytes(self, aim: Recorded) -> int:
        return _BYTES_PER_SAMPLE * ensemble.MEMBERS * aim.sweeps.dt.size

    def is_settled(self, best: Matched, costs: np.ndarray) -> np.ndarray:
        return np.less_equal(best.mismatch, _GOOD_ENOUGH)

    def spread(self, origin: Origin, space: Space, reach: Array) -> Array:
        """Cheap where the likelihood is flat, but no parameter is free to go just anywhere."""
        sizes, start = jnp.where(space.logged, 0.3, 8.0), origin.position
        sizes = jnp.where(space.with_role("conductance", "gain"), 0.4 * jnp.abs(start) + 0.02, sizes)
        sizes = jnp.where(space.among(("I",)), jnp.inf, sizes).astype(start.dtype)
        precision = origin.information / (2 * reach) + jnp.diag(sizes**-2 / len(start))
        spread = ensemble.whitening(ensemble.PROBE_LENGTH**2 * precision)
        return jnp.where(space.among(("tail", "measurement_noise"))[:, None], 0, spread)

    def residuals(self, trial: ensemble.Trial, space: Space, aim: Recorded) -> tuple[Array, Firing]:
        positions, noises, key, _ = trial

        def path(position: Array, noise: Array) -> Firing:
            # A match must also hold for `params` alone, whose noise is normal: every other path has that.
            cell = space.cell(position)
            tail = jnp.where(noise % 2 == 0, cell.tail, LIGHTEST_TAIL) if self.heavy_tails else None
            return simulated_firing(cell, tail, aim, jax.random.fold_in(key, noise), self.substeps // 2)[0]

        firing = jax.vmap(path)(positions, noises)
        return ensemble.squash(_WEIGHT * distances(firing, aim.firing)).reshape(len(positions), -1), firing

    def judge(self, position: Array, cost: Array, seen: Firing, aim: Recorded) -> Matched:
        laws = (Firing(*(x[first::2] for x in seen)) for first in (0, 1))
        mismatch = jnp.maximum(*(cautious_mismatch(one, aim.firing) for one in laws))
        # Counts are whole numbers, so models often fail by as much. Fewer paths out of tolerance then wins.
        misses = (jnp.abs(distances(seen, aim.firing)) > 1).any((1, 2)).mean(dtype=mismatch.dtype)
        return Matched(position, mismatch + misses / 1000, mismatch)

    def check(self, positions: Array, spaces: Space, aims: Recorded, keys: np.ndarray, run: Run) -> Check:
        aims = aims._replace(sweeps=roomy(aims.sweeps))
        return run(
            check_firing, spaces.cell(positions), aims, keys, saying="Checking the firing", comparison=self
        )
