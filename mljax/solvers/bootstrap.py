"""The parametric bootstrap: simulate from the estimate, fit again, and correct the bias."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.filters.interface import Filter
from mljax.model.series import Series
from mljax.numerics import recursions, strategy
from mljax.objectives.space import Space
from mljax.simulation.simulator import simulate_like
from mljax.solvers import uncertainty
from mljax.solvers.optimiser import climb
from mljax.solvers.optimum import Optimum
from mljax.solvers.status import OK, has_complete_spike

CLIMB_STEPS = 30
MIN_USABLE = 5

# Resamples that are simulated side by side, and the samples that those may have between them.
_ON_A_CPU, _ON_AN_ACCELERATOR = 8, 64
_SAMPLES_AT_ONCE = 1_000_000


class Corrected(NamedTuple):
    position: Array
    stretch: Array  # (parameters, parameters): the factor that takes the covariance along
    usable: Array  # resamples that spiked and converged; below MIN_USABLE nothing is corrected


def at_once(resamples: int, samples: int) -> int:
    most = _ON_AN_ACCELERATOR if strategy.accelerated() else _ON_A_CPU
    return max(1, min(resamples, most, _SAMPLES_AT_ONCE // samples))


def bootstrap(
    optimum: Optimum,
    space: Space,
    series: Series,
    key: Array,
    *,
    likelihood: Filter,
    resamples: int,
    substeps: int,
) -> Corrected:
    """Remove the median bias of the resamples that would have been reported `ok`.

    They are refitted by the Gaussian filter, whose maximum SAEM also finds.
    """

    position = optimum.position
    needs_no_spike = ~has_complete_spike(series) & (optimum.status == OK)

    def simulate(key: Array) -> Array:
        cell = space.cell(position)
        return simulate_like(cell, series, key, substeps, tail=likelihood.tail(cell))[0]

    def refit(voltage: Array) -> Array:
        resample = series._replace(voltage=voltage)
        spikes = has_complete_spike(resample) | needs_no_spike
        top = climb(position, space, resample, likelihood, jnp.where(spikes, CLIMB_STEPS, 0))
        identified = uncertainty.is_identified(uncertainty.covariance(top.local.information, space), space)
        return jnp.where(spikes & top.converged & identified, top.position, jnp.nan)

    size = at_once(resamples, len(series.dt))
    groups = jax.random.split(key, resamples)[np.resize(np.arange(resamples), (-(-resamples // size), size))]
    draws = lax.map(lambda keys: recursions.each(refit, jax.vmap(simulate)(keys)), groups)
    draws = draws.reshape(-1, len(position))[:resamples]
    usable, typical = jnp.isfinite(draws[:, 0]).sum(), jnp.nanmedian(draws, axis=0)
    # A conductance's bias is removed as a ratio, which keeps it positive and its relative error unchanged.
    as_ratio = space.with_role("conductance") & (position > 0) & (typical > 0)
    corrected = jnp.where(as_ratio, position**2 / typical, 2 * position - typical)
    corrected = jnp.where(usable >= MIN_USABLE, space.clip(corrected), position)
    ratio = jnp.where(as_ratio, corrected / position, 1)
    return Corrected(corrected, jnp.outer(ratio, ratio), usable)
