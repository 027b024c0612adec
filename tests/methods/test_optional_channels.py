"""Channels that tracking keeps only if the recording supports them."""

import jax.numpy as jnp
import numpy as np
import pytest
from cells import step_sweeps

import mljax
from mljax.methods.tracking import optional_channels
from mljax.solvers.optimiser import Local

RECTIFYING = {
    "parameters": {"g_L": 0.1, "V_L": -70, "g_IR": 0.1},
    "leak": {"conductance": "g_L", "reversal": "V_L"},
    "gates": {"ir": {"form": "sigmoid", "midpoint": -90, "scale": -8}},
    "channels": {"IR": {"conductance": "g_IR", "reversal": -100, "gates": {"ir": 1}}},
    "fit": {"method": "tracking", "hold": ["I"], "optional": ["g_IR"]},
}


@pytest.mark.parametrize("truth", [0.0, 0.4])
def test_an_optional_channel_is_kept_only_for_a_cell_that_has_it(truth):
    neuron, currents = mljax.Neuron.from_dict(RECTIFYING), np.outer([-6, -2, 2], step_sweeps()[4].current)
    values = {"g_IR": truth, "gain": 0.01, "gamma": 0.1}
    voltages = [
        mljax.simulate(values, model=neuron, current=current, dt=0.1, duration=599.9, seed=k).voltage
        for k, current in enumerate(currents)
    ]
    fit = mljax.fit(voltages, dt=0.1, current=currents, model=neuron, pool=True, match_firing=False)
    assert fit.params.g_IR == pytest.approx(truth, rel=0.1, abs=1e-5) and "g_IR" not in fit.on_bound
    low, high = fit.interval["g_IR"]
    assert 0 < low < max(truth, 1e-9) < high < truth + 0.15
    assert any("Left out" in note and "g_IR" in note for note in fit.notes) == (truth == 0)


def test_a_channel_that_the_others_nearly_imitate_is_still_tested():
    """In float32, with a conductance of almost 0, and with all but 0.02% of its effect shared."""
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(3000, 30)) * np.geomspace(1, 0.003, 30) @ rng.normal(size=(30, 30))
    own = rng.normal(size=3000)
    slopes[:, 0] = 1e-6 * (slopes[:, 1:].sum(1) + 0.014 * slopes[:, 1:].sum(1).std() * own)
    for effect, wanted in ((0.15, True), (0.0, False), (-0.15, False)):
        residuals = effect * own + slopes[:, 5]
        local = Local(None, *(jnp.asarray(x, "f") for x in (slopes.T @ residuals, slopes.T @ slopes)))
        assert optional_channels.supported(local, np.arange(30) == 0, 5.0).tolist() == [wanted] + [False] * 29
