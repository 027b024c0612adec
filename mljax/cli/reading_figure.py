"""What was read from a recording, so that a misreading shows at a glance."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mljax.presentation.canvas import MODEL, RECORDED, SECOND
from mljax.recordings.selection import spiking_window
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, railed

MOST_SWEEPS = 36
_COLUMNS_OF_PIXELS = 1500


def _outline(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value in each column of pixels, so that no spike is lost."""
    if len(time) <= 2 * _COLUMNS_OF_PIXELS:
        return time, values
    starts = np.unique(np.searchsorted(time, np.linspace(time[0], time[-1], _COLUMNS_OF_PIXELS)))
    extremes = [reduce.reduceat(values, starts) for reduce in (np.fmin, np.fmax)]
    return np.repeat(time[starts], 2), np.stack(extremes, axis=1).ravel()


def _draw_clamped(trace: Trace, above: Axes, below: Axes) -> None:
    above.plot(*_outline(trace.time, trace.recorded_current), color=RECORDED, linewidth=0.6)
    below.plot(*_outline(trace.time, trace.voltage), color=MODEL, linewidth=0.8)
    above.set_title(f"sweep {trace.sweep}: voltage clamp", loc="left", fontsize="medium")
    above.set_ylabel("pA")
    below.set_ylabel("mV")


def _draw(trace: Trace, above: Axes, below: Axes) -> None:
    peaks, time = find_spikes(trace).peaks, trace.time
    above.plot(*_outline(time, trace.voltage), color=RECORDED, linewidth=0.6)
    above.plot(time[peaks], trace.voltage[peaks], "v", color=SECOND, markersize=4)
    state = railed(trace) or f"{len(peaks)} spike{'s' * (len(peaks) != 1)}"
    above.set_title(f"sweep {trace.sweep}: {state}", loc="left", fontsize="medium")
    if len(peaks):
        window = spiking_window(trace)
        above.axvspan(window.start, window.time[-1], color=MODEL, alpha=0.12, linewidth=0)
    if trace.current is None:
        below.text(0.5, 0.5, "current unknown", ha="center", va="center", transform=below.transAxes)
        below.tick_params(left=False, labelleft=False)
    else:
        below.plot(*_outline(time, trace.current), color=MODEL, linewidth=0.8)
    above.set_ylabel("mV")
    below.set_ylabel("" if trace.current is None else trace.current_unit or "current")


def draw_reading(traces: Sequence[Trace]) -> Figure:
    """Of too many sweeps, an even selection."""
    places = np.unique(np.linspace(0, len(traces) - 1, min(len(traces), MOST_SWEEPS)).round().astype(int))
    columns = 1 if len(places) < 4 else 3
    rows = -(-len(places) // columns)
    figure = Figure(figsize=(13, 0.8 + (3.2 if columns == 1 else 2.1) * rows), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    firsts: dict[str, list[Axes | None]] = {"current": [None, None], "voltage": [None, None]}
    for k, place in enumerate(places):
        row, column, trace = 2 * (k // columns), k % columns, traces[place]
        first = firsts[trace.clamp]
        above = figure.add_subplot(grid[row, column], sharey=None if railed(trace) else first[0])
        below = figure.add_subplot(grid[row + 1, column], sharex=above, sharey=first[1])
        first[:] = [first[0] or (None if railed(trace) else above), first[1] or below]
        above.tick_params(labelbottom=False)
        (_draw if trace.clamp == "current" else _draw_clamped)(trace, above, below)
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    shown = f", {len(places)} of {len(traces)} sweeps" * (len(places) < len(traces))
    figure.suptitle(f"{traces[0].source}{shown}", parse_math=False)
    key = ". Triangles mark the spikes, and shading the automatic window." * (traces[0].clamp == "current")
    figure.supxlabel(f"time (ms){key}", fontsize="medium")
    return figure
