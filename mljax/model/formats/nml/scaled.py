"""LEMS computes in SI, and a model file in ms, mV and mM. So each value carries its power of ten.

Where a formula's units agree, the powers cancel and leave no trace in it. Where they do not, as when a bare
-0.03 is compared with a voltage, the result is that of SI.
"""

from collections.abc import Callable
from typing import NamedTuple

from mljax.model.formulas.expressions import Expression, Node, node
from mljax.model.formulas.operations import CONDITIONS

# The powers of ten of a model file's units.
MILLIVOLTS, MILLISECONDS, PER_MILLISECOND, SQUARE_MICRONS, CURRENT = -3, -3, 3, -12, -14

_KEEP_THE_UNIT = ("+", "-", "negative", "abs")


class Scaled(NamedTuple):
    """In SI it is `formula` times ten to the power `decades`."""

    formula: Expression
    decades: float = 0

    def in_units_of(self, decades: float) -> Expression:
        gap = min(self.decades - decades, 300)
        return node("*", 10.0**gap, self.formula) if gap else self.formula


def _in_one_unit(values: tuple[Scaled, ...]) -> tuple[list[Expression], float]:
    """That of a value with a name in it, since a number can change its unit without a trace."""
    unit = max(values, key=lambda one: not isinstance(one.formula, float)).decades
    return [one.in_units_of(unit) for one in values], unit


def applied(operation: str, *values: Scaled) -> Scaled:
    first, last = values[0], values[-1]
    if operation in ("*", "/"):
        decades = first.decades + (last.decades if operation == "*" else -last.decades)
        return Scaled(node(operation, first.formula, last.formula), decades)
    if operation == "sqrt":
        return Scaled(node(operation, first.formula), first.decades / 2)
    if operation == "^" and isinstance(power := last.in_units_of(0), float):
        return Scaled(node(operation, first.formula, power), first.decades * power)
    if operation == "if":
        sides, unit = _in_one_unit(values[1:])
        return Scaled(node(operation, first.formula, *sides), unit)
    if operation in (*_KEEP_THE_UNIT, "min", "max", *CONDITIONS):
        parts, unit = _in_one_unit(values)
        return Scaled(node(operation, *parts), 0 if operation in CONDITIONS else unit)
    return Scaled(node(operation, *(one.in_units_of(0) for one in values)))


def in_si(tree: Expression, meaning: Callable[[str], Scaled]) -> Scaled:
    if isinstance(tree, Node):
        return applied(tree.operation, *(in_si(part, meaning) for part in tree.arguments))
    return meaning(tree) if isinstance(tree, str) else Scaled(tree)
