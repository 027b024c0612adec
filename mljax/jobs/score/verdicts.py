"""A prediction's grade, and its verdict in plain words."""

from collections.abc import Sequence
from dataclasses import replace

from mljax.jobs.score.prediction import Prediction, Scores

_GOOD_SHARE, _FAIR_SHARE = 0.75, 0.5


_GOOD_COINCIDENCE, _FAIR_COINCIDENCE = 0.6, 0.3


_VOLTAGE_MV, _PEAK_MV, _WIDTH_FACTOR = 3.0, 10.0, 1.5


_INTERVAL_FACTOR, _LATENCY_FACTOR, _SWINGS_PER_S = 1.5, 2.0, 0.5


def _spikes(summary: Scores) -> tuple[str, str]:
    """The grade that the spikes alone deserve, and why."""
    score, right, firing = summary["coincidence"], summary["sweeps_right"], summary["sweeps_firing"]
    if score is not None:
        own, window = summary["repeatability"], summary["coincidence_ms"]
        words = f"Its spike times score {score:.2f} of 1 for falling within {window:g} ms of the cell's"
        words += "" if own is None else f" (the cell itself repeats {own:.0%} of its spikes)"
        words += (
            f", and its spike count is {summary['count_error']:.0%} off"
            if summary["count_error"] is not None
            else ""
        )
        return (
            "good" if score >= _GOOD_COINCIDENCE else "fair" if score >= _FAIR_COINCIDENCE else "poor",
            words,
        )
    if not firing:
        return "untested", "Neither the cell nor the model fires there"
    words = f"Its spike count is right, within 15% or one spike, in {right} of the {firing} with spikes"
    return (
        "good" if right >= _GOOD_SHARE * firing else "fair" if right >= _FAIR_SHARE * firing else "poor",
        words,
    )


def unlike_the_cell(summary: Scores) -> list[str]:
    """The ways in which the model's manner of firing differs."""
    short, latency = summary.get("short_interval_ratio") or 1.0, summary.get("latency_ratio") or 1.0
    swings, rebounds = summary.get("extra_swings_per_s") or 0.0, summary.get("rebounds_missed", 0)
    found = {
        f"it fires false doublets or bursts, with short intervals {short:.1f} times the cell's": short
        < 1 / _INTERVAL_FACTOR,
        f"it lacks the cell's bursts or fast firing, with short intervals {short:.1f} times the cell's": short
        > _INTERVAL_FACTOR,
        f"its voltage oscillates {swings:.1f} times a second more than the cell's": swings > _SWINGS_PER_S,
        "it lacks the cell's delay before the first spike": latency < 1 / _LATENCY_FACTOR,
        "its first spike comes much later than the cell's": latency > _LATENCY_FACTOR,
        f"it misses the cell's rebound in {rebounds} sweep(s)": rebounds > 0,
    }
    return [words for words, holds in found.items() if holds]


def _faults(summary: Scores) -> list[str]:
    peak, width = summary["peak_error_mV"], summary["width_ratio"]
    faults = []
    if peak is not None and abs(peak) > _PEAK_MV:
        faults.append(f"its spikes peak {abs(peak):.0f} mV too {'high' if peak > 0 else 'low'}")
    if width is not None and not 1 / _WIDTH_FACTOR <= width <= _WIDTH_FACTOR:
        faults.append(f"its spikes are {width:.1f} times as wide as the cell's")
    return faults + unlike_the_cell(summary)


def judge(summary: Scores) -> tuple[str, str]:
    """The grade and the verdict."""
    (grade, reason), faults, error = _spikes(summary), _faults(summary), summary["voltage_error_mV"]
    if grade == "good" and (faults or error > _VOLTAGE_MV):
        grade = "fair"
    what = "the unseen sweep" if summary["sweeps"] == 1 else f"the {summary['sweeps']} unseen sweeps"
    opening = {
        "good": f"The model predicts {what} well",
        "fair": f"The model predicts {what} only in part",
        "poor": f"The model does not predict {what}",
        "untested": f"The model's firing is not tested by {what}",
    }[grade]
    sentences = [opening, reason, f"Between spikes its voltage is {error:.1f} mV off on average"]
    return grade, ". ".join(sentences + [f"But {' and '.join(faults)}"] * bool(faults)) + "."


def with_extrapolations(
    prediction: Prediction, kinds: list[str | None], assumed: Sequence[str]
) -> Prediction:
    """`kinds` says for each sweep how its current goes beyond the fitted ones, if it does."""
    sweeps = [one.copy() for one in prediction.sweeps]
    for one, kind in zip(sweeps, kinds, strict=True):
        one["extrapolation"] = kind
        if kind and one["predicted_range"][1]:
            # There the model itself errs, which none of its runs or draws can show.
            (low, high), reach = one["predicted_range"], round(1 + one["predicted_spikes"] / 10)
            one["predicted_range"] = [max(low - reach, 0), high + reach]
    count, verdict = sum(kind is not None for kind in kinds), prediction.verdict
    if count:
        verdict += (
            f" In {count} of {len(kinds)} sweep(s) this is an extrapolation beyond the fitted currents."
        )
    if "stronger" in kinds and "no-block" in assumed:
        verdict += " That the model keeps firing there is an assumption (--assume)."
    return replace(prediction, sweeps=sweeps, verdict=verdict)
