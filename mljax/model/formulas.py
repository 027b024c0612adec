"""Arithmetic on a recording's landmarks, such as "threshold + 22". It is parsed, and never run as code."""

import ast
import operator
from collections.abc import Callable, Mapping

from mljax.checks import known_name
from mljax.errors import OptionError
from mljax.recordings.landmarks import Landmarks

_LONGEST = 200
_OPERATORS: dict[type[ast.AST], Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
}


def _value(node: ast.AST, names: Mapping[str, float]) -> float:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return names[known_name(name, names, "landmark")]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, names))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left, names), _value(right, names))
    raise SyntaxError


def evaluate(formula: float | str, landmarks: Landmarks) -> float:
    """NaN if it needs a landmark that the recording does not have."""
    if not isinstance(formula, str):
        return formula
    if len(formula) > _LONGEST:
        raise OptionError(
            f"The formula has {len(formula)} characters, and the limit is {_LONGEST}. Shorten it."
        )
    try:
        return _value(ast.parse(formula.strip(), mode="eval").body, landmarks._asdict())
    except OptionError:
        raise
    except (SyntaxError, ValueError, ZeroDivisionError):
        raise OptionError(
            f"Cannot work out {formula!r}. "
            "Use numbers, landmarks, + - * / and brackets, without dividing by 0."
        ) from None
