"""Move from the likelihood's maximum to a nearby model that fires like the recording.

A covariance-adapting evolution strategy (rank-mu CMA) minimises the mismatch in firing plus the
likelihood given up. It starts from the information matrix, so that it first explores where the
likelihood is flat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.checking.firing import PATHS, Firing, Target, cautious_mismatch, distances, simulated_firing
from mljax.estimation.direct import objective, scores_and_information
from mljax.estimation.space import Space
from mljax.filters.likelihood import Likelihood
from mljax.model.cell import Cell
from mljax.model.names import LIGHTEST_TAIL
from mljax.model.series import Series
from mljax.numerics.linalg import dot, inverse

_POPULATION = 64
_PATHS = 2  # under each law
_GENERATIONS = 40
_ADAPTATION = 0.25
_FINALISTS = 8
_FILTERS_AT_ONCE = 16

# Aim well inside the tolerances, so that another simulation of the same model still matches.
_COMFORTABLE = 0.4


class Attempt(NamedTuple):
    reach: Array  # the first generation's typical loss of log-likelihood per sample
    price: Array  # of losing one unit of log-likelihood per sample, in units of mismatch


def _penalty(paths: Firing, target: Target) -> Array:
    """Zero for a comfortable match. It grows slowly, so that one wild feature does not hide the rest."""
    excess = jnp.maximum(jnp.abs(distances(paths, target.firing)) - _COMFORTABLE, 0)
    return jnp.log1p(excess).mean(0).sum()


def _judge(
    cells: Cell, tail: Array | None, target: Target, key: Array, substeps: int, paths: int
) -> tuple[Array, Array]:
    """Each model's penalty and worst mismatch. All meet the same noise, which sharpens their ranking.

    Half of the paths have the fitted tail and half next to none, because a match must hold for
    `params` alone too, whose noise is normal.
    """
    tails = None if tail is None else jnp.repeat(jnp.stack([tail, jnp.full_like(tail, LIGHTEST_TAIL)]), paths)

    def path(tail: Array | None, key: Array) -> Firing:
        return jax.vmap(lambda cell: simulated_firing(cell, tail, target, key, substeps)[0])(cells)

    def verdict(firing: Firing) -> tuple[Array, Array]:
        halves = (jax.tree.map(lambda x, k=k: x[k : k + paths], firing) for k in (0, paths))
        return _penalty(firing, target), jnp.maximum(
            *(cautious_mismatch(one, target.firing) for one in halves)
        )

    return jax.vmap(verdict, in_axes=1)(jax.vmap(path)(tails, jax.random.split(key, 2 * paths)))


def _first_spread(start: Array, space: Space, information: Array, reach: Array) -> Array:
    """A square root of the first generation's covariance. `information` is per sample."""
    sizes = jnp.where(space.logged, 0.3, 8.0)
    sizes = jnp.where(space.with_role("conductance", "gain"), 0.4 * jnp.abs(start) + 0.02, sizes)
    sizes = jnp.where(space.among(("I",)), jnp.inf, sizes).astype(start.dtype)
    precision = information * len(start) / (2 * reach)
    precision += jnp.diag(sizes**-2 + 1e-5 * jnp.diagonal(precision))
    return jnp.where(
        space.among(("tail", "measurement_noise"))[:, None], 0, jnp.linalg.cholesky(inverse(precision))
    )


@jax.jit(static_argnames=("likelihood", "substeps"))
def match_firing(
    start: Array,
    space: Space,
    series: Series,
    likelihood: Likelihood,
    target: Target,
    attempt: Attempt,
    key: Array,
    substeps: int,
) -> tuple[Array, Array]:
    """The best position found, and its worst mismatch in units of the tolerance."""
    dtype, size = start.dtype, len(start)
    samples = series.linked.sum(dtype=dtype)
    local, _ = scores_and_information(start, space, series, likelihood)
    spread = _first_spread(start, space, local.information / samples, attempt.reach)
    ranks = np.log(_POPULATION // 4 + 0.5) - np.log(np.arange(1, _POPULATION // 4 + 1))
    weights = jnp.asarray(ranks / ranks.sum(), dtype)

    def price(position: Array) -> Array:
        terms = objective(position, space, series, likelihood)
        return attempt.price * (local.log_likelihoods - terms).sum() / samples

    def prices(positions: Array) -> Array:
        return lax.map(price, positions, batch_size=_FILTERS_AT_ONCE)

    def judge_all(positions: Array, key: Array, paths: int, substeps: int) -> tuple[Array, Array]:
        tail = likelihood.tail(space.cell(start))
        return _judge(jax.vmap(space.cell)(positions), tail, target, key, substeps, paths)

    def generation(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        centre, shape = state
        draw_key, path_key = jax.random.split(key)
        steps = dot(jax.random.normal(draw_key, (_POPULATION, size), dtype), jnp.linalg.cholesky(shape).T)
        positions = jax.vmap(lambda step: space.move(start, dot(spread, centre + step)))(steps)
        costs = judge_all(positions, path_key, _PATHS, (substeps + 1) // 2)[0] + prices(positions)
        elite = jnp.argsort(jnp.where(jnp.isnan(costs), jnp.inf, costs))[: len(weights)]
        shape += _ADAPTATION * (dot(steps[elite].T * weights[None], steps[elite]) - shape)
        centre += dot(weights, steps[elite])
        return (centre, shape), jnp.stack([positions[elite[0]], space.move(start, dot(spread, centre))])

    search_key, final_key = jax.random.split(key)
    state = jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype)
    leaders = lax.scan(generation, state, jax.random.split(search_key, _GENERATIONS))[1]
    finalists = leaders[-_FINALISTS:].reshape(-1, size)

    penalties, worst = judge_all(finalists, final_key, PATHS, substeps)
    costs = penalties + prices(finalists) + jnp.where(worst <= 1, 0, 10)
    winner = jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))
    return finalists[winner], worst[winner]
