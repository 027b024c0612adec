"""Values that are computed once. XLA would repeat a chain of cheap operations for each of its uses."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir, partial_eval

# Storing a value and loading it again costs about as much as this many.
_MOST_REPEATED_OPERATIONS = 4
_NEVER_REPEATED = ("exp", "log", "logistic", "custom_jvp_call")


def _divided_by_one(values: Array) -> Array:
    """XLA repeats no division. It cannot tell that this one is by 1, but LLVM can, and then drops it."""
    never = lax.gt(values, lax.full_like(values, jnp.inf))
    return lax.div(values, lax.select(never, lax.full_like(values, 2), lax.full_like(values, 1)))


# As a primitive it is one operation to trace, and its derivatives are kept too.
_kept = Primitive("kept")
_kept.def_impl(lambda values: values)
_kept.def_abstract_eval(lambda values: values)
ad.deflinear2(_kept, lambda cotangent, _: [_kept.bind(cotangent)])
batching.defvectorized(_kept)
mlir.register_lowering(_kept, lambda _, values: [values])
mlir.register_lowering(_kept, mlir.lower_fun(_divided_by_one, multiple_results=False), platform="cpu")


def kept(values: Array) -> Array:
    """The same values, but computed only once."""
    return _kept.bind(values)


def type_of(x: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, x.aval)


def bind(equation: JaxprEqn, operands: Sequence[Array | np.generic]) -> list[Array]:
    """A traced operation, on other operands."""
    primitive = equation.primitive
    found = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]


def _worth_keeping(jaxpr: Jaxpr) -> set[Var]:
    inputs = [{x for x in equation.invars if isinstance(x, Var)} for equation in jaxpr.eqns]
    uses = Counter(chain(*inputs, (x for x in jaxpr.outvars if isinstance(x, Var))))
    chosen, operations = set[Var](), Counter[Var]()  # those that XLA would repeat, for each use of a value
    for equation, operands in zip(jaxpr.eqns, inputs, strict=True):
        earlier = sum(operations[x] for x in operands)
        for result in equation.outvars:
            is_real = jnp.issubdtype(type_of(result).dtype, jnp.floating)
            if is_real and earlier * (uses[result] - 1) > _MOST_REPEATED_OPERATIONS:
                chosen.add(result)
            elif equation.primitive.name not in _NEVER_REPEATED:
                operations[result] = earlier + 1
    return chosen


def with_shared_values_kept(traced: ClosedJaxpr) -> Callable[..., list[Array]]:
    """The traced function, with `kept` wherever that pays."""
    jaxpr = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)[0]
    chosen = _worth_keeping(jaxpr)

    def run(*arguments: Array) -> list[Array]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

        def read(x: Var | Literal) -> Array:
            return x.val if isinstance(x, Literal) else values[x]

        for equation in jaxpr.eqns:
            found = bind(equation, list(map(read, equation.invars)))
            for result, value in zip(equation.outvars, found, strict=True):
                values[result] = kept(value) if result in chosen else value
        return list(map(read, jaxpr.outvars))

    return run
