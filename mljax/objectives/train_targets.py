"""What the term for the spike trains aims for, from the recorded sweeps."""

from collections.abc import Collection, Sequence

import jax
import numpy as np

from mljax import limits
from mljax.batch import padding
from mljax.batch.mapping import stack, take
from mljax.errors import InputError
from mljax.features.measurement import Firing, of_recording
from mljax.features.quick_paths import ABOVE_THRESHOLD_MV, BIN_MS, make_gauge, room_for
from mljax.objectives import fi_prior
from mljax.objectives.firing_term import Target
from mljax.objectives.resting_noise import Wander
from mljax.objectives.train_residuals import BLOCK_MS, RunGoal
from mljax.objectives.train_term import Goal, Trains
from mljax.objectives.tuning import tuned
from mljax.recordings import averages, protocols
from mljax.recordings.landmarks import Landmarks, spike_onsets
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_series import StepSeries, find_step_series
from mljax.recordings.trace import Trace

# Up to four sweeps share one compile, if they last up to 2.5 s and have up to 85 spikes each.
_SWEEPS_AT_ONCE = 4

_UPSTROKE_IN_WIDTHS = 0.4  # before the peak
_AFTER_STEP_MS = 2.0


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
    duration, cut_off = BIN_MS * len(current), cell.threshold + ABOVE_THRESHOLD_MV
    values = {
        "current": current,
        "first_voltage": trace.voltage[0],
        "duration": duration,
        "is_recorded": 1,
        "must_last": 0,
        "total": count,
        "tolerance": fi_prior.count_tolerance(np.array(count)),
        "step": np.minimum([steps.start, steps.stop] if steps else [0, duration], duration),
        "share": min(count, 1),
        "level": _level(trace, round(bins * BIN_MS / BLOCK_MS), cell),
        "spikes": spikes,
        "onset": spike_onsets(trace)[0].sum() / max(count, 1),
        "area": np.maximum(trace.voltage - cut_off, 0) @ averages.durations(trace) / max(count, 1),
        "firing": firing,
    }
    return RunGoal._make(values[name] for name in RunGoal._fields)


def _changed(run: RunGoal, **values: float | np.ndarray) -> RunGoal:
    return RunGoal._make((run._asdict() | values).values())


def _further_run(one: fi_prior.Expected, steps: StepSeries, like: RunGoal) -> RunGoal:
    run = _changed(
        like,
        current=steps.current_at(one.current),
        is_recorded=0,
        must_last=one.must_last,
        total=one.spikes,
        tolerance=one.tolerance,
        share=tuned().likeness * one.must_last,
    )
    if one.is_rebound:
        return _changed(run, step=np.array([steps.stop, like.duration]))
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


def make_target(
    traces: Sequence[Trace],
    cell: Landmarks,
    assumed: Collection[str],
    usual: fi_prior.UsualShape | None = None,
    wander: Wander | None = None,
) -> Target:
    timed, measured, steps = protocols.fluctuates(traces), of_recording(traces), find_step_series(traces)
    bins = padding.padded_length(max(len(protocols.binned_current(trace, BIN_MS)) for trace in traces))
    runs = [
        _recorded_run(trace, take(measured.sweeps, k), cell, steps, bins) for k, trace in enumerate(traces)
    ]
    unused, sweeps = _changed(runs[0], duration=0, share=0), len(runs)
    if not timed:
        sweeps += -sweeps % _SWEEPS_AT_ONCE
        runs += [unused] * (sweeps - len(runs))
        if steps:
            further = fi_prior.expected_counts(steps, assumed, usual)
            runs += [_further_run(one, steps, runs[one.like.place]) for one in further]
        runs += [unused] * (2 * sweeps - 1 + fi_prior.MOST_BESIDES_GAPS - len(runs))
    firing = Firing._make(np.pad(values, (0, sweeps - len(traces))) for values in measured.sweeps)
    rises = np.concatenate([spike_onsets(trace)[1] for trace in traces])
    gauge = make_gauge(measured.detector, cell.threshold, float(np.median(rises)) if len(rises) else 0.0)
    goal = Goal._make([_side_by_side(runs, bins), firing, None, wander, np.array(tuned())])
    goal = jax.tree.map(lambda x: np.asarray(x, padding.working_dtype()), goal)
    return Target(measured, Trains(timed), goal._replace(gauge=gauge))
