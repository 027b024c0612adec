"""A population's conclusions in sentences. What the recordings show by themselves comes first."""

import math
from collections.abc import Mapping

from mljax.errors import listed
from mljax.features.names import PROPERTIES
from mljax.jobs.fitted.fit_result import unit_of_estimate
from mljax.jobs.population.population_fields import Effect, Reanalysis
from mljax.jobs.population.population_result import Population
from mljax.methods.catalogue import wording
from mljax.presentation.tables import number

Effects = Mapping[str, Effect]

_POOR_MODELS = (
    "Half of the cells or more are fitted poorly, so a difference between their models may be an artefact of "
    "the fit, and is no finding. The tables still list the models' effects."
)


LEVEL = 0.05


def unit_of(population: Population, name: str) -> str:
    """A property has its unit in its name."""
    return "" if name in PROPERTIES else unit_of_estimate(population.cells[0], name)


def _change(population: Population, name: str, value: float) -> str:
    if name in population.logged:
        return f"{math.expm1(min(value, 20)):+.0%}"
    return f"{value:+.3g} {unit_of(population, name)}".strip()


def _in_words(population: Population, name: str, effect: Effect) -> str:
    value, low, high = (_change(population, name, x) for x in (effect["value"], *effect["interval"]))
    return f"{name} by {value} (95% interval {low} to {high}; adjusted p {number(effect['p_adjusted'], 2)})"


def _against(population: Population, term: str) -> str:
    if term in population.by:
        return f"each unit of {term}"
    column = next(name for name in population.by if term.startswith(f"{name}="))
    return f"against {population.reference[column]}, {term}"


def _of_kind(population: Population, opening: str, term: str, effects: Effects, kind: str) -> list[str]:
    clear = [_in_words(population, name, x) for name, x in effects.items() if x["p_adjusted"] < LEVEL]
    weak = [name for name, x in effects.items() if x["p"] < LEVEL <= x["p_adjusted"]]
    tested = next(iter(effects)) if len(effects) == 1 else f"the {len(effects)} {kind}"
    first = f"changes {', and '.join(clear)}" if clear else f"shows no clear effect on {tested}"
    second = f" For {', '.join(weak)}, p is below {LEVEL} only before adjusting for the number of tests."
    return [f"{opening}: {_against(population, term)} {first}.{second * bool(weak)}"] * bool(effects)


def _of_recordings(population: Population, opening: str, found: Mapping[str, Effects]) -> list[str]:
    return [x for term, own in found.items() for x in _of_kind(population, opening, term, own, "properties")]


def _of_models(
    population: Population, opening: str, found: Mapping[str, Effects], recorded: Mapping[str, Effects]
) -> list[str]:
    sentences = []
    for term, effects in found.items():
        properties, seen = (
            {name: x for name, x in effects.items() if name in PROPERTIES},
            recorded.get(term, {}),
        )
        unseen = [
            name
            for name, x in properties.items()
            if x["p"] < LEVEL
            and not (name in seen and seen[name]["p"] < LEVEL and seen[name]["value"] * x["value"] > 0)
        ]
        doubt = f" The recordings do not show that for {', '.join(unseen)}, so it may be an artefact."
        sentences += [
            x + doubt * bool(unseen) for x in _of_kind(population, opening, term, properties, "properties")
        ]
        parameters = {name: x for name, x in effects.items() if name not in properties}
        sentences += _of_kind(population, opening, term, parameters, "parameters")
    return sentences


def left_out(population: Population, kind: str) -> str:
    """`kind` is a key of `without`."""
    names = population.without[kind]["names"]
    what = "odd" if kind == "odd" else "odd or poorly fitted" if population.odd else "poorly fitted"
    return f"Without the {what} {'cell' if len(names) == 1 else f'{len(names)} cells'}"


def _worth_repeating(before: Effects, after: Effects) -> Effects:
    """Beside the properties, the many parameters are left out unless one is clear in either analysis."""
    properties = {name: x for name, x in after.items() if name in PROPERTIES}
    tests = [x for effects in (before, after) for name, x in effects.items() if name not in PROPERTIES]
    return after if not properties or any(x["p_adjusted"] < LEVEL for x in tests) else properties


def _without(population: Population, kind: str, found: Reanalysis, *, with_models: bool) -> list[str]:
    opening, count = left_out(population, kind), len(population.cells)
    if len(found["rows"]) == count:
        return []
    if not (found["typical"] or found["recorded_effects"]):
        return [f"{opening} ({listed(found['names'], 4)}), too few are left for this comparison."]
    sentences, recorded = [], found["recorded_effects"]
    if kind == "odd":
        sentences += _of_recordings(population, f"{opening}, in the recordings", recorded)
    if with_models:
        effects = {
            term: _worth_repeating(population.effects[term], x) for term, x in found["effects"].items()
        }
        sentences += _of_models(population, f"{opening}, in the models", effects, recorded)
    before = sum(bool(fit.residual_tests.get("rejected")) for fit in population.cells)
    if found["rejected"] is not None and found["rejected"] < before - len(found["rows"]):
        sentences.append(
            f"{opening}, the residuals reject the model in {found['rejected']} cells, and not in {before}."
        )
    return sentences


def conclusions(population: Population) -> list[str]:
    sentences = _of_recordings(population, "In the recordings, without a model", population.recorded_effects)
    sentences += [
        f"In the joint fits of {len(one['cells'])} cells, {_against(population, term)}: {one['verdict']}"
        for term, one in population.blocks.items()
    ]
    are_sound = 2 * len(population.poor) < len(population.cells)
    if are_sound:
        sentences += _of_models(population, "In the models", population.effects, population.recorded_effects)
    elif population.effects:
        sentences.append(_POOR_MODELS)
    sentences += [f"The cell {one['name']!r} is {one['reason']}." for one in population.odd]
    for kind, found in population.without.items():
        # Once they were fitted again without the odd ones, any that are still poor stand under "poor".
        with_models = are_sound or kind == "poor" or "poor" not in population.without
        sentences += _without(population, kind, found, with_models=with_models)
    if population.effects:
        sentences.append(wording(population.settings).effects)
    return sentences
