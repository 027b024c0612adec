"""Fits in voltage clamp, to currents that were worked out without mljax."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pytest
from clamps import (
    CHANNEL_FILE,
    DT,
    TRUTH,
    channel,
    channel_current,
    channel_sweeps,
    circuit_sweeps,
    clamped,
    steps,
)
from scipy import optimize, signal

import mljax
from mljax.jobs.reports import page_of
from mljax.objectives.time_scales import sandwich_covariance

fit_channel = partial(mljax.fit, model=channel(), subtracted=True)
jitted_variance = jax.jit(sandwich_covariance)


@cache
def fitted():
    return fit_channel(channel_sweeps(), hold_out=True)


def assert_holds(fit, truth):
    assert fit.status == "ok"
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 4 * fit.se[name] < 0.1 * abs(value), name


def test_a_channel_is_recovered_and_predicts_its_other_sweeps():
    fit = fitted()
    assert_holds(fit, TRUTH)
    assert fit.sweeps == [0, 2, 4, 6] and [one["command_mV"] for one in fit.prediction.clamp["sweeps"]] == [
        -45,
        -15,
        15,
    ]
    assert fit.prediction.grade == "good" and fit.prediction.clamp["error"] < 0.01 and not fit.warnings
    assert fit.to_dict()["units"]["g_Kv"] == "nS" and fit.whole_cell is None and len(fit.local_maxima) == 8
    wave = -40 + 50 * np.sin(np.arange(4000) / 300)
    np.testing.assert_allclose(fit.simulate(command=wave, dt=DT).current, channel_current(wave), atol=8)


def test_it_is_the_least_squares_estimate_of_all_settled_samples():
    """Those within 5 ms of a jump are spoilt, as by what is left of a subtracted transient."""
    sweeps, settled = channel_sweeps(seed=3)[::2], np.ones(4000, bool)
    settled[200:250] = settled[3200:3250] = False

    def residuals(values):
        p = dict(zip(TRUTH, values, strict=True))
        return np.ravel([(channel_current(x.voltage, p) - x.current)[settled] for x in sweeps])

    best = optimize.least_squares(residuals, list(TRUTH.values()))
    se = 10 * np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    fit = fit_channel([replace(x, current=x.current + 3000 * ~settled) for x in sweeps], pool=True)
    np.testing.assert_array_less(
        np.abs([fit.params[name] for name in TRUTH] - best.x), 0.2 * se + 1e-3 * np.abs(best.x)
    )
    ratios = [fit.se[name] for name in TRUTH] / se
    assert ratios.min() > 0.8 and ratios.max() < 1.6


@pytest.mark.parametrize("tau", [1e-3, 20.0])
def test_the_variance_of_a_regression_under_lasting_noise(tau):
    """Against the exact covariance, with samples of unequal durations and a gap."""
    random = np.random.default_rng(0)
    widths = random.integers(1, 6, 700)
    starts, durations = np.cumsum(widths) - widths, np.float32(widths) * (np.abs(np.arange(700) - 300) > 20)
    slopes = np.float32([np.sin(starts / 30), np.exp(-starts / 200), np.cos(starts / 5)]).T
    fine, decay = np.repeat(slopes * (durations > 0)[:, None], widths, 0), np.exp(-1 / tau)
    exact = fine.T @ decay ** np.abs(np.subtract.outer(*[np.arange(len(fine))] * 2)) @ fine
    inverse, found = np.linalg.inv(slopes.T * durations @ slopes), []
    for _ in range(60):
        noise = signal.lfilter([(1 - decay**2) ** 0.5], [1, -decay], random.normal(size=len(fine) + 200))[
            200:
        ]
        means = np.float32(np.add.reduceat(noise, starts) / widths)
        residuals = means - slopes @ inverse @ (slopes.T * durations) @ means
        found.append(jitted_variance(residuals, slopes, durations, np.float32(1), inverse).diagonal())
    ratios = np.median(found, 0) / (inverse @ exact @ inverse).diagonal()
    assert ratios.min() > 0.8 and ratios.max() < 1.6  # the slowest noise can only be guessed from above


def test_a_studys_intervals_cover_under_white_and_lasting_noise():
    designs = [mljax.Design(TRUTH, dt=DT, command=steps()[::2], noise_ms=x) for x in (0, 5)]
    white, lasting = mljax.study(designs, replicates=60, model=channel(), subtracted=True)
    for study in (white, lasting):
        found = study.summary["parameters"].values()
        assert study.ok.all() and 0.88 < np.mean([one["coverage"] for one in found]) < 0.995
    assert (np.median(lasting.se, 0) > 6 * np.median(white.se, 0)).all() and "voltage clamp" in str(white)


def test_a_whole_cell_with_its_rig():
    truth = {
        "access": 14.0,
        "membrane": 300.0,
        "capacitance": 45.0,
        "rest": -60.0,
        "khz": 2.0,
        "pipette": 1.5,
    }
    fit = mljax.fit(circuit_sweeps(**truth), hold_out=True)
    cell, rig = fit.whole_cell, {name: one["value"] for name, one in fit.auxiliary.items()}
    found = (
        cell["access_MOhm"],
        cell["membrane_MOhm"],
        cell["capacitance_pF"],
        fit.params["V_L"],
        rig["filter_kHz"],
    )
    np.testing.assert_allclose(found, list(truth.values())[:5], rtol=0.02)
    assert abs(rig["pipette_pF"] - 1.5) < 0.3 and cell["total_MOhm"] == pytest.approx(314, rel=0.01)
    assert fit.model.name == "passive" and fit.prediction.grade == "good"
    assert list(mljax.figures(fit)) == ["clamp_unseen", "clamp_fitted"]
    free = fit.simulate(current=np.full(2000, 50.0), dt=0.1, noise=False)
    assert free.voltage[-1] == pytest.approx(-45, abs=0.5)
    unfiltered = fit.simulate(command=np.repeat([-70.0, -80.0], 100), dt=0.01, filter_kHz=0).current
    assert unfiltered[0] - unfiltered.min() == pytest.approx(10 / 0.014, rel=0.05)


def test_a_cell_without_transients_is_refused_unless_its_clamp_is_called_ideal():
    random = np.random.default_rng(0)
    sweeps = [clamped(x, 4 * (x + 65) + random.normal(0, 2, len(x))) for x in steps()[:2]]
    with pytest.raises(mljax.InputError, match=r"--subtracted.*access_MOhm"):
        mljax.fit(sweeps, pool=True)
    fit = mljax.fit(sweeps, pool=True, params={"access_MOhm": 0, "gain": 0.05})
    assert_holds(fit, {"g_L": 0.2, "V_L": -65})
    with pytest.raises(mljax.InputError, match="no capacitance"):
        fit.simulate(duration=10)


def test_a_fast_current_needs_a_shorter_settling_time():
    fast = TRUTH | {"a_tau": 0.5, "b_tau": 1.5}
    start = {"a_tau": 1.0, "b_tau": 3.0}
    sweeps = channel_sweeps(fast, noise=2.0)
    model = replace(channel(), parameters=channel().parameters | start)
    fit = fit_channel(sweeps, pool=True, model=model, settling=0.2)
    np.testing.assert_allclose([fit.params[name] for name in start], [0.5, 1.5], rtol=0.03)
    assert any("0.2 ms after each jump" in note for note in fit.notes) and fit.clamp["fitted"]["error"] < 0.1


def test_a_model_that_cannot_follow_the_current_says_so():
    fit = fit_channel([replace(x, current=-x.current) for x in channel_sweeps()[::2]], pool=True)
    assert fit.clamp["fitted"]["grade"] == "poor" and any("does not follow" in x for x in fit.warnings)


def test_a_clamp_fit_is_saved_predicted_drawn_and_sampled(tmp_path):
    mljax.save(fitted(), tmp_path / "fit.json")
    fit = mljax.load(tmp_path / "fit.json")
    assert fit.to_dict() == fitted().to_dict() and fit.traces[0].clamp == "voltage"
    again = mljax.predict(fit, channel_sweeps())
    assert again.clamp == fit.prediction.clamp and "Left out what the fit saw" in again.notes[0]
    assert len(again.columns()["error_pA"]) == 3
    assert {"kinetics", "iv_curves", "clamp_steps", "clamp_fitted", "clamp_unseen"} == {*mljax.figures(fit)}
    draws = mljax.posterior(fit).draws
    np.testing.assert_allclose([draws[name].std() / fit.se[name] for name in TRUTH], 1, atol=0.05)
    with pytest.raises(mljax.OptionError, match="no true likelihood"):
        mljax.profile(fit)


def test_a_population_finds_a_block_of_the_channel():
    random, treated = np.random.default_rng(0), np.arange(10) % 2
    logs = random.normal(0, 0.1, 10) - 0.7 * treated
    cells = [channel_sweeps(TRUTH | {"g_Kv": 25 * np.exp(x)}, seed=k) for k, x in enumerate(logs)]
    found = mljax.population(
        cells, {"drug": treated}, by="drug", vary=["g_Kv", "a_half"], model=channel(), subtracted=True
    )
    effects = found.effects["drug"]
    assert found.status == "ok" and not found.poor and found.aic is None
    assert effects["g_Kv"]["value"] == pytest.approx(logs[1::2].mean() - logs[::2].mean(), abs=0.01)
    assert abs(effects["a_half"]["value"]) < 0.1 and found.typical["b_tau"] == pytest.approx(160, rel=0.01)
    assert "cells" in mljax.figures(found) and "error of the fitted current" in page_of(found)


CHANNEL_NML = """<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="kv">
<ionChannelHH id="Kv" species="k" conductance="10pS">
  <gateHHtauInf id="a" instances="2">
    <timeCourse type="fixedTimeCourse" tau="10ms"/>
    <steadyState type="HHSigmoidVariable" rate="1" midpoint="-20mV" scale="7mV"/>
  </gateHHtauInf>
  <gateHHtauInf id="b" instances="1">
    <timeCourse type="fixedTimeCourse" tau="100ms"/>
    <steadyState type="HHSigmoidVariable" rate="1" midpoint="-50mV" scale="-8mV"/>
  </gateHHtauInf>
</ionChannelHH></neuroml>"""


def test_a_neuroml_channel_is_a_model(tmp_path):
    (path := tmp_path / "Kv.channel.nml").write_text(CHANNEL_NML)
    fit = mljax.fit(channel_sweeps()[::2], pool=True, model=path, subtracted=True, params={"V_Kv": -90})
    assert_holds(
        fit, {"g_Kv": 25, "Kv_a_shift": -10, "Kv_a_pace": 10 / 18, "Kv_b_shift": 8, "Kv_b_pace": 100 / 160}
    )
    with pytest.raises(mljax.OptionError, match="--subtracted"):
        mljax.fit(channel_sweeps(), model=path)


def test_the_commands_simulate_fit_and_predict_a_clamp(cli):
    Path("kv.toml").write_text(CHANNEL_FILE)
    protocol = "--holding", -90, "--steps=-60:15", "--sweeps", 7, "--step-times", "20:320", "--duration", 400
    assert cli("simulate", "kv.csv", "--model", "kv.toml", *protocol, "--noise-pa", 5).code == 0
    (fit,) = cli(
        "fit", "kv.csv", "--clamp", "voltage", "--subtracted", "--model", "kv.toml", "--out", "out", "--json"
    ).json["fits"]
    assert fit["params"]["b_tau"] == pytest.approx(100, rel=0.02) and fit["prediction"]["grade"] == "good"
    assert (
        "Each gate&#39;s kinetics" in Path("out/report.html").read_text()
        and "unseen_clamp_error" in Path("out/fits.csv").read_text()
    )
    np.savetxt(
        "wave.csv",
        np.c_[DT * np.arange(3000), -40 + 50 * np.sin(np.arange(3000) / 200)],
        "%.6f",
        ",",
        header="time_ms,V_mV",
        comments="",
    )
    assert cli("simulate", "wave_out.csv", "--result", "out", "--command", "wave.csv").code == 0
    run = cli("predict", "out", "wave_out.csv", "--clamp", "voltage", "--out", "again", "--json")
    assert run.json["clamp"]["error"] < 0.01 and Path("again/prediction.html").exists()
    assert "--clamp voltage" in cli("fit", "kv.csv").err


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"method": "saem"}, "method clamp"),
        ({"bootstrap": 20}, "no use"),
        ({"thin": 2}, "no use"),
        ({"match_firing": True}, "no use"),
        ({"free": ["I"]}, "does not show I"),
        ({"params": {"access_MOhm": 5}}, "no use"),
        ({"subtracted": False}, "no leak"),
        ({"model": None}, "--model"),
    ],
)
def test_options_that_do_not_suit_a_clamp_are_refused(given, words):
    with pytest.raises(mljax.OptionError, match=words):
        fit_channel(channel_sweeps()[0], **given)


def test_sweeps_that_cannot_be_fitted_are_refused():
    one, free = channel_sweeps()[0], mljax.Trace(np.random.default_rng(0).normal(-70, 1, 500), DT)
    for trace, words in [
        (replace(one, current_unit=None), "in pA"),
        (replace(one, voltage=one.voltage / 1000), "no command in mV"),
        (replace(one, voltage=0 * one.voltage - 70), "never changes"),
        (replace(one, current=0 * one.current), "constant"),
    ]:
        with pytest.raises(mljax.InputError, match=words):
            fit_channel(trace)
    with pytest.raises(mljax.OptionError, match="both modes"):
        mljax.fit([one, free])
    with pytest.raises(mljax.OptionError, match="--clamp voltage"):
        mljax.fit(free, subtracted=True)


def test_a_replicate_inside_jit_with_its_access_resistance():
    design = mljax.Design(
        {"g_L": 0.05}, dt=0.05, command=steps([-80.0], -70.0, (5, 55), 80, 0.05), access_MOhm=12
    )
    found = jax.jit(jax.vmap(partial(mljax.replicate, design=design)))(jax.random.split(jax.random.key(0), 8))
    assert (found.status == 0).all() and (np.abs(found.params.g_L - 0.05) < 4 * found.se["g_L"]).all()
    assert 0 < found.se["g_L"].max() < 0.02
