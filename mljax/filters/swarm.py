"""The particles of one run of the filter: how many there are, how they move, and how they are resampled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.filters.resampling import Uniforms, resample
from mljax.numerics import noise, reductions
from mljax.numerics.recursions import Pair

# The noise counter's column holds the particle and the coordinate; resampling has columns of its own.
_COLUMNS_PER_COORDINATE = 2**23
RESAMPLING_COLUMNS = 2**30

_MOST_STORED_BYTES = 2**25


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


class Resampled(NamedTuple):
    highest: Array  # log weight
    mass: Array  # of the weights, relative to that
    ancestors: Array

    def compact(self) -> "Resampled":
        return self._replace(
            ancestors=self.ancestors.astype(jnp.uint8 if len(self.ancestors) <= 256 else jnp.int32)
        )


class Swarm(NamedTuple):
    """What all blocks of a run share. Of `width` slots, those from `active` on are idle."""

    proposal: Proposal
    key: Array
    settings: ParticleSettings
    active: Array
    width: int

    @property
    def slots(self) -> Array:
        return jnp.arange(self.width, dtype=jnp.int32)

    def blocks(self) -> Pair:
        """The number of each, and the uniform draw of its resampling."""
        indices = jnp.arange(-(-len(self.proposal.observed) // self.settings.resample_every))
        return indices, noise.uniform(self.key, indices, RESAMPLING_COLUMNS, self.proposal.first.dtype)

    def equal_weights(self) -> Array:
        return jnp.where(self.slots < self.active, 0, -jnp.inf).astype(self.proposal.first.dtype)

    def moved(self, carry: Pair, plan: tuple, sample: Array, draws: Array) -> tuple[Pair, Array]:
        """The states and log weights after one more sample, and the missing data."""
        states, log_weights, missing = self.proposal.move(plan, carry[0], draws)
        # A last block that is not full repeats the last step, and does not weigh it again.
        if (samples := len(self.proposal.observed)) % self.settings.resample_every:
            log_weights = jnp.where(sample < samples, log_weights, 0)
        return (states, carry[1] + log_weights), missing

    def resampled(self, log_weights: Array, block: Array, common: Array) -> Resampled:
        highest = reductions.highest(log_weights)
        weights = jnp.exp(log_weights - highest)
        uniforms = Uniforms(
            common, lambda index: noise.uniform(self.key, block, RESAMPLING_COLUMNS + index, weights.dtype)
        )
        ancestors = resample(self.settings.resampler, weights, self.active, uniforms)
        return Resampled(highest, reductions.running_sum(weights)[-1], ancestors)
