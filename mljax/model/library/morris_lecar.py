"""The parameters of Ditlevsen & Samson (2014), and how their neuron is fitted to any cell."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike

from mljax.model.ranges import Extent, Limits, Ranges
from mljax.model.values import Value


class Parameters(eqx.Module):
    """The 15 parameters of the stochastic Morris-Lecar SDE, in ms and mV.

    The defaults are the simulation values of Ditlevsen & Samson (2014). Fields are floats or
    arrays, so a `Parameters` passes through `jit`, `vmap` and `grad`.
    """

    g_L: Value = 0.1
    g_Ca: Value = 0.22
    g_K: Value = 0.4
    V_L: Value = -60.0
    V_Ca: Value = 120.0
    V_K: Value = -84.0
    I: Value = 4.5
    C: Value = 1.0
    gamma: Value = 1.0
    phi: Value = 0.04
    sigma: Value = 0.03
    V1: Value = -1.2
    V2: Value = 18.0
    V3: Value = 2.0
    V4: Value = 30.0

    def __getitem__(self, name: str) -> Value:
        if name not in self.keys():
            raise KeyError(name)
        return getattr(self, name)

    def keys(self) -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(self))

    def replace(self, **values: Value) -> "Parameters":
        """A copy with some values changed."""
        return dataclasses.replace(self, **values)

    def to_dict(self) -> dict[str, float]:
        """The values by name, as Python floats."""
        return {name: float(value) for name, value in dict(self).items()}


PAPER = Parameters()

# The paper's estimates for a turtle motoneuron: Table 1, second set.
TURTLE = Parameters(
    g_L=1.046,
    g_Ca=12.906,
    g_K=20.878,
    V_Ca=98.698,
    V_K=-67.097,
    I=-65.403,
    gamma=2.466,
    phi=2.153,
    sigma=0.05,
    V1=-2.4,
    V2=36.0,
    V3=4.0,
    V4=60.0,
)


PAPER_FREE = ("g_L", "g_Ca", "g_K", "gamma", "V_K", "phi", "V_Ca", "I")
SHAPES = ("V1", "V2", "V3", "V4")


class MorrisLecarRanges(Ranges):
    """It stands in for cells of any speed and offset, so bounds and starts come from the recording."""

    def recorded_free(self) -> tuple[str, ...]:
        return (*PAPER_FREE, *SHAPES, "sigma")

    def recorded_bounds(self, levels: Extent, capacitance: float) -> Limits:
        """Rates are bounded for a 0.1 ms step, and widen for the faster or slower cell of another."""
        low, median, peak = levels.low, levels.typical, max(levels.peak, levels.typical + 20)
        slow, fast = min(0.1 / levels.dt, 1.0), max(0.1 / levels.dt, 1.0)
        return {
            "g_L": (1e-3 * slow * capacitance, 20 * fast * capacitance),
            "g_Ca": (1e-2 * slow * capacitance, 200 * fast * capacitance),
            "g_K": (1e-2 * slow * capacitance, 200 * fast * capacitance),
            "V_L": (low - 150, peak),
            "V_K": (low - 70, median + 20),
            "V_Ca": (peak - 5, peak + 150),
            "V1": (median - 15, peak + 10),
            "V2": (2.0, 60.0),
            "V3": (median - 25, peak + 20),
            "V4": (3.0, 100.0),
            "phi": (2e-3 * slow, 20 * fast),
            "gamma": (0.02 * slow**0.5, 20 * fast**0.5),
        }

    def search_ranges(self, levels: Extent) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        span = levels.peak - levels.low
        return {
            "phi": (jnp.log(5e-4 / levels.dt), jnp.log(0.5 / levels.dt)),
            "V1": (levels.typical, levels.peak),
            "V2": (jnp.log(span / 25), jnp.log(span / 2)),
            "V3": (levels.typical - span / 10, levels.peak),
            "V4": (jnp.log(span / 15), jnp.log(span)),
        }

    def guesses(self, levels: Extent) -> dict[str, ArrayLike]:
        conductance = 0.05 / levels.dt
        potentials = {"V_L": levels.typical, "V_Ca": levels.peak + 40, "V_K": levels.low - 15}
        return {"g_L": conductance / 5, "g_Ca": conductance, "g_K": conductance, "I": 0.0, **potentials}
