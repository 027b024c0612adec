"""Estimators on the paper's cell, against a general-purpose optimiser and closed forms."""

from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import coefficients, hessian
from scipy import optimize

import mljax
from mljax.model.library.morris_lecar import PAPER_FREE

pytestmark = pytest.mark.usefixtures("unoptimised")

TRUTH = np.array([mljax.PAPER[name] for name in PAPER_FREE])
FAR = dict(zip(PAPER_FREE, TRUTH + 0.1, strict=True))


@cache
def spiking():
    """The first six paths that hold a whole spike."""
    run = mljax.simulate(paths=12)
    keep = np.flatnonzero(run.voltage[:, :1500].max(1) > 20)[:6]
    return run.voltage[keep], run.gate[keep]


@cache
def maximum():
    """Of the Euler likelihood, with standard errors from a finite-difference Hessian."""
    with jax.enable_x64():

        @jax.jit
        def loss(x):
            params = mljax.PAPER.replace(**dict(zip(PAPER_FREE, x * TRUTH, strict=True)))
            return -mljax.log_likelihood(params, spiking()[0][0], 0.1, u0=0.2, scheme="euler")

        x = optimize.minimize(
            loss, np.ones(8), jac=jax.jit(jax.grad(loss)), method="L-BFGS-B", bounds=[(0.1, 5)] * 8, tol=1e-13
        ).x
        information = hessian(lambda x: float(loss(x)), x, np.full(8, 1e-4))
    return x * TRUTH, np.sqrt(np.diag(np.linalg.inv(information))) * np.abs(TRUTH)


def vector(values):
    return np.array([values[name] for name in PAPER_FREE])


def test_direct_maximisation_finds_the_maximum():
    found = mljax.estimate(jax.random.key(0), spiking()[0][0], 0.1, method="direct", scheme="euler", u0=0.2)
    top, se = maximum()
    assert mljax.STATUSES[found.status] == "ok"
    assert np.abs((vector(found.params) - top) / se).max() < 0.05


def test_papers_saem_arrives_from_afar_with_louis_errors():
    fit = mljax.fit(spiking()[0][0], dt=0.1, preset="paper", u0=0.2, start=FAR)
    top, se = maximum()
    assert (fit.status, fit.se_method) == ("ok", "louis")
    assert fit.iterates.shape == (201, 8)
    np.testing.assert_allclose(fit.iterates[0], vector(FAR), rtol=1e-5)
    assert np.abs((vector(fit.params) - top) / se).max() < 0.3
    others = [mljax.fit(spiking()[0][0], dt=0.1, preset="paper", u0=0.2, start=FAR, seed=k) for k in (1, 2)]
    for one in (fit, *others):
        np.testing.assert_allclose(vector(one.se), se, rtol=0.1)


def test_printed_step_leaves_phi_at_its_start_and_is_flagged():
    options = {"preset": "paper", "phi_step": "printed", "iterations": 40, "particles": 20}
    fit = mljax.fit(spiking()[0][0], dt=0.1, u0=0.2, start=FAR, **options)
    assert fit.params.phi > 0.1
    assert fit.status != "ok"


def test_complete_data_estimator_is_the_closed_form():
    v, u = (values[0].astype(float) for values in spiking())
    found = mljax.estimate(jax.random.key(0), v, 0.1, gate=u)
    x, w, p = v[:-1], u[:-1], mljax.PAPER
    m = (1 + np.tanh((x - p.V1) / p.V2)) / 2
    design = np.stack([-x, -m * x, -w * x, w, np.ones_like(x), m], axis=1)
    (g_l, g_ca, g_k, k, level, ca), (squares,), *_ = np.linalg.lstsq(design, np.diff(v) / 0.1)

    def gate_loss(phi):
        _, drift, noise = coefficients(p.replace(phi=phi), x, w)
        return np.sum((np.diff(u) - 0.1 * drift) ** 2 / (0.2 * noise**2) + np.log(noise))

    phi = optimize.minimize_scalar(gate_loss, bounds=(0.01, 0.1), options={"xatol": 1e-9}).x
    expected = [g_l, g_ca, g_k, (0.1 * squares / len(x)) ** 0.5, k / g_k, phi, ca / g_ca, level - g_l * p.V_L]
    np.testing.assert_allclose(vector(found.params), expected, rtol=1e-3)
    assert found.se["phi"] == pytest.approx(
        hessian(lambda x: gate_loss(x[0]), np.array([phi]), [1e-5])[0, 0] ** -0.5, rel=0.01
    )


@pytest.mark.parametrize("free", [("g_K", "V_L"), ("V_K", "gamma"), ("phi",)])
def test_any_parameter_can_be_held(free):
    found = mljax.estimate(jax.random.key(0), spiking()[0][0], 0.1, method="direct", free=free)
    assert set(found.se) == set(free)
    for name, truth in mljax.PAPER.to_dict().items():
        assert abs(found.params[name] - truth) <= (4 * found.se[name] if name in free else 1e-6)


def test_batch_agrees_with_single_fits_and_new_data_does_not_retrace():
    chex.clear_trace_counter()
    batched = jax.jit(jax.vmap(chex.assert_max_traces(lambda key, v: mljax.estimate(key, v, 0.1), n=1)))
    keys, voltages = jax.random.split(jax.random.key(0), 3), spiking()[0][:3].copy()
    together = batched(keys, voltages)
    for k in range(3):
        alone = mljax.estimate(keys[k], voltages[k], 0.1)
        assert np.abs((vector(together.params)[:, k] - vector(alone.params)) / vector(alone.se)).max() < 0.05

    voltages[1, 700], voltages[2] = np.nan, np.minimum(voltages[2], -20)
    spoiled = batched(keys, voltages)
    assert [mljax.STATUSES[code] for code in spoiled.status] == ["ok", "failed", "unidentified"]
    np.testing.assert_array_equal(vector(spoiled.params)[:, 0], vector(together.params)[:, 0])


def test_float32_estimates_agree_with_float64():
    single = mljax.estimate(jax.random.key(0), spiking()[0][0], 0.1)
    with jax.enable_x64():
        double = jax.device_get(mljax.estimate(jax.random.key(0), spiking()[0][0], 0.1))
    assert double.params.phi.dtype == np.float64
    assert np.abs((vector(single.params) - vector(double.params)) / vector(double.se)).max() < 0.05
    np.testing.assert_allclose(vector(single.se), vector(double.se), rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"bootstrap": 10}])
def test_study_exports_for_cuda_without_host_callbacks(options, accelerated):
    study = jax.jit(jax.vmap(partial(mljax.replicate, **options)))
    exported = jax.export.export(study, platforms=["cuda"])(jnp.zeros((100, 2), jnp.uint32))
    assert exported.platforms == ("cuda",)
    assert "custom_call" not in exported.mlir_module()
    assert "xf64>" not in exported.mlir_module()
