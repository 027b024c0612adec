"""Simulate the SDE."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from mljax import limits
from mljax.api import checks, models
from mljax.batch import padding
from mljax.errors import InputError, OptionError
from mljax.model import simulation
from mljax.model.cell import make_cell
from mljax.model.parts import Protocol
from mljax.model.series import Series
from mljax.recordings.trace import Trace, label

# Padding shares compiles between lengths, and is left out where it would cost more than a compile.
_MOST_PADDED_STEPS = 10**8


class _Paths(NamedTuple):
    time: np.ndarray
    voltage: np.ndarray
    gate: np.ndarray


class Simulation(_Paths):
    """`voltage` (mV, as recorded) has shape (samples,), or (paths, samples) if `paths` was given.

    `gates` holds each dynamic gate and load by name, in that shape. `gate` is the only one, or all of them
    along a last axis.
    """

    gates: dict[str, np.ndarray]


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


def _steps(protocol: Protocol, paths: int) -> np.ndarray:
    dt: Any = protocol.dt
    intervals = len(dt) if np.ndim(dt) else intervals_of(protocol.duration, dt)
    limits.require_within(
        paths * intervals, limits.RETURNED_VALUES, "samples", "Shorten the duration, or use fewer paths"
    )
    if intervals == 0:
        raise OptionError("The array of time steps is empty. Give at least one.")
    checks.positive(np.min(dt), "The time step")
    limits.require_step(np.max(dt))
    return np.broadcast_to(np.asarray(dt, float), intervals)


def _blank_series(steps: np.ndarray, current: Any, v0: float, u0: padding.FirstGates, work: int) -> Series:
    """`work` counts the simulator's steps for each sample."""
    samples = len(steps) + 1
    injected = np.zeros(samples) if current is None else np.asarray(current, float)
    if injected.shape != (samples,) or not np.isfinite(injected).all():
        raise OptionError(f"The current needs one finite value for each of the {samples} samples.")
    length = padding.padded_length(samples)
    sweep = np.full(samples, v0), steps, injected[:-1]
    return padding.join_sweeps([sweep], u0, length if length * work <= _MOST_PADDED_STEPS else samples)


def simulate(
    params: checks.Params = None,
    *,
    duration: float | None = None,
    dt: Any = None,
    paths: int | None = None,
    current: Any = None,
    v0: float | None = None,
    u0: checks.Gates | Literal["usual"] = "usual",
    rho: float = 0.0,
    substeps: int | None = None,
    seed: int = 0,
    model: models.Model = None,
    measurement_noise: float | None = None,
) -> Simulation:
    """Sample the voltage and the gates every `dt` ms, in `substeps` of at most 0.01 ms by default.

    An array `dt` gives unequal steps, and replaces `duration`. `current` has one value for each
    sample, and adds `gain * current` to I until the next; a `Trace` gives its current and its steps.
    Path k depends on the seed and k alone.
    With a `tail` among `params`, the voltage noise of each interval is Student-t, as in a fit.

    `duration`, `dt`, `v0` and `u0` default to the protocol of `model`. With `u0=None`, gates start at
    their steady states. `measurement_noise` is a standard deviation in mV.
    """
    neuron = models.neuron(model)
    if isinstance(current, Trace):
        if dt is not None or duration is not None:
            raise OptionError("This trace carries its own time step and duration. Leave out dt and duration.")
        if current.current is None:
            raise InputError(f"{label(current)}: the injected current is unknown. Use a file that holds it.")
        dt, duration, current = current.dt, current.time[-1] - current.start, current.current
    values = checks.with_known_noise(
        checks.given_values(params, neuron, noiseless=True, electrode=True), measurement_noise
    )
    asked = {"duration": duration, "dt": dt, "first_voltage": v0}
    protocol = replace(neuron.protocol, **{name: value for name, value in asked.items() if value is not None})
    gates = checks.first_gates(protocol.first_gate if isinstance(u0, str) else u0, neuron)
    count = 1 if paths is None else checks.whole_number(paths, "The number of paths", 1)
    steps = _steps(protocol, count)
    substeps = simulation.substeps_for(np.max(protocol.dt)) if substeps is None else substeps
    require_simulable(count * len(steps), checks.whole_number(substeps, "substeps", 1, limits.SUBSTEPS))
    series = _blank_series(
        steps, current, checks.finite(protocol.first_voltage, "v0"), gates, count * substeps
    )
    cell, key = (
        make_cell(neuron, values).astype(series.dt.dtype),
        jax.random.key(np.uint32(checks.seed(seed))),
    )
    rho = checks.rho(rho, len(neuron.dynamic_gates) == 1)
    tail, quiet_gates = cell.tail if "tail" in values else None, bool(cell["sigma"] == 0 and not rho)
    drawn = simulation.simulate_paths(cell, tail, series, key, count, substeps, rho, quiet_gates)
    voltage, *hidden = (np.asarray(x)[slice(None) if paths else 0, : len(steps) + 1] for x in drawn)
    if not np.isfinite(voltage).all():
        raise InputError("The simulated voltage ran away to infinity. Check for a negative conductance.")
    time = np.append(0, np.cumsum(steps)) if np.ndim(dt) else protocol.dt * np.arange(len(steps) + 1)
    result = Simulation(time, voltage, hidden[0] if len(hidden) == 1 else np.stack(hidden, axis=-1))
    result.gates = dict(zip(neuron.hidden, hidden, strict=True))
    return result
