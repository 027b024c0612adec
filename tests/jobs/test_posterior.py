"""Draws from the posterior of a likelihood fit."""

import dataclasses
from functools import cache

import jax
import numpy as np
import pytest

import mljax
from mljax.jobs.posterior import drawing
from mljax.solvers import sampler

PRIORS = {"g_K": mljax.Prior(0.5, 0.3, log=True), "phi": (0.05, 0.02)}
HIGHEST_G_K = 0.41


@cache
def fitted():
    """A bound cuts this posterior, and neither prior is on its parameter's own scale."""
    voltage, bounds = mljax.simulate(duration=40, seed=1).voltage, {"g_K": (0.05, HIGHEST_G_K)}
    options = {"innovations": "gaussian", "thin": 1, "priors": PRIORS, "bounds": bounds}
    return mljax.fit(voltage, dt=0.1, params=mljax.PAPER, free=list(PRIORS), **options)


@cache
def drawn():
    return mljax.posterior(fitted())


def assert_has_marginal(found, name, grid, marginal):
    """Three quantiles, each within four Monte Carlo errors."""
    totals = np.append(0, np.cumsum(marginal[1:] + marginal[:-1]))
    for share in (0.05, 0.5, 0.95):
        below = np.mean(found.draws[name] < np.interp(share, totals / totals[-1], grid))
        assert below == pytest.approx(share, abs=4 * (share * (1 - share) / found.ess[name]) ** 0.5)


def test_the_draws_have_the_quantiles_of_a_quadrature():
    grids = {"g_K": np.linspace(0.05, HIGHEST_G_K, 150), "phi": np.linspace(0.002, 0.14, 150)}
    g_k, phi = np.meshgrid(*grids.values(), indexing="ij")
    voltage = fitted().traces[0].voltage
    height = jax.jit(jax.vmap(lambda a, b: mljax.log_likelihood({"g_K": a, "phi": b}, voltage, 0.1)))
    log = np.asarray(height(g_k.ravel(), phi.ravel()), float).reshape(g_k.shape)
    log -= (np.log(g_k / 0.5) / 0.3) ** 2 / 2 + np.log(g_k) + ((phi - 0.05) / 0.02) ** 2 / 2
    density, found = np.exp(log - log.max()), drawn()
    assert density[-1].max() > 0.05 and not found.warnings and found.efficiency > 0.9
    for axis, (name, grid) in enumerate(grids.items()):
        assert_has_marginal(found, name, grid, density.sum(1 - axis))
        assert found.ess[name] > 400 and found.rhat[name] < 1.05 and found.draws[name].shape == (4000,)


@pytest.mark.slow
def test_the_chains_follow_a_curved_ridge():
    """The trace fixes g_K * (V - V_K) far better than either. A wrong Jacobian shifts g_K's quantiles."""
    voltage, bounds = fitted().traces[0].voltage, {"g_K": (0.1, 2.0), "V_K": (-200, -20)}
    options = {"innovations": "gaussian", "thin": 1, "bounds": bounds, "params": mljax.PAPER}
    found = mljax.posterior(mljax.fit(voltage, dt=0.1, free=list(bounds), **options), particles=0)
    g_k, v_k = np.meshgrid(*(np.linspace(*ends, 400) for ends in bounds.values()), indexing="ij")
    height = jax.jit(jax.vmap(lambda a, b: mljax.log_likelihood({"g_K": a, "V_K": b}, voltage, 0.1)))
    log = np.asarray(height(g_k.ravel(), v_k.ravel()), float).reshape(g_k.shape)
    assert_has_marginal(found, "g_K", g_k[:, 0], np.exp(log - log.max()).sum(1))
    assert not found.warnings and min(found.ess.values()) > 400


def test_weights_correct_the_draws_unless_they_are_too_uneven():
    points, key = np.random.default_rng(0).normal(size=4000).astype("f"), jax.random.key(0)
    chosen, efficiency = sampler._resampled(0.5 * points, 4000, key)
    assert points[chosen].mean() == pytest.approx(0.5, abs=0.07)
    assert efficiency == pytest.approx(np.exp(-0.25), abs=0.03)
    chosen, efficiency = sampler._resampled(9 * points, 4000, key)
    assert efficiency < sampler.LEAST_EFFICIENCY and (chosen == np.arange(4000)).all()


def test_poor_chains_and_uneven_weights_are_warned_of():
    poor = sampler.Drawn(np.ones((2000, 2)), np.array([1.0, 1.2]), np.array([900.0, 900]), np.array(0.01))
    chains, weights = drawing._of_chains(fitted(), poor, sampler.Sampling(2000), 0).warnings
    assert "not settled in phi:" in chains and "too uneven" in weights


def test_it_is_saved_shown_and_handed_to_arviz(cli, tmp_path):
    mljax.save([fitted()], tmp_path / "fit.json")
    run = cli("posterior", "fit.json", "--json", "--out", "out")
    loaded = mljax.load(tmp_path / "out")
    assert run.json["draws"]["phi"] == loaded.draws["phi"].tolist() == drawn().draws["phi"].tolist()
    assert run.json["summary"] == drawn().summary and "R-hat" in str(loaded)
    assert len((tmp_path / "out" / "draws.csv").read_text().splitlines()) == 4001
    assert loaded.to_arviz().posterior["g_K"].shape == (16, 250) and loaded.to_pandas().shape == (4000, 2)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"draws": 3}, "number of draws"),
        ({}, {"chains": 1}, "number of chains"),
        ({}, {"draws": 10**7}, "number of draws"),
        ({"status": "failed"}, {}, "this fit failed"),
        ({"settings": {"tracking": True}, "joint_covariance": {}}, {}, "Fit it again"),
    ],
)
def test_what_it_refuses(changes, options, words):
    with pytest.raises(ValueError, match=words):
        mljax.posterior(dataclasses.replace(fitted(), **changes), **options)


def test_the_likelihood_takes_a_current(unoptimised):
    """A steady current is the same as more I, and a step changes nothing before it begins."""
    voltage, steady = fitted().traces[0].voltage, np.full(401, 3.0)
    of = jax.jit(lambda current: mljax.log_likelihood({"gain": 0.5}, voltage, 0.1, current=current))
    assert abs(of(steady) - mljax.log_likelihood({"I": 4.5 + 1.5}, voltage, 0.1)) < 0.01
    assert of(steady * (np.arange(401) == 400)) == of(0 * steady) != of(steady * (np.arange(401) == 399))
    with pytest.raises(mljax.InputError, match="each of the 401"):
        mljax.log_likelihood(None, voltage, 0.1, current=steady[1:])


@pytest.mark.slow
def test_it_can_be_studied():
    design = mljax.Design(duration=60)
    study = mljax.study(design, method="posterior", free=["I", "gamma"], replicates=24)
    assert study.ok.all() and "posterior" in str(study)
    assert all(one["coverage"] > 0.95 - 3 * 0.045 for one in study.summary["parameters"].values())
