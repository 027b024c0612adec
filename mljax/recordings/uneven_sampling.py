"""Sampling where it matters: finely around spikes and jumps of the current, and coarsely elsewhere."""

import dataclasses

import numpy as np

from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, current_at, noted, typical_step

_CALM_STEP_MS = 1.0
_UPSTROKE_STEP_MS = 0.05
_STEPS_PER_WIDTH = 10
_MOST_MV_A_STEP = 4.0

# The step grows by this share of the time to the nearest event.
_GROWTH = 0.25


def _refined(trace: Trace, step: float) -> Trace:
    """With points between the samples, where a single step of the model could not follow an upstroke."""
    from scipy.interpolate import PchipInterpolator

    parts = int(np.ceil(typical_step(trace) / step - 1e-6))
    if parts <= 1 and not np.ndim(trace.dt):
        return trace
    time, dt = trace.time, step if np.ndim(trace.dt) else trace.dt / parts
    fine = np.arange(time[0], time[-1] + dt / 1000, dt)
    current = current_at(trace, fine + dt / 1000)
    return dataclasses.replace(
        trace, voltage=PchipInterpolator(time, trace.voltage)(fine), dt=dt, current=current
    )


def _events(trace: Trace, width: float, jump: float) -> np.ndarray:
    """Times that need a fine step."""
    time = trace.time
    spikes = time[find_spikes(trace).peaks, None] + width * np.linspace(-1.5, 2, 36)
    jumps = time[:0] if trace.current is None else time[1:][np.abs(np.diff(trace.current)) > jump]
    return np.sort(np.r_[-np.inf, spikes.ravel(), jumps, np.inf])


def _wanted_steps(trace: Trace, events: np.ndarray, width: float) -> np.ndarray:
    time = trace.time
    following = np.searchsorted(events, time)
    distance = np.minimum(time - events[following - 1], events[following] - time)
    wanted = np.minimum(width / _STEPS_PER_WIDTH + _GROWTH * distance, _CALM_STEP_MS)
    speed = np.convolve(np.abs(np.gradient(trace.voltage, trace.dt)), np.ones(5) / 5, "same")
    return np.where(distance < width, np.minimum(wanted, _MOST_MV_A_STEP / (speed + 1e-6)), wanted)


def resample(trace: Trace, width: float, jump: float) -> Trace:
    """`width` is the spikes' in ms, and `jump` the least sudden change of current that counts as an event."""
    fine = _refined(trace, min(_UPSTROKE_STEP_MS, width / 16))
    wanted = _wanted_steps(fine, _events(trace, width, jump), width)
    ticks = np.append(0, np.cumsum(np.minimum(fine.dt / wanted[:-1], 1)))
    index = np.union1d(np.unique(np.floor(ticks + 1e-6), return_index=True)[1], [len(ticks) - 1])
    counts = np.diff(index, append=len(ticks))
    current = None if fine.current is None else np.add.reduceat(fine.current, index) / counts
    kept = dataclasses.replace(
        fine, voltage=fine.voltage[index], dt=fine.dt * np.diff(index), current=current
    )
    return noted(kept, "Resampled: finely around spikes and current steps, and every 1 ms elsewhere.")
