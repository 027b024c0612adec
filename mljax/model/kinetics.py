"""The forms that a gate's kinetics can take. Voltages are in mV, rates in 1/ms and times in ms.

Wherever a number can stand, so can a parameter's name, or for a scale "-name".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

from jax import Array

from mljax.numerics.arrays import namespace, sigmoid

Quantity = float | str
Lookup = Callable[[Quantity], Array]
RateForm = Literal["exponential", "sigmoid", "exponential-linear"]

# Beyond this a gate is shut, open or instant to well within rounding, and derivatives would overflow float32.
_MAX_EXPONENT = 18.0


def _exp(x: Array, limit: float = _MAX_EXPONENT) -> Array:
    xp = namespace(x)
    return xp.exp(xp.clip(x, -limit, limit))


def exponential_linear(x: Array) -> Array:
    """x / (1 - exp(-x)), with a series where that is 0 / 0."""
    xp, near = namespace(x), abs(x) < 0.4
    series = 1 + x / 2 + x**2 * (1 / 12 - x**2 * (1 / 720 - x**2 / 30240))
    return xp.where(near, series, x / xp.where(near, 1, 1 - _exp(-x)))


RATE_SHAPES: dict[str, Callable[[Array], Array]] = {
    "exponential": _exp,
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


@dataclass(frozen=True)
class RateGate:
    """Opens and closes at the given rates. An `instant` one is always at its steady state."""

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
class SigmoidGate:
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
class MorrisLecarGate:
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
        growth = _exp((voltage - value(self.midpoint)) / (2 * value(self.scale)), _MAX_EXPONENT / 2)
        return growth**4 / (1 + growth**4), value(self.rate) * (growth + 1 / growth) / 2


Gate = RateGate | SigmoidGate | MorrisLecarGate
