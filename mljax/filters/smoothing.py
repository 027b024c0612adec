"""The gate given the whole recording, from independent runs of the particle filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters.particle import ParticleSettings, draw_lineages, trace_path
from mljax.filters.proposals import Plan

# One run's lineages may have merged into one, so spread must come from separate runs.
RUNS = 32
_PATHS_PER_RUN = 16


class Moments(NamedTuple):
    mean: Array
    variance: Array


def paths_of_one_run(
    plan: Plan, key: Array, settings: ParticleSettings, tail: Array | None, count: int
) -> Array:
    lineages = draw_lineages(plan, key, settings, tail, count)
    return jax.vmap(lambda lineage: trace_path(plan, key, settings, tail, lineage))(lineages)


def draw_paths(plan: Plan, key: Array, settings: ParticleSettings, tail: Array | None, count: int) -> Array:
    """Independent draws of the gate's path: (count, samples)."""
    return lax.map(
        lambda key: paths_of_one_run(plan, key, settings, tail, 1)[0], jax.random.split(key, count)
    )


def smooth(plan: Plan, key: Array, settings: ParticleSettings, tail: Array | None) -> Moments:
    def add_run(total: Moments, run: Array) -> tuple[Moments, None]:
        paths = paths_of_one_run(plan, jax.random.fold_in(key, run), settings, tail, _PATHS_PER_RUN)
        share, shift = 1 / (run + 1).astype(paths.dtype), paths.mean(0) - total.mean
        variance = (1 - share) * (total.variance + share * shift**2) + share * paths.var(0)
        return Moments(total.mean + share * shift, variance), None

    zero = jnp.zeros_like(plan.step.increment)
    return lax.scan(add_run, Moments(zero, zero), jnp.arange(RUNS))[0]
