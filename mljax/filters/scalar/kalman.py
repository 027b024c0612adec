"""A scalar Kalman filter whose process variance follows the gate's first two moments."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.interface import GaussianPass
from mljax.filters.scalar import moments
from mljax.numerics import fused_loops, strategy
from mljax.numerics.recursions import Pair
from mljax.simulation.steps import Steps


def _in_parallel(steps: Steps, tail: Array | None, first: Pair) -> tuple[Pair, tuple[Array, ...]]:
    before = moments.before_each_sample(steps, tail, first)
    outcome = moments.update(steps, *before, tail)
    return (outcome[0][-1], outcome[1][-1]), (*outcome, before[0])


@jax.jit
def gaussian_filter(steps: Steps, tail: Array | None = None, first: Pair | None = None) -> GaussianPass:
    def advance(state: Pair, step: Steps) -> tuple[Pair, tuple[Array, ...]]:
        outcome = moments.update(step, state[0], state[1], tail)
        return (outcome[0], outcome[1]), (*outcome, state[0])

    first = first or (jnp.zeros_like(steps.increment[0]),) * 2
    if strategy.parallel_in_time():
        last, found = _in_parallel(steps, tail, first)
    else:
        last, found = fused_loops.scan(advance, first, steps)
    mean, variance, innovation, total, before = found
    kernel = innovations.log_kernel(innovation**2 / total, tail)
    terms = kernel + innovations.log_constant(tail) + jnp.log(steps.stretch(before) * lax.rsqrt(total))
    return GaussianPass(jnp.where(steps.observed, terms, 0), innovation, total, mean, variance, before, last)
