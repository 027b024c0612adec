"""Algorithm 1 of Ditlevsen & Samson (2014), resampling once per block of steps.

A run keeps one ancestor index per particle and block. Paths are read from the stored particles where those
are few, and are otherwise rebuilt from the ancestors and the counter-based noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.resampling import Uniforms, resample
from mljax.numerics import noise, reductions, strategy
from mljax.numerics.recursions import VECTOR, Pair, unrolling

# The noise counter's column holds the particle and the coordinate; resampling has columns of its own.
_COLUMNS_PER_COORDINATE = 2**23
_RESAMPLING_COLUMNS = 2**30

_MOST_STORED_BYTES = 2**25

# Each ends in a resampling, which takes long to compile.
_MOST_BLOCKS_A_TRIP = 8


@dataclass(frozen=True)
class ParticleSettings:
    proposal: str
    particles: int
    resampler: str
    resample_every: int

    def memory(self, samples: int) -> int:
        """In bytes: the ancestors of every block, and one block's draws."""
        return 4 * self.particles * (samples // self.resample_every + self.resample_every)

    def stored_bytes(self, samples: int, coordinates: int) -> int:
        """Of the particles, if they are few enough to store; else 0."""
        size = 4 * self.particles * samples * coordinates
        return size if size <= _MOST_STORED_BYTES else 0


# For one precise log-likelihood, or the gates of a report.
THOROUGH = ParticleSettings("guided", 64, "systematic", 10)


class Proposal(NamedTuple):
    """How particles move. A state is a gate or a vector, and the last axis runs over particles.

    `move(plan, states, draws)` takes one sample's plan and standard normal draws in the shape of the states.
    It gives the next states, their log weights less `innovations.log_constant`, and SAEM's missing data.
    """

    plan: tuple  # of pytrees, with the samples on the first axis
    move: Callable[..., tuple[Array, Array, Array]]
    first: Array  # any finite state
    observed: Array
    tail: Array | None

    @property
    def unrolling(self) -> int:
        return unrolling(general=self.first.ndim > 0)

    def draws(self, key: Array, samples: Array, slots: Array) -> Array:
        """`samples` and `slots` broadcast to (samples, particles); the state's axis goes between."""
        if self.first.ndim:
            coordinates = jnp.arange(len(self.first), dtype=slots.dtype) * _COLUMNS_PER_COORDINATE
            samples, slots = samples[:, None], slots[:, None] + coordinates[None, :, None]
        return noise.normal(key, samples, slots, self.first.dtype)

    def block_of_uniforms(self, key: Array, first: Array, samples: int, particles: int) -> Array:
        """Those behind all particles' `draws` from sample `first` on. One row fills a CPU's vectors."""
        index = jnp.arange(samples * self.first.size * particles, dtype=jnp.uint32)
        row, slot = jnp.divmod(index, jnp.uint32(particles))
        sample, coordinate = jnp.divmod(row, jnp.uint32(self.first.size))
        columns = slot + coordinate * _COLUMNS_PER_COORDINATE
        return noise.uniform(key, first.astype(jnp.uint32) + sample, columns, self.first.dtype)

    def start(self, particles: int) -> Array:
        return jnp.repeat(self.first[..., None], particles, axis=-1)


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


def _summary(states: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    weights = jax.nn.softmax(log_weights)
    spread = jnp.broadcast_to(weights, states.shape)
    mean = (spread * states).sum(-1, keepdims=True)
    return 1 / (weights**2).sum(), mean[..., 0], (spread * (states - mean) ** 2).sum(-1)


def particle_filter(
    proposal: Proposal, key: Array, settings: ParticleSettings, active: Array | None = None
) -> ParticlePass:
    """Only the first `active` particles count, so that their number can vary without a new compile.

    Under `jit`, outputs that the caller leaves unused cost nothing.
    """
    # A few idle slots cost less than the scalar tail of a vectorised loop.
    width = settings.particles + (-settings.particles % VECTOR if settings.particles > VECTOR else 0)
    period, slots = settings.resample_every, jnp.arange(width, dtype=jnp.int32)
    samples, dtype = len(proposal.observed), proposal.first.dtype
    count = jnp.asarray(settings.particles if active is None else active, jnp.int32)
    equal_weights = jnp.where(slots < count, 0, -jnp.inf).astype(dtype)
    index_type = jnp.uint8 if width <= 256 else jnp.int32

    def advance(first: Array, all_draws: Array, carry: Pair, step: Array) -> tuple[Pair, tuple[Array, ...]]:
        sample, size = first + step, carry[0].size
        draws = lax.dynamic_slice_in_dim(all_draws, step * size, size, allow_negative_indices=False).reshape(
            carry[0].shape
        )
        # A last block that is not full repeats the last step, and does not weigh it again.
        row = partial(lax.dynamic_index_in_dim, index=sample, keepdims=False, allow_negative_indices=False)
        states, log_weights, missing = proposal.move(jax.tree.map(row, proposal.plan), carry[0], draws)
        if samples % period:
            log_weights = jnp.where(sample < samples, log_weights, 0)
        carry = states, carry[1] + log_weights
        return carry, (*_summary(*carry), states, missing)

    def uniforms_of(block: Array) -> Array:
        """Made a block ahead: fused with their quantile, they are too long a chain for a CPU."""
        return proposal.block_of_uniforms(key, block * period, period, width)

    def run_block(carry: tuple[Array, ...], inputs: Pair) -> tuple[tuple[Array, ...], tuple]:
        (moved, parents, own_uniforms), (block, common) = carry, inputs
        # Survivors are picked here, not at the end of the last block: there XLA would fuse the whole
        # move into the gather, and run it unvectorised.
        states = moved.at[..., parents].get(mode="promise_in_bounds", wrap_negative_indices=False)
        draws = noise.normal_quantile(own_uniforms)
        (states, log_weights), summary = lax.scan(
            partial(advance, block * period, draws),
            (states, equal_weights),
            jnp.arange(period),
            unroll=period == 1 or proposal.unrolling,
        )
        highest = reductions.highest(log_weights)
        weights = jnp.exp(log_weights - highest)
        uniforms = Uniforms(
            common, lambda index: noise.uniform(key, block, _RESAMPLING_COLUMNS + index, dtype)
        )
        ancestors = resample(settings.resampler, weights, count, uniforms)
        return (states, ancestors, uniforms_of(block + 1)), (
            highest,
            reductions.running_sum(weights)[-1],
            ancestors.astype(index_type),
            summary,
        )

    indices = jnp.arange(-(-samples // period))
    inputs = indices, noise.uniform(key, indices, _RESAMPLING_COLUMNS, dtype)
    first: tuple[Array, ...] = proposal.start(width), slots, uniforms_of(indices[0])
    blocks_a_trip = max(1, min(proposal.unrolling, _MOST_BLOCKS_A_TRIP) // period)
    highest, mass, ancestors, summary = lax.scan(run_block, first, inputs, unroll=blocks_a_trip)[1]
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

    found = lax.scan(
        advance, proposal.start(slots.shape[1]), (proposal.plan, draws), unroll=proposal.unrolling
    )[1]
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
    offset = noise.uniform(key, len(run.ancestors), _RESAMPLING_COLUMNS, dtype)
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
