"""From a joint fit to a `Population`."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from mljax.errors import listed
from mljax.jobs.fitted.fit_result import Fit
from mljax.jobs.population.comparing_groups import Compared, Findings, Measurements, Subset, why_poor
from mljax.jobs.population.design.coded_design import CodedDesign
from mljax.jobs.population.design.grouping import Grouping
from mljax.jobs.population.design.nesting import CELL
from mljax.jobs.population.design.varying import OF_THE_RIG
from mljax.jobs.population.population_fields import Effect, PoorCell, Reanalysis
from mljax.jobs.population.population_job import Cohort, Jointly
from mljax.jobs.population.population_result import Population
from mljax.jobs.population.statistics import findings, joint_fit
from mljax.jobs.population.statistics.findings import Finding
from mljax.jobs.population.statistics.inference import holm
from mljax.methods.catalogue import Settings
from mljax.provenance import library_versions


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


def _effects_of_models(comparison: Findings, terms: Sequence[str]) -> dict[str, dict[str, Effect]]:
    """The properties are one family of tests, and the parameters another."""
    properties, parameters = (
        _effects({name: x for name, x in one.items() if name not in OF_THE_RIG}, terms)
        for one in (comparison.modelled, comparison.parameters)
    )
    return {term: properties[term] | parameters[term] for term in terms}


class _Units(NamedTuple):
    """The way back from the population's scale."""

    bounds: Mapping[str, tuple[float, float]]
    logged: Sequence[str]

    def of(self, name: str, values: np.ndarray) -> np.ndarray:
        values = np.clip(values, *self.bounds.get(name, (-np.inf, np.inf)))
        return np.exp(np.minimum(values, 700)) if name in self.logged else values

    def typical(self, comparison: Findings) -> dict[str, float]:
        found = comparison.modelled | comparison.parameters
        return {name: float(self.of(name, one.typical.value)) for name, one in found.items()}


def _rejected(fits: Sequence[Fit]) -> int:
    return sum(bool(fit.residual_tests.get("rejected")) for fit in fits)


def _reanalysis(subset: Subset, names: Sequence[str], terms: Sequence[str], units: _Units) -> Reanalysis:
    rows, found = np.flatnonzero(~subset.kept).tolist(), subset.comparison
    return {
        "rows": rows,
        "names": [names[k] for k in rows],
        "typical": units.typical(found) if found else {},
        "effects": _effects_of_models(found, terms) if found else {},
        "recorded_effects": _effects(found.recorded, terms) if found and found.recorded else {},
        "rejected": _rejected(subset.fits) if subset.fits else None,
    }


def _whole_variance(found: Finding, design: CodedDesign) -> float:
    """Of a new cell from a new animal."""
    shares = {name: (slope.contrasts**2).sum(1).mean() for name, slope in design.slopes.items()}
    of_effects = sum(shares.get(name, 0.0) * sd**2 for name, sd in found.effect_spreads.items())
    return float(sum(sd**2 for sd in found.spreads.values()) + of_effects)


def _prior_sds(jointly: Jointly, parameters: Mapping[str, Finding], design: CodedDesign) -> dict[str, float]:
    """Fitted values scatter less than true ones, so the joint fit's own spread is the least that is taken."""
    model, joint = jointly.model, np.zeros(len(jointly.model.varies))
    joint[model.varies] = jointly.state.variances[-len(model.units) :].sum(0)
    return {
        name: min(
            math.sqrt(max(_whole_variance(one, design), joint[k]) + one.typical.se**2),
            float(model.widest[k]),
        )
        for k, name in enumerate(model.scale.names)
        if (one := parameters.get(name)) and model.absent[:, k].mean() < 0.5
    }


def _missing(jointly: Jointly, measured: Measurements, names: Sequence[str], whole: Findings) -> list[str]:
    """A warning for each quantity that some cells lack."""
    absent = dict(zip(jointly.model.scale.names, jointly.model.absent.T, strict=True))
    lacking = {name: (mask, name in whole.parameters) for name, mask in absent.items()}
    for label, values, found in (
        ("", measured.modelled, whole.modelled),
        ("recorded ", measured.recorded, whole.recorded),
    ):
        some = {name: np.isnan(x) for name, x in values.items() if not np.isnan(x).all()}
        lacking |= {label + name: (mask, name in found) for name, mask in some.items()}
    alike = defaultdict(list)
    for name, (mask, is_compared) in lacking.items():
        alike[tuple(np.array(names)[mask].tolist()), is_compared].append(name)
    return [
        f"{len(cells)} of {len(names)} cells have no {', '.join(quantities)} ({listed(cells, 3)}), so "
        + ("only the others are compared in that." if is_compared else "that is not compared.")
        for (cells, is_compared), quantities in alike.items()
        if cells
    ]


def _about_cells(jointly: Jointly, names: Sequence[str], poor: Sequence[PoorCell]) -> list[str]:
    failed, count = np.array(names)[np.isnan(jointly.state.rows.height)].tolist(), len(names)
    rejected, warnings = _rejected(jointly.fits), []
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
    if not (jointly.model.is_final and jointly.model.plan.is_likelihood):
        return None, None, None
    height, count = findings.log_likelihood(jointly.model, jointly.state)
    return (
        float(height),
        2 * (count - float(height)),
        count * math.log(grouping.units[CELL].max() + 1) - 2 * float(height),
    )


def _spreads(found: Mapping[str, Finding], grouping: Grouping) -> dict[str, dict[str, float]]:
    varying = {name: one.spreads for name, one in found.items() if one.spreads}
    return {level: {name: float(sds[level]) for name, sds in varying.items()} for level in grouping.units}


def _effect_spreads(found: Mapping[str, Finding]) -> dict[str, dict[str, float]]:
    spreads = defaultdict[str, dict[str, float]](dict)
    for name, one in found.items():
        for slope, sd in one.effect_spreads.items():
            spreads[slope][name] = sd
    return dict(spreads)


def _shrinkage(jointly: Jointly, parameters: Mapping[str, Finding]) -> dict[str, float]:
    model = jointly.model
    shares = joint_fit.conclusion(model, jointly.state)[2].shrinkage.clip(0, 1).tolist()
    varying = np.array(model.scale.names)[model.varies].tolist()
    return {name: share for name, share in zip(varying, shares, strict=True) if name in parameters}


def make_population(cohort: Cohort, compared: Compared, grouping: Grouping, names: list[str]) -> Population:
    jointly, measured, whole, request = (
        compared.jointly,
        compared.measurements,
        compared.whole,
        cohort.request,
    )
    (model, state, fits), terms, found = jointly, grouping.terms, whole.modelled | whole.parameters
    logged = [*measured.logged, *np.array(model.scale.names)[model.scale.logged].tolist()]
    units = _Units(
        dict(zip(model.scale.names, zip(model.lower, model.upper, strict=True), strict=True)), logged
    )
    spreads, shrinkage = _spreads(found, grouping), _shrinkage(jointly, whole.parameters)
    poor: list[PoorCell] = [
        {"row": k, "name": names[k], "reason": reason}
        for k, fit in enumerate(fits)
        if (reason := why_poor(fit))
    ]
    odd: list[PoorCell] = [
        {"row": k, "name": names[k], "reason": f"far from the others in {', '.join(quantities)}"}
        for k, quantities in compared.odd.items()
    ]
    status, message = findings.status_of(model, state, whole.parameters)
    height, aic, bic = _criteria(jointly, grouping)
    return Population(
        status=status,
        message=message,
        typical=units.typical(whole),
        typical_interval={
            name: units.of(name, one.typical.interval()).tolist() for name, one in found.items()
        },
        spread=spreads[CELL],
        spreads=spreads,
        effect_spreads=_effect_spreads(found),
        effects=_effects_of_models(whole, terms),
        recorded_effects=_effects(whole.recorded, terms) if whole.recorded else {},
        recorded={
            name: [None if math.isnan(x) else x for x in values.tolist()]
            for name, values in measured.recorded.items()
            if not np.isnan(values).all()
        },
        odd=odd,
        without={kind: _reanalysis(one, names, terms, units) for kind, one in compared.without.items()},
        logged=[name for name in logged if name in found | whole.recorded],
        vary=list(shrinkage),
        shrinkage=shrinkage,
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
        prior_sd=_prior_sds(jointly, whole.parameters, grouping.coded),
        fi_curves=cohort.fi_curves(),
        held=request.held,
        model=fits[0].model,
        settings=cast(Settings, {key: x for key, x in fits[0].settings.items() if key != "landmarks"}),
        rounds=state.rounds,
        seed=request.seed,
        versions=library_versions(),
        warnings=[
            *filter(None, [message]),
            *grouping.warnings,
            *cohort.memory.warnings,
            *_about_cells(jointly, names, poor),
            *(f"The cell {one['name']!r} is odd: it is {one['reason']}. It still counts." for one in odd),
            *_missing(jointly, measured, names, whole),
        ],
        notes=grouping.notes + _shared_remarks([fit.notes for fit in fits]),
    )
