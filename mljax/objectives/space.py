"""The free parameters as a vector within a box."""

from collections.abc import Mapping
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mljax.model.cell import Cell
from mljax.model.parts import Prior
from mljax.model.ranges import Limits
from mljax.model.roles import ROLES, ROLES_BY_FACTORS, Role
from mljax.model.series import Series
from mljax.numerics import lanes
from mljax.numerics.arrays import namespace
from mljax.objectives.block_prior import TonicFiring
from mljax.objectives.priors import Priors, make_priors


class Space(eqx.Module):
    """A position holds the `free` parameters in order, with the logarithms of those that are scales."""

    held: Cell
    lower: Array
    upper: Array
    free: tuple[str, ...] = eqx.field(static=True)
    priors: Priors | None = None
    # With dozens of parameters far from any regression's start, steps by a factor are the safer ones.
    by_factors: bool = eqx.field(static=True, default=False)
    tonic: TonicFiring | None = None
    # Of a sample, where the filter weighs them. With `clamped` sweeps, theirs follows on a last axis.
    weight: Array | None = None
    clamped: Series | None = None  # the same cell in voltage clamp, whose term is added to the filter's

    def among(self, names: tuple[str, ...]) -> np.ndarray:
        """A mask of the coordinates that are in `names`."""
        return np.array([name in names for name in self.free])

    def with_role(self, *roles: str) -> np.ndarray:
        return np.array([self.held.neuron.role(name) in roles for name in self.free])

    @property
    def roles(self) -> list[Role]:
        table = ROLES_BY_FACTORS if self.by_factors else ROLES
        return [table[self.held.neuron.role(name)] for name in self.free]

    @property
    def logged(self) -> np.ndarray:
        return np.array([role.logged for role in self.roles])

    def part(self, index: np.ndarray, held: Cell) -> "Space":
        lower, upper, priors = jax.tree.map(lambda x: x[index], (self.lower, self.upper, self.priors))
        free = tuple(self.free[i] for i in index)
        return replace(self, held=held, lower=lower, upper=upper, free=free, priors=priors)

    def prior(self, position: Array) -> tuple[Array, Array, Array]:
        """Of the parameters' own priors: the logarithm, its gradient, and the diagonal of its information."""
        if self.priors is None:
            return jnp.zeros_like(position[0]), jnp.zeros_like(position), jnp.zeros_like(position)
        priors = self.priors
        distance, slope = jax.jvp(
            lambda x: priors.distances(self.values(x)), (position,), (jnp.ones_like(position),)
        )
        return -(distance**2).sum() / 2, -distance * slope, slope**2

    def violations(self, position: Array) -> Array:
        """Of the prior that the cell keeps firing, in standard deviations."""
        return position[:0] if self.tonic is None else self.tonic.violations(self.cell(position))

    def log_prior(self, position: Array) -> Array:
        return self.prior(position)[0] - (self.violations(position) ** 2).sum() / 2

    def values(self, position: Array) -> Array:
        xp, logged = namespace(position), self.logged
        return xp.where(logged, xp.exp(xp.where(logged, position, 0)), position)

    def slopes(self, position: Array) -> Array:
        """d values / d position."""
        return namespace(position).where(self.logged, self.values(position), 1)

    def directions(self, position: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """The free values, and their slopes along each coordinate in turn. Idle directions may follow."""
        values, slopes = self.values(position), self.slopes(position)
        units = np.eye(len(self.free), lanes.filled(len(self.free)), dtype=position.dtype)
        return (
            dict(zip(self.free, values, strict=True)),
            {name: slope * unit for name, slope, unit in zip(self.free, slopes, units, strict=True)},
        )

    def position_of(self, values: Array) -> Array:
        xp, logged = namespace(values), self.logged
        return xp.where(logged, xp.log(xp.where(logged, values, 1)), values)

    def cell(self, position: Array) -> Cell:
        """On the host, a batch of spaces takes a row for each."""
        return self.held.replace(**dict(zip(self.free, self.values(position).T, strict=True)))

    def position(self, cell: Cell) -> Array:
        return self.position_of(namespace(cell).stack([cell[name] for name in self.free]))

    def clip(self, position: Array) -> Array:
        return namespace(position, self.lower, self.upper).clip(position, self.lower, self.upper)

    def on_bound(self, position: Array) -> Array:
        slack = 1e-5 * abs(position) + 1e-7
        return (position <= self.lower + slack) | (position >= self.upper - slack)

    def step_limits(self, position: Array, trust: float = 1.0) -> tuple[Array, Array]:
        longest = jnp.array([trust * role.trust for role in self.roles], position.dtype)
        return jnp.maximum(self.lower - position, -longest), jnp.minimum(self.upper - position, longest)

    def conductance_ratio(self, start: Array, end: Array) -> Array:
        """end / start of its free conductance for each reversal potential; 1 for other coordinates."""
        partners = [self.held.neuron.conductance_of(name) for name in self.free]
        paired = np.array([name in self.free and not self.by_factors for name in partners])
        partner = np.array([self.free.index(name) if name in self.free else 0 for name in partners])
        xp = namespace(start, end)
        return xp.where(paired, end[..., partner], 1) / xp.where(paired, start[..., partner], 1)

    def move(self, position: Array, step: Array) -> Array:
        """Take `step` along a line that is straight in g and g * V, where the drift is linear.

        One Gauss-Newton step is then the exact solution of the paper's regression.
        """
        return self.clip(position + step / self.conductance_ratio(position, self.clip(position + step)))

    def chord(self, start: Array, end: Array) -> Array:
        """The step for which `move` leads from `start` to `end`."""
        return (end - start) * self.conductance_ratio(start, end)


def make_space(
    held: Cell,
    free: tuple[str, ...],
    limits: Limits,
    dtype: DTypeLike,
    priors: Mapping[str, Prior] | None = None,
    *,
    by_factors: bool = False,
) -> Space:
    """`limits` are in the parameters' own units. A parameter without any is unbounded."""
    roles = ROLES_BY_FACTORS if by_factors else ROLES

    def edges(name: str) -> np.ndarray:
        if name not in limits:
            return np.array([-np.inf, np.inf])
        with np.errstate(divide="ignore"):
            return np.log(limits[name]) if roles[held.neuron.role(name)].logged else np.array(limits[name])

    lower, upper = np.array([edges(name) for name in free], dtype).T
    return Space(held.astype(dtype), lower, upper, free, make_priors(priors or {}, free, dtype), by_factors)
