"""The figures of an inferred input: all of the recording, and a part of it in detail."""

import numpy as np
from matplotlib.figure import Figure

from mljax.jobs.inputs.input_result import Inputs
from mljax.presentation.canvas import MODEL, RECORDED, SECOND, panels
from mljax.solvers.uncertainty import Z_95

_COLUMNS = 1200
_DETAIL_MS = 250.0


def _columns(values: np.ndarray) -> np.ndarray:
    """A row for each column of the picture."""
    size = max(1, len(values) // _COLUMNS)
    return values[: len(values) // size * size].reshape(-1, size)


def _courses(inputs: Inputs, part: slice) -> Figure:
    figure, (top, *axes) = panels(1 + len(inputs.estimate), 1, 2.2 + 1.7 * len(inputs.estimate), sharex=True)
    time, voltage = _columns(inputs.time[part]).mean(1), _columns(inputs.voltage[part])
    top.plot(time.repeat(2), np.c_[voltage.min(1), voltage.max(1)].ravel(), color=RECORDED, linewidth=0.6)
    top.set_ylabel("V (mV)")
    for axis, name, colour in zip(axes, inputs.estimate, (SECOND, MODEL), strict=False):
        mean, reach = (
            _columns(inputs.estimate[name][part]).mean(1),
            Z_95 * _columns(inputs.sd[name][part]).mean(1),
        )
        axis.fill_between(time, mean - reach, mean + reach, color=colour, alpha=0.25, linewidth=0)
        axis.plot(time, mean, color=colour, linewidth=0.7)
        axis.set_ylabel(f"{name}\n({inputs.unit})")
    axes[-1].set_xlabel("time (ms)")
    return figure


def draw(inputs: Inputs) -> dict[str, Figure]:
    drawn, time = {"inputs": _courses(inputs, slice(None))}, inputs.time
    if np.ptp(time) > 2 * _DETAIL_MS:
        start = np.clip(time[inputs.voltage.argmax()] - _DETAIL_MS / 2, time[0], time[-1] - _DETAIL_MS)
        drawn["input_detail"] = _courses(inputs, slice(*np.searchsorted(time, [start, start + _DETAIL_MS])))
    return drawn
