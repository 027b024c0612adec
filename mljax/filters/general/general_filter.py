"""The general filters behind the common interface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mljax.filters.general.extended_kalman import extended_filter
from mljax.filters.general.shock_proposals import drive, general_proposal, look_ahead
from mljax.filters.interface import Found, GaussianPass, Likelihood, Residuals, Stretch, derivatives
from mljax.filters.particle import Proposal
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.recursions import Pair, affine, each, previous
from mljax.simulation import forecast
from mljax.simulation.simulator import starting_hidden

# One finds the gates of the calcium channels, the next the pool, and the next the gates that follow the pool.
_PASSES_WITH_POOLS = 5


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

    return lax.fori_loop(0, _PASSES_WITH_POOLS, improve, firsts) if cell.neuron.pools else improve(0, firsts)


@dataclass(frozen=True)
class GeneralFilter(Likelihood):
    substeps: int = 1

    def blank_state(self, cell: Cell, dtype: DTypeLike) -> Pair:
        size = self.state_size(cell)
        return jnp.zeros(size, dtype), jnp.zeros((size, size), dtype)

    def resume(self, cell: Cell, state: Pair | None, stretch: Stretch) -> GaussianPass:
        return extended_filter(cell, stretch.series, self.scheme, self.substeps, self.tail(cell), state)

    def proposal(self, cell: Cell, series: Series, kind: str) -> Proposal:
        return general_proposal(cell, series, self.scheme, self.substeps, self.tail(cell), kind)

    def _at_fixed_shocks(self, cell: Cell, series: Series, names: list[str], shocks: Array) -> Residuals:
        """`shocks` are the standard normal draws that drove the gates. The voltage is exact."""

        def outcome(cell: Cell) -> tuple[Array, Array, Array]:
            def advance(
                state: Array, inputs: tuple[forecast.Interval, Array]
            ) -> tuple[Array, tuple[Array, ...]]:
                outlook = look_ahead(cell, self.scheme, self.substeps, inputs[0], state)
                driven = drive(cell, None, inputs[0], 1.0, outlook, inputs[1])
                return driven.state, (driven.miss, outlook.noise.variance, outlook.noise.from_gamma)

            steps = forecast.intervals(cell, series)
            miss, variance, from_gamma = lax.scan(advance, steps.restart[0], (steps, shocks))[1]
            log_scale = jnp.where(series.linked, -jnp.log(variance) / 2, 0)
            return miss * cell["gamma"], log_scale, from_gamma / variance

        (values, _, share), (slopes, tilts, _) = outcome(cell), derivatives(outcome, cell, names)
        return Residuals(values, names, list(slopes), tilts.sum(1), share)

    def map_residuals(
        self,
        summarise: Callable[[Residuals], Found],
        cell: Cell,
        series: Series,
        free: Sequence[str],
        drawn: Array,
    ) -> Found:
        return each(lambda one: summarise(self._at_fixed_shocks(cell, series, _regressed(free), one)), drawn)

    def quiet_residuals(self, cell: Cell, series: Series, free: Sequence[str]) -> Residuals:
        """By the midpoint rule."""
        voltage, names = (previous(series.voltage) + series.voltage) / 2, _regressed(free)
        hidden = _quiet_hidden(cell, series, voltage)

        def outcome(cell: Cell) -> Array:
            drift = equations.voltage_drift(cell, voltage, hidden, cell.gain * series.current)
            miss = series.voltage - previous(series.voltage) - series.dt * drift
            return jnp.where(series.linked, miss * lax.rsqrt(series.dt), 0)

        slopes = list(derivatives(outcome, cell, names))
        return Residuals(outcome(cell), names, slopes, jnp.zeros(len(names), voltage.dtype))

    def with_voltage(self, states: Array, voltage: Array) -> Array:
        return states

    def state_size(self, cell: Cell) -> int:
        return 1 + len(cell.neuron.hidden)
