"""A fitted model as a voltage clamp would show it: its gates, its I-V curves, and each channel's current."""

from typing import cast

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mljax.jobs.fitted.fit_result import Fit, cell_of, drawn_cells, is_subtracted
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.roles import DRIFTS, RIG_OF_CLAMP
from mljax.presentation.canvas import GUIDE, MODEL, SECOND, grid_for, panels
from mljax.recordings.clamp.commands import binned
from mljax.recordings.step_options import step_current
from mljax.recordings.trace import Trace
from mljax.simulation.clamp_sampling import ClampRun, commanded, run_bins

_LEVELS_MV = np.arange(-120.0, 41.0, 10.0)
_USUAL_HOLDING_MV = -70.0
_STEP_MS = (50.0, 550.0)
_SWEEP_MS, _DT_MS = 700.0, 0.05
_NEGLIGIBLE = 1e-5  # of the largest current, as is that of a channel which was left out
_BAND_DRAWS = 1000
_FEW_GATES, _MOVES = 3, 0.2


def _gate_curves(cell: Cell, voltage: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """Each gate's steady state and, unless it is instant, its time constant."""
    at = cast(Array, voltage)
    hidden = equations.first_states(cell, at)
    steady, rates = (
        equations.openings(cell, at, hidden),
        dict(zip(cell.neuron.hidden, equations.kinetics(cell, at, hidden), strict=True)),
    )
    return {
        name: (
            np.asarray(steady[name] + 0 * at),
            np.asarray(1 / rates[name][1] + 0 * at) if name in rates else None,
        )
        for name in cell.neuron.gates
    }


def _draw_band(axis: Axes, voltage: np.ndarray, curve: np.ndarray, draws: np.ndarray) -> None:
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    axis.fill_between(voltage, low, high, color=MODEL, alpha=0.25, linewidth=0)
    axis.plot(voltage, curve, color=MODEL, linewidth=1)


def gate_figure(fit: Fit) -> Figure:
    """Over the commands that were fitted. Of many gates, only those that move there are shown."""
    commands = np.concatenate([view["command"] for view in fit.clamp_views])
    voltage = np.linspace(commands.min() - 5, commands.max() + 5, 80)
    own = _gate_curves(cell_of(fit), voltage)
    drawn = _gate_curves(cast(Cell, drawn_cells(fit, _BAND_DRAWS)), np.tile(voltage[:, None], _BAND_DRAWS))
    if len(own) > _FEW_GATES:
        own = {name: x for name, x in own.items() if np.ptp(x[0]) > _MOVES} or own
    pairs = 1 if len(own) <= _FEW_GATES else 2
    rows = -(-len(own) // pairs)
    figure, axes = panels(rows, 2 * pairs, 0.5 + (2.2 if pairs == 1 else 1.5) * rows, used=2 * len(own))
    for name, left, right in zip(own, axes[::2], axes[1::2], strict=False):
        (steady, tau), (steadies, taus) = own[name], drawn[name]
        left.set_title(f"{name}: steady state", fontsize="medium", loc="left")
        right.set_title(f"{name}: time constant (ms)", fontsize="medium", loc="left")
        _draw_band(left, voltage, steady, steadies)
        left.set_ylim(0, 1.05 * max(1, steady.max()))
        if tau is None or taus is None:
            right.text(0.5, 0.5, "instant", ha="center", transform=right.transAxes)
            right.set(xticks=[], yticks=[])
        else:
            _draw_band(right, voltage, tau, taus)
            right.set_ylim(0, min(right.get_ylim()[1], 3 * tau.max()))
    figure.supxlabel("V (mV)", fontsize="medium")
    return figure


def _family(fit: Fit) -> list[ClampRun]:
    """Under an ideal clamp, from the fitted holding potential."""
    holding, time = (
        fit.clamp["holding_mV"] if fit.clamp else _USUAL_HOLDING_MV,
        np.arange(0, _SWEEP_MS, _DT_MS),
    )
    steps: list[Trace] = [
        commanded(holding + step_current(time, x - holding, _STEP_MS), _DT_MS) for x in _LEVELS_MV
    ]
    cell = cell_of(fit).replace(**dict.fromkeys((*RIG_OF_CLAMP, *DRIFTS)))
    return run_bins(cell, [binned(trace, 0.0) for trace in steps], subtracted=is_subtracted(fit))


def _shown_currents(fit: Fit, runs: list[ClampRun], time: np.ndarray) -> dict[str, np.ndarray]:
    """Each with a row for each step."""
    names = [name for name in runs[0].currents if name not in fit.model.loads]
    currents = {name: np.stack([np.interp(time, x.time, x.currents[name]) for x in runs]) for name in names}
    largest = max(np.abs(x).max() for x in currents.values())
    shown = {name: x for name, x in currents.items() if np.abs(x).max() > _NEGLIGIBLE * largest}
    return shown if len(shown) == 1 else {"net": np.sum(list(currents.values()), axis=0)} | shown


def _draw_iv_curves(axis: Axes, during: np.ndarray) -> None:
    axis.axhline(0, color=GUIDE, linewidth=0.5)
    axis.plot(_LEVELS_MV, [x[np.abs(x).argmax()] for x in during], ".-", color=SECOND, label="peak")
    axis.plot(_LEVELS_MV, during[:, -1], ".-", color=MODEL, label="at the end of the step")


def _step_figures(fit: Fit) -> dict[str, Figure]:
    runs = _family(fit)
    time = max((run.time for run in runs), key=len)  # a step to the holding potential has fewer bins
    shown = _shown_currents(fit, runs, time)
    (traces, above), (curves, below) = (
        grid_for(len(shown)) if len(shown) > 2 else panels(1, len(shown), 2.8) for _ in range(2)
    )
    for (name, currents), over_time, over_voltage in zip(shown.items(), above, below, strict=True):
        over_time.plot(time, currents[::2].T, color=MODEL, linewidth=0.7)
        _draw_iv_curves(over_voltage, currents[:, (time >= _STEP_MS[0]) & (time < _STEP_MS[1])])
        over_time.set_title(name)
        over_voltage.set_title(name)
    for figure, words in ((traces, "time (ms)"), (curves, "V (mV)")):
        figure.supxlabel(words, fontsize="medium")
        figure.supylabel("outward current (pA)", fontsize="medium")
    curves.legend(*below[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return {"iv_curves": curves, "clamp_steps": traces}


def draw(fit: Fit) -> dict[str, Figure]:
    """For a fit whose currents are known in pA."""
    if not fit.model.channels or not (fit.whole_cell or is_subtracted(fit)):
        return {}
    return ({"kinetics": gate_figure(fit)} if fit.clamp and fit.model.gates else {}) | _step_figures(fit)
