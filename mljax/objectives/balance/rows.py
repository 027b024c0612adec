"""Rows: the samples of a sweep that are alike, whose missed current is averaged.

A row lasts the longer, the further it lies from a spike or a jump. The same phase of several spikes shares a
row, since a model's error repeats with every spike and tells nothing new.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mljax.recordings import uneven_sampling
from mljax.recordings.clamp.commands import Bins
from mljax.recordings.landmarks import Landmarks
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, typical_step

_MOST_MV_A_STEP = 5.0
_GROWTH, _LONGEST_MS = 0.45, 70.0  # of a row: in the logarithm of the time since an event, and at most
_FIRST_WIDTHS, _FIRST_MS = 0.4, 3.0  # where that growth begins, after a spike and after a jump
_EARLY_MS = 0.5  # a jump's first row begins before it, and so spans the electrode's transient
_LEVEL_MV, _BLOCKS = 3.0, 6  # the rows of a fluctuating current, and of a ramp
_MEMORIES_MS = (5.0, 40.0, 200.0)


class Rows(NamedTuple):
    """Each has a value for each row. Most are means over its samples."""

    duration: np.ndarray  # in ms
    pieces: np.ndarray  # the stretches that it is made of
    time: np.ndarray
    voltage: np.ndarray
    recent: np.ndarray  # (rows, 4): the voltage of the last spike's width, and then of `_MEMORIES_MS`
    activity: np.ndarray  # the size of the currents that flow, in the unit of the missed one
    jump: np.ndarray  # of the injected current, in a ms


def _smoothed(values: np.ndarray, dt: np.ndarray, tau: float) -> np.ndarray:
    from scipy.signal import lfilter

    time, step = np.cumsum(dt), tau / 10
    even, keep = np.arange(time[0], time[-1] + step, step), np.exp(-step / tau)
    means = np.append(values[0], np.diff(np.interp(even, time, np.cumsum(values * dt))) / step)
    return np.interp(time, even, lfilter([1 - keep], [1, -keep], means, zi=[keep * values[0]])[0])


def _rows(
    keys: Sequence[np.ndarray], dt: np.ndarray, counts: np.ndarray, width: float, *columns: np.ndarray
) -> tuple[np.ndarray, Rows]:
    """Also the row of each sample. The `columns` are its time, voltage, activity and jump."""
    own = np.unique(np.column_stack(keys)[counts], axis=0, return_inverse=True)[1].ravel()
    row, duration = np.full(len(dt), -1), np.bincount(own, dt[counts])
    row[counts] = own

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, (values * dt)[counts]) / duration

    time, voltage, *rest = map(mean, columns)
    recent = np.column_stack([mean(_smoothed(columns[1], dt, x)) for x in (1.5 * width, *_MEMORIES_MS)])
    pieces = np.bincount(own, np.diff(own, prepend=-1) != 0)
    return row, Rows(duration, pieces, time, voltage, recent, *rest)


def _stage(since: np.ndarray, first: float | np.ndarray, longest: float) -> np.ndarray:
    return np.floor(np.arcsinh(since / first) / _GROWTH + since / longest)


def sampled(trace: Trace, width: float, jump: float) -> Trace:
    """As for tracking, and finer where the voltage moves fast."""
    from scipy.interpolate import PchipInterpolator

    coarse = uneven_sampling.resample(trace, width, jump)
    parts = np.ceil(np.abs(np.diff(coarse.voltage)) / _MOST_MV_A_STEP).clip(1).astype(int)
    dt = np.repeat(coarse.dt / parts, parts)
    voltage = PchipInterpolator(trace.time, trace.voltage)(trace.start + np.append(0, np.cumsum(dt)))
    current = np.zeros(len(coarse.voltage)) if coarse.current is None else coarse.current
    return replace(coarse, voltage=voltage, dt=dt, current=np.repeat(current, np.append(parts, 1)))


def _peak_times(trace: Trace) -> np.ndarray:
    """Between the samples, by a parabola."""
    peaks = find_spikes(trace).peaks
    before, top, after = (trace.voltage[(peaks + k).clip(0, len(trace.voltage) - 1)] for k in (-1, 0, 1))
    share = (before - after) / (2 * (before - 2 * top + after) - 1e-9)
    return trace.time[peaks] + typical_step(trace) * share.clip(-0.5, 0.5)


class _Timing(NamedTuple):
    """Of each sample, in ms."""

    since: np.ndarray  # the last spike's peak
    until: np.ndarray  # the next
    since_jump: np.ndarray
    jumps: np.ndarray  # how many there have been
    spikes: np.ndarray  # and how many since the last of those


def _timing(time: np.ndarray, peaks: np.ndarray, jumps: np.ndarray) -> _Timing:
    peaks, jumps = np.r_[-np.inf, peaks, np.inf], np.append(time[0] - 100, jumps)
    following, step = np.searchsorted(peaks, time), np.searchsorted(jumps, time) - 1
    spikes = following - np.searchsorted(peaks, jumps[step])
    return _Timing(time - peaks[following - 1], peaks[following] - time, time - jumps[step], step, spikes)


def _place_in_train(timing: _Timing, width: float, longest: float) -> tuple[np.ndarray, ...]:
    """The time from a sample's own spike or jump, and that as a stage. Also which spikes share its rows."""
    since, until, since_jump = timing[:3]
    is_nearer = (until < np.minimum(since, since_jump) / 2) & (until < 6 * width)
    rises = is_nearer | (until < np.minimum(1.5 * width, since))
    is_in_train = rises | (since < np.maximum(since_jump, 2 * width))
    phase = np.where(rises, -until, np.where(is_in_train, since, since_jump))
    stage = _stage(phase, np.where(is_in_train, _FIRST_WIDTHS * width, _FIRST_MS), longest)
    # The first spike of a step, the next three, the next twelve, and so on.
    epoch = np.ceil(np.log((timing.spikes + rises).clip(1)) / np.log(4) - 1e-9)
    return phase, stage, np.where(is_in_train, epoch, -1)


def _activity(timing: _Timing, speed: np.ndarray, cell: Landmarks) -> np.ndarray:
    """A spike's own speed, and currents that fade with the distance from it."""
    widths = np.minimum(timing.since, timing.until / 0.7) / cell.width
    return 0.3 * (cell.peak - cell.threshold) / cell.width / (1 + widths) ** 2 + (widths < 3) * speed


def rows_of_sweep(
    recorded: Trace, trace: Trace, cell: Landmarks, jump: float, coarseness: int
) -> tuple[np.ndarray, Rows]:
    """`trace` is the `recorded` one, `sampled`. A sample stands for the interval that it ends.

    A change of current by `jump` begins new rows. Where that is infinite, the current fluctuates.
    """
    assert trace.current is not None
    dt = np.append(1, trace.dt)
    time, voltage = (np.append(x[0], (x[1:] + x[:-1]) / 2) for x in (trace.time, trace.voltage))
    change = np.abs(np.diff(trace.current[:-1], prepend=np.full(2, trace.current[0])))
    timing = _timing(time, _peak_times(recorded), trace.time[np.flatnonzero(change > jump) - 1] - _EARLY_MS)
    phase, stage, epoch = _place_in_train(timing, cell.width, _LONGEST_MS * coarseness)
    step = timing.jumps
    if np.isinf(jump):  # then the voltage says more than the time since a spike, once that is past
        step, epoch = (_BLOCKS * (time - time[0]) / (np.ptp(time) + 1)).astype(int), phase > _LONGEST_MS / 3
        stage = np.where(epoch, np.floor(voltage / _LEVEL_MV), stage)
    activity = _activity(timing, np.abs(np.diff(trace.voltage, prepend=0)) / dt, cell)
    columns = time, voltage, activity, np.where(change > jump, change, 0) / dt
    return _rows((step // coarseness, epoch, stage), dt, np.arange(len(dt)) > 0, cell.width, *columns)


def rows_of_clamp(bins: Bins, coarseness: int) -> tuple[np.ndarray, Rows]:
    step = np.cumsum(bins.jump != 0)
    since = bins.time - np.append(bins.time[0] - 100, bins.time[bins.jump != 0])[step]
    travel = np.cumsum(np.abs(np.diff(bins.command, prepend=bins.command[0]) - bins.jump))
    stage = _stage(since, _FIRST_MS / 6, _LONGEST_MS * coarseness) + travel // (2 * _LEVEL_MV * coarseness)
    dt = np.where(bins.counted_ms > 0, bins.counted_ms, np.gradient(bins.time))
    columns = bins.time, bins.command, np.abs(bins.current - bins.current[0]), 0 * dt
    return _rows((step // coarseness, stage), dt, bins.counted_ms > 0, 1.0, *columns)
