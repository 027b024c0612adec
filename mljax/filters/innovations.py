"""The law of the voltage noise: normal if `tail` is None, else Student-t with 1 / tail degrees of freedom."""

import math

import jax.numpy as jnp
from jax import Array


def log_constant(tail: Array | None) -> Array | float:
    """The log density at zero. The series is within 2e-5 for tail <= 1/4, and needs no log-gamma."""
    normal = -0.5 * math.log(2 * math.pi)
    return normal if tail is None else normal - tail / 4 + tail**3 / 24 - tail**5 / 20


def log_kernel(square: Array, tail: Array | None) -> Array:
    """The log density less `log_constant`, at a squared standardised residual."""
    return -square / 2 if tail is None else -(1 + tail) / (2 * tail) * jnp.log1p(tail * square)


def weight(square: Array, tail: Array | None) -> Array | float:
    """The expected precision of a residual: small for an outlier."""
    return 1.0 if tail is None else (1 + tail) / (1 + tail * square)
