"""What an inferred input shows about its own model: does it swell, are its parts apart, is the cell right?"""

import numpy as np
from scipy import special

_BLOCK_MS = 200.0
_FEWEST_BLOCKS = 3
_LEVEL = 0.01

_AROUND_SPIKES_MS = np.arange(-2.0, 20.0, 1.0)
_FEWEST_SPIKES = 5


def may_swell(time: np.ndarray, estimate: np.ndarray, sd: float, tau: float) -> bool:
    """Do its means over blocks scatter more than those of a steady input with this `sd` and `tau` would?"""
    count = int(np.ptp(time) // _BLOCK_MS)
    if count < _FEWEST_BLOCKS:
        return False
    even = np.interp(time[0] + np.arange(count * _BLOCK_MS), time, estimate)
    means, share = even.reshape(count, -1).mean(1), tau / _BLOCK_MS
    expected = 2 * sd**2 * share * (1 + share * np.expm1(-1 / share))
    return bool(special.chdtrc(count - 1, count * means.var() / expected) < _LEVEL)


def explained(estimate: np.ndarray, sd: np.ndarray) -> float:
    """The share of the input's variance that the estimate follows. Its root is the expected correlation."""
    return float(estimate.var() / (estimate.var() + np.mean(sd**2)))


def locked_to_spikes(time: np.ndarray, values: np.ndarray, peaks: np.ndarray) -> tuple[float, float]:
    """Of what should be independent with mean 0: its largest mean at any lag from the spikes, and a p-value.

    Each spike counts once at each lag, so the test holds whatever the values' scale is.
    """
    edges = peaks[:, None] + _AROUND_SPIKES_MS
    edges = edges[(edges[:, 0] > time[0]) & (edges[:, -1] < time[-1])]
    if len(edges) < _FEWEST_SPIKES:
        return 0.0, 1.0
    places = np.searchsorted(time, edges)
    sums = np.diff(np.r_[0, np.cumsum(values, dtype=float)][places])
    means = sums / np.maximum(np.diff(places), 1)
    t = np.abs(means.mean(0)) / np.maximum(means.std(0, ddof=1), 1e-9) * len(means) ** 0.5
    p = 2 * special.stdtr(len(means) - 1, -t.max()) * len(t)
    return float(np.abs(means.mean(0)).max()), min(float(p), 1.0)
