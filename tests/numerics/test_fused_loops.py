"""A fused loop is the plain loop, with all its derivatives. So is a recursion that is parallel in time."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mljax.numerics import fused_loops, linear_recursions, recursions, strategy

pytestmark = pytest.mark.usefixtures("unoptimised", "accelerated")


def loop(scan, weights, inputs):
    """The weights reach the loop in all three ways. One number of the state is written, but never read."""

    def step(state, x):
        vector, _ = state
        later = jnp.tanh(weights[0] * vector[::-1] + x) + np.array([0, 0.5]) * vector.sum() / (2 + x**2)
        return (later, x * vector[0]), later[0] * vector[1]

    (vector, unread), outputs = scan(step, (weights**2, weights[0]), weights[1] * inputs)
    return (outputs * jnp.cos(inputs)).sum() + vector[1] * unread


@pytest.mark.parametrize(
    ("length", "transform"), [(1, jax.jacfwd), (53, jax.value_and_grad), (64, jax.hessian)]
)
def test_it_is_the_plain_loop(length, transform):
    rng = np.random.default_rng(length)
    weights, inputs = rng.normal(size=(3, 2)), rng.normal(size=(3, length))
    with jax.enable_x64(), strategy.using(kernel_operations=100):
        ours, plain = (
            jax.tree.leaves(jax.jit(jax.vmap(transform(partial(loop, scan))))(weights, inputs))
            for scan in (fused_loops.scan, lax.scan)
        )
        for one, other in zip(ours, plain, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-12)
            assert np.abs(other).max() > 0.01


@pytest.mark.parametrize("small_batch", [True, False])
@pytest.mark.parametrize("reverse", [False, True])
def test_linear_recursions_are_the_plain_loops(small_batch, reverse):
    rng, order = np.random.default_rng(1), slice(None, None, -1 if reverse else 1)
    (a, b, c), matrices, shifts = (
        rng.uniform(size=(3, 37)),
        rng.normal(0, 0.4, (37, 3, 3)),
        rng.normal(size=(37, 3)),
    )
    affine, riccati, vectors = [0.0], [0.0], [np.zeros(3)]
    for k in np.arange(37)[order]:
        affine.append(a[k] * affine[-1] + b[k])
        riccati.append(a[k] + b[k] ** 2 * riccati[-1] / (1 + c[k] * riccati[-1]))
        vectors.append(matrices[k] @ vectors[-1] + shifts[k])
    cases = [
        (linear_recursions.affine_before, (a, b), affine[:-1]),
        (linear_recursions.riccati_before, (a, b, c), riccati[:-1]),
        (linear_recursions.matrix_affine, (matrices, shifts), vectors[1:]),
    ]
    for accelerated in (True, False):
        with strategy.using(accelerated=accelerated, batch_is_small=small_batch):
            for function, arguments, plain in cases:
                ours = jax.jit(partial(function, reverse=reverse))(*arguments)
                np.testing.assert_allclose(ours, plain[order], atol=1e-5)


def test_a_batch_stays_in_step_until_its_last_item_is_done():
    def count(limit):
        return lax.while_loop(lambda k: recursions.anywhere(k < limit), lambda k: k + 1, 0)

    assert jax.vmap(jax.vmap(count))(jnp.array([[1, 5], [2, 3]])).tolist() == [[5, 5], [5, 5]]
    assert count(3) == 3


def test_jit_tells_strategies_apart():
    which = jax.jit(lambda: jnp.array(strategy.parallel_in_time()))
    with strategy.for_batch(strategy.current().small_batch + 1):
        assert not which()
    with strategy.for_batch(strategy.current().small_batch):
        assert which()
