"""The figure of a voltage clamp's currents beside a model's."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mljax.jobs.score.clamp_scores import ClampView
from mljax.presentation.canvas import GUIDE, RECORDED, SECOND, panels

_SWEEPS_SHOWN = 16
_CHARGING_MS = (-1.0, 8.0)


def draw_currents(views: Sequence[ClampView], *, with_charging: bool) -> Figure:
    """The scale suits the settled current. The first jump's transient gets a panel of its own."""
    shown = [views[k] for k in np.unique(np.linspace(0, len(views) - 1, _SWEEPS_SHOWN).round().astype(int))]
    edges = [view["time"][~view["counted"]][0] for view in shown if not view["counted"].all()]
    columns = 1 + (with_charging and bool(edges))
    figure, axes = panels(3, columns, 5.6, widths=(4, 1)[:columns], heights=(4, 1.3, 1.1))
    for column in range(columns):
        currents, errors, commands = axes[column::columns]
        for view in shown:
            time, counted = view["time"], view["counted"]
            start, stop = edges[0] + np.array(_CHARGING_MS) if column else (-np.inf, np.inf)
            part = (time > start) & (time < stop)
            kept = np.where(counted | bool(column), 1, np.nan)[part]
            currents.plot(time[part], kept * view["recorded"][part], color=RECORDED, linewidth=0.7)
            currents.plot(time[part], kept * view["predicted"][part], color=SECOND, linewidth=0.7)
            errors.plot(
                time[part], kept * (view["predicted"] - view["recorded"])[part], color=GUIDE, linewidth=0.5
            )
            commands.plot(time[part], view["command"][part], color=RECORDED, linewidth=0.7)
        for axis in (currents, errors):
            axis.sharex(commands)
            axis.tick_params(labelbottom=False)
        commands.set_xlabel("the first jump (ms)" if column else "time (ms)")
    for axis, words in zip(axes[::columns], ("current (pA)", "error (pA)", "command (mV)"), strict=True):
        axis.set_ylabel(words)
    figure.legend(
        axes[0].lines[:2], ["recording", "model"], loc="outside upper right", ncols=2, frameon=False
    )
    return figure
