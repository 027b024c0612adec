"""What differs between a population's groups: with all cells, without the odd ones, and without poor fits."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mljax.features.names import PROPERTIES
from mljax.features.recorded_properties import of_recording
from mljax.jobs.fitted.alternative_cells import Z_90
from mljax.jobs.fitted.fit_result import Fit, value_of
from mljax.jobs.population.design.coded_design import CodedDesign
from mljax.jobs.population.design.varying import OF_THE_RIG
from mljax.jobs.population.population_job import Cohort, Jointly
from mljax.jobs.population.statistics import findings
from mljax.jobs.population.statistics.findings import Finding
from mljax.jobs.population.statistics.odd_cells import odd_rows
from mljax.model.roles import DRIFTS

_SIGNED = (
    "sag_ratio",
    "threshold_mV",
    "afterhyperpolarisation_mV",
    "rebound_mV",
    "rebound_spikes",
    "drift_mV",
)

Values = dict[str, np.ndarray]  # one for each row, or NaN


class Measurements(NamedTuple):
    """The cells' properties, in their units."""

    modelled: Values
    recorded: Values
    errors: Values  # of the modelled ones

    @property
    def logged(self) -> list[str]:
        return [
            name
            for name in PROPERTIES
            if name not in _SIGNED and not any((values[name] <= 0).any() for values in self[:2])
        ]


class Findings(NamedTuple):
    parameters: dict[str, Finding]
    modelled: dict[str, Finding]
    recorded: dict[str, Finding]


class Subset(NamedTuple):
    kept: np.ndarray  # a mask
    comparison: Findings | None  # None if those rows do not allow it
    fits: Sequence[Fit]  # of those rows, if they were checked again


class Compared(NamedTuple):
    jointly: Jointly
    measurements: Measurements
    whole: Findings
    odd: dict[int, list[str]]  # by row: the quantities in which it is odd
    without: dict[str, Subset]  # "odd" and "poor", where there are any


def why_poor(fit: Fit) -> str | None:
    if fit.status != "ok":
        return fit.status
    if fit.prediction and fit.prediction.grade != "untested":
        return None if fit.prediction.grade == "good" else f"{fit.prediction.grade} prediction"
    if fit.clamp and fit.clamp["fitted"]["grade"] == "poor":
        return "does not follow the clamp's currents"
    # A short trace often has another count than its own true model, so a good likelihood excuses that.
    excused = fit.residual_tests.get("rejected") is False
    return None if fit.fires_like_recording or excused else "does not fire like the recording"


def _error_of(fit: Fit, name: str) -> float:
    one = fit.properties.get(name)
    return (
        (one["interval"][1] - one["interval"][0]) / (2 * Z_90)
        if one and one["interval"] and one["value"]
        else np.nan
    )


def _measurements(cohort: Cohort, fits: Sequence[Fit]) -> Measurements:
    pairs = zip(fits, cohort.problems, strict=True)
    recorded = [
        fit.measured or (of_recording([*one.recorded, *one.unseen]) if one.recorded else {})
        for fit, one in pairs
    ]
    return Measurements(
        {name: np.array([value_of(fit, name) for fit in fits]) for name in PROPERTIES},
        {name: np.array([one.get(name, np.nan) for one in recorded]) for name in PROPERTIES},
        {name: np.array([_error_of(fit, name) for fit in fits]) for name in PROPERTIES},
    )


def _of_properties(
    values: Values, errors: Values, logged: Sequence[str], design: CodedDesign, kept: np.ndarray
) -> dict[str, Finding]:
    found = {}
    for name, own in values.items():
        scaled, slope = (np.log(own), 1 / own) if name in logged else (own, 1)
        scaled = np.where(kept, scaled, np.nan)
        if one := findings.of_values(scaled, design):
            weighed = findings.of_values(scaled, design, slope * errors[name]) if errors else None
            found[name] = one._replace(effects=(weighed or one).effects)
    return found


def _posterior(fit: Fit, name: str) -> tuple[float, ...]:
    """One entry of `Posteriors`."""
    value, se = value_of(fit, name), fit.se[name] if name in fit.se else fit.auxiliary[name]["se"]
    prior = fit.priors[name]
    if prior["log"]:
        return np.log(value), se / value, np.log(prior["mean"]), prior["sd"]
    return value, se, prior["mean"], prior["sd"]


def _of_parameters(
    jointly: Jointly, design: CodedDesign, kept: np.ndarray | bool = True
) -> dict[str, Finding]:
    """Rows can be left out afterwards only where the joint fit is not final."""
    model, cells = jointly.model, None
    if not model.is_final:
        value, *rest = np.array(
            [[_posterior(fit, name) for fit in jointly.fits] for name in model.scale.names]
        ).T
        cells = findings.Posteriors(np.where(kept, value.T, np.nan).T, *rest)
    found = findings.of_parameters(model, jointly.state, design, cells)
    return {name: one for name, one in found.items() if name not in ("tail", "slack", "electrode", *DRIFTS)}


def _odd(jointly: Jointly, whole: Findings, measurements: Measurements) -> dict[int, list[str]]:
    """Where most of a cell's parameters rest on their priors, its properties are judged."""
    if jointly.model.is_final:
        return odd_rows(
            {name: one.residuals for name, one in whole.parameters.items() if name not in OF_THE_RIG}
        )

    def varied(found: Mapping[str, Finding], values: Values, label: str) -> Values:
        """Where most cells have the very same value, such as a rate of 0, any other would be odd."""
        known = {name: values[name][np.isfinite(values[name])] for name in found}
        kept = [name for name, x in known.items() if 2 * np.unique_counts(x).counts.max() <= len(x)]
        return {f"{label} {name}": found[name].residuals for name in kept}

    recorded = varied(whole.recorded, measurements.recorded, "recorded")
    return odd_rows(recorded | varied(whole.modelled, measurements.modelled, "model's"))


def compare(cohort: Cohort, design: CodedDesign) -> Compared:
    everyone = np.ones(len(cohort.problems), bool)
    jointly = cohort.fit(everyone, design)
    measurements = _measurements(cohort, jointly.fits)

    def comparison(parameters: dict[str, Finding], kept: np.ndarray) -> Findings:
        modelled, recorded, errors = measurements
        of_properties = partial(_of_properties, logged=measurements.logged, design=design, kept=kept)
        return Findings(parameters, of_properties(modelled, errors), of_properties(recorded, {}))

    def subset(kept: np.ndarray, *, checked: bool) -> Subset:
        if not (own := design.of_rows(kept)):
            return Subset(kept, None, [])
        if not jointly.model.is_final:
            return Subset(kept, comparison(_of_parameters(jointly, design, kept), kept), [])
        again = cohort.fit(kept, own, checked=checked)
        return Subset(kept, comparison(_of_parameters(again, own), kept), again.fits)

    whole, without = comparison(_of_parameters(jointly, design), everyone), dict[str, Subset]()
    odd, fits, kept = _odd(jointly, whole, measurements), list(jointly.fits), everyone.copy()
    if odd:
        kept[list(odd)] = False
        without["odd"] = subset(kept, checked=True)
        # An odd cell can spoil the common parameters, and with them the fits of all others.
        for row, fit in zip(np.flatnonzero(kept), without["odd"].fits, strict=False):
            fits[row] = fit
    if (good := kept & np.array([not why_poor(fit) for fit in fits])).sum() < kept.sum():
        without["poor"] = subset(good, checked=False)
    return Compared(jointly, measurements, whole, odd, without)
