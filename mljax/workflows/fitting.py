"""Run the stages of a fit over problems of one shape, a chunk at a time."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from mljax.batch.padding import roomy
from mljax.checking.firing import Check
from mljax.checking.matching import Attempt, Matched, match_features
from mljax.estimation import status
from mljax.estimation.bootstrap import bootstrap
from mljax.estimation.direct import Climb
from mljax.estimation.saem import SaemRun
from mljax.workflows import stages
from mljax.workflows.maxima import Maxima, ranked
from mljax.workflows.outcomes import (
    Alternative,
    FitOutcome,
    Runner,
    cell_at,
    log_likelihoods,
    start_of,
)
from mljax.workflows.preparing import FitProblem, FitRequest
from mljax.workflows.replicate import saem_stages

# Successive attempts to match the firing: from the maximum or from its rival, and how far to reach.
_ATTEMPTS = (("top", 0.03), ("top", 0.15), ("rival", 0.15), ("top", 0.5))
_ROUNDS = 12

# A mismatch, in tolerances, that another simulation of the same model will not push past 1.
_SAFE_MATCH = 0.8
_SAME_HEIGHT = 5.0
_FINISHING_STEPS = 200


def _checks(
    problems: Sequence[FitProblem], positions: Sequence[ArrayLike], key: np.ndarray, run: Runner
) -> list[Check]:
    targets = [p.target._replace(sweeps=roomy(p.target.sweeps)) for p in problems]
    items = [(cell_at(p, x), target, key) for p, x, target in zip(problems, positions, targets, strict=True)]
    sizes = {"heavy_tails": _has_tails(problems[0]), "substeps": problems[0].substeps}
    return _widest(run, problems[0])(stages.check, items, saying="Checking the firing", **sizes)


def _widest(run: Runner, problem: FitProblem) -> Runner:
    """A short series is its own excerpt, and shares its programs with the search."""
    return run.searching if problem.excerpt is problem.series else run


def _has_tails(problem: FitProblem) -> bool:
    return problem.settings.likelihood.innovations == "student"


def _origin(outcome: FitOutcome, which: str) -> tuple[ArrayLike, ArrayLike]:
    """A position and its information. The rival is the other maximum that fires most like the recording."""
    if which == "rival" and (maxima := outcome.searched):
        distinct = np.flatnonzero(np.abs(maxima.heights - maxima.heights[maxima.chosen]) > _SAME_HEIGHT)
        if len(distinct):
            rival = distinct[np.argsort(maxima.mismatches[distinct], stable=True)[0]]
            return maxima.positions[rival], maxima.informations[rival]
    return outcome.finished.point.position, outcome.finished.information


def _has_model(outcome: FitOutcome) -> bool:
    return outcome.finished.point.status not in (status.FAILED, status.NO_SPIKE)


def _match(problems: Sequence[FitProblem], outcomes: list[FitOutcome], run: Runner) -> list[ArrayLike]:
    """An attempt of no rounds comes first, and leaves a model that matches where it is."""
    best = [Matched(one.finished.point.position, np.inf if _has_model(one) else 0, 1) for one in outcomes]
    heavy_tails, dtype = _has_tails(problems[0]), problems[0].series.dt.dtype
    for number, (which, reach) in enumerate([_ATTEMPTS[0], *_ATTEMPTS]):
        waiting = np.array([one.mismatch > _SAFE_MATCH for one in best])
        if not waiting.any():
            break
        rounds = np.where(waiting, _ROUNDS * bool(number), 0).astype(np.int32)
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
        sizes = {"heavy_tails": heavy_tails, "substeps": problems[0].substeps // 2}
        found = run(match_features, items, saying="Matching the firing", **sizes)
        for k, matched in enumerate(found):
            if waiting[k] and matched.improves_on(best[k]):
                best[k] = matched
    return [one.position for one in best]


def _corrected(
    problems: Sequence[FitProblem], outcomes: list[FitOutcome], resamples: int, run: Runner
) -> list[FitOutcome]:
    items = {
        k: (one.finished.point.position, p.space, p.series, run.key("bootstrap"))
        for k, (p, one) in enumerate(zip(problems, outcomes, strict=True))
        if _has_model(one)
    }
    sizes = {"likelihood": problems[0].settings.likelihood, "substeps": problems[0].substeps}
    found = run(bootstrap, list(items.values()), saying="Refitting resamples", resamples=resamples, **sizes)
    by_problem = dict(zip(items, found, strict=True))
    return [one._replace(corrected=by_problem.get(k)) for k, one in enumerate(outcomes)]


def _with_mismatches(
    problems: Sequence[FitProblem], found: list[Maxima], everyone: bool, run: Runner
) -> None:
    """Fill in how the maxima fire, where that could change the choice. A match's rival needs `everyone`."""
    wanted = [
        (k, start)
        for k, maxima in enumerate(found)
        for start, eligible in enumerate(maxima.eligible)
        if everyone or (eligible and maxima.eligible[1:].any())
    ]
    if wanted:
        positions = [found[k].positions[start] for k, start in wanted]
        checks = _checks([problems[k] for k, _ in wanted], positions, run.key("search"), run)
        for (k, start), check in zip(wanted, checks, strict=True):
            found[k].mismatches[start] = check.mismatch


def _search(problems: Sequence[FitProblem], request: FitRequest, run: Runner) -> list[Maxima]:
    likelihood, search = problems[0].settings.likelihood, problems[0].settings.search
    items = [(p.space, roomy(p.excerpt)) for p in problems]
    starts = run.searching(
        stages.starts, items, saying="Fitting the voltage", likelihood=likelihood, search=search
    )
    each_start = [
        (start, *item, np.int32(search.steps), p.has_spike)
        for p, item, own in zip(problems, items, starts, strict=True)
        for start in own
    ]
    climbs = iter(
        run.searching(stages.climbed, each_start, saying="Fitting the voltage", likelihood=likelihood)
    )
    found = [ranked(list(islice(climbs, search.starts)), np.asarray(p.excerpt.linked)) for p in problems]
    if search.prefer_firing:
        _with_mismatches(problems, found, request.match_firing, run)
    return found


def _climb(problems: Sequence[FitProblem], starts: Sequence[Any], steps: int, run: Runner) -> list[Climb]:
    items = [
        (start, p.space, roomy(p.series), np.int32(steps), p.has_spike)
        for p, start in zip(problems, starts, strict=True)
    ]
    likelihood = problems[0].settings.likelihood
    return _widest(run, problems[0])(
        stages.climbed, items, saying="Fitting the voltage", likelihood=likelihood
    )


def _saem(problems: Sequence[FitProblem], starts: Sequence[Any], key: Any, run: Runner) -> list[SaemRun]:
    def on_columns(stage: Any, *columns: Sequence[Any], **static: Any) -> list[Any]:
        return run(stage, list(zip(*columns, strict=True)), saying="Running SAEM", **static)

    spaces, series = [p.space for p in problems], [p.series for p in problems]
    return saem_stages(starts, spaces, series, [key] * len(problems), problems[0].settings, on_columns)


def _examine(
    problems: Sequence[FitProblem], ends: list[Climb], runs: Sequence[SaemRun | None], run: Runner
) -> list[stages.Examined]:
    items = [
        (end, one, p.space, roomy(p.series), p.has_spike)
        for p, end, one in zip(problems, ends, runs, strict=True)
    ]
    return _widest(run, problems[0])(stages.examine, items, from_afar=not problems[0].settings.climb_first)


def _finish(problems: Sequence[FitProblem], starts: Sequence[Any], run: Runner) -> list[stages.Examined]:
    """Climb on the whole series, and run SAEM if asked. The log-likelihood is then the particle filter's."""
    settings = problems[0].settings
    if settings.climb_first:
        tops = _climb(problems, starts, _FINISHING_STEPS, run)
        starts = [top.position for top in tops]
    if settings.saem is None:
        return _examine(problems, tops, [None] * len(problems), run)
    saem_key, arbiter_key = jax.random.split(run.key("finish"))
    runs = _saem(problems, starts, saem_key, run)
    examined = _examine(problems, _climb(problems, [one.position for one in runs], 1, run), runs, run)
    items = [(cell_at(p, one.position), p.series, arbiter_key) for p, one in zip(problems, runs, strict=True)]
    heights = run(stages.particle_log_likelihood, items, likelihood=settings.likelihood)
    return [one._replace(log_likelihood=height) for one, height in zip(examined, heights, strict=True)]


def _maximise(problems: Sequence[FitProblem], request: FitRequest, run: Runner) -> list[FitOutcome]:
    searches = _search(problems, request, run) if request.start is None else [None] * len(problems)
    starts = [
        start_of(problem, request) if maxima is None else maxima.positions[maxima.chosen]
        for problem, maxima in zip(problems, searches, strict=True)
    ]
    finished = _finish(problems, starts, run)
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
    outcomes = _maximise(problems, request, run)
    if request.match_firing:
        return _with_alternatives(problems, outcomes, _match(problems, outcomes, run), run)
    if resamples := request.given.get("bootstrap"):
        outcomes = _corrected(problems, outcomes, resamples, run)
        positions = [(one.corrected or one.finished.point).position for one in outcomes]
        return _with_alternatives(problems, outcomes, positions, run)
    return outcomes
