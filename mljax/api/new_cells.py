"""A fitted population as the prior for a new cell."""

from collections.abc import Mapping
from typing import cast

from mljax.api.options import Options
from mljax.errors import OptionError
from mljax.methods.catalogue import has_likelihood
from mljax.model import arguments
from mljax.model.formats import model_files
from mljax.results.population_result import Population

_INHERITED = ("scheme", "innovations", "measurement_noise")


def _inherited(population: Population) -> Options:
    """The parameters mean the same only under the same method and likelihood."""
    settings: Mapping[str, object] = population.settings
    own = {name: settings.get(name) for name in _INHERITED} if has_likelihood(population.settings) else {}
    return cast(Options, own | {"method": settings["method"], "free": population.cells[0].free})


def with_population(
    population: Population | None,
    group: Mapping[str, object] | None,
    params: arguments.Params,
    options: Options,
) -> tuple[arguments.Params, Options]:
    """The values to hold, and the options. What the caller has given goes before the population's."""
    if population is None:
        if group:
            raise OptionError("A group belongs to a population. Give that too, with --population.")
        return params, options
    if not isinstance(population, Population):
        raise OptionError("The population must be the result of `population`. Open a saved one with `load`.")
    if options.get("model") is not None and model_files.neuron(options["model"]) != population.model:
        raise OptionError(
            f"The population was fitted with another model, {population.model.name}. Leave out --model."
        )
    held, inherited = arguments.given_values(params, population.model, electrode=True), _inherited(population)
    inherited["free"] = [name for name in population.cells[0].free if name not in held]
    merged = cast(Options, inherited | {name: x for name, x in options.items() if x is not None})
    free = merged["free"].split(",") if isinstance(merged["free"], str) else merged["free"] or ()
    estimated = {*free, "gain", *["measurement_noise"] * (merged.get("measurement_noise") == "fit")} - {*held}
    priors = {name: prior for name, prior in population.prior(group).items() if name in estimated}
    # What the caller no longer frees stays where the population has it.
    others = {
        n: prior.mean
        for n, prior in population.prior(group).items()
        if n in {*population.cells[0].free} - estimated
    }
    bounds = {
        name: (min(low for low, _ in ends), max(high for _, high in ends))
        for name in priors
        if (ends := [fit.bounds[name] for fit in population.cells if name in fit.bounds])
    }
    merged["priors"], merged["bounds"] = (
        {**priors, **(options.get("priors") or {})},
        {**bounds, **(options.get("bounds") or {})},
    )
    merged["model"] = population.model
    return population.held | others | held, merged
