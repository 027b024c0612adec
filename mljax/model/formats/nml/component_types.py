"""LEMS component types: NeuroML's own curves and pools, and those that a file defines.

The formulas of the standard types are those of NeuroML 2's own definitions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mljax import limits
from mljax.model.calcium import FARADAY
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.quantities import scaled_quantity
from mljax.model.formats.nml.scaled import Scaled


class Case(NamedTuple):
    value: str
    condition: str | None = None
    source: Element | None = None  # where a fault is reported


class Selection(NamedTuple):
    """A variable of the children with one tag, and the operation that joins them."""

    tag: str
    variable: str
    operation: str | None


Definition = list[Case] | Selection


@dataclass(frozen=True)
class Dynamics:
    derived: Mapping[str, Definition] = field(default_factory=dict)
    states: tuple[str, ...] = ()
    changes: Mapping[str, Case] = field(default_factory=dict)
    starts: Mapping[str, Case] = field(default_factory=dict)
    conditions: tuple[Element, ...] = ()


@dataclass(frozen=True)
class ComponentType:
    standard: str  # the nearest of NeuroML's own types that it extends
    parameters: Mapping[str, str] = field(default_factory=dict)  # their dimensions
    constants: Mapping[str, Case | Scaled] = field(default_factory=dict)
    dynamics: Dynamics = field(default_factory=Dynamics)
    is_custom: bool = False  # has a file given it dynamics?


def _curve(variable: str, formula: str, **parameters: str) -> ComponentType:
    return ComponentType("", parameters, dynamics=Dynamics({variable: [Case(formula)]}))


def _pool(change: str | None, **parameters: str) -> ComponentType:
    starts = {
        "concentration": Case("initialConcentration"),
        "extConcentration": Case("initialExtConcentration"),
    }
    dynamics = Dynamics({}, tuple(starts), {"concentration": Case(change)} if change else {}, starts)
    return ComponentType("", parameters, dynamics=dynamics)


_X = "((v - midpoint) / scale)"
_SHAPES = {
    "Exp": f"rate * exp({_X})",
    "Sigmoid": f"rate * sigmoid({_X})",
    "ExpLinear": f"rate * explinear({_X})",
}
_CURVE = {"midpoint": "voltage", "scale": "voltage"}
_Q10 = "q10Factor^((temperature - experimentalTemp) / 10)"
_DECAY = {"restingConc": "concentration", "decayConstant": "time"}
_RETURN = "(restingConc - concentration)"
_RADIUS = "sqrt(surfaceArea / (4 * 3.14159))"
_SHELL = f"(4 * 3.14159 / 3 * ({_RADIUS}^3 - ({_RADIUS} - shellThickness)^3))"
_CHARGE = 2 * FARADAY  # of a mole of calcium

_STANDARD = {
    **{f"HH{name}Rate": _curve("r", shape, rate="per_time", **_CURVE) for name, shape in _SHAPES.items()},
    **{f"HH{name}Variable": _curve("x", shape, rate="none", **_CURVE) for name, shape in _SHAPES.items()},
    "baseHHRate": ComponentType("", {"rate": "per_time"} | _CURVE),
    "baseHHVariable": ComponentType("", {"rate": "none"} | _CURVE),
    "fixedTimeCourse": _curve("t", "tau", tau="time"),
    "q10Fixed": _curve("q10", "fixedQ10", fixedQ10="none"),
    "q10ExpTemp": _curve("q10", _Q10, q10Factor="none", experimentalTemp="temperature"),
    "q10ConductanceScaling": _curve("factor", _Q10, q10Factor="none", experimentalTemp="temperature"),
    "subGate": ComponentType("", {"fractionalConductance": "none"}),
    "concentrationModel": _pool(None),
    "fixedFactorConcentrationModel": _pool(
        f"iCa / surfaceArea * rho + {_RETURN} / decayConstant", rho="rho_factor", **_DECAY
    ),
    "decayingPoolConcentrationModel": _pool(
        f"iCa / ({_CHARGE} * {_SHELL}) + {_RETURN} / decayConstant", shellThickness="length", **_DECAY
    ),
    "fixedFactorConcentrationModelTraub": _pool(
        f"iCa / surfaceArea * 1e-9 * phi + {_RETURN} * beta",
        restingConc="concentration",
        beta="per_time",
        phi="rho_factor",
    ),
}

# They describe a type, and add nothing to its equations.
_DECLARATIONS = ("Exposure", "Requirement", "Child", "Children", "Text")


def _case(element: Element) -> Case:
    return Case(element["value"], element.attributes.get("condition"), element)


def _definition(variable: Element) -> Definition:
    if variable.tag == "ConditionalDerivedVariable":
        variable.allow("Case")
        return sorted(map(_case, variable.parts), key=lambda case: case.condition is None)
    if "select" not in variable.attributes:
        return [_case(variable)]
    tag, _, name = variable["select"].partition("/")
    operation = {"multiply": "*", "add": "+"}.get(variable.attributes.get("reduce", ""))
    if not (tag.removesuffix("[*]").isidentifier() and name.isidentifier()):
        variable.refuse(f"mljax can select only a variable of a child, not {variable['select']!r}.")
    return Selection(tag.removesuffix("[*]"), name, operation)


def _dynamics(element: Element) -> Dynamics:
    kinds = "DerivedVariable", "ConditionalDerivedVariable"
    element.allow(*kinds, "StateVariable", "TimeDerivative", "OnStart", "OnCondition")
    variables, states = [x for x in element.parts if x.tag in kinds], element.tagged("StateVariable")
    derived = {one["name"]: _definition(one) for one in variables}
    for one in (*variables, *states):
        if (exposure := one.attributes.get("exposure", one["name"])) != one["name"]:
            derived.setdefault(exposure, [Case(one["name"], None, one)])
    for start in element.tagged("OnStart"):
        start.allow("StateAssignment")
    return Dynamics(
        derived,
        tuple(one["name"] for one in states),
        {one["variable"]: _case(one) for one in element.tagged("TimeDerivative")},
        {one["variable"]: _case(one) for start in element.tagged("OnStart") for one in start.parts},
        tuple(element.tagged("OnCondition")),
    )


def _extended(base: ComponentType, definition: Element) -> ComponentType:
    """Dynamics of its own replace the inherited ones whole."""
    definition.allow(*_DECLARATIONS, "Parameter", "Constant", "DerivedParameter", "Dynamics")
    parameters = {x["name"]: x.attributes.get("dimension", "") for x in definition.tagged("Parameter")}
    constants: dict[str, Case | Scaled] = {x["name"]: _case(x) for x in definition.tagged("DerivedParameter")}
    for one in definition.tagged("Constant"):
        constants[one["name"]] = scaled_quantity(one, "value", one.attributes.get("dimension", ""))
    found = replace(
        base, parameters={**base.parameters, **parameters}, constants={**base.constants, **constants}
    )
    if not definition.tagged("Dynamics"):
        return found
    return replace(found, dynamics=_dynamics(definition.only("Dynamics")), is_custom=True)


def type_of(element: Element, document: Document) -> ComponentType:
    name, definitions = element.type, list[Element]()
    while definition := document.definition(name):
        if len(definitions) >= limits.NEUROML_DEPTH:
            definition.refuse(
                f"It extends itself, or more than {limits.NEUROML_DEPTH} other types. Mend that."
            )
        name = definition.attributes.get("extends", "")
        definitions.append(definition)
    found = replace(_STANDARD.get(name, ComponentType(name)), standard=name)
    for definition in reversed(definitions):
        found = _extended(found, definition)
    return found
