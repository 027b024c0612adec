"""The general filters against grids, a Kalman filter, and the scalar filters."""

import tomllib
from functools import cache, partial
from itertools import pairwise

import jax
import numpy as np
import pytest
from cells import MORRIS_LECAR_FILE
from oracles import FAST, coefficients
from scipy import linalg, stats
from test_filters import PROPOSALS, assert_unbiased

import mljax
from mljax.filters.general import general_filter
from mljax.filters.general.general_filter import GeneralFilter
from mljax.filters.particle import particle_filter
from mljax.filters.swarm import ParticleSettings
from mljax.model.cell import make_cell
from mljax.model.series import single_sweep

pytestmark = pytest.mark.usefixtures("unoptimised")

DT = 0.04
TWO_GATES = mljax.Neuron(
    parameters={"gamma": 3.0, "sigma": 0.3},
    leak=mljax.Channel(1.0, -60),
    gates={"m": mljax.SigmoidGate(-40, 10, tau=0.5), "h": mljax.SigmoidGate(-35, -12, tau=1.0)},
    channels={"Na": mljax.Channel(4.0, 50, {"m": 2, "h": 1})},
)


@cache
def two_gates(tail):
    """A trace, and its Euler log-likelihood by quadrature over both gates."""
    v = mljax.simulate(model=TWO_GATES, duration=1.2, dt=DT, v0=-40.0, u0=0.5).voltage.astype(float)
    grid = (np.arange(300) + 0.5) / 300

    def kernel(u, steady, tau):
        sd = 0.3 * np.sqrt(2 * DT / tau * steady * (1 - steady) * u * (1 - u))
        return stats.norm.pdf(grid, u + DT * (steady - u) / tau, sd) / len(grid)

    m, h, mass, total = np.array([[0.5]]), np.array([[0.5]]), np.ones((1, 1)), 0.0
    for before, after in pairwise(v):
        miss = after - before + DT * (before + 60 + 4 * m**2 * h.T * (before - 50))
        mass = mass * (stats.t(1 / tail) if tail else stats.norm).pdf(miss / (3 * DT**0.5)) / (3 * DT**0.5)
        total += np.log(mass.sum())
        steadies = 1 / (1 + np.exp(-(before + 40) / 10)), 1 / (1 + np.exp((before + 35) / 12))
        mass = kernel(m, steadies[0], 0.5).T @ (mass / mass.sum()) @ kernel(h, steadies[1], 1.0)
        m = h = grid[:, None]
    return v, total


@pytest.mark.parametrize(("proposal", "tail"), [*((one, None) for one in PROPOSALS), ("guided", 0.2)])
def test_two_gates_against_a_grid(proposal, tail):
    v, exact = two_gates(tail)
    assert_unbiased(
        partial(particle_likelihood, TWO_GATES, {"tail": tail} if tail else {}, v, 0.5, proposal), exact
    )


def test_a_guide_from_other_parameters_leaves_the_likelihood_unbiased():
    v, exact = two_gates(None)
    assert_unbiased(partial(particle_likelihood, TWO_GATES, {}, v, 0.5, "guided", guide={"I": 8.0}), exact)


def particle_likelihood(neuron, values, v, u0, proposal, key, guide=None):
    cell = make_cell(neuron, values).astype("f")
    likelihood = GeneralFilter("euler", "student" if "tail" in values else "gaussian", 1)
    series = single_sweep(jax.numpy.asarray(v, "f"), DT, u0=u0)
    nearby = guide and likelihood.guide(cell.replace(**guide).astype("f"), series, proposal)
    moves = likelihood.proposal(cell, series, proposal, nearby)
    return particle_filter(moves, key, ParticleSettings(proposal, 200, "systematic", 2)).log_likelihood


NOISY = FAST.replace(sigma=0.3, gamma=6.0)


@cache
def with_noise(tail):
    """A trace with 1 mV of noise, and its Euler log-likelihood by quadrature over voltage and gate."""
    y = mljax.simulate(NOISY, duration=0.48, dt=DT, v0=-20.0, u0=0.3, measurement_noise=1.0).voltage.astype(
        float
    )
    offsets, gates = np.linspace(-6, 6, 49), np.arange(0.1, 0.7, 0.006)
    v, u, mass, total = y[0] + offsets[:, None], np.array([[0.3]]), stats.norm.pdf(offsets)[:, None] / 4, 0.0
    for seen in y[1:]:
        f, b, s = (x.reshape(-1, 1) for x in np.broadcast_arrays(*coefficients(NOISY, v, u)))
        v, u = (x.reshape(-1, 1) for x in np.broadcast_arrays(v, u))
        law = stats.t(1 / tail, scale=1.2) if tail else stats.norm(scale=1.2)
        to_voltage = law.pdf(seen + offsets - v - DT * f) * stats.norm.pdf(offsets) / 4
        mass = (to_voltage * mass.reshape(-1, 1)).T @ stats.norm.pdf(gates, u + DT * b, s * DT**0.5) * 0.006
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        v, u = seen + offsets[:, None], gates[None]
    return y, total


@pytest.mark.parametrize(("proposal", "tail"), [*((one, None) for one in PROPOSALS), ("guided", 0.2)])
def test_measurement_noise_against_a_grid(proposal, tail):
    y, exact = with_noise(tail)
    values = NOISY.to_dict() | {"measurement_noise": 1.0} | ({"tail": tail} if tail else {})
    assert_unbiased(partial(particle_likelihood, mljax.neuron(), values, y, 0.3, proposal), exact)


def test_default_scheme_against_the_exact_kalman_filter_of_a_passive_cell():
    passive = mljax.Neuron(
        parameters={"gamma": 2.0},
        leak=mljax.Channel(0.5, 0.0),
        gates={"idle": mljax.SigmoidGate(0, 10, tau=1)},
        channels={"closed": mljax.Channel(0.0, 0.0, {"idle": 1})},
        loads={"dendrite": mljax.Load(0.8, 2.0)},
    )
    y = mljax.simulate(model=passive, duration=20, v0=5.0, measurement_noise=0.4).voltage.astype(float)
    drift = np.array([[-1.3, 0.8], [0.5, -0.5]])
    step, stationary = linalg.expm(0.1 * drift), linalg.solve_continuous_lyapunov(drift, -np.diag([4.0, 0]))
    mean, covariance, exact, filtered = np.full(2, y[0]), np.diag([0.16, 4.0]), 0.0, [y[0]]
    for seen in y[1:]:
        mean, covariance = step @ mean, step @ (covariance - stationary) @ step.T + stationary
        gain = covariance[0] / (covariance[0, 0] + 0.16)
        exact += stats.norm.logpdf(seen, mean[0], np.sqrt(covariance[0, 0] + 0.16))
        mean, covariance = mean + gain * (seen - mean[0]), covariance - np.outer(gain, covariance[0])
        filtered.append(mean[1])
    run = mljax.filter(y, dt=0.1, model=passive, measurement_noise=0.4, particles=64)
    # The guide is exact here, so only the scheme's error is left: under 1e-4 a sample.
    assert (run.gaussian_log_likelihood, run.log_likelihood) == pytest.approx((exact, exact), abs=0.02)
    assert run.ess.min() > 63 and run.hidden == ("idle", "dendrite")
    assert np.abs(run.filtered.mean[20:, 1] - filtered[20:]).max() < 0.1
    assert run.voltage.mean[-1] == pytest.approx(mean[0], abs=4 * np.sqrt(covariance[0, 0] / 200))


def test_morris_lecar_from_a_file_has_the_built_ins_likelihood():
    by_hand, v = mljax.Neuron.from_dict(tomllib.loads(MORRIS_LECAR_FILE)), mljax.simulate().voltage
    for scheme, error in (("euler", 0.002), ("midpoint", 0.1)):
        at = partial(mljax.log_likelihood, {"g_K": 0.42}, v, 0.1, scheme=scheme)
        assert at(model=by_hand) == pytest.approx(float(at()), abs=0.002)
        assert at(model=by_hand, substeps=1) == pytest.approx(float(at()), abs=error)
    particles = at(model=by_hand, substeps=1, key=jax.random.key(0), particles=16)
    assert particles == pytest.approx(float(at()), abs=0.1)


def test_gradient_of_the_general_filter_matches_a_finite_difference():
    v = mljax.simulate(model="hodgkin-huxley", duration=10, measurement_noise=0.5).voltage
    with jax.enable_x64():

        @jax.jit
        @jax.value_and_grad
        def at(x):
            return mljax.log_likelihood(
                {"g_Na": x[0]}, v, 0.05, model="hodgkin-huxley", measurement_noise=x[1]
            )

        x = np.array([110.0, 0.6])
        differences = [(float(at(x + h)[0]) - float(at(x - h)[0])) / 2e-5 for h in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(at(x)[1], differences, rtol=1e-4)


def test_the_filter_that_is_written_out_skips_a_zero_and_keeps_its_answer():
    v = mljax.simulate(model=TWO_GATES, duration=4, dt=DT, v0=-40.0, u0=0.5).voltage
    at = partial(mljax.log_likelihood, voltage=v, dt=DT, model=TWO_GATES, scheme="euler", u0=0.5)
    cell, series = make_cell(TWO_GATES, {"sigma": 0.0}), single_sweep(jax.numpy.asarray(v, "f"), DT, u0=0.5)
    plain = GeneralFilter("euler", "gaussian").run(cell.astype("f"), series).log_likelihoods.sum()
    assert at({"sigma": 0.0}) == pytest.approx(float(plain), abs=1e-3)
    sizes = [str(jax.make_jaxpr(partial(at, {"sigma": x}))()).count("= mul ") for x in (0.0, 0.3)]
    assert sizes[0] < sizes[1] and abs(at({"sigma": 0.3}) - plain) > 0.01


def test_substeps_are_enough_for_a_sharp_upstroke():
    """With too few, the likelihood at the truth falls short by thousands, and a study is biased."""
    run = mljax.simulate({"I": 12.0}, model="adaptive", dt=0.05, duration=100)
    likelihoods = [
        mljax.log_likelihood({"I": 12.0}, run.voltage, 0.05, model="adaptive", substeps=substeps)
        for substeps in (None, 10)
    ]
    assert likelihoods[0] > likelihoods[1] - 5


@pytest.mark.parametrize("model", ["hodgkin-huxley", "morris-lecar"])
def test_many_traces_in_one_call_have_the_likelihood_of_each(model, monkeypatch):
    voltages = mljax.simulate(model=model, duration=10, dt=0.05, paths=3).voltage
    at = partial(mljax.log_likelihood, {"tail": 0.1}, dt=0.05, model=model)
    each = [at(one) for one in voltages]
    np.testing.assert_allclose(at(voltages), each, rtol=1e-4)
    # As for a neuron that is too large to write out.
    monkeypatch.setattr(general_filter, "_MOST_WRITTEN_STATES", 0)
    np.testing.assert_allclose(at(voltages), each, rtol=1e-4)
    with pytest.raises(mljax.InputError, match="vmap over many"):
        mljax.log_likelihood(None, voltages, 0.05, model=model, key=jax.random.key(0))


@pytest.mark.parametrize("function", [mljax.log_likelihood, partial(mljax.estimate, jax.random.key(0))])
def test_an_array_is_not_taken_for_one_parameter(function):
    with pytest.raises(mljax.OptionError, match="Use vmap"):
        function(
            params={"V_L": np.array([-55.0, -50.0])}, voltage=np.zeros(50), dt=0.05, model="hodgkin-huxley"
        )
