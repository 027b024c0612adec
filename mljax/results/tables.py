"""Results as rows and sentences, for the terminal and the report."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from mljax.methods.catalogue import describe, has_likelihood
from mljax.results.fields import StudySummary

if TYPE_CHECKING:
    from mljax.results.input_result import Inputs
    from mljax.results.population_result import Population
    from mljax.results.prediction import Prediction
    from mljax.results.records import Fit
    from mljax.results.replicates import Study

Rows = tuple[list[str], list[list[str]]]  # headings and cells

_SE_METHODS = {
    "louis": "Louis' identity",
    "information": "the Gaussian filter's information",
    "sandwich": "a robust sandwich",
}
Feature = Literal["spikes", "peak_mV", "width_ms", "median_mV"]
FEATURES: dict[Feature, str] = {
    "spikes": "spikes",
    "peak_mV": "peak (mV)",
    "width_ms": "width (ms)",
    "median_mV": "median (mV)",
}
PROPERTIES = {
    "rheobase_pA": "rheobase (pA)",
    "fi_gain_Hz_per_pA": "f-I gain (Hz/pA)",
    "input_resistance_MOhm": "input resistance (MOhm)",
    "time_constant_ms": "time constant (ms)",
    "sag_ratio": "sag ratio",
    "adaptation_ratio": "adaptation ratio",
    "threshold_mV": "threshold (mV)",
    "spike_width_ms": "spike width (ms)",
    "afterhyperpolarisation_mV": "afterhyperpolarisation (mV)",
    "resting_potential_mV": "resting potential (mV)",
    "spontaneous_rate_Hz": "spontaneous rate (Hz)",
    "rebound_mV": "rebound (mV)",
    "rebound_spikes": "rebound spikes",
    "drift_mV": "drift (mV)",
}


def number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def fit_title(fit: "Fit") -> str:
    sweeps = [str(sweep) for sweep in fit.sweeps if sweep is not None]
    which = f", sweep{'s' * (len(sweeps) > 1)} {', '.join(sweeps)}" if sweeps else ""
    start, stop = fit.windows_ms[0]
    return f"{fit.source}{which}" + (
        f", {start:g} to {stop:g} ms" if len(fit.windows_ms) == 1 else ", pooled"
    )


def fit_method(fit: "Fit") -> str:
    if not has_likelihood(fit.settings):
        return f"Model: {fit.model.name}. Estimator: {describe(fit.settings)}."
    return (
        f"Model: {fit.model.name}. Estimator: {describe(fit.settings)}. "
        f"Standard errors by {_SE_METHODS[fit.se_method]}. "
        f"Log-likelihood {number(fit.log_likelihood, 7)}."
    )


def estimate_rows(fit: "Fit") -> Rows:
    maximum, matched = fit.maximum_likelihood, fit.log_likelihood_given_up is not None
    first = ["matched" if matched else "corrected", "max. lik."] if maximum else ["estimate"]
    rows, params = [], fit.params.to_dict()
    for name in [*fit.free, *(name for name in params if name not in fit.free)]:
        values = [number(params[name]), *([number(maximum["params"][name])] if maximum else [])]
        if name in fit.free:
            interval = " to ".join(number(end, 3) for end in fit.interval[name])
            rest = [number(fit.se[name], 2), interval + " (bound)" * (name in fit.on_bound)]
            rest[1] += " (prior)" * (name in fit.on_prior)
        else:
            rest = ["held", ""]
        rows.append([name, *values, *rest, fit.model.unit(name)])
    for name, entry in fit.auxiliary.items():
        if name != "tail":
            values = [number(entry["value"]), *([number(maximum["auxiliary"][name])] if maximum else [])]
            rows.append(
                [name, *values, number(entry["se"], 2) if entry["se"] else "held", "", fit.model.unit(name)]
            )
    return ["", *first, "se", "95% interval", "unit"], rows


def firing_rows(fit: "Fit") -> Rows:
    sides = {"recording": fit.firing["recording"], "model": fit.firing["model"]}
    if fit.maximum_likelihood:
        sides["max. lik."] = fit.maximum_likelihood["firing"]
    rows = [[side, *(number(values[key], 3) for key in FEATURES)] for side, values in sides.items()]
    return ["", *FEATURES.values()], rows


def sweep_rows(fit: "Fit") -> Rows | None:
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
    return ["sweep" if names is numbers else "trace", *FEATURES.values(), "alike"], rows


def verdict(fit: "Fit") -> str:
    return f"The model {'fires' if fit.fires_like_recording else 'does not fire'} like the recording."


def headline(fit: "Fit") -> tuple[str, str]:
    """What a reader must know first, and whether it is "good", "fair" or "poor" news."""
    if fit.status != "ok":
        return f"Do not use these estimates: their status is {fit.status}. {verdict(fit)}", "poor"
    if prediction := fit.prediction:
        return prediction.verdict, prediction.grade.replace("untested", "fair")
    if not has_likelihood(fit.settings):
        words = f"{verdict(fit)} No sweep was held out, so its predictions are untested."
        return words, "fair" if fit.fires_like_recording else "poor"
    if fit.fires_like_recording:
        return "The fit converged, and the model fires like the recording.", "good"
    return "The model does not fire like the recording, although the fit converged.", "poor"


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.0%}"


def prediction_rows(prediction: "Prediction") -> Rows:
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
        row += [number(one["coincidence"], 2), _percent(one["repeatability"])] * timed
        rows.append(row + [one.get("extrapolation") or ""] * beyond)
    headings = ["sweep", "current", "spikes", "right", "first spike (ms)", "error (mV)"]
    return headings + ["coincidence", "repeatability"] * timed + ["extrapolation"] * beyond, rows


def property_rows(fit: "Fit") -> Rows | None:
    rows = [
        [
            PROPERTIES[name],
            number(one["value"], 3),
            " to ".join(number(end, 3) for end in one["interval"] or ()),
            number(one["recorded"], 3),
        ]
        for name, one in fit.properties.items()
    ]
    others = [name for name in PROPERTIES if name in fit.measured.keys() - fit.properties.keys()]
    rows += [[PROPERTIES[name], "", "", number(fit.measured[name], 3)] for name in others]
    return (["property", "model", "90% interval", "recording"], rows) if rows else None


def whole_cell_rows(fit: "Fit") -> Rows | None:
    if not (cell := fit.whole_cell):
        return None
    rows = [["capacitance", number(cell["capacitance_pF"], 3), "pF"]]
    rows += [[f"{name} conductance", number(g), "nS"] for name, g in cell["conductances_nS"].items()]
    if cell["electrode_MOhm"] is not None:
        rows.append(["unbalanced electrode", number(cell["electrode_MOhm"], 2), "MOhm"])
    return ["whole cell", "value", "unit"], rows


def _is_pinned(fit: "Fit", name: str) -> bool:
    """Do both its error and the match's move come to under a third of its prior's sd?"""
    prior, value = fit.priors[name], float(fit.params[name])
    top = fit.maximum_likelihood["params"][name] if fit.maximum_likelihood else value
    if not math.isfinite(fit.se[name]) or name in fit.on_bound:
        return False
    doubt = (fit.se[name] / top, math.log(value / top)) if prior["log"] else (fit.se[name], value - top)
    return max(map(abs, doubt)) < prior["sd"] / 3


def determination(fit: "Fit") -> list[str]:
    """In sentences, for a fit whose standard errors are only rough."""
    if has_likelihood(fit.settings):
        return []
    if fit.status != "ok":
        return ["The recording does not determine this model, so its parameters say nothing about the cell."]
    firm = [name for name in fit.free if _is_pinned(fit, name)]
    loose = [name for name in fit.free if name in fit.on_prior or name in fit.on_bound]
    return [
        "The channels imitate the cell's behaviour. They are not a pharmacological finding: other mixtures "
        "would predict as well.",
        f"Within this model, the data determine {len(firm)} of the {len(fit.free)} parameters: "
        f"{', '.join(firm) or 'none'}.",
        f"These rest mainly on their priors or bounds: {', '.join(loose) or 'none'}. "
        "The data narrow the others only somewhat.",
    ]


def overview_rows(fits: Sequence["Fit"]) -> Rows:
    predicted = any(fit.prediction for fit in fits)
    names = fits[0].free[:3] if fits and not predicted else []

    def scores(prediction: "Prediction | None") -> list[str]:
        return [prediction.grade, _percent(prediction.summary["count_error"])] if prediction else ["-", "-"]

    rows = [
        [
            fit_title(fit),
            fit.status,
            "yes" if fit.fires_like_recording else "no",
            *(number(fit.params.to_dict().get(n), 3) for n in names),
            *scores(fit.prediction) * predicted,
        ]
        for fit in fits
    ]
    return ["trace", "status", "fires alike", *names, *["prediction", "count error"] * predicted], rows


def remarks(fit: "Fit | Prediction | Population | Inputs") -> list[str]:
    return [f"Note: {note}" for note in fit.notes] + [f"Warning: {warning}" for warning in fit.warnings]


def study_title(study: "Study") -> list[str]:
    design, corrected = study.design, ", bias-corrected" * bool(study.settings["bootstrap"])
    noise = f", with {sd:g} mV of measurement noise" if (sd := design.get("measurement_noise")) else ""
    return [
        f"{len(study.status)} replicates of {design['duration_ms']:g} ms at {design['dt_ms']:g} ms{noise}",
        f"Model: {study.model.name}. Estimator: {describe(study.settings)}{corrected}.",
    ]


def study_rows(study: "Study", summary: StudySummary) -> Rows:
    paper, rows = summary["paper"], []
    for name, ours in (summary["parameters"] | summary["auxiliary"]).items():
        row = [
            name + " (prior)" * (name in study.on_prior),
            number(study.true_value(name)),
            number(ours["mean"]),
        ]
        row += [number(ours["rmse"], 3), number(ours["median_se"], 3), f"{ours['coverage']:.0%}"]
        rows.append(row + [number(paper.get(name, {}).get(key)) for key in ("mean", "rmse") if paper])
    headings = ["", "truth", "mean", "RMSE", "median se", "coverage"]
    return headings + ["Table 4 mean", "Table 4 RMSE"] * bool(paper), rows


def study_flags(summary: StudySummary) -> list[str]:
    flagged = summary["replicates"] - summary["ok"]
    first = f"The table covers the {summary['ok']} ok replicates; {flagged} flagged{':' if flagged else '.'}"
    return [first, *(f"  {count} x {reason}" for reason, count in summary["flagged"].items())]
