"""What a neuron is made of, besides the gates of `kinetics`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mljax.model.kinetics import Formula, Quantity

CALCIUM_LAWS = ("nernst", "ghk")


@dataclass(frozen=True)
class Prior:
    """A normal law for a parameter. With `log`, for its logarithm: `mean` is then its median."""

    mean: float
    sd: float
    log: bool = False

    def dominates(self, estimate: float, se: float) -> bool:
        """Does the prior supply more than half of this estimate's precision?"""
        return bool(2 * se**2 > (self.sd * estimate if self.log else self.sd) ** 2)

    def lies_outside(self, low: float, high: float) -> bool:
        """Is all of this range more than three standard deviations from the mean?"""
        if self.log:
            low, high = (math.log(end / self.mean) if end > 0 else -math.inf for end in (low, high))
            return max(low, -high) > 3 * self.sd
        return max(low - self.mean, self.mean - high) > 3 * self.sd


@dataclass(frozen=True)
class Parameter:
    """Its usual value: what is simulated, what is held, and around which a fit looks for a start."""

    value: float
    bounds: tuple[float, float] | None = None
    prior: Prior | None = None


@dataclass(frozen=True)
class Channel:
    """Carries conductance * (V - reversal) times each of its `gates`, by name, raised to a power.

    Attributes:
        conductance: In mS/cm2.
        reversal: In mV; or "nernst", for the Nernst potential of its `ion`; or "ghk", for that ion's
            Goldman-Hodgkin-Katz driving force in place of V - reversal.
        gates: The power of each.
        ion: The pool that its current feeds.
        permeability: In um/s, in place of both `conductance` and `reversal`. The current then follows the
            Goldman-Hodgkin-Katz equation for its `ion`.
        factor: A formula that multiplies the current. It can use any gate by its name.
        kind: What a drug would block, such as "sodium". By default `compare` tells it from the behaviour.
    """

    conductance: Quantity | None = None
    reversal: Quantity | None = None
    gates: Mapping[str, int] = field(default_factory=dict)
    ion: str | None = None
    permeability: Quantity | None = None
    factor: Formula | None = None
    kind: str | None = None

    @property
    def follows_pool(self) -> bool:
        """Does its driving force depend on the concentration?"""
        return self.ion is not None and self.reversal in (None, *CALCIUM_LAWS)


@dataclass(frozen=True)
class Pool:
    """Calcium under the membrane, in mM. It changes at influx * inward + (rest - concentration) / tau.

    `inward` is the inward current of the channels that feed it, in uA/cm2.

    Attributes:
        rest: The concentration that it returns to.
        tau: In ms.
        influx: In mM/ms for each uA/cm2.
        outside: The concentration outside the cell.
        first: The concentration at the start of a sweep. By default it is `rest`.
        change: A formula for the rate of change in mM/ms, in place of `rest`, `tau` and `influx`.
    """

    rest: Quantity | None = None
    tau: Quantity | None = None
    influx: Quantity | None = None
    outside: Quantity = 2.0
    first: Quantity | None = None
    change: Formula | None = None

    @property
    def at_first(self) -> Quantity:
        return (self.rest or 0.0) if self.first is None else self.first


@dataclass(frozen=True)
class Load:
    """A passive dendrite. It draws conductance * (V - W), where W follows V with the time constant `tau`."""

    conductance: Quantity
    tau: Quantity


@dataclass(frozen=True)
class Synapse:
    """Many synapses together, as one conductance that fluctuates: an Ornstein-Uhlenbeck process.

    Without a `reversal` it is a hidden current into the cell, and its `mean` and `sd` are in uA/cm2.

    Attributes:
        mean: In mS/cm2.
        sd: Its standard deviation. The law is normal, so a large one makes it negative at times.
        tau: The time constant of its fluctuations, in ms.
        reversal: In mV.
    """

    mean: Quantity
    sd: Quantity
    tau: Quantity
    reversal: Quantity | None = None


@dataclass(frozen=True)
class Protocol:
    """How a neuron is simulated by default.

    `first_gate` is one value for all gates, or has some by name. The others start at their steady states.
    """

    duration: float = 200.0
    dt: float = 0.1
    first_voltage: float = -65.0
    first_gate: float | Mapping[str, float] | None = None


@dataclass(frozen=True)
class Guess:
    """What a tracking fit assumes about one parameter.

    Attributes:
        start: A number, or a formula of the recording's landmarks such as "threshold + 22". The prior is
            centred there. By default it is the parameter's usual value.
        sd: The prior's standard deviation: in its unit for a potential or a current, and otherwise that of
            the logarithm. By default it follows from the parameter's role.
        bounds: The lowest and highest value. By default they lie three standard deviations away.
    """

    start: Quantity | None = None
    sd: float | None = None
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class FitDefaults:
    """How `fit` treats a neuron unless it is told otherwise. With another method, none of this applies.

    Attributes:
        method: "tracking", "direct" or "saem".
        hold: If given, every other parameter is estimated, and the neuron's `free` serves studies only.
        optional: Conductances that are kept only if the recording supports them.
        forbid_block: Adds a prior under which no steady state is stable where the cell should keep firing.
        parameters: A `Guess` for any parameter, or for `gain`, `electrode` or `slack`.
        fluctuating: Guesses that replace those under a fluctuating current.
        move_held: With False, a parameter that is not estimated keeps its usual value, and not its `start`.
    """

    method: str
    hold: Sequence[str] | None = None
    parameters: Mapping[str, Guess] = field(default_factory=dict)
    fluctuating: Mapping[str, Guess] = field(default_factory=dict)
    move_held: bool | None = None
    optional: Sequence[str] | None = None
    forbid_block: bool | None = None
