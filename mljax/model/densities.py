"""The Euler transition densities of Appendix A of Ditlevsen & Samson (2014)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.library.morris_lecar import Parameters


class Normal(NamedTuple):
    mean: Array
    variance: Array

    def log_density(self, value: ArrayLike) -> Array:
        return norm.logpdf(value, self.mean, jnp.sqrt(self.variance))


class Transition(NamedTuple):
    """The joint normal law of the next voltage and gate: its two marginals and their covariance."""

    voltage: Normal
    gate: Normal
    covariance: Array

    def _condition(self, unknown: Normal, known: Normal, value: ArrayLike) -> Normal:
        slope = self.covariance / known.variance
        return Normal(unknown.mean + slope * (value - known.mean), unknown.variance - slope * self.covariance)

    def voltage_given(self, gate: ArrayLike) -> Normal:
        return self._condition(self.voltage, self.gate, gate)

    def gate_given(self, voltage: ArrayLike) -> Normal:
        return self._condition(self.gate, self.voltage, voltage)

    def log_density(self, voltage: ArrayLike, gate: ArrayLike) -> Array:
        return self.voltage.log_density(voltage) + self.gate_given(voltage).log_density(gate)


def euler_transition(
    params: Parameters, voltage: ArrayLike, gate: ArrayLike, dt: float, rho: float = 0.0
) -> Transition:
    """The law of (V, U) one Euler step of `dt` ms after (`voltage`, `gate`).

    Args:
        params: Those of the Morris-Lecar neuron.
        voltage: In mV, of any shape.
        gate: From 0 to 1, of the same shape.
        dt: The step in ms.
        rho: The loading of each Brownian motion on the other coordinate. It is no correlation coefficient.
    """
    voltage, gate = jnp.asarray(voltage), jnp.asarray(gate)
    cell, hidden = Cell(params), [gate]
    (diffusion,) = equations.gate_diffusion(cell, voltage, hidden)
    voltage_variance = jnp.full_like(diffusion, dt * (params.gamma**2 + rho**2))
    return Transition(
        Normal(voltage + dt * equations.voltage_drift(cell, voltage, hidden), voltage_variance),
        Normal(gate + dt * equations.hidden_drift(cell, voltage, hidden)[0], dt * (diffusion**2 + rho**2)),
        dt * rho * (params.gamma + diffusion),
    )
