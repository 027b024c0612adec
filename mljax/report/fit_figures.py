"""The figures of a fit's report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from mljax.checking.residuals import autocorrelation
from mljax.model import equations
from mljax.recordings import averages
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, typical_step
from mljax.report.canvas import GUIDE, MODEL, RECORDED, SECOND, grid_for, panels
from mljax.report.evidence import Evidence

_SPIKES_SHOWN = 30
_LAGS = 30


def _traces(evidence: Evidence) -> Figure:
    trace, shown = evidence.trace, evidence.simulations[: 1 if evidence.gate is None else 3]
    rows = 1 + len(shown) + (trace.current is not None)
    figure, axes = panels(rows, 1, 1.3 * rows + 0.5, sharex=True)
    for k, (axis, one) in enumerate(zip(axes, [trace, *shown], strict=False)):
        axis.plot(one.time, one.voltage, color=MODEL if k else RECORDED, linewidth=0.7)
        axis.set_ylabel(f"{'simulation' if k else 'recording'}\n(mV)")
        if k:
            axis.sharey(axes[0])
    low, high = trace.voltage.min(), trace.voltage.max()
    axes[0].set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    if trace.current is not None:
        axes[-1].plot(trace.time, trace.current, color=SECOND, linewidth=0.7)
        axes[-1].set_ylabel("injected\ncurrent")
    axes[-1].set_xlabel("time (ms)")
    return figure


def _overlay(axis: Any, traces: list[Trace], half: float, colour: str, label: str) -> None:
    spikes = [(trace, peak) for trace in traces for peak in find_spikes(trace).peaks][:_SPIKES_SHOWN]
    for trace, peak in spikes:
        part = slice(*np.searchsorted(trace.time, trace.time[peak] + half * np.array([-1, 2])))
        axis.plot(
            trace.time[part] - trace.time[peak], trace.voltage[part], color=colour, linewidth=0.7, alpha=0.5
        )
    axis.plot([], [], color=colour, label=label if spikes else f"{label}: no spike")


def _spikes(evidence: Evidence) -> Figure:
    figure, (axis,) = panels(1, 1, 3.4)
    widths = find_spikes(evidence.trace).width
    half = max(5 * typical_step(evidence.trace), 3 * float(np.median(widths) if len(widths) else 2))
    _overlay(axis, evidence.simulations, half, MODEL, "simulations")
    _overlay(axis, [evidence.trace], half, RECORDED, "recording")
    axis.set(xlabel="time from the peak (ms)", ylabel="V (mV)")
    axis.legend(frameon=False)
    return figure


def _gate(trace: Trace, gate: np.ndarray) -> Figure:
    figure, (axis,) = panels(1, 1, 2.6)
    axis.fill_between(trace.time, gate[1], gate[2], color=MODEL, alpha=0.3, linewidth=0, label="95% band")
    axis.plot(trace.time, gate[0], color=MODEL, linewidth=0.7, label="mean given the whole trace")
    axis.set(xlabel="time (ms)", ylabel="gate U")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _currents(evidence: Evidence, gate: np.ndarray) -> Figure:
    figure, (axis,) = panels(1, 1, 2.8)
    params, time = evidence.fit.params, evidence.trace.time
    voltage: Any = evidence.trace.voltage
    axis.plot(
        time, equations.potassium_current(params, voltage, gate[0]), color=MODEL, linewidth=0.7, label="K"
    )
    axis.plot(time, equations.calcium_current(params, voltage), color=SECOND, linewidth=0.7, label="Ca")
    axis.set(xlabel="time (ms)", ylabel="outward current (uA/cm2)")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _phase_plane(evidence: Evidence, gate: np.ndarray) -> Figure:
    figure, (axis,) = panels(1, 1, 4.2)
    params, voltage, current = evidence.fit.params, evidence.trace.voltage, evidence.trace.current
    grid: Any = np.linspace(voltage.min() - 5, voltage.max() + 5, 400)
    injected = 0.0
    if current is not None:
        usual = averages.median(current, averages.durations(evidence.trace))
        injected = evidence.fit.auxiliary["gain"]["value"] * usual
    base, slope = equations.voltage_drift_terms(params, grid, injected)
    axis.plot(
        evidence.simulations[0].voltage,
        evidence.simulated_gates[0],
        color=MODEL,
        linewidth=0.5,
        label="simulation",
    )
    axis.plot(voltage, gate[0], color=RECORDED, linewidth=0.5, label="recording, smoothed gate")
    axis.plot(
        grid, np.where(grid > params.V_K, -base / slope, np.nan), "--", color=SECOND, label="V nullcline"
    )
    axis.plot(grid, equations.gate_kinetics(params, grid)[0], "--", color=GUIDE, label="U nullcline")
    top = 1.3 * gate[0].max()
    axis.set(xlabel="V (mV)", ylabel="gate U", xlim=(grid[0], grid[-1]), ylim=(-0.05 * top, top))
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def _residuals(trace: Trace, residuals: np.ndarray) -> Figure:
    figure, (series, quantiles, lags) = panels(1, 3, 3.0, width_ratios=(2, 1, 1))
    series.plot(trace.time[1:], residuals, color=RECORDED, linewidth=0.4)
    series.set(xlabel="time (ms)", ylabel="standardised innovation")
    normal = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    quantiles.plot(normal, np.sort(residuals), ".", color=RECORDED, markersize=2)
    quantiles.axline((0, 0), slope=1, color=GUIDE, linestyle="--")
    quantiles.set(xlabel="normal quantile", ylabel="observed quantile")
    lags.bar(np.arange(1, _LAGS + 1), autocorrelation(residuals, _LAGS), color=RECORDED)
    lags.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(residuals)), color=GUIDE, alpha=0.3, linewidth=0)
    lags.set(xlabel="lag (samples)", ylabel="autocorrelation")
    return figure


def _convergence(evidence: Evidence) -> Figure:
    fit = evidence.fit
    if fit.iterates is not None:
        figure, axes = grid_for(len(fit.free))
        for axis, name, values in zip(axes, fit.free, fit.iterates.T, strict=True):
            axis.axhspan(
                values[-1] - fit.se[name], values[-1] + fit.se[name], color=GUIDE, alpha=0.2, linewidth=0
            )
            axis.plot(values, color=MODEL)
            axis.set_title(name)
        figure.supxlabel("SAEM iteration (grey: one standard error around the estimate)", fontsize="medium")
        return figure
    figure, (axis,) = panels(1, 1, 2.4)
    heights = np.array(fit.local_maxima or [fit.log_likelihood])
    starts = np.arange(1, len(heights) + 1)
    axis.plot(starts, heights[0] - heights, "o", color=MODEL, clip_on=False)
    axis.set_yscale("symlog")
    axis.set(
        xlabel="start, best first",
        ylabel="log-likelihood\nbelow the best",
        xticks=starts[:: 1 + len(starts) // 25],
    )
    axis.set_ylim(max(10.0, 2 * np.nanmax(np.where(np.isfinite(heights), heights[0] - heights, 0))), -0.2)
    return figure


def draw(evidence: Evidence) -> dict[str, Figure]:
    drawn = {"traces": _traces(evidence)}
    if evidence.gate is None or evidence.residuals is None:
        return drawn
    return drawn | {
        "spikes": _spikes(evidence),
        "gate": _gate(evidence.trace, evidence.gate),
        "currents": _currents(evidence, evidence.gate),
        "phase_plane": _phase_plane(evidence, evidence.gate),
        "residuals": _residuals(evidence.trace, evidence.residuals),
        "convergence": _convergence(evidence),
    }
