"""A population, and a study of its power, as titles and rows."""

from collections.abc import Mapping
from itertools import chain

from mljax.features.names import PROPERTIES
from mljax.jobs.compare.comparison_tables import candidate_rows
from mljax.jobs.fitted.fit_result import Fit
from mljax.jobs.fitted.fit_rows import fit_row
from mljax.jobs.fitted.fit_tables import MOST_ESTIMATES, runs_free
from mljax.jobs.population.population_fields import Effect
from mljax.jobs.population.population_result import Population
from mljax.jobs.population.population_words import LEVEL, conclusions, unit_of
from mljax.methods.catalogue import describe
from mljax.presentation.spreadsheets import rows_of, to_csv
from mljax.presentation.tables import Summary, Table, Title, number, percent, span, summary


def title(population: Population) -> list[str]:
    table, rows = population.table, len(population.cells)
    counts = [f"{rows} {'recordings' if 'recording' in population.spreads else 'cells'}"]
    for k, name in reversed(list(enumerate(population.within))):
        if name in population.spreads and (name != "cell" or "recording" in population.spreads):
            size = len(set(zip(*(table[outer] for outer in population.within[: k + 1]), strict=True)))
            counts.append(
                f"{size} {name}s" if name.isalpha() and name[-1] not in "sy" else f"{size} of {name}"
            )
    criteria = f" AIC {population.aic:.1f}, BIC {population.bic:.1f}." if population.aic is not None else ""
    method = f"Model: {population.model.name}. Estimator: {describe(population.settings)}.{criteria}"
    poor = len(population.poor)
    fitted = {0: "all are fitted well", rows: "all are fitted poorly"}.get(poor, f"{poor} fitted poorly")
    status = f"; the joint fit is {population.status}" * (population.status != "ok")
    return [f"{' from '.join(counts)}: {fitted}{status}", method]


def reference_words(population: Population) -> str:
    return " and ".join(
        f"{name} {value if isinstance(value, str) else number(value)}"
        for name, value in population.reference.items()
    )


def _effect_row(population: Population, name: str, effect: Effect) -> list[str]:
    return [
        number(effect["value"], 3),
        span(effect["interval"]),
        "log" if name in population.logged else unit_of(population, name),
        number(effect["df"], 3) if effect["df"] < 999 else "many",
        *(number(x, 2) for x in (effect["p"], effect["p_adjusted"])),
    ]


def effect_rows(
    population: Population,
    most: int | None = None,
    *,
    found: Mapping[str, Mapping[str, Effect]] | None = None,
) -> Table | None:
    """Of the effects that were `found`, or else of the population's `effects`.

    Where a term has more than `most`, parameters are listed only if their p is small.
    """
    rows = [
        [name, term, *_effect_row(population, name, effect)]
        for term, effects in (population.effects if found is None else found).items()
        for name, effect in effects.items()
        if most is None or len(effects) <= most or name in PROPERTIES or effect["p"] < LEVEL
    ]
    return (
        Table(["", "term", "effect", "95% interval", "scale", "df", "p", "adjusted p"], rows, (0, 1))
        if rows
        else None
    )


def law_rows(population: Population, most: int | None = None) -> Table:
    """Of more than `most` rows, only the properties are listed, if there are any."""
    names, levels = list(population.typical), population.effect_spreads | population.spreads
    if most is not None and len(names) > most:
        names = [name for name in names if name in PROPERTIES] or names
    rows = [
        [
            name,
            number(population.typical[name]),
            span(population.typical_interval[name]),
            unit_of(population, name),
            *(
                number(level[name], 2) if name in level else "common" * (name not in population.spread)
                for level in levels.values()
            ),
            ("log" if name in population.logged else "unit") * (name in population.spread),
            f"{population.shrinkage[name]:.0%}" if name in population.shrinkage else "",
        ]
        for name in names
    ]
    return Table(
        ["", "typical", "95% interval", "unit", *(f"sd: {name}" for name in levels), "scale", "shrinkage"],
        rows,
        (0, 3),
    )


def _grade(fit: Fit) -> str:
    if fit.prediction:
        return fit.prediction.grade
    return fit.clamp["fitted"]["grade"] if fit.clamp else "good"


def _how_fitted(fit: Fit) -> str:
    if not runs_free(fit):
        return percent(fit.clamp["fitted"]["error"] if fit.clamp else None)
    return number(fit.firing["recording"]["spikes"]) + " / " + number(fit.firing["model"]["spikes"], 3)


def cell_rows(population: Population) -> Table:
    reasons, columns = (
        {one["row"]: one["reason"] for one in population.poor},
        [x for x in population.table if x != "cell"],
    )
    rows = [
        [
            name,
            *(f"{x:g}" if isinstance(x := population.table[column][k], float) else x for column in columns),
            _how_fitted(fit),
            reasons.get(k) or _grade(fit),
            "odd" * any(one["row"] == k for one in population.odd),
        ]
        for k, (name, fit) in enumerate(zip(population.names, population.cells, strict=True))
    ]
    how = (
        "fitted spikes, recording / model"
        if runs_free(population.cells[0])
        else "error of the fitted current"
    )
    return Table(["cell", *columns, how, "fit", ""], rows)


@summary.register
def _shown(population: Population) -> Summary:
    heading, method = title(population)
    parts: list[Table | str] = [Title(heading), method, "", *conclusions(population)]
    for words, found in (("Without a model:", population.recorded_effects), ("In the models:", None)):
        if table := effect_rows(population, MOST_ESTIMATES, found=found):
            parts += [f"\n{words}", table]
    for term, one in population.blocks.items():
        parts += [f"\nThe current that {term} changed:", candidate_rows(one["candidates"], one["others"], {})]
    return [*parts, law_rows(population, MOST_ESTIMATES)]


def cells_csv(population: Population) -> str:
    """The table's own columns come first. One that has the heading of a result gets "table_" before it."""
    fits, reasons = (
        list(map(fit_row, population.cells)),
        {one["row"]: one["reason"] for one in population.poor},
    )
    odd = {one["row"]: one["reason"] for one in population.odd}
    for name, values in population.recorded.items():
        fits = [row | {f"{name}_recorded": value} for row, value in zip(fits, values, strict=True)]
    taken = {"name", "poor", "odd", *chain(*fits)}
    own = {f"table_{key}" if key in taken else key: column for key, column in population.table.items()}
    rows = enumerate(rows_of({"name": population.names, **own}))
    return to_csv(row | {"poor": reasons.get(k), "odd": odd.get(k)} | fits[k] for k, row in rows)
