"""Simulation studies."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack, overload

from mljax import checks, limits
from mljax.batch import mapping
from mljax.errors import OptionError
from mljax.jobs.options import Options, refuse_match_with_bootstrap
from mljax.jobs.study.designs import (
    Design,
    arms_of,
    free_names,
    make_scenario,
    options_for,
    plan_study,
    samples_in,
    with_simulator,
)
from mljax.jobs.study.gathering import Arm, make_study
from mljax.jobs.study.replicate import StudyPlan
from mljax.jobs.study.study_job import run_study
from mljax.jobs.study.study_result import Study
from mljax.model import arguments
from mljax.objectives.chosen import neuron_of


def _plan(arms: list[Arm], free: tuple[str, ...]) -> StudyPlan:
    """One batch takes the longest design's samples, and the most demanding one's substeps."""
    samples, dt = max(map(samples_in, arms)), max(arm.protocol.dt for arm in arms)
    plans = [plan_study(arm.given, free, arm.held, samples, arm.protocol.dt) for arm in arms]
    return with_simulator(
        max(plans, key=lambda plan: plan.method.filter.substeps or 0), arms[0].held.neuron, dt
    )


def _require_storable(replicates: int, plan: StudyPlan, parameters: int) -> None:
    limits.require_within(
        replicates, limits.REPLICATES, "replicates", "Split the study, with a seed for each part"
    )
    if plan.iterates and not plan.method.iterations:
        raise OptionError("Only SAEM has iterates. Use method='saem'.")
    values = plan.iterates * replicates * (plan.method.iterations + 1) * parameters
    limits.require_within(values, limits.RETURNED_VALUES, "iterates", "Use fewer replicates or iterations")


class _StudyKeywords(Options, total=False):
    replicates: int
    held: arguments.Params
    iterates: bool
    match_firing: bool
    seed: int
    memory_mib: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: mapping.Progress | None


@overload
def study(design: Design | None = None, **keywords: Unpack[_StudyKeywords]) -> Study: ...
@overload
def study(design: Sequence[Design], **keywords: Unpack[_StudyKeywords]) -> list[Study]: ...
def study(
    design: Design | Sequence[Design] | None = None,
    *,
    replicates: int = 100,
    held: arguments.Params = None,
    iterates: bool = False,
    match_firing: bool = False,
    seed: int = 0,
    memory_mib: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: mapping.Progress | None = None,
    **options: Unpack[Options],
) -> Study | list[Study]:
    """Simulate many traces and fit each, in batches over all devices. By default, the paper's study.

    Args:
        design: What to simulate. A list of designs runs as one batch on the same random numbers, and gives
            a list of studies.
        replicates: The number of traces for each design.
        held: Values by name at which to hold parameters, in place of the truth.
        iterates: Keep SAEM's path for each replicate.
        match_firing: Move each estimate on to the nearest model that fires like its trace, as `fit` can.
        seed: Of the random numbers. A replicate depends on the seed and its index alone.
        memory_mib: The working memory for a chunk of replicates, in MiB.
        checkpoint: A folder for finished chunks, so that a repeated call skips them.
        progress: Called after each chunk with the number of replicates done and their total.
        **options: The neuron, the method and its settings, as `Options` lists them.
    """
    designs = list(design) if isinstance(design, Sequence) else [design or Design()]
    if not designs or not all(isinstance(one, Design) for one in designs):
        raise OptionError(
            "A study takes a Design or a list of them, as in study(Design(params, duration=400))."
        )
    checks.whole_number(replicates, "The number of replicates", 1, limits.REPLICATES)
    limits.require_within(len(designs), limits.DESIGNS, "designs", "Split the grid")
    checks.memory_budget(memory_mib)
    given = options_for(designs, options)
    refuse_match_with_bootstrap(match_firing, given)
    if match_firing and designs[0].command is not None:
        raise OptionError("Nothing fires in voltage clamp. Leave out --match-firing.")
    wrong = arguments.given_values(held, neuron_of(given))
    arms = arms_of(designs, given, wrong)
    free = free_names(arms[0].given, wrong)
    plan = replace(_plan(arms, free), iterates=iterates, match_firing=bool(match_firing))
    _require_storable(len(designs) * replicates, plan, len(free))
    parameters = [plan.method.for_simulated(arm.held, free, arm.given, wrong) for arm in arms]
    scenarios = [
        make_scenario(a.protocol, a.truth, x.space, a.given, a.clamp)
        for a, x in zip(arms, parameters, strict=True)
    ]
    plan.method.require_affordable(scenarios[0].space, plan.samples, plan.samples)
    folder = Path(checkpoint) if checkpoint else None
    rows, makers = run_study(
        scenarios,
        plan,
        replicates,
        checks.seed(seed),
        memory_mib=memory_mib,
        checkpoint=folder,
        progress=progress,
    )
    studies = []
    for k, arm in enumerate(arms):
        own_rows = mapping.take(rows, slice(k * replicates, (k + 1) * replicates))
        studies.append(make_study(arm, parameters[k], own_rows, plan, int(seed), makers))
        for warning in studies[-1].warnings:
            warnings.warn(warning, stacklevel=2)
    return studies if isinstance(design, list | tuple) else studies[0]
