"""The derivatives that the optimiser and SAEM take, against finite differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_general_filters import DT, TWO_GATES

import mljax
from mljax.batch.padding import join_sweeps
from mljax.filters.general.general_filter import GeneralFilter
from mljax.filters.general.shocks import DrivenModel, at_fixed_shocks
from mljax.model.cell import make_cell
from mljax.objectives.space import make_space
from mljax.objectives.voltage_term import TrackingFilter
from mljax.simulation import forecast
from mljax.solvers.optimiser import local_likelihood, objective

pytestmark = pytest.mark.usefixtures("unoptimised")

NAMES, STEP = ("I", "sigma", "gamma"), 1e-6


@pytest.fixture
def series():
    """Two sweeps, which cross the ends of the stretches that the filter takes, and then padding."""
    rng = np.random.default_rng(0)
    sweeps = [
        mljax.Trace(-40 + rng.normal(0, 0.3, size).cumsum(), DT, np.full(size, 2.0)) for size in (256, 300)
    ]
    with jax.enable_x64():
        yield join_sweeps(sweeps, None)


@pytest.mark.parametrize("kind", [GeneralFilter, TrackingFilter])
def test_the_gradient_is_that_of_the_likelihood(series, kind):
    cell = make_cell(TWO_GATES, {"electrode": 0.5, "slack": 0.05})
    space = make_space(cell, (*NAMES, "electrode", "slack", "tail"), {}, float)
    fixed = {"space": space, "series": series, "likelihood": kind("midpoint", "student", 2)}
    position, weights = space.position(space.held), fixed["likelihood"].weights(series, None)
    terms = jax.jit(lambda x: objective(x, **fixed) * (1 if weights is None else weights))
    local = local_likelihood(position, **fixed)[0]
    differences = [(terms(position + h) - terms(position - h)).sum() / (2 * STEP) for h in STEP * np.eye(6)]
    np.testing.assert_allclose(local.log_likelihoods, terms(position), atol=1e-9)
    np.testing.assert_allclose(local.gradient, differences, rtol=1e-4, atol=1e-5)
    assert np.count_nonzero(local.log_likelihoods) == 256 + 300 - 2


def test_a_passive_cell_with_only_its_noise_free_has_residuals_and_no_slopes(series):
    cell = make_cell(mljax.Neuron(leak=mljax.Channel(0.1, -40)), {}).astype(float)
    path = series.voltage[:, None], np.zeros((len(series.dt), 1))
    found = at_fixed_shocks(DrivenModel(cell, series, "euler", 1, None), [], path)
    before = series.voltage[:255]
    misses = series.voltage[1:256] - before - DT * (2 * cell.gain - 0.1 * (before + 40))
    np.testing.assert_allclose(found.values[1:256], misses / DT**0.5, atol=1e-9)
    assert found.slopes == [] and not found.tilt.size


def test_slopes_at_fixed_shocks_are_those_of_the_path_driven_again(series):
    cell, names = make_cell(TWO_GATES, {}).astype(float), list(NAMES[:2])
    shocks = np.random.default_rng(1).normal(size=(len(series.dt), 3))

    @jax.jit
    def driven(cell):
        """Step by step: the states, the residuals, and the rest of the log-likelihood."""
        model = DrivenModel(cell, series, "midpoint", 1, None)

        def advance(state, row):
            outlook = model.look_ahead(row[0], state)
            one = model.drive(row[0], 1.0, outlook, row[1])
            rest = jnp.where(row[0].linked, -jnp.log(outlook.noise.variance) / 2, 0)
            return one.state, (one.state, one.miss * cell["gamma"], rest)

        return jax.lax.scan(advance, np.full(3, 0.5), (forecast.intervals(cell, series), shocks))[1]

    states, values, _ = driven(cell)
    model = DrivenModel(cell, series, "midpoint", 1, None)
    found = jax.jit(lambda: at_fixed_shocks(model, names, (states, shocks))._replace(names=None))()
    np.testing.assert_allclose(found.values, values, atol=1e-10)
    for k, name in enumerate(names):
        up, down = (driven(cell.replace(**{name: cell[name] + h}).astype(float)) for h in (STEP, -STEP))
        np.testing.assert_allclose(found.slopes[k], (up[1] - down[1]) / (2 * STEP), atol=1e-5)
        np.testing.assert_allclose(found.tilt[k], (up[2] - down[2]).sum() / (2 * STEP), atol=1e-5)
    assert np.abs(found.slopes).max(1).min() > 0.01 and np.abs(found.tilt).max() > 0.01
