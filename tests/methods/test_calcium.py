"""Filters and methods on a neuron whose hidden states act on each other through calcium."""

import jax
import jax.numpy as jnp
import numpy as np
import published
import pytest
from scipy import linalg, stats

import mljax
from mljax.jobs.fit import problems
from mljax.jobs.fit.fitting import make_request
from mljax.model.cell import make_cell
from mljax.simulation import forecast

# A burster's slow half: calcium enters, and opens the potassium channel that ends its entry.
SLOW_WAVE = mljax.Neuron(
    parameters={"g_Ca": 0.6, "g_KCa": 4.0, "half": 0.002, "tau_Ca": 12.0, "I": 2.0, "sigma": 0.2},
    free=("g_Ca", "g_KCa", "half", "tau_Ca", "gamma"),
    temperature=25,
    leak=mljax.Channel(0.2, -60),
    pools={"Ca": mljax.Pool(rest=1e-4, tau="tau_Ca", influx=1e-5)},
    gates={
        "m": mljax.FormulaGate(steady_state="sigmoid((V + 35) / 6)"),
        "z": mljax.FormulaGate(steady_state="1 / (1 + (half / Ca)^2.5)", tau=4),
    },
    channels={
        "Ca": mljax.Channel("g_Ca", "nernst", {"m": 1}, ion="Ca"),
        "KCa": mljax.Channel("g_KCa", -85, {"z": 1}),
    },
    protocol=mljax.Protocol(duration=100, first_voltage=-55),
)


def test_the_filters_jacobian_is_that_of_the_equations(tmp_path, unoptimised):
    """Against the exponential of a finite-difference Jacobian, during a spike."""
    cell, dt = make_cell(mljax.neuron(published.write_cell(tmp_path)), {}).astype("f"), 0.005
    state, scale = np.array([-8.0, 0.4, 0.2, 0.3, 0.4, 1.5e-3]), np.array([30, 1, 1, 1, 1, 1e-3])
    columns = [
        (published.drift(state + h) - published.drift(state - h)) / 2e-6 for h in np.diag(1e-6 * scale)
    ]
    exact = linalg.expm(dt * np.transpose(columns) / scale[:, None]) - np.eye(6)

    @jax.jit
    def ours(state):
        local = forecast.linearised(cell, state, state, jnp.float32(dt), "midpoint")
        return forecast.sensitivity(local, "midpoint", 2)

    found = np.asarray(ours(state.astype("f"))) * scale / scale[:, None] - np.eye(6)
    assert exact[3, 5] > 1e-4 and exact[5, 0] != 0  # calcium moves its gate, and the voltage moves calcium
    np.testing.assert_allclose(found, exact, rtol=0.01, atol=3e-6)


def test_the_particle_and_gaussian_filters_agree(unoptimised):
    """The particles follow the exact equations, whatever the Jacobian is."""
    run = mljax.simulate(model=SLOW_WAVE)
    found = mljax.filter(run.voltage, dt=0.1, model=SLOW_WAVE, particles=64, bands=False, paths=1)
    assert found.hidden == ("z", "Ca") and np.ptp(run.gates["Ca"]) > 1e-3
    assert found.log_likelihood == pytest.approx(found.gaussian_log_likelihood, abs=1)
    assert np.abs(found.paths[0, :, 1] - run.gates["Ca"]).max() < 0.05 * np.ptp(run.gates["Ca"])


def test_a_study_covers_the_conductances_and_the_kinetics_of_calcium():
    study = mljax.study(model=SLOW_WAVE, replicates=24, method="direct")
    truth = np.array([study.truth[name] for name in study.free])
    covered = (study.interval[..., 0] < truth) & (truth < study.interval[..., 1])
    assert study.ok.all() and covered.sum(0).min() >= stats.binom.ppf(1e-4, 24, 0.95)
    assert (np.median(study.se, axis=0) < 0.2 * truth).all()


def test_a_study_with_calcium_exports_for_cuda(accelerated):
    study = jax.jit(jax.vmap(lambda key: mljax.replicate(key, model=SLOW_WAVE, method="direct")))
    module = jax.export.export(study, platforms=["cuda"])(jnp.zeros((100, 2), jnp.uint32)).mlir_module()
    assert "custom_call" not in module and "xf64>" not in module


@pytest.mark.usefixtures("unoptimised")
def test_an_imported_cell_starts_at_the_recordings_spike_and_keeps_what_is_not_free(tmp_path):
    """The recording is of the same cell, with every potential 6 mV higher."""
    neuron = mljax.neuron(published.write_cell(tmp_path))
    current = np.outer([-3, 40], np.arange(2000) > 500)
    runs = (
        mljax.simulate({"gamma": 0}, model=neuron, dt=0.05, duration=99.95, current=one) for one in current
    )
    sweeps = [mljax.Trace(run.voltage + 6, 0.05, one) for run, one in zip(runs, current, strict=True)]

    def start(**options):
        request = make_request(None, None, None, None, 0, {"model": neuron, **options})
        return problems.prepare(problems.CellSweeps(sweeps), request).prepared.held

    whole, few = start(), start(free=["g_Na"])
    assert whole["V_shift"] == pytest.approx(6, abs=2) and whole["Na_h_pace"] == pytest.approx(1, rel=0.2)
    assert few["g_Na"] == whole["g_Na"] != 35
    assert all(few[name] == neuron.params[name] for name in ("V_shift", "g_L", "g_K", "Na_h_pace"))
