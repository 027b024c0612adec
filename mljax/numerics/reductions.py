"""Sums, maxima and counts over particles, in forms that a CPU vectorises. XLA's own go one by one.

The short loops here also keep XLA from fusing a tally into its users, each of which would compute it again.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.numerics import strategy
from mljax.numerics.linalg import dot
from mljax.numerics.recursions import VECTOR

_BYTES_IN_A_VECTOR = 4 * VECTOR
_LARGEST_BYTE = 255
_COLUMNS_A_TRIP = 8


def _triangle(size: int, like: Array) -> Array:
    return jnp.asarray(np.triu(np.ones((size, size))), like.dtype)


def running_sum(values: Array) -> Array:
    if strategy.accelerated():
        return jnp.cumsum(values)
    if len(values) <= VECTOR:
        return dot(values, _triangle(len(values), values))
    rows, triangle = (
        jnp.pad(values, (0, -len(values) % VECTOR)).reshape(-1, VECTOR),
        _triangle(VECTOR, values),
    )

    def add_columns(within: Array, first: Array) -> tuple[Array, None]:
        cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        columns, onwards = cut(rows, first, _COLUMNS_A_TRIP, 1), cut(triangle, first, _COLUMNS_A_TRIP, 0)
        return sum((columns[:, k, None] * mask[None] for k, mask in enumerate(onwards)), within), None

    within = lax.scan(add_columns, jnp.zeros_like(rows), jnp.arange(0, VECTOR, _COLUMNS_A_TRIP))[0]
    ends = within[:, -1]
    if len(ends) > VECTOR:
        before = running_sum(ends) - ends
    else:
        before = functools.reduce(
            jnp.add, (end * (jnp.arange(len(ends)) > k).astype(end.dtype) for k, end in enumerate(ends))
        )
    return (within + before[:, None]).ravel()[: len(values)]


def _in_few_vectors(values: Array) -> bool:
    whole = len(values) % VECTOR == 0
    return whole and VECTOR < len(values) <= _LARGEST_BYTE and not strategy.accelerated()


def highest(values: Array) -> Array:
    rows = values.reshape(-1, VECTOR) if _in_few_vectors(values) else [values]
    return functools.reduce(jnp.maximum, rows).max()


def histogram(indices: Array, dtype: np.dtype) -> Array:
    return jnp.zeros(len(indices), dtype).at[indices].add(1, mode="drop", wrap_negative_indices=False)


def _counts_by_bytes(values: Array) -> Array:
    limits = jnp.arange(len(values) + -len(values) % _BYTES_IN_A_VECTOR, dtype=jnp.uint8)

    def count(found: Array, row: Array) -> tuple[Array, None]:
        return sum(((value <= limits).astype(jnp.uint8) for value in row), found), None

    rows = values.astype(jnp.uint8).reshape(-1, VECTOR)
    return lax.scan(count, jnp.zeros_like(limits), rows)[0][: len(values)].astype(values.dtype)


def counts_up_to(values: Array) -> Array:
    """For k = 0 to n - 1: how many of these n whole numbers, none far above n, are at most k."""
    if _in_few_vectors(values):
        return _counts_by_bytes(values)
    if len(values) <= 2 * VECTOR:
        limits = jnp.arange(len(values), dtype=values.dtype)
        return (values[None] <= limits[:, None]).sum(1, dtype=values.dtype)
    return running_sum(histogram(values, np.dtype(np.float32))).astype(values.dtype)
