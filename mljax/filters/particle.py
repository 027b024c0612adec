"""Algorithm 1 of Ditlevsen & Samson (2014), resampling once per block of steps.

Particles are never stored. A run keeps one ancestor index per particle and block, and a path is
rebuilt from those and the counter-based noise.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.proposals import Plan, move
from mljax.filters.resampling import Uniforms, resample
from mljax.numerics import noise
from mljax.numerics.recursions import Pair, unrolling

# The noise counter's column holds the particle; resampling takes the columns from here on.
_RESAMPLING_COLUMNS = 2**30

_VECTOR = 8


@dataclass(frozen=True)
class ParticleSettings:
    proposal: str
    particles: int
    resampler: str
    resample_every: int

    def with_particles(self, particles: int) -> "ParticleSettings":
        return replace(self, particles=particles)

    def memory(self, samples: int) -> int:
        """In bytes: the ancestors of every block, and one block's draws."""
        return 4 * self.particles * (samples // self.resample_every + self.resample_every)


# For one precise log-likelihood, or the gates of a report.
THOROUGH = ParticleSettings("guided", 64, "systematic", 10)


class ParticlePass(NamedTuple):
    log_likelihood: Array
    ancestors: Array  # (blocks, particles): the resampling at the end of each block
    ess: Array  # (samples,), like the two below
    mean: Array  # of the weighted particles: the filtered gate, unless the proposal is guided
    variance: Array


def _in_blocks(plan: Plan, period: int) -> Plan:
    """Reshape to (blocks, period), filling up with the first step: a restart, which weighs nothing."""
    extra = -len(plan.step.observed) % period

    def fold(values: Array) -> Array:
        return jnp.concatenate([values, jnp.repeat(values[:1], extra)]).reshape(-1, period)

    return jax.tree.map(fold, plan)


def _summary(gate: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    weights = jax.nn.softmax(log_weights)
    mean = (weights * gate).sum()
    return 1 / (weights**2).sum(), mean, (weights * (gate - mean) ** 2).sum()


def particle_filter(
    plan: Plan, key: Array, settings: ParticleSettings, tail: Array | None = None, active: Array | None = None
) -> ParticlePass:
    """Only the first `active` particles count, so that their number can vary without a new compile.

    Under `jit`, outputs that the caller leaves unused cost nothing.
    """
    # A few idle slots cost less than the scalar tail of a vectorised loop.
    width = settings.particles + (-settings.particles % _VECTOR if settings.particles > _VECTOR else 0)
    period, slots = settings.resample_every, jnp.arange(width, dtype=jnp.int32)
    samples, dtype = len(plan.step.observed), plan.step.increment.dtype
    count = jnp.asarray(settings.particles if active is None else active, jnp.int32)
    equal_weights = jnp.where(slots < count, 0, -jnp.inf).astype(dtype)
    index_type = jnp.uint8 if width <= 256 else jnp.int32

    def advance(state: Pair, inputs: tuple[Plan, Array]) -> tuple[Pair, tuple[Array, ...]]:
        gate, log_weight = move(inputs[0], state[0], inputs[1], settings.proposal, tail)
        state = gate, state[1] + log_weight
        return state, _summary(*state)

    def run_block(carry: Pair, inputs: tuple[Array, Array, Plan]) -> tuple[Pair, tuple[Any, ...]]:
        block, common, plans = inputs
        # Survivors are picked here, not at the end of the last block: there XLA would fuse the whole
        # move into the gather, and run it unvectorised.
        gate = carry[0].at[carry[1]].get(mode="promise_in_bounds", wrap_negative_indices=False)
        draws = noise.normal(key, block * period + jnp.arange(period)[:, None], slots[None], dtype)
        unroll = period == 1 or unrolling()
        (gate, log_weights), summary = lax.scan(advance, (gate, equal_weights), (plans, draws), unroll=unroll)
        highest = log_weights.max()
        weights = jnp.exp(log_weights - highest)
        uniforms = Uniforms(
            common, lambda index: noise.uniform(key, block, _RESAMPLING_COLUMNS + index, dtype)
        )
        ancestors = resample(settings.resampler, weights, count, uniforms)
        return (gate, ancestors), (highest, weights.sum(), ancestors.astype(index_type), summary)

    blocks = _in_blocks(plan, period)
    indices = jnp.arange(len(blocks.step.observed))
    inputs = indices, noise.uniform(key, indices, _RESAMPLING_COLUMNS, dtype), blocks
    highest, mass, ancestors, summary = lax.scan(run_block, (jnp.zeros(width, dtype), slots), inputs)[1]
    constant = plan.step.observed.sum(dtype=dtype) * innovations.log_constant(tail)
    log_likelihood = (highest + jnp.log(mass / count.astype(dtype))).sum() + constant
    return ParticlePass(log_likelihood, ancestors, *(values.reshape(-1)[:samples] for values in summary))


def trace_path(
    plan: Plan, key: Array, settings: ParticleSettings, tail: Array | None, lineage: Array
) -> Array:
    """Rebuild the gate, (samples,), of the particle that sat in slot `lineage[block]` of each block."""
    samples = len(plan.step.observed)
    slots = jnp.repeat(lineage, settings.resample_every)[:samples]
    draws = noise.normal(key, jnp.arange(samples), slots, plan.step.increment.dtype)

    def advance(gate: Array, inputs: tuple[Plan, Array]) -> tuple[Array, Array]:
        gate, _ = move(inputs[0], gate, inputs[1], settings.proposal, tail)
        return gate, gate

    return lax.scan(advance, jnp.zeros_like(draws[0]), (plan, draws), unroll=unrolling())[1]


def trace_lineages(ancestors: Array, survivors: Array) -> Array:
    """Follow `survivors`, slots after the last resampling, back in time: (survivors, blocks)."""

    def step_back(slots: Array, parents: Array) -> tuple[Array, Array]:
        slots = parents.at[slots].get(mode="promise_in_bounds").astype(jnp.int32)
        return slots, slots

    return lax.scan(step_back, survivors.astype(jnp.int32), ancestors, reverse=True)[1].T


def draw_lineages(
    plan: Plan,
    key: Array,
    settings: ParticleSettings,
    tail: Array | None,
    paths: int,
    active: Array | None = None,
) -> Array:
    """Run the filter, and trace the lineages of `paths` evenly spaced survivors."""
    run = particle_filter(plan, key, settings, tail, active)
    dtype = run.log_likelihood.dtype
    count = jnp.asarray(settings.particles if active is None else active, dtype)
    offset = noise.uniform(key, len(run.ancestors), _RESAMPLING_COLUMNS, dtype)
    survivors = jnp.minimum((jnp.arange(paths, dtype=dtype) + offset) * count / paths, count - 1)
    return trace_lineages(run.ancestors, survivors)
