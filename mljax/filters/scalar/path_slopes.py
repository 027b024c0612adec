"""The voltage's residuals along a path of the gate, and their slopes in the parameters."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters.interface import Residuals, with_derivatives
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.linalg import dot, stacked
from mljax.numerics.linear_recursions import affine_before
from mljax.numerics.recursions import Pair
from mljax.simulation.schemes import discretise
from mljax.simulation.steps import Steps


def _outcome(steps: Steps, dt: Array, before: Array, shock: Array) -> Pair:
    """The voltage's residual, and the logarithm of the scheme's Jacobian."""
    stretch = jnp.log(steps.stretch(before)) + jnp.zeros_like(before)
    return steps.residual(before, shock) * lax.rsqrt(dt), stretch


def _at_fixed_noise(steps: Steps, dt: Array, before: Array, shock: Array, change: Steps) -> Pair:
    """The slopes of `_outcome` along a `change` of the steps. The path follows, by a linear recursion."""
    draw = shock * lax.rsqrt(steps.noise(before)[0])

    def shock_of(steps: Steps, before: Array) -> Array:
        return jnp.sqrt(steps.noise(before)[0]) * draw

    by_gate = jax.jvp(partial(shock_of, steps), (before,), (jnp.ones_like(before),))[1]
    by_steps = jax.jvp(lambda varied: shock_of(varied, before), (steps,), (change,))[1]
    moved = affine_before(steps.decay + by_gate, change.offset + change.decay * before + by_steps)
    changes = change, moved, by_steps + by_gate * moved
    return jax.jvp(lambda varied, *path: _outcome(varied, dt, *path), (steps, before, shock), changes)[1]


def path_residuals(
    cell: Cell, series: Series, scheme: str, free: Sequence[str], *, centred: bool
) -> Callable[[Pair], Residuals]:
    """For a path: the gate one sample earlier, and now. Centred, it is the missing datum; else its noise is.

    All that does not depend on the path is computed here, once.
    """

    def coefficients(cell: Cell) -> Steps:
        return discretise(cell, series, scheme)._replace(observed=jnp.zeros_like(series.dt))

    counted = series.linked.astype(series.dt.dtype)
    # Split by what they touch, so that the derivatives' many structural zeros are never computed.
    direct = [name for name in free if name not in (*cell.neuron.gate_parameters, "gamma", "tail")]
    gating = [name for name in free if name in cell.neuron.gate_parameters and not centred]
    # Each sample has its own copy of a parameter, so one pass backwards gives all samples' slopes.
    copies = [jnp.broadcast_to(cell[name], counted.shape) for name in direct]
    steps, to_copies = jax.vjp(
        lambda x: coefficients(cell.replace(**dict(zip(direct, x, strict=True)))), copies
    )
    by_gating = with_derivatives(coefficients, cell, gating)[1] if gating else steps

    def along_direct(given: tuple[Array, ...], part: int) -> list[Array]:
        return to_copies(jax.grad(lambda varied: _outcome(varied, *given)[part].sum())(steps))[0]

    def residuals(path: Pair) -> Residuals:
        given = series.dt, path[0], steps.gate_shock(*path)
        gated = jax.vmap(partial(_at_fixed_noise, steps, *given))(by_gating) if gating else ((), ())
        slopes, stretches = ([*along_direct(given, k), *gated[k]] for k in (0, 1))
        tilt = dot(stacked(stretches), counted) if stretches else counted[:0]
        return Residuals(_outcome(steps, *given)[0], direct + gating, slopes, tilt)

    return residuals
