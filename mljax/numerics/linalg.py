"""Small dense problems, kept accurate in float32."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.numerics import recursions, strategy

_ACTIVE_SET_PASSES = 5
_FEW_ROWS = 24
_MOST_UNROLLED_ROWS = 8


def dot(a: Array, b: Array) -> Array:
    """A matrix product in full precision; GPUs would otherwise round float32 to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def stacked(rows: Sequence[Array]) -> Array:
    """`jnp.stack` for long rows. A CPU does not vectorise what XLA fuses into a concatenation."""
    matrix = jnp.zeros((len(rows), *rows[0].shape), rows[0].dtype)
    for k, row in enumerate(rows):
        matrix = lax.dynamic_update_index_in_dim(matrix, row, k, 0)
    return matrix


def gram(rows: Array) -> Array:
    """rows @ rows.T. With a few long rows, a CPU is several times faster at one row at a time."""
    if strategy.accelerated() or len(rows) > _FEW_ROWS:
        return dot(rows, rows.T)
    return lax.map(lambda row: dot(rows, row), rows)


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled to a unit diagonal, and the scale of each row."""
    diagonal = jnp.diagonal(matrix)
    scale = lax.rsqrt(jnp.where(diagonal > 1e-25, diagonal, 1))
    return matrix * jnp.outer(scale, scale), scale


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve for the columns of `right`; NaN unless `matrix` is positive definite.

    Gauss-Jordan elimination needs no pivoting here, and unlike a LAPACK call it vectorises over a
    batch of tiny systems.
    """
    rows = jnp.arange(len(matrix))

    def eliminate(i: Array, table: Array) -> Array:
        pivot = table[i, i]
        row = table[i] / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where((rows == i)[:, None], row[None], table - jnp.outer(table[:, i], row))

    unroll = _MOST_UNROLLED_ROWS if strategy.accelerated() else 1
    table = lax.fori_loop(0, len(rows), eliminate, jnp.hstack([matrix, right]), unroll=unroll)
    return table[:, len(rows) :]


def inverse(matrix: Array) -> Array:
    scaled, scale = unit_diagonal(matrix)
    result = solve_positive(scaled, jnp.eye(len(matrix), dtype=matrix.dtype)) * jnp.outer(scale, scale)
    return (result + result.T) / 2


def newton_step(curvature: Array, gradient: Array, low: Array, high: Array, damping: Array | float) -> Array:
    """Maximise gradient'd - d'(curvature)d / 2 over low <= d <= high, a box that holds 0.

    A few passes of a primal active-set method: every pass is feasible and no worse than the last.
    `damping` is added to the diagonal after scaling it to 1.
    """
    scaled, scale = unit_diagonal(curvature)
    identity = jnp.eye(len(gradient), dtype=gradient.dtype)
    scaled = jnp.where(identity > 0, 1 + damping, scaled)
    gradient, low, high = gradient * scale, low / scale, high / scale

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, blocked = state
        moves = jnp.outer(~blocked, ~blocked)
        slope = jnp.where(blocked, 0, gradient - dot(scaled, step))
        direction = solve_positive(jnp.where(moves, scaled, identity), slope[:, None])[:, 0]
        room = jnp.where(direction > 0, high, low) - step
        reach = jnp.where(direction != 0, room / direction, jnp.inf)
        fraction = jnp.clip(reach.min(), 0, 1)
        return step + fraction * direction, blocked | (reach <= fraction)

    pressed = ((low >= 0) & (gradient < 0)) | ((high <= 0) & (gradient > 0))
    return scale * lax.fori_loop(0, _ACTIVE_SET_PASSES, advance, (jnp.zeros_like(gradient), pressed))[0]


def small_dot(a: Array, b: Array) -> Array:
    """A matrix times a matrix or a vector. Within a loop, this is many times faster than XLA's product."""
    return (a[:, :, None] * b[None]).sum(1) if b.ndim == 2 else (a * b[None]).sum(1)


def inverse_root(matrix: Array) -> Array:
    """The lower triangular R for which R'R is the inverse of a positive definite `matrix`."""
    size = len(matrix)
    table, rows = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), []
    for i in range(size):
        rows.append(table[i] * lax.rsqrt(table[i, i]))
        table -= jnp.outer(rows[i][:size], rows[i])
    return jnp.stack(rows)[:, size:]


def with_least_floor(matrix: Array) -> Array:
    """The matrix, with its diagonal raised just enough to undo what rounding has made indefinite."""
    floors = jnp.array([0, 1e-5, 1e-4, 1e-3], matrix.dtype)
    raised = matrix[None] + floors[:, None, None] * jnp.diag(jnp.diagonal(matrix))[None]
    definite = recursions.each(lambda one: jnp.isfinite(inverse(one)).all(), raised)
    return raised[jnp.argmax(definite)]


def without_negative_curvature(information: np.ndarray) -> np.ndarray:
    """Of a batch, on the host. Taking a prior's part out again leaves rounding errors of either sign."""
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(information, axis1=1, axis2=2)), 1e-20))
    scales = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(information / scales)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT * scales
