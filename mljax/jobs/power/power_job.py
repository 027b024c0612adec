"""Simulate many experiments and fit each as a population. All their cells climb as one batch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mljax.batch import checkpoints
from mljax.batch.mapping import Progress, joined, stack, take
from mljax.batch.runs import Fetch
from mljax.jobs import stages
from mljax.jobs.memory import Memory
from mljax.jobs.population.design.grouping import Grouping
from mljax.jobs.population.design.nesting import CELL
from mljax.jobs.population.population_job import alone_from
from mljax.jobs.population.statistics import findings, joint_fit
from mljax.jobs.population.statistics.cell_climbs import Batch, climb_rows
from mljax.jobs.population.statistics.joint_model import JointModel, make_joint_model
from mljax.jobs.population.statistics.scale import is_logged
from mljax.jobs.study.replicate import Scenario, Simulator, StudyPlan
from mljax.jobs.study.study_job import layout_for, name_of_chunk, simulate_numbered, with_neuron

ANIMAL = "animal"
_LAUNCHES_A_CHUNK = 4


class Outcomes(NamedTuple):
    """The first axis runs over experiments, and the second over the parameters that are tested."""

    status: np.ndarray
    effects: np.ndarray
    se: np.ndarray
    interval: np.ndarray
    p: np.ndarray
    spread: np.ndarray
    animal_spread: np.ndarray


@dataclass(frozen=True)
class Simulated:
    """An experiment, as it is simulated and analysed."""

    scenario: Scenario  # of a typical untreated cell
    plan: StudyPlan
    grouping: Grouping
    units: Mapping[str, np.ndarray]  # of the truth, which has every level
    spreads: Mapping[str, Mapping[str, float]]  # by level and parameter
    effect: Mapping[str, float]
    effect_spread: Mapping[str, float]  # between animals
    vary: list[str]
    tested: list[str]
    seed: int


def _scenarios(job: Simulated, number: int) -> Scenario:
    """Of one experiment's recordings. They depend on the seed and the `number` alone."""
    truth, count = job.scenario.truth, job.grouping.size
    values = {}
    for k, name in enumerate(truth.neuron.parameters):
        draws = np.random.default_rng([job.seed, number, k, len(job.units)]).standard_normal(count)
        effect = job.effect.get(name, 0.0) + job.effect_spread.get(name, 0.0) * draws[job.units[ANIMAL]]
        shift = effect * job.grouping.matrix[:, 0]
        for j, (level, units) in enumerate(job.units.items()):
            if sd := job.spreads[level].get(name):
                shift += sd * np.random.default_rng([job.seed, number, k, j]).standard_normal(count)[units]
        values[name] = truth[name] * np.exp(shift) if is_logged(truth.neuron, name) else truth[name] + shift
    scenarios = take(stack([job.scenario]), np.zeros(count, int))
    return scenarios._replace(truth=scenarios.truth.replace(**values).astype(job.scenario.dt.dtype))


def _outcome(job: Simulated, model: JointModel, state: joint_fit.JointState) -> Outcomes:
    found = findings.of_parameters(
        model, state, job.grouping.coded, None if model.is_final else findings.posteriors_within(model, state)
    )
    status, table = findings.status_of(model, state, found)[0], np.full((len(job.tested), 7), np.nan)
    for row, name in zip(table, job.tested, strict=True):
        if (one := found.get(name)) and (x := one.effects):
            row[:] = (
                *x.value,
                *x.se,
                *x.interval()[0],
                *x.p(),
                one.spreads[CELL],
                one.spreads.get(ANIMAL, np.nan),
            )
    if np.isnan(table[:, 0]).any() or np.isnan(state.rows.height).any():
        status = "failed"
    return Outcomes(np.array(status), table[:, 0], table[:, 1], table[:, 2:4], *table[:, 4:].T)


def _experiments(job: Simulated, numbers: range, run: Fetch) -> dict[str, np.ndarray]:
    method, size, count = job.plan.method, job.grouping.size, len(numbers)
    scenarios, rows = joined([_scenarios(job, number) for number in numbers]), np.arange(count * size)
    indices = (numbers.start * size + rows).astype(np.uint32)
    observed = run(
        simulate_numbered, scenarios, np.uint32(job.seed), indices, simulator=Simulator.of(job.plan)
    )
    optima = stages.estimate(method, scenarios.space, observed, run, resamples=0, substeps=1)[0]
    together, spaces = alone_from(optima, scenarios.space, method), take(scenarios.space, slice(size))
    alone = [take(together, slice(k * size, (k + 1) * size)) for k in range(count)]
    models = [make_joint_model(spaces, job.grouping.coded, job.vary, one, method.joint_plan) for one in alone]
    batch = Batch(rows, method, replace(scenarios.space, weight=optima.weight), observed.series, run)
    states = joint_fit.fit_jointly(
        models,
        alone,
        lambda _, *task: climb_rows([batch], *task),
        rugged=method.search.starts > 1,
    )
    return stack(list(map(partial(_outcome, job), models, states)))._asdict()


def _checkpoint_names(job: Simulated) -> tuple[str, str]:
    """The present one, and that of an earlier release."""
    asked = name_of_chunk(job.plan, (job.scenario,))
    asked += f".npz {job.spreads} {job.effect} {job.vary} {job.seed}"
    asked += f" {job.effect_spread}" * bool(job.effect_spread)
    earlier = checkpoints.fingerprint(asked, (job.grouping.matrix, dict(job.units)))
    return with_neuron(earlier, job.scenario), earlier


def run_experiments(
    job: Simulated, replicates: int, memory_mib: float | None, checkpoint: Path | None, progress: Progress
) -> tuple[Outcomes, list[str]]:
    """Also a warning if some come from the checkpoints of other code."""
    size, memory = job.grouping.size, Memory(checkpoint)
    layout = layout_for(job.plan, job.scenario.space, replicates * size, memory_mib)
    at_once = max(1, _LAUNCHES_A_CHUNK * layout.chunk // size)
    (name, earlier), found = _checkpoint_names(job), []
    for first in range(0, replicates, at_once):
        numbers = range(first, min(first + at_once, replicates))
        compute = partial(_experiments, job, numbers, Fetch(layout))
        found.append(Outcomes(**memory.recall(f"{name} {numbers}", compute, f"{earlier} {numbers}")))
        progress(numbers.stop, replicates)
    return joined(found), list(memory.warnings)
