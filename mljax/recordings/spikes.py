"""Finding spikes by their shape, so that an offset or a small amplitude does not hide them."""

import hashlib
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mljax.recordings import artefacts, averages
from mljax.recordings.peaks import Peaks, find_peaks
from mljax.recordings.trace import Trace, current_at

_SMALLEST_MV = 15.0
_ALWAYS_ENOUGH_MV = 40.0
_DEPOLARISED_MV = -30.0
_SHARE_OF_TALLEST = 0.4
_CLEARANCE_MV = 4.0

# Unequal steps are searched on an even grid, with at most this many times the samples.
_MOST_REFINED = 50


class Spikes(NamedTuple):
    peaks: np.ndarray  # sample numbers
    width: np.ndarray  # ms, at half height


_MOST_REMEMBERED = 256
_REMEMBERED: dict[bytes, Spikes] = {}


def find_spikes(trace: Trace) -> Spikes:
    """Choosing the sweep, the window and the step all ask, often about the same samples."""
    parts = trace.voltage, trace.dt, trace.current, trace.spike_threshold
    key = hashlib.sha256(b"|".join(np.asarray(part, float).tobytes() for part in parts)).digest()
    found = _REMEMBERED.get(key) or _search(trace)
    if len(_REMEMBERED) >= _MOST_REMEMBERED:
        _REMEMBERED.clear()
    _REMEMBERED[key] = found
    return found


def noise_of(voltage: np.ndarray) -> float:
    """The sd of white noise that would bend the trace as much."""
    return float(1.4826 * np.median(np.abs(np.diff(voltage, 2))) / np.sqrt(6))


def _search(trace: Trace) -> Spikes:
    finite = np.isfinite(trace.voltage)
    if finite.sum() < 3:
        return Spikes(np.zeros(0, int), np.zeros(0))
    usual = averages.median(trace.voltage[finite], averages.durations(trace)[finite])
    voltage, time = np.where(finite, trace.voltage, usual), trace.time - trace.start
    if trace.spike_threshold is not None:
        return _by_threshold(voltage, averages.durations(trace), trace.spike_threshold)
    if isinstance(trace.dt, float):
        return _by_shape(voltage, trace.dt, trace.current, noise_of(voltage))
    dt = max(np.quantile(trace.dt, 0.1), time[-1] / (_MOST_REFINED * len(time)))
    even = np.arange(0, time[-1], dt)
    current = current_at(trace, trace.start + even)
    found = _by_shape(np.interp(even, time, voltage), dt, current, noise_of(voltage))
    near = np.clip(np.searchsorted(time, even[found.peaks])[:, None] + [-2, -1, 0, 1], 0, len(time) - 1)
    return Spikes(near[np.arange(len(near)), voltage[near].argmax(1)], found.width)


def _reset_below(threshold: float, voltage: np.ndarray) -> float:
    return threshold - max(2.0, 6 * noise_of(voltage))


def _by_threshold(voltage: np.ndarray, durations: np.ndarray, threshold: float) -> Spikes:
    """Each whole excursion above the user's level. Its width is the time spent there."""
    starts, stops = excursions(voltage, threshold, _reset_below(threshold, voltage))
    whole = [slice(a, b) for a, b in zip(starts, stops, strict=True) if a > 0 and b < len(voltage)]
    peaks = [part.start + voltage[part].argmax() for part in whole]
    return Spikes(np.array(peaks, int), np.array([durations[p][voltage[p] > threshold].sum() for p in whole]))


def excursions(voltage: np.ndarray, threshold: float, reset: float) -> tuple[np.ndarray, np.ndarray]:
    """Where the voltage passes `threshold`, and where it is next below `reset`."""
    decisive = np.flatnonzero((voltage > threshold) | (voltage < reset))
    changes = np.diff((voltage[decisive] > threshold).astype(int), prepend=0, append=0)
    return decisive[changes[:-1] > 0], np.append(decisive, len(voltage))[changes < 0]


def _by_shape(voltage: np.ndarray, dt: float, current: np.ndarray | None, noise: float) -> Spikes:
    peaks = find_peaks(voltage, dt, max(_SMALLEST_MV, min(12 * noise, _ALWAYS_ENOUGH_MV)))
    peaks = peaks.only(~artefacts.is_passive(voltage, dt, peaks))
    peaks = peaks.only(~artefacts.is_edge(voltage, dt, peaks, current))
    peaks = peaks.only(~artefacts.is_shock(voltage, dt, peaks))
    peaks = peaks.only(_tall_enough(voltage, dt, peaks))
    peaks = peaks.only(_like_the_tallest(voltage, peaks))
    return Spikes(peaks.sample, peaks.width)


def _tall_enough(voltage: np.ndarray, dt: float, peaks: Peaks) -> np.ndarray:
    """The slower a peak, the more it needs. Less will do where the trace does not wander by itself."""
    if not len(peaks.sample):
        return np.zeros(0, bool)
    lag = int(np.clip(np.median(peaks.width) / dt, 1, len(voltage) - 1))
    quiet = peaks.height > 8 * np.median(np.abs(voltage[lag:] - voltage[:-lag]))
    factor = np.where(quiet | (voltage[peaks.sample] > _DEPOLARISED_MV), 6, 10)
    return peaks.height >= np.minimum(factor * np.sqrt(peaks.width), _ALWAYS_ENOUGH_MV)


def _like_the_tallest(voltage: np.ndarray, peaks: Peaks) -> np.ndarray:
    """A shrunken spike is still brief. It rises far above where the full ones start, or comes in a train."""
    if not len(peaks.sample):
        return np.zeros(0, bool)
    tops, heights = voltage[peaks.sample], peaks.height
    tallest = heights[tops.argmax()]
    full = tops >= tops.max() - tallest / 2
    rise = tops - np.median((tops - heights)[full])
    beside = np.pad(heights, 1, constant_values=np.inf)
    in_train = (np.minimum(beside[:-2], beside[2:]) < 2 * heights) & (rise > 10)
    brief = peaks.width <= 3 * np.median(peaks.width[full])
    return full | (brief & (in_train | (np.maximum(heights, rise) >= _SHARE_OF_TALLEST * tallest)))


def _troughs(trace: Trace) -> list[float]:
    return [float(trace.voltage[first:second].min()) for first, second in pairwise(find_spikes(trace).peaks)]


def firing_levels(traces: Sequence[Trace]) -> tuple[float, float]:
    """A threshold halfway from the median to the tallest spike, and the level that ends a spike."""
    if (given := traces[0].spike_threshold) is not None:
        return given, _reset_below(given, traces[0].voltage)
    peaks = np.concatenate([trace.voltage[find_spikes(trace).peaks] for trace in traces])
    median = averages.median_voltage(traces)
    half = max(float(peaks.max()) - median, _SMALLEST_MV) / 2 if len(peaks) else _ALWAYS_ENOUGH_MV * 0.75
    threshold, reset = median + half, median + half - min(15.0, 0.6 * half)
    # A strongly driven cell may not fall that far between its spikes, which would then count as one.
    shallow = [x for trace in traces for x in _troughs(trace) if reset < x < threshold - 2 * _CLEARANCE_MV]
    return threshold, max(shallow) + _CLEARANCE_MV if shallow else reset
