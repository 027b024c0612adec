"""From a NeuroML ion channel to gates with formulas, in the plain data of a model file."""

from functools import partial

from mljax.errors import OptionError
from mljax.model.formats.nml.components import Component, Scope, within
from mljax.model.formats.nml.custom_gates import as_power, read_states
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.quantities import scaled_quantity
from mljax.model.formats.nml.standard_gates import STANDARD_GATES, read_standard_gate
from mljax.model.formats.plain_data import Data
from mljax.model.formulas.expressions import Expression, combined, names_in, node
from mljax.model.formulas.writing import written

CHANNEL_TYPES = ("ionChannel", "ionChannelHH", "ionChannelPassive", "ionChannelVShift")
_GATES = (*STANDARD_GATES, "gateFractional")


def _read_on_demand(into: Imported, part: Component, name: str) -> None:
    """So a state that nothing uses becomes no gate."""
    if name == "instances" and name in part.element.attributes:
        part.known[name] = scaled_quantity(part.element, name, "none")
    elif name in part.type.dynamics.states:
        read_states(part, name, into)
    elif name in ("q", "fcond") and part.type.standard in _GATES and not part.type.is_custom:
        read_standard_gate(part, into)


def _open_share(part: Component, into: Imported) -> Expression:
    """Of one gate or scaling of the conductance, in terms of the gates that it adds."""
    element, standard = part.element, part.type.standard
    if "ConductanceScaling" in standard:
        return part.own("factor").in_units_of(0)
    if not (standard in _GATES or (part.type.is_custom and standard in ("gate", "baseGate"))):
        what = "A kinetic scheme" if standard == "gateKS" else f"Its type, {element.type},"
        element.refuse(f"{what} is no gate that mljax can read. Use a channel of Hodgkin and Huxley's form.")
    share = part.own("fcond").in_units_of(0)
    if into.gates.keys() & names_in(share):
        return share
    base, power = as_power(share)
    into.add_gate(name := into.new_name(part.name), {"steady_state": base}, element, {})
    return node("^", name, float(power))


def read_channel(element: Element, document: Document, scope: Scope, name: str, into: Imported) -> Data:
    """The channel's `gates`, and its `factor` if it needs one. The gates themselves go `into` the tables."""
    if "vShift" in element.attributes:
        scope = within({"vShift": scaled_quantity(element, "vShift", "voltage")}, scope)
    channel = Component(element, document, scope, name, partial(_read_on_demand, into))
    if "KS" in element.tag + channel.type.standard:
        element.refuse("This is a kinetic scheme, which mljax cannot read. Use Hodgkin and Huxley's form.")
    if channel.type.standard not in CHANNEL_TYPES or channel.type.is_custom:
        element.refuse(f"Its type, {element.type}, is no ion channel that mljax can read.")
    powers, others = {}, []
    try:
        for share in (_open_share(channel.child(part), into) for part in element.parts):
            base, power = as_power(share)
            if isinstance(base, str) and base in into.gates:
                powers[base] = power
            else:
                others.append(share)
        factor = combined("*", others)
    except OptionError as error:  # a formula has grown too large
        element.refuse(str(error))
    return {"gates": powers} | ({} if factor == 1.0 else {"factor": written(factor)})
