"""Counter-based random numbers: each draw is a function of a key and two indices.

`jax.random` lowers Threefry to a loop on the CPU, which XLA cannot fuse with its consumers.
Written inline it fuses, and any single draw can be made again without being stored.
"""

import math
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)

# Threefry-2x32 passes BigCrush from 13 rounds on (Salmon, Moraes, Dror & Shaw, SC 2011).
_ROUNDS = 13

_GAMMA_TRIES = 3

# A least-squares fit for `normal_quantile`, highest power first.
_QUANTILE = (
    *(0.0010769449, -0.00165256315, -0.00519437539, 0.0126007911, 0.00113445582),
    *(-0.0345103015, 0.0564735186, -0.0346137334, -0.0560556087, 1.69475634, 3.23349475),
)
# Likewise for log(1 + x) / x, where 1 + x is within a factor of sqrt(2) of 1.
_LOGARITHM = (0.11449083, -0.18779208, 0.20673835, -0.2489812, 0.33298955, -0.50001447, 1.0000041)
_FRACTION_BITS = 23
_BITS_OF_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)


def threefry(words: Array, row: Array, column: Array, rounds: int) -> Array:
    """The first output word of Threefry-2x32 for the key `words` and the counter (row, column)."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    left, right = row + schedule[0], column + schedule[1]
    for i in range(rounds):
        shift = _ROTATIONS[i % 8]
        left = left + right
        right = ((right << shift) | (right >> (32 - shift))) ^ left
        if i % 4 == 3:
            injection = i // 4 + 1
            left = left + schedule[injection % 3]
            right = right + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return left


def bits_to_uniform(bits: Array) -> Array:
    """The centre of one of 2**23 equal bins, so never exactly 0 or 1."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


@jax.jit(static_argnames="dtype")
def uniform(key: Array, row: ArrayLike, column: ArrayLike, dtype: DTypeLike) -> Array:
    """Uniform draws on (0, 1), in the broadcast shape of `row` and `column`."""
    counters = jnp.broadcast_arrays(jnp.asarray(row, jnp.uint32), jnp.asarray(column, jnp.uint32))
    return bits_to_uniform(threefry(jax.random.key_data(key), counters[0], counters[1], _ROUNDS)).astype(
        dtype
    )


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[0])
    for term in coefficients[1:]:
        total = total * x + term
    return total


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Of even degree. Its two short chains of products run side by side on a CPU."""
    return _horner(coefficients[::2], x**2) + x * _horner(coefficients[1::2], x**2)


def _rough_log(x: Array) -> Array:
    """Within 1e-6 for what `normal_quantile` asks. XLA's own also handles zero and NaN, and is slower."""
    bits = x.astype(jnp.float32).view(jnp.int32)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _FRACTION_BITS
    excess = (bits - (exponent << _FRACTION_BITS)).view(jnp.float32).astype(x.dtype) - 1
    return exponent.astype(x.dtype) * math.log(2) + excess * _polynomial(_LOGARITHM, excess)


def normal_quantile(probability: Array) -> Array:
    """Within 1e-5 on the values that `uniform` gives. Unlike `erf_inv`, it evaluates only one branch."""
    distance = jnp.sqrt(3 - _rough_log(4 * probability * (1 - probability))) - 3
    return (2 * probability - 1) * _polynomial(_QUANTILE, distance)


def normal(key: Array, row: ArrayLike, column: ArrayLike, dtype: DTypeLike) -> Array:
    """Standard normal draws, in the broadcast shape of `row` and `column`."""
    return normal_quantile(uniform(key, row, column, dtype))


def normal_and_signs(
    key: Array, row: Array, column: Array, count: int, dtype: DTypeLike
) -> tuple[Array, list[Array]]:
    """`normal`, and `count` draws of -1 or 1. The first nine come from bits that it leaves unused."""
    words, counters = jax.random.key_data(key), (row.astype(jnp.uint32), column.astype(jnp.uint32))
    bits = [threefry(words + np.uint32(k), *counters, _ROUNDS) for k in range(max(-(-count // 9), 1))]
    signs = [jnp.where((bits[k // 9] >> k % 9) & 1, 1, -1).astype(dtype) for k in range(count)]
    return normal_quantile(bits_to_uniform(bits[0]).astype(dtype)), signs


def student_scale(key: Array, row: ArrayLike, column: int, tail: Array) -> Array:
    """The factor that makes a standard normal draw Student-t, with 1 / `tail` >= 4 degrees of freedom.

    Its chi-square variable comes from the rejection method of Marsaglia & Tsang (2000). Each try succeeds
    98 times in 100, so a fixed few do without a loop. It uses six columns from `column` on.
    """
    shape, share = 1 / (2 * tail) - 1 / 3, jnp.ones_like(tail)
    for first in range(column, column + 2 * _GAMMA_TRIES, 2):
        draw = normal(key, row, first, tail.dtype)
        cube = jnp.maximum(1 + draw * jax.lax.rsqrt(9 * shape), 1e-6) ** 3
        bound = draw**2 / 2 + shape * (1 - cube + jnp.log(cube))
        share = jnp.where(jnp.log(uniform(key, row, first + 1, tail.dtype)) < bound, cube, share)
    return jax.lax.rsqrt(2 * tail * shape * share)


def stream(key: Array, purpose: str) -> Array:
    """A key for one purpose, unrelated to those that `split`, or `fold_in` of an index, would give."""
    return jax.random.fold_in(key, np.uint32(2**31 | zlib.crc32(purpose.encode())))
