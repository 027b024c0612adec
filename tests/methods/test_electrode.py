"""The electrode in current clamp, for the methods that have a likelihood."""

import numpy as np
import pytest
from scipy import signal

import mljax
from mljax.recordings.electrode import measure_electrode

DT = 0.02
CURRENT = np.where((np.arange(10_000) >= 500) & (np.arange(10_000) < 650), -200.0, 0)


def circuit(electrode, ringing=0.0, seed=0):
    """500 MOhm and 30 pF, behind an electrode in MOhm whose edges ring."""
    decay, before = np.exp(-DT / 15), np.append(0, CURRENT[:-1])
    voltage = signal.lfilter([1 - decay], [1, -decay], 0.5 * before) + electrode / 1000 * before
    voltage += signal.lfilter([ringing], [1, -0.4, 0.4], np.diff(before, prepend=0) / 200)
    noise = np.random.default_rng(seed).normal(0, 0.007, len(voltage))
    return mljax.Trace(voltage + noise - 70, DT, CURRENT, current_unit="pA")


@pytest.mark.parametrize("method", ["direct", pytest.param("saem", marks=pytest.mark.slow)])
def test_a_circuit_is_recovered_behind_a_ringing_electrode(method):
    """Its model leaves gamma at 1, a hundred times the recording's, which would halve the resistance."""
    model = mljax.Neuron(
        parameters={"g_L": 0.1, "V_L": -70}, leak=mljax.Channel("g_L", "V_L"), free=["g_L", "V_L"]
    )
    fit = mljax.fit(circuit(10, ringing=8), model=model, method=method)
    cell = fit.whole_cell
    found = 1000 / cell["conductances_nS"]["leak"], cell["capacitance_pF"], cell["electrode_MOhm"]
    np.testing.assert_allclose(found, [500, 30, 10], rtol=0.03)
    assert fit.free == ["g_L", "V_L", "gamma"] and any("unbalanced electrode" in note for note in fit.notes)
    again = fit.simulate(current=circuit(0), noise=False).voltage
    np.testing.assert_allclose(again, circuit(10).voltage, atol=0.3)


@pytest.mark.parametrize("electrode", [-15, 5, 40])
def test_an_electrode_of_either_sign_is_measured(electrode):
    assert 1000 * measure_electrode([circuit(electrode)]) == pytest.approx(electrode, abs=0.3)


@pytest.mark.parametrize("seed", range(20))
def test_a_membrane_alone_shows_none_however_fast_or_noisy(seed):
    random = np.random.default_rng(seed)
    dt, tau, noise = (
        random.choice([0.02, 0.1, 0.5]),
        10 ** random.uniform(0, 1.5),
        10 ** random.uniform(-3, 0),
    )
    current, decay = np.repeat([0, 100.0, 0], 400), np.exp(-dt / tau)
    drive = (1 - decay) * 0.1 * current + random.normal(0, noise * dt**0.5, 1200)
    assert (
        measure_electrode([mljax.Trace(signal.lfilter([0, 1], [1, -decay], drive) - 70, dt, current)]) is None
    )
