"""Small vectors and matrices for many cases at once: particles, samples, or the directions of a derivative.

The cases, called lanes, lie on the last axes, where a CPU takes 16 in one instruction. `vmap` would put them
first. A number has the shape of the lanes, a vector (size, *lanes), and a matrix (size, size, *lanes).
A single case has no such axes.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mljax.numerics import strategy
from mljax.numerics.recursions import VECTOR, In, Out
from mljax.numerics.sharing import kept


def of(values: object) -> tuple[int, ...]:
    """The lanes of a pytree of numbers, each of which has them all or none."""
    return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(values)))


def filled(count: int) -> int:
    """With idle lanes, which cost less than the scalar tail of a CPU's loop."""
    if strategy.accelerated():
        return count
    half = VECTOR // 2
    return count if count <= 2 else half if count <= half else count + -count % VECTOR


def vector(numbers: Sequence[ArrayLike], like: Array) -> Array:
    """In the lanes and the type of the number `like`."""
    rows = [jnp.broadcast_to(jnp.asarray(number, like.dtype), like.shape) for number in numbers]
    return kept(jnp.stack(rows)) if rows else jnp.zeros((0, *like.shape), like.dtype)


def prepend(number: Array, vector: Array) -> Array:
    return kept(jnp.concatenate([number[None], vector]))


def shared(values: Array | np.ndarray, like: Array) -> Array:
    """A vector or matrix that is the same in all lanes of the number `like`."""
    return jnp.reshape(values, (*values.shape, *[1] * like.ndim))


def total(vector: Array) -> Array:
    """Written out, since XLA's own sum would be the innermost loop."""
    return sum(vector[1:], vector[0]) if len(vector) else jnp.zeros(vector.shape[1:], vector.dtype)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def times(matrix: Array, vector: Array) -> Array:
    terms = [matrix[:, k] * vector[k, None] for k in range(len(vector))]
    return kept(sum(terms[1:], terms[0]))


def product(a: Array, b: Array) -> Array:
    terms = [outer(a[:, k], b[k]) for k in range(len(b))]
    return kept(sum(terms[1:], terms[0]))


def diagonal(matrix: Array) -> Array:
    return matrix.reshape(-1, *matrix.shape[2:])[:: len(matrix) + 1]


def diagonal_matrix(vector: Array) -> Array:
    return jnp.where(shared(np.eye(len(vector), dtype=bool), vector[0]), vector[None], 0)


def mirrored(matrix: Array) -> Array:
    """Symmetric, from the upper triangle."""
    return jnp.where(shared(np.tri(len(matrix), dtype=bool), matrix[0, 0]), matrix.swapaxes(0, 1), matrix)


def apart(function: Callable[..., Out], *arguments: object) -> Out:
    """Call it, but on an accelerator for each lane by itself, since a fused loop takes a single case.

    All arguments and results have one axis of lanes.
    """

    def one_lane(*values: object) -> Out:
        return jax.tree.map(lambda x: x[..., 0], function(*jax.tree.map(lambda x: x[..., None], values)))

    return jax.vmap(one_lane, -1, -1)(*arguments) if strategy.accelerated() else function(*arguments)


def slopes_along(function: Callable[[In], Out], at: In, directions: In) -> tuple[Out, Out]:
    """The value, and its slopes along the `directions`. Both have those on their first axis.

    `function` gets a lane for each direction, after any that `at` has.
    """
    tangents = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), directions)
    repeated = jax.tree.map(lambda x, like: jnp.broadcast_to(x[..., None], like.shape), at, tangents)
    found, slopes = jax.jvp(function, (repeated,), (tangents,))
    return jax.tree.map(lambda x: x[..., 0], found), jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), slopes)
