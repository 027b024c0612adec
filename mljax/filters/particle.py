"""Algorithm 1 of Ditlevsen & Samson (2014), resampling once per block of steps.

A run keeps one ancestor index per particle and block. Paths are read from the stored particles where those
are few, and are otherwise rebuilt from the ancestors and the counter-based noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations, swarm_loops
from mljax.filters.swarm import RESAMPLING_COLUMNS, ParticleSettings, Proposal, Swarm
from mljax.numerics import fused_loops, lanes, noise, strategy
from mljax.numerics.recursions import VECTOR, Pair


class ParticlePass(NamedTuple):
    log_likelihood: Array
    ancestors: Array  # (blocks, particles): the resampling at the end of each block
    ess: Array  # (samples,)
    mean: Array  # of the weighted particles: the filtered state, unless the proposal is guided
    variance: Array
    states: Array  # (blocks, samples of a block, ..., particles)
    missing: Array  # likewise


def _joined(blocks: Array, samples: int) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])[:samples]


def particle_filter(
    proposal: Proposal, key: Array, settings: ParticleSettings, active: Array | None = None
) -> ParticlePass:
    """Only the first `active` particles count, so that their number can vary without a new compile.

    Under `jit`, outputs that the caller leaves unused cost nothing.
    """
    # A few idle slots cost less than the scalar tail of a vectorised loop.
    width = settings.particles + (-settings.particles % VECTOR if settings.particles > VECTOR else 0)
    samples, dtype = len(proposal.observed), proposal.first.dtype
    count = jnp.asarray(settings.particles if active is None else active, jnp.int32)
    run = swarm_loops.in_two_passes if strategy.accelerated() else swarm_loops.in_one_pass
    (highest, mass, ancestors), summary = run(Swarm(proposal, key, settings, count, width))
    constant = proposal.observed.sum(dtype=dtype) * innovations.log_constant(proposal.tail)
    log_likelihood = (highest + jnp.log(mass / count.astype(dtype))).sum() + constant
    by_sample = (_joined(values, samples) for values in summary[:3])
    return ParticlePass(log_likelihood, ancestors, *by_sample, *summary[3:])


def _rebuild_paths(proposal: Proposal, key: Array, slots: Array) -> Pair:
    samples, slots = len(proposal.observed), slots.T
    draws = proposal.draws(key, jnp.arange(samples)[:, None], slots)

    def advance(states: Array, inputs: tuple[tuple, Array]) -> tuple[Array, Pair]:
        states, _, missing = proposal.move(inputs[0], states, inputs[1])
        return states, (states, missing)

    def follow(states: Array, draws: Array) -> Pair:
        return fused_loops.scan(advance, states, (proposal.plan, draws))[1]

    found = lanes.apart(follow, proposal.start(slots.shape[1]), draws)
    return jnp.moveaxis(found[0], -1, 0), jnp.moveaxis(found[1], -1, 0)


def _trace_lineages(ancestors: Array, survivors: Array) -> Array:
    """Follow `survivors`, slots after the last resampling, back in time: (survivors, blocks)."""

    def compose(later: Array, earlier: Array) -> Array:
        return jnp.take_along_axis(earlier, later, axis=1, mode="promise_in_bounds")

    def step_back(slots: Array, parents: Array) -> tuple[Array, Array]:
        slots = parents.at[slots].get(mode="promise_in_bounds").astype(jnp.int32)
        return slots, slots

    if strategy.accelerated():
        return lax.associative_scan(compose, ancestors, reverse=True)[:, survivors].astype(jnp.int32).T
    return lax.scan(step_back, survivors, ancestors, reverse=True)[1].T


def sample_paths(
    proposal: Proposal, key: Array, settings: ParticleSettings, paths: int, active: Array | None = None
) -> Pair:
    """Run the filter, and follow `paths` evenly spaced survivors back.

    Returns their states and missing data, each with the axes (paths, samples, ...).
    """
    run, samples = particle_filter(proposal, key, settings, active), len(proposal.observed)
    dtype = run.log_likelihood.dtype
    count = jnp.asarray(settings.particles if active is None else active, dtype)
    offset = noise.uniform(key, len(run.ancestors), RESAMPLING_COLUMNS, dtype)
    survivors = jnp.minimum((jnp.arange(paths, dtype=dtype) + offset) * count / paths, count - 1)
    lineages = _trace_lineages(run.ancestors, survivors.astype(jnp.int32))
    if not settings.stored_bytes(samples, proposal.first.size):
        return _rebuild_paths(
            proposal, key, jnp.repeat(lineages, settings.resample_every, axis=1)[:, :samples]
        )

    def pick(block: Array, slot: Array) -> Array:
        return lax.dynamic_index_in_dim(block, slot, block.ndim - 1, False, allow_negative_indices=False)

    def read(particles: Array) -> Array:
        return jax.vmap(lambda lineage: _joined(jax.vmap(pick)(particles, lineage), samples))(lineages)

    return read(run.states), read(run.missing)
