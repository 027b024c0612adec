"""The local maxima that a search finds, and the choice among them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.batch.mapping import take
from mljax.filters.interface import Filter
from mljax.methods.base import Judge, Origin, Searched
from mljax.model.series import Series
from mljax.numerics.recursions import each
from mljax.objectives.space import Space
from mljax.solvers.optimiser import Climb, climb

# A lower maximum is as good as the highest if it falls short by fewer standard errors than this.
_VUONG_LIMIT = 2.0
_VUONG_BLOCK = 64

# Maxima whose log-likelihoods are closer than this are taken for the same.
_SAME_HEIGHT = 5.0


def highest_climb(
    starts: Array,
    space: Space,
    series: Series,
    steps: Array,
    spikes: Array | None,
    *,
    likelihood: Filter,
    by_sample: bool,
) -> Climb:
    def one(start: Array) -> Climb:
        return climb(start, space, series, likelihood, steps, spikes=spikes, by_sample=by_sample)

    if starts.ndim == 1:
        return one(starts)
    climbs = each(one, starts)
    best = jnp.argmax(jnp.nan_to_num(climbs.local.log_likelihoods.sum(1), nan=-jnp.inf))
    return jax.tree.map(lambda values: values[best], climbs)


def as_good_as_first(terms: np.ndarray) -> np.ndarray:
    """Vuong's test of each start against the first, on sums of blocks. `terms` is (..., starts, samples)."""
    blocks = (terms[..., :1, :] - terms)[..., : terms.shape[-1] // _VUONG_BLOCK * _VUONG_BLOCK]
    blocks = blocks.reshape(*terms.shape[:-1], -1, _VUONG_BLOCK).sum(-1)
    return blocks.sum(-1) <= _VUONG_LIMIT * np.sqrt(blocks.shape[-1] * blocks.var(-1))


@np.errstate(invalid="ignore")  # a start may have failed
def choose_maximum(climbs: Climb, linked: np.ndarray, judge: Judge | None, judge_all: bool) -> Searched:
    """The highest, unless it does not fire like the recording and one that is as good does.

    `climbs` has the starts of each recording in turn. Only the firing that could change the choice is
    simulated, unless a match needs them all for its rival.
    """
    count, samples = linked.shape
    rows, terms = np.arange(count), np.asarray(climbs.local.log_likelihoods, float)[:, :samples]
    order = np.argsort(-np.nan_to_num(terms.sum(1), nan=-np.inf).reshape(count, -1), stable=True)
    order += order.shape[1] * rows[:, None]
    heights, (positions, converged) = terms[order].sum(2), take((climbs.position, climbs.converged), order)
    # An unfinished climb would only move on from there.
    eligible, mismatch = converged & as_good_as_first(terms[order]), np.full(order.shape, np.inf)
    wanted = judge_all | (eligible & eligible[:, 1:].any(1, keepdims=True))
    if judge and wanted.any():
        mismatch[wanted] = judge(positions[wanted], np.nonzero(wanted)[0])
    chosen = np.argmax(eligible & (mismatch <= 1), axis=1)
    distinct = np.abs(heights - heights[rows, chosen, None]) > _SAME_HEIGHT
    rival = order[rows, np.where(distinct.any(1), np.lexsort((mismatch, ~distinct))[:, 0], chosen)]
    information = climbs.local.information[rival] / linked.sum(1, dtype=positions.dtype)[:, None, None]
    shortfall = heights[:, 0] - heights[rows, chosen]
    return Searched(positions[rows, chosen], Origin(climbs.position[rival], information), heights, shortfall)
