"""A known cell's input, from traces that were made without mljax."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import traub_miles
from cells import write_csv
from scipy import signal

import mljax
from mljax.jobs.inputs import input_checks

PASSIVE_FILE = """
gain = 0.01
parameters = { gamma = 0.05 }
leak = { conductance = 0.1, reversal = -70 }
"""


def driven(swell=0.0, holding=0.0, count=20_000):
    """A membrane of 100 MOhm and 10 ms at 10 kHz, and its hidden current in pA: 50 +- 30, over 3 ms."""
    rng, kept, decay = np.random.default_rng(0), np.exp(-0.1 / 3), np.exp(-0.01)
    current = 50 + signal.lfilter([30 * np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=count))
    current += swell * np.sin(2 * np.pi * np.arange(count) / 10_000)
    rise = signal.lfilter(np.full(2, 0.05 * (1 - decay)), [1, -decay], current - 50)
    return mljax.Trace(-65 + 0.1 * holding + rise + rng.normal(0, 0.1, count), 0.1), current


@pytest.fixture
def passive(tmp_path):
    (tmp_path / "passive.toml").write_text(PASSIVE_FILE)
    return tmp_path / "passive.toml"


def covered(found, truth):
    return np.mean(np.abs(found.estimate["current"] - truth) < 1.96 * found.sd["current"])


def test_conductances_are_read_through_the_spikes_although_the_kinetics_are_off():
    """Over one second a correlation scatters by about 0.03, around 0.82 and 0.72."""
    trace, truth = traub_miles.record(0, duration=1000, shift=-2.0)
    found = mljax.inputs(traub_miles.CELL, trace)
    assert found.status == "ok" and not found.warnings and found.unit == "mS/cm2"
    assert found.adjusted["shift"]["value"] == pytest.approx(-2, abs=0.2) and "moved" in found.notes[0]
    assert found.measurement_noise == pytest.approx(traub_miles.NOISE, rel=0.02)
    for (name, (correlation, coverage, error)), usual in zip(
        traub_miles.scores(found, truth).items(), (0.82, 0.72), strict=True
    ):
        mean = found.statistics[name]["mean"]
        assert (
            correlation > usual - 0.09
            and coverage > 0.9
            and abs(error) < 3 * mean["se"] / mean["value"] < 0.3
        )

    quiet = mljax.Trace(driven(holding=-50, count=len(trace.voltage))[0].voltage, traub_miles.DT)
    low = mljax.Trace(np.where(trace.voltage > 0, 0.97 * trace.voltage, trace.voltage), trace.dt)
    for other, words in ((quiet, "without a spike"), (low, "not quite the recorded one")):
        with warnings.catch_warnings(action="ignore"):
            assert words in " ".join(mljax.inputs(traub_miles.CELL, other, samples=10_400).warnings)


def test_a_hidden_current_in_pa_beside_a_holding_current(passive):
    trace, truth = driven(holding=-100)
    found = mljax.inputs(passive, trace, "current", holding=-100)
    assert (
        found.unit == "pA" and not found.warnings and covered(found, truth) == pytest.approx(0.95, abs=0.02)
    )
    assert list(found.statistics["current"]) == ["mean", "sd", "tau"]
    for one, value in zip(found.statistics["current"].values(), (50, 30, 3), strict=True):
        assert abs(one["value"] - value) < 3.5 * one["se"] < value / 2


def test_an_input_that_swells_is_not_forced_to_one_mean(passive):
    trace, truth = driven(swell=40)
    found = mljax.inputs(passive, trace, "current")
    own = found.statistics["current"]
    assert "swells and fades" in found.notes[0] and covered(found, truth) == pytest.approx(0.95, abs=0.02)
    assert abs(own["sd"]["value"] - 30) < 3.5 * own["sd"]["se"] and 14 < own["slow_sd"]["value"] < 56


def test_from_a_file_to_a_report(cli, passive):
    trace, truth = driven()
    write_csv(Path("<b>.csv"), trace)
    run = cli(
        "inputs", passive, "<b>.csv", "--kind", "current", "--samples", 16_000, "--out", "out", "--json"
    )
    assert run.code == 0 and "8 pieces" in run.err
    saved, rows = mljax.load("out"), list(csv.DictReader(Path("out/inputs.csv").read_text().splitlines()))
    assert json.loads(json.dumps(saved.to_dict())) == run.json and covered(saved, truth) > 0.93
    np.testing.assert_allclose(
        [float(row["current_pA"]) for row in rows], saved.estimate["current"], atol=0.01
    )
    for page in (Path("out/report.html").read_text(), saved._repr_html_()):
        assert "<b>" not in page and "&lt;b&gt;" in page


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "conductance"}, "Did you mean conductances"),
        ({"reversal": (-75, 0)}, "excitation's first"),
        ({"reversal": [0]}, "two reversal potentials"),
        ({"free": "g_X"}, "parameter to adjust"),
        ({"holding": np.nan}, "finite"),
        ({"measurement_noise": 0}, "positive"),
    ],
)
def test_wrong_calls(passive, options, words):
    with pytest.raises(mljax.OptionError, match=words):
        mljax.inputs(passive, driven()[0], **options)


def test_a_current_in_pa_needs_a_gain():
    voltage = driven()[0].voltage
    with pytest.raises(mljax.InputError, match="does not say what 1 pA does"):
        mljax.inputs(
            traub_miles.CELL, mljax.Trace(voltage, 0.1, np.full(len(voltage), 20), current_unit="pA")
        )


def test_the_checks_hold_their_levels():
    rng, time, kept = np.random.default_rng(0), np.arange(4000.0), np.exp(-1 / 10)
    shocks, peaks = rng.normal(size=(300, 4000)), np.arange(100.0, 3900, 130)
    paths = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], shocks)
    assert sum(input_checks.may_swell(time, path, 1, 10) for path in paths) <= 9
    assert sum(input_checks.locked_to_spikes(time, one, peaks)[1] < 0.01 for one in shocks) <= 9
    assert input_checks.may_swell(time, paths[0] + np.sin(time / 300), 1, 10)
    assert input_checks.locked_to_spikes(time, shocks[0] + 2 * np.isin(time, peaks + 5), peaks)[1] < 1e-4


def test_a_holding_current_in_pa_needs_a_gain():
    with pytest.raises(mljax.InputError, match="does not say what 1 pA does"):
        mljax.inputs(traub_miles.CELL, driven()[0], holding=-50)


@pytest.mark.parametrize(("period", "words"), [(2000, "cannot be in pA"), (10**6, "as one in nA would")])
def test_an_unlabelled_current_in_na_is_not_taken_for_pa(passive, period, words):
    known = 100.0 * (np.arange(20_000) // period % 2 == 0)
    voltage = driven()[0].voltage + signal.lfilter([0, 0.001], [1, -0.99], known)
    with pytest.raises(mljax.InputError, match=words):
        mljax.inputs(passive, mljax.Trace(voltage, 0.1, known / 1000), "current")


def test_an_estimate_that_follows_nothing_is_not_ok(passive):
    quiet = mljax.simulate(model=passive, duration=1999.9, v0=-70).voltage
    with pytest.warns(UserWarning, match="says next to nothing"):
        found = mljax.inputs(
            passive, quiet + np.random.default_rng(0).normal(0, 0.1, 20_000), "current", dt=0.1
        )
    assert found.status == "unidentified"
