"""The law of the voltage noise: normal if `tail` is None, else Student-t with 1 / tail degrees of freedom."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


def log_constant(tail: Array | None) -> Array | float:
    """The log density at zero. The series is within 2e-5 for tail <= 1/4, and needs no log-gamma."""
    normal = -0.5 * math.log(2 * math.pi)
    return normal if tail is None else normal - tail / 4 + tail**3 / 24 - tail**5 / 20


@jax.custom_jvp
def _log1p(x: Array) -> Array:
    """For x >= 0. On a CPU, XLA's own is not vectorised, and slows all that is fused with it eightfold."""
    if jnp.result_type(x) != jnp.float32:
        return jnp.log1p(x)
    series = x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6)))))
    return jnp.where(x < 1 / 16, series, jnp.log(1 + x))


_log1p.defjvps(lambda change, _, x: change / (1 + x))


def log_kernel(square: Array, tail: Array | None) -> Array:
    """The log density less `log_constant`, at a squared standardised residual."""
    return -square / 2 if tail is None else -(1 + tail) / (2 * tail) * _log1p(tail * square)


def log_density(innovation: Array, variance: Array, tail: Array | None) -> Array:
    """With a `tail`, the `variance` is the square of the scale."""
    return log_kernel(innovation**2 / variance, tail) + log_constant(tail) - jnp.log(variance) / 2


def weight(square: Array, tail: Array | None) -> Array | float:
    """The expected precision of a residual: small for an outlier."""
    return 1.0 if tail is None else (1 + tail) / (1 + tail * square)


def guide_weight(square: Array, tail: Array) -> Array:
    """What a proposal divides the voltage noise's variance by, given the Gaussian filter's residual.

    Capped at 1, so that the proposal is nowhere narrower than the noise's core. Squared, because the
    Gaussian filter lets the gates' spread explain part of an outlier, and a guide that follows one does
    more harm than a guide that ignores it.
    """
    return jnp.minimum(weight(square, tail), 1) ** 2


class Information(NamedTuple):
    """The expected information in one residual of unit scale. Location is orthogonal to the other two."""

    location: Array | float
    log_variance: Array | float
    joint: Array | float  # of the log variance and the tail
    tail: Array | float


def information(tail: Array | None) -> Information:
    """Lange, Little & Taylor (JASA 1989), with a series for the trigamma functions that is within 0.1%."""
    if tail is None:
        return Information(1.0, 0.5, 0.0, 0.0)
    joint = 1 / ((1 + tail) * (1 + 3 * tail))
    alone = ((7 + 3 * tail) * joint - tail + 3 * tail**3 - 10 * tail**5) / 2
    return Information((1 + tail) / (1 + 3 * tail), 1 / (2 + 6 * tail), joint, alone)


def tail_score(square: Array, tail: Array) -> Array:
    """d log density / d tail."""
    return jax.jvp(lambda t: log_kernel(square, t) + log_constant(t), (tail,), (jnp.ones_like(tail),))[1]
