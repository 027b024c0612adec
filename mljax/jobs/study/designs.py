"""What a study simulates, checked and put in the terms of its workflow."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jax.typing import ArrayLike

from mljax import checks, limits
from mljax.batch.padding import working_dtype
from mljax.errors import OptionError
from mljax.jobs.options import Options, for_mode, stated
from mljax.jobs.study.clamp_designs import Command, Commanded, make_commanded, sweeps_of
from mljax.jobs.study.gathering import Arm, known_gate
from mljax.jobs.study.replicate import Scenario, StudyPlan
from mljax.methods.base import Asked
from mljax.methods.registry import method_for
from mljax.model import arguments, library
from mljax.model.cell import Cell, make_cell
from mljax.model.neuron import Neuron
from mljax.model.parts import Protocol
from mljax.model.roles import USUAL_GAIN
from mljax.model.series import UNKNOWN_GATE
from mljax.objectives.chosen import Chosen, left_out_ms, neuron_of
from mljax.objectives.space import Space
from mljax.recordings.trace import MIN_SAMPLES, typical_step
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
        command: For a study in voltage clamp: in mV, with shape (samples,) or (sweeps, samples) and the step
            `dt`; or traces. It replaces the duration and the first state.
        noise_pA: The standard deviation of the noise on that clamp's current.
        noise_ms: The time constant of that noise. With 0 it is white.
        access_MOhm: That clamp's access resistance, which is estimated too. Without one it is ideal.
    """

    params: arguments.Params = None
    duration: float = _USUAL["duration"]
    dt: float = _USUAL["dt"]
    first_voltage: float = _USUAL["first_voltage"]
    first_gate: arguments.Gates = _USUAL["first_gate"]
    command: Command | None = None
    noise_pA: float = 10.0
    noise_ms: float = 0.0
    access_MOhm: float | None = None


def protocol_of(design: Design, neuron: Neuron) -> Protocol:
    chosen = {name: value for name in _USUAL if not isinstance(value := getattr(design, name), _Usual)}
    return dataclasses.replace(neuron.protocol, **chosen)


def options_for(designs: Sequence[Design], options: Options) -> Chosen:
    """A command chooses the method."""
    if len(modes := {one.command is not None for one in designs}) > 1:
        raise OptionError("Designs that run as one batch must all have a command, or none. Run two studies.")
    if modes == {False} and method_for(stated(options), recorded=False).modes[0] == "voltage":
        raise OptionError(
            "A study in voltage clamp needs a command. Give one in its Design, or with --command."
        )
    return stated(for_mode(options, "voltage" if modes == {True} else "current"))


def clamped_arm(design: Design, given: Chosen, truth: dict[str, float], wrong: dict[str, float]) -> Arm:
    """Its protocol only describes the command."""
    if unused := [name for name in ("measurement_noise", "tail") if name in truth | wrong]:
        raise OptionError(f"{unused[0]} is the voltage's. Give the current's noise as the design's noise_pA.")
    if design.access_MOhm and given.get("subtracted"):
        raise OptionError("A subtracted current has an ideal clamp. Leave out the access resistance.")
    neuron = neuron_of(given)
    sweeps = sweeps_of(cast(Command, design.command), protocol_of(design, neuron).dt)
    clamp = make_commanded(
        sweeps, design.noise_pA, design.noise_ms, left_out_ms(given, is_ideal=not design.access_MOhm)
    )
    duration = sum(float(np.ptp(trace.time)) for trace in sweeps)
    protocol = Protocol(duration, typical_step(sweeps[0]), float(sweeps[0].voltage[0]))
    rig = {"access_MOhm": checks.positive(design.access_MOhm, "access_MOhm")} if design.access_MOhm else {}
    truth = {"gain": neuron.gain or USUAL_GAIN} | truth | rig
    record = {"noise_pA": float(design.noise_pA), "noise_ms": float(design.noise_ms)} | rig
    return Arm(protocol, truth, make_cell(neuron, truth | wrong), given, clamp, record)


def samples_in(arm: Arm) -> int:
    return samples_of(arm.protocol) if arm.clamp is None else len(arm.clamp.series.dt)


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


def make_scenario(
    protocol: Protocol, values: dict[str, float], space: Space, given: Chosen, clamp: Commanded | None = None
) -> Scenario:
    neuron, dtype = space.held.neuron, working_dtype()
    truth = make_cell(neuron, values).astype(dtype)
    first = (
        checks.finite(protocol.first_voltage, "first_voltage"),
        arguments.first_gates(protocol.first_gate, neuron),
    )
    gates = (UNKNOWN_GATE if u0 is None else u0 for u0 in (first[1], known_gate(protocol, given, neuron)))
    numbers = [
        *np.array([0 if clamp else samples_of(protocol) - 1, _substeps(neuron, protocol.dt)], np.int32),
        *(np.asarray(value, dtype) for value in (protocol.dt, first[0], *gates)),
        truth.tail if "tail" in values else None,
    ]
    return Scenario._make([truth, space, *numbers, clamp])


def arms_of(designs: list[Design], given: Chosen, wrong: dict[str, float]) -> list[Arm]:
    neuron = neuron_of(given)
    truths = [arguments.given_values(one.params, neuron) for one in designs]
    if designs[0].command is not None:
        arms = [clamped_arm(one, given, truth, wrong) for one, truth in zip(designs, truths, strict=True)]
        if len({(*map(np.shape, jax.tree.leaves(arm.clamp)), len(arm.rig)) for arm in arms}) > 1:
            raise OptionError(
                "Designs that run as one batch must share their command and their kind of clamp. "
                "Run two studies."
            )
        return arms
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
