"""Fit many problems: grouped by shape, in chunks over all devices, with checkpoints."""

import dataclasses
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mljax import provenance
from mljax.batch import checkpoints
from mljax.batch.checkpoints import fingerprint
from mljax.batch.layouts import Layout, plan_layout
from mljax.batch.mapping import Progress, take
from mljax.batch.runs import Compile, Fetch, Run
from mljax.errors import InputError, OptionError
from mljax.jobs import messages
from mljax.jobs.checkpoint_names import of_method, spell
from mljax.jobs.fit import cell_properties
from mljax.jobs.fit.outcomes import make_fit
from mljax.jobs.fit.problems import FitProblem, by_shape
from mljax.jobs.fit.solving import Runs, solve
from mljax.jobs.fitted import clamping, prediction_job
from mljax.jobs.fitted.fit_result import Fit
from mljax.jobs.score.prediction import Prediction
from mljax.methods.base import FitRequest
from mljax.model.library import BUILT_IN
from mljax.objectives import tuning
from mljax.objectives.chosen import neuron_of
from mljax.presentation import tagged_json
from mljax.recordings.trace import Trace

_log = logging.getLogger("mljax")

# The host holds the simulated paths of so many cells, at up to 60 MiB each.
_MEASURED_AT_ONCE = 40


def _restore(path: Path) -> Fit | None:
    try:
        stored = tagged_json.decoded(path)
    except InputError:
        stored = None
    if not checkpoints.agreed(np.array(isinstance(stored, Fit))) or not isinstance(stored, Fit):
        return None
    if difference := provenance.differences(stored.versions, provenance.library_versions()):
        warning = messages.other_code("This fit comes", difference)
        warnings.warn(warning, stacklevel=2)
        return dataclasses.replace(stored, warnings=[warning, *stored.warnings])
    return stored


class Layouts(NamedTuple):
    problems: Layout
    starts: Layout
    trials: Layout

    def runs(self, kind: Callable[[Layout], Run]) -> Runs:
        return Runs(*map(kind, self))


def layouts_for(first: FitProblem, count: int, memory_mib: float | None) -> Layouts:
    """For `count` problems of the shape of `first`."""
    method, (samples, searched) = first.prepared.method, first.sizes
    _, term, aim = first.prepared.target
    needed, starts = method.working_bytes(first.prepared.free.space, samples, searched), method.search.starts
    plan, searches = partial(plan_layout, memory_mib=memory_mib, alone=True), method.searches
    # With a single search at a time, the checks of the starts and of the match share their programs.
    least = term.working_bytes(aim) if searches == 1 else 0
    of_starts = plan(count * starts * searches, max(needed // starts, least))
    # A short series is its own excerpt, and then shares its programs with the search.
    each = of_starts if samples == searched else plan(count * searches, max(needed, least))
    # A search simulates both halves of its probes at once.
    return Layouts(
        each, of_starts, each if searches == 1 else plan(2 * count * searches, term.working_bytes(aim))
    )


def _with_predictions(fits: list[Fit], problems: Sequence[FitProblem], memory_mib: float | None) -> list[Fit]:
    plans, found = {}, dict[int, Prediction | InputError | OptionError]()
    for k, (fit, problem) in enumerate(zip(fits, problems, strict=True)):
        if problem.unseen and fit.status != "failed":
            try:
                plans[k] = prediction_job.plan(fit, problem.unseen, seed=fit.seed)
            except (InputError, OptionError) as error:
                found[k] = error
    found |= zip(plans, prediction_job.predict_all(list(plans.values()), memory_mib), strict=True)

    def completed(fit: Fit, outcome: Prediction | Exception | None, clamped: Sequence[Trace]) -> Fit:
        if clamped and fit.status != "failed" and not isinstance(outcome, Exception):
            try:
                outcome = clamping.with_clamp_prediction(fit, outcome, clamped)
            except InputError as error:
                fit = dataclasses.replace(
                    fit, warnings=[*fit.warnings, f"No clamp sweep was predicted. {error}"]
                )
        if isinstance(outcome, Exception):  # the fit itself is sound, and must not be lost
            return dataclasses.replace(fit, warnings=[*fit.warnings, f"Nothing was predicted. {outcome}"])
        return dataclasses.replace(fit, prediction=outcome) if outcome else fit

    return [completed(fit, found.get(k), problems[k].clamped_unseen) for k, fit in enumerate(fits)]


def _fit_chunk(
    problems: list[FitProblem], request: FitRequest, layouts: Layouts, memory_mib: float | None
) -> Iterator[Fit]:
    with tuning.changed(rounds=0):
        solve(problems[:1], request, layouts.runs(Compile))
    outcomes = solve(problems, request, layouts.runs(Fetch))
    if any(problem.unseen for problem in problems):
        _log.info("Predicting the unseen sweeps")
    for first in range(0, len(problems), _MEASURED_AT_ONCE):
        some = problems[first : first + _MEASURED_AT_ONCE]
        fits = [make_fit(problem, take(outcomes, first + k), request) for k, problem in enumerate(some)]
        if some[0].prepared.landmarks:
            cells = [(fit, one.recorded, one.unseen) for fit, one in zip(fits, some, strict=True)]
            fits = cell_properties.with_properties(cells, memory_mib)
        yield from _with_predictions(fits, some, memory_mib)


def fit_problems(
    problems: Sequence[FitProblem],
    request: FitRequest,
    memory_mib: float | None,
    checkpoint: Path | None,
    progress: Progress | None,
) -> list[Fit]:
    paths = [checkpoint / name_of_fit(problem, request) for problem in problems] if checkpoint else []
    fits = {k: stored for k, path in enumerate(paths) if (stored := _restore(path))}
    for members in by_shape(problems):
        # Planned for all members, so that a resumed job repeats the arithmetic of an unbroken one.
        layouts = layouts_for(problems[members[0]], len(members), memory_mib)
        waiting = [k for k in members if k not in fits]
        for rows in layouts.problems.chunks(len(waiting)):
            chunk = [waiting[row] for row in rows]
            for k, fit in zip(
                chunk, _fit_chunk([problems[k] for k in chunk], request, layouts, memory_mib), strict=True
            ):
                fits[k] = fit
                if paths:
                    checkpoints.keep(paths[k], tagged_json.encoded(fit))
            if progress:
                progress(len(fits), len(problems))
    return [fits[k] for k in range(len(problems))]


def name_of_fit(problem: FitProblem, request: FitRequest) -> str:
    one, neuron = problem.prepared, neuron_of(request.given)
    asked = spell("Request", {name: value for name, value in vars(request).items() if name != "method"})
    if neuron in BUILT_IN.values():
        asked = asked.replace(f", 'fit': {neuron.to_dict().get('fit')}", "")
    origins = [
        (trace.source, trace.sweep, trace.start, trace.checksum) for trace in (*one.traces, *problem.clamped)
    ]
    unseen = [
        (trace.voltage, trace.current, trace.dt) for trace in (*problem.unseen, *problem.clamped_unseen)
    ]
    description = f"{asked} {of_method(one.method)} {origins} {problem.notes}"
    return f"{fingerprint(description, (one.series, one.free.space, unseen, problem.position))}.json"
