"""Fit a population: each recording alone, then all jointly, and then the usual checks of each."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.batch import checkpoints
from mljax.batch.mapping import Progress, joined, stack, take
from mljax.batch.runs import Compile, Fetch
from mljax.errors import InputError
from mljax.jobs import messages
from mljax.jobs.fit.fit_job import Layouts, fit_problems, layouts_for, name_of_fit
from mljax.jobs.fit.problems import FitProblem, by_shape
from mljax.jobs.fit.solving import optimise
from mljax.jobs.fitted.fit_result import Fit
from mljax.jobs.memory import Memory
from mljax.jobs.population.design.coded_design import CodedDesign
from mljax.jobs.population.statistics import joint_fit
from mljax.jobs.population.statistics.cell_climbs import Assignment, Batch, climb_rows
from mljax.jobs.population.statistics.joint_model import Alone, JointModel, make_joint_model
from mljax.jobs.population.statistics.mixed_model import Quadratics
from mljax.methods.base import FitRequest, Method
from mljax.model.parts import Prior
from mljax.objectives.bounds import FreeParameters
from mljax.objectives.fi_prior import FiCurve, fi_curve
from mljax.objectives.priors import make_priors
from mljax.objectives.space import Space
from mljax.recordings.step_series import find_step_series
from mljax.solvers import status
from mljax.solvers.optimum import Optimum

_log = logging.getLogger("mljax")

# Enough that a device seldom waits for another, and few enough that an interruption loses little.
_CHUNKS_A_CHECKPOINT = 3


class Jointly(NamedTuple):
    model: JointModel
    state: joint_fit.JointState
    fits: list[Fit]


def alone_from(optima: Optimum, spaces: Space, method: Method) -> Alone:
    positions = np.asarray(optima.position)
    weight = None if optima.weight is None else np.asarray(optima.weight)
    is_sound = np.isin(optima.status, (status.OK, status.NOT_CONVERGED))
    return Alone(positions, is_sound, method.absent(positions, spaces), weight)


def _fit_alone(
    problems: Sequence[FitProblem],
    names: list[str],
    request: FitRequest,
    memory_mib: float | None,
    memory: Memory,
    progress: Progress,
) -> Alone:
    def compute(rows: list[int], layouts: Layouts) -> dict[str, np.ndarray]:
        some = [problems[k] for k in rows]
        optimise(some[:1], request, layouts.runs(Compile))
        optima = optimise(some, request, layouts.runs(Fetch))[1]
        spaces = stack([one.prepared.free.space for one in some])
        alone = alone_from(optima, spaces, some[0].prepared.method)
        return {name: x for name, x in alone._asdict().items() if x is not None}

    found, done = [], list[int]()
    for members in by_shape(problems):
        layouts = layouts_for(problems[members[0]], len(members), memory_mib)
        size = _CHUNKS_A_CHECKPOINT * layouts.problems.chunk
        for first in range(0, len(members), size):
            rows = members[first : first + size]
            found.append(
                Alone(**memory.recall(f"alone {[names[k] for k in rows]}", partial(compute, rows, layouts)))
            )
            done += rows
            progress(len(done), 2 * len(problems))
    return take(joined(found), np.argsort(done))


def _weighed(problem: FitProblem, alone: Alone) -> FitProblem:
    """Its voltage keeps the weight that it had when it was fitted alone."""
    free = problem.prepared.free
    free = free._replace(space=replace(free.space, weight=cast(Array, alone.weight)))
    return replace(problem, prepared=replace(problem.prepared, free=free))


def _batch(problems: Sequence[FitProblem], members: list[int], memory_mib: float | None) -> Batch:
    each, method = [problems[k].prepared for k in members], problems[members[0]].prepared.method
    spaces, series = stack([(one.free.space, one.series) for one in each])
    layout = layouts_for(problems[members[0]], len(members), memory_mib).problems
    return Batch(np.array(members), method, spaces, series, Fetch(layout))


def _placed(
    problem: FitProblem, model: JointModel, row: int, point: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> FitProblem:
    """At `point`, with what the population expects of it as its priors."""
    (space, bounds, own), scale = problem.prepared.free, model.scale
    laws = zip(scale.names, scale.values(mean).tolist(), sd.tolist(), scale.logged.tolist(), strict=True)
    priors = own | {name: Prior(*law) for k, (name, *law) in enumerate(laws) if not model.absent[row, k]}
    position = scale.position(point).astype(space.lower.dtype)
    # A common value may lie beyond the bounds that this recording would have had by itself.
    lower, upper = np.minimum(space.lower, position), np.maximum(space.upper, position)
    space = replace(space, lower=lower, upper=upper, priors=make_priors(priors, space.free, position.dtype))
    prepared = replace(problem.prepared, free=FreeParameters(space, bounds, priors))
    return replace(problem, prepared=prepared, position=position)


def _as_jointly_fitted(
    problems: Sequence[FitProblem], model: JointModel, state: joint_fit.JointState
) -> list[FitProblem]:
    posterior = joint_fit.conclusion(model, state)[2]
    variances = posterior.expected_variance.copy()
    variances[:, model.varies] += state.variances[-1]
    laws = zip(
        state.rows.centre, posterior.expected, np.minimum(np.sqrt(variances), model.widest), strict=True
    )
    return [_placed(problems[k], model, k, *law) for k, law in enumerate(laws)]


@dataclass(frozen=True)
class Cohort:
    """Recordings that have each been fitted alone, and are ready to be fitted jointly."""

    problems: Sequence[FitProblem]
    names: Sequence[str]  # of their checkpoints
    alone: Alone
    batches: Sequence[Batch]
    vary: Sequence[str]
    request: FitRequest
    memory_mib: float | None
    memory: Memory
    progress: Progress

    def _state(self, rows: np.ndarray, model: JointModel) -> joint_fit.JointState:
        asked = f"{[self.names[k] for k in rows]} {list(self.vary)}"
        design = checkpoints.fingerprint(asked, (model.covariates, model.units, model.slopes))

        def climb(call: int, own: np.ndarray, tasks: Assignment, steps: int) -> Quadratics:
            _log.info("Fitting the cells jointly")
            name = f"joint {design} {call}"
            return Quadratics(
                **self.memory.recall(
                    name, lambda: climb_rows(self.batches, rows[own], tasks, steps)._asdict()
                )
            )

        method, alone = self.problems[0].prepared.method, take(self.alone, rows)
        rugged = method.search.starts > 1
        return joint_fit.fit_jointly([model], [alone], climb, rugged=rugged)[0]

    def fit(self, kept: np.ndarray, design: CodedDesign, *, checked: bool = True) -> Jointly:
        """The rows in the mask `kept`, whose `design` it is. Unless they are `checked`, there are no fits."""
        rows, count = np.flatnonzero(kept), len(self.problems)
        problems, method = [self.problems[k] for k in rows.tolist()], self.problems[0].prepared.method
        spaces = stack(
            [replace(one.prepared.free.space, tonic=None, weight=None, clamped=None) for one in problems]
        )
        model = make_joint_model(spaces, design, self.vary, take(self.alone, rows), method.joint_plan)
        state = self._state(rows, model)
        placed = _as_jointly_fitted(problems, model, state) if checked else []
        progress = (lambda done, _: self.progress(count + done, 2 * count)) if kept.all() else None
        return Jointly(
            model, state, fit_problems(placed, self.request, self.memory_mib, self.memory.folder, progress)
        )

    def fi_curves(self) -> list[FiCurve | None]:
        series = (
            find_step_series([*one.recorded, *one.unseen]) if one.recorded else None for one in self.problems
        )
        return [fi_curve(steps) if steps else None for steps in series]


def make_cohort(
    problems: Sequence[FitProblem],
    vary: Sequence[str],
    request: FitRequest,
    memory_mib: float | None,
    checkpoint: Path | None,
    progress: Progress | None,
) -> Cohort:
    """`progress` counts each recording twice: when it has been fitted alone, and when it is finished."""
    memory, report = Memory(checkpoint), progress or (lambda *_: None)
    names = [name_of_fit(problem, request) if checkpoint else "" for problem in problems]
    alone = _fit_alone(problems, names, request, memory_mib, memory, report)
    if not np.isfinite(alone.position).all(1).any():
        raise InputError(f"No cell could be fitted. {messages.explain(status.FAILED)[1]}")
    problems = [_weighed(problem, take(alone, k)) for k, problem in enumerate(problems)]
    batches = [_batch(problems, members, memory_mib) for members in by_shape(problems)]
    return Cohort(problems, names, alone, batches, vary, request, memory_mib, memory, report)
