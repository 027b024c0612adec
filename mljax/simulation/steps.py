"""The one form of time step that every scheme reduces to once the voltage is known."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Keeps the gate's variance positive where a Gaussian step leaves (0, 1).
MIN_OPENNESS = 1e-6

# Where the implicit scheme's map folds over, its Jacobian is held just above zero.
_FOLD_SOFTNESS = 0.02


class Steps(NamedTuple):
    """Coefficients that take the gate from u, one sample ago, to u' now. Arrays are (samples,).

        u'        = offset + decay * u + w,       var(w) = spread * u * (1 - u) + base_variance
        increment = loading * u + lead * w + e,   var(e) = variance

    The density of `increment` is multiplied by `jacobian + jacobian_slope * u`. `shared` is the
    loading of each Brownian motion on the other coordinate. None stands for an absent term.
    """

    observed: Array
    increment: Array
    loading: Array
    variance: Array
    offset: Array
    decay: Array
    spread: Array
    base_variance: Array
    lead: Array | None = None
    jacobian: Array | None = None
    jacobian_slope: Array | None = None
    shared: Array | None = None

    def noise(self, gate: Array, gate_variance: Array | float = 0.0) -> tuple[Array, Array | None, Array]:
        """var(w), the increment's regression on w, and the variance of the rest, given the gate."""
        own = self.spread * jnp.maximum(gate * (1 - gate) - gate_variance, MIN_OPENNESS)
        if self.shared is None:
            return own + self.base_variance, self.lead, self.variance
        total = own + self.base_variance + self.shared**2
        covariance = self.shared * (jnp.sqrt(self.variance) + jnp.sqrt(own))
        determinant = (jnp.sqrt(self.variance * own) - self.shared**2) ** 2
        rest = (determinant + self.base_variance * (self.variance + self.shared**2)) / total
        return total, covariance / total, rest

    def stretch(self, gate: Array) -> Array | float:
        """The Jacobian of the map from the new voltage to its noise."""
        if self.jacobian is None or self.jacobian_slope is None:
            return 1.0
        raw = self.jacobian + self.jacobian_slope * gate
        below = jnp.minimum(raw, _FOLD_SOFTNESS)
        return jnp.where(raw > _FOLD_SOFTNESS, raw, _FOLD_SOFTNESS**2 / (2 * _FOLD_SOFTNESS - below))

    def gate_shock(self, before: Array, after: Array) -> Array:
        return after - self.offset - self.decay * before

    def residual(self, before: Array, shock: Array) -> Array:
        """e, given the gate and its shock w. Not for correlated noise."""
        residual = self.increment - self.loading * before
        return residual if self.lead is None else residual - self.lead * shock
