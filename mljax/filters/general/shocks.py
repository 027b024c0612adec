"""The general filter's step, as a function of the standard normal noise that drives the state."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.interface import with_derivatives
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import fused_loops, lanes, strategy
from mljax.numerics.recursions import Pair
from mljax.numerics.sharing import kept
from mljax.simulation import forecast


class Outlook(NamedTuple):
    """Where a state is heading, before any noise."""

    mean: Array
    local: forecast.Linearised
    noise: forecast.Noise


class Driven(NamedTuple):
    state: Array
    miss: Array  # of the recorded voltage, standardised
    log_density: Array  # of the recorded voltage, less `innovations.log_constant`


class DrivenModel(NamedTuple):
    """States and shocks may have lanes."""

    cell: Cell
    series: Series
    scheme: str
    substeps: int
    tail: Array | None

    def look_ahead(self, interval: forecast.Interval, state: Array) -> Outlook:
        ahead = forecast.mean(self.cell, state, interval, self.scheme, self.substeps)
        local = forecast.linearised(self.cell, state, ahead, interval.dt, self.scheme)
        return Outlook(ahead, local, forecast.noise(self.cell, local, interval.dt, self.scheme))

    def drive(
        self, interval: forecast.Interval, weight: Array | float, outlook: Outlook, shocks: Array
    ) -> Driven:
        """`shocks[1:]` move the gates, and `shocks[0]` splits the miss between current and amplifier.

        For that split the current noise is taken as normal, with its variance divided by `weight`, and the
        density corrects for that.
        """
        cell, (ahead, _, noise) = self.cell, outlook
        wander, measurement = jnp.sqrt(noise.gate_variance) * shocks[1:], forecast.measurement_variance(cell)
        gap = kept(interval.voltage - ahead[0] - lanes.total(noise.lead * wander))
        total, kick = noise.variance / weight + measurement, gap
        if cell.measurement_noise is not None:
            share = noise.variance / weight / total
            kick = share * gap + jnp.sqrt(share) * cell.measurement_noise * shocks[0]
        log_density = -(gap**2 / total + jnp.log(total)) / 2
        if self.tail is not None:
            square = kick**2 / noise.variance
            log_density += innovations.log_kernel(square, self.tail) + (weight * square - jnp.log(weight)) / 2
        moved = lanes.prepend(interval.voltage - (gap - kick), ahead[1:] + wander + noise.follow * kick[None])
        sds = [lax.stop_gradient(jnp.sqrt(x)) for x in forecast.restart_variances(cell, self.series)]
        fresh = lanes.vector(interval.restart, gap) + lanes.vector(sds, gap) * shocks
        linked = jnp.broadcast_to(interval.linked, gap.shape)
        miss, log_density = (jnp.where(linked, x, 0) for x in (gap * lax.rsqrt(total), log_density))
        return Driven(kept(jnp.where(linked[None], moved, fresh)), miss, log_density)


def _driven_path(model: DrivenModel, shocks: Array, path_of_lane: Array) -> tuple[Array, Array, Array]:
    """In each lane: the residuals, the rest of the log-likelihood, and the share of gamma in the noise."""
    cell, like = model.cell, path_of_lane[0]

    def advance(carry: Pair, inputs: tuple[forecast.Interval, Array]) -> tuple[Pair, Pair]:
        (state, log_scale), (interval, of_paths) = carry, inputs
        outlook = model.look_ahead(interval, state)
        driven = model.drive(interval, 1.0, outlook, lanes.times(of_paths[..., None], path_of_lane))
        log_scale -= jnp.where(interval.linked, jnp.log(outlook.noise.variance) / 2, 0)
        share = outlook.noise.from_gamma / outlook.noise.variance
        return (driven.state, log_scale), (driven.miss * cell["gamma"], share)

    steps = forecast.intervals(cell, model.series)
    first = lanes.vector([x[0] for x in steps.restart], like), jnp.zeros_like(like)
    inputs = steps, jnp.moveaxis(shocks, 0, -1)
    (_, log_scale), (values, share) = fused_loops.scan(advance, first, inputs)
    return values, log_scale, share


def _of_one_path(model: DrivenModel, names: list[str], shocks: Array) -> tuple[Array, ...]:
    def outcome(cell: Cell) -> list[Array]:
        found = _driven_path(model._replace(cell=cell), shocks[None], jnp.ones((1, 1), shocks.dtype))
        return [x[..., 0] for x in found]

    (values, _, share), (slopes, tilts, _) = with_derivatives(outcome, model.cell, names)
    return values, slopes, tilts, share


def at_fixed_shocks(model: DrivenModel, names: list[str], shocks: Array) -> tuple[Array, ...]:
    """The arrays of `Residuals` for each path of `shocks`, which are (paths, samples, state).

    The voltage is exact. On a CPU, each lane takes one path and the slope in one of the `names`.
    """
    if strategy.accelerated():
        return jax.vmap(partial(_of_one_path, model, names))(shocks)
    paths, each, dtype = len(shocks), max(len(names), 1), shocks.dtype
    path, direction = np.divmod(np.arange(lanes.filled(paths * each)), each)
    path_of_lane = jnp.asarray(path % paths == np.arange(paths)[:, None], dtype)

    def outcome(values: dict[str, Array]) -> tuple[Array, Array, Array]:
        return _driven_path(model._replace(cell=model.cell.replace(**values)), shocks, path_of_lane)

    def by_path(values: Array) -> Array:
        return values.T[: paths * each].reshape(paths, each, *values.shape[:-1])

    repeated = {name: jnp.full(len(path), model.cell[name]) for name in names}
    units = {name: jnp.asarray(direction == k, dtype) for k, name in enumerate(names)}
    (values, _, share), (slopes, tilts, _) = jax.tree.map(by_path, jax.jvp(outcome, (repeated,), (units,)))
    return values[:, 0], slopes[:, : len(names)], tilts[:, : len(names)], share[:, 0]
