"""The current's term in voltage clamp: the sum of squares of a model that runs free under the command.

Its residuals are noise, synaptic events and the model's own error, and so last for many samples. How large
they are at each time scale sets the term's weight, and the estimates' covariance.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mljax.filters.interface import Filter, GaussianPass, State, Stretch
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.objectives.time_scales import BLOCKS, Scales
from mljax.simulation import clamp

# The first residuals are taken to be this share of the current, and none to be smaller than that one.
_FIRST_SHARE, _LEAST_SHARE = 0.1, 1e-4


@dataclass(frozen=True)
class ClampFilter(Filter):
    scheme: str = "midpoint"
    innovations: str = "gaussian"
    subtracted: bool = False

    def blank_state(self, cell: Cell, dtype: DTypeLike) -> State:
        return clamp.blank_state(cell, dtype)

    def resume(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        """The innovations are the residuals in pA. Their scale is in the `weights`."""
        series = stretch.series
        first = state or self.blank_state(cell, series.dt.dtype)
        found = clamp.clamp(cell, series, stretch.before, first, subtracted=self.subtracted)
        residuals, ones = (
            jnp.where(series.linked, series.current - found.current, 0),
            jnp.ones_like(series.dt),
        )
        return GaussianPass(-(residuals**2) / 2, residuals, ones, found.current, ones, last=found.last)

    def weights(self, series: Series, mean: Array | None) -> Array:
        """`mean` is what a ms counts for, in 1/pA**2."""
        return counted_ms(series) * (first_weight(series) if mean is None else mean)

    def residuals(self, cell: Cell, series: Series) -> Array:
        return self.by_sample(lambda found: found.innovation, cell, series)


def counted_ms(series: Series) -> Array:
    assert series.clamp is not None
    return series.clamp.counted_ms


def _variance(series: Series) -> Array:
    """Of the recorded current."""
    share = counted_ms(series) / counted_ms(series).sum()
    return (share * (series.current - (share * series.current).sum()) ** 2).sum() + 1e-6


def first_weight(series: Series) -> Array:
    """As if the residuals lasted for a whole block."""
    return BLOCKS / (counted_ms(series).sum() * _FIRST_SHARE**2 * _variance(series))


def current_weight(cell: Cell, series: Series, *, likelihood: ClampFilter) -> Array:
    """What a ms counts for: as if the residuals were at all time scales as strong as at their worst."""
    scales, first = Scales.of(counted_ms(series)), first_weight(series)
    worst = (scales.squares(likelihood.residuals(cell, series)) / jnp.maximum(scales.degrees, 1)).max()
    return jnp.where(
        jnp.isfinite(worst), jnp.minimum(1 / worst, first * (_FIRST_SHARE / _LEAST_SHARE) ** 2), first
    )
