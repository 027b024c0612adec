"""A neuron as data: a leak and channels, with the names and usual values of their parameters."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mljax.model import validation
from mljax.model.formats import plain_data
from mljax.model.kinetics import Gate
from mljax.model.parts import Channel, FitDefaults, Load, Parameter, Protocol
from mljax.model.roles import COMMON, KINETIC, ROLES
from mljax.model.values import Values


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Neuron:
    """A neuron with one compartment, in ms, mV, mS/cm2 and uA/cm2.

    Attributes:
        name: A title for reports.
        parameters: A value, or a `Parameter`, for each name that the parts use. `I`, `C`, `gamma` and `sigma`
            always exist. `gamma` is the noise of the voltage in mV/sqrt(ms), and `sigma` that of the gates.
        leak: A `Channel` without gates.
        gates: The gates by name. A passive cell has none.
        channels: The channels by name.
        loads: Passive dendrites by name.
        free: The parameters to estimate. By default all but `C`, `sigma` and the leak's reversal potential.
        protocol: How the neuron is simulated by default.
        fit: How it is fitted to a recording by default.
    """

    name: str = "neuron"
    parameters: Mapping[str, float | Parameter] = field(default_factory=dict)
    leak: Channel
    gates: Mapping[str, Gate] = field(default_factory=dict)
    channels: Mapping[str, Channel] = field(default_factory=dict)
    loads: Mapping[str, Load] = field(default_factory=dict)
    free: Sequence[str] = ()
    protocol: Protocol = field(default_factory=Protocol)
    fit: FitDefaults | None = None

    def __post_init__(self) -> None:
        if self.free == []:
            plain_data.refuse(
                "free", "The list is empty. Name a parameter, or leave it out for the usual set."
            )
        # By way of plain data, so that Python and a file meet the same checks, and nothing is shared.
        parts = plain_data.read_parts(plain_data.as_data(self))
        parts["parameters"] |= {
            name: Parameter(COMMON[name]) for name in COMMON if name not in parts["parameters"]
        }
        vars(self).update(parts)
        vars(self)["_roles"] = validation.check_parts(self)
        if not self.free:
            held = ("C", "sigma", self.leak.reversal)
            vars(self)["free"] = tuple(name for name in self.parameters if name not in held)

    @classmethod
    def from_dict(cls, data: Mapping[str, object]) -> "Neuron":
        """The neuron that `data` describes: the tables of a model file, or what `to_dict` gives."""
        parts = plain_data.read_parts(data)
        if "free" in parts:
            parts["free"] = list(parts["free"])
        return cls(**parts)

    def to_dict(self) -> plain_data.Data:
        """The neuron as a model file holds it."""
        return plain_data.as_data(self)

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
        powers = {channel.gates.get(gate, 1) for channel in self.channels.values() for gate in self.hidden}
        return len(self.dynamic_gates) == 1 and not self.loads and powers == {1}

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
