"""From the end of a climb to an estimate with its covariance and status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.model.series import Series
from mljax.objectives.space import Space
from mljax.solvers import status, uncertainty
from mljax.solvers.optimiser import Climb


class Optimum(NamedTuple):
    """What every method finds."""

    position: Array
    covariance: Array
    status: Array
    log_likelihood: Array  # without the prior
    information: Array  # likewise, and for one sample
    from_louis: Array
    robust_covariance: Array | None = None
    residuals: Array | None = None
    iterates: Array | None = None
    weight: Array | None = None  # see `Space`
    interval: Array | None = None  # (2, parameters), where the method has better ones than Wald's


def conclude(end: Climb, space: Space, series: Series, spikes: Array, matrix: Array | None = None) -> Optimum:
    """`matrix` is the covariance, where the method has a better one than the climb's."""
    position, local = end.position, end.local
    log_prior, prior_information = space.log_prior(position), space.prior(position)[2]
    own, log_likelihood = uncertainty.covariance(local.information, space), local.log_likelihoods.sum()
    matrix = own if matrix is None else matrix
    faults = [
        (status.FAILED, ~jnp.isfinite(series.voltage).all()),
        (status.NO_SPIKE, ~spikes & ~uncertainty.determined(position, own, space).all()),
        (status.FAILED, ~jnp.isfinite(position.sum() + log_likelihood)),
        (status.SINGULAR, ~uncertainty.is_identified(matrix, space)),
        (status.NOT_CONVERGED, ~end.converged),
    ]
    code = jnp.select([found for _, found in faults], [code for code, _ in faults], status.OK)
    information = (local.information - jnp.diag(prior_information)) / series.linked.sum(dtype=position.dtype)
    optimum = Optimum(
        position, matrix, code, log_likelihood - log_prior, information, jnp.array(False), weight=space.weight
    )
    if end.samples is None:
        return optimum
    scores, residuals = end.samples.joined(len(series.dt))
    robust = uncertainty.robust_covariance(local.information, scores, series.linked, position, space)
    return optimum._replace(robust_covariance=robust, residuals=residuals)


def has_model(optimum: Optimum) -> Array:
    """Is there a model to simulate from?"""
    return (optimum.status != status.FAILED) & (optimum.status != status.NO_SPIKE)
