"""Simulate a fit under the currents of other sweeps, and score what it predicts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from mljax import limits
from mljax.batch import mapping, padding
from mljax.errors import InputError, listed
from mljax.firing import likeness, scores
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import noise, recursions, strategy
from mljax.recordings import protocols, selection
from mljax.recordings.main_step import Step, main_steps
from mljax.recordings.overlap import end_within
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import MIN_SAMPLES, Trace, checksum, label
from mljax.report import views
from mljax.results import tables, validity
from mljax.results.fields import Scores, SweepScore
from mljax.results.prediction import Prediction, judge, unlike_the_cell, with_extrapolations
from mljax.results.records import Fit, cell_of, substeps_of
from mljax.simulation.simulator import gates_without_noise, simulate_paths
from mljax.workflows.alternative_cells import count_range

PATHS = 12
COINCIDENCE_MS = 4.0

_SWEEPS_AT_ONCE = 4
_MOST_VALUES_AT_ONCE = 20_000_000


class _Outcome(NamedTuple):
    """Of one sweep's unseen part."""

    trace: Trace
    first_path: Trace
    recorded: np.ndarray  # spike times
    predicted: list[np.ndarray]
    voltage_error: float


def _voltages(
    cell: Cell,
    tail: Array | None,
    sweeps: Series,
    keys: Array,
    *,
    paths: int,
    substeps: int,
    quiet_gates: tuple[int, ...],
) -> Array:
    """(sweeps, paths, samples)."""
    simulate = partial(simulate_paths, cell, tail, paths=paths, substeps=substeps, quiet_gates=quiet_gates)
    return recursions.each(lambda one: simulate(*one)[0], (sweeps, keys))


def _simulate(fit: Fit, traces: Sequence[Trace], paths: int, seed: int) -> Iterator[np.ndarray]:
    """(paths, samples) for each trace. The model is told only its current and its first voltage."""
    cell, longest = cell_of(fit).astype(padding.working_dtype()), max(len(t.voltage) for t in traces)
    substeps = substeps_of(fit, max(float(np.max(trace.dt)) for trace in traces))
    limits.require_within(
        paths * longest, limits.RETURNED_VALUES, "samples a sweep", "Use a --window, or fewer paths"
    )
    limits.require_within(
        paths * longest * substeps, limits.SIMULATOR_STEPS, "steps of the simulator", "Use a --window"
    )
    together = strategy.accelerated() and _SWEEPS_AT_ONCE * paths * longest <= _MOST_VALUES_AT_ONCE
    size = _SWEEPS_AT_ONCE if together and len(traces) > 1 else 1
    keys = jax.random.split(noise.stream(jax.random.key(np.uint32(seed)), "predict"), len(traces))
    is_input = "gain" in fit.auxiliary  # otherwise the current is part of I already
    blind = [
        replace(t, voltage=np.full_like(t.voltage, t.voltage[0]), current=t.current if is_input else None)
        for t in traces
    ]
    tail = cell["tail"] if "tail" in fit.auxiliary else None
    sizes = {"paths": paths, "substeps": substeps, "quiet_gates": gates_without_noise(cell)}
    firsts = range(0, len(traces), size)
    groups = (np.minimum(np.arange(first, first + size), len(traces) - 1) for first in firsts)
    calls = (
        (cell, tail, padding.side_by_side([blind[k] for k in rows], None), keys[rows]) for rows in groups
    )
    for first, voltages in zip(firsts, mapping.run_ahead(_voltages, calls, **sizes), strict=True):
        for trace, voltage in zip(traces[first : first + size], voltages, strict=False):
            if not np.isfinite(voltage).all():
                raise InputError(f"{label(trace)}: the model's voltage ran away. Check the current's unit.")
            yield np.asarray(voltage)[:, : len(trace.voltage)]


def _unseen_from(fit: Fit, trace: Trace) -> float | None:
    """The time from which the fit never saw this sweep, or None if next to nothing is left."""
    identity = checksum(trace), trace.sweep, trace.channel
    found = (
        part.time[-1] if (digest, part.sweep, part.channel) == identity else end_within(part, trace)
        for digest, part in zip(fit.checksums, fit.traces, strict=True)
    )
    end = max(filter(None, found), default=-np.inf)
    if end < trace.start:
        return trace.start
    return float(end) if (trace.time > end).sum() >= MIN_SAMPLES else None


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
        likeness.swings_per_second, zip(*((one.trace, one.first_path) for one in outcomes), strict=True)
    )
    latencies = [(one["recorded_latency_ms"], one["predicted_latency_ms"]) for one in sweeps]
    found = summary.copy()
    found["short_interval_ratio"] = likeness.short_interval_ratio(
        [one.recorded for one in outcomes], [one.predicted[0] for one in outcomes]
    )
    found["extra_swings_per_s"] = model - cell
    found["latency_ratio"] = likeness.latency_ratio(latencies)
    found["rebounds_missed"] = sum(
        likeness.misses_rebound(one.trace, one.recorded, one.predicted) for one in outcomes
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


def score(
    fit: Fit, traces: Sequence[Trace], starts: Sequence[float], paths: int, window: float, seed: int
) -> Prediction:
    """Each sweep is simulated whole, and scored from its time in `starts` on."""
    found = score_voltages(_simulate(fit, traces, paths, seed), traces, starts, window)
    if "gain" not in fit.auxiliary:
        return found
    found = with_extrapolations(found, protocols.extrapolations(fit.traces, traces))
    if fit.alternatives:
        for one, trace in zip(found.sweeps, traces, strict=True):
            one["predicted_range"] = count_range(fit, trace, one, seed)
    return found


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


def _other_files(fit: Fit, traces: Sequence[Trace]) -> list[str]:
    known = {trace.source for trace in traces if trace.checksum in fit.checksums or trace.channel is None}
    others = list(dict.fromkeys(trace.source for trace in traces if trace.source not in known))
    return [f"The fit was not made from {listed(others, 4)}, taken to be the same cell."] * bool(others)


def predict(
    fit: Fit, traces: Sequence[Trace], *, paths: int = PATHS, window: float = COINCIDENCE_MS, seed: int = 0
) -> Prediction:
    """What the fit saw is left out. So is the same stretch of any repeat of a sweep that it saw in part."""
    validity.check_steps(fit, traces)
    warnings = validity.status_warnings(fit) + validity.check_currents(fit, traces)
    starts = [_unseen_from(fit, trace) for trace in traces]
    for group in protocols.repeats(traces) if "gain" in fit.auxiliary else []:
        if (lost := max((starts[k] or 0.0) - traces[k].start for k in group)) > 0:
            for k in group:
                starts[k] = None if starts[k] is None else traces[k].start + lost
    kept = [(trace, start) for trace, start in zip(traces, starts, strict=True) if start is not None]
    if not kept:
        raise InputError(
            f"{traces[0].source}: the fit saw all of this, so nothing is left to predict. Give other sweeps."
        )
    seen = [label(trace) for trace, start in zip(traces, starts, strict=True) if start is None]
    found = score(fit, [trace for trace, _ in kept], [start for _, start in kept], paths, window, seed)
    notes = [f"Left out what the fit saw: {'; '.join(seen)}."] * bool(seen) + _other_files(fit, traces)
    return replace(found, notes=notes, fit=tables.fit_title(fit), warnings=warnings)
