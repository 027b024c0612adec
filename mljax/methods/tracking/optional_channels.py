"""Channels that are kept only if the recording supports them, as a score test decides."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.numerics.linalg import dot, solve_positive, unit_diagonal, with_least_floor
from mljax.objectives.space import Space
from mljax.solvers.optimiser import Climb, Local

# An absent channel keeps this share of its initial conductance, since a position holds its logarithm.
ABSENT = 1e-6

_ENTERING = 0.08  # the share of its initial conductance at which a channel enters

_ROUNDING = 1e-5


def absent(position: Array, space: Space, optional: tuple[str, ...]) -> Array:
    """A mask of the coordinates."""
    return space.among(optional) & (position <= space.lower)


def without(space: Space, absent: Array) -> Space:
    """With those conductances held at their lower bounds, and free of their priors."""
    assert space.priors is not None
    priors = space.priors._replace(weight=jnp.where(absent, 0, space.priors.weight))
    return replace(space, upper=jnp.where(absent, space.lower, space.upper), priors=priors)


def supported(local: Local, optional: np.ndarray, least: Array) -> Array:
    """A mask of those that would add `least` to the likelihood, each alone, if all else adjusted to it.

    `local` is at a maximum `without` them.
    """
    # Scaled and solved, not inverted: what a channel adds to the rest is a small part of its information.
    (scaled, scale), rest = unit_diagonal(local.information), np.flatnonzero(~optional)
    adjustment = solve_positive(with_least_floor(scaled[np.ix_(rest, rest)]), scaled[rest])
    score = scale * local.gradient - dot((scale * local.gradient)[rest], adjustment)
    information = jnp.maximum(1 - (scaled[rest] * adjustment).sum(0), _ROUNDING)
    return optional & (score > 0) & (score**2 > 2 * least * information)


def with_supported(end: Climb, space: Space, least: Array, *, optional: tuple[str, ...]) -> Array:
    """The position from which to go on, after a climb without them."""
    entering = supported(end.local, space.among(optional), least)
    return jnp.where(entering, end.position + float(np.log(_ENTERING / ABSENT)), end.position)
