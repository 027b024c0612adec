"""How close a model's currents are to those of a voltage clamp."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from mljax.presentation.tables import Table, number, percent
from mljax.recordings.clamp.commands import Bins, main_levels
from mljax.recordings.trace import Trace, checksum

_GOOD, _FAIR = 0.15, 0.5
_LEAST_PA = 1e-3  # so that a sweep without any current has a finite score


class ClampSweep(TypedDict):
    source: str
    sweep: int | None
    checksum: str
    window_ms: list[float]
    command_mV: float
    size_pA: float  # the root mean square of the current beyond the holding level
    error_pA: float  # that of the model's error in this
    holding_error_pA: float


class ClampScores(TypedDict):
    grade: str
    error: float  # over all sweeps: `error_pA` as a share of `size_pA`
    error_pA: float
    sweeps: list[ClampSweep]


class ClampView(TypedDict):
    """Averaged in bins."""

    time: np.ndarray
    command: np.ndarray
    recorded: np.ndarray
    predicted: np.ndarray
    counted: np.ndarray


def _holding(bins: Bins, current: np.ndarray) -> float:
    """The mean before the command first moves."""
    still = max(int(np.argmax(np.append(np.abs(bins.command - bins.command[0]) > 1, True))), 1)
    return float(np.average(current[:still], weights=bins.counted_ms[:still] + 1e-9))


def score_currents(
    traces: Sequence[Trace], sweeps: Sequence[Bins], predicted: Sequence[np.ndarray], *, subtracted: bool
) -> tuple[ClampScores, list[ClampView]]:
    """A whole cell's holding current drifts, so each side is then taken beyond its own."""
    rows, views, durations = list[ClampSweep](), list[ClampView](), []
    for trace, bins, model, level in zip(traces, sweeps, predicted, main_levels(traces), strict=True):
        own, theirs = (0.0 if subtracted else _holding(bins, x) for x in (bins.current, model))
        differences = np.array([bins.current - own, model - theirs - bins.current + own])
        size, error = np.sqrt(np.average(differences**2, 1, bins.counted_ms + 1e-12)).tolist()
        rows.append(
            {
                "source": trace.source,
                "sweep": trace.sweep,
                "checksum": checksum(trace),
                "window_ms": [round(trace.start, 6), round(float(trace.time[-1]), 6)],
                "command_mV": level,
                "size_pA": size,
                "error_pA": error,
                "holding_error_pA": theirs - own,
            }
        )
        shown = [np.asarray(x, np.float32) for x in (bins.time, bins.command, bins.current, model)]
        views.append(
            ClampView(
                time=shown[0],
                command=shown[1],
                recorded=shown[2],
                predicted=shown[3],
                counted=bins.counted_ms > 0,
            )
        )
        durations.append(bins.counted_ms.sum() + 1e-12)
    size, error = np.sqrt(
        np.average([[x["size_pA"] ** 2, x["error_pA"] ** 2] for x in rows], 0, durations)
    ).tolist()
    share = error / max(size, _LEAST_PA)
    grade = "good" if share <= _GOOD else "fair" if share <= _FAIR else "poor"
    return {"grade": grade, "error": share, "error_pA": error, "sweeps": rows}, views


def in_words(scores: ClampScores, which: str) -> str:
    """`which` is "fitted" or "unseen"."""
    count, verb = len(scores["sweeps"]), "follows" if which == "fitted" else "predicts"
    what = f"the {which} clamp sweep" if count == 1 else f"the {count} {which} clamp sweeps"
    opening = {
        "good": f"The model {verb} {what} well",
        "fair": f"The model {verb} {what} only in part",
        "poor": f"The model does not {verb[:-1]} {what}",
    }[scores["grade"]]
    share, size = percent(scores["error"]), number(scores["error_pA"], 2)
    return f"{opening}: its error is {share} of the current, or {size} pA."


def clamp_rows(scores: ClampScores) -> Table:
    files = len({one["source"] for one in scores["sweeps"]}) > 1
    rows = [
        [
            f"{one['source']} " * files + str(k if one["sweep"] is None else one["sweep"]),
            *(number(x, 3) for x in (one["command_mV"], one["size_pA"], one["error_pA"])),
        ]
        for k, one in enumerate(scores["sweeps"])
    ]
    return Table(["sweep", "command (mV)", "current (pA)", "error (pA)"], rows)
