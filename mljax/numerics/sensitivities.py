"""A recursion of a few scalars with many parameters, and its derivatives in all of them.

Differentiating the loop as it stands runs hundreds of tiny kernels a step. Here each step's Jacobian is taken
for a whole block of steps at once, which leaves one small matrix product in the loop.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.numerics.linalg import dot
from mljax.numerics.recursions import Carry, In, Out, scan_used

_BLOCK = 160

# (parameters, state, inputs) -> (state, outputs). All are pytrees of scalars, and it works on arrays too.
Fixed = TypeVar("Fixed")
Step = Callable[[Fixed, Carry, In], tuple[Carry, Out]]


def _stacked(tree: object) -> Array:
    return jnp.stack(jax.tree.leaves(tree))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run_block(
    step: Step[Fixed, Carry, In, Out], parameters: Fixed, state: Carry, inputs: In
) -> tuple[Carry, Out]:
    """The last state, and each step's outputs."""
    return lax.scan(partial(step, parameters), state, inputs)


def _step_jacobians(
    step: Step[Fixed, Carry, In, Out], parameters: Fixed, states: Carry, inputs: In
) -> tuple[Array, Array]:
    """Of the next state and the outputs: (steps, results, parameters) and (steps, results, state)."""
    steps = len(jax.tree.leaves(states)[0])
    repeated = jax.tree.map(lambda x: jnp.broadcast_to(x, (steps,)), parameters)
    results, pull_back = jax.vjp(lambda p, x: _stacked(step(p, x, inputs)), repeated, states)
    rows = jnp.eye(len(results), dtype=results.dtype)[:, :, None].repeat(steps, axis=2)
    by_parameter, by_state = jax.vmap(pull_back)(rows)
    return _stacked(by_parameter).T, _stacked(by_state).T


@_run_block.defjvp
def _run_block_with_tangents(step: Step, primals: tuple, tangents: tuple) -> tuple:
    parameters, first, inputs = primals

    def remember(state: Carry, inputs: In) -> tuple[Carry, tuple[Carry, Out]]:
        later, outputs = step(parameters, state, inputs)
        return later, (state, outputs)

    found: tuple = lax.scan(remember, first, inputs)
    last, (states, outputs) = found
    by_parameter, by_state = _step_jacobians(step, parameters, states, inputs)
    size, causes = by_state.shape[2], _stacked((tangents[1], tangents[0]))

    def chain(slopes: Array, jacobians: tuple[Array, Array]) -> tuple[Array, Array]:
        """`slopes` are the state's, in the block's first state and in the parameters."""
        total = sum((jacobians[0][:, k, None] * slopes[None, k] for k in range(size)), jacobians[1])
        return total[:size], total[size:]

    direct = jnp.pad(by_parameter, ((0, 0), (0, 0), (size, 0)))
    slopes = lax.scan(chain, jnp.eye(size, len(causes), dtype=causes.dtype), (by_state, direct))
    changes = [*dot(slopes[0], causes), *dot(slopes[1], causes).T]
    return (last, outputs), jax.tree.unflatten(jax.tree.structure((last, outputs)), changes)


def recurse(
    step: Step[Fixed, Carry, In, Out], parameters: Fixed, state: Carry, inputs: In, used: Array
) -> Out:
    """Each step's outputs. There are no derivatives in `inputs`.

    Blocks in which no step is `used`, such as padding, are skipped, and give zeros.
    """
    size = math.gcd(len(used), _BLOCK)
    blocks = jax.tree.map(lambda x: x.reshape(-1, size), inputs)
    found = scan_used(partial(_run_block, step, parameters), state, blocks, used.reshape(-1, size).any(1))[1]
    return jax.tree.map(jnp.ravel, found)
