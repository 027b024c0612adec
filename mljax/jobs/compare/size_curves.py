"""How well each hypothesis explains one cell, as a curve over the size of its change."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only once it is used

from mljax.choices import NOTHING, SEVERAL
from mljax.jobs.compare.currents_evidence import SIZES, evidence_of
from mljax.jobs.compare.setting import Setting
from mljax.jobs.compare.shared_fit import JointFit
from mljax.jobs.compare.spike_changes import SpikeChanges
from mljax.objectives.balance.constants import CONSTANTS

_NO_CHANGE = np.abs(SIZES).argmin()
_MOST_BEYOND = 8.0  # by which a curve may rise above the best evidence, which is an average over its sizes
_HOPELESS = -1e3  # as is a hypothesis whose fit has failed
_USUAL_KINDS = "sodium", "fast potassium"  # of the upstroke, and of the fall
_OF_SPIKES = *_USUAL_KINDS, SEVERAL


class Curve(NamedTuple):
    kind: str
    channels: tuple[str, ...]
    is_shift: bool
    log_likelihood: np.ndarray  # at the `SIZES`


def _spike_shares(setting: Setting, joint: JointFit) -> np.ndarray:
    """(2, channels): of the inward charge as the spike rises, and of the outward one as it falls.

    Where the neuron has the usual kind for that, only its channels count.
    """
    rows, cell, charges = setting.rows, setting.cell, joint.currents * setting.rows.duration[:, None]
    within = (rows.voltage > cell.threshold + 10) & ~setting.origins.clamped
    rising = rows.voltage - rows.recent[:, 0] > (cell.peak - cell.threshold) / 5
    shares = np.array([-charges[within & rising].sum(0), charges[within & ~rising].sum(0)]).clip(0)
    kinds = {
        x: one.landscape.hypothesis.kind for one in joint.each for x in one.landscape.hypothesis.channels
    }
    for own, usual in zip(shares, _USUAL_KINDS, strict=True):
        if usual in kinds.values():
            own[:] = (own + 1e-9) * [kinds.get(name) == usual for name, _ in setting.changes.channels]
    return shares / (shares.sum(1, keepdims=True) + 1e-30)


def _doubted(shortfall: np.ndarray, gain: float) -> np.ndarray:
    """No channel is exactly the cell's. So the more there is to explain, the less a shortfall counts.

    `gain` is what the best hypothesis has over no change. The law is Student's, in place of the normal one.
    """
    tails = CONSTANTS.tails
    scale = tails * (1 + min(gain, CONSTANTS.most_gain) / CONSTANTS.exactness)
    return -tails * np.where(
        shortfall > 0, np.log1p(np.abs(shortfall) / scale), shortfall.clip(-_MOST_BEYOND) / scale
    )


def _of_any_size(spikes: SpikeChanges, sd: np.ndarray) -> float:
    """Of the shape, where the spike's two currents may have changed with these sds, but with long tails."""
    levels = scipy.stats.t.ppf((np.arange(60) + 0.5) / 60, 4)
    blocks = np.stack(np.meshgrid(levels, levels), -1).reshape(-1, 2) * sd
    return float(scipy.special.logsumexp(spikes.log_likelihood(blocks)) - np.log(len(blocks)))


def _if_blind(joint: JointFit, shape: np.ndarray, margin: float, gain: float) -> np.ndarray:
    """The likelihood that the spike's shape gives a block of one of its currents, should the rows mislead.

    They can where the spikes' currents differ in a way that no channel imitates. That is the less likely,
    the wider the `margin` by which they prefer either this block or a kind that has no part in the spike.
    """
    chance = CONSTANTS.blindness * min(1, joint.errors.sds["own active"] / CONSTANTS.unimitated) ** 4
    support = -np.expm1((shape[_NO_CHANGE] - shape).clip(max=0))
    return np.log(chance * support + 1e-300) + CONSTANTS.rival_share * _doubted(np.abs(margin), gain) + shape


def curves_of(setting: Setting, joint: JointFit, spikes: SpikeChanges) -> list[Curve]:
    """From the currents, and from the spike's shape."""
    hypotheses = [one.landscape.hypothesis for one in joint.each]
    kinds = np.array([one.kind for one in hypotheses])
    found = [evidence_of(one, hypotheses[(kinds == NOTHING).argmax()]) for one in joint.each]
    overall = np.array([one.overall for one in found])
    best, rival = overall.max(), overall[~np.isin(kinds, _OF_SPIKES)].max()
    gain, shares, curves = best - overall[kinds == NOTHING].item(), _spike_shares(setting, joint), []
    charges = (setting.rows.duration * (setting.rows.voltage > setting.cell.rest)) @ joint.currents
    for hypothesis, own in zip(hypotheses, found, strict=True):
        kind, channels, is_shift, *_ = hypothesis
        height, places = _doubted(best - own.at_sizes, gain), list(map(setting.changes.of_channel, channels))
        share = shares[:, places].sum(1).clip(max=1)
        if hypothesis.is_block:
            shape = spikes.log_likelihood(np.log1p(np.outer(np.expm1(SIZES), share)))
            if charges[places].sum() > 0:  # more of an outward current can silence a cell as well
                height = height + spikes.of_silence(SIZES)
            height = np.logaddexp(height + shape, _if_blind(joint, shape, own.overall - rival, gain))
        else:
            height = height + _of_any_size(spikes, np.full(2, 0.5) if kind == SEVERAL else 0.3 * share)
        curves.append(Curve(kind, channels, is_shift, height.clip(_HOPELESS)))
    return curves
