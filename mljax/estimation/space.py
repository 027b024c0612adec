"""The free parameters as a vector within a box."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mljax.model.names import CONDUCTANCE_OF, LINEAR, SCALES
from mljax.model.parameters import Cell

Limits = Mapping[str, tuple[float, float]]

# The longest step trusted in a parameter that enters nonlinearly; scales are on the log scale.
_TRUST = {"phi": 0.3, "sigma": 0.5, "gamma": 1.0, "V1": 5.0, "V2": 0.3, "V3": 5.0, "V4": 0.3, "tail": 0.1}


class Space(eqx.Module):
    """A position holds the `free` parameters in order, with the logarithms of those that are scales."""

    held: Cell
    lower: Array
    upper: Array
    free: tuple[str, ...] = eqx.field(static=True)

    def among(self, names: tuple[str, ...]) -> np.ndarray:
        """A mask of the coordinates that are in `names`."""
        return np.array([name in names for name in self.free])

    def values(self, position: Array) -> Array:
        logged = self.among(SCALES)
        return jnp.where(logged, jnp.exp(jnp.where(logged, position, 0)), position)

    def slopes(self, position: Array) -> Array:
        """d values / d position."""
        return jnp.where(self.among(SCALES), self.values(position), 1)

    def position_of(self, values: Array) -> Array:
        logged = self.among(SCALES)
        return jnp.where(logged, jnp.log(jnp.where(logged, values, 1)), values)

    def cell(self, position: Array) -> Cell:
        return self.held.replace(**dict(zip(self.free, self.values(position), strict=True)))

    def position(self, cell: Cell) -> Array:
        return self.position_of(jnp.stack([cell[name] for name in self.free]))

    def clip(self, position: Array) -> Array:
        return jnp.clip(position, self.lower, self.upper)

    def on_bound(self, position: Array) -> Array:
        slack = 1e-5 * jnp.abs(position) + 1e-7
        return (position <= self.lower + slack) | (position >= self.upper - slack)

    def step_limits(self, position: Array, trust: float = 1.0) -> tuple[Array, Array]:
        longest = jnp.array([np.inf if name in LINEAR else trust * _TRUST[name] for name in self.free])
        longest = longest.astype(position.dtype)
        return jnp.maximum(self.lower - position, -longest), jnp.minimum(self.upper - position, longest)

    def _conductance_ratio(self, start: Array, end: Array) -> Array:
        """end / start of its free conductance for each reversal potential; 1 for other coordinates."""
        paired = np.array([CONDUCTANCE_OF.get(name) in self.free for name in self.free])
        partner = np.array(
            [self.free.index(CONDUCTANCE_OF[n]) if p else 0 for n, p in zip(self.free, paired, strict=True)]
        )
        return jnp.where(paired, end[partner], 1) / jnp.where(paired, start[partner], 1)

    def move(self, position: Array, step: Array) -> Array:
        """Take `step` along a line that is straight in g and g * V, where the drift is linear.

        One Gauss-Newton step is then the exact solution of the paper's regression.
        """
        return self.clip(position + step / self._conductance_ratio(position, self.clip(position + step)))

    def chord(self, start: Array, end: Array) -> Array:
        """The step for which `move` leads from `start` to `end`."""
        return (end - start) * self._conductance_ratio(start, end)


def make_space(held: Cell, free: tuple[str, ...], limits: Limits, dtype: DTypeLike) -> Space:
    """`limits` are in the parameters' own units. A parameter without any is unbounded."""

    def edges(name: str) -> np.ndarray:
        if name not in limits:
            return np.array([-np.inf, np.inf])
        with np.errstate(divide="ignore"):
            return np.log(limits[name]) if name in SCALES else np.array(limits[name])

    lower, upper = np.array([edges(name) for name in free], dtype).T
    return Space(held.astype(dtype), lower, upper, free)
