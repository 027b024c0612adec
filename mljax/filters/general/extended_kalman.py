"""The general Gaussian filter: an extended Kalman filter on the voltage and all hidden states."""

from typing import NamedTuple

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


class Update(NamedTuple):
    """One sample's step of the filter."""

    state: Pair  # the mean and the covariance after it
    innovation: Array
    variance: Array  # of the innovation, as it was foreseen
    jacobian: Array  # of the forecast
    seen: Array  # the same for the recorded voltage
    gain: Array
    precision: Array  # of the innovation, as it was weighed


def recorded(cell: Cell, states: Array) -> Array:
    """What the amplifier sees of `states` along the first axis. A hidden current crosses the electrode."""
    currents = [
        1 + cell.neuron.hidden.index(name) for name, x in cell.neuron.synapses.items() if x.reversal is None
    ]
    if cell.electrode is None or not currents:
        return states[0]
    return states[0] + cell.electrode / cell.gain * sum(states[k] for k in currents)


def _predict(
    cell: Cell, mean: Array, covariance: Array, interval: forecast.Interval, scheme: str, substeps: int
) -> tuple[Array, Array, forecast.Noise, Array]:
    """The covariance holds everything but the voltage's own noise, which an outlier may enlarge."""
    ahead = forecast.mean(cell, mean, interval, scheme, substeps)
    local = forecast.linearised(cell, mean, ahead, interval.dt, scheme)
    noise = forecast.noise(cell, local, interval.dt, scheme, jnp.diagonal(covariance)[1:])
    jacobian = forecast.sensitivity(local, scheme, substeps)
    loading = jnp.concatenate([noise.lead[None], jnp.eye(len(noise.lead), dtype=mean.dtype)])
    carried = small_dot(small_dot(jacobian, covariance), jacobian.T)
    return ahead, carried + small_dot(loading * noise.gate_variance[None], loading.T), noise, jacobian


def update(
    cell: Cell, scheme: str, substeps: int, tail: Array | None, state: Pair, interval: forecast.Interval
) -> Update:
    ahead, covariance, noise, jacobian = _predict(cell, *state, interval, scheme, substeps)
    innovation, own, measurement = (
        interval.voltage - recorded(cell, ahead),
        noise.variance,
        forecast.measurement_variance(cell),
    )
    total = recorded(cell, recorded(cell, covariance)) + own + measurement
    if tail is not None:
        # An outlier is put down to the current, so that the filter stays on the trace.
        own = jnp.maximum(
            (own + measurement) / innovations.weight(innovation**2 / total, tail) - measurement, own / 2
        )
    direction = jnp.concatenate([jnp.ones(1, own.dtype), noise.follow])
    covariance += own * jnp.outer(direction, direction)
    shared = recorded(cell, covariance)
    weighed = recorded(cell, shared) + measurement
    gain = shared / weighed
    covariance -= jnp.outer(gain, shared)
    mean = jnp.where(interval.linked, ahead + gain * innovation, interval.restart)
    covariance = jnp.where(
        interval.linked, (covariance + covariance.T) / 2, jnp.diag(interval.restart_variance)
    )
    foreseen = jnp.where(interval.linked, innovation, 0), jnp.where(interval.linked, total, 1)
    return Update((mean, covariance), *foreseen, jacobian, recorded(cell, jacobian), gain, 1 / weighed)


@jax.jit(static_argnames=("scheme", "substeps"))
def extended_filter(
    cell: Cell, series: Series, scheme: str, substeps: int, tail: Array | None, first: Pair | None = None
) -> GaussianPass:
    """`mean` and `variance` are of the whole state: (samples, 1 + hidden)."""

    def advance(state: Pair, interval: forecast.Interval) -> tuple[Pair, tuple[Array, ...]]:
        one = update(cell, scheme, substeps, tail, state, interval)
        return one.state, (one.innovation, one.variance, one.state[0], jnp.diagonal(one.state[1]))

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
