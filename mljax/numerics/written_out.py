"""A loop over small vectors and matrices, rewritten as one over single numbers.

The zeros of a sparse matrix then cost nothing, a CPU vectorises what `vmap` and `grad` make of it, and a GPU
fuses it. It takes longer to compile, so it suits a short step that runs very often.

The step is traced as usual. Its operations are then replayed on NumPy arrays of objects, each of which is one
traced or constant number. Moving such numbers about leaves no trace in the program.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval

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
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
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
_ELEMENTWISE |= {"rsqrt", "square", "max", "min", "ne", "and", "or", "not"}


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


def _summed(numbers: Numbers, axes: Sequence[int], known: Known) -> Numbers:
    moved = np.moveaxis(numbers, axes, range(len(axes)))
    shape = moved.shape[len(axes) :]
    columns = moved.reshape(-1, math.prod(shape)).T
    return _arranged([reduce(partial(_sum, known=known), column) for column in columns], shape)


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
    if name == "reduce_sum" and operands[0].size:
        return [_summed(operands[0], params["axes"], known)]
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


class Loop(NamedTuple):
    """A loop whose state is a list of `size` single numbers."""

    step: Callable[[list[Array], object], tuple[list[Array], object]]
    size: int
    joined: Callable[[list[Array]], object]  # gives such a state its own form again
    needed: tuple[int, ...]  # the numbers of the state that a step reads
    carrying: Jaxpr  # a step without its outputs


def numbers_of(arrays: object) -> list[Array]:
    leaves = jax.tree.leaves(arrays)
    return [x for array in leaves for x in (jnp.unstack(jnp.ravel(array)) if jnp.ndim(array) else [array])]


def _arrays(shapes: object, numbers: Sequence[Array]) -> object:
    left = iter(numbers)

    def array(like: jax.ShapeDtypeStruct) -> Array:
        own = [jnp.asarray(next(left), like.dtype) for _ in range(like.size)]
        return jnp.array(own, like.dtype).reshape(like.shape) if like.ndim else own[0]

    return jax.tree.map(array, shapes)


def loop(step: Callable[[Carry, In], tuple[Carry, Out]], state: Carry, row: In) -> Loop:
    """Only the shapes of the `state` and of one step's `row` of inputs count."""
    traced, (state_shapes, output_shapes) = jax.make_jaxpr(step, return_shape=True)(state, row)
    example = [jax.ShapeDtypeStruct((), x.dtype) for x in traced.in_avals for _ in range(x.size)]
    on_numbers = jax.make_jaxpr(partial(_on_numbers, traced))(*example)
    run, size = with_shared_values_kept(on_numbers), sum(x.size for x in jax.tree.leaves(state_shapes))

    def advance(state: list[Array], row: object) -> tuple[list[Array], object]:
        found = run(*state, *numbers_of(row))
        return found[:size], _arrays(output_shapes, found[size:])

    results = np.arange(len(on_numbers.out_avals))
    is_read = partial_eval.dce_jaxpr(on_numbers.jaxpr, [True] * len(results))[1]
    carrying = partial_eval.dce_jaxpr(on_numbers.jaxpr, (results < size).tolist())[0]
    needed = tuple(k for k in range(size) if is_read[k])
    return Loop(advance, size, partial(_arrays, state_shapes), needed, carrying)


def scan(step: Callable[[Carry, In], tuple[Carry, Out]], first: Carry, inputs: In) -> Out:
    """The outputs of `lax.scan`."""
    # For a gradient, repeating a step is quicker than storing all its numbers.
    advance = jax.checkpoint(loop(step, first, jax.tree.map(lambda x: x[0], inputs)).step, prevent_cse=False)
    return cast(Out, lax.scan(advance, numbers_of(first), inputs)[1])
