"""Whether a neuron's parts fit together, and what role each parameter plays in them."""

import math
from collections.abc import Mapping, Sequence

from mljax import limits
from mljax.model import formula_checks, usage
from mljax.model.formats.plain_data import known, refuse, refuse_missing
from mljax.model.kinetics import FormulaGate, can_start_at
from mljax.model.parts import CALCIUM_LAWS, Parameter, Prior
from mljax.model.roles import AUXILIARY, COMMON, NOISES, ROLES

# Results and their tables use these beside the parameters' names, and beside the gates'.
_RESERVED = (
    *AUXILIARY,
    *("keys", "replace", "to_dict", "design", "replicate", "status", "message", "source", "sweep"),
    *("leak", "time_ms", "V_mV", "V"),
)


def _check_value(value: float, role: str, place: str) -> None:
    if role == "sigma" and not 0 <= value <= 1:
        refuse(place, f"sigma must lie from 0 to 1, not {value:g}.")
    if role == "conductance" and value < 0:
        refuse(place, f"A conductance cannot be negative, as {value:g} is.")
    may_vanish = role in NOISES
    if ROLES[role].logged and (value < 0 or (value == 0 and not may_vanish)):
        hint = ' For a falling curve, write the scale as "-name".' * (role == "scale" and value < 0)
        wanted = "nonzero" if role == "scale" and not value else "positive"
        refuse(place, f"This must be {wanted}, not {value:g}.{hint}")


def _roles(neuron: usage.Parts) -> dict[str, str]:
    found = [use for place, part in usage.by_place(neuron).items() for use in usage.uses(part, place)]
    if neuron.shift is not None:
        found.append(usage.Use("shift", "midpoint", neuron.shift))
    roles = {name: name for name in COMMON}
    for use in found:
        if use.name is None:
            value = float(use.quantity)
            if value or use.role not in ("concentration", "influx"):  # only a parameter needs a logarithm
                _check_value(abs(value) if use.role == "scale" else value, use.role, use.place)
        elif (
            roles.setdefault(known(use.name, use.place, neuron.parameters, "parameter"), use.role) != use.role
        ):
            refuse(
                use.place,
                f"{use.name} is in use as {roles[use.name]}. Give this {use.role} its own parameter.",
            )
    return formula_checks.roles_in_formulas(neuron) | roles


def _check_parameter(name: str, parameter: Parameter, role: str | None) -> None:
    place = f"parameters.{name}"
    if role is None:
        refuse(place, "No part of the neuron uses it. Use it, or remove it.")
    _check_value(parameter.value, role, place)
    if parameter.bounds:
        low, high = parameter.bounds
        if not low <= parameter.value <= high:
            refuse(f"{place}.bounds", f"The value, {parameter.value:g}, lies outside them. Widen them.")
        if (low < 0 and (ROLES[role].logged or role == "conductance")) or (role == "sigma" and high > 1):
            refuse(f"{place}.bounds", f"They reach beyond what {name} can be. Narrow them.")


def _require_keys(
    part: usage.Piece, place: str, keys: Sequence[str], without: Sequence[str] = (), since: str = ""
) -> None:
    refuse_missing(place, [key for key in keys if getattr(part, key) is None])
    if spare := [key for key in without if getattr(part, key, None) is not None]:
        refuse(f"{place}.{spare[0]}", f"This has no meaning here, since {since}. Remove it.")


def _require_together(part: usage.Piece, place: str, *keys: str) -> None:
    if any(getattr(part, key, None) is not None for key in keys):
        _require_keys(part, place, keys)


def _check_gates(neuron: usage.Parts) -> None:
    gates, channels = neuron.gates, neuron.channels
    if neuron.leak.gates:
        refuse("leak.gates", "The leak has no gates. Make this a channel.")
    used = {
        known(gate, f"channels.{name}.gates", gates, "gate")
        for name in channels
        for gate in channels[name].gates
    }
    parts: list[usage.Piece] = [*channels.values(), *gates.values()]
    used |= {name for part in parts for name in usage.names_used(part) - {*neuron.parameters}}
    for name in gates.keys() - used:
        refuse(f"gates.{name}", "No channel uses it. Use it, or remove it.")
    for name in neuron.loads.keys() & {*gates, *channels}:
        refuse(f"loads.{name}", "A gate or a channel has this name too. Choose another.")
    for name in neuron.synapses.keys() & {*gates, *channels, *neuron.loads, *neuron.pools}:
        refuse(f"synapses.{name}", "A gate, a channel, a load or a pool has this name too. Choose another.")
    for name, gate in gates.items():
        _require_together(gate, f"gates.{name}", "q10", "measured_at")
        _require_together(gate, f"gates.{name}", "opening", "closing")
        if isinstance(gate, FormulaGate) and gate.opening is None:
            _require_keys(gate, f"gates.{name}", ["steady_state"])
        if gate.instant:
            _require_keys(
                gate, f"gates.{name}", [], without=["tau", "pace", "q10", "noise"], since="it is instant"
            )
    if (hidden := len(neuron.hidden)) > limits.HIDDEN_STATES:
        kinds = "gates, loads and pools" if neuron.pools else "gates and loads"
        kinds += ", with the synapses" * bool(neuron.synapses)
        refuse("gates", f"There are {hidden} dynamic {kinds}, and the limit is {limits.HIDDEN_STATES}.")


def _check_channels(neuron: usage.Parts) -> None:
    since = "the leak is passive"
    _require_keys(neuron.leak, "leak", ["conductance", "reversal"], ["ion", "permeability", "factor"], since)
    for name, channel in neuron.channels.items():
        place = f"channels.{name}"
        if channel.permeability is not None:
            _require_keys(channel, place, ["ion"], ["conductance", "reversal"], "it has a permeability")
        elif channel.reversal in CALCIUM_LAWS and channel.reversal not in neuron.parameters:
            _require_keys(channel, place, ["conductance", "ion"])
        else:
            _require_keys(channel, place, ["conductance", "reversal"])
        if channel.ion is not None and channel.ion not in neuron.pools:
            refuse(f"{place}.ion", f"There is no pool {channel.ion!r}. Add it under pools.")
        if channel.follows_pool and neuron.pools[str(channel.ion)].outside == 0:
            refuse(f"pools.{channel.ion}.outside", f"The channel {name} needs calcium outside. Give some.")


def _check_pools(neuron: usage.Parts) -> None:
    if len(neuron.pools) > limits.POOLS:
        refuse("pools", f"There are {len(neuron.pools)}, and the limit is {limits.POOLS}.")
    for name, pool in neuron.pools.items():
        if name in (*neuron.gates, *neuron.loads, *neuron.parameters):
            refuse(f"pools.{name}", "A gate, a load or a parameter has this name too. Choose another.")
        if pool.change is None:
            _require_keys(pool, f"pools.{name}", ["rest", "tau", "influx"])
        else:
            _require_keys(pool, f"pools.{name}", ["first"], ["rest", "tau", "influx"], "it has a change")


def _check_temperature(neuron: usage.Parts) -> None:
    places = [place for place, part in usage.by_place(neuron).items() if usage.needs_temperature(part)]
    if neuron.temperature is None and places:
        refuse(places[0], "This depends on the temperature. Give the neuron one, as in temperature = 36.")
    if neuron.temperature is not None and "temperature" in neuron.parameters:
        refuse("parameters.temperature", "mljax uses this name itself. Choose another.")


def check_parts(neuron: usage.Parts) -> dict[str, str]:
    """Returns each parameter's role."""
    for group in ("parameters", "gates", "channels", "loads", "synapses", "pools"):
        for name in getattr(neuron, group).keys() & set(_RESERVED):
            refuse(f"{group}.{name}", "mljax uses this name itself. Choose another.")
    formula_checks.check_names(neuron)
    for check in (_check_gates, _check_channels, _check_pools, _check_temperature):
        check(neuron)
    roles = _roles(neuron)
    for name in neuron.parameters:
        _check_parameter(name, neuron.parameter(name), roles.get(name))
    for name in neuron.free:
        known(name, "free", neuron.parameters, "parameter")
    first_gate = neuron.protocol.first_gate
    if isinstance(first_gate, Mapping):
        for name, value in first_gate.items():
            known(name, "protocol.first_gate", neuron.dynamic_gates, "dynamic gate")
            if not can_start_at(neuron.gates[name], value):
                refuse(f"protocol.first_gate.{name}", f"A gate lies between 0 and 1, not at {value:g}.")
    elif first_gate is not None and not 0 < first_gate < 1:
        refuse("protocol.first_gate", f"A gate lies between 0 and 1, not at {first_gate:g}.")
    formula_checks.check_values(neuron)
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


def check_fit_names(neuron: usage.Parts) -> None:
    """For a file. In Python, a copy that has lost a channel may keep the guesses for it."""
    for key in ("hold", "optional", "parameters", "fluctuating"):
        for name in getattr(neuron.fit, key, None) or ():
            known(name, f"fit.{key}", (*neuron.parameters, "gain", "electrode", "slack"), "parameter")
    for name in getattr(neuron.fit, "optional", None) or ():
        known(name, "fit.optional", neuron.with_role("conductance"), "conductance")
