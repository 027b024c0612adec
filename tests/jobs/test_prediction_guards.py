"""A prediction is right, or it is refused, or it comes with a warning."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from cells import HELD, MORRIS_LECAR_FILE, fast_cell, step_sweeps, stepped_cell, write_csv
from oracles import FAST

import mljax
from mljax.recordings.main_step import main_steps
from mljax.recordings.overlap import end_within

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIME = 0.1 * np.arange(2501)


def under(current, seed=0, **more):
    current = np.broadcast_to(current, TIME.shape)
    return dataclasses.replace(fast_cell(seed=seed), current=current, current_unit="pA", **more)


def stepped(level, seed):
    current = level * ((TIME >= 50) & (TIME < 200))
    run = mljax.simulate(
        dict(FAST) | {"gain": 0.05}, duration=250, current=current, v0=-56, u0=0.12, seed=seed
    )
    return mljax.Trace(run.voltage, 0.1, current, current_unit="pA", source=f"cell{seed}.abf")


def in_nanoamperes(trace):
    return dataclasses.replace(trace, current=trace.current / 1000, current_unit=None)


@cache
def steady_fit():
    return mljax.fit(under(90.0), params=HELD)


@cache
def stepped_fit():
    return mljax.fit(stepped(-100, 0), params=HELD)


def test_each_file_is_scored_by_its_own_fit(cli, tmp_path):
    for seed, name in enumerate("abc"):
        write_csv(tmp_path / f"{name}.csv", fast_cell(500, seed))
    fits = [mljax.fit(mljax.read(f"{name}.csv", window=(0, 250)), params=HELD) for name in "ab"]
    mljax.save(fits, "result.json")
    both = cli("predict", "result.json", "b.csv", "a.csv", "--json", "--out", "out").json["predictions"]
    assert both == [cli("predict", "result.json", f"{name}.csv", "--json").json for name in "ba"]
    assert [one["fit"][:5] for one in both] == ["b.csv", "a.csv"]
    for name in ("predictions.csv", "prediction.html"):
        assert all(one["fit"] in (tmp_path / "out" / name).read_text() for one in both)
    stranger = cli("predict", "result.json", "a.csv", "c.csv")
    assert stranger.code == 2 and "none came from c.csv" in stranger.err
    named = cli("predict", "result.json", "c.csv", "--fit", 1).out
    assert "By the fit to b.csv" in named and "not made from 'c.csv'" in named


def test_arrays_that_were_thinned_for_the_fit_are_still_known_as_seen():
    voltage = mljax.simulate(FAST, duration=250, dt=0.025, v0=-56.0, u0=0.12).voltage
    fit = mljax.fit(voltage, dt=0.025, params=HELD)
    assert fit.traces[0].dt == 0.1
    for again in (voltage, voltage.round(3), voltage[402:]):
        with pytest.raises(mljax.InputError, match="nothing is left"):
            mljax.predict(fit, again, dt=0.025)


@pytest.mark.parametrize("seed", range(8))
def test_a_part_of_a_sweep_is_found_in_it_and_not_in_a_repeat(seed):
    rng = np.random.default_rng(seed)
    sweep, repeat = (mljax.Trace(stepped_cell(seed=seed + k)[0][2], 0.1) for k in (0, 1))
    first, stride = rng.integers(0, 1200), rng.integers(1, 5)
    part = mljax.Trace(sweep.voltage[first : first + 2000 : stride].astype("f"), 0.1 * stride)
    assert end_within(part, sweep) == pytest.approx(0.1 * first + part.time[-1])
    assert end_within(part, repeat) is None


def test_a_fit_to_one_steady_current_predicts_only_that_current(tmp_path):
    for level in (0.0, 120.0, 90.0 * (TIME > 100)):
        with pytest.raises(mljax.InputError, match="steady 90 pA"):
            mljax.predict(steady_fit(), under(level, seed=1))
    with pytest.warns(UserWarning, match="stays on"):
        expected = mljax.predict(steady_fit(), fast_cell(seed=1)).summary
    assert mljax.predict(steady_fit(), under(90.0, seed=1)).summary == expected
    for use in (
        lambda fit: fit.simulate(duration=250),
        lambda fit: mljax.export(fit, tmp_path / "cell.nml"),
    ):
        with pytest.warns(UserWarning, match="90 pA .* stays on"):
            use(steady_fit())


def test_currents_in_different_units_are_refused():
    other = in_nanoamperes(stepped(-80, 1))
    for use in (
        lambda: mljax.fit([stepped(-100, 0), other], params=HELD, pool=True),
        lambda: mljax.predict(stepped_fit(), other),
        lambda: stepped_fit().simulate(current=other),
    ):
        with pytest.raises(mljax.InputError, match=r"cell1\.abf.* the first is in nA"):
            use()
    assert not mljax.predict(stepped_fit(), dataclasses.replace(stepped(-80, 1), current_unit=None)).warnings


def test_a_unit_that_the_voltage_cannot_confirm_is_named():
    with pytest.warns(UserWarning, match="no unit, and is taken to be in pA"):
        mljax.predict(stepped_fit(), in_nanoamperes(under(50.0, seed=1)))


def test_an_unidentified_fit_warns_wherever_it_is_used(cli, tmp_path):
    fit = dataclasses.replace(stepped_fit(), status="unidentified", message="No complete spike.")
    with pytest.warns(UserWarning, match="unidentified") as caught:
        found = mljax.predict(fit, stepped(-80, 1))
        fit.simulate(duration=250)
        mljax.export(fit, "cell.nml")
    assert (
        len(caught) == 3
        and "unidentified" in str(found)
        and "unidentified" in (tmp_path / "cell.nml").read_text()
    )


def test_a_current_is_played_at_its_own_step_or_with_a_warning():
    fit, trace = stepped_fit(), stepped(-80, 1)
    played = fit.simulate(current=trace.current, dt=0.1, v0=trace.voltage[0]).voltage
    np.testing.assert_array_equal(fit.simulate(current=trace).voltage, played)
    assert mljax.simulate(current=dataclasses.replace(trace, dt=0.2)).time[-1] == pytest.approx(500)
    fit.simulate(current=trace.current)
    with pytest.warns(UserWarning, match="step of 0.1 ms, but the fitted recording had 0.05 ms"):
        dataclasses.replace(fit, recorded_dt=0.05).simulate(current=trace.current)


def test_a_railed_sweep_is_left_out_with_a_warning():
    railed = dataclasses.replace(stepped(-80, 1), voltage=np.where(TIME > 99, 327.0, -60), channel=0)
    with pytest.warns(UserWarning, match="trace 1 of 2.*railed"):
        fit = mljax.fit([stepped(-100, 0), railed], params=HELD, pool=True)
        found = mljax.predict(fit, [stepped(-80, 2), railed])
    assert fit.se == stepped_fit().se and "railed" in fit.warnings[0] and len(found.sweeps) == 1


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda fit: mljax.predict(fit, dataclasses.replace(stepped(-80, 1), dt=5000)), "5000 ms would miss"),
        (lambda fit: mljax.predict(fit, []), "list of traces is empty"),
        (lambda _: mljax.fit([]), "list of traces is empty"),
        (lambda _: dataclasses.replace(mljax.neuron(), free=[]), "free: The list is empty"),
        (lambda _: mljax.fit(fast_cell(), priors={"V_K": (500, 2)}), "far outside the bounds"),
        (lambda _: mljax.study(priors={"phi": (-1, 0.1)}), "far outside the bounds"),
        (lambda _: mljax.fit(step_sweeps()[6], model="adaptive", priors={"V_K": (500, 2)}), "far outside"),
    ],
)
def test_what_makes_no_sense_is_refused(use, words):
    with pytest.raises(ValueError, match=words):
        use(stepped_fit())


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('free = ["g_L", "g_Ca", "g_K", "gamma", "V_K", "phi", "V_Ca", "I"]', "free = []", "list is empty"),
        ("g_K = 0.4", "g_K = { value = 0.4, bounds = [0, 1], prior = { mean = 40, sd = 2 } }", "far outside"),
    ],
)
def test_a_model_file_that_makes_no_sense_is_refused(tmp_path, old, new, words):
    (tmp_path / "cell.toml").write_text(MORRIS_LECAR_FILE.replace(old, new))
    with pytest.raises(mljax.InputError, match=words):
        mljax.neuron(tmp_path / "cell.toml")


def test_a_model_without_noise_is_simulated_but_has_no_likelihood(tmp_path):
    path = tmp_path / "cell.toml"
    path.write_text(MORRIS_LECAR_FILE.replace("I = 4.5", "I = 4.5\ngamma = 0\nsigma = 0"))
    np.testing.assert_array_equal(*(mljax.simulate(model=path, seed=seed).voltage for seed in (0, 1)))
    for use in (
        lambda: mljax.study(model=path),
        lambda: mljax.filter(fast_cell(), model=path),
        lambda: mljax.log_likelihood({}, fast_cell().voltage, 0.1, model=path),
        lambda: mljax.fit(fast_cell(), model=path, free=["g_K"]),
    ):
        with pytest.raises(mljax.OptionError, match="gamma = 0"):
            use()


def test_a_sweep_is_known_by_its_step_and_not_by_its_test_pulse():
    pulse, step = 50.0 * ((TIME >= 5) & (TIME < 15)), (TIME >= 100.3) & (TIME < 220)
    traces = [under(holding + pulse + level * step) for holding, level in ((-60, -100), (-65, 0), (-70, 30))]
    traces.append(mljax.Trace(traces[0].voltage[:900], 0.1, traces[0].current[:900]))
    np.testing.assert_allclose(main_steps(traces), [(-160, 100.3), (-65, 0), (-40, 100.3), (-60, 0)])


def test_simulated_steps_read_back_as_sweeps_with_their_current(cli, tmp_path):
    run = cli("simulate", "a.csv", "--steps=-20:20", "--sweeps", 3, "--step-times", "40:160", "--json")
    traces = mljax.read(tmp_path / "a.csv", sweep="all")
    assert run.json["sweeps"] == 3 and traces[0].current_unit == "pA"
    np.testing.assert_array_equal(
        [trace.current for trace in traces], np.outer([-20, 0, 20], (TIME[:2001] >= 40) & (TIME[:2001] < 160))
    )
    assert traces[0].voltage[1000:1600].mean() < -30 < traces[2].voltage[1000:1600].mean()
    for wrong in (["--sweeps", 3], ["--steps=1,2", "--sweeps", 3], ["--steps=0:1", "--sweeps", 10**9]):
        assert cli("simulate", "b.csv", *wrong).code == 2


def test_a_step_that_follows_a_shared_prepulse():
    prepulse, step = -100.0 * ((TIME >= 50) & (TIME < 120.8)), (TIME >= 120.8) & (TIME < 220)
    traces = [under(prepulse + level * step) for level in (-50, 0, 75)]
    np.testing.assert_allclose(main_steps(traces), [(-50, 120.8), (0, 0), (75, 120.8)], atol=0.11)
