"""What differs between a population's groups: with all cells, without the odd ones, and without poor fits."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mljax.features.recorded_properties import of_recording
from mljax.methods.catalogue import has_likelihood
from mljax.populations import findings
from mljax.populations.coded_design import CodedDesign
from mljax.populations.findings import Finding
from mljax.populations.odd_cells import odd_rows
from mljax.populations.varying import OF_THE_RIG
from mljax.results.records import Fit, value_of
from mljax.results.tables import PROPERTIES
from mljax.workflows.population_job import Cohort, Jointly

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

    @property
    def logged(self) -> list[str]:
        return [
            name
            for name in PROPERTIES
            if name not in _SIGNED and not any((values[name] <= 0).any() for values in self)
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
    # A short trace often has another count than its own true model, so a good likelihood excuses that.
    excused = has_likelihood(fit.settings) and not fit.residual_tests.get("rejected")
    return None if fit.fires_like_recording or excused else "does not fire like the recording"


def _measurements(cohort: Cohort, fits: Sequence[Fit]) -> Measurements:
    pairs = zip(fits, cohort.problems, strict=True)
    recorded = [fit.measured or of_recording([*one.recorded, *one.unseen]) for fit, one in pairs]
    return Measurements(
        {name: np.array([value_of(fit, name) for fit in fits]) for name in PROPERTIES},
        {name: np.array([one.get(name, np.nan) for one in recorded]) for name in PROPERTIES},
    )


def _of_properties(
    values: Values, logged: Sequence[str], design: CodedDesign, kept: np.ndarray
) -> dict[str, Finding]:
    scaled = {name: np.where(kept, np.log(x) if name in logged else x, np.nan) for name, x in values.items()}
    return {name: found for name, x in scaled.items() if (found := findings.of_values(x, design))}


def _of_parameters(
    jointly: Jointly, design: CodedDesign, kept: np.ndarray | bool = True
) -> dict[str, Finding]:
    """Only a rough likelihood can leave out rows afterwards, since it compares their fitted values."""
    model, scale, points = jointly.model, jointly.model.scale, jointly.state.rows.centre
    if model.is_rough:
        values = np.array([[value_of(fit, name) for name in scale.names] for fit in jointly.fits])
        points = np.where(scale.logged, np.log(np.where(scale.logged, values, 1)), values)
    found = findings.of_parameters(model, jointly.state, design, np.where(kept, points.T, np.nan).T)
    return {name: one for name, one in found.items() if name not in ("tail", "slack", "electrode")}


def _odd(jointly: Jointly, whole: Findings, measurements: Measurements) -> dict[int, list[str]]:
    """A rough fit's parameters are imitations that differ with the seed, so its properties are judged."""
    if not jointly.model.is_rough:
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
        return Findings(
            parameters, *(_of_properties(x, measurements.logged, design, kept) for x in measurements)
        )

    def subset(kept: np.ndarray, *, checked: bool) -> Subset:
        if not (own := design.of_rows(kept)):
            return Subset(kept, None, [])
        if jointly.model.is_rough:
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
