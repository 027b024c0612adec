"""The peaks of an evenly sampled voltage, each measured against its own surroundings."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# A peak is measured over the shortest of these spans that holds it whole. Over a longer one, the tallest
# spike of a train would be as wide as the step beneath it.
_SPANS_MS = (12.0, 50.0, 250.0, 1000.0, 3000.0)
_USUAL_SPAN = 2
_SPAN_IN_WIDTHS = 2.5
_SIFTING_ROUNDS = 8


class Peaks(NamedTuple):
    sample: np.ndarray
    height: np.ndarray  # mV above the higher of its two feet
    crossings: np.ndarray  # (levels, rise and fall, peaks): when it passes each of `LEVELS`, in ms

    @property
    def width(self) -> np.ndarray:
        """At half height."""
        return self.at(0.5)[1] - self.at(0.5)[0]

    def at(self, level: float) -> np.ndarray:
        return self.crossings[LEVELS.index(level)]

    def only(self, kept: np.ndarray) -> "Peaks":
        return Peaks(*(field[..., kept] for field in self))


LEVELS = (0.1, 0.5, 0.9)


def _samples(span: float, dt: float, voltage: np.ndarray) -> int:
    return int(np.clip(span / dt, 5, 2 * len(voltage) + 5))


def _without_ripples(voltage: np.ndarray, samples: np.ndarray, least: float) -> np.ndarray:
    """Drop peaks from which a higher one is reached before the voltage has fallen by `least`."""
    for _ in range(_SIFTING_ROUNDS):
        if len(samples) < 2:
            break
        left, right = voltage[samples[:-1]], voltage[samples[1:]]
        shallow = np.minimum(left, right) - np.minimum.reduceat(voltage, samples)[:-1] < least
        samples = samples[~(np.r_[shallow & (left < right), False] | np.r_[False, shallow & (right < left)])]
    return samples


def _candidates(voltage: np.ndarray, dt: float, least: float) -> np.ndarray:
    from scipy.ndimage import minimum_filter1d
    from scipy.signal import find_peaks, peak_prominences

    samples, span = find_peaks(voltage)[0], _samples(_SPANS_MS[-1], dt, voltage)
    # Two quick tests spare the search for prominences the countless ripples on a ramp or a plateau.
    reach = span // 4
    lows = [minimum_filter1d(voltage, 2 * reach + 1, origin=side, mode="nearest") for side in (reach, -reach)]
    samples = samples[voltage[samples] - np.maximum(*lows)[samples] >= least]
    samples = _without_ripples(voltage, samples, least)
    return samples[peak_prominences(voltage, samples, span)[0] >= least]


def _at_each_span(voltage: np.ndarray, dt: float, samples: np.ndarray) -> Iterator[Peaks]:
    from scipy.signal import peak_prominences, peak_widths

    for span in _SPANS_MS:
        feet = peak_prominences(voltage, samples, _samples(span, dt, voltage))
        crossings = [peak_widths(voltage, samples, 1 - level, feet)[2:] for level in LEVELS]
        yield Peaks(samples, feet[0], dt * np.array(crossings))


def _measured(voltage: np.ndarray, dt: float, samples: np.ndarray, least: float) -> Peaks:
    found = list(_at_each_span(voltage, dt, samples))
    heights, widths = np.array([one.height for one in found]), np.array([one.width for one in found])
    spans = np.maximum(_SPANS_MS, 5 * dt)[:, None]
    whole = (heights >= least) & (_SPAN_IN_WIDTHS * widths <= spans)
    chosen, each = np.argmax(whole, axis=0), np.arange(len(samples))
    # Where it makes little difference, all spikes are measured over one span.
    alike = widths[_USUAL_SPAN] <= 2 * widths[chosen, each]
    chosen = np.where(alike, np.maximum(chosen, _USUAL_SPAN), chosen)
    crossings = np.stack([one.crossings for one in found], axis=2)[:, :, chosen, each]
    return Peaks(samples, heights[chosen, each], crossings).only(whole.any(0))


def find_peaks(voltage: np.ndarray, dt: float, least: float) -> Peaks:
    """Those that stand `least` mV above the voltage on both sides."""
    with warnings.catch_warnings():
        # A plateau longer than the span has no prominence there, and is rightly passed over.
        warnings.filterwarnings("ignore", "some peaks have a")
        samples = _candidates(voltage, dt, least)
        # Noise, quantisation or clipping can put two equally high peaks on one spike.
        valleys = np.minimum.reduceat(voltage, samples)[:-1] if len(samples) else np.zeros(0)
        separate = np.append(True, voltage[samples[1:]] - valleys >= least)[: len(samples)]
        return _measured(voltage, dt, samples[separate], least)
