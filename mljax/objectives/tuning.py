"""Every constant of a real cell's fit that was chosen by trial, with its reason.

`experiments/constants.py` moves or drops each, and scores the predictions. A tolerance is the difference
between the model and the cell that costs as much as one standard deviation of a prior.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Tuning(NamedTuple):
    # The voltage's term. The two noise levels give the tracking filter a memory of about 15 ms.
    error_mV: float = 0.3  # about how closely a model of this size can follow a recording
    drift: float = 0.02  # in mV/sqrt(ms): more would let the recording lead the model everywhere
    trust: float = 0.18  # what an independent residual of the usual size counts for, by simulated cells
    most_samples: float = 8000  # the model's errors repeat, so a longer recording does not count for more
    transient_share: float = 0.25  # of the weight goes to the charging, the best evidence of the capacitance
    transient_ms: float = 15.0  # for about so long after a change of current, as long as a membrane takes
    least_support: float = 5.0  # the log-likelihood that an optional channel must promise

    # The tolerances of the firing's term.
    spikes: float = 0.25  # of the spikes so far. A fraction, since the interval under way counts in part
    spikes_share: float = 0.015  # and this share of them, as a cell repeats a long train less exactly
    interval: float = 0.25  # in the logarithm of the first intervals, which show a delay or a burst
    roughness: float = 0.1  # of uneven intervals. Without it, doublets are a cheap way to the right count
    level_mV: float = 2.0  # of the voltage between spikes in each 40 ms, which tracking hides by its nudges
    peak_mV: float = 2.0  # the voltage's term discounts a spike, so its shape is compared here
    width: float = 0.08  # in the logarithm
    threshold_mV: float = 2.0  # without it, the model's spikes begin several mV too high
    timing: float = 0.25  # in spikes, of a spike train under a fluctuating current

    # The priors on what the fitted sweeps do not show.
    saturation: float = 0.5  # the share of the shortest interval that no more current would remove
    saturation_sd: float = 0.25  # wide enough for a straight f-I curve
    nearness: float = 0.3  # of the way from a silent step to the curve's foot, since cells fire below that
    curve_doubt: float = 0.4  # of the curve's own sd. With more, the model's straighter f-I curve wins
    furthest: float = 2.1  # the multiple of the strongest step up to which a cell keeps firing
    stability: float = 1.5  # the tolerance of a stable plateau there. A tighter one spoils the spike times
    likeness: float = 0.25  # what the spikes' shape there counts for. Without it they shrink into a block
    silence: float = 0.1  # the tolerance of a silence at the end of such a step, as a share of the step

    # The search. It is random, so that two find a better answer than one of twice the length.
    rounds: float = 28  # later ones gain less than two seeds differ by
    probe_length: float = 2.5  # in sd of the posterior: long enough to see past a single spike more or less
    steadiness: float = 0.4  # the price of firing differently in each run, beside that of the mean's error
    memory: float = 0.5  # the weight that probes keep from one round to the next


_in_use = [Tuning()]


def tuned() -> Tuning:
    return _in_use[-1]


@contextmanager
def changed(**values: float) -> Iterator[None]:
    """For the fits that are made within it."""
    _in_use.append(tuned()._replace(**values))
    try:
        yield
    finally:
        _in_use.pop()
