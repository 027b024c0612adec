"""From a starting point to an estimate with its covariance and status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mljax.estimation import uncertainty
from mljax.estimation.direct import Climb, scores_and_information
from mljax.estimation.saem import saem
from mljax.estimation.settings import Settings
from mljax.estimation.space import Space
from mljax.estimation.starts import multi_start
from mljax.estimation.status import status_code
from mljax.model.series import Series

# SAEM has settled if no parameter moved further, in standard errors, over the last quarter of the run.
_MAX_DRIFT = 1.0


class Point(NamedTuple):
    position: Array
    covariance: Array
    status: Array
    from_louis: Array
    iterates: Array | None


def best_maximum(space: Space, series: Series, settings: Settings) -> Climb:
    return jax.tree.map(
        lambda values: values[0], multi_start(space, series, settings.likelihood, settings.search)
    )


def conclude(
    start: Climb | Array, space: Space, series: Series, settings: Settings, key: Array, spikes: Array
) -> Point:
    """Run SAEM, if `settings` asks for it, from the Gaussian filter's maximum or from any position."""
    if settings.saem is None:
        assert isinstance(start, Climb)
        position, local, converged = start
        matrix = uncertainty.covariance(local.information, space)
        from_louis, iterates = jnp.array(False), None
    else:
        first = start.position if isinstance(start, Climb) else start
        run = saem(first, space, series, settings.likelihood, settings.saem, key)
        position, iterates = run.position, run.iterates
        local, _ = scores_and_information(position, space, series, settings.likelihood)
        fallback = uncertainty.covariance(local.information, space)
        matrix, from_louis = uncertainty.louis_covariance(run, fallback, space)
        drift = position - iterates[-1 - max(settings.saem.iterations // 4, 1)]
        converged = (drift**2 <= _MAX_DRIFT**2 * jnp.diagonal(matrix)).all()
    status = status_code(
        finite=jnp.isfinite(position).all() & jnp.isfinite(local.log_likelihoods.sum()),
        spikes=spikes,
        converged=converged,
        identified=uncertainty.is_identified(matrix, space),
    )
    return Point(position, matrix, status, from_louis, iterates)
