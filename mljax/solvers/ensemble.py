"""Gauss-Newton steps for a cost with two parts: a smooth one, and noisy residuals that have no gradient.

Each round simulates two ensembles. The first probes in opposite pairs, whose differences give the residuals'
slopes. The second tries a few steps. The devices only simulate: these matrices are small and badly
conditioned, so the rest is NumPy in float64. The first axis of every array runs over searches.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mljax.batch.mapping import where
from mljax.features.measurement import Seen
from mljax.objectives.firing_term import MEMBERS

# Steps from the probes' mean residual, which is smooth, and from the centre's own, which is exact.
_SMOOTH_DAMPINGS, _EXACT_DAMPINGS = (0.1, 0.6, 3.0, 15.0), (0.6, 6.0)
_TRIALS = 2 + len(_SMOOTH_DAMPINGS) + len(_EXACT_DAMPINGS)

_AVERAGED_ROUNDS, _LATE_ROUNDS = 3, 5
_PINNED = 1e12  # the curvature that holds a coordinate where it is


class Quadratic(NamedTuple):
    """The smooth part of the cost, to second order. Its slope and curvature are halved."""

    around: np.ndarray
    cost: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        """`points` is (searches, any, coordinates)."""
        steps = points - self.around[:, None]
        return self.cost[:, None] + np.vecdot(steps, 2 * self.slope[:, None] + steps @ self.curvature)


class Effort(NamedTuple):
    """`Tuning` explains most of these."""

    rounds: int
    probe_length: float
    steadiness: float
    memory: float
    runs: int  # of each trial step
    probe_share: float = 0.0  # of the firing's cost, by which one probe may change it


class Problem(NamedTuple):
    # Takes points, the numbers of their noises, a number for the call, and whether it must be accurate.
    simulate: Callable[[np.ndarray, np.ndarray, int, bool], tuple[np.ndarray, Seen]]
    smooth: Callable[[np.ndarray], Quadratic]
    lower: np.ndarray
    upper: np.ndarray

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.lower[:, None], self.upper[:, None])


class Search(NamedTuple):
    centre: np.ndarray
    smooth: Quadratic
    residual: np.ndarray  # the mean at the centre
    response: np.ndarray  # how far one probe may move the residuals, squared
    slopes: np.ndarray  # (coordinates, residuals)
    # The sums of the regression that gives those.
    probed: np.ndarray
    moved: np.ndarray


class Answer(NamedTuple):
    point: np.ndarray
    cost: np.ndarray
    smooth: Quadratic
    slopes: np.ndarray
    seen: Seen  # in runs of that point


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])


def _costs(residuals: np.ndarray, steadiness: float) -> np.ndarray:
    """Of (..., runs, residuals): the squared mean less its bias, and a price on differing between runs."""
    runs = residuals.shape[-2]
    spread = residuals.var(-2, ddof=1).sum(-1) * (steadiness * (1 - 1 / runs) - 1 / runs)
    return (residuals.mean(-2) ** 2).sum(-1) + spread


def _directions(seeds: np.ndarray, number: int, size: int) -> np.ndarray:
    """Unit rows. Those of two rounds in turn are as orthogonal as can be."""
    normal = [np.random.default_rng([*seed, number // 2]).normal(size=(2 * MEMBERS, size)) for seed in seeds]
    left, _, right = np.linalg.svd(np.array(normal), full_matrices=False)
    rows = (left @ right)[:, number % 2 :: 2]
    return rows / np.linalg.norm(rows, axis=2, keepdims=True)


def _steps(state: Search, problem: Problem, smooth_residual: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """One for each damping. A coordinate that presses on its bound stays there."""
    centre, smooth, slopes = state.centre, state.smooth, state.slopes
    residuals = [smooth_residual] * len(_SMOOTH_DAMPINGS) + [state.residual] * len(_EXACT_DAMPINGS)
    own_pull = -smooth.slope - np.matvec(smooth.curvature, centre - smooth.around)
    pulls = own_pull[:, None] - np.stack(residuals, axis=1) @ slopes.mT
    pressed = np.where(pulls > 0, (centre >= problem.upper)[:, None], (centre <= problem.lower)[:, None])
    dampings = np.array(_SMOOTH_DAMPINGS + _EXACT_DAMPINGS)[:, None, None]
    curvature = (smooth.curvature + slopes @ slopes.mT)[:, None] + dampings * metric[:, None]
    return np.linalg.solve(curvature + _diagonal(_PINNED * pressed), pulls[..., None])[..., 0]


def init(problem: Problem) -> Search:
    """At the origin."""
    count, size = problem.lower.shape
    centre = np.zeros((count, size))
    residual = problem.simulate(np.zeros((count, MEMBERS, size)), np.arange(MEMBERS), 0, False)[0].mean(1)
    slopes = np.zeros((count, size, residual.shape[1]))
    return Search(
        centre, problem.smooth(centre), residual, np.ones(count), slopes, slopes @ slopes.mT, slopes
    )


def step(state: Search, problem: Problem, effort: Effort, seeds: np.ndarray, number: int) -> Search:
    is_late, centre = number >= effort.rounds - _LATE_ROUNDS, state.centre[:, None]
    # Probes are long where the residuals hardly respond, and short where they do.
    precision = state.slopes @ state.slopes.mT / state.response[:, None, None]
    precision += state.smooth.curvature / effort.probe_length**2
    precision += _diagonal(_PINNED * (problem.lower == problem.upper) + 1e-9 * precision.diagonal(0, 1, 2))
    root = np.linalg.inv(np.linalg.cholesky(precision))
    probes = _directions(seeds, number, centre.shape[2]) @ root
    points = problem.clip(np.hstack([centre + probes, centre - probes]))
    residuals = problem.simulate(points, np.arange(MEMBERS), 2 * number + 1, is_late)[0]

    # A pair whose second difference is large says little about the slope.
    (up, down), mean = np.split(residuals, 2, axis=1), residuals.mean(1)
    doubt = (((up + down) / 2 - mean[:, None]) ** 2).sum(2) + 1e-9
    usual_doubt = np.median(doubt, axis=1)[:, None, None]
    weighted = probes.mT * 2 / (1 + doubt[:, None] / usual_doubt)
    probed = effort.memory * state.probed + weighted @ probes
    moved = effort.memory * state.moved + weighted @ ((up - down) / 2)
    slopes = np.linalg.inv(probed + 0.1 * root.mT @ root) @ moved
    state = state._replace(slopes=slopes, probed=probed, moved=moved)

    rows = np.arange(len(centre))
    best_probe = points[rows, np.argmin((residuals**2).sum(2) + state.smooth.at(points), axis=1)]
    steps = _steps(state, problem, mean, state.smooth.curvature + usual_doubt * precision)
    trials = problem.clip(np.hstack([centre, best_probe[:, None], centre + steps]))
    runs = problem.simulate(trials.repeat(effort.runs, 1), np.arange(effort.runs), 2 * number + 2, is_late)[0]
    runs = runs.reshape(len(rows), _TRIALS, effort.runs, -1)
    best = rows, np.argmin(_costs(runs, effort.steadiness) + state.smooth.at(trials), axis=1)
    residual = runs[best].mean(1)
    # The median, since now and then one run goes wholly astray.
    noise = np.median(((runs[best] - residual[:, None]) ** 2).sum(2), axis=1)
    response = np.maximum(noise, effort.probe_share * (residual**2).sum(1)).clip(1)
    return state._replace(centre=trials[best], residual=residual, response=response)


def _renewed(smooth: Quadratic, problem: Problem, point: np.ndarray) -> Quadratic:
    found = problem.smooth(point)
    return where(np.isfinite(found.cost), found, smooth)


def minimise(problem: Problem, effort: Effort, seeds: np.ndarray) -> Answer:
    state = init(problem)
    centres = [state.centre]
    for number in range(effort.rounds):
        if number and number % 2 == 0:
            state = state._replace(smooth=_renewed(state.smooth, problem, state.centre))
        state = step(state, problem, effort, seeds, number)
        centres.append(state.centre)
    point, runs = np.mean(centres[-_AVERAGED_ROUNDS:], axis=0), _TRIALS * effort.runs
    smooth = _renewed(state.smooth, problem, point)
    residuals, seen = problem.simulate(point[:, None].repeat(runs, 1), np.arange(runs), 0, True)
    cost = _costs(residuals, effort.steadiness) + smooth.at(point[:, None])[:, 0]
    return Answer(point, cost, smooth, state.slopes, seen)
