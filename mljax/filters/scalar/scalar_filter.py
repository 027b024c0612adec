"""The scalar filters behind the common interface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mljax.filters.interface import Found, GaussianPass, Likelihood, Residuals, State, Stretch
from mljax.filters.scalar.kalman import gaussian_filter
from mljax.filters.scalar.path_slopes import path_residuals
from mljax.filters.scalar.proposals import Plan, make_plan, scalar_proposal
from mljax.filters.swarm import Proposal
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.linear_recursions import affine_before
from mljax.numerics.recursions import Pair, each, previous
from mljax.simulation.schemes import discretise
from mljax.simulation.steps import Steps


@dataclass(frozen=True)
class ScalarFilter(Likelihood):
    rho: float = 0.0  # the paper's correlated noise

    is_quick = True

    def _steps(self, cell: Cell, stretch: Stretch) -> Steps:
        return discretise(cell, stretch.series, self.scheme, self.rho, stretch.before)

    def blank_state(self, cell: Cell, dtype: DTypeLike) -> Pair:
        return jnp.zeros((), dtype), jnp.zeros((), dtype)

    def resume(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        return gaussian_filter(self._steps(cell, stretch), self.tail(cell), state)

    def resume_for_slopes(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        steps = self._steps(cell, stretch)
        jacobian, slope = lax.stop_gradient((steps.jacobian, steps.jacobian_slope))
        return gaussian_filter(
            steps._replace(jacobian=jacobian, jacobian_slope=slope), self.tail(cell), state
        )

    def other_scores(self, cell: Cell, names: Sequence[str], stretch: Stretch, before: Array) -> list[Array]:
        """Each sample's slopes of an implicit scheme's log Jacobian, with the gate `before` it held.

        They are second derivatives of the model, and dear. Each sample has its own copy of a parameter, so
        that one pass backwards gives them all.
        """

        def log_jacobian(copies: list[Array]) -> Array:
            varied = cell.replace(**dict(zip(names, copies, strict=True)))
            return jnp.log(self._steps(varied, stretch).stretch(before)).sum()

        copies = [jnp.broadcast_to(cell[name], before.shape) for name in names]
        return [] if self.scheme == "euler" else jax.grad(log_jacobian)(copies)

    def guide(self, cell: Cell, series: Series, kind: str) -> tuple:
        return make_plan(discretise(cell, series, self.scheme), kind, self.tail(cell))[1:]

    def proposal(self, cell: Cell, series: Series, kind: str, guide: tuple | None = None) -> Proposal:
        steps = discretise(cell, series, self.scheme, self.rho)
        return scalar_proposal(steps, kind, self.tail(cell), Plan(steps, *guide) if guide else None)

    def map_residuals(
        self,
        summarise: Callable[[Residuals], Found],
        cell: Cell,
        series: Series,
        free: Sequence[str],
        drawn: Pair,
    ) -> Found:
        residuals = path_residuals(cell, series, self.scheme, free, centred=False)
        return each(lambda path: summarise(residuals(path)), (jax.vmap(previous)(drawn[1]), drawn[1]))

    def quiet_residuals(self, cell: Cell, series: Series, free: Sequence[str]) -> Residuals:
        steps = discretise(cell, series, "midpoint")
        before = affine_before(steps.decay, steps.offset)
        path = before, steps.offset + steps.decay * before
        return path_residuals(cell, series, self.scheme, free, centred=True)(path)

    def with_voltage(self, states: Array, voltage: Array) -> Array:
        return jnp.stack([jnp.broadcast_to(voltage, states.shape), states], axis=-1)

    def state_size(self, cell: Cell) -> int:
        return 1
