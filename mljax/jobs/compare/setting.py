"""From a cell's recordings to the rows that are compared, with the model that all of them share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import NamedTuple, cast

import numpy as np

from mljax import limits
from mljax.batch import padding
from mljax.batch.clamp_series import join_clamped
from mljax.batch.mapping import joined, stack
from mljax.errors import InputError
from mljax.filters.interface import Filter
from mljax.jobs.fit.problems import CellSweeps, prepare
from mljax.methods.base import FitRequest, Prepared
from mljax.methods.clamp import clamp_priors
from mljax.methods.clamp.clamp_samples import as_fitted, binned_sweeps
from mljax.model.changes import Changes, changeable
from mljax.model.series import Series
from mljax.objectives.balance.balance_term import MOST_ROWS, BalanceFilter, Grouped
from mljax.objectives.balance.model_errors import Origins
from mljax.objectives.balance.rows import Rows, rows_of_clamp, rows_of_sweep, sampled
from mljax.objectives.chosen import left_out_ms
from mljax.objectives.current_term import ClampFilter
from mljax.objectives.space import Space
from mljax.recordings import protocols
from mljax.recordings.clamp.membrane_test import membrane_test
from mljax.recordings.landmarks import USUAL, Landmarks
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, by_mode

_LEAST_SAMPLES = 4 * padding.BLOCK  # so that most cells share a compile
_JUMP_SHARE = 1 / 20  # of the current's range


class Sweep(NamedTuple):
    trace: Trace  # as it is fitted
    row: np.ndarray  # of each sample, among the sweep's own; or -1
    rows: Rows


class Mode(NamedTuple):
    """All recordings' sweeps in one clamp."""

    likelihood: Filter
    sweeps: list[list[Sweep]]
    grouped: Grouped  # with a row for each recording

    @property
    def sizes(self) -> list[int]:
        return [sum(len(one.rows.time) for one in own) for own in self.sweeps]


@dataclass(frozen=True)
class Setting:
    prepared: Prepared
    space: Space
    changes: Changes
    cell: Landmarks
    modes: list[Mode]
    rows: Rows  # by mode, then by recording, and then by sweep
    origins: Origins
    notes: list[str]

    @property
    def calm(self) -> np.ndarray:
        """The current that would move the cell by 10 mV; and in voltage clamp, a share of the usual one."""
        clamped, rows = self.origins.clamped, self.rows
        usual = np.average(rows.activity**2, weights=rows.duration * clamped + 1e-30) ** 0.5
        return np.where(clamped, 0.3 * usual, 10 / self.cell.tau)


def _spread(traces: Sequence[Trace], most: int) -> list[Trace]:
    """Evenly, by what is imposed. Sweeps that are alike stay in the order of their recording."""
    imposed = [one.voltage if one.clamp == "voltage" else one.current for one in traces]
    order = np.argsort([0 if x is None else x.mean() for x in imposed], kind="stable")
    return [traces[k] for k in np.unique(order[np.linspace(0, len(traces) - 1, most).round().astype(int)])]


def chosen_sweeps(traces: Sequence[Trace]) -> list[Trace]:
    """Of one recording: up to so many in each clamp, and fewer if they are long."""
    longest = max(np.ptp(one.time) for one in traces) / 1000
    most = int(np.clip(limits.COMPARED_SECONDS // longest, 1, limits.COMPARED_SWEEPS))
    return [one for own in by_mode(traces) if own for one in _spread(own, most)]


def _few_enough(sweeps_at: Callable[[int], list[list[Sweep]]]) -> list[list[Sweep]]:
    """The rows are made coarser until there is room for them."""
    for doublings in range(12):
        found = sweeps_at(2**doublings)
        if all(sum(len(one.rows.time) for one in own) <= MOST_ROWS for own in found):
            return found
    raise InputError(f"{found[0][0].trace.source}: this is too much to compare. Choose fewer with --sweep.")


def _grouped(series: Series, sweeps: Sequence[Sweep], places: Sequence[slice]) -> Grouped:
    row, first = np.full(len(series.dt), -1, np.int32), 0
    for one, place in zip(sweeps, places, strict=True):
        row[place], first = np.where(one.row < 0, -1, one.row + first), first + len(one.rows.time)
    duration = np.concatenate([one.rows.duration for one in sweeps])[row]
    weight = (row >= 0) * (1 if series.clamp is None else series.clamp.counted_ms) / duration
    return Grouped._make([series, row, weight.astype(series.dt.dtype)])


def _in_current_clamp(recordings: Sequence[Sequence[Trace]], cell: Landmarks) -> Mode:
    everything = [one for own in recordings for one in own]
    has_input = everything[0].current is not None
    reach = protocols.current_range(everything) if has_input else 0.0
    jump = np.inf if has_input and protocols.fluctuates(everything) else _JUMP_SHARE * reach
    fine = [[(one, sampled(one, cell.width, min(jump, reach / 5))) for one in own] for own in recordings]

    def sweeps_at(coarseness: int) -> list[list[Sweep]]:
        return [[Sweep(x, *rows_of_sweep(one, x, cell, jump, coarseness)) for one, x in own] for own in fine]

    found, grouped = _few_enough(sweeps_at), []
    ends = [np.cumsum([len(one.row) for one in own]) for own in found]
    length = padding.padded_length(max(_LEAST_SAMPLES, *(own[-1] for own in ends)))
    for own, stops in zip(found, ends, strict=True):
        series = padding.join_sweeps([one.trace for one in own], None, length)
        grouped.append(_grouped(series, own, list(map(slice, [0, *stops], stops))))
    return Mode(BalanceFilter(), found, stack(grouped))


def _in_voltage_clamp(recordings: Sequence[Sequence[Trace]], settling: float, *, subtracted: bool) -> Mode:
    binned = [binned_sweeps(own, settling)[0] for own in recordings]

    def sweeps_at(coarseness: int) -> list[list[Sweep]]:
        return [
            [
                Sweep(as_fitted(one, bins), *rows_of_clamp(bins, coarseness))
                for one, bins in zip(*own, strict=True)
            ]
            for own in zip(recordings, binned, strict=True)
        ]

    found, length = _few_enough(sweeps_at), max(len(join_clamped(own).series.dt) for own in binned)
    each = map(partial(join_clamped, length=length), binned)
    grouped = [_grouped(series, own, places) for own, (series, places) in zip(found, each, strict=True)]
    return Mode(ClampFilter(subtracted=subtracted), found, stack(grouped))


def _origins(modes: Sequence[Mode]) -> Origins:
    numbers = count()
    each = [
        np.tile([recording, next(numbers), one.trace.clamp == "voltage"], (len(one.rows.time), 1))
        for mode in modes
        for recording, own in enumerate(mode.sweeps)
        for one in own
    ]
    recording, sweep, clamped = np.concatenate(each).T
    return Origins(recording, sweep, clamped > 0)


def _landmarks(prepared: Prepared, clamped: Sequence[Trace]) -> Landmarks:
    known = {name: x for name, x in prepared.landmarks.items() if np.isfinite(x)}
    return USUAL._replace(**known) if known else clamp_priors.landmarks_of(membrane_test(clamped))


def make_setting(recordings: Sequence[Sequence[Trace]], request: FitRequest) -> Setting:
    """The priors follow the first recording that fires. All have the same clamps."""
    free, clamped = zip(*map(by_mode, recordings), strict=True)
    fires = [any(len(find_spikes(one).peaks) for one in own) for own in free]
    problem = prepare(CellSweeps(recordings[int(np.argmax(fires))]), request)
    prepared, modes = problem.prepared, list[Mode]()
    cell, (held, changes) = _landmarks(prepared, clamped[0]), changeable(prepared.free.space.held)
    if free[0]:
        has_input = prepared.traces[0].current is not None
        inputs = [[one if has_input else replace(one, current=None) for one in own] for own in free]
        modes.append(_in_current_clamp(inputs, cell))
    if clamped[0]:
        settling = left_out_ms(request.given, is_ideal=held.access_MOhm is None)
        modes.append(_in_voltage_clamp(clamped, settling, subtracted=bool(request.given.get("subtracted"))))
    dtype = prepared.series.dt.dtype
    space = replace(prepared.free.space, held=held.astype(dtype), tonic=None, clamped=None, priors=None)
    rows = cast(Rows, joined([one.rows for mode in modes for own in mode.sweeps for one in own]))
    return Setting(prepared, space, changes, cell, modes, rows, _origins(modes), prepared.notes)
