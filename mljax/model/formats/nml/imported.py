"""The parameters and gates that an import collects, under names that a model file allows."""

import re
from dataclasses import dataclass, field

from mljax import limits
from mljax.model.formats.nml.documents import Element
from mljax.model.formats.plain_data import Data
from mljax.model.formulas.expressions import Expression, names_in, substitute
from mljax.model.formulas.writing import written

_LONGEST_STEM = 22  # which leaves room for "_shift", and for a number that tells two apart


def _apart_from_time(steady: Expression, element: Element) -> tuple[Expression, float | None]:
    """Our export starts a gate at a given value by making that its steady state at time 0."""
    first, soon, late = (substitute(steady, {"time": time}) for time in (0.0, 1e-30, 1e30))
    if soon != late or (first != late and not isinstance(first, float)):
        element.refuse("Its steady state changes with time, which mljax cannot follow.")
    return late, first if isinstance(first, float) and first != late else None


@dataclass
class Imported:
    """The tables of a model file, as far as they are read."""

    parameters: Data = field(default_factory=dict)
    gates: Data = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)
    adjustments: list[str] = field(default_factory=list)  # the gates' shifts and paces
    first_gates: dict[str, float | None] = field(default_factory=dict)

    @property
    def first_gate(self) -> Data:
        """That key of the protocol, unless all gates start at their steady states."""
        given = {name: first for name, first in self.first_gates.items() if first is not None}
        shared = set(self.first_gates.values())
        is_one_value = len(shared) == 1 and all(0 < first < 1 for first in given.values())
        return {"first_gate": shared.pop() if is_one_value else given} if given else {}

    def new_name(self, wish: str) -> str:
        stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]+", "_", wish).strip("_"))[:_LONGEST_STEM]
        taken = {*self.taken, *self.parameters, *self.gates}
        name = next(
            x for k in range(1, len(taken) + 2) if (x := f"{stem}_{k}" if k > 1 else stem) not in taken
        )
        self.taken.add(name)
        return name

    def parameter(self, wish: str, value: float) -> str:
        self.parameters[name := self.new_name(wish)] = value
        return name

    def adjustable(self, name: str, value: float) -> str:
        """A model file may have given the parameter a value or a prior already."""
        self.parameters.setdefault(name, value)
        self.adjustments.append(name)
        return name

    def add_gate(self, name: str, curves: dict[str, Expression], element: Element, speed: Data) -> None:
        if len(self.gates) >= limits.MODEL_PARTS:
            element.refuse(f"There are more gates than the limit, {limits.MODEL_PARTS}.")
        steady, first = _apart_from_time(curves.get("steady_state", 0.0), element)
        curves = {key: steady if key == "steady_state" else curve for key, curve in curves.items()}
        names = {one for curve in curves.values() for one in names_in(curve)}
        if "time" in names:
            element.refuse("Its kinetics change with time, which mljax cannot follow.")
        gate: Data = {"form": "formulas"} | {key: written(curve) for key, curve in curves.items()}
        if "V" in names:
            gate["shift"] = self.adjustable(f"{name}_shift", 0.0)
        if curves.get("tau") == 0.0 or not curves.keys() & {"tau", "opening"}:
            gate = {key: value for key, value in gate.items() if key != "tau"} | {"instant": True}
        else:
            gate |= speed | {"pace": self.adjustable(f"{name}_pace", speed.get("pace", 1.0))}
            self.first_gates[name] = first
        self.gates[name] = gate
