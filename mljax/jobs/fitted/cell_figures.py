"""The figures of a real cell's channels."""

import warnings
from collections.abc import Collection

import numpy as np
from matplotlib.figure import Figure

from mljax.jobs.fitted.determination import drawn_conductances, steady_currents
from mljax.jobs.fitted.fit_result import Fit, cell_of
from mljax.model import equations
from mljax.presentation.canvas import GUIDE, MODEL, SECOND, grid_for, panels
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, current_at
from mljax.solvers.uncertainty import Z_95


def _channel_panels(
    time: np.ndarray, voltage: np.ndarray, currents: dict[str, np.ndarray], unit: str
) -> Figure:
    figure, (top, *axes) = panels(
        -(-(len(currents) + 1) // 2), 2, 1.2 + 0.55 * len(currents), used=len(currents) + 1, sharex=True
    )
    top.plot(time, voltage, color=SECOND, linewidth=0.7)
    top.set_ylabel("V (mV)")
    for axis, (name, current) in zip(axes, currents.items(), strict=True):
        axis.axhline(0, color=GUIDE, linewidth=0.5)
        axis.plot(time, current, color=MODEL, linewidth=0.7)
        axis.set_ylabel(name)
    figure.supxlabel("time (ms)", fontsize="medium")
    figure.supylabel(f"outward current ({unit})", fontsize="medium")
    return figure


_NEGLIGIBLE = 1e-7  # of the largest current, as is that of a channel which was left out


_CURRENTS_SHOWN_MS = 300.0


def _channel_figure(fit: Fit) -> Figure:
    """Around the first spikes of the fitted sweep that has most."""

    trace, cell = max(fit.traces, key=lambda one: len(find_spikes(one).peaks)), cell_of(fit)
    first = max([trace.start, *(trace.time[find_spikes(trace).peaks[:1]] - _CURRENTS_SHOWN_MS / 5)])
    time = np.arange(trace.start, min(first + _CURRENTS_SHOWN_MS, trace.time[-1]), 0.05)
    current, shown, in_pa = current_at(trace, time), time >= first, fit.whole_cell is not None
    with warnings.catch_warnings(action="ignore"):  # the page gives the fit's warnings already
        run = fit.simulate(current=Trace(np.full(len(time), trace.voltage[0]), 0.05, current), seed=fit.seed)
    before = None if current is None else np.append(current[0], current[:-1])
    voltage = cell.rig.membrane(run.voltage, before)[shown]
    currents = equations.currents_along(cell, voltage, [run.gates[name][shown] for name in fit.model.hidden])
    least, unit = _NEGLIGIBLE * np.abs(list(currents.values())).max(), float(cell.gain) if in_pa else 1
    scaled = {name: values / unit for name, values in currents.items() if np.abs(values).max() > least}
    return _channel_panels(time[shown], voltage, scaled, "pA" if in_pa else "uA/cm2")


def _correlations(draws: dict[str, np.ndarray]) -> Figure:
    figure, (axis,) = panels(1, 1, 4.6)
    matrix = np.corrcoef(np.log(list(draws.values())))
    image = axis.imshow(np.where(np.eye(len(draws)), np.nan, matrix), cmap="RdBu_r", vmin=-1, vmax=1)
    axis.set_xticks(range(len(draws)), list(draws), rotation=90)
    axis.set_yticks(range(len(draws)), list(draws))
    figure.colorbar(image, label="correlation of the logarithms")
    return figure


def _steady_currents(fit: Fit, kept: Collection[str]) -> Figure:
    """Over the recorded voltages below threshold."""
    lowest = min(trace.voltage.min() for trace in fit.traces)
    voltage = np.linspace(lowest, max(fit.settings["landmarks"]["threshold"] - 5, lowest + 5), 48)
    currents = steady_currents(fit, voltage)
    names = ["net", *(name for name in kept if name in currents)]
    figure, axes = grid_for(len(names))
    for axis, name in zip(axes, names, strict=True):
        (value, sd), colour = currents[name], SECOND if name == "net" else MODEL
        axis.fill_between(
            voltage, value - Z_95 * sd, value + Z_95 * sd, color=colour, alpha=0.25, linewidth=0
        )
        axis.plot(voltage, value, color=colour)
        axis.set_title(name)
        axis.sharey(axes[0])
    figure.supxlabel("V (mV)", fontsize="medium")
    figure.supylabel(f"outward current ({fit.traces[0].current_unit or 'units'})", fontsize="medium")
    return figure


def draw(fit: Fit) -> dict[str, Figure]:
    drawn, draws = {"channels": _channel_figure(fit)}, drawn_conductances(fit)
    if len(draws) > 1 and fit.alternatives:
        drawn |= {"trade_offs": _correlations(draws), "steady_currents": _steady_currents(fit, draws)}
    return drawn
