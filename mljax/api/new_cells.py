"""A fitted population as the prior for a new cell."""

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

from mljax.api.options import Options
from mljax.checks import names_in
from mljax.errors import OptionError
from mljax.methods.catalogue import has_likelihood
from mljax.model import arguments
from mljax.model.formats import model_files
from mljax.objectives.fi_prior import FiCurve
from mljax.populations.covariates import label_of_value
from mljax.results.population_result import Population

_INHERITED = ("scheme", "innovations", "measurement_noise")
_ENOUGH_CURVES = 15


class Informed(NamedTuple):
    params: arguments.Params
    options: Options
    curves: list[FiCurve] | None


def _inherited(population: Population) -> Options:
    """The parameters mean the same only under the same method and likelihood."""
    settings: Mapping[str, object] = population.settings
    own = {name: settings.get(name) for name in _INHERITED} if has_likelihood(population.settings) else {}
    return cast(Options, own | {"method": settings["method"]})


def _curves(population: Population, group: Mapping[str, object]) -> list[FiCurve] | None:
    """Those of the cell's own group, if it has enough."""
    levels = {
        name: label_of_value(x) for name, x in group.items() if isinstance(population.reference[name], str)
    }
    known = {k: curve for k, curve in enumerate(population.fi_curves) if curve}
    own = [curve for k, curve in known.items() if all(population.table[n][k] == x for n, x in levels.items())]
    return (own if len(own) >= _ENOUGH_CURVES else list(known.values())) or None


def _widest_bounds(population: Population, name: str) -> tuple[float, float]:
    ends = [fit.bounds.get(name, [-math.inf, math.inf]) for fit in population.cells]
    return min(low for low, _ in ends), max(high for _, high in ends)


def _require_usable(population: object, model: model_files.Model) -> None:
    if not isinstance(population, Population):
        raise OptionError("The population must be the result of `population`. Open a saved one with `load`.")
    if model is not None and model_files.neuron(model) != population.model:
        raise OptionError(
            f"The population was fitted with another model, {population.model.name}. Leave out --model."
        )


def with_population(
    population: Population | None,
    group: Mapping[str, object] | None,
    params: arguments.Params,
    options: Options,
) -> Informed:
    """What the caller has given goes before the population's values."""
    if population is None:
        if group:
            raise OptionError("A group belongs to a population. Give that too, with --population.")
        return Informed(params, options, None)
    _require_usable(population, options.get("model"))
    held, laws = arguments.given_values(params, population.model, electrode=True), population.prior(group)
    merged = cast(Options, _inherited(population) | {name: x for name, x in options.items() if x is not None})
    usual, free = population.cells[0].free, options.get("free")
    free = [name for name in usual if name not in held] if free is None else names_in(free)
    rig = {"gain", *["measurement_noise"] * (merged.get("measurement_noise") == "fit")} - {*held}
    priors = {name: law for name, law in laws.items() if name in (*free, *rig)}
    bounds = {name: _widest_bounds(population, name) for name in priors if name in population.cells[0].bounds}
    merged["model"], merged["free"] = population.model, free
    merged["priors"] = {**priors, **(options.get("priors") or {})}
    merged["bounds"] = {**bounds, **(options.get("bounds") or {})}
    no_longer_free = {name: law.mean for name, law in laws.items() if name in usual and name not in free}
    return Informed(population.held | no_longer_free | held, merged, _curves(population, group or {}))
