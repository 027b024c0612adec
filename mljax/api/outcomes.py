"""From a solved problem to a `Fit`."""

from typing import Any

import jax
import numpy as np

from mljax.api import options
from mljax.api.problems import Problem, Request, checksum
from mljax.api.solving import Solution
from mljax.batch.mapping import take
from mljax.estimation import status, uncertainty
from mljax.estimation.bootstrap import MIN_USABLE
from mljax.estimation.firing import Check, Firing, mismatch
from mljax.estimation.residuals import check_residuals, normal_scores
from mljax.estimation.space import Space
from mljax.model.parameters import PAPER, Parameters
from mljax.names import PARAMETERS
from mljax.provenance import library_versions
from mljax.report import messages
from mljax.report.results import Fit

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


def _agreement(check: Check, problem: Problem) -> np.ndarray:
    """(features, sweeps): where the model is within tolerance of the recording."""
    within = np.abs(_mismatch(check.sweeps, problem.target.firing)) <= 1
    # The peak and width of a model that does not fire mean nothing, so it is the count that is wrong.
    silent = (check.sweeps.spikes == 0) & (problem.target.firing.spikes > 0)
    within[0] &= ~silent
    within[1:3] |= silent
    return within


def _misses(check: Check, problem: Problem) -> list[str]:
    """The features in which a model differs from the recording."""
    if not problem.has_spike or check.whole.spikes == 0:
        return [_FEATURE_WORDS[0]]
    sweeps, wrong = len(problem.traces), (~_agreement(check, problem)).sum(1)
    return [
        word + f" (in {count} of {sweeps} sweeps)" * (sweeps > 1)
        for word, count in zip(_FEATURE_WORDS, wrong, strict=True)
        if count
    ]


def _by_sweep(check: Check, problem: Problem) -> list[dict[str, Any]]:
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


def make_fit(problem: Problem, solution: Solution, request: Request) -> Fit:
    space, finished, other = problem.space, solution.finished, solution.alternative
    point, residuals = finished.point, np.asarray(finished.residuals)[problem.series.linked]
    tail = _named(space, point.position).get("tail", request.held.get("tail"))
    tests = check_residuals(normal_scores(residuals, tail)) if np.isfinite(residuals).all() else {}
    robust = bool(tests.get("rejected"))
    matrix = finished.robust_covariance if robust else point.covariance
    top, covariance, interval = _in_own_units(point.position, matrix, space)
    se = _named(space, np.sqrt(np.diagonal(covariance)))
    if solution.corrected is not None:
        interval = _in_own_units(solution.corrected.position, matrix * solution.corrected.stretch, space)[2]
    values = _named(space, top if other is None else _values(space, other.position))
    check = finished.check if other is None else other.check
    misses, sde = _misses(check, problem), space.among(PARAMETERS)
    auxiliary = {
        name: {"value": values[name], "se": se[name]} for name in space.free if name not in PARAMETERS
    }
    if problem.traces[0].current is not None and "gain" in request.held:
        auxiliary["gain"] = {"value": request.held["gain"], "se": 0.0}
    if "tail" in request.held:
        auxiliary["tail"] = {"value": request.held["tail"], "se": 0.0}
    maximum = None
    if other is not None:
        maximum = {
            "params": _parameters(_named(space, top), request).to_dict(),
            "se": _only_sde(se),
            "auxiliary": {name: (request.held | _named(space, top))[name] for name in auxiliary},
            "log_likelihood": float(finished.log_likelihood),
            "fires_like_recording": not _misses(finished.check, problem),
            "firing": _features(finished.check.whole),
        }
    notes, maxima = list(problem.notes), solution.maxima
    if maxima is not None and (shortfall := maxima.heights[0] - maxima.heights[maxima.chosen]) > 0.5:
        notes.append(
            f"Went on from a local maximum {shortfall:.1f} below the highest log-likelihood found: the data "
            "cannot tell the two apart (Vuong's test), and in the search this one fired like the recording."
        )
    iterates = None
    if point.iterates is not None:
        iterates = np.asarray(jax.vmap(_values, (None, 0))(space, point.iterates))[:, sde]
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
        "fires_like_recording": not misses,
        "firing": {
            "recording": _features(problem.firing),
            "model": _features(check.whole),
            "sweeps": _by_sweep(check, problem),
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
        "iterates": iterates,
        "traces": problem.traces,
    }
    warnings = [message] if message else []
    if point.status not in (status.FAILED, status.NO_SPIKE):
        uncorrected = solution.corrected is not None and solution.corrected.usable < MIN_USABLE
        warnings += messages.cautions(fit, misses, uncorrected=bool(uncorrected))
    return Fit(**fit, warnings=warnings)
