"""The current that a model misses along a recorded voltage, against simulations of that very model."""

import dataclasses
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import optimize, signal, stats

import mljax
from mljax.jobs.compare.comparison_job import request_for
from mljax.jobs.compare.evaluating import Evaluator
from mljax.jobs.compare.setting import chosen_sweeps, make_setting
from mljax.numerics import strategy
from mljax.objectives.balance.balance_term import MOST_ROWS
from mljax.objectives.balance.model_errors import Errors, Part

TIME = 0.02 * np.arange(5001)
SQUID = dataclasses.replace(mljax.neuron("hodgkin-huxley"), gain=0.1)
QUIET = {"gamma": 0, "sigma": 0, "I": 0}


def with_calcium():
    data = SQUID.to_dict()
    data["pools"] = {"Ca": {"rest": 1e-4, "tau": 20, "influx": 1e-4}}
    data["gates"] |= {
        "q": {"form": "sigmoid", "midpoint": -20, "scale": 5},
        "z": {"form": "formulas", "steady_state": "Ca / (Ca + 0.01)", "tau": 3},
    }
    data["channels"] |= {
        "CaL": {"conductance": 0.5, "reversal": 100, "ion": "Ca", "gates": {"q": 1}},
        "KCa": {"conductance": 1, "reversal": -80, "gates": {"z": 1}},
    }
    return mljax.Neuron.from_dict(data)


def sweeps(neuron, **params):
    options = {"model": neuron, "dt": 0.02, "duration": 100, "u0": None}
    currents = np.outer([-50, 150], (TIME > 20) & (TIME < 80))
    return [
        mljax.Trace(mljax.simulate(QUIET | params, current=x, **options).voltage, 0.02, x, current_unit="pA")
        for x in currents
    ]


@pytest.mark.parametrize(
    ("neuron", "accelerated", "thinned"),
    [(SQUID, False, True), (SQUID, True, True), (with_calcium(), False, False)],
)
def test_the_true_change_balances_and_the_slopes_are_its_differences(
    neuron, accelerated, thinned, monkeypatch
):
    """Steps of up to 1 ms between spikes cost ten times the error of the recording's own."""
    if not thinned:
        monkeypatch.setattr(
            "mljax.jobs.compare.setting.sampled", lambda x, *_: dataclasses.replace(x, dt=np.diff(x.time))
        )
    after = [dataclasses.replace(x, voltage=x.voltage + 2) for x in sweeps(neuron, g_K=0.7 * 36)]
    with strategy.using(accelerated=True) if accelerated else nullcontext():
        setting = make_setting(
            [sweeps(neuron), after],
            request_for({"model": neuron, "free": ["g_Na"]}, {"I": 0, "gain": 0.1}, "current"),
        )
        evaluate, changes = Evaluator(setting, None), setting.changes
        position = setting.space.position(setting.space.held.replace(electrode=np.float32(0)))
        true, way = np.zeros((2, changes.size)), np.random.default_rng(0).normal(size=changes.size)
        true[1, [changes.of_channel("K"), changes.of_rig("offset")]] = np.log(0.7), 2
        step = 0.01 * np.outer(
            [0, 1], way * np.where(np.arange(changes.size) == changes.of_rig("bridge"), 0.01, 1)
        )
        right, wrong, up, down = evaluate([position] * 4, [true, 0 * true, true + step, true - step])
    later, scale = setting.origins.recording == 1, 1 + setting.rows.activity
    assert np.abs(right.current / scale).max() < (0.1 if thinned else 0.02)
    assert np.abs(wrong.current / scale)[later].max() > 0.5
    expected = (right.of_change @ step[1] * later) / scale
    np.testing.assert_allclose(
        (up.current - down.current) / 2 / scale, expected, atol=0.01 * np.abs(expected).max()
    )


@pytest.mark.parametrize("kind", ["pulses", "noise", "many sweeps"])
def test_any_protocol_finds_room_and_keeps_all_its_time(kind):
    random, size = np.random.default_rng(0), 40_000
    currents = {
        "pulses": [100.0 * (np.arange(size) % 4000 < 300) * random.uniform(0.1, 1) for _ in range(12)],
        "noise": [np.repeat(random.normal(0, 50, size // 20), 20)],
        "many sweeps": [x * (np.arange(4000) > 1000) for x in np.linspace(-100, 100, 40)],
    }[kind]
    traces = [
        mljax.Trace(
            signal.lfilter([0, 0.001], [1, -0.99], x) - 65 + random.normal(0, 0.1, len(x)),
            0.1,
            x,
            current_unit="pA",
        )
        for x in currents
    ]
    chosen = chosen_sweeps(traces)
    setting = make_setting([chosen, chosen], request_for({}, None, "current"))
    assert max(setting.modes[0].sizes) <= MOST_ROWS and len(chosen) == min(len(traces), 12)
    assert {traces[0], traces[-1]} <= set(chosen)
    assert setting.rows.duration.sum() == pytest.approx(2 * sum(np.ptp(x.time) for x in chosen), rel=1e-3)


def test_the_sizes_of_the_errors_are_the_likeliest():
    random, place = np.random.default_rng(0), np.linspace(0, 10, 120)
    smooth, slopes = np.exp(-np.abs(place[:, None] - place)), np.column_stack([place, 0 * place + 1])

    def covariance(sds):
        return sds[0] ** 2 * smooth + sds[1] ** 2 * np.eye(120) + slopes @ slopes.T

    missed = random.multivariate_normal(0 * place, covariance([0.5, 0.2]))
    errors = Errors.first({"smooth": Part(smooth, 0.1, 0), "white": Part(0 * place + 1, 1.0, 0)})
    for _ in range(60):
        errors = errors.improved(missed, slopes, np.eye(2))
    best = optimize.minimize(
        lambda x: -stats.multivariate_normal.logpdf(missed, cov=covariance(np.exp(x))), [-1, -1]
    )
    np.testing.assert_allclose(list(errors.sds.values()), np.exp(best.x), rtol=0.01)
