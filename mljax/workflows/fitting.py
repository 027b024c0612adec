"""Run the stages of a fit over problems of one shape, a chunk at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from mljax.batch import mapping, programs
from mljax.checking.firing import Check, Firing, check_firing
from mljax.checking.matching import Attempt, match_firing
from mljax.estimation import status
from mljax.estimation.bootstrap import Corrected, bootstrap
from mljax.estimation.estimate import Optimum
from mljax.workflows import stages
from mljax.workflows.preparing import FitProblem, FitRequest

# (reach, price) of successive attempts to match the firing, each bolder than the last.
_ATTEMPTS = ((0.03, 3.0), (0.15, 1.0), (0.5, 0.3))

# A mismatch, in tolerances, that another simulation of the same model will not push past 1.
_SAFE_MATCH = 0.8
_SAME_HEIGHT = 5.0
_RESAMPLES_AT_ONCE = 8
_LONG_SERIES = 50_000

programs.register(Check, Firing, Optimum, stages.CheckedOptimum, stages.Maxima)


class Alternative(NamedTuple):
    """A model other than the likelihood's maximum."""

    position: np.ndarray
    check: Check
    log_likelihood_lost: float


class FitOutcome(NamedTuple):
    maxima: stages.Maxima | None
    finished: stages.CheckedOptimum
    corrected: Corrected | None = None
    alternative: Alternative | None = None


def _keys(seed: int) -> dict[str, np.ndarray]:
    """The same for every trace, so that a fit does not depend on its place in a batch."""
    stages = ("search", "finish", "check", "bootstrap", "match")
    words = np.random.SeedSequence(seed).generate_state(2 * len(stages)).reshape(-1, 2)
    return dict(zip(stages, words, strict=True))


def _run(function: Any, layout: mapping.Layout, items: list[tuple], **static: Any) -> list[Any]:
    result = mapping.run_chunk(mapping.Task.of(function, **static), layout, mapping.stack(items))
    return [mapping.take(result, k) for k in range(len(items))]


def _alternative(
    position: ArrayLike, problem: FitProblem, outcome: FitOutcome, key: np.ndarray
) -> Alternative:
    space, series = problem.space, problem.series
    check, lost = stages.check_alternative(
        outcome.finished.point.position,
        position,
        space,
        series,
        problem.target,
        key,
        problem.settings.likelihood,
        problem.substeps,
    )
    return Alternative(np.asarray(position), jax.device_get(check), float(lost))


def _rival(maxima: stages.Maxima | None) -> ArrayLike | None:
    """Of the other local maxima, the one that fires most like the recording."""
    if maxima is None:
        return None
    distinct = np.flatnonzero(np.abs(maxima.heights - maxima.heights[maxima.chosen]) > _SAME_HEIGHT)
    return (
        maxima.positions[distinct[np.argsort(maxima.mismatches[distinct], stable=True)[0]]]
        if len(distinct)
        else None
    )


def _match(problem: FitProblem, outcome: FitOutcome, keys: dict[str, np.ndarray]) -> Alternative:
    top, rival = outcome.finished.point.position, _rival(outcome.maxima)
    best, worst = top, float(outcome.finished.check.mismatch)
    if worst <= _SAFE_MATCH and problem.settings.likelihood.innovations == "student":
        without_tail = check_firing(
            problem.space.cell(top), None, problem.target, keys["check"], problem.substeps
        )
        worst = max(worst, float(without_tail.mismatch))
    near, further, furthest = np.array(_ATTEMPTS, top.dtype)
    plans = [(top, near), (top, further), *([] if rival is None else [(rival, further)]), (top, furthest)]
    for number, (start, attempt) in enumerate(plans):
        if worst <= _SAFE_MATCH:
            break
        key = jax.random.fold_in(keys["match"], number)
        position, mismatch = match_firing(
            start,
            problem.space,
            problem.series,
            problem.settings.likelihood,
            problem.target,
            Attempt(*attempt),
            key,
            problem.substeps,
        )
        if mismatch < np.nan_to_num(worst, nan=np.inf):
            best, worst = position, float(mismatch)
    return _alternative(best, problem, outcome, keys["check"])


_bootstrap = jax.jit(bootstrap, static_argnames=("likelihood", "resamples", "substeps", "at_once"))


def _refine(
    problem: FitProblem, outcome: FitOutcome, request: FitRequest, keys: dict[str, np.ndarray]
) -> FitOutcome:
    point = outcome.finished.point
    if point.status in (status.FAILED, status.NO_SPIKE):
        return outcome
    if request.match_firing:
        return outcome._replace(alternative=_match(problem, outcome, keys))
    if resamples := request.given.get("bootstrap"):
        corrected = _bootstrap(
            point.position,
            problem.space,
            problem.series,
            problem.settings.likelihood,
            keys["bootstrap"],
            resamples,
            problem.substeps,
            None if len(problem.series.dt) > _LONG_SERIES else _RESAMPLES_AT_ONCE,
        )
        alternative = _alternative(corrected.position, problem, outcome, keys["check"])
        return outcome._replace(corrected=jax.device_get(corrected), alternative=alternative)
    return outcome


def solve(problems: Sequence[FitProblem], request: FitRequest, layout: mapping.Layout) -> list[FitOutcome]:
    keys, settings, substeps = _keys(request.seed), problems[0].settings, problems[0].substeps
    if request.start is None:
        items: list[tuple] = [(p.space, p.excerpt, p.has_spike, p.target, keys["search"]) for p in problems]
        maxima = _run(stages.search, layout, items, settings=settings, substeps=substeps)
        starts = [found.positions[found.chosen] for found in maxima]
    else:
        maxima = [None] * len(problems)
        starts = [
            p.space.clip(
                p.space.position(
                    p.space.held.replace(
                        **{k: v for k, v in request.start.items() if k in p.space.free}
                    ).astype(p.series.dt.dtype)
                )
            )
            for p in problems
        ]
    items = [
        (start, p.space, p.series, p.has_spike, p.target, keys["finish"], keys["check"])
        for start, p in zip(starts, problems, strict=True)
    ]
    outcomes = _run(stages.finish, layout, items, settings=settings, substeps=substeps)
    return [
        _refine(problem, FitOutcome(found, finished), request, keys)
        for problem, found, finished in zip(problems, maxima, outcomes, strict=True)
    ]
