"""Choosing what to fit: a window, and a sampling rate."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from mljax import limits
from mljax.errors import InputError, OptionError
from mljax.recordings import averages
from mljax.recordings.spikes import Spikes, find_spikes
from mljax.recordings.trace import MIN_SAMPLES, Trace, label, noted, subsample, typical_step

_USUAL_STEP_MS = 0.1
_SHORTEST_STRETCH_MS = 100.0
_STEP_EDGE_MS = 3.0  # left out at each end of a current step, where the electrode charges
_STEADY_SHARE = 0.05


def crop(trace: Trace, start: float | None, stop: float | None) -> Trace:
    """The samples from `start` up to `stop`, in ms from the start of the sweep."""
    time, dt = trace.time, typical_step(trace)
    if any(edge is not None and not np.isfinite(edge) for edge in (start, stop)):
        raise OptionError("A window's edges must be finite numbers of ms.")
    if start is not None and stop is not None and start >= stop:
        raise OptionError(f"The window {start:g}:{stop:g} ends before it starts. Give START:STOP in ms.")
    end = time[-1] + dt if len(time) else trace.start
    start, stop = trace.start if start is None else start, end if stop is None else stop
    first, last = np.searchsorted(time, [start - dt / 1000, stop - dt / 1000])
    if start < trace.start - dt / 2 or stop > end + dt / 2 or first >= last:
        raise InputError(
            f"{label(trace)}: the window {start:g}:{stop:g} ms is out of range. "
            f"Choose one within {trace.start:g}:{end:g} ms."
        )
    return subsample(trace, int(first), int(last))


def _nearest(trace: Trace, time: float) -> int:
    return round(float(np.interp(time, trace.time, np.arange(len(trace.voltage)))))


def _constant_stretch(trace: Trace, spikes: np.ndarray) -> tuple[int, int] | None:
    """The current step with most spikes, if it holds a fair share of them."""
    if trace.current is None or np.ptp(trace.current) == 0:
        return None
    edges = np.flatnonzero(np.abs(np.diff(trace.current)) > 0.1 * np.ptp(trace.current)) + 1
    edges = np.concatenate([[0], edges, [len(trace.current)]])
    times = np.append(trace.time, trace.time[-1] + typical_step(trace))[edges]
    counts = np.diff(np.searchsorted(spikes, edges)) * (np.diff(times) > _SHORTEST_STRETCH_MS - 1e-6)
    best = int(np.argmax(counts))
    if len(edges) == 2 or 3 * counts[best] < len(spikes):
        return None
    first, stop = (
        _nearest(trace, times[best] + _STEP_EDGE_MS),
        _nearest(trace, times[best + 1] - _STEP_EDGE_MS),
    )
    return (first, stop) if first < stop and is_steady([subsample(trace, first, stop)]) else None


def _firing_stretch(trace: Trace, spikes: np.ndarray) -> tuple[int, int]:
    """Drop a quiet start or end that rests at a lower level: there an unrecorded stimulus was off."""
    voltage, durations, times = trace.voltage, averages.durations(trace), trace.time[spikes]
    if len(spikes) < 2 or (trace.current is not None and not is_steady([trace])):
        return 0, len(voltage)
    gaps, firing = np.diff(times), slice(spikes[0], spikes[-1])
    level = averages.median(voltage[firing], durations[firing])

    def resting(quiet: slice) -> bool:
        long = durations[quiet].sum() > max(1.5 * gaps.max(), _SHORTEST_STRETCH_MS)
        return bool(long and averages.median(voltage[quiet], durations[quiet]) < level - 5)

    margin = np.median(gaps) / 2 - typical_step(trace) / 4
    first = _nearest(trace, times[0] - margin) if resting(slice(spikes[0])) else 0
    return first, _nearest(trace, times[-1] + margin) if resting(slice(spikes[-1], None)) else len(voltage)


def _depolarised_stretch(trace: Trace, spikes: np.ndarray) -> tuple[int, int]:
    """For a cell that fires only at the onset of an unrecorded step: that step, or else everything."""
    everything, times = (0, len(trace.voltage)), trace.time[spikes]
    grid = np.arange(trace.start, trace.time[-1])
    slow = _running_median(np.interp(grid, trace.time, trace.voltage))
    before, after = slow[grid < times[0] - 10], slow[(grid > times[-1]) & (grid < times[-1] + 100)]
    if not (len(before) and len(after)) or np.median(after) < np.median(before) + 3:
        return everything
    low = grid[slow < (np.median(before) + np.median(after)) / 2]
    start = low[low < times[0]].max(initial=grid[0])
    stop = low[low > times[-1] + _SHORTEST_STRETCH_MS / 2].min(initial=grid[-1]) - 5 * _STEP_EDGE_MS
    long = stop - start >= _SHORTEST_STRETCH_MS
    return (_nearest(trace, start), _nearest(trace, stop)) if long else everything


def _running_median(values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter

    return median_filter(values, 9, mode="nearest")


def spiking_window(trace: Trace) -> Trace:
    """The part of a sweep in which the cell fires under a steady input; all of it, if in doubt."""
    spikes = find_spikes(trace).peaks
    if len(spikes) == 0:
        return trace
    step = _constant_stretch(trace, spikes)
    first, stop = step or _firing_stretch(trace, spikes)
    if not step and stop - first < len(trace.voltage) and np.ptp(trace.time[spikes]) < _SHORTEST_STRETCH_MS:
        first, stop = _depolarised_stretch(trace, spikes)
    if stop - first == len(trace.voltage) or stop - first < MIN_SAMPLES:
        return trace
    chosen = subsample(trace, first, stop)
    reason = "the current step with most spikes" if step else "where the cell fires"
    return noted(chosen, f"Chose the window {chosen.start:g}:{chosen.time[-1]:g} ms, {reason} (--window).")


def is_steady(traces: list[Trace]) -> bool:
    """Is the current constant but for monitor noise, or for a moment at a window's ends?"""
    parts = []
    for trace in traces:
        assert trace.current is not None
        durations = averages.durations(trace)
        share = (np.cumsum(durations) - durations / 2) / durations.sum()
        inner = np.abs(share - 0.5) < 0.49
        parts.append(np.stack([trace.current[inner], durations[inner]]))
    current, durations = np.concatenate(parts, axis=1)
    mean = np.average(current, weights=durations)
    spread = np.sqrt(np.average((current - mean) ** 2, weights=durations))
    return bool(np.ptp(current) == 0 or spread < _STEADY_SHARE * abs(mean))


def _looks_brownian(voltage: np.ndarray) -> bool:
    """Second differences of a diffusion change sign 2/3 of the time; filtering or white noise alter that."""
    bends = np.diff(voltage, 2)
    flips = np.mean(bends[1:] * bends[:-1] < 0)
    return bool(abs(flips - 2 / 3) < max(0.02, 2 / np.sqrt(len(bends))))


def suitable_stride(trace: Trace, spikes: Spikes, *, fine: bool = False) -> int:
    """Aim at 10 kHz, since an amplifier's filter makes finer increments smooth, not Brownian.

    A narrow spike keeps 6 samples across its width. A wide one from a real cell needs only 30.
    Several gates, or measurement noise, call for a `fine` step: 25 across the spike, and none above 0.1 ms.
    """
    target = _USUAL_STEP_MS
    if len(spikes.width):
        # Shrunken spikes are broader, and the step must suit the full ones.
        heights = trace.voltage[spikes.peaks] - np.nanmedian(trace.voltage)
        width = float(np.median(spikes.width[heights >= min(heights.max(), heights.max() / 2)]))
        target = min(target, width / (25 if fine else 6))
        if not fine and not _looks_brownian(trace.voltage):
            target = max(target, width / 30)
    return max(1, min(round(target / typical_step(trace)), len(trace.voltage) // MIN_SAMPLES))


def thin(trace: Trace, stride: int) -> Trace:
    if stride == 1:
        return trace
    thinned = subsample(trace, 0, len(trace.voltage), stride)
    return noted(
        thinned, f"Kept one sample in {stride}, for a step of {typical_step(thinned):g} ms (--thin)."
    )


def within_limit(traces: Sequence[Trace]) -> None:
    samples = sum(len(trace.voltage) for trace in traces)
    if samples > limits.SAMPLES:
        first = traces[0]
        raise InputError(
            f"{label(first)}: {samples:,} samples exceed the limit of {limits.SAMPLES:,} for one fit. "
            f"Choose a window, such as --window {first.start:g}:{first.start + 10_000:g}."
        )
    if len(traces) * max(len(trace.voltage) for trace in traces) > 4 * limits.SAMPLES:
        raise InputError(
            f"{label(traces[0])}: {len(traces)} pooled sweeps, each counted as long as the longest, "
            f"exceed the limit of {4 * limits.SAMPLES:,} samples. Use a --window, or pool fewer."
        )


def with_varying_current_only(
    traces: list[Trace], held: Collection[str], cells: int = 1
) -> tuple[list[Trace], float | None, str | None]:
    """Also the level of a steady current, and a note. The `traces` are those of so many `cells`."""
    currents = [trace.current for trace in traces if trace.current is not None]
    if currents and len(currents) < len(traces):
        first, others = (
            next(t for t in traces if t.current is None),
            "cells" if cells > 1 else "pooled sweeps",
        )
        raise InputError(
            f"{label(first)}: only some of the {others} have a current. Give it for all or none."
        )
    if not currents:
        unknown = "The injected current is unknown, so all pooled sweeps share one I."
        return traces, None, unknown if len(traces) > cells else None
    if "gain" in held or not is_steady(traces):
        return traces, None, "The injected current is an input: the drive is I + gain * current."
    level = averages.median(currents[0], averages.durations(traces[0]))
    note = f"The injected current is steady at {level:.4g}, and is part of I." if level else None
    return [replace(trace, current=None) for trace in traces], level, note
