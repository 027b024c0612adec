"""Estimation when the gate is observed too: the paper's benchmark, by the Euler scheme."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from mljax.batch.runs import Run
from mljax.errors import OptionError
from mljax.filters.scalar.path_slopes import path_residuals
from mljax.methods.base import Asked, Observed
from mljax.methods.direct.direct_method import Direct
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.library import MORRIS_LECAR
from mljax.model.library.morris_lecar import PAPER_FREE
from mljax.model.series import Series
from mljax.numerics.recursions import previous
from mljax.objectives.chosen import Chosen, neuron_of
from mljax.objectives.space import Space
from mljax.solvers import regression
from mljax.solvers.optimiser import Climb, Local
from mljax.solvers.optimum import Optimum, conclude


def is_the_papers_problem(given: Chosen, free: tuple[str, ...]) -> bool:
    extras = any(given.get(name) for name in ("measurement_noise", "priors", "substeps"))
    return neuron_of(given) == MORRIS_LECAR and not extras and set(free) <= {*PAPER_FREE, "V_L"}


def voltage_statistics(
    position: Array, space: Space, series: Series, gate: Array, tail: Array | None = None
) -> regression.Statistics:
    residuals = path_residuals(space.cell(position), series, "euler", space.free, centred=True)
    return regression.summarise(residuals((previous(gate), gate)), position, space, series, tail)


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


def fit_complete(start: Array, space: Space, series: Series, gate: Array, spikes: Array) -> Optimum:
    def improve(_: Array, position: Array) -> Array:
        return regression.maximise(voltage_statistics(position, space, series, gate), position, space)

    # The first round is the solution; the others mend float32 rounding and settle any bounds.
    position = lax.fori_loop(0, 4, improve, start.reshape(-1, len(space.free))[0])
    sums = gate_statistics(space.cell(position), series, gate)
    position = with_best_phi(position, space, sums)
    phi, stats = space.cell(position)["phi"], voltage_statistics(position, space, series, gate)
    score, information = regression.score_and_information(stats, position, space)
    information += jnp.diag(jnp.where(space.among(("phi",)), (sums[0] / phi + sums[1] * phi) / 2, 0))
    end = Climb(position, Local(jnp.zeros_like(series.dt), score, information), jnp.array(True))
    return conclude(end, space, series, spikes)


class Complete(Direct):
    name = "complete"
    observes_gate = True

    @classmethod
    def from_options(cls, asked: Asked) -> Self:
        given, free = asked.given, asked.free
        plain = given.get("scheme", "euler") == "euler" and given.get("innovations", "gaussian") == "gaussian"
        if not (plain and is_the_papers_problem(given, free)) or given.get("bootstrap"):
            raise OptionError(
                "The complete-data estimator is the paper's: morris-lecar with V1-V4 and sigma held, the "
                "Euler scheme and Gaussian innovations, and no bootstrap, priors or measurement noise."
            )
        return super().from_options(asked)

    def maximise(self, starts: Array, space: Space, observed: Observed, run: Run) -> Optimum:
        return run(fit_complete, starts, space, observed.series, observed.gate, observed.spikes)
