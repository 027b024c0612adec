"""From the end of a climb, or of SAEM, to an estimate with its covariance and status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.estimation import uncertainty
from mljax.estimation.direct import Climb
from mljax.estimation.saem import SaemRun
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
    end: Climb, run: SaemRun | None, space: Space, series: Series, spikes: Array, *, from_afar: bool
) -> Optimum:
    """After SAEM, `end` has the Gaussian filter's likelihood where `run` ended.

    `from_afar` says that SAEM did not start from that filter's maximum.
    """
    position, local, converged = end.position, end.local, end.converged
    matrix = gaussian = uncertainty.covariance(local.information, space)
    from_louis, iterates, finite = jnp.array(False), None, jnp.isfinite(position).all()
    if run is not None:
        iterates, finite = run.iterates, run.finite
        matrix, from_louis = uncertainty.louis_covariance(run, gaussian, space)
        drift = position - iterates[-1 - max((len(iterates) - 1) // 4, 1)]
        converged = (drift**2 <= _MAX_DRIFT**2 * jnp.diagonal(matrix)).all()
        if from_afar:
            uphill = jnp.where(space.on_bound(position), 0, local.gradient)
            converged &= dot(uphill, dot(gaussian, uphill)) <= _MAX_DISTANCE**2
    status = status_code(
        usable=jnp.isfinite(series.voltage).all(),
        finite=finite & jnp.isfinite(local.log_likelihoods.sum()),
        spikes=spikes,
        converged=converged,
        identified=uncertainty.is_identified(matrix, space),
    )
    return Optimum(position, matrix, status, from_louis, iterates)
