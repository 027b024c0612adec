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

from mljax.estimation.settings import Likelihood
from mljax.estimation.space import Space
from mljax.filters import innovations
from mljax.model.names import GATE
from mljax.model.parameters import Cell
from mljax.model.schemes import discretise
from mljax.model.series import Series
from mljax.numerics.linalg import dot, newton_step
from mljax.numerics.recursions import affine, previous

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


def _derivatives(function: Callable[[Cell], tuple], cell: Cell, space: Space, names: list[str]) -> tuple:
    """d function / d position for `names`, on the first axis. Other parameters cost nothing."""
    position = space.position(cell)
    index = np.array([space.free.index(name) for name in names])

    def partly(part: Array) -> tuple:
        values = space.values(position.at[index].set(part))[index]
        return function(cell.replace(**dict(zip(names, values, strict=True))))

    def push(direction: Array) -> tuple:
        return jax.jvp(partly, (position[index],), (direction,))[1]

    return jax.vmap(push)(jnp.eye(len(names), dtype=position.dtype))


def statistics(
    position: Array, space: Space, series: Series, likelihood: Likelihood, gate: Array, *, centred: bool
) -> Statistics:
    """Centred, the path `gate` is the missing datum; otherwise the noise that drove it is."""
    cell = space.cell(position)
    steps = discretise(cell, series, likelihood.scheme)
    before = previous(gate)
    shock = steps.gate_shock(before, gate)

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
        change = previous(affine(steps.decay + scale_slope * draw, forcing - lax.stop_gradient(forcing)))
        return outcome(cell, before + change, new_shock + scale_slope * draw * change)

    # Split by what they touch, so that the derivatives' many structural zeros are never computed.
    groups = [
        (at_fixed_path, [name for name in space.free if name not in (*GATE, "gamma", "tail")]),
        (at_fixed_noise, [] if centred else [name for name in space.free if name in GATE]),
    ]
    residual, _ = at_fixed_path(cell)
    parts = [_derivatives(function, cell, space, names) for function, names in groups if names]
    columns = jnp.concatenate([*(part[0] for part in parts), residual[None]])
    tail = likelihood.tail(cell)
    tail_score = jnp.zeros((), position.dtype)
    if tail is not None:
        square = (residual / cell.params.gamma) ** 2
        columns *= jnp.sqrt(innovations.weight(square, tail))[None]
        tail_score = jnp.where(series.linked, innovations.tail_score(square, tail), 0).sum()
    order = [name for _, names in groups for name in names]
    spread = jnp.array([[a == b for b in order] for a in space.free], position.dtype)
    products = dot(columns, columns.T)
    tilt = jnp.concatenate([*(part[1].sum(1) for part in parts), jnp.zeros(0, position.dtype)])
    return Statistics(
        gram=dot(dot(spread, products[:-1, :-1]), spread.T),
        cross=-dot(spread, products[:-1, -1]),
        squares=products[-1, -1],
        samples=series.linked.sum(dtype=position.dtype),
        tilt=dot(spread, tilt),
        tail_score=tail_score,
    )


def _squares_after(stats: Statistics, step: Array) -> Array:
    return stats.squares - dot(step, 2 * stats.cross - dot(stats.gram, step))


def maximise(stats: Statistics, position: Array, space: Space) -> Array:
    """The M-step: one linear solve, repeated only where it meets a bound, then gamma."""
    slope = stats.cross + space.cell(position).params.gamma ** 2 * stats.tilt
    moved = space.move(position, newton_step(stats.gram, slope, *space.step_limits(position), _RIDGE))
    squares = jnp.maximum(_squares_after(stats, space.chord(position, moved)), 1e-6 * stats.squares)
    return space.clip(jnp.where(space.among(("gamma",)), jnp.log(squares / stats.samples) / 2, moved))


def rebase(stats: Statistics, space: Space, start: Array, end: Array) -> Statistics:
    """The same likelihood in steps from `end`. Residuals stay small, which float32 needs."""
    step = space.chord(start, end)
    basis = jax.jacfwd(space.chord, argnums=1)(start, end)
    return Statistics(
        gram=dot(basis.T, dot(stats.gram, basis)),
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
    precision, expected = space.cell(position).params.gamma ** -2, innovations.information(tail)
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
