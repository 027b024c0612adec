"""A scalar Kalman filter whose process variance follows the gate's first two moments."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.interface import GaussianPass
from mljax.numerics.recursions import Pair, unrolling
from mljax.simulation.steps import Steps


def _update(step: Steps, mean: Array, variance: Array, tail: Array | None) -> tuple[Array, ...]:
    shock_variance, lead, rest = step.noise(mean, variance)
    innovation = step.increment - step.loading * mean
    from_gate = step.loading**2 * variance
    covariance = step.decay * step.loading * variance
    carried = step.decay**2 * variance + shock_variance
    remainder = shock_variance * from_gate
    if lead is not None:
        from_gate += lead**2 * shock_variance
        covariance += lead * shock_variance
        remainder = shock_variance * variance * (step.loading - step.decay * lead) ** 2
    total = from_gate + rest
    rest = rest / innovations.weight(innovation**2 / total, tail)
    precision = 1 / (from_gate + rest)
    new_mean = step.offset + step.decay * mean + covariance * precision * innovation
    # Written as a sum of positive terms, the variance cannot cancel to below zero in float32.
    return new_mean, (carried * rest + remainder) * precision, innovation, total


@jax.jit
def gaussian_filter(steps: Steps, tail: Array | None = None, first: Pair | None = None) -> GaussianPass:
    def advance(state: Pair, step: Steps) -> tuple[Pair, tuple[Array, ...]]:
        outcome = _update(step, state[0], state[1], tail)
        return (outcome[0], outcome[1]), (*outcome, state[0])

    zero = jnp.zeros_like(steps.increment[0])
    last, found = lax.scan(advance, first or (zero, zero), steps, unroll=unrolling())
    mean, variance, innovation, total, before = found
    kernel = innovations.log_kernel(innovation**2 / total, tail)
    terms = kernel + innovations.log_constant(tail) + jnp.log(steps.stretch(before) * lax.rsqrt(total))
    return GaussianPass(jnp.where(steps.observed, terms, 0), innovation, total, mean, variance, before, last)
