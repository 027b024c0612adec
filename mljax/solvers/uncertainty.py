"""Covariances and intervals, on the scale of positions."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.model.roles import KINETIC
from mljax.numerics.arrays import namespace
from mljax.numerics.linalg import dot, gram, inverse
from mljax.objectives.space import Space

Z_95 = 1.959964

# Beyond this standard error a reversal potential's interval spans every physiological value.
MAX_REVERSAL_SE_MV = 50.0

# Float32 cannot tell a smaller eigenvalue of the scaled information from zero.
_ROUNDING = 5e-7


def box_precision(space: Space) -> Array:
    return 12 / (space.upper - space.lower) ** 2


def robust_covariance(
    information: Array, scores: Array, linked: Array, position: Array, space: Space
) -> Array:
    """The sandwich, plus the spread that only bounds and priors limit, of which the scores show nothing."""
    bread = covariance(information, space)
    return sandwich(bread, scores, linked) + dot(
        bread * (box_precision(space) + space.prior(position)[2])[None], bread
    )


def covariance(information: Array, space: Space) -> Array:
    """The inverse information. No variance exceeds that of a uniform law between the bounds."""
    floor = box_precision(space) + _ROUNDING * jnp.diagonal(information)
    return inverse(information + jnp.diag(floor))


def sandwich(bread: Array, scores: Array, linked: Array) -> Array:
    """A covariance that allows for a wrong model: scores may be heavy-tailed and autocorrelated.

    Newey-West with a Bartlett window of sqrt(samples), as overlapping sums of the scores.
    """
    count = linked.sum(dtype=scores.dtype)
    influence = dot(bread, scores)
    influence = jnp.where(linked[None], influence - influence.sum(1, keepdims=True) / count, 0)
    totals = jnp.cumsum(influence, axis=1)
    window = jnp.sqrt(count).astype(jnp.int32)
    index = jnp.arange(len(linked), dtype=jnp.int32)
    sums = totals - jnp.where((index >= window)[None], totals[:, jnp.maximum(index - window, 0)], 0)
    last = jnp.where(linked, index, 0).max()
    sums = jnp.where((index <= last)[None], sums, 0)
    return gram(sums) / window.astype(scores.dtype)


def is_identified(matrix: Array, space: Space) -> Array:
    vague = space.with_role("reversal") & (jnp.diagonal(matrix) > MAX_REVERSAL_SE_MV**2)
    return jnp.isfinite(matrix).all() & ~vague.any()


def determined(position: Array, matrix: Array, space: Space) -> Array:
    """A mask of the parameters that are known well enough to report, even from a trace without spikes.

    That is within half of its size for a positive one, and within 10 mV for a potential. Noise levels and
    `I` always pass, since they can rightly be near 0.
    """
    xp = namespace(position, matrix)
    allowed = xp.where(space.logged, 0.5, xp.abs(position) / 2)
    allowed = xp.where(space.with_role("reversal", "midpoint"), 10, allowed)
    return (xp.diagonal(matrix) < allowed**2) | ~space.with_role("conductance", "gain", "reversal", *KINETIC)


def in_own_units(position: Array, matrix: Array | np.ndarray, space: Space) -> tuple[Array, Array, Array]:
    """Values, their covariance, and 95% Wald intervals (parameters, 2), which stop at the bounds."""
    xp = namespace(position, matrix, space)
    half_width = Z_95 * xp.sqrt(xp.diagonal(matrix, 0, -2, -1))
    slope = space.slopes(position)
    ends = [space.values(space.clip(position + sign * half_width)) for sign in (-1, 1)]
    return space.values(position), matrix * slope[..., None] * slope[..., None, :], xp.stack(ends, axis=-1)
