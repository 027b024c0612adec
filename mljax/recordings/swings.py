"""Oscillations below threshold: swings of the voltage that are no spikes."""

import numpy as np

from mljax.recordings import response
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace

SWING_MV = 3.0

_BIN_MS, _SMOOTHED_BINS = 0.5, 6
_LONGEST_MS = 150.0
_NEAR_SPIKE_MS = 5.0


def swing_times(trace: Trace) -> np.ndarray:
    """From the sweep's start: the tops where the smoothed voltage has risen by 3 mV, and falls by as much."""
    from scipy import ndimage, signal

    voltage = ndimage.uniform_filter1d(response.binned(trace.voltage, trace.time, _BIN_MS), _SMOOTHED_BINS)
    tops = (
        _BIN_MS
        * signal.find_peaks(voltage, prominence=SWING_MV, wlen=_LONGEST_MS / _BIN_MS, plateau_size=(1, 9))[0]
    )
    spikes = trace.time[find_spikes(trace).peaks] - trace.start
    return tops[
        np.searchsorted(spikes, tops - _NEAR_SPIKE_MS) == np.searchsorted(spikes, tops + _NEAR_SPIKE_MS)
    ]
