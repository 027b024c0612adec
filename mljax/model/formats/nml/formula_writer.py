"""Formulas as LEMS dynamics, in a form that jNeuroML and NEURON both run."""

from collections.abc import Mapping

import neuroml as nml
import numpy as np

from mljax.model.calcium import KELVIN
from mljax.model.formulas.expressions import Expression, Node, names_in, substitute
from mljax.model.formulas.operations import BINDING, LEMS_OPERATORS
from mljax.model.formulas.parsing import parse
from mljax.model.values import Value

# NEURON stops at a line of 512 characters, and its names are much longer than ours.
_LONGEST_TERM = 40

# What LEMS lacks. In explinear, y is |x| but never quite 0, so that nothing is 0 / 0.
_SPELLED_OUT = {
    "sigmoid": "1 / (1 + exp(-x))",
    "explinear": "exp((x - y) / 2) * y / (1 - exp(-y))",
    "expm1": "exp(x) - 1",
    "log10": "log(x) / log(10)",
    "floor": "-ceil(-x)",
    "min": "if(x < z, x, z)",
    "max": "if(x > z, x, z)",
}

# The dimension and size of each unit that turns a quantity into a plain number.
_UNITS = {
    "MV": ("voltage", "1mV"),
    "MS": ("time", "1ms"),
    "MM": ("concentration", "1mM"),
    "KELVIN": ("temperature", "1K"),
    "UA_CM2": ("currentDensity", "1uA_per_cm2"),
}


def text(value: Value, unit: str = "") -> str:
    return np.format_float_positional(float(value), 9, fractional=False, trim="-") + unit


class TypeWriter:
    """Builds one ComponentType. Its variables are plain numbers, in the units of a model file."""

    def __init__(self, name: str, extends: str, inputs: Mapping[str, tuple[str, str, str]]) -> None:
        """`inputs` has for each name in the formulas a LEMS formula, and what that requires, by dimension."""
        self.type = nml.ComponentType(name=name, extends=extends, Dynamics=[nml.Dynamics()])
        self.dynamics, self.inputs, self.terms = self.type.Dynamics[0], inputs, dict[str, str]()

    def unit(self, name: str) -> str:
        if all(one.name != name for one in self.type.Constant):
            self.type.Constant.append(
                nml.Constant(name=name, dimension=_UNITS[name][0], value=_UNITS[name][1])
            )
        return name

    def define(self, name: str, cases: list[tuple[str | None, str]], **attributes: str) -> str:
        attributes = {"name": name, "dimension": "none"} | attributes
        if len(cases) == 1 and not self.dynamics.ConditionalDerivedVariable:
            self.dynamics.DerivedVariable.append(nml.DerivedVariable(value=cases[0][1], **attributes))
            return name
        # NEURON works out all plain variables first, so whatever follows a condition must have one too.
        cases = cases if len(cases) > 1 else [("1 .gt. 0", cases[0][1]), cases[0]]
        written = [nml.Case(condition=condition, value=value) for condition, value in cases]
        self.dynamics.ConditionalDerivedVariable.append(
            nml.ConditionalDerivedVariable(Case=written, **attributes)
        )
        return name

    def _term(self, *cases: tuple[str | None, str]) -> str:
        if (key := repr(cases)) not in self.terms:
            self.terms[key] = self.define(f"term{len(self.terms)}", list(cases))
        return self.terms[key]

    def _input(self, name: str) -> str:
        formula, required, dimension = self.inputs[name]
        for unit in _UNITS.keys() & set(names_in(parse(formula))):
            self.unit(unit)
        if required and all(one.name != required for one in self.type.Requirement):
            self.type.Requirement.append(nml.Requirement(name=required, dimension=dimension))
        return self._term((None, formula))

    def _choice(self, condition: Expression, yes: str, no: str) -> str:
        """Each comparison gets a variable of its own, since NEURON is not given LEMS's "or"."""
        assert isinstance(condition, Node)
        first, last = condition.arguments[0], condition.arguments[-1]
        if condition.operation == "not":
            return self._choice(first, no, yes)
        if condition.operation == "and":
            return self._choice(first, self._choice(last, yes, no), no)
        if condition.operation == "or":
            return self._choice(first, yes, self._choice(last, yes, no))
        test = f"{self.write(first)} {LEMS_OPERATORS[condition.operation]} {self.write(last)}"
        return self._term((test, yes), (None, no))

    def write(self, expression: Expression) -> str:
        """In brackets throughout, since readers differ on the order of a sign and a power."""
        if isinstance(expression, str):
            return self._input(expression) if expression in self.inputs else expression
        if not isinstance(expression, Node):
            return text(expression) if expression >= 0 else f"(0 - {text(-expression)})"
        operation, arguments = expression[:2]
        if operation == "if":
            return self._choice(arguments[0], *map(self.write, arguments[1:]))
        if operation in _SPELLED_OUT:
            x, *z = (self._term((None, self.write(one))) for one in arguments)
            y = substitute(parse("sqrt(x * x + 1e-10)"), {"x": x})
            return self.write(substitute(parse(_SPELLED_OUT[operation]), {"x": x, "y": y, "z": (*z, x)[0]}))
        parts = ["0"] * (operation == "negative") + list(map(self.write, arguments))
        symbol = "-" if operation == "negative" else operation
        found = f"({f' {symbol} '.join(parts)})" if operation in BINDING else f"({operation}({parts[0]}))"
        return self._term((None, found)) if len(found) > _LONGEST_TERM else found


def inputs_of(pools: list[str]) -> dict[str, tuple[str, str, str]]:
    found = {
        "V": ("v / MV", "v", "voltage"),
        "temperature": (f"temperature / KELVIN - {KELVIN}", "temperature", "temperature"),
    }
    for pool, name in zip(pools, ("caConc", "caConc2"), strict=False):
        found[pool] = (f"{name} / MM", name, "concentration")
    return found
