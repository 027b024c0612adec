import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import optimize, special, stats

from mljax.filters import innovations
from mljax.filters.resampling import Uniforms, resample
from mljax.numerics import lanes, linalg, noise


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


@pytest.mark.parametrize("shape", [(), (5,), (2, 3)])
def test_algebra_in_lanes_is_numpys_in_each_lane(shape):
    rng = np.random.default_rng(0)
    (a, b), x = rng.normal(size=(2, 3, 3, *shape)), rng.normal(size=(3, *shape))

    @jax.jit
    def ours(a, b, x):
        return (
            lanes.product(a, b),
            lanes.times(a, x),
            lanes.diagonal(a),
            lanes.diagonal_matrix(x),
            lanes.total(x),
        )

    expected = (
        np.einsum("ik...,kj...->ij...", a, b),
        np.einsum("ik...,k...->i...", a, x),
        np.einsum("ii...->i...", a),
        np.einsum("ij,i...->ij...", np.eye(3), x),
        x.sum(0),
    )
    for found, wanted in zip(ours(a, b, x), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)
