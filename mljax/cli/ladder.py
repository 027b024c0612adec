"""The steps of `mljax simulate --steps`."""

import numpy as np

from mljax import limits
from mljax.cli import output
from mljax.errors import OptionError
from mljax.recordings.step_options import parse_levels, parse_times, step_current
from mljax.simulation.sampling import intervals_of, require_simulable
from mljax.simulation.simulator import substeps_for

_USUAL_SWEEPS = 10


def _levels(steps: str, sweeps: int | None) -> list[float]:
    asked = parse_levels(steps)
    if len(asked.ladders) > 1 or (asked.listed and sweeps not in (None, len(asked.listed))):
        raise OptionError(
            "To simulate, give --steps=FIRST:INCREMENT with --sweeps, or a list of levels alone."
        )
    count = len(asked.listed) or sweeps or _USUAL_SWEEPS
    limits.require_within(count, limits.SIMULATED_SWEEPS, "sweeps", "Simulate fewer")
    return list(asked.listed) or list(map(asked.ladders[0].level, range(count)))


def _timing(
    step_times: str | None, duration: float | None, usual: float
) -> tuple[tuple[float, float], float]:
    """The step's start and stop, and the sweep's duration."""
    if step_times is None:
        duration = usual if duration is None else duration
        output.remark(f"Note: The step lasts from {duration / 10:g} to {0.9 * duration:g} ms (--step-times).")
        return (duration / 10, 0.9 * duration), duration
    (start, stop), *others = parse_times(step_times)
    if others or (duration is not None and stop > duration):
        raise OptionError("To simulate, give one --step-times START:STOP that lies within the --duration.")
    return (start, stop), max(usual, start + stop) if duration is None else duration


def step_currents(
    steps: str,
    step_times: str | None,
    sweeps: int | None,
    duration: float | None,
    usual: float,
    dt: float,
    holding: float = 0.0,
) -> list[np.ndarray]:
    """One for each sweep, in the unit of the steps. `usual` is the model's own duration."""
    levels, (times, duration) = _levels(steps, sweeps), _timing(step_times, duration, usual)
    samples = intervals_of(duration, dt) + 1
    limits.require_within(len(levels) * samples, limits.RETURNED_VALUES, "samples", "Simulate fewer")
    require_simulable(len(levels) * samples, substeps_for(dt))
    return [holding + step_current(dt * np.arange(samples), level - holding, times) for level in levels]
