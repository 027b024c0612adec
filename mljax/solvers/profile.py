"""Profile likelihoods of the Gaussian filter."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from mljax.filters.interface import Likelihood
from mljax.model.series import Series
from mljax.objectives.space import Space
from mljax.solvers.optimiser import climb, objective

_CLIMB_STEPS = 60


def profile_side(
    top: Array, space: Space, series: Series, index: Array, grid: Array, *, likelihood: Likelihood
) -> Array:
    """The log-likelihood less that at `top`, with coordinate `index` held at each value of `grid`.

    The grid leads away from `top`, and each climb starts where the last one ended.
    """
    reference = objective(top, space, series, likelihood)

    def hold(position: Array, value: Array) -> tuple[Array, Array]:
        lower, upper = (jnp.asarray(edge).at[index].set(value) for edge in (space.lower, space.upper))
        pinned = dataclasses.replace(space, lower=lower, upper=upper)
        best = climb(pinned.clip(position), pinned, series, likelihood, _CLIMB_STEPS)
        return best.position, (best.local.log_likelihoods - reference).sum()

    return lax.scan(hold, top, grid)[1]
