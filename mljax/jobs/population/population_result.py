"""What the fit of a population returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from mljax import checks
from mljax.checks import names_in
from mljax.errors import InputError, OptionError
from mljax.jobs.fitted.fit_result import Fit
from mljax.jobs.options import Informed, Options, PriorOfCells
from mljax.jobs.population.design.covariates import Covariate, label_of_value
from mljax.jobs.population.population_fields import Block, Effect, PoorCell, Reanalysis
from mljax.methods.catalogue import Settings, options_of
from mljax.model import arguments
from mljax.model.formats import model_files
from mljax.model.neuron import Neuron
from mljax.model.parts import Prior
from mljax.objectives.fi_prior import FiCurve
from mljax.presentation import frames
from mljax.presentation.tagged_json import stored

_ENOUGH_CURVES = 15


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Population(frames.Result, PriorOfCells):
    """Cells that were fitted jointly, with their groups compared. Its table has a row for each effect.

    Spreads and effects are those of the logarithm for the names in `logged`, and else in the unit.

    Attributes:
        status: "ok", "unidentified" or "not_converged".
        message: Why the status is not "ok".
        typical: Each estimated parameter's value in the reference group, and each property's.
        typical_interval: Their 95% intervals.
        spread: The standard deviation between the cells of one animal.
        spreads: The same for every level: each column of `within`, "cell" and, if paired, "recording".
        effects: For each term, such as "type=D2", the effect on each name: its `value`, `se`, 95% `interval`,
            degrees of freedom `df`, `p`, and `p_adjusted` by Holm's method.
        recorded_effects: The same for the properties as measured on the recordings, without any model.
        logged: The names that are modelled in the logarithm.
        vary: The parameters that differ between cells.
        shrinkage: For each of those, the share of a cell's value that comes from the population, from 0 to 1.
        log_likelihood: Of the whole model, by Laplace's approximation. The method "tracking" has none.
        aic: Akaike's criterion. Of two models of the same recordings, the one with the lower is better.
        bic: The Bayesian criterion, with the number of cells as the sample size.
        cells: A `Fit` for each row of the table.
        names: The name of each.
        poor: The `row`, `name` and `reason` of each cell that is fitted poorly. These still count.
        table: The columns that were used.
        by: The columns whose effects were estimated.
        within: The columns that nest the cells, from the outermost.
        reference: The level or the number of each column of `by` at which `typical` holds.
        prior_sd: How far a new cell from a new animal may lie from its group's typical values.
        fi_curves: For each cell, its steps above the holding current and the spikes a second under each; or
            None if it has no series of steps.
        held: The values that the caller held.
        model: The neuron.
        settings: The method and its options.
        rounds: The rounds that the joint fit took.
        seed: Of the random numbers.
        versions: Of mljax and its libraries.
        warnings: Reasons to doubt the result.
        notes: What was chosen on the way.
        recorded: Each property as the recordings show it, with a value or None for each row.
        effect_spreads: The standard deviation of each effect that may vary, such as "drug by animal". For a
            trend, it is that of the difference between its two ends.
        odd: The `row`, `name` and `reason` of each cell that lies far from the others. These still count.
        without: Under "odd", the `typical`, `effects` and `recorded_effects` without those cells, whose
            `rows` and `names` it gives. Under "poor", the same without the poorly fitted ones either.
        blocks: For each term that "tracking" has fitted within cells: the `changed`, `verdict`, `candidates`
            and `others` of all cells together, as in a `Comparison`, and under `cells` what each says alone.
            The `effects` on the channels' conductances then come from this. Their `p` is twice the
            posterior's smaller tail, which needs no adjusting.
    """

    status: str
    message: str | None
    typical: dict[str, float]
    typical_interval: dict[str, list[float]]
    spread: dict[str, float]
    spreads: dict[str, dict[str, float]]
    effects: dict[str, dict[str, Effect]]
    recorded_effects: dict[str, dict[str, Effect]]
    logged: list[str]
    vary: list[str]
    shrinkage: dict[str, float]
    log_likelihood: float | None
    aic: float | None
    bic: float | None
    cells: list[Fit]
    names: list[str]
    poor: list[PoorCell]
    table: dict[str, list[str] | list[float]]
    by: list[str]
    within: list[str]
    reference: dict[str, str | float]
    prior_sd: dict[str, float]
    fi_curves: list[list[list[float]] | None]
    held: dict[str, float]
    model: Neuron
    settings: Settings
    rounds: int
    seed: int
    versions: dict[str, str]
    warnings: list[str]
    notes: list[str]
    recorded: dict[str, list[float | None]] = field(default_factory=dict)
    effect_spreads: dict[str, dict[str, float]] = field(default_factory=dict)
    odd: list[PoorCell] = field(default_factory=list)
    without: dict[str, Reanalysis] = field(default_factory=dict)
    blocks: dict[str, Block] = field(default_factory=dict)

    def prior(self, group: Mapping[str, object] | None = None) -> dict[str, Prior]:
        """The law of a new cell from a new animal, as the `priors` of a fit.

        Args:
            group: The new cell's value in some columns of `by`, such as {"type": "D2"}. In any other column
                it may be like any of the population's cells.
        """
        if self.status == "unidentified":
            raise InputError(f"This population cannot serve as a prior. {self.message}")
        codes, priors = _codes(self, group or {}), {}
        for name, sd in self.prior_sd.items():
            slopes = [one[name]["value"] if name in one else 0.0 for one in self.effects.values()]
            shifts, log = codes @ np.array(slopes, float), name in self.logged
            mean = self.typical[name] * math.exp(shifts.mean()) if log else self.typical[name] + shifts.mean()
            priors[name] = Prior(float(mean), math.hypot(sd, shifts.std()), log)
        return priors

    def _inform(self, group: Mapping[str, object], params: arguments.Params, options: Options) -> Informed:
        if (model := options.get("model")) is not None and model_files.neuron(model) != self.model:
            raise OptionError(
                f"The population was fitted with another model, {self.model.name}. Leave out --model."
            )
        held, laws = arguments.given_values(params, self.model, rig=True), self.prior(group)
        merged = cast(
            Options, options_of(self.settings) | {name: x for name, x in options.items() if x is not None}
        )
        usual, free = self.cells[0].free, options.get("free")
        free = [name for name in usual if name not in held] if free is None else names_in(free)
        rig = {"gain", *["measurement_noise"] * (merged.get("measurement_noise") == "fit")} - {*held}
        priors = {name: law for name, law in laws.items() if name in (*free, *rig)}
        bounds = {name: _widest_bounds(self, name) for name in priors if name in self.cells[0].bounds}
        merged["model"], merged["free"] = self.model, free
        merged["priors"] = {**priors, **(options.get("priors") or {})}
        merged["bounds"] = {**bounds, **(options.get("bounds") or {})}
        no_longer_free = {name: law.mean for name, law in laws.items() if name in usual and name not in free}
        return Informed(self.held | no_longer_free | held, merged, _curves(self, group))

    def columns(self) -> frames.Columns:
        kinds = {"": self.effects, "_recorded": self.recorded_effects}
        for kind, one in self.without.items():
            kinds |= {
                f"_without_{kind}": one["effects"],
                f"_recorded_without_{kind}": one["recorded_effects"],
            }
        rows = [
            (
                term,
                name + suffix,
                name in self.logged,
                x["value"],
                x["se"],
                *x["interval"],
                x["df"],
                x["p"],
                x["p_adjusted"],
            )
            for suffix, effects in kinds.items()
            for term, found in effects.items()
            for name, x in found.items()
        ]
        headings = ("term", "name", "logged", "effect", "se", "low", "high", "df", "p", "p_adjusted")
        return {heading: [row[k] for row in rows] for k, heading in enumerate(headings)}


def _codes(population: Population, group: Mapping[str, object]) -> np.ndarray:
    """(rows, terms): the population's own covariates, with those of `group` in their place."""
    for name in group:
        checks.known_name(name, population.by, "column of the population")
    columns = [np.zeros((len(population.cells), 0))]
    for name in population.by:
        covariate = Covariate(name, population.table[name], population.reference[name])
        values = cast(list[object], covariate.values)
        if name in group and covariate.levels:
            values = [checks.known_name(label_of_value(group[name]), covariate.levels, f"level of {name}")]
        elif name in group:
            values = [checks.finite(group[name], name)]
        columns.append(
            np.broadcast_to(covariate.coded(values), (len(population.cells), len(covariate.terms)))
        )
    return np.hstack(columns)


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
