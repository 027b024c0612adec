"""The adaptive neuron, and predictions of sweeps that a fit never saw."""

import csv
import dataclasses
import json
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cells import adapting_cell, fast_cell, spike_train, step_sweeps, write_csv
from scipy import signal
from writers import write_igor, write_nwb

import mljax
from mljax.api.fitting import make_request
from mljax.checking import ensemble, scores, trains
from mljax.estimation.direct import Climb, Local
from mljax.numerics.sensitivities import recurse
from mljax.recordings import landmarks, protocols, uneven
from mljax.workflows import fit_job, stages

SLOW = ("g_NaP", "g_mAHP", "g_sAHP", "g_M", "g_A", "g_H", "g_far")


def spike_times(voltage, dt=0.1):
    return dt * np.flatnonzero((voltage[1:] > -10) & (voltage[:-1] <= -10))


def write_cell(path, sweeps):
    def series(kind, name, values, scale):
        return kind, {"name": name, "data": values * scale, "rate": 1e4}

    responses = [series("CurrentClampSeries", f"v{k:02}", t.voltage, 1e-3) for k, t in enumerate(sweeps)]
    stimuli = [
        series("CurrentClampStimulusSeries", f"i{k:02}", t.current, 1e-12) for k, t in enumerate(sweeps)
    ]
    return write_nwb(path, responses, stimuli, link=True)


@cache
def fitted(**options):
    bounds = dict.fromkeys(options.pop("without", ()), (1e-7, 1e-6))
    return mljax.fit(step_sweeps(), model="adaptive", hold_out=True, bounds=bounds, **options)


def lead_error(fit):
    """Over the unseen steps: how far the model's count so far is from the cell's, at worst, per spike."""
    worst, total = 0, 0
    for sweep in (one for one in step_sweeps() if one.sweep not in fit.sweeps):
        run = fit.simulate(current=sweep.current, dt=0.1, v0=sweep.voltage[0], noise=False)
        cell, model = (
            np.searchsorted(spike_times(v), np.arange(100, 601, 100)) for v in (sweep.voltage, run.voltage)
        )
        worst, total = worst + np.abs(cell - model).max(), total + cell[-1]
    return worst / total


def predicts(fit):
    """A cell that fires evenly can get the totals right, but not the adaptation within each step."""
    return fit.prediction.grade == "good" and lead_error(fit) < 0.07


def test_predicts_unseen_steps_but_not_without_its_slow_channels():
    whole, reduced = fitted(), fitted(without=SLOW)
    assert len(whole.sweeps) == 4 and len(whole.prediction.sweeps) == 8
    assert predicts(whole) and whole.fires_like_recording and not predicts(reduced)
    for one in whole.prediction.sweeps:
        sweep = step_sweeps()[one["sweep"]]
        assert (one["recorded_spikes"], one["current"]) == pytest.approx(
            (len(spike_times(sweep.voltage)), sweep.current[3000])
        )
        if one["recorded_spikes"]:
            assert one["recorded_latency_ms"] == pytest.approx(spike_times(sweep.voltage)[0] - 50, abs=1)
    # 100 pA made 1 uA/cm2.
    assert whole.whole_cell["capacitance_pF"] == pytest.approx(100, rel=0.5)


@pytest.mark.parametrize("drive", [{}, {"I": 12.0}])
def test_the_built_in_cell_keeps_firing_and_adapts(drive):
    times = spike_times(mljax.simulate(drive, model="adaptive").voltage, 0.01)
    assert times[-1] > 120 and np.diff(times)[-1] > 1.3 * np.diff(times)[0]


def test_a_fit_does_not_depend_on_what_it_holds_out():
    request, sweeps = make_request(None, None, None, None, 0, {"model": "adaptive"}), step_sweeps()
    shifted = [
        t if t.sweep in fitted().sweeps else dataclasses.replace(t, voltage=t.voltage + 9) for t in sweeps
    ]
    first, second = (fit_job.prepare_held_out(one, request) for one in (sweeps, shifted))
    seen = [jax.tree.leaves((p.series, p.space, p.predictive.goal)) for p in (first, second)]
    assert all(map(np.array_equal, *seen))
    assert mljax.predict(fitted(), shifted).summary["voltage_error_mV"] > 7


def test_simulation_is_as_the_rig_would_record_it():
    fit, current = fitted(), np.repeat([-50.0, -100.0], 100)
    entry = {"electrode": {"value": 0.05, "se": 0.0}}
    voltage = (
        dataclasses.replace(fit, auxiliary=fit.auxiliary | entry)
        .simulate(current=current, dt=0.1, v0=-75.0, paths=3)
        .voltage
    )
    assert voltage.shape == (3, 200) and voltage[:, 0] == pytest.approx(-75)
    assert np.diff(voltage).min(1) == pytest.approx(-2.5, abs=0.3)


def test_command_line_fits_a_folder_resumes_predicts_and_exports(cli, tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    write_cell(tmp_path / "lab" / "<b>.nwb", step_sweeps())
    write_cell(tmp_path / "lab" / "quiet.nwb", step_sweeps()[:2])
    write_csv(tmp_path / "lab" / "no current.csv", fast_cell())
    command = "fit", "lab", "--model", "adaptive", "--checkpoint", "kept", "--json"
    run = cli(*command, "--out", "out")
    (fit,) = run.json["fits"]
    assert run.code == 1 and fit["prediction"]["grade"] == "good" and "Matching the firing" in run.err
    assert (
        "current is unknown" in run.json["errors"][0]["message"]
        and "no spike" in run.json["errors"][1]["message"]
    )
    page = (tmp_path / "out" / "report.html").read_text()
    order = [
        page.index(words)
        for words in ("predicts the 8 unseen", "never saw", "against current", "shape", "pharmacological")
    ]
    assert order == sorted(order) and "<b>" not in page and page.count("data:image/png") == 4
    row = next(csv.DictReader((tmp_path / "out" / "fits.csv").read_text().splitlines()))
    assert row["prediction"] == "good" and float(row["Na_nS"]) == fit["params"]["g_Na"] / float(row["gain"])

    monkeypatch.setattr("mljax.batch.mapping.launch", lambda *_: pytest.fail("the checkpoint was not used"))
    assert cli(*command).json["fits"] == [fit]
    again = cli("predict", "out", "lab/<b>.nwb", "--json", "--out", "again").json
    assert again["sweeps"] == fit["prediction"]["sweeps"] and "Left out" in again["notes"][0]
    assert "&lt;b&gt;" in (tmp_path / "again" / "prediction.html").read_text()
    assert len((tmp_path / "again" / "predictions.csv").read_text().splitlines()) == 9
    assert "nothing is left" in cli("predict", "out", "lab/<b>.nwb", "--sweep", 0).err
    assert "current is unknown" in cli("predict", "out", "lab/no current.csv").err
    assert [cli("export", "out", "cell.nml").code for _ in range(2)] == [0, 2]


def test_without_the_match_and_with_named_sweeps(cli, tmp_path):
    write_cell(tmp_path / "cell.nwb", step_sweeps())
    (fit,) = cli(
        "fit", "cell.nwb", "--model", "adaptive", "--sweep", "0,5,9", "--no-match-firing", "--json"
    ).json["fits"]
    assert fit["sweeps"] == [0, 5, 9] and fit["maximum_likelihood"] is None
    assert len(fit["prediction"]["sweeps"]) == 9 and len(fit["firing"]["sweeps"]) == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "saem"}, "estimator of its own"),
        ({"thin": 2}, "estimator of its own"),
        ({"free": ["g_K", "gamma"]}, "cannot estimate gamma"),
        ({"current": np.full(6000, 80.0)}, "never changes"),
        ({"current": -step_sweeps()[6].current}, "right sign"),
    ],
)
def test_what_the_adaptive_neuron_refuses(options, words):
    with pytest.raises(ValueError, match=words):
        mljax.fit(step_sweeps()[6], model="adaptive", **options)


def test_too_much_to_match_is_refused():
    with pytest.raises(mljax.InputError, match="limit"):
        mljax.fit(step_sweeps() * 3, model="adaptive", pool=True)


def test_stages_export_for_cuda():
    request = make_request(None, None, None, None, 0, {"model": "adaptive"})
    problem = fit_job.prepare(step_sweeps()[::5], request)

    def whole(space, series, goal):
        point, information = stages.track(
            space.position(space.held), space, series, settings=request.settings
        )
        return trains.match_trains(
            point.position, information, space, goal, 2, jax.random.key(0), style=trains.FLUCTUATING
        ).position

    arguments, structure = jax.tree.flatten((problem.space, problem.series, problem.predictive.goal))
    flat = jax.jit(lambda *leaves: whole(*jax.tree.unflatten(structure, leaves)))
    module = jax.export.export(flat, platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in module and "lapack" not in module and "xf64>" not in module


def test_blockwise_derivatives_are_those_of_the_plain_loop():
    def step(p, state, x):
        return (p[0] * state[0] + jnp.sin(state[1]), p[1] * state[1] + x), state[0] * p[1]

    inputs, first = (
        jnp.asarray(np.random.default_rng(0).normal(size=480), "f"),
        (jnp.float32(1), jnp.float32(0)),
    )
    ours = jax.jacfwd(lambda p: recurse(step, tuple(p), first, inputs, jnp.arange(480) < 300))(
        jnp.array([0.9, 0.5])
    )
    plain = jax.jacfwd(lambda p: jax.lax.scan(partial(step, p), first, inputs)[1])(jnp.array([0.9, 0.5]))
    np.testing.assert_allclose(ours[:320], plain[:320], rtol=1e-3, atol=1e-4)
    assert not ours[320:].any()


def test_ensemble_finds_the_minimum_of_a_noisy_linear_problem():
    rng = np.random.default_rng(0)
    slopes, target = rng.normal(size=(20, 6)) * [30, 10, 3, 1, 0.3, 0.1], rng.normal(size=20) * 5

    def evaluate(members, noises, key):
        jitter = 0.2 * jax.random.normal(key, (len(members), 20))[noises]
        return members @ slopes.T.astype("f") - target.astype("f")[None] + jitter, None

    found = jax.jit(
        lambda: ensemble.minimise(evaluate, jnp.zeros(6), 8, jax.random.key(0), steadiness=0.0).z
    )()
    curvature = slopes.T @ slopes + np.eye(6)
    error = np.asarray(found) - np.linalg.solve(curvature, slopes.T @ target)
    assert (
        error @ curvature @ error < 1 < target @ slopes @ np.linalg.solve(curvature, slopes.T @ target) / 20
    )


def test_coincidence_against_its_closed_form():
    """Each repeat keeps a spike with probability p, so an exact model scores 2 p / (p^2 + 1)."""
    rng, times = np.random.default_rng(0), 50.0 * np.arange(2000)
    repeats = [times[rng.random(2000) < 0.5] + 1 for _ in range(6)]
    assert scores.coincidence(repeats, [times, times], 4) == pytest.approx(0.8, abs=0.02)
    assert scores.repeatability(repeats, 4) == pytest.approx(0.5, abs=0.03)
    assert (
        scores.coincidence(repeats, [times + 10] * 2, 4) == 0 and scores.repeatability(repeats[:1], 4) is None
    )


def fluctuating_repeats():
    current = signal.lfilter([0.05], [1, -0.98], np.random.default_rng(0).normal(0, 400, 30_000)) + 150
    runs = fitted().simulate(current=current, dt=0.1, v0=-66.0, paths=3, seed=1).voltage
    return [mljax.Trace(voltage, 0.1, current, sweep=k, current_unit="pA") for k, voltage in enumerate(runs)]


def test_a_fluctuating_current_is_scored_by_spike_times():
    own = fluctuating_repeats()
    late = [dataclasses.replace(trace, voltage=np.roll(trace.voltage, 120)) for trace in own]
    right, wrong = (mljax.predict(fitted(), traces) for traces in (own, late))
    assert (
        right.summary["coincidence"] > 0.9 and right.summary["repeatability"] > 0.7 and right.grade == "good"
    )
    assert wrong.summary["coincidence"] < 0.5 and wrong.grade != "good" and wrong.summary["count_error"] < 0.1
    assert set(mljax.figures(right)) == {"unseen", "rates", "shape"} and "repeatability" in str(right)
    json.dumps(right.to_dict(), allow_nan=False)


def test_with_one_current_the_last_part_of_every_repeat_is_held_out():
    (part,), unseen, _ = protocols.hold_out(
        [mljax.Trace(**vars(t) | {"checksum": "a"}) for t in fluctuating_repeats()]
    )
    fit = dataclasses.replace(fitted(), traces=[part], sweeps=[part.sweep], checksums=["a"])
    windows = [one["window_ms"] for one in mljax.predict(fit, unseen).sweeps]
    assert len(windows) == 3 and 1500 < part.time[-1] < 2700
    assert all(start == pytest.approx(part.time[-1], abs=0.11) for start, _ in windows)


@pytest.mark.parametrize("seed", range(10))
def test_held_out_sweeps_include_one_that_fires(seed):
    rng = np.random.default_rng(seed)
    order = [0, 11, *rng.choice(np.arange(1, 11), rng.integers(0, 10), replace=False)]
    fit, unseen, _ = protocols.hold_out([step_sweeps()[k] for k in rng.permutation(order)])
    assert len(fit) <= 4 and {0, 11} <= {trace.sweep for trace in fit}
    assert {trace.sweep for trace in (*fit, *unseen)} == set(order)
    seen = {trace.sweep: trace.time[-1] for trace in fit}
    assert any((spike_times(trace.voltage) > seen.get(trace.sweep, 0)).any() for trace in unseen)


@pytest.mark.parametrize(("width", "samples_per_width"), [(0.4, 8), (1.5, 6), (4, 80)])
def test_resampling_keeps_the_spikes_and_the_charge(width, samples_per_width):
    train = spike_train(width, noise=0.01, samples_per_width=samples_per_width)
    trace = dataclasses.replace(train, current=100.0 * (train.time > 20 * width))
    kept = uneven.resample(trace, width, 5.0)
    assert np.abs(np.interp(trace.time, kept.time, kept.voltage) - trace.voltage).max() < 1.5
    assert kept.current[:-1] @ kept.dt == pytest.approx(trace.current[:-1].sum() * trace.dt, rel=1e-3)


def test_passive_membrane_is_read_off_its_steps():
    currents = np.outer([-50, 30], np.arange(5000) > 1000)
    voltages = -70 + 0.2 * signal.lfilter([0, 1 - np.exp(-0.1 / 20)], [1, -np.exp(-0.1 / 20)], currents)
    traces = [mljax.Trace(v, 0.1, i) for v, i in zip(voltages, currents, strict=True)]
    assert landmarks.passive_membrane(traces) == pytest.approx((-70, 20, 0.2), rel=0.02)


def test_a_cell_without_noise_is_fitted_like_any_other():
    currents = np.pad([sweep.current for sweep in step_sweeps()], ((0, 0), (4000, 0)))
    voltages, currents = adapting_cell(currents, noise=0).round(2)[:, 4000:], currents[:, 4000:]
    with pytest.warns(UserWarning, match="Left out trace 2 .* constant"):
        fit = mljax.fit(voltages, dt=0.1, current=currents, model="adaptive", hold_out=True)
    assert fit.status == "ok" and fit.prediction.grade == "good"


def test_information_that_rounding_made_indefinite_does_not_fail_the_fit(monkeypatch, unoptimised):
    """Without noise, two parameters can act so alike that float32 gives their correlation as above 1."""
    request = make_request(None, None, None, None, 0, {"model": "adaptive", "free": ["g_K", "g_Na"]})
    problem = fit_job.prepare(step_sweeps()[::5], request)
    start = problem.space.position(problem.space.held)
    information = 1e10 * ((1 + 7e-6) - 7e-6 * jnp.eye(len(start)))
    monkeypatch.setattr(
        stages, "climb", lambda *_: Climb(start, Local(jnp.zeros(1), 0 * start, information), True)
    )
    point, _ = stages.track(start, problem.space, problem.series, settings=request.settings)
    assert mljax.STATUSES[point.status] == "ok" and (np.diagonal(point.covariance) > 0).all()


def test_a_folder_of_waves_is_fitted_and_predicted_under_the_steps_given(cli, tmp_path):
    (tmp_path / "cell").mkdir()
    for sweep in step_sweeps():
        write_igor(tmp_path / "cell" / f"v_{sweep.sweep}.ibw", sweep.voltage, "mV", 1e-4, "s")
    (fit,) = cli("fit", "cell", "--model", "adaptive", "--steps=-100:50", "--out", "out", "--json").json[
        "fits"
    ]
    assert fit["prediction"]["grade"] == "good" and fit["sweeps"] == fitted().sweeps
    assert (
        cli("predict", "out", "cell", "--steps=-100:50", "--json").json["sweeps"]
        == fit["prediction"]["sweeps"]
    )


def test_a_sweep_that_was_stopped_early_is_not_fitted():
    stopped = mljax.Trace(step_sweeps()[0].voltage[:1500], 0.1, 9 * step_sweeps()[0].current[:1500])
    assert stopped not in protocols.hold_out([stopped, *step_sweeps()]).fitted
