"""The ensemble search, and the scores of a prediction."""

import numpy as np
import pytest

from mljax.jobs.score import scores
from mljax.solvers import ensemble


def test_ensemble_finds_the_minimum_and_the_curvature_of_a_noisy_linear_problem():
    """The last coordinate is held, and the one before would go beyond its bound."""
    rng = np.random.default_rng(0)
    slopes, target = rng.normal(size=(20, 8)) * [30, 10, 3, 1, 0.3, 0.1, 1, 1], rng.normal(size=20) * 5
    slopes[:, 6] = target

    def simulate(points, noises, number, _):
        jitter = 0.2 * np.random.default_rng(number).normal(size=(64, 20))[np.resize(noises, points.shape[1])]
        return points @ slopes.T - target + jitter, None

    price = ensemble.Quadratic(np.zeros((1, 8)), np.zeros(1), np.zeros((1, 8)), np.eye(8)[None])
    problem = ensemble.Problem(
        simulate, lambda _: price, *np.array([[[-9] * 7 + [0]], [[9] * 6 + [0.25, 0]]])
    )
    answer = ensemble.minimise(
        problem, ensemble.Effort(10, 2.5, 0.0, 0.5, 4, probe_share=0.2), np.zeros((1, 2), int)
    )
    assert answer.point[0, 6:].tolist() == [0.25, 0]
    found, measured, slopes, target = answer.point[0, :6], answer.slopes[0, :6], slopes[:, :6], 0.75 * target
    curvature = slopes.T @ slopes + np.eye(6)
    np.testing.assert_allclose(
        np.linalg.eigvals(np.linalg.solve(curvature, measured @ measured.T + np.eye(6))), 1, rtol=0.15
    )
    error = np.asarray(found) - np.linalg.solve(curvature, slopes.T @ target)
    assert (
        error @ curvature @ error < 1 < target @ slopes @ np.linalg.solve(curvature, slopes.T @ target) / 20
    )


def test_coincidence_against_its_closed_form():
    """Each repeat keeps a spike with probability p, so an exact model scores 2 p / (p^2 + 1)."""
    rng, times = np.random.default_rng(0), 50.0 * np.arange(2000)
    repeats = [times[rng.random(2000) < 0.5] + 1 for _ in range(6)]
    assert scores.coincidence(repeats, [times, times], 4) == pytest.approx(0.8, abs=0.02)
    assert scores.repeatability(repeats, 4) == pytest.approx(0.5, abs=0.03)
    assert (
        scores.coincidence(repeats, [times + 10] * 2, 4) == 0 and scores.repeatability(repeats[:1], 4) is None
    )
