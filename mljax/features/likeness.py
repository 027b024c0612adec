"""Whether a model under steps fires in the cell's manner, apart from how often. Times are in ms."""

from collections.abc import Sequence

import numpy as np

from mljax.features.scores import Trains
from mljax.recordings.swings import swing_times
from mljax.recordings.trace import Trace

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
