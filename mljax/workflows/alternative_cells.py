"""A fit's alternatives, run side by side: cells that its sweeps cannot tell from the fitted one."""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from mljax.batch import mapping, padding
from mljax.firing import quick_paths
from mljax.firing.measurement import Detector
from mljax.firing.quick_paths import BIN_MS, Drive, Gauge
from mljax.model.cell import Cell
from mljax.recordings import protocols
from mljax.recordings.trace import Trace
from mljax.results.fields import SweepScore
from mljax.results.records import Fit, cell_of

CELLS = 32  # the first is the fitted one

# A real cell's excitability drifts from sweep to sweep, which no fit to a few sweeps can see. So the
# alternatives' gains are spread by this sd, in the logarithm.
_DRIFT = 0.06

# An extrapolation's range is wider at each end by this many spikes, and this share of them.
_EXTRAPOLATION = (1.0, 0.1)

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
        name: cast(Array, np.r_[cell[name], np.resize(x, CELLS - 1)]) for name, x in fit.alternatives.items()
    }
    if values:
        drifts = [NormalDist(0, _DRIFT).inv_cdf(k / CELLS) for k in range(1, CELLS)]
        values["gain"] = values.get("gain", cell["gain"]) * np.exp(
            [0, *np.random.default_rng(0).permutation(drifts)]
        )
    cells = cell.replace(electrode=cell.electrode or 0.0).replace(**values)
    return jax.tree.map(lambda x: np.broadcast_to(x, CELLS).astype(padding.working_dtype()), cells)


def _paths(
    cells: Cell, drive: Drive, gauge: Gauge, seed: Array, *, room: int, steps_per_row: int
) -> tuple[Array, ...]:
    paths = quick_paths.run_paths(cells, drive, gauge, jax.random.key(seed), room, steps_per_row)
    return paths.totals.time, paths.voltage, paths.last_row, paths.spikes


def run_cells(
    fit: Fit, cells: Cell, currents: np.ndarray, first_voltage: float, spikes: float, seed: int = 0
) -> list[QuickPath]:
    """`currents` has a row of bins for each cell. About so many `spikes` are expected."""
    dtype, bins, threshold = padding.working_dtype(), currents.shape[1], fit.firing["threshold_mV"]
    padded = np.pad(
        currents, ((0, 0), (0, padding.padded_length(max(bins, _FEWEST_BINS)) - bins)), "edge"
    ).astype(dtype)
    numbers, ends = (
        np.arange(CELLS, dtype=np.int32),
        np.full((CELLS, 2), [first_voltage, BIN_MS * bins], dtype),
    )
    levels = np.array([threshold, threshold - _RESET_MV, fit.settings["landmarks"]["threshold"], 1], dtype)
    arrays = (
        cells,
        Drive._make([padded, numbers, *ends.T, numbers]),
        Gauge._make([Detector(*levels[:2]), *levels[2:], np.int32(1)]),
    )
    steps_per_row = 1 if bins <= _MOST_BINS_IN_DETAIL else quick_paths.STEPS_PER_ROW
    run = partial(mapping.run_one, _paths, *arrays, np.uint32(seed), steps_per_row=steps_per_row)
    found = run(room=(room := quick_paths.room_for(spikes)))
    # A cell may fire more than there was room for, though not once in every bin.
    while (found[3][-1] <= BIN_MS * bins).any() and room < bins:
        found = run(room=(room := 2 * room))
    time, voltage = (np.asarray(x[1 : found[2] + 1], float).T for x in found[:2])
    trains = [row[row <= BIN_MS * bins] for row in np.asarray(found[3], float).T]
    return list(map(QuickPath, time, voltage, trains))


def count_range(fit: Fit, trace: Trace, score: SweepScore, seed: int) -> list[int]:
    """The 90% range of a sweep's count. It holds the fitted cell's own runs, which `score` describes."""
    currents, (fewest, most) = (
        np.tile(protocols.binned_current(trace, BIN_MS), (CELLS, 1)),
        score["predicted_range"],
    )
    paths = run_cells(fit, cells_of(fit), currents, trace.voltage[0], most, seed)
    counts = [(path.spikes >= score["window_ms"][0] - trace.start).sum() for path in paths]
    (low, high), middle = np.quantile(counts, [0.05, 0.95]), score["predicted_spikes"]
    spare = _EXTRAPOLATION[0] + _EXTRAPOLATION[1] * middle if high and score.get("extrapolation") else 0
    # No cell repeats its count to the spike.
    either_side = 1 if middle else 0
    ends = min(low - spare, middle - either_side, fewest), max(high + spare, middle + either_side, most)
    return [max(round(ends[0]), 0), round(ends[1])]
