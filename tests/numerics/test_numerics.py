from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import optimize, special, stats

from mljax.filters import innovations
from mljax.filters.resampling import Uniforms, resample
from mljax.numerics import linalg, noise, recursions
from mljax.numerics.sensitivities import recurse


def test_threefry_is_jaxs():
    key, counters = jnp.array([17, 2**31 + 5], jnp.uint32), jnp.arange(20, dtype=jnp.uint32)
    np.testing.assert_array_equal(
        noise.threefry(key, counters[:10], counters[10:], 20), threefry_2x32(key, counters)[:10]
    )


def test_uniforms_avoid_both_ends():
    ends = noise.bits_to_uniform(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert ends[0] > 0 and ends[1] < 1


def test_normal_quantile_on_every_possible_uniform():
    probabilities = noise.bits_to_uniform(jnp.arange(2**23, dtype=jnp.uint32) << 9)
    exact = special.ndtri(np.asarray(probabilities, float))
    assert np.abs(np.asarray(jax.jit(noise.normal_quantile)(probabilities)) - exact).max() < 1e-5


def test_normals_are_normal_and_uncorrelated():
    draws = np.asarray(noise.normal(jax.random.key(0), jnp.arange(500)[:, None], jnp.arange(400)[None], "f"))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    for axis in (0, 1):
        assert abs((draws * np.roll(draws, 1, axis)).mean()) < 4 / draws.size**0.5


def test_student_density():
    for tail in (1e-3, 0.1, 0.25):
        x = np.linspace(-30, 30, 7)
        ours = innovations.log_kernel(x**2, tail) + innovations.log_constant(tail)
        np.testing.assert_allclose(ours, stats.t.logpdf(x, 1 / tail), atol=1e-4, rtol=1e-5)


def test_parallel_recursions_equal_sequential_ones(monkeypatch):
    a, b, c = jnp.asarray(np.random.default_rng(1).uniform(0, 1, (3, 77)))

    def run():
        return [
            recursions.affine(a, b),
            recursions.affine_before(a, b, reverse=True),
            recursions.later_precision(a, b, c),
        ]

    sequential = run()
    monkeypatch.setattr(recursions, "parallel_in_time", lambda: True)
    np.testing.assert_allclose(jax.jit(run)(), sequential, rtol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_bounded_newton_step_is_feasible_and_nearly_optimal(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(30, 4)) * 10.0 ** rng.uniform(-2, 2, 4), rng.normal(size=30)
    free = np.linalg.lstsq(design, target)[0]
    low, high = -np.abs(free) * rng.uniform(0, 2, 4), np.abs(free) * rng.uniform(0, 2, 4)
    step = np.asarray(
        linalg.newton_step(*map(jnp.asarray, (design.T @ design, design.T @ target, low, high)), 0.0)
    )
    best = optimize.lsq_linear(design, target, (low, high)).x
    gain, most = (target @ target - np.sum((design @ x - target) ** 2) for x in (step, best))
    assert (step >= low * 1.0001).all() and (step <= high * 1.0001).all()
    assert gain >= 0.95 * most  # a bound, once met, is released only by the next step


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize(("slots", "count"), [(12, 9), (300, 300)])
def test_resampling_is_unbiased(scheme, slots, count):
    runs, weights = 4000, np.random.default_rng(2).exponential(size=slots) * (np.arange(slots) < count)
    weights[3] = 0

    def run(row):
        def by_index(index):
            return noise.uniform(jax.random.key(0), row, index, "f")

        return resample(scheme, jnp.asarray(weights), jnp.int32(count), Uniforms(by_index(0), by_index))

    ancestors = np.asarray(jax.jit(jax.vmap(run))(jnp.arange(runs)))[:, :count]
    offspring, expected = (
        np.bincount(ancestors.ravel(), minlength=slots) / runs,
        count * weights / weights.sum(),
    )
    assert (np.abs(offspring - expected) <= 5 * np.sqrt(expected / runs)).all()


def test_blockwise_derivatives_are_those_of_the_plain_loop():
    def step(p, state, x):
        return (p[0] * state[0] + jnp.sin(state[1]), p[1] * state[1] + x), state[0] * p[1]

    inputs, first = (
        jnp.asarray(np.random.default_rng(0).normal(size=480), "f"),
        (jnp.float32(1), jnp.float32(0)),
    )
    ours = jax.jacfwd(lambda p: recurse(step, tuple(p), first, inputs, jnp.arange(480) < 300))(
        jnp.array([0.9, 0.5])
    )
    plain = jax.jacfwd(lambda p: jax.lax.scan(partial(step, p), first, inputs)[1])(jnp.array([0.9, 0.5]))
    np.testing.assert_allclose(ours[:320], plain[:320], rtol=1e-3, atol=1e-4)
    assert not ours[320:].any()
