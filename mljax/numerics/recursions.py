"""Loops, each in the form that suits the device: plain on a CPU, and short on an accelerator."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.numerics import strategy

Pair = tuple[Array, Array]

# Pytrees of arrays.
Carry = TypeVar("Carry")
In = TypeVar("In")
Out = TypeVar("Out")

VECTOR = 16  # float32 values in a CPU's widest registers
_FEWEST_IN_LANES, _MOST_VALUES_IN_LANES = 4, 20_000_000

_ACCELERATOR_UNROLLING, _GENERAL_UNROLLING = 20, 4

# With its derivatives, a stretch of this many samples stays in a CPU's cache.
_STRETCH = 256
_SHORT_SERIES = 2048


def unrolling(*, general: bool = False) -> int:
    """Steps per loop trip for a recursion that is not linear. On an accelerator XLA may then fuse them.

    A `general` neuron's step is long, so fewer of them keep the program small enough to compile.
    """
    return (_GENERAL_UNROLLING if general else _ACCELERATOR_UNROLLING) if strategy.accelerated() else 1


def lanes_for(items: int, samples: int) -> int:
    """How many to `vmap` over. A CPU is several times faster on whole vectors, even with lanes to spare."""
    filled = items + -items % VECTOR
    worth_it = items >= _FEWEST_IN_LANES and filled * samples <= _MOST_VALUES_IN_LANES
    return filled if worth_it and not strategy.accelerated() else items


def each(function: Callable[[In], Out], items: In) -> Out:
    """`vmap`, but on a CPU one item after another: each then stays in cache, and stops when it is done."""
    return jax.vmap(function)(items) if strategy.accelerated() else lax.map(function, items)


def _compose_affine(first: Pair, second: Pair) -> Pair:
    return second[0] * first[0], second[0] * first[1] + second[1]


def affine_before(slope: Array, shift: Array, *, reverse: bool = False) -> Array:
    """x[i - 1], where x[i] = slope[i] * x[i - 1] + shift[i] from x[-1] = 0; or from the other end."""

    def step(x: Array, pair: Pair) -> Pair:
        return pair[0] * x + pair[1], x

    if strategy.parallel_in_time():
        after = lax.associative_scan(_compose_affine, (slope, shift), reverse=reverse)[1]
        return following(after) if reverse else following(after[::-1])[::-1]
    return lax.scan(step, jnp.zeros_like(shift[0]), (slope, shift), reverse=reverse, unroll=4)[1]


def affine(slope: Array, shift: Array) -> Array:
    """x[i] of `affine_before`."""
    return slope * affine_before(slope, shift) + shift


def matrix_affine(matrices: Array, shifts: Array, *, reverse: bool = False) -> Array:
    """As `affine`, for vectors: x[i] = matrices[i] @ x[i - 1] + shifts[i]."""

    def compose(first: Pair, second: Pair) -> Pair:
        product = partial(jnp.matmul, second[0], precision=lax.Precision.HIGHEST)
        return product(first[0]), product(first[1]) + second[1]

    def step(x: Array, pair: Pair) -> Pair:
        x = (pair[0] * x[None]).sum(1) + pair[1]
        return x, x

    if strategy.parallel_in_time():
        return lax.associative_scan(compose, (matrices, shifts[..., None]), reverse=reverse)[1][..., 0]
    return lax.scan(step, jnp.zeros_like(shifts[0]), (matrices, shifts), reverse=reverse)[1]


def later_precision(gained: Array, slope: Array, variance: Array) -> Array:
    """a[i + 1], where a[i] = gained[i] + slope[i]**2 / (1 / a[i + 1] + variance[i]) from a[n] = 0."""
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
        return x[0] + x[1] ** 2 * a / (1 + x[2] * a), a

    if strategy.parallel_in_time():
        return following(lax.associative_scan(compose, (gained, slope, variance), reverse=True)[0])
    return lax.scan(step, jnp.zeros_like(gained[0]), (gained, slope, variance), reverse=True)[1]


def scan_used(
    run: Callable[[Carry, In], tuple[Carry, Out]], carry: Carry, blocks: In, used: Array
) -> tuple[Carry, Out]:
    """`lax.scan`, except that a block which is not `used`, such as padding, is skipped and gives zeros."""
    run = jax.jit(run)  # so that it is traced once, not twice
    shapes = jax.eval_shape(run, carry, jax.tree.map(lambda x: x[0], blocks))[1]

    def skip(carry: Carry, _: In) -> tuple[Carry, Out]:
        return carry, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    return lax.scan(lambda carry, x: lax.cond(x[0], run, skip, carry, x[1]), carry, (used, blocks))


def scan_stretches(
    run: Callable[[Carry, In], tuple[Carry, Out]], carry: Carry, columns: In, linked: Array
) -> tuple[Carry, Out]:
    """`scan_used` along the `columns` of a series, a stretch at a time. A short series is a single stretch.

    So padding costs a CPU next to nothing, and traces of very different lengths can share a compiled program.
    """
    if len(linked) <= _SHORT_SERIES or strategy.accelerated():
        carry, found = run(carry, columns)
        return carry, jax.tree.map(lambda x: x[None], found)
    return scan_used(run, carry, *in_stretches(columns, linked))


def in_stretches(columns: In, linked: Array) -> tuple[In, Array]:
    """The columns with a row for each stretch, and a mask of the stretches that are more than padding."""

    def cut(values: Array) -> Array:
        mode = "constant" if values.dtype == bool else "edge"
        return jnp.pad(values, (0, -len(values) % _STRETCH), mode).reshape(-1, _STRETCH)

    # A sweep's first sample is not linked, but it sets the state for the next.
    return jax.tree.map(cut, columns), cut(linked | following(linked)).any(1)


def previous(values: Array) -> Array:
    """Shift one step later in time; the first entry repeats.

    On a CPU, arithmetic that XLA fuses with a shift is not vectorised. A loop should give what came before.
    """
    return jnp.concatenate([values[:1], values[:-1]])


def following(values: Array) -> Array:
    """Shift one step earlier in time; the last entry is zero."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
