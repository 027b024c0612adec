"""A population, and a study of its power, as rows and sentences."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from mljax.methods.catalogue import describe, has_likelihood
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
    return [f"{' from '.join(counts)}: {population.status}", method]


def unit_of(population: "Population", name: str) -> str:
    """A property has its unit in its name."""
    return "" if name in PROPERTIES else population.model.unit(name)


def _change(population: "Population", name: str, value: float) -> str:
    if name in population.logged:
        return f"{math.expm1(min(value, 20)):+.0%}"
    return f"{value:+.3g} {unit_of(population, name)}".strip()


def _in_words(population: "Population", name: str, effect: Effect) -> str:
    value, low, high = (_change(population, name, x) for x in (effect["value"], *effect["interval"]))
    return f"{name} by {value} (95% interval {low} to {high}; adjusted p {number(effect['p_adjusted'], 2)})"


def reference_words(population: "Population") -> str:
    return " and ".join(
        f"{name} {value if isinstance(value, str) else number(value)}"
        for name, value in population.reference.items()
    )


def _against(population: "Population", term: str) -> str:
    if term in population.by:
        return f"Each unit of {term}"
    column = next(name for name in population.by if term.startswith(f"{name}="))
    return f"Against {population.reference[column]}, {term}"


def _of_kind(population: "Population", term: str, effects: Mapping[str, Effect], kind: str) -> list[str]:
    clear = [_in_words(population, name, x) for name, x in effects.items() if x["p_adjusted"] < LEVEL]
    weak = [name for name, x in effects.items() if x["p"] < LEVEL <= x["p_adjusted"]]
    first = (
        f"changes {', and '.join(clear)}" if clear else f"shows no clear effect on the {len(effects)} {kind}"
    )
    second = f" For {', '.join(weak)}, p is below {LEVEL} only before adjusting for the number of tests."
    return [f"{_against(population, term)} {first}.{second * bool(weak)}"] * bool(effects)


def conclusions(population: "Population") -> list[str]:
    sentences = []
    for term, effects in population.effects.items():
        properties = {name: x for name, x in effects.items() if name in PROPERTIES}
        sentences += _of_kind(population, term, properties, "properties")
        if found := [name for name, x in properties.items() if x["p"] < LEVEL]:
            recorded = population.recorded_effects.get(term, {})
            alike = [
                n
                for n in found
                if n in recorded
                and recorded[n]["p"] < LEVEL
                and recorded[n]["value"] * properties[n]["value"] > 0
            ]
            others = [name for name in found if name not in alike]
            sentences += [
                f"Measured without the model, the sweeps show the same for {', '.join(alike)}."
            ] * bool(alike)
            sentences += [f"Only the model shows it for {', '.join(others)}."] * bool(others)
        sentences += _of_kind(
            population, term, {n: x for n, x in effects.items() if n not in properties}, "parameters"
        )
    if population.effects:
        sentences.append(_ONLY_IN_THE_MODEL if has_likelihood(population.settings) else _IMITATIONS)
    return sentences


_ONLY_IN_THE_MODEL = (
    "Effects on parameters hold only within this model: a change in what it lacks, or takes as common to all "
    "cells, shows up in the parameters that may vary."
)
_IMITATIONS = (
    "Effects on parameters hold only within this model. Its channels imitate the cell's, so a conductance "
    "that differs is a lead for an experiment, and no pharmacological finding. Check that it survives "
    "another seed."
)


def _effect_row(population: "Population", name: str, effect: Effect) -> list[str]:
    return [
        number(effect["value"], 3),
        " to ".join(number(end, 3) for end in effect["interval"]),
        "log" if name in population.logged else unit_of(population, name),
        number(effect["df"], 3) if effect["df"] < 999 else "many",
        *(number(x, 2) for x in (effect["p"], effect["p_adjusted"])),
    ]


def effect_rows(population: "Population", most: int | None = None, *, recorded: bool = False) -> Rows | None:
    """Where a term has more than `most` effects, parameters are listed only if their p is small."""
    rows = [
        [name, term, *_effect_row(population, name, effect)]
        for term, effects in (population.recorded_effects if recorded else population.effects).items()
        for name, effect in effects.items()
        if most is None or len(effects) <= most or name in PROPERTIES or effect["p"] < LEVEL
    ]
    return (["", "term", "effect", "95% interval", "scale", "df", "p", "adjusted p"], rows) if rows else None


def law_rows(population: "Population", most: int | None = None) -> Rows:
    """Of more than `most` rows, only the properties are listed, if there are any."""
    names, levels = list(population.typical), population.spreads
    if most is not None and len(names) > most:
        names = [name for name in names if name in PROPERTIES] or names
    rows = [
        [
            name,
            number(population.typical[name]),
            " to ".join(number(end, 3) for end in population.typical_interval[name]),
            unit_of(population, name),
            *(number(level[name], 2) if name in level else "common" for level in levels.values()),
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
        ]
        for k, (name, fit) in enumerate(zip(population.names, population.cells, strict=True))
    ]
    return ["cell", *columns, "fitted spikes, recording / model", "fit"], rows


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
