"""The firing's term for a likelihood fit: each sweep's four features, in simulations of the exact SDE."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.batch.padding import roomy
from mljax.batch.runs import Run
from mljax.features.measurement import (
    Check,
    Detector,
    Firing,
    Seen,
    SpikeCounter,
    SpikeSums,
    distances,
    of_paths,
)
from mljax.model.cell import Cell
from mljax.model.roles import LIGHTEST_TAIL
from mljax.model.series import Series
from mljax.numerics.recursions import each
from mljax.objectives.firing_term import MEMBERS, FiringTerm, Trial, squash
from mljax.objectives.space import Space
from mljax.simulation import simulator

PATHS = 48

# The residual for a feature that is one tolerance off.
_WEIGHT = 6.0

_BYTES_PER_SAMPLE = 32  # of a path


class Recorded(NamedTuple):
    """A recording's sweeps, side by side on the first axis, and how each of them fires."""

    sweeps: Series
    detector: Detector
    firing: Firing


def simulated_firing(cell: Cell, tail: Array | None, aim: Recorded, key: Array, substeps: int) -> Seen:
    """Of one path for each sweep. Peaks and widths use every substep."""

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


def seen_in_paths(cell: Cell, aim: Recorded, key: Array, *, term: "Features") -> Seen:
    """It takes a cell and no space, so that fits with different free parameters share its compile."""
    tail, keys = cell["tail"] if term.heavy_tails else None, jax.random.split(key, PATHS)
    return jax.vmap(lambda key: simulated_firing(cell, tail, aim, key, term.substeps))(keys)


@dataclass(frozen=True)
class Features(FiringTerm[Recorded]):
    heavy_tails: bool
    substeps: int

    def working_bytes(self, aim: Recorded) -> int:
        return _BYTES_PER_SAMPLE * PATHS * aim.sweeps.dt.size

    def residuals(self, trial: Trial, space: Space, aim: Recorded) -> tuple[Array, Seen]:
        def path(position: Array, noise: Array) -> Seen:
            # A match must also hold for `params` alone, whose noise is normal: every other path has that.
            cell = space.cell(position)
            tail = jnp.where(noise % 2 == 0, cell.tail, LIGHTEST_TAIL) if self.heavy_tails else None
            seen = simulated_firing(cell, tail, aim, jax.random.fold_in(trial.key, noise), self.substeps // 2)
            return Seen._make([seen.sweeps, None, None])

        seen = jax.vmap(path)(trial.positions, trial.noises)
        return squash(_WEIGHT * distances(seen.sweeps, aim.firing)).reshape(MEMBERS, -1), seen

    def check(self, positions: Array, spaces: Space, aims: Recorded, keys: np.ndarray, run: Run) -> Check:
        arrays = spaces.cell(positions), aims._replace(sweeps=roomy(aims.sweeps)), keys
        return Check.of(run(seen_in_paths, *arrays, saying="Checking the firing", term=self), aims.firing)
