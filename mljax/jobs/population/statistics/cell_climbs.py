"""A recording's part in a joint fit: climb under the population as a prior, and give the likelihood there."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.batch.mapping import joined, take
from mljax.batch.runs import Run
from mljax.jobs.population.statistics.mixed_model import Quadratics
from mljax.jobs.population.statistics.scale import Scale
from mljax.methods.base import Method
from mljax.model.series import Series
from mljax.numerics.linalg import without_negative_curvature
from mljax.objectives.priors import Priors
from mljax.objectives.space import Space
from mljax.solvers.optimiser import Climb

# A climb returns something for each sample, so only this many are kept at a time.
_ROWS_AT_ONCE = 400


class Assignment(NamedTuple):
    """All of shape (rows, parameters), on the population's scale."""

    start: np.ndarray
    mean: np.ndarray  # of the prior
    weight: np.ndarray  # 1 / its sd; 0 where the parameter is to stay at its start


class Batch(NamedTuple):
    """Recordings of one shape."""

    rows: np.ndarray  # their places among all, in rising order
    method: Method
    spaces: Space
    series: Series
    run: Run


def _assigned(spaces: Space, scale: Scale, task: Assignment) -> tuple[Array, Space]:
    dtype, stays = spaces.lower.dtype, task.weight == 0
    start = scale.position(task.start)
    start = np.where(stays, start, np.clip(start, spaces.lower, spaces.upper)).astype(dtype)
    lower, upper = (cast(Array, np.where(stays, start, end)) for end in (spaces.lower, spaces.upper))
    priors = Priors._make([task.mean.astype(dtype), task.weight.astype(dtype), scale.logged & ~stays])
    return cast(Array, start), replace(spaces, lower=lower, upper=upper, priors=priors)


@np.errstate(invalid="ignore", over="ignore")
def _quadratics(end: Climb, scale: Scale, task: Assignment) -> Quadratics:
    """Without the prior. Where the likelihood is not finite, the height is NaN and the rest says nothing."""
    point = np.where(task.weight == 0, task.start, scale.point(end.position))
    slopes, distance = scale.slopes(point), task.weight * (point - task.mean)
    height = np.sum(np.asarray(end.local.log_likelihoods), 1, float) + (distance**2).sum(1) / 2
    gradient = slopes * end.local.gradient + task.weight * distance
    information = slopes[:, :, None] * slopes[:, None] * end.local.information
    information -= task.weight[:, None] ** 2 * np.eye(len(scale.names))
    finite = np.isfinite(height + gradient.sum(1) + information.sum((1, 2)))
    return Quadratics(
        np.where(finite[:, None], point, task.start),
        np.where(finite, height, np.nan),
        np.where(finite[:, None], gradient, 0),
        without_negative_curvature(np.where(finite[:, None, None], information, 0)),
    )


def climb_rows(batches: Sequence[Batch], rows: np.ndarray, tasks: Assignment, steps: int) -> Quadratics:
    """`tasks` and the result follow the order of `rows`."""
    found, places, scale = [], [], Scale.of(batches[0].spaces)
    for batch in batches:
        wanted = np.flatnonzero(np.isin(rows, batch.rows))
        for first in range(0, len(wanted), _ROWS_AT_ONCE):
            places.append(part := wanted[first : first + _ROWS_AT_ONCE])
            spaces, series = take((batch.spaces, batch.series), np.searchsorted(batch.rows, rows[part]))
            start, spaces = _assigned(spaces, scale, task := take(tasks, part))
            # Under a prior even a silent cell has a maximum, so all climb as if they had spikes.
            end = batch.method.climb(start, spaces, series, np.ones(len(part), bool), batch.run, steps)
            found.append(_quadratics(end, scale, task))
    return take(joined(found), np.argsort(np.concatenate(places)))
