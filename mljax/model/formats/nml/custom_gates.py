"""Gates whose whole dynamics a file defines for itself."""

import numpy as np

from mljax import limits
from mljax.model.formats.nml.components import Component
from mljax.model.formats.nml.imported import Imported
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


def read_custom_gate(gate: Component, name: str, into: Imported) -> Expression:
    dynamics = gate.type.dynamics
    for condition in dynamics.conditions:
        condition.refuse("A gate with events cannot be read.")
    # A state that nothing moves is only there to be recorded.
    states = {
        x: name if len(dynamics.states) == 1 else into.new_name(f"{name}_{x}") for x in dynamics.changes
    }
    gate.known |= states
    for state, own in states.items():
        change = gate.formula(dynamics.changes[state])
        if {*names_in(change)} & {*states.values()} - {own}:
            gate.element.refuse(
                f"Its type, {gate.element.type}, is a kinetic scheme, which mljax cannot read."
            )
        curves = _relaxing(change, own, gate)
        start = gate.formula(dynamics.starts[state]) if state in dynamics.starts else 0.0
        into.add_gate(own, curves, gate.element, {})
        if isinstance(start, float) and start != curves["steady_state"]:
            into.first_gates[own] = start
        elif not _agree(start, curves["steady_state"]):
            gate.element.refuse(f"{state} starts away from its steady state. Start it there.")
    share = gate.own("fcond")
    if states:
        return share
    base, power = as_power(share)
    into.add_gate(name, {"steady_state": base}, gate.element, {})
    return node("^", name, float(power))
