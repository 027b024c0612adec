import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import FAST, coefficients, euler_density, solve_without_noise

import mljax
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import single_sweep
from mljax.simulation.schemes import discretise


def test_equations_are_the_papers():
    rng = np.random.default_rng(0)
    v, u, p = rng.uniform(-90, 50, 200), rng.uniform(0.01, 0.99, 200), mljax.PAPER.replace(C=1.7)
    ours = [
        np.squeeze(f(Cell(p), v, [u]))
        for f in (equations.voltage_drift, equations.hidden_drift, equations.gate_diffusion)
    ]
    np.testing.assert_allclose(ours, coefficients(p, v, u), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("rho", [0.0, 0.05])
def test_transition_densities_factorise_both_ways(rho):
    law = mljax.euler_transition(FAST, -30.0, 0.3, 0.1, rho)
    v, u = float(law.voltage.mean) + 0.4, float(law.gate.mean) - 0.003
    expected = np.log(euler_density(FAST, 0.1, rho, -30.0, 0.3, v, u))
    assert law.log_density(v, u) == pytest.approx(expected, abs=1e-3)
    assert law.gate.log_density(u) + law.voltage_given(u).log_density(v) == pytest.approx(expected, abs=1e-3)


def test_simulator_is_second_order_without_noise():
    quiet = FAST.replace(gamma=0.0, sigma=0.0)
    runs = [mljax.simulate(quiet, duration=5, v0=-35.0, u0=0.1, substeps=k) for k in (4, 8)]
    exact = solve_without_noise(quiet, runs[0].time, -35.0, 0.1)[0]
    coarse, fine = (np.abs(run.voltage - exact).max() for run in runs)
    assert np.ptp(exact) > 50
    assert 3 < coarse / fine < 5


def test_simulated_noise_has_the_stated_covariance():
    paths, dt, rho, p = 20_000, 0.01, 0.02, mljax.PAPER.replace(sigma=0.5)
    run = mljax.simulate(p, duration=dt, dt=dt, paths=paths, rho=rho)
    loading = np.array([[p.gamma, rho], [rho, coefficients(p, -26.0, 0.2)[2]]])
    expected = dt * loading @ loading.T
    error = np.sqrt((np.outer(*[np.diag(expected)] * 2) + expected**2) / paths)
    assert (np.abs(np.cov(run.voltage[:, 1], run.gate[:, 1]) - expected) < 4 * error).all()


@pytest.mark.parametrize("seed", range(4))
def test_gate_stays_inside_the_unit_interval(seed):
    rng = np.random.default_rng(seed)
    p = FAST.replace(sigma=1.0, phi=rng.uniform(0.1, 20), V4=rng.uniform(3, 30), V3=rng.uniform(-70, 0))
    run = mljax.simulate(p, duration=100, paths=8, seed=seed)
    assert run.gate.min() > 0 and run.gate.max() < 1


def test_a_path_depends_on_its_seed_and_index_alone():
    few, many = (mljax.simulate(duration=20, paths=count, seed=3).voltage for count in (1, 8))
    np.testing.assert_allclose(few[0], many[0], atol=1e-3)
    assert np.abs(many[0] - many[1]).max() > 1


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("trapezoid", 2), ("midpoint", 2)])
def test_order_of_each_scheme(scheme, order):
    """On an exact noiseless path, a step's defect per unit of time falls with the scheme's order."""

    def defects(dt):
        v, u = solve_without_noise(FAST, np.arange(0, 3, dt), -35.0, 0.1)
        with jax.enable_x64():
            steps = jax.device_get(discretise(Cell(FAST), single_sweep(jnp.asarray(v), dt), scheme))
        shock = steps.gate_shock(np.roll(u, 1), u)
        return np.abs([steps.residual(np.roll(u, 1), shock)[1:], shock[1:]]).mean(1) / dt

    np.testing.assert_allclose(np.log2(defects(0.02) / defects(0.01)), order, atol=0.1)


@pytest.mark.parametrize("scheme", ["trapezoid", "midpoint"])
def test_implicit_density_integrates_to_one(scheme):
    """Without the Jacobian it would be off by a third on a spike's upstroke."""
    grid = jnp.linspace(-60, 40, 4001)

    def density(voltage):
        steps = discretise(Cell(FAST), single_sweep(jnp.stack([-20.0, voltage]), 0.1), scheme)
        return jax.scipy.stats.norm.pdf(steps.residual(0.2, 0.0), scale=steps.variance**0.5)[
            1
        ], steps.stretch(0.2)[1]

    plain, jacobian = jax.vmap(density)(grid)
    assert np.trapezoid(plain * jacobian, grid) == pytest.approx(1, abs=1e-3)
    assert abs(np.trapezoid(plain, grid) - 1) > 0.1
