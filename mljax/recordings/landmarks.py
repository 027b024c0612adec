"""What can be read off a cell's sweeps without a model: its threshold, its spike and its passive membrane."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.recordings.protocols import binned_current
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace

_ONSET_SHARE = 0.05  # of a spike's steepest rise
_TAUS_MS = np.geomspace(2, 200, 21)
_STEP_MS = 1.0


class Landmarks(NamedTuple):
    """What can be read off a cell's sweeps without a model."""

    threshold: float  # mV: the low end of its spikes' onsets
    peak: float  # mV
    width: float  # ms, at half height
    rest: float  # mV
    tau: float  # ms: the membrane's time constant
    resistance: float  # mV per unit of current


OF_SPIKES = ("threshold", "peak", "width")
USUAL = Landmarks(threshold=-45.0, peak=30.0, width=1.0, rest=-67.0, tau=20.0, resistance=0.15)


def spike_onsets(trace: Trace) -> np.ndarray:
    """(2, spikes): the voltage at which each begins, and how fast it rises there in mV/ms."""
    found, time, onsets = find_spikes(trace), trace.time, []
    for peak, width in zip(found.peaks, found.width, strict=True):
        # An even grid, coarse enough that noise does not pass for a slope.
        grid = time[peak] + width * np.arange(-4, 0.01, 0.1)
        voltage = np.interp(grid, time, trace.voltage)
        rise = np.diff(voltage) / np.diff(grid)
        slow = np.flatnonzero(rise[: rise.argmax()] < _ONSET_SHARE * rise.max())
        onsets.append((voltage[slow[-1] + 1 if len(slow) else 0], _ONSET_SHARE * rise.max()))
    return np.reshape(onsets, (-1, 2)).T


def spike_shape(traces: Sequence[Trace]) -> tuple[float, float, float]:
    """The low end of the thresholds, and the median peak and width. A silent cell gets the usual ones."""
    peaks = np.concatenate([trace.voltage[find_spikes(trace).peaks] for trace in traces])
    if not len(peaks):
        threshold = max(USUAL.threshold, *(float(trace.voltage.max()) for trace in traces))
        return threshold, threshold + USUAL.peak - USUAL.threshold, USUAL.width
    widths = np.concatenate([find_spikes(trace).width for trace in traces])
    onsets = np.concatenate([spike_onsets(trace)[0] for trace in traces])
    return float(np.quantile(onsets, 0.1)), float(np.median(peaks)), float(np.median(widths))


def _calm(trace: Trace, time: np.ndarray) -> np.ndarray:
    """A weight for each time: small just before a spike, and in its wake."""
    spikes = np.r_[-np.inf, trace.time[find_spikes(trace).peaks], np.inf]
    following = np.searchsorted(spikes, time)
    since, until = time - spikes[following - 1], spikes[following] - time
    return np.clip(since / 200, 0.03, 1) ** 2 * np.where((since > 5) & (until > 5), 1, 1e-3)


def passive_membrane(traces: Sequence[Trace]) -> tuple[float, float, float]:
    """The rest, time constant and resistance of the leaky capacitor that best follows the calm stretches."""
    from scipy.signal import lfilter

    currents = [binned_current(trace, _STEP_MS) for trace in traces]
    times = [t.start + _STEP_MS * np.arange(1, len(c) + 1) for t, c in zip(traces, currents, strict=True)]
    voltage = np.concatenate([np.interp(x, t.time, t.voltage) for t, x in zip(traces, times, strict=True)])
    weight = np.concatenate([_calm(trace, time) for trace, time in zip(traces, times, strict=True)])

    def regress(tau: float) -> tuple[float, float, float, float]:
        keep = np.exp(-_STEP_MS / tau)
        drive = np.concatenate([lfilter([1 - keep], [1, -keep], c, zi=keep * c[:1])[0] for c in currents])
        slope, rest = np.polyfit(drive, voltage, 1, w=np.sqrt(weight))
        return float(weight @ (voltage - rest - slope * drive) ** 2), float(rest), tau, float(slope)

    return min(map(regress, _TAUS_MS))[1:]


def find_landmarks(traces: Sequence[Trace]) -> Landmarks:
    """Without a current to show them, the passive membrane's three are NaN."""
    passive = (np.nan, np.nan, np.nan) if traces[0].current is None else passive_membrane(traces)
    return Landmarks(*spike_shape(traces), *passive)
