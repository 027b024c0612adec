"""What a fit assumes about a neuron before it looks: what is free, within which bounds, and where to start.

These defaults serve any neuron. A built-in overrides them with what is known about it.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mljax.model.names import ROLES
from mljax.model.neuron import Neuron
from mljax.model.parts import Parameter

Limits = dict[str, tuple[float, float]]

# How far from its usual value a parameter may go: by a factor if it is positive, else in mV.
_BOUND_REACH = {
    "conductance": 1000.0,
    "reversal": 100.0,
    "midpoint": 60.0,
    "scale": 10.0,
    "rate": 100.0,
    "tau": 100.0,
}
_SEARCH_REACH = {"midpoint": 15.0, "scale": 2.0, "rate": 10.0, "tau": 10.0}

# A conductance whose usual value is 0 is treated as this, in mS/cm2.
_SMALL_CONDUCTANCE = 0.01


class Levels(NamedTuple):
    """Of a recording, in mV; and its step in ms."""

    low: Any
    typical: Any
    peak: Any
    dt: Any


class Landmarks(NamedTuple):
    """What can be read off a cell's sweeps without a model."""

    threshold: float  # mV: the low end of its spikes' onsets
    peak: float  # mV
    width: float  # ms, at half height
    rest: float  # mV
    tau: float  # ms: the membrane's time constant
    resistance: float  # mV per unit of current


class Habits:
    # Is it fitted to predict a real cell: by the tracking filter and a match, from `for_cell`?
    predictive = False

    def __init__(self, neuron: Neuron) -> None:
        self.neuron = neuron

    def params(self, values: Mapping[str, Any]) -> Any:
        """The pytree for these values, with the usual ones for the rest."""
        return self.neuron.params.replace(**values)

    def recorded_free(self) -> tuple[str, ...]:
        return tuple(self.neuron.free)

    def _usual(self, name: str) -> float:
        value = self.neuron.parameter(name).value
        return value or _SMALL_CONDUCTANCE * (self.neuron.role(name) == "conductance")

    def _around_usual(self, reaches: Mapping[str, float]) -> Limits:
        limits = {}
        for name in self.neuron.with_role(*reaches):
            usual, reach = self._usual(name), reaches[self.neuron.role(name)]
            in_millivolts = self.neuron.role(name) in ("reversal", "midpoint")
            limits[name] = (usual - reach, usual + reach) if in_millivolts else (usual / reach, usual * reach)
        return limits

    def simulated_bounds(self) -> Limits:
        """The potentials' bounds only keep an unidentified fit from overflowing."""
        conductances = dict.fromkeys(self.neuron.with_role("conductance"), (1e-4, math.inf))
        return conductances | dict.fromkeys(self.neuron.with_role("reversal"), (-1000.0, 1000.0))

    def recorded_bounds(self, levels: Levels, capacitance: float) -> Limits:
        return self._around_usual(_BOUND_REACH) | {"gamma": (1e-3, 100.0)}

    def search_ranges(self, levels: Levels) -> dict[str, tuple[Any, Any]]:
        """For each kinetic parameter, on the scale that it is estimated on."""
        return {
            name: (math.log(low), math.log(high)) if ROLES[self.neuron.role(name)].logged else (low, high)
            for name, (low, high) in self._around_usual(_SEARCH_REACH).items()
        }

    def guesses(self, levels: Levels) -> dict[str, Any]:
        """For the linear parameters, which a regression then improves."""
        return {name: self._usual(name) for name in self.neuron.with_role("conductance", "reversal", "I")}

    def for_cell(self, cell: Landmarks, *, fluctuating: bool) -> dict[str, Parameter]:
        """Of a predictive neuron: each parameter's start, with a prior if it can be estimated."""
        raise NotImplementedError
