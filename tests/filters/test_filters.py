"""The filters against quadrature on a grid, through one spike of a cell with a noisy gate."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import FAST, euler_grid, grid_filter, step_density

import mljax
from mljax.filters.particle import particle_filter
from mljax.filters.scalar.proposals import scalar_proposal
from mljax.filters.swarm import ParticleSettings
from mljax.model.cell import Cell
from mljax.model.series import single_sweep
from mljax.simulation.schemes import discretise

CELL, DT, U0, RUNS = FAST.replace(sigma=0.2, gamma=6.0), 0.04, 0.15, 200
PROPOSALS = ["guided", "transition", "conditional"]


@cache
def voltage(rho=0.0):
    return mljax.simulate(CELL, duration=3, dt=DT, v0=-30.0, u0=U0, rho=rho).voltage


@cache
def exact(rho=0.0):
    return euler_grid(CELL, voltage(rho), DT, U0, rho)


def assert_unbiased(estimate, truth):
    """The likelihood, not its logarithm, is unbiased. 1e-3 allows for float32 and the grid."""
    ratios = np.exp(
        np.asarray(jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), RUNS)), float) - truth
    )
    assert ratios.std() < 1.5
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / RUNS**0.5 + 1e-3


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("resampler", ["systematic", "stratified", "residual", "multinomial"])
def test_every_proposal_and_resampler(proposal, resampler):
    options = {
        "u0": U0,
        "scheme": "euler",
        "proposal": proposal,
        "resampler": resampler,
        "particles": 200 if proposal == "guided" else 1000,
    }
    assert np.ptp(voltage()) > 50
    assert_unbiased(lambda key: mljax.log_likelihood(CELL, voltage(), DT, key=key, **options), exact()[0])


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_correlated_noise(proposal):
    options = {"u0": U0, "scheme": "euler", "proposal": proposal, "particles": 1000, "rho": 0.03}
    assert_unbiased(
        lambda key: mljax.log_likelihood(CELL, voltage(0.03), DT, key=key, **options), exact(0.03)[0]
    )


def test_unequal_spacing():
    dt = np.random.default_rng(0).uniform(0.02, 0.06, 70)
    v = mljax.simulate(CELL, dt=dt, v0=-30.0, u0=U0).voltage
    assert_unbiased(
        lambda key: mljax.log_likelihood(CELL, v, dt, key=key, u0=U0, scheme="euler"),
        euler_grid(CELL, v, dt, U0)[0],
    )


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("tail", [None, 0.25])
def test_second_order_scheme_and_heavy_tails(proposal, tail):
    steps = discretise(Cell(CELL), single_sweep(jnp.asarray(voltage()), DT, u0=U0), "midpoint")
    truth = grid_filter(lambda i, *gates: step_density(steps, i, tail, *gates), len(voltage()), U0)[0]
    settings = ParticleSettings(proposal, 300, "systematic", 2)
    assert_unbiased(
        lambda key: particle_filter(scalar_proposal(steps, proposal, tail), key, settings).log_likelihood,
        truth,
    )


def test_idle_slots_change_nothing():
    plan = scalar_proposal(
        discretise(Cell(CELL), single_sweep(jnp.asarray(voltage()), DT, u0=U0), "euler"), "transition", None
    )
    settings = ParticleSettings("transition", 20, "systematic", 1)
    narrow = particle_filter(plan, jax.random.key(1), settings)
    wide = particle_filter(plan, jax.random.key(1), replace(settings, particles=32), active=jnp.int32(20))
    assert wide.log_likelihood == pytest.approx(float(narrow.log_likelihood), abs=1e-3)


def test_gaussian_filter_is_close_where_the_gate_is_quiet():
    v = mljax.simulate().voltage
    options = {"u0": 0.2, "scheme": "euler"}
    particle = mljax.log_likelihood(mljax.PAPER, v, 0.1, key=jax.random.key(0), **options)
    assert mljax.log_likelihood(mljax.PAPER, v, 0.1, **options) == pytest.approx(float(particle), abs=0.03)


def test_bands_and_paths():
    paths = 400
    run = mljax.filter(voltage(), CELL, dt=DT, u0=U0, scheme="euler", particles=1000, paths=paths)
    truth, filtered, smoothed = exact()
    assert run.log_likelihood == pytest.approx(truth, abs=0.02)
    assert run.ess.min() > 500 and run.ess.max() <= 1000.1
    drawn = run.paths.mean(0), *(run.paths.mean(0) + sign * 1.96 * run.paths.std(0) for sign in (-1, 1))
    # Each band rests on at least 200 effective draws.
    for (mean, low, high), (true_mean, true_sd) in (
        (run.filtered, filtered),
        (run.smoothed, smoothed),
        (drawn, smoothed),
    ):
        assert np.abs((mean[1:] - true_mean) / true_sd).max() < 4 / 200**0.5
        assert np.abs((high - low)[1:] / (3.92 * true_sd) - 1).max() < 4 / 400**0.5


def test_float32_agrees_with_float64():
    v = mljax.simulate(duration=2000).voltage
    options = {"particles": 16, "key": jax.random.key(0)}
    single = [float(mljax.log_likelihood(mljax.PAPER, v, 0.1, **chosen)) for chosen in ({}, options)]
    with jax.enable_x64():
        double = [mljax.log_likelihood(mljax.PAPER, v, 0.1, **chosen) for chosen in ({}, options)]
        assert double[0].dtype == np.float64
    np.testing.assert_allclose(single, np.array(double), atol=0.02)


def test_gradient_matches_a_finite_difference():
    with jax.enable_x64():
        at = partial(mljax.log_likelihood, voltage=voltage(), dt=DT)
        slope = jax.grad(at)(CELL).phi
        difference = (at(CELL.replace(phi=CELL.phi + 1e-5)) - at(CELL.replace(phi=CELL.phi - 1e-5))) / 2e-5
        assert float(slope) == pytest.approx(float(difference), rel=1e-5)


def test_particles_do_not_replay_the_simulators_shocks():
    """With shared numbers, a lone particle's shocks would be those that moved the simulated voltage."""
    cell = mljax.PAPER.replace(sigma=0.5)
    truth = mljax.simulate(cell, duration=20, substeps=1, paths=4)
    for voltage, gate in zip(truth.voltage, truth.gate, strict=True):
        run = mljax.filter(voltage, cell, dt=0.1, u0=0.2, proposal="transition", particles=1, paths=0)
        for shocks in (np.diff(voltage), np.diff(gate)):
            assert abs(np.corrcoef(np.diff(run.filtered.mean, 2), np.diff(shocks))[0, 1]) < 0.4


def test_report_does_not_replay_a_simulated_recording():
    voltage = mljax.simulate(FAST, duration=250, v0=-56.0, u0=0.12).voltage
    fit = mljax.fit(voltage, dt=0.1, params=FAST, free=["gamma"], innovations="gaussian")
    for axis in mljax.figures(fit)["traces"].axes[1:]:
        assert abs(np.corrcoef(np.diff(axis.lines[0].get_ydata()[:50]), np.diff(voltage[:50]))[0, 1]) < 0.6


@pytest.mark.parametrize("samples", [2001, 2019])
def test_filling_up_the_last_block_adds_nothing(samples):
    """With the first gate unknown, the steps that fill it up would each weigh the guide once more."""
    v = mljax.simulate(duration=250).voltage[:samples]
    particle = mljax.log_likelihood(mljax.PAPER, v, 0.1, key=jax.random.key(0))
    assert mljax.log_likelihood(mljax.PAPER, v, 0.1) == pytest.approx(float(particle), abs=0.1)
