"""From the rows of one design to a `Study`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mljax import provenance
from mljax.batch.padding import FirstGates
from mljax.estimation.settings import describe_settings
from mljax.estimation.space import Space
from mljax.estimation.status import OK
from mljax.model.cell import Cell, make_cell
from mljax.model.description import as_data
from mljax.model.names import AUXILIARY
from mljax.model.parts import Protocol
from mljax.results import messages
from mljax.results.records import Study
from mljax.workflows import spaces
from mljax.workflows.replicate import StudyPlan
from mljax.workflows.study import Rows


class Arm(NamedTuple):
    """One design of a study, checked."""

    protocol: Protocol
    truth: dict[str, float]
    held: Cell
    given: dict[str, Any]  # with this design's measurement noise


def known_gate(protocol: Protocol, given: Mapping[str, Any]) -> FirstGates:
    """The paper's design fixes the first gate, and its unguided particles are too few to find it as well."""
    return given.get("u0", protocol.first_gate if "preset" in given else None)


def origin_of(maker: np.ndarray, makers: list[dict[str, str]]) -> dict[str, Any]:
    """Which code computed the replicates. `makers[0]` is the running one."""
    others, cautions = [], []
    for k, versions in enumerate(makers):
        if k and (count := int((maker == k).sum())):
            edges = np.flatnonzero(np.diff(maker == k, prepend=False, append=False))
            others.append({"versions": versions, "replicates": edges.reshape(-1, 2).tolist()})
            difference = provenance.differences(versions, makers[0])
            cautions.append(messages.other_code(f"{count:,} of {len(maker):,} replicates come", difference))
    return {"versions": makers[maker.min()], "other_code": others, "warnings": cautions}


def _bias_warnings(study: Study) -> list[str]:
    """Where the estimator was told the truth, a bias beyond the standard error comes from its method."""
    count, noise = int(study.ok.sum()), study.settings["measurement_noise"] or 0.0
    held_right = all(
        study.held[name] == study.truth[name] for name in study.model.parameters if name not in study.free
    )
    noise_right = noise in ("fit", study.design.get("measurement_noise", 0.0)) and "tail" not in study.design
    if not (count and held_right and noise_right) or study.priors:
        return []
    truth = np.array([study.truth[name] for name in study.free])
    with np.errstate(all="ignore"):
        bias = np.abs(np.median((study.estimates - truth)[study.ok] / study.se[study.ok], axis=0))
    names = [name for name, size in zip(study.free, bias, strict=True) if size > 1 + 3.75 / np.sqrt(count)]
    return [messages.biased(names, float(np.nanmax(bias)))] if names else []


def make_study(arm: Arm, space: Space, rows: Rows, plan: StudyPlan, **record: Any) -> Study:
    """The auxiliary estimates come last in `rows`."""
    explained = [messages.explain(code) for code in rows.status.tolist()]
    free = [name for name in space.free if name not in AUXILIARY]
    size, protocol, priors = len(free), arm.protocol, spaces.priors_of(arm.given, space.free)
    timing = {"duration_ms": protocol.duration, "dt_ms": protocol.dt, "first_voltage": protocol.first_voltage}
    ok, columns = rows.status == OK, {name: k for k, name in enumerate(space.free)}
    typical = {
        name: np.median([rows.values[ok, columns[name]], rows.se[ok, columns[name]]], axis=1)
        for name in priors
        if ok.any()
    }
    study = Study(
        truth=make_cell(arm.held.neuron, arm.truth).params,
        held=arm.held.params,
        design={name: float(value) for name, value in timing.items()}
        | {"first_gate": protocol.first_gate}
        | {name: arm.truth[name] for name in ("measurement_noise", "tail") if name in arm.truth},
        free=free,
        status=[name for name, _ in explained],
        reason=[reason for _, reason in explained],
        estimates=rows.values[:, :size],
        se=rows.se[:, :size],
        interval=rows.interval[:, :size],
        iterates=None if rows.iterates is None else rows.iterates[..., :size],
        settings=describe_settings(plan.settings, arm.given) | {"u0": known_gate(protocol, arm.given)},
        model=arm.held.neuron,
        auxiliary={
            name: {"value": rows.values[:, k], "se": rows.se[:, k], "interval": rows.interval[:, k]}
            for name, k in columns.items()
            if k >= size
        },
        priors=as_data(priors),
        on_prior=[name for name, found in typical.items() if priors[name].dominates(*found)],
        **record,
    )
    return replace(study, warnings=[*study.warnings, *_bias_warnings(study)])
