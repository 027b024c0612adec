"""Each kind of job, run on the CPU just as an accelerator would run it, gives the CPU's own answers.

Both make the same random draws. The tolerances are for rounding, and what it does to a random search.
"""

import dataclasses
from functools import partial

import clamps
import jax
import numpy as np
import pytest
from cells import fast_cell
from oracles import FAST

import mljax
from mljax.batch import mapping, padding
from mljax.filters import particle, swarm
from mljax.filters.scalar.scalar_filter import ScalarFilter
from mljax.jobs.fit import problems
from mljax.jobs.fit.fit_job import fit_problems
from mljax.jobs.fit.fitting import make_request
from mljax.model.cell import Cell
from mljax.numerics import strategy

LEAKY = mljax.Neuron(
    parameters={"g_L": 0.05, "I": 0.5, "gamma": 0.5},
    leak=mljax.Channel("g_L", -70),
    free=["g_L", "I", "gamma"],
)

# A persistent sodium current and a potassium current: about the least that makes a spike.
SPIKING = mljax.Neuron.from_dict(
    {
        "gain": 0.01,
        "free": ["g_K"],
        "parameters": {"g_K": 2.5},
        "leak": {"conductance": 2, "reversal": -80},
        "gates": {
            "m": {"form": "sigmoid", "midpoint": -20, "scale": 15},
            "n": {"form": "sigmoid", "midpoint": -25, "scale": 5, "tau": 4},
        },
        "channels": {
            "Na": {"conductance": 5, "reversal": 60, "gates": {"m": 1}},
            "K": {"conductance": "g_K", "reversal": -90, "gates": {"n": 1}},
        },
    }
)


@pytest.fixture
def both(monkeypatch):
    """A job's results on the CPU's path and on the accelerator's. `launches` lists those of the latter."""
    launch = mapping.launch

    def noted(task, layout, count, batch):
        run.launches.append((task.function.__name__, count))
        return launch(task, layout, count, batch)

    def run(job, *, optimised=False, **choices):
        usual, run.launches = job(), []
        monkeypatch.setattr(mapping, "launch", noted)
        jax.config.update("jax_disable_most_optimizations", not optimised)
        try:
            with strategy.using(accelerated=True, **choices):
                return usual, job()
        finally:
            monkeypatch.setattr(mapping, "launch", launch)
            jax.config.update("jax_disable_most_optimizations", False)

    return run


def assert_same_study(usual, other):
    """Rounding can change a resampling, and so SAEM's Monte Carlo error: 0.1 se for the median trace."""
    assert other.status == usual.status and usual.ok.mean() > 0.6
    distance = (np.abs(other.estimates - usual.estimates) / usual.se)[usual.ok].max(1)
    assert 0 < np.median(distance) < 0.1 * 2**0.5 and distance.max() < 1
    np.testing.assert_allclose(np.median((other.se / usual.se)[usual.ok], axis=0), 1, atol=0.05)


def test_the_default_study(both):
    assert_same_study(*both(partial(mljax.study, replicates=8)))
    assert {count for _, count in both.launches} == {8}


@pytest.mark.slow
def test_a_large_batch_with_a_bootstrap(both):
    job = partial(mljax.study, replicates=4, method="direct", free=["g_K", "phi"], bootstrap=10)
    assert_same_study(*both(job, small_batch=0))


@pytest.mark.slow
def test_a_study_with_the_general_filter(both):
    design = mljax.Design({"I": 5.5}, duration=60)
    assert_same_study(
        *both(partial(mljax.study, design, replicates=4, substeps=1, free=["g_K", "phi"], iterations=4))
    )


@pytest.mark.slow
def test_the_papers_preset(both):
    job = partial(
        mljax.study,
        mljax.Design({"I": 5.5}, duration=100),
        replicates=8,
        preset="paper",
        free=["g_K", "phi"],
        iterations=40,
    )
    usual, other = both(job, optimised=True)
    assert np.median(np.abs(other.estimates - usual.estimates) / usual.se) < 0.1 * 2**0.5
    np.testing.assert_allclose(np.median(other.se / usual.se, axis=0), 1, atol=0.1)


@pytest.mark.slow
def test_a_matched_study(both):
    """With g_K held too high, the likelihood's maximum fires too little, and only more current mends that."""
    design = mljax.Design(FAST, duration=250, first_voltage=-56, first_gate=0.12)
    job = partial(mljax.study, design, replicates=3, method="direct", free=["I"], held={"g_K": 24.0})
    usual, other = both(partial(job, match_firing=True), optimised=True)
    moves = usual.estimates - job().estimates
    assert other.status == usual.status and np.abs(moves).max() > 0.1 * usual.se.max()
    assert np.abs(other.estimates - usual.estimates).max() < np.abs(moves).max() / 2
    assert max(count for name, count in both.launches if name == "firing_residuals") == 3 * 2  # ensembles


@pytest.mark.slow
def test_recordings_with_their_check_and_match(both):
    """Unrecorded pulses drive most spikes, so that the match has to move the estimate."""
    voltages = [fast_cell(seed=k, current=200.0 * (np.arange(2501) % 80 == 0)).voltage for k in range(2)]
    job = partial(mljax.fit, voltages, dt=0.1, params=FAST, free=["I"], match_firing=True)
    for usual, other in zip(*both(job, optimised=True), strict=True):
        top, other_top = (fit.maximum_likelihood["params"]["I"] for fit in (usual, other))
        assert other_top == pytest.approx(top, abs=0.1 * usual.se["I"])
        assert other.se["I"] == pytest.approx(usual.se["I"], rel=0.01)
        assert other.fires_like_recording and not other.maximum_likelihood["fires_like_recording"]
    assert max(count for name, count in both.launches if name == "firing_residuals") == 2 * 2  # ensembles


@pytest.mark.slow
def test_a_population_and_its_power(both):
    rng, table = np.random.default_rng(0), {"treated": np.arange(8) % 2}
    currents = 0.5 + 0.2 * table["treated"] + rng.normal(0, 0.1, 8)
    cells = [mljax.simulate({"I": x}, model=LEAKY, seed=k).voltage for k, x in enumerate(currents)]
    experiment = mljax.Experiment(animals=4, cells=2, effect={"I": 0.3}, spread={"I": 0.1})

    def job():
        found = mljax.population(
            cells, table, by="treated", vary="I", dt=0.1, model=LEAKY, innovations="gaussian"
        )
        return found.effects["treated"]["I"], mljax.power(experiment, replicates=2, model=LEAKY)

    (usual, usual_power), (other, other_power) = both(job)
    assert [other["value"], other["se"]] == pytest.approx(
        [usual["value"], usual["se"]], abs=0.02 * usual["se"]
    )
    np.testing.assert_allclose(other_power.effects, usual_power.effects, atol=1e-3)
    assert {count for name, count in both.launches if name == "highest_climb"} >= {8, 16}


@pytest.mark.slow
def test_an_input(both):
    cell = dataclasses.replace(LEAKY, gain=0.01, parameters={"g_L": 0.1, "I": 0.5, "gamma": 0.05})
    driven = dataclasses.replace(cell, synapses={"drive": mljax.Synapse(0.0, 0.3, 3.0)})
    trace = mljax.Trace(mljax.simulate(model=driven, duration=250, measurement_noise=0.1).voltage, 0.1)
    usual, other = both(partial(mljax.inputs, cell, trace, kind="current"))
    assert np.abs((other.estimate["current"] - usual.estimate["current"]) / usual.sd["current"]).max() < 0.1
    np.testing.assert_allclose(other.sd["current"], usual.sd["current"], rtol=0.02)


@pytest.mark.parametrize("stored", [True, False])
def test_particles_that_are_resampled_at_every_step(both, monkeypatch, stored):
    """Over so few samples, rounding changes no resampling."""
    if not stored:
        monkeypatch.setattr(swarm, "_MOST_STORED_BYTES", 0)
    series = padding.join_sweeps([mljax.Trace(fast_cell().voltage[:50], 0.1)], None, 50)
    settings, key = swarm.ParticleSettings("transition", 40, "systematic", 1), jax.random.key(0)

    def run():
        proposal = ScalarFilter("euler", "gaussian").proposal(Cell(FAST), series, "transition")
        found = particle.particle_filter(proposal, key, settings, active=30)
        return found[0], *found[2:5], *particle.sample_paths(proposal, key, settings, 3)

    for usual, other in zip(*both(jax.jit(run)), strict=True):
        np.testing.assert_allclose(other, usual, rtol=1e-3)


@pytest.mark.slow
def test_whole_cells_go_side_by_side(both):
    """Tracking, the match, the properties and the prediction."""
    currents = np.outer([-1500, 50, 175, 225, 300, 400], (np.arange(1600) >= 400) & (np.arange(1600) < 1400))

    def cell(g_K):
        values = {"g_K": g_K, "gamma": 0.1}
        runs = [
            mljax.simulate(values, model=SPIKING, duration=159.9, dt=0.1, current=x).voltage for x in currents
        ]
        sweeps = [
            mljax.Trace(*pair[:1], 0.1, pair[1], sweep=k, current_unit="pA")
            for k, pair in enumerate(zip(runs, currents, strict=True))
        ]
        return problems.prepare(problems.held_out(sweeps), request)

    request = make_request(None, None, None, None, 0, {"model": SPIKING, "method": "tracking"})
    cells = [cell(g_K) for g_K in (2.2, 3.0)]
    for usual, other in zip(
        *both(lambda: fit_problems(cells, request, None, None, None), optimised=True), strict=True
    ):
        top, other_top = (fit.maximum_likelihood["params"]["g_K"] for fit in (usual, other))
        assert other_top == pytest.approx(top, abs=0.1 * usual.se["g_K"])
        assert other.prediction.grade == usual.prediction.grade == "good"
        for name, found in other.properties.items():
            low, high = usual.properties[name]["interval"]
            assert low <= found["value"] <= high, name
    counts = {name: [count for task, count in both.launches if task == name] for name, _ in both.launches}
    # Each cell has two searches, and each of those probes with two ensembles.
    assert {*counts["_climb"]} == {2, 4} and max(counts["firing_residuals"]) == 8
    assert counts["_voltages"] == [4]
    # The fitted sweeps, the search for the rheobase, six steps for each cell, and the unseen sweeps.
    assert counts["_paths"] == [8] + [2] * 11 + [12, 4]


@pytest.mark.parametrize("student", [False, True])
def test_the_filter_in_parallel_is_the_sequential_one_even_for_a_wrong_model(both, student):
    """There it takes the most rounds: three would be off by tens."""
    voltage, names = mljax.simulate({"I": 5.5}).voltage, ("g_K", "phi", "sigma", "gamma")
    cells = np.float32([[0.4, 0.04, 0.03, 1], [1, 0.04, 0.03, 1], [0.4, 0.2, 1, 0.1], [0.4, 0.04, 0, 1]])

    def height(values):
        cell = dict(zip(names, values, strict=True), I=5.5) | ({"tail": 0.25} if student else {})
        return mljax.log_likelihood(cell, voltage, 0.1)

    (usual, slopes), (other, other_slopes) = both(
        lambda: jax.jit(jax.vmap(jax.value_and_grad(height)))(cells)
    )
    np.testing.assert_allclose(other, usual, atol=0.01, rtol=1e-5)
    np.testing.assert_allclose(other_slopes, slopes, atol=0.05, rtol=2e-3)


@pytest.mark.parametrize("small_batch", [256, pytest.param(0, marks=pytest.mark.slow)])
def test_a_clamped_channel(both, small_batch):
    design = mljax.Design(clamps.TRUTH, dt=0.1, command=clamps.steps()[::2], noise_ms=2)
    job = partial(mljax.study, design, replicates=3, model=clamps.channel(), subtracted=True, starts=2)
    assert_same_study(*both(job, small_batch=small_batch))


@pytest.mark.slow
def test_a_clamped_cell_with_its_rig(both):
    usual, other = both(partial(mljax.fit, clamps.circuit_sweeps(), pool=True))
    for name, one in usual.auxiliary.items():
        assert other.auxiliary[name]["value"] == pytest.approx(one["value"], abs=0.2 * one["se"])
        assert other.auxiliary[name]["se"] == pytest.approx(one["se"], rel=0.1)
