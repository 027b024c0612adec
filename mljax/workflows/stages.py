"""The stages of fitting a recording, each a pure function that is mapped over traces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mljax.checking.firing import Check, Target, check_firing
from mljax.estimation import uncertainty
from mljax.estimation.direct import climb, scores_and_information, step_budget
from mljax.estimation.estimate import Optimum, conclude
from mljax.estimation.settings import Estimator
from mljax.estimation.space import Space
from mljax.estimation.starts import multi_start
from mljax.filters.likelihood import Likelihood, make_proposal, run_filter
from mljax.filters.particle import THOROUGH, particle_filter
from mljax.model.series import Series

_FINISHING_STEPS = 200

# A lower maximum is as good as the highest if it falls short by fewer standard errors than this.
_VUONG_LIMIT = 2.0
_VUONG_BLOCK = 64


class Maxima(NamedTuple):
    """Local maxima, highest first, and the one to go on with."""

    positions: Array
    heights: Array
    mismatches: Array  # of their firing; infinite where it was not simulated
    chosen: Array


def _as_good_as_first(terms: Array) -> Array:
    """Vuong's test of each row of log-likelihood terms against the first, on sums over blocks."""
    blocks = (terms[:1] - terms)[:, : terms.shape[1] // _VUONG_BLOCK * _VUONG_BLOCK]
    blocks = blocks.reshape(len(terms), -1, _VUONG_BLOCK).sum(2)
    return blocks.sum(1) <= _VUONG_LIMIT * jnp.sqrt(blocks.shape[1] * blocks.var(1))


def choose(terms: Array, mismatches: Array, converged: Array) -> Array:
    """The first climb, unless a later one fires alike. An unfinished climb would only move on from there."""
    return jnp.argmax((mismatches <= 1) & converged & _as_good_as_first(terms))


def search(
    space: Space,
    series: Series,
    spikes: Array,
    target: Target,
    key: Array,
    *,
    settings: Estimator,
    substeps: int,
) -> Maxima:
    """Among maxima that the data cannot tell apart, choose the highest that fires like `target`."""
    climbs = multi_start(space, series, settings.likelihood, settings.search, spikes)
    terms = climbs.local.log_likelihoods

    def mismatch(position: Array) -> Array:
        cell = space.cell(position)
        return check_firing(cell, settings.likelihood.tail(cell), target, key, substeps).mismatch

    mismatches = (
        jax.vmap(mismatch)(climbs.position)
        if settings.search.prefer_firing
        else jnp.full_like(terms[:, 0], jnp.inf)
    )
    return Maxima(climbs.position, terms.sum(1), mismatches, choose(terms, mismatches, climbs.converged))


class CheckedOptimum(NamedTuple):
    point: Optimum
    robust_covariance: Array
    residuals: Array
    log_likelihood: Array
    check: Check


def finish(
    start: Array,
    space: Space,
    series: Series,
    spikes: Array,
    target: Target,
    key: Array,
    check_key: Array,
    *,
    settings: Estimator,
    substeps: int,
) -> CheckedOptimum:
    """Climb on the whole series, run SAEM if asked, and gather what the model check needs."""
    likelihood = settings.likelihood
    saem_key, arbiter_key = jax.random.split(key)
    steps = step_budget(_FINISHING_STEPS, spikes)
    top = climb(start, space, series, likelihood, steps) if settings.climb_first else None
    point = conclude(start if top is None else top, space, series, settings, saem_key, spikes)
    local, scores = scores_and_information(point.position, space, series, likelihood)
    robust = uncertainty.robust_covariance(local.information, scores, series.linked, point.position, space)
    cell = space.cell(point.position)
    run = run_filter(cell, series, likelihood)
    log_likelihood = run.log_likelihoods.sum()
    if settings.saem is not None:
        proposal = make_proposal(cell, series, likelihood, THOROUGH.proposal)
        log_likelihood = particle_filter(proposal, arbiter_key, THOROUGH).log_likelihood
    residuals = run.standardised()
    check = check_firing(cell, likelihood.tail(cell), target, check_key, substeps)
    return CheckedOptimum(point, robust, residuals, log_likelihood, check)


@jax.jit(static_argnames=("likelihood", "substeps"))
def check_alternative(
    top: Array,
    other: Array,
    space: Space,
    series: Series,
    target: Target,
    key: Array,
    likelihood: Likelihood,
    substeps: int,
) -> tuple[Check, Array]:
    """How the model at `other` fires, and the log-likelihood that it gives up against `top`."""
    first, second = (run_filter(space.cell(x), series, likelihood).log_likelihoods for x in (top, other))
    cell = space.cell(other)
    return check_firing(cell, likelihood.tail(cell), target, key, substeps), (first - second).sum()
