"""From sweeps and a request to a problem that is ready to fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax

from mljax.methods.base import FitRequest, Prepared
from mljax.recordings import protocols
from mljax.recordings.current_units import compare_units
from mljax.recordings.trace import Trace, noted, require_usable, with_checksum


@dataclass(frozen=True)
class FitProblem:
    recorded: Sequence[Trace]  # as they were given
    prepared: Prepared
    notes: list[str]
    warnings: list[str]
    unseen: Sequence[Trace]  # to predict afterwards

    @property
    def shape(self) -> tuple:
        """Problems of one shape share a compile and a batch."""
        one = self.prepared
        sizes = tuple(x.shape for x in jax.tree.leaves((one.series, one.target.aim)))
        return sizes, one.free.space.free, one.method, one.target.comparison

    @property
    def sizes(self) -> tuple[int, int]:
        """The samples of the whole series, and of the part that is searched."""
        return len(self.prepared.series.dt), len(self.prepared.excerpt.dt)


def prepare(traces: Sequence[Trace], request: FitRequest, unseen: Sequence[Trace] = ()) -> FitProblem:
    """One problem, pooled if there are several `traces`."""
    for trace in (*traces, *unseen):
        require_usable(trace)
    warnings, prepared = compare_units([*traces, *unseen]), request.method.prepare(traces, request)
    notes = [*dict.fromkeys(note for trace in prepared.traces for note in trace.notes), *prepared.notes]
    if ignored := [name for name in request.free if name in request.held]:
        notes.append(f"{', '.join(ignored)}: free, so the given value is not used (--free).")
    problem = FitProblem(traces, prepared, notes, warnings, unseen)
    prepared.method.require_affordable(prepared.free.space, *problem.sizes)
    return problem


def prepare_held_out(sweeps: Sequence[Trace], request: FitRequest) -> FitProblem:
    """Fit a few of one cell's usable sweeps, and keep the others to predict."""
    fitted, unseen, note = protocols.hold_out(list(map(with_checksum, sweeps)))
    return prepare([noted(trace, note) for trace in fitted], request, unseen)
