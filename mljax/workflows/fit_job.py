"""Fit many problems: grouped by shape, in chunks over all devices, with checkpoints."""

import dataclasses
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mljax import provenance
from mljax.batch import checkpoints
from mljax.batch.layouts import Layout, plan_layout
from mljax.batch.mapping import Progress, take
from mljax.batch.runs import Compile, Fetch, Run
from mljax.errors import InputError, OptionError
from mljax.methods.base import FitRequest
from mljax.recordings.trace import Trace
from mljax.results import messages, storage
from mljax.results.records import Fit
from mljax.workflows import cell_properties, checkpoint_names, scoring
from mljax.workflows.describing import make_fit
from mljax.workflows.problems import FitProblem, by_shape
from mljax.workflows.solving import Runs, solve

_log = logging.getLogger("mljax")


def _restore(path: Path) -> Fit | None:
    try:
        stored = storage.load(path)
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
    attempts: Layout

    def runs(self, kind: Callable[[Layout], Run]) -> Runs:
        return Runs(*map(kind, self))


def layouts_for(first: FitProblem, count: int, memory_mib: float | None) -> Layouts:
    """For `count` problems of the shape of `first`."""
    method, (samples, searched) = first.prepared.method, first.sizes
    needed, starts = method.working_bytes(first.prepared.free.space, samples, searched), method.search.starts
    memory = 0 if method.for_whole_cells else memory_mib  # one cell's match fills a device
    of_starts = plan_layout(count * starts, needed // starts, memory, alone=True)
    # A short series is its own excerpt, and then shares its programs with the search.
    each = of_starts if samples == searched else plan_layout(count, needed, memory, alone=True)
    attempts = first.prepared.target.comparison.at_once
    of_attempts = each if attempts == 1 else plan_layout(count * attempts, 0, alone=True, most=attempts)
    return Layouts(each, of_starts, of_attempts)


def _with_prediction(fit: Fit, unseen: Sequence[Trace]) -> Fit:
    try:
        return dataclasses.replace(fit, prediction=scoring.predict(fit, unseen, seed=fit.seed))
    except (InputError, OptionError) as error:  # the fit itself is sound, and must not be lost
        return dataclasses.replace(fit, warnings=[*fit.warnings, f"Nothing was predicted. {error}"])


def _fit_chunk(problems: list[FitProblem], request: FitRequest, layouts: Layouts) -> Iterator[Fit]:
    solve(problems[:1], request, layouts.runs(Compile))
    outcomes = solve(problems, request, layouts.runs(Fetch))
    if any(problem.unseen for problem in problems):
        _log.info("Predicting the unseen sweeps")
    for k, problem in enumerate(problems):
        fit = make_fit(problem, take(outcomes, k), request)
        if request.method.for_whole_cells and fit.status == "ok" and "gain" in fit.auxiliary:
            fit = dataclasses.replace(
                fit, properties=cell_properties.measure(fit, problem.recorded, problem.unseen)
            )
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
    for members in by_shape(problems):
        # Planned for all members, so that a resumed job repeats the arithmetic of an unbroken one.
        layouts = layouts_for(problems[members[0]], len(members), memory_mib)
        waiting = [k for k in members if k not in fits]
        for rows in layouts.problems.chunks(len(waiting)):
            chunk = [waiting[row] for row in rows]
            for k, fit in zip(chunk, _fit_chunk([problems[k] for k in chunk], request, layouts), strict=True):
                fits[k] = fit
                if paths:
                    checkpoints.keep(paths[k], storage.encoded(fit))
            if progress:
                progress(len(fits), len(problems))
    return [fits[k] for k in range(len(problems))]
