"""Whether a neuron's parts fit together, and what role each parameter plays in them."""

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from mljax import limits
from mljax.model.formats.plain_data import known, refuse
from mljax.model.kinetics import Gate, Quantity, Rate
from mljax.model.parts import Channel, Load, Parameter, Prior
from mljax.model.roles import AUXILIARY, COMMON, ROLES

if TYPE_CHECKING:
    from mljax.model.neuron import Neuron

# Results and their tables use these beside the parameters' names, and beside the gates'.
_RESERVED = (
    *AUXILIARY,
    *("keys", "replace", "to_dict", "design", "replicate", "status", "message", "source", "sweep"),
    *("leak", "time_ms", "V_mV", "V"),
)


class Use(NamedTuple):
    place: str
    role: str
    quantity: Quantity

    @property
    def name(self) -> str | None:
        if not isinstance(self.quantity, str):
            return None
        return self.quantity.removeprefix("-") if self.role == "scale" else self.quantity


def uses(part: Gate | Rate | Channel | Load, place: str) -> Iterator[Use]:
    """Every number or parameter in a gate, a channel or a load."""
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if isinstance(value, Rate):
            yield from uses(value, f"{place}.{field.name}")
        elif field.name in ROLES and value is not None:
            yield Use(f"{place}.{field.name}", field.name, value)


def _check_value(value: float, role: str, place: str) -> None:
    if role == "sigma" and not 0 <= value <= 1:
        refuse(place, f"sigma must lie from 0 to 1, not {value:g}.")
    if role == "conductance" and value < 0:
        refuse(place, f"A conductance cannot be negative, as {value:g} is.")
    may_vanish = role in ("gamma", "sigma")
    if ROLES[role].logged and (value < 0 or (value == 0 and not may_vanish)):
        hint = ' For a falling curve, write the scale as "-name".' * (role == "scale" and value < 0)
        wanted = "nonzero" if role == "scale" and not value else "positive"
        refuse(place, f"This must be {wanted}, not {value:g}.{hint}")


def _roles(neuron: "Neuron") -> dict[str, str]:
    groups = ("gates", "channels", "loads")
    placed = {"leak": neuron.leak} | {
        f"{g}.{name}": one for g in groups for name, one in getattr(neuron, g).items()
    }
    roles = {name: name for name in COMMON}
    for use in (use for place, part in placed.items() for use in uses(part, place)):
        if use.name is None:
            value = float(use.quantity)
            _check_value(abs(value) if use.role == "scale" else value, use.role, use.place)
        elif (
            roles.setdefault(known(use.name, use.place, neuron.parameters, "parameter"), use.role) != use.role
        ):
            refuse(
                use.place,
                f"{use.name} is in use as {roles[use.name]}. Give this {use.role} its own parameter.",
            )
    return roles


def _check_parameter(name: str, parameter: Parameter, role: str | None) -> None:
    place = f"parameters.{name}"
    if role is None:
        refuse(place, "No gate, channel or load uses it. Use it, or remove it.")
    _check_value(parameter.value, role, place)
    if parameter.bounds:
        low, high = parameter.bounds
        if not low <= parameter.value <= high:
            refuse(f"{place}.bounds", f"The value, {parameter.value:g}, lies outside them. Widen them.")
        if (low < 0 and (ROLES[role].logged or role == "conductance")) or (role == "sigma" and high > 1):
            refuse(f"{place}.bounds", f"They reach beyond what {name} can be. Narrow them.")


def _check_gates(neuron: "Neuron") -> None:
    gates, channels = neuron.gates, neuron.channels
    if neuron.leak.gates:
        refuse("leak.gates", "The leak has no gates. Make this a channel.")
    used = {
        known(gate, f"channels.{name}.gates", gates, "gate")
        for name in channels
        for gate in channels[name].gates
    }
    for name in gates.keys() - used:
        refuse(f"gates.{name}", "No channel uses it. Use it, or remove it.")
    for name in neuron.loads.keys() & {*gates, *channels}:
        refuse(f"loads.{name}", "A gate or a channel has this name too. Choose another.")
    dynamic = sum(not gate.instant for gate in gates.values())
    if (hidden := dynamic + len(neuron.loads)) > limits.HIDDEN_STATES:
        refuse(
            "gates", f"There are {hidden} dynamic gates and loads, and the limit is {limits.HIDDEN_STATES}."
        )


def check_parts(neuron: "Neuron") -> dict[str, str]:
    """Returns each parameter's role."""
    for group in ("parameters", "gates", "channels", "loads"):
        for name in getattr(neuron, group).keys() & set(_RESERVED):
            refuse(f"{group}.{name}", "mljax uses this name itself. Choose another.")
    _check_gates(neuron)
    roles = _roles(neuron)
    for name in neuron.parameters:
        _check_parameter(name, neuron.parameter(name), roles.get(name))
    for name in neuron.free:
        known(name, "free", neuron.parameters, "parameter")
    first_gate = neuron.protocol.first_gate
    if first_gate is not None and not 0 < first_gate < 1:
        refuse("protocol.first_gate", f"A gate lies between 0 and 1, not at {first_gate:g}.")
    return roles


def check_prior(name: str, prior: Prior, role: str, bounds: tuple[float, float] | None) -> None:
    """It is no part of `check_parts`, since a stored result may hold such a prior and must still open."""
    low, high = bounds or (0.0 if ROLES[role].logged or role == "conductance" else -math.inf, math.inf)
    if prior.lies_outside(low, high):
        refuse(
            f"The prior of {name}",
            f"{prior.mean:g} with an sd of {prior.sd:g} lies far outside the bounds, {low:g} to {high:g}, so "
            "the estimate would stick to one of them. Move the prior, or change the bounds.",
        )


def check_fit_names(neuron: "Neuron") -> None:
    """For a file. In Python, a copy that has lost a channel may keep the guesses for it."""
    for key in ("hold", "parameters", "fluctuating"):
        for name in getattr(neuron.fit, key, None) or ():
            known(name, f"fit.{key}", (*neuron.parameters, "gain", "electrode", "slack"), "parameter")
