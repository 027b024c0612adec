"""From the rows of one design to a `Study`."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple, cast

import numpy as np

from mljax import provenance
from mljax.jobs import messages
from mljax.jobs.fitted.fit_fields import PriorRecord
from mljax.jobs.study.clamp_designs import Commanded
from mljax.jobs.study.replicate import StudyPlan
from mljax.jobs.study.study_fields import DesignRecord, OtherCode
from mljax.jobs.study.study_job import StudyRows
from mljax.jobs.study.study_result import Study
from mljax.model.arguments import first_gates
from mljax.model.cell import Cell, make_cell
from mljax.model.formats.plain_data import as_data
from mljax.model.neuron import Neuron
from mljax.model.parts import Protocol
from mljax.model.roles import AUXILIARY
from mljax.model.series import FirstGates
from mljax.numerics.masks import true_spans
from mljax.objectives.bounds import FreeParameters
from mljax.objectives.chosen import Chosen
from mljax.solvers.status import OK


class Arm(NamedTuple):
    """One design of a study, checked."""

    protocol: Protocol
    truth: dict[str, float]
    held: Cell
    given: Chosen  # with this design's measurement noise
    clamp: Commanded | None = None
    rig: Mapping[str, float] = MappingProxyType({})  # that clamp's noise and access resistance


def known_gate(protocol: Protocol, given: Chosen, neuron: Neuron) -> FirstGates:
    """The paper's design fixes the first gate, and its unguided particles are too few to find it as well."""
    return given.get("u0", first_gates(protocol.first_gate, neuron) if "preset" in given else None)


def _other_code(maker: np.ndarray, makers: list[dict[str, str]]) -> tuple[list[OtherCode], list[str]]:
    """Which replicates other code computed, with a warning for each. `makers[0]` is the running code."""
    others, cautions = list[OtherCode](), []
    for k, versions in enumerate(makers):
        if k and (count := int((maker == k).sum())):
            others.append({"versions": versions, "replicates": true_spans(maker == k).tolist()})
            difference = provenance.differences(versions, makers[0])
            cautions.append(messages.other_code(f"{count:,} of {len(maker):,} replicates come", difference))
    return others, cautions


def _bias_warnings(study: Study) -> list[str]:
    """Where the estimator was told the truth, a bias beyond the standard error comes from its method."""
    count, noise = int(study.ok.sum()), study.settings["measurement_noise"] or 0.0
    held_right = all(
        study.held[name] == study.truth[name] for name in study.model.parameters if name not in study.free
    )
    noise_right = noise in ("fit", study.design.get("measurement_noise", 0.0)) and "tail" not in study.design
    if not (count and held_right and noise_right) or study.priors or study.settings.get("match_firing"):
        return []
    truth = np.array([study.truth[name] for name in study.free])
    with np.errstate(all="ignore"):
        bias = np.abs(np.median((study.estimates - truth)[study.ok] / study.se[study.ok], axis=0))
    names = [name for name, size in zip(study.free, bias, strict=True) if size > 1 + 3.75 / np.sqrt(count)]
    return [messages.biased(names, float(np.nanmax(bias)))] if names else []


def _design(arm: Arm) -> DesignRecord:
    protocol = arm.protocol
    timing = {"duration_ms": protocol.duration, "dt_ms": protocol.dt, "first_voltage": protocol.first_voltage}
    noises = {name: arm.truth[name] for name in ("measurement_noise", "tail") if name in arm.truth}
    return cast(
        DesignRecord,
        {k: float(x) for k, x in timing.items()} | {"first_gate": protocol.first_gate} | noises | {**arm.rig},
    )


def make_study(
    arm: Arm,
    parameters: FreeParameters,
    rows: StudyRows,
    plan: StudyPlan,
    seed: int,
    makers: list[dict[str, str]],
) -> Study:
    """The auxiliary estimates come last in `rows`."""
    (space, _, priors), ok = parameters, rows.status == OK
    explained = list(map(messages.explain, rows.status.tolist()))
    others, cautions = _other_code(rows.maker, makers)
    if doubtful := int((~rows.names_neuron).sum()):
        cautions.append(messages.unknown_neuron(f"{doubtful} of {len(ok)} replicates come"))
    free = [name for name in space.free if name not in AUXILIARY]
    size, columns = len(free), {name: k for k, name in enumerate(space.free)}
    typical = {
        name: np.median([rows.values[ok, columns[name]], rows.se[ok, columns[name]]], axis=1)
        for name in priors
        if ok.any()
    }
    settings = plan.method.settings(arm.given) | {"u0": known_gate(arm.protocol, arm.given, arm.held.neuron)}
    study = Study(
        truth=make_cell(arm.held.neuron, arm.truth).params,
        held=arm.held.params,
        design=_design(arm),
        free=free,
        status=[name for name, _ in explained],
        reason=[reason for _, reason in explained],
        estimates=rows.values[:, :size],
        se=rows.se[:, :size],
        interval=rows.interval[:, :size],
        iterates=None if rows.iterates is None else rows.iterates[..., :size],
        settings=settings | {"match_firing": plan.match_firing},
        seed=seed,
        versions=makers[rows.maker.min()],
        other_code=others,
        model=arm.held.neuron,
        auxiliary={
            name: {"value": rows.values[:, k], "se": rows.se[:, k], "interval": rows.interval[:, k]}
            for name, k in columns.items()
            if name in ("measurement_noise", "tail", "access_MOhm")  # the others have no true value
        },
        priors=cast(dict[str, PriorRecord], as_data(priors)),
        on_prior=[name for name, found in typical.items() if priors[name].dominates(*found)],
    )
    return replace(study, warnings=[*cautions, *_bias_warnings(study)])
