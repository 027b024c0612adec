"""Synapses as parts of a neuron. Under a hidden current a passive cell is linear, and has exact answers."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import mljax
from mljax.batch import padding
from mljax.filters.general.general_filter import GeneralFilter
from mljax.filters.general.kalman_smoother import smooth_sums
from mljax.model.cell import make_cell

PASSIVE = mljax.Neuron(
    parameters={"mean": 0.5, "sd": 0.4, "tau": 4.0, "gamma": 0.2},
    leak=mljax.Channel(0.1, -70),
    synapses={"drive": mljax.Synapse("mean", "sd", "tau")},
    free=["mean", "sd", "tau"],
    protocol=mljax.Protocol(250, 0.1, -65),
)
SHUNTED = dataclasses.replace(
    PASSIVE, synapses={**PASSIVE.synapses, "shunt": mljax.Synapse(0.05, 0.01, 8.0, reversal=-80)}
)
LIKELIHOOD = GeneralFilter("midpoint", "gaussian", 1)


def exact(voltage, noise, electrode):
    """The current's mean and variance given all samples, and the likelihood of those after the first."""
    count, slopes = len(voltage), np.array([[-0.1, 1], [0, -0.25]])
    step, steady = linalg.expm(0.1 * slopes), linalg.solve_continuous_lyapunov(slopes, -np.diag([0.04, 0.08]))
    means, variances, powers = [np.array([voltage[0] + 65, 0])], [np.diag([noise**2, 0.16])], [np.eye(2)]
    for _ in range(count - 1):
        means.append(step @ means[-1])
        variances.append(steady + step @ (variances[-1] - steady) @ step.T)
        powers.append(step @ powers[-1])
    whole = np.zeros((count, 2, count, 2))
    for k, variance in enumerate(variances):
        whole[k:, :, k] = np.array(powers[: count - k]) @ variance
        whole[k, :, k:] = whole[k:, :, k].transpose(2, 0, 1)
    means, seen = np.array(means) + np.array([-65, 0.5]), np.array([1, electrode])
    shared = whole[:, 1, 1:] @ seen
    total = np.einsum("a,iajb,b->ij", seen, whole[1:, :, 1:], seen) + noise**2 * np.eye(count - 1)
    weights, miss = np.linalg.solve(total, shared.T).T, voltage[1:] - means[1:] @ seen
    variance = np.array(variances)[:, 1, 1] - (weights * shared).sum(1)
    return means[:, 1] + weights @ miss, variance, stats.multivariate_normal.logpdf(miss, cov=total)


@pytest.mark.parametrize("electrode", [None, 0.5])
def test_the_smoother_gives_the_exact_conditional_law(electrode):
    """Over several blocks, and with padding behind them."""
    voltage = mljax.simulate(model=PASSIVE, duration=60, measurement_noise=0.2).voltage
    cell = make_cell(PASSIVE, {"measurement_noise": 0.2}).replace(electrode=electrode).astype(np.float32)
    series, weights = padding.join_sweeps([mljax.Trace(voltage, 0.1)], None), np.float32([[0, 1]])
    found = jax.jit(smooth_sums, static_argnames="likelihood")(cell, series, weights, likelihood=LIKELIHOOD)
    mean, variance, height = exact(np.asarray(voltage, float), 0.2, electrode or 0)
    np.testing.assert_allclose(found.mean[:601, 0], mean, atol=0.02 * variance.min() ** 0.5)
    np.testing.assert_allclose(found.covariance[:601, 0, 0], variance, rtol=0.01)
    assert LIKELIHOOD.log_likelihoods(cell, series).sum() == pytest.approx(height, abs=0.3)


def test_the_smoother_exports_for_cuda(accelerated):
    cell = make_cell(SHUNTED, {"measurement_noise": 0.2}).astype(np.float32)
    series = padding.join_sweeps([mljax.Trace(np.linspace(-70, -60, 100), 0.1)], None)
    arguments, structure = jax.tree.flatten((cell, series, np.float32([[0, 1, 0]])))
    flat = jax.jit(lambda *x: smooth_sums(*jax.tree.unflatten(structure, x), likelihood=LIKELIHOOD).mean)
    module = jax.export.export(flat, platforms=["cuda"])(*arguments).mlir_module()
    assert "custom_call" not in module and "xf64>" not in module


def test_the_particle_filter_follows_a_synapse():
    voltage = mljax.simulate(model=PASSIVE, duration=60, measurement_noise=0.2).voltage
    found = mljax.filter(voltage, dt=0.1, model=PASSIVE, measurement_noise=0.2, particles=64, bands=False)
    assert found.log_likelihood == pytest.approx(exact(np.asarray(voltage, float), 0.2, 0)[2], abs=0.5)


def test_simulated_synapses_have_their_means_sds_and_time_constants():
    run = mljax.simulate(model=SHUNTED, paths=64)
    for name, (mean, sd, tau) in {"drive": (0.5, 0.4, 4), "shunt": (0.05, 0.01, 8)}.items():
        values, lag = (run.gates[name][:, 500:] - mean) / sd, 10 * tau
        error = np.sqrt(2 * tau / (64 * 200))  # of the mean, of the variance, and roughly of the covariance
        moments = values.mean(), values.var(), np.mean(values[:, lag:] * values[:, :-lag])
        assert moments == pytest.approx((0, 1, np.exp(-1)), abs=4 * error)
    assert abs(np.corrcoef(run.gates["drive"].ravel(), run.gates["shunt"].ravel())[0, 1]) < 0.1


def test_a_study_covers_a_synapses_statistics():
    study = mljax.study(model=PASSIVE, replicates=60, measurement_noise=0.2)
    truth = np.array([study.truth[name] for name in study.free])
    covered = (study.interval[..., 0] < truth) & (truth < study.interval[..., 1])
    assert study.ok.sum() >= 55 and covered.sum(0).min() >= stats.binom.ppf(1e-4, 60, 0.95)


def test_an_export_keeps_the_means_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="drive, shunt.* steady means"):
        mljax.export(SHUNTED, tmp_path / "cell.nml")
    again = mljax.simulate({"gamma": 0}, model=tmp_path / "cell.nml", duration=100, dt=0.1).voltage
    assert again[-1] == pytest.approx((0.1 * -70 + 0.05 * -80 + 0.5) / 0.15, abs=0.01)
    assert mljax.Neuron.from_dict(SHUNTED.to_dict()) == SHUNTED


def test_what_a_trace_cannot_tell_apart_is_refused():
    trace = mljax.Trace(mljax.simulate(model=PASSIVE).voltage, 0.1)
    with pytest.raises(mljax.OptionError, match="mean, I cannot all be estimated"):
        mljax.fit(trace, model=PASSIVE, free=["I", "mean"])
    with pytest.raises(mljax.OptionError, match="tracking cannot estimate sd"):
        mljax.fit(trace, model=PASSIVE, free=["sd"], method="tracking")
    with pytest.raises(mljax.OptionError, match=r"synapses\.drive\.tau"):
        dataclasses.replace(PASSIVE, synapses={"drive": mljax.Synapse("mean", "sd", -1.0)})


def test_a_synapse_is_fitted_reported_and_varied_across_a_population(tmp_path):
    treated = np.arange(12) % 2
    means = 0.5 + 0.6 * treated + np.random.default_rng(0).normal(0, 0.1, 12)
    runs = (mljax.simulate({"mean": x}, model=PASSIVE, seed=k) for k, x in enumerate(means))
    cells = [mljax.Trace(run.voltage, 0.1) for run in runs]
    found = mljax.population(cells, {"treated": treated}, by="treated", vary="mean", model=PASSIVE)
    effect, fit = found.effects["treated"]["mean"], found.cells[0]
    assert found.status == "ok" and abs(effect["value"] - 0.6) < 3 * effect["se"] < 0.4
    assert (found.typical["sd"], found.typical["tau"]) == pytest.approx((0.4, 4), rel=0.25)
    assert np.ptp(fit.simulate(noise=False).gates["drive"]) < 1e-5 < np.ptp(fit.simulate().gates["drive"])
    assert "drive" in mljax.figures(fit)["gate"].axes[0].get_ylabel()
