"""Fit many problems: grouped by shape, in chunks over all devices, with checkpoints."""

import dataclasses
import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mljax import provenance
from mljax.batch import checkpoints
from mljax.batch.layouts import plan_layout
from mljax.batch.mapping import Progress
from mljax.errors import InputError, OptionError
from mljax.recordings import protocols
from mljax.recordings.current_units import compare_units
from mljax.recordings.trace import Trace, noted, require_usable, typical_step
from mljax.results import messages, storage
from mljax.results.records import Fit
from mljax.workflows import (
    checkpoint_names,
    fitting,
    fitting_predictive,
    predicting,
    preparing,
    preparing_predictive,
)
from mljax.workflows.describing import make_fit
from mljax.workflows.outcomes import Runner
from mljax.workflows.preparing import FitProblem, FitRequest

_log = logging.getLogger("mljax")


def _restore(path: Path) -> Fit | None:
    try:
        stored = storage.load(path)
    except InputError:
        stored = None
    if not checkpoints.agreed(np.array(stored is not None)) or stored is None:
        return None
    if difference := provenance.differences(stored.versions, provenance.library_versions()):
        warning = messages.other_code("This fit comes", difference)
        warnings.warn(warning, stacklevel=2)
        return dataclasses.replace(stored, warnings=[warning, *stored.warnings])
    return stored


def prepare(traces: Sequence[Trace], request: FitRequest, unseen: Sequence[Trace] = ()) -> FitProblem:
    """One problem, pooled if there are several `traces`."""
    for trace in unseen:
        require_usable(trace)
    doubts = compare_units([*traces, *unseen])
    maker = preparing_predictive if request.settings.likelihood.tracking else preparing
    return dataclasses.replace(
        maker.make_problem(traces, request),
        unseen=unseen,
        checksums=[preparing.checksum(trace) for trace in traces],
        recorded_dt=typical_step(traces[0]),
        warnings=doubts,
    )


def prepare_held_out(sweeps: Sequence[Trace], request: FitRequest) -> FitProblem:
    """Fit a few of one cell's sweeps, and keep the others to predict."""
    for trace in sweeps:
        require_usable(trace)
    fitted, unseen, note = protocols.hold_out([preparing.with_checksum(trace) for trace in sweeps])
    return prepare([noted(trace, note) for trace in fitted], request, unseen)


def _runner(first: FitProblem, count: int, seed: int, memory_mib: float | None) -> Runner:
    """For `count` problems of the shape of `first`."""
    # A predictive neuron's match fills a device with one cell.
    memory, starts = 0 if first.predictive else memory_mib, first.settings.search.starts
    return Runner(
        plan_layout(count, first.working_bytes, memory, alone=True),
        plan_layout(count * starts, first.working_bytes // starts, memory, alone=True),
        seed,
    )


def _with_prediction(fit: Fit, unseen: Sequence[Trace]) -> Fit:
    try:
        return dataclasses.replace(fit, prediction=predicting.predict(fit, unseen, seed=fit.seed))
    except (InputError, OptionError) as error:  # the fit itself is sound, and must not be lost
        return dataclasses.replace(fit, warnings=[*fit.warnings, f"Nothing was predicted. {error}"])


def _fit_chunk(problems: list[FitProblem], request: FitRequest, run: Runner) -> Iterator[Fit]:
    solve = (fitting_predictive if problems[0].predictive else fitting).solve
    solve(problems[:1], request, dataclasses.replace(run, rehearsal=True))
    outcomes = solve(problems, request, run)
    if any(problem.unseen for problem in problems):
        _log.info("Predicting the unseen sweeps")
    for problem, outcome in zip(problems, outcomes, strict=True):
        fit = make_fit(problem, outcome, request)
        yield _with_prediction(fit, problem.unseen) if problem.unseen and fit.status != "failed" else fit


def fit_problems(
    problems: Sequence[FitProblem],
    request: FitRequest,
    memory_mib: float | None,
    checkpoint: Path | None,
    progress: Progress | None,
) -> list[Fit]:
    paths = (
        [checkpoint / checkpoint_names.of_fit(problem, request) for problem in problems] if checkpoint else []
    )
    fits = {k: stored for k, path in enumerate(paths) if (stored := _restore(path))}
    by_shape = defaultdict(list)
    for k, problem in enumerate(problems):
        by_shape[problem.shape].append(k)
    for members in by_shape.values():
        # Planned for all members, so that a resumed job repeats the arithmetic of an unbroken one.
        run = _runner(problems[members[0]], len(members), request.seed, memory_mib)
        waiting = [k for k in members if k not in fits]
        for rows in run.layout.chunks(len(waiting)):
            chunk = [waiting[row] for row in rows]
            for k, fit in zip(chunk, _fit_chunk([problems[k] for k in chunk], request, run), strict=True):
                fits[k] = fit
                if paths:
                    checkpoints.keep(paths[k], storage.encoded(fit))
            if progress:
                progress(len(fits), len(problems))
    return [fits[k] for k in range(len(problems))]
