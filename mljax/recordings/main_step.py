"""The step by which each sweep is known, apart from a test pulse and a holding current."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.numerics.masks import true_spans
from mljax.recordings.protocols import binned_current, fluctuates
from mljax.recordings.trace import Trace

_BIN_MS = 1.0

# Smaller changes than this share of the largest are put down to the monitor's noise.
_CHANGE = 0.1


class Step(NamedTuple):
    level: float | None  # the whole current, with the holding current in it; None if it is unknown
    onset: float  # ms


def _shared(changes: Sequence[np.ndarray]) -> np.ndarray:
    """The bins in which all the sweeps get the same pulse, although they differ elsewhere."""
    longest = max(map(len, changes))
    rows = np.array([np.pad(one, (0, longest - len(one)), constant_values=np.nan) for one in changes])
    spread, size = np.nanmax(rows, 0) - np.nanmin(rows, 0), np.nanmax(np.abs(rows), 0)
    differ = spread.max() > _CHANGE * size.max()
    shared = differ & (size > 0) & (spread <= _CHANGE * size) & (np.isfinite(rows).sum(0) > 1)
    return np.convolve(shared, np.ones(3), "same") > 0  # with the bins that hold its edges


def _first_long_run(on: np.ndarray) -> slice:
    starts, stops = true_spans(on).T
    first = np.argmax(2 * (stops - starts) >= (stops - starts).max())
    return slice(starts[first], stops[first])


def _onset(trace: Trace, bin: int, threshold: float) -> float:
    """To the sample: the first change of the current around this bin."""
    assert trace.current is not None
    first = max(int(np.searchsorted(trace.time, trace.start + (bin - 2) * _BIN_MS)), 0)
    return float(
        trace.time[first + np.argmax(np.abs(trace.current[first:] - trace.current[first]) > threshold)]
    )


def _step(trace: Trace, current: np.ndarray, shared: np.ndarray) -> Step:
    change = np.where(shared[: len(current)], 0, np.abs(current - current[0]))
    if change.max() <= 1e-6 * np.abs(current).max() + 1e-30:
        return Step(float(f"{current[0]:.10g}"), trace.start)
    run = _first_long_run(change > _CHANGE * change.max())
    level = np.median(current[run][change[run] > 0.9 * change[run].max()])
    jump = np.abs(current[run][:2] - current[max(run.start - 3, 0)]).max()
    return Step(float(f"{level:.10g}"), _onset(trace, run.start, jump / 2))


def main_steps(traces: Sequence[Trace]) -> list[Step]:
    """Of several steps, the first long one. A ramp counts by its top, a fluctuating current by its mean."""
    if any(trace.current is None for trace in traces):
        return [Step(None, trace.start) for trace in traces]
    currents = [binned_current(trace, _BIN_MS) for trace in traces]
    if fluctuates(traces):
        begins = [np.argmax(np.abs(one - one[0]) > _CHANGE * np.ptp(one) / 2) for one in currents]
        return [
            Step(float(current.mean()), trace.start + _BIN_MS * float(begin))
            for trace, current, begin in zip(traces, currents, begins, strict=True)
        ]
    shared = _shared([current - current[0] for current in currents])
    return [_step(trace, current, shared) for trace, current in zip(traces, currents, strict=True)]
