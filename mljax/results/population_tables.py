"""A population, and a study of its power, as titles and rows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from mljax.methods.catalogue import describe
from mljax.results.fields import Effect
from mljax.results.tables import PROPERTIES, Rows, number

if TYPE_CHECKING:
    from mljax.results.population_result import Population
    from mljax.results.power_result import Power

LEVEL = 0.05


def title(population: "Population") -> list[str]:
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


def unit_of(population: "Population", name: str) -> str:
    """A property has its unit in its name."""
    return "" if name in PROPERTIES else population.model.unit(name)


def reference_words(population: "Population") -> str:
    return " and ".join(
        f"{name} {value if isinstance(value, str) else number(value)}"
        for name, value in population.reference.items()
    )


def _effect_row(population: "Population", name: str, effect: Effect) -> list[str]:
    return [
        number(effect["value"], 3),
        " to ".join(number(end, 3) for end in effect["interval"]),
        "log" if name in population.logged else unit_of(population, name),
        number(effect["df"], 3) if effect["df"] < 999 else "many",
        *(number(x, 2) for x in (effect["p"], effect["p_adjusted"])),
    ]


def effect_rows(
    population: "Population",
    most: int | None = None,
    *,
    found: Mapping[str, Mapping[str, Effect]] | None = None,
) -> Rows | None:
    """Of the effects that were `found`, or else of the population's `effects`.

    Where a term has more than `most`, parameters are listed only if their p is small.
    """
    rows = [
        [name, term, *_effect_row(population, name, effect)]
        for term, effects in (population.effects if found is None else found).items()
        for name, effect in effects.items()
        if most is None or len(effects) <= most or name in PROPERTIES or effect["p"] < LEVEL
    ]
    return (["", "term", "effect", "95% interval", "scale", "df", "p", "adjusted p"], rows) if rows else None


def law_rows(population: "Population", most: int | None = None) -> Rows:
    """Of more than `most` rows, only the properties are listed, if there are any."""
    names, levels = list(population.typical), population.effect_spreads | population.spreads
    if most is not None and len(names) > most:
        names = [name for name in names if name in PROPERTIES] or names
    rows = [
        [
            name,
            number(population.typical[name]),
            " to ".join(number(end, 3) for end in population.typical_interval[name]),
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
    return [
        "",
        "typical",
        "95% interval",
        "unit",
        *(f"sd: {name}" for name in levels),
        "scale",
        "shrinkage",
    ], rows


def cell_rows(population: "Population") -> Rows:
    reasons, columns = (
        {one["row"]: one["reason"] for one in population.poor},
        [x for x in population.table if x != "cell"],
    )
    rows = [
        [
            name,
            *(f"{x:g}" if isinstance(x := population.table[column][k], float) else x for column in columns),
            number(fit.firing["recording"]["spikes"]) + " / " + number(fit.firing["model"]["spikes"], 3),
            reasons.get(k) or (fit.prediction.grade if fit.prediction else "good"),
            "odd" * any(one["row"] == k for one in population.odd),
        ]
        for k, (name, fit) in enumerate(zip(population.names, population.cells, strict=True))
    ]
    return ["cell", *columns, "fitted spikes, recording / model", "fit", ""], rows


def power_title(power: "Power") -> list[str]:
    design = power.design
    how = {"animals": "Half of the animals are treated", "cells": "Half of each animal's cells are treated"}
    return [
        f"{len(power.status)} experiments with {design['animals']} animals of {design['cells']} cells, "
        f"{design['duration_ms']:g} ms each",
        f"{how.get(design['treated'], 'Each cell is recorded before and after the treatment')}. "
        f"Model: {power.model.name}. Estimator: {describe(power.settings)}.",
    ]


def power_rows(power: "Power") -> Rows:
    rows = [
        [
            name + " (log)" * (name in power.logged),
            *(number(x, 3) for x in (one["truth"], one["mean"], one["rmse"])),
            f"{one['found']:.1%} +- {one['found_mc_error']:.1%}",
            f"{one['coverage']:.1%}",
            f"{number(one['spread'], 2)} / {number(one['true_spread'], 2)}",
            f"{number(one['animal_spread'], 2)} / {number(one['true_animal_spread'], 2)}",
        ]
        for name, one in power.summary.items()
    ]
    return [
        "",
        "effect",
        "mean",
        "RMSE",
        f"p < {LEVEL}",
        "coverage",
        "sd: cell / true",
        "sd: animal / true",
    ], rows
