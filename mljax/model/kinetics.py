"""The forms that a gate's kinetics can take. Voltages are in mV, rates in 1/ms and times in ms.

Wherever a number can stand, so can a parameter's name, or for a scale "-name".
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, cast

from jax import Array

from mljax.model.formulas.evaluation import evaluate
from mljax.model.formulas.parsing import parse
from mljax.model.formulas.singularities import ready
from mljax.numerics.arrays import namespace
from mljax.numerics.curves import MAX_EXPONENT, bounded_exp, exponential_linear, sigmoid

Quantity = float | str
Lookup = Callable[[Quantity], Array]
RateForm = Literal["exponential", "sigmoid", "exponential-linear"]

Formula = float | str

# A formula's time constant may reach 0. This one, in ms, is as good as instant.
_SHORTEST_TAU = 1e-4

RATE_SHAPES: dict[str, Callable[[Array], Array]] = {
    "exponential": bounded_exp,
    "sigmoid": sigmoid,
    "exponential-linear": exponential_linear,
}


@dataclass(frozen=True)
class Rate:
    """NeuroML's rates: `rate` times exp(x), 1 / (1 + exp(-x)) or x / (1 - exp(-x)).

    x is (V - midpoint) / scale.
    """

    form: RateForm
    rate: Quantity
    midpoint: Quantity
    scale: Quantity

    def at(self, value: Lookup, voltage: Array) -> Array:
        return value(self.rate) * RATE_SHAPES[self.form]((voltage - value(self.midpoint)) / value(self.scale))


@dataclass(frozen=True, kw_only=True)
class Adjustable:
    """What any form of gate can have.

    Attributes:
        shift: Moves its curves towards higher voltages, in mV.
        pace: Multiplies its speed.
        q10: Multiplies its speed for every 10 degrees that the neuron is warmer than `measured_at`.
        measured_at: In degrees Celsius.
        noise: Noise of its own, on the scale of `sigma`. The two variances add.
    """

    shift: Quantity | None = None
    pace: Quantity | None = None
    q10: Quantity | None = None
    measured_at: float | None = None
    noise: Quantity | None = None

    def paced(self, value: Lookup, rate: Array) -> Array:
        if self.q10 is not None and self.measured_at is not None:
            rate = rate * value(self.q10) ** ((value("temperature") - self.measured_at) / 10)
        return rate if self.pace is None else rate * value(self.pace)


@dataclass(frozen=True)
class RateGate(Adjustable):
    """Opens and closes at the given rates. An `instant` one is always at its steady state.

    Like every gate it takes the keywords `shift`, `pace`, `q10`, `measured_at` and `noise`, as in a file.
    """

    opening: Rate
    closing: Rate
    instant: bool = False
    form: ClassVar[str] = "rates"

    def steady(self, value: Lookup, voltage: Array) -> Array:
        return self.relaxation(value, voltage)[0]

    def relaxation(self, value: Lookup, voltage: Array) -> tuple[Array, Array]:
        """The steady state, and the rate at which the gate approaches it."""
        if self._is_mirrored:
            share = sigmoid((voltage - value(self.opening.midpoint)) / value(self.opening.scale))
            opening, closing = value(self.opening.rate) * share, value(self.closing.rate) * (1 - share)
        else:
            opening, closing = self.opening.at(value, voltage), self.closing.at(value, voltage)
        total = opening + closing + 1e-9
        return opening / total, total

    @property
    def _is_mirrored(self) -> bool:
        """Two sigmoids that add up to 1 need only one exponential."""
        first, second = self.opening, self.closing
        same = first.form == second.form == "sigmoid" and first.midpoint == second.midpoint
        return same and (second.scale == f"-{first.scale}" or first.scale == f"-{second.scale}")


@dataclass(frozen=True)
class SigmoidGate(Adjustable):
    """The steady state is 1 / (1 + exp(-(V - midpoint) / scale)). Without a time constant it is instant."""

    midpoint: Quantity
    scale: Quantity
    tau: Quantity | None = None
    form: ClassVar[str] = "sigmoid"

    @property
    def instant(self) -> bool:
        return self.tau is None

    def steady(self, value: Lookup, voltage: Array) -> Array:
        return sigmoid((voltage - value(self.midpoint)) / value(self.scale))

    def relaxation(self, value: Lookup, voltage: Array) -> tuple[Array, Array]:
        assert self.tau is not None
        return self.steady(value, voltage), namespace(voltage).ones_like(voltage) / value(self.tau)


@dataclass(frozen=True)
class MorrisLecarGate(Adjustable):
    """With x = (V - midpoint) / scale, the steady state is (1 + tanh(x)) / 2.

    It is approached at `rate` times cosh(x / 2). Without a rate the gate is instant.
    """

    midpoint: Quantity
    scale: Quantity
    rate: Quantity | None = None
    form: ClassVar[str] = "morris-lecar"

    @property
    def instant(self) -> bool:
        return self.rate is None

    def steady(self, value: Lookup, voltage: Array) -> Array:
        x = (voltage - value(self.midpoint)) / value(self.scale)
        return 0.5 + 0.5 * namespace(x).tanh(x)

    def relaxation(self, value: Lookup, voltage: Array) -> tuple[Array, Array]:
        assert self.rate is not None
        growth = bounded_exp((voltage - value(self.midpoint)) / (2 * value(self.scale)), MAX_EXPONENT / 2)
        return growth**4 / (1 + growth**4), value(self.rate) * (growth + 1 / growth) / 2


def number_of(formula: Formula, values: Mapping[str, float]) -> float:
    return float(evaluate(parse(formula), lambda name: cast(Array, float(values[name]))))


def work_out(formula: Formula, value: Lookup, /, **given: Array) -> Array:
    """The names that are not `given` are looked up. The result has the shape of `V`."""
    found = evaluate(ready(formula), lambda name: given[name] if name in given else value(name))
    return found + namespace(given["V"]).zeros_like(given["V"])


@dataclass(frozen=True)
class FormulaGate(Adjustable):
    """Kinetics as formulas of `V`, `temperature`, the parameters, the pools and earlier dynamic gates.

    Attributes:
        opening: The rate in 1/ms. `steady_state` and `tau` can use it by this name.
        closing: Likewise.
        steady_state: By default opening / (opening + closing).
        tau: The time constant in ms. By default 1 / (opening + closing).
        instant: Whether it is always at its steady state, as a gate without rates or `tau` is.
    """

    opening: Formula | None = None
    closing: Formula | None = None
    steady_state: Formula | None = None
    tau: Formula | None = None
    instant: bool = False
    form: ClassVar[str] = "formulas"

    def __post_init__(self) -> None:
        if self.tau is None and self.opening is None:
            vars(self)["instant"] = True

    @property
    def formulas(self) -> dict[str, Formula]:
        names = "opening", "closing", "steady_state", "tau"
        return {name: formula for name in names if (formula := getattr(self, name)) is not None}

    def curves(self, value: Lookup, voltage: Array) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for name, formula in self.formulas.items():
            rates = {key: found[key] for key in ("opening", "closing") if key in found}
            found[name] = work_out(formula, value, V=voltage, **rates)
        return found

    def steady(self, value: Lookup, voltage: Array) -> Array:
        return self.relaxation(value, voltage)[0]

    def relaxation(self, value: Lookup, voltage: Array) -> tuple[Array, Array]:
        curves = self.curves(value, voltage)
        total = curves.get("opening", 0.0) + curves.get("closing", 0.0) + 1e-12
        steady = curves["steady_state"] if "steady_state" in curves else curves["opening"] / total
        xp = namespace(curves)
        if "tau" in curves:
            return steady, 1 / xp.maximum(curves["tau"], _SHORTEST_TAU)
        return steady, xp.clip(total, 0, 1 / _SHORTEST_TAU)


Gate = RateGate | SigmoidGate | MorrisLecarGate | FormulaGate


def can_start_at(gate: Gate, share: float) -> bool:
    """The noise of other gates never takes them to 0 or 1, but formulas can."""
    return 0 <= share <= 1 if isinstance(gate, FormulaGate) else 0 < share < 1
