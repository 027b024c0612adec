"""Any method serves any neuron, from a copy of `adaptive` to a passive cell."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from cells import step_sweeps
from scipy import signal

import mljax
from mljax.jobs.fit import problems
from mljax.jobs.fit.fitting import make_request

ADAPTIVE = mljax.neuron("adaptive")
PASSIVE = mljax.Neuron(name="passive", parameters={"g_L": 0.1}, leak=mljax.Channel("g_L", -68))
ONE_MORE = """
[gates.q]
form = "sigmoid"
midpoint = "q_half"
scale = -10
tau = "q_tau"

[channels.Kir]
conductance = "g_Kir"
reversal = "V_K"
gates = { q = 1 }
"""


def prepared(model, **options):
    request = make_request(None, None, None, None, 0, {"model": model, **options})
    return request, problems.prepare(problems.CellSweeps(step_sweeps()[::5]), request).prepared


def copy_of_adaptive(cli, tmp_path, old="", new=""):
    assert cli("model", "adaptive", "mine.toml").code == 0
    text = (tmp_path / "mine.toml").read_text().replace('name = "adaptive"', 'name = "mine"')
    text = text.replace("[parameters]\n", "[parameters]\ng_Kir = 0.02\nq_half = -85\nq_tau = 2\n")
    (tmp_path / "mine.toml").write_text(text.replace(old, new) + ONE_MORE)
    return tmp_path / "mine.toml"


@pytest.mark.parametrize("name", ["morris-lecar", "hodgkin-huxley", "adaptive"])
def test_a_built_in_is_written_out_whole(cli, tmp_path, name):
    (tmp_path / "cell.toml").write_text(cli("model", name).out)
    assert mljax.neuron(tmp_path / "cell.toml") == mljax.neuron(name)
    assert mljax.neuron("morris-lecar").params.to_dict() == mljax.PAPER.to_dict()


def test_a_copy_keeps_its_method_and_priors_and_a_new_channel_gets_its_own(cli, tmp_path):
    (request, copy), (_, original) = prepared(copy_of_adaptive(cli, tmp_path)), prepared("adaptive")
    assert request.method.name == "tracking" and request.match_firing
    added = {
        "g_Kir": mljax.Prior(0.02, 1.2, True),
        "q_half": mljax.Prior(-85, 10),
        "q_tau": mljax.Prior(2, 1, True),
    }
    assert copy.free.priors == original.free.priors | added
    assert copy.free.priors["m_half"].mean == copy.landmarks["threshold"] + 27


def test_a_copy_can_lose_a_channel_and_take_another_method():
    channels = {name: one for name, one in ADAPTIVE.channels.items() if name != "H"}
    gates = {name: one for name, one in ADAPTIVE.gates.items() if name != "r"}
    kept = {
        k: x for k, x in ADAPTIVE.parameters.items() if not k.startswith("r_") and k not in ("g_H", "V_H")
    }
    smaller = dataclasses.replace(ADAPTIVE, channels=channels, gates=gates, parameters=kept)
    assert len(prepared(smaller)[0].free) == 60
    request = make_request(None, None, None, None, 0, {"model": smaller, "method": "direct"})
    assert request.free == ADAPTIVE.free and not request.match_firing


def test_the_adaptive_neuron_of_an_earlier_release_keeps_its_channels_and_its_method(unoptimised):
    stored = json.loads((Path(__file__).parents[1] / "stored" / "result-2.json").read_text())
    earlier = mljax.neuron(mljax.Neuron.from_dict(stored["result"][0]["model"]["content"]))
    assert "IR" not in earlier.channels and prepared(earlier)[0].method.name == "tracking"
    quiet = {**earlier.params, "gamma": 0, "sigma": 0}
    old, new = (mljax.simulate(quiet, model=one, duration=60, dt=0.01).voltage for one in (earlier, ADAPTIVE))
    assert old.max() > 0 and np.abs(new - old).max() < 0.5


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            '"threshold + 27"',
            '"treshold + 27"',
            "m_half.start: Unknown landmark 'treshold'. Did you mean threshold",
        ),
        ('"threshold + 27"', '"__import__(1)"', "Unknown function"),
        ('"threshold + 27"', '"9 ** 9 ** 9"', "Cannot work out"),
        ('"threshold + 27"', '"1 / (width - width)"', "Cannot work out"),
        ('"threshold + 27"', f'"{"-" * 300}1"', "nested too deeply"),
        ("m_half = { start", "m_hlf = { start", "fit.parameters: Unknown parameter 'm_hlf'"),
        ('optional = ["g_LVA"', 'optional = ["V_K"', "fit.optional: Unknown conductance"),
        ('method = "tracking"', 'method = "guess"', "fit.method: Unknown method"),
        ('"9 / width"', '"-9 / width"', "g_Na must be positive"),
    ],
)
def test_mistakes_in_the_fit_table_are_named(cli, tmp_path, old, new, words):
    with pytest.raises(mljax.InputError, match=words):
        prepared(copy_of_adaptive(cli, tmp_path, old, new))


def test_tracking_studies_the_squid_from_far_off_priors(cli, tmp_path):
    (tmp_path / "truth.json").write_text('{"g_Na": 150, "g_K": 28}')
    options = "--params", "truth.json", "--replicates", 8, "--duration", 60, "--json"
    study = cli("study", "--model", "hodgkin-huxley", "--method", "tracking", *options).json
    assert study["settings"]["method"] == "tracking" and study["summary"]["ok"] == 8
    assert "gamma" not in study["free"] and study["priors"]["g_Na"]["mean"] == 120
    for name, usual in (("g_Na", 120), ("g_K", 36)):
        assert study["summary"]["parameters"][name]["rmse"] < abs(study["truth"][name] - usual) / 2


@pytest.mark.slow
def test_a_study_can_match_the_firing():
    """With g_K held too high, the likelihood's maximum fires too little, and only more current mends that."""
    options = {"replicates": 3, "method": "direct", "free": ["I"], "held": {"g_K": 24.0}}
    design = mljax.Design(mljax.TURTLE.replace(I=-64.0), duration=250, first_voltage=-56, first_gate=0.12)
    plain, matched = (mljax.study(design, match_firing=flag, **options) for flag in (False, True))
    assert matched.ok.all() and matched.settings["match_firing"]
    assert (np.abs(matched.estimates - plain.estimates) > 0.1 * plain.se).any()
    # The two studies are batched differently, so float32 rounds them differently.
    np.testing.assert_allclose(matched.se, plain.se, rtol=1e-5)


def passive_sweep(seed=0):
    """The exact Ornstein-Uhlenbeck process of 200 pF and 16 nS, under a step of -50 pA."""
    keep, current = np.exp(-0.1 * 0.08), -50.0 * (np.arange(5000) % 2500 > 1200)
    noise = 0.2 * np.sqrt((1 - keep**2) / 0.16) * np.random.default_rng(seed).normal(size=5000)
    voltage = -68 + signal.lfilter([0, 1], [1, -keep], (1 - keep) * current / 16 + noise)
    return mljax.Trace(voltage, 0.1, current, current_unit="pA")


@pytest.mark.usefixtures("unoptimised")
def test_a_passive_cell_has_the_estimates_of_its_autoregression(tmp_path):
    trace = passive_sweep()
    fit = mljax.fit(trace, model=PASSIVE, innovations="gaussian")
    design = np.c_[trace.voltage[:-1], trace.current[:-1], np.ones(4999)]
    keep, charge, _ = np.linalg.lstsq(design, trace.voltage[1:])[0]
    assert fit.status == "ok" and fit.fires_like_recording
    assert fit.params.g_L == pytest.approx(-np.log(keep) / 0.1, abs=0.05 * fit.se["g_L"])
    assert fit.whole_cell["conductances_nS"]["leak"] == pytest.approx((1 - keep) / charge, rel=0.005)
    assert fit.whole_cell["capacitance_pF"] == pytest.approx(
        200, abs=4 * 200**2 * fit.auxiliary["gain"]["se"]
    )
    assert set(mljax.figures(fit)) == {"traces", "currents", "residuals", "convergence"}
    assert mljax.simulate(model=PASSIVE).gate.shape == (2001, 0)
    mljax.export(fit, tmp_path / "cell.nml")


@pytest.mark.usefixtures("unoptimised")
def test_a_silent_trace_is_fitted_for_what_it_determines():
    quiet = mljax.PAPER.replace(I=1.0)
    voltage = mljax.simulate(quiet, duration=250, v0=-55.0, u0=0.02).voltage
    few, usual = (mljax.fit(voltage, dt=0.1, params=quiet, free=free) for free in (["g_L", "gamma"], None))
    assert few.status == "ok" and abs(few.params.g_L - 0.1) < 4 * few.se["g_L"] < 0.05
    assert (
        usual.status == "unidentified"
        and "does not determine" in usual.warnings[1]
        and "g_K" in usual.warnings[1]
    )
