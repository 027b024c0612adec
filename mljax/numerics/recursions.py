"""First-order recursions over time: sequential on a CPU, of logarithmic depth on an accelerator."""

import jax
import jax.numpy as jnp
from jax import Array, lax

Pair = tuple[Array, Array]

_ACCELERATOR_UNROLLING = 10


def parallel_in_time() -> bool:
    """An associative scan does twice the work, which pays only where each step costs a kernel launch."""
    return jax.default_backend() != "cpu"


def unrolling() -> int:
    """Steps per loop trip for a recursion that is not linear. On an accelerator XLA may then fuse them."""
    return _ACCELERATOR_UNROLLING if parallel_in_time() else 1


def affine(slope: Array, shift: Array, *, reverse: bool = False) -> Array:
    """x[i] = slope[i] * x[i - 1] + shift[i] from x[-1] = 0, or the same from the other end."""

    def compose(first: Pair, second: Pair) -> Pair:
        return second[0] * first[0], second[0] * first[1] + second[1]

    def step(x: Array, pair: Pair) -> Pair:
        x = pair[0] * x + pair[1]
        return x, x

    if parallel_in_time():
        return lax.associative_scan(compose, (slope, shift), reverse=reverse)[1]
    return lax.scan(step, jnp.zeros_like(shift[0]), (slope, shift), reverse=reverse)[1]


def backward_precision(gained: Array, slope: Array, variance: Array) -> Array:
    """a[i] = gained[i] + slope[i]**2 * a[i + 1] / (1 + variance[i] * a[i + 1]), from a[n] = 0."""
    Triple = tuple[Array, Array, Array]

    def compose(later: Triple, earlier: Triple) -> Triple:
        # Maps of this form are closed under composition (Sarkka & Garcia-Fernandez, IEEE TAC 2021).
        shrink = 1 / (1 + earlier[2] * later[0])
        return (
            earlier[0] + earlier[1] ** 2 * later[0] * shrink,
            earlier[1] * later[1] * shrink,
            later[2] + later[1] ** 2 * earlier[2] * shrink,
        )

    def step(a: Array, x: Triple) -> Pair:
        a = x[0] + x[1] ** 2 * a / (1 + x[2] * a)
        return a, a

    if parallel_in_time():
        return lax.associative_scan(compose, (gained, slope, variance), reverse=True)[0]
    return lax.scan(step, jnp.zeros_like(gained[0]), (gained, slope, variance), reverse=True)[1]


def previous(values: Array) -> Array:
    """Shift one step later in time; the first entry repeats."""
    return jnp.concatenate([values[:1], values[:-1]])


def following(values: Array) -> Array:
    """Shift one step earlier in time; the last entry is zero."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
