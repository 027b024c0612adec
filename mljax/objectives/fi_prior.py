"""What a cell's f-I curve should be between and beyond the recorded steps. This is a prior, and not data.

A few steps leave a model free to do anything elsewhere, so it also runs under further steps. Its counts there
should follow a hyperbola, as they would if each interval were a dead time plus the time that the current
above rheobase takes to charge the cell.
"""

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mljax.objectives.tuning import tuned
from mljax.recordings.step_series import Level, StepSeries

# Rising steps above the holding current, and the spikes a second under each.
FiCurve = list[list[float]]

_FOOT_SHARES = np.array([0.2, 0.55])  # of the way from rheobase to the weakest step that fires
_JUST_BEYOND = 1.3  # times the strongest step
MOST_BESIDES_GAPS = len(_FOOT_SHARES) + 2

_RHEOBASES, _SATURATIONS = np.linspace(0, 1, 100, endpoint=False), np.linspace(-0.3, 0.9, 49)
_FEWEST_CURVES = 3


class Expected(NamedTuple):
    current: float
    spikes: float  # during the step
    tolerance: float
    like: Level  # the nearest recorded step above it, or else below
    must_last: bool = False
    is_rebound: bool = False  # then the spikes are those after the step


class UsualShape(NamedTuple):
    """The normal law of a population's `Hyperbolas.shapes`."""

    mean: np.ndarray
    sd: np.ndarray


class Hyperbolas(NamedTuple):
    """Candidates for one f-I curve, and the probability of each."""

    rheobase: np.ndarray
    saturation: np.ndarray  # the dead time's share of an interval, under the strongest step
    top_rate: np.ndarray  # under that step
    strongest: float
    probability: np.ndarray

    def rates(self, currents: np.ndarray) -> np.ndarray:
        """(currents, candidates). One that bends upwards goes on straight, short of its pole."""
        way = np.maximum((currents - self.rheobase) / (self.strongest - self.rheobase), 0)
        return self.top_rate * way / np.maximum(1 - self.saturation * (1 - way), 1 - _SATURATIONS[-1])

    @property
    def shapes(self) -> np.ndarray:
        """(2, candidates): the logarithm of the slope at the foot, and the dead time.

        A larger cell needs more of every current, so the slope is for a current of one rheobase.
        """
        slope = self.top_rate / (1 - self.saturation) / (self.strongest - self.rheobase)
        size = np.maximum(self.rheobase, self.strongest / 10)  # a cell may fire by itself
        return np.array([np.log(slope * size), self.saturation / self.top_rate])


def count_tolerance(spikes: np.ndarray) -> np.ndarray:
    return tuned().spikes + tuned().spikes_share * spikes


def fi_curve(steps: StepSeries) -> FiCurve:
    """Repeats are averaged, and a block is left out."""
    amplitudes = np.array([level.current for level in steps.levels]) - steps.holding
    rates = np.array([len(level.spikes) for level in steps.levels]) / steps.seconds
    same = np.cumsum(np.diff(amplitudes, prepend=amplitudes[0]) > 0.01 * np.ptp(amplitudes))
    amplitudes, rates = (np.bincount(same, x) / np.bincount(same) for x in (amplitudes, rates))
    end = len(rates) - np.argmax(rates[::-1])
    return [amplitudes[:end].tolist(), np.maximum.accumulate(rates[:end]).tolist()]


def _fires_when_driven(curve: FiCurve) -> bool:
    return curve[1][-1] > 0 and curve[0][-1] > 0.01 * np.ptp(curve[0])


def hyperbolas(curve: FiCurve, seconds: float, usual: UsualShape | None = None) -> Hyperbolas:
    """On a grid. Rheobase lies above any silent step."""
    (currents, rates), tuning = np.array(curve), tuned()
    silent, firing, rates = currents[rates == 0], currents[rates > 0, None], rates[rates > 0, None]
    first, strongest = firing[[0, -1], 0]
    lowest = silent[-1] if len(silent) else first - 2 * max(strongest - first, abs(first))
    rheobase, saturation = map(np.ravel, np.meshgrid(lowest + (first - lowest) * _RHEOBASES, _SATURATIONS))
    found = Hyperbolas(rheobase, saturation, np.ones(1), strongest, np.ones(1))
    shape, precision = found.rates(firing), (seconds / count_tolerance(seconds * rates)) ** 2
    found = found._replace(top_rate=(precision * shape * rates).sum(0) / (precision * shape**2).sum(0))
    misfit = (precision * (found.rates(firing) - rates) ** 2).sum(0)
    misfit += ((saturation - tuning.saturation) / tuning.saturation_sd) ** 2
    if usual:
        misfit += (((found.shapes.T - usual.mean) / usual.sd) ** 2).sum(1)
    probability = np.exp((misfit.min() - misfit) / 2)
    return found._replace(probability=probability / probability.sum())


def usual_shape(curves: Sequence[FiCurve], seconds: float) -> UsualShape | None:
    """A few counts hardly show where one curve begins, but those of many cells together do."""
    curves, usual = list(filter(_fires_when_driven, curves)), None
    if len(curves) < _FEWEST_CURVES:
        return None
    for _ in range(8):  # rounds of expectation-maximisation
        fitted = [hyperbolas(curve, seconds, usual) for curve in curves]
        mean = np.mean([one.shapes @ one.probability for one in fitted], axis=0)
        variance = np.mean([one.probability @ (one.shapes.T - mean) ** 2 for one in fitted], axis=0)
        usual = UsualShape(mean, np.sqrt(variance * (len(curves) + 1) / (len(curves) - 1)) + 1e-9)
    return usual


def _further_rates(curve: FiCurve, found: Hyperbolas, beyond: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Further steps below, between and `beyond` those that fire; and each candidate's rates under them."""
    currents, rates = np.array(curve)
    silent, firing = currents[rates == 0], currents[rates > 0]
    is_bracketed, rheobase = len(silent) and silent[-1] > 0, found.rheobase
    if is_bracketed:
        rheobase = silent[-1] + tuned().nearness * (rheobase - silent[-1])
    typical = found.probability @ rheobase
    foot = typical + (firing[0] - typical) * _FOOT_SHARES[: 2 * len(silent), None]
    straight = rates[rates > 0][0] * np.maximum(foot - rheobase, 0) / (firing[0] - rheobase)
    rest = np.r_[(firing[1:] + firing[:-1]) / 2, beyond]
    # What the hyperbola misses of the recorded steps, it also misses near them.
    missed = np.interp(rest, firing, rates[rates > 0] - found.rates(firing[:, None]) @ found.probability)
    at_foot = straight if is_bracketed else found.rates(foot)
    return np.r_[foot[:, 0], rest], np.r_[at_foot, found.rates(rest[:, None]) + missed[:, None]]


def _under_steps(steps: StepSeries, assumed: Collection[str], usual: UsualShape | None) -> list[Expected]:
    if not _fires_when_driven(curve := fi_curve(steps)):
        return []
    found, top = hyperbolas(curve, steps.seconds, usual), curve[0][-1]
    multiples = np.array([_JUST_BEYOND, tuned().furthest] * ("no-block" in assumed and not steps.show_block))
    currents, rates = _further_rates(curve, found, top + (multiples - 1) * (top + max(steps.holding, 0)))
    counts = steps.seconds * rates @ found.probability
    doubt = np.sqrt((steps.seconds * rates - counts[:, None]) ** 2 @ found.probability)
    tolerances = np.hypot(tuned().curve_doubt * doubt, count_tolerance(counts))
    return [
        Expected(
            current, count, tolerance if "fi-curve" in assumed else np.inf, steps.next_to(current), is_beyond
        )
        for current, count, tolerance, is_beyond in zip(
            steps.holding + currents, counts, tolerances, currents > top, strict=True
        )
        if is_beyond or "fi-curve" in assumed
    ]


def _after_steps(steps: StepSeries) -> list[Expected]:
    """Where a cell fires on release from a step, it does so in between as it does on either side."""
    found = []
    for deep, shallow in pairwise(steps.levels):
        ends, counts = (deep.current, shallow.current), (deep.later_spikes, shallow.later_spikes)
        if deep.current < min(shallow.current, steps.holding) and any(counts) and not len(deep.spikes):
            current = (deep.current + min(shallow.current, steps.holding)) / 2
            count = np.interp(current, ends, counts)
            tolerance = np.hypot(np.ptp(counts) / 6, count_tolerance(np.array(count)))
            found.append(Expected(current, float(count), tolerance, deep, is_rebound=True))
    return found


def expected_counts(steps: StepSeries, assumed: Collection[str], usual: UsualShape | None) -> list[Expected]:
    return _under_steps(steps, assumed, usual) + _after_steps(steps) * ("fi-curve" in assumed)
