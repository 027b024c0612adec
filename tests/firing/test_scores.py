"""The ensemble search, and the scores of a prediction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mljax.features import scores
from mljax.solvers import ensemble


def test_ensemble_finds_the_minimum_of_a_noisy_linear_problem():
    rng = np.random.default_rng(0)
    slopes, target = rng.normal(size=(20, 6)) * [30, 10, 3, 1, 0.3, 0.1], rng.normal(size=20) * 5

    def evaluate(trial):
        members, noises, key, _ = trial
        jitter = 0.2 * jax.random.normal(key, (len(members), 20))[noises]
        return members @ slopes.T.astype("f") - target.astype("f")[None] + jitter, None

    found = jax.jit(
        lambda: (
            ensemble.minimise(evaluate, jnp.zeros(6), 8, jax.random.key(0), ensemble.Tuning(steadiness=0.0))[
                0
            ].z
        )
    )()
    curvature = slopes.T @ slopes + np.eye(6)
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
