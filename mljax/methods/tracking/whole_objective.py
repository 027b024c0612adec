"""A real cell's estimate and its posterior, under one objective: the priors, the voltage and the firing.

The posterior is the normal law with the objective's curvature at its minimum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from jax import Array

from mljax.batch.mapping import take
from mljax.methods.base import Matched, Matching
from mljax.model.series import Series
from mljax.numerics.linalg import without_negative_curvature
from mljax.objectives.firing_term import Surroundings
from mljax.objectives.space import Space
from mljax.objectives.train_term import Goal
from mljax.objectives.tuning import tuned
from mljax.solvers import ensemble
from mljax.solvers.optimiser import Local
from mljax.solvers.uncertainty import Z_95

SEARCHES = 2  # for each cell

# The priors and the voltage's term, around some positions.
Linearise = Callable[[Array, Space, Series], Local]


def _quadratic(local: Local, steps: np.ndarray, spaces: Space, absent: np.ndarray) -> ensemble.Quadratic:
    """Twice the negative logarithm. It is infinite where the filter has failed."""
    assert spaces.priors is not None
    terms, gradient, information = (np.asarray(x, float) for x in local)
    prior = (np.where(absent, 1e-15, spaces.priors.weight) ** 2)[..., None] * np.eye(steps.shape[1])
    is_finite = np.isfinite(terms.sum(1) + gradient.sum(1) + information.sum((1, 2)))
    curvature = prior + without_negative_curvature(np.where(is_finite[:, None, None], information - prior, 0))
    return ensemble.Quadratic(
        steps, np.where(is_finite, -2 * terms.sum(1), np.inf), -np.nan_to_num(gradient), curvature
    )


def _covariance(curvature: np.ndarray, slopes: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """A channel that is left out gets the variance that spans as much of it as the data would allow."""
    slopes = slopes * ~absent[..., None]  # no probe has moved those, so that theirs are noise
    precision, size = curvature + slopes @ slopes.mT, absent.shape[1]
    allowed = np.log1p(Z_95 * np.sqrt(np.abs(np.linalg.inv(precision).diagonal(0, 1, 2)))) / Z_95
    apart = absent[:, None] | absent[:, :, None]
    return np.linalg.inv(np.where(apart, np.eye(size) / allowed[:, None] ** 2, precision))


def _of_further_runs_scaled(slopes: np.ndarray, aims: Goal, factor: float) -> np.ndarray:
    is_recorded = aims.runs.is_recorded.repeat(slopes.shape[2] // aims.runs.total.shape[1], axis=1)
    return slopes * np.where(is_recorded, 1, factor)[:, None]


def _free_to_block(spaces: Space) -> Space:
    return replace(spaces, tonic=spaces.tonic and spaces.tonic._replace(unit=spaces.tonic.unit + np.inf))


def with_firing(task: Matching, linearise: Linearise, absent: np.ndarray) -> Matched:
    """From the minimum of the other two terms, the better of two random searches."""
    count, tuning = len(absent), tuned()
    rows, searches = np.divmod(np.arange(count * SEARCHES), SEARCHES)
    origins, spaces, series, aims = take((task.optima.position, task.spaces, task.series, task.aims), rows)
    keys = task.keys[rows] + searches[:, None].astype(np.uint32)

    def positions(steps: np.ndarray) -> Array:
        return spaces.clip((origins + steps).astype(origins.dtype))

    def smooth(steps: np.ndarray, spaces: Space = spaces) -> ensemble.Quadratic:
        return _quadratic(linearise(positions(steps), spaces, series), steps, spaces, absent[rows])

    box = np.where(absent[rows], 0, np.array([spaces.lower, spaces.upper]) - origins)
    problem = ensemble.Problem(Surroundings(task.term, origins, spaces, aims, keys, task.run), smooth, *box)
    sizes = tuning.probe_length, tuning.steadiness, tuning.memory
    answer = ensemble.minimise(problem, ensemble.Effort(int(tuning.rounds), *sizes, runs=4), keys)
    best = SEARCHES * np.arange(count) + answer.cost.reshape(count, SEARCHES).argmin(1)
    # The search held the model to the f-I prior more tightly than that is believed.
    believed, bare = (
        _of_further_runs_scaled(answer.slopes, cast(Goal, aims), x)[best] for x in (tuning.curve_doubt, 0)
    )
    covariance = _covariance(answer.smooth.curvature[best], believed, absent)
    from_data = _covariance(smooth(answer.point, _free_to_block(spaces)).curvature[best], bare, absent)
    found = positions(answer.point)[best]
    matched = Matched(found, covariance, from_data.diagonal(0, 1, 2) > 2 * covariance.diagonal(0, 1, 2))
    if spaces.clamped is None:
        return matched
    alone = smooth(answer.point, replace(spaces, weight=spaces.weight * np.array([1, 0], origins.dtype)))
    return matched._replace(without_clamp=_covariance(alone.curvature[best], believed, absent))
