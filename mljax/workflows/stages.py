"""The stages of fitting a recording, each a pure function that is mapped over traces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mljax.checking.firing import Check, Target, check_firing
from mljax.estimation import status, uncertainty
from mljax.estimation.direct import climb, step_budget
from mljax.estimation.estimate import Optimum, conclude
from mljax.estimation.settings import Estimator
from mljax.estimation.space import Space
from mljax.estimation.starts import multi_start
from mljax.filters.likelihood import Likelihood, make_proposal, run_filter
from mljax.filters.particle import THOROUGH, particle_filter
from mljax.model.cell import Cell
from mljax.model.series import Series

_FINISHING_STEPS = 200

# A lower maximum is as good as the highest if it falls short by fewer standard errors than this.
_VUONG_LIMIT = 2.0
_VUONG_BLOCK = 64


class Maxima(NamedTuple):
    """Local maxima, highest first."""

    positions: Array
    heights: Array
    informations: Array  # for one sample
    eligible: Array  # see `eligible`


def _as_good_as_first(terms: Array) -> Array:
    """Vuong's test of each row of log-likelihood terms against the first, on sums over blocks."""
    blocks = (terms[:1] - terms)[:, : terms.shape[1] // _VUONG_BLOCK * _VUONG_BLOCK]
    blocks = blocks.reshape(len(terms), -1, _VUONG_BLOCK).sum(2)
    return blocks.sum(1) <= _VUONG_LIMIT * jnp.sqrt(blocks.shape[1] * blocks.var(1))


def eligible(terms: Array, converged: Array) -> Array:
    """The climbs that could stand in for the first. An unfinished one would only move on from there."""
    return converged & _as_good_as_first(terms)


def search(space: Space, series: Series, spikes: Array, *, settings: Estimator) -> Maxima:
    climbs = multi_start(space, series, settings.likelihood, settings.search, spikes)
    terms, samples = climbs.local.log_likelihoods, series.linked.sum(dtype=series.dt.dtype)
    informations = climbs.local.information / samples
    return Maxima(climbs.position, terms.sum(1), informations, eligible(terms, climbs.converged))


class Examined(NamedTuple):
    point: Optimum
    robust_covariance: Array
    residuals: Array | None
    log_likelihood: Array
    information: Array  # for one sample


def finish(
    start: Array, space: Space, series: Series, spikes: Array, key: Array, *, settings: Estimator
) -> Examined:
    """Climb on the whole series, run SAEM if asked, and gather what the model check needs."""
    likelihood = settings.likelihood
    saem_key, arbiter_key = jax.random.split(key)
    steps = step_budget(_FINISHING_STEPS, spikes)
    top = climb(start, space, series, likelihood, steps) if settings.climb_first else None
    point, local = conclude(start if top is None else top, space, series, settings, saem_key, spikes)
    robust = uncertainty.robust_covariance(
        local.information, local.scores, series.linked, point.position, space
    )
    if settings.saem is None:
        log_likelihood = local.log_likelihoods.sum() - space.prior(point.position)[0]
    else:
        proposal = make_proposal(space.cell(point.position), series, likelihood, THOROUGH.proposal)
        log_likelihood = particle_filter(proposal, arbiter_key, THOROUGH).log_likelihood
    information = local.information / series.linked.sum(dtype=robust.dtype)
    return Examined(point, robust, local.residuals, log_likelihood, information)


def check(cell: Cell, target: Target, key: Array, *, heavy_tails: bool, substeps: int) -> Check:
    """A stage of its own, so that fits with different free parameters share its compile."""
    return check_firing(cell, cell.tail if heavy_tails else None, target, key, substeps)


def track(start: Array, space: Space, series: Series, *, settings: Estimator) -> tuple[Optimum, Array]:
    """Climb the tracking filter's likelihood. Also returns the data's own information, for one sample.

    The climb is cut short: its last hundreds of steps would creep along ridges, and predict no better.
    """
    position, local, _ = climb(start, space, series, settings.likelihood, settings.search.steps)
    matrix = uncertainty.covariance(local.information, space)
    finite = jnp.isfinite(local.log_likelihoods.sum()) & jnp.isfinite(matrix).all()
    point = Optimum(position, matrix, jnp.where(finite, status.OK, status.FAILED), jnp.array(False), None)
    from_data = local.information - jnp.diag(space.prior(position)[2])
    return point, from_data / series.linked.sum(dtype=position.dtype)


def log_likelihoods(cell: Cell, series: Series, *, likelihood: Likelihood) -> Array:
    return run_filter(cell, series, likelihood).log_likelihoods
