"""Whether a neuron's formulas name what exists and give sensible values; and their parameters' roles."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.errors import OptionError
from mljax.model import usage
from mljax.model.calcium import LEAST_CONCENTRATION
from mljax.model.formats.plain_data import refuse
from mljax.model.formulas.expressions import names_in, signed_terms, walk
from mljax.model.formulas.parsing import parse, require_names
from mljax.model.kinetics import Formula, FormulaGate, Lookup, Quantity, work_out
from mljax.model.parts import Channel

# A formula must be finite at these, in mV and mM. Published ones may turn negative only at their far ends.
_VOLTAGES = np.arange(-100, 60.1, 0.25, dtype=np.float32)
_POSITIVE_WITHIN = (_VOLTAGES >= -90) & (_VOLTAGES <= 40)
_HIGH_CONCENTRATION = 1e-3
_ROUNDING = 1e-6
_SLIGHT_EXCESS = 0.02  # published steady states can pass 1 by this much, as Connor and Stevens's does


class _Placed(NamedTuple):
    place: str
    formula: Formula
    own_names: tuple[str, ...]  # what it can use besides the parameters


def _formulas(neuron: usage.Parts) -> Iterator[_Placed]:
    earlier = list[str]()  # the dynamic gates so far
    for place, part in usage.by_place(neuron).items():
        formulas = usage.formulas_of(part)
        for key, formula in formulas.items():
            if isinstance(part, FormulaGate):
                extra = ["opening", "closing"] * ("opening" in formulas and key in ("steady_state", "tau"))
                extra += [name for name in earlier if name not in neuron.parameters]
            else:
                extra = list(neuron.gates) if isinstance(part, Channel) else ["inward"]
            yield _Placed(f"{place}.{key}", formula, ("V", "temperature", *neuron.pools, *extra))
        earlier += [name for name in neuron.dynamic_gates if place == f"gates.{name}"]


def check_names(neuron: usage.Parts) -> None:
    for place, formula, own_names in _formulas(neuron):
        try:
            require_names(formula, (*own_names, *neuron.parameters), "name")
        except OptionError as error:
            refuse(place, str(error))
        for name in {*names_in(parse(formula))} & {*own_names} & {*neuron.parameters}:
            refuse(place, f"{name} has a meaning of its own here, and is a parameter too. Rename that.")


def roles_in_formulas(neuron: usage.Parts) -> dict[str, str]:
    """A parameter that is added to V is a potential. Any other keeps its sign if it is positive."""
    roles: dict[str, str] = {}
    for place, formula, _ in _formulas(neuron):
        tree = parse(formula)
        sums = ({term for _, term in signed_terms(part)} for part in walk(tree))
        potentials = {term for terms in sums if "V" in terms for term in terms}
        for name in (name for name in names_in(tree) if name in neuron.parameters):
            parameter = neuron.parameter(name)
            if name in potentials:
                roles[name] = "midpoint"
            elif parameter.value <= 0 or (parameter.bounds and parameter.bounds[0] < 0):
                roles.setdefault(name, "offset")
            else:
                roles.setdefault(name, "tau" if tree == name and place.endswith(".tau") else "factor")
    return roles


def _require(holds: np.ndarray, values: Array, place: str, remedy: str) -> None:
    if not holds.all():
        at = np.argmin(holds)
        refuse(place, f"At V = {_VOLTAGES[at]:g} mV this is {values[at]:.3g}. {remedy}")


def _check_part(part: usage.Piece, place: str, value: Lookup) -> None:
    voltage, formulas = cast(Array, _VOLTAGES), usage.formulas_of(part)
    if isinstance(part, FormulaGate):
        curves = part.curves(value, voltage)
    else:
        curves = {key: work_out(formula, value, V=voltage) for key, formula in formulas.items()}
    for key, values in curves.items():
        remedy = "Check it for a division by 0, and for the root or logarithm of a negative number."
        _require(np.isfinite(values), values, f"{place}.{key}", remedy)
    if "tau" in curves or "opening" in curves:
        key = "tau" if "tau" in curves else "opening + closing"
        speed = curves["tau"] if "tau" in curves else curves["opening"] + curves["closing"]
        holds = (np.asarray(speed) >= -_ROUNDING) | ~_POSITIVE_WITHIN
        _require(holds, speed, f"{place}.{key}", "It cannot be negative. Check its signs.")


def _usual_values(neuron: usage.Parts) -> Iterator[Lookup]:
    """The usual parameters, with each gate half open; at little calcium, and then at much."""
    usual = dict.fromkeys(neuron.gates, 0.5) | {"inward": 1.0, "temperature": neuron.temperature or 0.0}
    usual |= neuron.params.to_dict()

    def value(quantity: Quantity) -> Array:
        return cast(Array, usual[quantity] if isinstance(quantity, str) else quantity)

    firsts = {name: max(float(value(x.at_first)), LEAST_CONCENTRATION) for name, x in neuron.pools.items()}
    for concentrations in (firsts, dict.fromkeys(firsts, _HIGH_CONCENTRATION))[: 1 + bool(firsts)]:
        usual |= concentrations
        yield value


@np.errstate(all="ignore")
def check_values(neuron: usage.Parts) -> None:
    for value in _usual_values(neuron):
        for place, part in usage.by_place(neuron).items():
            _check_part(part, place, value)


class Stray(NamedTuple):
    """A gate whose steady state leaves the range from 0 to 1."""

    words: str
    is_absurd: bool


@lru_cache(64)
@np.errstate(all="ignore")
def stray_gates(neuron: usage.Parts) -> list[Stray]:
    """This is no part of `check_values`, since a stored result may hold such a gate and must still open."""
    voltages, found = _VOLTAGES[_POSITIVE_WITHIN], dict[str, Stray]()
    gates = {name: gate for name, gate in neuron.gates.items() if isinstance(gate, FormulaGate)}
    for value in _usual_values(neuron):
        for name, gate in gates.items():
            steady = np.asarray(gate.steady(value, cast(Array, voltages)))
            at = np.abs(steady - 0.5).argmax()
            if (excess := abs(steady[at] - 0.5) - 0.5) > _SLIGHT_EXCESS and name not in found:
                words = (
                    f"gates.{name}: At V = {voltages[at]:g} mV its steady state is {steady[at]:.3g}, but a "
                    "gate lies between 0 and 1. Check its brackets and signs."
                )
                # NeuroML has no other way than an instant gate to scale a current.
                found[name] = Stray(words, bool(excess > 1) and not gate.instant)
    return list(found.values())
