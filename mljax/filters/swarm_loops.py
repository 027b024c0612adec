"""The particle filter's loop over blocks of samples, in the form that suits the device.

Both forms make the same draws. They give each block's resampling, and a summary of each of its samples.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters.swarm import Resampled, Swarm
from mljax.numerics import fused_loops, lanes, noise
from mljax.numerics.recursions import Pair

Summary = tuple[Array, ...]  # the last five fields of `ParticlePass`


def _summary(states: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    weights = jax.nn.softmax(log_weights)
    spread = jnp.broadcast_to(weights, states.shape)
    mean = (spread * states).sum(-1, keepdims=True)
    return 1 / (weights**2).sum(), mean[..., 0], (spread * (states - mean) ** 2).sum(-1)


def _advance(swarm: Swarm, carry: Pair, row: tuple) -> tuple[Pair, Summary]:
    carry, missing = swarm.moved(carry, *row)
    return carry, (*_summary(*carry), carry[0], missing)


def _tied_step(swarm: Swarm, carry: Pair, row: tuple) -> Pair:
    """A weight of NaN takes its state along. Untied, the weights would get kernels of their own."""
    states, log_weights = swarm.moved(carry, *row)[0]
    return jnp.where(jnp.broadcast_to(jnp.isnan(log_weights), states.shape), jnp.nan, states), log_weights


def _survivors(moved: Array, parents: Array) -> Array:
    """They are picked as a block begins. Earlier, XLA would fuse the whole move into the gather."""
    return moved.at[..., parents].get(mode="promise_in_bounds", wrap_negative_indices=False)


def in_one_pass(swarm: Swarm) -> tuple[Resampled, Summary]:
    """For a CPU."""
    proposal, period, equal_weights = swarm.proposal, swarm.settings.resample_every, swarm.equal_weights()

    def advance(first: Array, all_draws: Array, carry: Pair, step: Array) -> tuple[Pair, Summary]:
        sample, size = first + step, carry[0].size
        draws = lax.dynamic_slice_in_dim(all_draws, step * size, size, allow_negative_indices=False)
        row = partial(lax.dynamic_index_in_dim, index=sample, keepdims=False, allow_negative_indices=False)
        return _advance(
            swarm, carry, (jax.tree.map(row, proposal.plan), sample, draws.reshape(carry[0].shape))
        )

    def uniforms_of(block: Array) -> Array:
        """Made a block ahead: fused with their quantile, they are too long a chain for a CPU."""
        return proposal.block_of_uniforms(swarm.key, block * period, period, swarm.width)

    def run_block(carry: tuple[Array, ...], inputs: Pair) -> tuple[tuple[Array, ...], tuple]:
        (moved, parents, own_uniforms), (block, common) = carry, inputs
        (states, log_weights), summary = lax.scan(
            partial(advance, block * period, noise.normal_quantile(own_uniforms)),
            (_survivors(moved, parents), equal_weights),
            jnp.arange(period),
            unroll=period == 1,
        )
        found = swarm.resampled(log_weights, block, common)
        return (states, found.ancestors, uniforms_of(block + 1)), (found.compact(), summary)

    blocks = swarm.blocks()
    first: tuple[Array, ...] = proposal.start(swarm.width), swarm.slots, uniforms_of(blocks[0][0])
    return lax.scan(run_block, first, blocks)[1]


def in_two_passes(swarm: Swarm) -> tuple[Resampled, Summary]:
    """As in `fused_loops`: the first only moves and resamples, and the second takes blocks side by side."""
    proposal, period, (indices, commons) = swarm.proposal, swarm.settings.resample_every, swarm.blocks()
    all_samples = jnp.arange(len(indices) * period).reshape(-1, period)
    plans = jax.tree.map(lambda x: x[jnp.minimum(all_samples, len(x) - 1)], proposal.plan)
    are_few = bool(swarm.settings.stored_bytes(len(proposal.observed), proposal.first.size))

    def draws_of(samples: Array) -> Array:
        return lax.optimization_barrier(proposal.draws(swarm.key, samples[:, None], swarm.slots[None]))

    def with_draws(plan: tuple, samples: Array, drawn: Array | None) -> tuple:
        return plan, samples, draws_of(samples) if drawn is None else drawn

    def through(plan: tuple, samples: Array, carry: Pair, draws: Array) -> Pair:
        return fused_loops.fold(partial(_tied_step, swarm), carry, (plan, samples, draws))

    def run_block(carry: Pair, inputs: tuple) -> tuple[Pair, tuple[Resampled, Array]]:
        start, (plan, samples, draws) = _survivors(*carry), with_draws(*inputs[2])
        states, log_weights = lanes.apart(
            partial(through, plan, samples), (start, swarm.equal_weights()), draws
        )
        found = swarm.resampled(lax.optimization_barrier(log_weights), *inputs[:2])
        return (states, found.ancestors), (found.compact(), start)

    def replay(inputs: tuple) -> Summary:
        first = inputs[0], swarm.equal_weights()
        return lax.scan(partial(_advance, swarm), first, with_draws(*inputs[1]))[1]

    rows = plans, all_samples, jax.vmap(draws_of)(all_samples) if are_few else None
    first = proposal.start(swarm.width), swarm.slots
    found, starts = lax.scan(run_block, first, (indices, commons, rows))[1]
    return found, (jax.vmap(replay)((starts, rows)) if are_few else lax.map(replay, (starts, rows)))
