"""Fit many problems: grouped by shape, in chunks over all devices, with checkpoints."""

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from mljax import provenance
from mljax.batch import checkpoints, mapping
from mljax.batch.mapping import Progress
from mljax.errors import InputError
from mljax.results import messages, storage
from mljax.results.records import Fit
from mljax.workflows import checkpoint_names, fitting
from mljax.workflows.describing import make_fit
from mljax.workflows.preparing import FitProblem, FitRequest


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
        first = problems[members[0]]
        general = first.settings.likelihood.substeps is not None
        layout = mapping.plan_layout(len(members), first.working_bytes, memory_mib, alone=general)
        waiting = [k for k in members if k not in fits]
        for rows in layout.chunks(len(waiting)):
            chunk = [waiting[row] for row in rows]
            for k, outcome in zip(
                chunk, fitting.solve([problems[k] for k in chunk], request, layout), strict=True
            ):
                fits[k] = make_fit(problems[k], outcome, request)
                if paths and checkpoints.is_first_process():
                    storage.save(fits[k], paths[k], overwrite=True)
            if progress:
                progress(len(fits), len(problems))
    return [fits[k] for k in range(len(problems))]
