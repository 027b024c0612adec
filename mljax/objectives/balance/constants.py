"""The constants of a comparison that were chosen by trial, on the cells of `experiments/blocks.py`."""

from typing import NamedTuple


class Constants(NamedTuple):
    # The sd of the drift that any recording may have. Any more would hide a small block.
    channel_drift: float = 0.015  # in the logarithm of each conductance
    leak_drift: float = 0.05
    seal_mV: float = 0.3  # how far a new steady current moves the cell
    offset_mV: float = 2.0
    bridge_share: float = 0.04  # of the input resistance
    access_drift: float = 0.3  # in the logarithm
    steady: float = 0.2  # half of all recordings have only this share of all that

    # The sd of a change while it is fitted.
    block: float = 0.7  # in the logarithm
    each_block: float = 0.3  # where all may change
    shift_mV: float = 5.0
    leak_reversal_mV: float = 4.0  # a blocked leak has a reversal potential of its own

    # The model's errors.
    plain_rows: float = 50_000  # the first fit counts for so many rows, each with an error of 10%
    plain_active: float = 4.0  # what the currents of a spike count for in those errors
    plain_block: float = 1.0  # the sd of each change in that fit
    reach: float = 1.6  # of the bounds, as a multiple of those of a fit
    calm_mV: float = 10.0  # errors between spikes are alike within so many mV
    active_mV: float = 30.0  # and those that grow with the currents, within so many
    cancelling: float = 0.1  # what the channels' own sizes count for in the latter
    least_own_calm: float = 0.003  # the least errors of one recording by itself
    least_own_active: float = 0.01

    # The evidence.
    tails: float = 6.0  # it falls as this power of a hypothesis' shortfall, since no model is exact
    exactness: float = 50.0  # a shortfall counts for less once the change gains more log-likelihood than this
    most_gain: float = 1000.0  # beyond which that goes no further, or even the direction would be in doubt
    blindness: float = 0.5  # the chance that the currents miss a change that the spike's shape shows,
    unimitated: float = 0.025  # once one recording's own errors in a spike are this large
    rival_share: float = 0.4  # of the currents' evidence, that then still counts
    silenced_by_drift: float = 0.02  # its chance, beside that of a complete block of sodium
    of_nothing: float = 6.0  # prior weights, where a kind's block or increase has 1
    of_shift: float = 0.1
    of_several: float = 0.01
    increase: float = 0.06  # the prior chance that a change is no block
    imitation: float = 0.15  # the relative error of the drug-sensitive current, and of any change's size
    poor_mV: float = 2.0  # the misfit from which a result warns
    sure: float = 0.7  # the probability that an answer needs


CONSTANTS = Constants()
