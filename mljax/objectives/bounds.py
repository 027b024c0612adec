"""What is estimated, within which bounds and under which priors."""

from typing import NamedTuple

import numpy as np

from mljax.batch.padding import working_dtype
from mljax.checks import known_name
from mljax.errors import OptionError
from mljax.model.cell import Cell
from mljax.model.neuron import Neuron
from mljax.model.parts import Prior
from mljax.model.ranges import Limits
from mljax.model.roles import DRIFTS, HEAVIEST_TAIL, LIGHTEST_TAIL, RIG_OF_CLAMP, ROLES
from mljax.model.validation import check_prior
from mljax.objectives.chosen import Chosen, neuron_of
from mljax.objectives.space import Space, make_space

_ALWAYS = {"tail": (LIGHTEST_TAIL, HEAVIEST_TAIL), "sigma": (0.005, 1.0), "measurement_noise": (1e-3, 20.0)}


class FreeParameters(NamedTuple):
    """The space, and what it was made from, in the parameters' own units."""

    space: Space
    bounds: Limits
    priors: dict[str, Prior]


def with_measurement_noise(cell: Cell, given: Chosen) -> Cell:
    """The cell as the estimator sees it. Where the noise is fitted, its value is only a placeholder."""
    noise = given.get("measurement_noise")
    return cell.replace(measurement_noise=1.0 if noise == "fit" else noise or None)


def _require_free(name: str, what: str, neuron: Neuron, free: tuple[str, ...]) -> None:
    if (
        known_name(
            name, (*neuron.parameters, "gain", "measurement_noise", *RIG_OF_CLAMP, *DRIFTS), "parameter"
        )
        not in free
    ):
        raise OptionError(
            f"{name} has {what} but is not free. Free it with --free, or drop its {what.split()[-1]}."
        )


def bounds_of(defaults: Limits, given: Chosen, free: tuple[str, ...]) -> Limits:
    """None leaves one end at its default. The paper's preset has no default bounds."""
    neuron = neuron_of(given)
    bounds = _ALWAYS | dict.fromkeys(neuron.with_role("sigma"), _ALWAYS["sigma"])
    bounds |= {} if "preset" in given else defaults
    bounds |= {name: own for name in neuron.parameters if (own := neuron.parameter(name).bounds)}
    for name, ends in given.get("bounds", {}).items():
        _require_free(name, "bounds", neuron, free)
        if np.array(ends, object).shape != (2,):
            raise OptionError(f"The bounds of {name} must be a pair, low and high, not {ends!r}.")
        logged = ROLES[neuron.role(name)].logged
        usual = bounds.get(name, (0.0 if logged else -np.inf, np.inf))
        low, high = (float(default if end is None else end) for end, default in zip(ends, usual, strict=True))
        if not low < high or (logged and low < 0) or (neuron.role(name) == "sigma" and high > 1):
            raise OptionError(
                f"{low:g}:{high:g} cannot bound {name}. Give low < high, within what it can be."
            )
        bounds[name] = low, high
    for name in neuron.with_role("conductance"):
        # The drift is linear in conductance times potential, and that map needs a nonzero conductance.
        if name in bounds and bounds[name][0] == 0:
            bounds[name] = min(1e-6, bounds[name][1] / 2), bounds[name][1]
    return {name: bounds[name] for name in free if name in bounds}


def priors_of(given: Chosen, free: tuple[str, ...]) -> dict[str, Prior]:
    """The neuron's own for what is free, and the caller's over them."""
    neuron = neuron_of(given)
    for name in given.get("priors", {}):
        _require_free(name, "a prior", neuron, free)
    priors = {name: neuron.parameter(name).prior for name in neuron.parameters} | given.get("priors", {})
    return {name: prior for name in free if (prior := priors.get(name))}


def bounded(
    held: Cell,
    free: tuple[str, ...],
    given: Chosen,
    bounds: Limits,
    priors: dict[str, Prior],
    *,
    by_factors: bool = False,
) -> FreeParameters:
    """The caller's bounds and priors go before those that are passed here."""
    bounds, own = bounds_of(bounds, given, free), priors_of(given, free)
    for name, prior in own.items():
        check_prior(name, prior, held.neuron.role(name), bounds.get(name))
        if prior.log and not ROLES[held.neuron.role(name)].logged and bounds.get(name, (0,))[0] <= 0:
            raise OptionError(f"A log prior needs {name} to be positive. Give it a positive lower bound.")
    space = make_space(held, free, bounds, working_dtype(), priors | own, by_factors=by_factors)
    return FreeParameters(space, bounds, priors | own)
