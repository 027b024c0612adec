"""Move from the likelihood's maximum to a nearby model that has the recording's four features of firing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mljax.checking import ensemble
from mljax.checking.firing import Firing, Target, cautious_mismatch, distances, simulated_firing
from mljax.estimation.space import Space
from mljax.model.names import LIGHTEST_TAIL

# The residual for a feature that is one tolerance off.
_WEIGHT = 6.0
_STEADINESS = 0.3


class Attempt(NamedTuple):
    reach: Array  # the log-likelihood that a probe gives up, for each sample
    rounds: Array


class Matched(NamedTuple):
    position: ArrayLike
    mismatch: Any  # the worst, in tolerances
    misses: Any  # the share of paths that are over a tolerance off

    def improves_on(self, other: "Matched") -> bool:
        """Counts are whole numbers, so two models that both fail often do so by the same mismatch."""
        closer = self.mismatch == other.mismatch > 1 and self.misses < other.misses
        return bool(self.mismatch < other.mismatch or closer)


def _precision(start: Array, space: Space, information: Array, reach: Array) -> Array:
    """Cheap where the likelihood is flat, but no parameter is free to go just anywhere."""
    sizes = jnp.where(space.logged, 0.3, 8.0)
    sizes = jnp.where(space.with_role("conductance", "gain"), 0.4 * jnp.abs(start) + 0.02, sizes)
    sizes = jnp.where(space.among(("I",)), jnp.inf, sizes).astype(start.dtype)
    return ensemble.PROBE_LENGTH**2 * (information / (2 * reach) + jnp.diag(sizes**-2 / len(start)))


def match_features(
    start: Array,
    information: Array,
    space: Space,
    target: Target,
    attempt: Attempt,
    key: Array,
    *,
    heavy_tails: bool,
    substeps: int,
) -> Matched:
    """`information` is for one sample."""
    spread = ensemble.whitening(_precision(start, space, information, attempt.reach))
    spread = jnp.where(space.among(("tail", "measurement_noise"))[:, None], 0, spread)

    def position(z: Array) -> Array:
        return space.move(start, (spread * z[None]).sum(1))

    def evaluate(members: Array, noises: Array, key: Array) -> tuple[Array, Firing]:
        def path(z: Array, noise: Array) -> Firing:
            # A match must also hold for `params` alone, whose noise is normal: every other path has that.
            cell = space.cell(position(z))
            tail = jnp.where(noise % 2 == 0, cell.tail, LIGHTEST_TAIL) if heavy_tails else None
            return simulated_firing(cell, tail, target, jax.random.fold_in(key, noise), substeps)[0]

        firing = jax.vmap(path)(members, noises)
        return ensemble.squash(_WEIGHT * distances(firing, target.firing)).reshape(len(members), -1), firing

    found = ensemble.minimise(evaluate, jnp.zeros_like(start), attempt.rounds, key, steadiness=_STEADINESS)
    laws = (jax.tree.map(lambda x, first=first: x[first::2], found.last) for first in (0, 1))
    mismatch = jnp.maximum(*(cautious_mismatch(one, target.firing) for one in laws))
    misses = (jnp.abs(distances(found.last, target.firing)) > 1).any((1, 2)).mean()
    return Matched(position(found.z), mismatch, misses)
