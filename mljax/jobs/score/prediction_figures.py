"""The figures of a prediction."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mljax.jobs.score.clamp_traces import draw_currents
from mljax.jobs.score.prediction import Prediction, View
from mljax.jobs.score.views import CURRENT_STEP_MS
from mljax.presentation.canvas import RECORDED, SECOND, panels

_SWEEPS_SHOWN = 16
_LEAST_STEP_MS = 100.0
_SMOOTHED_BINS = 25


def _unit(prediction: Prediction) -> str:
    return prediction.views[0]["current_unit"] or "units"


def _overlay(axis: Axes, view: View, title: str) -> None:
    axis.plot(*view["recorded"], color=RECORDED, linewidth=0.6, label="recording")
    axis.plot(*view["predicted"], color=SECOND, linewidth=0.6, alpha=0.85, label="one run of the model")
    axis.set_title(title, fontsize="small", loc="left", pad=2)


def _sweeps(prediction: Prediction) -> Figure:
    count = len(prediction.sweeps)
    shown = np.unique(np.linspace(0, count - 1, _SWEEPS_SHOWN).round().astype(int))
    columns = 1 if len(shown) < 5 or prediction.summary["coincidence"] is not None else 2
    rows = -(-len(shown) // columns)
    figure, axes = panels(rows, columns, 0.9 + max(1.15 * rows, 2.0), used=len(shown))
    firing = []
    for axis, k in zip(axes, shown, strict=True):
        one = prediction.sweeps[k]
        title = f"sweep {k if one['sweep'] is None else one['sweep']}"
        title += "" if one["current"] is None else f", {one['current']:.4g} {_unit(prediction)}"
        title += f": {one['recorded_spikes']} spikes, {one['predicted_spikes']:g} predicted"
        title += " (extrapolation)" * bool(one.get("extrapolation"))
        _overlay(axis, view := prediction.views[k], title)
        if len(view["recorded_spikes"]) or len(view["predicted_spikes"][0]):
            firing.append(axis)
    # Sweeps with spikes share a scale. One without keeps its own, or it would look flat.
    ends = np.array([axis.get_ylim() for axis in firing])
    for axis in firing:
        axis.set_ylim(ends.min(), ends.max())
    figure.supxlabel(
        "time (ms)" + f"; {len(shown)} of {count} sweeps" * (len(shown) < count), fontsize="medium"
    )
    figure.supylabel("V (mV)", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure


def _classes(currents: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each moment's current, and its class: a step's level, or a tenth of a current that keeps changing."""
    current = np.concatenate(currents)
    levels = np.round(current / (np.ptp(current) / 200 or 1))
    _, classes, sizes = np.unique(levels, return_inverse=True, return_counts=True)
    lasting = np.r_[np.diff(levels) == 0, True] & (sizes[classes] * CURRENT_STEP_MS >= _LEAST_STEP_MS)
    if lasting.mean() > 0.8:
        return current, np.where(sizes[classes] * CURRENT_STEP_MS >= _LEAST_STEP_MS, classes, -1)
    box = np.ones(_SMOOTHED_BINS) / _SMOOTHED_BINS
    current = np.concatenate(
        [np.convolve(np.pad(c, (_SMOOTHED_BINS - 1, 0), "edge"), box, "valid") for c in currents]
    )
    return current, np.searchsorted(np.quantile(current, np.linspace(0.1, 0.9, 9)), current)


def _binned(view: View) -> np.ndarray:
    """Spikes a second in each bin of the current, for the recording and then each run of the model."""
    edges = view["start"] + CURRENT_STEP_MS * np.arange(len(view["current"]) + 1)
    trains = (view["recorded_spikes"], *view["predicted_spikes"])
    return np.array([np.histogram(train, edges)[0] for train in trains]) * 1000 / CURRENT_STEP_MS


def rate_curves(prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
    """Rising currents; and the spikes a second at each, for the recording and then each run of the model."""
    current, classes = _classes([view["current"] for view in prediction.views])
    spikes = np.concatenate([_binned(view) for view in prediction.views], axis=1)
    members = [classes == k for k in np.unique(classes[classes >= 0])]
    levels = [current[member].mean() for member in members]
    return np.array(levels), np.transpose([spikes[:, member].mean(1) for member in members])


def _rates(prediction: Prediction) -> Figure:
    levels, (recorded, *runs) = rate_curves(prediction)
    figure, (axis,) = panels(1, 1, 3.2)
    axis.fill_between(levels, np.min(runs, 0), np.max(runs, 0), color=SECOND, alpha=0.2, linewidth=0)
    axis.plot(levels, np.median(runs, 0), ".-", color=SECOND, label="model, with the range of its runs")
    axis.plot(levels, recorded, "o", color=RECORDED, label="recording")
    axis.set(xlabel=f"injected current ({_unit(prediction)})", ylabel="spikes a second")
    axis.legend(frameon=False)
    return figure


def _shape(shapes: dict[str, np.ndarray]) -> Figure:
    figure, (axis,) = panels(1, 1, 3.2)
    for side, colour, label in (("recorded", RECORDED, "recording"), ("predicted", SECOND, "model")):
        if side not in shapes:
            axis.plot([], [], color=colour, label=f"{label}: no spike")
            continue
        low, median, high = shapes[side]
        axis.fill_between(shapes["time"], low, high, color=colour, alpha=0.15, linewidth=0)
        axis.plot(shapes["time"], median, color=colour, label=label)
    axis.set(xlabel="time from the peak (ms)", ylabel="V (mV)")
    axis.legend(frameon=False)
    return figure


def draw(prediction: Prediction) -> dict[str, Figure]:
    drawn = {"unseen": _sweeps(prediction)} if prediction.sweeps else {}
    if prediction.sweeps and prediction.sweeps[0]["current"] is not None:
        drawn["rates"] = _rates(prediction)
    if prediction.shapes:
        drawn["shape"] = _shape(prediction.shapes)
    if prediction.clamp_views:
        drawn["clamp_unseen"] = draw_currents(prediction.clamp_views, with_charging=False)
    return drawn
