"""The voltage's term for a real cell: simulate from sample to sample, and nudge the voltage to the trace.

Recordings are so clean that the true likelihood looks one or two samples ahead, and learns little about the
next spike. The noise levels of this tracking filter are therefore chosen, and not estimated.
"""

from dataclasses import dataclass, field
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
from mljax.numerics.linear_recursions import affine
from mljax.numerics.recursions import Pair, either, previous
from mljax.numerics.sharing import kept
from mljax.objectives.tuning import tuned
from mljax.simulation.long_steps import long_step

# Neighbouring residuals repeat each other, so a sample never counts for more than this much of one.
MOST_WEIGHT = 0.1

_CORRELATED_SAMPLES = 100
_OUTLIER = 4.0  # in standard deviations


@dataclass(frozen=True)
class TrackingFilter(Filter):
    substeps: int = 1
    error_mV: float = field(default_factory=lambda: tuned().error_mV)
    drift: float = field(default_factory=lambda: tuned().drift)
    transient_share: float = field(default_factory=lambda: tuned().transient_share)
    transient_ms: float = field(default_factory=lambda: tuned().transient_ms)

    def _step(self, cell: Cell, state: State, sample: Series) -> tuple[State, Pair]:
        """`state` is the neuron's, and then its voltage's variance. Also the innovation and its variance."""
        moved, variance = state[:-1], state[-1]
        # The noise grows with the channels' currents, or the spikes' shape would take all the weight.
        own = kept(sample.dt * (self.drift**2 + equations.slack_variance(cell, moved[0], moved[1:])))
        for _ in range(self.substeps):
            moved = long_step(cell, moved, sample.dt / self.substeps, cell.rig.injected(sample.current))
        innovation = cell.rig.membrane(sample.voltage, sample.current) - moved[0]
        total = variance + own + self.error_mV**2
        # An outlier raises the gain, so that the filter stays on the trace.
        variance += own / innovations.weight(innovation**2 / total, self.tail(cell))
        gain = variance / (variance + self.error_mV**2)
        return (moved[0] + gain * innovation, *moved[1:], gain * self.error_mV**2), (innovation, total)

    def _restart(self, cell: Cell, _: State, sample: Series) -> tuple[State, Pair]:
        """Gates start at their steady states."""
        voltage = cell.rig.membrane(sample.voltage, sample.current)
        zero = jnp.zeros_like(voltage)
        return (voltage, *equations.first_states(cell, voltage), zero + self.error_mV**2), (zero, zero + 1)

    def blank_state(self, cell: Cell, dtype: DTypeLike) -> State:
        return (jnp.zeros((), dtype),) * (len(cell.neuron.hidden) + 2)

    @jax.jit(static_argnames="self")
    def resume(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        """`mean` and `variance` are of each sample as foreseen."""
        series = stretch.series

        def advance(state: State, columns: tuple[Array, ...]) -> tuple[State, Pair]:
            sample = Series._make([*columns, series.u0, None])
            return either(
                sample.linked, partial(self._step, cell), partial(self._restart, cell), state, sample
            )

        columns: tuple[Array, ...] = series[:4]
        first = state or self.blank_state(cell, series.dt.dtype)
        last, found = fused_loops.scan(advance, first, columns)
        innovation, total = found
        terms = jnp.where(series.linked, innovations.log_density(innovation, total, self.tail(cell)), 0)
        return GaussianPass(terms, innovation, total, series.voltage - innovation, total, last=last)

    def weights(self, series: Series, mean: Array | None) -> Array:
        """A share goes to the samples at which the current has just changed, however few they are."""
        decay = jnp.where(series.linked, jnp.exp(-series.dt / self.transient_ms), 0)
        change = series.dt * jnp.abs(affine(decay, decay * (series.current - previous(series.current))))
        usual = change.sum() / series.linked.sum(dtype=change.dtype)
        relative = jnp.where(usual > 0, change / usual, 1)
        return (MOST_WEIGHT if mean is None else mean) * (1 + self.transient_share * (relative - 1))


def voltage_weight(
    cell: Cell, series: Series, trust: Array, most_samples: Array, *, likelihood: Filter
) -> Array:
    """What a sample counts for: the less, the larger the residuals are and the longer they last.

    So a cell that the model describes well gets narrow intervals, and any other gets wide ones.
    """
    residuals = likelihood.by_sample(GaussianPass.standardised, cell, series)
    totals = jnp.cumsum(jnp.clip(residuals, -_OUTLIER, _OUTLIER))
    sums = totals - jnp.pad(totals, (_CORRELATED_SAMPLES, 0))[: len(totals)]
    long_run_variance = (sums**2).mean(where=series.linked) / _CORRELATED_SAMPLES
    share = jnp.minimum(most_samples / series.linked.sum(dtype=residuals.dtype), 1)
    # Noise would take the power 1. But lasting errors are the model's own, which repeat with every spike.
    return jnp.fmin(share * trust / long_run_variance**1.5, MOST_WEIGHT)
