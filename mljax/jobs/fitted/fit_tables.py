"""A fit as rows and sentences, for the terminal and the report."""

from collections.abc import Sequence
from typing import Literal, cast

from mljax.features.names import PROPERTIES
from mljax.jobs.fitted.determination import determination
from mljax.jobs.fitted.fit_result import Fit, unit_of_estimate
from mljax.jobs.score.clamp_scores import clamp_rows, in_words
from mljax.jobs.score.prediction import Prediction, scores_shown
from mljax.methods.catalogue import UNTESTED, describe, wording
from mljax.model.roles import NOISES
from mljax.presentation.tables import Summary, Table, Title, Verdict, number, percent, span, summary

MOST_ESTIMATES = 24  # more are left to the report

_SE_METHODS = {
    "louis": "Louis' identity",
    "information": "the Gaussian filter's information",
    "sandwich": "a robust sandwich",
}
_RESISTANCES = {
    "membrane_MOhm": "membrane resistance, at the holding potential",
    "access_MOhm": "access resistance",
    "total_MOhm": "resistance in all",
}
Feature = Literal["spikes", "peak_mV", "width_ms", "median_mV"]
FEATURES: dict[Feature, str] = {
    "spikes": "spikes",
    "peak_mV": "peak (mV)",
    "width_ms": "width (ms)",
    "median_mV": "median (mV)",
}


def fit_title(fit: Fit) -> str:
    sweeps = [str(sweep) for sweep in fit.sweeps if sweep is not None]
    which = f", sweep{'s' * (len(sweeps) > 1)} {', '.join(sweeps)}" if sweeps else ""
    start, stop = fit.windows_ms[0]
    return f"{fit.source}{which}" + (
        f", {start:g} to {stop:g} ms" if len(fit.windows_ms) == 1 else ", pooled"
    )


def runs_free(fit: Fit) -> bool:
    """Was any of its sweeps in current clamp?"""
    return fit.traces[0].clamp == "current"


def fit_method(fit: Fit) -> str:
    errors = wording(fit.settings).errors.format(
        errors=_SE_METHODS[fit.se_method], height=number(fit.log_likelihood, 7)
    )
    return f"Model: {fit.model.name}. Estimator: {describe(fit.settings)}.{errors}"


def estimate_rows(fit: Fit) -> Table:
    maximum, matched = fit.maximum_likelihood, fit.log_likelihood_given_up is not None
    first = (
        ["matched" if matched else "corrected", wording(fit.settings).first_stage]
        if maximum
        else ["estimate"]
    )
    rows, params = [], fit.params.to_dict()
    unused = () if runs_free(fit) else fit.model.with_role(*NOISES)
    for name in [*fit.free, *(name for name in params if name not in (*fit.free, *unused))]:
        values = [number(params[name]), *([number(maximum["params"][name])] if maximum else [])]
        if name in fit.free:
            interval = span(fit.interval[name])
            rest = [number(fit.se[name], 2), interval + " (bound)" * (name in fit.on_bound)]
            rest[1] += " (prior)" * (name in fit.on_prior)
        else:
            rest = ["held", ""]
        rows.append([name, *values, *rest, unit_of_estimate(fit, name)])
    for name, entry in fit.auxiliary.items():
        if name != "tail":
            values = [number(entry["value"]), *([number(maximum["auxiliary"][name])] if maximum else [])]
            rest = [number(entry["se"], 2), span(entry.get("interval"))] if entry["se"] else ["held", ""]
            rows.append([name, *values, *rest, unit_of_estimate(fit, name)])
    return Table(["", *first, "se", "95% interval", "unit"], rows, (0, len(first) + 3))


def firing_rows(fit: Fit) -> Table:
    sides = {"recording": fit.firing["recording"], "model": fit.firing["model"]}
    if fit.maximum_likelihood:
        sides[wording(fit.settings).first_stage] = fit.maximum_likelihood["firing"]
    rows = [[side, *(number(values[key], 3) for key in FEATURES)] for side, values in sides.items()]
    return Table(["", *FEATURES.values()], rows)


def sweep_rows(fit: Fit) -> Table | None:
    """For a pooled fit: each feature of each sweep, as the recording's value and then the model's."""
    sweeps = fit.firing.get("sweeps", [])
    if len(sweeps) < 2:
        return None
    numbers = [one["sweep"] for one in sweeps]
    names = numbers if None not in numbers and len(set(numbers)) == len(numbers) else range(len(sweeps))
    rows = []
    for name, one in zip(names, sweeps, strict=True):
        row = [str(name)]
        for key in FEATURES:
            sides = one["recording"], one["model"]
            shown = [
                side[key] if side["spikes"] or key in ("spikes", "median_mV") else None for side in sides
            ]
            row.append(" / ".join(number(value, 3) for value in shown))
        rows.append([*row, "yes" if one["alike"] else "no"])
    return Table(["sweep" if names is numbers else "trace", *FEATURES.values(), "alike"], rows)


def headline(fit: Fit) -> Verdict:
    """What a reader must know first."""
    if fit.status != "ok":
        firing = f"The model {'fires' if fit.fires_like_recording else 'does not fire'} like the recording."
        words = f"Do not use these estimates: their status is {fit.status}."
        return Verdict(f"{words} {firing}" if runs_free(fit) else words, "poor")
    if prediction := fit.prediction:
        return Verdict(prediction.verdict, prediction.grade.replace("untested", "fair"))
    if fit.clamp and not runs_free(fit):
        words = f"{in_words(fit.clamp['fitted'], 'fitted')} {UNTESTED}"
        return Verdict(words, fit.clamp["fitted"]["grade"].replace("good", "fair"))
    own = wording(fit.settings)
    return Verdict(*own.fires) if fit.fires_like_recording else Verdict(own.does_not_fire, "poor")


def property_rows(fit: Fit) -> Table | None:
    rows = [
        [
            PROPERTIES[name],
            number(one["value"], 3),
            span(one["interval"]),
            number(one["recorded"], 3),
        ]
        for name, one in fit.properties.items()
    ]
    others = [name for name in PROPERTIES if name in fit.measured.keys() - fit.properties.keys()]
    rows += [[PROPERTIES[name], "", "", number(fit.measured[name], 3)] for name in others]
    return Table(["property", "model", "90% interval", "recording"], rows) if rows else None


def whole_cell_rows(fit: Fit) -> Table | None:
    if not (cell := fit.whole_cell):
        return None
    entries = [("capacitance", "capacitance_pF", cell["capacitance_pF"], "pF")]
    entries += [(f"{name} conductance", name, g, "nS") for name, g in cell["conductances_nS"].items()]
    known = cast(dict[str, float], cell)
    entries += [(words, key, known[key], "MOhm") for key, words in _RESISTANCES.items() if key in known]
    if cell["electrode_MOhm"] is not None:
        entries.append(("unbalanced electrode", "electrode_MOhm", cell["electrode_MOhm"], "MOhm"))
    rows = [
        [words, number(x, 3), span(cell.get("interval", {}).get(key)), unit]
        for words, key, x, unit in entries
    ]
    return Table(["whole cell", "value", "95% interval", "unit"], rows, (0, 3))


def overview_rows(fits: Sequence[Fit]) -> Table:
    predicted = any(fit.prediction for fit in fits)
    names = fits[0].free[:3] if fits and not predicted else []

    def scores(prediction: Prediction | None) -> list[str]:
        if prediction and prediction.clamp and not prediction.sweeps:
            return [prediction.grade, percent(prediction.clamp["error"])]
        return [prediction.grade, percent(prediction.summary["count_error"])] if prediction else ["-", "-"]

    def alike(fit: Fit) -> str:
        if fit.clamp and not runs_free(fit):
            return fit.clamp["fitted"]["grade"]
        return "yes" if fit.fires_like_recording else "no"

    rows = [
        [
            fit_title(fit),
            fit.status,
            alike(fit),
            *(number(fit.params.to_dict().get(n), 3) for n in names),
            *scores(fit.prediction) * predicted,
        ]
        for fit in fits
    ]
    check, error = ("fires alike", "count error") if all(map(runs_free, fits)) else ("fit", "error")
    return Table(["trace", "status", check, *names, *["prediction", error] * predicted], rows)


@summary.register
def _shown(fit: Fit) -> Summary:
    sweeps = sweep_rows(fit)
    firing: Summary = [
        "Each fitted sweep, as recording / model:" if sweeps else "The firing:",
        sweeps or firing_rows(fit),
    ]
    clamped: Summary = (
        ["Each fitted sweep in voltage clamp:", clamp_rows(fit.clamp["fitted"])] if fit.clamp else []
    )
    return [
        Title(f"{fit_title(fit)}: {fit.status}"),
        fit_method(fit),
        *(scores_shown(fit.prediction) if fit.prediction else [headline(fit)]),
        estimate_rows(fit)._replace(is_long=len(fit.free) > MOST_ESTIMATES),
        *(firing if runs_free(fit) else []),
        *clamped,
        property_rows(fit),
        whole_cell_rows(fit),
        *determination(fit),
    ]
