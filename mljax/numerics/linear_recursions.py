"""Recursions whose steps compose into a step of the same form, and so can run in parallel in time."""

from collections.abc import Callable
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.numerics import fused_loops, strategy
from mljax.numerics.recursions import Carry, In, Out, Pair

Triple = tuple[Array, Array, Array]
Maps = TypeVar("Maps", Pair, Triple)


def _shifted(values: Array, distance: int, *, reverse: bool) -> Array:
    """Later by `distance`, or earlier. Zeros fill the gap."""
    widths = (-distance, distance, 0) if reverse else (distance, -distance, 0)
    return lax.pad(values, jnp.zeros((), values.dtype), [widths] + [(0, 0, 0)] * (values.ndim - 1))


def _prefixes(compose: Callable[[Maps, Maps], Maps], maps: Maps, *, reverse: bool) -> Array:
    """Where each map leads after all those before it, from 0. That is the first array of a map.

    Doubling does more work than a tree, but in fewer kernels. The map that fills a gap sends all to 0.
    """
    for level in range((len(maps[0]) - 1).bit_length()):
        maps = compose(jax.tree.map(partial(_shifted, distance=2**level, reverse=reverse), maps), maps)
    return maps[0]


def _in_turn(
    step: Callable[[Carry, In], tuple[Carry, Out]], zero: Carry, inputs: In, reverse: bool, unroll: int = 1
) -> Out:
    if not strategy.accelerated():
        return lax.scan(step, zero, inputs, reverse=reverse, unroll=unroll)[1]
    return fused_loops.scan_back(step, zero, inputs) if reverse else fused_loops.scan(step, zero, inputs)[1]


def affine_before(slope: Array, shift: Array, *, reverse: bool = False) -> Array:
    """x[i - 1], where x[i] = slope[i] * x[i - 1] + shift[i] from x[-1] = 0; or from the other end."""

    def compose(first: Pair, second: Pair) -> Pair:
        return second[1] * first[0] + second[0], second[1] * first[1]

    def step(x: Array, pair: Pair) -> Pair:
        return pair[0] * x + pair[1], x

    if strategy.parallel_in_time():
        return _shifted(_prefixes(compose, (shift, slope), reverse=reverse), 1, reverse=reverse)
    return _in_turn(step, jnp.zeros_like(shift[0]), (slope, shift), reverse, unroll=4)


def affine(slope: Array, shift: Array) -> Array:
    """x[i] of `affine_before`."""
    return slope * affine_before(slope, shift) + shift


def matrix_affine(matrices: Array, shifts: Array, *, reverse: bool = False) -> Array:
    """As `affine`, for vectors: x[i] = matrices[i] @ x[i - 1] + shifts[i]."""

    def times(a: Array, b: Array) -> Array:
        return reduce(jnp.add, (a[..., k, None] * b[:, None, k] for k in range(a.shape[-1])))

    def compose(first: Pair, second: Pair) -> Pair:
        return times(second[1], first[0]) + second[0], times(second[1], first[1])

    def step(x: Array, pair: Pair) -> Pair:
        x = (pair[0] * x[None]).sum(1) + pair[1]
        return x, x

    if strategy.parallel_in_time():
        return _prefixes(compose, (shifts[..., None], matrices), reverse=reverse)[..., 0]
    return _in_turn(step, jnp.zeros_like(shifts[0]), (matrices, shifts), reverse)


def riccati_before(gained: Array, slope: Array, damping: Array, *, reverse: bool = False) -> Array:
    """a[i - 1], where a[i] = gained[i] + slope[i]**2 / (1 / a[i - 1] + damping[i]) from a[-1] = 0.

    Forwards that is a filter's variance, and from the other end the precision that later samples give.
    """

    def compose(first: Triple, second: Triple) -> Triple:
        # Maps of this form are closed under composition (Sarkka & Garcia-Fernandez, IEEE TAC 2021).
        shrink = 1 / (1 + second[2] * first[0])
        return (
            second[0] + second[1] ** 2 * first[0] * shrink,
            second[1] * first[1] * shrink,
            first[2] + first[1] ** 2 * second[2] * shrink,
        )

    def step(a: Array, x: Triple) -> Pair:
        return x[0] + x[1] ** 2 * a / (1 + x[2] * a), a

    if strategy.parallel_in_time():
        after = _prefixes(compose, (gained, slope, damping), reverse=reverse)
        return _shifted(after, 1, reverse=reverse)
    return _in_turn(step, jnp.zeros_like(gained[0]), (gained, slope, damping), reverse)
