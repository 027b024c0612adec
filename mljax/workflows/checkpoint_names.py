"""A checkpoint's name is a hash of what was asked for, spelled as the first release spelled it.

The spelling is a stored format. Classes may be renamed, and a new field counts only where it is set,
so that every earlier checkpoint is still found.
"""

import dataclasses
from typing import Any

from mljax.batch.checkpoints import fingerprint
from mljax.workflows.preparing import FitProblem, FitRequest
from mljax.workflows.replicate import StudyPlan

_STORED_LABELS = {"Estimator": "Settings", "StudyPlan": "Recipe", "FitRequest": "Request"}


def _spell(value: Any) -> str:
    if not dataclasses.is_dataclass(value):
        return repr(value)
    entries = [
        f"{field.name}={_spell(getattr(value, field.name))}"
        for field in dataclasses.fields(value)
        if field.repr and not (field.default is None and getattr(value, field.name) is None)
    ]
    label = type(value).__name__
    return f"{_STORED_LABELS.get(label, label)}({', '.join(entries)})"


def of_chunk(plan: StudyPlan, batch: tuple) -> str:
    """`batch` holds the replicates' scenarios, seeds and indices."""
    description = f"mljax.batch.study.numbered_replicate(('recipe', {_spell(plan)}),) {batch[0].space.free}"
    return f"{fingerprint(description, batch)}.npz"


def of_fit(problem: FitProblem, request: FitRequest) -> str:
    origins = [(trace.source, trace.sweep, trace.start, trace.checksum) for trace in problem.traces]
    description = f"{_spell(request)} {_spell(problem.settings)} {origins} {problem.notes}"
    unseen = [(trace.voltage, trace.current, trace.dt) for trace in problem.unseen]
    return f"{fingerprint(description, (problem.series, problem.space, unseen))}.json"
