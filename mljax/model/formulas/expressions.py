"""A formula as a tree. Its leaves are numbers and names."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mljax import limits
from mljax.errors import OptionError
from mljax.model.formulas.operations import CONDITIONS, OPERATIONS


class Node(NamedTuple):
    operation: str  # a key of `OPERATIONS`
    arguments: tuple["Expression", ...]
    size: int
    depth: int


Expression = float | str | Node


def _decided(condition: Expression) -> bool | None:
    """A condition on numbers alone is true or false already."""
    assert isinstance(condition, Node)
    if any(isinstance(part, str) for part in walk(condition)):
        return None
    compares = condition.operation not in ("and", "or", "not")
    arguments = condition.arguments if compares else map(_decided, condition.arguments)
    known = [x for x in arguments if isinstance(x, float | bool)]
    return (
        bool(OPERATIONS[condition.operation](np, *known)) if len(known) == len(condition.arguments) else None
    )


def _shortcut(operation: str, arguments: tuple[Expression, ...]) -> Expression | None:
    match operation, arguments:
        case ("+", (0.0, x) | (x, 0.0)) | ("-", (x, 0.0)) | ("*", (1.0, x)) | ("*" | "/" | "^", (x, 1.0)):
            return x
        case ("-", (0.0, x)) | ("*", (-1.0, x)):
            return node("negative", x)
        case "negative", (Node("negative", (x,)),):
            return x
        case "+" | "-", (x, float(number)) if number < 0:
            return node("+" if operation == "-" else "-", x, -number)
        case "if", (condition, yes, no) if (holds := _decided(condition)) is not None:
            return yes if holds else no
    return None


def node(operation: str, *arguments: Expression) -> Expression:
    """What needs no name is worked out now, in double precision."""
    if operation not in CONDITIONS and all(isinstance(x, float) for x in arguments):
        with np.errstate(all="ignore"):
            if math.isfinite(value := float(OPERATIONS[operation](np, *np.array(arguments)))):
                return value + 0.0  # never -0
    elif (shorter := _shortcut(operation, arguments)) is not None:
        return shorter
    inner = [x for x in arguments if isinstance(x, Node)]
    size = 1 + len(arguments) + sum(x.size - 1 for x in inner)
    depth = 1 + max((x.depth for x in inner), default=0)
    if size > limits.FORMULA_SIZE or depth > limits.FORMULA_DEPTH:
        raise OptionError(
            f"The formula is too large. The limits are {limits.FORMULA_SIZE} numbers, names and operations, "
            f"nested {limits.FORMULA_DEPTH} deep. Simplify it."
        )
    return Node(operation, arguments, size, depth)


def combined(operation: str, parts: Iterable[Expression]) -> Expression:
    """Their sum or product."""
    found: Expression = float(operation == "*")
    for part in parts:
        found = node(operation, found, part)
    return found


def walk(expression: Expression) -> Iterator[Expression]:
    """Every part, from the whole down to the leaves."""
    waiting = [expression]
    while waiting:
        yield (part := waiting.pop())
        if isinstance(part, Node):
            waiting += reversed(part.arguments)


def names_in(expression: Expression) -> list[str]:
    return list(dict.fromkeys(part for part in walk(expression) if isinstance(part, str)))


def operations_in(expression: Expression) -> set[str]:
    return {part.operation for part in walk(expression) if isinstance(part, Node)}


def substitute(expression: Expression, meanings: Mapping[str, Expression]) -> Expression:
    if isinstance(expression, Node):
        return node(expression.operation, *(substitute(x, meanings) for x in expression.arguments))
    return meanings.get(expression, expression) if isinstance(expression, str) else expression


def signed_terms(expression: Expression, sign: float = 1.0) -> list[tuple[float, Expression]]:
    """Of a sum."""
    match expression:
        case Node("+" | "-" as operation, (first, second)):
            return signed_terms(first, sign) + signed_terms(second, sign if operation == "+" else -sign)
        case Node("negative", (inner,)):
            return signed_terms(inner, -sign)
    return [(sign, expression)]


def slope(expression: Expression, name: str) -> Expression | None:
    """In `name`, or None unless the expression is a straight line in it."""
    if name not in names_in(expression):
        return 0.0
    if not isinstance(expression, Node):
        return 1.0
    slopes = [found for x in expression.arguments if (found := slope(x, name)) is not None]
    match expression.operation, slopes:
        case ("+" | "-", [_, _]) | ("negative", [_]):
            return node(expression.operation, *slopes)
        case "*" | "/", [first, 0.0]:
            return node(expression.operation, first, expression.arguments[1])
        case "*", [0.0, second]:
            return node("*", expression.arguments[0], second)
    return None
