"""A neuron as data: a leak and channels, with the names and usual values of their parameters."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mljax.model import description, validation
from mljax.model.kinetics import Gate
from mljax.model.names import COMMON, KINETIC, ROLES
from mljax.model.parts import Channel, Load, Parameter, Protocol
from mljax.model.values import Values


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Neuron:
    """One compartment, in ms and mV. docs/models.md describes each part.

    `parameters` gives a value to each name that the parts use. `I`, `C`, `gamma` and `sigma` always
    exist. `free` names those to estimate: by default all but `C`, `sigma` and the leak's reversal potential.
    """

    name: str = "neuron"
    parameters: Mapping[str, float | Parameter] = field(default_factory=dict)
    leak: Channel
    gates: Mapping[str, Gate]
    channels: Mapping[str, Channel]
    loads: Mapping[str, Load] = field(default_factory=dict)
    free: Sequence[str] = ()
    protocol: Protocol = field(default_factory=Protocol)

    def __post_init__(self) -> None:
        if self.free == []:
            description.refuse(
                "free", "The list is empty. Name a parameter, or leave it out for the usual set."
            )
        # By way of plain data, so that Python and a file meet the same checks, and nothing is shared.
        parts = description.read_parts(description.as_data(self))
        parts["parameters"] |= {
            name: Parameter(COMMON[name]) for name in COMMON if name not in parts["parameters"]
        }
        vars(self).update(parts, _roles=validation.check_parts(parts))
        if not self.free:
            held = ("C", "sigma", self.leak.reversal)
            vars(self)["free"] = tuple(name for name in self.parameters if name not in held)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Neuron":
        """From what a model file holds, or `to_dict` gives."""
        parts = description.read_parts(data)
        if "free" in parts:
            parts["free"] = list(parts["free"])
        return cls(**parts)

    def to_dict(self) -> dict[str, Any]:
        return description.as_data(self)

    @cached_property
    def _text(self) -> str:
        return json.dumps(self.to_dict())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Neuron) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __repr__(self) -> str:
        # Whole, because it names checkpoints and cached programs.
        return f"Neuron.from_dict({self.to_dict()})"

    def parameter(self, name: str) -> Parameter:
        found = self.parameters[name]
        assert isinstance(found, Parameter)
        return found

    @property
    def params(self) -> Values:
        """The usual values."""
        return Values({name: self.parameter(name).value for name in self.parameters})

    def role(self, name: str) -> str:
        """A key of `names.ROLES`."""
        return vars(self)["_roles"].get(name, name)

    def with_role(self, *roles: str) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if self.role(name) in roles)

    def unit(self, name: str) -> str:
        return ROLES[self.role(name)].unit

    def in_order(self, names: Sequence[str]) -> tuple[str, ...]:
        """As results list them: the usual free ones, then the other kinetics, then the rest."""
        order = dict.fromkeys((*self.free, *self.with_role(*KINETIC), *self.parameters))
        return tuple(name for name in order if name in names)

    @cached_property
    def dynamic_gates(self) -> tuple[str, ...]:
        return tuple(name for name, gate in self.gates.items() if not gate.instant)

    @property
    def hidden(self) -> tuple[str, ...]:
        """The state besides the voltage: the dynamic gates, then the loads' potentials."""
        return (*self.dynamic_gates, *self.loads)

    @cached_property
    def is_scalar(self) -> bool:
        """One hidden gate, in which the voltage's drift is linear: the case of the fast scalar filter."""
        powers = (channel.gates.get(self.hidden[0], 1) for channel in self.channels.values())
        return len(self.hidden) == 1 and all(power == 1 for power in powers)

    @cached_property
    def gate_parameters(self) -> tuple[str, ...]:
        """Those that move a dynamic gate."""
        used = {use.name for name in self.dynamic_gates for use in validation.uses(self.gates[name], name)}
        return tuple(name for name in self.parameters if name in used or name == "sigma")

    def conductance_of(self, reversal: str) -> str | None:
        """The conductance that multiplies this reversal potential, if there is just one."""
        found = {one.conductance for one in (self.leak, *self.channels.values()) if one.reversal == reversal}
        only = found.pop() if len(found) == 1 else None
        return only if isinstance(only, str) else None
