"""What a study simulates, checked and put in the terms of its workflow."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike

from mljax import checks, limits
from mljax.batch.padding import working_dtype
from mljax.errors import OptionError
from mljax.jobs.study.gathering import Arm, known_gate
from mljax.jobs.study.replicate import Scenario, StudyPlan
from mljax.methods.base import Asked
from mljax.methods.registry import method_for
from mljax.model import arguments, library
from mljax.model.cell import Cell, make_cell
from mljax.model.neuron import Neuron
from mljax.model.parts import Protocol
from mljax.model.series import UNKNOWN_GATE
from mljax.objectives.chosen import Chosen, neuron_of
from mljax.objectives.space import Space
from mljax.recordings.trace import MIN_SAMPLES
from mljax.simulation.sampling import intervals_of, require_simulable
from mljax.simulation.simulator import longest_substep, substeps_for


class _Usual(float):
    """A default of `Design`: it reads as the paper's value, and stands for the neuron's own."""


_USUAL = {name: _Usual(value) for name, value in dataclasses.asdict(library.DEFAULT.protocol).items()}


@dataclass(frozen=True)
class Design:
    """What a study simulates. What is left out follows the neuron's protocol.

    Attributes:
        params: The true values by name. They may include a `measurement_noise` in mV, or a `tail`.
        duration: Of each replicate, in ms.
        dt: The sampling step in ms.
        first_voltage: In mV.
        first_gate: The first value of every gate, or of some by name. Others start at their steady states.
    """

    params: arguments.Params = None
    duration: float = _USUAL["duration"]
    dt: float = _USUAL["dt"]
    first_voltage: float = _USUAL["first_voltage"]
    first_gate: arguments.Gates = _USUAL["first_gate"]


def protocol_of(design: Design, neuron: Neuron) -> Protocol:
    chosen = {name: value for name in _USUAL if not isinstance(value := getattr(design, name), _Usual)}
    return dataclasses.replace(neuron.protocol, **chosen)


def free_names(given: Chosen, held: Mapping[str, float]) -> tuple[str, ...]:
    return method_for(given, recorded=False).free_names(given, held, recorded=False)


def plan_study(given: Chosen, free: tuple[str, ...], cell: Cell, samples: int, dt: ArrayLike) -> StudyPlan:
    """`dt` may be traced, unless something is to be simulated or takes substeps."""
    kind = method_for(given, recorded=False)
    if "gamma" not in kind.cannot_estimate:
        arguments.require_noise(cell)
    method = kind.from_options(Asked(given, free, cell, dt, recorded=False, has_start="preset" in given))
    return StudyPlan(method, samples, resamples=given.get("bootstrap", 0))


def _substeps(neuron: Neuron, dt: float) -> int:
    """By the neuron's usual values, since a design's own may be traced."""
    return substeps_for(dt, longest_substep(make_cell(neuron, {})))


def with_simulator(plan: StudyPlan, neuron: Neuron, dt: float) -> StudyPlan:
    limits.require_step(dt)
    substeps = _substeps(neuron, dt)
    require_simulable(plan.samples * (1 + plan.resamples), substeps)
    return dataclasses.replace(plan, substeps=substeps)


def samples_of(protocol: Protocol) -> int:
    intervals = intervals_of(protocol.duration, protocol.dt)
    if not MIN_SAMPLES <= intervals <= limits.SAMPLES:
        raise OptionError(
            f"A replicate needs {MIN_SAMPLES} to {limits.SAMPLES:,} samples, not {intervals:,}. "
            "Change the duration."
        )
    return intervals + 1


def with_noise(values: dict[str, float], given: Chosen) -> tuple[dict[str, float], Chosen]:
    """The truth and the options, where either takes the other's measurement noise if it names none."""
    told, true = given.get("measurement_noise"), values.get("measurement_noise")
    if true is None and told and told != "fit":
        return values | {"measurement_noise": told}, given
    return values, given | {"measurement_noise": true} if told is None and true is not None else given


def make_scenario(protocol: Protocol, values: dict[str, float], space: Space, given: Chosen) -> Scenario:
    neuron, dtype = space.held.neuron, working_dtype()
    truth = make_cell(neuron, values).astype(dtype)
    first = (
        checks.finite(protocol.first_voltage, "first_voltage"),
        arguments.first_gates(protocol.first_gate, neuron),
    )
    gates = (UNKNOWN_GATE if u0 is None else u0 for u0 in (first[1], known_gate(protocol, given, neuron)))
    numbers = [
        *np.array([samples_of(protocol) - 1, _substeps(neuron, protocol.dt)], np.int32),
        *(np.asarray(value, dtype) for value in (protocol.dt, first[0], *gates)),
        truth.tail if "tail" in values else None,
    ]
    return Scenario._make([truth, space, *numbers])


def arms_of(designs: list[Design], given: Chosen, wrong: dict[str, float]) -> list[Arm]:
    neuron = neuron_of(given)
    truths = [arguments.given_values(one.params, neuron) for one in designs]
    if len({"tail" in truth for truth in truths}) > 1:
        raise OptionError("Designs that run as one batch must all have a tail, or none. Run two studies.")
    if "measurement_noise" in wrong:
        given = given | {"measurement_noise": given.get("measurement_noise", wrong["measurement_noise"])}
    pairs = [with_noise(truth, given) for truth in truths]
    if len({bool(told.get("measurement_noise")) for _, told in pairs}) > 1:
        raise OptionError(
            "Designs that run as one batch must all be fitted with measurement noise, or all without. "
            "Add --measurement-noise fit, or run two studies."
        )
    noisy = any("measurement_noise" in truth for truth, _ in pairs)
    return [
        Arm(
            protocol_of(one, neuron),
            {"measurement_noise": 0.0} | truth if noisy else truth,
            make_cell(neuron, truth | wrong),
            told,
        )
        for one, (truth, told) in zip(designs, pairs, strict=True)
    ]
