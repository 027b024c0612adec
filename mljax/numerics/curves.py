"""The curves that gates follow, on NumPy or JAX arrays, with derivatives that stay finite."""

import jax
import numpy as np
from jax import Array

from mljax.numerics.arrays import namespace

# Beyond this a gate is shut, open or instant to well within rounding, and derivatives would overflow float32.
MAX_EXPONENT = 18.0


def at_least(x: Array, limit: Array | float) -> Array:
    """As `maximum`, whose derivative takes six operations to share out a tie. NaN stays NaN."""
    return _chosen(x < limit, limit, x)


def at_most(x: Array, limit: Array | float) -> Array:
    return _chosen(x > limit, limit, x)


def _chosen(condition: Array, first: Array | float, second: Array) -> Array:
    return namespace(condition).where(condition, first, second)


def bounded_exp(x: Array, limit: float = MAX_EXPONENT) -> Array:
    return namespace(x).exp(at_most(at_least(x, -limit), limit))


def sigmoid(x: Array) -> Array:
    return jax.nn.sigmoid(x) if isinstance(x, Array) else np.exp(-np.logaddexp(0, -x))


def exponential_linear(x: Array, limit: float = MAX_EXPONENT) -> Array:
    """x / (1 - exp(-x)), with a series where that is 0 / 0."""
    xp, near = namespace(x), abs(x) < 0.4
    series = 1 + x / 2 + x**2 * (1 / 12 - x**2 * (1 / 720 - x**2 / 30240))
    return xp.where(near, series, x / xp.where(near, 1, 1 - bounded_exp(-x, limit)))
