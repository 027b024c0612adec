"""A loop over small vectors and matrices, rewritten as one over single numbers.

The zeros of a sparse matrix then cost nothing, and `vmap` and `grad` give code that a CPU vectorises. It
takes longer to compile, so it suits a short step that runs very often.

The step is traced as usual. Its operations are then replayed on NumPy arrays of objects, each of which is one
traced or constant number. Moving such numbers about leaves no trace in the program.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from mljax.numerics.recursions import Carry, In, Out
from mljax.numerics.sharing import bind, type_of, with_shared_values_kept

Number: TypeAlias = Array | np.generic
Numbers: TypeAlias = np.ndarray

# Each result so far, with its operands. Those are known by their `id`, and so must stay alive.
Known: TypeAlias = dict[Hashable, tuple[Number, Sequence[Number]]]


def _broadcast(x: Numbers, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object) -> Numbers:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


_MOVES: dict[str, Callable[..., Numbers | list[Numbers]]] = {
    "kept": lambda x: x,
    "broadcast_in_dim": _broadcast,
    "slice": lambda x, start_indices, limit_indices, strides: x[
        (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    ],
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[k, ...] for k in range(x.shape[axis])],
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "reshape": lambda x, new_sizes, **_: x.reshape(new_sizes),
}
_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "neg", "abs", "integer_pow", "exp", "log", "logistic"}
_ELEMENTWISE |= {"sqrt", "tanh", "lt", "gt", "le", "ge", "eq", "select_n", "convert_element_type"}


def _arranged(numbers: Sequence[Number], shape: tuple[int, ...]) -> Numbers:
    return np.fromiter(numbers, object, len(numbers)).reshape(shape)


def _split(values: Array | np.ndarray) -> Numbers:
    values = values if isinstance(values, jax.core.Tracer) else np.asarray(values)
    return _arranged([cast(Number, values[index]) for index in np.ndindex(values.shape)], values.shape)


def _equals(number: Number, value: int) -> bool:
    return isinstance(number, np.generic) and bool(number == value)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    """Its derivatives take no further division."""
    return 1 / x


_reciprocal.defjvps(lambda change, value, _: change * -(value * value))


def _once(name: str, function: Callable[..., Number], operands: Sequence[Number], known: Known) -> Number:
    labels = [repr(x) if isinstance(x, np.generic) else str(id(x)) for x in operands]
    key = name, *(sorted(labels) if name in ("add", "mul") else labels)
    if key not in known:
        known[key] = function(*operands), operands
    return known[key][0]


def _sum(a: Number, b: Number, known: Known) -> Number:
    return b if _equals(a, 0) else a if _equals(b, 0) else _once("add", lax.add, (a, b), known)


def _product(a: Number, b: Number, known: Known) -> Number:
    if _equals(a, 0) or _equals(b, 1):
        return a
    return b if _equals(b, 0) or _equals(a, 1) else _once("mul", lax.mul, (a, b), known)


def _inverse(x: Number, known: Known) -> Number:
    return np.reciprocal(x) if isinstance(x, np.generic) else _once("reciprocal", _reciprocal, (x,), known)


def _one_result(equation: JaxprEqn, operands: Sequence[Number], known: Known) -> Number:
    """Of an elementwise operation, with as little work as its constant operands allow."""
    first, last = operands[0], operands[-1]
    match equation.primitive.name, equation.params.get("y"):
        case "add" | "add_any", _:
            return _sum(first, last, known)
        case "sub", _ if _equals(last, 0):
            return first
        case "mul", _:
            return _product(first, last, known)
        case "div", _ if jnp.issubdtype(last.dtype, jnp.floating):
            return _product(first, _inverse(last, known), known)
        case "integer_pow", 2:
            return _product(first, first, known)
        case "integer_pow", -2:
            return _product(_inverse(first, known), _inverse(first, known), known)
        case "select_n", _ if isinstance(first, np.generic):
            return operands[1 + int(first.item())]
        case "convert_element_type", _ if (
            isinstance(first, np.generic) or first.dtype == equation.params["new_dtype"]
        ):
            return first.astype(equation.params["new_dtype"])
    name = f"{equation.primitive} {equation.params}"
    return _once(name, lambda *numbers: bind(equation, numbers)[0], operands, known)


def _results(equation: JaxprEqn, operands: list[Numbers], known: Known) -> list[Numbers]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _replay(params["jaxpr"], operands, known)
    if name == "scan" and _only_carries(equation):
        shared, carried = operands[: -len(equation.outvars)], operands[-len(equation.outvars) :]
        for _ in range(params["length"]):
            carried = _replay(params["jaxpr"], shared + carried, known)
        return carried
    if name in _MOVES:
        moved = _MOVES[name](*operands, **params)
        return moved if isinstance(moved, list) else [moved]
    if name in _ELEMENTWISE:
        cases = np.broadcast(*operands, 0)
        return [_arranged([_one_result(equation, case[:-1], known) for case in cases], cases.shape)]
    # Anything else is done on whole arrays, which is slower but always right.
    arrays = [
        jnp.array(x.tolist(), type_of(var).dtype) for x, var in zip(operands, equation.invars, strict=True)
    ]
    return list(map(_split, bind(equation, arrays)))


def _only_carries(loop: JaxprEqn) -> bool:
    """As `fori_loop` makes it: no array is scanned over, and none is stacked."""
    body = loop.params["jaxpr"]
    outside, inside = [type_of(x) for x in (*loop.invars, *loop.outvars)], [*body.in_avals, *body.out_avals]
    return all(a.shape == b.shape for a, b in zip(outside, inside, strict=True))


def _replay(traced: ClosedJaxpr, arguments: list[Numbers], known: Known) -> list[Numbers]:
    jaxpr = traced.jaxpr
    given = [*map(_split, traced.consts), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(x: Var | Literal) -> Numbers:
        return _split(np.asarray(x.val, type_of(x).dtype)) if isinstance(x, Literal) else values[x]

    for equation in jaxpr.eqns:
        found = _results(equation, list(map(read, equation.invars)), known)
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def _on_numbers(traced: ClosedJaxpr, *numbers: Array) -> list[Number]:
    """The traced function, from the numbers of all its arguments to those of all its results."""
    left = iter(numbers)
    arguments = [_arranged([next(left) for _ in range(x.size)], x.shape) for x in traced.in_avals]
    return [number for result in _replay(traced, arguments, {}) for number in result.flat]


def scan(step: Callable[[Carry, In], tuple[Carry, Out]], first: Carry, inputs: In) -> Out:
    """The outputs of `lax.scan`. The inputs and outputs of one step must be single numbers."""
    row = jax.tree.map(lambda x: x[0], inputs)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(first, row)
    state = [number for array in jax.tree.leaves(first) for number in jnp.ravel(array)]
    run = with_shared_values_kept(partial(_on_numbers, traced), [*state, *jax.tree.leaves(row)])

    def advance(state: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        found = run(*state, *row)
        return found[: len(state)], found[len(state) :]

    # For a gradient, repeating a step is quicker than storing all its numbers.
    outputs = lax.scan(jax.checkpoint(advance, prevent_cse=False), state, jax.tree.leaves(inputs))[1]
    return cast(Out, jax.tree.unflatten(jax.tree.structure(shapes[1]), outputs))
