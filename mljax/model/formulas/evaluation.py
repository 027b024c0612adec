"""The value of a formula's tree, on NumPy or JAX arrays."""

from collections.abc import Callable
from functools import cache
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.model.formulas.expressions import Expression, Node
from mljax.model.formulas.operations import OPERATIONS
from mljax.numerics.arrays import namespace

Meaning = Callable[[str], Array]


def _only_where(taken: Array, meaning: Meaning) -> Meaning:
    """A branch may be infinite or NaN where it is not taken. From there, no derivative gets back."""

    def guarded(name: str) -> Array:
        value = meaning(name)
        return jnp.where(taken, value, lax.stop_gradient(value)) if isinstance(value, Array) else value

    return guarded


@np.errstate(all="ignore")  # a model is refused if it is not finite where it matters
def evaluate(expression: Expression, meaning: Meaning) -> Array:
    @cache
    def value(part: Expression) -> Array:
        if not isinstance(part, Node):
            return meaning(part) if isinstance(part, str) else cast(Array, part)
        if part.operation == "if":
            holds = value(part.arguments[0])
            sides = zip(part.arguments[1:], (holds, ~holds), strict=True)
            arguments = [holds, *(evaluate(branch, _only_where(taken, meaning)) for branch, taken in sides)]
        else:
            arguments = list(map(value, part.arguments))
        if all(type(x) in (float, int) for x in arguments):  # Python's own arithmetic raises errors
            found = np.asarray(OPERATIONS[part.operation](np, *map(np.float64, arguments)))
            return cast(Array, found if found.dtype == bool else float(found))
        return OPERATIONS[part.operation](namespace(*arguments), *arguments)

    return value(expression)
