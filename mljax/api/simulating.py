"""Simulate the SDE."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mljax import limits
from mljax.api import checks
from mljax.batch import padding
from mljax.errors import InputError, OptionError
from mljax.model import simulation
from mljax.model.parameters import Cell
from mljax.model.series import Series
from mljax.results.paper import DESIGN

# Padding shares compiles between lengths, and is left out where it would cost more than a compile.
_MOST_PADDED_STEPS = 10**8


class Simulation(NamedTuple):
    """`voltage` (mV) and `gate` have shape (samples,), or (paths, samples) if `paths` was given."""

    time: np.ndarray
    voltage: np.ndarray
    gate: np.ndarray


@jax.jit(static_argnames=("paths", "substeps", "rho"))
def simulate_paths(
    cell: Cell, tail: Array | None, series: Series, key: Array, paths: int, substeps: int, rho: float
) -> tuple[Array, Array]:
    def one(index: Array) -> tuple[Array, Array]:
        path_key = jax.random.fold_in(key, index)
        return simulation.simulate_like(cell, series, path_key, substeps, rho, tail=tail)

    return jax.vmap(one)(jax.numpy.arange(paths))


def intervals_of(duration: float, dt: float) -> int:
    limits.require_step(checks.positive(dt, "The time step"))
    ratio = checks.positive(duration, "The duration") / dt
    limits.require_within(ratio, limits.RETURNED_VALUES, "samples", "Shorten the duration")
    intervals = round(ratio)
    if intervals < 1:
        raise OptionError(f"The duration, {duration:g} ms, is shorter than the time step, {dt:g} ms.")
    return intervals


def require_simulable(samples: int, substeps: int) -> None:
    limits.require_within(
        samples * substeps,
        limits.SIMULATOR_STEPS,
        "steps of the simulator",
        "Shorten the duration, or simulate fewer",
    )


def simulate(
    params: checks.Values = None,
    *,
    duration: float = DESIGN["duration_ms"],
    dt: Any = DESIGN["dt_ms"],
    paths: int | None = None,
    current: Any = None,
    v0: float = DESIGN["first_voltage"],
    u0: float = DESIGN["first_gate"],
    rho: float = 0.0,
    substeps: int | None = None,
    seed: int = 0,
) -> Simulation:
    """Sample V and U every `dt` ms, integrating in `substeps` of at most 0.01 ms by default.

    An array `dt` gives unequal steps, and replaces `duration`. `current` has one value for each
    sample, and adds `gain * current` to I until the next. Path k depends on the seed and k alone.
    With a `tail` among `params`, the voltage noise of each interval is Student-t, as in a fit.
    """
    count = 1 if paths is None else checks.whole_number(paths, "The number of paths", 1)
    intervals = len(dt) if np.ndim(dt) else intervals_of(duration, dt)
    limits.require_within(
        count * intervals, limits.RETURNED_VALUES, "samples", "Shorten the duration, or use fewer paths"
    )
    if intervals == 0:
        raise OptionError("The array of time steps is empty. Give at least one.")
    steps = np.broadcast_to(np.asarray(dt, float), intervals)
    checks.positive(np.min(dt), "The time step")
    limits.require_step(np.max(dt))
    if substeps is None:
        substeps = simulation.substeps_for(np.max(dt))
    require_simulable(count * intervals, checks.whole_number(substeps, "substeps", 1, limits.SUBSTEPS))
    injected = np.zeros(intervals + 1) if current is None else np.asarray(current, float)
    if injected.shape != (intervals + 1,) or not np.isfinite(injected).all():
        raise OptionError(f"The current needs one finite value for each of the {intervals + 1} samples.")
    first = np.full(intervals + 1, checks.finite(v0, "v0"))
    length = padding.padded_length(intervals + 1)
    length = length if count * length * substeps <= _MOST_PADDED_STEPS else intervals + 1
    series = padding.join_sweeps([(first, steps, injected[:-1])], checks.gate_value(u0), length)
    cell = checks.cell_of(params, noiseless=True).astype(series.dt.dtype)
    tail = cell.tail if "tail" in checks.given_values(params, noiseless=True) else None
    key = jax.random.key(np.uint32(checks.seed(seed)))
    drawn = simulate_paths(cell, tail, series, key, count, substeps, checks.finite(rho, "rho"))
    voltage, gate = (np.asarray(values)[slice(None) if paths else 0, : intervals + 1] for values in drawn)
    if not np.isfinite(voltage).all():
        raise InputError("The simulated voltage ran away to infinity. Check for a negative conductance.")
    time = np.concatenate([[0], np.cumsum(steps)]) if np.ndim(dt) else dt * np.arange(intervals + 1)
    return Simulation(time, voltage, gate)
