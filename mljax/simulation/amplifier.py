"""What a voltage clamp's amplifier makes of the current: the pipette's charging, and a Bessel filter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.model.rig import Rig
from mljax.model.series import Series
from mljax.numerics.linear_recursions import matrix_affine
from mljax.simulation.simulator import State

# Of four poles, with -3 dB at 1 radian per ms. Each of these two has a conjugate.
_POLES = np.array([-1.37006783 + 0.41024972j, -0.99520876 + 1.25710574j])


def _share(pole: complex) -> complex:
    """The filter is a sum of first-order ones, with these weights."""
    others = np.array([other for other in (*_POLES, *_POLES.conj()) if other != pole])
    return complex(np.prod(others / (others - pole)))


STATES = 1 + 2 * len(_POLES)  # the last current, and each pole's complex state


class Flow(NamedTuple):
    """The current through the pipette's tip, at each sample."""

    mean: Array | None  # over the interval before it, where that is not the mean of its ends
    arriving: Array  # just before the command jumps
    leaving: Array  # just after


def _times(number: complex, x: Array) -> Array:
    """A complex constant times real values, with the real and the imaginary part on a last axis."""
    return jnp.stack([number.real * x, number.imag * x], axis=-1)


def _mode(
    pole: complex, speed: Array, inputs: tuple[Array, Array, Array], series: Series, first: Array
) -> Array:
    """z' = speed * pole * (z - u), exactly, where u is a line in each interval and then a pulse of charge."""
    start, end, charge = inputs
    span = speed * series.dt
    size = jnp.where(series.linked, jnp.exp(pole.real * span), 0)
    real, imaginary = size * jnp.cos(pole.imag * span), size * jnp.sin(pole.imag * span)
    turn = jnp.stack([jnp.stack([real, -imaginary], -1), jnp.stack([imaginary, real], -1)], -2)
    slope = jnp.where(series.linked, (end - start) / span, 0)
    # Under a line, z settles at u + slope / pole, and its distance from that turns and shrinks.
    earlier, later = (_times(1, x) + _times(1 / pole, slope) for x in (start, end))
    earlier -= jnp.where((jnp.arange(len(span)) == 0)[:, None], first[None], 0)
    return matrix_affine(turn, later - (turn * earlier[:, None]).sum(-1) + _times(-pole, speed * charge))


def record(rig: Rig, flow: Flow, series: Series, before: Array, state: State) -> tuple[Array, State]:
    """Also the last state. `before` is the command one sample earlier."""
    if rig.bandwidth is None:
        return flow.leaving, state
    assert series.clamp is not None
    pipette, jump = 0.0 if rig.pipette is None else rig.pipette, series.clamp.jump
    on_ramp = jnp.where(series.linked, pipette * (series.voltage - jump - before) / series.dt, 0)
    start = jnp.concatenate([state[0][None], flow.leaving[:-1]])
    # A line with the interval's true mean keeps all the charge of a transient that is faster than a sample.
    lift = on_ramp if flow.mean is None else on_ramp + flow.mean - (start + flow.arriving) / 2
    inputs = start + lift, flow.arriving + jnp.where(series.linked, lift, 0), pipette * jump
    speed, current, last = 2 * np.pi * jnp.asarray(rig.bandwidth), 0 * start, [flow.leaving[-1]]
    for k, pole in enumerate(map(complex, _POLES)):
        mode = _mode(pole, speed, inputs, series, jnp.stack(state[1 + 2 * k : 3 + 2 * k]))
        current += 2 * (_share(pole).real * mode[:, 0] - _share(pole).imag * mode[:, 1])
        last += list(mode[-1])
    return current, tuple(last)
