"""The stages of fitting a predictive neuron: track the voltage, then match the spike trains."""

from collections.abc import Sequence

import numpy as np

from mljax.checking.trains import Repeated, match_trains
from mljax.estimation import status
from mljax.estimation.estimate import Optimum
from mljax.workflows import stages
from mljax.workflows.outcomes import Alternative, FitOutcome, Runner, log_likelihoods, start_of
from mljax.workflows.preparing import FitProblem, FitRequest

_ROUNDS = 16

# A match that ends more than this many tolerances off is tried again, with other random numbers.
_ATTEMPTS = 3
_GOOD_ENOUGH = 1.0


def _match(
    problems: Sequence[FitProblem], tops: list[tuple[Optimum, np.ndarray]], wanted: bool, run: Runner
) -> list[Repeated]:
    aims = [problem.predictive for problem in problems if problem.predictive]
    waiting, best = [wanted and bool(point.status == status.OK) for point, _ in tops], list[Repeated]()
    for attempt in range(_ATTEMPTS):
        items = [
            (
                point.position,
                information,
                problem.space,
                aim.goal,
                np.int32(_ROUNDS * go),
                run.key("match", attempt),
            )
            for (point, information), problem, aim, go in zip(tops, problems, aims, waiting, strict=True)
        ]
        found = run(
            match_trains,
            items,
            saying=f"{'Matching' if wanted else 'Checking'} the firing",
            style=aims[0].style,
        )
        best = [
            new if go and new.cost < old.cost else old
            for old, new, go in zip(best or found, found, waiting, strict=True)
        ]
        waiting = [
            go and not one.after.mismatch <= _GOOD_ENOUGH for go, one in zip(waiting, best, strict=True)
        ]
        if not any(waiting):
            break
    return best


def solve(problems: Sequence[FitProblem], request: FitRequest, run: Runner) -> list[FitOutcome]:
    items = [(start_of(problem, request), problem.space, problem.series) for problem in problems]
    tops = run(stages.track, items, saying="Fitting the voltage", settings=request.settings)
    matches = _match(problems, tops, request.match_firing, run)
    before = log_likelihoods(problems, [point.position for point, _ in tops], run)
    after = log_likelihoods(problems, [match.position for match in matches], run)
    outcomes = []
    for (point, information), match, high, low in zip(tops, matches, before, after, strict=True):
        finished = stages.Examined(point, point.covariance, None, high.sum(), information)
        matched = Alternative(np.asarray(match.position), match.after, float((high - low).sum()))
        outcomes.append(
            FitOutcome(None, finished, match.before, None, matched if request.match_firing else None)
        )
    return outcomes
