"""Simulate fits under the currents of other sweeps, side by side, and score what they predict."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from mljax import limits
from mljax.batch import calls, padding
from mljax.batch.mapping import Task
from mljax.errors import InputError, listed
from mljax.jobs.fitted import fit_tables, validity
from mljax.jobs.fitted.alternative_cells import cells_of, count_range, run_cells, sweep_stimulus
from mljax.jobs.fitted.fit_result import Fit, cell_of, require_whole_cell, substeps_of
from mljax.jobs.score.prediction import Prediction, SweepScore
from mljax.jobs.score.scoring import COINCIDENCE_MS, PATHS, score_voltages
from mljax.jobs.score.verdicts import with_extrapolations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import noise
from mljax.recordings import protocols
from mljax.recordings.overlap import end_within
from mljax.recordings.trace import MIN_SAMPLES, Trace, checksum, label
from mljax.simulation.simulator import gates_without_noise, simulate_paths


class PredictionPlan(NamedTuple):
    """Each sweep is simulated whole, and scored from its time in `starts` on."""

    fit: Fit
    traces: Sequence[Trace]
    starts: Sequence[float]
    simulator: Task
    window: float
    seed: int
    notes: list[str]
    warnings: list[str]


def _voltages(
    cell: Cell,
    tail: Array | None,
    sweep: Series,
    key: Array,
    *,
    paths: int,
    substeps: int,
    quiet_gates: tuple[int, ...],
) -> Array:
    return simulate_paths(cell, tail, sweep, key, paths, substeps, quiet_gates=quiet_gates)[0]


def _simulator(fit: Fit, traces: Sequence[Trace], paths: int) -> Task:
    cell, longest = cell_of(fit).astype(padding.working_dtype()), max(len(t.voltage) for t in traces)
    substeps = substeps_of(fit, max(float(np.max(trace.dt)) for trace in traces))
    limits.require_within(
        paths * longest, limits.RETURNED_VALUES, "samples a sweep", "Use a --window, or fewer paths"
    )
    limits.require_within(
        paths * longest * substeps, limits.SIMULATOR_STEPS, "steps of the simulator", "Use a --window"
    )
    return Task.of(_voltages, paths=paths, substeps=substeps, quiet_gates=gates_without_noise(cell))


def _calls(plan: PredictionPlan) -> Iterator[calls.Call[np.ndarray]]:
    """The model is told only each sweep's current and its first voltage."""
    fit, cell = plan.fit, cell_of(plan.fit).astype(padding.working_dtype())
    tail = cell["tail"] if "tail" in fit.auxiliary else None
    keys = jax.random.split(noise.stream(jax.random.key(np.uint32(plan.seed)), "predict"), len(plan.traces))
    sample_bytes = 8 * (1 + len(fit.model.hidden)) * cast(int, dict(plan.simulator.static)["paths"])
    for trace, key in zip(plan.traces, np.asarray(jax.random.key_data(keys)), strict=True):
        current = trace.current if "gain" in fit.auxiliary else None  # otherwise it is part of I already
        blind = replace(trace, voltage=np.full_like(trace.voltage, trace.voltage[0]), current=current)
        sweep = padding.join_sweeps([blind], None)
        yield calls.Call(plan.simulator, (cell, tail, sweep, key), sample_bytes * len(sweep.dt))


def _finite(trace: Trace, voltage: np.ndarray) -> np.ndarray:
    if not np.isfinite(voltage).all():
        raise InputError(f"{label(trace)}: the model's voltage ran away. Check the current's unit.")
    return voltage[:, : len(trace.voltage)]


def _scored(plan: PredictionPlan, voltages: Iterator[np.ndarray]) -> Prediction | InputError:
    """It takes one of the `voltages` for each sweep, whatever happens."""
    own = islice(voltages, len(plan.traces))
    try:
        found = score_voltages(map(_finite, plan.traces, own), plan.traces, plan.starts, plan.window)
    except InputError as error:
        deque(own, maxlen=0)
        return error
    if "gain" in plan.fit.auxiliary:
        kinds = protocols.extrapolations(plan.fit.traces, plan.traces)
        found = with_extrapolations(found, kinds, plan.fit.settings.get("assume", ()))
    return replace(found, notes=plan.notes, fit=fit_tables.fit_title(plan.fit), warnings=plan.warnings)


def _widen_ranges(scored: Iterable[tuple[PredictionPlan, Prediction]], memory_mib: float | None) -> None:
    """By the counts of each fit's alternatives."""
    stimuli, sweeps = [], list[tuple[Trace, SweepScore]]()
    for plan, prediction in scored:
        if "gain" in plan.fit.auxiliary and plan.fit.alternatives:
            cells, own = cells_of(plan.fit), list(zip(plan.traces, prediction.sweeps, strict=True))
            stimuli += [
                sweep_stimulus(plan.fit, cells, trace, score["predicted_range"][1], plan.seed)
                for trace, score in own
            ]
            sweeps += own
    for paths, (trace, score) in zip(run_cells(stimuli, memory_mib, only_spikes=True), sweeps, strict=True):
        score["predicted_range"] = count_range(paths, trace, score)


def predict_all(
    plans: Sequence[PredictionPlan], memory_mib: float | None = None
) -> list[Prediction | InputError]:
    """A model that runs away gives its error in place of a prediction, so that the others are not lost."""
    order = sorted(range(len(plans)), key=lambda k: repr(plans[k].simulator))
    voltages = calls.results((call for k in order for call in _calls(plans[k])), memory_mib)
    found = {k: _scored(plans[k], voltages) for k in order}
    _widen_ranges([(plans[k], one) for k, one in found.items() if isinstance(one, Prediction)], memory_mib)
    return [found[k] for k in range(len(plans))]


def predict(plan: PredictionPlan) -> Prediction:
    (found,) = predict_all([plan])
    if isinstance(found, InputError):
        raise found
    return found


def plan_for_fitted(fit: Fit) -> PredictionPlan:
    """For the sweeps that the fit saw."""
    starts = [trace.start for trace in fit.traces]
    return PredictionPlan(
        fit, fit.traces, starts, _simulator(fit, fit.traces, PATHS), COINCIDENCE_MS, fit.seed, [], []
    )


def _unseen_from(fit: Fit, trace: Trace) -> float | None:
    """The time from which the fit never saw this sweep, or None if next to nothing is left."""
    identity = checksum(trace), trace.sweep, trace.channel
    found = (
        part.time[-1] if (digest, part.sweep, part.channel) == identity else end_within(part, trace)
        for digest, part in zip(fit.checksums, fit.traces, strict=True)
        if part.clamp == "current"
    )
    end = max(filter(None, found), default=-np.inf)
    if end < trace.start:
        return trace.start
    return float(end) if (trace.time > end).sum() >= MIN_SAMPLES else None


def _other_files(fit: Fit, traces: Sequence[Trace]) -> list[str]:
    known = {trace.source for trace in traces if trace.checksum in fit.checksums or trace.channel is None}
    others = list(dict.fromkeys(trace.source for trace in traces if trace.source not in known))
    return [f"The fit was not made from {listed(others, 4)}, taken to be the same cell."] * bool(others)


def plan(
    fit: Fit, traces: Sequence[Trace], *, paths: int = PATHS, window: float = COINCIDENCE_MS, seed: int = 0
) -> PredictionPlan:
    """What the fit saw is left out. So is the same stretch of any repeat of a sweep that it saw in part."""
    require_whole_cell(fit)
    validity.check_steps(fit, traces)
    warnings = validity.status_warnings(fit) + validity.check_currents(fit, traces)
    validity.check_junction_potential(fit, traces)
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
    notes = [f"Left out what the fit saw: {'; '.join(seen)}."] * bool(seen) + _other_files(fit, traces)
    unseen = [trace for trace, _ in kept]
    simulator = _simulator(fit, unseen, paths)
    return PredictionPlan(fit, unseen, [start for _, start in kept], simulator, window, seed, notes, warnings)
