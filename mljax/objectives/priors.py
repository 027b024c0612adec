"""Normal priors, on a parameter or on its logarithm."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mljax.model.parts import Prior

_TINY = 1e-20


class Priors(NamedTuple):
    """One entry for each free parameter."""

    mean: Array
    weight: Array  # 1 / sd, or 0 without a prior
    on_log: Array

    def distances(self, values: Array) -> Array:
        """From the means, in standard deviations."""
        logs = jnp.log(jnp.maximum(jnp.where(self.on_log, values, 1), _TINY))
        return (jnp.where(self.on_log, logs, values) - self.mean) * self.weight


def make_priors(priors: Mapping[str, Prior], free: tuple[str, ...], dtype: DTypeLike) -> Priors | None:
    if not priors:
        return None
    chosen = [priors.get(name, Prior(0.0, np.inf)) for name in free]
    return Priors._make(
        [
            np.array([np.log(prior.mean) if prior.log else prior.mean for prior in chosen], dtype),
            np.array([1 / prior.sd for prior in chosen], dtype),
            np.array([prior.log for prior in chosen]),
        ]
    )
