"""Designed currents, for a membrane that sags."""

import dataclasses
from functools import cache

import numpy as np
import pyabf
import pytest

import mljax

SAGGING = mljax.Neuron.from_dict(
    {
        "gain": 0.01,
        "free": ["g_H", "g_L", "gamma"],
        "parameters": {"g_H": 0.05, "g_L": 0.1, "gamma": 0.2},
        "leak": {"conductance": "g_L", "reversal": -65},
        "channels": {"H": {"conductance": "g_H", "reversal": -40, "gates": {"r": 1}}},
        "gates": {"r": {"form": "sigmoid", "midpoint": -90, "scale": -5, "tau": 80}},
    }
)
SEARCH = {"duration": 600, "rounds": 5, "candidates": 16}


def recorded(current, paths=1, seed=0):
    options = {"model": SAGGING, "dt": 0.5, "duration": 0.5 * (len(current) - 1), "u0": None, "v0": -65}
    voltages = mljax.simulate(current=current, paths=paths, seed=seed, **options).voltage
    return [mljax.Trace(one, 0.5, current, current_unit="pA") for one in voltages]


@cache
def pilot():
    step = (np.arange(601) > 100) & (np.arange(601) < 500)
    return mljax.fit(
        [recorded(x * step, seed=k)[0] for k, x in enumerate((-300.0, 100.0))],
        model=SAGGING,
        pool=True,
        thin=1,
    )


@cache
def designed():
    return mljax.stimulus(pilot(), conductances="H", **SEARCH)


def test_it_beats_steps_in_simulations_as_it_expects_to():
    found, count = designed(), 60
    number, phase = np.divmod(np.arange(len(found.current)) * 4 / len(found.current), 1)
    steps = np.where(phase < 0.3, 0, -300 + 400 * number / 3)
    errors = [
        np.std([np.log(one.params["g_H"]) for one in mljax.fit(recorded(x, count, 5), model=SAGGING, thin=1)])
        for x in (found.current, steps)
    ]
    expected = found.errors["g_H"]
    alone = [(expected[x] ** -2 - expected["now"] ** -2) ** -0.5 for x in ("designed", "steps")]
    np.testing.assert_allclose(errors, alone, rtol=3 / np.sqrt(2 * count))
    assert errors[0] < errors[1] and alone[0] < 0.7 * alone[1] and list(found.errors) == ["g_H"]


def test_it_keeps_to_its_limits():
    found = designed()
    assert found.time[-1] == 600 and found.current[0] == found.current[-1] == 0
    assert found.current.min() >= -300 and found.current.max() <= 100
    safe = mljax.stimulus(pilot(), conductances="g_H", voltage=(-85, None), **SEARCH)
    assert "safe voltages" in safe.notes[0] and safe.current.min() > -300
    assert min(one.voltage.min() for one in recorded(safe.current, 20)) > -85 - 2  # within its own noise
    with pytest.warns(UserWarning, match="beyond the fitted"):
        mljax.stimulus(pilot(), current=(-350, None), **SEARCH)


def test_the_command_writes_what_a_rig_can_play(cli, tmp_path):
    mljax.save(pilot(), "fit.json")
    run = cli(
        "stimulus",
        "fit.json",
        "--conductances",
        "H",
        "--duration",
        600,
        "--rounds",
        5,
        "--candidates",
        16,
        "--json",
    )
    assert run.code == 0 and run.json["errors"] == designed().errors
    played, table = (
        pyabf.ATF("stimulus/stimulus.atf"),
        np.loadtxt("stimulus/stimulus.csv", delimiter=",", skiprows=1),
    )
    np.testing.assert_allclose([1000 * played.sweepX, played.sweepY], table.T, rtol=1e-4)
    np.testing.assert_allclose(table[:, 1], mljax.load("stimulus").current, rtol=1e-4)
    designed().write("again.ATF")
    assert (tmp_path / "again.ATF").read_bytes() == (tmp_path / "stimulus/stimulus.atf").read_bytes()
    with pytest.raises(mljax.OptionError, match=r"\.atf or \.csv"):
        designed().write("stimulus.abf")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"duration": 3}, "lasts from"),
        ({"current": (100, -100)}, "low end"),
        ({"voltage": -110}, "pair"),
        ({"conductances": "g_Na"}, "g_H"),
        ({"candidates": 4000, "duration": 60_000}, "limit"),
        ({"voltage": (-50, -20)} | SEARCH, "Widen --voltage"),
    ],
)
def test_what_cannot_be_designed(options, words):
    with pytest.raises((mljax.InputError, mljax.OptionError), match=words):
        mljax.stimulus(pilot(), **options)


def test_a_fit_without_a_size_or_a_posterior_is_refused():
    with pytest.raises(mljax.InputError, match="Fit it again"):
        mljax.stimulus(dataclasses.replace(pilot(), joint_covariance={}))
    with pytest.raises(mljax.InputError, match="known pA"):
        mljax.stimulus(dataclasses.replace(pilot(), auxiliary={}))
