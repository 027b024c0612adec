"""The stages of fitting a recording, each a pure function that is mapped over traces."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mljax.checking.firing import Check, Target, check_firing
from mljax.estimation import status, uncertainty
from mljax.estimation.direct import Climb, climb, step_budget
from mljax.estimation.estimate import Optimum, conclude
from mljax.estimation.saem import SaemRun
from mljax.estimation.settings import Estimator, SearchSettings
from mljax.estimation.space import Space
from mljax.estimation.starts import starting_values
from mljax.filters import likelihood as filters
from mljax.filters.likelihood import Likelihood
from mljax.filters.particle import THOROUGH, particle_filter
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.linalg import with_least_floor


def starts(space: Space, series: Series, *, likelihood: Likelihood, search: SearchSettings) -> Array:
    return starting_values(space, series, likelihood, search)


def climbed(
    start: Array, space: Space, series: Series, steps: Array, spikes: Array, *, likelihood: Likelihood
) -> Climb:
    """One program for the search, the finish, and the likelihood where SAEM ended."""
    return climb(start, space, series, likelihood, step_budget(steps, spikes), with_evidence=True)


class Examined(NamedTuple):
    point: Optimum
    robust_covariance: Array
    residuals: Array | None
    log_likelihood: Array
    information: Array  # for one sample


def examine(
    end: Climb, run: SaemRun | None, space: Space, series: Series, spikes: Array, *, from_afar: bool
) -> Examined:
    """Gather what the model check needs. The log-likelihood is the Gaussian filter's."""
    assert end.evidence is not None
    point, local = conclude(end, run, space, series, spikes, from_afar=from_afar), end.local
    scores, residuals = end.evidence.joined(len(series.dt))
    robust = uncertainty.robust_covariance(local.information, scores, series.linked, point.position, space)
    log_likelihood = local.log_likelihoods.sum() - space.prior(point.position)[0]
    information = local.information / series.linked.sum(dtype=robust.dtype)
    return Examined(point, robust, residuals, log_likelihood, information)


def particle_log_likelihood(cell: Cell, series: Series, key: Array, *, likelihood: Likelihood) -> Array:
    proposal = filters.make_proposal(cell, series, likelihood, THOROUGH.proposal)
    return particle_filter(proposal, key, THOROUGH).log_likelihood


def check(cell: Cell, target: Target, key: Array, *, heavy_tails: bool, substeps: int) -> Check:
    """A stage of its own, so that fits with different free parameters share its compile."""
    return check_firing(cell, cell.tail if heavy_tails else None, target, key, substeps)


def track(start: Array, space: Space, series: Series, *, settings: Estimator) -> tuple[Optimum, Array]:
    """Climb the tracking filter's likelihood. Also returns the data's own information, for one sample.

    The climb is cut short: its last hundreds of steps would creep along ridges, and predict no better.
    """
    position, local, *_ = climb(start, space, series, settings.likelihood, settings.search.steps)
    # Without noise in the recording, the information spans more orders of magnitude than float32 holds.
    information = with_least_floor(local.information)
    matrix = uncertainty.covariance(information, space)
    finite = jnp.isfinite(local.log_likelihoods.sum()) & jnp.isfinite(matrix).all()
    point = Optimum(position, matrix, jnp.where(finite, status.OK, status.FAILED), jnp.array(False), None)
    from_data = information - jnp.diag(space.prior(position)[2])
    return point, from_data / series.linked.sum(dtype=position.dtype)


def log_likelihoods(cell: Cell, series: Series, *, likelihood: Likelihood) -> Array:
    return filters.log_likelihoods(cell, series, likelihood)
