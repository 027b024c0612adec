"""The tracking filter, for real cells: simulate from sample to sample, and nudge the voltage to the trace.

Recordings are so clean that the true likelihood looks one or two samples ahead, and learns little about the
next spike. The two noise levels here are therefore chosen, not estimated: they give a memory of some 15 ms.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mljax.filters import innovations
from mljax.filters.interface import Filter, GaussianPass, Stretch
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.recursions import Pair, one_stretch, previous
from mljax.numerics.sensitivities import recurse
from mljax.simulation import simulator
from mljax.simulation.long_steps import long_step

ERROR_MV = 0.3
DRIFT = 0.02  # mV/sqrt(ms)

# With that memory neighbouring residuals repeat each other, so a sample counts for this much of one.
SAMPLE_WEIGHT = 0.1


def _diffusion(cell: Cell, state: simulator.State) -> Array:
    """It grows with the channels' currents, or the spikes' shape would take all the weight."""
    return DRIFT**2 + equations.slack_variance(cell, state[0], state[1:])


class _Sample(NamedTuple):
    voltage: Array
    dt: Array
    current: Array
    before: Array  # the sample before, and its current
    current_before: Array
    fresh: Array  # 1 if the sample before starts a sweep


def _advance(
    substeps: int, model: tuple[Cell, Array | None], carry: tuple, sample: _Sample
) -> tuple[tuple, tuple]:
    (cell, tail), (voltage, *hidden, variance), fresh = model, carry, sample.fresh > 0
    voltage = jnp.where(fresh, sample.before - cell["electrode"] * sample.current_before, voltage)
    steadies = equations.first_states(cell, voltage)
    state = (voltage, *(jnp.where(fresh, steady, x) for steady, x in zip(steadies, hidden, strict=True)))
    moved: simulator.State = state
    for _ in range(substeps):
        moved = long_step(cell, moved, sample.dt / substeps, cell.gain * sample.current)
    ahead, *hidden = moved
    innovation = sample.voltage - cell["electrode"] * sample.current - ahead
    variance, own = jnp.where(fresh, ERROR_MV**2, variance), sample.dt * _diffusion(cell, state)
    total = variance + own + ERROR_MV**2
    # An outlier raises the gain, so that the filter stays on the trace.
    variance += own / innovations.weight(innovation**2 / total, tail)
    gain = variance / (variance + ERROR_MV**2)
    return (ahead + gain * innovation, *hidden, gain * ERROR_MV**2), (innovation, total)


@jax.jit(static_argnames="substeps")
def tracking_filter(cell: Cell, series: Series, tail: Array | None, substeps: int) -> GaussianPass:
    """`mean` and `variance` are of each sample as foreseen. Gates start at their steady states."""
    dtype = series.dt.dtype
    fresh = (~(previous(series.linked) & series.linked)).astype(dtype)
    samples = _Sample(*series[:3], previous(series.voltage), previous(series.current), fresh)
    blank = (jnp.zeros((), dtype),) * (len(cell.neuron.hidden) + 2)
    innovation, total = recurse(partial(_advance, substeps), (cell, tail), blank, samples, series.linked)
    innovation, total = jnp.where(series.linked, innovation, 0), jnp.where(series.linked, total, 1)
    kernel = innovations.log_kernel(innovation**2 / total, tail) + innovations.log_constant(tail)
    terms = jnp.where(series.linked, SAMPLE_WEIGHT * (kernel - jnp.log(total) / 2), 0)
    return GaussianPass(terms, innovation, total, series.voltage - innovation, total)


@dataclass(frozen=True)
class TrackingFilter(Filter):
    substeps: int = 1

    sample_weight = SAMPLE_WEIGHT
    fills_vectors = False
    scan = staticmethod(one_stretch)  # it skips padding by itself

    def blank_state(self, cell: Cell, dtype: DTypeLike) -> None:
        return None

    def resume(self, cell: Cell, state: Pair | None, stretch: Stretch) -> GaussianPass:
        return tracking_filter(cell, stretch.series, self.tail(cell), self.substeps)
