"""A neuron as data: a leak and channels, with the names and usual values of their parameters."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mljax.model import usage, validation
from mljax.model.formats import plain_data
from mljax.model.kinetics import Gate, Quantity
from mljax.model.parts import Channel, FitDefaults, Load, Parameter, Pool, Protocol, Synapse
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
        synapses: Fluctuating conductances, or hidden currents, by name.
        pools: Up to two pools of calcium, by name.
        shift: Moves the curves of every gate towards higher voltages, in mV.
        temperature: In degrees Celsius. Q10, the Nernst potential and the GHK current need it.
        gain: The uA/cm2 that 1 pA makes, if the area is known: 100 divided by the area in um2.
        free: The parameters to estimate. By default all but `C`, `sigma` and the leak's reversal potential.
            With synapses, the leak and `I` are held too.
        protocol: How the neuron is simulated by default.
        fit: How it is fitted to a recording by default.
    """

    name: str = "neuron"
    parameters: Mapping[str, float | Parameter] = field(default_factory=dict)
    leak: Channel
    gates: Mapping[str, Gate] = field(default_factory=dict)
    channels: Mapping[str, Channel] = field(default_factory=dict)
    loads: Mapping[str, Load] = field(default_factory=dict)
    synapses: Mapping[str, Synapse] = field(default_factory=dict)
    pools: Mapping[str, Pool] = field(default_factory=dict)
    shift: Quantity | None = None
    temperature: float | None = None
    gain: float | None = None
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
            held = ("C", *self.with_role("sigma"), self.leak.reversal)
            held += (self.leak.conductance, "I") if self.synapses else ()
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
        data = plain_data.as_data(self)
        # These are left out if they are empty, so that a neuron without them keeps its checkpoints' names.
        return {key: value for key, value in data.items() if value or key not in ("synapses", "pools")}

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
        """A key of `roles.ROLES`."""
        return vars(self)["_roles"].get(name, name)

    def with_role(self, *roles: str) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if self.role(name) in roles)

    def unit(self, name: str) -> str:
        is_permeability = any(one.permeability == name for one in self.channels.values())
        return "um/s" if is_permeability else ROLES[self.role(name)].unit

    def size_of(self, name: str) -> float:
        """The unit of its ranges and priors: 1, but for a number in a formula that may have either sign."""
        return (abs(self.parameter(name).value) or 1.0) if self.role(name) == "offset" else 1.0

    def in_order(self, names: Sequence[str]) -> tuple[str, ...]:
        """As results list them: the usual free ones, then the other kinetics, then the rest."""
        order = dict.fromkeys((*self.free, *self.with_role(*KINETIC), *self.parameters))
        return tuple(name for name in order if name in names)

    @cached_property
    def dynamic_gates(self) -> tuple[str, ...]:
        return tuple(name for name, gate in self.gates.items() if not gate.instant)

    @property
    def hidden(self) -> tuple[str, ...]:
        """The state besides the voltage: the dynamic gates, loads, synapses and pools, in that order."""
        return (*self.dynamic_gates, *self.loads, *self.synapses, *self.pools)

    @cached_property
    def followed_gates(self) -> tuple[str, ...]:
        """The dynamic gates that the formulas of later gates use."""
        used = {name for gate in self.gates.values() for name in usage.names_used(gate)}
        return tuple(name for name in self.dynamic_gates if name in used - self.parameters.keys())

    @property
    def coupled(self) -> tuple[str, ...]:
        """The hidden states that act on others directly, and not only through the voltage."""
        return (*self.followed_gates, *self.pools)

    @cached_property
    def is_scalar(self) -> bool:
        """One hidden gate, in which the voltage's drift is linear: the case of the fast scalar filter."""
        powers = {channel.gates.get(gate, 1) for channel in self.channels.values() for gate in self.hidden}
        has_factor = any(channel.factor is not None for channel in self.channels.values())
        has_noise = any(gate.noise is not None for gate in self.gates.values())
        is_plain = not (has_factor or has_noise or self.followed_gates)
        return len(self.hidden) == len(self.dynamic_gates) == 1 and powers == {1} and is_plain

    @cached_property
    def gate_parameters(self) -> tuple[str, ...]:
        """Those that move a dynamic gate."""
        used = {name for gate in self.dynamic_gates for name in usage.names_used(self.gates[gate])}
        return tuple(name for name in self.parameters if name in (*used, self.shift, "sigma"))

    @cached_property
    def depends_on_temperature(self) -> bool:
        return any(map(usage.needs_temperature, usage.by_place(self).values()))

    def conductance_of(self, reversal: str) -> str | None:
        """The conductance that multiplies this reversal potential, if there is just one."""
        found = {one.conductance for one in (self.leak, *self.channels.values()) if one.reversal == reversal}
        only = found.pop() if len(found) == 1 else None
        return only if isinstance(only, str) else None
