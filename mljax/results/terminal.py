"""Results as the terminal shows them."""

import io
from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from mljax.results import tables

_COLOURS = {"good": "green", "fair": "yellow", "poor": "red"}


def render(rows: tables.Rows, left: Iterable[int] = (0,)) -> Table:
    """Cells are `Text`, so that brackets in a file name are never read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for k, heading in enumerate(rows[0]):
        table.add_column(heading, justify="left" if k in left else "right", overflow="fold")
    for row in rows[1]:
        table.add_row(*map(Text, row))
    return table


def show_prediction(prediction: dict[str, Any]) -> RenderableType:
    title = Text(f"By the fit to {prediction['fit']}", style="bold") if prediction["fit"] else Group()
    return Group(title, _show_scores(prediction))


def _show_scores(prediction: dict[str, Any]) -> RenderableType:
    return Group(
        Text(prediction["verdict"], style=_COLOURS.get(prediction["grade"], "")),
        Text("Each unseen sweep, as recording / model:"),
        render(tables.prediction_rows(prediction)),
        *(Text(f"Note: {note}") for note in prediction["notes"]),
    )


def _show_predictive(fit: dict[str, Any]) -> RenderableType:
    """Its dozens of estimates are left to the report."""
    (words, grade), cell = tables.headline(fit), tables.whole_cell_rows(fit)
    fitted = tables.sweep_rows(fit) or tables.firing_rows(fit)
    return Group(
        Text(tables.fit_title(fit), style="bold"),
        Text(tables.fit_method(fit)),
        _show_scores(fit["prediction"]) if fit["prediction"] else Text(words, style=_COLOURS[grade]),
        Text("What was fitted, as recording / model:" if tables.sweep_rows(fit) else "What was fitted:"),
        render(fitted),
        render(cell, left=(0, 2)) if cell else Group(),
        *map(Text, tables.determination(fit)),
    )


def show_fit(fit: dict[str, Any], *, with_remarks: bool = True) -> RenderableType:
    if tables.is_predictive(fit):
        return Group(_show_predictive(fit), *map(Text, tables.remarks(fit) if with_remarks else []))
    estimates, sweeps = tables.estimate_rows(fit), tables.sweep_rows(fit)
    return Group(
        Text(f"{tables.fit_title(fit)}: {fit['status']}", style="bold"),
        Text(tables.fit_method(fit)),
        render(estimates, left=(0, len(estimates[0]) - 1)),
        Text(tables.verdict(fit), style="green" if fit["fires_like_recording"] else "red"),
        render(tables.firing_rows(fit)),
        Group(Text("Each sweep, as recording / model:"), render(sweeps)) if sweeps else Group(),
        _show_scores(fit["prediction"]) if fit["prediction"] else Group(),
        *map(Text, tables.remarks(fit) if with_remarks else []),
    )


def show_study(study: dict[str, Any]) -> RenderableType:
    summary, design = study["summary"], study["design"]
    paper, rows = summary["paper"], []
    for name, ours in (summary["parameters"] | summary["auxiliary"]).items():
        row = [
            name + " (prior)" * (name in study["on_prior"]),
            tables.number((design | study["truth"]).get(name, 0.0)),
            tables.number(ours["mean"]),
            tables.number(ours["rmse"], 3),
        ]
        row += [tables.number(ours["median_se"], 3), f"{ours['coverage']:.0%}"]
        rows.append(
            row + ([tables.number(paper.get(name, {}).get(key)) for key in ("mean", "rmse")] if paper else [])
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
        Text(
            f"Model: {study['model']['name']}. Estimator: {tables.estimator(study['settings'])}{corrected}."
        ),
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
