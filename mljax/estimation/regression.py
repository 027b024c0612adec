"""The complete-data likelihood of the voltage, given a gate path, as a linear regression.

For the Euler scheme with V1-V4 held, these are the sufficient statistics of the paper's
Appendix B and `maximise` is its closed-form M-step. Other parameters join by linearisation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.estimation.space import Space
from mljax.filters import innovations
from mljax.filters.likelihood import Likelihood
from mljax.model.cell import Cell
from mljax.model.schemes import discretise
from mljax.model.series import Series
from mljax.numerics.linalg import dot, gram, newton_step, small_dot
from mljax.numerics.recursions import Pair, affine_before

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


def derivatives(function: Callable[[Cell], tuple], position: Array, space: Space, names: list[str]) -> tuple:
    """d function / d position for `names`, on the first axis. Other parameters cost nothing."""
    cell, (values, directions) = space.cell(position), space.directions(position, names)

    def push(direction: dict[str, Array]) -> tuple:
        return jax.jvp(lambda values: function(cell.replace(**values)), (values,), (direction,))[1]

    return jax.vmap(push, axis_size=len(names))(directions)


def statistics(
    position: Array, space: Space, series: Series, likelihood: Likelihood, path: Pair, *, centred: bool
) -> Statistics:
    """`path` is the gate one sample earlier, and now. Centred, it is the missing datum; else its noise is."""
    cell = space.cell(position)
    steps = discretise(cell, series, likelihood.scheme)
    before, shock = path[0], steps.gate_shock(*path)

    def outcome(cell: Cell, before: Array, shock: Array) -> tuple[Array, Array]:
        varied = discretise(cell, series, likelihood.scheme)
        stretch = jnp.log(varied.stretch(before)) + jnp.zeros_like(before)
        return varied.residual(before, shock) * lax.rsqrt(series.dt), stretch

    def at_fixed_path(cell: Cell) -> tuple[Array, Array]:
        return outcome(cell, before, shock)

    def at_fixed_noise(cell: Cell) -> tuple[Array, Array]:
        """Right to first order, which is all that is used: the path's change obeys a linear recursion."""
        varied = discretise(cell, series, likelihood.scheme)
        draw = shock * lax.rsqrt(steps.noise(before)[0])
        _, scale_slope = jax.jvp(lambda u: jnp.sqrt(steps.noise(u)[0]), (before,), (jnp.ones_like(before),))
        new_shock = jnp.sqrt(varied.noise(before)[0]) * draw
        forcing = varied.offset + varied.decay * before + new_shock
        change = affine_before(steps.decay + scale_slope * draw, forcing - lax.stop_gradient(forcing))
        return outcome(cell, before + change, new_shock + scale_slope * draw * change)

    # Split by what they touch, so that the derivatives' many structural zeros are never computed.
    gating = cell.neuron.gate_parameters
    groups = [
        (at_fixed_path, [name for name in space.free if name not in (*gating, "gamma", "tail")]),
        (at_fixed_noise, [] if centred else [name for name in space.free if name in gating]),
    ]
    residual, _ = at_fixed_path(cell)
    parts = [derivatives(function, position, space, names) for function, names in groups if names]
    slopes = jnp.concatenate([*(part[0] for part in parts), jnp.zeros((0, len(residual)), residual.dtype)])
    tilt = jnp.concatenate([*(part[1].sum(1) for part in parts), jnp.zeros(0, position.dtype)])
    order = [name for _, names in groups for name in names]
    return summarise(residual, slopes, tilt, order, space, series, cell["gamma"], likelihood.tail(cell))


def summarise(
    residual: Array,
    slopes: Array,
    tilt: Array,
    names: list[str],
    space: Space,
    series: Series,
    gamma: Array,
    tail: Array | None,
    share: Array | None = None,
) -> Statistics:
    """From residuals of scale `gamma`, and their `slopes` and the `tilt` along the parameters `names`.

    `share` is the part of each residual's variance that grows with gamma, where that is not all of it.
    """
    columns, tail_score = jnp.concatenate([slopes, residual[None]]), jnp.zeros((), residual.dtype)
    if tail is not None:
        square = (residual / gamma) ** 2
        columns *= jnp.sqrt(innovations.weight(square, tail))[None]
        tail_score = jnp.where(series.linked, innovations.tail_score(square, tail), 0).sum()
    products, regressed = gram(columns), space.among(tuple(names))
    row = np.array([names.index(name) if name in names else len(names) for name in space.free])
    return Statistics(
        gram=jnp.where(np.outer(regressed, regressed), products[row][:, row], 0),
        cross=jnp.where(regressed, -products[-1][row], 0),
        squares=products[-1, -1] if share is None else dot(share, columns[-1] ** 2),
        samples=jnp.where(series.linked, 1 if share is None else share, 0).sum(dtype=residual.dtype),
        tilt=jnp.append(tilt, jnp.zeros(1, tilt.dtype))[row],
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
