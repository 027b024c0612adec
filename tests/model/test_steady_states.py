"""Steady states and long steps, against eigenvalues, a closed form and an accurate integrator."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, signal

import mljax
from mljax.model import equations
from mljax.model.cell import make_cell
from mljax.model.steady_states import steady_state
from mljax.objectives.block_prior import TonicFiring
from mljax.objectives.resting_noise import fitted_gamma, recorded_wander
from mljax.simulation import simulator
from mljax.simulation.long_steps import long_step

ADAPTIVE = mljax.neuron("adaptive")


def adaptive(**values):
    return make_cell(ADAPTIVE, {"I": 0.0, "gain": 1.0} | values).astype("f")


def drift(cell, state, injected=0.0):
    voltage, *hidden = state
    return jnp.stack(
        [
            equations.voltage_drift(cell, voltage, hidden, injected),
            *equations.hidden_drift(cell, voltage, hidden),
        ]
    )


def resting(cell, voltage):
    return jnp.stack([jnp.float32(voltage), *equations.first_states(cell, jnp.float32(voltage))])


def test_the_admittance_vanishes_at_the_growth_rate_of_a_disturbance(unoptimised):
    cell, voltage = adaptive(), -36.0
    growth = np.linalg.eigvals(jax.jit(jax.jacfwd(drift, 1))(cell, resting(cell, voltage)))
    fastest = growth[np.argmax(growth.real)]
    state = jax.jit(steady_state)(cell, jnp.array([voltage, -70.0]))
    below, above = state.damping(jnp.array([0.98, 1.02]) * float(fastest.real))[:, 0]
    assert (
        fastest.imag == 0 < fastest.real
        and below < 0 < above
        and state.stability()[0] < 0 < state.stability()[1]
    )
    assert drift(cell, resting(cell, voltage), state.current[0])[0] == pytest.approx(0, abs=1e-3)


def test_the_prior_objects_to_a_block_only_within_its_currents(unoptimised):
    weak, violations = {"g_K": 0.3, "g_mAHP": 0.02, "g_sAHP": 0.02}, jax.jit(TonicFiring.violations)
    run = mljax.simulate(weak | {"I": 30.0, "gamma": 0, "sigma": 0}, model="adaptive")
    assert np.ptp(run.voltage[-3000:]) < 3 and run.voltage[-1] > -35
    wide, unknown = (TonicFiring(*jnp.array([-45.0, 15, 40, unit, 0.2])) for unit in (20, np.inf))
    assert violations(wide, adaptive(**weak)).max() > 1 and not violations(unknown, adaptive(**weak)).any()


def test_noise_is_recovered_from_a_quiet_membrane(unoptimised):
    """Each voltage has 200 windows. Their median is below their rms, and the least of four counts."""
    passive = mljax.Neuron(parameters={"g": 0.05, "V_L": -70}, leak=mljax.Channel("g", "V_L"))
    shocks = np.random.default_rng(0).normal(0, 0.2 * 0.5**0.5, 80_000)
    trace = mljax.Trace(signal.lfilter([1], [1, -np.exp(-0.025)], shocks) - 70, 0.5)
    wander = jax.tree.map(np.float32, recorded_wander([trace], -45.0))
    assert 0.8 < jax.jit(fitted_gamma)(make_cell(passive, {}).astype("f"), wander) / 0.2 < 1.03


def test_a_long_step_follows_a_slow_rise_that_the_simulators_rule_delays(unoptimised):
    cell, injected = adaptive(g_near=1.0, tau_near=1.0), jnp.float32(2.0)
    first, slope = resting(cell, -70.0), jax.jit(drift)
    exact = integrate.solve_ivp(
        lambda _, x: slope(cell, x.astype("f"), injected), (0, 10), first, rtol=1e-6
    ).y[0, -1]

    def error(step):
        last = jax.lax.fori_loop(
            0, 10, lambda _, state: step(cell, state, jnp.float32(1), injected), tuple(first)
        )
        return abs(last[0] - exact) / (exact + 70)

    assert error(long_step) < 0.015 and error(lambda *x: simulator.quiet_substep(*x)[0]) > 0.04


def test_a_gate_can_have_noise_of_its_own(unoptimised):
    """For a small sigma, a gate's stationary sd is sigma x (1 - x)."""
    gates = {name: mljax.SigmoidGate(-70.0, 5.0, 2.0) for name in "ab"}
    gates["a"] = dataclasses.replace(gates["a"], noise="own")
    channel = mljax.Channel(1e-9, 0.0, {"a": 1, "b": 1})
    neuron = mljax.Neuron(
        parameters={"own": 0.1}, leak=mljax.Channel(1.0, -70.0), gates=gates, channels={"c": channel}
    )
    run = mljax.simulate({"gamma": 0, "sigma": 0}, model=neuron, v0=-70.0, paths=16, duration=250)
    assert "own" not in neuron.free and run.gates["b"].std() < 1e-4
    assert run.gates["a"][:, 100:].std() == pytest.approx(0.1 / 4, rel=4 / (2 * 16 * 240 / 2) ** 0.5)
    with pytest.raises(mljax.OptionError, match="own must lie from 0 to 1"):
        mljax.simulate({"own": 2.0}, model=neuron)
