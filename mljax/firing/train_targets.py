"""What the match of spike trains aims for, from the recorded sweeps."""

from collections.abc import Sequence

import jax
import numpy as np

from mljax import limits
from mljax.batch import padding
from mljax.batch.mapping import stack, take
from mljax.errors import InputError
from mljax.estimation.tonic_firing import TonicFiring
from mljax.firing import expected_counts
from mljax.firing.borrowed_counts import FiCurve, with_borrowed
from mljax.firing.match import Target
from mljax.firing.measurement import Firing, of_recording
from mljax.firing.quick_paths import ABOVE_THRESHOLD_MV, BIN_MS, room_for
from mljax.firing.train_residuals import BLOCK_MS, RunGoal
from mljax.firing.trains import FLUCTUATING, STEPS, Goal
from mljax.recordings import averages, protocols
from mljax.recordings.landmarks import Landmarks
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_series import StepSeries, find_step_series
from mljax.recordings.swings import swing_times
from mljax.recordings.trace import Trace

# Up to four sweeps share one compile, if they last up to 2.5 s and have up to 85 spikes each.
_SWEEPS_AT_ONCE = 4

# The tolerance of a recorded count under steps, in spikes and as a share; and that of a silent sweep.
_COUNT_TOLERANCE, _SILENT_TOLERANCE = (1.0, 0.03), 0.4

_UPSTROKE_IN_WIDTHS = 0.4  # before the peak
_AFTER_STEP_MS = 2.0
_FEWEST_TONIC_SPIKES = 4
_STRONG_SHARE = 95  # the percentile of a fluctuating current that stands for its strongest step


def _level(trace: Trace, blocks: int, cell: Landmarks) -> np.ndarray:
    time, onset = trace.time - trace.start, cell.threshold + ABOVE_THRESHOLD_MV
    ends = np.minimum(BLOCK_MS * np.arange(1, blocks + 1), time[-1] // BIN_MS * BIN_MS)
    return np.interp(ends, time, np.cumsum(np.minimum(trace.voltage - onset, 0) * averages.durations(trace)))


def _recorded_run(
    trace: Trace, firing: Firing, cell: Landmarks, steps: StepSeries | None, bins: int
) -> RunGoal:
    """A spike counts from its upstroke. Without a step, the whole sweep stands for it."""
    spikes = trace.time[find_spikes(trace).peaks] - trace.start - _UPSTROKE_IN_WIDTHS * cell.width
    current, count = protocols.binned_current(trace, BIN_MS), len(spikes)
    duration = BIN_MS * len(current)
    step = np.minimum([steps.start, steps.stop] if steps else [0, duration], duration)
    tolerance = _COUNT_TOLERANCE[0] + _COUNT_TOLERANCE[1] * count if count else _SILENT_TOLERANCE
    values = {
        "current": current,
        "first_voltage": trace.voltage[0],
        "duration": duration,
        "is_recorded": 1,
        "must_last": 0,
        "total": count,
        "tolerance": tolerance,
        "step": step,
        "share": count,
        "level": _level(trace, round(bins * BIN_MS / BLOCK_MS), cell),
        "spikes": spikes,
        "swings": np.ptp(np.searchsorted(swing_times(trace), step)),
        "firing": firing,
    }
    return RunGoal._make(values[name] for name in RunGoal._fields)


def _changed(run: RunGoal, **values: float | np.ndarray) -> RunGoal:
    return RunGoal._make((run._asdict() | values).values())


def _further_run(one: expected_counts.Expected, steps: StepSeries, like: RunGoal) -> RunGoal:
    run = _changed(
        like,
        current=steps.current_at(one.current),
        is_recorded=0,
        must_last=one.must_last,
        total=one.spikes,
        tolerance=one.tolerance,
        share=0,
    )
    if one.is_rebound:
        return _changed(run, step=np.array([steps.stop, like.duration]), swings=np.inf)
    return _changed(run, duration=min(steps.stop + _AFTER_STEP_MS, float(like.duration)))


def _side_by_side(runs: list[RunGoal], bins: int) -> RunGoal:
    room, total = room_for(max(len(run.spikes) for run in runs)), sum(float(run.share) for run in runs)

    def filled(run: RunGoal) -> RunGoal:
        current = np.pad(run.current, (0, bins - len(run.current)))
        spikes = np.pad(run.spikes, (0, room - len(run.spikes)), constant_values=np.inf)
        return _changed(run, current=current, spikes=spikes, share=float(run.share) / max(total, 1))

    return stack(list(map(filled, runs)))


def require_matchable(traces: Sequence[Trace]) -> None:
    seconds = len(traces) * max(trace.time[-1] - trace.start for trace in traces) / 1000
    if seconds > limits.MATCHED_SECONDS or len(traces) > limits.MATCHED_SWEEPS:
        raise InputError(
            f"{traces[0].source}: {len(traces)} sweep(s), each counted as long as the longest, last "
            f"{seconds:.0f} s. The limit is {limits.MATCHED_SECONDS} s in {limits.MATCHED_SWEEPS} sweeps. "
            "Choose fewer with --sweep, or a --window."
        )


def make_target(traces: Sequence[Trace], cell: Landmarks, curves: Sequence[FiCurve] = ()) -> Target:
    timed, measured, steps = protocols.fluctuates(traces), of_recording(traces), find_step_series(traces)
    bins = padding.padded_length(max(len(protocols.binned_current(trace, BIN_MS)) for trace in traces))
    runs = [
        _recorded_run(trace, take(measured.sweeps, k), cell, steps, bins) for k, trace in enumerate(traces)
    ]
    unused = _changed(runs[0], duration=0, share=0)
    if timed:
        runs = [_changed(run, tolerance=max(float(run.total), 1) ** 0.5) for run in runs]
        sweeps = len(runs)
    else:
        sweeps = -(-len(runs) // _SWEEPS_AT_ONCE) * _SWEEPS_AT_ONCE
        runs += [unused] * (sweeps - len(runs))
        if steps:
            runs += [_further_run(one, steps, runs[one.like.place]) for one in with_borrowed(steps, curves)]
        runs += [unused] * (2 * sweeps - 1 + expected_counts.MOST_BESIDES_GAPS - len(runs))
    firing = Firing._make(np.pad(values, (0, sweeps - len(traces))) for values in measured.sweeps)
    goal = Goal._make([_side_by_side(runs, bins), firing, measured.detector, cell.threshold])
    goal = jax.tree.map(lambda x: np.asarray(x, padding.working_dtype()), goal)
    return Target(measured, FLUCTUATING if timed else STEPS, goal)


def _tonic_currents(traces: Sequence[Trace]) -> tuple[float, float, float]:
    """As in `TonicFiring`. Where the recording shows a block, they end at the last step before it."""
    if protocols.fluctuates(traces):
        currents = np.concatenate([protocols.binned_current(trace, BIN_MS) for trace in traces])
        strong, rest = np.percentile(currents, _STRONG_SHARE), min(currents[0], 0)
        fires = strong > rest and any(len(find_spikes(trace).peaks) for trace in traces)
        return strong, rest + expected_counts.FURTHEST * (strong - rest), strong - rest if fires else np.inf
    steps = find_step_series(traces)
    tonic = [one for one in steps.levels if steps.keeps_firing(one)] if steps else []
    if not (steps and tonic):
        return 0.0, 0.0, np.inf
    top = tonic[-1].current
    size = max(top - min(steps.holding, 0), protocols.current_range(traces) / 4)
    weakest = next((one.current for one in tonic if len(one.spikes) >= _FEWEST_TONIC_SPIKES), top)
    return (
        weakest,
        top if expected_counts.shows_block(steps) else top + (expected_counts.FURTHEST - 1) * size,
        size,
    )


def tonic_firing(traces: Sequence[Trace], cell: Landmarks) -> TonicFiring:
    return TonicFiring._make(np.array([cell.threshold, *_tonic_currents(traces)], padding.working_dtype()))
