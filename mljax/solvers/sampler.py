"""Hamiltonian Monte Carlo on the Gaussian filter's likelihood, with many chains side by side.

All chains share one step size, one mass matrix and one length of trajectory. So they keep in step, which
suits vectors and GPUs, and they learn those from each other in a short warm-up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState
from jax import Array, lax

from mljax.filters.interface import Likelihood, particle_log_likelihood
from mljax.filters.swarm import ParticleSettings
from mljax.model.series import Series
from mljax.numerics.linalg import dot, unit_diagonal, with_least_floor
from mljax.numerics.recursions import each
from mljax.objectives.space import Space

_ACCEPTANCE = 0.85
_MOST_LEAPS, _LONGEST_TRAJECTORY = 64, 6.0  # the second in sd of the posterior
_RENEWAL = 0.05  # the weight of the latest positions in the mass matrix
_FEWEST_ITERATIONS = 100  # of a chain, for its diagnostics

# With a smaller share of effective draws, weights would do more harm than good.
LEAST_EFFICIENCY = 0.1


@dataclass(frozen=True)
class Sampling:
    draws: int
    chains: int = 16
    warm_up: int = 150
    particles: int = 32  # 0 leaves the draws as the Gaussian filter has them

    @property
    def kept(self) -> int:
        """Of each chain."""
        return -(-self.draws // self.chains)

    @property
    def stride(self) -> int:
        return -(-_FEWEST_ITERATIONS // self.kept)


class Chains(NamedTuple):
    states: HMCState
    step_size: Array
    covariance: Array  # the inverse of the mass matrix


class Drawn(NamedTuple):
    positions: Array  # (draws, parameters), a chain after another
    rhat: Array
    ess: Array  # the lesser of the bulk's and the tails', with the weights' loss in it
    efficiency: Array  # of the particle filter's weights


def init(log_density: Callable[[Array], Array], starts: Array) -> Chains:
    states = jax.vmap(partial(blackjax.hmc.init, logdensity_fn=log_density))(starts)
    return Chains(states, jnp.full((), 0.1, starts.dtype), jnp.eye(starts.shape[1], dtype=starts.dtype))


def step(log_density: Callable[[Array], Array], chains: Chains, key: Array, learning: Array) -> Chains:
    """`learning` falls from 1 to 0 during the warm-up."""
    points, (length_key, size_key, move_key) = chains.states.position, jax.random.split(key, 3)
    length = _LONGEST_TRAJECTORY * jax.random.uniform(length_key, (), points.dtype, 1 / 3)
    leaps = jnp.minimum(jnp.ceil(length / chains.step_size), _MOST_LEAPS).astype(jnp.int32)
    # A chain in a narrow corner gets out of it with one of the smaller steps.
    sizes = chains.step_size * jax.random.uniform(size_key, (len(points),), points.dtype, 0.3)

    def move(key: Array, state: HMCState, size: Array) -> tuple[HMCState, Array]:
        state, info = blackjax.hmc.build_kernel()(key, state, log_density, size, chains.covariance, leaps)
        return state, info.acceptance_rate

    states, accepted = jax.vmap(move)(jax.random.split(move_key, len(points)), chains.states, sizes)
    centred = states.position - states.position.mean(0, keepdims=True)
    latest = dot(centred.T, centred) / (len(points) - 1) + 1e-3 * jnp.diag(jnp.diagonal(chains.covariance))
    return Chains(
        states,
        chains.step_size * jnp.exp(learning * (accepted.mean() - _ACCEPTANCE)),
        chains.covariance + jnp.minimum(_RENEWAL, learning) * (latest - chains.covariance),
    )


def _within_bounds(free: Array, space: Space, softness: Array) -> Array:
    """One to one, and the identity away from the bounds, where the posterior is nearly normal."""

    def beyond(distance: Array, bound: Array) -> Array:
        return softness * jax.nn.softplus(jnp.where(jnp.isfinite(bound), distance, -jnp.inf) / softness)

    return free + beyond(space.lower - free, space.lower) - beyond(free - space.upper, space.upper)


def _log_prior(position: Array, space: Space) -> Array:
    """As a density of positions. Without a prior, it is flat in them."""
    if space.priors is None:
        return space.log_prior(position)
    has_prior, on_log, logged = space.priors.weight > 0, space.priors.on_log, space.logged
    of_values = jnp.where(logged & ~on_log & has_prior, position, 0)
    return space.log_prior(position) + (of_values - jnp.log(jnp.where(on_log & ~logged, position, 1))).sum()


def _resampled(log_weights: Array, count: int, key: Array) -> tuple[Array, Array]:
    """Places in rising order, and the weights' efficiency. Weights that are too uneven are not used."""
    weights = jax.nn.softmax(jnp.nan_to_num(log_weights, nan=-jnp.inf))
    efficiency = jnp.nan_to_num(1 / (len(weights) * (weights**2).sum()))
    totals = jnp.cumsum(jnp.where(efficiency < LEAST_EFFICIENCY, 1, weights))
    ticks = (
        jnp.arange(count, dtype=totals.dtype) + jax.random.uniform(key, (), totals.dtype, 0.1, 0.9)
    ) / count
    return jnp.searchsorted(totals, ticks * totals[-1]), efficiency


def draw(
    top: Array,
    covariance: Array,
    space: Space,
    series: Series,
    key: Array,
    *,
    likelihood: Likelihood,
    sampling: Sampling,
    is_one_sweep: bool = False,
) -> Drawn:
    """From around the maximum `top`, in coordinates in which its `covariance` is the identity."""
    scaled, scale = unit_diagonal(covariance)
    root = jnp.linalg.cholesky(with_least_floor(scaled)) / scale[:, None]
    softness = jnp.minimum(1 / scale, space.upper - space.lower) / 4

    def position_and_volume(point: Array) -> tuple[Array, Array]:
        """Also the logarithm of the map's Jacobian. It is straight in g and g * V, as the ridges are."""
        inside, step = partial(_within_bounds, space=space, softness=softness), dot(root, point)
        ratio = space.conductance_ratio(inside(top), inside(top + step))
        position, stretch = jax.jvp(inside, (top + step / ratio,), (1 / ratio,))
        return position, jnp.log(jnp.abs(stretch)).sum()

    def gaussian(position: Array) -> Array:
        cell = space.cell(position)
        return (
            likelihood.of_sweep(cell, series)
            if is_one_sweep
            else likelihood.run(cell, series).log_likelihoods.sum()
        )

    @jax.jit  # so that it is traced once
    def log_density(point: Array) -> Array:
        position, volume = position_and_volume(point)
        return gaussian(position) + _log_prior(position, space) + volume

    def advance(chains: Chains, inputs: tuple[Array, Array]) -> tuple[Chains, tuple[Array, Array]]:
        chains = step(log_density, chains, *inputs)
        return chains, (chains.states.position, chains.states.logdensity)

    start_key, chain_key, particle_key, choice_key = jax.random.split(key, 4)
    first = init(log_density, 0.3 * jax.random.normal(start_key, (sampling.chains, len(top)), top.dtype))
    count = sampling.warm_up + sampling.kept * sampling.stride
    learning = jnp.maximum(1 - jnp.arange(count, dtype=top.dtype) / sampling.warm_up, 0)
    found = lax.scan(advance, first, (jax.random.split(chain_key, count), learning))[1]
    points, heights = (x[sampling.warm_up :].swapaxes(0, 1) for x in found)
    positions, volumes = jax.vmap(jax.vmap(position_and_volume))(points)

    def log_weight(inputs: tuple[Array, ...]) -> Array:
        """The particle filter's likelihood is unbiased, so these weights are right on average."""
        position, volume, height, key = inputs
        settings = ParticleSettings("guided", sampling.particles, "systematic", 20)
        exact = particle_log_likelihood(
            space.cell(position), series, key, likelihood=likelihood, settings=settings
        )
        return exact + _log_prior(position, space) + volume - height

    kept = [x[:, :: sampling.stride].reshape(-1, *x.shape[2:]) for x in (positions, volumes, heights)]
    keys = jax.random.split(particle_key, len(kept[0]))
    log_weights = each(log_weight, (*kept, keys)) if sampling.particles else jnp.zeros_like(kept[2])
    chosen, efficiency = _resampled(log_weights, sampling.draws, choice_key)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        ess = jnp.minimum(blackjax.diagnostics.ess_bulk(positions), blackjax.diagnostics.ess_tail(positions))
        rhat = blackjax.diagnostics.rhat(positions)
    ess = jnp.minimum(ess, sampling.draws) * jnp.where(efficiency < LEAST_EFFICIENCY, 1, efficiency)
    return Drawn(jax.vmap(space.clip)(kept[0][chosen]), rhat, ess, efficiency)
