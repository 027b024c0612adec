"""From time stamps to a sampling step."""

from typing import TypeVar, cast

import numpy as np

from mljax.errors import InputError

# In ms: one number, or one for each interval.
Step = float | np.ndarray
SameStep = TypeVar("SameStep", bound=Step)


def guess_milliseconds(step: float) -> float | None:
    """The factor to ms for a step without a unit, if only one reading is a likely sampling rate."""
    if 1e-6 <= step <= 1.001e-3:
        return 1e3
    return 1.0 if 0.004 <= step <= 0.999 else None


def is_far_from_even(step: Step) -> bool:
    """As a simulator's variable steps are; a clock's jitter and a few lost samples are not."""
    if not np.ndim(step) or not np.size(step):
        return False
    drift = np.cumsum(step) - np.median(step) * np.arange(1, np.size(step) + 1)
    return bool(np.abs(drift).max() > 0.05 * np.sum(step))


def guess_for_steps(step: Step) -> float | None:
    """Variable steps crowd into the spikes, so their mean says more. It can be well over a millisecond."""
    if not is_far_from_even(step):
        return guess_milliseconds(float(np.median(step)))
    mean = float(np.mean(step))
    if mean <= 3e-3 and np.max(step) < 0.2:
        return 1e3
    return 1.0 if 0.01 <= mean <= 20 and np.sum(step) >= 20 else None


def superseded(stamps: np.ndarray) -> np.ndarray:
    """Which samples have a later one at their time, as a simulator writes where an input jumps.

    Even stamps that were rounded repeat too, and are all kept.
    """
    repeated = np.append(np.diff(stamps) == 0, False)
    if repeated.any() and (np.diff(stamps) >= 0).all():
        try:
            step_from_stamps(stamps)
        except InputError:
            return repeated
    return np.zeros(len(stamps), bool)


def _resolution(stamps: np.ndarray) -> float:
    """The power of ten that the largest stamps were rounded to."""
    largest = stamps[np.abs(stamps) >= 10 ** np.floor(np.log10(np.abs(stamps).max() * 0.999))][-500:]
    for digits in range(-3, 13):
        scaled = largest * 10.0**digits
        if np.abs(scaled - np.round(scaled)).max() < 1e-4 and np.abs(scaled).max() >= 1:
            return 10.0**-digits
    return 0.0


def _simplest(value: float, tolerance: float) -> float:
    """The number with the fewest digits within `tolerance` of `value`."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate - value) <= tolerance)


def step_from_stamps(stamps: np.ndarray) -> Step:
    """One step if the stamps are evenly spaced but for rounding, else one for each interval."""
    if len(stamps) < 2:
        raise InputError(
            "the trace is too short, with fewer than two samples. Check that the file is complete."
        )
    if not np.isfinite(stamps).all():
        row = np.flatnonzero(~np.isfinite(stamps))[0]
        raise InputError(f"sample {row} has no time. Fill in the time column, or give the step with --dt.")
    gaps, index = np.diff(stamps), np.arange(len(stamps)) - (len(stamps) - 1) / 2
    slope = index @ (stamps - stamps.mean()) / (index @ index)
    if slope > 0 and (gaps >= 0).all():
        rounding = _resolution(stamps)
        # Whole steps missing here and there are gaps in the recording, not rounding.
        if rounding > 0.9 * np.median(gaps) and (gaps > 0).all() and np.mean(gaps > 1.5 * rounding) < 0.05:
            rounding = 0.0
        slack = (
            1.05 * rounding
            + 0.02 * slope
            + 2.4e-7 * np.abs(stamps).max() * (stamps.astype("f") == stamps).all()
        )
        scatter = np.ptp(stamps - slope * index)
        if scatter <= slack:
            return _simplest(slope, max(scatter / len(stamps), 1e-10 * slope))
    if (gaps <= 0).any():
        row = np.flatnonzero(gaps <= 0)[0] + 1
        raise InputError(
            f"the time step is not positive at sample {row}, where time goes from {stamps[row - 1]:g} to "
            f"{stamps[row]:g}. Sort the rows by time and remove repeats, or give the step with --dt."
        )
    return gaps


def in_milliseconds(step: SameStep, factor: float) -> SameStep:
    return cast(SameStep, step * factor if np.ndim(step) else float(f"{step * factor:.12g}"))
