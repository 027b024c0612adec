"""An element with its LEMS type, whose variables become formulas of V, the temperature and calcium."""

from collections.abc import Callable, Mapping

from mljax import limits
from mljax.errors import OptionError
from mljax.model.calcium import KELVIN
from mljax.model.formats.nml.component_types import Case, Selection, type_of
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.quantities import quantity
from mljax.model.formulas.expressions import Expression, combined, names_in, node, substitute
from mljax.model.formulas.parsing import parse, parse_condition

# What the surroundings mean by a name, if anything.
Scope = Callable[[str], Expression | None]

OF_ANY_CELL: dict[str, Expression] = {"v": "V", "temperature": node("+", "temperature", KELVIN), "t": "time"}


def within(own: Mapping[str, Expression], outer: Scope) -> Scope:
    return lambda name: own[name] if name in own else outer(name)


class Component:
    def __init__(self, element: Element, document: Document, outer: Scope, depth: int = 0) -> None:
        self.element, self.document, self.outer, self.depth = element, document, outer, depth
        self.type = type_of(element, document)
        self.known: dict[str, Expression] = {}  # the caller names the state variables here
        self._children: dict[Element, Component] = {}

    def child(self, element: Element, outer: Scope | None = None) -> "Component":
        if element not in self._children:  # or selections of selections would multiply the work
            self._children[element] = Component(element, self.document, outer or self.find, self.depth + 1)
        return self._children[element]

    def formula(self, case: Case, *, condition: bool = False) -> Expression:
        try:
            tree = parse_condition(str(case.condition)) if condition else parse(case.value)
            return substitute(tree, {name: self.get(name) for name in names_in(tree)})
        except OptionError as error:
            (case.source or self.element).refuse(str(error))

    def _cases(self, cases: list[Case]) -> Expression:
        """The first that holds, or else 0."""
        found: Expression = 0.0
        for case in reversed(cases):
            value = self.formula(case)
            found = node("if", self.formula(case, condition=True), value, found) if case.condition else value
        return found

    def _selected(self, selection: Selection) -> Expression:
        if selection.operation is None:
            return self.child(self.element.only(selection.tag)).get(selection.variable)
        values = [self.child(one).get(selection.variable) for one in self.element.tagged(selection.tag)]
        return combined(selection.operation, values)

    def _own(self, name: str) -> Expression | None:
        if name in self.type.parameters:
            return quantity(self.element, name, self.type.parameters[name])
        if (constant := self.type.constants.get(name)) is not None:
            return self.formula(constant) if isinstance(constant, Case) else constant
        if name in self.type.dynamics.states:
            self.element.refuse(
                f"Its type has a state of its own, {name}, which only a gate or a pool can have."
            )
        if (definition := self.type.dynamics.derived.get(name)) is None:
            return None
        return self._selected(definition) if isinstance(definition, Selection) else self._cases(definition)

    def find(self, name: str) -> Expression | None:
        if name not in self.known:
            self.depth += 1
            if self.depth > limits.FORMULA_DEPTH:
                self.element.refuse(
                    f"{name} is defined in a circle, or in over {limits.FORMULA_DEPTH} steps."
                )
            own = self._own(name)
            self.depth -= 1
            if own is None:
                return self.outer(name)
            self.known[name] = own
        return self.known[name]

    def get(self, name: str) -> Expression:
        if (found := self.find(name)) is None:
            remedy = (
                "Add that pool of calcium"
                if name.startswith("caConc")
                else "Include the file that defines it"
            )
            self.element.refuse(f"Its type, {self.element.type}, needs {name}, which is unknown. {remedy}.")
        return found

    def own(self, name: str) -> Expression:
        """A variable that its type must define."""
        if name not in self.type.dynamics.derived:
            self.element.refuse(
                f"Its type, {self.element.type}, is not defined, or gives no {name}. Include its file."
            )
        return self.get(name)
