"""The figures of a comparison: the drug-sensitive current along some sweeps, and against the voltage."""

import numpy as np
from matplotlib.figure import Figure

from mljax.jobs.compare.comparison_result import Comparison
from mljax.jobs.compare.sensitive_current import SensitiveSweep
from mljax.presentation.canvas import GUIDE, MODEL, RECORDED, SECOND, panels
from mljax.recordings.protocols import drive
from mljax.recordings.trace import Trace, by_mode
from mljax.solvers.uncertainty import Z_95

_SWEEPS_SHOWN = 3
_SPIKE_MV = -35.0


def _partner(comparison: Comparison, after: SensitiveSweep) -> Trace | None:
    """The sweep of the first recording that had the same current, if one did."""
    before = by_mode(comparison.before)[0] if after["clamp"] == "current" else []
    alike = (one for one in before if np.isclose(drive(one), after["mean_current"], rtol=0.03, atol=0.1))
    return next(alike, None)


def _shown(comparison: Comparison) -> list[tuple[SensitiveSweep, Trace | None]]:
    """Some of each clamp, from the lowest to the highest."""
    found, count = [], _SWEEPS_SHOWN + 1 - len(comparison.iv_curves)
    for clamp in comparison.iv_curves:
        after = sorted((x for x in comparison.sweeps if x["clamp"] == clamp), key=lambda x: x["mean_current"])
        found += [after[k] for k in np.unique(np.linspace(0, len(after) - 1, count).round().astype(int))]
    return [(one, _partner(comparison, one)) for one in found]


def _along_sweeps(comparison: Comparison) -> Figure:
    """The scale suits the time between spikes."""
    count = len(shown := _shown(comparison))
    figure, axes = panels(2, count, 5.0)
    for (after, before), top, bottom in zip(shown, axes[:count], axes[count:], strict=True):
        time, current, reach = after["time"], after["current"], Z_95 * after["sd"]
        if before:
            top.plot(before.time, before.voltage, color=RECORDED, linewidth=0.6, label="before")
        top.plot(time, after["voltage"], color=SECOND, linewidth=0.6, label="after")
        top.set_title(
            f"{after['clamp']} clamp" + f", sweep {after['sweep']}" * (after["sweep"] is not None),
            fontsize="medium",
        )
        top.sharex(bottom)
        bottom.axhline(0, color=GUIDE, linewidth=0.5)
        bottom.fill_between(time, current - reach, current + reach, color=MODEL, alpha=0.25, linewidth=0)
        bottom.plot(time, current, color=MODEL, linewidth=0.8)
        even = np.linspace(time[0], time[-1], 2000)
        low, high = (
            np.quantile(np.interp(even, time, current + sign * reach), 0.5 + 0.45 * sign) for sign in (-1, 1)
        )
        bottom.set(xlabel="time (ms)", ylim=1.5 * np.array([min(low, -0.1 * high), max(high, -0.1 * low)]))
    axes[0].set_ylabel("V (mV)")
    axes[count].set_ylabel(f"sensitive current ({comparison.unit})")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure


def _iv_curves(comparison: Comparison) -> Figure:
    """A spike's currents are far larger than all others, and get a panel of their own."""
    parts = [
        (f"{clamp} clamp{words}", curve, own)
        for clamp, curve in comparison.iv_curves.items()
        for is_high in [(curve["voltage"] > _SPIKE_MV) & (clamp == "current")]
        for words, own in (("", ~is_high), (", within spikes", is_high))
        if own.any()
    ]
    figure, axes = panels(1, len(parts), 3.2)
    for axis, (title, curve, own) in zip(axes, parts, strict=True):
        voltage, current, reach = curve["voltage"][own], curve["current"][own], Z_95 * curve["sd"][own]
        axis.axhline(0, color=GUIDE, linewidth=0.5)
        axis.fill_between(voltage, current - reach, current + reach, color=MODEL, alpha=0.25, linewidth=0)
        axis.plot(voltage, current, ".-", color=MODEL)
        axis.set_title(title, fontsize="medium")
        axis.set_xlabel("V (mV)")
    axes[0].set_ylabel(f"sensitive current ({comparison.unit})")
    return figure


def draw(comparison: Comparison) -> dict[str, Figure]:
    return {"sensitive_current": _along_sweeps(comparison), "sensitive_iv": _iv_curves(comparison)}
