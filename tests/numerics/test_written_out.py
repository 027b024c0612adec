"""A loop that is written out gives what the loop on arrays gives, and so do its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mljax.numerics import curves, written_out
from mljax.numerics.sharing import kept

pytestmark = pytest.mark.usefixtures("unoptimised")


def loop(scan, weights, inputs):
    """`weights` are traced. The step has zeros, ones, an inner loop, and operations without a rule."""
    sparse = np.array([[1, 0, 0.5], [0, 0, -1], [0.2, 0, 0]], weights.dtype)

    def step(matrix, x):
        mixed = jnp.where(np.eye(3, dtype=bool), 1, sparse * matrix.T) / (2 + x**2)
        row = lax.fori_loop(0, 2, lambda _, y: jnp.tanh(y * x) - 0.0, jnp.stack([*weights, x]))
        running = lax.scan(lambda a, b: (a + b, a), x, row)[1]
        matrix = kept(mixed + jnp.outer(jnp.pad(row[::2], (1, 0)), running) / 3).reshape(9).reshape(3, 3)
        return matrix, (jnp.concatenate([matrix[1], row[:1]]).sum(), matrix[2, 0] / (1 + row[1] ** 2))

    found = scan(step, jnp.outer(weights, weights)[0, 1] * jnp.eye(3, dtype=weights.dtype), inputs)
    return (found[0] * found[1]).sum()


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.hessian], ids=["value", "grad", "hessian"])
def test_it_is_the_loop_on_arrays(transform):
    rng = np.random.default_rng(0)
    weights, inputs = rng.normal(size=(5, 2)), rng.normal(size=(5, 7))
    with jax.enable_x64():
        ours, plain = (
            np.asarray(jax.jit(jax.vmap(transform(jax.tree_util.Partial(loop, scan))))(weights, inputs))
            for scan in (written_out.scan, lambda *arguments: lax.scan(*arguments)[1])
        )
    assert np.abs(plain).min() > 1e-6
    np.testing.assert_allclose(ours, plain, rtol=1e-9)


def test_zeros_and_repeats_cost_nothing():
    def step(vector, x):
        vector = np.array([0, 1, 0], "f") * vector + jnp.exp(vector[1] * x) + jnp.exp(x * vector[1])
        return vector, vector[0]

    program = str(jax.make_jaxpr(lambda x: written_out.scan(step, jnp.ones(3), x))(np.ones(4, "f")))
    assert (program.count("= exp "), program.count("= mul ")) == (1, 1)


def test_kept_and_the_limits_change_no_other_value():
    x = np.array([-np.inf, -2, -0.0, 1e-30, 3, np.inf, np.nan], "f")
    same, high, low = jax.jit(lambda x: (kept(x), curves.at_least(x, 1), curves.at_most(x, 1)))(x)
    np.testing.assert_array_equal([same, high, low], [x, np.maximum(x, 1), np.minimum(x, 1)])
