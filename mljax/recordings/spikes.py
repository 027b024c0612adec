"""Finding spikes by their shape, so that an offset or a small amplitude does not hide them."""

import hashlib
import warnings
from typing import NamedTuple

import numpy as np

from mljax.recordings import averages
from mljax.recordings.trace import Trace, typical_step

_SMALLEST_MV = 15.0
_ALWAYS_ENOUGH_MV = 40.0
_WIDTHS_MS = (0.12, 70.0)
_CONTEXT_MS = 250.0
_SHARE_OF_TALLEST = 0.4


class Spikes(NamedTuple):
    peaks: np.ndarray  # sample numbers
    width: np.ndarray  # ms, at half height


_MOST_REMEMBERED = 256
_REMEMBERED: dict[bytes, Spikes] = {}


def find_spikes(trace: Trace) -> Spikes:
    """Choosing the sweep, the window and the step all ask, often about the same samples."""
    key = hashlib.sha256(trace.voltage.tobytes() + np.asarray(trace.dt).tobytes()).digest()
    found = _REMEMBERED.get(key) or _search(trace)
    if len(_REMEMBERED) >= _MOST_REMEMBERED:
        _REMEMBERED.clear()
    _REMEMBERED[key] = found
    return found


def _search(trace: Trace) -> Spikes:
    """Complete spikes: peaks that stand out on both sides.

    A brief peak needs 15 mV. A slow one needs up to 40 mV, which sets it apart from a synaptic
    potential or a subthreshold oscillation.
    """
    from scipy.signal import find_peaks

    voltage, finite = trace.voltage, np.isfinite(trace.voltage)
    if finite.sum() < 3:
        return Spikes(np.zeros(0, int), np.zeros(0))
    voltage, dt = (
        np.where(finite, voltage, averages.median(voltage[finite], averages.durations(trace)[finite])),
        typical_step(trace),
    )
    noise = 1.4826 * np.median(np.abs(np.diff(voltage, 2))) / np.sqrt(6)
    least = max(_SMALLEST_MV, min(12 * noise, _ALWAYS_ENOUGH_MV))
    context = int(np.clip(_CONTEXT_MS / dt, 5, 2 * len(voltage) + 5))
    with warnings.catch_warnings():
        # A plateau longer than the context has no prominence, and is rightly passed over.
        warnings.filterwarnings("ignore", "some peaks have a")
        index, shape = find_peaks(voltage, prominence=least, width=0, wlen=context)
    height, width = shape["prominences"], shape["widths"] * dt
    if np.ndim(trace.dt):
        rise, fall = np.interp([shape["left_ips"], shape["right_ips"]], np.arange(len(voltage)), trace.time)
        width = fall - rise
    keep = (height >= np.minimum(10 * np.sqrt(width), _ALWAYS_ENOUGH_MV)) & (width >= _WIDTHS_MS[0])
    keep &= width <= _WIDTHS_MS[1]
    if keep.any():
        keep &= height >= _SHARE_OF_TALLEST * height[keep].max()
    index, width, ends = index[keep], width[keep], shape["right_ips"][keep]
    # Noise or quantisation can put two equally high peaks on one spike.
    separate = np.concatenate([[True], index[1:] > ends[:-1]])[: len(index)]
    return Spikes(index[separate], width[separate])


def firing_levels(traces: list[Trace], spikes: list[Spikes]) -> tuple[float, float]:
    """A threshold halfway from the median to the tallest spike, and the level that ends a spike."""
    peaks = np.concatenate([trace.voltage[found.peaks] for trace, found in zip(traces, spikes, strict=True)])
    median = averages.median_voltage(traces)
    half = max(float(peaks.max()) - median, _SMALLEST_MV) / 2 if len(peaks) else _ALWAYS_ENOUGH_MV * 0.75
    return median + half, median + half - min(15.0, 0.6 * half)


def measure_firing(traces: list[Trace], threshold: float, reset: float) -> tuple[float, float, float, float]:
    """The spike count, mean peak, time above `threshold` per spike, and median voltage."""
    voltage = np.concatenate([trace.voltage for trace in traces])
    dt = np.concatenate([averages.durations(trace) for trace in traces])
    decisive = np.flatnonzero((voltage > threshold) | (voltage < reset))
    above = voltage[decisive] > threshold
    onsets = decisive[above & ~np.concatenate([[False], above[:-1]])]
    peak = np.maximum.reduceat(voltage, onsets).mean() if len(onsets) else voltage.max()
    width = dt[voltage > threshold].sum() / max(len(onsets), 1)
    return float(len(onsets)), float(peak), float(width), averages.median(voltage, dt)
