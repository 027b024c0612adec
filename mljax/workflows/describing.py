"""From a solved problem to a `Fit`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from mljax.batch.mapping import take
from mljax.checking.firing import Check, Firing, mismatch
from mljax.checking.residuals import check_residuals, normal_scores, points_to_measurement_noise
from mljax.estimation import status, uncertainty
from mljax.estimation.bootstrap import MIN_USABLE
from mljax.estimation.settings import describe_settings
from mljax.estimation.space import Space
from mljax.model.cell import make_cell
from mljax.model.description import as_data
from mljax.model.names import AUXILIARY
from mljax.provenance import library_versions
from mljax.results import messages
from mljax.results.records import Fit
from mljax.results.tables import FEATURES
from mljax.workflows import spaces
from mljax.workflows.maxima import Maxima
from mljax.workflows.outcomes import FitOutcome
from mljax.workflows.preparing import FitProblem, FitRequest

_FEATURE_WORDS = ("spike count", "peak", "width", "median voltage")


def _named(space: Space, values: Any) -> dict[str, Any]:
    return dict(zip(space.free, np.asarray(values).tolist(), strict=True))


def _only_sde(named: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if name not in AUXILIARY}


def _parameters(values: dict[str, float], problem: FitProblem, request: FitRequest) -> Any:
    usual = problem.predictive.usual if problem.predictive else {}
    return make_cell(spaces.neuron_of(request.given), usual | request.held | values).params


def _features(firing: Firing) -> dict[str, float]:
    return dict(zip(FEATURES, map(float, firing), strict=True))


def _agreement(check: Check, problem: FitProblem) -> np.ndarray:
    """(features, sweeps): where the model is within tolerance of the recording."""
    sweeps = take(check.sweeps, slice(len(problem.traces)))
    within = np.abs(mismatch(sweeps, problem.target.firing)) <= 1
    # The peak and width of a model that does not fire mean nothing, so it is the count that is wrong.
    silent = (sweeps.spikes == 0) & (problem.target.firing.spikes > 0)
    within[0] &= ~silent
    within[1:3] |= silent
    return within


def _misses(check: Check, problem: FitProblem) -> list[str]:
    """The features in which a model differs from the recording."""
    if not problem.has_spike or check.whole.spikes == 0:
        return [_FEATURE_WORDS[0]]
    sweeps, wrong = len(problem.traces), (~_agreement(check, problem)).sum(1)
    return [
        word + f" (in {count} of {sweeps} sweeps)" * (sweeps > 1)
        for word, count in zip(_FEATURE_WORDS, wrong, strict=True)
        if count
    ]


def _by_sweep(check: Check, problem: FitProblem) -> list[dict[str, Any]]:
    alike = np.asarray(_agreement(check, problem).all(0))
    return [
        {
            "sweep": trace.sweep,
            "recording": _features(take(problem.target.firing, k)),
            "model": _features(take(check.sweeps, k)),
            "alike": bool(alike[k]),
        }
        for k, trace in enumerate(problem.traces)
    ]


class _Uncertainty(NamedTuple):
    """At the likelihood's maximum, by name and in each parameter's own unit."""

    values: dict[str, float]
    se: dict[str, float]
    interval: dict[str, list[float]]
    covariance: np.ndarray
    method: str


def _residual_tests(problem: FitProblem, outcome: FitOutcome, request: FitRequest) -> dict[str, Any]:
    if outcome.finished.residuals is None:
        return {}
    residuals = np.asarray(outcome.finished.residuals)[np.flatnonzero(problem.series.linked)]
    tail = (request.held | _named(problem.space, outcome.finished.point.position)).get("tail")
    return check_residuals(normal_scores(residuals, tail)) if np.isfinite(residuals).all() else {}


def _uncertainty(space: Space, outcome: FitOutcome, *, robust: bool) -> _Uncertainty:
    point, corrected = outcome.finished.point, outcome.corrected
    matrix = outcome.finished.robust_covariance if robust else point.covariance
    values, covariance, interval = uncertainty.in_own_units(point.position, matrix, space)
    if corrected is not None:
        interval = uncertainty.in_own_units(corrected.position, matrix * corrected.stretch, space)[2]
    se = np.sqrt(np.diagonal(covariance))
    method = "sandwich" if robust else "louis" if point.from_louis else "information"
    return _Uncertainty(
        _named(space, values), _named(space, se), _named(space, interval), np.asarray(covariance), method
    )


def _auxiliary(
    problem: FitProblem, request: FitRequest, values: dict[str, float], se: dict[str, float]
) -> dict[str, dict[str, float]]:
    unused = ("gain",) if problem.traces[0].current is None else ()
    noise = request.given.get("measurement_noise")
    return {
        name: {"value": value, "se": se.get(name, 0.0)}
        for name, value in (request.held | ({"measurement_noise": noise} if noise else {}) | values).items()
        if name in AUXILIARY and name not in unused
    }


def _maximum(
    problem: FitProblem, outcome: FitOutcome, request: FitRequest, top: _Uncertainty
) -> dict[str, Any]:
    """The likelihood's maximum, for a fit that reports another model."""
    check, auxiliary = outcome.check, _auxiliary(problem, request, top.values, top.se)
    return {
        "params": _parameters(top.values, problem, request).to_dict(),
        "se": _only_sde(top.se),
        "auxiliary": {name: entry["value"] for name, entry in auxiliary.items()},
        "log_likelihood": float(outcome.finished.log_likelihood),
        "fires_like_recording": not _misses(check, problem),
        "firing": _features(check.whole),
    }


def _firing(check: Check, problem: FitProblem) -> dict[str, Any]:
    return {
        "recording": _features(problem.firing),
        "model": _features(check.whole),
        "sweeps": _by_sweep(check, problem),
        "threshold_mV": float(problem.target.detector.threshold),
    }


def _settings(problem: FitProblem, request: FitRequest) -> dict[str, Any]:
    settings = describe_settings(problem.settings, request.given) | {"match_firing": request.match_firing}
    return settings | ({"landmarks": problem.predictive.landmarks._asdict()} if problem.predictive else {})


def _search_notes(maxima: Maxima | None) -> list[str]:
    shortfall = float(maxima.heights[0] - maxima.heights[maxima.chosen]) if maxima else 0.0
    note = (
        f"Went on from a local maximum {shortfall:.1f} below the highest log-likelihood found: the data "
        "cannot tell the two apart (Vuong's test), and in the search this one fired like the recording."
    )
    return [note] if shortfall > 0.5 else []


def _with_warnings(fit: Fit, outcome: FitOutcome, misses: list[str]) -> Fit:
    warnings = [*filter(None, [fit.message]), *fit.warnings]
    if outcome.finished.point.status not in (status.FAILED, status.NO_SPIKE):
        uncorrected = outcome.corrected is not None and outcome.corrected.usable < MIN_USABLE
        warnings += messages.cautions(fit, misses, uncorrected=bool(uncorrected))
        samples = sum(len(trace.voltage) for trace in fit.traces)
        if "measurement_noise" not in fit.auxiliary and points_to_measurement_noise(
            fit.residual_tests, samples
        ):
            warnings.append(messages.UNMODELLED_NOISE)
    return dataclasses.replace(fit, warnings=warnings)


@np.errstate(all="ignore")  # a failed fit has NaN and infinities, and its status says so
def make_fit(problem: FitProblem, outcome: FitOutcome, request: FitRequest) -> Fit:
    space, point, other = problem.space, outcome.finished.point, outcome.alternative
    tests = _residual_tests(problem, outcome, request)
    top = _uncertainty(space, outcome, robust=bool(tests.get("rejected")))
    values = top.values if other is None else _named(space, space.values(other.position))
    check = outcome.check if other is None else other.check
    misses, sde = _misses(check, problem), ~space.among(AUXILIARY)
    name, message = messages.explain(int(point.status))
    priors = problem.predictive.priors if problem.predictive else spaces.priors_of(request.given, space.free)
    bound = _named(space, space.on_bound(point.position))
    fit = Fit(
        source=" + ".join(dict.fromkeys(trace.source for trace in problem.traces)),
        sweeps=[trace.sweep for trace in problem.traces],
        windows_ms=[[round(trace.start, 6), round(float(trace.time[-1]), 6)] for trace in problem.traces],
        status=name,
        message=message,
        params=_parameters(values, problem, request),
        free=list(_only_sde(top.se)),
        se=_only_sde(top.se),
        interval=_only_sde(top.interval),
        covariance=top.covariance[np.ix_(sde, sde)],
        se_method=top.method,
        bounds={name: list(ends) for name, ends in problem.limits.items()},
        on_bound=[name for name, hit in bound.items() if hit and name != "tail"],
        auxiliary=_auxiliary(problem, request, values, top.se),
        log_likelihood=float(outcome.finished.log_likelihood) - (other.log_likelihood_lost if other else 0.0),
        fires_like_recording=not misses,
        firing=_firing(check, problem),
        residual_tests=tests,
        maximum_likelihood=_maximum(problem, outcome, request, top) if other else None,
        log_likelihood_given_up=other.log_likelihood_lost if other and request.match_firing else None,
        warnings=list(problem.warnings),
        notes=[*problem.notes, *_search_notes(outcome.searched)],
        settings=_settings(problem, request),
        seed=request.seed,
        checksums=list(problem.checksums),
        recorded_dt=problem.recorded_dt,
        steady_current=problem.steady_current,
        versions=library_versions(),
        local_maxima=outcome.searched.heights.tolist() if outcome.searched else [],
        iterates=None if point.iterates is None else np.asarray(space.values(point.iterates))[:, sde],
        traces=problem.traces,
        model=space.held.neuron,
        priors=as_data(priors),
        on_prior=[name for name, prior in priors.items() if prior.dominates(top.values[name], top.se[name])],
    )
    return _with_warnings(fit, outcome, misses)
