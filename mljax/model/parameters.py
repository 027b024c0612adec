"""The parameters of the SDE, as pytrees."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike

from mljax.model.names import AUXILIARY_UNITS, PARAMETERS


class Parameters(eqx.Module):
    """The 15 parameters of the stochastic Morris-Lecar SDE, in ms and mV.

    The defaults are the simulation values of Ditlevsen & Samson (2014). Fields are floats or
    arrays, so a `Parameters` passes through `jit`, `vmap` and `grad`.
    """

    g_L: Any = 0.1
    g_Ca: Any = 0.22
    g_K: Any = 0.4
    V_L: Any = -60.0
    V_Ca: Any = 120.0
    V_K: Any = -84.0
    I: Any = 4.5
    C: Any = 1.0
    gamma: Any = 1.0
    phi: Any = 0.04
    sigma: Any = 0.03
    V1: Any = -1.2
    V2: Any = 18.0
    V3: Any = 2.0
    V4: Any = 30.0

    def __getitem__(self, name: str) -> Any:
        if name not in PARAMETERS:
            raise KeyError(name)
        return getattr(self, name)

    def replace(self, **values: Any) -> "Parameters":
        """A copy with some values changed."""
        return dataclasses.replace(self, **values)

    def to_dict(self) -> dict[str, float]:
        """The values by name, as Python floats."""
        return {name: float(getattr(self, name)) for name in PARAMETERS}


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


class Cell(eqx.Module):
    """The SDE's parameters with the two that tie it to a recording.

    `gain` turns injected current into the units of `I`. `tail` is the reciprocal of the
    innovations' degrees of freedom, used only with Student-t innovations.
    """

    params: Parameters
    gain: Any = 1.0
    tail: Any = 0.25

    def __getitem__(self, name: str) -> Any:
        return getattr(self if name in AUXILIARY_UNITS else self.params, name)

    def replace(self, **values: Any) -> "Cell":
        gain, tail = values.pop("gain", self.gain), values.pop("tail", self.tail)
        return Cell(self.params.replace(**values), gain, tail)

    def astype(self, dtype: DTypeLike) -> "Cell":
        def cast(value: Any) -> Any:
            return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)

        return jax.tree.map(cast, self)
