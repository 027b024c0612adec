"""How the spike's shape changed, measured without a model, and what that says of the currents that make it.

A model's errors are largest within a spike, where they can hide a change that anyone would see. But all kinds
of neuron answer alike: less of the inward current slows the upstroke and lowers the peak, and less of the
outward one slows the fall and broadens the spike.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only once it is used

from mljax.objectives.balance.constants import CONSTANTS
from mljax.recordings.landmarks import Landmarks
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace

# Of the peak as a share of the spike's height, and else of the logarithm.
FEATURES = "upstroke", "downstroke", "peak", "width"

# For each, over the logarithm of the inward and the outward current's factor: its usual slope, and the sd of
# that slope among the cells that were tried. Other changes move it a little, by way of the rate.
_SLOPES = np.array([[0.8, 0.0], [0.27, 0.32], [0.22, -0.02], [0.0, -0.25]])
_SLOPES_SD = np.array([[0.1, 0.1], [0.28, 0.12], [0.05, 0.04], [0.28, 0.08]])
# Cells differ in the inward current that they have to spare, which multiplies all its slopes alike.
_SENSITIVITIES = np.exp([NormalDist(0, 0.5).inv_cdf((k + 0.5) / 12) for k in range(12)])
_OTHERWISE_SD = np.array([0.05, 0.035, 0.025, 0.03])
_DEGREES = 8

_RECOVERY_MS = 20.0
_WELL_ABOVE_MV = 10.0
_MANY = 10


class SpikeChanges(NamedTuple):
    """After less before, for each of the `FEATURES`. The error of one that is not known is infinite."""

    value: np.ndarray
    error: np.ndarray
    lost_spikes: int = 0  # 1 if only the first recording fires, under no more current; -1 for the second

    def _of_shape(self, blocks: np.ndarray) -> np.ndarray:
        known = np.isfinite(self.error)
        variance = (self.error**2 + _OTHERWISE_SD**2 + blocks**2 @ _SLOPES_SD.T**2)[:, known]
        squares = (self.value - blocks @ _SLOPES.T)[:, known] ** 2 / variance
        return -(np.log(variance) + (_DEGREES + 1) * np.log1p(squares / _DEGREES)).sum(1) / 2

    def log_likelihood(self, blocks: np.ndarray) -> np.ndarray:
        """`blocks` is (points, 2): the logarithms of the inward and the outward current's factor."""
        each = [self._of_shape(blocks * [x, 1]) for x in _SENSITIVITIES]
        return scipy.special.logsumexp(each, axis=0) + self.of_silence(-blocks[:, 0])

    def of_silence(self, sizes: np.ndarray) -> np.ndarray:
        """Its log-likelihood over that under drift. `sizes` are logarithms, and positive against firing."""
        return np.log1p(-np.expm1(-(self.lost_spikes * sizes).clip(0)) / CONSTANTS.silenced_by_drift)


def _each_spike(traces: Sequence[Trace], height: float) -> np.ndarray:
    """(spikes, 7): the features; how recent the last spike was, whether there was one, and the current."""
    rows = []
    for trace in traces:
        (peaks, widths), time = find_spikes(trace), trace.time
        speed, since = np.diff(trace.voltage) / trace.dt, np.diff(time[peaks], prepend=-np.inf)
        for peak, width, gap in zip(peaks, widths, since, strict=True):
            first, last = np.searchsorted(time, time[peak] + 3 * width * np.array([-1, 1]))
            if first > 0 and last < len(speed):
                rise, fall = speed[first - 1 : peak].max(), -speed[peak : last + 1].min()
                shape = np.log(rise), np.log(fall), trace.voltage[peak] / height, np.log(width)
                current = 0 if trace.current is None else trace.current[peak]
                rows.append((*shape, np.exp(-gap / _RECOVERY_MS), np.isfinite(gap), current))
    return np.reshape(rows, (-1, 7))


def _strongest(traces: Sequence[Trace]) -> float:
    return max(0.0 if one.current is None else float(one.current.max()) for one in traces)


def spike_changes(before: Sequence[Trace], after: Sequence[Trace], cell: Landmarks) -> SpikeChanges:
    """By a regression that allows for a spike's place in its train.

    Where a silent recording rises well above the other's threshold, its top stands for a peak.
    """
    height = cell.peak - cell.threshold
    first, second = (_each_spike(traces, height) for traces in (before, after))
    value, error = np.zeros(len(FEATURES)), np.full(len(FEATURES), np.inf)
    if len(first) and len(second):
        both = np.vstack([first, second])
        both[:, -1] /= np.abs(both[:, -1]).max() or 1
        design = np.column_stack([np.arange(len(both)) >= len(first), np.ones(len(both)), both[:, 4:]])
        inverse = np.linalg.inv(design.T @ design + np.diag([0, 0, 1e-3, 1e-3, 1e-3]))
        slopes = inverse @ design.T @ both[:, :4]
        scatter = ((both[:, :4] - design @ slopes) ** 2).sum(0) + _OTHERWISE_SD**2
        return SpikeChanges(slopes[0], np.sqrt(inverse[0, 0] * scatter / max(len(both) - 4, 1)))
    silent, firing = (after, before) if len(first) else (before, after)
    top, peak = max((one.voltage.max() for one in silent), default=-np.inf), FEATURES.index("peak")
    count, sign = len(first) + len(second), 1 if len(first) else -1
    if count and top > cell.threshold + _WELL_ABOVE_MV:
        value[peak], error[peak] = sign * (top - cell.peak) / height, 5 / height
    return SpikeChanges(value, error, sign * (count >= _MANY and _strongest(silent) >= _strongest(firing)))
