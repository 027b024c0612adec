"""The general filter's step, as a function of the standard normal noise that drives the state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.interface import Residuals, slopes_along
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import lanes
from mljax.numerics.linear_recursions import matrix_affine
from mljax.numerics.recursions import Pair, previous, scan_stretches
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


def _step_slopes(model: DrivenModel, names: list[str], columns: tuple) -> tuple[Array, Array, Array]:
    """Each sample of a stretch is a lane, whose state before is known.

    A step's outcome is the next hidden states, the residual, and the rest of the log-likelihood. This gives
    the residuals, the share of gamma in their noise, and the outcome's slopes in the state and the `names`.
    """
    series, (voltage, *hidden), shocks = Series._make([*columns[0], model.series.u0, None]), *columns[1:]

    def outcome(at: list[Array]) -> tuple[Array, Array]:
        cell = model.cell.replace(**dict(zip(names, at[len(hidden) :], strict=True)))
        varied, interval = model._replace(cell=cell), forecast.intervals(cell, series)
        outlook = varied.look_ahead(interval, lanes.vector([voltage, *at[: len(hidden)]], voltage))
        driven, noise = varied.drive(interval, 1.0, outlook, jnp.stack(shocks)), outlook.noise
        log_scale = jnp.where(series.linked, -jnp.log(noise.variance) / 2, 0)
        found = lanes.vector([*driven.state[1:], driven.miss * cell["gamma"], log_scale], voltage)
        return found, noise.from_gamma / noise.variance

    at = [*hidden, *(model.cell[name] for name in names)]
    units = [
        jnp.multiply.outer(unit, jnp.ones_like(x))
        for unit, x in zip(np.eye(len(at), dtype=voltage.dtype), at, strict=True)
    ]
    (found, share), (slopes, _) = slopes_along(outcome, at, units)
    return found[-2], share, slopes


def at_fixed_shocks(model: DrivenModel, names: list[str], path: Pair) -> Residuals:
    """Along a `path` of states and of the shocks that drove it, each (samples, state). The voltage is exact.

    With the path known, all steps are taken side by side. Only its slopes follow a recursion, a linear one.
    """
    (states, shocks), series = path, model.series
    samples, hidden = len(series.dt), states.shape[1] - 1
    columns = series[:4], list(previous(states).T), list(shocks.T)
    along = names or ["C"]  # a passive cell would otherwise have no direction at all
    _, found = scan_stretches(
        lambda _, x: (None, _step_slopes(model, along, x)), None, columns, series.linked
    )
    values, share, slopes = (jnp.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1])[:samples] for x in found)
    by_state = slopes[:, :hidden].swapaxes(1, 2)  # (samples, outcomes, hidden)

    def with_the_path(direct: Array) -> Array:
        if not hidden:
            return direct
        moved = matrix_affine(by_state[:, :hidden], direct[:, :hidden])
        before = jnp.concatenate([jnp.zeros_like(moved[:1]), moved[:-1]])
        return direct[:, hidden:] + (by_state[:, hidden:] * before[:, None]).sum(2)

    whole = jax.vmap(with_the_path, 1)(slopes[:, hidden:])[: len(names)]
    return Residuals(values, names, list(whole[..., 0]), whole[..., 1].sum(1), share)
