"""The recursion of the gate's mean and variance: one step of it, and all steps in parallel in time.

The filter would be linear if its noises did not depend on those moments. So each round takes the noises from
the round before, and solves the linear filter. A few rounds give the sequential filter, to rounding.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.numerics.linear_recursions import affine_before, matrix_affine, riccati_before
from mljax.numerics.recursions import Pair
from mljax.simulation.steps import Steps

# The rounds end once no forecast moves by this share of its sd, or variance.
_TOLERANCE = 1e-4
_MOST_ROUNDS = 100


def update(step: Steps, mean: Array, variance: Array, tail: Array | None) -> tuple[Array, ...]:
    """The next mean and variance; and the innovation, with its variance."""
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


def _improved(steps: Steps, tail: Array | None, first: Pair, before: Pair) -> Pair:
    """The moments before each sample. With the noises held at those of `before`, the filter is linear."""
    shock_variance, lead, rest = steps.noise(*before)
    lead = jnp.zeros_like(rest) if lead is None else lead
    if tail is not None:
        innovation, total = update(steps, *before, tail)[2:]
        rest = rest / innovations.weight(innovation**2 / total, tail)
    # What the increment tells of the gate's own shock comes first, which leaves the two independent.
    spread = lead**2 * shock_variance + rest
    regression = lead * shock_variance / spread
    decay, damping = steps.decay - regression * steps.loading, steps.loading**2 / spread
    is_first = jnp.arange(len(rest)) == 0
    carried = jnp.where(is_first, decay**2 * first[1] / (1 + damping * first[1]), 0)
    variance = riccati_before(shock_variance * rest / spread + carried, decay, damping)
    variance = jnp.where(is_first, first[1], variance)
    gain = regression + decay * steps.loading * variance / (spread + steps.loading**2 * variance)
    slope = steps.decay - gain * steps.loading
    mean = affine_before(
        slope, steps.offset + gain * steps.increment + jnp.where(is_first, slope * first[0], 0)
    )
    return jnp.where(is_first, first[0], mean), variance


def _has_moved(steps: Steps, old: Pair, new: Pair) -> Array:
    eps, weight = jnp.finfo(old[0].dtype).eps, steps.loading**2
    tolerance, total = min(_TOLERANCE, 1000 * eps), steps.variance + weight * new[1]
    shift = jnp.maximum(jnp.abs(new[0] - old[0]) - 16 * eps * (1 + jnp.abs(new[0])), 0)
    return (
        (weight * shift**2 > tolerance**2 * total) | (weight * jnp.abs(new[1] - old[1]) > tolerance * total)
    ).any()


@jax.custom_jvp
def before_each_sample(steps: Steps, tail: Array | None, first: Pair) -> Pair:
    def improve(state: tuple[Array, Pair, Array]) -> tuple[Array, Pair, Array]:
        better = _improved(steps, tail, first, state[1])
        return state[0] + 1, better, _has_moved(steps, state[1], better)

    half = jnp.full_like(steps.increment, 0.5)
    start = jnp.int32(0), (half, jnp.zeros_like(half)), jnp.array(True)
    return lax.while_loop(lambda state: state[2] & (state[0] < _MOST_ROUNDS), improve, start)[1]


@before_each_sample.defjvp
def _slopes(at: tuple, changes: tuple) -> tuple[Pair, Pair]:
    """They follow a linear recursion, so the rounds need no derivatives."""
    before = before_each_sample(*at)

    def after(steps: Steps, tail: Array | None, moments: Pair) -> Array:
        return jnp.stack(update(steps, *moments, tail)[:2], axis=-1)

    one, zero = jnp.ones_like(before[0]), jnp.zeros_like(before[0])
    columns = [jax.jvp(partial(after, *at[:2]), (before,), (unit,))[1] for unit in ((one, zero), (zero, one))]
    is_first = jnp.arange(len(one)) == 0
    first = tuple(jnp.where(is_first, x, 0) for x in changes[2])
    pushed = jax.jvp(after, (*at[:2], before), (*changes[:2], first))[1]
    later = matrix_affine(jnp.stack(columns, axis=-1), pushed)
    return before, (jnp.append(changes[2][0], later[:-1, 0]), jnp.append(changes[2][1], later[:-1, 1]))
