"""How well a fit predicts sweeps that it never saw."""

from dataclasses import dataclass, field, replace
from typing import NotRequired, TypedDict, cast

import numpy as np

from mljax.jobs.score.clamp_scores import ClampScores, ClampView, clamp_rows, in_words
from mljax.presentation import frames
from mljax.presentation.plain import plain
from mljax.presentation.tables import Summary, Table, Title, Verdict, number, percent, summary
from mljax.presentation.tagged_json import stored


class SweepScore(TypedDict):
    source: str
    sweep: int | None
    window_ms: list[float]
    current: float | None
    recorded_spikes: int
    predicted_spikes: float
    predicted_range: list[int]
    count_right: bool
    recorded_latency_ms: float | None
    predicted_latency_ms: float | None
    voltage_error_mV: float
    coincidence: float | None
    repeatability: float | None
    extrapolation: NotRequired[str | None]  # "stronger", "weaker" or "other protocol"


class Scores(TypedDict):
    sweeps: int
    sweeps_firing: int
    sweeps_right: int
    count_error: float | None
    voltage_error_mV: float
    peak_error_mV: float | None
    width_ratio: float | None
    coincidence: float | None
    repeatability: float | None
    coincidence_ms: float
    short_interval_ratio: NotRequired[float | None]
    extra_swings_per_s: NotRequired[float | None]
    latency_ratio: NotRequired[float | None]
    rebounds_missed: NotRequired[int]
    lifelike: NotRequired[bool]


class View(TypedDict):
    start: float
    recorded: np.ndarray  # (2, points): times and voltages
    predicted: np.ndarray
    current: np.ndarray
    current_unit: str | None
    recorded_spikes: np.ndarray
    predicted_spikes: list[np.ndarray]


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Prediction(frames.Result):
    """How well a fit predicts sweeps that it never saw. Its table has a row for each sweep.

    Attributes:
        grade: "good", "fair", "poor" or "untested".
        verdict: The reasons for the grade, in a few sentences.
        summary: The scores over all sweeps. Those that do not apply are None.
        sweeps: The scores of each sweep.
        notes: What was left out because the fit saw it.
        views: Each sweep, reduced to what its figure shows.
        shapes: The recorded and the predicted spike, for their figure.
        fit: The title of the fit that made the prediction.
        warnings: Reasons to doubt it.
        clamp: The `grade`, the `error` as a share of the current, and the `sweeps` in voltage clamp, if there
            were any. With only those, `grade` is theirs, and `sweeps` is empty.
        clamp_views: Those sweeps, as their figure shows them.
    """

    grade: str
    verdict: str
    summary: Scores
    sweeps: list[SweepScore]
    notes: list[str]
    views: list[View]
    shapes: dict[str, np.ndarray]
    fit: str | None = None
    warnings: list[str] = field(default_factory=list)
    clamp: ClampScores | None = None
    clamp_views: list[ClampView] = field(default_factory=list)

    _not_in_json = ("views", "shapes", "clamp_views")

    @property
    def sources(self) -> list[str]:
        """The files that were predicted."""
        clamped = [one["source"] for one in self.clamp["sweeps"]] if self.clamp else []
        return list(dict.fromkeys([one["source"] for one in self.sweeps] + clamped))

    def columns(self) -> frames.Columns:
        rows = plain({"rows": [*self.sweeps, *(self.clamp["sweeps"] if self.clamp else ())]})["rows"]
        for row in rows:
            ends = row.pop("window_ms") + row.pop("predicted_range", [])
            row.update(
                zip(("start_ms", "stop_ms", "predicted_fewest", "predicted_most"), ends, strict=False),
                fit=self.fit,
            )
        return {name: [row.get(name) for row in rows] for name in rows[0] | rows[-1]}


_NO_SCORES = cast(
    Scores,
    dict.fromkeys(Scores.__annotations__) | dict.fromkeys(("sweeps", "sweeps_firing", "sweeps_right"), 0),
)


def with_clamp_scores(
    prediction: Prediction | None, scores: ClampScores, views: list[ClampView]
) -> Prediction:
    words = in_words(scores, "unseen")
    if prediction:
        return replace(prediction, verdict=f"{prediction.verdict} {words}", clamp=scores, clamp_views=views)
    return Prediction(
        grade=scores["grade"],
        verdict=words,
        summary=_NO_SCORES.copy(),
        sweeps=[],
        notes=[],
        views=[],
        shapes={},
        clamp=scores,
        clamp_views=views,
    )


def prediction_rows(prediction: Prediction) -> Table:
    sweeps, timed = prediction.sweeps, prediction.summary["coincidence"] is not None
    files, rows = len({one["source"] for one in sweeps}) > 1, []
    beyond = len({one.get("extrapolation") for one in sweeps}) > 1  # otherwise the verdict says it all
    for k, one in enumerate(sweeps):
        low, high = one["predicted_range"]
        row = [
            f"{one['source']} " * files + str(k if one["sweep"] is None else one["sweep"]),
            number(one["current"]),
            f"{one['recorded_spikes']} / {one['predicted_spikes']:g}" + f" ({low}-{high})" * (low < high),
            "yes" if one["count_right"] else "no",
            f"{number(one['recorded_latency_ms'])} / {number(one['predicted_latency_ms'])}",
            f"{one['voltage_error_mV']:.1f}",
        ]
        row += [number(one["coincidence"], 2), percent(one["repeatability"])] * timed
        rows.append(row + [one.get("extrapolation") or ""] * beyond)
    headings = ["sweep", "current", "spikes", "right", "first spike (ms)", "error (mV)"]
    return Table(headings + ["coincidence", "repeatability"] * timed + ["extrapolation"] * beyond, rows)


def scores_shown(prediction: Prediction) -> Summary:
    verdict, notes = (
        Verdict(prediction.verdict, prediction.grade),
        [f"Note: {note}" for note in prediction.notes],
    )
    free: Summary = ["Each unseen sweep, as recording / model:", prediction_rows(prediction)]
    clamped: Summary = (
        ["Each unseen sweep in voltage clamp:", clamp_rows(prediction.clamp)] if prediction.clamp else []
    )
    return [verdict, *(free if prediction.sweeps else []), *clamped, *notes]


@summary.register
def _shown(prediction: Prediction) -> Summary:
    return [Title(f"By the fit to {prediction.fit}") if prediction.fit else None, *scores_shown(prediction)]
