"""Observations in the form that the filters and estimators take."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class ClampColumns(NamedTuple):
    """Of a series in voltage clamp, whose `voltage` is the command and whose `current` is recorded."""

    jump: Array  # of the command at each sample. Otherwise it moves in a straight line from the one before
    counted_ms: Array  # the time that each sample stands for, or 0 if it is left out


class Series(NamedTuple):
    """Samples of one or more sweeps, end to end. Arrays have shape (samples,).

    A sample that is not `linked` to the one before starts the gates afresh and adds nothing to the
    likelihood. That one rule covers the first sample, the joins of pooled sweeps and padding.
    """

    voltage: Array  # mV
    dt: Array  # ms since the sample before
    current: Array  # injected since the sample before
    linked: Array
    u0: Array  # the gates at the start of each sweep, one value for all or one each; negative if unknown
    clamp: ClampColumns | None = None

    def first_gates(self, count: int) -> list[Array]:
        return [self.u0[k] if jnp.ndim(self.u0) else self.u0 for k in range(count)]


UNKNOWN_GATE = -1.0

# One value for all gates or one each, as in `Series.u0`; None if unknown.
FirstGates = float | tuple[float, ...] | None


def single_sweep(
    voltage: Array, dt: ArrayLike, current: ArrayLike = 0.0, u0: ArrayLike | FirstGates = None
) -> Series:
    """`dt` and `current` are scalars, or hold one value for each interval between samples."""

    def per_sample(values: ArrayLike) -> Array:
        values = jnp.broadcast_to(jnp.asarray(values, voltage.dtype), (len(voltage) - 1,))
        return jnp.concatenate([values[:1], values])

    linked = jnp.arange(len(voltage)) > 0
    gates = jnp.asarray(UNKNOWN_GATE if u0 is None else u0, voltage.dtype)
    return Series(voltage, per_sample(dt), per_sample(current), linked, gates)
