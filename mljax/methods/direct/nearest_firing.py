"""The match of a likelihood fit: the nearest model that fires like the recording.

The likelihood is nearly flat along the directions that set the firing rate, so little of it is given up.
"""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.batch.mapping import take
from mljax.features.measurement import Firing, cautious_mismatch, distances
from mljax.methods.base import Matching, Origin
from mljax.numerics.linalg import without_negative_curvature
from mljax.objectives.feature_term import Recorded
from mljax.objectives.firing_term import Surroundings
from mljax.objectives.space import Space
from mljax.solvers import ensemble

_PROBE_LENGTH = 4.0

# Another simulation of the same model will not push this mismatch past 1.
_GOOD_ENOUGH = 0.8


class _Attempt(NamedTuple):
    rounds: int
    reach: float  # the log-likelihood that a probe may give up, for each sample
    from_rival: bool = False  # start from another maximum, where the search found one


# The first leaves a model that matches where it is.
_ATTEMPTS = (
    _Attempt(0, 0.03),
    _Attempt(12, 0.03),
    _Attempt(12, 0.15),
    _Attempt(12, 0.15, True),
    _Attempt(12, 0.5),
)


def _price(origin: Origin, spaces: Space, reach: float) -> ensemble.Quadratic:
    """Cheap where the likelihood is flat, but no parameter is free to go just anywhere."""
    start = np.asarray(origin.position, float)
    sizes = np.where(spaces.logged, 0.3, 8.0)
    sizes = np.where(spaces.with_role("conductance", "gain"), 0.4 * np.abs(start) + 0.02, sizes)
    own = np.where(spaces.among(("I",)), 1e-12, sizes**-2 / start.shape[1])
    information = without_negative_curvature(np.nan_to_num(np.asarray(origin.information, float)))
    precision = information / (2 * reach) + own[..., None] * np.eye(start.shape[1])
    return ensemble.Quadratic(0 * start, np.zeros(len(start)), 0 * start, _PROBE_LENGTH**2 * precision)


def shortfall(paths: Firing, recorded: Firing) -> np.ndarray:
    """The worse mismatch of the two laws of noise. Fewer paths out of tolerance break a tie."""
    laws = (Firing(*(x[:, first::2] for x in paths)) for first in (0, 1))
    misses = (np.abs(distances(paths, recorded)) > 1).any((2, 3)).mean(1)
    return np.maximum(*(cautious_mismatch(one, recorded) for one in laws)) + misses / 1000


def _attempt(task: Matching, rows: np.ndarray, number: int) -> tuple[Array, np.ndarray]:
    """The positions that it finds, and their `shortfall`."""
    rounds, reach, from_rival = _ATTEMPTS[number]
    origin = (
        task.rivals if from_rival and task.rivals else Origin(task.optima.position, task.optima.information)
    )
    origin, spaces, aims, keys = take((origin, task.spaces, task.aims, task.keys + np.uint32(number)), rows)
    around, price = (
        Surroundings(task.term, origin.position, spaces, aims, keys, task.run),
        _price(origin, spaces, reach),
    )
    box = np.array([spaces.lower, spaces.upper]) - origin.position
    problem = ensemble.Problem(
        around, lambda _: price, *np.where(spaces.among(("tail", "measurement_noise")), 0, box)
    )
    effort = ensemble.Effort(rounds, _PROBE_LENGTH, steadiness=0.3, memory=0.5, runs=8, probe_share=0.1)
    answer = ensemble.minimise(problem, effort, keys)
    with np.errstate(divide="ignore", invalid="ignore"):  # a run that only compiles passes zeros
        found = spaces.move(origin.position, cast(Array, answer.point))
    return found, shortfall(answer.seen.sweeps, cast(Recorded, aims).firing)


def nearest_firing(task: Matching) -> Array:
    """Each model goes through the attempts until one is good enough, and keeps its best."""
    positions, least = np.array(task.optima.position), np.full(len(task.keys), np.inf)
    for number in range(len(_ATTEMPTS)):
        if len(rows := np.flatnonzero(least > _GOOD_ENOUGH)):
            found, short = _attempt(task, rows, number)
            better = short < least[rows]
            positions[rows[better]], least[rows[better]] = found[better], short[better]
    return cast(Array, positions)
