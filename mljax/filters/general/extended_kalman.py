"""The general Gaussian filter: an extended Kalman filter on the voltage and all hidden states."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.interface import GaussianPass
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.linalg import small_dot
from mljax.numerics.recursions import Pair
from mljax.simulation import forecast


def _predict(
    cell: Cell, mean: Array, covariance: Array, interval: forecast.Interval, scheme: str, substeps: int
) -> tuple[Array, Array, forecast.Noise]:
    """The covariance holds everything but the voltage's own noise, which an outlier may enlarge."""
    ahead = forecast.mean(cell, mean, interval, scheme, substeps)
    local = forecast.linearised(cell, mean, ahead, interval.dt, scheme)
    noise = forecast.noise(cell, local, interval.dt, scheme, jnp.diagonal(covariance)[1:])
    jacobian = forecast.sensitivity(local, scheme, substeps)
    loading = jnp.concatenate([noise.lead[None], jnp.eye(len(noise.lead), dtype=mean.dtype)])
    carried = small_dot(small_dot(jacobian, covariance), jacobian.T)
    return ahead, carried + small_dot(loading * noise.gate_variance[None], loading.T), noise


@jax.jit(static_argnames=("scheme", "substeps"))
def extended_filter(
    cell: Cell, series: Series, scheme: str, substeps: int, tail: Array | None, first: Pair | None = None
) -> GaussianPass:
    """`mean` and `variance` are of the whole state: (samples, 1 + hidden)."""
    measurement = forecast.measurement_variance(cell)

    def advance(state: Pair, interval: forecast.Interval) -> tuple[Pair, tuple[Array, ...]]:
        ahead, covariance, noise = _predict(cell, *state, interval, scheme, substeps)
        innovation, own = interval.voltage - ahead[0], noise.variance
        total = covariance[0, 0] + own + measurement
        if tail is not None:
            # An outlier is put down to the current, so that the filter stays on the trace.
            own = jnp.maximum(
                (own + measurement) / innovations.weight(innovation**2 / total, tail) - measurement, own / 2
            )
        direction = jnp.concatenate([jnp.ones(1, own.dtype), noise.follow])
        covariance += own * jnp.outer(direction, direction)
        gain = covariance[0] / (covariance[0, 0] + measurement)
        covariance -= jnp.outer(gain, covariance[0])
        mean = jnp.where(interval.linked, ahead + gain * innovation, interval.restart)
        covariance = jnp.where(
            interval.linked, (covariance + covariance.T) / 2, jnp.diag(interval.restart_variance)
        )
        found = jnp.where(interval.linked, innovation, 0), jnp.where(interval.linked, total, 1)
        return (mean, covariance), (*found, mean, jnp.diagonal(covariance))

    steps = forecast.intervals(cell, series)
    first = first or (steps.restart[0], jnp.diag(steps.restart_variance[0]))
    last, found = lax.scan(advance, first, steps)
    innovation, total, mean, variance = found
    terms = (
        innovations.log_kernel(innovation**2 / total, tail)
        + innovations.log_constant(tail)
        - jnp.log(total) / 2
    )
    return GaussianPass(jnp.where(series.linked, terms, 0), innovation, total, mean, variance, last=last)
