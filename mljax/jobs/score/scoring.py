"""How well any model's voltages predict recorded sweeps."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from mljax.jobs.score import scores, views
from mljax.jobs.score.prediction import Prediction, Scores, SweepScore
from mljax.jobs.score.verdicts import judge, unlike_the_cell
from mljax.recordings import protocols, selection
from mljax.recordings.main_step import Step, main_steps
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace

PATHS = 12
COINCIDENCE_MS = 4.0


class _Outcome(NamedTuple):
    """Of one sweep's unseen part."""

    trace: Trace
    first_path: Trace
    recorded: np.ndarray  # spike times
    predicted: list[np.ndarray]
    voltage_error: float


def _spike_times(trace: Trace, start: float) -> np.ndarray:
    times = trace.time[find_spikes(trace).peaks]
    return times[times >= start]


def _outcome(trace: Trace, start: float, voltages: np.ndarray, span: float) -> _Outcome:
    paths = [replace(trace, voltage=voltage) for voltage in voltages]
    parts = [selection.crop(one, start, None) for one in (trace, *paths)]
    recorded, *predicted = (scores.slow_voltage(part.time, part.voltage, span) for part in parts)
    error = float(np.abs(recorded - np.median(predicted, axis=0)).mean())
    return _Outcome(
        parts[0], parts[1], _spike_times(trace, start), [_spike_times(path, start) for path in paths], error
    )


def _scores(outcome: _Outcome, step: Step, repeats: list[np.ndarray] | None, window: float) -> SweepScore:
    trace, counts = outcome.trace, [len(train) for train in outcome.predicted]
    onset = max(step.onset, trace.start)
    firsts = [
        np.append(train[train >= onset], np.inf)[0] - onset
        for train in (outcome.recorded, *outcome.predicted)
    ]
    latencies = [float(x) if np.isfinite(x) else None for x in (firsts[0], np.median(firsts[1:]))]
    return {
        "source": trace.source,
        "sweep": trace.sweep,
        "window_ms": [round(trace.start, 6), round(float(trace.time[-1]), 6)],
        "current": step.level,
        "recorded_spikes": len(outcome.recorded),
        "predicted_spikes": float(np.median(counts)),
        "predicted_range": [min(counts), max(counts)],
        "count_right": scores.count_is_right(len(outcome.recorded), float(np.median(counts))),
        "recorded_latency_ms": latencies[0],
        "predicted_latency_ms": latencies[1],
        "voltage_error_mV": outcome.voltage_error,
        "coincidence": None
        if repeats is None
        else scores.coincidence(repeats, _from_start(outcome)[1:], window),
        "repeatability": None if repeats is None else scores.repeatability(repeats, window),
    }


def _from_start(outcome: _Outcome) -> list[np.ndarray]:
    """The recorded train and then the predicted ones, timed from the start of the unseen part."""
    return [train - outcome.trace.start for train in (outcome.recorded, *outcome.predicted)]


def _peak_and_width(traces: Sequence[Trace]) -> np.ndarray | None:
    found = [
        (trace.voltage[spikes.peaks], spikes.width) for trace in traces for spikes in [find_spikes(trace)]
    ]
    both = np.concatenate(found, axis=1)
    return np.median(both, axis=1) if both.size else None


def _with_likeness(summary: Scores, sweeps: list[SweepScore], outcomes: list[_Outcome]) -> Scores:
    cell, model = map(
        scores.swings_per_second, zip(*((one.trace, one.first_path) for one in outcomes), strict=True)
    )
    latencies = [(one["recorded_latency_ms"], one["predicted_latency_ms"]) for one in sweeps]
    found = summary.copy()
    found["short_interval_ratio"] = scores.short_interval_ratio(
        [one.recorded for one in outcomes], [one.predicted[0] for one in outcomes]
    )
    found["extra_swings_per_s"] = model - cell
    found["latency_ratio"] = scores.latency_ratio(latencies)
    found["rebounds_missed"] = sum(
        scores.misses_rebound(one.trace, one.recorded, one.predicted) for one in outcomes
    )
    found["lifelike"] = not unlike_the_cell(found)
    return found


def _summary(sweeps: list[SweepScore], outcomes: list[_Outcome], window: float) -> Scores:
    def mean(key: Literal["coincidence", "repeatability"]) -> float | None:
        values = [value for one in sweeps if (value := one[key]) is not None]
        return float(np.mean(values)) if values else None

    firing = [one for one in sweeps if one["recorded_spikes"] or one["predicted_spikes"]]
    total = sum(one["recorded_spikes"] for one in sweeps)
    missed = sum(abs(one["predicted_spikes"] - one["recorded_spikes"]) for one in sweeps)
    cell = _peak_and_width([one.trace for one in outcomes])
    model = _peak_and_width([one.first_path for one in outcomes])
    summary: Scores = {
        "sweeps": len(sweeps),
        "sweeps_firing": len(firing),
        "sweeps_right": sum(one["count_right"] for one in firing),
        "count_error": missed / total if total else None,
        "voltage_error_mV": float(np.mean([one.voltage_error for one in outcomes])),
        "peak_error_mV": None if cell is None or model is None else float(model[0] - cell[0]),
        "width_ratio": None if cell is None or model is None else float(model[1] / cell[1]),
        "coincidence": mean("coincidence"),
        "repeatability": mean("repeatability"),
        "coincidence_ms": window,
    }
    return summary if summary["coincidence"] is not None else _with_likeness(summary, sweeps, outcomes)


def score_voltages(
    voltages: Iterable[np.ndarray], traces: Sequence[Trace], starts: Sequence[float], window: float
) -> Prediction:
    """`voltages` holds any model's (paths, samples) for each trace."""
    timed = protocols.fluctuates(traces)
    outcomes = [
        _outcome(*one, span=21 if timed else 101) for one in zip(traces, starts, voltages, strict=True)
    ]
    groups = protocols.repeats([one.trace for one in outcomes]) if timed else []
    repeats = {k: [_from_start(outcomes[j])[0] for j in group] for group in groups for k in group}
    steps = main_steps(traces)
    sweeps = [_scores(one, steps[k], repeats.get(k), window) for k, one in enumerate(outcomes)]
    summary = _summary(sweeps, outcomes, window)
    grade, verdict = judge(summary)
    return Prediction(
        grade=grade,
        verdict=verdict,
        summary=summary,
        sweeps=sweeps,
        notes=[],
        views=[views.of_sweep(*one[:4]) for one in outcomes],
        shapes=views.spike_shapes([one.trace for one in outcomes], [one.first_path for one in outcomes]),
    )
