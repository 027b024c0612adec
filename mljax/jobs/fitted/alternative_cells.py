"""A fit's alternatives, run side by side: cells that its sweeps cannot tell from the fitted one."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from mljax.batch import calls, padding
from mljax.batch.mapping import Task
from mljax.features import quick_paths
from mljax.features.measurement import Detector
from mljax.features.quick_paths import BIN_MS, Drive, Gauge
from mljax.jobs.fitted.fit_result import Fit, cell_of
from mljax.jobs.score.prediction import SweepScore
from mljax.model.cell import Cell
from mljax.recordings import protocols
from mljax.recordings.trace import Trace
from mljax.solvers.normal_law import spread

CELLS = 32  # the first pair is the fitted one
Z_90 = 1.645


_RESET_MV = 15.0
_FEWEST_BINS = 2 * padding.BLOCK  # so that usual sweeps and steps share one compile
_MOST_BINS_IN_DETAIL = 16 * padding.BLOCK


class QuickPath(NamedTuple):
    time: np.ndarray
    voltage: np.ndarray
    spikes: np.ndarray  # their times


def cells_of(fit: Fit) -> Cell:
    """Without alternatives, all are the fitted cell."""
    cell = cell_of(fit)
    values = {
        name: cast(Array, np.r_[[cell[name]] * 2, np.resize(x, CELLS - 2)])
        for name, x in fit.alternatives.items()
    }
    return jax.tree.map(
        lambda x: np.broadcast_to(x, CELLS).astype(padding.working_dtype()), cell.replace(**values)
    )


class CellStimulus(NamedTuple):
    """For a fit's `cells`: a row of bins for each, or one row for all."""

    fit: Fit
    cells: Cell
    currents: np.ndarray
    first_voltage: float
    spikes: float  # about so many are expected
    seed: int = 0

    @property
    def bins(self) -> int:
        return self.currents.shape[-1]


class _Simulated(NamedTuple):
    spikes: Array
    last_row: Array
    time: Array | None
    voltage: Array | None


def _paths(
    cells: Cell, drive: Drive, gauge: Gauge, seed: Array, *, room: int, steps_per_row: int
) -> _Simulated:
    paths = quick_paths.run_paths(cells, drive, gauge, jax.random.key(seed), room, steps_per_row)
    return _Simulated(paths.spikes, paths.last_row, paths.totals.time, paths.voltage)


def _call(stimulus: CellStimulus, room: int) -> calls.Call[_Simulated]:
    fit, bins, dtype = stimulus.fit, stimulus.bins, padding.working_dtype()
    length, threshold = padding.padded_length(max(bins, _FEWEST_BINS)), fit.firing["threshold_mV"]
    padded = np.pad(np.atleast_2d(stimulus.currents).astype(dtype), ((0, 0), (0, length - bins)), "edge")
    numbers = np.arange(CELLS, dtype=np.int32)
    ends = np.full((CELLS, 2), [stimulus.first_voltage, BIN_MS * bins], dtype)
    arguments = (
        stimulus.cells,
        Drive._make([np.broadcast_to(padded, (CELLS, length)), numbers, *ends.T, numbers // 2]),
        quick_paths.make_gauge(
            Detector._make([threshold, threshold - _RESET_MV]), fit.settings["landmarks"]["threshold"], 0
        ),
        np.uint32(stimulus.seed),
    )
    steps_per_row = 1 if bins <= _MOST_BINS_IN_DETAIL else quick_paths.STEPS_PER_ROW
    task = Task.of(_paths, room=room, steps_per_row=steps_per_row)
    return calls.Call(task, arguments, CELLS * quick_paths.path_bytes(length, room, steps_per_row))


def _quick_paths(found: _Simulated, duration: float) -> list[QuickPath]:
    trains = [row[row <= duration] for row in np.asarray(found.spikes, float).T]
    if found.time is None or found.voltage is None:
        return [QuickPath(train[:0], train[:0], train) for train in trains]
    time, voltage = (np.asarray(x[1 : found.last_row + 1], float).T for x in (found.time, found.voltage))
    return list(map(QuickPath, time, voltage, trains))


def run_cells(
    stimuli: Sequence[CellStimulus], memory_mib: float | None, *, only_spikes: bool = False
) -> list[list[QuickPath]]:
    """The path of each cell under each stimulus. All go side by side."""

    def part(found: _Simulated) -> _Simulated:
        return found._replace(time=None, voltage=None) if only_spikes else found

    rooms, paths = {k: quick_paths.room_for(one.spikes) for k, one in enumerate(stimuli)}, {}
    while rooms:
        order = sorted(rooms, key=lambda k: (rooms[k], stimuli[k].bins))
        results = calls.results((_call(stimuli[k], rooms[k]) for k in order), memory_mib, part)
        larger = {}
        for k, found in zip(order, results, strict=True):
            paths[k] = _quick_paths(found, BIN_MS * stimuli[k].bins)
            # A cell may fire more than there was room for, though not once in every bin.
            if max(len(path.spikes) for path in paths[k]) == rooms[k] < stimuli[k].bins:
                larger[k] = 2 * rooms[k]
        rooms = larger
    return [paths[k] for k in range(len(stimuli))]


def sweep_stimulus(fit: Fit, cells: Cell, trace: Trace, spikes: float, seed: int = 0) -> CellStimulus:
    return CellStimulus(fit, cells, protocols.binned_current(trace, BIN_MS), trace.voltage[0], spikes, seed)


def count_range(paths: Sequence[QuickPath], trace: Trace, score: SweepScore) -> list[int]:
    """The 90% range of a sweep's count. It holds the fitted cell's own runs, which `score` describes."""
    (fewest, most), middle = score["predicted_range"], score["predicted_spikes"]
    counts = np.array([(path.spikes >= score["window_ms"][0] - trace.start).sum() for path in paths[2:]])
    # No cell repeats its count to the spike.
    reach = max(Z_90 * float(spread(counts)), min(middle, 1))
    return [max(round(min(middle - reach, fewest)), 0), round(max(middle + reach, most))]
