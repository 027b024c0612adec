"""What is estimated, and within which bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mljax.choices import known_name
from mljax.errors import OptionError
from mljax.estimation.settings import Estimator
from mljax.model.names import CONDUCTANCES, HEAVIEST_TAIL, LIGHTEST_TAIL, PARAMETERS, SCALES


def with_tail(free: tuple[str, ...], settings: Estimator, held: Mapping[str, float]) -> tuple[str, ...]:
    """Student-t innovations bring their tail as one more free parameter, unless it is held."""
    student = settings.likelihood.innovations == "student"
    if "tail" in held and not student:
        raise OptionError("Only Student-t innovations have a tail to hold. Choose them, or leave it out.")
    return free + ("tail",) * (student and "tail" not in held)


def with_user_bounds(
    defaults: Mapping[str, tuple[float, float]], given: Mapping[str, Any], free: tuple[str, ...]
) -> dict[str, tuple[float, float]]:
    """None leaves one end at its default. The paper's preset has no default bounds."""
    bounds = {"tail": (LIGHTEST_TAIL, HEAVIEST_TAIL), "sigma": (0.005, 1.0)} | (
        {} if "preset" in given else dict(defaults)
    )
    for name, ends in given.get("bounds", {}).items():
        if known_name(name, (*PARAMETERS, "gain"), "parameter") not in free:
            raise OptionError(f"{name} has bounds but is not free. Free it with --free, or drop its bounds.")
        if np.shape(ends) != (2,):
            raise OptionError(f"The bounds of {name} must be a pair, low and high, not {ends!r}.")
        usual = bounds.get(name, (0.0 if name in SCALES else -np.inf, np.inf))
        low, high = (float(default if end is None else end) for end, default in zip(ends, usual, strict=True))
        if not low < high or (name in SCALES and low < 0) or (name == "sigma" and high > 1):
            raise OptionError(
                f"{low:g}:{high:g} cannot bound {name}. Give low < high, within what it can be."
            )
        # The drift is linear in conductance times potential, and that map needs a nonzero conductance.
        bounds[name] = (min(1e-6, high / 2) if name in CONDUCTANCES and low == 0 else low), high
    return {name: bounds[name] for name in free if name in bounds}
