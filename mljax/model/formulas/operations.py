"""What a formula can do. Each operation takes NumPy or JAX first, and then its arguments."""

from collections.abc import Callable
from types import ModuleType

from jax import Array

from mljax.numerics.curves import bounded_exp, exponential_linear, sigmoid

# Far beyond any rate of a gate. Larger values would overflow float32, or their derivatives would.
_MAX_EXPONENT = 60.0


def _power(xp: ModuleType, base: Array, exponent: Array) -> Array:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 16:
        return base ** int(exponent)
    vanishes = (base == 0) & (exponent > 0)  # where the derivative may be infinite
    return xp.where(vanishes, 0.0, xp.power(xp.where(vanishes, 1.0, base), exponent))


def _same_name(name: str) -> Callable[..., Array]:
    return lambda xp, *arguments: getattr(xp, name)(*arguments)


_OF_ONE = ("log", "log10", "expm1", "sqrt", "abs", "sin", "cos", "tan", "tanh", "floor", "ceil")

FUNCTIONS: dict[str, Callable[..., Array]] = {
    "exp": lambda _, x: bounded_exp(x, _MAX_EXPONENT),
    **{name: _same_name(name) for name in _OF_ONE},
    "sinh": lambda xp, x: xp.sinh(xp.clip(x, -_MAX_EXPONENT, _MAX_EXPONENT)),
    "cosh": lambda xp, x: xp.cosh(xp.clip(x, -_MAX_EXPONENT, _MAX_EXPONENT)),
    "sigmoid": lambda _, x: sigmoid(x),
    "explinear": lambda _, x: exponential_linear(x, _MAX_EXPONENT),
    "min": _same_name("minimum"),
    "max": _same_name("maximum"),
    "if": _same_name("where"),
}
ARGUMENTS = dict.fromkeys(FUNCTIONS, 1) | {"min": 2, "max": 2, "if": 3}

CONDITIONS: dict[str, Callable[..., Array]] = {
    "<": _same_name("less"),
    "<=": _same_name("less_equal"),
    ">": _same_name("greater"),
    ">=": _same_name("greater_equal"),
    "==": _same_name("equal"),
    "!=": _same_name("not_equal"),
    "and": _same_name("logical_and"),
    "or": _same_name("logical_or"),
    "not": _same_name("logical_not"),
}

OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": lambda _, x, y: x + y,
    "-": lambda _, x, y: x - y,
    "*": lambda _, x, y: x * y,
    "/": lambda _, x, y: x / y,
    "negative": lambda _, x: -x,
    "^": _power,
    **FUNCTIONS,
    **CONDITIONS,
}

# How tightly each operator holds its operands.
BINDING = (
    {"or": 1, "and": 2, "not": 3}
    | dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 4)
    | {"+": 5, "-": 5, "*": 6, "/": 6, "negative": 7, "^": 8}
)

# As LEMS, the language of NeuroML's formulas, spells them.
LEMS_OPERATORS = {
    "<": ".lt.",
    "<=": ".leq.",
    ">": ".gt.",
    ">=": ".geq.",
    "==": ".eq.",
    "!=": ".neq.",
    "and": ".and.",
    "or": ".or.",
}
