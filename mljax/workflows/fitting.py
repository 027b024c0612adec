"""Run the stages of a fit over problems of one shape, a chunk at a time."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from mljax.checking.firing import Check
from mljax.checking.matching import Attempt, match_features
from mljax.estimation import status
from mljax.estimation.bootstrap import Corrected, bootstrap
from mljax.workflows import stages
from mljax.workflows.outcomes import (
    Alternative,
    FitOutcome,
    Runner,
    Searched,
    cell_at,
    log_likelihoods,
    start_of,
)
from mljax.workflows.preparing import FitProblem, FitRequest

# Successive attempts to match the firing: from the maximum or from its rival, and how far to reach.
_ATTEMPTS = (("top", 0.03), ("top", 0.15), ("rival", 0.15), ("top", 0.5))
_ROUNDS = 12

# A mismatch, in tolerances, that another simulation of the same model will not push past 1.
_SAFE_MATCH = 0.8
_SAME_HEIGHT = 5.0
_RESAMPLES_AT_ONCE = 8
_LONG_SERIES = 50_000


def _checks(
    problems: Sequence[FitProblem], positions: Sequence[ArrayLike], key: np.ndarray, run: Runner
) -> list[Check]:
    items = [(cell_at(p, position), p.target, key) for p, position in zip(problems, positions, strict=True)]
    return run(stages.check, items, heavy_tails=_has_tails(problems[0]), substeps=problems[0].substeps)


def _has_tails(problem: FitProblem) -> bool:
    return problem.settings.likelihood.innovations == "student"


def _origin(outcome: FitOutcome, which: str) -> tuple[ArrayLike, ArrayLike]:
    """A position and its information. The rival is the other maximum that fires most like the recording."""
    if which == "rival" and (searched := outcome.searched):
        maxima = searched.maxima
        distinct = np.flatnonzero(np.abs(maxima.heights - maxima.heights[searched.chosen]) > _SAME_HEIGHT)
        if len(distinct):
            rival = distinct[np.argsort(searched.mismatches[distinct], stable=True)[0]]
            return maxima.positions[rival], maxima.informations[rival]
    return outcome.finished.point.position, outcome.finished.information


def _has_model(outcome: FitOutcome) -> bool:
    return outcome.finished.point.status not in (status.FAILED, status.NO_SPIKE)


def _match(problems: Sequence[FitProblem], outcomes: list[FitOutcome], run: Runner) -> list[ArrayLike]:
    """An attempt of no rounds comes first, and leaves a model that matches where it is."""
    best: list[ArrayLike] = [outcome.finished.point.position for outcome in outcomes]
    worst = np.where([_has_model(outcome) for outcome in outcomes], np.inf, 0)
    heavy_tails, dtype = _has_tails(problems[0]), problems[0].series.dt.dtype
    for number, (which, reach) in enumerate([_ATTEMPTS[0], *_ATTEMPTS]):
        if (worst <= _SAFE_MATCH).all():
            break
        rounds = np.where(worst > _SAFE_MATCH, _ROUNDS * bool(number), 0).astype(np.int32)
        items = [
            (
                *_origin(outcome, which),
                p.space,
                p.target,
                Attempt(dtype.type(reach), count),
                run.key("match", number),
            )
            for p, outcome, count in zip(problems, outcomes, rounds, strict=True)
        ]
        found = run(match_features, items, heavy_tails=heavy_tails, substeps=problems[0].substeps // 2)
        for k, (position, mismatch) in enumerate(found):
            if worst[k] > _SAFE_MATCH and mismatch < worst[k]:
                best[k], worst[k] = position, mismatch
    return best


_bootstrap = jax.jit(bootstrap, static_argnames=("likelihood", "resamples", "substeps", "at_once"))


def _corrected(problem: FitProblem, outcome: FitOutcome, resamples: int, run: Runner) -> Corrected:
    found = _bootstrap(
        outcome.finished.point.position,
        problem.space,
        problem.series,
        problem.settings.likelihood,
        run.key("bootstrap"),
        resamples,
        problem.substeps,
        None if len(problem.series.dt) > _LONG_SERIES else _RESAMPLES_AT_ONCE,
    )
    return jax.device_get(found)


def _search(problems: Sequence[FitProblem], run: Runner) -> list[Searched]:
    settings = problems[0].settings
    found = run(stages.search, [(p.space, p.excerpt, p.has_spike) for p in problems], settings=settings)
    mismatches = np.full((len(problems), settings.search.starts), np.inf)
    for start in range(settings.search.starts if settings.search.prefer_firing else 0):
        checks = _checks(problems, [maxima.positions[start] for maxima in found], run.key("search"), run)
        mismatches[:, start] = [check.mismatch for check in checks]
    return list(map(Searched, found, mismatches))


def _maximise(problems: Sequence[FitProblem], request: FitRequest, run: Runner) -> list[FitOutcome]:
    searches = _search(problems, run) if request.start is None else [None] * len(problems)
    starts = [
        start_of(problem, request) if one is None else one.maxima.positions[one.chosen]
        for problem, one in zip(problems, searches, strict=True)
    ]
    items = [
        (x, p.space, p.series, p.has_spike, run.key("finish")) for x, p in zip(starts, problems, strict=True)
    ]
    finished = run(stages.finish, items, settings=problems[0].settings)
    checks = _checks(problems, [one.point.position for one in finished], run.key("check"), run)
    return list(map(FitOutcome, searches, finished, checks))


def _with_alternatives(
    problems: Sequence[FitProblem], outcomes: list[FitOutcome], positions: Sequence[ArrayLike], run: Runner
) -> list[FitOutcome]:
    before = log_likelihoods(problems, [outcome.finished.point.position for outcome in outcomes], run)
    lost = (np.subtract(before, log_likelihoods(problems, positions, run))).sum(1).tolist()
    others = map(
        Alternative, np.asarray(positions), _checks(problems, positions, run.key("check"), run), lost
    )
    return [
        outcome._replace(alternative=other) if _has_model(outcome) else outcome
        for outcome, other in zip(outcomes, others, strict=True)
    ]


def solve(problems: Sequence[FitProblem], request: FitRequest, run: Runner) -> list[FitOutcome]:
    run.announce("fitting the voltage")
    outcomes = _maximise(problems, request, run)
    if request.match_firing:
        run.announce("matching the firing")
        return _with_alternatives(problems, outcomes, _match(problems, outcomes, run), run)
    if resamples := request.given.get("bootstrap"):
        outcomes = [
            one._replace(corrected=_corrected(problem, one, resamples, run)) if _has_model(one) else one
            for problem, one in zip(problems, outcomes, strict=True)
        ]
        positions = [(one.corrected or one.finished.point).position for one in outcomes]
        return _with_alternatives(problems, outcomes, positions, run)
    return outcomes
