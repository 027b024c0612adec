"""Whether an estimate can be trusted, as an integer that can live in a batch."""

import jax.numpy as jnp
from jax import Array, lax

from mljax.model.series import Series
from mljax.numerics.recursions import following

OK, NO_SPIKE, SINGULAR, NOT_CONVERGED, FAILED, UNCORRECTED = range(6)

# In the paper's design, subthreshold excursions stay below 30 mV and whole spikes pass 60 mV.
SPIKE_HEIGHT_MV = 40.0


def has_complete_spike(series: Series) -> Array:
    """Does the voltage rise by a spike's height, and fall by as much again?"""
    real = series.linked | following(series.linked)
    floor = jnp.where(real, series.voltage, jnp.inf)
    base = jnp.maximum(lax.cummin(floor), lax.cummin(floor, reverse=True))
    return (real & (series.voltage - base >= SPIKE_HEIGHT_MV)).any()
