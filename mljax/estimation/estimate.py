"""From a starting point to an estimate with its covariance and status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.estimation import uncertainty
from mljax.estimation.direct import Climb, Local, local_likelihood
from mljax.estimation.saem import saem
from mljax.estimation.settings import Estimator
from mljax.estimation.space import Space
from mljax.estimation.status import status_code
from mljax.model.series import Series
from mljax.numerics.linalg import dot

# SAEM has settled if no parameter moved further, in standard errors, over the last quarter of the run.
_MAX_DRIFT = 1.0

# From afar it can also stall on a ridge. It has arrived if, by the Gaussian filter's slope, the maximum
# is within this many standard errors.
_MAX_DISTANCE = 2.0


class Optimum(NamedTuple):
    position: Array
    covariance: Array
    status: Array
    from_louis: Array
    iterates: Array | None


def conclude(
    start: Climb | Array, space: Space, series: Series, settings: Estimator, key: Array, spikes: Array
) -> tuple[Optimum, Local]:
    """Run SAEM, if `settings` asks for it, from the Gaussian filter's maximum or from any position."""
    if settings.saem is None:
        assert isinstance(start, Climb)
        position, local, converged = start
        matrix = uncertainty.covariance(local.information, space)
        from_louis, iterates, finite = jnp.array(False), None, jnp.isfinite(position).all()
    else:
        first = start.position if isinstance(start, Climb) else start
        run = saem(first, space, series, settings.likelihood, settings.saem, key)
        position, iterates, finite = run.position, run.iterates, run.finite
        local = local_likelihood(position, space, series, settings.likelihood)
        fallback = uncertainty.covariance(local.information, space)
        matrix, from_louis = uncertainty.louis_covariance(run, fallback, space)
        drift = position - iterates[-1 - max(settings.saem.iterations // 4, 1)]
        converged = (drift**2 <= _MAX_DRIFT**2 * jnp.diagonal(matrix)).all()
        if not isinstance(start, Climb):
            uphill = jnp.where(space.on_bound(position), 0, local.gradient)
            converged &= dot(uphill, dot(fallback, uphill)) <= _MAX_DISTANCE**2
    status = status_code(
        usable=jnp.isfinite(series.voltage).all(),
        finite=finite & jnp.isfinite(local.log_likelihoods.sum()),
        spikes=spikes,
        converged=converged,
        identified=uncertainty.is_identified(matrix, space),
    )
    return Optimum(position, matrix, status, from_louis, iterates), local
