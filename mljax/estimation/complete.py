"""Estimation when the gate is observed too: the paper's benchmark, by the Euler scheme."""

import jax.numpy as jnp
from jax import Array, lax

from mljax.estimation import regression
from mljax.estimation.space import Space
from mljax.filters.likelihood import Likelihood
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.recursions import previous

_EULER = Likelihood("euler", "gaussian")


def gate_statistics(cell: Cell, series: Series, gate: Array) -> Array:
    """The three sums that the gate's likelihood depends on phi through."""
    unit = cell.replace(phi=1.0)
    voltage, before = previous(series.voltage), previous(gate)
    usable = series.linked & (before > 0) & (before < 1)
    variance = equations.gate_diffusion(unit, voltage, [jnp.where(usable, before, 0.5)])[0] ** 2
    moves = (gate - before) ** 2 / (series.dt * variance)
    drifts = series.dt * equations.hidden_drift(unit, voltage, [before])[0] ** 2 / variance
    return jnp.where(usable[None], jnp.stack([moves, drifts, jnp.ones_like(moves)]), 0).sum(1)


def with_best_phi(position: Array, space: Space, sums: Array) -> Array:
    """phi is the positive root of drifts * phi**2 + count * phi - moves."""
    moves, drifts, count = sums
    phi = 2 * moves / (count + jnp.sqrt(count**2 + 4 * drifts * moves))
    return space.clip(jnp.where(space.among(("phi",)), jnp.log(phi), position))


def fit_complete(start: Array, space: Space, series: Series, gate: Array) -> tuple[Array, Array]:
    """The estimate and its information. The free parameters are among the paper's eight."""

    def statistics(position: Array) -> regression.Statistics:
        return regression.path_statistics(position, space, series, _EULER, centred=True)(
            (previous(gate), gate)
        )

    # The first round is the solution; the others mend float32 rounding and settle any bounds.
    position = lax.fori_loop(0, 4, lambda _, x: regression.maximise(statistics(x), x, space), start)
    sums = gate_statistics(space.cell(position), series, gate)
    position = with_best_phi(position, space, sums)
    phi = space.cell(position).params.phi
    _, information = regression.score_and_information(statistics(position), position, space)
    return position, information + jnp.diag(
        jnp.where(space.among(("phi",)), (sums[0] / phi + sums[1] * phi) / 2, 0)
    )
