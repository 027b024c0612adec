"""Fit recordings."""

import dataclasses
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from mljax import provenance
from mljax.api import checks, solving
from mljax.api.options import Options
from mljax.api.outcomes import make_fit
from mljax.api.problems import Problem, Request, make_problem, make_request
from mljax.batch import checkpoints, mapping
from mljax.errors import InputError, OptionError
from mljax.recordings.trace import Trace
from mljax.report import messages, storage
from mljax.report.results import Fit

Progress = Callable[[int, int], None]


def _checkpoint_path(folder: Path, problem: Problem, request: Request) -> Path:
    origins = [(trace.source, trace.sweep, trace.start, trace.checksum) for trace in problem.traces]
    description = f"{request} {problem.settings} {origins} {problem.notes}"
    return folder / f"{checkpoints.fingerprint(description, (problem.series, problem.space))}.json"


def _restore(path: Path) -> Fit | None:
    try:
        stored = storage.load(path)
    except InputError:
        stored = None
    if not checkpoints.agreed(stored is not None) or stored is None:
        return None
    if difference := provenance.differences(stored.versions, provenance.library_versions()):
        warning = messages.other_code("This fit comes", difference)
        warnings.warn(warning, stacklevel=2)
        return dataclasses.replace(stored, warnings=[warning, *stored.warnings])
    return stored


def fit_problems(
    problems: Sequence[Problem],
    request: Request,
    memory_mib: float | None,
    checkpoint: Path | None,
    progress: Progress | None,
) -> list[Fit]:
    checks.memory_budget(memory_mib)
    paths = [_checkpoint_path(checkpoint, problem, request) for problem in problems] if checkpoint else []
    fits = {k: stored for k, path in enumerate(paths) if (stored := _restore(path))}
    by_shape = defaultdict(list)
    for k, problem in enumerate(problems):
        by_shape[problem.shape].append(k)
    for members in by_shape.values():
        # Planned for all members, so that a resumed job repeats the arithmetic of an unbroken one.
        layout = mapping.plan_layout(len(members), problems[members[0]].working_bytes, memory_mib)
        waiting = [k for k in members if k not in fits]
        for rows in layout.chunks(len(waiting)):
            chunk = [waiting[row] for row in rows]
            for k, solution in zip(
                chunk, solving.solve([problems[k] for k in chunk], request, layout), strict=True
            ):
                fits[k] = make_fit(problems[k], solution, request)
                if paths and checkpoints.is_first_process():
                    storage.save(fits[k], paths[k], overwrite=True)
            if progress:
                progress(len(fits), len(problems))
    return [fits[k] for k in range(len(problems))]


def _is_collection(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and (isinstance(data[0], Trace) or not np.isscalar(data[0]))
    return getattr(data, "ndim", 1) == 2 and not hasattr(data, "sampling_period")


def _each_trace(data: Any, dt: Any, current: Any) -> list[Trace]:
    currents = current if _is_collection(current) else [current] * len(data)
    if len(currents) != len(data):
        raise OptionError(
            f"There are {len(data)} traces but {len(currents)} currents. Give one each, or one for all."
        )
    traces = []
    for k, (one, injected) in enumerate(zip(data, currents, strict=True)):
        try:
            traces.append(checks.as_trace(one, dt, injected))
        except InputError as error:
            raise InputError(f"Trace {k} of {len(data)}: {error}") from None
    return traces


def fit(
    data: Any,
    *,
    dt: Any = None,
    current: Any = None,
    params: checks.Values = None,
    start: checks.Values = None,
    pool: bool = False,
    match_firing: bool = False,
    thin: int | None = None,
    seed: int = 0,
    memory_mib: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Any:
    """Estimate the parameters from a membrane potential, and check the fitted model against it.

    `data` is a `Trace`, a neo `AnalogSignal`, or an array in mV with its step `dt` in ms; the
    result is a `Fit`. A list of these, or an array of shape (traces, samples), gives a list of
    fits, or one fit to all of them with `pool`.

    `params` holds parameters at given values, and `start` replaces the automatic search.
    `match_firing` moves on to the nearest model that fires like the recording. `thin` keeps every
    n-th sample; by default the rate suits the spikes. With a `checkpoint` folder, a repeated call
    skips the traces that are done. `progress(done, total)` is called after each chunk.
    """
    request = make_request(params, start, thin, match_firing, seed, options)
    many = _is_collection(data)
    traces = _each_trace(data, dt, current) if many else [checks.as_trace(data, dt, current)]
    problems = [
        make_problem(group, request) for group in ([traces] if pool else [[trace] for trace in traces])
    ]
    fits = fit_problems(problems, request, memory_mib, Path(checkpoint) if checkpoint else None, progress)
    return fits if many and not pool else fits[0]
