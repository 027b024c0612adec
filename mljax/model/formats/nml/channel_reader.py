"""From a NeuroML ion channel to gates with formulas, in the plain data of a model file."""

from mljax.errors import OptionError
from mljax.model.formats.nml.components import Component, Scope, within
from mljax.model.formats.nml.custom_gates import as_power, read_custom_gate
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.quantities import degrees_celsius, quantity
from mljax.model.formats.plain_data import Data
from mljax.model.formulas.expressions import Expression, combined, node
from mljax.model.formulas.writing import written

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


def _speed(gate: Component) -> tuple[Data, Expression]:
    """The gate's Q10 settings as its `pace`, `q10` and `measured_at`; and what those cannot express."""
    speed, rest = Data(pace=1.0), list[Expression]()
    for setting in map(gate.child, gate.element.tagged("q10Settings")):
        factor = setting.own("q10")
        if isinstance(factor, float):
            speed["pace"] *= factor
        elif setting.element.type == "q10ExpTemp" and not setting.type.is_custom and "q10" not in speed:
            measured_at = degrees_celsius(setting.element, "experimentalTemp")
            speed |= {"q10": setting.get("q10Factor"), "measured_at": measured_at}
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


def _open_share(part: Component, stem: str, into: Imported) -> Expression:
    """Of one gate or scaling of the conductance, in terms of the gates that it adds."""
    element, standard = part.element, part.type.standard
    if "ConductanceScaling" in standard:
        return part.own("factor")
    is_custom_gate = part.type.is_custom and standard in (
        *_STANDARD_GATES,
        "gateFractional",
        "gate",
        "baseGate",
    )
    if not (is_custom_gate or standard in (*_STANDARD_GATES, "gateFractional")):
        what = "A kinetic scheme" if standard == "gateKS" else f"Its type, {element.type},"
        element.refuse(f"{what} is no gate that mljax can read. Use a channel of Hodgkin and Huxley's form.")
    name = into.new_name(f"{stem}_{element['id'].removeprefix('gate_')}")
    part.known["instances"] = instances = quantity(element, "instances", "none")
    if part.type.is_custom:
        return read_custom_gate(part, name, into)
    if standard != "gateFractional":
        return node("^", _standard_gate(part, part, name, into), instances)
    element.allow("subGate", "q10Settings")
    shares = []
    for sub in map(part.child, element.tagged("subGate")):
        own = _standard_gate(sub, part, into.new_name(f"{name}_{sub.element['id']}"), into)
        shares.append(node("*", sub.get("fractionalConductance"), own))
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
            base, power = as_power(share)
            if isinstance(base, str) and base in into.gates:
                powers[base] = power
            else:
                others.append(share)
        factor = combined("*", others)
    except OptionError as error:  # a formula has grown too large
        element.refuse(str(error))
    return {"gates": powers} | ({} if factor == 1.0 else {"factor": written(factor)})
