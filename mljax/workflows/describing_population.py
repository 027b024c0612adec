"""From a joint fit to a `Population`."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from mljax.errors import listed
from mljax.methods.base import FitRequest
from mljax.methods.catalogue import Settings, has_likelihood
from mljax.populations import findings, joint_fit
from mljax.populations.findings import Finding
from mljax.populations.grouping import CELL, Grouping
from mljax.populations.inference import holm
from mljax.populations.varying import OF_THE_RIG
from mljax.provenance import library_versions
from mljax.results.fields import Effect, PoorCell
from mljax.results.population_result import Population
from mljax.results.records import Fit, value_of
from mljax.results.tables import PROPERTIES
from mljax.workflows.population_job import Jointly

_SIGNED_PROPERTIES = ("sag_ratio", "threshold_mV")


def _of_properties(
    fits: Sequence[Fit], grouping: Grouping
) -> tuple[dict[str, Finding], dict[str, Finding], list[str]]:
    """In the models, and in the recordings. Also the names that are compared in the logarithm."""
    modelled, recorded, logged = dict[str, Finding](), dict[str, Finding](), list[str]()
    for name in PROPERTIES:
        measured = [fit.properties[name]["recorded"] if name in fit.properties else None for fit in fits]
        both = np.array([[value_of(fit, name) for fit in fits], measured], float)
        if name not in _SIGNED_PROPERTIES and not (both <= 0).any():
            both, logged = np.log(both), [*logged, name]
        for found, values in zip((modelled, recorded), both, strict=True):
            if finding := findings.of_values(values, grouping):
                found[name] = finding
    return modelled, recorded, [name for name in logged if name in modelled | recorded]


def _effects(family: Mapping[str, Finding], terms: Sequence[str]) -> dict[str, dict[str, Effect]]:
    """The p-values are adjusted over all of the `family`, and all terms."""
    tested = {name: one.effects for name, one in family.items() if one.effects}
    raw = np.reshape([one.p() for one in tested.values()], (len(tested), len(terms)))
    adjusted = holm(raw.ravel()).reshape(raw.shape)
    return {
        term: {
            name: {
                "value": float(one.value[k]),
                "se": float(one.se[k]),
                "interval": one.interval()[k].tolist(),
                "p": float(raw[j, k]),
                "p_adjusted": float(adjusted[j, k]),
                "df": float(one.degrees[k]),
            }
            for j, (name, one) in enumerate(tested.items())
        }
        for k, term in enumerate(terms)
    }


def _why_poor(fit: Fit) -> str | None:
    if fit.status != "ok":
        return fit.status
    if fit.prediction and fit.prediction.grade != "untested":
        return None if fit.prediction.grade == "good" else f"{fit.prediction.grade} prediction"
    # A short trace often has another count than its own true model, so a good likelihood excuses that.
    excused = has_likelihood(fit.settings) and not fit.residual_tests.get("rejected")
    return None if fit.fires_like_recording or excused else "does not fire like the recording"


def _prior_sds(jointly: Jointly, parameters: Mapping[str, Finding]) -> dict[str, float]:
    """Fitted values scatter less than true ones, so the joint fit's own spread is the least that is taken."""
    model, joint = jointly.model, np.zeros(len(jointly.model.varies))
    joint[model.varies] = jointly.state.variances.sum(0)
    return {
        name: min(
            math.sqrt(max(sum(sd**2 for sd in one.spreads.values()), joint[k]) + one.typical.se**2),
            float(model.widest[k]),
        )
        for k, name in enumerate(model.scale.names)
        if (one := parameters.get(name)) and model.absent[:, k].mean() < 0.5
    }


def _missing(jointly: Jointly, names: Sequence[str], compared: Mapping[str, Finding]) -> list[str]:
    """A warning for each quantity that some cells lack."""
    lacking = dict(zip(jointly.model.scale.names, jointly.model.absent.T, strict=True))
    if any(fit.properties for fit in jointly.fits):
        measured = [name for name in PROPERTIES if any(name in fit.properties for fit in jointly.fits)]
        lacking |= {name: np.isnan([value_of(fit, name) for fit in jointly.fits]) for name in measured}
    return [
        f"{mask.sum()} of {len(mask)} cells have no {name} ({listed(np.array(names)[mask].tolist(), 3)}), so "
        + ("only the others are compared in it." if name in compared else "it is not compared.")
        for name, mask in lacking.items()
        if mask.any()
    ]


def _about_cells(jointly: Jointly, names: Sequence[str], poor: Sequence[PoorCell]) -> list[str]:
    failed, count = np.array(names)[np.isnan(jointly.state.rows.height)].tolist(), len(names)
    rejected = sum(bool(fit.residual_tests.get("rejected")) for fit in jointly.fits)
    warnings = []
    if failed:
        warnings.append(
            f"The likelihood is not finite for {listed(failed)}, so they do not count. Check their units."
        )
    if bounded := [
        x
        for x in findings.on_a_bound(jointly.model, jointly.state)
        if x not in jointly.model.scale.incidental
    ]:
        warnings.append(
            f"Most cells have {', '.join(bounded)} on a bound, where intervals and p-values do not hold. "
            "Widen the --bound, or hold the parameter."
        )
    if poor:
        which = listed([one["name"] for one in poor], 6)
        warnings.append(f"{len(poor)} of {count} cells are fitted poorly ({which}), and still count.")
    if 2 * rejected > count:
        warnings.append(
            f"The residuals reject the model in {rejected} of {count} cells. The intervals of common "
            "parameters are then too narrow, and AIC and BIC favour too large a model."
        )
    return warnings


def _shared_remarks(remarks: Sequence[Sequence[str]]) -> list[str]:
    """Those that every cell has."""
    counts = Counter(remark for own in remarks for remark in dict.fromkeys(own))
    return [remark for remark, count in counts.items() if count == len(remarks)]


def _criteria(jointly: Jointly, grouping: Grouping) -> tuple[float | None, float | None, float | None]:
    if jointly.model.is_rough:
        return None, None, None
    height, count = findings.log_likelihood(jointly.model, jointly.state)
    return (
        float(height),
        2 * (count - float(height)),
        count * math.log(grouping.units[CELL].max() + 1) - 2 * float(height),
    )


def _parameters(jointly: Jointly, grouping: Grouping) -> dict[str, Finding]:
    model, scale = jointly.model, jointly.model.scale
    values = np.array([[value_of(fit, name) for name in scale.names] for fit in jointly.fits])
    points = np.where(scale.logged, np.log(np.where(scale.logged, values, 1)), values)
    found = findings.of_parameters(model, jointly.state, grouping, points)
    return {name: one for name, one in found.items() if name not in ("tail", "slack", "electrode")}


def make_population(
    jointly: Jointly, grouping: Grouping, names: list[str], request: FitRequest
) -> Population:
    model, state, fits, terms = jointly.model, jointly.state, jointly.fits, grouping.terms
    parameters, (properties, recorded, logged) = (
        _parameters(jointly, grouping),
        _of_properties(fits, grouping),
    )
    logged += [name for name, log in zip(model.scale.names, model.scale.logged, strict=True) if log]
    compared, varying = properties | parameters, np.array(model.scale.names)[model.varies].tolist()
    families = [
        _effects({name: x for name, x in one.items() if name not in OF_THE_RIG}, terms)
        for one in (properties, parameters)
    ]
    spreads = {
        level: {n: float(x.spreads[level]) for n, x in compared.items() if x.spreads}
        for level in grouping.units
    }
    shrinkage = dict(
        zip(varying, joint_fit.conclusion(model, state)[2].shrinkage.clip(0, 1).tolist(), strict=True)
    )
    poor: list[PoorCell] = [
        {"row": k, "name": names[k], "reason": reason}
        for k, fit in enumerate(fits)
        if (reason := _why_poor(fit))
    ]
    status, message = findings.status_of(model, state, parameters)
    height, aic, bic = _criteria(jointly, grouping)

    bounds = dict(zip(model.scale.names, zip(model.lower, model.upper, strict=True), strict=True))

    def in_unit(name: str, values: np.ndarray) -> np.ndarray:
        values = np.clip(values, *bounds.get(name, (-np.inf, np.inf)))
        return np.exp(np.minimum(values, 700)) if name in logged else values

    return Population(
        status=status,
        message=message,
        typical={name: float(in_unit(name, one.typical.value)) for name, one in compared.items()},
        typical_interval={
            name: in_unit(name, one.typical.interval()).tolist() for name, one in compared.items()
        },
        spread=spreads[CELL],
        spreads=spreads,
        effects={term: families[0][term] | families[1][term] for term in terms},
        recorded_effects=_effects(recorded, terms) if recorded else {},
        logged=[name for name in logged if name in compared | recorded],
        vary=[name for name in varying if name in parameters],
        shrinkage={name: share for name, share in shrinkage.items() if name in parameters},
        log_likelihood=height,
        aic=aic,
        bic=bic,
        cells=fits,
        names=names,
        poor=poor,
        table={one.name: one.values for one in grouping.covariates} | grouping.labels,
        by=[one.name for one in grouping.covariates],
        within=list(grouping.labels),
        reference={one.name: one.reference for one in grouping.covariates},
        prior_sd=_prior_sds(jointly, parameters),
        fi_curves=jointly.curves,
        held=request.held,
        model=fits[0].model,
        settings=cast(Settings, {key: x for key, x in fits[0].settings.items() if key != "landmarks"}),
        rounds=state.rounds,
        seed=request.seed,
        versions=library_versions(),
        warnings=[
            *filter(None, [message]),
            *grouping.warnings,
            *jointly.warnings,
            *_about_cells(jointly, names, poor),
            *_missing(jointly, names, compared),
        ],
        notes=grouping.notes + _shared_remarks([fit.notes for fit in fits]),
    )
