"""The parametric bootstrap: simulate from the estimate, fit again, and correct the bias."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.estimation import uncertainty
from mljax.estimation.direct import climb
from mljax.estimation.settings import Likelihood
from mljax.estimation.space import Space
from mljax.estimation.status import has_complete_spike
from mljax.model.series import Series
from mljax.model.simulation import simulate_like
from mljax.names import CONDUCTANCES

_CLIMB_STEPS = 20
MIN_USABLE = 5


class Corrected(NamedTuple):
    position: Array
    half_width: Array  # of the 95% interval around `position`
    usable: Array  # resamples that spiked and converged; below MIN_USABLE nothing is corrected


def refits(
    position: Array,
    space: Space,
    series: Series,
    likelihood: Likelihood,
    keys: Array,
    substeps: int,
    at_once: int | None,
) -> tuple[Array, Array, Array]:
    """Each resample's estimate and standard errors, and whether it would have been reported `ok`."""

    def refit(key: Array) -> tuple[Array, Array, Array]:
        resample = series._replace(voltage=simulate_like(space.model(position), series, key, substeps)[0])
        spikes = has_complete_spike(resample)
        top = climb(position, space, resample, likelihood, jnp.where(spikes, _CLIMB_STEPS, 0))
        matrix = uncertainty.covariance(top.local.information, space)
        usable = spikes & top.converged & uncertainty.is_identified(matrix, space)
        return top.position, jnp.sqrt(jnp.diagonal(matrix)), usable

    return lax.map(refit, keys, batch_size=at_once)


def bootstrap(
    position: Array,
    covariance: Array,
    space: Space,
    series: Series,
    likelihood: Likelihood,
    key: Array,
    resamples: int,
    substeps: int,
    at_once: int | None = None,
) -> Corrected:
    """Resamples are refitted by the Gaussian filter, whose maximum SAEM also finds."""
    keys = jax.random.split(key, resamples)
    draws, errors, usable = refits(position, space, series, likelihood, keys, substeps, at_once)
    count = usable.sum(dtype=position.dtype)

    def average(values: Array) -> Array:
        return jnp.where(usable[:, None], values, 0).sum(0) / jnp.maximum(count, 1)

    bias = average(draws - position[None])
    # A conductance's bias is removed as a ratio, so that it stays positive.
    corrected = jnp.where(
        space.among(CONDUCTANCES) & (position > 0), position**2 / (position + bias), position - bias
    )
    error = jnp.sqrt(jnp.diagonal(covariance))
    enough = count >= MIN_USABLE
    return Corrected(
        jnp.where(enough, space.clip(corrected), position),
        uncertainty.Z_95 * error,
        usable.sum(),
    )
