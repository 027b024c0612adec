"""Plan an experiment: how often would it find the effect?"""

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Unpack, overload

import numpy as np

from mljax import checks, choices, limits
from mljax.batch.mapping import Progress
from mljax.checks import Names, names_in
from mljax.errors import OptionError
from mljax.jobs.options import Options, stated
from mljax.jobs.population.design.grouping import make_grouping
from mljax.jobs.population.design.nesting import CELL, RECORDING
from mljax.jobs.population.design.varying import OF_THE_RIG, varying
from mljax.jobs.population.pooling import require_joinable
from mljax.jobs.population.statistics.scale import is_logged
from mljax.jobs.power.power_job import ANIMAL, Outcomes, Simulated, run_experiments
from mljax.jobs.power.power_result import ExperimentRecord, Power
from mljax.jobs.study.designs import (
    Design,
    arms_of,
    free_names,
    make_scenario,
    plan_study,
    samples_of,
    with_simulator,
)
from mljax.model import arguments
from mljax.model.neuron import Neuron
from mljax.objectives.chosen import Chosen, neuron_of
from mljax.provenance import library_versions

_LARGEST_LOG = 3.0


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """An experiment with a control group and a treated one, as `power` simulates it.

    Effects and spreads are given by the parameter's name. They are those of the logarithm for a positive
    parameter, so that 0.1 is about 10%, and else in its unit.

    Attributes:
        animals: Their number, in both groups together.
        cells: The number of cells from each animal.
        effect: What the treatment adds.
        spread: The standard deviation between the cells of one animal.
        animal_spread: The standard deviation between animals.
        treated: "animals" treats every second animal, and "cells" every second cell. With "paired", each
            cell is recorded before and after.
        recording_spread: In a paired design, the standard deviation between recordings of one cell.
        design: The typical control cell, and how each cell is recorded.
        effect_spread: The standard deviation of the effect between animals.
    """

    animals: int = 8
    cells: int = 5
    effect: Mapping[str, float] = field(default_factory=dict)
    spread: Mapping[str, float] = field(default_factory=dict)
    animal_spread: Mapping[str, float] = field(default_factory=dict)
    treated: choices.Treated = "animals"
    recording_spread: Mapping[str, float] = field(default_factory=dict)
    design: Design = field(default_factory=Design)
    effect_spread: Mapping[str, float] = field(default_factory=dict)


def _amounts(values: Mapping[str, float], what: str, neuron: Neuron) -> dict[str, float]:
    if not isinstance(values, Mapping):
        raise OptionError(f"The {what} is given by name, as in {{'g_K': 0.1}}.")
    found = {
        checks.known_name(name, neuron.parameters, "parameter"): checks.finite(x, f"The {what} of {name}")
        for name, x in values.items()
    }
    for name, value in found.items():
        if value < 0 and what != "effect":
            raise OptionError(f"The {what} of {name} is a standard deviation, and cannot be {value:g}.")
        if is_logged(neuron, name) and abs(value) > _LARGEST_LOG:
            raise OptionError(
                f"The {what} of {name} is that of its logarithm, and at most {_LARGEST_LOG:g}. "
                "For 10%, give 0.1."
            )
    return found


def _rows(experiment: Experiment) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each recording's unit at each level, and whether it is treated."""
    treated = checks.choice(experiment.treated, choices.Treated, "value of treated")
    animals = checks.whole_number(experiment.animals, "The number of animals", 2, limits.RECORDINGS)
    cells = checks.whole_number(experiment.cells, "The number of cells", 1, limits.RECORDINGS)
    repeats = 2 if treated == "paired" else 1
    limits.require_within(animals * cells * repeats, limits.RECORDINGS, "recordings", "Simulate fewer")
    rows = np.arange(animals * cells * repeats)
    units = {ANIMAL: rows // (cells * repeats), CELL: rows // repeats, RECORDING: rows}
    return units, units[{"animals": ANIMAL, "cells": CELL, "paired": RECORDING}[treated]] % 2


def _simulated(
    experiment: Experiment, given: Chosen, wrong: dict[str, float], vary: Names, seed: int
) -> tuple[Simulated, ExperimentRecord]:
    neuron, (units, treated) = neuron_of(given), _rows(experiment)
    effect = _amounts(experiment.effect, "effect", neuron)
    effect_spread = _amounts(experiment.effect_spread, "spread of the effect", neuron)
    sds = experiment.animal_spread, experiment.spread, experiment.recording_spread
    spreads = {
        level: _amounts(own, f"spread between {level}s", neuron)
        for level, own in zip(units, sds, strict=True)
    }
    if spreads[RECORDING] and experiment.treated != "paired":
        raise OptionError("Only a paired design has a spread between recordings. Leave it out, or pair them.")
    table = {"treated": treated.tolist(), ANIMAL: units[ANIMAL].tolist(), CELL: units[CELL].tolist()}
    grouping = make_grouping(table, ["treated"], [ANIMAL], {}, list(map(str, units[RECORDING])))

    if experiment.design.command is not None or given.get("method") == "clamp":
        raise OptionError("An experiment's power is simulated in current clamp only. Leave out the command.")
    ((protocol, truth, held, told, *_),) = arms_of([experiment.design], given, wrong)
    limits.require_within(
        len(treated) * samples_of(protocol),
        limits.EXPERIMENT_SAMPLES,
        "samples in one experiment",
        "Simulate fewer cells, or shorter recordings",
    )
    free = free_names(told, wrong)
    plan = with_simulator(
        plan_study(told, free, held, samples_of(protocol), protocol.dt), neuron, protocol.dt
    )
    require_joinable(plan.method, told)
    space = plan.method.for_simulated(held, free, told, wrong).space
    plan.method.require_affordable(space, plan.samples, plan.samples)
    named = list(dict.fromkeys(name for own in (*spreads.values(), effect, effect_spread) for name in own))
    if not named:
        raise OptionError(
            "Nothing differs between the cells. Give a spread or an effect, such as --effect g_K=0.3."
        )
    chosen = varying(neuron, space.free, named if vary is None else names_in(vary))
    tested, scenario = (
        [name for name in chosen if name not in OF_THE_RIG],
        make_scenario(protocol, truth, space, told),
    )
    record: ExperimentRecord = {
        "animals": int(experiment.animals),
        "cells": int(experiment.cells),
        "treated": experiment.treated,
        "duration_ms": protocol.duration,
        "dt_ms": protocol.dt,
        "params": {name: neuron.parameter(name).value for name in neuron.parameters} | truth,
        "effect": effect,
        "spread": spreads[CELL],
        "animal_spread": spreads[ANIMAL],
        "recording_spread": spreads[RECORDING],
        "effect_spread": effect_spread,
    }
    job = Simulated(scenario, plan, grouping, units, spreads, effect, effect_spread, chosen, tested, seed)
    return job, record


def _power(
    job: Simulated, record: ExperimentRecord, given: Chosen, found: Outcomes, doubts: list[str]
) -> Power:
    status, neuron = found.status.tolist(), neuron_of(given)
    flagged = [
        f"{count} of {len(status)} experiments are {name}, and count as finding nothing."
        for name, count in Counter(status).items()
        if name != "ok"
    ]
    return Power(
        **found._asdict() | {"status": status},
        design=record,
        vary=job.tested,
        logged=[name for name in job.tested if is_logged(neuron, name)],
        model=neuron,
        settings=job.plan.method.settings(given),
        seed=job.seed,
        versions=library_versions(),
        warnings=flagged + doubts,
    )


class _PowerKeywords(Options, total=False):
    replicates: int
    vary: Names
    held: arguments.Params
    seed: int
    memory_mib: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: Progress | None


@overload
def power(experiment: Experiment, **keywords: Unpack[_PowerKeywords]) -> Power: ...
@overload
def power(experiment: Sequence[Experiment], **keywords: Unpack[_PowerKeywords]) -> list[Power]: ...
def power(
    experiment: Experiment | Sequence[Experiment],
    *,
    replicates: int = 200,
    vary: Names = None,
    held: arguments.Params = None,
    seed: int = 0,
    memory_mib: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Power | list[Power]:
    """Simulate an experiment many times and fit each as a population, in batches over all devices.

    Args:
        experiment: What to simulate. A list of experiments gives a list of results.
        replicates: How often each experiment is repeated.
        vary: The parameters that the fit lets differ between cells, and tests. By default they are those
            that have a spread or an effect.
        held: Values by name at which to hold parameters, in place of the truth.
        seed: Of the random numbers. A repeat depends on the seed and its number alone.
        memory_mib: The working memory for a chunk of cells, in MiB.
        checkpoint: A folder for finished chunks, so that a repeated call skips them.
        progress: Called after each chunk with the number of repeats done and their total.
        **options: The neuron, the method and its settings, as `Options` lists them. The method is "direct"
            unless it is "tracking".
    """
    asked = list(experiment) if isinstance(experiment, Sequence) else [experiment]
    if not asked or not all(isinstance(one, Experiment) and isinstance(one.design, Design) for one in asked):
        raise OptionError(
            "power takes an Experiment or a list of them, as in Experiment(effect={'g_K': 0.3})."
        )
    checks.whole_number(replicates, "The number of replicates", 1, limits.REPLICATES)
    limits.require_within(len(asked), limits.DESIGNS, "designs", "Split the grid")
    checks.memory_budget(memory_mib)
    given = stated(options)
    given.setdefault("method", "direct")
    wrong = arguments.given_values(held, neuron_of(given))
    jobs = [_simulated(one, given, wrong, vary, checks.seed(seed)) for one in asked]
    recordings = replicates * sum(job.grouping.size for job, _ in jobs)
    limits.require_within(
        recordings, limits.REPLICATES, "simulated recordings", "Split the study, with a seed for each part"
    )
    results = list[Power]()

    def report(done: int, _: int) -> None:
        if progress:
            progress(len(results) * replicates + done, len(jobs) * replicates)

    for job, record in jobs:
        found = run_experiments(job, replicates, memory_mib, Path(checkpoint) if checkpoint else None, report)
        results.append(_power(job, record, given, *found))
        for warning in results[-1].warnings:
            warnings.warn(warning, stacklevel=2)
    return results if isinstance(experiment, list | tuple) else results[0]
