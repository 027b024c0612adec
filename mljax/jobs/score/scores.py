"""How close predicted spike trains and voltages are to recorded ones, also in manner. Times are in ms."""

from collections.abc import Sequence

import numpy as np

from mljax.recordings.swings import swing_times
from mljax.recordings.trace import Trace

Trains = Sequence[np.ndarray]

COUNT_TOLERANCE = 0.15


def count_is_right(recorded: float, predicted: float) -> bool:
    return bool(abs(predicted - recorded) <= max(1, COUNT_TOLERANCE * recorded))


def _near(first: np.ndarray, second: np.ndarray, window: float) -> int:
    return int(
        (np.searchsorted(second, first + window, "right") - np.searchsorted(second, first - window)).sum()
    )


def _overlap(first: Trains, second: Trains | None, window: float) -> float:
    """The mean number of coincident spikes. Without a `second`, between different trains of the first."""
    if second is None:
        pairs = [(a, b) for k, a in enumerate(first) for b in first[:k]] or [(first[0], first[0])]
    else:
        pairs = [(a, b) for a in first for b in second]
    return float(np.mean([_near(a, b, window) for a, b in pairs]))


def coincidence(recorded: Trains, predicted: Trains, window: float) -> float | None:
    """Md* of Naud et al. (Neural Computation 2011): 1 if the model passes for another repeat.

    A single recorded train is taken to be exactly repeatable, which lowers the score.
    """
    both = _overlap(recorded, None, window) + _overlap(predicted, None, window)
    return 2 * _overlap(recorded, predicted, window) / both if both else None


def repeatability(recorded: Trains, window: float) -> float | None:
    """The share of one repeat's spikes that another repeat has too."""
    own = np.mean([_near(train, train, window) for train in recorded])
    return _overlap(recorded, None, window) / float(own) if len(recorded) > 1 and own else None


def slow_voltage(time: np.ndarray, voltage: np.ndarray, span: float) -> np.ndarray:
    """A running median over `span` ms, which ignores the spikes; one value a ms."""
    from scipy.ndimage import median_filter

    even = np.interp(np.arange(time[0], time[-1], 1.0), time, voltage)
    return median_filter(even, round(span) | 1, mode="nearest")


_FEWEST_SPIKES = 4
_BRIEF_LATENCY_MS = 20.0  # is added to both latencies, so that only a real delay counts
_REBOUND_MS = 200.0


def short_interval_ratio(recorded: Trains, predicted: Trains) -> float | None:
    """The lower quartile of the intervals, the model's over the cell's. False doublets make it small."""
    ratios = [
        np.quantile(np.diff(model), 0.25) / np.quantile(np.diff(cell), 0.25)
        for cell, model in zip(recorded, predicted, strict=True)
        if min(len(cell), len(model)) >= _FEWEST_SPIKES
    ]
    return float(np.median(ratios)) if ratios else None


def swings_per_second(traces: Sequence[Trace]) -> float:
    return float(
        1000 * sum(len(swing_times(one)) for one in traces) / sum(np.ptp(one.time) for one in traces)
    )


def latency_ratio(pairs: Sequence[tuple[float | None, float | None]]) -> float | None:
    """The model's over the cell's, which comes first in each pair."""
    ratios = [
        (model + _BRIEF_LATENCY_MS) / (cell + _BRIEF_LATENCY_MS) for cell, model in pairs if cell and model
    ]
    return float(np.median(ratios)) if ratios else None


def misses_rebound(trace: Trace, recorded: np.ndarray, predicted: Trains) -> bool:
    """Does the cell first fire on release from a hyperpolarising step, and the model mostly not at all?"""
    if trace.current is None or not len(recorded):
        return False
    change = trace.current - trace.current[0]
    if -change.min() <= 2 * change.max():
        return False
    release = trace.time[change < change.min() / 2][-1]
    return bool(
        0 < recorded[0] - release < _REBOUND_MS and np.median([len(train) for train in predicted]) == 0
    )
