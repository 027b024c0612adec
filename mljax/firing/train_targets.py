"""What the match of spike trains aims for, from the recorded sweeps."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mljax import limits
from mljax.batch import padding
from mljax.errors import InputError
from mljax.firing.match import Target
from mljax.firing.measurement import Firing, of_recording
from mljax.firing.quick_paths import BIN_MS
from mljax.firing.trains import FLUCTUATING, STEPS, TICK_MS, TICKS_PER_BLOCK, Goal
from mljax.recordings import averages, protocols
from mljax.recordings.landmarks import Landmarks
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace

# Sweeps of up to 2.5 s, and up to four of them, share one compile.
_LEAST_BINS = 2 * padding.BLOCK
_SWEEPS_AT_ONCE = 4

# A real cell's rate bends over as the current grows; left alone, the model's runs on straight, or blocks.
# So one imagined sweep goes this share of the last gap beyond the strongest, at this share of the slope.
_BEYOND, _SATURATION = 0.7, 0.45

# For the same reason, the count halfway between two currents is a little over halfway between theirs.
_HALFWAY = 0.53

# Tolerances of a count, in spikes and as a share: for a recorded sweep, an imagined one, and one at rheobase.
_RECORDED, _IMAGINED, _AT_RHEOBASE = (0.2, 0.005), (0.3, 0.05), (0.3, 0.15)

# One current is stronger than another if this share of their difference is positive.
_MOSTLY = 0.7

_UPSTROKE_IN_WIDTHS = 0.4  # before the peak
_ONSET_MV = 5.0  # above the threshold. Higher voltages belong to a spike


class _Run(NamedTuple):
    current: np.ndarray
    first_voltage: float
    spikes: float
    tolerance: float


def _recorded_run(trace: Trace, timed: bool) -> _Run:
    count = len(find_spikes(trace).peaks)
    tolerance = max(count, 1) ** 0.5 if timed else _RECORDED[0] + _RECORDED[1] * count
    return _Run(protocols.binned_current(trace, BIN_MS), trace.voltage[0], count, tolerance)


def _is_stronger(strong: _Run, weak: _Run) -> bool:
    """The same protocol, with more current and no fewer spikes."""
    if strong.current.shape != weak.current.shape or strong.spikes < weak.spikes:
        return False
    extra = strong.current - weak.current
    return bool(extra.sum() > _MOSTLY * np.abs(extra).sum())


def _imagined_runs(recorded: list[_Run]) -> Iterator[_Run]:
    """A cell's count changes smoothly with the current. These hold the model to that, between the sweeps."""
    ladder = sorted(recorded, key=lambda run: run.current.mean())
    for weak, strong in pairwise(ladder):
        if not _is_stronger(strong, weak):
            continue
        gap, extra = strong.spikes - weak.spikes, strong.current - weak.current
        # From silence, nobody knows where between the two the firing begins.
        both_fire = weak.spikes > strong.spikes / 10
        least, share = _IMAGINED if both_fire else _AT_RHEOBASE
        tolerance = least + share * gap
        yield _Run(weak.current + extra / 2, strong.first_voltage, weak.spikes + _HALFWAY * gap, tolerance)
        if strong is ladder[-1] and strong.spikes:
            count = strong.spikes + _BEYOND * _SATURATION * gap
            tolerance = tolerance / 2 if both_fire else 2 * tolerance
            yield _Run(strong.current + _BEYOND * extra, strong.first_voltage, count, tolerance)


def _totals(trace: Trace, ticks: np.ndarray, cell: Landmarks, onset: float) -> tuple[np.ndarray, np.ndarray]:
    """As `Goal.spikes` and `Goal.level`. A spike counts from its upstroke."""
    time = trace.time - trace.start
    ticks = np.minimum(ticks, time[-1] // BIN_MS * BIN_MS)
    level = np.cumsum(np.minimum(trace.voltage - onset, 0) * averages.durations(trace))
    upstrokes = time[find_spikes(trace).peaks] - _UPSTROKE_IN_WIDTHS * cell.width
    return np.searchsorted(upstrokes, ticks), np.interp(
        ticks[TICKS_PER_BLOCK - 1 :: TICKS_PER_BLOCK], time, level
    )


def _rows(values: ArrayLike, count: int) -> Array:
    rows = np.asarray(values, padding.working_dtype())
    return cast(Array, np.pad(rows, [(0, count - len(rows))] + [(0, 0)] * (rows.ndim - 1)))


def require_matchable(traces: Sequence[Trace]) -> None:
    seconds = len(traces) * max(trace.time[-1] - trace.start for trace in traces) / 1000
    if seconds > limits.MATCHED_SECONDS or len(traces) > limits.MATCHED_SWEEPS:
        raise InputError(
            f"{traces[0].source}: {len(traces)} sweep(s), each counted as long as the longest, last "
            f"{seconds:.0f} s. The limit is {limits.MATCHED_SECONDS} s in {limits.MATCHED_SWEEPS} sweeps. "
            "Choose fewer with --sweep, or a --window."
        )


def make_target(traces: Sequence[Trace], cell: Landmarks) -> Target:
    timed, measured = protocols.fluctuates(traces), of_recording(traces)
    recorded = [_recorded_run(trace, timed) for trace in traces]
    sweeps = len(traces) if timed else -(-len(traces) // _SWEEPS_AT_ONCE) * _SWEEPS_AT_ONCE
    unused = _Run(np.zeros(0), cell.rest, 0, np.inf)
    imagined = [] if timed else list(_imagined_runs(recorded))
    runs = [*recorded, *[unused] * (sweeps - len(recorded)), *imagined]
    runs += [unused] * ((sweeps if timed else 2 * sweeps) - len(runs))
    bins = max(_LEAST_BINS, padding.padded_length(max(len(run.current) for run in runs)))
    ticks = TICK_MS * np.arange(1, bins * BIN_MS / TICK_MS + 1)
    onset = cell.threshold + _ONSET_MV
    spikes, level = zip(*(_totals(trace, ticks, cell, onset) for trace in traces), strict=True)
    currents, first_voltage, count, tolerance = zip(*runs, strict=True)
    goal = Goal(
        current=_rows([np.pad(current, (0, bins - len(current))) for current in currents], len(runs)),
        first_voltage=_rows(first_voltage, len(runs)),
        duration=_rows([BIN_MS * len(current) for current in currents], len(runs)),
        total=_rows(count, len(runs)),
        tolerance=_rows(tolerance, len(runs)),
        spikes=_rows(spikes, sweeps),
        level=_rows(level, sweeps),
        firing=Firing(*(_rows(values, sweeps) for values in measured.sweeps)),
        detector=measured.detector,
        onset=_rows([onset], 1)[0],
    )
    return Target(measured, FLUCTUATING if timed else STEPS, goal)
