"""The adaptive neuron, and predictions of sweeps that a fit never saw."""

import csv
import dataclasses
import json
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cells import adapting_cell, fast_cell, spike_times, step_sweeps, write_csv
from scipy import signal
from writers import write_igor, write_nwb

import mljax
from mljax.batch.padding import join_sweeps
from mljax.batch.runs import call
from mljax.jobs.fit import problems
from mljax.jobs.fit.fitting import make_request
from mljax.jobs.fitted import alternative_cells, prediction_job
from mljax.jobs.fitted.determination import steady_currents
from mljax.jobs.fitted.fit_result import cell_of
from mljax.methods.base import Observed
from mljax.methods.tracking import tracking_method, whole_objective
from mljax.objectives.firing_term import MEMBERS, Trial, firing_residuals
from mljax.objectives.voltage_term import MOST_WEIGHT, TrackingFilter, voltage_weight
from mljax.recordings import protocols
from mljax.solvers.optimiser import Climb, Local

SLOW = ("g_NaP", "g_mAHP", "g_sAHP", "g_M", "g_A", "g_H", "g_LVA", "g_far", "hs_up")
ABSENT = (1e-7, 1e-6)


def write_cell(path, sweeps):
    def series(kind, name, values, scale):
        return kind, {"name": name, "data": values * scale, "rate": 1e4}

    responses = [series("CurrentClampSeries", f"v{k:02}", t.voltage, 1e-3) for k, t in enumerate(sweeps)]
    stimuli = [
        series("CurrentClampStimulusSeries", f"i{k:02}", t.current, 1e-12) for k, t in enumerate(sweeps)
    ]
    return write_nwb(path, responses, stimuli, link=True)


@cache
def fitted(slow=True):
    """Without its slow channels, the spike's own gates must be kept from turning slow in their place."""
    bounds = dict.fromkeys(SLOW, ABSENT) | dict.fromkeys(("h_up", "h_down", "n_up", "n_down"), (0.3, 30))
    return mljax.fit(step_sweeps(), model="adaptive", hold_out=True, bounds={} if slow else bounds)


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
    """A cell that fires evenly can get the totals right, but not the adaptation within each step.

    Over seeds, that error is about 0.03 with the slow channels, and 0.07 to 0.1 without them.
    """
    return fit.prediction.grade == "good" and lead_error(fit) < 0.05


def test_predicts_unseen_steps_but_not_without_its_slow_channels():
    whole, reduced = fitted(), fitted(slow=False)
    assert len(whole.sweeps) == 4 and len(whole.prediction.sweeps) == 8
    assert predicts(whole) and whole.fires_like_recording and not predicts(reduced)
    for one in whole.prediction.sweeps:
        sweep = step_sweeps()[one["sweep"]]
        assert (one["recorded_spikes"], one["current"]) == pytest.approx(
            (len(spike_times(sweep.voltage)), sweep.current[3000])
        )
        if one["recorded_spikes"]:
            assert one["recorded_latency_ms"] == pytest.approx(spike_times(sweep.voltage)[0] - 50, abs=1)
    # 100 pA made 1 uA/cm2. Fast dendrites and channels can each stand in for a little capacitance.
    assert whole.whole_cell["capacitance_pF"] == pytest.approx(100, rel=0.2)


def test_the_model_keeps_firing_at_twice_the_strongest_step():
    strongest = step_sweeps()[-1]
    times = spike_times(fitted().simulate(current=2 * strongest.current, dt=0.1).voltage)
    assert len(times) > len(spike_times(strongest.voltage)) and times[-1] > 500


def test_ranges_hold_the_unseen_counts_and_widen_beyond_the_fitted_steps():
    assert fitted().prediction.summary["lifelike"] and not any(
        one["extrapolation"] for one in fitted().prediction.sweeps
    )
    currents = np.outer([1.3, -0.4], step_sweeps()[-1].current)
    beyond = mljax.predict(fitted(), adapting_cell(currents), dt=0.1, current=currents)
    assert [one["extrapolation"] for one in beyond.sweeps] == [
        "stronger",
        "weaker",
    ] and "extrapolation" in beyond.verdict
    assert "an assumption" in beyond.verdict and "assumption" not in fitted().prediction.verdict
    ranges = [one["predicted_range"] for one in (*fitted().prediction.sweeps, *beyond.sweeps)]
    counts = [one["recorded_spikes"] for one in (*fitted().prediction.sweeps, *beyond.sweeps)]
    assert sum(low <= count <= high for count, (low, high) in zip(counts, ranges, strict=True)) >= 9
    widths = np.ptp(ranges, axis=1)
    assert widths[-2] > widths[:-2].max() and widths[:-2].max() < max(counts) / 3


def test_a_silent_sweep_is_drawn_on_a_scale_of_its_own():
    """Within the fitted currents, since beyond them a model may fire on the rebound."""
    ends = [step_sweeps()[fitted().prediction.sweeps[k]["sweep"]] for k in (-1, 0)]
    firing, silent = (axis.get_ylim() for axis in mljax.figures(mljax.predict(fitted(), ends))["unseen"].axes)
    assert firing[1] > 0 and silent[1] < -55


def test_alternatives_that_fire_more_than_expected_lose_no_spike(monkeypatch):
    cells, currents = alternative_cells.cells_of(fitted()), np.full((alternative_cells.CELLS, 2500), 450.0)
    strong, weak = (
        alternative_cells.CellStimulus(fitted(), cells, x, -66.0, 0) for x in (currents, currents / 4)
    )
    roomy, few = alternative_cells.run_cells([strong, weak], None)
    monkeypatch.setattr("mljax.features.quick_paths.room_for", lambda _: 128)
    same, tight = alternative_cells.run_cells([weak, strong], None)
    assert [len(path.spikes) for path in same] == pytest.approx([len(path.spikes) for path in few], abs=2)
    counts = [len(path.spikes) for path in tight]
    assert max(counts) > 128 and counts == pytest.approx([len(path.spikes) for path in roomy], abs=2)


def test_a_model_that_runs_away_costs_the_cells_beside_it_nothing():
    wild = dataclasses.replace(fitted(), params=fitted().params.replace(I=np.inf))
    plans = [prediction_job.plan(fit, step_sweeps()) for fit in (wild, fitted())]
    error, prediction = prediction_job.predict_all(plans)
    assert "ran away" in str(error) and prediction.sweeps == fitted().prediction.sweeps


def test_properties_agree_with_the_true_cell():
    found, levels = fitted().properties, np.arange(0, 150, 2.0)
    fires = adapting_cell(np.outer(levels, step_sweeps()[3].current > 0), noise=0).max(1) > 0
    low, high = found["rheobase_pA"]["interval"]
    # The fitted steps by themselves say only that it lies below 150 pA.
    assert low < levels[fires.argmax()] < high < low + 150 / 2 and len(found) == 8
    assert high >= 50 * np.ceil(found["rheobase_pA"]["value"] / 50) - 1e-3  # the next of the recorded steps
    assert fitted().measured == mljax.measure(step_sweeps()) and "resting potential" in str(fitted())
    # These are 90% intervals, so one of the other seven may miss, but not by much.
    ends = np.array([[*one["interval"], one["recorded"]] for one in list(found.values())[1:]])
    apart = np.abs(2 * ends[:, 2] - ends[:, :2].sum(1)) / np.ptp(ends[:, :2], axis=1)
    assert (apart > 1 + 1e-9).sum() <= 1 and apart.max() < 2


@pytest.mark.parametrize("drive", [{}, {"I": 12.0}])
def test_the_built_in_cell_keeps_firing_and_adapts(drive):
    times = spike_times(mljax.simulate(drive, model="adaptive").voltage, 0.01)
    assert times[-1] > 120 and np.diff(times)[-1] > 1.3 * np.diff(times)[0]


def test_a_fit_does_not_depend_on_what_it_holds_out():
    request, sweeps = make_request(None, None, None, None, 0, {"model": "adaptive"}), step_sweeps()
    shifted = [
        t if t.sweep in fitted().sweeps else dataclasses.replace(t, voltage=t.voltage + 9) for t in sweeps
    ]
    first, second = (problems.prepare(problems.held_out(one), request).prepared for one in (sweeps, shifted))
    seen = [jax.tree.leaves((p.series, p.free.space, p.target.aim)) for p in (first, second)]
    assert all(map(np.array_equal, *seen))
    assert mljax.predict(fitted(), shifted).summary["voltage_error_mV"] > 7


def test_intervals_alternatives_and_draws_are_of_one_posterior():
    fit, draws = fitted(), mljax.posterior(fitted(), draws=4000).draws
    ends = fit.interval | {"gain": fit.auxiliary["gain"]["interval"]}
    for name in ("g_Na", "g_K", "g_M", "V_K", "gain"):
        low, high = ends[name]
        assert np.mean((low < draws[name]) & (draws[name] < high)) == pytest.approx(0.95, abs=0.015)
    assert all(fit.interval[name][0] <= fit.params[name] <= fit.interval[name][1] for name in fit.free)
    near = np.log(fit.alternatives["g_K"] / fit.params.g_K)
    assert near[::2] == pytest.approx(-near[1::2], abs=1e-5)
    assert 3 * near.std() == pytest.approx(np.log(draws["g_K"]).std(), rel=0.55)
    whole = np.quantile(draws["g_K"] / draws["gain"], [0.025, 0.975])
    assert fit.whole_cell["interval"]["K"] == pytest.approx(whole, rel=0.1)


def test_the_net_current_is_known_better_than_its_parts():
    currents = steady_currents(fitted(), np.array([-72.0]))
    (net, sd), parts = currents.pop("net"), np.array(list(currents.values()))[..., 0]
    assert net == pytest.approx(parts[:, 0].sum(), abs=0.01) and sd < np.hypot.reduce(parts[:, 1]) / 2
    # The true cell's leak and sag. Its other currents are under 1 pA there.
    truth = 100 * (0.1 * (-72 + 70) + 0.05 * (-72 + 30) / (1 + np.exp((-72 + 80) / 8)))
    assert abs(net - truth) < 3 * sd + 1


def test_the_intervals_hold_the_conductances_of_a_cell_that_the_model_describes():
    """The quick form of experiments/real_intervals.py. At 95%, three misses in 13 have a chance of 2%."""
    rng, names = np.random.default_rng(0), [x for x in fitted().free if x.startswith("g_")]
    truth = {name: fitted().params[name] * rng.lognormal(0, 0.15) for name in names}
    cell, sweeps = dataclasses.replace(fitted(), params=fitted().params.replace(**truth)), []
    for k in fitted().sweeps:
        voltage = cell.simulate(current=step_sweeps()[k].current, dt=0.1, v0=-66.0, seed=k).voltage
        sweeps.append(dataclasses.replace(step_sweeps()[k], voltage=rng.normal(voltage, 0.1)))
    low, high = np.transpose([*map(mljax.fit(sweeps, model="adaptive", pool=True).interval.get, names)])
    assert ((low > [*truth.values()]) | (high < [*truth.values()])).sum() < 3 and np.median(high / low) < 6


def test_the_noisy_slopes_of_a_left_out_channel_do_not_narrow_its_interval():
    curvature, absent = np.diag([4.0, 1e-8])[None], np.array([[False, True]])
    quiet, noisy = (whole_objective._covariance(curvature, np.array([[[1.0], [x]]]), absent) for x in (0, 9))
    assert quiet == pytest.approx(noisy) and noisy[0, 0, 0] == pytest.approx(1 / 5) and noisy[0, 1, 1] > 10


def test_the_voltage_counts_for_less_where_the_model_misses_it_and_for_more_where_the_current_changes():
    series, likelihood = join_sweeps(fitted().traces, None), TrackingFilter("midpoint", "student")
    cell, weight = cell_of(fitted()).astype("f"), jax.jit(partial(voltage_weight, likelihood=likelihood))
    right, wrong = (weight(x, series, 0.18, 1e9) for x in (cell, cell.replace(I=np.float32(1))))
    assert 0 < 10 * wrong < right <= MOST_WEIGHT
    half = weight(cell.replace(I=np.float32(1)), series, 0.18, float(series.linked.sum()) / 2)
    assert float(half / wrong) == pytest.approx(0.5, rel=1e-4)
    weights, after_jump = likelihood.weights(series, 1.0), np.flatnonzero(np.diff(series.current))[0] + 8
    assert weights[series.linked].mean() == pytest.approx(1, abs=1e-3) and weights[after_jump] > 1


def test_the_assumptions_are_named_and_can_be_left_out():
    assert fitted().settings["assume"] == ["fi-curve", "no-block"] and "Assumed" in str(fitted())
    request = make_request(None, None, None, None, 0, {"model": "adaptive", "assume": "none"})
    bare = problems.prepare(problems.held_out(step_sweeps()), request).prepared
    assert bare.free.space.tonic is None and (bare.target.aim.runs.duration > 0).sum() == 4
    with pytest.raises(mljax.OptionError, match="only the method tracking"):
        mljax.fit(step_sweeps()[6], assume=[])
    with pytest.raises(mljax.OptionError, match="assumption"):
        mljax.fit(step_sweeps()[6], model="adaptive", assume=["block"])


def test_an_unidentified_fit_claims_no_parameter():
    assert "the data determine" in str(fitted())
    assert "the data determine" not in str(dataclasses.replace(fitted(), status="unidentified"))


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
    write_csv(tmp_path / "lab" / "no current.csv", fast_cell())
    command = "fit", "lab", "--model", "adaptive", "--checkpoint", "kept", "--json"
    run = cli(*command, "--out", "out")
    (fit,) = run.json["fits"]
    assert run.code == 1 and fit["prediction"]["grade"] == "good" and "Matching the firing" in run.err
    assert "current is unknown" in run.json["errors"][0]["message"]
    page = (tmp_path / "out" / "report.html").read_text()
    order = [
        page.index(words)
        for words in ("predicts the 8 unseen", "never saw", "against current", "shape", "pharmacological")
    ]
    assert order == sorted(order) and "<b>" not in page and page.count("data:image/png") == 8
    row = next(csv.DictReader((tmp_path / "out" / "fits.csv").read_text().splitlines()))
    assert (
        float(row["rheobase_pA_low"]) < float(row["rheobase_pA"]) == fit["properties"]["rheobase_pA"]["value"]
    )
    assert row["prediction"] == "good" and float(row["Na_nS"]) == fit["params"]["g_Na"] / float(row["gain"])

    with monkeypatch.context() as patch:
        patch.setattr("mljax.batch.mapping.launch", lambda *_: pytest.fail("the checkpoint was not used"))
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
        ({"particles": 8}, "chooses its samples"),
        ({"thin": 2}, "chooses its samples"),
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


def test_stages_export_for_cuda(accelerated):
    request = make_request(None, None, None, None, 0, {"model": "adaptive", "free": ["g_K", "g_IR"]})
    one = problems.prepare(problems.CellSweeps(step_sweeps()[::5]), request).prepared

    def whole(space, series, goal):
        observed = Observed(series, jnp.array(True), None, None)
        top = one.method.maximise(one.method.starts(space, observed, call), space, observed, call).position
        trial = Trial(jnp.zeros((MEMBERS, len(top))), jnp.arange(MEMBERS), jax.random.key(0), jnp.array(True))
        return firing_residuals(top, space, goal, trial, 0, term=one.target.term)[0]

    arguments, structure = jax.tree.flatten((one.free.space, one.series, one.target.aim))
    flat = jax.jit(lambda *leaves: whole(*jax.tree.unflatten(structure, leaves)))
    module = jax.export.export(flat, platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in module and "lapack" not in module and "xf64>" not in module
    # Only an accelerator takes the 32 members of all eleven runs side by side.
    assert "tensor<352xf32>" in module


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


def test_a_cell_without_noise_is_fitted_like_any_other():
    currents = np.pad([sweep.current for sweep in step_sweeps()], ((0, 0), (4000, 0)))
    voltages, currents = adapting_cell(currents, noise=0).round(2)[:, 4000:], currents[:, 4000:]
    with pytest.warns(UserWarning, match="Left out trace 2 .* constant"):
        fit = mljax.fit(
            voltages, dt=0.1, current=currents, model="adaptive", hold_out=True, match_firing=False
        )
    assert fit.status == "ok" and fit.prediction.summary["voltage_error_mV"] < 3


def test_information_that_rounding_made_indefinite_does_not_fail_the_fit(monkeypatch, unoptimised):
    """Without noise, two parameters can act so alike that float32 gives their correlation as above 1."""
    request = make_request(None, None, None, None, 0, {"model": "adaptive", "free": ["g_K", "g_Na"]})
    one = problems.prepare(problems.CellSweeps(step_sweeps()[::5]), request).prepared
    start = jnp.asarray(one.free.space.position(one.free.space.held))
    local = Local(jnp.zeros(1), 0 * start, 1e10 * ((1 + 7e-6) - 7e-6 * jnp.eye(len(start))))
    monkeypatch.setattr(tracking_method, "climb", lambda *_: Climb(start, local, True))
    point = request.method.maximise(
        start, one.free.space, Observed(one.series, jnp.array(True), None, None), call
    )
    assert mljax.STATUSES[point.status] == "ok" and (np.diagonal(point.covariance) > 0).all()


def test_a_folder_of_waves_is_fitted_and_predicted_under_the_steps_given(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("mljax.jobs.reports.report_page", lambda *_: "a page")
    (tmp_path / "cell").mkdir()
    for sweep in step_sweeps():
        write_igor(tmp_path / "cell" / f"v_{sweep.sweep}.ibw", sweep.voltage, "mV", 1e-4, "s")
    (fit,) = cli(
        "fit", "cell", "--model", "adaptive", "--steps=-100:50", "--out", "out", "--no-match-firing", "--json"
    ).json["fits"]
    assert fit["prediction"]["summary"]["voltage_error_mV"] < 3 and fit["sweeps"] == fitted().sweeps
    assert (
        cli("predict", "out", "cell", "--steps=-100:50", "--json").json["sweeps"]
        == fit["prediction"]["sweeps"]
    )


@pytest.mark.slow
def test_a_cell_is_fitted_under_a_fluctuating_current():
    noise = np.random.default_rng(0).normal(0, 900, (2, 24_000))
    currents = signal.lfilter([0.05], [1, -0.98], noise) + 130
    voltages = adapting_cell(currents)
    fit = mljax.fit(voltages[0], dt=0.1, current=currents[0], model="adaptive")
    found = mljax.predict(fit, voltages[1], dt=0.1, current=currents[1])
    assert fit.status == "ok" and fit.params.sigma_Na > 0 and found.sweeps[0]["recorded_spikes"] > 20
    rest = np.zeros((8, 6000))
    cell, model = adapting_cell(rest), fit.simulate(current=rest[0], dt=0.1, v0=-66.0, paths=8).voltage
    assert 0.5 < model[:, 3000:].std() / cell[:, 3000:].std() < 2
    assert mljax.predict(fit, step_sweeps()[5]).sweeps[0]["extrapolation"] == "other protocol"
    assert found.grade == "good" and found.summary["coincidence"] >= 0.6


@pytest.mark.slow
def test_a_cell_fitted_to_steps_gives_back_a_hidden_current():
    current = signal.lfilter([0.1], [1, -0.995], np.random.default_rng(0).normal(0, 80, 10_000)) + 150
    voltage = adapting_cell(current[None])[0]
    with pytest.warns(UserWarning, match="imitation"):
        found = mljax.inputs(fitted(), voltage, "current", dt=0.1)
    assert found.unit == "pA" and len(spike_times(voltage)) > 5
    assert np.corrcoef(found.estimate["current"], current)[0, 1] > 0.8
    assert found.statistics["current"]["mean"]["value"] == pytest.approx(
        current.mean(), abs=current.std() / 3
    )
