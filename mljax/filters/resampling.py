"""Unbiased resampling: particle k has `count * weights[k] / sum(weights)` offspring on average.

Each scheme gives the running total of offspring. Ancestors follow by one scatter and one running
sum, with no sort.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.numerics import recursions
from mljax.numerics.linalg import dot

_BLOCK = 8
_FEW = 32


class Uniforms(NamedTuple):
    """A scheme makes only the random numbers that it needs."""

    common: Array
    by_index: Callable[[Array], Array]


def running_sum(values: Array) -> Array:
    """By products with a small triangular matrix, block by block: on a CPU, far faster than XLA's own."""
    if recursions.parallel_in_time():
        return jnp.cumsum(values)
    size = len(values)
    if size <= 2 * _BLOCK:
        return dot(values, jnp.asarray(np.triu(np.ones((size, size))), values.dtype))
    within = jax.vmap(running_sum)(jnp.pad(values, (0, -size % _BLOCK)).reshape(-1, _BLOCK))
    before = running_sum(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).ravel()[:size]


def _expected_totals(weights: Array, count: Array) -> Array:
    totals = running_sum(weights)
    return totals * (count / totals[-1])


def _histogram(indices: Array, like: Array) -> Array:
    return jnp.zeros_like(like).at[indices].add(1, mode="drop", wrap_negative_indices=False)


def _systematic(weights: Array, count: Array, uniforms: Uniforms) -> Array:
    return _expected_totals(weights, count) + uniforms.common


def _stratified(weights: Array, count: Array, uniforms: Uniforms) -> Array:
    totals = _expected_totals(weights, count)
    return totals + uniforms.by_index(totals.astype(jnp.int32))


def _multinomial(weights: Array, count: Array, uniforms: Uniforms) -> Array:
    slots = jnp.arange(len(weights))
    totals = running_sum(weights)
    chosen = jnp.searchsorted(totals, uniforms.by_index(slots) * totals[-1])
    return running_sum(_histogram(jnp.where(slots.astype(count.dtype) < count, chosen, len(slots)), weights))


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
    if len(weights) <= _FEW:
        passed = (totals[None] <= jnp.arange(len(weights), dtype=jnp.int32)[:, None]).sum(1, dtype=jnp.int32)
    else:
        passed = running_sum(_histogram(totals, weights)).astype(jnp.int32)
    return jnp.minimum(passed, count - 1)
