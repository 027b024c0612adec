"""Student-t innovations, the default for recordings, on data whose truth is known."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import hessian, simulate_independently
from scipy import integrate, stats

import mljax
from mljax.filters import innovations
from mljax.filters.scalar.scalar_filter import ScalarFilter
from mljax.model.cell import Cell
from mljax.model.library.morris_lecar import PAPER_FREE
from mljax.model.series import single_sweep
from mljax.objectives.space import make_space
from mljax.solvers import optimiser

CELL = mljax.PAPER.replace(I=5.5)
TRACES, FITTED = 48, 32


@cache
def voltages(freedom):
    return simulate_independently(CELL, TRACES, 500, freedom=freedom)


@cache
def fits(method, freedom):
    return mljax.fit(voltages(freedom)[:FITTED], dt=0.1, params=CELL, method=method)


@pytest.mark.parametrize("method", ["direct", "saem"])
@pytest.mark.parametrize("freedom", [None, 5])
def test_intervals_cover(method, freedom):
    found = [fit for fit in fits(method, freedom) if fit.status == "ok"]
    assert len(found) >= 0.9 * FITTED
    covered = np.array([[f.interval[n][0] <= CELL[n] <= f.interval[n][1] for n in PAPER_FREE] for f in found])
    assert covered.sum(0).min() >= stats.binom.ppf(1e-4, len(found), 0.95)
    assert covered.mean() >= 0.95 - 3 * covered.mean(1).std() / len(found) ** 0.5
    assert np.mean([fit.residual_tests["rejected"] for fit in found]) < 0.1


@pytest.mark.parametrize("tail", [0.01, 0.1, 0.25])
def test_information_of_the_t_law_is_the_variance_of_its_score(tail):
    x, h = np.sinh(np.linspace(-9, 9, 20_001)), 1e-5

    def log_density(point):
        return stats.t.logpdf(x, 1 / point[2], point[0], np.exp(point[1] / 2))

    centre = np.array([0, 0, tail])
    scores = np.array([log_density(centre + d) - log_density(centre - d) for d in h * np.eye(3)]) / (2 * h)
    exact = integrate.simpson(scores[:, None] * scores * np.exp(log_density(centre)), x=x)
    np.testing.assert_allclose(innovations.information(tail), exact[[0, 1, 1, 2], [0, 1, 2, 2]], rtol=2e-3)


@pytest.mark.parametrize("scheme", ["midpoint", "trapezoid", "euler"])
def test_each_samples_score_matches_a_finite_difference(scheme, unoptimised):
    likelihood, free = ScalarFilter(scheme, "student"), (*PAPER_FREE, "V1", "V2", "V3", "V4", "sigma", "tail")
    with jax.enable_x64():
        space = make_space(Cell(CELL, tail=0.2), free, {}, np.float64)
        at, series = space.position(space.held), single_sweep(jnp.asarray(voltages(5)[0]), 0.1)
        local, evidence = optimiser.local_likelihood(at, space, series, likelihood)
        terms = jax.jit(lambda x: likelihood.run(space.cell(x), series).log_likelihoods)
        exact = np.array([terms(at + d) - terms(at - d) for d in 1e-6 * np.eye(len(at))]) / 2e-6
        scale = np.linalg.norm(exact, axis=1)
        assert (np.linalg.norm(evidence.joined(len(series.dt))[0] - exact, axis=1) < 1e-5 * scale).all()
        assert (np.abs(local.gradient - exact.sum(1)) < 1e-4 * scale).all()


def test_information_matches_a_finite_difference_hessian():
    """Averaged over traces, since one trace's Hessian is the information only in expectation."""
    likelihood, free = ScalarFilter("midpoint", "student"), (*PAPER_FREE, "tail")
    with jax.enable_x64():
        space = make_space(Cell(CELL, tail=0.2), free, {}, np.float64)
        truth = np.asarray(space.position(space.held))
        series = jax.vmap(lambda v: single_sweep(v, 0.1))(jnp.asarray(voltages(5)))
        ours = jax.vmap(lambda one: optimiser.local_likelihood(truth, space, one, likelihood)[0].information)
        ours = np.asarray(jax.jit(ours)(series)).mean(0)

        @jax.jit
        def loss(x):
            run = jax.vmap(lambda one: likelihood.run(space.cell(x), one))(series)
            return -run.log_likelihoods.sum() / TRACES

        scale = np.diag(ours) ** -0.5
        observed = hessian(lambda x: float(loss(x)), truth, 0.01 * scale)
    np.testing.assert_allclose(ours * np.outer(scale, scale), observed * np.outer(scale, scale), atol=0.03)


@pytest.mark.parametrize(("freedom", "tail"), [(None, 0.0), (5, 0.2)])
def test_saem_estimates_the_tail_from_a_users_start(freedom, tail):
    fit = mljax.fit(voltages(freedom)[0], dt=0.1, params=CELL, method="saem", start=CELL)
    found, top = fit.auxiliary["tail"], fits("direct", freedom)[0]
    assert fit.status == "ok" and abs(fit.params.gamma - 1) < 4 * fit.se["gamma"]
    assert abs(found["value"] - tail) < 4 * found["se"]
    assert abs(found["value"] - top.auxiliary["tail"]["value"]) < 0.3 * found["se"]
    assert found["se"] == pytest.approx(top.auxiliary["tail"]["se"], rel=0.1)


def test_pure_estimate_does_not_hold_the_tail():
    found = mljax.estimate(
        jax.random.key(0), voltages(None)[0], 0.1, CELL, method="direct", innovations="student"
    )
    assert abs(found.params.gamma - 1) < 4 * found.se["gamma"] and set(found.se) == set(PAPER_FREE)


def test_a_study_simulates_and_fits_a_tail():
    study = mljax.study(mljax.Design({"tail": 0.2}), replicates=32, method="direct", innovations="student")
    gamma = study.summary["parameters"]["gamma"]
    assert study.estimates.shape == (32, 8) and study.design["tail"] == 0.2
    assert abs(gamma["mean"] - 1) < 4 * gamma["mean_mc_error"]


@pytest.mark.parametrize("tail", [0.001, 0.1, 0.25])
def test_simulated_noise_is_student_t(tail):
    passive = {"g_L": 0.0, "g_Ca": 0.0, "g_K": 0.0, "I": 0.0, "tail": tail}
    increments = np.diff(mljax.simulate(passive, paths=100).voltage).ravel() / 0.1**0.5
    law = stats.t(1 / tail)
    assert stats.kstest(increments, law.cdf).pvalue > 1e-3
    assert (
        stats.binomtest(int((np.abs(increments) > law.isf(2.5e-4)).sum()), increments.size, 5e-4).pvalue
        > 1e-3
    )


def test_bootstrap_keeps_the_tail():
    fit = mljax.fit(voltages(5)[0, :2500], dt=0.1, params=CELL, bootstrap=24)
    # The median of 24 resamples has a standard error of about a quarter of the estimate's.
    tail, top = fit.auxiliary["tail"], fit.maximum_likelihood
    assert abs(tail["value"] - top["auxiliary"]["tail"]) < tail["se"]
    assert abs(fit.params.gamma - top["params"]["gamma"]) < fit.se["gamma"]


def test_firing_check_simulates_the_fitted_noise():
    """Below threshold, so that the noise sets the rate."""
    cell = mljax.PAPER.replace(I=3.9).to_dict()
    heavy, normal = (
        mljax.simulate(cell | law, duration=2000, paths=48).voltage for law in ({"tail": 0.25}, {})
    )
    fit = mljax.fit(heavy[0], dt=0.1, params=cell | {"tail": 0.25}, free=["gamma"])
    levels = fit.firing["threshold_mV"], fit.firing["threshold_mV"] - 15

    def counts(paths):
        decisive = (v[(v > levels[0]) | (v < levels[1])] > levels[0] for v in paths)
        return np.array([(np.diff(above.astype(int)) > 0).sum() for above in decisive])

    assert np.median(counts(heavy)) - np.median(counts(normal)) >= 3
    assert abs(fit.firing["model"]["spikes"] - np.median(counts(heavy))) <= 1.5
