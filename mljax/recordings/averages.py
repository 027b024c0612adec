"""Medians and means over time. Where samples crowd around spikes, those over samples are far off."""

from collections.abc import Sequence

import numpy as np

from mljax.recordings.trace import Trace


def durations(trace: Trace) -> np.ndarray:
    """The time in ms that each sample stands for: half of that to either neighbour."""
    if not np.ndim(trace.dt) or len(trace.voltage) < 2:
        return np.broadcast_to(trace.dt if not np.ndim(trace.dt) else 1.0, trace.voltage.shape)
    steps = np.pad(trace.dt, 1, "edge")
    return (steps[:-1] + steps[1:]) / 2


def median(values: np.ndarray, weights: np.ndarray) -> float:
    if np.ptp(weights) == 0:
        return float(np.median(values))
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def median_voltage(traces: Sequence[Trace]) -> float:
    voltage = np.concatenate([trace.voltage for trace in traces])
    return median(voltage, np.concatenate([durations(trace) for trace in traces]))


def step_by_time(trace: Trace) -> float:
    """With unequal steps, the median over time and not over samples."""
    steps = np.broadcast_to(trace.dt, len(trace.voltage) - 1)
    return median(steps, steps)
