"""The general Gaussian filter: an extended Kalman filter on the voltage and all hidden states."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.filters import innovations
from mljax.filters.interface import GaussianPass
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import fused_loops, lanes, strategy, written_out
from mljax.numerics.recursions import Pair
from mljax.numerics.sharing import kept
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
    rig = jax.tree.map(lambda x: jnp.broadcast_to(x, states.shape[1:]), cell.rig)
    return rig.recorded(states[0], sum(states[k] for k in currents) / rig.gain)


def _predict(
    cell: Cell, mean: Array, covariance: Array, interval: forecast.Interval, scheme: str, substeps: int
) -> tuple[Array, Array, forecast.Noise, Array]:
    """The covariance holds everything but the voltage's own noise, which an outlier may enlarge."""
    ahead = forecast.mean(cell, mean, interval, scheme, substeps)
    local = forecast.linearised(cell, mean, ahead, interval.dt, scheme)
    noise = forecast.noise(cell, local, interval.dt, scheme, lanes.diagonal(covariance)[1:])
    jacobian = forecast.sensitivity(local, scheme, substeps)
    carried = lanes.product(lanes.product(jacobian, covariance), jacobian.swapaxes(0, 1))
    # Each gate's shock moves that gate, and the voltage.
    leading = noise.lead * noise.gate_variance
    own = lanes.prepend(lanes.total(noise.lead * leading), noise.gate_variance)
    first = lanes.prepend(jnp.ones_like(ahead[0]), jnp.zeros_like(leading))
    joint = lanes.prepend(jnp.zeros_like(ahead[0]), leading)
    added = lanes.diagonal_matrix(own) + lanes.outer(first, joint) + lanes.outer(joint, first)
    return ahead, kept(carried + added), noise, jacobian


def update(
    cell: Cell,
    scheme: str,
    substeps: int,
    tail: Array | None,
    restart_variance: Array,
    state: Pair,
    interval: forecast.Interval,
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
    direction = lanes.prepend(jnp.ones_like(own), noise.follow)
    covariance += own[None, None] * lanes.outer(direction, direction)
    shared = kept(recorded(cell, covariance))
    weighed = recorded(cell, shared) + measurement
    gain = shared / weighed[None]
    covariance = kept(covariance - lanes.outer(gain, shared))
    linked = jnp.broadcast_to(interval.linked, own.shape)
    mean = jnp.where(linked[None], ahead + gain * innovation[None], lanes.vector(interval.restart, own))
    covariance = jnp.where(
        linked[None, None],
        lanes.mirrored(covariance),
        lanes.diagonal_matrix(restart_variance),
    )
    foreseen = jnp.where(linked, innovation, 0), jnp.where(linked, total, 1)
    return Update((mean, covariance), *foreseen, jacobian, recorded(cell, jacobian), gain, 1 / weighed)


@jax.jit(static_argnames=("scheme", "substeps"))
def extended_filter(
    cell: Cell, series: Series, scheme: str, substeps: int, tail: Array | None, first: Pair | None = None
) -> GaussianPass:
    """`mean` and `variance` are of the whole state: (samples, 1 + hidden).

    The cell's values, or else the voltage, may have lanes. Then so has every result.
    """
    shape = jnp.broadcast_shapes(series.voltage.shape[1:], lanes.of(cell))
    steps, like = forecast.intervals(cell, series), jnp.zeros(shape, series.dt.dtype)
    restart_variance = lanes.vector(forecast.restart_variances(cell, series), like)

    def advance(state: Pair, interval: forecast.Interval) -> tuple[Pair, tuple[Array, ...]]:
        if strategy.accelerated():  # so that a fused loop carries only the upper triangle
            state = state[0], lanes.mirrored(state[1])
        one = update(cell, scheme, substeps, tail, restart_variance, state, interval)
        return one.state, (one.innovation, one.variance, one.state[0], lanes.diagonal(one.state[1]))

    def log_density(innovation: Array, total: Array, linked: Array) -> Array:
        return jnp.where(linked, innovations.log_density(innovation, total, tail), 0)

    first = first or (
        lanes.vector([x[0] for x in steps.restart], like),
        lanes.diagonal_matrix(restart_variance),
    )
    last, found = fused_loops.scan(advance, first, steps)
    innovation, total, mean, variance = found
    terms = jax.vmap(log_density)(innovation, total, series.linked)
    return GaussianPass(terms, innovation, total, mean, variance, last=last)


@jax.jit(static_argnames=("scheme", "substeps", "zeros"))
def written_out_log_likelihood(
    cell: Cell, series: Series, scheme: str, substeps: int, tail: Array | None, zeros: tuple[str, ...]
) -> Array:
    """The same filter for a single sweep. The parameters that `zeros` names are 0, and cost nothing."""
    cell = cell.replace(**dict.fromkeys(zeros, 0.0))
    steps = forecast.intervals(cell, series)
    restart_variance = lanes.vector(forecast.restart_variances(cell, series), series.dt[0])

    def advance(state: Pair, interval: forecast.Interval) -> tuple[Pair, Array]:
        # So only the upper triangle is carried.
        state, interval = (
            (state[0], lanes.mirrored(state[1])),
            interval._replace(linked=cast(Array, np.True_)),
        )
        one = update(cell, scheme, substeps, tail, restart_variance, state, interval)
        return one.state, innovations.log_density(one.innovation, one.variance, tail)

    first = jnp.stack([x[0] for x in steps.restart]), jnp.diag(restart_variance)
    return written_out.scan(advance, first, jax.tree.map(lambda x: x[1:], steps)).sum()
