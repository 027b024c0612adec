"""Results as rows of text, and as terminal tables. They take the JSON form of a result."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

Rows = tuple[list[str], list[list[str]]]  # headings and cells

_ESTIMATORS = {
    "saem": "SAEM",
    "direct": "direct maximisation of the Gaussian filter's likelihood",
    "complete": "V and U observed",
}
_SE_METHODS = {
    "louis": "Louis' identity",
    "information": "the Gaussian filter's information",
    "sandwich": "a robust sandwich",
}
FEATURES = {"spikes": "spikes", "peak_mV": "peak (mV)", "width_ms": "width (ms)", "median_mV": "median (mV)"}


def number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def estimator(settings: dict[str, Any]) -> str:
    noise = "Student-t" if settings["innovations"] == "student" else "Gaussian"
    scheme = settings["scheme"].replace("euler", "Euler")
    return f"{_ESTIMATORS[settings['method']]}, {scheme} scheme, {noise} innovations"


def fit_title(fit: dict[str, Any]) -> str:
    sweeps = [str(sweep) for sweep in fit["sweeps"] if sweep is not None]
    which = f", sweep{'s' * (len(sweeps) > 1)} {', '.join(sweeps)}" if sweeps else ""
    start, stop = fit["windows_ms"][0]
    return f"{fit['source']}{which}" + (
        f", {start:g} to {stop:g} ms" if len(fit["windows_ms"]) == 1 else ", pooled"
    )


def fit_method(fit: dict[str, Any]) -> str:
    return (
        f"Model: {fit['model']['name']}. Estimator: {estimator(fit['settings'])}. "
        f"Standard errors by {_SE_METHODS[fit['se_method']]}. "
        f"Log-likelihood {number(fit['log_likelihood'], 7)}."
    )


def estimate_rows(fit: dict[str, Any]) -> Rows:
    maximum, matched = fit["maximum_likelihood"], fit["log_likelihood_given_up"] is not None
    first = ["matched" if matched else "corrected", "max. lik."] if maximum else ["estimate"]
    rows = []
    for name in [*fit["free"], *(name for name in fit["params"] if name not in fit["free"])]:
        values = [number(fit["params"][name]), *([number(maximum["params"][name])] if maximum else [])]
        if name in fit["free"]:
            interval = " to ".join(number(end, 3) for end in fit["interval"][name])
            rest = [number(fit["se"][name], 2), interval + " (bound)" * (name in fit["on_bound"])]
            rest[1] += " (prior)" * (name in fit["on_prior"])
        else:
            rest = ["held", ""]
        rows.append([name, *values, *rest, fit["units"][name]])
    for name, entry in fit["auxiliary"].items():
        if name != "tail":
            values = [number(entry["value"]), *([number(maximum["auxiliary"][name])] if maximum else [])]
            rows.append(
                [name, *values, number(entry["se"], 2) if entry["se"] else "held", "", fit["units"][name]]
            )
    return ["", *first, "se", "95% interval", "unit"], rows


def firing_rows(fit: dict[str, Any]) -> Rows:
    sides = {"recording": fit["firing"]["recording"], "model": fit["firing"]["model"]}
    if fit["maximum_likelihood"]:
        sides["max. lik."] = fit["maximum_likelihood"]["firing"]
    rows = [[side, *(number(values[key], 3) for key in FEATURES)] for side, values in sides.items()]
    return ["", *FEATURES.values()], rows


def sweep_rows(fit: dict[str, Any]) -> Rows | None:
    """For a pooled fit: each feature of each sweep, as the recording's value and then the model's."""
    sweeps = fit["firing"].get("sweeps", [])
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


def verdict(fit: dict[str, Any]) -> str:
    return f"The model {'fires' if fit['fires_like_recording'] else 'does not fire'} like the recording."


def overview_rows(fits: Sequence[dict[str, Any]]) -> Rows:
    names = fits[0]["free"][:3] if fits else []
    rows = [
        [
            fit_title(fit),
            fit["status"],
            "yes" if fit["fires_like_recording"] else "no",
            *(number(fit["params"].get(n), 3) for n in names),
        ]
        for fit in fits
    ]
    return ["trace", "status", "fires alike", *names], rows


def render(rows: Rows, left: Iterable[int] = (0,)) -> Table:
    """Cells are `Text`, so that brackets in a file name are never read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for k, heading in enumerate(rows[0]):
        table.add_column(heading, justify="left" if k in left else "right", overflow="fold")
    for row in rows[1]:
        table.add_row(*map(Text, row))
    return table


def remarks(fit: dict[str, Any]) -> list[str]:
    return [f"Note: {note}" for note in fit["notes"]] + [f"Warning: {warning}" for warning in fit["warnings"]]


def show_fit(fit: dict[str, Any], *, with_remarks: bool = True) -> RenderableType:
    estimates, sweeps = estimate_rows(fit), sweep_rows(fit)
    return Group(
        Text(f"{fit_title(fit)}: {fit['status']}", style="bold"),
        Text(fit_method(fit)),
        render(estimates, left=(0, len(estimates[0]) - 1)),
        Text(verdict(fit), style="green" if fit["fires_like_recording"] else "red"),
        render(firing_rows(fit)),
        Group(Text("Each sweep, as recording / model:"), render(sweeps)) if sweeps else Group(),
        *map(Text, remarks(fit) if with_remarks else []),
    )


def show_study(study: dict[str, Any]) -> RenderableType:
    summary, design = study["summary"], study["design"]
    paper, rows = summary["paper"], []
    for name, ours in (summary["parameters"] | summary["auxiliary"]).items():
        row = [
            name + " (prior)" * (name in study["on_prior"]),
            number((design | study["truth"]).get(name, 0.0)),
            number(ours["mean"]),
            number(ours["rmse"], 3),
        ]
        row += [number(ours["median_se"], 3), f"{ours['coverage']:.0%}"]
        rows.append(
            row + ([number(paper.get(name, {}).get(key)) for key in ("mean", "rmse")] if paper else [])
        )
    headings = ["", "truth", "mean", "RMSE", "median se", "coverage"] + [
        "Table 4 mean",
        "Table 4 RMSE",
    ] * bool(paper)
    flagged = summary["replicates"] - summary["ok"]
    noise = f", with {sd:g} mV of measurement noise" if (sd := design.get("measurement_noise")) else ""
    timing = f"{design['duration_ms']:g} ms at {design['dt_ms']:g} ms"
    corrected = ", bias-corrected" * bool(study["settings"]["bootstrap"])
    return Group(
        Text(
            f"{summary['replicates']} replicates of {timing}{noise}",
            "bold",
        ),
        Text(f"Model: {study['model']['name']}. Estimator: {estimator(study['settings'])}{corrected}."),
        render((headings, rows)),
        Text(
            f"The table covers the {summary['ok']} ok replicates; {flagged} flagged{':' if flagged else '.'}"
        ),
        *(Text(f"  {count} x {reason}") for reason, count in summary["flagged"].items()),
    )


def as_text(renderable: RenderableType) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=100, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())
