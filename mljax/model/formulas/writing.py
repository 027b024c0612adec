"""From a tree back to the text of a formula."""

from mljax.model.formulas.expressions import Expression, Node
from mljax.model.formulas.operations import BINDING

_TIGHTEST = max(BINDING.values()) + 1


def _binding(expression: Expression) -> int:
    if isinstance(expression, Node):
        return BINDING.get(expression.operation, _TIGHTEST)
    return BINDING["negative"] if isinstance(expression, float) and expression < 0 else _TIGHTEST


def _operand(expression: Expression, least_binding: int) -> str:
    return written(expression) if _binding(expression) >= least_binding else f"({written(expression)})"


def written(expression: Expression) -> str:
    """With 12 digits, which hides the rounding of a change of units."""
    if not isinstance(expression, Node):
        return expression if isinstance(expression, str) else f"{expression:.12g}"
    operation, arguments = expression[:2]
    if operation not in BINDING:
        return f"{operation}({', '.join(map(written, arguments))})"
    binding = BINDING[operation]
    if len(arguments) == 1:
        return ("-" if operation == "negative" else "not ") + _operand(arguments[0], binding)
    if operation == "^":
        return f"{_operand(arguments[0], _TIGHTEST)}^{_operand(arguments[1], binding)}"
    return f"{_operand(arguments[0], binding)} {operation} {_operand(arguments[1], binding + 1)}"
