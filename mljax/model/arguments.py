"""Checks on the values that callers give for a neuron."""

import numbers
from collections.abc import Mapping
from typing import cast

import jax
import numpy as np

from mljax import limits
from mljax.checks import finite, known_name, positive
from mljax.errors import OptionError
from mljax.model.cell import Cell
from mljax.model.kinetics import can_start_at
from mljax.model.library.morris_lecar import Parameters
from mljax.model.neuron import Neuron
from mljax.model.roles import DRIFTS, HEAVIEST_TAIL, LIGHTEST_TAIL, NOISES, RIG_OF_CLAMP, ROLES
from mljax.model.series import UNKNOWN_GATE, FirstGates
from mljax.model.values import Values

Params = Parameters | Values | Mapping[str, float] | None
Gates = float | Mapping[str, float] | None


def first_gates(u0: Gates, neuron: Neuron) -> FirstGates:
    """One value for all dynamic gates, or some of them by name."""
    named = u0 if isinstance(u0, Mapping) else {} if u0 is None else dict.fromkeys(neuron.dynamic_gates, u0)
    for name, value in named.items():
        known_name(name, neuron.dynamic_gates, "dynamic gate")
        if not can_start_at(neuron.gates[name], finite(value, "u0")):
            raise OptionError(f"u0 is the share of a gate that is open, between 0 and 1, not {value:g}.")
    if isinstance(u0, Mapping):
        return tuple(float(named.get(name, UNKNOWN_GATE)) for name in neuron.dynamic_gates)
    return u0


def noise_level(value: object) -> float:
    if not 0 <= (level := finite(value, "The measurement noise")) <= limits.MEASUREMENT_NOISE_MV:
        raise OptionError(
            f"The measurement noise is a standard deviation from 0 to {limits.MEASUREMENT_NOISE_MV} mV, "
            f"not {level:g}."
        )
    return level


def named_values(params: Params, neuron: Neuron, *, rig: bool = False) -> dict[str, float]:
    """Only the names are checked, so the values may be traced."""
    if params is not None and not isinstance(params, Parameters | Values | Mapping):
        raise OptionError("Parameters are given as mljax.Parameters, or as a mapping from names to numbers.")
    others = ["gain", "measurement_noise", "tail"] + ["electrode", *RIG_OF_CLAMP, *DRIFTS] * rig
    names, values = (*neuron.parameters, *others), {} if params is None else dict(params)
    return {known_name(name, names, "parameter"): cast(float, value) for name, value in values.items()}


def given_values(
    params: Params, neuron: Neuron, *, noiseless: bool = False, rig: bool = False
) -> dict[str, float]:
    """The values that `params` names, checked. Only a simulation can do without voltage noise."""
    values = {name: finite(value, name) for name, value in named_values(params, neuron, rig=rig).items()}
    for name, value in values.items():
        if neuron.role(name) == "sigma":
            if not 0 <= value <= 1:
                raise OptionError(
                    f"{name} must lie from 0 to 1, or a gate would leave (0, 1); it is {value:g}."
                )
        elif name == "tail":
            # The slack lets in a bound as float32 reports it.
            if not 0.999 * LIGHTEST_TAIL <= value <= 1.001 * HEAVIEST_TAIL:
                raise OptionError(
                    f"tail is 1 / degrees of freedom, from {LIGHTEST_TAIL} to {HEAVIEST_TAIL}, "
                    f"not {value:g}. Leave it out for normal noise."
                )
        elif name == "measurement_noise":
            noise_level(value)
        elif name == "access_MOhm" and value == 0:
            continue  # an ideal clamp
        elif ROLES[neuron.role(name)].logged and not (
            noiseless and neuron.role(name) in NOISES and value == 0
        ):
            positive(value, name)
    return values


def with_known_noise(values: dict[str, float], measurement_noise: object) -> dict[str, float]:
    """The option goes before a value among the parameters. Noise of 0 is none."""
    if isinstance(measurement_noise, str):
        raise OptionError("Only a fit or a study can estimate the measurement noise. Give its sd in mV.")
    level = values.get("measurement_noise") if measurement_noise is None else noise_level(measurement_noise)
    others = {name: value for name, value in values.items() if name != "measurement_noise"}
    return others | ({"measurement_noise": level} if level else {})


def rho(value: float, one_gate: bool) -> float:
    if finite(value, "rho") and not one_gate:
        raise OptionError("Correlated noise (rho) needs one gate and no measurement noise. Leave it out.")
    return float(value)


def require_single_values(cell: Cell) -> None:
    """The general filter would take an array for as many neurons."""
    if shapes := [np.shape(value) for value in jax.tree.leaves(cell) if np.size(value) > 1]:
        raise OptionError(f"A parameter is one number, not an array of shape {shapes[0]}. Use vmap for many.")


def require_noise(cell: Cell) -> None:
    """Traced values cannot be checked."""
    if isinstance(cell["gamma"], numbers.Real) and cell["gamma"] == 0:
        raise OptionError(
            "With gamma = 0 the voltage has no noise, and so no likelihood. Such a model can be simulated "
            "and exported. For anything else, give gamma a positive value, or in a fit leave it free."
        )
