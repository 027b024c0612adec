"""From the end of SAEM to an estimate, with standard errors by Louis' identity."""

import jax.numpy as jnp
from jax import Array

from mljax.methods.saem.iterations import SaemRun
from mljax.model.series import Series
from mljax.numerics.linalg import dot
from mljax.objectives.space import Space
from mljax.solvers.optimiser import Climb
from mljax.solvers.optimum import Optimum, conclude
from mljax.solvers.uncertainty import covariance

# Louis' identity is a difference of two matrices. It is used while its Monte Carlo error is
# below this share of the result; where the voltage pins the gate down, it is not.
_MAX_LOUIS_ERROR = 0.5

# SAEM has settled if no parameter moved further, in standard errors, over the last quarter of the run.
_MAX_DRIFT = 1.0

# From afar it can also stall on a ridge. It has arrived if, by the Gaussian filter's slope, the maximum
# is within this many standard errors.
_MAX_DISTANCE = 2.0


def louis_covariance(run: SaemRun, fallback: Array, space: Space) -> tuple[Array, Array]:
    """The covariance by Louis' identity where that is precise, else `fallback`; and which it is."""
    louis = covariance(
        run.complete_information - run.missing_information + jnp.diag(space.prior(run.position)[2]), space
    )
    error = (fallback * run.missing_information).sum() * jnp.sqrt(2 / run.draws)
    # A nearly singular difference shows as a variance far from the Gaussian filter's.
    agrees = (jnp.abs(jnp.log(jnp.diagonal(louis) / jnp.diagonal(fallback))) < jnp.log(4)).all()
    usable = agrees & (error < _MAX_LOUIS_ERROR)
    return jnp.where(usable, louis, fallback), usable


def conclude_saem(
    end: Climb, run: SaemRun, space: Space, series: Series, spikes: Array, *, from_afar: bool
) -> Optimum:
    """`end` has the Gaussian filter's likelihood where `run` ended."""
    gaussian = covariance(end.local.information, space)
    matrix, from_louis = louis_covariance(run, gaussian, space)
    drift = end.position - run.iterates[-1 - max((len(run.iterates) - 1) // 4, 1)]
    converged = (drift**2 <= _MAX_DRIFT**2 * jnp.diagonal(matrix)).all()
    if from_afar:
        uphill = jnp.where(space.on_bound(end.position), 0, end.local.gradient)
        converged &= dot(uphill, dot(gaussian, uphill)) <= _MAX_DISTANCE**2
    local = end.local._replace(log_likelihoods=jnp.where(run.finite, end.local.log_likelihoods, jnp.nan))
    optimum = conclude(end._replace(local=local, converged=converged), space, series, spikes, matrix)
    return optimum._replace(from_louis=from_louis, iterates=run.iterates)
