"""How large residuals are at each time scale, and what that means for a least-squares estimate.

Samples stand for unequal durations, which are 0 for one that is left out. Time is counted without those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.numerics.linalg import dot, unit_diagonal
from mljax.numerics.linear_recursions import affine_before

# Time is cut into this many blocks, and each again and again into so many parts. With fewer blocks, the
# slowest residuals would be too few to show their own variance.
BLOCKS, _PARTS = 16, 4

_ROUNDS = 100
_LEAST_LEFT = 0.02  # of a noise's variance at one scale, after the fit has taken its share


class Scales(NamedTuple):
    """Ever longer blocks of time, from the samples themselves on."""

    durations: list[Array]
    parents: list[Array]  # the place of each block among the next longer ones

    @classmethod
    def of(cls, durations: Array) -> "Scales":
        blocks = BLOCKS
        while blocks * _PARTS**2 <= len(durations):
            blocks *= _PARTS
        place = (jnp.cumsum(durations) - durations / 2) / durations.sum()
        found, parent = cls([durations], []), jnp.minimum((blocks * place).astype(jnp.int32), blocks - 1)
        while blocks >= BLOCKS:
            found.parents.append(parent)
            found.durations.append(jax.ops.segment_sum(found.durations[-1], parent, blocks))
            parent, blocks = jnp.arange(blocks) // _PARTS, blocks // _PARTS
        return found

    def parts(self, columns: Array) -> list[Array]:
        """Orthogonal parts, as by Haar's wavelets: each scale's means, less those of the next longer one.

        `columns` is (samples, any). Over all parts, the squares add up to their integral over time.
        """
        parts = []
        for own, longer, parent in zip(self.durations, self.durations[1:], self.parents, strict=False):
            sums = jax.ops.segment_sum(columns * own[:, None], parent, len(longer))
            means = sums / jnp.maximum(longer, 1e-20)[:, None]
            parts.append((columns - means[parent]) * jnp.sqrt(own)[:, None])
            columns = means
        return [*parts, columns * jnp.sqrt(self.durations[-1])[:, None]]

    def squares(self, values: Array) -> Array:
        return jnp.stack([(part**2).sum() for part in self.parts(values[:, None])])

    def expected(self, tau: Array) -> Array:
        """The `squares` of a noise of `_mean_square`. For a tiny `tau` they are the degrees of freedom."""
        totals = jnp.stack([_mean_square(durations / tau).sum() for durations in self.durations])
        return -jnp.diff(totals, append=jnp.zeros(1, totals.dtype))

    @property
    def degrees(self) -> Array:
        return self.expected(1e-9 * self.durations[-1].sum())


def _mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x."""
    return jnp.where(x > 1e-6, -jnp.expm1(-x) / jnp.maximum(x, 1e-6), 1)


def _mean_square(x: Array) -> Array:
    """Of the noise's mean over x time constants, times that duration.

    It is an Ornstein-Uhlenbeck process whose variance is 1 / (2 tau), so that a tiny tau makes it white.
    """
    return jnp.where(x > 0.02, 1 - _mean_decay(x), x / 2 - x**2 / 6)


def _smoothed(columns: Array, durations: Array, tau: Array) -> Array:
    """That noise's covariance between the samples, times the `columns` and their durations."""
    x = (durations / tau)[:, None]
    decay, given = jnp.broadcast_to(jnp.exp(-x), columns.shape), x * _mean_decay(x) * columns / 2
    others = affine_before(decay, given) + affine_before(decay, given, reverse=True)
    return _mean_square(x) * columns + _mean_decay(x) * others


def _score_variance(residuals: Array, slopes: Array, durations: Array) -> Array:
    """That of the integral of the `slopes` times the noise, where the fit's curvature is the identity.

    The noise is taken to be steady: white, plus one process for each time scale. Their strengths are matched
    to the residuals' squares at each scale, allowing for what the fit has taken out of those.
    """
    scales = Scales.of(durations)
    parts = scales.parts(slopes)
    products = [dot(part.T, part) for part in parts]

    def of_noise(tau: Array) -> tuple[Array, Array]:
        smooth = _smoothed(slopes, durations, tau)
        variance, whole = dot((slopes * durations[:, None]).T, smooth), scales.expected(tau)
        each = zip(parts, scales.parts(smooth), products, strict=True)
        taken = jnp.stack([2 * (x * y).sum() - (variance * product).sum() for x, y, product in each])
        return variance, jnp.maximum(whole - taken, _LEAST_LEFT * whole)

    shares = np.append(float(_PARTS) ** -np.arange(len(parts)) / BLOCKS, 1e-9).astype(durations.dtype)
    variances, left = lax.map(of_noise, durations.sum() * shares)
    squares, degrees = scales.squares(residuals), scales.degrees

    def improve(_: int, strengths: Array) -> Array:
        """Towards the maximum likelihood of scaled chi-squares. It keeps the strengths positive."""
        mean = jnp.maximum(dot(strengths, left), 1e-30)
        return strengths * dot(left, degrees * (squares / mean) / mean) / dot(left, degrees / mean)

    strengths = lax.fori_loop(
        0, _ROUNDS, improve, jnp.full_like(shares, (squares.sum() + 1e-20) / left.sum())
    )
    return (strengths[:, None, None] * variances).sum(0)


def _positive_root(matrix: Array) -> Array:
    """Of a symmetric matrix, without what rounding has made negative."""
    values, vectors = jnp.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None]


def sandwich_covariance(
    residuals: Array, slopes: Array, durations: Array, weight: Array, bread: Array
) -> Array:
    """Of an estimate that minimises `weight` times the integral of the squared residuals, plus any priors.

    `slopes` is (samples, parameters), and `bread` the inverse of that objective's curvature. The work is done
    in coordinates in which that is the identity, since float32 would not survive a narrow ridge.
    """
    scaled, scale = unit_diagonal(bread)
    root = _positive_root(scaled) / scale[:, None]
    slopes, residuals = jnp.sqrt(weight) * dot(slopes, root), jnp.sqrt(weight) * residuals
    of_priors = _positive_root(
        jnp.eye(len(root), dtype=root.dtype) - dot((slopes * durations[:, None]).T, slopes)
    )
    of_noise = _positive_root(_score_variance(residuals, slopes, durations))
    spread = dot(root, jnp.hstack([of_priors, of_noise]))
    return dot(spread, spread.T)
