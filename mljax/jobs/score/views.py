"""Predicted sweeps, reduced to what a figure can show, so that a saved result stays small."""

from collections.abc import Sequence

import numpy as np

from mljax.jobs.score.prediction import View
from mljax.recordings.protocols import binned_current
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace

CURRENT_STEP_MS = 4.0
_COLUMNS = 1500


def _envelope(trace: Trace) -> np.ndarray:
    """Times and voltages, (2, points): the lowest and highest sample of each column, so every spike shows."""
    size = max(1, len(trace.voltage) // _COLUMNS)
    columns = trace.voltage[: len(trace.voltage) // size * size].reshape(-1, size)
    index = np.unique(np.c_[columns.argmin(1), columns.argmax(1)] + size * np.arange(len(columns))[:, None])
    return np.stack([trace.time[index], trace.voltage[index]]).round(2)


def of_sweep(trace: Trace, path: Trace, recorded: np.ndarray, predicted: list[np.ndarray]) -> View:
    return {
        "start": trace.start,
        "recorded": _envelope(trace),
        "predicted": _envelope(path),
        "current": binned_current(trace, CURRENT_STEP_MS).round(6),
        "current_unit": trace.current_unit,
        "recorded_spikes": recorded.round(2),
        "predicted_spikes": [train.round(2) for train in predicted],
    }


def spike_shapes(recorded: Sequence[Trace], predicted: Sequence[Trace]) -> dict[str, np.ndarray]:
    """`time` from the peak; and for each side that fires, the 10%, 50% and 90% points of its spikes."""
    widths = np.concatenate([find_spikes(trace).width for trace in (*recorded, *predicted)])
    if not len(widths):
        return {}
    shapes = {"time": np.median(widths) * np.linspace(-3, 7, 201)}
    for side, traces in (("recorded", recorded), ("predicted", predicted)):
        timed = ((trace, trace.time) for trace in traces)
        rows = [
            np.interp(time[peak] + shapes["time"], time, trace.voltage)
            for trace, time in timed
            for peak in find_spikes(trace).peaks
        ]
        if rows:
            shapes[side] = np.quantile(rows, [0.1, 0.5, 0.9], axis=0).round(2)
    return shapes
