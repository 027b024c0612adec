"""Unbiased resampling: particle k has `count * weights[k] / sum(weights)` offspring on average.

Each scheme gives the running total of offspring. Ancestors follow by counting, with no sort.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.numerics.reductions import counts_up_to, histogram, running_sum


class Uniforms(NamedTuple):
    """A scheme makes only the random numbers that it needs."""

    common: Array
    by_index: Callable[[Array], Array]


def _expected_totals(weights: Array, count: Array) -> Array:
    totals = running_sum(weights)
    return totals * (count / totals[-1])


def _systematic(weights: Array, count: Array, uniforms: Uniforms) -> Array:
    return _expected_totals(weights, count) + uniforms.common


def _stratified(weights: Array, count: Array, uniforms: Uniforms) -> Array:
    totals = _expected_totals(weights, count)
    return totals + uniforms.by_index(totals.astype(jnp.int32))


def _multinomial(weights: Array, count: Array, uniforms: Uniforms) -> Array:
    slots = jnp.arange(len(weights))
    totals = running_sum(weights)
    chosen = jnp.searchsorted(totals, uniforms.by_index(slots) * totals[-1])
    return running_sum(
        histogram(jnp.where(slots.astype(count.dtype) < count, chosen, len(slots)), weights.dtype)
    )


def _residual(weights: Array, count: Array, uniforms: Uniforms) -> Array:
    expected = weights * (count / weights.sum())
    certain = jnp.floor(expected)
    return running_sum(certain) + _multinomial(expected - certain, count - certain.sum(), uniforms)


_SCHEMES = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}


def resample(scheme: str, weights: Array, count: Array, uniforms: Uniforms) -> Array:
    """Sorted ancestors for the first `count` slots. Later slots hold valid indices of no meaning."""
    totals = _SCHEMES[scheme](weights, count.astype(weights.dtype), uniforms).astype(jnp.int32)
    return jnp.minimum(counts_up_to(totals), count - 1)
