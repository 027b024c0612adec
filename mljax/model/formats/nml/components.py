"""An element with its LEMS type, whose variables become formulas of V, the temperature and calcium."""

from collections.abc import Callable, Mapping
from functools import partial, reduce

from mljax import limits
from mljax.errors import OptionError
from mljax.model.calcium import KELVIN
from mljax.model.formats.nml.component_types import Case, Selection, type_of
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.quantities import scaled_quantity
from mljax.model.formats.nml.scaled import MILLISECONDS, MILLIVOLTS, Scaled, applied, in_si
from mljax.model.formulas.expressions import node
from mljax.model.formulas.parsing import parse_lems

# What the surroundings mean by a name, if anything.
Scope = Callable[[str], Scaled | None]

# Turns what moves within a component into gates, if it is asked for one of those, and names them in `known`.
StateReader = Callable[["Component", str], None]

OF_ANY_CELL = {
    "v": Scaled("V", MILLIVOLTS),
    "temperature": Scaled(node("+", "temperature", KELVIN)),
    "t": Scaled("time", MILLISECONDS),
}


def within(own: Mapping[str, Scaled], outer: Scope) -> Scope:
    return lambda name: own[name] if name in own else outer(name)


class Component:
    def __init__(
        self,
        element: Element,
        document: Document,
        outer: Scope,
        name: str = "",
        read_states: StateReader | None = None,
    ) -> None:
        """The `name` is the stem for those of its gates."""
        self.element, self.document, self.outer, self.name = element, document, outer, name
        self.type, self.read_states, self.depth = type_of(element, document), read_states, 0
        self.known: dict[str, Scaled] = {}  # the caller may name the state variables here
        self._children: dict[Element, Component] = {}

    def child(self, element: Element, outer: Scope | None = None) -> "Component":
        if element not in self._children:  # or selections of selections would multiply the work
            name = f"{self.name}_{element.attributes.get('id', '').removeprefix('gate_')}".rstrip("_")
            found = Component(element, self.document, outer or self.find, name, self.read_states)
            found.depth, self._children[element] = self.depth + 1, found
        return self._children[element]

    def formula(self, case: Case, *, condition: bool = False) -> Scaled:
        try:
            return in_si(parse_lems(str(case.condition) if condition else case.value, condition), self.get)
        except OptionError as error:
            (case.source or self.element).refuse(str(error))

    def _cases(self, cases: list[Case]) -> Scaled:
        """The first that holds, or else 0."""
        found = Scaled(0.0)
        for case in reversed(cases):
            value = self.formula(case)
            found = (
                applied("if", self.formula(case, condition=True), value, found) if case.condition else value
            )
        return found

    def _selected(self, selection: Selection) -> Scaled:
        if selection.operation is None:
            return self.child(self.element.only(selection.tag)).own(selection.variable)
        values = [self.child(one).own(selection.variable) for one in self.element.tagged(selection.tag)]
        return reduce(
            partial(applied, selection.operation), values, Scaled(float(selection.operation == "*"))
        )

    def _work_out(self, name: str) -> Scaled | None:
        if name in self.type.parameters:
            return scaled_quantity(self.element, name, self.type.parameters[name])
        if (constant := self.type.constants.get(name)) is not None:
            return self.formula(constant) if isinstance(constant, Case) else constant
        if name in self.type.dynamics.states or name not in self.type.dynamics.derived:
            if self.read_states:
                self.read_states(self, name)
            return self.known.get(name)
        definition = self.type.dynamics.derived[name]
        return self._selected(definition) if isinstance(definition, Selection) else self._cases(definition)

    def _own(self, name: str) -> Scaled | None:
        if name not in self.known:
            self.depth += 1
            if self.depth > limits.FORMULA_DEPTH:
                self.element.refuse(
                    f"{name} is defined in a circle, or in over {limits.FORMULA_DEPTH} steps."
                )
            if (found := self._work_out(name)) is not None:
                self.known[name] = found
            self.depth -= 1
        return self.known.get(name)

    def find(self, name: str) -> Scaled | None:
        return self._own(name) or self.outer(name)

    def get(self, name: str) -> Scaled:
        if (found := self.find(name)) is None:
            remedy = (
                "Add that pool of calcium"
                if name.startswith("caConc")
                else "Include the file that defines it"
            )
            self.element.refuse(f"Its type, {self.element.type}, needs {name}, which is unknown. {remedy}.")
        return found

    def own(self, name: str) -> Scaled:
        """A variable that its type must define."""
        if (found := self._own(name)) is None:
            self.element.refuse(
                f"Its type, {self.element.type}, is not defined, or gives no {name}. Include its file."
            )
        return found
