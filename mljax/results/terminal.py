"""Results as the terminal shows them."""

import io
from collections.abc import Iterable
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from mljax.results import input_tables, population_tables, population_words, tables

if TYPE_CHECKING:
    from mljax.results.input_result import Inputs
    from mljax.results.population_result import Population
    from mljax.results.power_result import Power
    from mljax.results.prediction import Prediction
    from mljax.results.records import Fit
    from mljax.results.replicates import Study

_MOST_ESTIMATES = 24  # more are left to the report
_COLOURS = {"good": "green", "fair": "yellow", "poor": "red"}


def render(rows: tables.Rows, left: Iterable[int] = (0,)) -> Table:
    """Cells are `Text`, so that brackets in a file name are never read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for k, heading in enumerate(rows[0]):
        table.add_column(heading, justify="left" if k in left else "right", overflow="fold")
    for row in rows[1]:
        table.add_row(*map(Text, row))
    return table


def show_prediction(prediction: "Prediction") -> RenderableType:
    title = Text(f"By the fit to {prediction.fit}", style="bold") if prediction.fit else Group()
    return Group(title, _show_scores(prediction))


def _show_scores(prediction: "Prediction") -> RenderableType:
    return Group(
        Text(prediction.verdict, style=_COLOURS.get(prediction.grade, "")),
        Text("Each unseen sweep, as recording / model:"),
        render(tables.prediction_rows(prediction)),
        *(Text(f"Note: {note}") for note in prediction.notes),
    )


def show_fit(fit: "Fit", *, with_remarks: bool = True) -> RenderableType:
    estimates, sweeps, cell = tables.estimate_rows(fit), tables.sweep_rows(fit), tables.whole_cell_rows(fit)
    words, grade = tables.headline(fit)
    return Group(
        Text(f"{tables.fit_title(fit)}: {fit.status}", style="bold"),
        Text(tables.fit_method(fit)),
        _show_scores(fit.prediction) if fit.prediction else Text(words, style=_COLOURS[grade]),
        render(estimates, left=(0, len(estimates[0]) - 1)) if len(fit.free) <= _MOST_ESTIMATES else Group(),
        Text("Each fitted sweep, as recording / model:" if sweeps else "The firing:"),
        render(sweeps or tables.firing_rows(fit)),
        render(properties) if (properties := tables.property_rows(fit)) else Group(),
        render(cell, left=(0, 2)) if cell else Group(),
        *map(Text, tables.determination(fit)),
        *map(Text, tables.remarks(fit) if with_remarks else []),
    )


def show_study(study: "Study") -> RenderableType:
    summary, (title, method) = study.summary, tables.study_title(study)
    table = render(tables.study_rows(study, summary))
    return Group(Text(title, "bold"), Text(method), table, *map(Text, tables.study_flags(summary)))


def show_population(population: "Population", *, with_remarks: bool = True) -> RenderableType:
    title, method = population_tables.title(population)
    parts: list[RenderableType] = [Text(title, "bold"), Text(method), Text()]
    parts += map(Text, population_words.conclusions(population))
    for heading, found in (("Without a model:", population.recorded_effects), ("In the models:", None)):
        if rows := population_tables.effect_rows(population, _MOST_ESTIMATES, found=found):
            parts += [Text(f"\n{heading}"), render(rows, left=(0, 1))]
    parts.append(render(population_tables.law_rows(population, _MOST_ESTIMATES), left=(0, 3)))
    return Group(*parts, *map(Text, tables.remarks(population) if with_remarks else []))


def show_power(power: "Power") -> RenderableType:
    title, method = population_tables.power_title(power)
    return Group(Text(title, "bold"), Text(method), render(population_tables.power_rows(power)))


def show_inputs(inputs: "Inputs", *, with_remarks: bool = True) -> RenderableType:
    sentences = [*input_tables.determination(inputs), *tables.remarks(inputs) * with_remarks]
    table = render(input_tables.statistic_rows(inputs), left=(0, 3))
    return Group(Text(input_tables.title(inputs), "bold"), table, *map(Text, sentences))


def as_text(renderable: RenderableType) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=100, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())
