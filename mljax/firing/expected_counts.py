"""What a cell's f-I curve should be between and beyond the recorded steps. This is a prior, and not data.

A few steps leave the model free to do anything elsewhere. So the match also runs it under further steps, and
expects the square of the count to grow in proportion to the current (Ermentrout, Neural Computation 1998).
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from mljax.recordings.step_series import Level, StepSeries

# The model must keep firing up to this multiple of the strongest step, which leaves a margin beyond 2.
FURTHEST = 2.1

# Steps beyond the strongest: each one's multiple of it, and its tolerance as a share of the count.
_BEYOND = ((1.3, 0.02), (FURTHEST, 0.25))
_SATURATION = 0.6  # out there real cells fall short of the law, as if the extra current were this much of it

# Below the weakest firing step the curve is straight. Each pair is a share of the way from the lowest
# possible rheobase to that step, and a share of its count. The second is less, as rheobase may lie higher.
_FOOT, _FOOT_TOLERANCE_SHARE = ((0.2, 0.13), (0.5, 0.46)), 0.03
_FOOT_STRETCH = 1.6  # how far a silent depolarising step may pull rheobase below the line's own
_LOOSE_FOOT_SHARE = 0.2  # without such a step, only that line says where rheobase is

LEAST_TOLERANCE, _TOLERANCE_SHARE = 0.3, 0.05
_REBOUND_TOLERANCE_SHARE = 0.07

# An f-I curve that gets steeper by this factor is not held to the law, and its tolerances are wide.
_STEEPER, _LOOSE_SHARE = 1.25, 0.4

_FEWEST_SPIKES = 3
_BLOCKED_SHARE = 0.8  # of the highest count

MOST_BESIDES_GAPS = len(_BEYOND) + len(_FOOT)


class Expected(NamedTuple):
    current: float
    spikes: float  # during the step
    tolerance: float
    like: Level  # the nearest recorded step above it, or else below
    must_last: bool = False
    is_rebound: bool = False  # then the spikes are those after the step


def _by_the_law(weak: Level, strong: Level, current: float) -> float:
    low, high = len(weak.spikes) ** 2, len(strong.spikes) ** 2
    return max(low + (high - low) * (current - weak.current) / (strong.current - weak.current), 0) ** 0.5


def _same_current(steps: StepSeries) -> float:
    return 0.01 * (steps.levels[-1].current - steps.levels[0].current)


def firing_levels(steps: StepSeries) -> list[Level]:
    """One for each current, however often it was repeated."""
    least, found = _same_current(steps), list[Level]()
    for level in steps.levels:
        if len(level.spikes) and not (found and level.current - found[-1].current <= least):
            found.append(level)
    return found


def shows_block(steps: StepSeries) -> bool:
    """Does the strongest step make the cell stop firing, or fire less than a weaker one?"""
    top, most = steps.levels[-1], max(len(level.spikes) for level in steps.levels)
    return not steps.keeps_firing(top) or len(top.spikes) < _BLOCKED_SHARE * most


def _bends_upwards(steps: StepSeries) -> bool:
    """Do the recorded counts themselves contradict the law?"""
    firing = [one for one in firing_levels(steps) if one.current > steps.holding + _same_current(steps)]
    slopes = [(len(b.spikes) - len(a.spikes)) / (b.current - a.current) for a, b in pairwise(firing)]
    return any(later > _STEEPER * earlier > 0 for earlier, later in pairwise(slopes))


def _foot(steps: StepSeries, first: Level, second: Level) -> Iterator[Expected]:
    silent, count = [one.current for one in steps.levels if one.current < first.current], len(first.spikes)
    if not silent or count < _FEWEST_SPIKES:
        return
    reach = count * (second.current - first.current) / max(len(second.spikes) - count, 0.5)
    is_bracketed = silent[-1] > steps.holding
    rheobase = max(silent[-1], first.current - reach * (_FOOT_STRETCH if is_bracketed else 1))
    tolerance = LEAST_TOLERANCE + count * (_FOOT_TOLERANCE_SHARE if is_bracketed else _LOOSE_FOOT_SHARE)
    for way, share in _FOOT:
        yield Expected(rheobase + way * (first.current - rheobase), share * count, tolerance, first)


def _beyond(steps: StepSeries, firing: list[Level]) -> Iterator[Expected]:
    top = firing[-1]
    if shows_block(steps) or top.current <= steps.holding:
        return
    below = firing[-2] if len(firing) > 1 else Level(0, steps.holding, top.spikes[:0], 0)
    for multiple, share in _BEYOND:
        extra = (multiple - 1) * (top.current - min(steps.holding, 0))
        count = max(_by_the_law(below, top, top.current + _SATURATION * extra), len(top.spikes))
        share = share if len(firing) > 1 and not _bends_upwards(steps) else _LOOSE_SHARE
        yield Expected(top.current + extra, count, LEAST_TOLERANCE + share * count, top, must_last=True)


def _rebounds(steps: StepSeries) -> Iterator[Expected]:
    """Between two steps below the holding current, the count after the step follows the same law."""
    below = [level for level in steps.levels if level.current <= steps.holding + _same_current(steps)]
    for deep, shallow in pairwise(below):
        gap = deep.later_spikes - shallow.later_spikes
        if (
            gap >= _FEWEST_SPIKES
            and not len(deep.spikes)
            and shallow.current - deep.current > _same_current(steps)
        ):
            count = ((deep.later_spikes**2 + shallow.later_spikes**2) / 2) ** 0.5
            tolerance = LEAST_TOLERANCE + _REBOUND_TOLERANCE_SHARE * gap
            yield Expected((deep.current + shallow.current) / 2, count, tolerance, deep, is_rebound=True)


def expected_counts(steps: StepSeries) -> list[Expected]:
    found = list(_rebounds(steps))
    if not (firing := firing_levels(steps)):
        return found
    found += _foot(steps, *firing[:2]) if len(firing) > 1 else []
    for weak, strong in pairwise(firing):
        if (gap := len(strong.spikes) - len(weak.spikes)) >= 0:
            current = (weak.current + strong.current) / 2
            count, share = _by_the_law(weak, strong, current), _TOLERANCE_SHARE
            if _bends_upwards(steps):
                count, share = len(weak.spikes) + gap / 2, _LOOSE_SHARE / 2
            found.append(Expected(current, count, LEAST_TOLERANCE + share * gap, strong))
    return [*found, *_beyond(steps, firing)]
