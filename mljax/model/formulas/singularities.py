"""Rewrites a formula so that it has the right value and derivatives where it is 0 / 0, or would overflow.

Papers spell x / (1 - exp(-x)) in many ways. So each factor of a product is split into a part that can vanish
and a rest, as in exp(u) - 1 = u / explinear(-u), and parts that are proportional to each other cancel.
"""

import math
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.model.formulas.evaluation import evaluate
from mljax.model.formulas.expressions import (
    Expression,
    Node,
    combined,
    names_in,
    node,
    operations_in,
    signed_terms,
    slope,
    substitute,
)
from mljax.model.formulas.parsing import parse

# Two zeros that are this close in mV are one, kept apart by the rounding of a paper's constants.
_SAME_ZERO_MV = 0.005

# Trying a few values of the parameters can miss a piece of these.
_PIECEWISE = {"if", "min", "max", "floor", "ceil", "abs"}


class _Product(NamedTuple):
    number: float
    above: list[Expression]
    below: list[Expression]

    def whole(self) -> Expression:
        return node("/", combined("*", [self.number, *self.above]), combined("*", self.below))


def _factors(expression: Expression) -> _Product:
    match expression:
        case Node("negative", (inner,)):
            return (found := _factors(inner))._replace(number=-found.number)
        case Node("*" | "/" as operation, (first, second)):
            a, b = _factors(first), _factors(second)
            if operation == "*" and math.isfinite(number := a.number * b.number):
                return _Product(number, a.above + b.above, a.below + b.below)
            if operation == "/" and b.number and math.isfinite(number := a.number / b.number):
                return _Product(number, a.above + b.below, a.below + b.above)
        case float():
            return _Product(expression, [], [])
    return _Product(1.0, [expression], [])


def _as_exponential(sign: float, term: Expression) -> tuple[float, Expression] | None:
    """c and u of c * exp(u)."""
    (number, above, below), exponents = _factors(term), list[Expression]()
    for side, factor in [(1.0, x) for x in above] + [(-1.0, x) for x in below]:
        match factor:
            case Node("exp", (u,)):
                exponents.append(node("*", side, u))
            case Node("^", (base, float(power))) if not power.is_integer() and "V" not in names_in(base):
                exponents.append(node("*", side * power, node("log", base)))  # as in Hill's equation
            case _:
                return None
    return (sign * number, combined("+", exponents)) if number else None


def _two_exponentials(factor: Expression) -> tuple[Expression, float, Expression] | None:
    """a, s and u of a * (s * exp(u) + 1), where s is 1 or -1."""
    terms = [_as_exponential(*term) for term in signed_terms(factor)]
    if len(terms) != 2 or terms[0] is None or terms[1] is None:
        return None
    (c, u), (d, w) = sorted((terms[0], terms[1]), key=lambda term: term[1] == 0.0)
    exponent = node("+", node("-", u, w), math.log(abs(c)) - math.log(abs(d)))
    return node("*", d, node("exp", w)), math.copysign(1, c * d), exponent


def _split(factor: Expression) -> tuple[Expression, Expression]:
    """The part that can vanish, and the rest."""

    def exp_less_one(u: Expression, times: Expression) -> tuple[Expression, Expression]:
        return u, node("/", times, node("explinear", node("negative", u)))

    match factor:
        case Node("expm1", (u,)):
            return exp_less_one(u, 1.0)
        case Node("sinh" | "tanh" as function, (u,)):
            both = node("+", *(node("explinear", node("*", twice, u)) for twice in (2.0, -2.0)))
            return u, node("/", node("*", 2.0, node("cosh", u)) if function == "sinh" else 2.0, both)
    pair = _two_exponentials(factor)
    return exp_less_one(pair[2], node("negative", pair[0])) if pair and pair[1] < 0 else (factor, 1.0)


def _is_always_within(expression: Expression, tolerance: float) -> bool:
    """Of 0, for small, middling and large values of its names."""
    names = names_in(expression)
    draws = np.random.default_rng(0).uniform(0.5, 2, (len(names), 3)) * [1e-3, 1, 1e3]
    values = cast(dict[str, Array], dict(zip(names, draws, strict=True)))
    is_small = np.abs(evaluate(expression, values.__getitem__)) <= tolerance
    return bool(is_small.all()) and not operations_in(expression) & _PIECEWISE


def _ratio(top: Expression, bottom: Expression) -> Expression | None:
    """If they differ only by a number, or are straight lines with the same zero."""
    first, second, names = _factors(top), _factors(bottom), names_in(bottom)
    if names and first[1:] == second[1:]:
        return node("/", first.number, second.number)
    for name in ["V"] if "V" in names else names[:1]:
        rise, run = slope(top, name), slope(bottom, name)
        if rise and run:
            zeros = (
                node("/", substitute(line, {name: 0.0}), by) for line, by in ((top, rise), (bottom, run))
            )
            if _is_always_within(node("-", *zeros), _SAME_ZERO_MV if name == "V" else 1e-12):
                return node("/", rise, run)
    return None


def _cancelled(product: _Product) -> _Product:
    above, below = [_split(x) for x in product.above], [_split(x) for x in product.below]
    for i, (top, top_rest) in enumerate(above):
        for j, (bottom, bottom_rest) in enumerate(below):
            if (top_rest, bottom_rest) != (1.0, 1.0) and (ratio := _ratio(top, bottom)) is not None:
                product.above[i], product.below[j] = node("*", ratio, top_rest), bottom_rest
                below[j] = 1.0, 1.0
                break
    return _factors(product.whole())


def _with_sigmoids(product: _Product) -> _Product:
    """1 / (1 + exp(u)) has finite derivatives of any order only as a sigmoid."""
    for j, factor in enumerate(product.below):
        if (pair := _two_exponentials(factor)) and pair[1] > 0 and isinstance(pair[0], float):
            product.below[j] = node("/", pair[0], node("sigmoid", node("negative", pair[2])))
    return _factors(product.whole())


def stable(expression: Expression) -> Expression:
    if not isinstance(expression, Node):
        return expression
    found = node(expression.operation, *map(stable, expression.arguments))
    match found:
        case Node("*" | "/", _):
            return _with_sigmoids(_cancelled(_factors(found))).whole()
        case Node("if", (Node("==" | "!=" as test, _) as guard, yes, no)) if "V" in names_in(guard):
            # The guard of a 0 / 0 that is now gone. It would only spoil the derivative there.
            usual = no if test == "==" else yes
            return usual if "explinear" in operations_in(usual) else found
    return found


@lru_cache(4096)
def ready(formula: float | str) -> Expression:
    """Parsed, and stable."""
    return stable(parse(formula))
