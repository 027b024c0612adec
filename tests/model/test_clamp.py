"""A neuron in voltage clamp, against closed forms and SciPy's integrators."""

from functools import partial

import numpy as np
import pytest
from clamps import DT, TRUTH, channel, channel_current, circuit_current, steps
from oracles import squid_rates
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mljax

PASSIVE = {"g_L": 2 / 30, "V_L": 0.0, "gain": 1 / 30}
circuit = partial(mljax.simulate, PASSIVE, model="passive", dt=0.05)
PULSE = steps([-80.0], -70.0, (5, 15), 25, 0.05)[0]


def test_an_ideal_clamp_gives_the_closed_form():
    command = steps([20.0])[0]
    run = mljax.simulate(TRUTH, model=channel(), command=command, dt=DT)
    np.testing.assert_allclose(run.current, channel_current(command), rtol=1e-3, atol=0.05)
    np.testing.assert_allclose(run.currents["Kv"], run.current, atol=1e-3)
    assert (run.voltage == command).all() and list(run.columns())[:3] == ["time_ms", "command_mV", "I_pA"]


@pytest.mark.parametrize(("access", "pipette"), [(10, 0), (10, 3), (0.5, -1)])
def test_a_circuit_through_the_whole_rig(access, pipette):
    """At 0.5 MOhm the membrane charges within a third of a sample."""
    run = circuit(command=PULSE, access_MOhm=access, pipette_pF=pipette, filter_kHz=3)
    expected = circuit_current(PULSE, access, pipette=pipette)
    np.testing.assert_allclose(run.current, expected, atol=0.02 * np.ptp(expected) / 2)


def test_compensation_takes_its_share_of_the_access_resistance():
    run = circuit(command=PULSE, access_MOhm=40, compensation=0.75, filter_kHz=3)
    np.testing.assert_allclose(run.current, circuit_current(PULSE, 10), atol=5)


def test_a_ramp_charges_the_membrane():
    ramp = np.linspace(-70, -20, 500)
    run, slope = circuit(command=ramp, access_MOhm=10), 50 / (499 * 0.05)
    np.testing.assert_allclose(run.current[200:], ramp[200:] / 0.51 + 30 * slope * (500 / 510) ** 2, atol=0.1)


def test_the_squid_behind_an_access_resistance_follows_scipy():
    """With 1 nA of sodium current, the membrane escapes from the command by several mV."""
    p, gain, access = mljax.neuron("hodgkin-huxley").params, 1.0, 0.005

    def ionic(v, m, h, n):
        return p.g_Na * m**3 * h * (v - p.V_Na) + p.g_K * n**4 * (v - p.V_K) + p.g_L * (v - p.V_L)

    def steady(v):
        return [a / (a + b) for a, b in zip(*squid_rates(v), strict=True)]

    def slopes(_, state):
        gates = (a * (1 - x) - b * x for a, b, x in zip(*squid_rates(state[0]), state[1:], strict=True))
        return [gain * (-21 - state[0]) / access - ionic(*state), *gates]

    rest = brentq(lambda v: gain * (-90 - v) / access - ionic(v, *steady(v)), -100, -80)
    command = np.where(np.arange(300) < 20, -90.0, -21.0)
    path = solve_ivp(slopes, (0, 14), [rest, *steady(rest)], "LSODA", 0.05 * np.arange(280), rtol=1e-8).y[0]
    run = mljax.simulate(
        {"I": 0, "gain": gain}, model="hodgkin-huxley", command=command, dt=0.05, access_MOhm=5
    )
    assert path.max() > -17
    np.testing.assert_allclose(run.current[:20], (-90 - rest) / access, rtol=1e-3)
    np.testing.assert_allclose(run.voltage[20:], path, atol=0.15)


def test_a_pool_starts_at_its_steady_state_and_follows_the_current():
    neuron = mljax.Neuron(
        parameters={"g_Ca": 1.0},
        leak=mljax.Channel(0.1, -70),
        channels={"Ca": mljax.Channel("g_Ca", 60, ion="ca")},
        pools={"ca": mljax.Pool(rest=1e-4, tau=20, influx=1e-6)},
    )
    command = steps([0.0], -40.0, (10, 100), 100)[0]
    run = mljax.simulate(model=neuron, command=command, dt=DT)
    expected = 1e-4 + 20e-6 * (60 + 40 * np.exp(-np.maximum(run.time - 10, 0) / 20))
    np.testing.assert_allclose(run.gates["ca"], expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"command": PULSE, "dt": None}, "time step"),
        ({"command": PULSE / 1000}, "in mV"),
        ({"command": PULSE * np.nan}, "from -250"),
        ({"command": PULSE, "current": PULSE}, "no use"),
        ({"command": PULSE, "access_MOhm": 1e7}, "unit"),
        ({"command": PULSE, "access_MOhm": 10, "compensation": 70}, "share"),
        ({"command": PULSE, "compensation": 0.7}, "ideal"),
        ({"command": PULSE, "pipette_pF": 3}, "filter_kHz"),
        ({"access_MOhm": 10}, "command"),
    ],
)
def test_a_wrong_clamp_is_refused(given, words):
    with pytest.raises(mljax.OptionError, match=words):
        circuit(**given)
