"""NeuroML's own kinds of gate, whose curves are their children."""

from functools import partial

from mljax.model.formats.nml.components import Component
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.quantities import degrees_celsius, quantity
from mljax.model.formats.nml.scaled import MILLISECONDS, PER_MILLISECOND, Scaled
from mljax.model.formats.plain_data import Data
from mljax.model.formulas.expressions import Expression, combined, node

# A gate's children, each with its key in a model file, the variable that it gives, and that one's unit.
_CURVES = {
    "forwardRate": ("opening", "r", PER_MILLISECOND),
    "reverseRate": ("closing", "r", PER_MILLISECOND),
    "steadyState": ("steady_state", "x", 0),
    "timeCourse": ("tau", "t", MILLISECONDS),
}
_RATES = {"alpha": "forwardRate", "beta": "reverseRate"}
STANDARD_GATES = {
    "gateHHrates": (*_RATES.values(),),
    "gateHHratesTau": (*_RATES.values(), "timeCourse"),
    "gateHHratesInf": (*_RATES.values(), "steadyState"),
    "gateHHratesTauInf": (*_RATES.values(), "steadyState", "timeCourse"),
    "gateHHtauInf": ("steadyState", "timeCourse"),
    "gateHHInstantaneous": ("steadyState",),
}
_TAGS = STANDARD_GATES | {"subGate": ("steadyState", "timeCourse")}
_TOTAL_RATE = node("+", "opening", "closing")


def _q10_settings(gate: Component) -> list[Component]:
    return list(map(gate.child, gate.element.tagged("q10Settings")))


def _speed(settings: list[Component]) -> tuple[Data, Expression]:
    """Q10 settings as a gate's `pace`, `q10` and `measured_at`; and what those cannot express."""
    speed, rest = Data(pace=1.0), list[Expression]()
    for setting in settings:
        factor = setting.own("q10").in_units_of(0)
        if isinstance(factor, float):
            speed["pace"] *= factor
        elif setting.element.type == "q10ExpTemp" and not setting.type.is_custom and "q10" not in speed:
            measured_at = degrees_celsius(setting.element, "experimentalTemp")
            speed |= {"q10": setting.get("q10Factor").formula, "measured_at": measured_at}
        else:
            rest.append(factor)
    return speed, combined("*", rest)


def _curves(gate: Component, settings: list[Component]) -> dict[str, Expression]:
    """Each child can require what the gate makes of the others."""
    tags = _TAGS[gate.type.standard]
    scale = combined("*", (one.own("q10").in_units_of(0) for one in settings))

    def curve(tag: str) -> Expression:
        _, variable, unit = _CURVES[tag]
        return gate.child(gate.element.only(tag), partial(offered, tag)).own(variable).in_units_of(unit)

    def offered(to: str, name: str) -> Scaled | None:
        if (tag := _RATES.get(name)) in tags:
            return Scaled(curve(str(tag)) if to in _RATES.values() else _CURVES[str(tag)][0], PER_MILLISECOND)
        if name == "inf":
            return Scaled(curve("steadyState") if "steadyState" in tags else share_open(to))
        if name in ("tau", "tauUnscaled") and "timeCourse" in tags:
            return Scaled(node("/", curve("timeCourse"), scale if name == "tau" else 1.0), MILLISECONDS)
        return Scaled(scale) if name == "rateScale" else gate.find(name)

    def share_open(to: str) -> Expression:
        opening, closing = (found.formula for name in _RATES if (found := offered(to, name)))
        return node("/", opening, node("+", opening, closing))

    return {_CURVES[tag][0]: curve(tag) for tag in tags}


def _add(gate: Component, inherited: list[Component], into: Imported) -> str:
    gate.element.allow(*_TAGS[gate.type.standard], "q10Settings")
    name, settings = into.new_name(gate.name), inherited + _q10_settings(gate)
    curves, (speed, other_scale) = _curves(gate, settings), _speed(settings)
    if other_scale != 1.0 and gate.type.standard != "gateHHInstantaneous":
        curves["tau"] = node("/", curves.get("tau", node("/", 1.0, _TOTAL_RATE)), other_scale)
    into.add_gate(name, curves, gate.element, speed)
    return name


def read_standard_gate(gate: Component, into: Imported) -> None:
    """Gives it its `q`, and its `fcond`, which is that to the power of its instances."""
    if gate.type.standard == "gateFractional":
        gate.element.allow("subGate", "q10Settings")
        shares = [
            node("*", sub.get("fractionalConductance").formula, _add(sub, _q10_settings(gate), into))
            for sub in map(gate.child, gate.element.tagged("subGate"))
        ]
        share = combined("+", shares)
    else:
        share = _add(gate, [], into)
    whole = node("^", share, quantity(gate.element, "instances", "none"))
    gate.known |= {"q": Scaled(share), "fcond": Scaled(whole)}
