"""A known cell with synapses for its unknown input: what is estimated, from where, and under which priors.

Each input is a synapse. Where it swells and fades, a slow one of mean 0 is added to it.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.errors import OptionError
from mljax.model import equations, usage
from mljax.model.cell import Cell, make_cell
from mljax.model.neuron import Neuron
from mljax.model.parts import Prior, Synapse
from mljax.model.roles import AUXILIARY, COMMON, FLUCTUATIONS, ROLES
from mljax.objectives.bounds import bounded
from mljax.objectives.space import Space

SHIFT, SLOW_TAU = "shift", "slow_tau"

# Where the estimates start. Each is also the centre of a prior, which is too wide to matter much.
_TAU_MS = {"excitation": 3.0, "inhibition": 10.0, "current": 5.0}
_SLOW_TAU_MS = 500.0
_MEMBRANE_MS = 20.0
_SD_SHARE, _SLOW_SHARE = 0.4, 0.5
_WIDE = 2.0  # in the logarithm of an sd

_TAU_BOUNDS_MS, _SLOW_TAU_BOUNDS_MS = (0.3, 300.0), (150.0, 5000.0)
_SD_REACH = 300.0
_LEAST_GAMMA, _TAIL = 0.01, 0.1

# For a cell that is supposed to be exact. They keep small errors in the spikes from passing for input.
_SLACK, _LEAST_SIGMA = 0.001, 0.002
_REAL_SLACK, _REAL_ERROR_MV = 0.3, 0.3  # and for the imitation of a real one

# How wrong the cell itself may be: in mV for a potential, and else in the logarithm.
_ERROR_MV, _ERROR_LOG = 3.0, 0.3

# Each input's reversal potential, or None for a current.
Reversals = Mapping[str, float | None]


class Baseline(NamedTuple):
    """Of a recording, between its spikes."""

    voltage: float
    spread: float
    current: float  # the known one, in uA/cm2
    roughness: float  # the sd of what looks like measurement noise


def slow_name(name: str) -> str:
    return f"{name}_slow"


def _first_guesses(cell: Cell, reversals: Reversals, level: Baseline) -> dict[str, tuple[float, float]]:
    """Each input's mean and sd. The means hold the cell at the recording's voltage."""
    voltage = cast(Array, np.array([level.voltage]))
    resting = equations.first_states(cell, voltage)
    drift, own = equations.frozen_drift(cell, voltage, (voltage, *resting), level.current)
    needed, conductance = -float((drift * cell["C"]).item()), float(cell["C"]) / _MEMBRANE_MS
    forces = {name: reversal - level.voltage for name, reversal in reversals.items() if reversal is not None}
    if not forces:
        return dict.fromkeys(reversals, (needed, 2 * level.spread * max(float(np.mean(own)), conductance)))
    (first, high), (second, low) = forces.items()
    conductance = max(conductance, 2 * abs(needed / (high - low)))
    share = float(np.clip((needed / conductance - low) / (high - low), 0.1, 0.9))
    means = {first: share * conductance, second: (1 - share) * conductance}
    return {name: (mean, _SD_SHARE * mean) for name, mean in means.items()}


def without_synapses(cell: Cell) -> Cell:
    """And with a parameter that shifts its kinetics, if it has gates."""
    neuron = cell.neuron
    parts = [part for part in usage.by_place(neuron).values() if not isinstance(part, Synapse)]
    used = {name for part in parts for name in usage.names_used(part)} | {neuron.shift, *COMMON}
    parameters = {name: neuron.parameter(name).value for name in neuron.parameters if name in used}
    values, shift = {name: cell[name] for name in parameters}, neuron.shift
    if neuron.gates and not isinstance(shift, str):
        name = SHIFT + "_all" * (SHIFT in parameters)
        parameters[name], shift = shift or 0.0, name
    bare = dataclasses.replace(neuron, parameters=parameters, synapses={}, shift=shift, free=(), fit=None)
    return make_cell(bare, values).replace(gain=cell.gain, slack=cell.slack, electrode=cell.electrode)


def _with_synapses(cell: Cell, synapses: Mapping[str, Synapse], values: Mapping[str, float]) -> Cell:
    """The `values` stay out of the neuron, so that all recordings of a cell share its compiled programs."""
    neuron = cell.neuron
    if taken := {*values} & {*neuron.parameters} | {*synapses} & {
        *neuron.channels,
        *neuron.gates,
        *neuron.hidden,
    }:
        raise OptionError(f"The cell's model uses the name {min(taken)}, which the inputs need. Rename it.")
    parameters = {**neuron.parameters, **dict.fromkeys(values, 1.0)}
    neuron = dataclasses.replace(neuron, parameters=parameters, synapses={**neuron.synapses, **synapses})
    own = {name: cell[name] for name in (*cell.neuron.parameters, *AUXILIARY)}
    return make_cell(neuron, {**own, **values})


def with_inputs(cell: Cell, reversals: Reversals, level: Baseline) -> Cell:
    """At the initial values. `cell` has no synapses."""
    synapses, values = {}, dict[str, float]()
    for name, (mean, sd) in _first_guesses(cell, reversals, level).items():
        synapses[name] = Synapse(f"{name}_mean", f"{name}_sd", f"{name}_tau", reversals[name])
        values |= {f"{name}_mean": mean, f"{name}_sd": sd, f"{name}_tau": _TAU_MS[name]}
    noisy = cell.replace(
        gamma=max(float(cell["gamma"]), _LEAST_GAMMA),
        sigma=max(float(cell["sigma"]), _LEAST_SIGMA),
        slack=_SLACK if cell.slack is None else _REAL_SLACK,
        tail=_TAIL,
        measurement_noise=level.roughness
        if cell.slack is None
        else math.hypot(level.roughness, _REAL_ERROR_MV),
    )
    return _with_synapses(noisy, synapses, values)


def with_swells(cell: Cell) -> Cell:
    """With a slow synapse beside each fast one, which no longer has to be slow itself."""
    synapses, values, faster = {}, {SLOW_TAU: _SLOW_TAU_MS}, {}
    for name, synapse in cell.neuron.synapses.items():
        synapses[slow_name(name)] = Synapse(0.0, f"{name}_slow_sd", SLOW_TAU, synapse.reversal)
        values[f"{name}_slow_sd"] = _SLOW_SHARE * float(cell[f"{name}_sd"])
        faster[f"{name}_tau"] = min(float(cell[f"{name}_tau"]), _TAU_MS[name])
    return _with_synapses(cell.replace(**faster), synapses, values)


def sums_of(neuron: Neuron, names: Sequence[str]) -> np.ndarray:
    """(inputs, state): the weights that make each input of its two synapses."""
    return np.array([np.isin(["V", *neuron.hidden], [name, slow_name(name)]) for name in names], float)


def _error_of(cell: Cell, name: str) -> Prior:
    role, value = cell.neuron.role(name), float(cell[name])
    if ROLES[role].logged:
        return Prior(value, _ERROR_LOG, log=True)
    return Prior(value, _ERROR_MV if ROLES[role].unit == "mV" else _ERROR_LOG * (abs(value) or 1.0))


def input_space(
    start: Cell, known: Cell, names: Sequence[str], adjusted: Sequence[str], noises: Sequence[str]
) -> Space:
    """The inputs' means come first. `adjusted` are the `known` cell's parameters that may be wrong."""
    means, priors = [f"{name}_mean" for name in names], {name: _error_of(known, name) for name in adjusted}
    bounds = {name: (0.0, np.inf) for name in (*means, *adjusted) if start.neuron.role(name) == "conductance"}
    for name in start.neuron.with_role(*FLUCTUATIONS):
        priors[name] = Prior(sd := float(start[name]), _WIDE, log=True)
        bounds[name] = sd / _SD_REACH, sd * _SD_REACH
    for name in names:
        priors[f"{name}_tau"], bounds[f"{name}_tau"] = Prior(_TAU_MS[name], 1.0, log=True), _TAU_BOUNDS_MS
    if SLOW_TAU in start.neuron.parameters:
        priors[SLOW_TAU], bounds[SLOW_TAU] = Prior(_SLOW_TAU_MS, 1.0, log=True), _SLOW_TAU_BOUNDS_MS
    priors |= {
        name: Prior(float(start[name]), 1.0, log=True)
        for name in noises
        if name in ("gamma", "sigma", "slack")
    }
    bounds["sigma"] = _LEAST_SIGMA / 20, 1.0
    return bounded(start, tuple(dict.fromkeys((*means, *priors, *noises))), {}, bounds, priors).space
