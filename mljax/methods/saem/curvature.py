"""Louis' identity for a scalar neuron, with the exact Hessian and the gate's noise as missing data."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.interface import Likelihood
from mljax.filters.particle import sample_paths
from mljax.filters.scalar.proposals import scalar_proposal
from mljax.filters.swarm import ParticleSettings
from mljax.methods.saem.iterations import SaemRun, missing_information
from mljax.model.series import Series
from mljax.numerics import fused_loops
from mljax.numerics.linalg import dot, gram, inverse
from mljax.numerics.recursions import previous
from mljax.objectives.space import Space
from mljax.simulation.schemes import discretise
from mljax.simulation.steps import Steps

_RUNS = 32
_RIDGE = 1e-3
_FILTER = ParticleSettings("guided", 16, "systematic", 20)


def complete_log_likelihood(
    position: Array, space: Space, series: Series, likelihood: Likelihood, draws: Array
) -> Array:
    """Of the voltage, given the standard normal `draws` that drive the gate."""
    cell = space.cell(position)
    steps, tail = discretise(cell, series, likelihood.scheme), likelihood.tail(cell)

    def advance(gate: Array, inputs: tuple[Steps, Array]) -> tuple[Array, tuple[Array, Array]]:
        step, draw = inputs
        shock = jnp.sqrt(step.noise(gate)[0]) * draw
        return step.offset + step.decay * gate + shock, (gate, shock)

    before, shock = fused_loops.scan(advance, jnp.zeros_like(draws[0]), (steps, draws))[1]
    kernel = innovations.log_kernel(steps.residual(before, shock) ** 2 / steps.variance, tail)
    terms = (
        kernel + innovations.log_constant(tail) + jnp.log(steps.stretch(before) * lax.rsqrt(steps.variance))
    )
    return jnp.where(steps.observed, terms, 0).sum()


def _weights(own: Array, mean: Array) -> Array:
    """For paths with these scores, so that their weighted mean is the `mean` that is known.

    A path's Hessian is nearly linear in its score. So that control variate takes out most of its noise.
    """
    centre, sd = own.mean(0), jnp.maximum(own.std(0), 1e-20)
    scaled = (own - centre[None]) / sd[None]
    spread = gram(scaled.T) / len(own) + _RIDGE * jnp.eye(len(mean), dtype=own.dtype)
    return (1 + dot(scaled, dot(inverse(spread), (mean - centre) / sd))) / len(own)


def with_exact_hessian(
    run: SaemRun, space: Space, series: Series, key: Array, *, likelihood: Likelihood
) -> SaemRun:
    """Both informations again, from fresh paths at the estimate."""
    position, cell = run.position, space.cell(run.position)
    steps, tail = discretise(cell, series, likelihood.scheme), likelihood.tail(cell)
    proposal = scalar_proposal(steps, _FILTER.proposal, tail)

    def score(position: Array, gate: Array) -> Array:
        before = previous(gate)
        draws = steps.gate_shock(before, gate) * lax.rsqrt(steps.noise(before)[0])
        return jax.grad(complete_log_likelihood)(position, space, series, likelihood, draws)

    def one_run(key: Array) -> tuple[Array, Array]:
        gates, _ = sample_paths(proposal, key, _FILTER, _FILTER.particles)
        return jax.jacfwd(score)(position, gates[0]), jax.vmap(score, (None, 0))(position, gates)

    hessians, scores = lax.map(one_run, jax.random.split(jax.random.fold_in(key, 0), _RUNS))
    missing, draws = missing_information(scores.reshape(-1, len(position)))
    # By Fisher's identity the mean score is the likelihood's slope, which at a maximum balances the prior's.
    mean = jnp.where(space.on_bound(position), scores.mean((0, 1)), -space.prior(position)[1])
    hessian = (_weights(scores[:, 0], mean)[:, None, None] * hessians).sum(0)
    return run._replace(complete_information=-hessian, missing_information=missing, draws=draws)
