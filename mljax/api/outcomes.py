"""From a solved problem to a `Fit`, with the warnings that it deserves."""

from typing import Any

import jax
import numpy as np

from mljax.api import options
from mljax.api.problems import Problem, Request, checksum
from mljax.api.solving import Solution
from mljax.estimation import status, uncertainty
from mljax.estimation.bootstrap import MIN_USABLE
from mljax.estimation.firing import Firing, mismatch
from mljax.estimation.residuals import check_residuals
from mljax.estimation.space import Space
from mljax.model.parameters import PAPER, Parameters
from mljax.names import CONDUCTANCES, PARAMETERS, SCALES
from mljax.report import messages
from mljax.report.results import Fit, library_versions

_FEATURES = ("spikes", "peak_mV", "width_ms", "median_mV")
_FEATURE_WORDS = ("spike count", "peak", "width", "median voltage")

# One compile, where running them eagerly would compile each operation.
_in_own_units = jax.jit(uncertainty.in_own_units)
_values, _on_bound = jax.jit(Space.values), jax.jit(Space.on_bound)
_mismatch = jax.jit(mismatch)


def _named(space: Space, values: Any) -> dict[str, Any]:
    return dict(zip(space.free, np.asarray(values).tolist(), strict=True))


def _only_sde(named: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if name in PARAMETERS}


def _parameters(values: dict[str, float], request: Request) -> Parameters:
    return PAPER.replace(**_only_sde(request.held | values))


def _features(firing: Firing) -> dict[str, float]:
    return dict(zip(_FEATURES, map(float, firing), strict=True))


def _misses(firing: Firing, problem: Problem) -> list[str]:
    """The features in which a model differs from the recording."""
    distances = _mismatch(firing, problem.target.firing)
    missed = [
        word
        for word, distance in zip(_FEATURE_WORDS, distances, strict=True)
        if not abs(float(distance)) <= 1
    ]
    return missed[:1] if firing.spikes == 0 and missed[:1] == [_FEATURE_WORDS[0]] else missed


def _warnings(
    fit: dict[str, Any], problem: Problem, solution: Solution, request: Request, misses: list[str]
) -> list[str]:
    warnings = [fit["message"]] if fit["message"] else []
    if solution.finished.point.status in (status.FAILED, status.NO_SPIKE):
        return warnings
    if fit["log_likelihood_given_up"]:
        samples = int(problem.series.linked.sum())
        warnings.append(
            "The matched model is not a maximum-likelihood estimate: it gives up "
            f"{fit['log_likelihood_given_up']:.1f} "
            f"in log-likelihood ({fit['log_likelihood_given_up'] / samples:.2g} per sample). "
            "The standard errors and intervals belong to the maximum."
        )
    if misses:
        remedy = (
            "No nearby model does; try a window of steadier firing"
            if request.match_firing
            else "Try --match-firing"
        )
        warnings.append(
            f"The model does not fire like the recording: it misses the {', '.join(misses)}. {remedy}."
        )
    if fit["se_method"] == "sandwich":
        tests = fit["residual_tests"]
        warnings.append(
            f"The residuals reject the model (autocorrelation {tests['autocorrelation']:.2f}, "
            "excess kurtosis "
            f"{tests['excess_kurtosis']:.1f}), so the standard errors are robust (sandwich) ones."
        )
    if fit["on_bound"]:
        warnings.append(
            f"On a bound: {', '.join(fit['on_bound'])}. The bound sets such a value, not the data, and its "
            "standard error does not have the usual meaning. Change bounds with --bound NAME=LOW:HIGH."
        )
    values = fit["params"].to_dict()
    vague = [
        n
        for n, se in fit["se"].items()
        if n in (*SCALES, *CONDUCTANCES) and se > abs(values[n]) and n not in fit["on_bound"]
    ]
    if vague:
        warnings.append(
            f"Barely determined by this trace: {', '.join(vague)}. Use more spikes, or hold them."
        )
    if negative := [name for name in CONDUCTANCES if values[name] < 0]:
        warnings.append(
            f"Negative conductance: {', '.join(negative)}. Fit without --preset paper to bound it."
        )
    if solution.corrected is not None and solution.corrected.usable < MIN_USABLE:
        warnings.append(
            "Too few bootstrap resamples fired and converged, so the estimates are not corrected."
        )
    elif solution.corrected is not None and fit["se_method"] == "sandwich":
        warnings.append(
            "The bootstrap draws from a model that the residuals reject, so trust its correction little."
        )
    return warnings


def make_fit(problem: Problem, solution: Solution, request: Request) -> Fit:
    space, finished, other = problem.space, solution.finished, solution.alternative
    point, residuals = finished.point, np.asarray(finished.residuals)[problem.series.linked]
    tests = check_residuals(residuals) if np.isfinite(residuals).all() else {}
    robust = bool(tests.get("rejected"))
    matrix = finished.robust_covariance if robust else point.covariance
    top, covariance, interval = _in_own_units(point.position, matrix, space)
    se = _named(space, np.sqrt(np.diagonal(covariance)))
    if solution.corrected is not None:
        interval = _in_own_units(solution.corrected.position, matrix, space)[2]
    values = _named(space, top if other is None else _values(space, other.position))
    firing = finished.firing if other is None else other.firing
    misses, sde = _misses(firing, problem), space.among(PARAMETERS)
    auxiliary = {
        name: {"value": values[name], "se": se[name]} for name in space.free if name not in PARAMETERS
    }
    if problem.traces[0].current is not None and "gain" in request.held:
        auxiliary["gain"] = {"value": request.held["gain"], "se": 0.0}
    maximum = None
    if other is not None:
        maximum = {
            "params": _parameters(_named(space, top), request).to_dict(),
            "se": _only_sde(se),
            "auxiliary": {name: (request.held | _named(space, top))[name] for name in auxiliary},
            "log_likelihood": float(finished.log_likelihood),
            "fires_like_recording": not _misses(finished.firing, problem),
            "firing": _features(finished.firing),
        }
    notes, maxima = list(problem.notes), solution.maxima
    if maxima is not None and (shortfall := maxima.heights[0] - maxima.heights[maxima.chosen]) > 0.5:
        notes.append(
            f"Took a local maximum {shortfall:.1f} below the highest log-likelihood found: the data cannot "
            "tell the two apart (Vuong's test), and only this one fires like the recording."
        )
    name, message = messages.explain(int(point.status))
    fit: dict[str, Any] = {
        "source": " + ".join(dict.fromkeys(trace.source for trace in problem.traces)),
        "sweeps": [trace.sweep for trace in problem.traces],
        "windows_ms": [[round(trace.start, 6), round(float(trace.time[-1]), 6)] for trace in problem.traces],
        "status": name,
        "message": message,
        "params": _parameters(values, request),
        "free": list(_only_sde(se)),
        "se": _only_sde(se),
        "interval": _only_sde(_named(space, interval)),
        "covariance": np.asarray(covariance)[np.ix_(sde, sde)],
        "se_method": "sandwich" if robust else "louis" if point.from_louis else "information",
        "bounds": {name: list(ends) for name, ends in problem.limits.items()},
        "on_bound": [
            n for n, hit in _named(space, _on_bound(space, point.position)).items() if hit and n != "tail"
        ],
        "auxiliary": auxiliary,
        "log_likelihood": float(finished.log_likelihood) - (other.log_likelihood_lost if other else 0.0),
        "fires_like_recording": problem.has_spike and not misses and bool(firing.spikes > 0),
        "firing": {
            "recording": _features(problem.target.firing),
            "model": _features(firing),
            "threshold_mV": float(problem.target.detector.threshold),
        },
        "residual_tests": tests,
        "maximum_likelihood": maximum,
        "log_likelihood_given_up": other.log_likelihood_lost if other and request.match_firing else None,
        "notes": notes,
        "settings": options.describe_settings(problem.settings, request.given)
        | {"match_firing": request.match_firing},
        "seed": request.seed,
        "checksums": [checksum(trace) for trace in problem.traces],
        "versions": library_versions(),
        "local_maxima": [] if maxima is None else maxima.heights.tolist(),
        "iterates": None
        if point.iterates is None
        else np.asarray(jax.vmap(lambda x: _values(space, x))(point.iterates))[:, sde],
        "traces": problem.traces,
    }
    if not misses and not fit["fires_like_recording"]:
        misses = [_FEATURE_WORDS[0]]
    return Fit(**fit, warnings=_warnings(fit, problem, solution, request, misses))
