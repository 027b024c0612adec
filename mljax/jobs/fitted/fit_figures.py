"""The figures of a fit's report."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from mljax.jobs.fitted.evidence import Evidence
from mljax.jobs.fitted.profiles import DROP_95, Profile
from mljax.model import equations
from mljax.presentation.canvas import GUIDE, MODEL, RECORDED, SECOND, grid_for, panels, titled
from mljax.recordings import averages
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, typical_step
from mljax.solvers.residuals import autocorrelation

_SPIKES_SHOWN = 30
_LAGS = 30


def _traces(evidence: Evidence) -> Figure:
    trace, shown = evidence.trace, evidence.simulations[: 1 if evidence.hidden is None else 3]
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


def _overlay(axis: Axes, traces: list[Trace], half: float, colour: str, label: str) -> None:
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


def _gates(evidence: Evidence, hidden: np.ndarray, voltage: np.ndarray) -> Figure:
    neuron, time = evidence.cell.neuron, evidence.trace.time
    states = equations.openings(evidence.cell, cast(Array, voltage), list(hidden[:, 0]))
    names = [*neuron.hidden, *(name for name in states if name not in neuron.hidden)]
    figure, axes = panels(len(names), 1, 0.9 + 1.3 * len(names), sharex=True)
    for axis, (_, low, high) in zip(axes, hidden, strict=False):
        axis.fill_between(time, low, high, color=MODEL, alpha=0.3, linewidth=0, label="95% band")
    for axis, name in zip(axes, names, strict=True):
        axis.plot(time, states[name], color=MODEL, linewidth=0.7, label="mean given the whole trace")
        unit = " (mV)" if name in neuron.loads else " (mM)" if name in neuron.pools else ""
        if synapse := neuron.synapses.get(name):
            unit = "\n(uA/cm2)" if synapse.reversal is None else "\n(mS/cm2)"
        axis.set_ylabel(name + unit + "\n(instant)" * (name not in neuron.hidden))
    axes[-1].set_xlabel("time (ms)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure


def _currents(evidence: Evidence, hidden: np.ndarray, voltage: np.ndarray) -> Figure:
    currents = equations.currents_along(evidence.cell, voltage, list(hidden[:, 0]))
    figure, axes = panels(len(currents), 1, 0.6 + 1.2 * len(currents), sharex=True)
    for axis, (name, current) in zip(axes, currents.items(), strict=True):
        axis.axhline(0, color=GUIDE, linewidth=0.5)
        axis.plot(evidence.trace.time, current, color=MODEL, linewidth=0.7)
        axis.set_ylabel(name)
    axes[-1].set_xlabel("time (ms)")
    figure.supylabel("outward current (uA/cm2)", fontsize="medium")
    return figure


def _phase_plane(evidence: Evidence, gate: np.ndarray, voltage: np.ndarray) -> Figure:
    figure, (axis,) = panels(1, 1, 4.2)
    cell, current, (name,) = evidence.cell, evidence.trace.current, evidence.cell.neuron.hidden
    grid = cast(Array, np.linspace(voltage.min() - 5, voltage.max() + 5, 400))
    injected = (
        0.0 if current is None else cell.gain * averages.median(current, averages.durations(evidence.trace))
    )
    base, slope = equations.voltage_drift_terms(cell, grid, injected)
    axis.plot(
        evidence.simulations[0].voltage,
        evidence.simulated_gate,
        color=MODEL,
        linewidth=0.5,
        label="simulation",
    )
    axis.plot(voltage, gate[0], color=RECORDED, linewidth=0.5, label="recording, smoothed gate")
    axis.plot(
        grid,
        np.where(slope * slope[len(grid) // 2] > 0, -base / slope, np.nan),
        "--",
        color=SECOND,
        label="V nullcline",
    )
    axis.plot(grid, equations.kinetics(cell, grid)[0][0], "--", color=GUIDE, label=f"{name} nullcline")
    top = 1.3 * gate[0].max()
    axis.set(xlabel="V (mV)", ylabel=f"gate {name}", xlim=(grid[0], grid[-1]), ylim=(-0.05 * top, top))
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def _residuals(trace: Trace, residuals: np.ndarray) -> Figure:
    figure, (series, quantiles, lags) = panels(1, 3, 3.0, widths=(2, 1, 1))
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
    axis.yaxis.set_major_formatter("{x:,.0f}")  # powers of ten would load the slow typesetter of formulas
    axis.set(
        xlabel="start, best first",
        ylabel="log-likelihood\nbelow the best",
        xticks=starts[:: 1 + len(starts) // 25],
    )
    axis.set_ylim(max(10.0, 2 * np.nanmax(np.where(np.isfinite(heights), heights[0] - heights, 0))), -0.2)
    return figure


def draw(evidence: Evidence) -> dict[str, Figure]:
    drawn = {"traces": _traces(evidence)}
    hidden, voltage = (
        evidence.hidden,
        evidence.trace.voltage if evidence.voltage is None else evidence.voltage,
    )
    if hidden is None or evidence.residuals is None:
        return drawn
    if evidence.cell.neuron.gates:
        drawn["spikes"] = _spikes(evidence)
    if evidence.cell.neuron.gates or evidence.cell.neuron.hidden:
        drawn["gate"] = _gates(evidence, hidden, voltage)
    drawn["currents"] = _currents(evidence, hidden, voltage)
    if evidence.cell.neuron.is_scalar:
        drawn["phase_plane"] = _phase_plane(evidence, hidden[0], voltage)
    return drawn | {
        "residuals": _residuals(evidence.trace, evidence.residuals),
        "convergence": _convergence(evidence),
    }


def profile_plots(profiles: Sequence[Profile]) -> Figure:
    figure, axes = grid_for(len(profiles))
    for axis, profile in zip(axes, profiles, strict=True):
        grid = np.linspace(profile.values[0], profile.values[-1], 100)
        axis.plot(grid, -(((grid - profile.estimate) / profile.se) ** 2) / 2, "--", color=GUIDE, linewidth=1)
        axis.plot(profile.values, profile.log_likelihood, ".-", color=MODEL)
        axis.axhline(-DROP_95, color=SECOND, linewidth=1)
        axis.set(
            xlabel=titled(profile.name, profile.unit),
            ylim=(min(-6, np.nanmedian(profile.log_likelihood)), 0.4),
        )
    figure.supylabel("log-likelihood", fontsize="medium")
    figure.suptitle(
        "Blue: profile. Dashed: implied by the standard error. Orange: 95% level.", fontsize="medium"
    )
    return figure
