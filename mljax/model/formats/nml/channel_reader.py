"""From a NeuroML ion channel to gates with formulas, in the plain data of a model file."""

import re
from dataclasses import dataclass, field

import numpy as np

from mljax import limits
from mljax.errors import OptionError
from mljax.model.calcium import KELVIN
from mljax.model.formats.nml.components import Component, Scope, within
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.quantities import quantity, rounded
from mljax.model.formats.plain_data import Data
from mljax.model.formulas.expressions import Expression, Node, combined, names_in, node, slope, substitute
from mljax.model.formulas.writing import written
from mljax.model.kinetics import number_of

CHANNEL_TYPES = ("ionChannel", "ionChannelHH", "ionChannelPassive", "ionChannelVShift")

# A gate's children, each with its key in a model file and the variable that it gives.
_CURVES = {
    "forwardRate": ("opening", "r"),
    "reverseRate": ("closing", "r"),
    "steadyState": ("steady_state", "x"),
    "timeCourse": ("tau", "t"),
}
_RATES = ("forwardRate", "reverseRate")
_STANDARD_GATES = {
    "gateHHrates": _RATES,
    "gateHHratesTau": (*_RATES, "timeCourse"),
    "gateHHratesInf": (*_RATES, "steadyState"),
    "gateHHratesTauInf": (*_RATES, "steadyState", "timeCourse"),
    "gateHHtauInf": ("steadyState", "timeCourse"),
    "subGate": ("steadyState", "timeCourse"),
    "gateHHInstantaneous": ("steadyState",),
}
_LONGEST_STEM = 22  # which leaves room for "_shift", and for a number that tells two apart


@dataclass
class Imported:
    """The tables of a model file, as far as they are read."""

    parameters: Data = field(default_factory=dict)
    gates: Data = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)
    adjustments: list[str] = field(default_factory=list)  # the gates' shifts and paces
    first_gates: dict[str, float | None] = field(default_factory=dict)

    def new_name(self, wish: str) -> str:
        stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]+", "_", wish).strip("_"))[:_LONGEST_STEM]
        taken = {*self.taken, *self.parameters, *self.gates}
        name = next(
            x for k in range(1, len(taken) + 2) if (x := f"{stem}_{k}" if k > 1 else stem) not in taken
        )
        self.taken.add(name)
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


def _apart_from_time(steady: Expression, element: Element) -> tuple[Expression, float | None]:
    """Our export starts a gate at a given value by making that its steady state at time 0."""
    first, soon, late = (substitute(steady, {"time": time}) for time in (0.0, 1e-30, 1e30))
    if soon != late or (first != late and not isinstance(first, float)):
        element.refuse("Its steady state changes with time, which mljax cannot follow.")
    return late, first if isinstance(first, float) and first != late else None


def _speed(gate: Component) -> tuple[Data, Expression]:
    """The gate's Q10 settings as its `pace`, `q10` and `measured_at`; and what those cannot express."""
    speed, rest = Data(pace=1.0), list[Expression]()
    for setting in map(gate.child, gate.element.tagged("q10Settings")):
        factor = setting.own("q10")
        if isinstance(factor, float):
            speed["pace"] *= factor
        elif setting.element.type == "q10ExpTemp" and not setting.type.is_custom and "q10" not in speed:
            kelvin = quantity(setting.element, "experimentalTemp", "temperature")
            speed |= {"q10": setting.get("q10Factor"), "measured_at": rounded(kelvin - KELVIN)}
        else:
            rest.append(factor)
    return speed, combined("*", rest)


def _standard_gate(gate: Component, paced_by: Component, name: str, into: Imported) -> str:
    tags, (speed, other_scale) = _STANDARD_GATES[gate.type.standard], _speed(paced_by)
    gate.element.allow(*tags, "q10Settings")
    scales = [paced_by.child(one).own("q10") for one in paced_by.element.tagged("q10Settings")]
    offered, curves = dict[str, Expression](rateScale=combined("*", scales)), dict[str, Expression]()
    for tag in tags:
        offered |= {"alpha": "opening", "beta": "closing"} if "closing" in curves else {}
        key, variable = _CURVES[tag]
        curves[key] = gate.child(gate.element.only(tag), within(offered, gate.find)).own(variable)
    if other_scale != 1.0 and tags != ("steadyState",):
        curves["tau"] = node(
            "/", curves.get("tau", node("/", 1.0, node("+", "opening", "closing"))), other_scale
        )
    into.add_gate(name, curves, gate.element, speed)
    return name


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


def _custom_gate(gate: Component, name: str, into: Imported) -> Expression:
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
    base, power = _as_power(share)
    into.add_gate(name, {"steady_state": base}, gate.element, {})
    return node("^", name, float(power))


def _as_power(share: Expression) -> tuple[Expression, int]:
    match share:
        case Node("^", (base, float(power))) if power in range(1, limits.GATE_POWER + 1):
            return base, int(power)
    return share, 1


def _open_share(part: Component, stem: str, into: Imported) -> Expression:
    """Of one gate or scaling of the conductance, in terms of the gates that it adds."""
    element, standard = part.element, part.type.standard
    if "ConductanceScaling" in standard:
        return part.own("factor")
    if not (standard.startswith(("gate", "baseGate")) and standard != "gateKS") or not (
        part.type.is_custom or standard in (*_STANDARD_GATES, "gateFractional")
    ):
        what = "A kinetic scheme" if standard == "gateKS" else f"Its type, {element.type},"
        element.refuse(f"{what} is no gate that mljax can read. Use a channel of Hodgkin and Huxley's form.")
    name = into.new_name(f"{stem}_{element['id'].removeprefix('gate_')}")
    part.known["instances"] = instances = quantity(element, "instances", "none")
    if part.type.is_custom:
        return _custom_gate(part, name, into)
    if standard != "gateFractional":
        return node("^", _standard_gate(part, part, name, into), instances)
    element.allow("subGate", "q10Settings")
    shares = [
        node("*", sub.get("fractionalConductance"), _standard_gate(sub, part, own, into))
        for sub in map(part.child, element.tagged("subGate"))
        for own in [into.new_name(f"{name}_{sub.element['id']}")]
    ]
    return node("^", combined("+", shares), instances)


def read_channel(element: Element, document: Document, scope: Scope, name: str, into: Imported) -> Data:
    """The channel's `gates`, and its `factor` if it needs one. The gates themselves go `into` the tables."""
    if "vShift" in element.attributes:
        scope = within({"vShift": quantity(element, "vShift", "voltage")}, scope)
    channel = Component(element, document, scope)
    if "KS" in element.tag + channel.type.standard:
        element.refuse("This is a kinetic scheme, which mljax cannot read. Use Hodgkin and Huxley's form.")
    if channel.type.standard not in CHANNEL_TYPES or channel.type.is_custom:
        element.refuse(f"Its type, {element.type}, is no ion channel that mljax can read.")
    powers, others = {}, []
    try:
        for share in (_open_share(channel.child(part), name, into) for part in element.parts):
            base, power = _as_power(share)
            if isinstance(base, str) and base in into.gates:
                powers[base] = power
            else:
                others.append(share)
        factor = combined("*", others)
    except OptionError as error:  # a formula has grown too large
        element.refuse(str(error))
    return {"gates": powers} | ({} if factor == 1.0 else {"factor": written(factor)})
