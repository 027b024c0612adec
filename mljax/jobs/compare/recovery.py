"""A check on the user's own cell: block each kind in its fitted model, and see what a comparison says."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from mljax.batch.mapping import Progress
from mljax.choices import NOTHING
from mljax.jobs.compare.comparison_job import compare_sweeps
from mljax.jobs.compare.weighing import weigh
from mljax.jobs.fitted.fit_result import Fit, cell_of
from mljax.methods.base import FitRequest
from mljax.model.changes import changeable
from mljax.model.kinds import LEAK, kinds_of
from mljax.recordings.spikes import noise_of
from mljax.recordings.trace import Trace, current_at, typical_step

_LEAD_MS = 500.0  # in which the blocked cell finds its new rest
_OFFSET_MV, _LEAK_FACTOR = 1.0, 1.03  # its drift


class Recovery(TypedDict):
    factor: float
    runs: int
    right: int
    wrong: int
    missed: int
    undecided: int


def _changed(fit: Fit, kind: str, factor: float) -> Fit:
    cell, changes = changeable(cell_of(fit))
    kinds = kinds_of(fit.model)
    sizes = {
        size: cell[size] * (factor if kinds[name] == kind else 1) * (_LEAK_FACTOR if name == LEAK else 1)
        for name, (size,) in changes.channels
    }
    return replace(fit, model=cell.neuron, params=cell.params.replace(**sizes))


def _recorded(fit: Fit, like: Trace, offset: float, random: np.random.Generator) -> Trace:
    """Under the protocol of a sweep, with its noise."""
    if like.clamp == "voltage":
        current = fit.simulate(command=replace(like, voltage=like.voltage - offset)).current
        assert current is not None
        return replace(
            like, current=current + random.normal(0, noise_of(like.recorded_current), len(like.voltage))
        )
    dt = typical_step(like)
    lead, time = round(_LEAD_MS / dt), np.arange(like.start, like.time[-1] + dt / 2, dt)
    own = current_at(like, time + dt / 1000)
    current = None if own is None or "gain" not in fit.auxiliary else np.pad(own, (lead, 0), "edge")
    duration, seed = dt * (lead + len(time) - 1), int(random.integers(2**31))
    run = fit.simulate(current=current, dt=dt, duration=duration, v0=float(like.voltage[0]), seed=seed)
    voltage = run.voltage[lead:] + offset + random.normal(0, noise_of(like.voltage), len(time))
    return replace(like, voltage=voltage, dt=dt, current=own)


def _outcome(truth: str, changed: str | None) -> str:
    if changed is None:
        return "undecided"
    return "right" if changed == truth else "missed" if changed == NOTHING else "wrong"


def recoveries(
    fit: Fit,
    recordings: Sequence[Sequence[Trace]],
    request: FitRequest,
    runs: int,
    factor: float,
    memory_mib: float | None,
    progress: Progress | None,
) -> dict[str, Recovery]:
    """`fit` is that of the first recording alone. A kind that it has no current of is left out."""
    cell, changes = changeable(cell_of(fit))
    kinds, random, found = kinds_of(fit.model), np.random.default_rng(fit.seed), dict[str, Recovery]()
    present = [
        kinds[name] for name, (size,) in changes.channels if cell[size] > 0 and size not in fit.on_bound
    ]
    tried = [x for x in dict.fromkeys([NOTHING, *present]) if x != LEAK or not fit.settings.get("subtracted")]
    for kind in tried:
        blocked, tally = _changed(fit, kind, factor), Counter[str]()
        for run in range(runs):
            before = [_recorded(fit, one, 0, random) for one in recordings[0]]
            after = [_recorded(blocked, one, _OFFSET_MV, random) for one in recordings[1]]
            tally[
                _outcome(kind, weigh(compare_sweeps([before, after], request, memory_mib).curves).changed)
            ] += 1
            if progress:
                progress(len(found) * runs + run + 1, len(tried) * runs)
        found[kind] = Recovery(
            factor=1.0 if kind == NOTHING else factor,
            runs=runs,
            right=tally["right"],
            wrong=tally["wrong"],
            missed=tally["missed"],
            undecided=tally["undecided"],
        )
    return found
