"""The tracking filter, for real cells: simulate from sample to sample, and nudge the voltage to the trace.

Recordings are so clean that the true likelihood looks one or two samples ahead, and learns little about the
next spike. The two noise levels here are therefore chosen, not estimated: they give a memory of some 15 ms.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mljax.filters import innovations
from mljax.filters.interface import Filter, GaussianPass, State, Stretch
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import fused_loops
from mljax.numerics.recursions import Pair, either
from mljax.numerics.sharing import kept
from mljax.simulation import simulator
from mljax.simulation.long_steps import long_step

ERROR_MV = 0.3
DRIFT = 0.02  # mV/sqrt(ms)

# With that memory neighbouring residuals repeat each other, so a sample counts for this much of one.
SAMPLE_WEIGHT = 0.1


def _diffusion(cell: Cell, state: simulator.State) -> Array:
    """It grows with the channels' currents, or the spikes' shape would take all the weight."""
    return DRIFT**2 + equations.slack_variance(cell, state[0], state[1:])


def _step(cell: Cell, tail: Array | None, substeps: int, state: State, sample: Series) -> tuple[State, Pair]:
    """`state` is the neuron's, and then the variance of its voltage. Also the innovation and its variance."""
    moved, variance = state[:-1], state[-1]
    own = kept(sample.dt * _diffusion(cell, moved))
    for _ in range(substeps):
        moved = long_step(cell, moved, sample.dt / substeps, cell.gain * sample.current)
    innovation = sample.voltage - cell["electrode"] * sample.current - moved[0]
    total = variance + own + ERROR_MV**2
    # An outlier raises the gain, so that the filter stays on the trace.
    variance += own / innovations.weight(innovation**2 / total, tail)
    gain = variance / (variance + ERROR_MV**2)
    return (moved[0] + gain * innovation, *moved[1:], gain * ERROR_MV**2), (innovation, total)


def _restart(cell: Cell, _: State, sample: Series) -> tuple[State, Pair]:
    """Gates start at their steady states."""
    voltage = sample.voltage - cell["electrode"] * sample.current
    zero = jnp.zeros_like(voltage)
    return (voltage, *equations.first_states(cell, voltage), zero + ERROR_MV**2), (zero, zero + 1)


@jax.jit(static_argnames="substeps")
def tracking_filter(
    cell: Cell, series: Series, tail: Array | None, substeps: int, first: State
) -> GaussianPass:
    """`mean` and `variance` are of each sample as foreseen."""

    def advance(state: State, columns: tuple[Array, ...]) -> tuple[State, Pair]:
        sample = Series._make([*columns, series.u0])
        return either(
            sample.linked, partial(_step, cell, tail, substeps), partial(_restart, cell), state, sample
        )

    columns: tuple[Array, ...] = series[:4]
    last, found = fused_loops.scan(advance, first, columns)
    innovation, total = found
    terms = jnp.where(series.linked, SAMPLE_WEIGHT * innovations.log_density(innovation, total, tail), 0)
    return GaussianPass(terms, innovation, total, series.voltage - innovation, total, last=last)


@dataclass(frozen=True)
class TrackingFilter(Filter):
    substeps: int = 1

    sample_weight = SAMPLE_WEIGHT

    def blank_state(self, cell: Cell, dtype: DTypeLike) -> State:
        return (jnp.zeros((), dtype),) * (len(cell.neuron.hidden) + 2)

    def resume(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        first = state or self.blank_state(cell, stretch.series.dt.dtype)
        return tracking_filter(cell, stretch.series, self.tail(cell), self.substeps, first)
