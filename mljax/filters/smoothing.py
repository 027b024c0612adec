"""The hidden state given the whole recording, from independent runs of the particle filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters.particle import sample_paths
from mljax.filters.swarm import ParticleSettings, Proposal

# One run's lineages may have merged into one, so spread must come from separate runs.
RUNS = 32
_PATHS_PER_RUN = 16


class Moments(NamedTuple):
    mean: Array
    variance: Array


def draw_paths(proposal: Proposal, key: Array, settings: ParticleSettings, count: int) -> Array:
    """Independent draws of the state's path: (count, samples, ...)."""
    return lax.map(lambda key: sample_paths(proposal, key, settings, 1)[0][0], jax.random.split(key, count))


def smooth(proposal: Proposal, key: Array, settings: ParticleSettings) -> Moments:
    def add_run(total: Moments, run: Array) -> tuple[Moments, None]:
        paths, _ = sample_paths(proposal, jax.random.fold_in(key, run), settings, _PATHS_PER_RUN)
        share, shift = 1 / (run + 1).astype(paths.dtype), paths.mean(0) - total.mean
        variance = (1 - share) * (total.variance + share * shift**2) + share * paths.var(0)
        return Moments(total.mean + share * shift, variance), None

    zero = jnp.zeros((len(proposal.observed), *proposal.first.shape), proposal.first.dtype)
    return lax.scan(add_run, Moments(zero, zero), jnp.arange(RUNS))[0]
