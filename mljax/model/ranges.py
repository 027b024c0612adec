"""Where a likelihood fit looks for a neuron's parameters, and how far it may go, by their roles."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jax.typing import ArrayLike

from mljax.model.neuron import Neuron
from mljax.model.roles import FLUCTUATIONS, ROLES

Limits = dict[str, tuple[float, float]]

# How far from its usual value a parameter may go: by a factor if it is positive, in mV for a potential,
# and otherwise in multiples of its size.
_BOUND_REACH = {
    "conductance": 1000.0,
    "reversal": 100.0,
    "midpoint": 60.0,
    "scale": 10.0,
    "rate": 100.0,
    **dict.fromkeys(("tau", "concentration", "influx", "factor"), 100.0),
    **dict.fromkeys(FLUCTUATIONS, 1000.0),
    "offset": 10.0,
}
_SEARCH_REACH = {"midpoint": 15.0, "scale": 2.0, "rate": 10.0, "tau": 10.0, "offset": 0.5}
_SEARCH_REACH |= dict.fromkeys(("concentration", "influx", "factor"), 3.0)

# A conductance whose usual value is 0 is treated as this, in mS/cm2.
SMALL_CONDUCTANCE = 0.01


class Extent(NamedTuple):
    """Of a recording, in mV; and its step in ms. They are traced while the search runs."""

    low: float
    typical: float
    peak: float
    dt: float


class Ranges:
    def __init__(self, neuron: Neuron) -> None:
        self.neuron = neuron

    def recorded_free(self) -> tuple[str, ...]:
        return tuple(self.neuron.free)

    def usual(self, name: str) -> float:
        value = self.neuron.parameter(name).value
        return value or SMALL_CONDUCTANCE * (self.neuron.role(name) in ("conductance", *FLUCTUATIONS))

    def _around_usual(self, reaches: Mapping[str, float]) -> Limits:
        limits = {}
        for name in self.neuron.with_role(*reaches):
            usual, reach = self.usual(name), reaches[self.neuron.role(name)]
            is_signed = self.neuron.role(name) in ("reversal", "midpoint", "offset")
            reach *= self.neuron.size_of(name)
            limits[name] = (usual - reach, usual + reach) if is_signed else (usual / reach, usual * reach)
        return limits

    def has_run_away(self, name: str, value: float) -> bool:
        """Is this a conductance at its usual upper bound, which only keeps a fit from overflowing?"""
        if name not in self.neuron.with_role("conductance") or self.neuron.parameter(name).bounds:
            return False
        return math.isclose(value, _BOUND_REACH["conductance"] * self.usual(name), rel_tol=1e-3)

    def simulated_bounds(self) -> Limits:
        """The potentials' bounds only keep an unidentified fit from overflowing."""
        conductances = dict.fromkeys(self.neuron.with_role("conductance"), (1e-4, math.inf))
        return conductances | dict.fromkeys(self.neuron.with_role("reversal"), (-1000.0, 1000.0))

    def recorded_bounds(self, levels: Extent, capacitance: float) -> Limits:
        return self._around_usual(_BOUND_REACH) | {"gamma": (1e-3, 100.0)}

    def search_ranges(self, levels: Extent) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        """For each kinetic parameter, on the scale that it is estimated on."""
        return {
            name: (math.log(low), math.log(high)) if ROLES[self.neuron.role(name)].logged else (low, high)
            for name, (low, high) in self._around_usual(_SEARCH_REACH).items()
        }

    def guesses(self, levels: Extent) -> dict[str, ArrayLike]:
        """For the linear parameters, which a regression then improves; and for the synapses' log sds."""
        linear: dict[str, ArrayLike] = {
            name: self.usual(name) for name in self.neuron.with_role("conductance", "reversal", "I")
        }
        return linear | {name: math.log(self.usual(name)) for name in self.neuron.with_role(*FLUCTUATIONS)}
