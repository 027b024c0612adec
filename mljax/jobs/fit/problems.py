"""From sweeps and a request to a problem that is ready to fit."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from mljax.errors import InputError
from mljax.methods.base import FitRequest, Prepared
from mljax.recordings import protocols
from mljax.recordings.clamp.commands import hold_out_commands
from mljax.recordings.current_units import compare_units
from mljax.recordings.trace import Trace, by_mode, noted, require_usable, with_checksum


@dataclass(frozen=True)
class FitProblem:
    recorded: Sequence[Trace]  # in current clamp, as they were given
    prepared: Prepared
    notes: list[str]
    warnings: list[str]
    unseen: Sequence[Trace]  # to predict afterwards
    position: np.ndarray | None = None  # the estimate, if the fit of a population has found it already
    clamped: Sequence[Trace] = ()  # as `recorded` and `unseen`, but in voltage clamp
    clamped_unseen: Sequence[Trace] = ()

    @property
    def shape(self) -> tuple:
        """Problems of one shape share a compile and a batch."""
        one = self.prepared
        sizes = tuple(x.shape for x in jax.tree.leaves((one.series, one.target.aim, one.free.space.clamped)))
        return sizes, one.free.space.free, one.method, one.target.term

    @property
    def sizes(self) -> tuple[int, int]:
        """The samples of the whole series, and of the part that is searched."""
        return len(self.prepared.series.dt), len(self.prepared.excerpt.dt)


class CellSweeps(NamedTuple):
    """Of one cell."""

    fitted: Sequence[Trace]
    unseen: Sequence[Trace] = ()


def held_out(sweeps: Sequence[Trace]) -> CellSweeps:
    """Fit a few of one cell's usable sweeps, and keep the others to predict."""
    fitted, unseen = list[Trace](), list[Trace]()
    for own, split in zip(
        by_mode(list(map(with_checksum, sweeps))), (protocols.hold_out, hold_out_commands), strict=True
    ):
        if own:
            found = split(own)
            fitted += [noted(trace, found.note) for trace in found.fitted]
            unseen += found.unseen
    return CellSweeps(fitted, unseen)


def named_sweeps(traces: Sequence[Trace], wanted: Sequence[int | None]) -> CellSweeps:
    """Fit those with the `wanted` numbers, and keep the others to predict."""
    if missing := [number for number in wanted if number not in [trace.sweep for trace in traces]]:
        raise InputError(
            f"{traces[0].source}: there is no usable sweep {missing[0]}. `mljax info` lists them."
        )
    return CellSweeps([x for x in traces if x.sweep in wanted], [x for x in traces if x.sweep not in wanted])


def _problem(request: FitRequest, sweeps: CellSweeps, prepared: Prepared, warnings: list[str]) -> FitProblem:
    (recorded, clamped), (unseen, clamped_unseen) = map(by_mode, sweeps)
    notes = [
        *dict.fromkeys(note for trace in (*prepared.traces, *clamped) for note in trace.notes),
        *prepared.notes,
    ]
    if ignored := [name for name in request.free if name in request.held]:
        notes.append(f"{', '.join(ignored)}: free, so the given value is not used (--free).")
    problem = FitProblem(recorded, prepared, notes, warnings, unseen, None, clamped, clamped_unseen)
    prepared.method.require_affordable(prepared.free.space, *problem.sizes)
    return problem


def prepare_alike(cells: Sequence[CellSweeps], request: FitRequest) -> list[FitProblem]:
    """A problem for each cell of a population."""
    for trace in [trace for fitted, unseen in cells for trace in (*fitted, *unseen)]:
        require_usable(trace)
    warnings = [compare_units(by_mode([*fitted, *unseen])[0]) for fitted, unseen in cells]
    for cell in cells:
        request.method.require_modes(cell.fitted)
    each = request.method.prepare_alike([cell.fitted for cell in cells], request)
    return list(map(partial(_problem, request), cells, each, warnings))


def prepare(sweeps: CellSweeps, request: FitRequest) -> FitProblem:
    """One problem, pooled if several sweeps are fitted."""
    return prepare_alike([sweeps], request)[0]


def by_shape(problems: Sequence[FitProblem]) -> list[list[int]]:
    """The places of those that can share a batch."""
    places = defaultdict(list)
    for k, problem in enumerate(problems):
        places[problem.shape].append(k)
    return list(places.values())
