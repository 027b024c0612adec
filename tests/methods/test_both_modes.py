"""One cell in current clamp and in voltage clamp, as one fit. It is no neuron of mljax's."""

from functools import cache

import numpy as np
import pytest
from cells import step_sweeps
from clamps import clamped, steps

import mljax

pytestmark = pytest.mark.slow

ACCESS, DRIFT_MV = 0.012, 2.0


@cache
def clamp_sweeps():
    """Of `adapting_cell`, which has 100 pF, at voltages where only its leak and its sag conduct."""
    commands = steps(np.arange(-120.0, -70, 10), -70.0, (50, 350), 500)
    v, sag, step, kept = np.full(len(commands), -70.0), np.full(len(commands), 0.2), 0.02, []
    for command in np.c_[np.full((len(commands), 3000), -70.0), commands].T + DRIFT_MV:
        kept.append((command - v) / ACCESS)
        for _ in range(5):
            v = v + step * ((command - v) / ACCESS / 100 - 0.1 * (v + 70) - 0.05 * sag * (v + 30))
            sag = sag + step * (1 / (1 + np.exp((v + 80) / 8)) - sag) / 40
    noisy = np.transpose(kept)[:, 3000:] + np.random.default_rng(0).normal(0, 3, commands.shape)
    # The amplifier takes a sample to answer.
    return [
        clamped(x, np.append(y[0], y[:-1]), sweep=k)
        for k, (x, y) in enumerate(zip(commands, noisy, strict=True))
    ]


@cache
def fitted(both):
    return mljax.fit(step_sweeps() + clamp_sweeps() * both, model="adaptive", hold_out=True)


def test_a_fit_to_current_clamp_predicts_the_voltages_that_it_saw():
    """Its steps reach -78 mV. Far below that, the model's inward rectifier rests on its prior."""
    near, far = (mljax.predict(fitted(False), clamp_sweeps()[k]) for k in (-1, 0))
    assert near.clamp["error"] < 0.25 < far.clamp["error"]
    assert any("MOhm that these sweeps" in note for note in near.notes)


def test_the_clamp_narrows_the_sag_and_keeps_the_firing():
    alone, both = fitted(False), fitted(True)
    assert both.prediction.grade == "good" and both.prediction.clamp["error"] < 0.05
    widths = [np.log(np.divide(*fit.whole_cell["interval"]["H"][::-1])) for fit in (alone, both)]
    assert widths[1] < 0.8 * widths[0] and both.clamp["narrowing"]["g_H"] < 0.8
    assert "The voltage clamp narrowed" in str(both) and both.whole_cell["access_MOhm"] == pytest.approx(
        12, rel=0.1
    )
    assert {"unseen", "clamp_unseen", "clamp_fitted", "kinetics", "iv_curves"} <= {*mljax.figures(both)}
    assert len(both.prediction.columns()["sweep"]) == len(both.prediction.sweeps) + 2
