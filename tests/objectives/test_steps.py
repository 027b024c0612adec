"""Step series, what is expected between and beyond their steps, and what is measured on them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import mljax
from mljax.choices import ASSUMPTIONS
from mljax.features import properties, rhythm
from mljax.jobs.score.scoring import score_voltages
from mljax.objectives import fi_prior
from mljax.objectives.block_prior import tonic_firing
from mljax.objectives.train_targets import make_target
from mljax.recordings import protocols
from mljax.recordings.landmarks import USUAL, find_landmarks
from mljax.recordings.step_series import Level, StepSeries, find_step_series

TIME = 0.1 * np.arange(8000)
ON = (TIME >= 100) & (TIME < 600)


def sweep(amplitude, spikes=(), holding=0.0):
    """A membrane of 100 MOhm and 10 ms, with spikes 1 ms wide at the given times."""
    voltage = -70 + signal.lfilter([0, 0.001], [1, -0.99], amplitude * ON)
    for peak in spikes:
        voltage += (30 - voltage) * 0.5 ** (4 * (TIME - peak) ** 2)
    return mljax.Trace(voltage, 0.1, holding + amplitude * ON, current_unit="pA")


def evenly(count, first=120, last=580):
    return np.linspace(first, last, count)


def expected(steps, assumed=ASSUMPTIONS, usual=None):
    return fi_prior.expected_counts(steps, assumed, usual)


def test_counts_are_expected_between_and_beyond_the_steps():
    steps = find_step_series([sweep(200, evenly(12), -20), sweep(50, (), -20), sweep(100, evenly(5), -20)])
    assert (steps.start, steps.stop, steps.holding) == (100, 600, -20)
    assert [(one.place, round(one.current), len(one.spikes)) for one in steps.levels] == [
        (1, 30, 0),
        (2, 80, 5),
        (0, 180, 12),
    ]
    np.testing.assert_allclose(steps.current_at(380)[[50, 300, 700]], [-20, 380, -20])
    *foot, between, near, far = expected(steps)
    assert all(30 < one.current < 80 and 0 < one.spikes < 5 for one in foot) and len(foot) == 2
    assert between.current == pytest.approx(130) and (5 + 12) / 2 < between.spikes < 10.5
    assert far.must_last and far.current + 20 > 2 * 200 and 12 < near.spikes < far.spikes < 24


def test_each_assumption_can_be_left_out():
    steps = find_step_series([sweep(50), sweep(100, evenly(5)), sweep(200, evenly(12))])
    assert [one.must_last for one in expected(steps, ["fi-curve"])] == [False] * 3
    assert [(one.must_last, one.tolerance) for one in expected(steps, ["no-block"])] == [(True, np.inf)] * 2
    assert not expected(steps, [])


@pytest.mark.parametrize("strongest", [evenly(4, last=200), evenly(3)])
def test_a_recorded_block_is_not_forbidden(strongest):
    healthy = [sweep(100, evenly(5)), sweep(200, evenly(12))]
    blocked = [*healthy, sweep(400, strongest)]
    assert not any(one.must_last for one in expected(find_step_series(blocked)))
    assert tonic_firing(blocked, USUAL).strongest <= 400 < tonic_firing(healthy, USUAL).strongest


def test_a_curve_that_bends_upwards_is_followed():
    steps = find_step_series([sweep(100, evenly(2)), sweep(200, evenly(6)), sweep(300, evenly(16))])
    first, second, near, _ = expected(steps)
    assert (first.spikes, second.spikes) == pytest.approx((4, 11), abs=0.5) and near.spikes > 16 + 0.9 * 6


def test_a_rebound_is_expected_between_hyperpolarising_steps():
    steps = find_step_series([sweep(-200, evenly(7, 620, 780)), sweep(-100, [700]), sweep(100, evenly(5))])
    rebounds = [one[:2] for one in expected(steps) if one.is_rebound]
    np.testing.assert_allclose(rebounds, [(-150, 4), (-50, 0.75)])


@pytest.mark.parametrize("seed", range(25))
def test_any_set_of_sweeps_gives_a_finite_goal_of_the_usual_shape(seed):
    rng, traces = np.random.default_rng(seed), []
    for amplitude in rng.choice([-100, -50, 0, 50, 100, 200], rng.integers(1, 5)):
        trace = sweep(
            amplitude, np.unique(rng.integers(2, 78, rng.choice([0, 1, 9]))) * 10.0, rng.choice([0, 0, -30])
        )
        end = rng.choice([8000, 8000, 4000])
        traces.append(dataclasses.replace(trace, voltage=trace.voltage[:end], current=trace.current[:end]))
    runs = make_target(traces, find_landmarks(traces), ASSUMPTIONS).aim.runs
    assert runs.current.shape == (11, 2560) and (runs.is_recorded * runs.duration > 0).sum() == len(traces)
    assert (
        np.isfinite([runs.total, runs.tolerance]).all()
        and np.isfinite(runs.current).all()
        and (runs.tolerance > 0).all()
    )
    assert not np.isnan(tonic_firing(traces, USUAL)).any()


def test_rhythm_tells_doublets_and_early_silence_from_even_firing():
    def of(times):
        return rhythm.rhythm(
            jnp.pad(jnp.array(times, "f"), (0, 8), constant_values=np.inf), *jnp.array([100.0, 600.0])
        )

    even, doublets, stopped = (
        of([50, *range(150, 600, 100)]),
        of([150, 160, 350, 360, 550]),
        of([150, 200, 250]),
    )
    assert (
        even.spikes == doublets.spikes == 5
        and even.roughness == 0
        and doublets.roughness == pytest.approx(np.log(19) * 2 / 3)
    )
    assert (even.fractional, even.final_silence, stopped.final_silence) == pytest.approx((5, 0.1, 0.7))
    np.testing.assert_allclose(np.exp(even.first_intervals), [52, 100, 100, 100], rtol=1e-5)
    assert of([]).fractional == 0 and of([110, 120, 150, 240, 510]).roughness < 1e-6


def test_properties_of_a_known_membrane():
    traces = [sweep(-100), sweep(-50), sweep(100, [200, 400]), sweep(200, [120, 160, 220, 300, 400, 520])]
    wanted = {"input_resistance_MOhm": 100, "time_constant_ms": 10, "rheobase_pA": 100}
    wanted |= {"fi_gain_Hz_per_pA": 0.08, "adaptation_ratio": 3, "spike_width_ms": 1, "threshold_mV": -60}
    found = mljax.measure(traces)
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=0.05)
    assert found["resting_potential_mV"] == -70
    for name in ("sag_ratio", "spontaneous_rate_Hz", "drift_mV", "rebound_mV", "rebound_spikes"):
        assert abs(found[name]) < 0.01
    ramps = [dataclasses.replace(one, current=one.current * (TIME - 100) / 500) for one in traces]
    assert not properties.recorded_responses(ramps, find_step_series(ramps))
    assert protocols.extrapolations(traces, [ramps[2], sweep(0), sweep(250)]) == [
        "other protocol",
        None,
        "stronger",
    ]


def changed(trace, by):
    return dataclasses.replace(trace, voltage=trace.voltage + by)


def test_the_resistance_is_the_slope_over_the_steps_and_not_that_of_the_weakest():
    traces = [sweep(-100), sweep(-75), sweep(-50), changed(sweep(-25), -1.0 * ON), sweep(100, evenly(3))]
    assert mljax.measure(traces)["input_resistance_MOhm"] == pytest.approx(100, rel=0.05)


def test_a_cell_that_fires_by_itself_drifts_and_rebounds():
    own = np.array([20.0, 70, 630, 680, 730, 780])
    traces = [
        sweep(-200, [*own, 615, 655]),
        sweep(-150, own),
        sweep(-100, own),
        sweep(0, np.arange(20, 790, 50)),
    ]
    traces = [dataclasses.replace(changed(x, 0.5 * k), sweep=k) for k, x in enumerate(traces)]
    found = mljax.measure(traces)
    assert found["spontaneous_rate_Hz"] == pytest.approx(20, abs=0.5)
    assert found["drift_mV"] == pytest.approx(1.5, abs=0.1)
    assert found["rebound_spikes"] == pytest.approx(2, abs=0.1)
    assert found["input_resistance_MOhm"] == pytest.approx(100, rel=0.11)


def test_the_afterhyperpolarisation_and_a_passive_rebound():
    def dip(at, depth):
        return depth * np.exp(-(((TIME - at) / 5) ** 2))

    found = mljax.measure([changed(sweep(-100), dip(700, 4)), changed(sweep(100, [300]), dip(320, -8))])
    assert found["rebound_mV"] == pytest.approx(4, rel=0.1)
    assert found["afterhyperpolarisation_mV"] == pytest.approx(found["threshold_mV"] + 68, abs=0.1)


def test_a_junction_potential_moves_every_voltage_and_nothing_else(cli):
    traces = [sweep(-100), sweep(100, evenly(4))]
    np.savez("a.npz", mV=[x.voltage for x in traces], pA=[x.current for x in traces], dt_ms=0.1)
    plain, moved = (
        cli("info", "a.npz", "--measure", "--json", *more).json["properties"]
        for more in ([], ["--junction-potential", 14])
    )
    shifts = {"resting_potential_mV": -14, "threshold_mV": -14}
    assert moved == pytest.approx({name: x + shifts.get(name, 0) for name, x in plain.items()}, abs=0.01)


def oscillating(trace):
    return dataclasses.replace(trace, voltage=trace.voltage + 5 * np.sin(TIME / 6) * (TIME > 620))


EVEN, BURSTS = sweep(100, evenly(8)), sweep(100, np.repeat(evenly(4), 2) + [0, 8] * 4)


@pytest.mark.parametrize(
    ("cell", "model", "words"),
    [
        (EVEN, sweep(100, evenly(8) + 9), None),
        (EVEN, BURSTS, "false doublets"),
        (BURSTS, EVEN, "lacks the cell's bursts"),
        (EVEN, oscillating(EVEN), "oscillates"),
        (sweep(100, evenly(8, first=250)), EVEN, "delay"),
        (sweep(-100, [650]), sweep(-100), "rebound"),
    ],
)
def test_the_verdict_notices_the_right_count_by_the_wrong_means(cell, model, words):
    found = score_voltages([np.tile(model.voltage, (2, 1))], [cell], [0.0], 4.0)
    assert found.summary["sweeps_right"] == 1 and found.summary["lifelike"] == (words is None)
    assert found.grade == ("fair" if words else "good") and (words or "well") in found.verdict


def hyperbola(currents, rheobase, slope=0.4, dead_time=0.01):
    above = slope * np.maximum(np.asarray(currents, float) - rheobase, 0)
    return above / (1 + dead_time * above)


def series_of(currents, rheobase):
    counts = np.round(hyperbola(currents, rheobase) / 2).astype(int)
    levels = [
        Level(k, x, np.linspace(10, 490, n), 0) for k, (x, n) in enumerate(zip(currents, counts, strict=True))
    ]
    return StepSeries(0.0, 500.0, 0.0, levels, np.zeros(0), np.zeros(0))


def test_the_counts_of_a_true_hyperbola_are_expected():
    for one in expected(series_of([-100.0, 200, 300, 400], 150)):
        assert one.spikes == pytest.approx(hyperbola(one.current, 150) / 2, abs=2 * one.tolerance)


def test_a_population_shows_where_one_firing_step_begins():
    """Thirty cells of three counts each, which differ in their size. The new one's rheobase is 200 pA."""

    def curve_of(currents, size):
        amplitudes, rates = fi_prior.fi_curve(series_of(currents, 150))
        return [[size * x for x in amplitudes], rates]

    rng = np.random.default_rng(0)
    curves = [curve_of([-100, *rng.normal([180, 240, 350], 8)], x) for x in rng.uniform(0.6, 1.7, 30)]
    usual, curve = fi_prior.usual_shape(curves, 0.5), curve_of([-100.0, 260], 200 / 150)
    assert np.exp(usual.mean[0]) == pytest.approx(0.4 * 150, rel=0.15) and usual.sd[0] < 0.2
    assert not fi_prior.usual_shape(curves[:2], 0.5)
    alone, informed = (fi_prior.hyperbolas(curve, 0.5, x) for x in (None, usual))
    assert alone.probability @ alone.rheobase < 150
    assert informed.probability @ informed.rheobase == pytest.approx(200, abs=20)
