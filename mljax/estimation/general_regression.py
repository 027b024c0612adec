"""The regression of `regression.py`, for a neuron with several hidden states."""

import jax.numpy as jnp
from jax import Array, lax

from mljax.estimation.regression import Statistics, derivatives, summarise
from mljax.estimation.space import Space
from mljax.filters.likelihood import Likelihood
from mljax.filters.steering import drive, look_ahead
from mljax.model import equations, forecast
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.model.simulation import starting_hidden
from mljax.numerics.recursions import affine, previous


def _regressed(space: Space) -> list[str]:
    return [name for name in space.free if name not in ("gamma", "tail")]


def at_fixed_shocks(
    position: Array, space: Space, series: Series, likelihood: Likelihood, shocks: Array
) -> Statistics:
    """SAEM's statistics, given the standard normal `shocks` that drove the gates. The voltage is exact."""
    assert likelihood.substeps is not None
    substeps, cell, names = likelihood.substeps, space.cell(position), _regressed(space)

    def outcome(cell: Cell) -> tuple[Array, Array, Array]:
        def advance(state: Array, inputs: tuple[forecast.Interval, Array]) -> tuple[Array, tuple[Array, ...]]:
            outlook = look_ahead(cell, likelihood.scheme, substeps, inputs[0], state)
            driven = drive(cell, None, inputs[0], 1.0, outlook, inputs[1])
            return driven.state, (driven.miss, outlook.noise.variance, outlook.noise.from_gamma)

        steps = forecast.intervals(cell, series)
        miss, variance, from_gamma = lax.scan(advance, steps.restart[0], (steps, shocks))[1]
        return (
            miss * cell["gamma"],
            jnp.where(series.linked, -jnp.log(variance) / 2, 0),
            from_gamma / variance,
        )

    residual, _, share = outcome(cell)
    slopes, tilts, _ = derivatives(outcome, position, space, names)
    return summarise(
        residual, slopes, tilts.sum(1), names, space, series, cell["gamma"], likelihood.tail(cell), share
    )


def _quiet_hidden(cell: Cell, series: Series, voltage: Array) -> list[Array]:
    """Halfway through each interval, if the hidden states followed `voltage` without noise."""
    paths = []
    for (steady, rate), first in zip(
        equations.kinetics(cell, voltage), starting_hidden(cell, series), strict=True
    ):
        decay = jnp.where(series.linked, jnp.exp(-rate * series.dt), 0)
        path = affine(decay, jnp.where(series.linked, (1 - decay) * steady, first))
        paths.append((previous(path) + path) / 2)
    return paths


def at_quiet_gates(position: Array, space: Space, series: Series) -> tuple[Statistics, Array]:
    """For a start, by the midpoint rule; also the residuals."""
    cell, names = space.cell(position), _regressed(space)
    voltage = (previous(series.voltage) + series.voltage) / 2
    hidden = _quiet_hidden(cell, series, voltage)

    def outcome(cell: Cell) -> tuple[Array]:
        drift = equations.voltage_drift(cell, voltage, hidden, cell.gain * series.current)
        miss = series.voltage - previous(series.voltage) - series.dt * drift
        return (jnp.where(series.linked, miss * lax.rsqrt(series.dt), 0),)

    (residual,), (slopes,) = outcome(cell), derivatives(outcome, position, space, names)
    tilt = jnp.zeros(len(names), residual.dtype)
    return summarise(residual, slopes, tilt, names, space, series, cell["gamma"], None), residual
