"""The state given the whole recording, by a backward pass over the extended Kalman filter.

This is the Rauch-Tung-Striebel smoother in the form of Bryson and Frazier, which inverts no covariance: that
of gates without noise is singular. Only the filter's state at the start of each block is kept, and the block
is filtered again on the way back. So the memory is little more than that of the answer.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters.general.extended_kalman import Update, update
from mljax.filters.general.general_filter import GeneralFilter
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import lanes
from mljax.numerics.linalg import small_dot
from mljax.numerics.recursions import Pair, in_stretches, scan_used
from mljax.simulation import forecast


class Smoothed(NamedTuple):
    """The first axis runs over samples."""

    mean: Array  # (samples, sums)
    covariance: Array  # (samples, sums, sums)
    residuals: Array  # of the filter, standardised


def _step_back(weights: Array, later: Pair, sample: tuple[Update, Array]) -> tuple[Pair, Smoothed]:
    """`later` is the slope and the curvature of the later samples' log-likelihood, in the filter's mean."""
    (slope, curvature), (one, linked) = later, sample
    shared = small_dot(weights, one.state[1])
    found = Smoothed(
        small_dot(weights, one.state[0]) + small_dot(shared, slope),
        small_dot(shared, weights.T - small_dot(curvature, shared.T)),
        one.innovation * lax.rsqrt(one.variance),
    )
    seen = one.seen
    carried = one.jacobian - jnp.outer(one.gain, seen)
    slope = small_dot(carried.T, slope) + seen * one.precision * one.innovation
    curvature = small_dot(carried.T, small_dot(curvature, carried)) + one.precision * jnp.outer(seen, seen)
    return (jnp.where(linked, slope, 0), jnp.where(linked, curvature, 0)), found


def smooth_sums(cell: Cell, series: Series, weights: Array, *, likelihood: GeneralFilter) -> Smoothed:
    """Each row of `weights` makes one sum of the state (V, *hidden)."""
    restart = lanes.vector(forecast.restart_variances(cell, series), series.dt[0])
    step = partial(update, cell, likelihood.scheme, likelihood.substeps, likelihood.tail(cell), restart)

    def intervals(block: tuple[Array, ...]) -> forecast.Interval:
        return forecast.intervals(cell, Series._make([*block, series.u0, None]))

    def forwards(first: Pair, block: tuple[Array, ...]) -> tuple[Pair, Pair]:
        return lax.scan(lambda state, x: (step(state, x).state, None), first, intervals(block))[0], first

    def backwards(later: Pair, kept: tuple[Pair, tuple[Array, ...]]) -> tuple[Pair, Smoothed]:
        steps = intervals(kept[1])
        updates = lax.scan(lambda state, x: ((one := step(state, x)).state, one), kept[0], steps)[1]
        return lax.scan(partial(_step_back, weights), later, (updates, steps.linked), reverse=True)

    columns: tuple[Array, ...] = series[:4]
    blank, (blocks, used) = (
        likelihood.blank_state(cell, series.dt.dtype),
        in_stretches(columns, series.linked),
    )
    firsts = scan_used(forwards, blank, blocks, used)[1]
    found = scan_used(backwards, blank, *jax.tree.map(lambda x: x[::-1], ((firsts, blocks), used)))[1]
    return jax.tree.map(lambda x: x[::-1].reshape(-1, *x.shape[2:])[: len(series.dt)], found)
