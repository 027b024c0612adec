"""The complete-data likelihood of the voltage, given a gate path, as a linear regression.

For the Euler scheme with V1-V4 held, these are the sufficient statistics of the paper's
Appendix B and `maximise` is its closed-form M-step. Other parameters join by linearisation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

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
from mljax.model.steps import Steps
from mljax.numerics.linalg import dot, gram, newton_step, small_dot, stacked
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


def derivatives(function: Callable[[Cell], tuple], position: Array, space: Space, names: list[str]) -> Any:
    """d function / d position for `names`, on the first axis. Other parameters cost nothing."""
    cell, (values, directions) = space.cell(position), space.directions(position, names)

    def push(direction: dict[str, Array]) -> tuple:
        return jax.jvp(lambda values: function(cell.replace(**values)), (values,), (direction,))[1]

    return jax.vmap(push, axis_size=len(names))(directions)


def _outcome(steps: Steps, dt: Array, before: Array, shock: Array) -> Pair:
    """The voltage's residual, and the logarithm of the scheme's Jacobian."""
    stretch = jnp.log(steps.stretch(before)) + jnp.zeros_like(before)
    return steps.residual(before, shock) * lax.rsqrt(dt), stretch


def _at_fixed_noise(steps: Steps, dt: Array, before: Array, shock: Array, change: Steps) -> Pair:
    """The slopes of `_outcome` along a `change` of the steps. The path follows, by a linear recursion."""
    draw = shock * lax.rsqrt(steps.noise(before)[0])

    def shock_of(steps: Steps, before: Array) -> Array:
        return jnp.sqrt(steps.noise(before)[0]) * draw

    by_gate = jax.jvp(partial(shock_of, steps), (before,), (jnp.ones_like(before),))[1]
    by_steps = jax.jvp(lambda varied: shock_of(varied, before), (steps,), (change,))[1]
    moved = affine_before(steps.decay + by_gate, change.offset + change.decay * before + by_steps)
    changes = change, moved, by_steps + by_gate * moved
    return jax.jvp(lambda varied, *path: _outcome(varied, dt, *path), (steps, before, shock), changes)[1]


def path_statistics(
    position: Array, space: Space, series: Series, likelihood: Likelihood, *, centred: bool
) -> Callable[[Pair], Statistics]:
    """For a path: the gate one sample earlier, and now. Centred, it is the missing datum; else its noise is.

    All that does not depend on the path is computed here, once.
    """

    def coefficients(cell: Cell) -> Steps:
        return discretise(cell, series, likelihood.scheme)._replace(observed=jnp.zeros_like(series.dt))

    cell, counted = space.cell(position), series.linked.astype(position.dtype)
    # Split by what they touch, so that the derivatives' many structural zeros are never computed.
    direct = [name for name in space.free if name not in (*cell.neuron.gate_parameters, "gamma", "tail")]
    gating = [name for name in space.free if name in cell.neuron.gate_parameters and not centred]
    # Each sample has its own copy of a parameter, so one pass backwards gives all samples' slopes.
    copies = [jnp.broadcast_to(cell[name], counted.shape) for name in direct]
    steps, to_copies = jax.vjp(
        lambda x: coefficients(cell.replace(**dict(zip(direct, x, strict=True)))), copies
    )
    by_gating: Any = derivatives(coefficients, position, space, gating) if gating else None
    scales = dict(zip(space.free, space.slopes(position), strict=True))

    def along_direct(given: tuple[Array, ...], part: int) -> list[Array]:
        pulled = jax.grad(lambda varied: _outcome(varied, *given)[part].sum())(steps)
        return [scales[name] * row for name, row in zip(direct, to_copies(pulled)[0], strict=True)]

    def statistics(path: Pair) -> Statistics:
        given = series.dt, path[0], steps.gate_shock(*path)
        gated: Any = jax.vmap(partial(_at_fixed_noise, steps, *given))(by_gating) if gating else ([], [])
        slopes, stretches = ([*along_direct(given, k), *gated[k]] for k in (0, 1))
        tilt = dot(stacked(stretches), counted) if stretches else counted[:0]
        residual, tail = _outcome(steps, *given)[0], likelihood.tail(cell)
        return summarise(residual, slopes, tilt, direct + gating, space, series, cell["gamma"], tail)

    return statistics


def summarise(
    residual: Array,
    slopes: Sequence[Array],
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
    columns, tail_score = stacked([*slopes, residual]), jnp.zeros((), residual.dtype)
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
