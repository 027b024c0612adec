"""Loops whose steps must follow one another, in few kernels. On a CPU they are plain loops.

XLA makes one kernel of many steps if those only do arithmetic on single numbers, and store nothing. So a
first pass, whose step is written out, finds just the state at the start of each stretch. All else takes the
stretches side by side: the outputs, and the derivatives too.

A step is for a single case. Put `vmap`, or `lanes.apart`, around the whole loop.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.flatten_util import ravel_pytree

from mljax.numerics import strategy, written_out
from mljax.numerics.recursions import Carry, In, Out
from mljax.numerics.sharing import kept

# The first pass stores once for each stretch, and the second makes a trip for each step of one.
_STRETCH = 16

# A larger step takes long to compile when it is written out, and no longer fits one kernel.
_MOST_STATE, _MOST_OPERATIONS = 48, 8000


def _operations(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_operations, jaxprs_in_params(equation.params)))
        total += inner * equation.params.get("length", 1) or equation.primitive.name != "kept"
    return total


def _unrolling(step: Jaxpr) -> int:
    return max(1, strategy.current().kernel_operations // max(_operations(step), 1))


def steps_a_kernel(step: Callable[..., object], *arguments: object) -> int:
    """How far to unroll a loop of one's own over `step`."""
    return _unrolling(jax.make_jaxpr(step)(*arguments).jaxpr) if strategy.accelerated() else 1


def between_steps(state: Carry) -> Carry:
    """Nothing on a card. A CPU that stands in for one would repeat all earlier steps in each later one."""
    if not strategy.accelerated():
        return state
    return jax.tree.map(lambda x: kept(x) if jnp.issubdtype(x.dtype, jnp.floating) else x, state)


class _FusedStep(NamedTuple):
    """What it closes over is its first argument here, so that a derivative can reach it."""

    plain: Callable[[list[Array], object, object], tuple[object, object]]
    numbers: written_out.Loop
    unroll: int


def _prepared(
    step: Callable[[Carry, In], tuple[Carry, Out]], first: Carry, inputs: In
) -> tuple[_FusedStep, list[Array]] | None:
    """Also what the step closes over. None where the loop is to stay plain."""
    if not strategy.accelerated() or sum(map(jnp.size, jax.tree.leaves(first))) > _MOST_STATE:
        return None
    row = jax.tree.map(lambda x: x[0], inputs)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(first, row)
    if _operations(traced.jaxpr) > _MOST_OPERATIONS:
        return None
    jaxpr, constants = traced.jaxpr, [None if isinstance(x, jax.core.Tracer) else x for x in traced.consts]

    def plain(closed: list[Array], state: object, row: object) -> tuple[object, object]:
        left = iter(closed)
        given = [next(left) if x is None else x for x in constants]
        found = jax.core.eval_jaxpr(jaxpr, given, *jax.tree.leaves((state, row)))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    closed = cast(list[Array], [x for x in traced.consts if isinstance(x, jax.core.Tracer)])
    numbers = written_out.loop(lambda state, x: plain(x[0], state, x[1]), cast(object, first), (closed, row))
    # For a gradient, repeating a step is quicker than storing all its numbers.
    return _FusedStep(
        jax.checkpoint(plain, prevent_cse=False), numbers, min(_unrolling(numbers.carrying), 2 * _STRETCH)
    ), closed


def _length(inputs: object) -> int:
    return len(jax.tree.leaves(inputs)[0])


def fold(step: Callable[[Carry, In], Carry], first: Carry, inputs: In) -> Carry:
    """The state after all `inputs`."""

    def without_outputs(state: Carry, row: In) -> tuple[Carry, None]:
        return step(state, row), None

    if (prepared := _prepared(without_outputs, first, inputs)) is None:
        return lax.scan(without_outputs, first, inputs)[0]
    (fused, closed), numbers = prepared, written_out.numbers_of(first)
    # Evenly, since a remainder would be compiled again.
    unroll = next(steps for steps in range(fused.unroll, 0, -1) if _length(inputs) % steps == 0)
    last = lax.scan(
        lambda x, row: between_steps(fused.numbers.step(x, (closed, row))), numbers, inputs, unroll=unroll
    )[0]
    return cast(Carry, fused.numbers.joined(last))


def _packed(step: _FusedStep, state: object) -> Array:
    """The numbers that a step reads, as a vector."""
    return ravel_pytree(state)[0][np.array(step.numbers.needed, int)]


def _with_unread(step: _FusedStep, needed: Sequence[Array]) -> list[Array]:
    known = dict(zip(step.numbers.needed, needed, strict=True))
    return [known.get(k, jnp.zeros_like(needed[0])) for k in range(step.numbers.size)]


def _unpacked(step: _FusedStep, packed: Array) -> object:
    return step.numbers.joined(_with_unread(step, jnp.unstack(packed)))


def _first_pass(step: _FusedStep, closed: list[Array], first: Array, stretches: object) -> Array:
    """The packed state at the start of each stretch."""

    def advance(state: list[Array], row: object) -> tuple[list[Array], None]:
        later = step.numbers.step(_with_unread(step, state), (closed, row))[0]
        return between_steps([later[k] for k in step.numbers.needed]), None

    def leap(state: list[Array], stretch: object) -> tuple[list[Array], Array]:
        return lax.scan(advance, state, stretch, unroll=step.unroll)[0], jnp.stack(state)

    return lax.scan(leap, list(jnp.unstack(first)), stretches)[1]


_starts = jax.custom_jvp(_first_pass, nondiff_argnums=(0,))


def _end_of_stretch(step: _FusedStep, closed: list[Array], start: Array, stretch: object) -> Array:
    state = _unpacked(step, start)
    return _packed(step, lax.scan(lambda x, row: (step.plain(closed, x, row)[0], None), state, stretch)[0])


@partial(_starts.defjvp, symbolic_zeros=True)
def _slopes_of_starts(step: _FusedStep, at: tuple, changes: tuple) -> tuple[Array, Array]:
    """Each stretch's end moves with its start, and by itself. That leaves a short linear recursion."""
    starts, (values, structure) = _starts(step, *at), jax.tree.flatten(at)
    moving = {k: x for k, x in enumerate(jax.tree.leaves(changes)) if not isinstance(x, SymbolicZero)}

    def from_fixed_starts(moved: dict[int, Array]) -> tuple[Array, Array]:
        closed, first, stretches = jax.tree.unflatten(
            structure, [moved.get(k, x) for k, x in enumerate(values)]
        )
        return first, jax.vmap(partial(_end_of_stretch, step, closed))(starts, stretches)

    def carry(change: Array, stretch: tuple[Array, Array]) -> tuple[Array, Array]:
        return (stretch[0] * change[None]).sum(1) + stretch[1], change

    first, by_itself = jax.jvp(from_fixed_starts, ({k: values[k] for k in moving},), (moving,))[1]
    by_start = jax.vmap(jax.jacfwd(partial(_end_of_stretch, step, at[0])))(starts, at[2])
    return starts, lax.scan(carry, first, (by_start, by_itself))[1]


def scan(step: Callable[[Carry, In], tuple[Carry, Out]], first: Carry, inputs: In) -> tuple[Carry, Out]:
    """As `lax.scan`, for a state of real numbers."""
    if (prepared := _prepared(step, first, inputs)) is None:
        return lax.scan(step, first, inputs)
    (fused, closed), length = prepared, _length(inputs)
    size = fused.unroll * -(-_STRETCH // fused.unroll)

    def cut(values: Array) -> Array:
        padded = jnp.pad(values, [(0, -length % size)] + [(0, 0)] * (values.ndim - 1), "edge")
        return padded.reshape(-1, size, *values.shape[1:])

    def advance(state: object, row: tuple) -> tuple[object, object]:
        later, outputs = fused.plain(closed, state, row[0])
        return jax.tree.map(partial(jnp.where, row[1]), later, state), outputs

    def second_pass(start: Array, *stretch: object) -> tuple[object, object]:
        return lax.scan(advance, _unpacked(fused, start), stretch)

    stretches = jax.tree.map(cut, inputs)
    starts = _starts(fused, closed, _packed(fused, first), stretches)
    is_real = (jnp.arange(len(starts) * size) < length).reshape(-1, size)
    ends, outputs = jax.vmap(second_pass)(starts, stretches, is_real)
    last = jax.tree.map(lambda x: x[-1], ends)
    return last, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], outputs)


def scan_back(step: Callable[[Carry, In], tuple[Carry, Out]], last: Carry, inputs: In) -> Out:
    """The outputs of `scan` from the other end."""
    if not strategy.accelerated():
        return lax.scan(step, last, inputs, reverse=True)[1]
    flipped = scan(step, last, jax.tree.map(lambda x: x[::-1], inputs))[1]
    return jax.tree.map(lambda x: x[::-1], flipped)
