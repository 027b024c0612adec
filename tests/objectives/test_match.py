"""The model check and the firing match, on cells that the model does not describe."""

import dataclasses
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cells import fast_cell, hodgkin_huxley, spike_train, write_csv
from oracles import FAST
from scipy import signal

import mljax
from mljax.features import measurement
from mljax.methods.direct.maxima import choose_maximum
from mljax.methods.direct.nearest_firing import shortfall
from mljax.model.cell import Cell
from mljax.model.series import single_sweep
from mljax.objectives import feature_term
from mljax.recordings import spikes
from mljax.simulation.simulator import simulate_like
from mljax.solvers import uncertainty
from mljax.solvers.optimiser import Climb, Local
from mljax.solvers.residuals import check_residuals


def test_recording_and_simulation_are_measured_alike():
    series, key, model = (
        single_sweep(jnp.full(20_000, -56.0), 0.01),
        jax.random.key(0),
        Cell(FAST).astype("f"),
    )
    stored = measurement.of_recording(
        [mljax.Trace(simulate_like(model, series, jax.random.split(key, 1)[0], 1)[0], 0.01)]
    )
    aim = feature_term.Recorded(jax.tree.map(lambda x: x[None], series), stored.detector, stored.sweeps)
    assert stored.whole.spikes > 3
    np.testing.assert_allclose(
        feature_term.simulated_firing(model, None, aim, key, 1)[1], stored.whole, atol=0.05
    )


def test_residual_tests_reject_only_what_they_should():
    rng = np.random.default_rng(0)
    assert not check_residuals(rng.normal(size=5000))["rejected"]
    assert check_residuals(rng.standard_t(5, 5000))["normality_p"] < 1e-6
    assert check_residuals(signal.lfilter([1], [1, -0.15], rng.normal(size=5000)))["independence_p"] < 1e-6


def test_sandwich_gives_the_long_run_variance_of_a_mean():
    samples, padding = 40_000, 20_000
    scores = np.r_[
        signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=samples)), np.zeros(padding)
    ]
    variance = uncertainty.sandwich(
        jnp.full((1, 1), 1 / samples), jnp.asarray(scores[None]), jnp.arange(samples + padding) < samples
    )
    assert variance[0, 0] * samples == pytest.approx(
        1 / (1 - 0.5) ** 2, rel=4 * (4 / 3 / samples**0.5) ** 0.5
    )


def test_a_lower_maximum_is_chosen_only_if_it_fires_has_converged_and_is_nearly_as_good():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(5, 6400))
    terms -= terms.mean(1, keepdims=True) + np.array([0, 0.001, 0.002, 0.003, 0.5])[:, None]
    local = Local(terms, None, np.ones((5, 1, 1)))
    climbs = Climb(np.arange(5.0)[:, None], local, np.array([True, True, False, True, True]))
    for fourth, chosen in ((0.9, 3), (2.0, 0)):
        mismatches = np.array([3, 2, 0.5, fourth, 0.1])
        found = choose_maximum(
            climbs, np.ones((1, 6400), bool), lambda x, _, m=mismatches: m[x[:, 0].astype(int)], True
        )
        assert (found.start.item(), found.rival.position.item()) == (chosen, 4)


@cache
def matched():
    return mljax.fit(hodgkin_huxley(), match_firing=True)


def test_foreign_cell_gets_robust_errors_and_a_model_that_fires_like_it():
    fit, cell = matched(), hodgkin_huxley()
    assert (fit.status, fit.se_method, fit.fires_like_recording) == ("ok", "sandwich", True)
    assert any("robust" in warning for warning in fit.warnings)
    assert any("one sample in 2" in note for note in fit.notes)
    runs = mljax.simulate(fit.params, duration=250, dt=0.05, paths=15, v0=cell.voltage[0], u0=0.01, seed=5)
    counts = (np.diff(np.sign(runs.voltage - fit.firing["threshold_mV"])) > 0).sum(1)
    assert np.median(counts) == pytest.approx(len(spikes.find_spikes(cell).peaks), rel=0.25)


def test_failed_check_suggests_matching_which_reports_its_price():
    """Unrecorded pulses drive most spikes, and the likelihood takes them for outliers."""
    voltage = fast_cell(current=200.0 * (np.arange(2501) % 80 == 0)).voltage
    options = {"dt": 0.1, "params": FAST, "free": ["I"]}
    plain, moved = (mljax.fit(voltage, match_firing=flag, **options) for flag in (False, True))
    assert not plain.fires_like_recording and any("--match-firing" in warning for warning in plain.warnings)
    assert any("--model adaptive" in warning for warning in plain.warnings)
    assert moved.fires_like_recording and not moved.maximum_likelihood["fires_like_recording"]
    assert moved.maximum_likelihood["params"] == plain.params.to_dict()
    pinned = mljax.fit(voltage, bounds={"I": (moved.params.I - 1e-4, moved.params.I + 1e-4)}, **options)
    assert moved.log_likelihood_given_up == pytest.approx(
        plain.log_likelihood - pinned.log_likelihood, abs=0.1
    )
    assert any("not a maximum-likelihood estimate" in warning for warning in moved.warnings)


def test_report_is_self_contained_and_escapes_names(tmp_path):
    mljax.write_report(dataclasses.replace(matched(), source="<script>$x^$"), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 7
    assert "<script" not in page and "&lt;script&gt;" in page and "http" not in page.split("<img")[0]


def two_sweeps(drives):
    """The fit is told the drives 0 and 3, whatever the cell was given."""
    cells = [fast_cell(current=np.full(2501, drive), seed=k) for k, drive in enumerate(drives)]
    return [
        mljax.Trace(cell.voltage, 0.1, np.full(2501, told)) for cell, told in zip(cells, (0, 3), strict=True)
    ]


def test_pooled_fit_is_checked_on_each_sweep(tmp_path):
    options = {"params": FAST.to_dict() | {"gain": 1.0}, "free": ["gamma"], "pool": True}
    right, swapped = (mljax.fit(two_sweeps(drives), **options) for drives in ((0.0, 3.0), (3.0, 0.0)))
    assert right.fires_like_recording and not swapped.fires_like_recording
    assert swapped.firing["model"]["spikes"] == pytest.approx(swapped.firing["recording"]["spikes"], rel=0.25)
    assert any("spike count (in 2 of 2 sweeps)" in warning for warning in swapped.warnings)
    mljax.write_report(swapped, tmp_path / "report.html")
    assert '"poor"><strong>The model does not fire like' in (tmp_path / "report.html").read_text()
    for trace, sweep in zip(swapped.traces, swapped.firing["sweeps"], strict=True):
        counts = f"{len(spikes.find_spikes(trace).peaks)} / {sweep['model']['spikes']:g}"
        assert counts in str(swapped) and counts in (tmp_path / "report.html").read_text()


def test_match_mends_each_sweep():
    """Only the second sweep gets the unrecorded pulses, so no common shift of I matches both."""
    cells = [fast_cell(current=200.0 * (np.arange(2501) % every == 0)) for every in (10_000, 80)]
    traces = [mljax.Trace(cell.voltage, 0.1, np.full(2501, 100.0 * k)) for k, cell in enumerate(cells)]
    fit = mljax.fit(traces, params=FAST, free=["I"], pool=True, match_firing=True)
    assert fit.fires_like_recording and not fit.maximum_likelihood["fires_like_recording"]
    for sweep in fit.firing["sweeps"]:
        assert sweep["model"]["spikes"] == pytest.approx(sweep["recording"]["spikes"], rel=0.25, abs=1)


def test_match_keeps_a_gain_that_whole_spike_counts_hide():
    def cost(counts):
        seen = measurement.Firing(np.array(counts, float)[None, :, None], *np.ones((3, 1, len(counts), 1)))
        return shortfall(seen, measurement.Firing(*np.ones((4, 1, 1))))[0]

    assert cost([2] * 20) < cost([3] * 12 + [1] * 8) < cost([3] * 20) < cost([4] * 12 + [1] * 8)


def crowded_at_spikes(trace):
    """As a variable-step solver samples: every point on a spike, and one in 100 between them."""
    keep = np.flatnonzero(
        (trace.voltage > trace.voltage.min() + 2) | (np.arange(len(trace.voltage)) % 100 == 0)
    )
    return mljax.Trace(trace.voltage[keep], np.diff(trace.time[keep]))


@pytest.mark.parametrize("width", [0.5, 2, 20])
def test_unequal_steps_are_averaged_over_time(width, cli, tmp_path):
    even = spike_train(width, noise=0.01, samples_per_width=200)
    uneven = crowded_at_spikes(even)
    assert np.median(uneven.voltage) > np.median(even.voltage) + 10
    found = [spikes.find_spikes(trace) for trace in (even, uneven)]
    np.testing.assert_allclose(found[1].width, found[0].width, rtol=0.02)
    for ours, theirs in zip(*(measurement.of_recording([trace]) for trace in (even, uneven)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.1)
    shown = cli("info", write_csv(tmp_path / "a.csv", uneven), "--json").json
    assert shown["sweeps"][0]["mean_mV"] == pytest.approx(even.voltage.mean(), abs=0.3)


def test_model_and_bounds_go_by_time_too():
    even = fast_cell()
    keep = np.flatnonzero((even.voltage > -45) | (np.arange(2501) % 3 == 0))
    fit = mljax.fit(even.voltage[keep], dt=0.1 * np.diff(keep), params=FAST, free=["V_K"])
    assert fit.firing["recording"]["median_mV"] == pytest.approx(np.median(even.voltage), abs=0.1)
    assert fit.bounds["V_K"][1] == pytest.approx(np.median(even.voltage) + 20, abs=0.1)


def test_spikes_that_ride_on_a_high_plateau_are_counted_apart():
    """The sweep at rest pulls the threshold down to about -15 mV, and the troughs lie at -26 mV."""
    driven = spike_train(height=70, rest=-26)
    resting = mljax.Trace(np.random.default_rng(0).normal(-75, 0.1, 3 * len(driven.voltage)), driven.dt)
    assert measurement.of_recording([resting, driven]).sweeps.spikes.tolist() == [0, 5]
