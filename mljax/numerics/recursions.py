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

# With its derivatives, a stretch of this many samples stays in a CPU's cache.
_STRETCH = 256
_SHORT_SERIES = 2048


def lanes_for(items: int, samples: int) -> int:
    """How many to `vmap` over. A CPU is several times faster on whole vectors, even with lanes to spare."""
    filled = items + -items % VECTOR
    worth_it = items >= _FEWEST_IN_LANES and filled * samples <= _MOST_VALUES_IN_LANES
    return filled if worth_it and not strategy.accelerated() else items


def each(function: Callable[[In], Out], items: In) -> Out:
    """`vmap`, but on a CPU one item after another: each then stays in cache, and stops when it is done."""
    return jax.vmap(function)(items) if strategy.accelerated() else lax.map(function, items)


def either(
    condition: Array, first: Callable[..., Out], second: Callable[..., Out], *arguments: object
) -> Out:
    """`lax.cond`. An accelerator computes both, which is quicker than for the host to wait and decide."""
    if strategy.accelerated():
        return jax.tree.map(partial(jnp.where, condition), first(*arguments), second(*arguments))
    return lax.cond(condition, first, second, *arguments)


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Under `vmap`, whether it holds for any item.

    A loop that goes on while this holds keeps all items in step. If each had its own end, every trip would
    copy the loop's whole state.
    """
    return condition


anywhere.def_vmap(lambda _size, _is_batched, conditions: (anywhere(conditions.any()), False))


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
