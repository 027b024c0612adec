"""State variables that a file defines for itself, in a gate or in one of its curves. Each becomes a gate."""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from mljax import limits
from mljax.model.formats.nml.components import Component
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.scaled import PER_MILLISECOND, Scaled
from mljax.model.formulas.expressions import Expression, Node, names_in, node, slope, substitute
from mljax.model.formulas.writing import written
from mljax.model.kinetics import number_of


def as_power(share: Expression) -> tuple[Expression, int]:
    match share:
        case Node("^", (base, float(power))) if power in range(1, limits.GATE_POWER + 1):
            return base, int(power)
    return share, 1


def _relaxing(change: Expression, state: str, gate: Component) -> dict[str, Expression]:
    """The steady state and time constant of a state variable."""
    match change:
        case Node("/", (Node("-", (steady, own)), tau)) if own == state and state not in names_in(
            node("+", steady, tau)
        ):
            return {"steady_state": steady, "tau": tau}
    if (growth := slope(change, state)) is None or growth == 0.0:
        gate.element.refuse(
            f"Its type, {gate.element.type}, does not relax towards a steady state as a gate does."
        )
    rate = node("negative", growth)
    return {"steady_state": node("/", substitute(change, {state: 0.0}), rate), "tau": node("/", 1.0, rate)}


def _agree(first: Expression, second: Expression) -> bool:
    names = names_in(node("+", first, second))
    for voltage, concentration in ((-71.3, 1e-4), (-39.6, 3e-4), (-7.9, 1e-3)):
        point = dict.fromkeys(names, concentration) | {"V": voltage, "temperature": 20.0}
        if not np.isclose(number_of(written(first), point), number_of(written(second), point)):
            return False
    return True


def _start(part: Component, state: str) -> Scaled:
    starts = part.type.dynamics.starts
    return part.formula(starts[state]) if state in starts else Scaled(0.0)


def _in_order(changes: dict[str, Expression], part: Component) -> list[str]:
    """Each state comes after those that it follows."""
    follows = {
        own: [x for x in names_in(change) if x in changes and x != own] for own, change in changes.items()
    }
    try:
        return list(TopologicalSorter(follows).static_order())
    except CycleError:
        part.element.refuse(f"Its type, {part.element.type}, is a kinetic scheme, which mljax cannot read.")


def read_states(part: Component, wanted: str, into: Imported) -> None:
    """All that move, since they may follow each other."""
    dynamics = part.type.dynamics
    for condition in dynamics.conditions:
        condition.refuse("A gate with events cannot be read.")
    if wanted not in dynamics.changes:
        if not isinstance((start := _start(part, wanted)).formula, float):
            part.element.refuse(f"Nothing moves {wanted} from its start, so that must be a number.")
        part.known[wanted] = start
        return
    is_the_gate = len(dynamics.states) == 1 and "instances" in part.element.attributes
    states = {into.new_name(part.name if is_the_gate else f"{part.name}_{x}"): x for x in dynamics.changes}
    part.known |= {x: Scaled(own) for own, x in states.items()}
    changes = {
        own: part.formula(dynamics.changes[x]).in_units_of(PER_MILLISECOND) for own, x in states.items()
    }
    for own in _in_order(changes, part):
        curves, first = _relaxing(changes[own], own, part), _start(part, states[own]).in_units_of(0)
        into.add_gate(own, curves, part.element, {})
        if isinstance(first, float) and first != curves["steady_state"]:
            into.first_gates[own] = first
        elif not _agree(first, curves["steady_state"]):
            part.element.refuse(f"{states[own]} starts away from its steady state. Start it there.")
