"""The complete-data likelihood of the voltage, given a gate path, as a linear regression.

For the Euler scheme with V1-V4 held, these are the sufficient statistics of the paper's
Appendix B and `maximise` is its closed-form M-step. Other parameters join by linearisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.filters import innovations
from mljax.filters.interface import Residuals
from mljax.model.series import Series
from mljax.numerics.linalg import dot, gram, newton_step, small_dot, stacked
from mljax.objectives.space import Space

_RIDGE = 1e-6


class Statistics(NamedTuple):
    """After a step d from where they were taken, the log-likelihood is, up to a constant,

    -(squares - 2 cross'd + d' gram d) / (2 gamma**2) - samples * log(gamma) + tilt'd
    """

    gram: Array
    cross: Array
    squares: Array
    samples: Array
    tilt: Array  # from an implicit scheme's Jacobian
    tail_score: Array  # the slope along the t law's tail, which has a step of its own


def summarise(
    residuals: Residuals, position: Array, space: Space, series: Series, tail: Array | None
) -> Statistics:
    values, names, slopes, tilt, share = residuals
    columns, tail_score = stacked([*slopes, values]), jnp.zeros((), values.dtype)
    if tail is not None:
        square = (values / space.cell(position)["gamma"]) ** 2
        columns *= jnp.sqrt(innovations.weight(square, tail))[None]
        tail_score = jnp.where(series.linked, innovations.tail_score(square, tail), 0).sum()
    products, scale = gram(columns), jnp.where(space.among(tuple(names)), space.slopes(position), 0)
    row = np.array([names.index(name) if name in names else len(names) for name in space.free])
    return Statistics(
        gram=products[row][:, row] * jnp.outer(scale, scale),
        cross=-products[-1][row] * scale,
        squares=products[-1, -1] if share is None else dot(share, columns[-1] ** 2),
        samples=jnp.where(series.linked, 1 if share is None else share, 0).sum(dtype=values.dtype),
        tilt=jnp.append(tilt, jnp.zeros(1, tilt.dtype))[row] * scale,
        tail_score=tail_score,
    )


def _squares_after(stats: Statistics, step: Array) -> Array:
    return stats.squares - dot(step, 2 * stats.cross - dot(stats.gram, step))


def maximise(stats: Statistics, position: Array, space: Space) -> Array:
    """The M-step: one linear solve, repeated only where it meets a bound, then gamma."""
    variance, is_gamma = space.cell(position)["gamma"] ** 2, space.among(("gamma",))
    curvature, slope = stats.gram, stats.cross + variance * stats.tilt
    _, pull, stiffness = space.prior(position)
    if space.priors is not None:
        curvature, slope = curvature + variance * jnp.diag(stiffness), slope + variance * pull
    moved = space.move(position, newton_step(curvature, slope, *space.step_limits(position), _RIDGE))
    squares = jnp.maximum(_squares_after(stats, space.chord(position, moved)), 1e-6 * stats.squares)
    log_gamma = jnp.log(squares / stats.samples) / 2
    if space.priors is not None:
        log_gamma += (pull + stiffness * (position - log_gamma)) / (2 * stats.samples + stiffness)
    return space.clip(jnp.where(is_gamma, log_gamma, moved))


def rebase(stats: Statistics, space: Space, start: Array, end: Array) -> Statistics:
    """The same likelihood in steps from `end`. Residuals stay small, which float32 needs."""
    step = space.chord(start, end)
    basis = jax.jacfwd(space.chord, argnums=1)(start, end)
    return Statistics(
        gram=small_dot(basis.T, small_dot(stats.gram, basis)),
        cross=dot(stats.cross - dot(stats.gram, step), basis),
        squares=_squares_after(stats, step),
        samples=stats.samples,
        tilt=dot(stats.tilt, basis),
        tail_score=stats.tail_score,
    )


def score_and_information(
    stats: Statistics, position: Array, space: Space, tail: Array | None = None
) -> tuple[Array, Array]:
    """Of the complete data, with gamma and the tail included and the information in Gauss-Newton form."""
    precision, expected = space.cell(position)["gamma"] ** -2, innovations.information(tail)
    is_gamma, is_tail = (jnp.asarray(space.among((name,)), position.dtype) for name in ("gamma", "tail"))
    score = precision * stats.cross + stats.tilt + is_gamma * (precision * stats.squares - stats.samples)
    joint = jnp.outer(is_gamma, precision * stats.cross * expected.location)
    joint += jnp.outer(is_gamma, is_tail) * stats.samples * expected.joint
    diagonal = 4 * precision * stats.squares * expected.log_variance * is_gamma
    diagonal += stats.samples * expected.tail * is_tail
    information = precision * stats.gram * expected.location + jnp.diag(diagonal) + 2 * (joint + joint.T)
    return score + is_tail * stats.tail_score, information


def tail_step(score: Array, information: Array, position: Array, space: Space) -> Array:
    """A scoring step for the tail, which has no sufficient statistic. It allows for gamma following it."""
    pair = space.among(("gamma", "tail"))
    curvature = jnp.where(np.outer(pair, pair), information, jnp.eye(len(pair), dtype=position.dtype))
    step = newton_step(curvature, jnp.where(pair, score, 0), *space.step_limits(position), _RIDGE)
    return jnp.where(space.among(("tail",)), step, 0)
