"""The stages of a fit, over a batch of problems of one shape: search, estimate, check and match."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.batch.mapping import stack, take
from mljax.batch.runs import Run
from mljax.features.measurement import Check
from mljax.jobs import stages
from mljax.jobs.fit.problems import FitProblem
from mljax.methods.base import FitRequest, Matched, Matching, Observed, Prepared, Searched
from mljax.recordings.spikes import find_spikes
from mljax.simulation.substeps import simulator_substeps
from mljax.solvers.bootstrap import Corrected
from mljax.solvers.optimum import Optimum

_STREAMS = ("search", "finish", "check", "bootstrap", "match")


class Alternative(NamedTuple):
    """A model other than the method's optimum."""

    matched: Matched
    check: Check
    log_likelihood_lost: np.ndarray


class FitOutcome(NamedTuple):
    searched: Searched | None
    optimum: Optimum
    check: Check
    corrected: Corrected | None
    alternative: Alternative | None


class Runs(NamedTuple):
    """Each has room for so many items of a batch."""

    problems: Run
    starts: Run  # several for each problem
    trials: Run  # several simulated ensembles for each problem


def _keys(seed: int, count: int, stream: str) -> np.ndarray:
    """The same for every trace, so that a fit does not depend on its place in a batch."""
    words = np.random.SeedSequence(seed).generate_state(2 * len(_STREAMS))
    return np.tile(words.reshape(-1, 2)[_STREAMS.index(stream)], (count, 1))


def _given_start(prepared: Prepared, start: dict[str, float]) -> Array:
    """With the space's own values for what the caller has left out."""
    space = prepared.free.space
    cell = space.held.replace(**{name: value for name, value in start.items() if name in space.free})
    return space.clip(space.position(cell.astype(prepared.series.dt.dtype)))


def _observed(problems: Sequence[FitProblem], seed: int) -> Observed:
    spikes = np.array([any(len(find_spikes(trace).peaks) for trace in one.recorded) for one in problems])
    keys = (_keys(seed, len(problems), stream) for stream in ("finish", "bootstrap"))
    return Observed._make([stack([one.prepared.series for one in problems]), spikes, *keys, None, None])


@np.errstate(over="ignore", invalid="ignore")  # a failed fit has NaN and infinities, and its status says so
def optimise(
    problems: Sequence[FitProblem], request: FitRequest, runs: Runs
) -> tuple[Searched | None, Optimum, Corrected | None]:
    """The stages up to the method's estimate."""
    each, run, searched = [one.prepared for one in problems], runs.problems, None
    observed = _observed(problems, request.seed)
    method, term = each[0].method, each[0].target.term
    spaces, excerpts, aims = stack([(x.free.space, x.excerpt, x.target.aim) for x in each])
    if problems[0].position is not None:
        positions = cast(Array, stack([one.position for one in problems]))
        # The population has settled each cell, and determines even a silent one.
        everyone = cast(Array, np.ones(len(each), bool))
        end = method.climb(positions, spaces, observed.series, everyone, run, steps=1)
        settled = end._replace(converged=everyone)
        return None, method.conclude(settled, spaces, observed._replace(spikes=everyone), run), None

    def judge(positions: Array, rows: np.ndarray) -> np.ndarray:
        keys = _keys(request.seed, len(each), "search")
        return term.check(positions, *take((spaces, aims, keys), rows), runs.starts).mismatch

    if request.start is None:
        searched = method.search_recordings(
            spaces, excerpts, np.asarray(observed.spikes), judge, runs.starts, judge_all=request.match_firing
        )
        start = searched.start if searched else None
    else:
        start = stack([_given_start(one, request.start) for one in each])
    substeps = max(simulator_substeps(one.traces, method.filter.substeps) for one in each)
    resamples, observed = request.given.get("bootstrap", 0), observed._replace(start=start)
    return searched, *stages.estimate(method, spaces, observed, run, resamples=resamples, substeps=substeps)


@np.errstate(over="ignore", invalid="ignore")
def solve(problems: Sequence[FitProblem], request: FitRequest, runs: Runs) -> FitOutcome:
    """All stages. Its arrays have a row for each problem."""
    each, observed = [problem.prepared for problem in problems], _observed(problems, request.seed)
    method, term, keys = each[0].method, each[0].target.term, partial(_keys, request.seed, len(each))
    searched, optima, corrected = optimise(problems, request, runs)
    spaces, aims = stack([(x.free.space, x.target.aim) for x in each])
    spaces = replace(spaces, weight=optima.weight)
    check = partial(term.check, spaces=spaces, aims=aims, keys=keys("check"), run=runs.trials)
    outcome = FitOutcome(searched, optima, check(optima.position), corrected, None)
    if request.match_firing:
        arrays = searched and searched.rival, spaces, observed.series, term, aims, keys("match")
        moved = stages.match(method, Matching(optima, *arrays, runs.trials, runs.problems))
    elif corrected:
        moved = Matched(corrected.position)
    else:
        return outcome
    before, after = (
        method.log_likelihood(x, spaces, observed, runs.problems) for x in (optima.position, moved.position)
    )
    lost = np.subtract(before, after).sum(1)
    return outcome._replace(alternative=Alternative(moved, check(moved.position), lost))
