"""The general filters behind the common interface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mljax.filters.general.extended_kalman import extended_filter, written_out_log_likelihood
from mljax.filters.general.shock_proposals import Guide, guided_proposal, make_guide
from mljax.filters.general.shocks import DrivenModel, at_fixed_shocks
from mljax.filters.interface import (
    Found,
    GaussianPass,
    Likelihood,
    Residuals,
    State,
    Stretch,
    slopes_along,
    with_derivatives,
)
from mljax.filters.swarm import Proposal
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import lanes, strategy
from mljax.numerics.linear_recursions import affine
from mljax.numerics.recursions import In, Pair, each, previous
from mljax.simulation.simulator import starting_hidden

# One finds the gates of the calcium channels, the next the pool, and the next the gates that follow the pool.
_COUPLED_PASSES = 5

# A filter that is written out grows with the cube of the states, and soon takes too long to compile.
_MOST_WRITTEN_STATES, _MOST_WRITTEN_SUBSTEPS = 6, 6


def _regressed(free: Sequence[str]) -> list[str]:
    return [name for name in free if name not in ("gamma", "tail")]


def _quiet_hidden(cell: Cell, series: Series, voltage: Array) -> list[Array]:
    """Halfway through each interval, if the hidden states followed `voltage` without noise."""
    firsts = starting_hidden(cell, series)

    def follow(steady: Array, rate: Array, first: Array) -> Array:
        decay = jnp.where(series.linked, jnp.exp(-rate * series.dt), 0)
        path = affine(decay, jnp.where(series.linked, (1 - decay) * steady, first))
        return (previous(path) + path) / 2

    def improve(_: int, paths: list[Array]) -> list[Array]:
        kinetics = equations.kinetics(cell, voltage, paths)
        return [follow(*pair, first) for pair, first in zip(kinetics, firsts, strict=True)]

    return lax.fori_loop(0, _COUPLED_PASSES, improve, firsts) if cell.neuron.coupled else improve(0, firsts)


@dataclass(frozen=True)
class GeneralFilter(Likelihood):
    substeps: int = 1

    @staticmethod
    def slopes_along(function: Callable[[In], Found], at: In, directions: In) -> tuple[Found, Found]:
        return (slopes_along if strategy.accelerated() else lanes.slopes_along)(function, at, directions)

    def blank_state(self, cell: Cell, dtype: DTypeLike) -> Pair:
        size = self.state_size(cell)
        return jnp.zeros(size, dtype), jnp.zeros((size, size), dtype)

    def resume(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        return extended_filter(cell, stretch.series, self.scheme, self.substeps, self.tail(cell), state)

    def _is_worth_writing_out(self, cell: Cell) -> bool:
        is_short = self.state_size(cell) <= _MOST_WRITTEN_STATES and self.substeps <= _MOST_WRITTEN_SUBSTEPS
        return is_short and not strategy.accelerated()

    def of_sweep(self, cell: Cell, series: Series) -> Array:
        if not self._is_worth_writing_out(cell):
            return super().of_sweep(cell, series)
        zeros = tuple(x for x in cell.neuron.parameters if isinstance(cell[x], np.ndarray) and cell[x] == 0)
        return written_out_log_likelihood(cell, series, self.scheme, self.substeps, self.tail(cell), zeros)

    def of_traces(self, cell: Cell, series: Series, voltages: Array) -> Array:
        if self._is_worth_writing_out(cell) or strategy.accelerated():
            return super().of_traces(cell, series, voltages)
        return self.run(cell, series._replace(voltage=voltages.T)).log_likelihoods.sum(0)

    def guide(self, cell: Cell, series: Series, kind: str) -> Guide:
        return make_guide(DrivenModel(cell, series, self.scheme, self.substeps, self.tail(cell)), kind)

    def proposal(self, cell: Cell, series: Series, kind: str, guide: tuple | None = None) -> Proposal:
        model = DrivenModel(cell, series, self.scheme, self.substeps, self.tail(cell))
        return guided_proposal(model, Guide(*guide) if guide else make_guide(model, kind))

    def map_residuals(
        self,
        summarise: Callable[[Residuals], Found],
        cell: Cell,
        series: Series,
        free: Sequence[str],
        drawn: Pair,
    ) -> Found:
        model = DrivenModel(cell, series, self.scheme, self.substeps, None)
        return each(lambda path: summarise(at_fixed_shocks(model, _regressed(free), path)), drawn)

    def quiet_residuals(self, cell: Cell, series: Series, free: Sequence[str]) -> Residuals:
        """By the midpoint rule."""
        voltage, names = (previous(series.voltage) + series.voltage) / 2, _regressed(free)
        hidden = _quiet_hidden(cell, series, voltage)

        def outcome(cell: Cell) -> Array:
            drift = equations.voltage_drift(cell, voltage, hidden, cell.rig.injected(series.current))
            miss = series.voltage - previous(series.voltage) - series.dt * drift
            return jnp.where(series.linked, miss * lax.rsqrt(series.dt), 0)

        values, slopes = with_derivatives(outcome, cell, names)
        return Residuals(values, names, list(slopes), jnp.zeros(len(names), voltage.dtype))

    def with_voltage(self, states: Array, voltage: Array) -> Array:
        return states

    def state_size(self, cell: Cell) -> int:
        return 1 + len(cell.neuron.hidden)
