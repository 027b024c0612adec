"""From a solved problem to a `Fit`."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.batch.mapping import take
from mljax.features.measurement import Firing, RecordedFiring, Seen, mismatch
from mljax.jobs import messages
from mljax.jobs.fit import cautions
from mljax.jobs.fit.clamp_outcomes import with_clamp_record
from mljax.jobs.fit.problems import FitProblem
from mljax.jobs.fit.solving import FitOutcome
from mljax.jobs.fitted.fit_fields import Auxiliary, FiringCheck, FiringFeatures, Maximum, PriorRecord
from mljax.jobs.fitted.fit_result import Fit
from mljax.methods.base import FitRequest, Matched, Prepared, Searched
from mljax.model.formats.plain_data import as_data
from mljax.model.library.morris_lecar import Parameters
from mljax.model.ranges import Ranges
from mljax.model.roles import AUXILIARY
from mljax.model.values import Values
from mljax.objectives.space import Space
from mljax.provenance import library_versions
from mljax.recordings.trace import checksum, typical_step
from mljax.solvers import status, uncertainty
from mljax.solvers.bootstrap import MIN_USABLE
from mljax.solvers.optimum import Optimum, has_model
from mljax.solvers.residuals import ResidualTests, check_residuals, normal_scores, points_to_measurement_noise

_AS_GOOD_AS_ZERO = 1e-6  # of a channel that is left out. Its interval stays positive, as any other's
_FEATURE_WORDS = ("spike count", "peak", "width", "median voltage")


def _named(space: Space, values: Array | np.ndarray) -> dict[str, float]:
    return dict(zip(space.free, np.asarray(values).tolist(), strict=True))


def _of_neuron(space: Space) -> list[str]:
    return [name for name in space.free if name not in AUXILIARY]


def _features(firing: Firing) -> FiringFeatures:
    spikes, peak, width, median = map(float, firing)
    return {"spikes": spikes, "peak_mV": peak, "width_ms": width, "median_mV": median}


def _agreement(model: Seen, recorded: RecordedFiring) -> np.ndarray:
    """(features, sweeps): where the model is within tolerance of the recording."""
    sweeps = take(model.sweeps, slice(len(recorded.sweeps.spikes)))
    within = np.abs(mismatch(sweeps, recorded.sweeps)) <= 1
    # The peak and width of a model that does not fire mean nothing, so it is the count that is wrong.
    silent = (sweeps.spikes == 0) & (recorded.sweeps.spikes > 0)
    within[0] &= ~silent
    within[1:3] |= silent
    return within


def _misses(model: Seen, recorded: RecordedFiring) -> list[str]:
    """The features in which a model differs from the recording."""
    if model.whole.spikes == 0 < recorded.whole.spikes:
        return [_FEATURE_WORDS[0]]
    sweeps, wrong = len(recorded.sweeps.spikes), (~_agreement(model, recorded)).sum(1)
    return [
        word + f" (in {count} of {sweeps} sweeps)" * (sweeps > 1)
        for word, count in zip(_FEATURE_WORDS, wrong, strict=True)
        if count
    ]


def _firing(model: Seen, prepared: Prepared) -> FiringCheck:
    recorded = prepared.target.recorded
    alike = [bool(features.all()) for features in _agreement(model, recorded).T]
    return {
        "recording": _features(recorded.whole),
        "model": _features(model.whole),
        "sweeps": [
            {
                "sweep": trace.sweep,
                "recording": _features(take(recorded.sweeps, k)),
                "model": _features(take(model.sweeps, k)),
                "alike": alike[k],
            }
            for k, trace in enumerate(prepared.traces)
        ],
        "threshold_mV": float(recorded.detector.threshold),
    }


class _Uncertainty(NamedTuple):
    """By name, and in each parameter's own unit."""

    values: dict[str, float]
    se: dict[str, float]
    interval: dict[str, list[float]]
    covariance: np.ndarray

    @classmethod
    def at(cls, position: Array, matrix: Array | np.ndarray, space: Space) -> "_Uncertainty":
        values, covariance, interval = uncertainty.in_own_units(position, matrix, space)
        se, ends = np.sqrt(np.diagonal(covariance)), dict(zip(space.free, interval.tolist(), strict=True))
        return cls(_named(space, values), _named(space, se), ends, np.asarray(covariance))


def _residual_tests(prepared: Prepared, outcome: FitOutcome) -> ResidualTests:
    if outcome.optimum.residuals is None:
        return {}
    residuals = np.asarray(outcome.optimum.residuals)[np.flatnonzero(prepared.series.linked)]
    tail = prepared.method.filter.tail(prepared.free.space.cell(outcome.optimum.position))
    scores = normal_scores(residuals, None if tail is None else float(tail))
    return check_residuals(scores) if np.isfinite(residuals).all() else {}


def _at_the_optimum(space: Space, outcome: FitOutcome, *, robust: bool) -> _Uncertainty:
    point, corrected = outcome.optimum, outcome.corrected
    matrix = point.robust_covariance if robust and point.robust_covariance is not None else point.covariance
    found = _Uncertainty.at(point.position, matrix, space)
    if corrected is None:
        return found
    return found._replace(
        interval=_Uncertainty.at(corrected.position, matrix * corrected.stretch, space).interval
    )


def _reported(space: Space, top: _Uncertainty, moved: Matched) -> _Uncertainty:
    if moved.covariance is None:
        return top._replace(values=_named(space, space.values(moved.position)))
    return _Uncertainty.at(moved.position, moved.covariance, space)


def _auxiliary(prepared: Prepared, request: FitRequest, found: _Uncertainty) -> dict[str, Auxiliary]:
    unused = ["gain"] * (prepared.traces[0].current is None) + ["access_MOhm"] * (
        prepared.held.access_MOhm is None
    )
    noise = request.given.get("measurement_noise")
    known = {"measurement_noise": noise} if noise and noise != "fit" else {}
    return {
        name: {
            "value": value,
            "se": found.se.get(name, 0.0),
            "interval": found.interval.get(name, [value] * 2),
        }
        for name, value in (request.held | prepared.rig | known | found.values).items()
        if name in AUXILIARY and name not in unused
    }


def _params(prepared: Prepared, values: dict[str, float], model: Seen) -> Parameters | Values:
    noise = {} if model.gamma is None else {"gamma": float(model.gamma)}
    return prepared.held.replace(**values, **noise).params


def _maximum(prepared: Prepared, outcome: FitOutcome, request: FitRequest, top: _Uncertainty) -> Maximum:
    """The method's optimum, for a fit that reports another model."""
    model = outcome.check.median
    return {
        "params": _params(prepared, top.values, model).to_dict(),
        "se": {name: top.se[name] for name in _of_neuron(prepared.free.space)},
        "auxiliary": {name: x["value"] for name, x in _auxiliary(prepared, request, top).items()},
        "log_likelihood": float(outcome.optimum.log_likelihood),
        "fires_like_recording": not _misses(model, prepared.target.recorded),
        "firing": _features(model.whole),
    }


def _search_notes(searched: Searched | None) -> list[str]:
    if searched is None or not searched.shortfall > 0.5:
        return []
    return [
        f"Went on from a local maximum {searched.shortfall:.1f} below the highest log-likelihood found: the "
        "data cannot tell the two apart (Vuong's test), and in the search this one fired like the recording."
    ]


def _status(point: Optimum, space: Space, values: dict[str, float]) -> tuple[str, str | None]:
    ranges = Ranges(space.held.neuron)
    if point.status == status.OK and (far := [x for x in values if ranges.has_run_away(x, values[x])]):
        return "unidentified", cautions.ran_away(far)
    return messages.explain(int(point.status))


def _with_warnings(fit: Fit, space: Space, outcome: FitOutcome, misses: list[str]) -> Fit:
    warnings, point = [*filter(None, [fit.message]), *fit.warnings], outcome.optimum
    if point.status == status.NO_SPIKE:
        known = _named(space, uncertainty.determined(point.position, point.covariance, space))
        warnings.append(cautions.left_open([name for name in space.free if not known[name]]))
    if has_model(point):
        uncorrected = outcome.corrected is not None and outcome.corrected.usable < MIN_USABLE
        warnings += cautions.cautions(fit, misses, uncorrected=bool(uncorrected))
        samples = sum(len(trace.voltage) for trace in fit.traces)
        if "measurement_noise" not in fit.auxiliary and points_to_measurement_noise(
            fit.residual_tests, samples
        ):
            warnings.append(cautions.UNMODELLED_NOISE)
    return dataclasses.replace(fit, warnings=warnings)


@np.errstate(all="ignore")  # a failed fit has NaN and infinities, and its status says so
def make_fit(problem: FitProblem, outcome: FitOutcome, request: FitRequest) -> Fit:
    prepared, point, traces = problem.prepared, outcome.optimum, problem.prepared.traces
    (space, bounds, priors), other = prepared.free, outcome.alternative if has_model(point) else None
    tests, moved = _residual_tests(prepared, outcome), other.matched if other else Matched(point.position)
    top = _at_the_optimum(space, outcome, robust=bool(tests.get("rejected")))
    found, model = _reported(space, top, moved), (other or outcome).check.median
    misses, own = _misses(model, prepared.target.recorded), ~space.among(AUXILIARY)
    name, message = _status(point, space, top.values)
    lost = float(other.log_likelihood_lost) if other else 0.0
    settings = prepared.method.settings(request.given) | {"match_firing": request.match_firing}
    absent, notes = (
        prepared.method.left_out(top.values, bounds),
        [*problem.notes, *_search_notes(outcome.searched)],
    )
    for channel in absent:
        found.interval[channel][0] *= _AS_GOOD_AS_ZERO
    if moved.on_assumptions is not None and settings["assume"]:
        notes.append(
            cautions.assumed(settings["assume"], np.array(space.free)[moved.on_assumptions].tolist())
        )
    at_bound = space.on_bound(point.position if moved.covariance is None else moved.position)
    fit = Fit(
        source=" + ".join(dict.fromkeys(trace.source for trace in (*traces, *problem.clamped))),
        sweeps=[trace.sweep for trace in traces],
        windows_ms=[[round(trace.start, 6), round(float(trace.time[-1]), 6)] for trace in traces],
        status=name,
        message=message,
        params=_params(prepared, found.values, model),
        free=_of_neuron(space),
        se={name: found.se[name] for name in _of_neuron(space)},
        interval={name: found.interval[name] for name in _of_neuron(space)},
        covariance=found.covariance[np.ix_(own, own)],
        se_method="sandwich"
        if tests.get("rejected") or not problem.recorded
        else "louis"
        if point.from_louis
        else "information",
        bounds={name: list(ends) for name, ends in bounds.items()},
        on_bound=[
            name for name, hit in _named(space, at_bound).items() if hit and name not in ("tail", *absent)
        ],
        auxiliary=_auxiliary(prepared, request, found),
        log_likelihood=float(point.log_likelihood) - lost,
        fires_like_recording=bool(has_model(point)) and not misses,
        firing=_firing(model, prepared),
        residual_tests=tests,
        maximum_likelihood=_maximum(prepared, outcome, request, top) if other else None,
        log_likelihood_given_up=lost if other and request.match_firing else None,
        warnings=problem.warnings,
        notes=notes + [cautions.left_out(absent)] * bool(absent),
        settings=settings | {"landmarks": prepared.landmarks} if prepared.landmarks else settings,
        seed=request.seed,
        checksums=list(map(checksum, problem.recorded or problem.clamped)),
        recorded_dt=typical_step([*problem.recorded, *problem.clamped][0]),
        steady_current=prepared.steady_current,
        versions=library_versions(),
        local_maxima=outcome.searched.heights.tolist() if outcome.searched else [],
        iterates=None if point.iterates is None else np.asarray(space.values(point.iterates))[:, own],
        traces=traces,
        model=space.held.neuron,
        priors=cast(dict[str, PriorRecord], as_data(priors)),
        on_prior=[
            name for name, prior in priors.items() if prior.dominates(found.values[name], found.se[name])
        ],
        joint_covariance=dict(zip(space.free, found.covariance, strict=True)),
    )
    return with_clamp_record(_with_warnings(fit, space, outcome, misses), problem.clamped, moved, space)
